"""The discretisation in space of a time-dependent problem (the method of lines).

Read `space` first, which places the kernels, and then `semidiscrete`, which evaluates the equations on them.
`terms` holds their linearisation. `sparsity` chooses the method of factorisation, and `shifted_systems` solves the
linear systems of one Radau step. The steps themselves are taken in `time_stepping`.
"""

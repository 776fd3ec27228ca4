"""The least-squares solve of a steady problem or an eigenproblem on one layout.

Read `least_squares` first, which solves and then validates. It calls `gauss_newton`, each of whose steps factorises a
`linear_system`, whose entries come from `matrix`. `pencil` is its counterpart for eigenproblems.
`compatibility` tests whether the data admits a solution at all.
"""

"""The least-squares solve of a steady problem or an eigenproblem on one layout.

Read `trial` first, which solves and then validates. It calls `newton`, each of whose steps factorises a
`linear_system`, whose entries come from `matrix`. `pencil` is the counterpart of `trial` for eigenproblems.
"""

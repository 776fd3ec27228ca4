"""The separable solver's part in time integration: Galerkin's method in space, which leaves a system of DAEs.

It builds on `discretization.separable`. Read the modules in this order:

1. `layout` samples states on one layout, and moves them to another.
2. `equations` gives the residual of the semidiscrete system.
3. `preconditioner` approximately inverts the systems of Radau's shifts, with the help of `modes` and `pressure`.
"""

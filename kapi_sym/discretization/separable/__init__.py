"""The separable solver: Galerkin's method on products of 1D Gaussians, for boxes and unions of boxes.

No matrix of the whole problem is formed. Read the modules in this order:

1. `model` says which problems qualify, and finds their walls, joins and point conditions.
2. `segment` and `space` build the basis functions, and `galerkin` places the problem on them.
3. `equations` tests the residuals, and `operator` applies the linearisation one axis at a time.
4. `solver` runs GMRES, with the preconditioners of `diagonalization`, `differences` and `coarse`.
5. `trial` solves on one layout, and `validation` measures its residual. `pencil` is for eigenproblems.
"""

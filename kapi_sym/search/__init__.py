"""This package searches for a layout of kernels on which a steady problem or an eigenproblem meets its tolerance.

A *distribution* is a rule with a few hyperparameters that places the kernels. The default one is `Graded`. A *layout*
is the set of centres and widths that a distribution gives. A *trial* is one least-squares solve on one layout.

Read `steady` first, which sets up one solve, and then `refinement_loop`, which is the default search.

- `adaptive` applies that loop to a steady problem.
- `lean` first tries two small layouts on a linear 1D problem with boundary layers.
- `solver` lists the strategies that are tried on a steady problem, in order.
- `stopping` has the rules that end an adaptive search without convergence.
- `fallback` words what stopped a search early, and solves one small layout if the search has no result.
- `nested` and `optimizers` tune the hyperparameters with a general optimiser, as the KAPI-ELM paper does.
- `initial_guess` and `continuation` bring Newton's method close to the solution of a nonlinear problem.
- `spectrum` and `shifts` solve eigenproblems.
"""

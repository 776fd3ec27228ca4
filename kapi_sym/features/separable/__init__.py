"""What the separable solver needs to know about a problem.

`blocks` cuts the domain into boxes, `edges` finds the singular edges of those, and `refinement` says which axis of a
solved layout needs more kernels, and where.
"""

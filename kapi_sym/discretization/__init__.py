"""Collocation of the equations on a layout of kernels, and the solvers of the resulting systems."""

"""Sums of Gaussians as functions of space and time. Such a trial function is called an ansatz.

Read `field` first, which represents a steady solution. `trajectory` represents a time-dependent one, on the spatial
bases of `basis`. Both evaluate their kernels through `gaussians`. `extrapolation` extends either to an infinite range.
"""

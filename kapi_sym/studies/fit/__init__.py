"""This folder estimates parameters from sensor readings, by nonlinear least squares.

Read `driver.py` first. `forward_model.py` maps parameter values to misfits at the sensors. `gauss_newton.py` (the
default) and `joint_search.py` (the paper's method) minimise those misfits. `statistics.py` computes the uncertainties
of the parameters, and decides whether the fit has converged.
"""

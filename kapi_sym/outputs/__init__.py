"""Computes values, integrals and extrema of expressions of a finished solution.

An output is a number that the user asks for, such as a flux through a boundary or a peak temperature. The solution is
given as an ansatz, which is a sum of kernels: a `Field` for a steady problem, or a `Trajectory` in time.

Read `measuring.py` first, which computes one output and its error.

    expressions.py  evaluates expressions of the unknowns at points; `limits.py` treats a removable 0/0 in them
    probe.py        one expression at one time, with its switches and narrow features (`narrow_features.py`)
    rules.py        quadrature rules over the domain, built from the kernels
    partition.py    cuts the domain, a boundary or a section into panels on which an expression is smooth
    integrals.py    integrals, and `extrema.py` maxima and minima
    thin_regions.py checks that neither of those stepped over a thin region in 3D
    sampling.py     sample points for plots and written files
"""

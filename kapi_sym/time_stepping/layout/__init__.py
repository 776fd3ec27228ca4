"""Adapts the layout of the kernels to the solution during time integration.

A layout is a lattice, which is the product of graded rows of kernels along each spatial axis. In 2D it may also have
families of kernels that follow corners and curves. The lattice is built from targets: each target asks for a certain
spacing, or a finer one, around a place on one axis.

Read `adaptation.py` first, which collects the targets and builds each layout.

    monitor.py      finds the targets that the current state needs
    refinement.py   adds targets after a step has been rejected
    families.py     keeps the families at corners and along walls
"""

"""Builds the initial state of a run, and treats initial data that is rough or incompatible with the conditions.

Read `data.py` first, which turns the initial conditions into a state.

    consistency.py      finds the initial values that the equations imply, as for a differential-algebraic system
    curves.py           finds where the initial data jumps along a curve
    first_layout.py     finds a layout that resolves the initial data
    incompatible.py     plans the first steps when the state violates a boundary or interface condition
    jumps.py            describes a jump in the data, and the zone after it in which the tolerance is not enforced
"""

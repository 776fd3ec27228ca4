"""Integrates in time with the separable solver, on boxes and unions of boxes in 2D and 3D.

    run.py          solves and judges each step of one run
    stepper.py      sets up the stage equations, which `iteration.py` solves with no factorisation
    adaptation.py   makes the kernels follow the solution, axis by axis
    projection.py   finds the first layout, and projects the initial data
    roughness.py    finds the jumps in the data, and the conditions that the state misses
    growth.py       keeps the steps short enough for modes that grow

A *state* here is an array (order in time, degree of freedom). It has the unknowns, and those of their derivatives in
time that are below the highest in the equations.
"""

"""This package finds the narrow features of a function, and builds Gauss rules that are graded into them.

Read `locator` first. `panels` has the building blocks of every rule. `cell_rules` integrates over one cell of a domain,
and `curve_breakpoints` finds where its panels must end on a curve.
"""

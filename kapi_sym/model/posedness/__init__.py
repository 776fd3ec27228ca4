"""The well-posedness check decides, before any solve, whether a problem has the conditions that its equations need.

The equations are linearised and their coefficients are frozen at sample points. The exponential solutions (modes) of
the frozen equations then show how many initial and boundary conditions are needed, and where. The check is necessary
and not sufficient: a problem that passes it may still have no solution, or many.

Read `check.py` first, which runs the parts in order, and then `operator_symbol.py`, on which they all build.
"""

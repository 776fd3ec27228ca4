"""This package treats discontinuous coefficients and point loads, and the interface conditions that they imply.

A *switch* is an expression whose zeros are where a term changes formula, such as x - a in Heaviside(x - a).
A *held* derivative, `HeldDerivative(e, x)`, is the derivative of something that may jump. It is kept unexpanded,
because the product rule would lose the delta function at the jump. A point load is the held derivative of a step.

Read `interfaces.py` first, which derives what is continuous across a jump. `jumps.py` tests numerically whether an
expression jumps. `point_loads.py` refuses the loads that the solver cannot represent, and `wall_fluxes.py` the
conditions in which a jump would make such a load.
"""

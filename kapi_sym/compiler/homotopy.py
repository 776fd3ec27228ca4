"""Ways to ease a nonlinear problem by a factor that runs from near 0 (easy) to 1 (as stated)."""

from collections.abc import Mapping

import sympy as sp

from kapi_sym.language.calculus import Held, Jet, jets_of, opened

EASE = sp.Dummy("ease", real=True)
Easing = str | tuple[complex, ...]  # "terms", "data", or the unknowns' levels from which the data is scaled


def ease_terms(equation: sp.Expr) -> sp.Expr:
    """Scale all but the highest derivatives, which is the same as adding viscosity or lowering a load."""
    order = max(sum(jet.orders) for jet in jets_of(opened(equation)))
    highest = {jet: sp.S.Zero for jet in jets_of(equation) if sum(jet.orders) == order}
    lower = equation.xreplace(dict.fromkeys(equation.atoms(Held), sp.S.Zero)).xreplace(highest)
    return equation if lower.has(sp.nan, sp.zoo) else equation - lower + EASE * lower


def ease_data(equation: sp.Expr, levels: Mapping[Jet, complex]) -> sp.Expr:
    """Scale sources and boundary data, so that constant `levels`, or else zero, solve the easiest problem."""
    data = opened(equation).xreplace({jet: sp.sympify(levels.get(jet, 0)) for jet in jets_of(opened(equation))})
    return equation if data.has(sp.nan, sp.zoo) else equation - data + EASE * data

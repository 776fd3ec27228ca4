"""Point loads that the solver cannot honour. They are refused by name, where they would vanish unseen.

This is asked before a solve and not of every `Problem`, so that a stored solution always opens.
"""

import itertools

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError
from kapi_sym.language.calculus import Held, jets_of, opened
from kapi_sym.model.discontinuities.interfaces import Interface
from kapi_sym.model.discontinuities.jumps import Jumps
from kapi_sym.model.problem import Problem

_NARROW = "write a narrow Gaussian of the same total in its place"


def require_honoured(problem: Problem) -> list[str]:
    """The notes on loads that miss the domain."""
    if not any(expression.has(Held) for expression in problem.structure.expressions()):
        return []
    loads = _Loads(problem)
    loads.check_conditions()
    loads.check_equations()
    return loads.notes()


class _Loads:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        self.jumps = Jumps(problem.structure, problem.geometry.box, problem.parameters)
        self._places: dict[Held, Array] = {}

    def places(self, held: Held) -> Array:
        """Where a derivative has an impulse whatever the unknowns are."""
        if held not in self._places:
            # An impulse along another axis has a strength of its own, which may jump along this one.
            inner = opened(
                held.args[0].replace(Held, lambda e, x: Held(e, x) if x == held.args[1] or jets_of(e) else e)
            )
            data = inner.xreplace(dict.fromkeys(jets_of(inner), sp.S.Zero))
            self._places[held] = np.empty(0) if data.has(sp.nan, sp.zoo) else self.jumps.along(data, held.args[1])
        return self._places[held]

    def axes(self, expression: sp.Expr) -> set[sp.Symbol]:
        """The coordinates along which the data in an expression has impulses."""
        return {held.args[1] for held in expression.atoms(Held) if not jets_of(held) and len(self.places(held))}

    def check_conditions(self) -> None:
        names = self.problem.coordinates
        for condition, site in zip(self.structure.conditions, self.problem.sites, strict=True):
            for held in (held for equation in condition.equations for held in equation.atoms(Held)):
                axis, places = names.index(held.args[1].name), self.places(held)
                if (value := dict(site.fixed).get(axis)) is not None:
                    places = places[np.abs(places - value) <= 1e-9 * self.problem.geometry.lengths[axis]]
                if len(places):
                    raise ProblemError(
                        f"conditions.'{condition.place.label(names)}': a condition cannot hold a point load or an "
                        f"impulse (delta), as at {names[axis]} = {places[0]:.6g}; {_NARROW}"
                    )

    def check_equations(self) -> None:
        geometry, equations = self.problem.geometry, self.structure.equations
        for held in (held for equation in equations for held in equation.atoms(Held)):
            x = held.args[1]
            axis = geometry.names.index(x.name)
            for end in np.intersect1d(self.places(held), geometry.box[axis]):
                where, mend = (
                    ("the periodic seam", "shift the range so that it lies inside")
                    if axis in geometry.periodic
                    else ("the boundary", "put it into the condition there, as a flux or a force")
                )
                raise ProblemError(f"equations: a point load (delta) stands on {where}, at {x} = {end:.6g}; {mend}")
        for node in (node for equation in equations for node in equation.atoms(sp.Mul, Held)):
            parts = [self.axes(part) for part in (node.args if node.is_Mul else (node, node.args[0]))]
            if any(a and b and len(a | b) > 1 for a, b in itertools.combinations(parts, 2)):
                raise ProblemError(
                    f"equations: a point load (delta) can lie at a point of a line or along an axis-aligned line, but "
                    f"not at a point of the plane or of space; {_NARROW}"
                )
        for axis, x in enumerate(self.structure.coordinates):
            if any(x in self.axes(equation) for equation in equations):
                self._check_interface(Interface(equations, axis, self.structure.coordinates), x)

    def _check_interface(self, interface: Interface, x: sp.Symbol) -> None:
        for terms in interface.terms:
            loads = [(c, g) for c, g in terms if not jets_of(g) and len(self.places(Held(g, x)))]
            if loads and not any(jets_of(g) for _, g in terms):
                raise ProblemError(
                    f"equations: no derivative along {x} is high enough to take up a point load (delta), so the "
                    f"unknown would itself be one; {_NARROW}"
                )
            if interface.inexact or any(interface.may_jump(jet) for c, _ in loads for jet in jets_of(c)):
                raise ProblemError(
                    "equations: a point load (delta) multiplies something that jumps with it, which has no one value "
                    f"there; for a continuous flux write diff(a*u_{x}, {x}), or sp.Derivative in SymPy"
                )

    def notes(self) -> list[str]:
        steps = {held for e in self.structure.equations for held in e.atoms(Held) if held.args[0].func is sp.Heaviside}
        return [
            f"the point load at {held.args[0].args[0]} = 0 lies outside the domain, and does nothing"
            for held in sorted(steps, key=sp.default_sort_key)
            if not jets_of(held) and not len(self.places(held))
        ]

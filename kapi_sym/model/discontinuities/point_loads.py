"""This module refuses the point loads (delta functions) that the solver cannot represent.

A point load is stored as the held derivative of a step, `HeldDerivative(Heaviside(x - a), x)`. It acts only through the
interface conditions at x = a. Where there are no such conditions, the load would be lost without any warning.

The check is made before a solve, and not when a `Problem` is built, so that a stored solution can always be opened.
"""

import itertools

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError
from kapi_sym.language.calculus import HeldDerivative, expand_held, jets_of
from kapi_sym.model.discontinuities.interfaces import Interface
from kapi_sym.model.discontinuities.jumps import JumpFinder
from kapi_sym.model.discontinuities.wall_fluxes import require_continuous_wall_fluxes
from kapi_sym.model.problem import Problem
from kapi_sym.unsupported import Unsupported, refusal

# A load lies at the place of a condition if it is within this fraction of the coordinate's range.
_SAME_PLACE_TOLERANCE = 1e-9


def check_point_loads(problem: Problem) -> list[str]:
    """Raise `ProblemError` for a point load that cannot be solved for. Return a note on each one outside the domain."""
    if not any(expression.has(HeldDerivative) for expression in problem.structure.expressions()):
        return []
    checker = _LoadChecker(problem)
    checker.require_none_in_conditions()
    checker.require_none_on_boundary()
    checker.require_single_coordinate()
    checker.require_balanced()
    require_continuous_wall_fluxes(problem, checker.jump_finder)
    return checker.outside_notes()


class _LoadChecker:
    """The tests on the point loads of one problem. They share the locations of the loads, which are found once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.structure = problem.structure
        self.jump_finder = JumpFinder(problem.structure, problem.geometry.box, problem.parameters)
        self._locations: dict[HeldDerivative, Array] = {}

    def locations(self, held: HeldDerivative) -> Array:
        """Return the values of a held derivative's coordinate at which it has a delta, even with all unknowns zero."""
        if held in self._locations:
            return self._locations[held]
        x = held.args[1]

        def drop_other_load(inner: sp.Expr, direction: sp.Symbol) -> sp.Expr:
            # A load along another axis would expand to zero. Keep its step, because its strength may jump along x.
            if direction != x and not jets_of(inner):
                return inner
            return HeldDerivative(inner, direction)

        differentiated = expand_held(held.args[0].replace(HeldDerivative, drop_other_load))
        known_part = differentiated.xreplace(dict.fromkeys(jets_of(differentiated), sp.S.Zero))
        if known_part.has(sp.nan, sp.zoo):
            self._locations[held] = np.empty(0)
        else:
            self._locations[held] = self.jump_finder.find_along(known_part, x)
        return self._locations[held]

    def loaded_coordinates(self, expression: sp.Expr) -> set[sp.Symbol]:
        """Return the coordinates along which an expression has point loads."""
        return {
            held.args[1] for held in expression.atoms(HeldDerivative) if not jets_of(held) and len(self.locations(held))
        }

    def require_none_in_conditions(self) -> None:
        """Refuse a delta function in an initial or boundary condition, if it lies where the condition holds."""
        names = self.problem.coordinates
        for condition, site in zip(self.structure.conditions, self.problem.sites, strict=True):
            fixed = dict(site.fixed)
            for held in (held for equation in condition.equations for held in equation.atoms(HeldDerivative)):
                axis = names.index(held.args[1].name)
                locations = self.locations(held)
                if axis in fixed:
                    tolerance = _SAME_PLACE_TOLERANCE * self.problem.geometry.lengths[axis]
                    locations = locations[np.abs(locations - fixed[axis]) <= tolerance]
                if len(locations):
                    item = f"conditions.'{condition.place.label(names)}', at {names[axis]} = {locations[0]:.6g}"
                    raise ProblemError(refusal(Unsupported.LOAD_IN_CONDITION, item))

    def require_none_on_boundary(self) -> None:
        """Refuse a point load in an equation at either end of its coordinate's range."""
        geometry = self.problem.geometry
        for held in (held for equation in self.structure.equations for held in equation.atoms(HeldDerivative)):
            x = held.args[1]
            axis = geometry.names.index(x.name)
            ends = np.intersect1d(self.locations(held), geometry.box[axis])
            if not len(ends):
                continue
            place = f"at {x} = {ends[0]:.6g}"
            if axis in geometry.periodic:
                raise ProblemError(refusal(Unsupported.LOAD_ON_SEAM, f"equations: a load is on the seam, {place}"))
            raise ProblemError(refusal(Unsupported.LOAD_ON_BOUNDARY, f"equations: a load is on the boundary, {place}"))

    def require_single_coordinate(self) -> None:
        """Refuse a load that is concentrated in two coordinates, by a product of deltas or by nested derivatives."""
        for node in (node for equation in self.structure.equations for node in equation.atoms(sp.Mul, HeldDerivative)):
            parts = node.args if node.is_Mul else (node, node.args[0])
            loaded = [self.loaded_coordinates(part) for part in parts]
            if any(first and second and len(first | second) > 1 for first, second in itertools.combinations(loaded, 2)):
                raise ProblemError(refusal(Unsupported.LOAD_AT_POINT, "equations"))

    def require_balanced(self) -> None:
        """Refuse a point load that does not give a well-defined jump in some flux."""
        equations = self.structure.equations
        for axis, x in enumerate(self.structure.coordinates):
            if any(x in self.loaded_coordinates(equation) for equation in equations):
                self._require_balanced_at(Interface(equations, axis, self.structure.coordinates))

    def _require_balanced_at(self, interface: Interface) -> None:
        x = interface.x
        for terms in interface.flux_terms:
            loads = [
                term for term in terms if not jets_of(term.inner) and len(self.locations(HeldDerivative(term.inner, x)))
            ]
            if loads and not any(jets_of(term.inner) for term in terms):
                raise ProblemError(refusal(Unsupported.UNBALANCED_LOAD, f"equations, along {x}"))
            strength_jumps = any(interface.may_jump(jet) for load in loads for jet in jets_of(load.coefficient))
            if interface.is_inexact or strength_jumps:
                raise ProblemError(refusal(Unsupported.LOAD_TIMES_JUMP, f"equations, along {x}"))

    def outside_notes(self) -> list[str]:
        """Return a note on each point load that lies outside the domain."""
        derivatives = {held for equation in self.structure.equations for held in equation.atoms(HeldDerivative)}
        notes = []
        for held in sorted(derivatives, key=sp.default_sort_key):
            step = held.args[0]
            if step.func is sp.Heaviside and not jets_of(held) and not len(self.locations(held)):
                notes.append(f"the point load at {step.args[0]} = 0 lies outside the domain, and has no effect")
        return notes

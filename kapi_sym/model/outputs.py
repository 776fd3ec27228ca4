"""This module reads the `[outputs]` table, which names the integrals, extrema and point values wanted of a solution."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.errors import ProblemError, error_location, shorten
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.samples import boundary_samples
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import HeldDerivative, Normal, expand_held, is_real_valued, jets_of
from kapi_sym.language.nonlocal_terms import integrals_to_symbols
from kapi_sym.language.numeric import evaluate_real_constant
from kapi_sym.language.trees import to_tree
from kapi_sym.model.arguments import key_by_name
from kapi_sym.model.domain.places import Place, find_nearest_end, is_bare_comparison, read_place
from kapi_sym.model.settings import read_table
from kapi_sym.model.structure import Structure
from kapi_sym.tolerances import ROUNDING
from kapi_sym.unsupported import Unsupported, refusal

KINDS = ("integral", "maximum", "minimum", "value")


@dataclass(frozen=True)
class Output:
    """One number that is computed from a solution. It is taken over space, at one time."""

    kind: str  # One of `KINDS`.
    expression: sp.Expr
    place: Place | None = None  # The spatial place. None means the whole domain.
    time: sp.Expr | None = None  # None means the time at which the integration ends.

    def table(self, structure: Structure) -> dict[str, Any]:
        """Return the output as a table of syntax trees, from which `read_output` can rebuild it."""
        names = structure.domain.names
        table = {self.kind: to_tree(self.expression)}
        if self.place:
            table["over"] = self.place.tree(names)
        if self.time is not None:
            table["at"] = Place(((structure.domain.time or 0, self.time),)).tree(names)
        return table

    def moment(self, geometry: Geometry, values: Mapping[str, Any], last: int = 1) -> float | None:
        """Return the time of the output at these parameter values, or None for a steady problem.

        `last` is the end of the time range at which the integration finishes: 1 if it runs forward, and 0 if backward.
        """
        if geometry.time is None:
            return None
        low, high = geometry.box[geometry.time]
        time = (low, high)[last] if self.time is None else evaluate_real_constant(self.time, values)
        tolerance = ROUNDING * (high - low)
        has_no_end = (geometry.time, 1) in geometry.infinite
        if time < low - tolerance or (time > high + tolerance and not has_no_end):
            name = geometry.names[geometry.time]
            raise ProblemError(f"{name} = {time:g} is outside the time span, from {low:g} to {high:g}; correct it")
        return float(np.clip(time, low, high))

    def site(self, structure: Structure, geometry: Geometry, values: Mapping[str, Any]) -> Site | None:
        """Return the numerical place of the output at these parameter values, or None for the whole domain.

        Unlike the place of a condition, it may be a cross-section of the domain.
        """
        if self.place is None:
            return None
        if self.place.fixed:
            section = _resolve_section(self.place, geometry, values)
            if not section.face:
                if self.place.narrowing:
                    raise ProblemError(refusal(Unsupported.NARROWED_POINT))
                if self.expression.has(Normal):
                    raise ProblemError("there is no outward normal here; use a derivative along a coordinate")
                return section

        site = self.place.resolve(geometry, structure.scope, values)
        points = boundary_samples(geometry)[0]
        if site.restriction:
            points = np.vstack([points, site.restriction.points])
        if not site.contains(geometry, points).any():
            raise ProblemError(f"no part of the boundary is at '{self.place.label(geometry.names)}'; correct the place")
        return site


def _resolve_section(place: Place, geometry: Geometry, values: Mapping[str, Any]) -> Site:
    """Return the site of a place with fixed coordinates, which may be a face, a cross-section or a point."""
    fixed = {axis: evaluate_real_constant(value, values) for axis, value in place.fixed}
    point = np.array([fixed.get(axis, ends.mean()) for axis, ends in enumerate(geometry.box)])
    # A point must lie in the region. The middle of a cross-section may be in a hole, so it need only lie in the box.
    is_point = len(fixed) == len(geometry.space)
    container = geometry if is_point else replace(geometry, region=None)
    (admitted,), (is_inside,) = container.snap_to_domain(point[None])
    if not is_inside:
        raise ProblemError(f"'{place.label(geometry.names)}' is outside the domain; correct the place")

    is_face = False
    if len(fixed) == 1:
        (axis,) = fixed
        _, is_at_end = find_nearest_end(point[axis], geometry.box[axis])
        is_face = is_at_end and axis not in geometry.periodic
    return Site(tuple((axis, float(admitted[axis])) for axis in fixed), None, is_face)


def read_outputs(tables: Any, structure: Structure) -> dict[str, Output]:
    """Read and check the `[outputs]` table, which may be None."""
    outputs = {}
    for name, table in key_by_name(tables, "outputs").items():
        outputs[name] = read_output(table, structure, f"outputs.{name}")
    if outputs and structure.eigenvalue is not None:
        raise ProblemError(refusal(Unsupported.EIGEN_WITH_OUTPUTS, "outputs"))
    for symbol in structure.constants:
        if symbol.name in outputs:
            raise ProblemError(
                f"outputs.{symbol.name}: a constant has this name, and is reported already; choose another"
            )
    return outputs


def read_output(table: Any, structure: Structure, where: str) -> Output:
    """Read one output, such as {"integral": "u_n", "over": "x = 0"}. `where` is its key in error messages."""
    scope, domain = structure.scope, structure.domain
    sources = read_table(table, dict.fromkeys([*KINDS, "over", "at"], lambda source: source), where)
    with error_location(where):
        kinds = [kind for kind in KINDS if kind in sources]
        if len(kinds) != 1:
            raise ProblemError(f'give one of {", ".join(KINDS)}, as in {{integral = "u_n", over = "x = 0"}}')
        (kind,) = kinds
        expression = scope.expression(sources[kind])
        if kind == "integral" and any(not jets_of(held) for held in expression.atoms(HeldDerivative)):
            raise ProblemError(refusal(Unsupported.LOAD_IN_OUTPUT, shorten(expression)))

        place, time = _read_place_and_time([sources[key] for key in ("over", "at") if key in sources], structure)
        fixed_count = len(place.fixed) if place else 0
        if kind == "value" and fixed_count != len(scope.space):
            example = ", ".join(f"{x} = {domain.ranges[domain.names.index(x.name)][0]}" for x in scope.space)
            raise ProblemError(f'a value needs a point; add at = "{example}"')
        if place is None and expression.has(Normal):
            raise ProblemError('a normal exists only on the boundary; add over = "boundary"')
        if kind in ("maximum", "minimum") and not is_real_valued(expression):
            raise ProblemError(refusal(Unsupported.COMPLEX_EXTREMUM, shorten(expression)))
        return Output(kind, integrals_to_symbols(expand_held(expression), scope.coordinates, scope.space), place, time)


def _read_place_and_time(keys: list[Any], structure: Structure) -> tuple[Place | None, sp.Expr | None]:
    """Return the spatial place and the time that the values of `over` and `at` give. Either value may give both."""
    domain = structure.domain
    places = []
    times = []
    for key in keys:
        place = read_place(key, domain, structure.scope)
        if is_bare_comparison(key):
            raise ProblemError(
                f"{shorten(key)} is not a place; for a part of the boundary put boundary before it, and for a part of "
                "the domain put it in a Piecewise"
            )
        times += [value for axis, value in place.fixed if axis == domain.time]
        fixed_in_space = tuple((axis, value) for axis, value in place.fixed if axis != domain.time)
        gives_only_time = place.fixed and not fixed_in_space
        if not gives_only_time:
            places.append(replace(place, fixed=fixed_in_space))
    if len(places) > 1 or len(times) > 1:
        raise ProblemError("over and at both give a place or a time; keep one of them")
    return next(iter(places), None), next(iter(times), None)


def require_outputs_in_domain(
    outputs: Mapping[str, Output], structure: Structure, geometry: Geometry, values: Any
) -> None:
    """Raise `ProblemError` if the time or the place of an output is not valid at these parameter values."""
    for name, output in outputs.items():
        with error_location(f"outputs.{name}"):
            output.moment(geometry, values)
            output.site(structure, geometry, values)

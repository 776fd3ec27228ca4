"""The `[outputs]` table: integrals, extrema and point values that are wanted of a solution."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.errors import ProblemError, located, shorten
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.samples import boundary_samples
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import Held, Normal, jets_of, opened
from kapi_sym.language.nonlocal_terms import as_terms
from kapi_sym.language.numeric import real_constant
from kapi_sym.language.trees import to_tree
from kapi_sym.model.arguments import by_name
from kapi_sym.model.domain.places import Place, is_bare_comparison, read_place
from kapi_sym.model.settings import read_table
from kapi_sym.model.structure import Structure

KINDS = ("integral", "maximum", "minimum", "value")


@dataclass(frozen=True)
class Output:
    kind: str
    expression: sp.Expr
    place: Place | None = None  # in space; None is the whole domain
    time: sp.Expr | None = None  # None is the last

    def table(self, structure: Structure) -> dict[str, Any]:
        """As syntax trees, which `read_output` takes."""
        names, axis = structure.domain.names, structure.domain.time or 0
        moment = {} if self.time is None else {"at": Place(((axis, self.time),)).tree(names)}
        return {
            self.kind: to_tree(self.expression),
            **({"over": self.place.tree(names)} if self.place else {}),
            **moment,
        }

    def moment(self, geometry: Geometry, values: Mapping[str, Any], last: int = 1) -> float | None:
        """`last` is the end of the range at which the march ends."""
        if geometry.time is None:
            return None
        name, (low, high) = geometry.names[geometry.time], geometry.box[geometry.time]
        time = (low, high)[last] if self.time is None else real_constant(self.time, values)
        if time < low - 1e-12 * (high - low) or (
            time > high + 1e-12 * (high - low) and (geometry.time, 1) not in geometry.infinite
        ):
            raise ProblemError(f"{name} = {time:g} is outside the march, from {low:g} to {high:g}; correct it")
        return float(np.clip(time, low, high))

    def site(self, structure: Structure, geometry: Geometry, values: Mapping[str, Any]) -> Site | None:
        """Unlike a condition's, it may be a section through the domain."""
        if self.place is None:
            return None
        if self.place.fixed and not (site := _section(self.place, geometry, values)).face:
            if self.place.narrowing:
                raise ProblemError("comparisons narrow only a face, a shape or boundary; put them in a Piecewise")
            if self.expression.has(Normal):
                raise ProblemError("there is no outward normal here; use a derivative along a coordinate")
            return site
        site = self.place.resolve(geometry, structure.scope, values)
        points = np.vstack([boundary_samples(geometry)[0], *([site.narrowing.points] if site.narrowing else [])])
        if not site.claims(geometry, points).any():
            raise ProblemError(f"no part of the boundary is at '{self.place.label(geometry.names)}'; correct the place")
        return site


def _section(place: Place, geometry: Geometry, values: Mapping[str, Any]) -> Site:
    fixed = {axis: real_constant(value, values) for axis, value in place.fixed}
    point = np.array([fixed.get(axis, ends.mean()) for axis, ends in enumerate(geometry.box)])
    holder = geometry if len(fixed) == len(geometry.space) else replace(geometry, region=None)
    (admitted,), (inside,) = holder.admit(point[None])
    if not inside:
        raise ProblemError(f"'{place.label(geometry.names)}' is outside the domain; correct the place")
    (axis, *others), near = fixed, 1e-12 * geometry.lengths
    face = not others and axis not in geometry.periodic and np.abs(point[axis] - geometry.box[axis]).min() < near[axis]
    return Site(tuple((axis, float(admitted[axis])) for axis in fixed), None, bool(face))


def read_outputs(tables: Any, structure: Structure) -> dict[str, Output]:
    outputs = {name: read_output(own, structure, f"outputs.{name}") for name, own in by_name(tables, "outputs").items()}
    if outputs and structure.eigenvalue is not None:
        raise ProblemError("outputs: an eigenproblem has none; ask a mode in Python, as in modes[0].integrate(e)")
    if taken := [symbol.name for symbol in structure.constants if symbol.name in outputs]:
        raise ProblemError(f"outputs.{taken[0]}: a constant has this name, and is reported already; choose another")
    return outputs


def read_output(table: Any, structure: Structure, where: str) -> Output:
    read = read_table(table, dict.fromkeys([*KINDS, "over", "at"], lambda source: source), where)
    with located(where):
        if len(kinds := [kind for kind in KINDS if kind in read]) != 1:
            raise ProblemError(f'give one of {", ".join(KINDS)}, as in {{integral = "u_n", over = "x = 0"}}')
        (kind,), scope, domain = kinds, structure.scope, structure.domain
        expression = scope.expression(read[kind])
        if kind == "integral" and any(not jets_of(held) for held in expression.atoms(Held)):
            raise ProblemError(f"{shorten(expression)} holds a point load (delta); ask for a value at that place")
        place, time = _where_and_when([read[key] for key in ("over", "at") if key in read], structure)
        is_point = len(place.fixed if place else ()) == len(scope.space)
        if kind == "value" and not is_point:
            example = ", ".join(f"{x} = {domain.ranges[domain.names.index(x.name)][0]}" for x in scope.space)
            raise ProblemError(f'a value needs a point; add at = "{example}"')
        if place is None and expression.has(Normal):
            raise ProblemError('a normal exists only on the boundary; add over = "boundary"')
        if kind in ("maximum", "minimum") and not _is_real(expression):
            raise ProblemError(f"{shorten(expression)} is complex, and has no {kind}; take abs, re or im of it")
        return Output(kind, as_terms(opened(expression), scope.coordinates, scope.space), place, time)


def _where_and_when(keys: list[Any], structure: Structure) -> tuple[Place | None, sp.Expr | None]:
    domain, places, times = structure.domain, [], []
    for key in keys:
        place = read_place(key, domain, structure.scope)
        if is_bare_comparison(key):
            raise ProblemError(
                f"{shorten(key)} is no place; for a part of the boundary put boundary before it, and for a part of "
                "the domain put it in a Piecewise"
            )
        spatial = tuple(pair for pair in place.fixed if pair[0] != domain.time)
        times += [value for axis, value in place.fixed if axis == domain.time]
        places += [replace(place, fixed=spatial)] if spatial or not place.fixed else []
    if len(places) > 1 or len(times) > 1:
        raise ProblemError("over and at both give a place or a time; keep one of them")
    return next(iter(places), None), next(iter(times), None)


def _is_real(expression: sp.Expr) -> bool:
    plain = expression.replace(lambda node: isinstance(node, sp.Abs | sp.re | sp.im | sp.arg), lambda _: sp.S.One)
    return bool(expression.is_extended_real) or not (plain.has(sp.I) or any(not s.is_real for s in plain.free_symbols))


def require_placed(outputs: Mapping[str, Output], structure: Structure, geometry: Geometry, values: Any) -> None:
    for name, output in outputs.items():
        with located(f"outputs.{name}"):
            output.moment(geometry, values)
            output.site(structure, geometry, values)

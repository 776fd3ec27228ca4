"""The places of conditions, symbolic in the parameters until resolved."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, shorten, unknown_choice
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.outline import Piece
from kapi_sym.geometry.samples import boundary_samples
from kapi_sym.geometry.sites import Narrowing, Site
from kapi_sym.language.calculus import all_switches
from kapi_sym.language.numeric import Numeric, real_constant
from kapi_sym.language.scope import Scope
from kapi_sym.language.syntax import Tree
from kapi_sym.language.trees import Stored, to_tree
from kapi_sym.model.domain.coordinates import Domain
from kapi_sym.model.domain.shapes import Shape, read_shape
from kapi_sym.rootfinding.zeros import zeros

_ACROSS_FACE = 120  # samples along each side of a surface in space, among which a narrowed place must show
_MOST_KEPT = 24  # of those
_EXTENT_DIGITS = 9  # to which two spellings of one part agree

_numeric = functools.lru_cache(maxsize=256)(Numeric)


@dataclass(frozen=True)
class Place:
    """Fixed coordinates, a shape's name, or neither: `boundary`. Comparisons may narrow any of them."""

    fixed: tuple[tuple[int, sp.Expr], ...] = ()
    shape: str | None = None
    narrowing: tuple[sp.Basic, ...] = ()

    @property
    def names(self) -> list[str]:
        return [] if self.fixed else [self.shape or "boundary"]

    def label(self, names: Sequence[str]) -> str:
        fixed = [f"{names[axis]} = {_typed(value)}" for axis, value in self.fixed]
        return ", ".join([*self.names, *fixed, *map(_typed_comparison, self.narrowing)])

    def tree(self, names: Sequence[str]) -> Tree:
        fixed = [["equals", ["symbol", names[axis]], to_tree(value)] for axis, value in self.fixed]
        parts: list[Tree] = [*(["name", name] for name in self.names), *fixed, *map(to_tree, self.narrowing)]
        return ["tuple", *parts] if self.fixed or self.narrowing else parts[0]

    def resolve(self, geometry: Geometry, scope: Scope, parameters: Mapping[str, complex]) -> Site:
        site = self._whole(geometry, parameters)
        if not self.narrowing:
            return site
        if site.fixed and not site.face:
            raise ProblemError(
                "comparisons narrow only a face, a shape or boundary; put them in a Piecewise in the condition"
            )
        return dataclasses.replace(site, narrowing=self._narrowed(site, geometry, scope, parameters))

    def _whole(self, geometry: Geometry, parameters: Mapping[str, complex]) -> Site:
        fixed, at_end = [], []
        for axis, expression in self.fixed:
            value, name, ends = real_constant(expression, parameters), geometry.names[axis], geometry.box[axis]
            nearest = float(ends[np.abs(ends - value).argmin()])
            at_end.append(abs(value - nearest) <= 1e-12 * geometry.lengths[axis] + 4 * np.spacing(abs(nearest)))
            fixed.append((axis, nearest if at_end[-1] else value))
            is_point = set(geometry.space) <= {axis for axis, _ in self.fixed}
            if axis == geometry.time and (not at_end[-1] or len(self.fixed) > 1):
                raise ProblemError(
                    f"marching takes conditions in time only at its start or its end; write '{name} = {ends[0]:.15g}', "
                    f'or remove time = "{name}" to solve all times at once'
                )
            if not at_end[-1] and not (is_point and ends[0] < value < ends[1]):
                of_shape = f", or 'boundary, {name} = {value:.15g}'" * (geometry.region is not None)
                raise ProblemError(
                    f"this is not a face of the domain, where {name} runs from {ends[0]:.15g} to {ends[1]:.15g}; "
                    f"did you mean '{name} = {nearest:.15g}'{of_shape}?"
                )
        face = len(fixed) == 1 and at_end[0] and fixed[0][0] in geometry.space and fixed[0][0] not in geometry.periodic
        if geometry.region is not None and len(fixed) >= len(geometry.space):
            point = geometry.box[:, 0].copy()
            point[[axis for axis, _ in fixed]] = [value for _, value in fixed]
            if not geometry.admit(point[None])[1][0]:
                raise ProblemError("this point is outside the region; choose one inside it or on its boundary")
        return Site(tuple(fixed), self.shape, bool(face))

    def _narrowed(self, site: Site, geometry: Geometry, scope: Scope, parameters: Mapping[str, complex]) -> Narrowing:
        symbols = sorted(sp.Tuple(*self.narrowing).free_symbols - set(scope.space), key=str)
        values = [np.asarray(parameters[symbol.name])[()] for symbol in symbols]
        lines = tuple(each.lhs - each.rhs for each in self.narrowing if isinstance(each, sp.Eq))
        within = sp.Piecewise((1, sp.And(*(e for e in self.narrowing if not isinstance(e, sp.Eq)))), (0, True))

        def at(expressions: tuple[sp.Expr, ...], points: Array) -> Array:
            return _numeric((*scope.space, *symbols), expressions)([*points.T, *values], len(points)).real

        def holds(points: Array) -> Array:
            inside, *offsets = at((within, *lines), points)
            return (inside > 0) & (np.abs(offsets) <= geometry.gap).all(axis=0)

        levels = functools.partial(at, tuple(all_switches(within)))
        points, normals, measures = _stretches(geometry, levels)
        held = site.claims(geometry, points) & holds(points)
        kept = np.arange(len(points)) if len(geometry.space) < 3 else np.flatnonzero(held)
        kept = kept[:: 1 + len(kept) // _MOST_KEPT * (len(geometry.space) > 2)]
        extent = round(float(measures[held].sum() / measures.sum()), _EXTENT_DIGITS)
        return Narrowing(holds, levels, extent, points[kept], normals[kept])


def crossings(piece: Piece, levels: Callable[[Array], Array]) -> Array:
    """The shares of a piece of the boundary at which some functions change sign. One may be zero all along it."""
    values = np.abs(levels(piece.at(np.linspace(0.03, 0.94, 7)[:, None])[0]))
    beside = np.abs(levels(piece.points + np.ptp(piece.points, axis=0).max() * piece.normals))
    varying = np.fmax.reduce(values, axis=1, initial=0) > 1e-12 * np.fmax.reduce(beside, axis=1, initial=0)
    return zeros(lambda shares: levels(piece.at(shares[:, None])[0])[varying], 0, 1) if varying.any() else np.empty(0)


def _stretches(geometry: Geometry, levels: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    """Points of the boundary, their normals, and how much of it each stands for."""
    if len(geometry.space) != 2:
        points, normals = boundary_samples(geometry, _ACROSS_FACE if len(geometry.space) < 4 else 12)
        return points, normals, np.ones(len(points))
    parts = []
    for piece in geometry.pieces:
        ends = np.concatenate([[0], crossings(piece, levels), [1]])
        length = np.linalg.norm(np.diff(piece.points, axis=0), axis=1).sum()
        parts.append((*piece.at((ends[:-1] + 0.47 * np.diff(ends))[:, None]), length * np.diff(ends)))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[return-value]


def _typed(value: sp.Expr) -> str:
    return f"{float(value):.15g}" if value.is_Rational else str(value)


def _typed_comparison(comparison: sp.Basic) -> str:
    if not comparison.is_Relational:
        return str(comparison)
    return f"{_typed(comparison.lhs)} {comparison.rel_op.replace('==', '=')} {_typed(comparison.rhs)}"


def read_place(key: object, domain: Domain, scope: Scope) -> Place:
    shapes = dict(domain.shapes)
    tree = to_tree(
        tuple(_named(part, shapes, scope) for part in key) if type(key) is tuple else _named(key, shapes, scope)
    )
    names, fixed, narrowing = [], {}, []
    for part in _parts(tree):
        if part[0] in ("name", "symbol"):
            names.append(_place_name(part[1], domain))
        elif part[0] == "equals":
            left, right = sorted(part[1:], key=lambda side: side[-1] not in domain.names)
            if left[0] not in ("name", "symbol") or left[1] not in domain.names:
                raise ProblemError(unknown_choice("coordinate", left[1] if len(left) == 2 else key, domain.names))
            if domain.names.index(left[1]) in fixed:
                raise ProblemError(f"{shorten(left[1])} is fixed twice; give each face its own key")
            fixed[domain.names.index(left[1])] = scope.constant(Stored(right))
        elif part[0] in ("compare", "or", "not"):
            comparison: sp.Basic = scope.value(Stored(part))
            backwards = comparison.is_Relational and not comparison.lhs.has(*scope.coordinates)
            narrowing.append(comparison.reversed if backwards else comparison)
        else:
            raise ProblemError(f"a place is a face ('{domain.names[0]} = 0'), a point, a shape's name or boundary")
    if len(names) > 1:
        raise ProblemError(f"{names[0]} and {names[1]} are two places; give each its own key")
    if not (names or fixed or narrowing):
        raise ProblemError("the place is empty; name a face, a point, a shape or boundary")
    if names:
        narrowing = [*(sp.Eq(scope.coordinates[axis], value) for axis, value in sorted(fixed.items())), *narrowing]
    for comparison in narrowing:
        _require_spatial(comparison, scope)
    shape = next((name for name in names if name in shapes), None)
    return Place(() if names else tuple(sorted(fixed.items())), shape, tuple(narrowing))


def is_bare_comparison(key: object) -> bool:
    """Whether a key leaves unsaid that it narrows the boundary."""
    parts = [] if isinstance(key, Shape) or (type(key) is tuple and any(isinstance(k, Shape) for k in key)) else [key]
    return any(all(part[0] in ("compare", "or", "not") for part in _parts(to_tree(each))) for each in parts)


def _named(key: object, shapes: Mapping[str, Shape], scope: Scope) -> object:
    if not isinstance(key, Shape):
        return key
    shape = read_shape(key, shapes, scope)
    name = next((name for name in shapes if shapes[name] == shape), None)
    if name is None:
        raise ProblemError("this shape has no name; add it to shapes={...}")
    return name


def _parts(tree: Tree) -> list[Tree]:
    return [part for each in tree[1:] for part in _parts(each)] if tree[0] in ("tuple", "and") else [tree]


def _place_name(name: str, domain: Domain) -> str:
    shapes = dict(domain.shapes)
    if name != "boundary" and name not in shapes:
        faces = [f"{x} = {_typed(end)}" for x, ends in zip(domain.names, domain.ranges, strict=True) for end in ends]
        raise ProblemError(unknown_choice("place", name, ["boundary", *shapes, *faces]))
    return name


def _require_spatial(comparison: sp.Basic, scope: Scope) -> None:
    if others := comparison.free_symbols - {*scope.space, *scope.parameters.values()}:
        raise ProblemError(
            f"a place cannot depend on {min(map(str, others))}; put the comparison in a Piecewise in the condition"
        )
    if not comparison.free_symbols & {*scope.space}:
        raise ProblemError("a comparison in a place holds a spatial coordinate; remove this one")

"""This module reads the place of a condition or an output, and resolves it to a numerical `Site`.

A place is a face ("x = 0"), a point ("x = 0, y = 1"), the name of a shape, or "boundary", which means all the boundary
that no other key takes. Comparisons can *narrow* a place to a part of itself, as in "y = 0, x < 0.5".
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, describe_unknown_choice, shorten
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.outline import Piece
from kapi_sym.geometry.samples import boundary_samples
from kapi_sym.geometry.sites import Site, SiteRestriction
from kapi_sym.language.calculus import all_switches
from kapi_sym.language.numeric import NumericFunction, evaluate_real_constant
from kapi_sym.language.scope import Scope
from kapi_sym.language.syntax import Tree
from kapi_sym.language.trees import StoredTree, to_tree
from kapi_sym.model.domain.coordinates import Domain
from kapi_sym.model.domain.shapes import Shape, read_shape
from kapi_sym.rootfinding.zeros import zeros
from kapi_sym.tolerances import GENERIC_FRACTION, ROUNDING
from kapi_sym.unsupported import Unsupported, refusal

# A coordinate may miss the end of its range by this many units in the last place, which matters far from the origin.
_END_ROUNDING_ULPS = 4
# In 3D, each surface is sampled at this many points along each side. A narrowed place must contain one of them.
_SAMPLES_PER_SIDE_3D = 120
# In more dimensions there are fewer along each side, to limit their total number.
_SAMPLES_PER_SIDE_ABOVE_3D = 12
# In 3D and above, a narrowed place keeps at most this many of the samples that it contains.
_MAX_KEPT_SAMPLES = 24
# The size of a narrowed place is rounded to this many decimals, so that two ways of writing one part compare equal.
_EXTENT_DIGITS = 9
# A function is tested for being zero all along a piece of the boundary at these fractions of the piece. It is taken
# as zero if it is only rounding error, relative to its size at a distance from the piece.
_ZERO_TEST_FRACTIONS = np.linspace(0.03, 0.94, 7)

# These kinds of syntax tree are comparisons, or logical combinations of them. An "and" is split into its parts first.
_COMPARISON_KINDS = ("compare", "or", "not")

_compile = functools.lru_cache(maxsize=256)(NumericFunction)


@dataclass(frozen=True)
class Place:
    """A place whose coordinates may depend on the parameters. With nothing fixed and no shape, it is "boundary"."""

    fixed: tuple[tuple[int, sp.Expr], ...] = ()  # Each axis that is fixed, with its value.
    shape: str | None = None  # The name of the shape whose outline is meant.
    narrowing: tuple[sp.Basic, ...] = ()  # Comparisons that must all be true.

    @property
    def names(self) -> list[str]:
        """The word in the place's key: the shape's name or "boundary". The list is empty for a face or a point."""
        if self.fixed:
            return []
        return [self.shape or "boundary"]

    def label(self, names: Sequence[str]) -> str:
        """Return the place as a user would write it. `names` are the names of the coordinates."""
        fixed = [f"{names[axis]} = {_format_value(value)}" for axis, value in self.fixed]
        return ", ".join([*self.names, *fixed, *map(_format_comparison, self.narrowing)])

    def tree(self, names: Sequence[str]) -> Tree:
        """Return the place as a syntax tree that `read_place` accepts. `names` are the names of the coordinates."""
        parts: list[Tree] = [["name", name] for name in self.names]
        parts += [["equals", ["symbol", names[axis]], to_tree(value)] for axis, value in self.fixed]
        parts += map(to_tree, self.narrowing)
        if self.fixed or self.narrowing:
            return ["tuple", *parts]
        return parts[0]

    def resolve(self, geometry: Geometry, scope: Scope, parameters: Mapping[str, complex]) -> Site:
        """Return the site at these parameter values. Raise `ProblemError` if no condition can hold there."""
        site = self._resolve_without_narrowing(geometry, parameters)
        if not self.narrowing:
            return site
        if site.fixed and not site.face:
            raise ProblemError(refusal(Unsupported.NARROWED_POINT))
        return dataclasses.replace(site, restriction=self._resolve_narrowing(site, geometry, scope, parameters))

    def _resolve_without_narrowing(self, geometry: Geometry, parameters: Mapping[str, complex]) -> Site:
        """Return the site of the whole face, point or outline."""
        fixed = {axis: self._resolve_coordinate(axis, value, geometry, parameters) for axis, value in self.fixed}
        is_face = False
        if len(fixed) == 1:
            ((axis, value),) = fixed.items()
            is_face = value in geometry.box[axis] and axis in geometry.space and axis not in geometry.periodic
        if geometry.region is not None and len(fixed) >= len(geometry.space):
            point = geometry.box[:, 0].copy()
            point[list(fixed)] = list(fixed.values())
            _, (is_inside,) = geometry.snap_to_domain(point[None])
            if not is_inside:
                raise ProblemError("this point is outside the region; choose one inside it or on its boundary")
        return Site(tuple(fixed.items()), self.shape, is_face)

    def _resolve_coordinate(
        self, axis: int, expression: sp.Expr, geometry: Geometry, parameters: Mapping[str, complex]
    ) -> float:
        """Return the value of one fixed coordinate. A value that is at an end of the range is set to that end exactly.

        Only a point, which fixes every spatial coordinate, may lie inside the range.
        """
        value = evaluate_real_constant(expression, parameters)
        name = geometry.names[axis]
        ends = geometry.box[axis]
        nearest_end, is_at_end = find_nearest_end(value, ends)
        if axis == geometry.time and (not is_at_end or len(self.fixed) > 1):
            raise ProblemError(
                refusal(Unsupported.CONDITION_AT_INNER_TIME, f"{name} runs from {ends[0]:.15g} to {ends[1]:.15g}")
            )
        if is_at_end:
            return nearest_end

        is_point = set(geometry.space) <= dict(self.fixed).keys()
        if is_point and ends[0] < value < ends[1]:
            return value
        suggestion = f"'{name} = {nearest_end:.15g}'"
        if geometry.region is not None:
            suggestion += f", or 'boundary, {name} = {value:.15g}'"
        raise ProblemError(
            f"this is not a face of the domain, where {name} runs from {ends[0]:.15g} to {ends[1]:.15g}; "
            f"did you mean {suggestion}?"
        )

    def _resolve_narrowing(
        self, site: Site, geometry: Geometry, scope: Scope, parameters: Mapping[str, complex]
    ) -> SiteRestriction:
        """Compile the comparisons, and measure the fraction of the whole boundary at which they hold on `site`."""
        symbols = sorted(sp.Tuple(*self.narrowing).free_symbols - set(scope.space), key=str)
        values = [np.asarray(parameters[symbol.name])[()] for symbol in symbols]
        # An equality, as in "boundary, x = 1", needs a tolerance, so it is kept apart from the inequalities.
        equality_residuals = tuple(test.lhs - test.rhs for test in self.narrowing if isinstance(test, sp.Eq))
        inequalities = sp.And(*(test for test in self.narrowing if not isinstance(test, sp.Eq)))
        indicator = sp.Piecewise((1, inequalities), (0, True))

        def evaluate(expressions: tuple[sp.Expr, ...], points: Array) -> Array:
            return _compile((*scope.space, *symbols), expressions)([*points.T, *values], len(points)).real

        def holds(points: Array) -> Array:
            inside, *residuals = evaluate((indicator, *equality_residuals), points)
            return (inside > 0) & (np.abs(residuals) <= geometry.tolerance).all(axis=0)

        levels = functools.partial(evaluate, tuple(all_switches(indicator)))
        points, normals, weights = _sample_boundary(geometry, levels)
        is_in_place = site.contains(geometry, points) & holds(points)
        extent = round(float(weights[is_in_place].sum() / weights.sum()), _EXTENT_DIGITS)
        if len(geometry.space) < 3:
            kept = np.arange(len(points))
        else:
            kept = np.flatnonzero(is_in_place)
            kept = kept[:: 1 + len(kept) // _MAX_KEPT_SAMPLES]
        return SiteRestriction(holds, levels, extent, points[kept], normals[kept])


def find_nearest_end(value: float, ends: Array) -> tuple[float, bool]:
    """Return the end of a range that is nearest to a value, and whether the two differ only by rounding."""
    nearest_end = float(ends[np.abs(ends - value).argmin()])
    tolerance = ROUNDING * (ends[1] - ends[0]) + _END_ROUNDING_ULPS * np.spacing(abs(nearest_end))
    return nearest_end, bool(abs(value - nearest_end) <= tolerance)


def sign_changes_on_piece(piece: Piece, levels: Callable[[Array], Array]) -> Array:
    """Return where some functions change sign along a piece of a 2D boundary, as fractions of the piece from 0 to 1.

    `levels` takes points of shape (point, 2), and returns values of shape (function, point). A function that is zero
    all along the piece is ignored, because its sign there is only rounding error.
    """

    def along_piece(fractions: Array) -> Array:
        return levels(piece.at(fractions[:, None])[0])

    on_piece = np.abs(along_piece(_ZERO_TEST_FRACTIONS))
    piece_size = np.ptp(piece.points, axis=0).max()
    off_piece = np.abs(levels(piece.points + piece_size * piece.normals))
    largest_on_piece = np.fmax.reduce(on_piece, axis=1, initial=0)
    largest_off_piece = np.fmax.reduce(off_piece, axis=1, initial=0)
    is_nonzero = largest_on_piece > ROUNDING * largest_off_piece
    if not is_nonzero.any():
        return np.empty(0)
    return zeros(lambda fractions: along_piece(fractions)[is_nonzero], 0, 1)


class _BoundarySamples(NamedTuple):
    """Points of the boundary with their outward normals, both of shape (point, spatial axis)."""

    points: Array
    normals: Array
    weights: Array  # The amount of boundary that each point stands for.


def _sample_boundary(geometry: Geometry, levels: Callable[[Array], Array]) -> _BoundarySamples:
    """Sample the boundary finely enough to measure a narrowed place.

    In 2D the boundary is cut wherever `levels` changes sign, and each segment gets one sample, weighted by its length.
    In other dimensions the samples form a regular grid, with equal weights.
    """
    dimension = len(geometry.space)
    if dimension != 2:
        per_side = _SAMPLES_PER_SIDE_3D if dimension <= 3 else _SAMPLES_PER_SIDE_ABOVE_3D
        points, normals = boundary_samples(geometry, per_side)
        return _BoundarySamples(points, normals, np.ones(len(points)))
    by_piece = []
    for piece in geometry.pieces:
        cuts = np.concatenate([[0], sign_changes_on_piece(piece, levels), [1]])
        piece_length = np.linalg.norm(np.diff(piece.points, axis=0), axis=1).sum()
        points, normals = piece.at((cuts[:-1] + GENERIC_FRACTION * np.diff(cuts))[:, None])
        by_piece.append(_BoundarySamples(points, normals, piece_length * np.diff(cuts)))
    return _BoundarySamples(*map(np.concatenate, zip(*by_piece, strict=True)))


def _format_value(value: sp.Expr) -> str:
    """Return a value as it was probably typed: 0.5, and not 1/2."""
    return f"{float(value):.15g}" if value.is_Rational else str(value)


def _format_comparison(comparison: sp.Basic) -> str:
    if not comparison.is_Relational:
        return str(comparison)
    operator = comparison.rel_op.replace("==", "=")
    return f"{_format_value(comparison.lhs)} {operator} {_format_value(comparison.rhs)}"


def read_place(key: object, domain: Domain, scope: Scope) -> Place:
    """Read a place from its key, which is text, a SymPy relation, a `Shape`, or a tuple of these."""
    shapes = dict(domain.shapes)
    if type(key) is tuple:
        tree = to_tree(tuple(_shape_to_name(part, shapes, scope) for part in key))
    else:
        tree = to_tree(_shape_to_name(key, shapes, scope))

    names: list[str] = []
    fixed: dict[int, sp.Expr] = {}
    narrowing: list[sp.Basic] = []
    for part in _split_parts(tree):
        if part[0] in ("name", "symbol"):
            _require_place_name(part[1], domain)
            names.append(part[1])
        elif part[0] == "equals":
            axis, value_tree = _split_equality(part, key, domain)
            if axis in fixed:
                raise ProblemError(f"{shorten(domain.names[axis])} is fixed twice; give each face its own key")
            fixed[axis] = scope.constant(StoredTree(value_tree))
        elif part[0] in _COMPARISON_KINDS:
            narrowing.append(_read_comparison(part, scope))
        else:
            raise ProblemError(f"a place is a face ('{domain.names[0]} = 0'), a point, a shape's name or boundary")
    if len(names) > 1:
        raise ProblemError(f"{names[0]} and {names[1]} are two places; give each its own key")
    if not (names or fixed or narrowing):
        raise ProblemError("the place is empty; name a face, a point, a shape or boundary")

    if names:
        # Beside a name, as in "boundary, x = 1", an equality narrows the named place and does not name a face.
        narrowing = [sp.Eq(scope.coordinates[axis], value) for axis, value in sorted(fixed.items())] + narrowing
        fixed = {}
    for comparison in narrowing:
        _require_spatial(comparison, scope)
    shape = next((name for name in names if name in shapes), None)
    return Place(tuple(sorted(fixed.items())), shape, tuple(narrowing))


def is_bare_comparison(key: object) -> bool:
    """Return whether a key has only comparisons, as "x < 0.5" does, and so does not say which place they narrow."""
    if isinstance(key, Shape) or (type(key) is tuple and any(isinstance(part, Shape) for part in key)):
        return False
    return all(part[0] in _COMPARISON_KINDS for part in _split_parts(to_tree(key)))


def _shape_to_name(key: object, shapes: Mapping[str, Shape], scope: Scope) -> object:
    """Return the name of a `Shape` among the named `shapes`. Any other key is returned unchanged."""
    if not isinstance(key, Shape):
        return key
    shape = read_shape(key, shapes, scope)
    for name, candidate in shapes.items():
        if candidate == shape:
            return name
    raise ProblemError("this shape has no name; add it to shapes={...}")


def _split_parts(tree: Tree) -> list[Tree]:
    """Return the parts of a key that are joined by commas or by "and", at any depth."""
    if tree[0] not in ("tuple", "and"):
        return [tree]
    return [part for branch in tree[1:] for part in _split_parts(branch)]


def _split_equality(equality: Tree, key: object, domain: Domain) -> tuple[int, Tree]:
    """Return the axis that an equality fixes, and the tree of its value. The coordinate may be on either side."""
    coordinate, value = sorted(equality[1:], key=lambda side: side[-1] not in domain.names)
    if coordinate[0] not in ("name", "symbol") or coordinate[1] not in domain.names:
        typed = coordinate[1] if len(coordinate) == 2 else key
        raise ProblemError(describe_unknown_choice("coordinate", typed, domain.names))
    return domain.names.index(coordinate[1]), value


def _read_comparison(tree: Tree, scope: Scope) -> sp.Basic:
    """Read a comparison, and put its coordinates on the left, so that 1 < x and x > 1 are the same place."""
    comparison: sp.Basic = scope.value(StoredTree(tree))
    if comparison.is_Relational and not comparison.lhs.has(*scope.coordinates):
        return comparison.reversed
    return comparison


def _require_place_name(name: str, domain: Domain) -> None:
    """Raise `ProblemError` unless a name is "boundary" or the name of a shape."""
    shapes = dict(domain.shapes)
    if name == "boundary" or name in shapes:
        return
    faces = [f"{x} = {_format_value(end)}" for x, ends in zip(domain.names, domain.ranges, strict=True) for end in ends]
    raise ProblemError(describe_unknown_choice("place", name, ["boundary", *shapes, *faces]))


def _require_spatial(comparison: sp.Basic, scope: Scope) -> None:
    """Raise `ProblemError` unless a comparison depends on a spatial coordinate, and otherwise only on parameters."""
    other_symbols = comparison.free_symbols - {*scope.space, *scope.parameters.values()}
    if other_symbols:
        item = f"this comparison cannot depend on {min(map(str, other_symbols))}"
        raise ProblemError(refusal(Unsupported.MOVING_PLACE, item))
    if not comparison.free_symbols & {*scope.space}:
        raise ProblemError("a comparison in a place must contain a spatial coordinate; remove this one")

"""Regions as users write them: shapes whose sizes may be expressions, joined by -, | and &."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, unknown_choice
from kapi_sym.geometry.solids import Block, Combination, Ellipsoid, Polygon, Solid
from kapi_sym.language import limits
from kapi_sym.language.numeric import real_constant
from kapi_sym.language.scope import Scope
from kapi_sym.language.syntax import Tree
from kapi_sym.language.trees import Stored, to_tree

_FORMS = {
    "disk": "disk((x, y), radius)",
    "ball": "ball((x, y, z), radius)",
    "ellipse": "ellipse((x, y), (a, b))",
    "rectangle": "rectangle((x0, y0), (x1, y1))",
    "polygon": "polygon((x0, y0), (x1, y1), (x2, y2), ...)",
}
_MOST_SHAPES = 200


@dataclass(frozen=True)
class Shape:
    """A region, or a part of one. Combine shapes with `-`, `|` and `&`; `ks.box` is the shape of the ranges.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.box - ks.disk((0, 0), 0.3)
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """

    kind: str
    parts: tuple[Any, ...] = ()

    def __sub__(self, other: "Shape") -> "Shape":
        return Shape("-", (self, other))

    def __or__(self, other: "Shape") -> "Shape":
        return Shape("|", (self, other))

    def __and__(self, other: "Shape") -> "Shape":
        return Shape("&", (self, other))

    def tree(self) -> Tree:
        if self.kind == "box":
            return ["name", "box"]
        if self.kind in _FORMS:
            return ["call", self.kind, *map(to_tree, self.parts)]
        left, right = (part.tree() if isinstance(part, Shape) else to_tree(part) for part in self.parts)
        return {"-": ["sum", left, ["negative", right]], "|": ["or", left, right], "&": ["and", left, right]}[self.kind]

    def plain_shapes(self) -> list["Shape"]:
        combined = self.kind in ("-", "|", "&")
        return [shape for part in self.parts for shape in part.plain_shapes()] if combined else [self]

    def solid(self, box: Array, parameters: Mapping[str, complex]) -> Solid:
        if self.kind == "box":
            return Block(box)
        if self.kind not in _FORMS:
            return Combination(self.kind, *(part.solid(box, parameters) for part in self.parts))
        rows = np.array([[real_constant(value, parameters) for value in part] for part in self.parts])
        if self.kind == "polygon":
            polygon = Polygon(rows[(rows != np.roll(rows, 1, axis=0)).any(axis=1)])
            if len(polygon.vertices) < 3 or not polygon.is_simple():
                raise ProblemError("the polygon has no area or crosses itself; list its vertices in order round it")
            return polygon
        sizes = np.abs(rows[1] - rows[0]) if self.kind == "rectangle" else rows[1]
        if (sizes <= 0).any():
            raise ProblemError(f"the {self.kind} has no size; the form is {_FORMS[self.kind]}")
        return Block(np.sort(rows.T, axis=1)) if self.kind == "rectangle" else Ellipsoid(rows[0], rows[1])


box = Shape("box")


def disk(center: tuple[Any, Any], radius: Any) -> Shape:
    """The shape within `radius` of the point `center`. Sizes may be expressions of parameters.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.disk((0, 0), 1)
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("disk", (center, radius))


def ball(center: tuple[Any, ...], radius: Any) -> Shape:
    """The shape within `radius` of the point `center`, in three dimensions.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1), "z": (-1, 1)}, ks.ball((0, 0, 0), 1)
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("ball", (center, radius))


def ellipse(center: tuple[Any, Any], radii: tuple[Any, Any]) -> Shape:
    """The shape round the point `center` whose half-axes, along the coordinates, are `radii`.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.ellipse((0, 0), (1, 0.5))
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("ellipse", (center, radii))


def rectangle(corner: tuple[Any, ...], opposite: tuple[Any, ...]) -> Shape:
    """The axis-aligned shape between the points `corner` and `opposite`, in two or three dimensions.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.box - ks.rectangle((0, -1), (1, 0))
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("rectangle", (corner, opposite))


def polygon(*vertices: tuple[Any, Any]) -> Shape:
    """The plane shape inside `vertices`, which are listed in order round it, either way.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.polygon((-1, -1), (1, -1), (0, 1))
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("polygon", vertices)


def read_shape(source: object, named: Mapping[str, Shape], scope: Scope) -> Shape:
    """A checked shape from text or a `Shape`. It may use the shapes already `named`."""
    if len(scope.space) not in (2, 3):
        raise ProblemError("shapes need two or three spatial coordinates; use the ranges alone")
    return _read(source.tree() if isinstance(source, Shape) else to_tree(source), {"box": box, **named}, scope)


def _read(tree: Tree, named: Mapping[str, Shape], scope: Scope) -> Shape:
    kind, *parts = tree
    if kind in ("name", "symbol"):
        if parts[0] not in named:
            raise ProblemError(unknown_choice("shape", parts[0], named))
        return named[parts[0]]
    if kind == "call":
        return _plain(parts[0], parts[1:], scope)
    if kind not in ("sum", "or", "and") or (kind == "sum" and any(part[0] != "negative" for part in parts[1:])):
        raise ProblemError("join shapes with - (difference), | (union) or & (intersection)")
    shape = _read(parts[0], named, scope)
    for part in parts[1:]:
        operator = {"sum": "-", "or": "|", "and": "&"}[kind]
        shape = Shape(operator, (shape, _read(part[1] if kind == "sum" else part, named, scope)))
        if len(shape.plain_shapes()) > _MOST_SHAPES:
            raise ProblemError(f"the region passes the limit of {_MOST_SHAPES} shapes; simplify it")
    return shape


def _plain(kind: str, trees: list[Tree], scope: Scope) -> Shape:
    if kind not in _FORMS:
        raise ProblemError(unknown_choice("shape", kind, _FORMS))
    dimension = len(scope.space)
    if kind == "ellipse" and len(trees) == 3:
        trees = [trees[0], ["tuple", *trees[1:]]]
    if kind in ("disk", "ball") and len(trees) == 2 and trees[1][0] != "tuple":
        trees = [trees[0], ["tuple", *[trees[1]] * dimension]]
    if kind == "polygon" and len(trees) > limits.POLYGON_VERTICES:
        raise ProblemError(
            f"a polygon of {len(trees)} vertices passes the limit of {limits.POLYGON_VERTICES}; "
            "use fewer, or a disk or an ellipse for a round outline"
        )
    count_fits = len(trees) >= 3 and dimension == 2 if kind == "polygon" else len(trees) == 2
    if not count_fits or any(tree[0] != "tuple" or len(tree) != dimension + 1 for tree in trees):
        raise ProblemError(f"wrong arguments for {dimension} spatial coordinates; the form is {_FORMS[kind]}")
    parts: tuple[tuple[sp.Expr, ...], ...] = tuple(tuple(scope.constant(Stored(v)) for v in tree[1:]) for tree in trees)
    return Shape(kind, parts)

"""This module describes regions by constructive solid geometry, with sizes that may be expressions in the parameters.

A *primitive* is a disk, a ball, an ellipse, a rectangle, a polygon, or the box of the ranges. Shapes are combined by
difference (-), union (|) and intersection (&). Given the parameters' values, a `Shape` becomes a numerical `Solid`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, describe_unknown_choice
from kapi_sym.geometry.solids import Block, Combination, Ellipsoid, Polygon, Solid
from kapi_sym.language import limits
from kapi_sym.language.numeric import evaluate_real_constant
from kapi_sym.language.scope import Scope
from kapi_sym.language.syntax import Tree
from kapi_sym.language.trees import StoredTree, to_tree
from kapi_sym.unsupported import Unsupported, refusal

# This is how each primitive other than the box is written, for use in messages.
_FORMS = {
    "disk": "disk((x, y), radius)",
    "ball": "ball((x, y, z), radius)",
    "ellipse": "ellipse((x, y), (a, b))",
    "rectangle": "rectangle((x0, y0), (x1, y1))",
    "polygon": "polygon((x0, y0), (x1, y1), (x2, y2), ...)",
}
# These are the operators that combine shapes, keyed by the kind of syntax tree that each one parses to.
_OPERATORS = {"sum": "-", "or": "|", "and": "&"}
# A region may have at most this many primitives, which bounds the work that a problem file can ask for.
_MAX_PRIMITIVES = 200


@dataclass(frozen=True)
class Shape:
    """A region, or a part of one. Combine shapes with `-`, `|` and `&`; `ks.box` is the shape of the ranges.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.box - ks.disk((0, 0), 0.3)
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """

    kind: str  # The name of a primitive, or one of the operators "-", "|" and "&".
    # A combination has its two operands here. A primitive has its arguments, and after `read_shape` each of those is a
    # tuple with one expression for each spatial axis.
    parts: tuple[Any, ...] = ()

    def __sub__(self, other: "Shape") -> "Shape":
        return Shape("-", (self, other))

    def __or__(self, other: "Shape") -> "Shape":
        return Shape("|", (self, other))

    def __and__(self, other: "Shape") -> "Shape":
        return Shape("&", (self, other))

    @property
    def is_combination(self) -> bool:
        """Whether the shape is made of two others by an operator."""
        return self.kind in _OPERATORS.values()

    def tree(self) -> Tree:
        """Return the shape as a syntax tree that `read_shape` accepts."""
        if self.kind == "box":
            return ["name", "box"]
        if self.kind in _FORMS:
            return ["call", self.kind, *map(to_tree, self.parts)]
        left, right = (part.tree() if isinstance(part, Shape) else to_tree(part) for part in self.parts)
        return {"-": ["sum", left, ["negative", right]], "|": ["or", left, right], "&": ["and", left, right]}[self.kind]

    def primitives(self) -> list["Shape"]:
        """Return the primitives that the shape is made of, from left to right."""
        if not self.is_combination:
            return [self]
        return [primitive for part in self.parts for primitive in part.primitives()]

    plain_shapes = primitives  # This is its released name.

    def dimensions(self) -> list[sp.Expr]:
        """Return every coordinate and radius of the primitives, for a shape that has come from `read_shape`."""
        return [value for primitive in self.primitives() for part in primitive.parts for value in part]

    def solid(self, box: Array, parameters: Mapping[str, complex]) -> Solid:
        """Return the numerical solid at these parameter values. `box` holds the spatial ranges, as (axis, 2)."""
        if self.kind == "box":
            return Block(box)
        if self.is_combination:
            return Combination(self.kind, *(part.solid(box, parameters) for part in self.parts))

        arguments = np.array([[evaluate_real_constant(value, parameters) for value in part] for part in self.parts])
        if self.kind == "polygon":
            differs_from_previous = (arguments != np.roll(arguments, 1, axis=0)).any(axis=1)
            polygon = Polygon(arguments[differs_from_previous])
            if len(polygon.vertices) < 3 or not polygon.is_simple():
                raise ProblemError("the polygon has no area or crosses itself; list its vertices in order round it")
            return polygon
        if self.kind == "rectangle":
            corner, opposite = arguments
            self._require_positive(np.abs(opposite - corner))
            return Block(np.sort(arguments.T, axis=1))
        center, radii = arguments
        self._require_positive(radii)
        return Ellipsoid(center, radii)

    def _require_positive(self, sizes: Array) -> None:
        if (sizes <= 0).any():
            raise ProblemError(f"the {self.kind} has no size; the form is {_FORMS[self.kind]}")


box = Shape("box")


def disk(center: tuple[Any, Any], radius: Any) -> Shape:
    """Return the 2D shape within `radius` of the point `center`. Sizes may be expressions of parameters.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.disk((0, 0), 1)
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("disk", (center, radius))


def ball(center: tuple[Any, ...], radius: Any) -> Shape:
    """Return the 3D shape within `radius` of the point `center`.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1), "z": (-1, 1)}, ks.ball((0, 0, 0), 1)
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("ball", (center, radius))


def ellipse(center: tuple[Any, Any], radii: tuple[Any, Any]) -> Shape:
    """Return the ellipse round the point `center` whose semi-axes, along the coordinates, are `radii`.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.ellipse((0, 0), (1, 0.5))
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("ellipse", (center, radii))


def rectangle(corner: tuple[Any, ...], opposite: tuple[Any, ...]) -> Shape:
    """Return the axis-aligned shape between the points `corner` and `opposite`, in 2D or 3D.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.box - ks.rectangle((0, -1), (1, 0))
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("rectangle", (corner, opposite))


def polygon(*vertices: tuple[Any, Any]) -> Shape:
    """Return the 2D shape inside `vertices`, which are listed in order round it, in either direction.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> ranges, region = {"x": (-1, 1), "y": (-1, 1)}, ks.polygon((-1, -1), (1, -1), (0, 1))
    >>> problem = ks.Problem("laplacian(u)", ranges, {"boundary": "u = x"}, unknowns="u", region=region)
    """
    return Shape("polygon", vertices)


def read_shape(source: object, named: Mapping[str, Shape], scope: Scope) -> Shape:
    """Read and check a shape that is given as text or as a `Shape`. It may use the shapes that are already `named`."""
    if len(scope.space) not in (2, 3):
        raise ProblemError(refusal(Unsupported.SHAPE_DIMENSION))
    tree = source.tree() if isinstance(source, Shape) else to_tree(source)
    return _read_tree(tree, {"box": box, **named}, scope)


def _read_tree(tree: Tree, named: Mapping[str, Shape], scope: Scope) -> Shape:
    """Build the shape of a syntax tree, which is a name, a call of a primitive, or a chain of one operator."""
    kind, *parts = tree
    if kind in ("name", "symbol"):
        if parts[0] not in named:
            raise ProblemError(describe_unknown_choice("shape", parts[0], named))
        return named[parts[0]]
    if kind == "call":
        return _read_primitive(parts[0], parts[1:], scope)

    # The difference a - b - c parses to the sum of a, negative b and negative c. Any other sum has a plus sign.
    has_plus_sign = kind == "sum" and any(part[0] != "negative" for part in parts[1:])
    if kind not in _OPERATORS or has_plus_sign:
        raise ProblemError("join shapes with - (difference), | (union) or & (intersection)")
    shape = _read_tree(parts[0], named, scope)
    for part in parts[1:]:
        operand = part[1] if kind == "sum" else part
        shape = Shape(_OPERATORS[kind], (shape, _read_tree(operand, named, scope)))
        if len(shape.primitives()) > _MAX_PRIMITIVES:
            raise ProblemError(f"the region exceeds the limit of {_MAX_PRIMITIVES} shapes; simplify it")
    return shape


def _read_primitive(kind: str, arguments: list[Tree], scope: Scope) -> Shape:
    """Build a primitive from the trees of its arguments. Each argument becomes a tuple with one value for each axis."""
    if kind not in _FORMS:
        raise ProblemError(describe_unknown_choice("shape", kind, _FORMS))
    dimension = len(scope.space)
    if kind == "ellipse" and len(arguments) == 3:
        # The two semi-axes were given as separate arguments.
        arguments = [arguments[0], ["tuple", *arguments[1:]]]
    if kind in ("disk", "ball") and len(arguments) == 2 and arguments[1][0] != "tuple":
        center, radius = arguments
        arguments = [center, ["tuple"] + [radius] * dimension]

    if kind == "polygon":
        if len(arguments) > limits.POLYGON_VERTICES:
            raise ProblemError(
                f"a polygon of {len(arguments)} vertices exceeds the limit of {limits.POLYGON_VERTICES}; "
                "use fewer, or a disk or an ellipse for a round outline"
            )
        has_right_count = len(arguments) >= 3 and dimension == 2
    else:
        has_right_count = len(arguments) == 2
    if not has_right_count or any(argument[0] != "tuple" or len(argument) != dimension + 1 for argument in arguments):
        raise ProblemError(f"wrong arguments for {dimension} spatial coordinates; the form is {_FORMS[kind]}")
    parts = [tuple(scope.constant(StoredTree(value)) for value in argument[1:]) for argument in arguments]
    return Shape(kind, tuple(parts))

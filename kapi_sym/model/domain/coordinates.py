"""This module reads the `[domain]` and `[shapes]` tables into a symbolic `Domain`, and resolves that to numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, describe_unknown_choice, error_location
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.samples import boundary_samples
from kapi_sym.geometry.systems import with_coordinate_system
from kapi_sym.language.calculus import FAR_END
from kapi_sym.language.numeric import evaluate_real_constant
from kapi_sym.language.scope import Scope
from kapi_sym.model.domain.shapes import Shape, read_shape
from kapi_sym.tolerances import ROUNDING
from kapi_sym.unsupported import Unsupported, refusal

# The length of a range must lie between these limits, so that its powers stay within floating point.
_MIN_LENGTH = 1e-60
_MAX_LENGTH = 1e60


@dataclass(frozen=True)
class Domain:
    """The coordinates, their ranges and the region, with sizes that may be expressions in the parameters."""

    names: tuple[str, ...]  # The coordinates. An axis is an index into these.
    ranges: tuple[tuple[sp.Expr, sp.Expr], ...]  # An infinite end is written with the cut-off symbol, `FAR_END`.
    time: int | None  # The axis of time integration, or None for a steady problem.
    periodic: tuple[int, ...]  # The axes whose two ends are joined.
    region: Shape | None  # None means that the domain is the whole box of the ranges.
    shapes: tuple[tuple[str, Shape], ...]  # The shapes that have names, by which conditions refer to them.
    system: str | None = None  # The coordinate system. None means Cartesian.

    def resolve(self, parameters: Mapping[str, complex]) -> Geometry:
        """Return the numerical geometry at these parameter values. Raise `ProblemError` if it is empty or invalid."""
        geometry = self._resolve_cartesian(parameters)
        if self.system is None:
            return geometry
        return with_coordinate_system(geometry, self.system)

    def _resolve_cartesian(self, parameters: Mapping[str, complex]) -> Geometry:
        """Return the geometry without its coordinate system. If there is a region, its bounds become the box."""
        box = self._resolve_ranges(parameters)
        infinite_ends = tuple(
            (axis, side) for axis, ends in enumerate(self.ranges) for side in (0, 1) if ends[side].has(FAR_END)
        )
        if self.region is None:
            return Geometry(self.names, box, self.time, self.periodic, infinite=infinite_ends)

        space = [axis for axis in range(len(box)) if axis != self.time]
        solids = {}
        for name, shape in self.shapes:
            with error_location(f"shapes.{name}"):
                solids[name] = shape.solid(box[space], parameters)
        with error_location("domain.region"):
            region = self.region.solid(box[space], parameters)
            box[space] = region.bounds()
            # An end is still infinite only if the region extends to the cut-off there.
            infinite_ends = tuple(end for end in infinite_ends if abs(box[end]) == parameters[FAR_END.name])
            geometry = Geometry(self.names, box, self.time, self.periodic, region, solids, infinite_ends)
            if (geometry.lengths <= 0).any() or not len(boundary_samples(geometry)[0]):
                raise ProblemError("the region is empty; check the shapes and the operators between them")
        return geometry

    def _resolve_ranges(self, parameters: Mapping[str, complex]) -> Array:
        """Return the ends of the ranges as numbers, in an array of shape (axis, 2)."""
        box = np.empty((len(self.names), 2))
        for axis, name in enumerate(self.names):
            with error_location(f"domain.{name}"):
                low, high = (evaluate_real_constant(end, parameters) for end in self.ranges[axis])
                if low > high:
                    raise ProblemError(f"the range [{low:g}, {high:g}] is reversed; write [{high:g}, {low:g}]")
                shortest = max(ROUNDING * max(abs(low), abs(high)), _MIN_LENGTH)
                if not shortest < high - low < _MAX_LENGTH:
                    raise ProblemError(f"the range [{low:g}, {high:g}] is empty or beyond floating point; rescale it")
            box[axis] = low, high
        return box


def read_domain(
    ranges: Mapping[str, object], periodic: Sequence[str], region: object, shapes: Mapping[str, object], scope: Scope
) -> Domain:
    """Read and check the user's domain. The ranges are also recorded in `scope.ranges`, for expressions to use."""
    names = tuple(ranges)
    for x, (name, ends) in zip(scope.coordinates, ranges.items(), strict=True):
        with error_location(f"domain.{name}"):
            if not isinstance(ends, tuple | list | sp.Tuple) or len(ends) != 2:
                raise ProblemError(f"a range is two ends; write {name} = [0, 1]")
            scope.ranges[x] = (scope.constant(ends[0]), scope.constant(ends[1]))

    spatial_names = [x.name for x in scope.space]
    for name in periodic:
        if name not in spatial_names:
            raise ProblemError(f"domain.periodic: {describe_unknown_choice('spatial coordinate', name, spatial_names)}")

    region_shape, named_shapes = _read_region(region, shapes, scope)
    return Domain(
        names=names,
        ranges=tuple(scope.ranges.values()),
        time=next((axis for axis, name in enumerate(names) if name not in spatial_names), None),
        periodic=tuple(sorted({names.index(name) for name in periodic})),
        region=region_shape,
        shapes=tuple(named_shapes.items()),
        system=scope.system.name,
    )


def _read_region(region: object, shapes: Mapping[str, object], scope: Scope) -> tuple[Shape | None, dict[str, Shape]]:
    """Return the region and the named shapes. Each named shape must be a part of the region."""
    named_shapes: dict[str, Shape] = {}
    for name, source in shapes.items():
        with error_location(f"shapes.{name}"):
            if name in ("box", "boundary"):
                raise ProblemError("this name is reserved; choose another")
            named_shapes[name] = read_shape(source, named_shapes, scope)

    region_shape = None
    primitives = []
    if region is not None:
        with error_location("domain.region"):
            region_shape = read_shape(region, named_shapes, scope)
        primitives = region_shape.primitives()

    for primitive in primitives:
        if scope.system.angle and primitive.kind not in ("box", "rectangle"):
            item = f"domain.region: a {primitive.kind} has no meaning here"
            raise ProblemError(refusal(Unsupported.ANGLE_WITH_SHAPE, item))
    for name, shape in named_shapes.items():
        if not set(shape.primitives()) <= set(primitives):
            raise ProblemError(f'shapes.{name}: the region does not use it; write region = "box - {name}" or remove it')
    return region_shape, named_shapes

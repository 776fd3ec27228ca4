"""The domain and the places of conditions, symbolic in the parameters until resolved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from kapi_sym.errors import ProblemError, located, unknown_choice
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.samples import boundary_samples
from kapi_sym.geometry.systems import in_system
from kapi_sym.language.calculus import FAR
from kapi_sym.language.numeric import real_constant
from kapi_sym.language.scope import Scope
from kapi_sym.model.domain.shapes import Shape, read_shape


@dataclass(frozen=True)
class Domain:
    names: tuple[str, ...]
    ranges: tuple[tuple[sp.Expr, sp.Expr], ...]
    time: int | None
    periodic: tuple[int, ...]
    region: Shape | None
    shapes: tuple[tuple[str, Shape], ...]
    system: str | None = None

    def resolve(self, parameters: Mapping[str, complex]) -> Geometry:
        geometry = self._cartesian(parameters)
        return geometry if self.system is None else in_system(geometry, self.system)

    def _cartesian(self, parameters: Mapping[str, complex]) -> Geometry:
        box = np.empty((len(self.names), 2))
        for name, ends, row in zip(self.names, self.ranges, box, strict=True):
            with located(f"domain.{name}"):
                low, high = row[:] = [real_constant(end, parameters) for end in ends]
                if low > high:
                    raise ProblemError(f"the range [{low:g}, {high:g}] is reversed; write [{high:g}, {low:g}]")
                if not 1e-12 * max(abs(low), abs(high)) < high - low or not 1e-60 < high - low < 1e60:
                    raise ProblemError(f"the range [{low:g}, {high:g}] is empty or beyond floating point; rescale it")
        infinite = tuple((axis, side) for axis, own in enumerate(self.ranges) for side in (0, 1) if own[side].has(FAR))
        if self.region is None:
            return Geometry(self.names, box, self.time, self.periodic, infinite=infinite)
        space = [axis for axis in range(len(box)) if axis != self.time]
        shapes = {}
        for name, shape in self.shapes:
            with located(f"shapes.{name}"):
                shapes[name] = shape.solid(box[space], parameters)
        with located("domain.region"):
            region = self.region.solid(box[space], parameters)
            box[space] = region.bounds()
            infinite = tuple(end for end in infinite if abs(box[end]) == parameters[FAR.name])
            geometry = Geometry(self.names, box, self.time, self.periodic, region, shapes, infinite)
            if (geometry.lengths <= 0).any() or not len(boundary_samples(geometry)[0]):
                raise ProblemError("the region is empty; check the shapes and the operators between them")
        return geometry


def read_domain(
    ranges: Mapping[str, object], periodic: Sequence[str], region: object, shapes: Mapping[str, object], scope: Scope
) -> Domain:
    names = tuple(ranges)
    for x, (name, ends) in zip(scope.coordinates, ranges.items(), strict=True):
        with located(f"domain.{name}"):
            if not isinstance(ends, tuple | list | sp.Tuple) or len(ends) != 2:
                raise ProblemError(f"a range is two ends; write {name} = [0, 1]")
            scope.ranges[x] = (scope.constant(ends[0]), scope.constant(ends[1]))
    space = [x.name for x in scope.space]
    for name in periodic:
        if name not in space:
            raise ProblemError(f"domain.periodic: {unknown_choice('spatial coordinate', name, space)}")
    named: dict[str, Shape] = {}
    for name, source in shapes.items():
        with located(f"shapes.{name}"):
            if name in ("box", "boundary"):
                raise ProblemError("this name is reserved; choose another")
            named[name] = read_shape(source, named, scope)
    with located("domain.region"):
        shape = None if region is None else read_shape(region, named, scope)
    used = shape.plain_shapes() if shape else []
    if scope.system.angle and (curved := [each.kind for each in used if each.kind not in ("box", "rectangle")]):
        raise ProblemError(
            f"domain.region: a {curved[0]} has no meaning in a radius and an angle; use rectangles, which are sectors "
            "of rings, or remove system and work in x and y"
        )
    for name, candidate in named.items():
        if not set(candidate.plain_shapes()) <= set(used):
            raise ProblemError(f'shapes.{name}: the region does not use it; write region = "box - {name}" or remove it')
    time = next((axis for axis, name in enumerate(names) if name not in space), None)
    axes = tuple(sorted({names.index(name) for name in periodic}))
    return Domain(names, tuple(scope.ranges.values()), time, axes, shape, tuple(named.items()), scope.system.name)

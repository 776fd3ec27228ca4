"""A place as parametrised parts, each cut into panels on which an expression of a solution is smooth."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.geometry.contours import surface_along
from kapi_sym.geometry.outline import Piece
from kapi_sym.geometry.sites import Site
from kapi_sym.geometry.solids import Surface
from kapi_sym.kernels.charts import LevelSetChart
from kapi_sym.model.domain.places import sign_changes_on_piece
from kapi_sym.outputs.probe import Probe
from kapi_sym.outputs.rules import layers_of, lines_of, spatial_patches, tips_of
from kapi_sym.quadrature.cell_rules import box_rule
from kapi_sym.rootfinding.zeros import passages, zeros

_RUNGS, _MORE_RUNGS = 13, 4  # each a quarter of the last, towards a corner or a mark; and those that each level adds
_MOST_RUNGS = {1: 21, 2: 21}  # by dimension; nearer, a point would round onto the corner
_RUNGS_IN_SPACE = 3
_EVEN = 16  # panels along a curved part, at the least
_STEP, _STENCIL = 3e-4, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}  # for a part's tangents, good to 1e-12
_SAMPLES, _MOST_CROSSINGS = 1025, 64  # along a curve; a function with more vanishes all along it, but for noise
_BESIDE = 4  # gaps: an interface is followed so far to each side of it


class Part(NamedTuple):
    at: Surface  # from its parameters to spatial points and normals
    edges: Sequence[Array]  # of the panels along each parameter
    holds: Callable[[Array], Array]  # which of its points belong to the place
    is_flat: bool = False  # its parameters are coordinates

    def stretch(self, parameters: Array) -> Array:
        """The length or area in the coordinates, for a unit of each parameter."""
        if self.is_flat:
            return np.ones(len(parameters))
        steps = _STEP * np.eye(len(self.edges))
        tangents = np.array([sum(w * self.at(parameters + k * h)[0] for k, w in _STENCIL.items()) for h in steps])
        return np.asarray(np.sqrt(np.abs(np.linalg.det(np.einsum("apx,bpx->pab", tangents, tangents) / _STEP**2))))


def ladders(marks: Array, length: float, rungs: int) -> Array:
    return (marks[:, None] + length * np.outer([-1, 0, 1], 4.0 ** -np.arange(1, 1 + rungs)).ravel()).ravel()


class Partition:
    """A higher `level` closes in further on corners."""

    def __init__(self, probe: Probe, level: int) -> None:
        self.probe, self.geometry, self.box = probe, probe.geometry, probe.box
        self.rungs = min(_RUNGS + _MORE_RUNGS * level, _MOST_RUNGS.get(len(self.box), _RUNGS_IN_SPACE + level))
        self.patches = spatial_patches(probe.ansatz, probe.time)
        self.extra = [
            np.append(cuts, ladders(marks, np.ptp(ends), self.rungs))
            for cuts, marks, ends in zip(probe.cuts, probe.marks, self.box, strict=True)
        ]
        self.by_patch = [lines_of(*patch, 0, self.extra) for patch in self.patches]
        self.lines = [np.unique(np.concatenate(own)) for own in zip(*self.by_patch, strict=True)]

    def of(self, site: Site) -> list[Part]:
        """A section, a point, or a part of the boundary."""
        geometry, claims = self.geometry, partial(site.contains, self.geometry)
        if site.fixed and not site.face:
            return [self._section(dict(site.fixed))]
        if len(self.box) == 2:
            own = (
                piece
                for piece in geometry.pieces
                if site.restriction or site.overriding_sites or claims(piece.points[1:2])[0]
            )
            return [self._curve(self._own_side(piece), claims, site) for piece in own]
        if geometry.region is not None:
            return [self._surface(surface, claims) for surface in geometry.surfaces]
        faces = ((axis, side) for axis in geometry.space for side in (0, 1))
        return [self._flat({axis: geometry.box[axis, side]}, 2 * side - 1, claims, site) for axis, side in faces]

    def beside_curves(self) -> list[Part]:
        """Along and across each interface and curved layer, where a ridge is too thin to be followed in x and y."""
        dividers, found = self.probe.ansatz.instance.dividers, []
        hair = _BESIDE * self.geometry.tolerance * np.array([-1.0, 0, 1])
        curves = [(surface, hair) for own in (dividers.surfaces if dividers else ()) for surface in own]
        distinct = {
            np.concatenate([np.empty((0, 2)), *each.paths]).round(6).tobytes(): each
            for _, kernels, _ in self.patches
            for each in layers_of(kernels, self.geometry)
        }
        for layers in (*distinct.values(), *self.probe.curves):
            for path in layers.paths:
                offsets = layers.levels / np.median(np.hypot(*layers.function(path)[1:]))
                curves.append((surface_along(layers.function, path), np.union1d(offsets, hair)))
        for surface, offsets in curves:
            edges = [np.linspace(0, 1, 4 * _EVEN + 1), offsets]
            found.append(Part(partial(_beside, surface), edges, self.inside))
        return found

    @property
    def _charts(self) -> list[LevelSetChart]:
        charts = (family.chart for _, kernels, _ in self.patches for family in kernels.families)
        return [chart for chart in charts if isinstance(chart, LevelSetChart)]

    def samples(self) -> tuple[Array, Array]:
        """Two points a side in each panel of the domain, and about the volume that each stands for."""
        if not len(self.box):
            return np.empty((1, 0)), np.ones(1)
        rules = [box_rule(lines, 2) for lines in self.by_patch]
        held = np.concatenate(
            [patch[0].contains(points) for patch, (points, _) in zip(self.patches, rules, strict=True)]
        )
        points, weights = (np.concatenate(each)[held] for each in zip(*rules, strict=True))
        return points, weights * self.geometry.measure(points)

    def inside(self, points: Array) -> Array:
        within = np.asarray(((points >= self.box[:, 0]) & (points <= self.box[:, 1])).all(axis=1))
        return within if self.geometry.region is None else within & (self.geometry.region.level(points) <= 0)

    def _section(self, fixed: dict[int, float]) -> Part:
        if len(fixed) == len(self.box):
            return self._flat(fixed, 0, lambda points: np.ones(len(points), bool))
        ((axis, value), *_), geometry = fixed.items(), self.geometry

        def holds(points: Array) -> Array:
            if geometry.region is None:
                return np.ones(len(points), bool)
            return np.asarray(geometry.region.level(points) < geometry.tolerance)

        if len(self.box) != 2:
            return self._flat(fixed, 1, holds)
        across = np.array(geometry.space) == axis
        start, end = (np.where(across, value, ends) for ends in self.box.T)
        return self._curve(lambda s: (start + s * (end - start), np.tile(across * 1.0, (len(s), 1))), holds, None)

    def _flat(
        self, fixed: dict[int, float], sign: int, holds: Callable[[Array], Array], site: Site | None = None
    ) -> Part:
        space = self.geometry.space
        free, normal = [k for k, axis in enumerate(space) if axis not in fixed], np.isin(space, list(fixed)) * sign

        def at(parameters: Array) -> tuple[Array, Array]:
            points = np.tile([float(fixed.get(axis, 0)) for axis in space], (len(parameters), 1))
            points[:, free] = parameters
            return points, np.tile(normal * 1.0, (len(points), 1))

        edges = [self.lines[k] for k in free]
        for j, k in enumerate(free if site and site.restriction else ()):
            assert site and site.restriction
            line = partial(_on_line, site.restriction.levels, self.box.mean(axis=1), k)
            edges[j] = np.union1d(edges[j], zeros(line, *self.box[k]))
        return Part(at, edges, holds, True)

    def _surface(self, surface: Surface, claims: Callable[[Array], Array]) -> Part:
        def at(parameters: Array) -> tuple[Array, Array]:
            points, normals = surface(parameters)
            return points, normals * self.geometry.outward_sign(points, normals)[:, None]

        count = _EVEN + max(map(len, self.lines))
        return Part(at, [np.linspace(0, 1, count + 1)] * (len(self.box) - 1), claims)

    def _own_side(self, piece: Piece) -> Surface:
        def at(shares: Array) -> tuple[Array, Array]:
            points, normals = piece.at(shares)
            hairs = 16 * np.spacing(np.abs(points).max(axis=1, keepdims=True))
            return points - hairs * normals, normals

        return at if piece.slit else piece.at

    def _curve(self, at: Surface, holds: Callable[[Array], Array], site: Site | None) -> Part:
        even, breaks = np.linspace(0, 1, 16 * _EVEN + 1), []
        for k, lines in enumerate(self.lines):
            if np.ptp(at(even[:, None])[0][:, k]) > self.geometry.tolerance:
                breaks.append(passages(partial(_coordinate, at, k), lines, even))
        marks = self._marks(at, site)
        # A rung must stay clear of the rounding of the coordinates themselves.
        ends = at(even[:, None])[0]
        rungs = self.rungs - int(np.log(max(max_abs(ends) / max_abs(np.ptp(ends, axis=0)), 1)) / np.log(4))
        shares = np.concatenate([even[::16], *breaks, ladders(marks, 1.0, rungs)])
        shares = np.unique(np.clip(shares, 0, 1))
        return Part(at, [shares[np.diff(shares, prepend=-1) > 4.0**-rungs / 2]], holds)

    def _marks(self, at: Surface, site: Site | None) -> Array:
        """The shares of a curve at which something may jump, or have a layer or a corner."""
        instance, piece = self.probe.ansatz.instance, Piece(at, *at(np.array([[0], [0.5], [1]])))
        narrowings = (each.restriction for each in (*instance.sites, site) if each and each.restriction)
        marks, shares = [sign_changes_on_piece(piece, each.levels) for each in narrowings], np.linspace(0, 1, _SAMPLES)
        functions: list[Callable[[Array], Array]] = list(instance.dividers.functions if instance.dividers else ())
        functions += {chart.series.tobytes(): chart for chart in self._charts}.values()
        functions += [partial(self.probe.of, (switch,)) for switch in self.probe.switches]
        functions += [each.function for each in self.probe.curves if len(each.levels) > 1]
        functions += [lambda points: self.geometry.solid.level(points)[None]] * (site is None)
        for function in functions:
            found = passages(partial(_first_row, function, at), np.zeros(1), shares)
            marks += [found] * (len(found) < _MOST_CROSSINGS)
        for tip in {tuple(tip) for _, kernels, own in self.patches for tip in tips_of(kernels, own)}:
            found = np.concatenate([passages(partial(_coordinate, at, k), np.array([tip[k]]), shares) for k in (0, 1)])
            marks.append(
                found[np.abs(at(found[:, None])[0] - tip).max(axis=1, initial=0) < self.geometry.tolerance][:1]
            )
        return np.concatenate([[0, 1], *marks])


def _first_row(function: Callable[[Array], Array], at: Surface, shares: Array) -> Array:
    return np.nan_to_num(function(at(shares[:, None])[0])[0].real)


def _coordinate(at: Surface, k: int, shares: Array) -> Array:
    return at(shares[:, None])[0][:, k]


def _on_line(levels: Callable[[Array], Array], origin: Array, k: int, x: Array) -> Array:
    return levels(np.where(np.arange(len(origin)) == k, x[:, None], origin))


def _beside(surface: Surface, parameters: Array) -> tuple[Array, Array]:
    points, normals = surface(parameters[:, :1])
    return points + parameters[:, 1:] * normals, normals


def panels(edges: Sequence[Array]) -> tuple[Array, Array]:
    """Their middles and sizes. With no parameter there is one, a point."""
    if not edges:
        return np.empty((1, 0)), np.empty((1, 0))
    return cartesian_product((each[1:] + each[:-1]) / 2 for each in edges), cartesian_product(map(np.diff, edges))

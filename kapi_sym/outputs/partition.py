"""Cuts the domain, a boundary or a section into panels on which an expression of a solution is smooth.

Integrals put a Gauss rule on each panel, and the search for an extremum starts once in each. A site is a place that an
output refers to: a point, a section at a fixed coordinate, or a part of the boundary. It is split into parts, each with
one smooth parametrisation. Along a part, the panels end where the domain's panels do (`rules.py`). They are also graded
geometrically towards the points at which the expression may jump, be singular, or have a layer.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.geometry.contours import surface_along
from kapi_sym.geometry.outline import Piece
from kapi_sym.geometry.sites import Site
from kapi_sym.geometry.solids import Block, Ellipsoid, Surface
from kapi_sym.kernels.charts import LevelSetChart
from kapi_sym.model.domain.places import sign_changes_on_piece
from kapi_sym.outputs.limits import MAX_ZEROS
from kapi_sym.outputs.probe import Probe
from kapi_sym.outputs.rules import curved_layers, patch_panel_edges, spatial_patches
from kapi_sym.quadrature.cell_rules import box_rule
from kapi_sym.quadrature.panels import graded_offsets
from kapi_sym.rootfinding.zeros import level_crossings, zeros

# Each graded panel is smaller than the last by this ratio.
_GRADING_RATIO = 4.0
# In 1D and 2D there are this many graded panels on each side of a point, and more for each level of refinement.
_GRADED_PANELS = 13
_GRADED_PANELS_PER_LEVEL = 4
# With more than this many, a quadrature point would be rounded onto the singular point itself.
_MAX_GRADED_PANELS = 21
# In 3D there are only this many, and one more for each level, since the panels of the axes multiply.
_GRADED_PANELS_3D = 3

# A curved part has at least this many equal panels along each parameter.
_MIN_PANELS = 16
# A curve is sampled this many times in each of those panels, to find where it crosses the domain's panel edges.
_SAMPLES_PER_PANEL = 16
# A strip along a curve has this many panels along it.
_STRIP_PANELS = 4 * _MIN_PANELS
# A strip extends at least this many times `geometry.tolerance` to each side, to see both sides of an interface.
_MIN_STRIP_HALF_WIDTH = 4
# The sign changes of a function along a curve are sought between this many samples.
_ZERO_SAMPLES = 1025
# The points of a slit are moved this many rounding units into the side that they belong to.
_SLIT_OFFSET_ULPS = 16

# A part's tangents are central differences of fourth order, accurate to 1e-12. These are the step and the weights.
_DIFFERENCE_STEP = 3e-4
_DIFFERENCE_WEIGHTS = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}

# A function that says which of some spatial points (point, axis) belong to a set.
_Membership = Callable[[Array], Array]


class Part(NamedTuple):
    """A parametrised piece of a site or of the domain, with its panels. A single point has no parameters."""

    parametrization: Surface  # maps parameters (point, parameter) to spatial points and their normals
    edges: Sequence[Array]  # the panel edges along each parameter
    contains: _Membership  # says which of those spatial points belong to the site; the part may extend beyond it
    is_flat: bool = False  # True if the parameters are coordinates

    @property
    def box(self) -> Array:
        """The range of each parameter, as (parameter, 2)."""
        return np.reshape([edges[[0, -1]] for edges in self.edges], (-1, 2))

    def points_at(self, parameters: Array) -> tuple[Array, Array]:
        """Returns the points and normals. A point is NaN if its parameters or its place lie outside the part."""
        low, high = self.box.T
        points, normals = self.parametrization(np.clip(parameters, low, high))
        belongs = self.contains(points) & ((parameters >= low) & (parameters <= high)).all(axis=1)
        return np.where(belongs[:, None], points, np.nan), normals

    def surface_element(self, parameters: Array) -> Array:
        """Returns the length or area element at each point: the root of the Gram determinant of the tangents.

        The coordinates are treated as Cartesian. The metric of a curvilinear system is not included.
        """
        if self.is_flat:
            return np.ones(len(parameters))
        differences = []
        for step in _DIFFERENCE_STEP * np.eye(len(self.edges)):
            terms = [
                weight * self.parametrization(parameters + k * step)[0] for k, weight in _DIFFERENCE_WEIGHTS.items()
            ]
            differences.append(sum(terms))
        tangents = np.array(differences)
        gram = np.einsum("apx,bpx->pab", tangents, tangents) / _DIFFERENCE_STEP**2
        return np.asarray(np.sqrt(np.abs(np.linalg.det(gram))))


def panel_boxes(edges: Sequence[Array]) -> tuple[Array, Array]:
    """Returns the centres and the sizes (panel, parameter) of a grid's panels. With no parameter, there is one."""
    if not edges:
        return np.empty((1, 0)), np.empty((1, 0))
    centers = cartesian_product((axis_edges[1:] + axis_edges[:-1]) / 2 for axis_edges in edges)
    return centers, cartesian_product(np.diff(axis_edges) for axis_edges in edges)


class Partition:
    """The panels for one expression at one time.

    Attributes:
        extra_edges: For each spatial axis, the panel edges that the expression needs besides those of the kernels.
        edges_by_patch: For each patch, all its panel edges along each spatial axis.
    """

    def __init__(self, probe: Probe, level: int) -> None:
        """A higher `level`, counted from 0, grades the panels further towards singular points."""
        self._probe = probe
        self._geometry = probe.geometry
        self._box = probe.box
        self._dimension = len(probe.box)
        if self._dimension in (1, 2):
            self._num_graded = min(_GRADED_PANELS + _GRADED_PANELS_PER_LEVEL * level, _MAX_GRADED_PANELS)
        else:
            self._num_graded = _GRADED_PANELS_3D + level
        self._patches = spatial_patches(probe.ansatz, probe.time)
        self.extra_edges = [
            np.append(cuts, _graded_edges(singular_places, np.ptp(ends), self._num_graded))
            for cuts, singular_places, ends in zip(probe.cuts, probe.grading_places, self._box, strict=True)
        ]
        self.edges_by_patch = [patch_panel_edges(patch, 0, self.extra_edges) for patch in self._patches]
        # The edges of all the patches together, by axis.
        self.edges = [np.unique(np.concatenate(edges)) for edges in zip(*self.edges_by_patch, strict=True)]

    @property
    def domain(self) -> Part:
        """The whole domain as one part. Its parameters are the coordinates, and its normals are zero."""
        return Part(lambda points: (points, 0 * points), self.edges, self._probe.is_in_domain, is_flat=True)

    def parts_of(self, site: Site | None) -> list[Part]:
        """Returns parts that cover a site: a point, a section, a part of the boundary, or for None the whole domain."""
        geometry = self._geometry
        if site is None:
            return [self.domain]
        if site.fixed and not site.face:
            return [self._section_part(dict(site.fixed))]
        is_on_site = partial(site.contains, geometry)
        if self._dimension == 2:
            # Unless the site can end partway along a piece of the outline, the piece's midpoint decides for all of it.
            may_end_partway = site.restriction or site.overriding_sites
            pieces = [piece for piece in geometry.pieces if may_end_partway or is_on_site(piece.points[1:2])[0]]
            return [self._curve_part(_one_sided(piece), is_on_site, site) for piece in pieces]
        if geometry.region is not None:
            return [
                self._surface_part(surface, partial(self._is_on_none_of, geometry.shapes_with_surfaces[:k], is_on_site))
                for k, shape in enumerate(geometry.shapes_with_surfaces)
                for surface in shape.surfaces()
            ]
        parts = []
        for axis in geometry.space:
            for end, normal_sign in zip(geometry.box[axis], (-1, 1), strict=True):
                parts.append(self._flat_part({axis: end}, normal_sign, is_on_site, site))
        return parts

    def strips_along_curves(self) -> list[Part]:
        """Returns a strip along each interface and curved layer in 2D, parametrised along the curve and across it.

        A ridge there can be too thin to be followed in x and y.
        """
        min_offsets = _MIN_STRIP_HALF_WIDTH * self._geometry.tolerance * np.array([-1.0, 0, 1])
        strips = []  # pairs of a curve and the panel edges across it
        dividers = self._probe.ansatz.instance.dividers
        if dividers:
            strips += [(curve, min_offsets) for curves in dividers.surfaces for curve in curves]

        # Several patches may have a layer on the same curve, which is recognised by its rounded points.
        distinct_layers = {}
        for patch in self._patches:
            for layers in curved_layers(patch.kernels, self._geometry):
                distinct_layers[np.concatenate([np.empty((0, 2)), *layers.paths]).round(6).tobytes()] = layers
        for layers in (*distinct_layers.values(), *self._probe.curves):
            for path in layers.paths:
                # Dividing by the gradient turns the values of the level function into distances.
                offsets = layers.levels / np.median(np.hypot(*layers.function(path)[1:]))
                strips.append((surface_along(layers.function, path), np.union1d(offsets, min_offsets)))

        along = np.linspace(0, 1, _STRIP_PANELS + 1)
        return [
            Part(partial(_strip_points, curve), [along, across], self._probe.is_in_domain) for curve, across in strips
        ]

    def samples(self) -> tuple[Array, Array]:
        """Returns two points along each axis of every panel of the domain, and the approximate volume of each."""
        if not self._dimension:
            return np.empty((1, 0)), np.ones(1)
        points_by_patch = []
        weights_by_patch = []
        for patch, edges in zip(self._patches, self.edges_by_patch, strict=True):
            points, weights = box_rule(edges, 2)
            is_in_patch = patch.cell.contains(points)
            points_by_patch.append(points[is_in_patch])
            weights_by_patch.append(weights[is_in_patch])
        points = np.concatenate(points_by_patch)
        return points, np.concatenate(weights_by_patch) * self._geometry.measure(points)

    def _section_part(self, fixed: dict[int, float]) -> Part:
        """Returns the point or the section on which the coordinates in `fixed` have the given values."""
        geometry = self._geometry
        if len(fixed) == self._dimension:
            return self._flat_part(fixed, 0, lambda points: np.ones(len(points), bool))

        def is_in_region(points: Array) -> Array:
            if geometry.region is None:
                return np.ones(len(points), bool)
            return np.asarray(geometry.region.level(points) < geometry.tolerance)

        if self._dimension != 2:
            return self._flat_part(fixed, 1, is_in_region)

        # In 2D the section is treated as a curve, so that its panels end where it crosses other curves.
        axis, value = next(iter(fixed.items()))
        is_fixed = np.array(geometry.space) == axis
        start = np.where(is_fixed, value, self._box[:, 0])
        end = np.where(is_fixed, value, self._box[:, 1])

        def segment(parameters: Array) -> tuple[Array, Array]:
            return start + parameters * (end - start), np.tile(is_fixed.astype(float), (len(parameters), 1))

        return self._curve_part(segment, is_in_region, None)

    def _flat_part(
        self, fixed: dict[int, float], normal_sign: int, contains: _Membership, site: Site | None = None
    ) -> Part:
        """Returns the part on which the coordinates in `fixed` are constant. The other coordinates are its parameters.

        The normal has the component `normal_sign` along each fixed axis. Panels also end where `site` does.
        """
        spatial_axes = self._geometry.space
        free_axes = [k for k, axis in enumerate(spatial_axes) if axis not in fixed]
        normal = (np.isin(spatial_axes, list(fixed)) * normal_sign).astype(float)

        def parametrization(parameters: Array) -> tuple[Array, Array]:
            points = np.tile([float(fixed.get(axis, 0)) for axis in spatial_axes], (len(parameters), 1))
            points[:, free_axes] = parameters
            return points, np.tile(normal, (len(points), 1))

        edges = []
        for axis in free_axes:
            axis_edges = self.edges[axis]
            if site and site.restriction:
                levels_on_line = partial(_along_axis, site.restriction.levels, self._box.mean(axis=1), axis)
                axis_edges = np.union1d(axis_edges, zeros(levels_on_line, *self._box[axis]))
            edges.append(axis_edges)
        return Part(parametrization, edges, contains, is_flat=True)

    def _is_on_none_of(self, shapes: Sequence[Block | Ellipsoid], contains: _Membership, points: Array) -> Array:
        """Returns which points are in a set but on no surface of these shapes. A shared face must count only once."""
        is_kept = contains(points)
        for shape in shapes:
            is_kept = is_kept & (np.abs(shape.level(points)) > self._geometry.tolerance)
        return is_kept

    def _surface_part(self, surface: Surface, contains: _Membership) -> Part:
        """Returns one surface of a shaped domain as a part, with equal panels and outward normals."""

        def parametrization(parameters: Array) -> tuple[Array, Array]:
            points, normals = surface(parameters)
            return points, normals * self._geometry.outward_sign(points, normals)[:, None]

        num_panels = _MIN_PANELS + max(len(edges) for edges in self.edges)
        return Part(parametrization, [np.linspace(0, 1, num_panels + 1)] * (self._dimension - 1), contains)

    def _curve_part(self, curve: Surface, contains: _Membership, site: Site | None) -> Part:
        """Returns a curve in 2D, whose parameter runs from 0 to 1, as a part. `site` is None for a section."""
        samples = np.linspace(0, 1, _SAMPLES_PER_PANEL * _MIN_PANELS + 1)
        points = curve(samples[:, None])[0]
        edges = [samples[::_SAMPLES_PER_PANEL]]
        for axis, domain_edges in enumerate(self.edges):
            if np.ptp(points[:, axis]) > self._geometry.tolerance:
                edges.append(level_crossings(partial(_coordinate_on_curve, curve, axis), domain_edges, samples))

        # A curve that is far from the origin for its size has fewer graded panels, so that the smallest of them stays
        # above the rounding error of the coordinates.
        distance_over_size = max(max_abs(points) / max_abs(np.ptp(points, axis=0)), 1)
        num_graded = self._num_graded - int(np.log(distance_over_size) / np.log(_GRADING_RATIO))
        edges.append(_graded_edges(self._singular_parameters(curve, site), 1.0, num_graded))

        merged = np.unique(np.clip(np.concatenate(edges), 0, 1))
        is_distinct = np.diff(merged, prepend=-1) > _GRADING_RATIO**-num_graded / 2
        return Part(curve, [merged[is_distinct]], contains)

    def _singular_parameters(self, curve: Surface, site: Site | None) -> Array:
        """Returns the parameters of a curve at which the expression may jump, have a layer or be singular.

        They are its ends, the ends of sites along it, its crossings with other curves, and the corners that lie on it.
        """
        found = [np.array([0.0, 1.0])]
        piece = Piece(curve, *curve(np.array([[0], [0.5], [1]])))
        for other_site in (*self._probe.ansatz.instance.sites, site):
            if other_site and other_site.restriction:
                found.append(sign_changes_on_piece(piece, other_site.restriction.levels))

        samples = np.linspace(0, 1, _ZERO_SAMPLES)
        for function in self._level_functions(include_boundary=site is None):
            sign_changes = level_crossings(partial(_level_on_curve, function, curve), np.zeros(1), samples)
            if len(sign_changes) <= MAX_ZEROS:
                found.append(sign_changes)

        for corner in {tuple(corner) for patch in self._patches for corner in patch.corners}:
            # These are the parameters at which the curve has the corner's x or its y.
            matches = [
                level_crossings(partial(_coordinate_on_curve, curve, k), np.array([corner[k]]), samples) for k in (0, 1)
            ]
            candidates = np.concatenate(matches)
            distances = np.abs(curve(candidates[:, None])[0] - corner).max(axis=1, initial=0)
            found.append(candidates[distances < self._geometry.tolerance][:1])
        return np.concatenate(found)

    def _level_functions(self, include_boundary: bool) -> list[Callable[[Array], Array]]:
        """Returns functions of spatial points, whose first row is zero on a curve where the expression is not smooth.

        The curves are the interfaces, the solution's layers, and the expression's switches and narrow features.
        """
        probe = self._probe
        functions: list[Callable[[Array], Array]] = []
        dividers = probe.ansatz.instance.dividers
        if dividers:
            functions += dividers.functions
        charts = [family.chart for patch in self._patches for family in patch.kernels.families]
        distinct_charts = {chart.series.tobytes(): chart for chart in charts if isinstance(chart, LevelSetChart)}
        functions += distinct_charts.values()
        functions += [partial(probe.evaluate, (switch,)) for switch in probe.switches]
        # A curve with a single level is one of the switches, which are in the list already.
        functions += [layers.function for layers in probe.curves if len(layers.levels) > 1]
        if include_boundary:
            functions.append(lambda points: self._geometry.solid.level(points)[None])
        return functions


def _graded_edges(places: Array, length: float, num_panels: int) -> Array:
    """Returns each of `places`, with edges on both sides at the distances length/4, length/16, and so on."""
    offsets = graded_offsets(1 / _GRADING_RATIO, _GRADING_RATIO, num_panels)
    return (places[:, None] + length * offsets).ravel()


def _one_sided(piece: Piece) -> Surface:
    """Returns the parametrisation of a piece of the outline. On a slit, its points are moved just into its side."""
    if not piece.slit:
        return piece.at

    def parametrization(parameters: Array) -> tuple[Array, Array]:
        points, normals = piece.at(parameters)
        offsets = _SLIT_OFFSET_ULPS * np.spacing(np.abs(points).max(axis=1, keepdims=True))
        return points - offsets * normals, normals

    return parametrization


def _level_on_curve(function: Callable[[Array], Array], curve: Surface, parameters: Array) -> Array:
    """Returns the real part of the first row of `function` along a curve, with NaN replaced by zero."""
    points, _ = curve(parameters[:, None])
    return np.nan_to_num(function(points)[0].real)


def _coordinate_on_curve(curve: Surface, axis: int, parameters: Array) -> Array:
    """Returns one coordinate of the points of a curve."""
    points, _ = curve(parameters[:, None])
    return points[:, axis]


def _along_axis(function: Callable[[Array], Array], origin: Array, axis: int, x: Array) -> Array:
    """Evaluates `function` at the coordinates `x` on the line through `origin` that is parallel to an axis."""
    return function(np.where(np.arange(len(origin)) == axis, x[:, None], origin))


def _strip_points(curve: Surface, parameters: Array) -> tuple[Array, Array]:
    """Returns the points and normals of a strip. Its parameters are the curve's and the distance along the normal."""
    points, normals = curve(parameters[:, :1])
    return points + parameters[:, 1:] * normals, normals

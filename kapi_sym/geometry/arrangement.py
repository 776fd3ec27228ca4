"""This module finds a point in each of the parts into which the zeros of some functions divide the boundary.

Those parts are the cells of an *arrangement*. With the functions x - 0.6 and x - 0.601, a wall along x has three. A
grid of samples would miss the middle one, so the cells are found from the zeros themselves.

In 2D each piece of the boundary is cut at the zeros. In 3D each surface is crossed by lines, which are cut in the same
way. Some lines pass through the functions' extrema, because a small closed cell has one inside it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.sites import Site
from kapi_sym.geometry.solids import Surface
from kapi_sym.rootfinding.minima import grid_minima, zoom
from kapi_sym.rootfinding.zeros import zeros
from kapi_sym.tolerances import GENERIC_FRACTION, GENERIC_FRACTIONS, ROUNDING

Levels = Callable[[Array], Array]  # takes points (point, axis) and returns values (function, point)

# Two zeros that are nearer than this fraction of a surface are one place that the user rounded in two ways, as in
# "x < 0.3333333" and "x > 1/3".
_MIN_CELL_WIDTH = 1e-6
# These values of each parameter show where a function varies, and where its extrema are.
_NODES = np.linspace(_MIN_CELL_WIDTH, 1 - _MIN_CELL_WIDTH, 24)
# This many halvings take the spacing of the nodes below the narrowest cell.
_HALVINGS = 16
# The search for zeros starts from this many intervals. It also finds two zeros that lie within one of them.
_SEARCH_INTERVALS = 256


def points_in_cells(geometry: Geometry, sites: Sequence[Site], further: Levels | None = None) -> tuple[Array, Array]:
    """Return spatial points of the boundary and their outward normals, both of shape (point, spatial axis).

    The functions are those of the comparisons in the `sites`, and any `further` ones. A surface on which some of them
    matter has one point for each combination of their signs. Seams are left out.
    """
    dimension = len(geometry.space)
    all_points, all_normals = [np.empty((0, dimension))], [np.empty((0, dimension))]
    if dimension < 2 or not (further or any(site.restriction for site in sites)):
        return all_points[0], all_normals[0]
    for surface in geometry.surfaces:
        functions = [
            site.restriction.levels for site in sites if site.restriction and _may_divide(geometry, site, surface)
        ]
        if further:
            functions.append(further)
        if not functions:
            continue
        on_surface = _SurfaceLevels(geometry, surface, functions)
        parameters = on_surface.cell_parameters()
        points, normals, kept = geometry.on_boundary(surface, parameters)
        on_wall = np.flatnonzero(~geometry.on_seam(points))
        if len(on_wall):
            signs = on_surface.evaluate(parameters[kept][on_wall]) > 0
            first_with_signs = on_wall[np.unique(signs, axis=1, return_index=True)[1]]
            all_points.append(points[first_with_signs])
            all_normals.append(normals[first_with_signs])
    return np.vstack(all_points), np.vstack(all_normals)


def _may_divide(geometry: Geometry, site: Site, surface: Surface) -> bool:
    """Return whether a site may lie on a surface, or on the opposite face, whose samples have to match."""
    if not site.face:
        return True
    ((axis, _),) = site.fixed
    _, (normal,) = surface(np.full((1, len(geometry.space) - 1), GENERIC_FRACTION))
    return bool(np.abs(normal).argmax() == geometry.space.index(axis))


class _SurfaceLevels:
    """Those of some functions that vary on one surface, as functions of its parameters.

    `noise`, of shape (function, 1), is the size below which each one's value is only rounding error.
    """

    def __init__(self, geometry: Geometry, surface: Surface, functions: list[Levels]) -> None:
        self.surface = surface
        self.functions = functions
        box = geometry.box[geometry.space]
        fractions = cartesian_product([np.array(GENERIC_FRACTIONS)] * len(box))
        in_box = self._all_levels(box[:, 0] + fractions * (box[:, 1] - box[:, 0]))
        noise = ROUNDING * np.nan_to_num(np.abs(in_box), posinf=0).max(axis=1, keepdims=True)

        self.parameter_count = len(box) - 1
        self.grid = cartesian_product([_NODES] * self.parameter_count)
        on_grid = self._all_levels(surface(self.grid)[0])
        self.is_varying = _varies(on_grid, noise)
        self.on_grid = on_grid[self.is_varying]
        self.noise = noise[self.is_varying]

    def _all_levels(self, points: Array) -> Array:
        return np.vstack([function(points) for function in self.functions])

    def evaluate(self, parameters: Array) -> Array:
        """Return the values (function, point) at parameters (point, parameter)."""
        return np.asarray(self._all_levels(self.surface(parameters)[0])[self.is_varying])

    def cell_parameters(self) -> Array:
        """Return parameters (point, parameter) that include a point inside each cell, and none between two cells."""
        if not self.is_varying.any():
            return np.full((1, self.parameter_count), GENERIC_FRACTION)
        through = np.repeat(np.array(GENERIC_FRACTIONS)[:, None], self.parameter_count, axis=1)
        if self.parameter_count > 1:
            through = np.vstack([through, self._extrema()])
        between_zeros = [self._between_zeros(through, axis) for axis in range(self.parameter_count)]
        # The product covers cells whose sides are along the parameters. The lines themselves cover curved cells.
        candidates = [cartesian_product(between_zeros)]
        if self.parameter_count > 1:
            candidates += [_on_lines(through, axis, places) for axis, places in enumerate(between_zeros)]
        parameters = np.vstack(candidates)
        return np.asarray(parameters[~(np.abs(self.evaluate(parameters)) <= self.noise).any(axis=0)])

    def _extrema(self) -> Array:
        """Return the parameters of each function's local minima and maxima, including those at the surface's edges."""
        both_signs = np.vstack([self.on_grid, -self.on_grid])
        is_minimum = grid_minima(both_signs.reshape(-1, *[len(_NODES)] * self.parameter_count))[0]
        functions, nodes = np.nonzero(is_minimum.reshape(both_signs.shape))

        def on_stencils(stencils: Array) -> Array:
            values = self.evaluate(stencils.reshape(-1, self.parameter_count)).reshape(-1, *stencils.shape[:2])
            return np.asarray(np.vstack([values, -values])[functions, np.arange(len(functions))])

        radii = np.full(self.parameter_count, _NODES[1] - _NODES[0])
        limits = np.tile(_NODES[[0, -1]], (self.parameter_count, 1))
        return zoom(on_stencils, self.grid[nodes], radii, limits, _HALVINGS)

    def _between_zeros(self, through: Array, axis: int) -> Array:
        """Return a value of one parameter in each interval between the zeros on the lines `through` some points."""
        through = np.unique(_on_lines(through, axis, np.zeros(1)), axis=0)

        def on_lines(places: Array) -> Array:
            return self.evaluate(_on_lines(through, axis, places)).reshape(-1, len(places))

        # A function that is zero all along a line has only the sign changes of its rounding error.
        is_varying = _varies(on_lines(_NODES), np.repeat(self.noise, len(through), axis=0))
        cuts = np.array([0.0, 1.0])
        if is_varying.any():
            cuts = np.insert(cuts, 1, zeros(lambda places: on_lines(places)[is_varying], 0, 1, _SEARCH_INTERVALS))
        widths = np.diff(cuts)
        return np.asarray((cuts[:-1] + GENERIC_FRACTION * widths)[widths > _MIN_CELL_WIDTH])


def _varies(values: Array, noise: Array) -> Array:
    """Return which rows of `values` vary by more than their `noise`. Undefined values are ignored."""
    return np.asarray(np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1) > noise[:, 0])


def _on_lines(through: Array, axis: int, places: Array) -> Array:
    """Return the parameters at some `places` along one axis, on the line through each given point in turn."""
    parameters = np.repeat(through, len(places), axis=0)
    parameters[:, axis] = np.tile(places, len(through))
    return parameters

"""Curves in the plane that are given as the zeros, or other levels, of a smooth function."""

from collections.abc import Callable

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.current_budget import check_time
from kapi_sym.geometry.solids import Surface

Implicit = Callable[[Array], Array]  # points (m, 2) to the value and its two slopes: (3, m)

_CELLS = 128  # along each side of the grid on which a curve is traced
_MARGIN = 0.02  # of the box: how far beyond it, so that a curve along a side shows
_NEWTON_STEPS = 4  # each doubles the digits, from two or three
_ON_CURVE = 1e-9  # of the box; a sign changes at a pole or a branch cut too, where no step gets so near
_MOST_EXTREMA = 60
_SMALL = 6  # cells: a closed curve with a smaller radius gets grid lines of its own


def projected(function: Implicit, points: Array, levels: Array | float = 0.0, units: Array | float = 1.0) -> Array:
    """The points moved onto their levels, by the shortest way in the given units of each axis."""
    for _ in range(_NEWTON_STEPS):
        check_time()
        values = function(points)
        slopes = values[1:].T * units
        with np.errstate(all="ignore"):
            steps = ((values[0] - levels) / (slopes**2).sum(axis=1))[:, None] * slopes * units
        points = points - np.where(np.isfinite(steps), steps, 0)
    return points


def distances(values: Array) -> Array:
    """About how far points are from the zeros, with the function's sign, from its value and slopes there."""
    with np.errstate(all="ignore"):
        return np.asarray(values[0] / np.hypot(values[1], values[2]))


def unit_normals(values: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray((values[1:] / np.hypot(values[1], values[2])).T)


def contour_lines(function: Implicit, lines: list[Array]) -> Callable[[float], list[Array]]:
    """For any level, its polylines on a grid with these lines along each axis."""
    import contourpy

    values = function(product(lines))[0].reshape(len(lines[0]), -1).T
    generator = contourpy.contour_generator(lines[0], lines[1], np.ma.masked_invalid(values), line_type="Separate")
    return generator.lines  # type: ignore[return-value]


def zero_paths(function: Implicit, box: Array) -> list[Array]:
    """Points along each curve of zeros, in and just round a box, however small a closed one is."""
    lengths = np.diff(box)[:, 0]
    # The ends are uneven, so that no round number falls on a line of the grid.
    lines = [np.linspace(low, high, _CELLS + 1) for low, high in box + _MARGIN * lengths[:, None] * [-1.03, 0.94]]
    for middle, radii in _small_loops(function, lines):
        lines = [
            np.union1d(own, m + r * np.linspace(-1.53, 1.5, 49)) for own, m, r in zip(lines, middle, radii, strict=True)
        ]
    paths = []
    for rough in contour_lines(function, lines)(0.0):
        path = projected(function, rough, units=lengths)
        good = np.abs(distances(function(path))) < _ON_CURVE * lengths.max()
        good &= (np.abs(path - rough) < 2 * lengths / _CELLS).all(axis=1)
        cuts = np.flatnonzero(np.diff(good)) + 1
        paths += [part for part, kept in zip(np.split(path, cuts), np.split(good, cuts), strict=True) if kept.sum() > 2]
    return paths


def _small_loops(function: Implicit, lines: list[Array]) -> list[tuple[Array, Array]]:
    """The middle and the radii of each closed curve that the grid may miss. It lies round an extremum."""
    points, cell = product(lines), np.array([line[1] - line[0] for line in lines])
    values = function(points)[0].reshape(len(lines[0]), -1)
    loops, stencil = [], product([np.linspace(-1, 1, 5)] * 2)
    for sign in (1, -1):
        inner = sign * values[1:-1, 1:-1]
        before, after = sign * values[:-2, 1:-1], sign * values[2:, 1:-1]
        lowest = (inner < before) & (inner <= after)
        lowest &= (inner < sign * values[1:-1, :-2]) & (inner <= sign * values[1:-1, 2:])
        middles = points[np.pad(lowest, 1).ravel()][:_MOST_EXTREMA]
        for halving in range(30 if len(middles) else 0):
            around = middles[:, None] + stencil * cell / 2**halving
            heights = np.nan_to_num(sign * function(around.reshape(-1, 2))[0], nan=np.inf).reshape(len(middles), -1)
            middles = around[np.arange(len(middles)), heights.argmin(axis=1)]
        rungs = _SMALL * 2.0 ** (np.arange(-100, 1) / 4)
        for middle in middles:
            rays = middle + rungs[:, None, None] * (np.vstack([np.eye(2), -np.eye(2)]) * cell)
            outside = sign * function(rays.reshape(-1, 2))[0].reshape(-1, 4) > 0
            if outside[-1].all() and not outside[0].any():
                loops.append((middle, rungs[outside.argmax(axis=0)].reshape(2, 2).max(axis=0) * cell))
    return loops


def surface_along(function: Implicit, path: Array) -> Surface:
    """Exact points of a traced curve, and the normals towards the function's positive side."""
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    shares = np.append(0, np.cumsum(steps)) / steps.sum()

    def at(parameters: Array) -> tuple[Array, Array]:
        points = projected(function, np.stack([np.interp(parameters[:, 0], shares, x) for x in path.T], axis=1))
        return points, unit_normals(function(points))

    return at

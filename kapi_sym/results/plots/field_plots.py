"""This module plots functions on the domain: the solution, its residual, and its error.

With one coordinate they are drawn as curves. With more, each is drawn as a *map*, which is a colour plot over two
coordinates. The residual and the error are on a logarithmic scale.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.errors import KapiError
from kapi_sym.geometry.systems import from_section
from kapi_sym.language.calculus import expand_held
from kapi_sym.outputs.sampling import axis_samples, display_range, layer_views
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.plots.figures import add_legend, use_plain_log_ticks
from kapi_sym.results.plots.panels import (
    COLORBAR_HEIGHT,
    GRID_OPACITY,
    LOG_FLOOR,
    MAX_QUANTITIES,
    TITLE_FONT_SIZE,
    add_mirror_image,
    add_panels,
    final_time,
    label_map,
    map_axes,
    map_points,
    map_positions,
)
from kapi_sym.results.writing import real_columns

# A function from a (points, coordinates) array to the real values of each quantity to draw, by label.
Sampler = Callable[[Array], dict[str, Array]]

# A 1D solution gets an enlarged panel for at most this many thin layers, each with this many samples.
_MAX_ZOOMS = 4
_ZOOM_SAMPLES = 400
# A map has at most this many samples along each axis.
_MAP_SAMPLES = 320
# Streamlines are traced on a uniform grid with this many points along each axis.
_STREAMLINE_SAMPLES = 150
# A quantity has a spike if its largest magnitude exceeds this multiple of this quantile of its magnitudes.
_SPIKE_RATIO = 10
_SPIKE_QUANTILE = 0.9
# The colour scale runs between these quantiles of the values, for a quantity with a spike and for a logarithm.
_COLOR_QUANTILES_WITH_SPIKE = (0.04, 0.96)
_COLOR_QUANTILES_OF_LOGARITHM = (0.02, 1.0)


def draw_solution(figure: Any, solution: Approximation) -> None:
    """Draw the unknowns. A real system in 2D also gets streamlines, unless it is an eigenproblem."""

    def sample(points: Array) -> dict[str, Array]:
        return dict(list(real_columns(solution, points).items())[:MAX_QUANTITIES])

    problem = solution.problem
    is_2d_system = len(problem.geometry.space) == 2 and len(problem.unknowns) > 1
    if is_2d_system and not problem.eigen and solution.ansatz.instance.program.real:
        panels = _draw_maps(figure, solution, sample, logarithmic=False, extra_panels=1)
        _draw_streamlines(panels[-1], solution)
    else:
        _draw_quantities(figure, solution, sample, logarithmic=False)


def draw_residual(figure: Any, solution: Approximation) -> None:
    """Draw the magnitude of each equation's residual, without any scaling."""

    def sample(points: Array) -> dict[str, Array]:
        return {
            f"|residual| of equation {number}": np.abs(solution.evaluate(expand_held(equation), points, "nan"))
            for number, equation in enumerate(solution.problem.structure.equations, 1)
        }

    _draw_quantities(figure, solution, sample, logarithmic=True)


def draw_error(figure: Any, solution: Approximation) -> None:
    """Draw the absolute error of each unknown that has an exact solution under `[exact]`."""
    problem = solution.problem
    if not problem.exact:
        raise KapiError("the error needs a closed form to compare with; add an [exact] table")

    def sample(points: Array) -> dict[str, Array]:
        unknowns = problem.structure.scope.unknowns
        return {
            f"|error| of {name}": np.abs(solution.evaluate(unknowns[name] - exact, points, "nan"))
            for name, exact in problem.exact
        }

    _draw_quantities(figure, solution, sample, logarithmic=True)


def _draw_quantities(figure: Any, solution: Approximation, sample: Sampler, logarithmic: bool) -> None:
    """Draw the sampled quantities as curves if there is one coordinate, and otherwise as maps."""
    if len(solution.problem.coordinates) == 1:
        _draw_curves(figure, solution, sample, logarithmic)
    else:
        _draw_maps(figure, solution, sample, logarithmic)


def _draw_curves(figure: Any, solution: Approximation, sample: Sampler, logarithmic: bool) -> None:
    """Draw all the quantities in one panel. On a linear scale, add an enlarged panel for each thin layer."""
    (name,) = solution.problem.coordinates
    ((low, high),) = solution.problem.geometry.box
    layers = [] if logarithmic else layer_views(solution.ansatz)[:_MAX_ZOOMS]
    main_panel, *zoom_panels = add_panels(figure, 1 + len(layers))

    _draw_curve_panel(main_panel, name, axis_samples(solution.ansatz, 0), 0.0, sample, logarithmic)
    if logarithmic:
        main_panel.set_yscale("log")
        use_plain_log_ticks(main_panel.yaxis)
    add_legend(main_panel)

    for panel, (center, half_width) in zip(zoom_panels, sorted(layers), strict=True):
        x = np.linspace(max(low, center - half_width), min(high, center + half_width), _ZOOM_SAMPLES)
        _draw_curve_panel(panel, name, x, center, sample, logarithmic)
        panel.set_title(f"layer at {name} = {center:.4g}", fontsize=TITLE_FONT_SIZE)


def _draw_curve_panel(panel: Any, name: str, x: Array, origin: float, sample: Sampler, logarithmic: bool) -> None:
    """Draw the quantities at the positions `x` of the coordinate `name`. The horizontal axis shows `x - origin`."""
    for label, values in sample(x[:, None]).items():
        if logarithmic:
            panel.plot(x - origin, np.maximum(values, LOG_FLOOR), label=label, linewidth=0.8)
        else:
            panel.plot(x - origin, values, label=label, linewidth=1.6)
    if origin > 0:
        panel.set_xlabel(f"{name} - {origin:.9g}")
    elif origin < 0:
        panel.set_xlabel(f"{name} + {-origin:.9g}")
    else:
        panel.set_xlabel(name)
    panel.ticklabel_format(axis="x", scilimits=(-2, 4))
    panel.grid(alpha=GRID_OPACITY)


def _draw_maps(
    figure: Any, solution: Approximation, sample: Sampler, logarithmic: bool, extra_panels: int = 0
) -> list[Any]:
    """Draw a map of each quantity. Return all the panels, of which the last `extra_panels` are left empty."""
    geometry = solution.problem.geometry
    x, y = (axis_samples(solution.ansatz, axis, _MAP_SAMPLES) for axis in map_axes(solution))
    points, title_suffix = map_points(solution, x, y)
    quantities = sample(points)
    panels = add_panels(figure, len(quantities) + extra_panels)
    colormap = "magma" if logarithmic else "viridis"
    for panel, (label, values) in zip(panels, quantities.items(), strict=False):
        if logarithmic:
            label = f"log10 {label}"
            values = np.log10(np.maximum(values, LOG_FLOOR))
        grid = add_mirror_image(geometry, values.reshape(len(x), len(y)).T)
        mesh = panel.pcolormesh(*map_positions(geometry, x, y), grid, shading="gouraud", cmap=colormap, rasterized=True)
        finite_values = values[np.isfinite(values)]
        if len(finite_values):
            mesh.set_clim(*_color_limits(solution, finite_values, logarithmic))
        figure.colorbar(mesh, ax=panel, shrink=COLORBAR_HEIGHT)
        panel.set_title(label + title_suffix, fontsize=TITLE_FONT_SIZE)
        label_map(panel, solution)
    return panels


def _color_limits(solution: Approximation, values: Array, logarithmic: bool) -> Array:
    """Return the lowest and the highest value of a map's colour scale.

    Where the boundary data jumps, an unknown may be infinite, and that spike would take up the whole scale. A solution
    with such a jump has an excluded zone round it, so spikes are clipped only if there is such a zone.
    """
    if solution.excluded and max_abs(values) > _SPIKE_RATIO * np.quantile(np.abs(values), _SPIKE_QUANTILE):
        return np.quantile(values, _COLOR_QUANTILES_WITH_SPIKE)
    if logarithmic:
        return np.quantile(values, _COLOR_QUANTILES_OF_LOGARITHM)
    return np.array([values.min(), values.max()])


def _draw_streamlines(panel: Any, solution: Approximation) -> None:
    """Draw the streamlines of the vector field whose components are the first two unknowns.

    A time-dependent solution is shown at its final time.
    """
    geometry = solution.problem.geometry
    # Matplotlib needs a uniform Cartesian grid, so cover the drawn shape of the domain with one.
    ranges = [display_range(solution.ansatz, axis) for axis in geometry.space]
    extent = map_positions(geometry, *(np.linspace(low, high, _STREAMLINE_SAMPLES) for low, high in ranges))
    x, y = (np.linspace(positions.min(), positions.max(), _STREAMLINE_SAMPLES) for positions in extent)
    points, unit_vectors = from_section(geometry, cartesian_product([x, y]))
    if geometry.time is not None:
        points = np.insert(points, geometry.time, final_time(solution), axis=1)

    components = list(real_columns(solution, points).values())[:2]
    # The indices are c for the component in the problem's coordinates, p for the point and k for the Cartesian one.
    cartesian = np.einsum("cp,cpk->kp", components, unit_vectors)
    u, v = cartesian.reshape(2, len(x), len(y)).transpose(0, 2, 1)
    panel.streamplot(x, y, u, v, density=1.5, linewidth=0.6, arrowsize=0.6, color="tab:blue")
    panel.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    panel.set_title(f"streamlines of ({', '.join(solution.problem.unknowns[:2])})", fontsize=TITLE_FONT_SIZE)
    label_map(panel, solution)

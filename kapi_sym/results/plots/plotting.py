"""Pictures of a solution, with Matplotlib."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, largest, product
from kapi_sym.errors import KapiError, import_extra, unknown_choice
from kapi_sym.files import PathLike, replacing
from kapi_sym.geometry.systems import from_section, to_section
from kapi_sym.language.calculus import opened
from kapi_sym.model.problem import Problem
from kapi_sym.outputs.sampling import axis_samples, narrow_places, shown_range
from kapi_sym.results.approximation import Approximation, labels_of
from kapi_sym.results.fit_statistics import FitStatistics, Series
from kapi_sym.results.plots.figures import STILL_FORMATS, add_legend, new_figure, plain_decades, save_figure
from kapi_sym.results.plots.film import check_film, write_film
from kapi_sym.results.plots.panels import add_panels, drawn, label_plane, plane_points, shown_axes, with_mirror
from kapi_sym.results.writing import check_target, real_columns

PICTURE_FORMATS = (*STILL_FORMATS, ".gif")
Fields = Callable[[Array], dict[str, Array]]  # points to named real values
_MOST_ZOOMS, _MOST_PANELS = 4, 12


def check_picture(problem: Problem, kind: str, path: PathLike | None) -> str | None:
    """The file's format. Asked before a solve too."""
    if kind not in _KINDS:
        raise KapiError(unknown_choice("kind of picture", kind, _KINDS))
    suffix = None if path is None else check_target(path, PICTURE_FORMATS)
    if suffix == ".gif":
        check_film(problem, kind)
    import_extra("matplotlib", "plot")
    return suffix


def plot(solution: Approximation, kind: str | None, path: PathLike | None) -> Any:
    suffix = check_picture(solution.problem, kind or "solution", path)
    kind = kind or ("sensors" if isinstance(solution, FitStatistics) else "solution")
    with new_figure(solution.problem.title + ("" if solution.converged else " (NOT converged)"), path) as figure:
        if suffix == ".gif" and path is not None:
            with replacing(path) as scratch:
                write_film(figure, solution, scratch)
        else:
            _KINDS[kind](figure, solution)
            save_figure(figure, path)
    return figure


def _curves(figure: Any, solution: Approximation, fields: Fields, logarithmic: bool = False) -> list[Any]:
    """Along the one coordinate, with a zoom on each layer."""
    (name,), ((low, high),) = solution.problem.coordinates, solution.problem.geometry.box
    zooms = [] if logarithmic else narrow_places(solution.ansatz)[:_MOST_ZOOMS]
    panels = add_panels(figure, 1 + len(zooms))
    for panel, zoom in zip(panels, [None, *sorted(zooms)], strict=True):
        origin = zoom[0] if zoom else 0.0
        x = (
            np.linspace(max(low, origin - zoom[1]), min(high, origin + zoom[1]), 400)
            if zoom
            else axis_samples(solution.ansatz, 0)
        )
        for label, values in fields(x[:, None]).items():
            panel.plot(
                x - origin,
                np.maximum(values, 1e-18) if logarithmic else values,
                label=label,
                linewidth=0.8 if logarithmic else 1.6,
            )
        panel.set_xlabel(f"{name} - {origin:.9g}".replace("- -", "+ ") if origin else name)
        panel.set_title(f"layer at {name} = {origin:.4g}" if zoom else "", fontsize=10)
        panel.ticklabel_format(axis="x", scilimits=(-2, 4))
        panel.grid(alpha=0.3)
    if logarithmic:
        panels[0].set_yscale("log")
        plain_decades(panels[0].yaxis)
    add_legend(panels[0])
    return panels


def _maps(figure: Any, solution: Approximation, fields: Fields, logarithmic: bool = False, spare: int = 0) -> list[Any]:
    x, y = (axis_samples(solution.ansatz, axis, 320) for axis in shown_axes(solution))
    points, where = plane_points(solution, x, y)
    named, geometry = fields(points), solution.problem.geometry
    panels = add_panels(figure, len(named) + spare)
    for panel, (label, values) in zip(panels, named.items(), strict=False):
        values = np.log10(np.maximum(values, 1e-18)) if logarithmic else values
        grid, colours = with_mirror(geometry, values.reshape(len(x), len(y)).T), "magma" if logarithmic else "viridis"
        picture = panel.pcolormesh(*drawn(geometry, x, y), grid, shading="gouraud", cmap=colours, rasterized=True)
        if len(finite := values[np.isfinite(values)]):
            # Where the data jumps, an unknown may be infinite, and would take the whole colour scale.
            spiked = solution.notes and largest(finite) > 10 * np.quantile(np.abs(finite), 0.9)
            picture.set_clim(*np.quantile(finite, [0.04, 0.96] if spiked else [0.02 * logarithmic, 1]))
        figure.colorbar(picture, ax=panel, shrink=0.85)
        panel.set_title(("log10 " if logarithmic else "") + label + where, fontsize=10)
        label_plane(panel, solution)
    return panels


def _show(figure: Any, solution: Approximation, fields: Fields, logarithmic: bool) -> None:
    (_curves if len(solution.problem.coordinates) == 1 else _maps)(figure, solution, fields, logarithmic)


def _solution(figure: Any, solution: Approximation) -> None:
    def fields(points: Array) -> dict[str, Array]:
        return dict(list(real_columns(solution, points).items())[:_MOST_PANELS])

    if (
        not solution.problem.eigen
        and len(solution.problem.geometry.space) == 2
        and len(solution.problem.unknowns) > 1
        and solution.ansatz.instance.program.real
    ):
        _streamlines(_maps(figure, solution, fields, spare=1)[-1], solution)
    else:
        _show(figure, solution, fields, False)


def _streamlines(panel: Any, solution: Approximation) -> None:
    """Of the first two unknowns, taken as a vector."""
    geometry = solution.problem.geometry
    ranges = (shown_range(solution.ansatz, axis) for axis in geometry.space)
    outline = drawn(geometry, *(np.linspace(low, high, 73) for low, high in ranges))
    x, y = (np.linspace(each.min(), each.max(), 150) for each in outline)
    spatial, units = from_section(geometry, product([x, y]))
    points = spatial if geometry.time is None else np.insert(spatial, geometry.time, geometry.box[geometry.time, 1], 1)
    components = list(real_columns(solution, points).values())[:2]
    u, v = np.einsum("cp,cpk->kp", components, units).reshape(2, 150, 150).transpose(0, 2, 1)
    panel.streamplot(x, y, u, v, density=1.5, linewidth=0.6, arrowsize=0.6, color="tab:blue")
    panel.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    panel.set_title(f"streamlines of ({', '.join(solution.problem.unknowns[:2])})", fontsize=10)
    label_plane(panel, solution)


def _residual(figure: Any, solution: Approximation) -> None:
    equations = solution.problem.structure.equations

    def fields(points: Array) -> dict[str, Array]:
        return {
            f"|residual| of equation {k}": np.abs(solution.evaluate(opened(e), points, "nan"))
            for k, e in enumerate(equations, 1)
        }

    _show(figure, solution, fields, True)


def _error(figure: Any, solution: Approximation) -> None:
    problem = solution.problem
    if not problem.exact:
        raise KapiError("the error needs a closed form to compare with; add an [exact] table")

    def fields(points: Array) -> dict[str, Array]:
        unknowns = problem.structure.scope.unknowns
        return {
            f"|error| of {name}": np.abs(solution.evaluate(unknowns[name] - exact, points, "nan"))
            for name, exact in problem.exact
        }

    _show(figure, solution, fields, True)


def _kernels(figure: Any, solution: Approximation) -> None:
    (panel,) = add_panels(figure, 1)
    shown = [0] if len(solution.problem.coordinates) == 1 else shown_axes(solution)
    centers, widths = solution.centers[:, shown], np.log10(solution.widths[:, shown].min(axis=1))
    if len(solution.problem.geometry.space) == 2:
        centers = to_section(solution.problem.geometry, centers)
    order = np.argsort(-widths)
    heights = widths if len(shown) == 1 else centers[:, 1]
    dots = panel.scatter(
        centers[order, 0], heights[order], c=widths[order], s=min(12, 2e4 / len(order) + 1), linewidths=0
    )
    figure.colorbar(dots, ax=panel, label="log10 width")
    panel.set_title(f"{solution.kernels} kernel centres", fontsize=10)
    if len(shown) == 1:
        panel.set(xlabel=solution.problem.coordinates[0], ylabel="log10 width")
    else:
        label_plane(panel, solution)


def _history(figure: Any, solution: Approximation) -> None:
    (panel,) = add_panels(figure, 1)
    key = "loss" if any("loss" in entry for entry in solution.history) else "residual"
    entries = [entry for entry in solution.history if key in entry]
    values, trials = np.array([entry[key] for entry in entries], float), np.arange(1, len(entries) + 1)
    steps = np.array([entry["step"] for entry in entries])
    for step in dict.fromkeys(steps):
        panel.plot(trials[steps == step], np.maximum(values[steps == step], 1e-18), "o", markersize=4, label=step)
    panel.step(
        trials,
        np.maximum(np.minimum.accumulate(values), 1e-18),
        where="post",
        color="grey",
        linewidth=1,
        label="best so far",
    )
    panel.set(xlabel="trial", ylabel=key, yscale="log")
    panel.xaxis.get_major_locator().set_params(integer=True)
    plain_decades(panel.yaxis)
    panel.legend()


def _sensors(figure: Any, solution: Approximation) -> None:
    if not isinstance(solution, FitStatistics):
        raise KapiError("only a fit has sensors; plot the result of ks.fit")
    panels = add_panels(figure, 2 * len(solution.series))
    for series, left, right in zip(solution.series, panels[::2], panels[1::2], strict=True):
        experiments = solution.members or [solution]
        for k, (own, name) in enumerate(zip(experiments, labels_of(experiments), strict=True)):
            label = _readings(left, right, own, series, series.of(k), name)
        right.axhline(0, color="tab:blue")
        left.set(xlabel=label, ylabel=series.label)
        right.set(xlabel=label, ylabel="sensor minus fit")
        add_legend(left)


def _readings(left: Any, right: Any, solution: Approximation, series: Series, own: Array, name: str) -> str:
    """Of one experiment. It gives the label of the horizontal axes."""
    points, data = series.points[own], series.values[own].real
    sigma = None if series.sigma is None else series.sigma[own]
    model = solution.evaluate(series.expression, points, "nan").real
    if points.shape[1] == 1:
        x, across, label = axis_samples(solution.ansatz, 0), points[:, 0], solution.problem.coordinates[0]
        (line,) = left.plot(x, solution.evaluate(series.expression, x).real, label=name or "fit")
    else:
        across, label = model, f"fitted {series.label}"
        (line,) = left.plot(np.sort(model), np.sort(model), label=name or "fit")
    dots = {"fmt": "o", "markersize": 3, "color": line.get_color() if name else "tab:orange"}
    left.errorbar(across, data, sigma, label=None if name else "sensors", **dots)
    right.errorbar(across, data - model, sigma, **dots)
    return label


_KINDS = {
    "solution": _solution,
    "kernels": _kernels,
    "residual": _residual,
    "error": _error,
    "history": _history,
    "sensors": _sensors,
}

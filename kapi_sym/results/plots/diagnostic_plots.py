"""This module plots how a solution was found: its kernels, the history of its trials, and a fit's sensor readings."""

from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import KapiError
from kapi_sym.geometry.systems import to_section
from kapi_sym.outputs.sampling import axis_samples
from kapi_sym.results.approximation import Approximation, distinguishing_labels
from kapi_sym.results.fit_statistics import FitStatistics, Series
from kapi_sym.results.plots.figures import add_legend, use_plain_log_ticks
from kapi_sym.results.plots.panels import LOG_FLOOR, TITLE_FONT_SIZE, add_panels, label_map, map_axes

# The dots of the kernels divide this area between them, so that many kernels get small dots. Each dot gets one more
# unit, up to the limit below. Both areas are in square points.
_TOTAL_DOT_AREA = 2e4
_MAX_DOT_AREA = 12


def draw_kernels(figure: Any, solution: Approximation) -> None:
    """Draw a dot at each kernel's centre, coloured by its smallest width. In 1D the height is the width too."""
    (panel,) = add_panels(figure, 1)
    problem = solution.problem
    is_1d = len(problem.coordinates) == 1
    shown = [0] if is_1d else map_axes(solution)
    centers = solution.centers[:, shown]
    if len(problem.geometry.space) == 2:
        centers = to_section(problem.geometry, centers)
    log_widths = np.log10(solution.widths[:, shown].min(axis=1))
    heights = log_widths if is_1d else centers[:, 1]
    order = np.argsort(-log_widths)  # The narrowest kernels are drawn last, and so on top.
    dot_area = min(_MAX_DOT_AREA, _TOTAL_DOT_AREA / len(order) + 1)
    dots = panel.scatter(centers[order, 0], heights[order], c=log_widths[order], s=dot_area, linewidths=0)
    figure.colorbar(dots, ax=panel, label="log10 width")
    panel.set_title(f"{solution.kernels} kernel centres", fontsize=TITLE_FONT_SIZE)
    if is_1d:
        panel.set(xlabel=problem.coordinates[0], ylabel="log10 width")
    else:
        label_map(panel, solution)


def draw_history(figure: Any, solution: Approximation) -> None:
    """Draw the residual of each trial, or the loss for a fit, with a colour for each kind of step."""
    (panel,) = add_panels(figure, 1)
    key = "loss" if any("loss" in entry for entry in solution.history) else "residual"
    entries = [entry for entry in solution.history if key in entry]
    trial_numbers = np.arange(1, len(entries) + 1)
    values = np.maximum(np.array([entry[key] for entry in entries], float), LOG_FLOOR)
    steps = np.array([entry["step"] for entry in entries])
    for step in dict.fromkeys(steps):
        panel.plot(trial_numbers[steps == step], values[steps == step], "o", markersize=4, label=step)
    best_so_far = np.minimum.accumulate(values)
    panel.step(trial_numbers, best_so_far, where="post", color="grey", linewidth=1, label="best so far")
    panel.set(xlabel="trial", ylabel=key, yscale="log")
    panel.xaxis.get_major_locator().set_params(integer=True)
    use_plain_log_ticks(panel.yaxis)
    panel.legend()


def draw_sensors(figure: Any, solution: Approximation) -> None:
    """Draw two panels for each measured quantity of a fit: the readings with the model, and their differences."""
    if not isinstance(solution, FitStatistics):
        raise KapiError("only a fit has sensors; plot the result of ks.fit")
    panels = add_panels(figure, 2 * len(solution.series))
    experiments = solution.members or [solution]
    labels = distinguishing_labels(experiments)
    coordinates = solution.problem.coordinates
    for series, value_panel, difference_panel in zip(solution.series, panels[::2], panels[1::2], strict=True):
        for index, (experiment, label) in enumerate(zip(experiments, labels, strict=True)):
            _draw_experiment(value_panel, difference_panel, experiment, series, series.of(index), label)
        horizontal_label = coordinates[0] if len(coordinates) == 1 else f"fitted {series.label}"
        difference_panel.axhline(0, color="tab:blue")
        value_panel.set(xlabel=horizontal_label, ylabel=series.label)
        difference_panel.set(xlabel=horizontal_label, ylabel="sensor minus fit")
        add_legend(value_panel)


def _draw_experiment(
    value_panel: Any, difference_panel: Any, solution: Approximation, series: Series, selected: Array, label: str
) -> None:
    """Draw the real parts of one experiment's readings, which the mask `selected` picks from the series.

    With one coordinate, they are drawn against that coordinate. With more, they are drawn against the model's values,
    so that a perfect fit lies on the diagonal. `label` names the experiment, and is empty if there is only one.
    """
    points = series.points[selected]
    readings = series.values[selected].real
    sigma = None if series.sigma is None else series.sigma[selected]
    model_values = solution.evaluate(series.expression, points, "nan").real
    if points.shape[1] == 1:
        positions = points[:, 0]
        x = axis_samples(solution.ansatz, 0)
        (line,) = value_panel.plot(x, solution.evaluate(series.expression, x).real, label=label or "fit")
    else:
        positions = model_values
        (line,) = value_panel.plot(np.sort(model_values), np.sort(model_values), label=label or "fit")
    dot_style = {"fmt": "o", "markersize": 3, "color": line.get_color() if label else "tab:orange"}
    value_panel.errorbar(positions, readings, sigma, label=None if label else "sensors", **dot_style)
    difference_panel.errorbar(positions, readings - model_values, sigma, **dot_style)

"""This module is the entry point of `Solution.plot`. It checks the request, and then draws a picture or a film."""

from typing import Any

from kapi_sym.errors import KapiError, describe_unknown_choice, import_extra
from kapi_sym.files import PathLike, replacing_atomically
from kapi_sym.model.problem import Problem
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.fit_statistics import FitStatistics
from kapi_sym.results.plots.diagnostic_plots import draw_history, draw_kernels, draw_sensors
from kapi_sym.results.plots.field_plots import draw_error, draw_residual, draw_solution
from kapi_sym.results.plots.figures import STILL_FORMATS, finish_figure, new_figure
from kapi_sym.results.plots.film import check_film, write_film
from kapi_sym.results.writing import check_target

PICTURE_FORMATS = (*STILL_FORMATS, ".gif")
# For each kind of plot, this gives the function that draws a solution into an empty figure.
_DRAW_FUNCTIONS = {
    "solution": draw_solution,
    "kernels": draw_kernels,
    "residual": draw_residual,
    "error": draw_error,
    "history": draw_history,
    "sensors": draw_sensors,
}


def check_picture(problem: Problem, kind: str, path: PathLike | None) -> str | None:
    """Check that a plot of this kind can be written to `path`. Return the file's extension, or None for no path.

    The command line calls this before it solves, so that a mistake does not waste the solve.
    """
    if kind not in _DRAW_FUNCTIONS:
        raise KapiError(describe_unknown_choice("kind of picture", kind, _DRAW_FUNCTIONS))
    suffix = None if path is None else check_target(path, PICTURE_FORMATS)
    if suffix == ".gif":
        check_film(problem, kind)
    import_extra("matplotlib", "plot")
    return suffix


def plot(solution: Approximation, kind: str | None, path: PathLike | None) -> Any:
    """Draw a solution, write the figure to `path` if one is given, and return the figure. See `Solution.plot`."""
    suffix = check_picture(solution.problem, kind or "solution", path)
    if not kind:
        kind = "sensors" if isinstance(solution, FitStatistics) else "solution"
    title = solution.problem.title
    if not solution.converged:
        title += " (NOT converged)"
    with new_figure(title, path) as figure:
        if suffix == ".gif" and path is not None:
            with replacing_atomically(path) as temporary_path:
                write_film(figure, solution, temporary_path)
        else:
            _DRAW_FUNCTIONS[kind](figure, solution)
            finish_figure(figure, path)
    return figure

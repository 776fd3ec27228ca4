"""`Solution`, `Fit` and `Spectrum` are the objects that users get back from `solve`, `fit` and `eigen`.

A `Solution` is an `Approximation` (see `approximation.py`) that can also be saved and plotted. A `Fit` adds the
statistics of its parameters, and a `Spectrum` adds its modes. `load_solution` reads any of them from a file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.files import PathLike
from kapi_sym.results import writing
from kapi_sym.results.approximation import Approximation, distinguishing_labels
from kapi_sym.results.fit_statistics import STATISTIC_NAMES, FitStatistics
from kapi_sym.results.plots import plotting
from kapi_sym.results.storage import archive


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Approximation):
    """The unknowns of a problem as functions, with a verdict on their accuracy.

    `solve` and `load_solution` return a `Solution`. Call it to get values, as in `solution(x, y)`.

    Attributes
    ----------
    converged : bool
        Whether the solve passed every check, which means that the true error is within ten times `tol`.
    status, message : str
        The status is "converged", or a short name for the failure. After a failure, the message gives the cause and
        what to try.
    cause : Cause or None
        The cause of a failure, for programs to read. It has a `kind` such as "time budget", a `text`, and a `place`
        if the failure has one.
    excluded : list of Zone
        The zones in which `tol` does not apply, such as the surroundings of a jump in the boundary data. Each has a
        `center` and a `radius`. In a time-dependent problem it also has the `times` between which it exists.
    notes : list of str
        Caveats. They say what `tol` does not cover, and where the problem may not state what was meant.
    error_estimate : float
        The estimated error. Like `tol`, it is relative to each unknown's largest magnitude.
    residual : float
        The largest scaled residual at points that were not used as collocation points.
    outputs, output_errors : dict
        The numbers that `[outputs]` asks for, and an estimate of the absolute error of each.
    kernels, centers, widths, hyperparameters
        The number of Gaussian kernels, their centres and widths, and the numbers from which their layout was made.
    solver : str
        Which solver ran: "separable" on a union of boxes, or "least squares".
    history : list of dict
        One entry for each trial, which is a solve on one layout of kernels.
    stages : list of Stage
        The stages of a curriculum, which is continuation in a parameter.
    seconds : float
        The time that the solve took.
    problem, parameters
        The problem that was solved, and its parameter values.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> solution = ks.solve(rod)
    >>> print(solution.status, solution([0.25, 0.5]).round(6))
    converged [0.75 1.  ]
    """

    def save(self, path: PathLike) -> None:
        """Write the solution to `path`, in the format that its extension names.

        An .npz file holds the whole solution, and `load_solution` reads it back. A .csv, .vtu or .pvd file holds
        samples on a grid. The write is atomic, so a failure leaves any earlier file as it was.

        Examples
        --------
        >>> import kapi_sym as ks
        >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
        >>> ks.solve(rod).save("rod.csv")
        """
        writing.save(self, path)

    def plot(self, kind: str | None = None, path: PathLike | None = None) -> Any:
        """Draw the solution. This needs the `plot` extra.

        Parameters
        ----------
        kind : {"solution", "kernels", "residual", "error", "history", "sensors"}, optional
            What to draw. The default is "sensors" for a fit, and "solution" otherwise.
        path : path, optional
            A .png, .pdf, .svg or .jpg file to write. No display is needed for that. A .gif file gets an animation of
            a time-dependent solution.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import kapi_sym as ks
        >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
        >>> figure = ks.solve(rod).plot("kernels", "rod.png")
        """
        return plotting.plot(self, kind, path)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitStatistics, Solution):
    """The `Solution` at the best-fitting parameters, with their uncertainties. `fit` returns one.

    The fitted values are in `parameters`.

    Attributes
    ----------
    standard_errors : dict
        The standard error of each fitted parameter. It is infinite if the data cannot identify the parameter.
    confidence_intervals : dict
        The 95% confidence interval of each fitted parameter, as [low, high].
    correlations : dict
        The correlation of each pair of fitted parameters, as in `correlations["a"]["b"]`.
    misfit : float
        The root mean square of the model minus the data.
    reduced_chi_square : float or None
        Chi-square divided by the degrees of freedom. It is None unless the uncertainties of the data were stated.
    rows_used, rows_skipped : int
        The numbers of rows of the data that were used and that were skipped.
    experiments : list of Solution
        One solution for each experiment, if the data has several. The fit itself then evaluates as the first.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> found = ks.fit(rod, {"x": [0.5], "u": [0.25]}, find={"k": (1, 9)}, sigma=1e-3)
    >>> round(found.standard_errors["k"], 3)
    0.016
    """

    experiments: Sequence[Solution] = ()

    @property
    def members(self) -> Sequence[Solution]:
        """The solution of each experiment, if the data has several. Otherwise this is empty."""
        return self.experiments

    def summary(self) -> dict[str, Any]:
        """Return the summary of the solution, with the fit's statistics and a summary of each experiment."""
        summary = super().summary()
        for name in STATISTIC_NAMES:
            summary[name] = getattr(self, name)
        if self.experiments:
            summary["experiments"] = [experiment.summary() for experiment in self.experiments]
        return summary

    def describe(self) -> list[str]:
        """Return the verdict, the fitted parameters and the statistics as lines of text."""
        lines = super().describe()
        for name, error in self.standard_errors.items():
            low, high = self.confidence_intervals[name]
            lines.append(f"{name} = {self.parameters[name]:.8g} +/- {error:.2g} (95%: {low:.6g} to {high:.6g})")
        for first, row in self.correlations.items():
            for second, correlation in row.items():
                if first < second:
                    lines.append(f"correlation of {first} and {second}: {correlation:.3f}")
        for label, experiment in zip(distinguishing_labels(self.experiments), self.experiments, strict=True):
            numbers = "".join(f", {name} = {value:.8g}" for name, value in experiment.numbers.items())
            lines.append(f"experiment at {label}{numbers}")
        quality = f"misfit {self.misfit:.3g}"
        if self.reduced_chi_square is not None:
            quality += f", reduced chi-square {self.reduced_chi_square:.3g}"
        lines.append(f"{quality}; {self.rows_used} rows used, {self.rows_skipped} skipped")
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Solution):
    """The eigenvalues and modes of a problem, with one verdict for them all. `eigen` returns one.

    When it is used as a `Solution`, it evaluates as its first mode.

    Attributes
    ----------
    eigenvalues : ndarray
        A repeated eigenvalue is listed once for each of its modes. The lowest comes first, or the nearest to `near`
        if that was given.
    modes : list of Solution
        The mode of each eigenvalue, scaled so that the integral of its squared magnitude is 1.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> string = ks.Problem("-u_xx = lambda*u", {"x": (0, 2)}, {"boundary": "u = 0"}, unknowns="u", eigen={})
    >>> print(ks.eigen(string).modes[0](1).round(6))
    1.0
    """

    modes: Sequence[Solution] = ()

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalue of each mode, in the order of `modes`."""
        name = str(self.problem.structure.eigenvalue)
        return np.array([mode.parameters[name] for mode in self.modes])

    @property
    def members(self) -> Sequence[Solution]:
        """The modes."""
        return self.modes

    @property
    def numbers(self) -> dict[str, complex]:
        """The eigenvalues, under names such as "lambda_1" and "lambda_2"."""
        name = self.problem.structure.eigenvalue
        return {f"{name}_{number}": value for number, value in enumerate(self.eigenvalues.tolist(), 1)}

    def summary(self) -> dict[str, Any]:
        """Return the summary of the solution, with the list of eigenvalues."""
        return {**super().summary(), "eigenvalues": self.eigenvalues.tolist()}


def load_solution(path: PathLike) -> Solution:
    """Read the `Solution`, `Fit` or `Spectrum` that is stored in the .npz file at `path`.

    Files from all earlier releases can be read. Opening a file never runs code from it.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> ks.solve(rod).save("rod.npz")
    >>> print(ks.load_solution("rod.npz")(0.5).round(6))
    1.0
    """
    fields = archive.load(path)
    members = [Solution(**member_fields) for member_fields in fields.pop("members")]
    if members and fields["problem"].eigen:
        return Spectrum(**fields, modes=members)
    if "series" in fields:
        return Fit(**fields, experiments=members)
    return Solution(**fields)

"""`Solution`, `Fit` and `Spectrum`: what users get back, with the ways to store, load and draw it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.files import PathLike
from kapi_sym.results import writing
from kapi_sym.results.approximation import Approximation, labels_of
from kapi_sym.results.fit_statistics import STATISTICS, FitStatistics
from kapi_sym.results.plots import plotting
from kapi_sym.results.storage import archive


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Approximation):
    """The unknowns as functions, with the verdict on them. `solve` and `load_solution` make one.

    Attributes
    ----------
    converged, status, message : bool, str, str
        Converged means a true error within ten times `tol`; otherwise the message says why not, and what to try.
    cause : Cause or None
        The same for programs: its `kind`, such as "time budget", its `text`, and its `place` if it has one.
    excluded : list of Zone
        Where `tol` is not promised: each has a `center`, a `radius` and, in a time-dependent problem, `times`.
    notes : list of str
        What the promise leaves out, and where the problem may not say what was meant.
    error_estimate, residual : float
        The error, relative like `tol`; the largest scaled residual at points that were not fitted.
    outputs, output_errors : dict
        The numbers that `[outputs]` asks for, and an estimate of each one's absolute error.
    kernels, centers, widths, hyperparameters
        The layout.
    history, stages, seconds
        The trials, the stages of a curriculum, and the time they took.
    problem, parameters
        What was solved.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> solution = ks.solve(rod)
    >>> print(solution.status, solution([0.25, 0.5]).round(6))
    converged [0.75 1.  ]
    """

    def save(self, path: PathLike) -> None:
        """Write to `path`, atomically: whole as .npz, which `load_solution` reads, or sampled as .csv or .vtu.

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
            By default the solution, or a fit against its sensors.
        path : path, optional
            A .png, .pdf, .svg or .jpg file to write, with no display needed. A .gif is a film of a marched solution.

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
    """A `Solution` at the best parameters, which are in `parameters`. `fit` makes one.

    Attributes
    ----------
    standard_errors, confidence_intervals, correlations : dict
        By fitted parameter. The intervals are of 95%; an error is infinite if the data cannot identify it.
    misfit, reduced_chi_square : float
        The root mean square of model minus data; the second is None unless uncertainties were stated.
    rows_used, rows_skipped : int
    experiments : list of Solution
        One for each experiment, if the data has several; the fit itself is then the first.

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
        return self.experiments

    def summary(self) -> dict[str, Any]:
        several = {"experiments": [each.summary() for each in self.experiments]} if self.experiments else {}
        return {**super().summary(), **{key: getattr(self, key) for key in STATISTICS}, **several}

    def describe(self) -> list[str]:
        lines = [
            f"{name} = {self.parameters[name]:.8g} +/- {error:.2g} (95%: {low:.6g} to {high:.6g})"
            for (name, error), (low, high) in zip(
                self.standard_errors.items(), self.confidence_intervals.values(), strict=True
            )
        ]
        lines += [
            f"correlation of {a} and {b}: {r:.3f}"
            for a, row in self.correlations.items()
            for b, r in row.items()
            if a < b
        ]
        for label, each in zip(labels_of(self.experiments), self.experiments, strict=True):
            lines.append(f"experiment at {label}" + "".join(f", {k} = {v:.8g}" for k, v in each.numbers.items()))
        chi_square = "" if self.reduced_chi_square is None else f", reduced chi-square {self.reduced_chi_square:.3g}"
        return [
            *super().describe(),
            *lines,
            f"misfit {self.misfit:.3g}{chi_square}; {self.rows_used} rows used, {self.rows_skipped} skipped",
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Solution):
    """Eigenvalues and their modes, with one verdict. `eigen` makes one. As a `Solution` it is the first mode.

    Attributes
    ----------
    eigenvalues : ndarray
        With multiplicity; the lowest first, or the nearest.
    modes : list of Solution
        The integral of the square of each is 1.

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
        """With multiplicity, in the order of `modes`."""
        return np.array([mode.parameters[str(self.problem.structure.eigenvalue)] for mode in self.modes])

    @property
    def members(self) -> Sequence[Solution]:
        return self.modes

    @property
    def numbers(self) -> dict[str, complex]:
        return {
            f"{self.problem.structure.eigenvalue}_{k}": value for k, value in enumerate(self.eigenvalues.tolist(), 1)
        }

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), "eigenvalues": self.eigenvalues.tolist()}


def load_solution(path: PathLike) -> Solution:
    """The `Solution`, `Fit` or `Spectrum` that any release stored in the .npz file at `path`. Opening one runs no code.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> ks.solve(rod).save("rod.npz")
    >>> print(ks.load_solution("rod.npz")(0.5).round(6))
    1.0
    """
    fields = archive.load(path)
    members = [Solution(**each) for each in fields.pop("members")]
    if members and fields["problem"].eigen:
        return Spectrum(**fields, modes=members)
    return Fit(**fields, experiments=members) if "series" in fields else Solution(**fields)

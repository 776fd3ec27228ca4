"""`Sweep` holds the solutions over a grid of parameter values, and predicts a layout of kernels for new values.

The prediction is a local linear regression of each hyperparameter on the swept parameters. It is a least-squares fit
over the nearest converged points, with each point's row weighted by the inverse of its distance.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError
from kapi_sym.files import PathLike
from kapi_sym.results.plots.sweep_plot import plot_sweep
from kapi_sym.results.solution import Solution

# The regression uses this many of the nearest points for each swept parameter.
_NEIGHBORS_PER_PARAMETER = 3
# Sweeps and fits take a parameter on a logarithmic scale if its largest value is at least this multiple of its
# smallest.
LOG_SCALE_RATIO = 10
# This is added to each scaled distance, so that a point at exactly the requested values has a finite weight.
_MIN_DISTANCE = 1e-9
# The regression ignores singular values below this fraction of the largest, as when all neighbours lie on one line.
_REGRESSION_RCOND = 1e-9
# The name of a position ends in ".place" in the graded distribution. In the paper's it is like "mu", "mu2" or "mu2_x".
_POSITION_NAME = re.compile(r".*\.place|mu\d*(_\w+)?")


class _Neighbor(NamedTuple):
    """A converged point of a sweep, as seen from some requested parameter values."""

    solution: Solution
    offset: Array  # Its parameter values minus the requested ones, each as a fraction of that parameter's range.


@dataclass(frozen=True, eq=False)
class Sweep:
    """The solutions over a grid of parameter values. `sweep` returns one.

    It can be indexed and iterated like the list `solutions`.

    Attributes
    ----------
    points : list of dict
        The parameter values at each point of the grid.
    solutions : list
        The `Solution` at each point, or None where the solve failed with an error.
    failures : dict
        The message of each such error, by the index of its point.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> with ThreadPoolExecutor(1) as executor:
    ...     rods = ks.sweep(rod, {"k": [1, 2]}, executor=executor)
    >>> rods.converged, rods.nearest({"k": 1.8}).parameters
    (True, {'k': 2.0})
    """

    points: list[dict[str, float]]
    solutions: list[Solution | None]
    failures: dict[int, str]

    @property
    def converged(self) -> bool:
        """Whether every point has a solution that converged."""
        return all(solution and solution.converged for solution in self.solutions)

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Solution | None]:
        return iter(self.solutions)

    def __getitem__(self, index: int) -> Solution | None:
        return self.solutions[index]

    def nearest(self, parameters: Mapping[str, Any]) -> Solution:
        """Return the converged `Solution` whose point is nearest to the values in the mapping `parameters`."""
        return self._neighbors(parameters)[0].solution

    def predict(self, parameters: Mapping[str, Any]) -> dict[str, float]:
        """Predict the hyperparameters of the kernels' layout at the values in the mapping `parameters`.

        The prediction is a linear regression over the nearest converged points. It uses only points whose layout has
        the same features as that of the nearest. Sizes, such as spacings, are taken on a logarithmic scale. So are
        positive parameters that span a factor of ten or more. A power law between those is then followed exactly.
        """
        neighbors = self._neighbors(parameters)
        nearest = neighbors[0].solution.hyperparameters
        neighbors = [other for other in neighbors if other.solution.hyperparameters.keys() == nearest.keys()]
        neighbors = neighbors[: _NEIGHBORS_PER_PARAMETER * len(self.points[0])]
        offsets = np.array([neighbor.offset for neighbor in neighbors])
        predicted = {}
        for name in nearest:
            values = np.array([neighbor.solution.hyperparameters[name] for neighbor in neighbors])
            is_logarithmic = (values > 0).all() and not _POSITION_NAME.fullmatch(name)
            if is_logarithmic:
                values = np.log(values)
            value = _regress_to_origin(offsets, values)
            if not np.ptp(values):  # A hyperparameter that does not vary is copied, so that rounding cannot change it.
                predicted[name] = nearest[name]
            else:
                predicted[name] = float(np.exp(value) if is_logarithmic else value)
        return predicted

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw each output, unknown constant or eigenvalue against the first swept parameter, and return the figure.

        `path` is a .png, .pdf, .svg or .jpg file to write. This needs the `plot` extra.
        """
        return plot_sweep(self.points, self.solutions, path)

    def _neighbors(self, parameters: Mapping[str, Any]) -> list[_Neighbor]:
        """Return all converged points, in order of their scaled distance from the values in `parameters`."""
        names = list(self.points[0])
        requested = {getattr(key, "name", key): value for key, value in parameters.items()}
        for name in names:
            if name not in requested:
                raise ProblemError(f"the sweep ran over {name}; give a value for it")
        # This has a row for each point, and a last row for the requested values.
        table = np.array([[point[name] for name in names] for point in [*self.points, requested]]).real
        # A parameter that is a position, such as that of a source, moves its feature linearly. One that spans decades
        # does not, and is taken on a logarithmic scale.
        spans_decades = (table > 0).all(axis=0) & (table.max(axis=0) >= LOG_SCALE_RATIO * table.min(axis=0))
        table[:, spans_decades] = np.log(table[:, spans_decades])
        offsets = (table[:-1] - table[-1]) / np.maximum(np.ptp(table, axis=0), 1e-300)
        neighbors = []
        for solution, offset in zip(self.solutions, offsets, strict=True):
            if solution and solution.converged:
                neighbors.append(_Neighbor(solution, offset))
        if not neighbors:
            raise ProblemError("no point of the sweep converged, so it predicts nothing; solve without it")
        return sorted(neighbors, key=lambda neighbor: float(np.linalg.norm(neighbor.offset)))


def _regress_to_origin(offsets: Array, values: Array) -> Any:
    """Fit a linear function to `values` at the (points, parameters) `offsets`, and return its value at offset zero."""
    weights = 1 / (np.linalg.norm(offsets, axis=1) + _MIN_DISTANCE)
    # The fitted function passes through the weighted means, so only its slopes need the least-squares solve.
    mean_offset = weights**2 @ offsets / (weights @ weights)
    mean_value = weights**2 @ values / (weights @ weights)
    matrix = (offsets - mean_offset) * weights[:, None]
    slopes = np.linalg.lstsq(matrix, (values - mean_value) * weights, rcond=_REGRESSION_RCOND)[0]
    return mean_value - mean_offset @ slopes

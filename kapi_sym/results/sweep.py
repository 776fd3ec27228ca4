"""`Sweep`: the solutions over a grid of parameter values, and what they predict for a new value."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kapi_sym.errors import ProblemError
from kapi_sym.files import PathLike
from kapi_sym.results.plots.sweep_plot import plot_sweep
from kapi_sym.results.solution import Solution

_NEIGHBOURS = 3  # per swept parameter, in a regression


@dataclass(frozen=True, eq=False)
class Sweep:
    """The solutions over a grid of parameter values, as a sequence. `sweep` makes one.

    Attributes
    ----------
    points : list of dict
        The parameter values, in order.
    solutions : list
        A `Solution` for each, or None where the solve failed.
    failures : dict
        Why, by index.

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
        """Whether every point converged."""
        return all(solution and solution.converged for solution in self.solutions)

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Solution | None]:
        return iter(self.solutions)

    def __getitem__(self, index: int) -> Solution | None:
        return self.solutions[index]

    def nearest(self, parameters: Mapping[str, Any]) -> Solution:
        """The converged `Solution` that is nearest to the values in the mapping `parameters`."""
        return self._by_distance(parameters)[0][0]

    def predict(self, parameters: Mapping[str, Any]) -> dict[str, float]:
        """Hyperparameters at new values, by a linear regression over the nearest points that have the same features.

        Positive parameters and all sizes are taken on log scales, so that a power law is followed exactly.
        """
        ranked = self._by_distance(parameters)
        first = ranked[0][0].hyperparameters
        ranked = [pair for pair in ranked if pair[0].hyperparameters.keys() == first.keys()][
            : _NEIGHBOURS * len(self.points[0])
        ]
        offsets = np.array([offset for _, offset in ranked])
        weights = 1 / (np.linalg.norm(offsets, axis=1) + 1e-9)
        middle = weights**2 @ offsets / (weights @ weights)
        predicted = {}
        for name in first:
            values = np.array([solution.hyperparameters[name] for solution, _ in ranked])
            log = (values > 0).all() and not name.endswith(".place") and not name.startswith("mu")
            values = np.log(values) if log else values
            mean = weights**2 @ values / (weights @ weights)
            slopes = np.linalg.lstsq((offsets - middle) * weights[:, None], (values - mean) * weights, rcond=1e-9)[0]
            value = mean - middle @ slopes
            predicted[name] = first[name] if not np.ptp(values) else float(np.exp(value) if log else value)
        return predicted

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw each output, constant or eigenvalue against the first parameter. `path` is as for a `Solution`."""
        return plot_sweep(self.points, self.solutions, path)

    def _by_distance(self, parameters: Mapping[str, Any]) -> list[tuple[Solution, Any]]:
        names, asked = list(self.points[0]), {getattr(key, "name", key): value for key, value in parameters.items()}
        if missing := [name for name in names if name not in asked]:
            raise ProblemError(f"the sweep ran over {missing[0]}; give a value for it")
        table = np.array([[point[name] for name in names] for point in [*self.points, asked]]).real
        # A parameter that is a place, such as a source's, moves its feature linearly; one that spans decades does not.
        decades = (table > 0).all(axis=0) & (table.max(axis=0) >= 10 * table.min(axis=0))
        table[:, decades] = np.log(table[:, decades])
        offsets = (table[:-1] - table[-1]) / np.maximum(np.ptp(table, axis=0), 1e-300)
        good = [
            (solution, offset)
            for solution, offset in zip(self.solutions, offsets, strict=True)
            if solution and solution.converged
        ]
        if not good:
            raise ProblemError("no point of the sweep converged, so it predicts nothing; solve without it")
        return sorted(good, key=lambda pair: float(np.linalg.norm(pair[1])))

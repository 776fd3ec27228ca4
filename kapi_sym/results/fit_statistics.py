"""These records hold what a fit adds to a solution: the sensor readings, and the statistics of the parameters.

The statistics are computed in `studies/fit/statistics.py`. The records are separate from `Fit`, so that the code for
files and plots can use them without a circular import.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array

# These fields of `FitStatistics` go into summaries and stored files, under the same names.
STATISTIC_NAMES = (
    "standard_errors",
    "confidence_intervals",
    "correlations",
    "misfit",
    "reduced_chi_square",
    "rows_used",
    "rows_skipped",
)


class Series(NamedTuple):
    """The readings of one measured quantity."""

    label: str  # The heading of its column.
    expression: sp.Expr  # The quantity, as an expression of the unknowns.
    points: Array  # (readings, coordinates): where and when each reading was taken.
    values: Array  # (readings,)
    sigma: Array | None  # (readings,): the stated standard deviations, or None if none were stated.
    experiments: Array | None = None  # (readings,): the index of each reading's experiment, if there are several.

    def of(self, experiment: int) -> Array:
        """Return a boolean for each reading: whether it belongs to the experiment with this index."""
        if self.experiments is None:
            return np.ones(len(self.values), bool)
        return self.experiments == experiment


@dataclass(frozen=True, eq=False, repr=False)
class FitStatistics:
    """The fields that a `Fit` has beyond those of a `Solution`. The dictionaries are keyed by parameter name."""

    # A standard error is infinite if the data cannot identify the parameter.
    standard_errors: dict[str, float] = field(default_factory=dict)
    confidence_intervals: dict[str, Sequence[float]] = field(default_factory=dict)  # Each is [low, high], at 95%.
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    misfit: float = 0.0  # The root mean square of the model minus the data.
    reduced_chi_square: float | None = None  # This is None unless the uncertainties of the data were stated.
    rows_used: int = 0
    rows_skipped: int = 0
    series: Sequence[Series] = ()

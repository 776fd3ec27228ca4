"""What a fit adds to a solution: the readings, and what they say about the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array

STATISTICS = (
    "standard_errors",
    "confidence_intervals",
    "correlations",
    "misfit",
    "reduced_chi_square",
    "rows_used",
    "rows_skipped",
)


class Series(NamedTuple):
    """The readings of one quantity."""

    label: str
    expression: sp.Expr
    points: Array
    values: Array
    sigma: Array | None
    experiments: Array | None = None  # the number of each reading's, if there are several

    def of(self, experiment: int) -> Array:
        """Which readings are an experiment's."""
        return np.ones(len(self.values), bool) if self.experiments is None else self.experiments == experiment


@dataclass(frozen=True, eq=False, repr=False)
class FitStatistics:
    standard_errors: dict[str, float] = field(default_factory=dict)  # infinite for one the data cannot identify
    confidence_intervals: dict[str, Sequence[float]] = field(default_factory=dict)  # 95%
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    misfit: float = 0.0  # the root mean square of model minus data
    reduced_chi_square: float | None = None  # with stated uncertainties only
    rows_used: int = 0
    rows_skipped: int = 0
    series: Sequence[Series] = ()

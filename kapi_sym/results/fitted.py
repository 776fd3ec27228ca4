"""`Fit`: the solution at the best parameters, with their uncertainties."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from kapi_sym.model.observations import Series
from kapi_sym.results.solution import Solution

STATISTICS = (
    "standard_errors",
    "confidence_intervals",
    "correlations",
    "misfit",
    "reduced_chi_square",
    "rows_used",
    "rows_skipped",
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Solution):
    """`parameters` holds the fitted values, and the statistics have a key for each of those."""

    standard_errors: dict[str, float] = field(default_factory=dict)  # infinite for one the data cannot identify
    confidence_intervals: dict[str, Sequence[float]] = field(default_factory=dict)  # 95%
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    misfit: float = 0.0  # the root mean square of model minus data
    reduced_chi_square: float | None = None  # with stated uncertainties only
    rows_used: int = 0
    rows_skipped: int = 0
    series: Sequence[Series] = ()

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), **{key: getattr(self, key) for key in STATISTICS}}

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
        chi_square = "" if self.reduced_chi_square is None else f", reduced chi-square {self.reduced_chi_square:.3g}"
        return [
            *super().describe(),
            *lines,
            f"misfit {self.misfit:.3g}{chi_square}; {self.rows_used} rows used, {self.rows_skipped} skipped",
        ]

"""One family of Gaussians at some points. In a chart, the chain rule gives the weights for the same compiled rows."""

from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.assembly import assembler
from kapi_sym.kernels.charts import Chart, LogPolar, chain_rule, orders_up_to


class Gaussians:
    def __init__(
        self,
        chart: Chart | None,
        centers: Array,
        widths: Array,
        points: Array,
        derivatives: tuple[Orders, ...],
        shrinks: Array | None = None,
    ) -> None:
        self.chart, self.centers, self.widths, self.points = chart, centers, widths, points
        self.chain: Array | None = None
        if chart is not None:
            order = max(map(sum, derivatives))
            series = chart.taylor(points, order, shrinks)
            self.points, self.chain = np.ascontiguousarray(series[:, 0].T), chain_rule(series, derivatives)
            derivatives = orders_up_to(len(series), order)
        self._compiled = assembler(derivatives)

    def rows(self, where: Array | slice, weights: Array, kernels: Array | slice, out: Array | None = None) -> Array:
        """(point, kernel) of a weighted sum of the derivatives, at some of the points."""
        if self.chain is not None:
            weights = np.einsum("kp,kjp->jp", weights, self.chain[:, :, where])
        return self._compiled.rows(self.points[where], self.centers[kernels], self.widths[kernels], weights, out)

    def sums(self, coefficients: Array) -> Array:
        """(derivative, point)."""
        sums = self._compiled.sums(self.points, self.centers, self.widths, coefficients)
        return sums if self.chain is None else np.einsum("kjp,jp->kp", self.chain, sums)

    def sizes(self, where: Array, weights: Array) -> Array:
        """(unknown, term, row): the norms of the terms that rows with these weights have in this chart."""
        if self.chain is not None:
            weights = np.einsum("ukp,kjp->ujp", weights, self.chain[:, :, where])
        return np.asarray(np.abs(weights) * self._norms[:, where])

    def gaps(self, where: Array | slice) -> Array:
        """The squared distance of each kernel, in its widths, from the box round some points."""
        points = self.points[where]
        low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        return np.asarray(
            ((np.maximum(np.maximum(low - self.centers, self.centers - high), 0) / self.widths) ** 2).sum(axis=1)
        )

    @cached_property
    def _norms(self) -> Array:
        points = self.points
        if isinstance(self.chart, LogPolar):  # inside the last kernels, their tails are not scaled up again
            points = np.maximum(points, [self.centers[:, 0].min(), -np.inf])
        return self._compiled.norms(points, self.centers, self.widths)

"""Evaluates one set of Gaussians, and their derivatives, at a fixed set of points.

Kernel j is exp(-sum_a ((y_a - center[j, a]) / width[j, a])**2 / 2). The coordinates y are either the problem's or
those of a chart y(x), such as (log r, angle) round a corner. In a chart, the chain rule writes each derivative in x as
a weighted sum of derivatives in y, so the same compiled loops serve both cases.
"""

from functools import cached_property

import numpy as np

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.assembly import assembler
from kapi_sym.kernels.charts import Chart, LogPolar, chain_rule, orders_up_to


class Gaussians:
    """A set of kernels, prepared for the evaluation of `derivatives` at `points`.

    `centers` and `widths` are (kernel, coordinate), in the coordinates of `chart`. A chart of None means Cartesian
    kernels. The points and the derivatives are given in the problem's coordinates.
    """

    def __init__(
        self,
        chart: Chart | None,
        centers: Array,
        widths: Array,
        points: Array,
        derivatives: tuple[Orders, ...],
        shrinks: Array | None = None,
    ) -> None:
        self.chart = chart
        self.centers = centers
        self.widths = widths
        self.points = points  # These are replaced by the chart's coordinates, if there is a chart.
        # The chain rule's factors are (derivative in x, derivative in the chart, point).
        self._chain_factors: Array | None = None
        if chart is not None:
            highest_order = max(map(sum, derivatives))
            taylor_series = chart.taylor(points, highest_order, shrinks)
            self.points = np.ascontiguousarray(taylor_series[:, 0].T)
            self._chain_factors = chain_rule(taylor_series, derivatives)
            derivatives = orders_up_to(len(taylor_series), highest_order)
        self._compiled = assembler(derivatives)

    def rows(self, where: Array | slice, weights: Array, kernels: Array | slice, out: Array | None = None) -> Array:
        """Return the matrix (point, kernel) of a weighted sum of the kernels' derivatives.

        `where` selects the points and `kernels` the kernels. `weights` is (derivative, selected point). If `out` is
        given, it must be column-major, and it is overwritten with the result.
        """
        if self._chain_factors is not None:
            weights = np.einsum("kp,kjp->jp", weights, self._chain_factors[:, :, where])
        return self._compiled.rows(self.points[where], self.centers[kernels], self.widths[kernels], weights, out)

    def sums(self, coefficients: Array) -> Array:
        """Return the derivatives (derivative, point) of the sum of the kernels with these coefficients."""
        sums = self._compiled.sums(self.points, self.centers, self.widths, coefficients)
        if self._chain_factors is None:
            return sums
        return np.einsum("kjp,jp->kp", self._chain_factors, sums)

    def term_norms(self, where: Array, weights: Array) -> Array:
        """Return the 2-norm, over the kernels, of each term of some rows, as (unknown, term, row).

        Row i is at the point `where[i]`, and `weights` is (unknown, derivative, row). A term is one derivative, in
        the chart's coordinates if there is a chart, times its weight.
        """
        if self._chain_factors is not None:
            weights = np.einsum("ukp,kjp->ujp", weights, self._chain_factors[:, :, where])
        return np.asarray(np.abs(weights) * self._derivative_norms.take(where, axis=1))

    def squared_distances(self, where: Array | slice) -> Array:
        """Return the squared distance of each kernel, in its widths, from the bounding box of the selected points."""
        points = self.points[where]
        low = points.min(axis=0, initial=np.inf)
        high = points.max(axis=0, initial=-np.inf)
        distance_by_axis = np.maximum(np.maximum(low - self.centers, self.centers - high), 0)
        return np.asarray(((distance_by_axis / self.widths) ** 2).sum(axis=1))

    @cached_property
    def _derivative_norms(self) -> Array:
        """The 2-norm, over the kernels, of each derivative at each point, as (derivative, point)."""
        points = self.points
        if isinstance(self.chart, LogPolar):
            # Only tails reach inside the innermost kernels of a corner. A point there takes the norm at the innermost
            # radius, so that row scaling does not magnify those tails.
            points = np.maximum(points, [self.centers[:, 0].min(), -np.inf])
        return self._compiled.norms(points, self.centers, self.widths)

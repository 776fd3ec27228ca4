"""Builds the 1D basis functions and the quadrature rule of one segment of an axis.

The Gaussians are those of the graded distribution. They are nearly dependent, so a singular value decomposition on the
Gauss points turns them into orthonormal functions, and drops the combinations that are only rounding error. Both the
Gauss rule and orthonormality refer to the *mapped coordinate*, in which the Gaussians are evenly spaced.

An unknown whose equation has order 2m is said to have *continuity* m: its first m derivatives, counting the value, are
continuous across a break. Its *shape functions* on a segment are those of a hierarchical finite element:

- m *end functions* for each end. One of the m derivatives is 1 at that end, and all the others are 0 at both ends.
- *Bubbles*, whose m derivatives vanish at both ends. They are the vibration modes of the segment, the slowest first.

A pressure has continuity 0. It gets as many functions as a velocity has bubbles, as in the spectral elements of Maday
and Patera (1989), because with more it would have spurious modes.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.product import AxisBasis, gaussian_table
from kapi_sym.kernels.product import SegmentLayout

# A combination of Gaussians is dropped if its singular value is below this fraction of the largest.
_RANK_TOLERANCE = 1e-11
# A product of two functions has up to one wave for each spacing, and a Gauss rule needs pi/2 points for each wave.
_POINTS_PER_SPACING = 1.6
# The rule has this many points besides, and one more for each ghost kernel.
_EXTRA_POINTS = 4


def point_count(layout: SegmentLayout) -> int:
    """Return the number of Gauss points on a segment."""
    return layout.kernel_count + math.floor((_POINTS_PER_SPACING - 1) * layout.intervals) + _EXTRA_POINTS


class _Reference:
    """All that depends only on the mapped coordinate. Segments with as many kernels share it, however they are graded.

    Attributes:
        points, weights: The Gauss rule on [0, 1].
        gaussians: Their values at 0, at the points, and at 1.
        transform: The combinations of the Gaussians that are the orthonormal functions.
        projector: The matrix that takes values at the points to the nearest combination of those functions.
    """

    def __init__(self, intervals: int, ghosts: int, kappa: float, point_count: int) -> None:
        from scipy.special import roots_legendre

        nodes, weights = roots_legendre(point_count)
        self.points, self.weights = (nodes + 1) / 2, weights / 2
        stations = np.concatenate([[0.0], self.points, [1.0]])
        self._derivatives_of_gaussians = functools.partial(gaussian_table, stations, intervals, ghosts, kappa)
        self.gaussians = self._derivatives_of_gaussians(np.ones((1, len(stations))))
        weighted = self.gaussians[1:-1] * np.sqrt(self.weights)[:, None]
        _, singular_values, combinations = np.linalg.svd(weighted, full_matrices=False)
        is_kept = singular_values > _RANK_TOLERANCE * singular_values[0]
        # A stored solution has the same order in memory, so that it gives the very same values.
        self.transform = np.ascontiguousarray(combinations[is_kept].T / singular_values[is_kept])
        self._tables = {0: self.gaussians @ self.transform}
        values = self.table(0)[1:-1]
        # The weakest functions are orthonormal only to within their rounding error, hence the solve.
        self.projector = np.linalg.solve((values.T * self.weights) @ values, values.T * self.weights)

    def table(self, order: int) -> Array:
        """Return one derivative of the orthonormal functions at 0, at the points, and at 1."""
        if order not in self._tables:
            weights = np.outer(np.arange(order + 1) == order, np.ones(len(self.gaussians)))
            self._tables[order] = self._derivatives_of_gaussians(weights) @ self.transform
        return self._tables[order]

    @functools.cached_property
    def nodes(self) -> Array:
        """Points from 0 to 1 at which the functions can be interpolated stably, one for each function.

        The inner ones are the eigenvalues of multiplication by the coordinate, among the functions that vanish at both
        ends. The weight is the one that would give the Gauss-Lobatto points if the functions were polynomials.
        """
        vanishing = np.linalg.svd(self.table(0)[[0, -1]])[2][2:].T
        root_weights = np.sqrt(self.weights / (self.points * (1 - self.points)))[:, None]
        orthonormal, _ = np.linalg.qr(root_weights * (self.table(0)[1:-1] @ vanishing))
        return np.concatenate([[0.0], np.linalg.eigvalsh(orthonormal.T @ (self.points[:, None] * orthonormal)), [1.0]])


_reference = functools.lru_cache(maxsize=64)(_Reference)


class Segment:
    """The functions of one segment.

    Attributes:
        basis: The orthonormal functions, of which there are `rank`.
        projector: The matrix that takes values at the Gauss points to the nearest combination of them.
        points: The Gauss points.
        weights: Their weights for an integral over the coordinate.
        spacings: The distance over which the functions can change, at the low end, at each point and at the high end.
            Like the nodes of a polynomial, it shrinks towards the ends.
    """

    def __init__(self, layout: SegmentLayout) -> None:
        self.layout = layout
        self.length = layout.high - layout.low
        self._reference = reference = _reference(layout.intervals, layout.ghosts, layout.kappa, point_count(layout))
        self.basis = AxisBasis(layout, reference.transform)
        self.rank = reference.transform.shape[1]
        self.projector = reference.projector
        self.points = layout.unmapped(reference.points)
        self.weights = reference.weights / layout.chain_rule(self.points, 1)[1, 1]
        self.spacings = (
            np.concatenate([self.weights[:1], self.weights, self.weights[-1:]]) * len(self.points) / self.rank
        )
        self._tables = {0: reference.table(0)}
        self._shapes: dict[int, Array] = {}

    def table(self, order: int) -> Array:
        """Return one derivative of the orthonormal functions at the low end, the Gauss points and the high end."""
        if order not in self._tables:
            stations = np.concatenate([[self.layout.low], self.points, [self.layout.high]])
            factors = self.layout.chain_rule(stations, order)[order, :, :, None]
            self._tables[order] = np.sum([factors[j] * self._reference.table(j) for j in range(1, order + 1)], axis=0)
        return self._tables[order]

    def shapes(self, continuity: int) -> Array:
        """Return the shape functions as combinations of the orthonormal ones, with shape (function, shape function).

        The low end's functions come first, then the bubbles, and then the high end's. A bubble's root mean square in
        the mapped coordinate is 1.
        """
        if continuity not in self._shapes:
            self._shapes[continuity] = self._build_shapes(continuity)
        return self._shapes[continuity]

    def nearest(self, continuity: int, values: Array, traces: Array) -> Array:
        """Return the combinations of shape functions that are nearest to some values (Gauss point, function).

        They have the given `traces`, which are the continuous derivatives at the low end and then at the high end.
        """
        coefficients = self.projector @ values
        if continuity == 0:
            return np.linalg.solve(self.shapes(0)[:-2], coefficients[:-2])
        own_traces = self._traces(continuity)
        norms = np.linalg.norm(own_traces, axis=1, keepdims=True)
        coefficients += np.linalg.pinv(own_traces / norms) @ ((traces - own_traces @ coefficients) / norms)
        return np.linalg.solve(self.shapes(continuity), coefficients)

    def _build_shapes(self, continuity: int) -> Array:
        if continuity == 0:
            return self._vibration_modes(np.eye(self.rank)[:, :-2], 1)
        traces = self._traces(continuity)
        row_norms = np.linalg.norm(traces, axis=1)
        left, singular_values, right = np.linalg.svd(traces / row_norms[:, None])
        bubbles = self._vibration_modes(right[len(traces) :].T, continuity)
        ends = right[: len(traces)].T @ (left.T / singular_values[:, None]) / row_norms
        # The end functions are made as smooth as possible: straight lines, or the cubics of a beam.
        derivatives = self.table(continuity)[1:-1] * np.sqrt(self.weights)[:, None]
        of_bubbles = derivatives @ bubbles
        energies = (of_bubbles**2).sum(axis=0)
        for _ in range(2):  # The second pass removes the rounding error of the first.
            ends = ends - bubbles @ (of_bubbles.T @ (derivatives @ ends) / energies[:, None])
        return np.hstack([ends[:, :continuity], bubbles, ends[:, continuity:]])

    def _traces(self, continuity: int) -> Array:
        """Return the continuous derivatives of the orthonormal functions at the low end, and then at the high end."""
        return np.array([self.table(order)[end] for end in (0, -1) for order in range(continuity)])

    def _vibration_modes(self, functions: Array, order: int) -> Array:
        """Return combinations of some functions that are orthogonal both in their values and in one derivative.

        The frequencies span many decades, and the stiffness matrix would square that range. So the modes come from the
        generalised singular value decomposition of the two tables (Golub and Van Loan, section 8.7).
        """
        root_weights = np.sqrt(self.weights)[:, None]
        middle_length = math.sqrt(self.length * self.spacings.min())
        values = root_weights * (self.table(0)[1:-1] @ functions)
        derivatives = root_weights * middle_length**order * (self.table(order)[1:-1] @ functions)
        orthonormal, triangle = np.linalg.qr(np.vstack([values, derivatives]))
        of_derivatives = orthonormal[len(values) :]
        _, rotation = np.linalg.eigh(of_derivatives.T @ of_derivatives)
        modes = functions @ np.linalg.solve(triangle, rotation)
        return np.asarray(modes / np.linalg.norm(modes, axis=0))

    def narrow_ends(self, continuity: int) -> Array:
        """Return the bubbles (bubble, end function) that must be added to the end functions to make them narrow.

        A narrow end function consists of the kernels at its end. It changes the data near that end, and nowhere else.
        """
        first = self.layout.ghosts
        last = first + self.layout.intervals
        kernels = [*range(first - continuity + 1, first + 1), *range(last, last + continuity)]
        narrow = np.linalg.solve(self.shapes(continuity), self.projector @ self._reference.gaussians[1:-1, kernels])
        traces = np.vstack([narrow[:continuity], narrow[-continuity:]])
        return np.asarray(narrow[continuity:-continuity] @ np.linalg.inv(traces))

    @functools.cached_property
    def nodes(self) -> Array:
        """Points from end to end at which the functions can be interpolated stably, one for each function."""
        return np.concatenate(
            [[self.layout.low], self.layout.unmapped(self._reference.nodes[1:-1]), [self.layout.high]]
        )


def projection_errors(
    layout: SegmentLayout, values_at: Callable[[Array], Array], are_suspect: Sequence[bool]
) -> tuple[Array, Array]:
    """Return a segment's Gauss points, and the errors (point, function) with which its kernels represent functions.

    Such an error always rises towards the ends, like the envelope of a Legendre polynomial. That rise is divided out,
    except at an end that `are_suspect` marks as a place where the functions may be singular.
    """
    reference = _reference(layout.intervals, layout.ghosts, layout.kappa, point_count(layout))
    x = layout.unmapped(reference.points)
    values = values_at(x)
    is_flattened = ~np.array(are_suspect)[np.round(reference.points).astype(int)]
    envelope = (4 * reference.points * (1 - reference.points)) ** (-0.25 * is_flattened)
    return x, np.abs(values - reference.table(0)[1:-1] @ (reference.projector @ values)) / envelope[:, None]

"""Estimates the magnitude of each unknown, so that the least squares do not depend on the user's units.

The *scale* of an unknown is its largest measured magnitude (`largest_magnitudes`), with a floor that is set by the
unknowns that drive it (`Balance.scales_for`). Rows and updates are divided by it. The verdict is stricter, and gives
up an unknown's measured magnitude only if that is noise (`error_scales`).

Two estimates of the ratio of unknown i to unknown j come from the sizes of their terms:

- *Equilibration.* The magnitudes are chosen to make the terms of every equation as nearly equal as possible, by least
  squares on their logarithms.
- *Driving.* Each unknown is paired with the equation that governs it, by a maximum-product matching. Then j drives i
  with the ratio of their terms in the equation of i. The strongest chain of such ratios bounds what j can cause in i.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.discretization.rows import Rows
from kapi_sym.tolerances import NOISE_FACTOR

# An unknown's scale is at least this fraction of the magnitude that the other unknowns imply for it.
_SCALE_FLOOR = 1e-4
# An unknown that is only noise counts as zero if it is below this fraction, or below tol, of that implied magnitude.
_NEGLIGIBLE_FRACTION = 1e-7

# This is the weight of a boundary condition in the equilibration, relative to an equation. A condition's coefficient
# is a single value, which may be zero but for rounding. So it should link only unknowns that no equation links.
CONDITION_LINK_WEIGHT = 0.01
# With this weight each logarithm is pulled towards zero, which settles the factors that no equation determines.
_REGULARIZATION_WEIGHT = 1e-6
# A ratio that is estimated from the sizes of terms is rough, so the bound on driving is raised by this factor.
_DRIVING_SAFETY_FACTOR = 100
# This finite number stands for the logarithm of zero. Its exponential underflows to zero.
_LOG_OF_ZERO = -1e4


class Balance(NamedTuple):
    """How the magnitudes of the unknowns are related.

    Entry [i, j] of each matrix is a magnitude of unknown i that goes with a magnitude of 1 in unknown j.
    """

    driven: Array  # the most that j can cause in i through the equations
    # This is the same, except that without other knowledge i may be as large a number as j. Neither matrix exceeds the
    # ratio from equilibration.
    assumed: Array
    ratios: Array  # the rows in use: those of `driven` for an unknown that data drives, and otherwise of `assumed`
    governing: Array  # the index of the equation that governs each unknown, or -1 if there is none

    @classmethod
    def uniform(cls, count: int) -> "Balance":
        """Return the balance of `count` unknowns of equal magnitude, none of which drives another."""
        return cls(np.eye(count), np.ones((count, count)), np.ones((count, count)), np.arange(count))

    @property
    def scales(self) -> Array:
        """The magnitudes of the unknowns, up to a common factor, for use before any has been measured."""
        return np.asarray(self.assumed.max(axis=1))

    def with_data(self, equations: Collection[int], unknowns: Array) -> "Balance":
        """Return the balance, given which equations have a source and which unknowns have nonzero data.

        `equations` holds indices, and `unknowns` is a mask. An unknown that data drives, directly or through others,
        is not zero, however small it is beside them. So it is not assumed to be as large as they are.
        """
        if len(self.governing) == 1:  # All the ratios of a single unknown are 1.
            return self
        has_data = unknowns | [equation in equations for equation in self.governing]
        is_driven_by_data = (self.driven > 0) @ has_data
        return self._replace(ratios=np.where(is_driven_by_data[:, None], self.driven, self.assumed))

    def scales_for(self, measured: Array) -> Array:
        """Return the scale of each unknown, given the measured magnitudes."""
        return self.apply_floor(measured, _SCALE_FLOOR)

    def apply_floor(self, measured: Array, floor: float) -> Array:
        """Return the measured magnitudes, each raised to at least `floor` times the largest that any unknown implies.

        If all are zero, or any is not finite, return `scales` instead.
        """
        if len(measured) == 1 and 0 < measured[0] < np.inf:
            return measured * max(floor, 1.0)
        if not 0 < measured.max() < np.inf:
            return self.scales
        implied = (self.ratios * measured).max(axis=1)
        if not implied.all():
            implied = np.where(implied > 0, implied, (self.assumed * measured).max(axis=1))
        return np.maximum(measured, floor * implied)


_ONE_UNKNOWN = Balance.uniform(1)


def largest_magnitudes(values: Array) -> Array:
    """Return the largest finite magnitude of each unknown in `values` (unknown, point), or zero if it has none."""
    return np.asarray(np.abs(values).max(axis=1, initial=0.0, where=np.isfinite(values)))


def error_scales(measured: Array, implied: Array, errors: Array, tol: float) -> Array:
    """Return the magnitude to which each unknown's error is relative.

    That is its largest value, `measured`. If the unknown is zero to within its absolute error in `errors`, it is
    instead the magnitude that the other unknowns imply for it, `implied`.
    """
    is_noise = measured <= NOISE_FACTOR * errors
    is_negligible = measured <= max(_NEGLIGIBLE_FRACTION, tol) * implied
    return np.where((is_noise & is_negligible) | (measured == 0), implied, measured)


def balance_from_rows(rows: Rows) -> Balance:
    """Return the balance of the unknowns in the linearised rows of a steady problem."""
    unknown_count = len(rows.coefficients)
    if unknown_count == 1:
        return _ONE_UNKNOWN
    sizes = _term_sizes(rows)
    interior_sizes = []
    other_sizes = []
    equations_with_data: set[int] = set()
    unknowns_with_data = np.zeros(unknown_count, bool)
    for block, span in rows.blocks():
        block_sizes = sizes[:, span].reshape(unknown_count, len(block.statement.residuals), -1)
        mean_sizes = _mean_over_grid(block_sizes, block.measures).T  # (equation, unknown)
        if block.kind == "interior":
            interior_sizes.append(mean_sizes)
            equations_with_data.update(np.flatnonzero(rows.collocation.is_inhomogeneous[block].any(axis=1)))
        elif block.kind == "condition":
            other_sizes += [(equation_sizes, CONDITION_LINK_WEIGHT) for equation_sizes in mean_sizes]
            # A condition gives an unknown data only if it holds no other unknown.
            is_present = sizes[:, span] > 0
            has_one_unknown = is_present.sum(axis=0) == 1
            unknowns_with_data |= is_present @ (rows.collocation.is_inhomogeneous[block].ravel() & has_one_unknown)
        else:
            other_sizes += [(equation_sizes, 1.0) for equation_sizes in mean_sizes]
    return balance_from_term_sizes(np.array(interior_sizes), other_sizes).with_data(
        equations_with_data, unknowns_with_data
    )


def _term_sizes(rows: Rows) -> Array:
    """Return the size (unknown, row) of each unknown's terms, if it is a half sine wave of amplitude 1.

    Along each axis, the half wave spans the material that is longest along it.
    """
    collocation = rows.collocation
    geometry = collocation.instance.geometry
    materials = {cell.material for cell in collocation.cells}
    lengths = np.max([np.diff(material.box)[:, 0] for material in materials], axis=0)
    wave_sizes = derivative_sizes(lengths / np.pi, collocation.instance.program.derivatives)
    sizes = np.einsum("ukp,k->up", np.abs(rows.coefficients[:, :, : rows.count]), wave_sizes)
    if geometry.poles:  # Near the axis of a curvilinear system, terms in 1/r**2 have no finite mean without a weight.
        sizes = sizes * geometry.measure(rows.points[:, geometry.space]) ** 2
    return sizes


def _mean_over_grid(sizes: Array, measures: Array) -> Array:
    """Return the mean along the last axis, over the points that have a positive measure if there are any.

    That leaves out the points that crowd into a corner, where a coefficient may be unbounded.
    """
    is_on_grid = measures > 0
    if sizes.shape[-1] == len(measures) and is_on_grid.any():
        sizes = sizes[..., is_on_grid]
    return np.asarray(sizes.mean(axis=-1))


def balance_from_term_sizes(interior: Array, others: Iterable[tuple[Array, float]] = ()) -> Balance:
    """Return the balance that follows from the sizes of the terms, for unknowns of magnitude 1.

    `interior` is (material, equation, unknown). Each item of `others` is a further equation, such as a boundary
    condition: the size of each unknown's terms in it, and its weight in the equilibration.
    """
    unknown_count = interior.shape[-1]
    equations = [*((sizes, 1.0) for sizes in interior.reshape(-1, unknown_count)), *others]
    log_magnitudes = _equilibrate(equations, unknown_count)
    log_driving, governing = _strongest_chains(interior.max(axis=0))
    with np.errstate(over="ignore"):
        equilibrated = np.exp(log_magnitudes[:, None] - log_magnitudes)
        driven = _DRIVING_SAFETY_FACTOR * np.exp(log_driving)
    # At the equilibrated ratio, two unknowns would weigh equally. But an unknown need not be huge merely because it
    # has a tiny coefficient in another's equation, so that ratio is capped.
    assumed = np.minimum(equilibrated, np.maximum(driven, 1))
    return Balance(np.minimum(equilibrated, driven), assumed, assumed, governing)


def _equilibrate(equations: list[tuple[Array, float]], unknown_count: int) -> Array:
    """Return the logarithms of the magnitudes that make the terms of each equation most nearly equal.

    Each equation is given by the size of each unknown's terms in it, and by a weight.
    """
    identity = np.eye(unknown_count)
    matrices = [_REGULARIZATION_WEIGHT * identity]
    right_sides = [np.zeros(unknown_count)]
    for sizes, weight in equations:
        present = np.flatnonzero(sizes > 0)
        if len(present) > 1:
            # For each unknown that is present, log(size * magnitude) should equal its mean over those unknowns.
            log_sizes = np.log(sizes[present])
            matrices.append(weight * (identity[present] - identity[present].mean(axis=0)))
            right_sides.append(weight * (log_sizes.mean() - log_sizes))
    return np.linalg.lstsq(np.vstack(matrices), np.concatenate(right_sides))[0]


def _strongest_chains(sizes: Array) -> tuple[Array, Array]:
    """Return how strongly each unknown drives each other one, and the equation that governs each unknown.

    `sizes` is (equation, unknown). Entry [i, j] of the first result is the logarithm of the largest product of ratios
    along any chain from j to i. It is found by the Floyd-Warshall algorithm.
    """
    from scipy.optimize import linear_sum_assignment

    unknown_count = sizes.shape[1]
    log_sizes = np.log(sizes, out=np.full(sizes.shape, _LOG_OF_ZERO), where=sizes > 0)
    equations, unknowns = linear_sum_assignment(log_sizes, maximize=True)
    governing = np.full(unknown_count, -1)
    governing[unknowns] = equations
    # An unknown that has no equation may be driven without bound by any other.
    chains = np.full((unknown_count, unknown_count), -_LOG_OF_ZERO)
    chains[unknowns] = log_sizes[equations] - log_sizes[equations, unknowns, None]
    np.fill_diagonal(chains, 0)
    for via in range(unknown_count):
        chains = np.maximum(chains, chains[:, via, None] + chains[via])
    return chains, governing

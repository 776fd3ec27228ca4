"""This module bounds the eigenvalues that no interior wave accounts for, which are called outliers.

They have two causes:

- A *surface mode* decays away from a wall or an interface. For example, -u_xx = lambda*u with the Robin condition
  u_n = b*u has a mode that decays at the rate b, and whose eigenvalue is -b**2. In general, the rate is bounded by the
  fastest one at which two terms of a condition can balance. The dispersion relation turns that into an eigenvalue.
- A nonlocal term can move an eigenvalue by as much as its own size, in either direction.

The conditions at an interface are in the collocation's blocks of kind "join", and have points on both of its sides.
"""

import math
from collections.abc import Iterator

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.collocation import Block, Collocation
from kapi_sym.discretization.rows import Rows
from kapi_sym.features.operator.dispersion import coefficients_by_power, local_eigenvalues
from kapi_sym.geometry.domain import Geometry

# These rates of decay are sampled, in units of one over the size of the domain.
_DECAY_RATES = 2.0 ** np.arange(0, 44, 0.5)
# The value of a condition passes through zero only if its phase turns by more than this over all the rates. With less,
# the layer that meets the condition oscillates more than it decays.
_MIN_PHASE_CHANGE = 0.75 * np.pi
# A corner counts as having at least this opening, in radians, because there is no bound at a cusp.
_MIN_OPENING = 1e-3


def outlier_bounds(collocation: Collocation) -> Iterator[Array]:
    """Yield an array of eigenvalues for each block of rows that can cause outliers.

    At least one value in each array lies as far out as any mode that its block causes.
    """
    instance = collocation.instance
    rows = Rows(collocation, None)
    nonlocal_sizes = rows.nonlocal_sizes(rows.scales)
    for block, span in rows.blocks():
        if block.kind == "interior" and nonlocal_sizes[span].any():
            points = collocation.anchors[block.at]
            sizes = nonlocal_sizes[span].reshape(-1, block.points)
            yield np.hstack([local_eigenvalues(instance, points, 0j * points, sign * sizes) for sign in (1, -1)])
        elif block.kind in ("condition", "join") and block.normals is not None and block.normals.any():
            sizes = nonlocal_sizes[span].reshape(-1, block.points)
            decay_rates = _fastest_balanced_rates(collocation, block, block.normals, sizes)
            if (decay_rates > 0).any():
                yield _surface_mode_eigenvalues(collocation, block, block.normals, decay_rates)


def _points_by_side(collocation: Collocation, block: Block) -> list[Array]:
    """Return the points of a block: one array for a wall, and one for each side of an interface."""
    return [collocation.anchors[side] for side in (block.at, block.opposite) if side is not None]


def _surface_mode_eigenvalues(collocation: Collocation, block: Block, normals: Array, decay_rates: Array) -> Array:
    """Return the local eigenvalues of layers with these rates of decay, at the points where the rate is positive."""
    instance = collocation.instance
    has_mode = decay_rates > 0
    rates = _corner_factor(instance.geometry) * decay_rates[has_mode, None] * normals[has_mode]
    # A layer of fourth order oscillates as it decays, so a complex rate is tried as well.
    order = max(map(sum, instance.program.derivatives))
    eigenvalues = []
    for points in _points_by_side(collocation, block):
        for phase in (1, np.exp(1j * np.pi / order)):
            eigenvalues.append(local_eigenvalues(instance, points[has_mode], phase * rates))
    return np.hstack(eigenvalues)


def _corner_factor(geometry: Geometry) -> float:
    """Return how many times faster a mode decays in the sharpest corner of the domain than on a flat wall."""
    sharpest = min([np.pi, *(vertex.opening for vertex in geometry.vertices)])
    in_box_corner = math.sqrt(len(geometry.space))
    return max(in_box_corner, 1 / math.sin(max(sharpest, _MIN_OPENING) / 2))


def _fastest_balanced_rates(collocation: Collocation, block: Block, normals: Array, nonlocal_sizes: Array) -> Array:
    """Return for each point the fastest rate of decay at which two terms of a condition balance, or zero if none do.

    `nonlocal_sizes` (equation, point) is the size of each row's nonlocal terms. They count as a derivative of one order
    below the row's highest.
    """
    instance = collocation.instance
    result = np.zeros(block.points)
    coefficients, highest_orders = _normal_coefficients(collocation, block, normals)
    term_counts = coefficients.any(axis=1).sum(axis=(0, 1)) + (nonlocal_sizes > 0)
    can_balance = (term_counts > 1).any(axis=0)
    if not can_balance.any():
        return result
    coefficients = coefficients[..., can_balance]
    highest_orders = highest_orders[:, can_balance]
    nonlocal_sizes = nonlocal_sizes[:, can_balance]

    rates = _DECAY_RATES / instance.geometry.lengths.max()
    points = collocation.anchors[block.at][can_balance]
    terms = _condition_terms(collocation, coefficients, points, normals[can_balance], rates)
    # Two terms balance between two rates if the largest term changes there. The index -1 is for the nonlocal term.
    local_terms = np.abs(terms).sum(axis=-1).reshape(*terms.shape[:4], -1)  # (rate, equation, point, root, term)
    nonlocal_term = (nonlocal_sizes * rates[:, None, None] ** (highest_orders - 1.0))[..., None]
    largest_term = np.where(nonlocal_term > local_terms.max(axis=-1), -1, local_terms.argmax(axis=-1))
    is_balanced = largest_term[1:] != largest_term[:-1]
    if instance.program.orders.max() <= 2:
        # A single layer must meet a local condition on one unknown by itself, so terms of one sign never balance.
        has_one_unknown = (coefficients.any(axis=(0, 2)).sum(axis=0) == 1) & (nonlocal_sizes == 0)
        passes_zero = _passes_through_zero(terms.sum(axis=(-3, -2, -1)))
        is_balanced = np.where(has_one_unknown[..., None], passes_zero, is_balanced)
    result[can_balance] = (is_balanced.any(axis=(1, 3)) * rates[1:, None]).max(axis=0)
    return result


def _condition_terms(
    collocation: Collocation, coefficients: Array, points: Array, normals: Array, rates: Array
) -> Array:
    """Return the terms coefficient * rate**order * eigenvalue**power of a condition, for a layer with each rate.

    The eigenvalue is each root of the dispersion relation for that layer. `coefficients` comes from
    `_normal_coefficients`. The result has shape (rate, equation, point, root, power, order, unknown).
    """
    rate_vectors = (rates[:, None, None] * normals).reshape(-1, points.shape[1])
    eigenvalues = local_eigenvalues(collocation.instance, np.tile(points, (len(rates), 1)), rate_vectors)
    eigenvalues = eigenvalues.reshape(len(rates), len(points), -1)
    eigenvalue_powers = eigenvalues[..., None] ** np.arange(len(coefficients))
    rate_powers = np.vander(rates, coefficients.shape[2], increasing=True)
    return np.einsum("dumep,rm,rpvd->repvdmu", coefficients, rate_powers, eigenvalue_powers)


def _passes_through_zero(values: Array) -> Array:
    """Return between which successive entries along the first axis some complex values pass through or near zero.

    That is where their phase turns fastest, provided that it turns by most of a half turn in all.
    """
    phase_changes = np.abs(np.angle(values[1:] * values[:-1].conj()))
    return (phase_changes > phase_changes.max(axis=0) / 2) & (phase_changes.sum(axis=0) > _MIN_PHASE_CHANGE)


def _normal_coefficients(collocation: Collocation, block: Block, normals: Array) -> tuple[Array, Array]:
    """Return a condition's coefficients for a solution that varies only along the normal, and its highest orders.

    The shapes are (power of the eigenvalue, unknown, order of the derivative, equation, point) and (equation, point).
    An unknown of lower order counts as a derivative, so that a pressure ranks with the slope of a velocity.

    At an interface, the coefficients of the two sides are added in the highest order, because both layers contribute.
    In the lower orders they are subtracted, because only their jump counts.
    """
    instance = collocation.instance
    derivatives = np.array(instance.program.derivatives)
    order_by_unknown = instance.program.orders.max(axis=1)
    effective_orders = derivatives.sum(axis=1) + (order_by_unknown.max() - order_by_unknown)[:, None]
    orders = np.arange(effective_orders.max() + 1)
    has_order = effective_orders[..., None] == orders  # (unknown, derivative, order)
    normal_factors = np.prod(normals ** derivatives[:, None], axis=2)  # (derivative, point)
    by_side = []
    for points in _points_by_side(collocation, block):
        by_derivative = coefficients_by_power(instance, block.statement, points, normals)
        by_side.append(np.einsum("dukep,kp,ukm->dumep", by_derivative, normal_factors, has_order))

    coefficients = by_side[0]
    highest_orders = (coefficients.any(axis=(0, 1)) * orders[:, None, None]).max(axis=0)
    if len(by_side) == 2:
        is_highest = orders[:, None, None] == highest_orders
        coefficients = coefficients + np.where(is_highest, by_side[1], -by_side[1])
    return coefficients, highest_orders

"""Bounds on the eigenvalues that no wave has: of modes that cling to a wall or a join, or feed on a nonlocal term."""

import math
from collections.abc import Iterator

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.collocation import Block, Collocation
from kapi_sym.discretization.rows import Rows
from kapi_sym.features.operator.dispersion import coefficients, frozen
from kapi_sym.geometry.domain import Geometry

_RATES = 2.0 ** np.arange(0, 44, 0.5)  # of a layer's decay, times the size of the domain
_HALF_TURN = 0.75 * np.pi  # of a row's phase over all rates; with less, its layer oscillates more than it decays
_SHARPEST = 1e-3  # radians; at a cusp there is no bound


def outliers(collocation: Collocation) -> Iterator[Array]:
    """For each cause, some eigenvalues of which one lies at least as far out as its modes."""
    instance, rows = collocation.instance, Rows(collocation, None)
    by_row, order = rows.nonlocal_sizes(rows.scales), max(map(sum, instance.program.derivatives))
    for block, span in rows.blocks():
        if block.kind == "interior" and by_row[span].any():
            points, sizes = collocation.anchors[block.at], by_row[span].reshape(-1, block.points)
            yield np.hstack([frozen(instance, points, 0j * points, sign * sizes) for sign in (1, -1)])
        elif block.kind in ("condition", "join") and block.normals is not None and block.normals.any():
            rates = _layer_rates(collocation, block, block.normals, by_row[span].reshape(-1, block.points))
            if (own := rates > 0).any():
                layers = _in_corners(instance.geometry) * rates[own, None] * block.normals[own]
                sides = [collocation.anchors[at][own] for at in filter(None, (block.at, block.opposite))]
                turns = 1, np.exp(1j * np.pi / order)  # a layer of fourth order oscillates as it decays
                yield np.hstack([frozen(instance, points, turn * layers) for points in sides for turn in turns])


def _in_corners(geometry: Geometry) -> float:
    """How much faster a mode decays that clings to both sides of the sharpest corner."""
    openings = [vertex.opening for vertex in geometry.vertices]
    return max(math.sqrt(len(geometry.space)), 1 / math.sin(max(min([np.pi, *openings]), _SHARPEST) / 2))


def _layer_rates(collocation: Collocation, block: Block, normals: Array, reaching: Array) -> Array:
    """By point, the fastest decay at which two terms of a row can balance, as in u_n = b*u; or zero.

    `reaching` is the size of each row's nonlocal terms, which count as one order below its highest.
    """
    instance, found = collocation.instance, np.zeros(block.points)
    by_order, top = _across(collocation, block, normals)
    own = (by_order.any(axis=1).sum(axis=(0, 1)) + (reaching > 0) > 1).any(axis=0)
    if not own.any():
        return found
    by_order, top, reaching = by_order[..., own], top[:, own], reaching[:, own]
    rates, points = _RATES / instance.geometry.lengths.max(), collocation.anchors[block.at][own]
    layers = (rates[:, None, None] * normals[own]).reshape(-1, points.shape[1])
    values = frozen(instance, np.tile(points, (len(rates), 1)), layers).reshape(len(rates), len(points), -1)
    powers, steepness = values[..., None] ** np.arange(len(by_order)), np.vander(rates, by_order.shape[2], True)
    terms = np.einsum("dumep,rm,rpvd->repvdmu", by_order, steepness, powers)  # r is the rate, and v the root
    sizes = np.abs(terms).sum(axis=-1).reshape(*terms.shape[:4], -1)
    far = (reaching * rates[:, None, None] ** (top - 1.0))[..., None]
    leading = np.where(far > sizes.max(axis=-1), -1, sizes.argmax(axis=-1))
    balanced = leading[1:] != leading[:-1]
    if instance.program.orders.max() <= 2:  # one layer must meet such a row alone, so terms of one sign never balance
        alone, sums = (by_order.any(axis=(0, 2)).sum(axis=0) == 1) & (reaching == 0), terms.sum(axis=(-3, -2, -1))
        turns = np.abs(np.angle(sums[1:] * sums[:-1].conj()))
        turned = (turns > turns.max(axis=0) / 2) & (turns.sum(axis=0) > _HALF_TURN)
        balanced = np.where(alone[..., None], turned, balanced)
    found[own] = (balanced.any(axis=(1, 3)) * rates[1:, None]).max(axis=0)
    return found


def _across(collocation: Collocation, block: Block, normals: Array) -> tuple[Array, Array]:
    """The coefficients (power, unknown, order, equation, point) along the normal, and each row's highest order.

    A pressure counts as a slope. At a join the layers of both sides add in the highest order; of the rest, the jump.
    """
    instance, derivatives = collocation.instance, np.array(collocation.instance.program.derivatives)
    highest = instance.program.orders.max(axis=1)
    orders = derivatives.sum(axis=1) + (highest.max() - highest)[:, None]
    slants, levels = np.prod(normals ** derivatives[:, None], axis=2), np.arange(orders.max() + 1)
    sides = (collocation.anchors[at] for at in filter(None, (block.at, block.opposite)))
    stated = (coefficients(instance, block.statement, points, normals) for points in sides)
    here, *there = (np.einsum("dukep,kp,ukm->dumep", each, slants, orders[..., None] == levels) for each in stated)
    top = (here.any(axis=(0, 1)) * levels[:, None, None]).max(axis=0)
    return here + sum(np.where(levels[:, None, None] == top, each, -each) for each in there), top

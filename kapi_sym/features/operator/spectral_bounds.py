"""Where a spectrum begins and which way it runs, from the equations frozen at points and at short and long waves."""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import largest
from kapi_sym.discretization.collocation import Collocation
from kapi_sym.features.operator.dispersion import frozen
from kapi_sym.features.operator.outliers import outliers
from kapi_sym.geometry.samples import interior_samples

_WAVES = 2.0 ** np.arange(24)  # times the longest that fits the domain
_SHORTEST = 1e14  # the same, for a wave in which only the highest derivatives count
_MOST_POINTS = 400
_ALONG_AXIS = 0.1  # of its size: with a smaller real part, an eigenvalue runs off to no side


class Outline(NamedTuple):
    direction: int  # in which the real parts run off; zero if both ways, or neither
    least: float  # about the least of the real parts times the direction; minus infinity if there may be none
    typical: float  # the same at most points
    gap: float  # between the first eigenvalues, roughly
    outliers: list[float]  # how far out the modes may lie that cling to a wall or a join, or feed on a nonlocal term
    height: float = 0.0  # how far from the real axis a low eigenvalue may lie


def outline(collocation: Collocation) -> Outline:
    """Its instance has zero for the eigenvalue, and its points resolve the coefficients."""
    instance, inner = collocation.instance, (block for block in collocation.blocks if block.kind == "interior")
    points = np.vstack([collocation.anchors[block.at] for block in inner])
    longest = 1j * np.pi / instance.geometry.lengths
    even = interior_samples(instance.geometry)
    some = np.vstack([even, points[:: 1 + len(points) // _MOST_POINTS]])
    first = frozen(instance, points, np.tile(longest, (len(points), 1)))
    if not first.size:
        return Outline(0, 0.0, 0.0, 1.0, [])
    waves = np.outer(_WAVES, longest).repeat(len(some), axis=0)
    roots = frozen(instance, np.tile(some, (len(_WAVES), 1)), waves).reshape(len(_WAVES), len(some), -1)
    gap = float(np.median(np.abs(np.subtract(*np.sort_complex(roots[:2, : len(even)]))))) / 3 or 1.0
    shortest = frozen(instance, even, np.tile(_SHORTEST * longest, (len(even), 1)))
    sides = np.sign(shortest.real) * (np.abs(shortest.real) > _ALONG_AXIS * np.abs(shortest))
    # Where the eigenvalue multiplies a nonlocal term, its weight may have either sign.
    if sides.min() != sides.max() or not sides.any() or instance.program.interior.power(1).nonlocal_terms:
        return Outline(0, -np.inf, 0.0, gap, [])
    direction = int(sides.min())
    lows = (direction * roots.real).min(axis=(0, 2))
    far = [float((direction * each.real).min()) for each in outliers(collocation)]
    least, typical = min(lows.min(), (direction * first.real).min(), *far), np.median(lows[: len(even)])
    height = largest(np.append(frozen(instance, points, 0j * points).imag, [] if instance.program.real else far))
    return Outline(direction, float(least), float(typical), gap, [direction * each for each in far], height)

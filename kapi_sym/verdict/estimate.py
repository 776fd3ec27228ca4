"""The error estimate: from two solutions on different layouts, never from a residual alone."""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.steady.trial import Checked, Trial
from kapi_sym.verdict.conditioning import is_singular, rounding_error

_NOTHING = 1e-7  # an unknown this small beside the others, and all noise, is zero
_ALL_NOISE = 5  # times its error: an unknown no larger than this has no digit of its own
_FINE_MARGIN = 2  # errors fall less regularly than residuals do


class Comparison(NamedTuple):
    error: float
    place: Array  # of the largest difference
    singular: bool  # some function is free, or as good as free
    witness: tuple[Field, float]  # the other solution, and the share of the difference that counted


def magnitudes(measured: Array, beside_others: Array, errors: Array, tol: float) -> Array:
    """What each unknown's error is relative to: its largest magnitude, unless it is zero to within that error."""
    vanishes = (measured <= _ALL_NOISE * errors) & (measured <= max(_NOTHING, tol) * beside_others)
    return np.where(vanishes | (measured == 0), beside_others, measured)


def differences(coarse: Trial, fine: Trial) -> Array:
    """The largest relative difference at each of the second trial's points."""
    gaps = np.abs(fine.values - coarse.field.values(fine.points))
    scales = magnitudes(fine.measured, fine.balance.floored(fine.measured, 1.0), gaps.max(axis=1), fine.task.tol)
    return np.nan_to_num(gaps / scales[:, None], nan=np.inf).max(axis=0)


def share_of_fine(coarse: Checked, fine: Checked, least: float) -> float:
    """The difference is the coarse layout's error; the fine one's is smaller, by about the ratio of their residuals."""
    return min(max(_FINE_MARGIN * fine.residual / max(coarse.residual, 1e-300), least), 1.0)


def compare(coarse: Trial, fine: Trial, share: float = 1.0) -> Comparison:
    shares = share * differences(coarse, fine)
    singular = is_singular(coarse, fine)
    error = max(largest(shares), rounding_error(fine), fine.remainder, 1.0 if singular else 0.0)
    return Comparison(error, fine.points[shares.argmax()], singular, (coarse.field, share))

"""Estimates the error of a steady solution from its difference to a solution on another layout.

The estimate never rests on a residual alone. It is the largest of

- a fraction of the largest relative difference between the two solutions;
- the error that is left if the solutions converge slowly, as they do at a singular point;
- the amplified rounding error of the finer one;
- the update norm at which its nonlinear iteration stopped.
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, all_finite, max_abs
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.scales import error_scales
from kapi_sym.discretization.trial import Trial, ValidatedField
from kapi_sym.verdict.conditioning import is_singular, rounding_error

# The ratio of two layouts' errors is taken as this multiple of the ratio of their residuals, because errors fall less
# regularly than residuals do.
_ERROR_RATIO_SAFETY_FACTOR = 2
# A spacing that shrinks by a fifth leaves about this much of the error at the point where a solution is like r^(2/3).
_SLOWEST_RATIO = 0.87


class Comparison(NamedTuple):
    """The result of comparing a trial with one on a coarser layout."""

    error: float  # the estimated relative error of the finer trial; at least 1 if the problem is singular
    place: Array  # the point at which the difference is largest
    is_singular: bool  # whether some function is free, or as good as free
    condition_estimate: float
    comparison_solution: tuple[Field, float]  # the coarser solution, and the fraction of the difference that counted


def relative_differences(coarse: Trial, fine: Trial) -> Array:
    """Return, at each of the second trial's points, the largest relative difference in any unknown."""
    differences = np.abs(fine.values - fine.values_of(coarse.field))
    implied = fine.balance.apply_floor(fine.magnitudes, 1.0)
    scales = error_scales(fine.magnitudes, implied, differences.max(axis=1), fine.task.tol)
    largest: Array = (differences / scales[:, None]).max(axis=0)
    return largest if all_finite(largest) else np.nan_to_num(largest, nan=np.inf)


def fine_error_fraction(coarse: ValidatedField, fine: ValidatedField, minimum: float) -> float:
    """Return the fraction, between `minimum` and 1, of two solutions' difference that counts as the finer one's error.

    The difference is about the coarse layout's error. The fine one's is smaller by about the ratio of their residuals.
    """
    ratio = _ERROR_RATIO_SAFETY_FACTOR * fine.residual / max(coarse.residual, 1e-300)
    return min(max(ratio, minimum), 1.0)


def slow_convergence_error(coarse: Trial, fine: Trial, difference: float) -> float:
    """Return the error of `fine` by Richardson's extrapolation, with the ratio of the residuals for that of the errors.

    At a singular point two similar layouts differ by much less than either is wrong. The scaled residual there is still
    at least the error. It therefore bounds the result, which matters when residuals have stopped falling at rounding.
    """
    if not fine.may_converge_slowly:
        return 0.0
    ratio = min(fine.residual / max(coarse.residual, 1e-300), _SLOWEST_RATIO)
    return min(_ERROR_RATIO_SAFETY_FACTOR * difference * ratio / (1 - ratio), fine.residual)


def compare(coarse: Trial, fine: Trial, error_fraction: float = 1.0) -> Comparison:
    """Estimate the error of `fine`, counting `error_fraction` of its difference from `coarse`."""
    differences = relative_differences(coarse, fine)
    difference = max_abs(differences)
    discretization_error = max(error_fraction * difference, slow_convergence_error(coarse, fine, difference))
    examined, other = (
        (fine, coarse) if fine.has_cheap_solves else sorted([coarse, fine], key=lambda trial: trial.kernels)
    )
    singular = is_singular(examined, other)
    error = max(discretization_error, rounding_error(examined), fine.update_norm, 1.0 if singular else 0.0)
    place = fine.point(int(differences.argmax()))
    return Comparison(error, place, singular, examined.condition_estimate, (coarse.field, error_fraction))

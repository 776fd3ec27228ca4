"""Estimates the errors of eigenvalues and of their modes, by comparing the results on two layouts.

The eigenvalues of the two layouts are paired one to one, by a linear assignment that minimises their distances. A mode
is compared with the span of the other layout's modes of about the same eigenvalue. That makes the comparison
independent of normalisation, and of the basis that was chosen for a multiple eigenvalue.
"""

from collections.abc import Sequence

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.ansatz.field import evaluate_fields
from kapi_sym.discretization.pencil import Mode
from kapi_sym.tolerances import NOISE_FACTOR
from kapi_sym.verdict.near_zero import near_zero_note

# An eigenvalue below this fraction of tol times the largest one counts as zero, whatever its error is.
_ZERO_FRACTION_OF_TOL = 1e-3
# No error is below this fraction of the largest eigenvalue found. Two layouts agree more closely only by chance.
_ROUNDING_FRACTION = 1e-15
# This fraction of the difference between two layouts' modes counts as error. A mode need only be accurate to ten times
# tol, and its difference is typically far larger than its eigenvalue's.
_MODE_ERROR_FRACTION = 0.25
# Eigenvalues within this fraction of their size form a cluster. Their separate modes are ill-conditioned, so only the
# span of those modes is compared.
_CLUSTER_WIDTH = 1e-3


def value_errors(coarse: Array, fine: Array, count: int, tol: float) -> Array:
    """Return the relative errors of the first `count` eigenvalues in `fine`.

    An error is relative to its eigenvalue. If that is zero to within its error, and below tol times the largest
    eigenvalue, the error is relative to the largest instead.
    """
    if min(len(coarse), len(fine)) < count:
        return np.full(count, np.inf)
    errors = absolute_errors(coarse, fine, count)
    sizes = np.abs(fine[:count])
    largest_size = max_abs(fine)
    noise_level = np.maximum(NOISE_FACTOR * errors, _ZERO_FRACTION_OF_TOL * tol * largest_size)
    is_zero = (sizes <= tol * largest_size) & (sizes <= noise_level)
    scales = np.where(is_zero, largest_size, sizes)
    return np.asarray(errors / np.maximum(scales, 1e-300))


def absolute_errors(coarse: Array, fine: Array, count: int) -> Array:
    """Return the absolute errors of the first `count` eigenvalues in `fine`. All are infinite if there are too few.

    The first `count` of each layout are given distinct partners on the other, so an eigenvalue that either layout
    skipped shows as a large error.
    """
    from scipy.optimize import linear_sum_assignment

    if min(len(coarse), len(fine)) < count:
        return np.full(count, np.inf)
    distances = np.abs(fine[:, None] - coarse)
    from_fine = distances[:count]
    from_coarse = distances[:, :count].T
    fine_errors = from_fine[linear_sum_assignment(from_fine)]
    coarse_errors = from_coarse[linear_sum_assignment(from_coarse)]
    # A coarse eigenvalue that is farther from its partner than any fine one is may be missing from the fine layout.
    skipped_errors = np.where(coarse_errors > fine_errors.max(), coarse_errors, 0)
    return np.asarray(np.maximum(fine_errors, skipped_errors))


def notes_on_values(name: str, values: Array, errors: Sequence[float], tol: float) -> list[str]:
    """Return a note on each eigenvalue that meets tol only relative to the largest, and not relative to itself.

    `name` is the eigenvalue's symbol, and `errors` are absolute. `values` may go on beyond those that have `errors`.
    """
    remedy = "unless its mode is a rigid motion or a constant, tighten tol"
    notes = []
    for number, (value, error) in enumerate(zip(values, errors, strict=False), 1):
        error = max(error, _ROUNDING_FRACTION * max_abs(values))
        notes.append(near_zero_note(f"{name}_{number}", abs(value), error, tol, "the other eigenvalues", remedy))
    return [note for note in notes if note]


def mode_errors(coarse: Sequence[Mode], fine: Sequence[Mode]) -> Array:
    """Return the error of each fine mode, in a form that can be compared with tol.

    It comes from the largest relative residual of a least-squares fit by the coarse modes of about the same eigenvalue.
    """
    points = fine[0].points
    coarse_eigenvalues = np.array([mode.value for mode in coarse])
    largest_eigenvalue = max_abs(np.array([mode.value for mode in fine]))
    coarse_shapes = evaluate_fields([mode.field for mode in coarse], points)
    fine_shapes = evaluate_fields([mode.field for mode in fine], points)
    errors = []
    for mode, shape in zip(fine, fine_shapes, strict=True):
        distances = np.abs(coarse_eigenvalues - mode.value)
        # An eigenvalue near zero takes its size from the largest, so that a cluster round zero is recognised too.
        size = max(abs(mode.value), _CLUSTER_WIDTH * largest_eigenvalue)
        cluster = np.flatnonzero(distances <= 2 * distances.min() + _CLUSTER_WIDTH * size).tolist()
        scales = mode.scales[:, None]
        span = np.transpose([(coarse_shapes[k] / scales).ravel() for k in cluster])
        target = (shape / scales).ravel()
        errors.append(max_abs(target - span @ np.linalg.lstsq(span, target)[0]))
    return _MODE_ERROR_FRACTION * np.array(errors)

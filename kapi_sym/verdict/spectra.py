"""The error of some eigenvalues and of their modes, from two layouts."""

from collections.abc import Sequence

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.discretization.ansatz.field import values_of
from kapi_sym.discretization.steady.pencil import Mode
from kapi_sym.verdict.status import PROMISE

_ALL_NOISE = 5  # times its error: an eigenvalue no larger than this, and under tol beside the largest, is zero
_ROUNDING = 1e-15  # of the largest eigenvalue found: two layouts agree more closely only by chance
_MODE_SHARE = 0.25  # a mode is only promised to ten times tol, and its difference runs far above its eigenvalue's
_MIXING = (
    1e-3  # of their size: the modes of eigenvalues so close are told apart by little, so only their span is compared
)


def value_errors(coarse: Array, fine: Array, count: int, tol: float) -> Array:
    """Relative, for the first `count` of the fine ones. One that is zero is judged beside the largest."""
    if min(len(coarse), len(fine)) < count:
        return np.full(count, np.inf)
    errors = absolute_errors(coarse, fine, count)
    sizes, top = np.abs(fine[:count]), largest(fine)
    sizes = np.where((sizes <= tol * top) & (sizes <= np.maximum(_ALL_NOISE * errors, 1e-3 * tol * top)), top, sizes)
    return np.asarray(errors / np.maximum(sizes, 1e-300))


def absolute_errors(coarse: Array, fine: Array, count: int) -> Array:
    """Each eigenvalue has its own partner on the other layout, so a skipped one shows."""
    from scipy.optimize import linear_sum_assignment

    if min(len(coarse), len(fine)) < count:
        return np.full(count, np.inf)
    gaps = np.abs(fine[:, None] - coarse)
    own = gaps[:count][linear_sum_assignment(gaps[:count])]
    lost = gaps[:, :count].T[linear_sum_assignment(gaps[:, :count].T)]
    return np.asarray(np.maximum(own, np.where(lost > own.max(), lost, 0)))


def notes_on_values(name: str, values: Array, errors: Sequence[float], tol: float) -> list[str]:
    """For the eigenvalues that met tol only beside the others. `values` may go on beyond those with `errors`."""
    notes, mend = [], "unless its mode is a rigid motion or a constant, tighten tol"
    for number, (value, error) in enumerate(zip(values, errors, strict=False), 1):
        error = max(error, _ROUNDING * largest(values))
        if abs(value) <= PROMISE * error:
            notes.append(f"{name}_{number} cannot be told from zero, since its error is about {error:.1g}; {mend}")
        elif error > PROMISE * tol * abs(value):
            known = f"is known only to {error / abs(value):.1g} of its own size"
            notes.append(f"{name}_{number} is near zero beside the other eigenvalues, and {known}")
    return notes


def mode_errors(coarse: Sequence[Mode], fine: Sequence[Mode]) -> Array:
    """Of each fine mode: what the coarse modes of about its eigenvalue cannot make of it, relative like tol."""
    points, errors = fine[0].points, []
    values, spread = np.array([mode.value for mode in coarse]), largest(np.array([mode.value for mode in fine]))
    shapes, wanted = (values_of([mode.field for mode in modes], points) for modes in (coarse, fine))
    for mode, shape in zip(fine, wanted, strict=True):
        distances = np.abs(values - mode.value)
        near = np.flatnonzero(
            distances <= 2 * distances.min() + _MIXING * max(abs(mode.value), _MIXING * spread)
        ).tolist()
        scales = mode.checks.scales[:, None]
        span, own = np.transpose([(shapes[k] / scales).ravel() for k in near]), (shape / scales).ravel()
        errors.append(largest(own - span @ np.linalg.lstsq(span, own)[0]))
    return _MODE_SHARE * np.array(errors)

"""How far a system amplifies errors, and whether some function is left free."""

import numpy as np

from kapi_sym.arrays import EPSILON, Array, largest
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.steady.newton import WEIGHT_FLOOR
from kapi_sym.discretization.steady.trial import Trial

AMPLIFYING = 1e3  # a gain below which rounding is too small to be worth measuring
SINGULAR_GAIN = 1e11  # only the ridge holds such a system
_SUSPICIOUS_GAIN = 3e4  # sound problems stay below this, unless they have a lever
_LEVER_GAIN = 300  # per unit of length over width
_ROUNDING_SHARE = 0.7  # of epsilon times the gain, which is the largest of several draws
_NOISE_SHARE = 0.3  # of the response to a residual with random signs, which is mostly not noise
_SAME_ANSWER = 0.3  # two layouts' responses differ by less than this share, unless the ridge made them


def rounding_error(trial: Trial) -> float:
    """Two layouts can agree by chance when rounding is amplified along one function, so that has its own bound."""
    return max(
        _ROUNDING_SHARE * EPSILON * trial.gain,
        _NOISE_SHARE * _noise_response(trial) if trial.gain > AMPLIFYING else 0.0,
    )


def is_singular(coarse: Trial, fine: Trial) -> bool:
    return fine.gain > SINGULAR_GAIN or (fine.gain > _expected_gain(fine) and _has_free_function(coarse, fine))


def _noise_response(trial: Trial) -> float:
    """How far the solution would move if its residual were noise, as that of a sharp source's own rounding is."""
    rows, some = trial.system.rows, trial.some_points
    residuals = rows.residuals_at(rows.collocation.jets(trial.field))
    scales = trial.balance.floored(trial.measured, WEIGHT_FLOOR)[:, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, rows.count))
    return max(largest(trial.system.respond(sign * residuals).values(some) / scales) for sign in signs)


def _expected_gain(trial: Trial) -> float:
    """The most that a well-posed problem shows. On a line, an error at the narrowest kernel has a long lever."""
    lever = (
        np.diff(trial.task.box).max() / min(layout.widths.min() for layout in trial.layouts)
        if trial.task.tuning.point_boundary
        else 0.0
    )
    return max(_SUSPICIOUS_GAIN, _LEVER_GAIN * lever)


def _has_free_function(coarse: Trial, fine: Trial) -> bool:
    """Push both systems along their most amplified function: a well-posed one gives way, and the same way twice."""
    rows, pushes = fine.system.rows, [_forcing(trial, fine.system.noise[0]) for trial in (coarse, fine)]
    responses = [trial.system.respond(push) for trial, push in zip((coarse, fine), pushes, strict=True)]
    unmet = (rows.applied(rows.collocation.jets(responses[1])) - pushes[1]) * rows.weights
    first, second = (response.values(fine.points) / rows.scales[:, None] for response in responses)
    gives_way = np.linalg.norm(unmet) < _SAME_ANSWER * np.linalg.norm(pushes[1] * rows.weights)
    return not (gives_way and largest(first - second) < _SAME_ANSWER * largest(second))


def _forcing(trial: Trial, shape: Function) -> Array:
    """The shape as a source in each equation, in that equation's units."""
    rows = trial.system.rows
    derivatives = trial.task.instance.program.derivatives
    slow = np.prod(np.diff(trial.task.box)[:, 0] ** -np.array(derivatives, float), axis=1)
    values = shape.jets(rows.collocation.points, derivatives[:1]).real * slow[:, None]
    forcing = rows.magnitudes(np.maximum(values, 0)) - rows.magnitudes(np.minimum(values, 0))
    for block, span in rows.blocks():
        forcing[span] *= block.kind == "interior"
    return forcing

"""Estimates the rounding error of a trial, and tests whether its problem leaves some function free.

Both rest on the trial's condition estimate, which is the largest relative response of the solution to unit white noise
in the scaled rows. A *free function* is a null function of the linearised problem, such as the constant in a pure
Neumann problem. Any multiple of it can be added to a solution, and only the ridge then decides how much.
"""

import numpy as np

from kapi_sym.arrays import EPSILON, Array, derivative_sizes, max_abs
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.steady.trial import Trial

# Below this condition estimate, amplified rounding is too small to be worth measuring.
AMPLIFYING_CONDITION = 1e3
# Above this one the system counts as singular with no further test, since only the ridge determines its solution.
SINGULAR_CONDITION = 1e11
# Well-posed problems stay below this condition estimate, except in 1D with very narrow kernels.
_MAX_USUAL_CONDITION = 3e4
# There they may reach this multiple of the domain's length over the narrowest kernel's width.
_CONDITION_PER_WIDTH_RATIO = 300

# The rounding error is this fraction of machine epsilon times the condition estimate, because that estimate is the
# largest of several random draws.
_ROUNDING_FRACTION = 0.7
# Only this fraction of the response to the residual with random signs counts as error, because most of a residual is
# not noise.
_NOISE_FRACTION = 0.3
# That response is the largest for this many draws of the signs.
_SIGN_DRAWS = 3
# In the test for a free function, a well-posed system leaves less than this fraction of the source unmet. Its responses
# on two layouts also differ by less than this fraction, which those that the ridge determines do not.
_RESPONSE_TOLERANCE = 0.3


def rounding_error(trial: Trial) -> float:
    """Return the relative error that amplified rounding may cause in a trial.

    Two layouts can agree by chance when rounding is amplified along a single function, so this is bounded separately.
    """
    from_epsilon = _ROUNDING_FRACTION * EPSILON * trial.condition_estimate
    from_residual = 0.0
    if trial.condition_estimate > AMPLIFYING_CONDITION:
        from_residual = _NOISE_FRACTION * _response_to_residual_noise(trial)
    return max(from_epsilon, from_residual)


def is_singular(coarse: Trial, fine: Trial) -> bool:
    """Return whether the problem leaves some function free, or as good as free, judging by two trials of it."""
    if fine.condition_estimate > SINGULAR_CONDITION:
        return True
    return fine.condition_estimate > _max_well_posed_condition(fine) and _has_free_function(coarse, fine)


def _response_to_residual_noise(trial: Trial) -> float:
    """Return the relative change in the solution if its residual were noise, as a sharp source's rounding error is."""
    rows = trial.system.rows
    points = trial.subsampled_points
    residuals = rows.residuals_at(rows.collocation.jets(trial.field))
    scales = trial.scales[:, None]
    draws = np.random.default_rng(0).choice([-1.0, 1.0], (_SIGN_DRAWS, rows.count))
    return max(max_abs(trial.system.response_to(signs * residuals).values(points) / scales) for signs in draws)


def _max_well_posed_condition(trial: Trial) -> float:
    """Return the largest condition estimate that a well-posed problem is expected to show on this layout.

    In 1D, an error in the slope at the narrowest kernel acts over the whole length of the domain.
    """
    if not trial.task.tuning.is_1d:
        return _MAX_USUAL_CONDITION
    length_over_width = np.diff(trial.task.box).max() / min(layout.widths.min() for layout in trial.layouts)
    return max(_MAX_USUAL_CONDITION, _CONDITION_PER_WIDTH_RATIO * length_over_width)


def _has_free_function(coarse: Trial, fine: Trial) -> bool:
    """Return whether the most amplified function is free, by using it as a source on both layouts.

    A well-posed problem has a solution for that source, and both layouts find the same one. A singular problem either
    cannot meet the source (the Fredholm alternative), or has responses that depend on the layout.
    """
    most_amplified = fine.system.noise_responses[0]
    coarse_source = _as_source(coarse, most_amplified)
    fine_source = _as_source(fine, most_amplified)
    coarse_response = coarse.system.response_to(coarse_source)
    fine_response = fine.system.response_to(fine_source)

    rows = fine.system.rows
    unmet = (rows.apply(rows.collocation.jets(fine_response)) - fine_source) * rows.weights
    is_solvable = np.linalg.norm(unmet) < _RESPONSE_TOLERANCE * np.linalg.norm(fine_source * rows.weights)

    coarse_values = coarse_response.values(fine.points) / rows.scales[:, None]
    fine_values = fine_response.values(fine.points) / rows.scales[:, None]
    responses_agree = max_abs(coarse_values - fine_values) < _RESPONSE_TOLERANCE * max_abs(fine_values)
    return not (is_solvable and responses_agree)


def _as_source(trial: Trial, function: Function) -> Array:
    """Return a right-hand side that has the function's shape in the equations, and is zero in all the other rows.

    It is in each equation's units: the function is multiplied by the size that the equation's terms would have if
    they varied on the length scale of the domain.
    """
    rows = trial.system.rows
    derivatives = trial.task.instance.program.derivatives
    unit_sizes = derivative_sizes(trial.task.instance.geometry.lengths, derivatives)
    jets = function.jets(rows.collocation.points, derivatives[:1]).real * unit_sizes[:, None]
    # `magnitudes` discards signs, so the positive and negative parts are taken separately.
    source = rows.magnitudes(np.maximum(jets, 0)) - rows.magnitudes(np.minimum(jets, 0))
    for block, span in rows.blocks():
        if block.kind != "interior":
            source[span] *= 0
    return source

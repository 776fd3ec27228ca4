"""Estimates the rounding error of a trial, and tests whether its problem leaves some function free.

Both rest on the trial's condition estimate, which is the largest relative response of the solution to unit white noise
in the equations. A *free function* is a null function of the linearised problem, such as the constant in a pure
Neumann problem. Any multiple of it can be added to a solution, and only the ridge then decides how much.
"""

from kapi_sym.arrays import EPSILON, max_abs
from kapi_sym.discretization.trial import Trial

# Below this condition estimate, amplified rounding is too small to be worth measuring.
AMPLIFYING_CONDITION = 1e3
# Above this one the system counts as singular with no further test, since only the ridge determines its solution.
SINGULAR_CONDITION = 1e11

# The rounding error is this fraction of machine epsilon times the condition estimate, because that estimate is the
# largest of several random draws.
_ROUNDING_FRACTION = 0.7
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
        from_residual = trial.amplified_noise()
    return max(from_epsilon, from_residual)


def is_singular(trial: Trial, other: Trial) -> bool:
    """Return whether the problem leaves some function free, or as good as free. `other` is on a different layout."""
    if trial.condition_estimate > SINGULAR_CONDITION:
        return True
    return trial.condition_estimate > trial.usual_condition and _has_free_function(trial, other)


def _has_free_function(trial: Trial, other: Trial) -> bool:
    """Return whether the most amplified function is free, by using it as a source on both layouts.

    A well-posed problem has a solution for that source, and both layouts find the same one. A singular problem either
    cannot meet the source (the Fredholm alternative), or has responses that depend on the layout.
    """
    other_response = other.response_to(trial.most_amplified)
    response = trial.response_to(trial.most_amplified)
    other_values = trial.values_of(other_response.field) / trial.scales[:, None]
    values = trial.values_of(response.field) / trial.scales[:, None]
    responses_agree = max_abs(other_values - values) < _RESPONSE_TOLERANCE * max_abs(values)
    return not (response.unmet_fraction < _RESPONSE_TOLERANCE and responses_agree)

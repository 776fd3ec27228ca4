"""Words the advice for a solve that did not converge. A budget or a tolerance is named only where it would help."""

from collections.abc import Sequence

from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import Cause

# An error or a scaled residual below this is little more than rounding, and is no sign of an unresolved feature.
NEAR_ROUNDING = 1e-11
# The tol that is advised is this multiple of the error, so that a second run meets it.
_ADVISED_TOL_FACTOR = 3
# No tol as large as this is advised, because so rough an answer would be useless.
_MAX_ADVISED_TOL = 0.02


def advice(
    exhausted: BudgetExhausted | None, is_improving: bool, error: float, redundant_conditions: Sequence[str]
) -> str:
    """Return what the user could try, or an empty string.

    `exhausted` is the budget that ended the search, if one did, and the advice follows the text that names it.
    `is_improving` says whether more work was still lowering the error then. `redundant_conditions` has a sentence on
    each set of conditions beyond those that the equations need.
    """
    tolerance_advice = advise_looser_tol(error)
    budget_would_help = exhausted is not None and is_improving and exhausted.raisable
    remedies = []
    # With redundant conditions and a large error, a contradiction is the likelier cause.
    if budget_would_help and (tolerance_advice or not redundant_conditions):
        remedies.append("raise that budget")
    elif redundant_conditions:
        remedies.append(f"{redundant_conditions[0]}, so look there for conditions that contradict each other")
    elif error > NEAR_ROUNDING:
        remedies.append("more kernels will not help, so look there for a jump, a singularity or a thin curved front")
    if tolerance_advice:
        remedies.append(tolerance_advice)
    return ", or ".join(remedies)


def cause_after_early_stop(stop: Cause, shortfall: Cause | None) -> Cause:
    """Return the cause for a search that a budget or Ctrl-C stopped.

    `stop` says what stopped it. `shortfall`, if there is one, says why its best result is not converged, and where.
    """
    if shortfall is None:
        return stop
    return stop.followed_by(shortfall.text)._replace(place=shortfall.place)


def advise_looser_tol(error: float) -> str:
    """Return the advice to use a tol that this error would meet, or an empty string if that tol would be useless."""
    advised = _ADVISED_TOL_FACTOR * error
    if advised < _MAX_ADVISED_TOL:
        return f"loosen tol to about {advised:.0e}"
    return ""

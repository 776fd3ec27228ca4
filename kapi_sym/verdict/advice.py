"""What to tell the user of a solve that fell short. A budget or a tolerance is named only where it would help."""

from collections.abc import Sequence

from kapi_sym.budget import Exhausted
from kapi_sym.causes import Cause

_MARGIN = 3  # a tol that is advised lies this far above the error, so that a rerun meets it
_ROUNDING = 1e-11  # an error that is no sign of any feature
_USEFUL_TOL = 0.02  # an answer that is rougher than this is none


def advice(spent: Exhausted | None, gaining: bool, error: float, surplus: Sequence[str]) -> str:
    """`gaining` says whether more work was still lowering the error when the search ended."""
    mends = []
    if spent and gaining and spent.raisable and (looser_tol(error) or not surplus):
        mends.append("raise that budget")
    elif surplus:
        mends.append(f"{surplus[0]}, so look there for conditions that contradict each other")
    elif error > _ROUNDING:
        mends.append("more kernels will not mend it: look there for a jump, a singularity or a thin curved front")
    return ", or ".join(filter(None, [*mends, looser_tol(error)]))


def cut_short(stop: Cause, cause: Cause | None) -> Cause:
    """For a search that a budget or Ctrl-C stopped. `cause` is what its best result lacks."""
    if cause is None:
        return stop
    return stop.followed_by(cause.text)._replace(place=cause.place)


def looser_tol(error: float) -> str:
    return f"loosen tol to about {_MARGIN * error:.0e}" if _MARGIN * error < _USEFUL_TOL else ""

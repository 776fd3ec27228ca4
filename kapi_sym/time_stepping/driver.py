"""Marching: passes over the time span, each tighter than the last, until two of them agree at all times."""

import math
from typing import NamedTuple

import numpy as np

from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.discretization.radau import radau
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.task import Task
from kapi_sym.features.initial_distribution import base_distribution
from kapi_sym.features.singularities import singular_corners
from kapi_sym.features.wedges import with_wedge
from kapi_sym.time_stepping.comparison import largest_gaps
from kapi_sym.time_stepping.control.growth import Regrowth
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.control.time_budget import EarlierPass, Pace
from kapi_sym.time_stepping.forcing import Forcing
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.layout.adaptation import plain_shape
from kapi_sym.time_stepping.record import Record, Stopped
from kapi_sym.time_stepping.run import March
from kapi_sym.verdict import estimate
from kapi_sym.verdict.advice import advise_looser_tol
from kapi_sym.verdict.posedness import cause_of, check_posedness_of_solution, status_of
from kapi_sym.verdict.status import CONVERGED, DIVERGED, UNDER_RESOLVED
from kapi_sym.verdict.trial_log import TrialLog

_MOST_PASSES = 5
_FIRST = 2.4  # times tol: the local tolerance of the first pass, which is only there to be compared with
_TIGHTENING = 1e-3, 1 / 8  # the most and the least, from one pass to the next
_ODE_TIGHTENING = 1 / 50  # with no kernels to pay for, a far tighter pass costs little more
_AIM = 0.3  # of tol
FINER_SHARE = 0.15  # of the gap between two passes: the finer one's error, if errors fall like the local tolerance
_STAGES, _TIGHT = (5, 7), 1e-7  # more stages pay below this tolerance
_AMPLIFIED = 30  # times the sum of a pass's local tolerances: a larger error must have grown after it was made
_SAME_TIME = 0.02  # of a march's age
_TIGHTEST = 1e-14
_LOOSEST = 4e-3


class Result(NamedTuple):
    """The last pass that reached the end, or else the one that did not."""

    march: March | None
    status: str
    error: float
    cause: Cause | None
    looser: March | None = None  # the pass that it was compared with


def run_until_agreed(trial_log: TrialLog, task: Task, wrt: tuple[str, ...]) -> Result:
    base = base_distribution(task.instance, task.tol)
    for point in singular_corners(task) if len(task.instance.geometry.space) == 2 else ():
        base = with_wedge(task.instance, base, point, task.tol)
    forcing = Forcing(task, base)
    initial = InitialData(task, forcing.start)
    tol, error = min(_FIRST * task.tol, _LOOSEST), math.inf
    best: March | None = None
    stopped: Result | None = None
    amplified = False  # whether the last two passes differ by more than their local errors add up to
    relative, passes = np.zeros(len(initial.orders), bool), 0
    while passes < _MOST_PASSES:
        magnitudes = Magnitudes(len(initial.orders), tol, best.magnitudes.largest if best else None, relative)
        scheme = radau(_STAGES[bool(tol < _TIGHT)])
        shape = plain_shape(base, tol)
        if best and best.growth.may_have_amplified:
            # The error at a wall depends on the number of ghost kernels and hardly on the spacing. Two passes with
            # the same number would amplify the same error, and agree.
            shape = shape.replace(ghosts=max(shape.ghosts, best.adaptation.shape.ghosts + 1))
        current = March(forcing, initial, shape, scheme, magnitudes, wrt if best else ())
        try:
            failure = _run(trial_log, current, best, error)
        except Regrowth as regrowth:  # the earlier passes lost the same digits
            relative, passes = relative | regrowth.unknowns, 0
            best, stopped, error, amplified = None, None, math.inf, False
            continue
        passes += 1
        residual = math.inf if failure else current.record.residual
        trial_log.record(task, "pass", hyperparameters_of(current), current.record.kernels, residual)
        if failure and best:
            cause = failure.cause.preceded_by(f"a tighter pass, to check this one, {describe_stop(current)}: ")
            if amplified and not advise_looser_tol(error) and cause.kind != Kind.INTERRUPTED:  # they share no digit
                cause = _disagreement(error, amplified).followed_by(f"a tighter pass {describe_stop(current)}")
            return Result(best, UNDER_RESOLVED, error, cause)
        if failure:
            result = Result(current, failure.status, error, failure.cause)
            if stopped and stopped.march:
                if failure.cause.kind == Kind.INTERRUPTED:
                    return stopped._replace(cause=INTERRUPTED)
                return _second_stop(stopped, result) if failure.status == DIVERGED else stopped
            if failure.status != DIVERGED or not current.record.steps:
                return result
            stopped, tol = result, max(tol * _TIGHTENING[0], _TIGHTEST)  # its own errors may be what blew up
            continue
        tightening = _TIGHTENING[1] if task.instance.geometry.space else _ODE_TIGHTENING
        if best:
            gap, ratio = _gap(best, current, task.tol), tol / best.tol
            error, amplified = FINER_SHARE * gap, gap > _AMPLIFIED * best.record.steps * best.tol
            if error <= task.tol:
                return Result(current, CONVERGED, error, None, best)
            tightening = float(np.clip(_AIM * task.tol / (gap * ratio), _TIGHTENING[0], tightening))
        best, tol = current, tol * tightening
        if not tol > _TIGHTEST * _TIGHTENING[1]:
            break
    return Result(best, UNDER_RESOLVED, error, _disagreement(error, amplified))


def _disagreement(error: float, amplified: bool) -> Cause:
    """Of passes that all reached the end."""
    looser = advise_looser_tol(error)
    if amplified:
        cause = Cause(Kind.ERROR_GROWTH, "errors grow with time faster than shorter steps reduce them")
        return cause.followed_by(", or ".join(filter(None, ["shorten the time span", looser])))
    if math.isinf(error):
        return Cause(Kind.ROUNDING, "rounding leaves no room for a tighter pass to check this one; loosen tol")
    text = f"passes at ever tighter tolerances still leave an error of {error:.1e}"
    return Cause(Kind.RESOLUTION, text).followed_by(looser)


def describe_stop(stopped: March) -> str:
    return f"stopped at {stopped.geometry.names[stopped.forcing.time]} = {stopped.record.now:.6g}"


def _second_stop(first: Result, second: Result) -> Result:
    """A singularity of the solution comes at the same time, however tight the pass."""
    assert first.march and first.cause and second.march and second.cause
    first_age, second_age = (abs(each.record.now - each.forcing.start) for each in (first.march, second.march))
    if abs(second_age - first_age) < _SAME_TIME * first_age:
        return second
    if second_age < first_age:  # it says nothing of the time at which the first one stopped
        return first._replace(
            cause=first.cause.followed_by(f"a tighter pass, to check that, {describe_stop(second.march)}")
        )
    remark = (
        f"but a looser pass {describe_stop(first.march)}, so this may come from the integration's own errors; "
        "shorten the time span, or tighten tol"
    )
    return second._replace(status=UNDER_RESOLVED, cause=second.cause.followed_by(remark))


def _run(trial_log: TrialLog, current: March, best: March | None, error: float) -> Stopped | None:
    """Why the pass did not reach the end, or None if it did."""
    task, record = current.task, current.record
    ends = [0.0, 0.0, *(entry["seconds"] for entry in trial_log.history)]

    def is_last() -> bool:
        return best is not None and FINER_SHARE * _gap(best, current, task.tol) <= task.tol

    earlier = EarlierPass(ends[-1] - ends[-2], best.record.trajectory().times) if best else None
    pace, counted = Pace(task.budget, current.span, earlier, is_last), best is not None

    def checkpoint() -> None:
        nonlocal counted
        pace.check(record)
        if record.steps and not counted:
            counted = True
            if fault := _fault(record):
                raise fault

    try:
        current.run(checkpoint)
    except Undefined as undefined:
        trial_log.failure = undefined
        raise trial_log.undefined_error(task) from None
    except Stopped as stopped:
        fault = _fault(record) if record.steps else None
        return fault or Stopped(stopped.status, stopped.cause.followed_by(*task.redundant_conditions[:1]))
    except BudgetExhausted as spent:
        mends = ["raise that budget"] * bool(spent.raisable) + [advise_looser_tol(error) or "loosen tol"]
        cause = spent.cause.followed_by(*(task.redundant_conditions[:1] or [", or ".join(mends)]))
        fault = _fault(record) if record.steps else None
        return fault or Stopped(UNDER_RESOLVED, cause)
    except MemoryError:
        return Stopped(UNDER_RESOLVED, Cause(Kind.MEMORY_BUDGET, "the machine's memory ran out; loosen tol"))
    except KeyboardInterrupt:
        if not (best or record.steps):
            raise
        return Stopped(UNDER_RESOLVED, INTERRUPTED)
    return None


def _fault(record: Record) -> Stopped | None:
    """In the count of conditions, for the state in the last step."""
    if record.instance.program.linear:
        return None
    latest, box = record.latest(), record.instance.geometry.box.copy()
    box[latest.time] = np.sort(latest.times)
    fault = check_posedness_of_solution(latest, box)
    return Stopped(status_of(fault), cause_of(fault)) if fault else None


def _gap(coarse: March, fine: March, tol: float) -> float:
    gaps = largest_gaps(coarse.record.trajectory(), fine.record.trajectory(), coarse.jumps + fine.jumps)
    sizes, beside = fine.magnitudes.largest, fine.magnitudes.beside_others
    if fine.record.now != coarse.record.now:  # the finer pass is under way, and has yet to reach its largest values
        sizes = np.maximum(sizes, coarse.magnitudes.largest)
    scales = estimate.error_scales(sizes, np.where(beside > 0, beside, 1), gaps, tol)
    return float(np.nan_to_num(np.where(gaps == 0, 0, gaps / scales), nan=np.inf).max())


def hyperparameters_of(done: March) -> dict[str, float]:
    shape, record = done.adaptation.shape, done.record
    values = {"kappa": shape.kappa, "growth": shape.growth, "ghosts": shape.ghosts, "local_tol": done.tol}
    return {name: float(value) for name, value in (values | {"steps": record.steps, "layouts": record.layouts}).items()}

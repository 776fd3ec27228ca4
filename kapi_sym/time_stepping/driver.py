"""Controls the global error by repeating the time integration at tighter local tolerances until two runs agree.

A run is one integration over the whole time span (`run.py`). The estimate relies on tolerance proportionality: the
global error of a run is taken to be proportional to its local tolerance. For two successive runs,

    error of the tighter run = TIGHTER_ERROR_FRACTION * (largest relative difference between the runs).

That includes the growth of errors in time, which no local error estimate shows. But the error of a step cancels in the
difference if both runs take it, as they do where the data or the time span sets its size. So the estimate is at least
the largest local error of the tighter run. That run is returned as converged if the estimate is within the user's
tolerance.

If the first run can take no further step, it is repeated at a much tighter tolerance. If the second stops at the same
time, the solution has a singularity there. Otherwise the integration's errors may be the cause.
"""

import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import INTERRUPTED, Cause, Kind
from kapi_sym.discretization.radau import radau
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.scales import error_scales
from kapi_sym.discretization.task import Task
from kapi_sym.features.initial_distribution import base_distribution
from kapi_sym.features.singularities import singular_corners
from kapi_sym.features.wedges import with_wedge
from kapi_sym.kernels.graded import Graded
from kapi_sym.time_stepping.comparison import max_differences
from kapi_sym.time_stepping.control.growth import RelativeControlNeeded
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.control.time_budget import PreviousRun, ProgressMonitor
from kapi_sym.time_stepping.forcing import Forcing
from kapi_sym.time_stepping.initial.data import InitialData
from kapi_sym.time_stepping.layout.adaptation import uniform_distribution
from kapi_sym.time_stepping.record import RunRecord, RunStopped
from kapi_sym.time_stepping.run import LeastSquaresRun
from kapi_sym.time_stepping.separable.run import SeparableRun
from kapi_sym.time_stepping.step_loop import StepLoop
from kapi_sym.verdict.advice import advise_looser_tol
from kapi_sym.verdict.posedness import cause_of, check_posedness_of_solution, status_of
from kapi_sym.verdict.status import CONVERGED, DIVERGED, UNDER_RESOLVED
from kapi_sym.verdict.trial_log import TrialLog

# The tighter run's error is this fraction of the difference between two runs, if errors fall like the local tolerance.
TIGHTER_ERROR_FRACTION = 0.15

_MAX_RUNS = 5
# The first run's local tolerance is this multiple of the user's tolerance, but at most _MAX_LOCAL_TOL. It can be loose
# because the first run serves only for comparison.
_FIRST_TOL_FACTOR = 2.4
_MAX_LOCAL_TOL = 4e-3
# Rounding error leaves no room for a local tolerance much below this.
_MIN_LOCAL_TOL = 1e-14
# From one run to the next, the local tolerance is multiplied by a factor between these two.
_MIN_TOL_RATIO = 1e-3
_MAX_TOL_RATIO = 1 / 8
# An ODE has this upper limit instead. With no kernels to pay for, a far tighter run costs little more.
_MAX_TOL_RATIO_ODE = 1 / 50
# Within those limits, the next run aims at an error of this fraction of the user's tolerance.
_SAFETY_FACTOR = 0.3

# Radau IIA has five stages, or seven below this local tolerance, where the higher order pays.
_HIGH_ORDER_TOL = 1e-7
_STAGES = 5
_HIGH_ORDER_STAGES = 7

# An error of more than this many times the sum of a run's local tolerances must have grown after it was made.
_AMPLIFICATION_THRESHOLD = 30
# Two runs stopped at the same time if their elapsed times differ by less than this fraction.
_SAME_STOP_FRACTION = 0.02


class IntegrationResult(NamedTuple):
    """The outcome of all the runs."""

    run: (
        StepLoop | None
    )  # the last run that reached the final time, or else one that stopped early; None if none was made
    status: str
    error: float  # the estimate of the relative global error; infinite if there is none
    cause: Cause | None  # why the status is not "converged"
    comparison_run: StepLoop | None = None  # for a converged result, the looser run that agreed with it
    scales: Array | None = None  # for a converged result, the magnitude to which each unknown's error is relative


def run_until_agreed(trial_log: TrialLog, task: Task, wrt: tuple[str, ...]) -> IntegrationResult:
    """Integrates until two runs agree, with sensitivities to the parameters `wrt`. Logs each run in `trial_log`."""
    return _RunSequence(trial_log, task, wrt).integrate()


def describe_stop(run: StepLoop) -> str:
    """Returns a phrase such as "stopped at t = 0.5"."""
    return f"stopped at {run.geometry.names[run.forcing.time_axis]} = {run.record.now:.6g}"


def hyperparameters_of(run: StepLoop) -> dict[str, float]:
    """Returns a run's settings and counts, under the names that a solution reports."""
    distribution = run.distribution
    return {
        "kappa": float(distribution.kappa),
        "growth": float(distribution.growth),
        "ghosts": float(distribution.ghosts),
        "local_tol": float(run.tol),
        "steps": float(run.record.num_steps),
        "layouts": float(run.record.num_layouts),
    }


class _RunSequence:
    """The successive runs of one solve, and what they have shown so far."""

    def __init__(self, trial_log: TrialLog, task: Task, wrt: tuple[str, ...]) -> None:
        self.trial_log = trial_log
        self.task = task
        self.wrt = wrt
        self.base = _base_distribution(task)
        self.forcing = Forcing(task, self.base)
        self.initial = InitialData(task, self.forcing.start)
        self.local_tol = min(_FIRST_TOL_FACTOR * task.tol, _MAX_LOCAL_TOL)  # for the next run
        self.has_relative_control = np.zeros(len(self.initial.orders), bool)  # see `Magnitudes`
        self._forget_runs()

    def _forget_runs(self) -> None:
        """Resets everything that earlier runs have shown. The local tolerance stays as it is."""
        self.num_runs = 0
        self.previous: StepLoop | None = None  # the last run that reached the final time
        self.first_stop: IntegrationResult | None = None  # the result of a run that could take no further step
        self.error = math.inf  # the estimated error of `previous`
        self.errors_grew = False  # whether the last two runs differ by more than their local errors add up to

    def integrate(self) -> IntegrationResult:
        """Makes runs until one of them decides the result, or until there have been too many."""
        while self.num_runs < _MAX_RUNS:
            run = self._make_run()
            try:
                failure = self._execute(run)
            except RelativeControlNeeded as request:
                # The earlier runs lost the same digits as this one, so they are of no use for comparison.
                self.has_relative_control = self.has_relative_control | request.unknowns
                self._forget_runs()
                continue
            self.num_runs += 1
            residual = math.inf if failure else run.record.max_residual
            self.trial_log.record(self.task, "pass", hyperparameters_of(run), run.record.max_kernels, residual)
            result = self._after_failure(run, failure) if failure else self._after_completion(run)
            if result is not None:
                return result
        return self._unconverged_result()

    def _make_run(self) -> StepLoop:
        """Sets up the next run at the current local tolerance."""
        previous = self.previous
        previous_largest = previous.magnitudes.largest if previous else None
        magnitudes = Magnitudes(len(self.initial.orders), self.local_tol, previous_largest, self.has_relative_control)
        scheme = radau(_HIGH_ORDER_STAGES if self.local_tol < _HIGH_ORDER_TOL else _STAGES)
        # The first run serves only for comparison, so it needs no sensitivities.
        wrt = self.wrt if previous else ()
        if self.task.separable is not None:
            assert previous is None or isinstance(previous, SeparableRun)
            return SeparableRun(self.forcing, self.initial, previous, scheme, magnitudes, wrt)
        distribution = uniform_distribution(self.base, self.local_tol)
        if isinstance(previous, LeastSquaresRun) and previous.growth.may_have_amplified_errors:
            # The error at the boundary depends on the number of ghost kernels and hardly on the spacing. Two runs with
            # the same number would amplify the same error, and agree.
            ghosts = max(distribution.ghosts, previous.distribution.ghosts + 1)
            distribution = distribution.replace(ghosts=ghosts)
        return LeastSquaresRun(self.forcing, self.initial, distribution, scheme, magnitudes, wrt)

    def _execute(self, run: StepLoop) -> RunStopped | None:
        """Carries out a run. Returns why it stopped early, or None if it reached the final time."""
        task = self.task
        record = run.record
        progress = self._progress_monitor(run)
        has_checked_posedness = self.previous is not None

        def checkpoint() -> None:
            nonlocal has_checked_posedness
            progress.check(record)
            if record.num_steps and not has_checked_posedness:
                has_checked_posedness = True
                if fault := _posedness_fault(record):
                    raise fault

        # If the problem has become ill-posed, that explains a stop better than the symptom does.
        try:
            run.integrate(checkpoint)
        except Undefined as undefined:
            self.trial_log.failure = undefined
            raise self.trial_log.undefined_error(task) from None
        except RunStopped as stop:
            return _posedness_fault(record) or RunStopped(
                stop.status, stop.cause.followed_by(*task.redundant_conditions[:1])
            )
        except BudgetExhausted as exhausted:
            cause = exhausted.cause.followed_by(self._budget_advice(exhausted))
            return _posedness_fault(record) or RunStopped(UNDER_RESOLVED, cause)
        except MemoryError:
            return RunStopped(UNDER_RESOLVED, Cause(Kind.MEMORY_BUDGET, "the machine's memory ran out; loosen tol"))
        except KeyboardInterrupt:
            if not (self.previous or record.num_steps):  # There is no partial result to return.
                raise
            return RunStopped(UNDER_RESOLVED, INTERRUPTED)
        return None

    def _progress_monitor(self, run: StepLoop) -> ProgressMonitor:
        """Returns the monitor that ends `run` early if it is far too slow for the time budget."""
        previous = self.previous
        tol = self.task.tol

        def may_be_final() -> bool:
            return previous is not None and TIGHTER_ERROR_FRACTION * _compare_runs(previous, run, tol)[0] <= tol

        timing = None
        if previous:
            # Each history entry has the seconds since the solve began, so the last two give the last run's duration.
            finish_seconds = [0.0, 0.0, *(entry["seconds"] for entry in self.trial_log.history)]
            timing = PreviousRun(finish_seconds[-1] - finish_seconds[-2], previous.record.trajectory().times)
        return ProgressMonitor(self.task.budget, run.span, timing, may_be_final)

    def _budget_advice(self, exhausted: BudgetExhausted) -> str:
        """Returns what to tell the user after a budget ran out. Redundant conditions are the first suspect."""
        if self.task.redundant_conditions:
            return self.task.redundant_conditions[0]
        loosen = advise_looser_tol(self.error) or "loosen tol"
        return f"raise that budget, or {loosen}" if exhausted.raisable else loosen

    def _after_completion(self, run: StepLoop) -> IntegrationResult | None:
        """Handles a run that reached the final time. Returns the result, or None if another run is needed."""
        previous = self.previous
        tol = self.task.tol
        tol_ratio = _MAX_TOL_RATIO if self.task.instance.geometry.space else _MAX_TOL_RATIO_ODE
        if previous:
            difference, scales = _compare_runs(previous, run, tol)
            self.error = max(TIGHTER_ERROR_FRACTION * difference, run.controller.max_accepted_error * run.tol)
            self.errors_grew = difference > _AMPLIFICATION_THRESHOLD * previous.record.num_steps * previous.tol
            if self.error <= tol:
                return IntegrationResult(run, CONVERGED, self.error, None, previous, scales)
            # The difference is about the previous run's error, so this is the present run's by proportionality.
            predicted_error = difference * (self.local_tol / previous.tol)
            tol_ratio = float(np.clip(_SAFETY_FACTOR * tol / predicted_error, _MIN_TOL_RATIO, tol_ratio))
        self.previous = run
        self.local_tol = self.local_tol * tol_ratio
        if not self.local_tol > _MIN_LOCAL_TOL * _MAX_TOL_RATIO:
            return self._unconverged_result()
        return None

    def _after_failure(self, run: StepLoop, failure: RunStopped) -> IntegrationResult | None:
        """Handles a run that stopped early. Returns the result, or None if a tighter run should check the stop."""
        if self.previous:
            cause = failure.cause.preceded_by(f"a tighter run, made to check this one, {describe_stop(run)}: ")
            runs_have_no_common_digit = self.errors_grew and not advise_looser_tol(self.error)
            if runs_have_no_common_digit and cause.kind != Kind.INTERRUPTED:
                cause = self._disagreement_cause().followed_by(f"a tighter run {describe_stop(run)}")
            return IntegrationResult(self.previous, UNDER_RESOLVED, self.error, cause)

        result = IntegrationResult(run, failure.status, self.error, failure.cause)
        if self.first_stop is not None:
            if failure.cause.kind == Kind.INTERRUPTED:
                return self.first_stop._replace(cause=INTERRUPTED)
            if failure.status == DIVERGED:
                return _compare_stops(self.first_stop, result)
            return self.first_stop
        if failure.status != DIVERGED or not run.record.num_steps:
            return result
        # What blew up may be the run's errors and not the solution.
        self.first_stop = result
        self.local_tol = max(self.local_tol * _MIN_TOL_RATIO, _MIN_LOCAL_TOL)
        return None

    def _unconverged_result(self) -> IntegrationResult:
        """Returns the last complete run, when no further run can be made to confirm it."""
        return IntegrationResult(self.previous, UNDER_RESOLVED, self.error, self._disagreement_cause())

    def _disagreement_cause(self) -> Cause:
        """Explains why the runs that reached the final time did not confirm each other."""
        loosen = advise_looser_tol(self.error)
        if self.errors_grew:
            cause = Cause(Kind.ERROR_GROWTH, "errors grow with time faster than shorter steps reduce them")
            return cause.followed_by(f"shorten the time span, or {loosen}" if loosen else "shorten the time span")
        if math.isinf(self.error):
            return Cause(Kind.ROUNDING, "rounding error leaves no room for a tighter run to check this one; loosen tol")
        text = f"runs at ever tighter tolerances still leave an error of {self.error:.1e}"
        return Cause(Kind.RESOLUTION, text).followed_by(loosen)


def _base_distribution(task: Task) -> Graded:
    """Returns the distribution, in space and time, that the geometry alone needs."""
    base = base_distribution(task.instance, task.tol, task.separable)
    if task.separable is None and len(task.instance.geometry.space) == 2:
        for corner in singular_corners(task):
            base = with_wedge(task.instance, base, corner, task.tol)
    return base


def _compare_stops(looser: IntegrationResult, tighter: IntegrationResult) -> IntegrationResult:
    """Returns the result of two runs that both could take no further step.

    A singularity of the solution stops every run at the same time, whatever its tolerance.
    """
    assert looser.run and looser.cause and tighter.run and tighter.cause
    looser_elapsed = abs(looser.run.record.now - looser.run.forcing.start)
    tighter_elapsed = abs(tighter.run.record.now - tighter.run.forcing.start)
    if abs(tighter_elapsed - looser_elapsed) < _SAME_STOP_FRACTION * looser_elapsed:
        return tighter
    if tighter_elapsed < looser_elapsed:
        # The tighter run says nothing about the time at which the looser one stopped.
        remark = f"a tighter run, made to check that, {describe_stop(tighter.run)}"
        return looser._replace(cause=looser.cause.followed_by(remark))
    remark = (
        f"but a looser run {describe_stop(looser.run)}, so the integration's errors may be the cause; "
        "shorten the time span, or tighten tol"
    )
    return tighter._replace(status=UNDER_RESOLVED, cause=tighter.cause.followed_by(remark))


def _posedness_fault(record: RunRecord) -> RunStopped | None:
    """Repeats the well-posedness check of a nonlinear problem on the last accepted step, and returns any fault.

    Only the solution shows where a nonlinear flow enters the domain, and which way a nonlinear diffusion runs.
    """
    if not record.num_steps or record.instance.program.linear:
        return None
    last_step = record.last_step()
    fault = check_posedness_of_solution(last_step, last_step.box_of_last_step)
    return RunStopped(status_of(fault), cause_of(fault)) if fault else None


def _compare_runs(looser: StepLoop, tighter: StepLoop, tol: float) -> tuple[float, Array]:
    """Returns the largest difference between two runs relative to the error scales, and those scales.

    `tol` is the user's tolerance.
    """
    task = tighter.task.replace(exclusions=tuple(tighter.exclusions))
    differences = max_differences(
        task, looser.record.trajectory(), tighter.record.trajectory(), looser.jumps + tighter.jumps
    )
    sizes = tighter.magnitudes.largest
    if tighter.record.now != looser.record.now:
        # The tighter run is still under way, and may not have reached its largest values yet.
        sizes = np.maximum(sizes, looser.magnitudes.largest)
    implied_sizes = tighter.magnitudes.implied_sizes
    scales = error_scales(sizes, np.where(implied_sizes > 0, implied_sizes, 1), differences, tol)
    relative = np.where(differences == 0, 0, differences / scales)
    return float(np.nan_to_num(relative, nan=np.inf).max()), scales

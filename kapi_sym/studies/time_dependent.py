"""One solve of a time-dependent problem, as a `Solution`."""

import math
import time as clock

from kapi_sym.causes import Kind, verdict_fields
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.discretization.task import Task
from kapi_sym.errors import ProblemError
from kapi_sym.model.posedness.findings import Fault
from kapi_sym.results.solution import Solution
from kapi_sym.time_stepping.driver import FINER_SHARE, Result, describe_stop, hyperparameters_of, run_until_agreed
from kapi_sym.verdict.outputs import ComparisonSolution
from kapi_sym.verdict.posedness import cause_of, status_of
from kapi_sym.verdict.trial_log import TrialLog

_STEADY_SETTINGS = ("distribution", "bounds", "hyperparameters", "curriculum", "shrink")


def march(
    trial_log: TrialLog, task: Task, wrt: tuple[str, ...], fault: Fault | None
) -> tuple[Solution, list[Trajectory], bool, list[ComparisonSolution]]:
    """The solution, its derivatives by the parameters `wrt`, whether Ctrl-C cut it short, and what confirmed it."""
    problem, geometry = task.instance.problem, task.instance.geometry
    for key in _STEADY_SETTINGS:
        if key in problem.settings.as_table() or not isinstance(problem.settings.distribution, str):
            raise ProblemError(f"solver.{key}: marching places its own kernels; remove this, or time from the domain")
    result = (
        Result(None, status_of(fault), math.inf, cause_of(fault)) if fault else run_until_agreed(trial_log, task, wrt)
    )
    best, status, error, cause, looser = result
    interrupted = cause is not None and cause.kind == Kind.INTERRUPTED
    if cause and best and best.record.now != best.forcing.stops[-1]:
        cause = cause.preceded_by(f"{describe_stop(best)}, and later times are NaN: ")
    jumps = [jump for jump in best.jumps if jump.size > task.tol] if best else []
    notes = [jump.note(geometry) for jump in jumps]
    zones = [jump.zone(geometry, problem.marches_backward) for jump in jumps]
    if problem.structure.singular:
        notes.append("a march does not use the singular functions; its kernels are refined in their place")
    solution = Solution(
        problem,
        best.record.trajectory() if best else Trajectory(task.instance, []),
        **verdict_fields(status, cause),
        error_estimate=error,
        residual=best.record.residual if best and best.record.steps else math.inf,
        excluded=[zone for k, zone in enumerate(zones) if zone not in zones[:k]],
        notes=list(dict.fromkeys(notes)),
        hyperparameters=hyperparameters_of(best) if best else {},
        history=trial_log.history,
        seconds=clock.perf_counter() - trial_log.started,
    )
    tangents = [best.record.trajectory(k + 1) for k in range(len(best.wrt))] if best else []
    return (
        solution,
        tangents,
        interrupted,
        [ComparisonSolution(looser.record.trajectory(), FINER_SHARE)] if looser else [],
    )

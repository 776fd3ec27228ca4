"""The checks that are made on a finished solution."""

from typing import Any

from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.language.calculus import jets_of
from kapi_sym.language.tabulated import Tabulated, lookups
from kapi_sym.studies.guesses import notes_on_guess
from kapi_sym.studies.solved import Solved
from kapi_sym.verdict.admissibility import is_restricted, violation_in_time
from kapi_sym.verdict.integrands import stepped_over
from kapi_sym.verdict.status import CONVERGED, DIVERGED, OUTSIDE_TABLE, UNDER_RESOLVED
from kapi_sym.verdict.table_ranges import beyond_tables


def checked(solved: Solved, guess: Any) -> Solved:
    """`guess` is the user's argument of `solve`."""
    solved = _within_tables(_between_points(solved))
    return solved.changed(notes=[*solved.solution.notes, *notes_on_guess(solved.solution, guess)])


def _between_points(solved: Solved) -> Solved:
    """What a small residual at the solver's own points does not show. A steady search checks the bounds itself."""
    solution = solved.solution
    ansatz, tol = solution.ansatz, solution.problem.tol
    if not solution.converged:
        return solved
    if isinstance(ansatz, Trajectory):
        if is_restricted(ansatz.instance) and (found := violation_in_time(ansatz, tol, solution.promised)):
            return solved.declined(found.status, found.cause)
    elif fault := stepped_over(ansatz, tol):
        return solved.declined(UNDER_RESOLVED, Cause(Kind.RESOLUTION, fault))
    return solved


def _within_tables(solved: Solved) -> Solved:
    """An answer that needs a table beyond its rows is none."""
    solution, problem = solved.solution, solved.solution.problem
    others = [*problem.formulas.values(), *(output.expression for output in problem.outputs.values())]
    if not (problem.structure.tables or lookups(*others)):
        return solved
    if fault := solution.status in (CONVERGED, UNDER_RESOLVED) and beyond_tables(solution.ansatz, problem.tol):
        text = "; besides, ".join(filter(None, [fault, solution.message]))
        return solved.declined(OUTSIDE_TABLE, Cause(Kind.TABLE, text))
    calls = {call for each in problem.structure.equations for call in each.atoms(Tabulated) if jets_of(call)}
    kinked = sorted(call.table.name for call in calls if call.table.interpolation == "linear" and len(call.table.x) > 2)
    if kinked and solution.cause and solution.status in (UNDER_RESOLVED, DIVERGED) and not solved.interrupted:
        mend = f'the kinks of the table {kinked[0]} may be the cause, and interpolation = "cubic" has none'
        return solved.declined(solution.status, solution.cause.followed_by(mend), solution.error_estimate)
    return solved

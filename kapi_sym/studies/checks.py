"""This module applies the final checks to a solution, after the solver has given its own verdict.

The checks look for faults that a small residual at the solver's points does not reveal:

- The collocation points may have missed a narrow peak or a switch that holds an unknown.
- The solution may need values of a table beyond the table's first or last row.

A fault makes the solution not converged. A solution that is far from the user's guess only gets a note.
"""

from typing import Any

from kapi_sym.causes import Cause, Kind
from kapi_sym.language.calculus import jets_of
from kapi_sym.language.tabulated import Tabulated, lookup_classes_in
from kapi_sym.model.problem import Problem
from kapi_sym.studies.guesses import notes_on_guess
from kapi_sym.studies.solved import Solved
from kapi_sym.verdict.narrow_features import stepped_over
from kapi_sym.verdict.status import CONVERGED, DIVERGED, OUTSIDE_TABLE, UNDER_RESOLVED
from kapi_sym.verdict.table_ranges import describe_table_overrun


def apply_final_checks(solved: Solved, guess: Any) -> Solved:
    """Return the solution with its verdict and notes updated. `guess` is the argument that the user gave to `solve`."""
    solved = _check_between_points(solved)
    solved = _check_tables(solved)
    return solved.with_fields(notes=[*solved.solution.notes, *notes_on_guess(solved.solution, guess)])


def _check_between_points(solved: Solved) -> Solved:
    """Check a converged solution for narrow features that went unseen."""
    solution = solved.solution
    if not solution.converged:
        return solved
    cause = stepped_over(solution.ansatz, solution.problem.tol, solution.promised)
    if cause:
        return solved.as_unconverged(UNDER_RESOLVED, cause)
    return solved


def _check_tables(solved: Solved) -> Solved:
    """Reject a solution that needs a table beyond its rows. If a solve failed, name a table that may be the cause."""
    solution = solved.solution
    problem = solution.problem
    formulas_and_outputs = [*problem.formulas.values(), *(output.expression for output in problem.outputs.values())]
    if not (problem.structure.tables or lookup_classes_in(*formulas_and_outputs)):
        return solved
    if solution.status in (CONVERGED, UNDER_RESOLVED):
        out_of_range = describe_table_overrun(solution.ansatz, problem.tol)
        if out_of_range:
            text = "; besides, ".join(filter(None, [out_of_range, solution.message]))
            return solved.as_unconverged(OUTSIDE_TABLE, Cause(Kind.TABLE, text))
    kinked = _kinked_tables_of_unknowns(problem)
    if kinked and solution.cause and solution.status in (UNDER_RESOLVED, DIVERGED) and not solved.interrupted:
        hint = f'the kinks of the table {kinked[0]} may be the cause, and interpolation = "cubic" has none'
        return solved.as_unconverged(solution.status, solution.cause.followed_by(hint), solution.error_estimate)
    return solved


def _kinked_tables_of_unknowns(problem: Problem) -> list[str]:
    """Return the sorted names of the piecewise linear tables whose argument in an equation holds an unknown."""
    names = set()
    for equation in problem.structure.equations:
        for call in equation.atoms(Tabulated):
            if jets_of(call) and call.table.interpolation == "linear" and len(call.table.x) > 2:
                names.add(call.table.name)
    return sorted(names)

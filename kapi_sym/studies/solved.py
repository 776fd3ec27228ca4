"""`Solved` is the record that a solve returns to the outer iterations, fits and sweeps that are built on it.

It holds the user's `Solution` together with the by-products that only those callers need. The *verdict* of a solution
is the decision on whether it has converged: its status, cause, message and error estimate.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from kapi_sym.causes import Cause, verdict_fields
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.model.problem import Problem
from kapi_sym.model.settings import Settings
from kapi_sym.results.solution import Solution, Spectrum
from kapi_sym.verdict.outputs import ComparisonSolution

_VERDICT_FIELDS = ("status", "cause", "message", "error_estimate")


class Solved(NamedTuple):
    """A solution with the by-products of its solve. Every method returns a changed copy."""

    solution: Solution
    # The forward sensitivities: the derivative of the solution by each parameter that the caller named in `wrt`.
    sensitivities: Sequence[Ansatz]
    # Whether Ctrl-C stopped the solve.
    interrupted: bool
    # The less accurate solutions that this one was compared with. An output's error is estimated from them.
    comparisons: Sequence[ComparisonSolution] = ()

    def with_fields(self, **changes: Any) -> "Solved":
        """Replace fields of the solution. For an eigenproblem, a change of the verdict is copied to every mode."""
        verdict = {key: changes[key] for key in _VERDICT_FIELDS if key in changes}
        if verdict and isinstance(self.solution, Spectrum):
            changes["modes"] = [dataclasses.replace(mode, **verdict) for mode in self.solution.modes]
        return self._replace(solution=dataclasses.replace(self.solution, **changes))

    def as_unconverged(self, status: str, cause: Cause, error: float = math.inf) -> "Solved":
        """Mark the solution as not converged, with the given status, cause and error estimate."""
        return self.with_fields(**verdict_fields(status, cause), error_estimate=error)

    def with_settings(self, settings: Settings) -> "Solved":
        """Replace the settings of the solution's problem, without solving again.

        Outer iterations solve under stricter settings than the user gave, and restore the user's with this method.
        """
        solution = self.solution
        if isinstance(solution, Spectrum):
            modes = [dataclasses.replace(mode, problem=mode.problem.under(settings)) for mode in solution.modes]
            return self.with_fields(problem=modes[0].problem, modes=modes)
        return self.with_fields(problem=solution.problem.under(settings))

    def with_history_of(self, earlier: "Solved") -> "Solved":
        """Prepend the trial history of an earlier solve that led to this one, and add the time that it took."""
        history = [*earlier.solution.history, *self.solution.history]
        return self.with_fields(history=history, seconds=earlier.solution.seconds + self.solution.seconds)


# A function that solves a problem from a guess. The guess is None, or anything that `warm_start` accepts.
SolveFunction = Callable[[Problem, Any], Solved]

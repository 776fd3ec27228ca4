"""What a solve hands to the studies that are built round it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from kapi_sym.causes import Cause, verdict_fields
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.model.problem import Problem
from kapi_sym.model.settings import Settings
from kapi_sym.results.solution import Solution, Spectrum
from kapi_sym.verdict.outputs import Witness


class Solved(NamedTuple):
    solution: Solution
    tangents: Sequence[Ansatz]  # the derivatives by the parameters asked for
    interrupted: bool
    witnesses: Sequence[Witness] = ()

    def changed(self, **changes: Any) -> "Solved":
        """A verdict goes to an eigenproblem's modes too."""
        verdict = {key: changes[key] for key in ("status", "cause", "message", "error_estimate") if key in changes}
        if verdict and isinstance(self.solution, Spectrum):
            changes["modes"] = [dataclasses.replace(mode, **verdict) for mode in self.solution.modes]
        return self._replace(solution=dataclasses.replace(self.solution, **changes))

    def declined(self, status: str, cause: Cause, error: float = math.inf) -> "Solved":
        """The same solution, not converged."""
        return self.changed(**verdict_fields(status, cause), error_estimate=error)

    def restated(self, settings: Settings) -> "Solved":
        """Under the user's own settings, after a solve that was given stricter ones."""
        own = self.solution
        if isinstance(own, Spectrum):
            modes = [dataclasses.replace(mode, problem=mode.problem.under(settings)) for mode in own.modes]
            return self.changed(problem=modes[0].problem, modes=modes)
        return self.changed(problem=own.problem.under(settings))

    def after(self, earlier: "Solved") -> "Solved":
        """With the trials and the time of a solve that led to this one."""
        first, own = earlier.solution, self.solution
        return self.changed(history=[*first.history, *own.history], seconds=first.seconds + own.seconds)


Solver = Callable[[Problem, Any], Solved]  # of a problem and a guess

"""Turns the well-posedness check of `model.posedness` into a verdict, and repeats that check on a solution."""

from collections.abc import Sequence

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.language.calculus import Jet
from kapi_sym.model.posedness.check import fault_in_state
from kapi_sym.model.posedness.findings import Fault
from kapi_sym.outputs.expressions import evaluate_expressions
from kapi_sym.verdict.criteria import RESIDUAL_MARGIN
from kapi_sym.verdict.status import NO_SOLUTION, NOT_UNIQUE

# However small tol is, the sign of a computed derivative is not trusted where it is below this fraction of its size.
_MIN_RELATIVE_NOISE = 1e-4


def status_of(fault: Fault) -> str:
    """Return the status of a problem that is ill-posed in this way."""
    return NOT_UNIQUE if fault.is_underdetermined else NO_SOLUTION


def cause_of(fault: Fault) -> Cause:
    """Return the cause to report for a problem that is ill-posed in this way."""
    return Cause(Kind.CONDITIONS, fault.text)


def check_posedness_of_solution(ansatz: Ansatz, box: Array | None = None) -> Fault | None:
    """Check that the problem is well-posed when it is linearised about its solution. Return the fault, if any.

    In a nonlinear problem, only the solution shows where the flow enters, and whether diffusion runs backwards. If
    `box` is given, the check is confined to that part of the domain.
    """

    def evaluate_jets(points: Array, jets: Sequence[Jet]) -> Array:
        return evaluate_expressions(ansatz, tuple(jets), points)

    problem = ansatz.instance.problem
    relative_noise = max(_MIN_RELATIVE_NOISE, RESIDUAL_MARGIN * problem.tol)
    return fault_in_state(problem, evaluate_jets, relative_noise, box)

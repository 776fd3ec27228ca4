"""The count of conditions as a verdict."""

from collections.abc import Sequence

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.language.calculus import Jet
from kapi_sym.model.posedness.check import fault_in_state
from kapi_sym.model.posedness.findings import Fault
from kapi_sym.outputs.expressions import quantities
from kapi_sym.verdict.criteria import RESIDUAL_MARGIN
from kapi_sym.verdict.status import NO_SOLUTION, NOT_UNIQUE

_STATE_NOISE = 1e-4  # of its size: a computed derivative that is smaller has no sign to trust


def status_of(fault: Fault) -> str:
    return NOT_UNIQUE if fault.free else NO_SOLUTION


def cause_of(fault: Fault) -> Cause:
    return Cause(Kind.CONDITIONS, fault.text)


def recount(field: Ansatz, box: Array | None = None) -> Fault | None:
    """Where a nonlinear problem's flow enters, and which way it diffuses, only its solution shows."""

    def state(points: Array, jets: Sequence[Jet]) -> Array:
        return quantities(field, tuple(jets), points)

    problem = field.instance.problem
    return fault_in_state(problem, state, max(_STATE_NOISE, RESIDUAL_MARGIN * problem.tol), box)

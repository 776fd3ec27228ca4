"""Why a solve did not converge, and where its tolerance is not promised, as records that a program can read."""

from enum import StrEnum
from typing import Any, NamedTuple


class Kind(StrEnum):
    """The kinds of cause. Their values are public, and are stored with solutions."""

    TIME_BUDGET = "time budget"
    KERNEL_BUDGET = "kernel budget"
    MEMORY_BUDGET = "memory budget"
    INTERRUPTED = "interrupted"
    RESOLUTION = "resolution"  # refinement stopped lowering the error
    ROUNDING = "rounding"
    CONDITIONS = "conditions"  # too few, or contradictory
    RESONANCE = "resonance"
    ITERATION = "iteration"  # Newton's or Picard's method did not converge
    CONTINUATION = "continuation"  # no step beyond some stage converged
    BOUND = "bound"  # the answer breaks a bound under `assume`
    SINGULARITY = "singularity"  # the answer crosses a pole of the equations
    STEP_SIZE = "step size"  # no time step was accepted
    ERROR_GROWTH = "error growth"
    FAR_FIELD = "far field"
    OUTPUT = "output"
    TABLE = "table"
    FIT = "fit"
    UNRECORDED = "unrecorded"  # of a solution stored by a release that kept only the message


class Cause(NamedTuple):
    """Why a solve did not converge."""

    kind: Kind
    text: str  # the cause and what to try, for people
    place: dict[str, float] | None = None  # by coordinate, where the cause has a place

    def followed_by(self, *remarks: str) -> "Cause":
        """The same cause, with more said. Empty remarks are skipped."""
        return self._replace(text="; ".join(filter(None, [self.text, *remarks])))

    def preceded_by(self, context: str) -> "Cause":
        return self._replace(text=context + self.text)


INTERRUPTED = Cause(Kind.INTERRUPTED, "interrupted")


class Zone(NamedTuple):
    """A part of the domain in which `tol` is not promised."""

    center: dict[str, float]  # distance is measured along these coordinates; with none, from the boundary
    radius: float
    times: tuple[float, float] | None = None  # the zone exists only between these times


def verdict_fields(status: str, cause: Cause | None) -> dict[str, Any]:
    """The members of a solution that state its verdict. They always change together."""
    return {"status": status, "cause": cause, "message": f"{status}: {cause.text}" if cause else ""}

"""Defines the records that say why a solve did not converge, and where its tolerance does not apply.

Code that reacts to a failure reads these records. It never reads the text of a message.
"""

from enum import StrEnum
from typing import Any, NamedTuple


class Kind(StrEnum):
    """Classifies the causes of non-convergence. The values are public, and are stored with solutions."""

    TIME_BUDGET = "time budget"
    KERNEL_BUDGET = "kernel budget"
    MEMORY_BUDGET = "memory budget"
    INTERRUPTED = "interrupted"
    RESOLUTION = "resolution"  # Refinement stopped lowering the error.
    ROUNDING = "rounding"
    CONDITIONS = "conditions"  # The boundary or initial conditions are too few, or contradictory.
    RESONANCE = "resonance"
    ITERATION = "iteration"  # Newton's or Picard's method did not converge.
    CONTINUATION = "continuation"  # No continuation step beyond some stage converged.
    BOUND = "bound"  # The answer violates a bound that is stated under `assume`.
    SINGULARITY = "singularity"  # The answer crosses a pole of the equations.
    STEP_SIZE = "step size"  # No time step was accepted.
    ERROR_GROWTH = "error growth"
    FAR_FIELD = "far field"
    OUTPUT = "output"
    TABLE = "table"
    FIT = "fit"
    UNRECORDED = "unrecorded"  # The solution was stored by a release that kept only the message.


class Cause(NamedTuple):
    """Records why a solve did not converge.

    Attributes:
        kind: The category of the cause, for programs to test.
        text: The cause and what to try, for people to read.
        place: The value of each coordinate at which the cause arose, or None if it has no location.
    """

    kind: Kind
    text: str
    place: dict[str, float] | None = None

    def followed_by(self, *remarks: str) -> "Cause":
        """Return a copy with the remarks appended to its text, after semicolons. Empty remarks are skipped."""
        return self._replace(text="; ".join(filter(None, [self.text, *remarks])))

    def preceded_by(self, context: str) -> "Cause":
        """Return a copy with `context` put directly before its text."""
        return self._replace(text=context + self.text)


INTERRUPTED = Cause(Kind.INTERRUPTED, "interrupted")


class Zone(NamedTuple):
    """Describes a part of the domain in which the error may exceed `tol`, even if the solve converged.

    Attributes:
        center: The centre, by coordinate name. Distance is measured along these coordinates only. If there are none,
            distance is measured from the boundary.
        radius: The zone consists of the points within this distance.
        times: The start and end of the period in which the zone exists, or None if it always does.
    """

    center: dict[str, float]
    radius: float
    times: tuple[float, float] | None = None


def verdict_fields(status: str, cause: Cause | None) -> dict[str, Any]:
    """Return a solution's `status`, `cause` and `message` as keyword arguments, so that they always change together."""
    message = f"{status}: {cause.text}" if cause else ""
    return {"status": status, "cause": cause, "message": message}

"""The records in which each part of the well-posedness check reports, and helpers for wording its messages."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple


class Fault(NamedTuple):
    """A reason why a problem does not have exactly one solution."""

    is_underdetermined: bool  # True if the problem has many solutions, and False if it has none.
    text: str  # The message for the user, with the cause and the remedy.


@dataclass
class Findings:
    """The result of one or more parts of the check, for one state of the unknowns. Combine two with `|`.

    Attributes
    ----------
    faults
        The faults found. A key names the kind of fault and its sample point, and does not depend on the state, so the
        faults found in different states can be compared.
    counts
        Lines of text that say how many conditions are needed and given at each place.
    redundant
        Messages about conditions beyond those needed. They are not faults, because they may agree with the rest.
    excess_conditions
        In 1D, the number of conditions and integral constraints given, minus the number that the equations need.
        Unknown constants use these up. It is None if there are none, or if it could not be counted.
    """

    faults: dict[Hashable, Fault] = field(default_factory=dict)
    counts: list[str] = field(default_factory=list)
    redundant: list[str] = field(default_factory=list)
    excess_conditions: int | None = None

    def __or__(self, other: "Findings") -> "Findings":
        excess = other.excess_conditions if self.excess_conditions is None else self.excess_conditions
        return Findings(
            self.faults | other.faults, self.counts + other.counts, self.redundant + other.redundant, excess
        )


def count_phrase(number: int, noun: str) -> str:
    """Return a number with its noun, such as "1 condition" or "2 conditions"."""
    if number == 1:
        return f"{number} {noun}"
    return f"{number} {noun}s"


def join_names(names: Iterable[str]) -> str:
    """Return one or more names as a phrase, such as "u, v and p"."""
    *others, last = names
    if not others:
        return last
    return f"{', '.join(others)} and {last}"

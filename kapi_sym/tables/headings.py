"""Which name a column's heading spells, give or take a unit and letter case."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from kapi_sym.errors import DataError, shorten

_LONGEST = 200
_PREFIXED = r"[pnuµμmcdkMG]?(?:m|s|g|K|A|V|W|J|N|Pa|Hz|S|F|H|C|T|l|L|M|mol|bar|rad|Ω|ohm)"
ONE_UNIT = rf"(?:{_PREFIXED}|°[CF]?|deg ?[CF]?|%|h|min|d|ft|in|psi|ppm|1)(?:\^?-?[1-4]|[²³])?"
_BRACKETED = re.compile(r"(.+?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])")
_APPENDED = re.compile(rf"(.+?)(?:\s*/\s*| in )({ONE_UNIT}(?:[ /*·.]{ONE_UNIT}){{0,5}})")
_OF_TIME = re.compile(r"[mµμun]?s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days?", re.IGNORECASE)
_OF_TEMPERATURE = re.compile(r"K|(?:°|deg ?)?[CF]", re.IGNORECASE)
_TIME = re.compile(r"time(?:[ _,]+(?:[mµμun]?s|secs?|seconds|min|minutes|h|hrs?|hours|d|days))?", re.IGNORECASE)
_TIME_WORD = re.compile(r"(?<![a-z])(?:date|time|stamp|clock|zeit|uhrzeit|datum|heure|hora)", re.IGNORECASE)
_ELAPSED = re.compile(r"seconds|minutes|hours|days|.*elapsed.*", re.IGNORECASE)
_MAY_COUNT_TIME = re.compile(
    r"(?:t[_ ])?(?:secs?|second|mins|minute|hrs?|hour|day)|t[_ ](?:m?s|min|h|d|seconds|minutes|hours|days)|run ?time",
    re.IGNORECASE,
)


class Wanted(NamedTuple):
    names: Sequence[str]
    accept: Callable[[str], bool]  # whether any other text is a quantity
    declared: Collection[str]  # names that are no unit, as L in x/L
    exact: Collection[str] = ()  # further names, which a heading must spell in their own letter case

    def match(self, headings: Sequence[str]) -> list[str | None]:
        """The name or the expression that each heading stands for."""
        found = [self._one(heading) for heading in headings]
        names = [name for name, _ in found]
        # t and T are time and temperature, so one stands for the other only where no other column could.
        others = any(heading and name is None for heading, name in zip(headings, names, strict=True))
        return [None if doubtful and (others or names.count(name) > 1) else name for name, doubtful in found]

    def _one(self, heading: str) -> tuple[str | None, bool]:
        for text, unit in _readings(heading, self.declared):
            alike = [name for name in self.names if name.casefold() == text.casefold()]
            if text in self.names or text in self.exact:
                return text, False
            if len(alike) == 1:
                if text not in ("t", "T") or not unit:
                    return alike[0], text in ("t", "T")
                return alike[0] if (_OF_TIME if text == "T" else _OF_TEMPERATURE).fullmatch(unit) else None, False
        texts = (text for text, _ in _readings(heading, self.declared) if text and self.accept(text))
        return next(texts, None), False


def _readings(heading: str, declared: Collection[str] = ()) -> list[tuple[str, str]]:
    """The heading whole, and without what may be its unit."""
    readings = [(heading, "")]
    if len(heading) < _LONGEST:
        if match := _BRACKETED.fullmatch(heading):
            readings.append((match[1], (match[2] or match[3] or "").strip()))
        elif (match := _APPENDED.fullmatch(heading)) and not set(re.findall(r"\w+", match[2])) & set(declared):
            readings.append((match[1], match[2]))
    return readings


def is_time(heading: str) -> bool:
    """Whether the heading is the word time, give or take a unit."""
    return any(_TIME.fullmatch(text) for text, _ in _readings(heading))


def is_elapsed_heading(heading: str) -> bool:
    """Whether numbers under this heading count time."""
    return is_time(heading) or any(_ELAPSED.fullmatch(text) for text, _ in _readings(heading))


def may_count_time(heading: str) -> bool:
    """Whether numbers under this heading count time if they keep rising. Day may also be the day of the month."""
    return any(_MAY_COUNT_TIME.fullmatch(text) for text, _ in _readings(heading))


def is_time_heading(heading: str) -> bool:
    """Whether the heading speaks of a date or a time in any way."""
    return bool(_TIME_WORD.search(heading)) or is_elapsed_heading(heading)


def column_headed(heading: str, headings: Sequence[str]) -> int | None:
    """The column that a user chose: by its exact heading, or else without its unit, or else in any letter case."""

    def plain(text: str) -> str:
        return " ".join(text.casefold().split())

    tests: list[Callable[[str], bool]] = [
        lambda other: other == heading,
        lambda other: _readings(other)[-1][0] == heading,
        lambda other: plain(heading) in (plain(text) for text, _ in _readings(other)),
        lambda other: plain(heading) == plain(other.partition(",")[0]),  # as in "Temp, °C"
    ]
    for test in tests:
        columns = [k for k, other in enumerate(headings) if test(other)]
        if len(columns) > 1:
            raise DataError(f"columns: {len(columns)} columns are headed {shorten(heading)}; rename the one to read")
        if columns:
            return columns[0]
    return None

"""Matches the headings of columns to the names that a problem expects, allowing for a unit and for letter case.

For example, `X [m]`, `x (m)`, `x/m` and `x in m` all match the name x. A unit is only removed, and never converted.
"""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from kapi_sym.errors import DataError, shorten

# No unit is looked for in a heading of this many characters or more, which bounds the time that the patterns take.
_MAX_HEADING_LENGTH = 200
# A message quotes at most this many characters of a heading or of a row.
MAX_QUOTED_LENGTH = 50
_PREFIXED_UNIT = r"[pnuµμmcdkMG]?(?:m|s|g|K|A|V|W|J|N|Pa|Hz|S|F|H|C|T|l|L|M|mol|bar|rad|Ω|ohm)"
# This matches one unit with an optional exponent, such as kPa, °C or m^2.
UNIT_PATTERN = rf"(?:{_PREFIXED_UNIT}|°[CF]?|deg ?[CF]?|%|h|min|d|ft|in|psi|ppm|1)(?:\^?-?[1-4]|[²³])?"
# In "u (m/s)" or "u [m/s]", any text in the brackets is a unit. In "u / m" or "u in m", it must be a known unit.
_NAME_AND_BRACKETED_UNIT = re.compile(r"(.+?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])")
_NAME_AND_APPENDED_UNIT = re.compile(rf"(.+?)(?:\s*/\s*| in )({UNIT_PATTERN}(?:[ /*·.]{UNIT_PATTERN}){{0,5}})")
_TIME_UNIT = re.compile(r"[mµμun]?s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days?", re.IGNORECASE)
_TEMPERATURE_UNIT = re.compile(r"K|(?:°|deg ?)?[CF]", re.IGNORECASE)
_WORD_TIME = re.compile(r"time(?:[ _,]+(?:[mµμun]?s|secs?|seconds|min|minutes|h|hrs?|hours|d|days))?", re.IGNORECASE)
_DATE_OR_TIME_WORD = re.compile(r"(?<![a-z])(?:date|time|stamp|clock|zeit|uhrzeit|datum|heure|hora)", re.IGNORECASE)
_ELAPSED_TIME = re.compile(r"seconds|minutes|hours|days|.*elapsed.*", re.IGNORECASE)
_POSSIBLY_ELAPSED_TIME = re.compile(
    r"(?:t[_ ])?(?:secs?|second|mins|minute|hrs?|hour|day)|t[_ ](?:m?s|min|h|d|seconds|minutes|hours|days)|run ?time",
    re.IGNORECASE,
)


class _Match(NamedTuple):
    """What one heading stands for, judged without the other headings."""

    name: str | None
    is_doubtful: bool = False  # true if t was matched to T, or T to t, with no unit to confirm it


class HeadingMatcher(NamedTuple):
    """The names that are sought among a file's headings."""

    names: Sequence[str]  # these match in any letter case
    accept: Callable[[str], bool]  # says whether some other text is wanted too, such as the expression -k*u_x
    declared: Collection[str]  # the problem's names, which are never taken for units: x/L is not x in litres
    case_sensitive_names: Collection[str] = ()  # further names, which match only in their own letter case

    def match(self, headings: Sequence[str]) -> list[str | None]:
        """Return, for each heading, the name or the expression that it stands for, or None."""
        matches = [self._match_one(heading) for heading in headings]
        names = [match.name for match in matches]
        has_unmatched_heading = any(heading and name is None for heading, name in zip(headings, names, strict=True))
        confirmed: list[str | None] = []
        for name, is_doubtful in matches:
            # t and T are usually time and temperature, so one stands for the other only if no other column could.
            if is_doubtful and (has_unmatched_heading or names.count(name) > 1):
                confirmed.append(None)
            else:
                confirmed.append(name)
        return confirmed

    def _match_one(self, heading: str) -> _Match:
        """Match one heading, first against the names and then by `accept`."""
        interpretations = _interpretations(heading, self.declared)
        for text, unit in interpretations:
            if text in self.names or text in self.case_sensitive_names:
                return _Match(text)
            in_other_case = [name for name in self.names if name.casefold() == text.casefold()]
            if len(in_other_case) != 1:
                continue
            name = in_other_case[0]
            if text not in ("t", "T"):
                return _Match(name)
            if not unit:
                return _Match(name, is_doubtful=True)
            # "T (s)" can stand for the time t, and "t (°C)" can stand for the temperature T.
            confirming_unit = _TIME_UNIT if text == "T" else _TEMPERATURE_UNIT
            return _Match(name if confirming_unit.fullmatch(unit) else None)
        for text, _ in interpretations:
            if text and self.accept(text):
                return _Match(text)
        return _Match(None)


def _interpretations(heading: str, declared: Collection[str] = ()) -> list[tuple[str, str]]:
    """Return the ways to read a heading as (text, unit): first whole, and then without its unit if it may have one."""
    whole = (heading, "")
    if len(heading) >= _MAX_HEADING_LENGTH:
        return [whole]
    bracketed = _NAME_AND_BRACKETED_UNIT.fullmatch(heading)
    if bracketed:
        text, in_parentheses, in_square_brackets = bracketed.groups()
        return [whole, (text, (in_parentheses or in_square_brackets or "").strip())]
    appended = _NAME_AND_APPENDED_UNIT.fullmatch(heading)
    if appended:
        text, unit = appended.groups()
        if set(re.findall(r"\w+", unit)).isdisjoint(declared):
            return [whole, (text, unit)]
    return [whole]


def is_headed_time(heading: str) -> bool:
    """Return whether the heading is the word "time", with or without a unit."""
    return any(_WORD_TIME.fullmatch(text) for text, _ in _interpretations(heading))


def means_elapsed_time(heading: str) -> bool:
    """Return whether plain numbers under this heading are elapsed time, as under "time" or "hours"."""
    return is_headed_time(heading) or any(_ELAPSED_TIME.fullmatch(text) for text, _ in _interpretations(heading))


def may_mean_elapsed_time(heading: str) -> bool:
    """Return whether numbers under this heading are elapsed time, provided that they keep increasing.

    The heading alone is not enough: "day", for example, may also be the day of the month.
    """
    return any(_POSSIBLY_ELAPSED_TIME.fullmatch(text) for text, _ in _interpretations(heading))


def mentions_time(heading: str) -> bool:
    """Return whether the heading refers to a date or a time in any way."""
    return bool(_DATE_OR_TIME_WORD.search(heading)) or means_elapsed_time(heading)


def find_chosen_column(chosen: str, headings: Sequence[str]) -> int | None:
    """Return the index of the column whose heading the user gave under the key `columns`, or None if there is none.

    The exact heading is tried first, then the heading without its unit, and then any letter case and spacing. It is an
    error if the first of these comparisons to succeed finds several columns.
    """

    def normalize(text: str) -> str:
        return " ".join(text.casefold().split())

    def is_exact(heading: str) -> bool:
        return heading == chosen

    def matches_without_unit(heading: str) -> bool:
        text, _ = _interpretations(heading)[-1]
        return text == chosen

    def matches_in_any_case(heading: str) -> bool:
        return any(normalize(text) == normalize(chosen) for text, _ in _interpretations(heading))

    def matches_before_comma(heading: str) -> bool:  # as in "Temp, °C"
        return normalize(heading.partition(",")[0]) == normalize(chosen)

    for matches in (is_exact, matches_without_unit, matches_in_any_case, matches_before_comma):
        columns = [k for k, heading in enumerate(headings) if matches(heading)]
        if len(columns) > 1:
            raise DataError(f"columns: {len(columns)} columns are headed {shorten(chosen)}; rename the one to read")
        if columns:
            return columns[0]
    return None

"""Recognises a date or a clock time in one cell, and splits it into its parts.

Recognition is deliberately looser than parsing. A cell that only resembles a timestamp is then refused with a message,
and is not skipped as text. The date itself stays as text here, because only a whole column can show its order of day
and month; see `dates.py`. All times are in microseconds.
"""

import datetime
import re
from typing import NamedTuple

from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.decimals import UNCALCULATED, Cell, is_number, uncalculated_formula_error

# Times are counted in microseconds since 1970. A float holds such a count exactly until the year 2255.
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
EPOCH = datetime.datetime(1970, 1, 1)
MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip

# A cell with more characters than this is not a timestamp.
_MAX_TIMESTAMP_LENGTH = 60
# No time zone is further from UTC than this.
_MAX_UTC_OFFSET = 14 * HOUR

_MONTH = f"(?:{'|'.join(MONTH_NAMES)}|sept|{'|'.join(name[:3] for name in MONTH_NAMES)})"
_OPTIONAL_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? +)?"
_DATE = (
    # 2025-03-01, 1.3.2025 or 03/01/25; or 20250301 if a time follows
    rf"\d{{1,4}}[-/.] ?\d{{1,2}}[-/.] ?(?:\d{{4}}|\d{{1,2}})|\d{{8}}(?=[T ]\d)"
    # 01-Mar-2025 or Mar 1, 2025
    rf"|(?:\d{{1,2}}\.?[- /]?{_MONTH}\.?[- /]?|{_MONTH}\.? ?\d{{1,2}},? )(?:\d{{4}}|\d\d)"
    # 2025-Mar-01
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
)
# This matches 14:30, 14:30:00.25, 14:30:00:250 and 2:30 PM.
_CLOCK = (
    r"(?P<hours>\d{1,6})(?::(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?)?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milliseconds>\d{3}))? *(?:(?P<am_pm>[ap])\.? ?m\b\.?)?"
)
_UTC_OFFSET = r"(?P<sign>[-+])(?P<offset_hours>\d\d?)(?::?(?P<offset_minutes>\d\d))?"
_TIMESTAMP = re.compile(
    rf"{_OPTIONAL_WEEKDAY}(?:(?P<date>{_DATE})(?:$|[T_]|,? +(?:- +)?|,))?"
    rf"(?:{_CLOCK} *(?P<zone>Z|UTC|GMT|(?-i:[A-Z]{{1,4}}T))? *(?:{_UTC_OFFSET})?)?",
    re.IGNORECASE | re.ASCII,
)
# This matches the clock time without colons in ISO 8601's basic format, as in 20250301T143000.
_COMPACT_CLOCK = re.compile(r"(?<=\dT)(\d\d)(\d\d)(\d\d)?(?![\d:])")
_DATE_IN_ANY_LANGUAGE = r"\d{1,2}\.?[-/ ][^\W\d]{3,9}\.?[-/ ]\d\d"
_RESEMBLES_DATE = re.compile(rf"{_OPTIONAL_WEEKDAY}(?:{_DATE}|{_DATE_IN_ANY_LANGUAGE})", re.IGNORECASE)
_RESEMBLES_CLOCK = re.compile(rf"{_OPTIONAL_WEEKDAY}\d(?:.*:\d|\d? ?[ap]\.?m\b)", re.IGNORECASE)
_COLUMN_SEPARATOR = re.compile(r"[\t;|]")
_UTC_OFFSET_IN_HEADING = re.compile(rf"(?<![A-Za-z])(?:UTC|GMT)(?![A-Za-z]) *(?:{_UTC_OFFSET})?", re.IGNORECASE)


class ParsedTimestamp(NamedTuple):
    """The parts of one cell's timestamp. A part that the cell lacks is None."""

    cell: Cell
    date: str | None  # as it is written
    clock: int | None  # in microseconds since midnight, or a duration
    offset: int | None  # local time minus UTC
    zone: str | None  # an abbreviation such as CET, which does not determine an offset


def has_date(text: str) -> bool:
    """Return whether a cell begins with something that resembles a date."""
    return bool(_RESEMBLES_DATE.match(text)) and _is_one_cell(text) and not is_number(text)


def has_clock(text: str) -> bool:
    """Return whether a cell has something that resembles a clock time, with or without a date before it."""
    return _is_one_cell(text) and bool(_RESEMBLES_CLOCK.match(text))


def is_timestamp(text: str) -> bool:
    """Return whether a cell resembles a date, a clock time or both."""
    return has_clock(text) or has_date(text)


def is_malformed_timestamp(text: str) -> bool:
    """Return whether a cell resembles a timestamp, but has none of the forms that can be parsed."""
    return is_timestamp(text) and _match_timestamp(text) is None


def _is_one_cell(text: str) -> bool:
    """Return false for text that seems to be several cells, as when a line is split at the wrong separator."""
    return len(text) <= _MAX_TIMESTAMP_LENGTH and not _COLUMN_SEPARATOR.search(text)


def _match_timestamp(text: str) -> re.Match[str] | None:
    """Match the whole text against the forms that can be parsed, after putting colons into a compact clock time."""
    if len(text) > _MAX_TIMESTAMP_LENGTH:
        return None
    if "T" in text:
        text = _COMPACT_CLOCK.sub(lambda clock: ":".join(filter(None, clock.groups())), text)
    return _TIMESTAMP.fullmatch(text)


def parse_timestamp(cell: Cell, heading_says_minutes: bool, heading_says_hours: bool) -> ParsedTimestamp:
    """Split a cell into its date, clock time and time zone. Raise a DataError if that is not possible.

    The two flags say whether the column's heading states the format mm:ss or the format hh:mm.
    """
    if UNCALCULATED in cell.text:
        raise uncalculated_formula_error(cell.line)
    match = _match_timestamp(cell.text)
    if match is None or not (match["date"] or match["hours"]):
        raise _unreadable_error(cell)
    if match["hours"] is None:
        return ParsedTimestamp(cell, match["date"], clock=None, offset=None, zone=None)
    zone = match["zone"].upper() if match["zone"] else None
    offset = None
    if match["sign"] or zone in ("Z", "UTC", "GMT"):
        zone = None
        offset = _matched_offset(match)
        if abs(offset) > _MAX_UTC_OFFSET:
            raise _unreadable_error(cell)
    clock = _matched_clock(match, cell, heading_says_minutes, heading_says_hours)
    return ParsedTimestamp(cell, match["date"], clock, offset, zone)


def utc_offset_in_heading(heading: str) -> int | None:
    """Return the offset from UTC that a heading such as "Time, GMT-07:00" states, or None if it states none."""
    match = _UTC_OFFSET_IN_HEADING.search(heading)
    return _matched_offset(match) if match else None


def _unreadable_error(cell: Cell) -> DataError:
    """Return the error for a cell that cannot be parsed."""
    return DataError(f"row {cell.line}: {shorten(cell.text)} is not a date or a time; write it as 2025-03-01 14:30:00")


def _matched_clock(match: re.Match[str], cell: Cell, heading_says_minutes: bool, heading_says_hours: bool) -> int:
    """Return the time since midnight. With no date and no AM or PM, it may be a duration of more than a day."""
    hours = int(match["hours"])
    minutes = int(match["minutes"] or 0)
    seconds = int(match["seconds"] or 0)
    fraction = match["fraction"] or match["milliseconds"]
    is_time_of_day = bool(match["date"] or match["am_pm"])
    is_bare_number = match["minutes"] is None and not match["am_pm"]
    if minutes > 59 or seconds > 59 or is_bare_number:
        raise _unreadable_error(cell)
    if match["seconds"] is None:
        # Two fields are hours and minutes by default. In 12:30.5 or 45:30 they may well be minutes and seconds.
        if heading_says_minutes and not is_time_of_day:
            hours, minutes, seconds = 0, hours, minutes
        elif fraction or (hours > 24 and not heading_says_hours and not is_time_of_day):
            units = "(mm:ss)" if fraction else "(hh:mm) or (mm:ss)"
            raise DataError(
                f"row {cell.line}: {shorten(cell.text)} may be hours and minutes, or minutes and seconds; "
                f"write it as hh:mm:ss, or add {units} to the heading"
            )
    if match["am_pm"]:
        if hours > 12:
            raise _unreadable_error(cell)
        hours %= 12
        if match["am_pm"] in "pP":
            hours += 12
    clock = hours * HOUR + minutes * MINUTE + seconds * SECOND + round(float(f"0.{fraction or 0}") * SECOND)
    if is_time_of_day and clock > DAY:
        raise _unreadable_error(cell)
    return clock


def _matched_offset(match: re.Match[str]) -> int:
    """Return the offset from UTC in a match that has the groups of `_UTC_OFFSET`. It is zero if they are empty."""
    magnitude = int(match["offset_hours"] or 0) * HOUR + int(match["offset_minutes"] or 0) * MINUTE
    return -magnitude if match["sign"] == "-" else magnitude

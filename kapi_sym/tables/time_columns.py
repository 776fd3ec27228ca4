"""Which columns of a file give the time: one, or a date and a clock time, with any further parts beside them."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.decimals import MISSING, UNCALCULATED, is_number
from kapi_sym.tables.headings import is_time_heading
from kapi_sym.tables.timestamps import has_clock, has_date

Rows = Sequence[Sequence[str]]

HALF_OR_OFFSET = re.compile(r"[ap]\.?m\.?|Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d:\d\d|(?:UTC|GMT)[-+]\d+", re.IGNORECASE)
_DATE = re.compile(r"(?:date|datum)\b.*", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"(?:hour|hr|hhmm|time|clock|zeit|uhrzeit)(?: ?[(\[].*)?", re.IGNORECASE)
_MILLISECONDS = re.compile(r"ms|msec|milliseconds?|millitm", re.IGNORECASE)
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? ?AM)$")


class TimeColumns(NamedTuple):
    """Indices of columns."""

    main: int  # the clock time, if the date has a column of its own
    date: int | None = None
    milliseconds: int | None = None
    suffixes: tuple[int, ...] = ()  # AM or PM, and the offset from UTC

    @property
    def indices(self) -> list[int]:
        return [k for k in (self.date, self.main, self.milliseconds, *self.suffixes) if k is not None]

    def text(self, cells: Sequence[str]) -> str:
        """The time of one row, as a single cell would have it."""
        text = cells[self.main]
        if text.lower() in MISSING:
            return ""
        if self.milliseconds is not None:
            text += f".{cells[self.milliseconds]:0>3}"
        if self.date is not None and cells[self.date].lower() not in MISSING:
            text = f"{_MIDNIGHT.sub('', cells[self.date])} {text}"
        return " ".join([text, *(cells[k] for k in self.suffixes)]).strip()


def find_time_columns(headings: Sequence[str], rows: Rows) -> list[TimeColumns]:
    """Every time that the first rows of a file hold."""
    columns = [_filled(rows, k) for k in range(len(headings))]
    dates, clocks, found = [], [], []
    for k, cells in enumerate(columns):
        # The first value decides, so that a slip further down is reported in its own row.
        first = next((cell for cell in cells if has_date(cell) or has_clock(cell) or is_number(cell)), "")
        if has_date(first) and _are_dates(cells):
            dates.append(k)
        elif has_date(first):
            found.append(TimeColumns(k))
        elif has_clock(first):
            clocks.append(k)
    if clocks and not dates:
        # A date that is a plain number, such as 20250301, must be read or refused: the clock alone hides a lost day.
        dates = [k for k, heading in enumerate(headings) if _DATE.fullmatch(heading) and _are_numbers(columns[k])]
    for date in dates:
        beside = [k for k in (date + 1, date - 1) if k in clocks]
        partners = [k for k in [*beside, *clocks] if is_time_heading(headings[k])] or beside
        if not partners and len(dates) == len(clocks) == 1:
            partners = clocks
        if partners:
            found.append(TimeColumns(partners[0], date))
            clocks.remove(partners[0])
        else:
            found.append(TimeColumns(date))
    found += [TimeColumns(k) for k in clocks]
    return sorted((_with_further_parts(time, headings, columns) for time in found), key=lambda time: time.main)


def _are_numbers(cells: list[str]) -> bool:
    return bool(cells) and all(map(is_number, cells))


def _with_further_parts(time: TimeColumns, headings: Sequence[str], columns: list[list[str]]) -> TimeColumns:
    for k in range(max(time.indices) + 1, len(columns)):
        if _MILLISECONDS.fullmatch(headings[k]) and all(re.fullmatch(r"\d{1,3}", cell) for cell in columns[k]):
            time = time._replace(milliseconds=k)
        elif columns[k] and all(map(HALF_OR_OFFSET.fullmatch, columns[k])):
            time = time._replace(suffixes=(*time.suffixes, k))
        else:
            break
    return time


def time_at(column: int, times: Sequence[TimeColumns]) -> TimeColumns | None:
    """The time that a column is the date or the clock time of."""
    return next((time for time in times if column in (time.main, time.date)), None)


def only_time(times: Sequence[TimeColumns], headings: Sequence[str]) -> TimeColumns:
    if len(times) > 1:
        listed = " and ".join(shorten(headings[time.main]) for time in times[:2])
        raise DataError(f"both {listed} hold times; choose one with the key columns")
    return times[0]


def require_whole_time(
    column: int, readings: Collection[int], headings: Sequence[str], rows: Rows, times: Sequence[TimeColumns]
) -> None:
    """Refuse to take `column` for the time if it is a date or a number, and only part of the time."""
    dates = [time.main for time in times if time.date is None and _are_dates(_filled(rows, time.main))]
    if not dates or (column not in dates and time_at(column, times)):
        return
    for k, heading in enumerate(headings):
        cells = _filled(rows, k)
        if k in readings or k in dates or not cells or not _TIME_OF_DAY.fullmatch(heading):
            continue
        if column in dates or (k == column and all(re.fullmatch(r"[0-2]\d[0-5]\d", cell) for cell in cells)):
            raise DataError(
                f"{shorten(heading)} may be the time of day on each date, but {shorten(cells[0])} is no clock time; "
                "write it as 14:30, or choose the time with the key columns"
            )


def _filled(rows: Rows, column: int) -> list[str]:
    cells = (row[column] for row in rows if column < len(row))
    return [cell for cell in cells if cell.lower() not in MISSING and cell != UNCALCULATED]


def _are_dates(cells: list[str]) -> bool:
    """Whether a column of timestamps has no clock times, but for the midnight that some programs add to a date."""
    return not any(has_clock(_MIDNIGHT.sub("", cell)) for cell in cells)

"""Finds the columns of a file that hold timestamps.

One timestamp may be spread over several columns: a date, a clock time, milliseconds, AM or PM, and an offset from UTC.
A `TimeColumns` is one such group. A file may have several groups, such as a start time and an end time.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.decimals import MISSING_TEXTS, UNCALCULATED, is_number
from kapi_sym.tables.headings import mentions_time
from kapi_sym.tables.timestamp_cells import has_clock, has_date

SampleRows = Sequence[Sequence[str]]  # the cells of the first rows under a header

# This matches what may follow a clock time in a cell of its own: AM or PM, or an offset from UTC.
CLOCK_SUFFIX = re.compile(r"[ap]\.?m\.?|Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d:\d\d|(?:UTC|GMT)[-+]\d+", re.IGNORECASE)
_DATE_HEADING = re.compile(r"(?:date|datum)\b.*", re.IGNORECASE)
_TIME_OF_DAY_HEADING = re.compile(r"(?:hour|hr|hhmm|time|clock|zeit|uhrzeit)(?: ?[(\[].*)?", re.IGNORECASE)
_MILLISECONDS_HEADING = re.compile(r"ms|msec|milliseconds?|millitm", re.IGNORECASE)
# Some programs append the clock time of midnight to every date.
_TRAILING_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? ?AM)$")


class TimeColumns(NamedTuple):
    """The indices of the columns that together give one timestamp in each row."""

    main: int  # the whole timestamp, or the clock time if the date has a column of its own
    date: int | None = None
    milliseconds: int | None = None
    suffixes: tuple[int, ...] = ()  # AM or PM, and the offset from UTC

    @property
    def indices(self) -> list[int]:
        """The indices of all the columns in the group."""
        return [k for k in (self.date, self.main, self.milliseconds, *self.suffixes) if k is not None]

    def joined_text(self, cells: Sequence[str]) -> str:
        """Return the timestamp of one row as a single cell would have it, or "" if the main column is empty."""
        text = cells[self.main]
        if text.lower() in MISSING_TEXTS:
            return ""
        if self.milliseconds is not None:
            text += f".{cells[self.milliseconds]:0>3}"
        if self.date is not None and cells[self.date].lower() not in MISSING_TEXTS:
            text = f"{_TRAILING_MIDNIGHT.sub('', cells[self.date])} {text}"
        return " ".join([text, *(cells[k] for k in self.suffixes)]).strip()


def find_time_columns(headings: Sequence[str], rows: SampleRows) -> list[TimeColumns]:
    """Return every group of columns that holds timestamps in the first rows of a file, from left to right."""
    columns = [_filled_cells(rows, k) for k in range(len(headings))]
    groups = []
    date_columns = []
    clock_columns = []
    for k, cells in enumerate(columns):
        # The first value decides, so that a mistake further down is reported in its own row.
        first = next((cell for cell in cells if has_date(cell) or has_clock(cell) or is_number(cell)), "")
        if has_date(first) and _lack_clock_times(cells):
            date_columns.append(k)
        elif has_date(first):
            groups.append(TimeColumns(k))
        elif has_clock(first):
            clock_columns.append(k)
    if clock_columns and not date_columns:
        # A date that is a plain number, such as 20250301, must be read or refused. The clock times alone would not
        # show a day that has no rows.
        for k, heading in enumerate(headings):
            if _DATE_HEADING.fullmatch(heading) and _are_numbers(columns[k]):
                date_columns.append(k)

    for date in date_columns:
        clock = _clock_column_for(date, clock_columns, headings, is_only_date=len(date_columns) == 1)
        if clock is None:
            groups.append(TimeColumns(date))
        else:
            groups.append(TimeColumns(clock, date))
            clock_columns.remove(clock)
    groups += [TimeColumns(k) for k in clock_columns]
    groups = [_add_trailing_columns(group, headings, columns) for group in groups]
    return sorted(groups, key=lambda group: group.main)


def _clock_column_for(date: int, clock_columns: list[int], headings: Sequence[str], is_only_date: bool) -> int | None:
    """Return the column of clock times that goes with the column `date`, or None.

    The order of preference is: one whose heading mentions time, adjacent if possible; any adjacent one; and the only
    one, if there is also only one column of dates.
    """
    adjacent = [k for k in (date + 1, date - 1) if k in clock_columns]
    for k in [*adjacent, *clock_columns]:
        if mentions_time(headings[k]):
            return k
    if adjacent:
        return adjacent[0]
    if is_only_date and len(clock_columns) == 1:
        return clock_columns[0]
    return None


def _add_trailing_columns(group: TimeColumns, headings: Sequence[str], columns: list[list[str]]) -> TimeColumns:
    """Extend a group by the columns directly after it that hold milliseconds, AM or PM, or an offset from UTC."""
    for k in range(max(group.indices) + 1, len(columns)):
        if _MILLISECONDS_HEADING.fullmatch(headings[k]) and all(re.fullmatch(r"\d{1,3}", cell) for cell in columns[k]):
            group = group._replace(milliseconds=k)
        elif columns[k] and all(map(CLOCK_SUFFIX.fullmatch, columns[k])):
            group = group._replace(suffixes=(*group.suffixes, k))
        else:
            break
    return group


def time_group_of(column: int, groups: Sequence[TimeColumns]) -> TimeColumns | None:
    """Return the group that has this column as its date or its main column, or None."""
    return next((group for group in groups if column in (group.main, group.date)), None)


def only_time_group(groups: Sequence[TimeColumns], headings: Sequence[str]) -> TimeColumns:
    """Return the one group in a list that is not empty. If there are several, ask the user to choose."""
    if len(groups) > 1:
        listed = " and ".join(shorten(headings[group.main]) for group in groups[:2])
        raise DataError(f"both {listed} hold times; choose one with the key columns")
    return groups[0]


def refuse_partial_time(
    column: int,
    reading_columns: Collection[int],
    headings: Sequence[str],
    rows: SampleRows,
    groups: Sequence[TimeColumns],
) -> None:
    """Raise a DataError if `column`, which is about to be used as the time, seems to give only a part of it.

    That happens when a file has bare dates, and gives the time of day as a plain number such as 14 or 1430. Neither
    column is then the whole time. `reading_columns` are known to hold something else, and are not examined.
    """
    bare_date_columns = []
    for group in groups:
        if group.date is None and _lack_clock_times(_filled_cells(rows, group.main)):
            bare_date_columns.append(group.main)
    is_bare_date = column in bare_date_columns
    if not bare_date_columns or (not is_bare_date and time_group_of(column, groups)):
        return
    for k, heading in enumerate(headings):
        cells = _filled_cells(rows, k)
        if k in reading_columns or k in bare_date_columns or not cells or not _TIME_OF_DAY_HEADING.fullmatch(heading):
            continue
        is_used_and_like_hhmm = k == column and all(re.fullmatch(r"[0-2]\d[0-5]\d", cell) for cell in cells)
        if is_bare_date or is_used_and_like_hhmm:
            raise DataError(
                f"{shorten(heading)} may be the time of day on each date, but {shorten(cells[0])} is no clock time; "
                "write it as 14:30, or choose the time with the key columns"
            )


def _filled_cells(rows: SampleRows, column: int) -> list[str]:
    """Return the cells of one column, without those that are missing or are uncalculated formulas."""
    cells = (row[column] for row in rows if column < len(row))
    return [cell for cell in cells if cell.lower() not in MISSING_TEXTS and cell != UNCALCULATED]


def _are_numbers(cells: list[str]) -> bool:
    """Return whether there is at least one cell, and all are numbers."""
    return bool(cells) and all(map(is_number, cells))


def _lack_clock_times(cells: list[str]) -> bool:
    """Return whether no cell has a clock time, apart from a midnight that is appended to a date."""
    return not any(has_clock(_TRAILING_MIDNIGHT.sub("", cell)) for cell in cells)

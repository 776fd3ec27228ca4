"""Converts a column of dates or clock times to microseconds.

A column is read as a whole, because one cell does not show whether 01/02/2025 is in January or in February, nor
whether 00:10 comes after midnight. `datetime.fromisoformat` and dateutil read one cell at a time, and dateutil guesses.

`timestamp_cells.py` parses each cell, and `dates.py` finds the order of day and month. This module applies the offsets
from UTC, and counts the midnights in a column that has clock times but no dates.
"""

import datetime
import enum
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.current_budget import with_time_checks
from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.dates import day_numbers
from kapi_sym.tables.decimals import MISSING_TEXTS, Cell
from kapi_sym.tables.timestamp_cells import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    ParsedTimestamp,
    is_timestamp,
    parse_timestamp,
    utc_offset_in_heading,
)

# A clock that shows this time or a later one counts on past midnight, as in 36:00:00, and does not start again at zero.
_MIN_UNWRAPPED_CLOCK = DAY + HOUR
# Where a sensor's rows could begin on either of two days, the gap in time for one must be this many times smaller than
# that for the other. Otherwise the file is refused.
_MIN_GAP_RATIO = 4
_HOURS_IN_HEADING = re.compile(r"\bh+(?:rs?)?:m", re.IGNORECASE)  # as in hh:mm
_MINUTES_IN_HEADING = re.compile(r"(?<!:)\b(?:mm?|min):s", re.IGNORECASE)  # as in mm:ss
_ELAPSED_IN_HEADING = re.compile(r"elapsed|duration|relative", re.IGNORECASE)


class TimestampKind(enum.StrEnum):
    """What a column of timestamps holds, which determines the zero of its microseconds."""

    DATED = "dated"  # dates, with or without clock times, counted from 1970
    CLOCK = "clock"  # clock times only, counted from the midnight before the first row
    ELAPSED = "elapsed"  # durations, as from a stopwatch, counted from its own zero


class Timestamps(NamedTuple):
    """A column of timestamps, in microseconds."""

    microseconds: Array  # (row,), in UTC if the offset is known, and NaN where a cell is empty
    first: float  # the earliest time, which is kept even if its row is later dropped for lacking a reading
    last: float  # the latest time, which is kept likewise
    kind: TimestampKind
    offset: int | None  # the earliest row's offset from UTC, or None if the file states none
    notes: tuple[str, ...] = ()  # for the user


def timestamp_text(value: Any) -> str:
    """Return a date, a time or a duration of Python or NumPy as the text that a cell would have.

    None, NaN and NaT give an empty text. Any other value gives its `str`.
    """
    if value is None or np.any(value != value):  # NaN and NaT differ from themselves.
        return ""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, datetime.timedelta):
        minutes, microseconds = divmod(abs(value) // datetime.timedelta(microseconds=1), MINUTE)
        sign = "-" if value < datetime.timedelta() else ""
        return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{microseconds / SECOND:09.6f}"
    if isinstance(value, datetime.datetime) and value.tzinfo is None and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value).strip()


def holds_timestamps(values: Any) -> bool:
    """Return whether a column that is given from Python has dates, times or durations, as objects or as text.

    The first value that is not empty decides.
    """
    if not np.iterable(values):
        return False
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "kind", None) in ("f", "i", "u", "c"):
        return False
    first_text = next(filter(None, map(timestamp_text, values)), "")
    return is_timestamp(first_text)


def timestamps_from_values(values: Sequence[Any], sensor_keys: Array | None = None) -> Timestamps:
    """Read a column that is given from Python, and not from a file. `sensor_keys` is as in `read_timestamps`."""
    is_duration = any(isinstance(value, datetime.timedelta | np.timedelta64) for value in values)
    cells = [Cell(row, timestamp_text(value)) for row, value in enumerate(values, 1)]
    return read_timestamps(cells, "elapsed time" if is_duration else "time", sensor_keys)


def read_timestamps(cells: Sequence[Cell], heading: str, sensor_keys: Array | None = None) -> Timestamps:
    """Convert a column of cells to microseconds.

    `heading` includes the text of any row of units, and may state a format or an offset from UTC. `sensor_keys`
    (cell, key) tells the sensors apart: all the readings of one sensor have equal rows in it, such as its position.
    """
    filled = [k for k, cell in enumerate(cells) if cell.text.lower() not in MISSING_TEXTS]
    if not filled:
        raise DataError(f"there is no date or time under {shorten(heading)}; add the data")
    heading_says_minutes = bool(_MINUTES_IN_HEADING.search(heading))
    heading_says_hours = bool(_HOURS_IN_HEADING.search(heading))
    rows = [parse_timestamp(cells[k], heading_says_minutes, heading_says_hours) for k in with_time_checks(filled)]
    offsets = _utc_offsets(rows, heading)
    shift_to_utc = 0 if offsets is None else offsets
    clocks = np.array([row.clock or 0 for row in rows], float)

    notes: tuple[str, ...] = ()
    if any(row.date for row in rows):
        kind = TimestampKind.DATED
        times = _dated_times(rows, clocks, heading) - shift_to_utc
    elif heading_says_minutes or _ELAPSED_IN_HEADING.search(heading):
        kind = TimestampKind.ELAPSED
        times = clocks
    else:
        kind = TimestampKind.CLOCK
        times = clocks - shift_to_utc
        if clocks.max() < _MIN_UNWRAPPED_CLOCK:
            days = _count_midnights(times, rows, None if sensor_keys is None else sensor_keys[filled])
            if days.any():
                first_on_another_day = rows[int(np.flatnonzero(days)[0])]
                notes = (f"the clock passes midnight at row {first_on_another_day.cell.line}",)
            times = times + DAY * days

    microseconds = np.full(len(cells), math.nan)
    microseconds[filled] = times
    offset = None if offsets is None else int(offsets[times.argmin()])
    return Timestamps(microseconds, float(times.min()), float(times.max()), kind, offset, notes)


def _utc_offsets(rows: list[ParsedTimestamp], heading: str) -> Array | None:
    """Return each row's offset from UTC, from its cell or else from the heading, or None if the file states none."""
    for row in rows:
        if row.zone != rows[0].zone:
            raise DataError(
                f"row {row.cell.line}: {shorten(row.cell.text)} is in another time zone than the first row; "
                "write each zone as its offset from UTC, such as +01:00"
            )
    default = utc_offset_in_heading(heading)
    offsets = [default if row.offset is None else row.offset for row in rows]
    if all(offset is None for offset in offsets):
        return None
    if None in offsets:
        cell = rows[offsets.index(None)].cell
        raise DataError(
            f"row {cell.line}: {shorten(cell.text)} has no offset from UTC, but other rows have one; add it"
        )
    return np.array(offsets, float)


def _dated_times(rows: list[ParsedTimestamp], clocks: Array, heading: str) -> Array:
    """Return each row's local time, in microseconds since 1970. `clocks` holds each row's time since midnight.

    Some loggers write the date only when it changes. So a row with no date is on the day of the row above, or on the
    next day if its clock time is earlier.
    """
    if rows[0].date is None:
        cell = rows[0].cell
        raise DataError(f"row {cell.line}: {shorten(cell.text)} has no date, but later rows have one; add it")
    # Going backwards leaves each date with the first cell that has it.
    first_cells = {row.date: row.cell for row in reversed(rows) if row.date}
    days = day_numbers(dict(reversed(first_cells.items())), heading)
    times = np.empty(len(rows))
    midnight = 0
    for k, row in enumerate(rows):
        if row.date:
            midnight = days[row.date] * DAY
        elif clocks[k] < clocks[k - 1]:
            midnight += DAY
        times[k] = midnight + clocks[k]
    return times


def _count_midnights(clocks: Array, rows: list[ParsedTimestamp], sensor_keys: Array | None) -> Array:
    """Return the day of each row, relative to the first row's, for a column that has only clock times.

    A clock time that is earlier than the one above has passed midnight, unless the next sensor's rows begin there.
    """
    days = np.zeros(len(clocks))
    starts = _first_rows_of_sensors(sensor_keys)
    for start, end in zip(starts, [*starts[1:], len(clocks)], strict=True):
        increments = np.diff(clocks[start:end])
        goes_back = increments < 0
        if goes_back.sum() > max(1, (increments > 0).sum()):
            line = rows[start + 1 + int(goes_back.argmax())].cell.line
            raise DataError(
                f"row {line}: the clock time goes back here and in most rows, so each row would be a day later; "
                "put the oldest row first, or add the dates"
            )
        days[start + 1 : end] = np.cumsum(goes_back)
        if start:
            time_above = clocks[start - 1] + DAY * days[start - 1]
            days[start:end] += _first_day_of_sensor(clocks[start], clocks[0], time_above, rows[start].cell)
    return days


def _first_rows_of_sensors(sensor_keys: Array | None) -> list[int]:
    """Return where each sensor's rows begin, if the file lists one sensor after another. Otherwise return [0]."""
    if sensor_keys is None or not sensor_keys.size:
        return [0]
    sensor_keys = np.nan_to_num(sensor_keys, nan=math.inf)  # NaN would differ from itself.
    key_changes = (sensor_keys[1:] != sensor_keys[:-1]).any(axis=1)
    starts = [0, *(np.flatnonzero(key_changes) + 1).tolist()]
    sensors_are_contiguous = len(starts) == len(np.unique(sensor_keys, axis=0))
    # A single row at each position suggests one probe that was moved, and so one sequence of times.
    if sensors_are_contiguous and len(starts) < len(sensor_keys):
        return starts
    return [0]


def _first_day_of_sensor(clock: float, file_start: float, time_above: float, cell: Cell) -> int:
    """Return the day on which a later sensor's rows begin, given the time `clock` in its first row.

    The sensor either ran alongside the first sensor, and began near `file_start`, or it began after the row above,
    whose time is `time_above`. The case that leaves a clearly smaller gap in time is chosen.
    """
    day_if_alongside = round((file_start - clock) / DAY)
    day_if_after = math.ceil((time_above - clock) / DAY)
    gap_if_alongside = abs(clock + day_if_alongside * DAY - file_start)
    gap_if_after = clock + day_if_after * DAY - time_above
    if day_if_alongside == day_if_after or _MIN_GAP_RATIO * gap_if_alongside <= gap_if_after:
        return day_if_alongside
    if _MIN_GAP_RATIO * gap_if_after <= gap_if_alongside:
        return day_if_after
    raise DataError(f"row {cell.line}: another sensor begins at {shorten(cell.text)}, on an unknown day; add the dates")

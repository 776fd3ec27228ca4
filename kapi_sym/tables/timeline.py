"""Turns the dates and clock times in a problem's files into values of its time coordinate.

For each file,

    t = (timestamp - origin) / time_unit.

The user may give a file its `origin` and its `time_unit`. The default unit is the second. The default origin is the
earliest row among all the problem's files, so that they share one time axis. A *log* here is a summary of one file's
timestamps. All times are in microseconds, and are counted as `TimestampKind` describes.
"""

import datetime
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, error_location, shorten
from kapi_sym.tables.decimals import Cell
from kapi_sym.tables.timestamp_cells import DAY, EPOCH, HOUR, MINUTE, SECOND
from kapi_sym.tables.timestamps import TimestampKind, Timestamps, read_timestamps
from kapi_sym.unsupported import Unsupported, refusal

TIME_UNITS = {"s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY}
# This is the note for a file that has no timestamps, although the user gave it a time_unit or an origin.
NOT_RESCALED_NOTE = "its times are numbers, which time_unit and origin do not change"
_UNIT_NAMES = {SECOND: "seconds", MINUTE: "minutes", HOUR: "hours", DAY: "days"}


class Log(NamedTuple):
    """A summary of one file's timestamps, with the user's settings for them. It is stored with a solution."""

    kind: str  # the value of a `TimestampKind`
    first: float  # the earliest time, as in `Timestamps`
    last: float  # the latest time
    offset: int | None  # the earliest row's offset from UTC, or None if the file states none
    time_unit: str | None  # as the user gave it, or None for the default
    origin: str | None  # as the user gave it, or None for the default

    @classmethod
    def of(cls, timestamps: Timestamps, time_unit: str | None = None, origin: str | None = None) -> "Log":
        """Summarise a column of timestamps."""
        return cls(timestamps.kind.value, timestamps.first, timestamps.last, timestamps.offset, time_unit, origin)


class TimeScale(NamedTuple):
    """The map t = (timestamp - zero) / unit, from one file's timestamps to the problem's time."""

    zero: float  # the origin, counted in the same way as the file's own timestamps
    unit: int  # in microseconds

    def times_of(self, timestamps: Timestamps) -> Array:
        """Return the problem's time for each row."""
        return (timestamps.microseconds - self.zero) / self.unit

    def convert_from(self, times: Array, old_scale: "TimeScale") -> Array:
        """Convert times from another scale to this one.

        Rounding to whole microseconds makes the result exactly what `times_of` would give for the original timestamps.
        """
        return (np.round(times * old_scale.unit) + old_scale.zero - self.zero) / self.unit


def read_origin(text: str) -> Log:
    """Parse the text of an origin, and return it as the log of a file that has this one row."""
    try:
        return Log.of(read_timestamps([Cell(1, text)], "origin"))
    except DataError:
        raise DataError(f'{shorten(text)} is not an unambiguous date or time; write "2025-03-01 00:00"') from None


def time_scales(logs: Mapping[str, Log]) -> dict[str, TimeScale]:
    """Return the time scale of each of a problem's files. The keys are those in the problem, such as tables.air."""
    # Elapsed times have their own zero, so they neither take an origin nor affect that of other files.
    absolute_logs = {key: log for key, log in logs.items() if log.kind != TimestampKind.ELAPSED}
    scales = {}
    for key, log in logs.items():
        with error_location(key):
            if log.kind == TimestampKind.ELAPSED:
                zero = 0.0
            elif log.origin is None:
                zero = _default_zero(log, absolute_logs)
            else:
                zero = _stated_zero(log, read_origin(log.origin), absolute_logs)
        scales[key] = TimeScale(zero, TIME_UNITS[log.time_unit or "s"])
    return scales


def timeline_notes(logs: Mapping[str, Log]) -> list[str]:
    """Return a note on how a file's times are counted, for each file in which the user left something to a default."""
    notes = []
    for key, scale in time_scales(logs).items():
        log = logs[key]
        note = f"{key}: its times are counted in {_UNIT_NAMES[scale.unit]}"
        if log.kind == TimestampKind.ELAPSED:
            if log.time_unit is None:
                notes.append(f"{note}; set time_unit to change that")
            continue
        note += f" from {_format_origin(scale.zero, log)}"
        if log.origin is None and any(other.origin for other in logs.values()):
            note += ", and not from the origin that is given for another file"
        unset_keys = [name for name in ("time_unit", "origin") if getattr(log, name) is None]
        if unset_keys:
            notes.append(f"{note}; set {' and '.join(unset_keys)} to change that")
        elif log.offset and log.origin and read_origin(log.origin).offset is None:
            notes.append(f"{note}; add an offset from UTC to the origin to change that")
    return notes


def scale_of_points(points: Log, logs: Mapping[str, Log]) -> TimeScale:
    """Return the time scale for a file of points at which to evaluate a solution.

    Such points never move the origin. They take the scale of the problem's files that have timestamps of the same form.
    It is an error if there is no such file, or if those files have different scales.
    """
    matching_scales = set()
    for key, scale in time_scales(logs).items():
        log = logs[key]
        if log.kind == points.kind and (log.offset is None) == (points.offset is None):
            matching_scales.add(scale)
    if len(matching_scales) != 1:
        raise DataError(refusal(Unsupported.TIMESTAMPS_WITHOUT_SCALE))
    (scale,) = matching_scales
    if points.kind == TimestampKind.CLOCK:
        # The first point is taken to be the first occurrence of its clock time at or after the origin.
        return scale._replace(zero=points.first - (points.first - scale.zero) % DAY)
    return scale


def _default_zero(log: Log, logs: Mapping[str, Log]) -> float:
    """Return the time of the earliest row among all `logs`, counted in the same way as the timestamps of `log`."""
    for key, other in logs.items():
        if other.kind != log.kind:
            raise DataError(refusal(Unsupported.DATES_WITH_CLOCK_TIMES, f"this file and {key}"))
        if (other.offset is None) != (log.offset is None):
            raise DataError(refusal(Unsupported.OFFSET_WITH_LOCAL_TIMES, f"this file and {key}"))
    if log.kind == TimestampKind.DATED:
        return min(other.first for other in logs.values())
    # Clock times are known only modulo a day, so this file is taken to begin within a day after the earliest one.
    earliest = _first_to_begin(list(logs.values()))
    return log.first - (log.first - earliest.first) % DAY


def _first_to_begin(logs: list[Log]) -> Log:
    """Return the log that began first, among logs that have only clock times.

    A log from 23:50 precedes one from 00:10 if it is still running by then. If no log is still running when all the
    others have begun, the earliest clock time decides.
    """

    def delay_until_all_begin(leader: Log) -> float:
        return max((log.first - leader.first) % DAY for log in logs)

    overlapping = [log for log in logs if delay_until_all_begin(log) <= log.last - log.first]
    if overlapping:
        return min(overlapping, key=delay_until_all_begin)
    return min(logs, key=lambda log: log.first)


def _stated_zero(log: Log, origin: Log, logs: Mapping[str, Log]) -> float:
    """Return the user's `origin`, counted in the same way as the timestamps of `log`."""
    zero = origin.first
    if origin.offset is not None and log.offset is None:
        raise DataError(refusal(Unsupported.ORIGIN_OFFSET_WITH_LOCAL_TIMES))
    if origin.offset is None and log.offset is not None:
        # The origin is in the logger's local time. The same text must then mean the same moment in every file.
        for key, other in logs.items():
            if other.origin == log.origin and other.offset not in (None, log.offset):
                raise DataError(refusal(Unsupported.LOCAL_ORIGIN_WITH_OFFSETS, f"this file and {key}"))
        zero -= log.offset
    if log.kind == origin.kind == TimestampKind.DATED:
        return zero

    # The origin or the file has no date, so only the origin's time of day is used. It is put on the local day of the
    # first row, or on the day before if all the rows would precede it. Dated files with one origin share that row.
    offset = log.offset or 0
    first = log.first
    if log.kind == TimestampKind.DATED:
        first = min(
            other.first for other in logs.values() if other.kind == TimestampKind.DATED and other.origin == log.origin
        )
    local_midnight = math.floor((first + offset) / DAY) * DAY - offset
    zero = local_midnight + (zero + offset) % DAY
    return zero - DAY if zero > log.last else zero


def _format_origin(zero: float, log: Log) -> str:
    """Return an origin as text, in the file's local time. It has a date only if the file has dates."""
    moment = EPOCH + datetime.timedelta(microseconds=zero + (log.offset or 0))
    if log.offset is not None:
        moment = moment.replace(tzinfo=datetime.timezone(datetime.timedelta(microseconds=log.offset)))
    return str(moment if log.kind == TimestampKind.DATED else moment.timetz())

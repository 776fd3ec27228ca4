"""The origin and the unit by which the dates and clock times of a problem's files become values of its time."""

import datetime
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, located, shorten
from kapi_sym.tables.decimals import Cell
from kapi_sym.tables.timestamps import DAY, EPOCH, HOUR, MINUTE, SECOND, Kind, Timestamps, read_timestamps

TIME_UNITS = {"s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY}
NOT_RESCALED = "its times are numbers, which time_unit and origin do not change"
_UNIT_NAMES = {SECOND: "seconds", MINUTE: "minutes", HOUR: "hours", DAY: "days"}


class Log(NamedTuple):
    """What the timeline needs to know of one file. It is plain data, and is stored with a solution."""

    kind: str  # a `Kind`
    first: float  # the earliest and the latest row, as in `Timestamps`
    last: float
    offset: int | None
    time_unit: str | None  # as the user gave them
    origin: str | None

    @classmethod
    def of(cls, timestamps: Timestamps, time_unit: str | None = None, origin: str | None = None) -> "Log":
        return cls(timestamps.kind.value, timestamps.first, timestamps.last, timestamps.offset, time_unit, origin)


class TimeScale(NamedTuple):
    zero: float  # the origin, counted as the file's own rows are
    unit: int  # in microseconds

    def times_of(self, timestamps: Timestamps) -> Array:
        return (timestamps.microseconds - self.zero) / self.unit

    def recount(self, times: Array, earlier: "TimeScale") -> Array:
        """Times that were counted on an earlier scale, exactly as `times_of` would have given them."""
        return (np.round(times * earlier.unit) + earlier.zero - self.zero) / self.unit


def read_origin(text: str) -> Log:
    """An origin, as a file of one row."""
    try:
        return Log.of(read_timestamps([Cell(1, text)], "origin"))
    except DataError:
        raise DataError(f'{shorten(text)} is not an unambiguous date or time; write "2025-03-01 00:00"') from None


def time_scales(logs: Mapping[str, Log]) -> dict[str, TimeScale]:
    """For each of a problem's files, by its key in the problem, such as tables.air."""
    on_clocks = {key: log for key, log in logs.items() if log.kind != Kind.ELAPSED}
    scales = {}
    for key, log in logs.items():
        with located(key):
            if log.kind == Kind.ELAPSED:
                zero = 0.0
            elif log.origin is None:
                zero = _default_zero(log, on_clocks)
            else:
                zero = _stated_zero(log, read_origin(log.origin), on_clocks)
        scales[key] = TimeScale(zero, TIME_UNITS[log.time_unit or "s"])
    return scales


def timeline_notes(logs: Mapping[str, Log]) -> list[str]:
    """How each file is counted, wherever the user left something to a default."""
    notes = []
    for key, scale in time_scales(logs).items():
        log, counted = logs[key], f"{key}: its times are counted in {_UNIT_NAMES[scale.unit]}"
        if log.kind == Kind.ELAPSED:
            if log.time_unit is None:
                notes.append(f"{counted}; set time_unit to change that")
            continue
        defaults = [name for name in ("time_unit", "origin") if getattr(log, name) is None]
        counted += f" from {_describe(scale.zero, log)}"
        if log.origin is None and any(other.origin for other in logs.values()):
            counted += ", and not from the origin that is given for another file"
        if defaults:
            notes.append(f"{counted}; set {' and '.join(defaults)} to change that")
        elif log.offset and log.origin and read_origin(log.origin).offset is None:
            notes.append(f"{counted}; add an offset from UTC to the origin to change that")
    return notes


def scale_of_points(points: Log, logs: Mapping[str, Log]) -> TimeScale:
    """Points at which to evaluate move no origin. They are counted as the problem's files are, if those agree."""
    origins = set()
    for key, scale in time_scales(logs).items():
        log = logs[key]
        if log.kind == points.kind and (log.offset is None) == (points.offset is None):
            origins.add(scale)
    if len(origins) != 1:
        raise DataError(
            "its times can be counted only if the problem's files have times of the same form, with one origin and "
            "one time_unit; give the time as numbers"
        )
    (scale,) = origins
    if points.kind == Kind.CLOCK:  # the first point is the next such time after the origin
        return scale._replace(zero=points.first - (points.first - scale.zero) % DAY)
    return scale


def _default_zero(log: Log, logs: Mapping[str, Log]) -> float:
    """The earliest row among all the files."""
    for key, other in logs.items():
        if other.kind != log.kind:
            raise DataError(
                f"of this file and {key}, one has dates and the other has only clock times, so neither is known to "
                'begin first; give each an origin, such as origin = "2025-03-01 00:00"'
            )
        if (other.offset is None) != (log.offset is None):
            raise DataError(
                f"of this file and {key}, only one has an offset from UTC, so neither is known to begin first; "
                "give each an origin, or add the offset to the other's heading, as in time (UTC+01:00)"
            )
    if log.kind == Kind.DATED:
        return min(other.first for other in logs.values())
    return log.first - (log.first - _first_to_begin(list(logs.values())).first) % DAY


def _first_to_begin(logs: list[Log]) -> Log:
    """Of files with clock times only. One from 23:50 precedes one from 00:10 if it is still running by then."""

    def longest_wait(leader: Log) -> float:
        return max((log.first - leader.first) % DAY for log in logs)

    overlapping = [log for log in logs if longest_wait(log) <= log.last - log.first]
    if overlapping:
        return min(overlapping, key=longest_wait)
    return min(logs, key=lambda log: log.first)


def _stated_zero(log: Log, origin: Log, logs: Mapping[str, Log]) -> float:
    zero = origin.first
    if origin.offset is not None and log.offset is None:
        raise DataError(
            "the origin has an offset from UTC, and the file's times have none; remove it, or add the file's to its "
            "heading, as in time (UTC+01:00)"
        )
    if origin.offset is None and log.offset is not None:
        # The origin is on the logger's own clock. The same text must then mean the same moment in every file.
        for key, other in logs.items():
            if other.origin == log.origin and other.offset not in (None, log.offset):
                raise DataError(
                    f"this file and {key} have different offsets from UTC, so the origin is ambiguous; "
                    'add its offset, as in "2025-03-01 00:00+01:00"'
                )
        zero -= log.offset
    if log.kind == origin.kind == Kind.DATED:
        return zero
    # One of the two has no date. The origin is on the day of the first row, unless all the rows would precede it.
    offset, first = log.offset or 0, log.first
    if log.kind == Kind.DATED:
        first = min(other.first for other in logs.values() if other.kind == Kind.DATED and other.origin == log.origin)
    midnight = math.floor((first + offset) / DAY) * DAY - offset
    zero = midnight + (zero + offset) % DAY
    return zero - DAY if zero > log.last else zero


def _describe(zero: float, log: Log) -> str:
    moment = EPOCH + datetime.timedelta(microseconds=zero + (log.offset or 0))
    if log.offset is not None:
        moment = moment.replace(tzinfo=datetime.timezone(datetime.timedelta(microseconds=log.offset)))
    return str(moment if log.kind == Kind.DATED else moment.timetz())

"""This module reads what a problem must know about a fit's sensor file before any fit is run.

That is the file's time column. If it holds dates or clock times, it may set the origin of time for the tables too.
"""

import os
from collections.abc import Collection, Sequence

from kapi_sym.errors import ProblemError, error_location
from kapi_sym.model.settings import FitSettings
from kapi_sym.tables.csv_files import read_named_columns
from kapi_sym.tables.timeline import Log

# This is the key of the sensor file among a problem's logs, which describe its data that has dates or clock times.
SENSOR_LOG_KEY = "fit"


def time_coordinate(coordinates: Collection[str], time: str | None) -> str | None:
    """Return the coordinate that a file's time column gives, or None if there is none.

    `time` is the declared time coordinate. A problem that is solved at all times at once declares none, so a coordinate
    that is called "time" or "t" is taken instead.
    """
    if time is not None:
        return time
    return next((name for name in ("time", "t") if name in coordinates), None)


def chosen_headings(fit: FitSettings, coordinates: Sequence[str], unknowns: Sequence[str]) -> dict[str, str]:
    """Return the column heading that `fit.columns` chooses for each coordinate and measured unknown.

    `fit.columns` lists the headings of the coordinates first, and then those of the readings. A heading that is a key
    of `fit.observe` is left out here. One that is the name of an unknown belongs to that unknown. The other headings go
    to the other unknowns, in order.
    """
    if fit.columns is None:
        return {}
    readings = [heading for heading in fit.columns[len(coordinates) :] if heading not in fit.observe]
    if len(fit.columns) < len(coordinates) or len(readings) > len(unknowns):
        raise ProblemError(
            f"fit.columns: give the headings of {', '.join(coordinates)}, and then of {', '.join(unknowns)}, in that "
            "order; name any other quantity under [fit.observe]"
        )
    chosen = dict(zip(coordinates, fit.columns, strict=False))
    for heading in readings:
        if heading in unknowns:
            chosen[heading] = heading
    other_unknowns = [name for name in unknowns if name not in readings]
    other_headings = [heading for heading in readings if heading not in unknowns]
    return chosen | dict(zip(other_unknowns, other_headings, strict=False))


def read_sensor_log(
    fit: FitSettings, coordinates: Sequence[str], time: str | None, unknowns: Sequence[str], parameters: Collection[str]
) -> Log | None:
    """Return the log of the sensor file, or None if the file has no dates or clock times.

    The file need not exist yet, because only a fit needs its readings. The result is None in that case too.
    """
    if fit.data is None or time is None or not os.path.exists(fit.data):
        return None
    chosen = chosen_headings(fit, coordinates, unknowns)
    with error_location(fit.data):
        quantities = [*fit.observe, *unknowns]
        table = read_named_columns(
            fit.data, coordinates, quantities, decimal=fit.decimal, exact=parameters, time=time, chosen=chosen
        )
    if table.timestamps is None:
        return None
    return Log.of(table.timestamps, fit.time_unit, fit.origin)

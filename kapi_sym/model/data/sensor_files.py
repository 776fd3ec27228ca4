"""What a problem must know of its sensor file before any fit: its time column, which may set the origin of time."""

import os
from collections.abc import Collection, Sequence

from kapi_sym.errors import ProblemError, located
from kapi_sym.model.settings import FitSettings
from kapi_sym.tables.csv_files import read_table
from kapi_sym.tables.timeline import Log

SENSORS = "fit"  # the key of the sensors among a problem's logs


def time_coordinate(coordinates: Collection[str], time: str | None) -> str | None:
    """The coordinate that a file's time column gives. A problem that is solved all at once may have one too."""
    if time is not None:
        return time
    return next((name for name in ("time", "t") if name in coordinates), None)


def chosen_headings(fit: FitSettings, coordinates: Sequence[str], unknowns: Sequence[str]) -> dict[str, str]:
    """From `columns`, the heading of each coordinate and of the unknowns that follow them."""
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
    unnamed = [name for name in unknowns if name not in readings]
    return chosen | dict(zip(unnamed, [heading for heading in readings if heading not in unknowns], strict=False))


def sensor_log(
    fit: FitSettings, coordinates: Sequence[str], time: str | None, unknowns: Sequence[str], parameters: Collection[str]
) -> Log | None:
    """None unless the file has dates or clock times. It need not exist yet, since only a fit needs its readings."""
    if fit.data is None or time is None or not os.path.exists(fit.data):
        return None
    chosen = chosen_headings(fit, coordinates, unknowns)
    with located(fit.data):
        quantities = [*fit.observe, *unknowns]
        table = read_table(
            fit.data, coordinates, quantities, decimal=fit.decimal, exact=parameters, time=time, chosen=chosen
        )
    if table.timestamps is None:
        return None
    return Log.of(table.timestamps, fit.time_unit, fit.origin)

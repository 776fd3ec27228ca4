"""This module reads the `[tables]` of a problem, each of which becomes a named function of one argument.

A table's data is a list of rows, a file, or a `Table` that `table` has already made. The argument may be given as dates
or clock times. A `Log` describes such data. All the logs of a problem are converted to numbers from one origin of time.
"""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp

from kapi_sym.errors import ProblemError, error_location, shorten
from kapi_sym.language.calculus import is_real_valued
from kapi_sym.language.tabulated import Lookup, Table
from kapi_sym.model.arguments import key_by_name
from kapi_sym.model.data.sensor_files import SENSOR_LOG_KEY
from kapi_sym.model.settings import LOGGER_KEYS, read_string, read_table
from kapi_sym.tables.pair_columns import TableRequest
from kapi_sym.tables.pairs import Pairs, read_pairs
from kapi_sym.tables.timeline import NOT_RESCALED_NOTE, Log, TimeScale, time_scales, timeline_notes
from kapi_sym.tables.timestamps import TimestampKind, Timestamps, holds_timestamps, timestamps_from_values
from kapi_sym.unsupported import Unsupported, refusal


class TableContext(NamedTuple):
    """What the rest of a problem says about how to read its tables' files.

    The two functions are slow, so they are called only when they are needed.
    """

    variables: Collection[str]  # The names of the coordinates and the unknowns.
    time: str | None  # The name of the coordinate that is time.
    argument_names: Callable[[str], Collection[str]]  # Gives the names in the arguments of a named table's calls.
    read_sensor_log: Callable[[], Log | None]  # Gives the log of the fit's sensor file, if that has timestamps.


class Tables(NamedTuple):
    """The tables of a problem, after they have been read."""

    functions: dict[str, Table]  # The keys are the tables' names.
    logs: dict[str, Log]  # One for each data set that has dates or clock times, under a key such as "tables.air".
    notes: list[str]  # Messages on what the files left out, and on how their times are counted.


def table(
    x: Any,
    y: Any,
    interpolation: str = "linear",
    outside: str = "refuse",
    *,
    time_unit: str | None = None,
    origin: Any = None,
) -> Table:
    """Make a function of one argument from rows of values, for use in SymPy or under a name in `tables`.

    Parameters
    ----------
    x, y : array_like
        The arguments, in order, and the values. Two values at one argument are a step.
    interpolation : {"linear", "cubic"}
        Cubic is a not-a-knot spline: its first two pieces are one cubic, and so are its last two.
    outside : {"refuse", "hold", "extrapolate"}
        What happens beyond the rows. By default, a solution that needs a value there is not converged.
    time_unit : {"s", "min", "h", "d"}, optional
    origin : text, date or time, optional
        Needed if `x` holds dates or clock times, which are counted in that unit from there. Rows that are given
        under a name in `tables` have the defaults of a file instead.

    Returns
    -------
    callable

    Examples
    --------
    >>> import kapi_sym as ks
    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> u, load = sp.Function("u")(x), ks.table([0, 1, 2], [0, 6, 0])
    >>> print(ks.solve(ks.Problem(u.diff(x, 2) + load(x), {x: (0, 2)}, {"boundary": u}))(1).round(6))
    2.0
    """
    options = read_table({"time_unit": time_unit, "origin": origin}, LOGGER_KEYS, "table")
    if holds_timestamps(x):
        timestamps = timestamps_from_values(x)
        if time_unit is None or (origin is None and timestamps.kind != TimestampKind.ELAPSED):
            raise ProblemError('a table of times needs its time_unit and origin, such as "h" and "2025-03-01 00:00"')
        x = time_scales({"table": Log.of(timestamps, **options)})["table"].times_of(timestamps)
    return Table(x, y, interpolation, outside, "table")


def read_tables(sources: Any, context: TableContext) -> Tables:
    """Read the `[tables]` of a problem.

    All the data is read before any table is made, because the default origin of time depends on every file.
    """
    readers = {
        "data": lambda data: data,
        "interpolation": read_string,
        "outside": read_string,
        "decimal": _read_decimal_mark,
        **LOGGER_KEYS,
    }
    options: dict[str, dict[str, Any]] = {}
    rows: dict[str, Pairs] = {}
    logs: dict[str, Log] = {}
    for name, source in key_by_name(sources, "tables").items():
        key = table_key(name)
        long_form = source if isinstance(source, Mapping) else {"data": source}
        options[name] = read_table(long_form, readers, key)
        with error_location(key):
            rows[name] = _read_rows(name, options[name], context)
        arguments = rows[name].x
        if isinstance(arguments, Timestamps):
            logs[key] = Log.of(arguments, options[name].get("time_unit"), options[name].get("origin"))

    # A table with no origin of its own counts from the earliest row of any file, which may be in the sensor file.
    if any(log.origin is None and log.kind != TimestampKind.ELAPSED for log in logs.values()):
        sensor_log = context.read_sensor_log()
        if sensor_log is not None:
            logs[SENSOR_LOG_KEY] = sensor_log

    scales = time_scales(logs)
    functions = {}
    notes = []
    for name, pairs in rows.items():
        with error_location(table_key(name)):
            functions[name] = _make_table(name, pairs, scales.get(table_key(name)), options[name])
        notes += [f"the table {name}: {note}" for note in pairs.notes]
    return Tables(functions, logs, notes + timeline_notes(logs))


def convert_table_times(
    tables: Mapping[str, Table], old_logs: Mapping[str, Log], new_logs: Mapping[str, Log]
) -> list[tuple[Table, Table]]:
    """Return an (old, new) pair for each table whose times are counted differently once the logs have changed."""
    old_scales, new_scales = time_scales(old_logs), time_scales(new_logs)
    replacements = []
    for name, old in tables.items():
        key = table_key(name)
        if old_scales.get(key) != new_scales.get(key):
            times = new_scales[key].convert_from(old.x, old_scales[key])
            replacements.append((old, Table(times, old.y, old.interpolation, old.outside, name)))
    return replacements


def table_key(name: str) -> str:
    """Return the key of a table in messages and among a problem's logs."""
    return f"tables.{name}"


def require_real_arguments(expressions: Iterable[sp.Expr]) -> None:
    """Raise `ProblemError` if a table is called with an argument that may be complex."""
    for expression in expressions:
        for call in expression.atoms(Lookup):
            (argument,) = call.args
            if not is_real_valued(argument):
                raise ProblemError(refusal(Unsupported.COMPLEX_TABLE_ARGUMENT, shorten(call)))


def _read_decimal_mark(value: Any) -> str:
    if value not in (".", ","):
        raise ProblemError('the decimal mark is "." or ","')
    return str(value)


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _read_rows(name: str, options: Mapping[str, Any], context: TableContext) -> Pairs:
    """Return the arguments and values of one table, from whichever kind of data it has."""
    data = options.get("data")
    wants_timestamps = "time_unit" in options or "origin" in options
    if _is_path(data):
        pairs = _read_file_rows(name, options, context, wants_timestamps)
    elif "columns" in options:
        raise ProblemError("columns: it chooses among the headings of a file, and this data is not a file; remove it")
    elif isinstance(data, Table):
        pairs = Pairs(data.x, data.y, None, [])
    else:
        pairs = _read_listed_rows(data)
    if wants_timestamps and not isinstance(pairs.x, Timestamps):
        return pairs._replace(notes=[*pairs.notes, NOT_RESCALED_NOTE])
    return pairs


def _read_file_rows(name: str, options: Mapping[str, Any], context: TableContext, wants_timestamps: bool) -> Pairs:
    """Read a table's two columns from its file. The variables that the table is called with help to choose them."""
    argument_names = context.argument_names(name)
    arguments: Collection[str] = [variable for variable in context.variables if variable in argument_names]
    if not arguments:
        # With no coordinate or unknown among its arguments, as in air(0), a table may be a function of anything.
        arguments = context.variables
    columns = options.get("columns")
    if columns is not None and len(columns) != 2:
        raise ProblemError('columns: give two headings, the argument\'s and the value\'s, as in ["TIMESTAMP", "AirC"]')
    sought = TableRequest(name, arguments, context.variables, context.time in arguments, wants_timestamps, columns)
    with error_location(str(options["data"])):
        return read_pairs(options["data"], sought, options.get("decimal"))


def _read_listed_rows(data: Any) -> Pairs:
    """Split a list of (argument, value) rows into its two columns."""
    try:
        x, y = zip(*data, strict=True)
    except (TypeError, ValueError):
        raise ProblemError(
            'the data must be rows of two numbers, or a file; write [[0, 1], [2, 5]] or "log.csv"'
        ) from None
    if not holds_timestamps(x):
        return Pairs(x, y, None, [])
    timestamps = timestamps_from_values(x)
    return Pairs(timestamps, y, None, list(timestamps.notes))


def _make_table(name: str, pairs: Pairs, scale: TimeScale | None, options: Mapping[str, Any]) -> Table:
    """Make the function of one table. `scale` converts its timestamps to numbers, and is None if it has none."""
    data = options["data"]
    x = pairs.x if scale is None else scale.times_of(pairs.x)
    interpolation = options.get("interpolation", data.interpolation if isinstance(data, Table) else "linear")
    outside = options.get("outside", data.outside if isinstance(data, Table) else "refuse")
    if not _is_path(data):
        return Table(x, pairs.y, interpolation, outside, name)
    with error_location(str(data)):
        function = Table(x, pairs.y, interpolation, outside, name, pairs.lines)
    function.file = os.fspath(data)
    return function

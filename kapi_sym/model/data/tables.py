"""The `[tables]` of a problem: rows, files or tables already made, each as a function under its name."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp

from kapi_sym.errors import ProblemError, located, shorten
from kapi_sym.language.tabulated import Lookup, Table
from kapi_sym.model.arguments import by_name
from kapi_sym.model.data.sensor_files import SENSORS
from kapi_sym.model.settings import LOGGER_KEYS, read_table, text
from kapi_sym.tables.pairs import Pairs, Sought, read_pairs
from kapi_sym.tables.timeline import NOT_RESCALED, Log, TimeScale, time_scales, timeline_notes
from kapi_sym.tables.timestamps import Kind, Timestamps, holds_timestamps, timestamps_in


class Context(NamedTuple):
    """What the rest of a problem says about its tables' files. The functions are slow, and are called only at need."""

    variables: Collection[str]  # the coordinates and the unknowns
    time: str | None
    called_with: Callable[[str], Collection[str]]  # the names in a table's arguments
    sensor_log: Callable[[], Log | None]


class Tables(NamedTuple):
    functions: dict[str, Table]
    logs: dict[str, Log]  # of the data that has dates or clock times, by its key in the problem
    notes: list[str]  # on what the files left out, and how their times are counted


def table(
    x: Any,
    y: Any,
    interpolation: str = "linear",
    outside: str = "refuse",
    *,
    time_unit: str | None = None,
    origin: Any = None,
) -> Table:
    """A function of one argument from rows of values, for use in SymPy expressions or under a name in `tables`.

    Parameters
    ----------
    x, y : array_like
        The arguments, in order, and the values. Two values at one argument are a step.
    interpolation : {"linear", "cubic"}
        Cubic is a spline whose first two and last two pieces are one.
    outside : {"refuse", "hold", "extrapolate"}
        By default an answer that needs a value beyond the rows is not converged.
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
        timestamps = timestamps_in(x)
        if time_unit is None or (origin is None and timestamps.kind != Kind.ELAPSED):
            raise ProblemError('a table of times needs its time_unit and origin, such as "h" and "2025-03-01 00:00"')
        x = time_scales({"table": Log.of(timestamps, **options)})["table"].times_of(timestamps)
    return Table(x, y, interpolation, outside, "table")


def read_tables(sources: Any, context: Context) -> Tables:
    """All the data is read before any table is made, because every file has a say in the origin of time."""
    readers = {"data": lambda data: data, "interpolation": text, "outside": text, "decimal": _mark, **LOGGER_KEYS}
    options, rows, logs = {}, {}, {}
    for name, source in by_name(sources, "tables").items():
        options[name] = read_table(source if isinstance(source, Mapping) else {"data": source}, readers, key_of(name))
        with located(key_of(name)):
            rows[name] = _rows(name, options[name], context)
        if isinstance(times := rows[name].x, Timestamps):
            logs[key_of(name)] = Log.of(times, options[name].get("time_unit"), options[name].get("origin"))
    if any(log.origin is None and log.kind != Kind.ELAPSED for log in logs.values()):
        sensors = context.sensor_log()
        if sensors is not None:
            logs[SENSORS] = sensors
    scales, functions, notes = time_scales(logs), {}, []
    for name, pairs in rows.items():
        with located(key_of(name)):
            functions[name] = _table(name, pairs, scales.get(key_of(name)), options[name])
        notes += [f"the table {name}: {note}" for note in pairs.notes]
    return Tables(functions, logs, notes + timeline_notes(logs))


def key_of(name: str) -> str:
    return f"tables.{name}"


def require_real_arguments(expressions: Iterable[sp.Expr]) -> None:
    for call in (call for each in expressions for call in each.atoms(Lookup)):
        (argument,) = call.args
        if not argument.is_extended_real and (argument.has(sp.I) or not all(s.is_real for s in argument.free_symbols)):
            raise ProblemError(f"{shorten(call)}: a table takes a real argument; give it re, im or abs of this one")


def _mark(value: Any) -> str:
    if value not in (".", ","):
        raise ProblemError('the decimal mark is "." or ","')
    return str(value)


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _rows(name: str, options: Mapping[str, Any], context: Context) -> Pairs:
    data, wants_timestamps = options.get("data"), "time_unit" in options or "origin" in options
    if _is_path(data):
        called_with = context.called_with(name)
        # With no coordinate or unknown among its arguments, as in air(0), a table may be a function of anything.
        arguments = [variable for variable in context.variables if variable in called_with] or context.variables
        sought = Sought(
            name, arguments, context.variables, context.time in arguments, wants_timestamps, options.get("columns")
        )
        if sought.columns is not None and len(sought.columns) != 2:
            raise ProblemError(
                'columns: give two headings, the argument\'s and the value\'s, as in ["TIMESTAMP", "AirC"]'
            )
        with located(str(data)):
            pairs = read_pairs(options["data"], sought, options.get("decimal"))
    elif "columns" in options:
        raise ProblemError("columns: it chooses among the headings of a file, and this data is no file; remove it")
    elif isinstance(data, Table):
        pairs = Pairs(data.x, data.y, None, [])
    else:
        pairs = _listed_rows(data)
    if wants_timestamps and not isinstance(pairs.x, Timestamps):
        return pairs._replace(notes=[*pairs.notes, NOT_RESCALED])
    return pairs


def _listed_rows(data: Any) -> Pairs:
    try:
        x, y = zip(*data, strict=True)
    except (TypeError, ValueError):
        raise ProblemError('the data is rows of two numbers, or a file; write [[0, 1], [2, 5]] or "log.csv"') from None
    if not holds_timestamps(x):
        return Pairs(x, y, None, [])
    timestamps = timestamps_in(x)
    return Pairs(timestamps, y, None, list(timestamps.notes))


def _table(name: str, pairs: Pairs, scale: TimeScale | None, options: Mapping[str, Any]) -> Table:
    data = options["data"]
    x = pairs.x if scale is None else scale.times_of(pairs.x)
    interpolation = options.get("interpolation", data.interpolation if isinstance(data, Table) else "linear")
    outside = options.get("outside", data.outside if isinstance(data, Table) else "refuse")
    if not _is_path(data):
        return Table(x, pairs.y, interpolation, outside, name)
    with located(str(data)):
        function = Table(x, pairs.y, interpolation, outside, name, pairs.lines)
    function.file = os.fspath(data)
    return function

"""The columns of a data file that its header names, wherever the header is and whatever separates the cells."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import NamedTuple

from kapi_sym.errors import DataError, shorten
from kapi_sym.files import PathLike
from kapi_sym.tables.headings import Wanted, column_headed, is_time, is_time_heading
from kapi_sym.tables.rows import SEPARATORS, UNIT_ROWS, Header, cells_of, is_value, sample_rows, table_under
from kapi_sym.tables.sheets import HEADER_WITHIN, NoHeader, Table, from_first_sheet
from kapi_sym.tables.time_columns import find_time_columns, only_time, require_whole_time, time_at
from kapi_sym.tables.timestamps import is_timestamp


class _Request(NamedTuple):
    required: Sequence[str]
    wanted: Wanted
    time: str | None
    chosen: Mapping[str, str]
    needs_readings: bool  # whether the header must name more than what is required


def read_table(
    path: PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    accept: Callable[[str], bool] = lambda heading: False,
    decimal: str | None = None,
    declared: Collection[str] = (),
    exact: Collection[str] = (),
    time: str | None = None,
    chosen: Mapping[str, str] = MappingProxyType({}),
) -> Table:
    """The named columns, and any others whose heading `accept` takes. The header is the first line to name them.

    `time` is the required name whose column may be headed time, and may hold dates or clock times. `chosen` gives
    the heading of some names. `declared` and `exact` are as in `Wanted`.
    """
    wanted = Wanted([*required, *optional], accept, declared, exact)

    def read(needs_readings: bool) -> Table:
        request = _Request(required, wanted, time, chosen, needs_readings)
        return from_first_sheet(path, decimal, lambda lines: _named_columns(lines, request, decimal))

    if optional:
        # A preamble or a cover sheet may have a date under a heading too, but it has no readings.
        with suppress(NoHeader):
            return read(needs_readings=True)
    return read(needs_readings=False)


def _named_columns(lines: list[str], request: _Request, decimal: str | None) -> Table:
    header = _find_header(lines, request)
    rows = sample_rows(lines, header)
    times = find_time_columns(header.headings, rows)
    places: dict[str, int] = {}
    for k, name in enumerate(_names(header.headings, request)):
        if name and places.setdefault(name, k) != k:
            raise DataError(f"row {header.line}: two columns are headed {shorten(name)}; remove or rename one")
    time = None
    if request.time is not None:
        column = places[request.time] if request.time in places else only_time(times, header.headings).main
        if request.time not in request.chosen:
            require_whole_time(column, set(places.values()) - {column}, header.headings, rows, times)
        time = time_at(column, times)
    if time is not None:
        places = {name: k for name, k in places.items() if name != request.time}
    series = [name for name in places if name in request.required or name in request.wanted.exact]
    return table_under(lines, header, places, decimal, time, series)


def _names(headings: list[str], request: _Request) -> list[str | None]:
    """The name or the expression that each heading stands for."""
    chosen = {name: column_headed(heading, headings) for name, heading in request.chosen.items()}
    names = [None if name in chosen else name for name in request.wanted.match(headings)]
    for name, column in chosen.items():
        if column is not None:
            names[column] = name
    if request.time is not None and request.time not in [*names, *chosen]:
        for k, heading in enumerate(headings):
            if names[k] is None and is_time(heading):
                names[k] = request.time
    return names


def _find_header(lines: list[str], request: _Request) -> Header:
    # Trying a heading as an expression is slow, so a line is first matched against the plain names.
    plain = request._replace(wanted=request.wanted._replace(accept=lambda heading: False))
    candidates = []
    for number, line in enumerate(lines[:HEADER_WITHIN], 1):
        # A lone column is read as if by semicolons, since it may hold decimal commas.
        for separator in (each for each in SEPARATORS if line.strip() and (each in line.strip() or each == ";")):
            header = Header(number, separator, cells_of(line, separator))
            if request.time is not None and any(map(is_timestamp, header.headings)):
                continue  # a row of data, or a line of the preamble such as "Time, 12:00"
            if any(_names(header.headings, plain)) or list(request.required) == [request.time]:
                rank = _rank(header, sample_rows(lines, header), request)
                if rank is not None:
                    candidates.append((rank, header))
    if not candidates:
        opening = shorten(next((line for line in lines if line.strip()), ""), 50)
        sought = ", ".join(
            request.chosen.get(name, name) for name in dict.fromkeys([*request.required, *request.chosen])
        )
        raise NoHeader(f"no header names {sought} (the first row is {opening}); add one above the data")
    return min(candidates)[1]


class _Rank(NamedTuple):
    """The least is the header. A title can mention the names too, but the true header has values under them."""

    has_no_values: bool
    is_split_at_spaces: bool
    leaves_time_unnamed: bool
    has_no_word_for_time: bool
    has_text_below: bool
    line: int
    negated_count_of_names: int
    separator: int


def _rank(header: Header, rows: list[list[str]], request: _Request) -> _Rank | None:
    """None for a line that cannot be the header."""
    rows = rows[: UNIT_ROWS + 1]
    times = []
    if request.time is not None:
        times = find_time_columns(header.headings, rows)
    if not request.needs_readings:  # only the names of the readings can show a header whose time has no heading
        times = [time for time in times if header.headings[time.main]]
    if list(request.required) == [request.time] and not times and not any(map(is_value, sum(rows, []))):
        return None
    names = _names(header.headings, request)
    missing = {*request.required, *request.chosen} - set(names)
    if missing and not (missing == {request.time} and times and request.time not in request.chosen):
        return None
    if request.needs_readings and set(filter(None, names)) <= {*request.required, *request.wanted.exact}:
        return None
    column = times[0].main if request.required[0] in missing else names.index(request.required[0])
    has_value = [len(row) > column and is_value(row[column]) for row in rows]
    if request.needs_readings and not any(has_value):
        return None
    return _Rank(
        has_no_values=not any(has_value),
        is_split_at_spaces=header.separator == " ",
        leaves_time_unnamed=bool(missing),
        has_no_word_for_time=bool(missing) and not is_time_heading(header.headings[times[0].main]),
        has_text_below=not missing and not any(has_value[:1]),
        line=header.line,
        negated_count_of_names=-sum(map(bool, names)),
        separator=SEPARATORS.index(header.separator),
    )

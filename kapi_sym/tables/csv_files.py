"""Reads the columns of a data file that its header names. This serves sensor readings and points to evaluate.

The file may be text or a workbook, and neither the header's line nor the separator is known beforehand. So each of the
first lines is split by each separator. Every result that names the required columns is a candidate, and `_HeaderRank`
chooses among the candidates.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import NamedTuple

from kapi_sym.errors import DataError, shorten
from kapi_sym.files import PathLike
from kapi_sym.tables.headings import (
    MAX_QUOTED_LENGTH,
    HeadingMatcher,
    find_chosen_column,
    is_headed_time,
    mentions_time,
)
from kapi_sym.tables.rows import MAX_TEXT_ROWS, read_rows
from kapi_sym.tables.sheets import MAX_HEADER_LINE, DataTable, TableNotFound, read_first_table
from kapi_sym.tables.splitting import SEPARATORS, Header, is_value, sample_rows, split_line
from kapi_sym.tables.time_columns import find_time_columns, only_time_group, refuse_partial_time, time_group_of
from kapi_sym.tables.timestamp_cells import is_timestamp


class _Request(NamedTuple):
    """What the header must name. The fields `required`, `time` and `chosen` are as in `read_named_columns`."""

    required: Sequence[str]
    matcher: HeadingMatcher
    time: str | None
    chosen: Mapping[str, str]
    needs_readings: bool  # whether the header must also name a measured quantity, and have rows of values below it

    @property
    def requires_only_time(self) -> bool:
        """Whether the time is the only required column. A header may then have no known name, since it needs none."""
        return list(self.required) == [self.time]


def read_named_columns(
    path: PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    accept: Callable[[str], bool] = lambda heading: False,
    decimal: str | None = None,
    declared: Collection[str] = (),
    exact: Collection[str] = (),
    time: str | None = None,
    chosen: Mapping[str, str] = MappingProxyType({}),
) -> DataTable:
    """Find a file's header, and read the columns that it names.

    Parameters
    ----------
    path : path
        A text file or a workbook.
    required : names
        The columns that the file must have: the coordinates.
    optional : names
        The columns that are read if they are there: the measured quantities.
    accept : function of a heading
        It says whether to read a column whose heading is none of the names, such as an expression.
    decimal : "." or ",", optional
        The decimal mark. By default it is inferred from the file.
    declared : names
        The problem's names, which are never taken for a unit in a heading.
    exact : names
        Further optional columns, whose headings must match in letter case: the parameters that a row may set.
    time : name, optional
        The required name that is the time. Its column may be headed "time", and may hold dates or clock times.
    chosen : mapping
        The heading that the user has chosen for each of some names.
    """
    matcher = HeadingMatcher([*required, *optional], accept, declared, exact)

    def read(needs_readings: bool) -> DataTable:
        request = _Request(required, matcher, time, chosen, needs_readings)
        return read_first_table(path, decimal, lambda lines: _read_from_lines(lines, request, decimal))

    if optional:
        # A preamble or a cover sheet may also have a date under a heading. So first look for a header with readings.
        with suppress(TableNotFound):
            return read(needs_readings=True)
    return read(needs_readings=False)


def _read_from_lines(lines: list[str], request: _Request, decimal: str | None) -> DataTable:
    """Find the header in the lines of one text file or sheet, and read the columns that it names."""
    header = _find_header(lines, request)
    rows = sample_rows(lines, header)
    time_groups = find_time_columns(header.headings, rows)
    columns: dict[str, int] = {}
    for k, name in enumerate(_names_of_columns(header.headings, request)):
        if not name:
            continue
        if name in columns:
            raise DataError(f"row {header.line}: two columns are headed {shorten(name)}; remove or rename one")
        columns[name] = k

    time_group = None
    if request.time is not None:
        if request.time in columns:
            time_column = columns[request.time]
        else:
            time_column = only_time_group(time_groups, header.headings).main
        if request.time not in request.chosen:
            other_columns = set(columns.values()) - {time_column}
            refuse_partial_time(time_column, other_columns, header.headings, rows, time_groups)
        time_group = time_group_of(time_column, time_groups)
        if time_group is not None:
            # The time is given as timestamps, so it is not read as a column of numbers.
            columns.pop(request.time, None)

    sensor_key_names = [
        name for name in columns if name in request.required or name in request.matcher.case_sensitive_names
    ]
    return read_rows(lines, header, columns, decimal, time_group, sensor_key_names)


def _names_of_columns(headings: list[str], request: _Request) -> list[str | None]:
    """Return, for each heading, the name or the expression that it stands for, or None.

    The user's choices come first. If no other column stands for the time, one that is headed "time" does.
    """
    chosen_columns = {name: find_chosen_column(heading, headings) for name, heading in request.chosen.items()}
    names = [None if name in chosen_columns else name for name in request.matcher.match(headings)]
    for name, column in chosen_columns.items():
        if column is not None:
            names[column] = name
    if request.time is not None and request.time not in [*names, *chosen_columns]:
        for k, heading in enumerate(headings):
            if names[k] is None and is_headed_time(heading):
                names[k] = request.time
    return names


def _find_header(lines: list[str], request: _Request) -> Header:
    """Return the best candidate for the header. Raise `TableNotFound` if there is none."""
    # Parsing a heading as an expression is slow, so a line is first matched against the names alone.
    names_only = request._replace(matcher=request.matcher._replace(accept=lambda heading: False))
    candidates = []
    for number, line in enumerate(lines[:MAX_HEADER_LINE], 1):
        for separator in _possible_separators(line):
            header = Header(number, separator, split_line(line, separator))
            if request.time is not None and any(map(is_timestamp, header.headings)):
                continue  # This is a row of data, or a line of the preamble such as "Time, 12:00".
            if any(_names_of_columns(header.headings, names_only)) or request.requires_only_time:
                rank = _rank_header(header, sample_rows(lines, header), request)
                if rank is not None:
                    candidates.append((rank, header))
    if not candidates:
        first_row = shorten(next((line for line in lines if line.strip()), ""), MAX_QUOTED_LENGTH)
        needed_names = dict.fromkeys([*request.required, *request.chosen])
        needed_headings = ", ".join(request.chosen.get(name, name) for name in needed_names)
        raise TableNotFound(f"no header names {needed_headings} (the first row is {first_row}); add one above the data")
    _, best_header = min(candidates)
    return best_header


def _possible_separators(line: str) -> list[str]:
    """Return the separators by which to try splitting a line. A blank line has none.

    The semicolon is always tried. A file of one column is read as if that separated it, so it may have decimal commas.
    """
    stripped = line.strip()
    if not stripped:
        return []
    return [separator for separator in SEPARATORS if separator in stripped or separator == ";"]


class _HeaderRank(NamedTuple):
    """The sort key of a candidate header. The smallest wins, so the fields are faults, with the worst first.

    A title can mention the names too, but only the true header has values under them.
    """

    has_no_values: bool
    is_split_at_spaces: bool
    leaves_time_unnamed: bool  # the time was recognised only by its timestamps
    has_no_word_for_time: bool  # and their heading does not even mention a date or a time
    has_text_below: bool  # the next row has no value under the first required name
    line: int
    negated_count_of_names: int
    separator: int  # its index in `SEPARATORS`


def _rank_header(header: Header, rows: list[list[str]], request: _Request) -> _HeaderRank | None:
    """Return the rank of a candidate header, given the first rows under it, or None if it cannot be the header."""
    rows = rows[: MAX_TEXT_ROWS + 1]
    time_groups = []
    if request.time is not None:
        time_groups = find_time_columns(header.headings, rows)
    if not request.needs_readings:
        # If the timestamps have no heading, only the names of the readings could show that this line is a header.
        time_groups = [group for group in time_groups if header.headings[group.main]]
    if request.requires_only_time and not time_groups and not any(is_value(cell) for row in rows for cell in row):
        return None

    names = _names_of_columns(header.headings, request)
    missing = {*request.required, *request.chosen} - set(names)
    # The time alone may go unnamed, if some column holds timestamps and the user has not chosen a heading for it.
    if missing and not (missing == {request.time} and time_groups and request.time not in request.chosen):
        return None
    reading_names = set(filter(None, names)) - {*request.required, *request.matcher.case_sensitive_names}
    if request.needs_readings and not reading_names:
        return None

    first_required = request.required[0]
    column = time_groups[0].main if first_required in missing else names.index(first_required)
    has_value = [len(row) > column and is_value(row[column]) for row in rows]
    if request.needs_readings and not any(has_value):
        return None
    return _HeaderRank(
        has_no_values=not any(has_value),
        is_split_at_spaces=header.separator == " ",
        leaves_time_unnamed=bool(missing),
        has_no_word_for_time=bool(missing) and not mentions_time(header.headings[time_groups[0].main]),
        has_text_below=not missing and not any(has_value[:1]),
        line=header.line,
        negated_count_of_names=-sum(map(bool, names)),
        separator=SEPARATORS.index(header.separator),
    )

"""The two columns of a file that give a function of one argument, with or without a header."""

import itertools
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.errors import DataError, located, shorten, unknown_choice
from kapi_sym.files import PathLike
from kapi_sym.language import limits
from kapi_sym.tables.blocks import Block, find_blocks
from kapi_sym.tables.headings import Wanted, column_headed, is_elapsed_heading, is_time, is_time_heading, may_count_time
from kapi_sym.tables.rows import Header, is_value, sample_rows, table_under
from kapi_sym.tables.sheets import NoHeader, Table, from_first_sheet, require_few_rows
from kapi_sym.tables.time_columns import TimeColumns, find_time_columns, only_time, require_whole_time, time_at

_COUNTER = re.compile(r"#|(?:no|nr|num|number|record|rec|index|row|line|scan|sweep|sample)\W*(?:no|number)?\W*", re.I)


class Pairs(NamedTuple):
    x: Any  # numbers, or `Timestamps`
    y: Any
    lines: Any  # of the rows in their file, or None
    notes: list[str]


class Sought(NamedTuple):
    """What is known of a table before its file is read."""

    name: str
    arguments: Collection[str] = ()  # the names that it is called with
    variables: Collection[str] = ()  # all the coordinates and unknowns
    of_time: bool = True  # whether it may be a function of time
    wants_timestamps: bool = False  # whether the user has said how to count dates or clock times
    columns: Sequence[str] | None = None  # the headings of its argument and its value


class _Columns(NamedTuple):
    header: Header
    numbers: list[int]
    times: list[TimeColumns]
    rows: list[list[str]]  # the first few

    def heading(self, column: int) -> str:
        return self.header.headings[column] or f"column {column + 1}"

    def listed(self, columns: Sequence[int]) -> str:
        return ", ".join(shorten(self.heading(k), 40) for k in columns[:8])

    def numbers_the_rows(self, column: int) -> bool:
        headings = self.header.headings
        return bool(_COUNTER.fullmatch(headings[column])) or (column == 0 and not headings[0] and any(headings))

    def awaiting_readings(self) -> list[int]:
        """The columns that have only NaN in their first rows. Their readings may begin further down."""
        columns = range(len(self.header.headings))
        return [k for k in columns if all(k < len(row) and row[k].lower() == "nan" for row in self.rows)]

    def rises(self, column: int) -> bool:
        """Whether each of the first numbers in a column is greater than the one above."""
        numbers = []
        for row in self.rows:
            with suppress(IndexError, ValueError):
                numbers.append(float(row[column].replace(",", ".")))
        return len(numbers) > 1 and all(above < below for above, below in itertools.pairwise(numbers))

    def headed(self, names: Collection[str], exact_case: bool = False) -> list[int]:
        wanted = Wanted([] if exact_case else list(names), lambda _: False, (), exact=names)
        matched = wanted.match(self.header.headings)
        return [k for k, name in enumerate(matched) if name]


def read_pairs(path: PathLike, sought: Sought, decimal: str | None = None) -> Pairs:
    table = from_first_sheet(
        path, decimal, lambda lines: _two_columns(lines, sought, decimal), sought.name, limits.TABLE_ROWS
    )
    *arguments, y = table.columns.values()
    x = arguments[0] if table.timestamps is None else table.timestamps.microseconds
    kept, notes = ~(np.isnan(x) | np.isnan(y)), table.notes
    if not kept.all():
        notes = [f"{kept.sum()} rows used, {(~kept).sum()} skipped", *notes]
    if table.timestamps is None:
        return Pairs(x[kept], y[kept], table.lines[kept], notes)
    return Pairs(table.timestamps._replace(microseconds=x[kept]), y[kept], table.lines[kept], notes)


def _two_columns(lines: list[str], sought: Sought, decimal: str | None) -> Table:
    block = _block(lines, sought)
    require_few_rows(lines[block.first_line - 1 :], limits.TABLE_ROWS)
    found = _columns_of(lines, _header(block, sought), block)
    if sought.columns is not None:
        argument, value = _chosen(found, sought.columns)
    else:
        with located(f"row {found.header.line or block.first_line}"):
            argument, value = _inferred(found, sought)
            require_whole_time(argument, [value], found.header.headings, found.rows, found.times)
    time = time_at(argument, found.times)
    if time is not None:
        return table_under(lines, found.header, {found.heading(value): value}, decimal, time)
    # The keys are the labels in messages, and must differ even where the headings do not.
    places = {found.heading(argument): argument, f"{found.heading(value)} ": value}
    return table_under(lines, found.header, places, decimal)


class _Score(NamedTuple):
    """How much a row looks like the header."""

    sought: int  # headings that are the table's name or its chosen columns
    known: int  # those of a coordinate, an unknown, a time or a row's number


def _score(header: Header, sought: Sought) -> _Score:
    headings, found = header.headings, _Columns(header, [], [], [])
    if sought.columns is None:
        named = len(found.headed([sought.name]))
    else:
        named = sum(column_headed(heading, headings) is not None for heading in sought.columns)
    known = sum(bool(is_time_heading(heading) or _COUNTER.fullmatch(heading)) for heading in headings)
    return _Score(named, known + len(found.headed(sought.variables)))


def _block(lines: list[str], sought: Sought) -> Block:
    def score(block: Block) -> _Score:
        return _score(_header(block, sought), sought)

    blocks = find_blocks(lines)
    best = max([blocks.expected, blocks.later_start], key=score)
    return max([best, *blocks.others], key=lambda block: score(block).sought)


def _header(block: Block, sought: Sought) -> Header:
    """Of the rows above the data, the one that names most. The others are titles or units."""
    headers = [Header(row.line, block.separator, row.cells) for row in block.header_rows]
    known = [header for header in headers if any(_score(header, sought))]
    if known:
        return max(known, key=lambda header: _score(header, sought))
    # With nothing to go by, a higher row may as well be a title.
    start = block.first_line - 1
    for header in reversed(headers):
        if len(header.headings) < block.width:
            break
        if not any(map(is_value, header.headings)):
            return header
        if header.line == start:  # it may be a mistyped reading, so it is read and refused
            start -= 1
    return Header(start, block.separator, [""] * block.width)


def _columns_of(lines: list[str], header: Header, block: Block) -> _Columns:
    rows = sample_rows(lines, header._replace(line=block.first_line - 1))
    times = find_time_columns(header.headings, rows)
    in_times = {k for time in times for k in time.indices}
    columns = block.value_columns
    if len(header.headings) < block.width:  # as when a date and its clock time are joined under one heading
        columns = [k for k in range(len(header.headings)) if any(is_value(row[k]) for row in rows if k < len(row))]
    return _Columns(header, [k for k in columns if k not in in_times], times, rows)


def _chosen(found: _Columns, headings: Sequence[str]) -> tuple[int, int]:
    columns = []
    for heading in headings:
        column = column_headed(heading, found.header.headings)
        if column is None:
            raise NoHeader(f"columns: {unknown_choice('heading', heading, filter(None, found.header.headings))}")
        columns.append(column)
    if columns[0] == columns[1]:
        raise DataError("columns: both name the same column; give the argument's heading, and then the value's")
    return columns[0], columns[1]


def _inferred(found: _Columns, sought: Sought) -> tuple[int, int]:
    """The columns of the argument and the value."""
    named = found.headed([sought.name])
    if len(named) > 1:
        raise DataError(f"two columns are headed {shorten(sought.name)}; remove or rename one")
    value = named[0] if named else None
    argument = _argument(found, sought, value)
    if value is not None:
        return argument, value
    values = [k for k in sorted({*found.numbers, *found.awaiting_readings()}) if k != argument]
    if len(values) > 1 or time_at(argument, found.times):
        values = [k for k in values if not found.numbers_the_rows(k)]
    if not values:
        raise NoHeader(f"no column of numbers is left for the values; head one with {sought.name}")
    if len(values) > 1:
        raise _in_doubt(f"the values of {sought.name} could be any of", found, sought, values, [argument, values[0]])
    return argument, values[0]


def _argument(found: _Columns, sought: Sought, value: int | None) -> int:
    numbers = [k for k in found.numbers if k != value]
    # Where the values have no name yet, they need one of these columns.
    candidates = numbers if value is not None else numbers[:-1]
    # A heading that only resembles the argument, as T does t, must not take the column that the values need.
    exact_case = value is None and len(numbers) <= 2

    if not (found.times and sought.wants_timestamps):
        named = [k for k in found.headed(sought.arguments, exact_case) if k != value]
        if len(named) == 1 and not (value is None and _holds_the_values(named[0], found, sought)):
            return named[0]
    if sought.of_time or sought.wants_timestamps or not candidates:
        time = _time_argument(found, sought, value, candidates)
        if time is not None:
            return time
    if len(candidates) == 1 and not found.times:
        return candidates[0]
    for headed in (found.headed(sought.variables), [k for k in numbers if is_elapsed_heading(found.heading(k))]):
        if len(headed) == 1 and headed[0] in numbers:
            return headed[0]
    if not candidates:
        raise NoHeader("no column is left for the argument; add one")
    options = [*(time.main for time in found.times), *numbers]
    raise _in_doubt("the argument could be any of", found, sought, options, [candidates[0], value or numbers[-1]])


def _holds_the_values(column: int, found: _Columns, sought: Sought) -> bool:
    """Whether a column holds the values, although it is headed by a name that may be the table's argument."""
    if len(found.numbers) > 2 or column not in found.numbers[-1:]:
        return False
    if len(found.numbers) == 1 or len(sought.arguments) > 1:
        return True
    is_temperature = column in found.headed(["T"])  # as t (°C) is
    return sought.of_time and (is_temperature or is_time_heading(found.heading(found.numbers[0])))


def _time_argument(found: _Columns, sought: Sought, value: int | None, candidates: list[int]) -> int | None:
    """A column that counts the time already is preferred to dates, unless the user has said how to count those."""
    headings = found.header.headings
    headed_time = [k for k, heading in enumerate(headings) if k != value and is_time(heading)]
    elapsed = [k for k in found.numbers if k != value and is_elapsed_heading(headings[k])]
    if len(candidates) == 1 and not elapsed:
        elapsed = [k for k in candidates if may_count_time(headings[k]) and found.rises(k)]
    if found.times and (sought.wants_timestamps or not elapsed or not candidates):
        times = [time for time in found.times if set(time.indices) & set(headed_time)]
        return only_time(times or found.times, headings).main
    for columns in ([k for k in headed_time if not time_at(k, found.times)], elapsed):
        if len(columns) == 1:
            return columns[0]
    return None


def _in_doubt(what: str, found: _Columns, sought: Sought, options: list[int], example: list[int]) -> DataError:
    mend = f"head the values with {sought.name}, and the argument with its name"
    if any(found.header.headings):
        mend = f"choose the argument and the values, as in columns = [{found.listed(example)}]"
    return DataError(f"{what} {found.listed(options)}; {mend}")

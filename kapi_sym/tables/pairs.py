"""Reads a function of one argument from two columns of a file, which may or may not have a header.

`blocks.py` proposes where the data may begin. This module chooses among those proposals, and among the rows that could
be the header, by how many of their headings the problem knows. `pair_columns.py` then chooses the two columns.
"""

from typing import Any, NamedTuple

import numpy as np

from kapi_sym.errors import error_location
from kapi_sym.files import PathLike
from kapi_sym.language import limits
from kapi_sym.tables.blocks import Block, find_blocks
from kapi_sym.tables.headings import find_chosen_column, mentions_time
from kapi_sym.tables.pair_columns import (
    ROW_NUMBER_HEADING,
    ColumnSurvey,
    TableRequest,
    columns_named,
    find_chosen_columns,
    infer_columns,
)
from kapi_sym.tables.rows import read_rows
from kapi_sym.tables.sheets import DataTable, read_first_table, refuse_too_many_rows
from kapi_sym.tables.splitting import Header, is_value, sample_rows
from kapi_sym.tables.time_columns import find_time_columns, refuse_partial_time, time_group_of


class Pairs(NamedTuple):
    """The rows (x, y) of a tabulated function."""

    x: Any  # the arguments, as numbers or as `Timestamps`
    y: Any  # the values
    lines: Any  # each row's line in its file, or None if the rows are not from a file
    notes: list[str]  # for the user, on what was left out


class _HeaderScore(NamedTuple):
    """How much a row looks like the header. The largest score is the best, and the first field counts most."""

    requested: int  # how many headings are the user's chosen columns or, without those, the function's name
    familiar: int  # how many headings name a coordinate, an unknown, a time or a row number


def read_pairs(path: PathLike, request: TableRequest, decimal: str | None = None) -> Pairs:
    """Read a tabulated function from a text file or a workbook. Rows that lack an argument or a value are skipped.

    `decimal` is the decimal mark, if the user has stated it.
    """
    table = read_first_table(
        path, decimal, lambda lines: _read_two_columns(lines, request, decimal), request.name, limits.TABLE_ROWS
    )
    if table.timestamps is None:
        x, y = table.columns.values()
    else:
        x = table.timestamps.microseconds
        (y,) = table.columns.values()
    is_complete = ~(np.isnan(x) | np.isnan(y))
    notes = table.notes
    if not is_complete.all():
        notes = [f"{is_complete.sum()} rows used, {(~is_complete).sum()} skipped", *notes]
    arguments: Any = x[is_complete]
    if table.timestamps is not None:
        arguments = table.timestamps._replace(microseconds=arguments)
    return Pairs(arguments, y[is_complete], table.lines[is_complete], notes)


def _read_two_columns(lines: list[str], request: TableRequest, decimal: str | None) -> DataTable:
    """Read the argument and then the values from one text file or sheet. The argument may be the table's timestamps."""
    block = _choose_block(lines, request)
    refuse_too_many_rows(lines[block.first_line - 1 :], limits.TABLE_ROWS)
    header = _choose_header(block, request)
    survey = _survey_columns(lines, header, block)
    if request.columns is not None:
        argument_column, value_column = find_chosen_columns(header, request.columns)
    else:
        with error_location(f"row {header.line or block.first_line}"):
            argument_column, value_column = infer_columns(survey, request)
            refuse_partial_time(argument_column, [value_column], header.headings, survey.rows, survey.time_groups)
    time_group = time_group_of(argument_column, survey.time_groups)
    if time_group is not None:
        return read_rows(lines, header, {survey.label(value_column): value_column}, decimal, time_group)
    # The keys label the columns in messages. The trailing space keeps them distinct even if the headings are equal.
    columns = {survey.label(argument_column): argument_column, f"{survey.label(value_column)} ": value_column}
    return read_rows(lines, header, columns, decimal)


def _score_header(header: Header, request: TableRequest) -> _HeaderScore:
    """Count the headings in a row that suggest that it is the header."""
    headings = header.headings
    if request.columns is None:
        requested = len(columns_named(header, [request.name]))
    else:
        requested = sum(find_chosen_column(heading, headings) is not None for heading in request.columns)
    familiar = sum(bool(mentions_time(heading) or ROW_NUMBER_HEADING.fullmatch(heading)) for heading in headings)
    familiar += len(columns_named(header, request.variables))
    return _HeaderScore(requested, familiar)


def _choose_block(lines: list[str], request: TableRequest) -> Block:
    """Return the block of data whose header scores best. In a tie, the expected block wins.

    A shorter run of rows wins only by having more of the requested headings. Familiar headings are not enough.
    """

    def score(block: Block) -> _HeaderScore:
        return _score_header(_choose_header(block, request), request)

    candidates = find_blocks(lines)
    best = max([candidates.expected, candidates.later_start], key=score)
    return max([best, *candidates.others], key=lambda block: score(block).requested)


def _choose_header(block: Block, request: TableRequest) -> Header:
    """Return the row above a block that scores best as its header. The other rows there are titles or units.

    If no row is the header, return one with empty headings, on the line before the first row to be read.
    """
    headers = [Header(row.line, block.separator, row.cells) for row in block.header_rows]
    recognized = [header for header in headers if any(_score_header(header, request))]
    if recognized:
        return max(recognized, key=lambda header: _score_header(header, request))
    # No heading is recognised. Take the nearest full row of text, because a higher one may just as well be a title.
    line_before_data = block.first_line - 1
    for header in reversed(headers):
        if len(header.headings) < block.column_count:
            break
        if not any(map(is_value, header.headings)):
            return header
        if header.line == line_before_data:
            # This row has both text and values, so it may be a mistyped reading. Reading it as data reports that.
            line_before_data -= 1
    return Header(line_before_data, block.separator, [""] * block.column_count)


def _survey_columns(lines: list[str], header: Header, block: Block) -> ColumnSurvey:
    """Find which columns hold timestamps and which hold plain numbers, from the first rows of a block."""
    rows = sample_rows(lines, header._replace(line=block.first_line - 1))
    time_groups = find_time_columns(header.headings, rows)
    timestamp_columns = {k for group in time_groups for k in group.indices}
    value_columns = block.value_columns
    if len(header.headings) < block.column_count:
        # The block's indices do not apply, as when a date and its clock time have been joined under one heading.
        value_columns = [
            k for k in range(len(header.headings)) if any(is_value(row[k]) for row in rows if k < len(row))
        ]
    number_columns = [k for k in value_columns if k not in timestamp_columns]
    return ColumnSurvey(header, number_columns, time_groups, rows)

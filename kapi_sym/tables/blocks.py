"""Finds where the data begins in a file that need not have a header, and which rows above it could be a header.

A *data row* has at least two values, not all of them timestamps. A *run* is the sequence of data rows between one row
of pure text and the next. A preamble may hold numbers too, so the longest run is taken to show which columns hold the
data. The data is expected to begin at the first row of the file that has values in those same columns. The other
possible beginnings are returned too, and `pairs.py` chooses one of them if its headings fit better.

Only the first lines of the file are examined.
"""

from collections import Counter
from typing import NamedTuple

from kapi_sym.tables.decimals import MISSING_TEXTS
from kapi_sym.tables.rows import MAX_TEXT_ROWS, is_summary_row
from kapi_sym.tables.sheets import MAX_HEADER_LINE, TableNotFound
from kapi_sym.tables.splitting import SAMPLE_ROWS, SEPARATORS, Row, is_value, split_line
from kapi_sym.tables.timestamp_cells import is_malformed_timestamp, is_timestamp

# A preamble may have up to this many rows that look just like the data, such as a latitude and a longitude.
_MAX_DATA_LIKE_PREAMBLE_ROWS = 2


class Block(NamedTuple):
    """One possible beginning of the data, with the arrangement of its columns."""

    separator: str
    first_line: int  # the line of the first row of readings, counted from 1
    column_count: int
    value_columns: list[int]  # the indices of the columns that hold numbers or timestamps
    header_rows: list[Row]  # the rows just above that could be the header of those columns, from the top down


class BlockCandidates(NamedTuple):
    """All the possible beginnings of the data in one file."""

    expected: Block  # begins at the first row that has values in the same columns as the longest run
    later_start: Block  # begins at the longest run, in case similar rows above it are a preamble; may be `expected`
    others: list[Block]  # one for each of the other runs


class _RunShape(NamedTuple):
    """The number of columns in a run, and the indices of those that hold values."""

    column_count: int
    value_columns: list[int]


def find_blocks(lines: list[str]) -> BlockCandidates:
    """Return the possible beginnings of the data. Raise `TableNotFound` if no run has two columns of values."""
    opening = lines[: MAX_HEADER_LINE + SAMPLE_ROWS]
    separator = _find_separator(opening)
    rows = [Row(number, split_line(line, separator)) for number, line in enumerate(opening, 1)]
    rows = [row for row in rows if any(row.cells)]
    # A comment may be the header, but neither a comment nor a summary can be a reading.
    body_rows = [row for row in rows if not _is_comment(opening[row.line - 1]) and not is_summary_row(row.cells)]

    def block_for(run: list[Row], from_line: int) -> Block:
        """Return the block that has the columns of `run`, searching for its first row from `from_line` on."""
        shape = _shape_of(run)
        first_row = _find_first_reading(body_rows, run, shape, from_line)
        header_rows = _possible_headers(rows, first_row, shape.value_columns, separator)
        return Block(separator, first_row.line, shape.column_count, shape.value_columns, header_rows)

    runs = [run for run in _split_into_runs(body_rows) if len(_shape_of(run).value_columns) > 1]
    if not runs:
        raise _no_data_error()
    longest = max(reversed(runs), key=len)  # Of two equally long runs, the earlier is the likelier preamble.
    others = [block_for(run, run[0].line) for run in runs if run is not longest]
    expected = block_for(longest, 1)
    rows_before_longest = [row for row in body_rows if expected.first_line <= row.line < longest[0].line]
    if _are_surely_readings(rows_before_longest, longest[0]):
        return BlockCandidates(expected, expected, others)
    return BlockCandidates(expected, block_for(longest, longest[0].line), others)


def _are_surely_readings(earlier_rows: list[Row], model_row: Row) -> bool:
    """Return whether the rows above the longest run hold readings, whatever the text between them and the run says.

    They do if too many of them resemble the run's first row to be a preamble, or if any does and has a timestamp.
    """
    timestamp_pattern = list(map(is_timestamp, model_row.cells))
    similar_count = 0
    for row in earlier_rows:
        if _is_data_row(row.cells) and list(map(is_timestamp, row.cells)) == timestamp_pattern:
            similar_count += 1
    return similar_count > _MAX_DATA_LIKE_PREAMBLE_ROWS or (similar_count > 0 and any(timestamp_pattern))


def _find_first_reading(body_rows: list[Row], run: list[Row], shape: _RunShape, from_line: int) -> Row:
    """Return the first row from `from_line` on that fits a run's shape, or the first incomplete reading just above it.

    A row with a gap or a typing mistake must be counted or refused later, so it must not be left in the preamble.
    """
    fitting = (row for row in body_rows if row.line >= from_line and _fits_shape(row.cells, shape))
    index = body_rows.index(next(fitting, run[-1]))
    while index and _may_be_incomplete_reading(body_rows[index - 1].cells, shape):
        index -= 1
    return body_rows[index]


def _possible_headers(rows: list[Row], first_reading: Row, value_columns: list[int], separator: str) -> list[Row]:
    """Return the rows just above the data that could be its header. Rows that head every column are preferred."""
    rows_above = [row for row in rows if row.line < first_reading.line][-MAX_TEXT_ROWS - 1 :]
    headers = [row for row in rows_above if _may_be_header(row.cells, first_reading.cells, value_columns, separator)]
    # A title in a spreadsheet is padded with empty cells. A column of row numbers at the left may have no heading.
    complete = [row for row in headers if all(_cell_at(row.cells, k) for k in value_columns if k > 0)]
    return complete or headers


def _no_data_error() -> TableNotFound:
    """Return the error for lines that have no data row."""
    return TableNotFound(
        "no row has two numbers, or a time and a number; give the argument and the value in two columns"
    )


def _is_comment(line: str) -> bool:
    """Return whether a line begins with # or %, unless its first cell is the mark of an uncalculated formula."""
    return line.lstrip().startswith(("#", "%")) and not is_value(line.split("\t")[0])


def _is_data_row(cells: list[str]) -> bool:
    """Return whether a row has at least two values, not all of them timestamps."""
    values = [cell for cell in cells if is_value(cell)]
    return len(values) > 1 and not all(map(is_timestamp, values))


def _find_separator(lines: list[str]) -> str:
    """Return the separator that suits the most lines."""
    votes = Counter[str]()
    for line in lines:
        separator = _best_separator_for(line)
        if separator is not None:
            votes[separator] += 1
    if not votes:
        raise _no_data_error()
    return votes.most_common(1)[0][0]


def _best_separator_for(line: str) -> str | None:
    """Return the separator that makes a line a data row with the fewest cells of text, or None if none makes it one."""
    text_counts = {}
    for separator in SEPARATORS:
        if separator not in line or _is_comment(line):
            continue
        cells = [cell for cell in split_line(line, separator) if cell]
        text_count = sum(not is_value(cell) or is_malformed_timestamp(cell) for cell in cells)
        # A sentence that has two numbers in it is not a row of data.
        is_prose = separator == " " and text_count > 0 and not is_timestamp(cells[0])
        if _is_data_row(cells) and not is_prose:
            text_counts[separator] = text_count
    if not text_counts:
        return None
    return min(text_counts, key=lambda separator: text_counts[separator])


def _split_into_runs(rows: list[Row]) -> list[list[Row]]:
    """Group the data rows into runs. A row with no value ends a run, and a row with too few values is passed over."""
    runs: list[list[Row]] = [[]]
    for row in rows:
        if _is_data_row(row.cells):
            runs[-1].append(row)
        elif not any(map(is_value, row.cells)):
            runs.append([])
    return [run for run in runs if run]


def _shape_of(run: list[Row]) -> _RunShape:
    """Return a run's greatest number of cells, and the columns in which it mostly has values."""
    column_count = max(len(row.cells) for row in run)
    value_columns = [k for k in range(column_count) if _are_mostly_values([_cell_at(row.cells, k) for row in run])]
    return _RunShape(column_count, value_columns)


def _are_mostly_values(cells: list[str]) -> bool:
    """Return whether some cells are not missing, and at least half of those are values."""
    filled = [cell for cell in cells if cell.lower() not in MISSING_TEXTS]
    return bool(filled) and 2 * sum(map(is_value, filled)) >= len(filled)


def _cell_at(cells: list[str], column: int) -> str:
    """Return a row's cell in this column, or "" if the row is too short."""
    return cells[column] if column < len(cells) else ""


def _fits_shape(cells: list[str], shape: _RunShape) -> bool:
    """Return whether a data row fits a run.

    It must be no wider, have a value in the run's first value column, and have no text in any value column.
    """
    if not _is_data_row(cells) or any(cells[shape.column_count :]):
        return False
    value_cells = [_cell_at(cells, k) for k in shape.value_columns]
    return is_value(value_cells[0]) and all(is_value(cell) or cell.lower() in MISSING_TEXTS for cell in value_cells)


def _may_be_incomplete_reading(cells: list[str], shape: _RunShape) -> bool:
    """Return whether a row is as wide as a run, and has a value in the run's first value column."""
    return len(cells) == shape.column_count and is_value(cells[shape.value_columns[0]])


def _may_be_header(cells: list[str], first_reading: list[str], value_columns: list[int], separator: str) -> bool:
    """Return whether a row could be the header of the data whose first row has the cells `first_reading`."""
    if any(map(is_timestamp, cells)) or is_value(_cell_at(cells, value_columns[0])):
        return False
    if separator != " ":
        return len(cells) > 1 and any(_cell_at(cells, k) for k in value_columns[1:])
    # With spaces as the separator, the numbers of cells must agree. A date and a clock time may share one heading.
    has_date_and_clock = sum(map(is_timestamp, first_reading)) > 1
    return len(cells) == len(first_reading) or (has_date_and_clock and len(cells) == len(first_reading) - 1)

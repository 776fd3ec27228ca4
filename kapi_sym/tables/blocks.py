"""The blocks of values in a file that need not have a header, and the rows of headings above them.

A preamble may hold numbers too, so the data is expected in the longest run of rows that have two values or more. It
begins at the first row that has values in the same columns, unless the headings show otherwise.
"""

from collections import Counter
from typing import NamedTuple

from kapi_sym.tables.decimals import MISSING
from kapi_sym.tables.rows import SAMPLE_ROWS, SEPARATORS, UNIT_ROWS, Row, cells_of, is_summary, is_value
from kapi_sym.tables.sheets import HEADER_WITHIN, NoHeader
from kapi_sym.tables.timestamps import is_malformed, is_timestamp

_PREAMBLE_ROWS = 2  # the most rows of a preamble that may look just like the data, such as a latitude and a longitude


class Block(NamedTuple):
    separator: str
    first_line: int  # from 1
    width: int
    value_columns: list[int]  # those that hold numbers or times
    header_rows: list[Row]  # the rows just above that could head those columns, from the top


class Blocks(NamedTuple):
    expected: Block
    later_start: Block  # the longest run alone, in case the rows like it above are a preamble
    others: list[Block]  # one for each shorter run


def find_blocks(lines: list[str]) -> Blocks:
    opening = lines[: HEADER_WITHIN + SAMPLE_ROWS]
    separator = _separator(opening)
    rows = [Row(number, cells_of(line, separator)) for number, line in enumerate(opening, 1)]
    rows = [row for row in rows if any(row.cells)]
    readings = [row for row in rows if not _is_comment(opening[row.line - 1]) and not is_summary(row.cells)]

    def block(run: list[Row], from_line: int) -> Block:
        width, columns = _shape(run)
        fitting = (row for row in readings if row.line >= from_line and _fits(row.cells, columns, width))
        first = readings.index(next(fitting, run[-1]))
        while first and _is_incomplete_reading(readings[first - 1].cells, columns, width):
            first -= 1
        above = [row for row in rows if row.line < readings[first].line][-UNIT_ROWS - 1 :]
        headers = [row for row in above if _may_head(row.cells, readings[first].cells, columns, separator)]
        # A title in a spreadsheet is padded with empty cells. A column of row numbers at the left may have no heading.
        complete = [row for row in headers if all(_cell(row.cells, k) for k in columns if k > 0)]
        return Block(separator, readings[first].line, width, columns, complete or headers)

    runs = [run for run in _runs(readings) if len(_shape(run).value_columns) > 1]
    if not runs:
        raise _no_values()
    longest = max(reversed(runs), key=len)  # of two as long, the later is no preamble
    others = [block(run, run[0].line) for run in runs if run is not longest]
    expected, times = block(longest, 1), list(map(is_timestamp, longest[0].cells))
    above = [row for row in readings if expected.first_line <= row.line < longest[0].line and _is_data(row.cells)]
    alike = [row for row in above if list(map(is_timestamp, row.cells)) == times]
    if len(alike) > _PREAMBLE_ROWS or (alike and any(times)):
        return Blocks(expected, expected, others)  # those rows are readings, whatever the text between them says
    return Blocks(expected, block(longest, longest[0].line), others)


def _no_values() -> NoHeader:
    return NoHeader("no row has two numbers, or a time and a number; give the argument and the value in two columns")


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not is_value(line.split("\t")[0])


def _is_data(cells: list[str]) -> bool:
    values = [cell for cell in cells if is_value(cell)]
    return len(values) > 1 and not all(map(is_timestamp, values))


def _separator(lines: list[str]) -> str:
    """Each line of values votes for the separator under which the least else is left."""
    votes = Counter[str]()
    for line in lines:
        options = []
        for separator in SEPARATORS:
            if separator not in line or _is_comment(line):
                continue
            cells = [cell for cell in cells_of(line, separator) if cell]
            words = sum(not is_value(cell) or is_malformed(cell) for cell in cells)
            is_prose = separator == " " and words > 0 and not is_timestamp(cells[0])
            if _is_data(cells) and not is_prose:
                options.append((words, SEPARATORS.index(separator), separator))
        if options:
            votes[min(options)[-1]] += 1
    if not votes:
        raise _no_values()
    return votes.most_common(1)[0][0]


def _runs(rows: list[Row]) -> list[list[Row]]:
    """The rows of data between one row of text and the next."""
    runs: list[list[Row]] = [[]]
    for row in rows:
        if _is_data(row.cells):
            runs[-1].append(row)
        elif not any(map(is_value, row.cells)):
            runs.append([])
    return [run for run in runs if run]


class _Shape(NamedTuple):
    width: int
    value_columns: list[int]


def _shape(run: list[Row]) -> _Shape:
    width = max(len(row.cells) for row in run)
    return _Shape(width, [k for k in range(width) if _holds_values([_cell(row.cells, k) for row in run])])


def _holds_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(filled) and 2 * sum(map(is_value, filled)) >= len(filled)


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _fits(cells: list[str], columns: list[int], width: int) -> bool:
    if not _is_data(cells) or any(cells[width:]) or not is_value(_cell(cells, columns[0])):
        return False
    return all(is_value(_cell(cells, k)) or _cell(cells, k).lower() in MISSING for k in columns)


def _is_incomplete_reading(cells: list[str], columns: list[int], width: int) -> bool:
    """A row with a gap or a slip in it must be counted or refused, and not taken for part of the preamble."""
    return len(cells) == width and is_value(cells[columns[0]])


def _may_head(cells: list[str], reading: list[str], columns: list[int], separator: str) -> bool:
    if any(map(is_timestamp, cells)) or is_value(_cell(cells, columns[0])):
        return False
    if separator != " ":
        return len(cells) > 1 and any(_cell(cells, k) for k in columns[1:])
    date_and_clock_may_share = sum(map(is_timestamp, reading)) > 1
    return len(cells) == len(reading) or (date_and_clock_may_share and len(cells) == len(reading) - 1)

"""Splits the lines of a data file into cells, and tells values from text.

Python's `csv` module does the splitting. This module adds what files from loggers and spreadsheets need: columns that
are aligned with spaces, comment marks before headings, and the marks that keep a number as text.
"""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from kapi_sym.current_budget import with_time_checks
from kapi_sym.errors import DataError
from kapi_sym.tables.decimals import MISSING_TEXTS, UNCALCULATED, is_number, strip_unit
from kapi_sym.tables.time_columns import CLOCK_SUFFIX
from kapi_sym.tables.timestamp_cells import has_clock, has_date, is_timestamp

# If several separators suit a file equally well, the earliest of these is chosen.
SEPARATORS = ("\t", ";", ",", "|", " ")
# This many rows under a header are examined to find what each column holds.
SAMPLE_ROWS = 30
# Those rows are sought within this many lines, because some lines may be blank.
_MAX_SAMPLE_LINES = 10 * SAMPLE_ROWS
_UNCLOSED_BRACKET = re.compile(r"[(\[][^)\]]{0,40}$")


class Header(NamedTuple):
    """The row that names the columns, with the separator by which the whole table is split."""

    line: int  # counted from 1, so it is also the index in the list of lines at which the rows begin
    separator: str
    headings: list[str]


class Row(NamedTuple):
    """The cells of one row, with the line on which it begins, counted from 1."""

    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    """Return whether a cell holds a number, a timestamp or an uncalculated formula, as opposed to words or nothing."""
    return is_number(strip_unit(cell)) or is_timestamp(cell) or cell == UNCALCULATED


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of one line that is examined alone, as a possible header or as a sample of the data.

    Comment marks and quotes are removed from the cells. A line that cannot be split gives no cells.
    """
    if separator == " ":
        line = line.lstrip("#% ")
    try:
        cells = [cell for row in split_rows([line], 0, separator) for cell in row.cells]
    except DataError:
        return []
    if separator == " ":
        cells = _rejoin_units(rejoin_timestamps(cells, len(cells)))
    return [strip_heading_marks(strip_text_marks(cell)) for cell in cells]


def sample_rows(lines: list[str], header: Header) -> list[list[str]]:
    """Return the cells of the first `SAMPLE_ROWS` rows under a header that are not blank."""
    below = itertools.islice(lines, header.line, header.line + _MAX_SAMPLE_LINES)
    filled = (line for line in below if line.strip(f"{header.separator} "))
    rows = [split_line(line, header.separator) for line in itertools.islice(filled, SAMPLE_ROWS)]
    if header.separator == " ":
        return [rejoin_timestamps(row, len(header.headings)) for row in rows]
    return rows


def split_rows(lines: list[str], start: int, separator: str) -> Iterator[Row]:
    """Yield the rows in `lines[start:]`. A quoted cell may contain line breaks, so a row may span several lines."""
    remaining_lines = (line.strip() if separator == " " else line for line in lines[start:])
    # The reader keeps a line break in a quoted cell only if the line ends with one.
    reader = csv.reader(
        (f"{line}\n" for line in remaining_lines), delimiter=separator, skipinitialspace=separator != "\t"
    )
    last_line = start
    try:
        for cells in with_time_checks(reader):
            first_line = last_line + 1
            last_line = start + reader.line_num
            if last_line > first_line + 1 and "".join(lines[first_line - 1 : last_line]).count('"') % 2:
                raise DataError(f"row {first_line}: a quotation mark is never closed; close or remove it")
            yield Row(first_line, [cell.strip() for cell in cells])
    except csv.Error as cause:
        raise DataError(f"row {last_line + 1}: {cause}; save the file again as plain CSV") from None


def rejoin_timestamps(cells: list[str], column_count: int) -> list[str]:
    """Put back together the timestamps in a row that was split at spaces.

    AM, PM or an offset from UTC always rejoins its clock time. A clock time rejoins its date only if the row has more
    cells than `column_count`, because the date may have a heading of its own.
    """
    has_extra_cells = len(cells) > column_count
    joined: list[str] = []
    for cell in cells:
        is_suffix = joined and CLOCK_SUFFIX.fullmatch(cell) and has_clock(joined[-1])
        is_clock_after_date = joined and has_extra_cells and has_clock(cell) and has_date(joined[-1])
        if is_suffix or is_clock_after_date:
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    if has_extra_cells and len(joined) < column_count:
        # Too few cells are left, so the date does have its own heading. Join only the suffixes.
        return rejoin_timestamps(cells, len(cells))
    return joined


def _rejoin_units(cells: list[str]) -> list[str]:
    """Attach each unit in brackets to the heading before it, in a row that was split at spaces."""
    joined: list[str] = []
    for cell in cells:
        if joined and (cell.startswith(("(", "[")) or _UNCLOSED_BRACKET.search(joined[-1])):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def strip_text_marks(cell: str) -> str:
    """Remove the marks with which a spreadsheet keeps a number as text: a leading ' or a surrounding ="..."."""
    return cell.removeprefix("'").removeprefix('="').rstrip('"')


def strip_heading_marks(cell: str) -> str:
    """Remove the comment marks before a heading, and the quotes round it."""
    # In these cells the # is not a comment mark. On its own, it is the heading of a column of row numbers.
    if cell in ("#", UNCALCULATED) or cell.lower() in MISSING_TEXTS:
        return cell
    return cell.lstrip("#%").strip().strip("'\"")

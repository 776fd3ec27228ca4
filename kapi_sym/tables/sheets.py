"""Turns a data file into lines of text, and hands them to a function that reads a table from them.

A text file gives one list of lines. A workbook gives one for each visible sheet, and the sheets are tried in turn until
one holds the table. This module also defines `DataTable`, the result of reading a file.
"""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, error_location, shorten
from kapi_sym.files import PathLike, read_text
from kapi_sym.language import limits
from kapi_sym.tables.decimals import UNCALCULATED, uncalculated_formula_error
from kapi_sym.tables.timestamps import Timestamps
from kapi_sym.tables.workbooks import Workbook, open_workbook, too_many_rows_error

# The header must be within this many lines of the start of a file.
MAX_HEADER_LINE = 200
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
# This replaces typographic minus signs, spaces and apostrophes by ASCII, and deletes characters of zero width.
_TO_ASCII_PUNCTUATION = str.maketrans("−–\xa0\u202f\u2009’", "--   '", "\u200b\ufeff")
# This matches a line that has a digit and is not a comment.
_POSSIBLE_DATA_LINE = re.compile(r"(?![#%])[^0-9]*[0-9]")


class DataTable(NamedTuple):
    """The columns that were read from a file, with a record of what was left out."""

    columns: dict[str, Array]  # the numbers (row,) by name, with NaN where a cell is empty
    lines: Array  # (row,): each row's line in the file, counted from 1
    ignored: list[str]  # the headings of the columns that were not read
    summaries: tuple[str, ...] = ()  # the rows, such as "5 (Mean)", that were emptied because they are not readings
    unused_sheets: tuple[str, ...] = ()  # a workbook's other visible sheets that are not empty
    hidden_sheets: tuple[str, ...] = ()
    timestamps: Timestamps | None = None  # the time column, if it holds dates or clock times; it is not in `columns`

    @property
    def notes(self) -> list[str]:
        """The notes that tell the user what was left out, and how the clock times were read."""
        left_out = {
            "columns not used": self.ignored,
            "rows that are not readings": self.summaries,
            "sheets not used": self.unused_sheets,
            "hidden sheets skipped": self.hidden_sheets,
        }
        notes = [f"{description}: {', '.join(items)}" for description, items in left_out.items() if items]
        if self.timestamps is not None:
            notes += self.timestamps.notes
        return notes


class TableNotFound(DataError):
    """These lines do not hold the table that is sought. In a workbook, the next sheet is then tried."""


TableReader = Callable[[list[str]], DataTable]


def read_first_table(
    path: PathLike, decimal: str | None, read: TableReader, preferred_sheet: str = "", max_rows: int | None = None
) -> DataTable:
    """Apply `read` to the lines of a text file, or to the first visible sheet of a workbook in which it finds a table.

    A sheet that is named `preferred_sheet`, in any letter case, is tried first. `decimal` is the decimal mark that
    `read` expects, if the user has stated one. A file that clearly has more than `max_rows` rows is refused before it
    is loaded into memory.
    """
    if Path(path).suffix.lower() in _WORKBOOK_SUFFIXES:
        with open_workbook(path, max_rows) as workbook:
            return _read_workbook(workbook, decimal or ".", read, preferred_sheet)
    if max_rows is not None:
        _refuse_long_file(path, max_rows)
    lines = read_text(path, limits.TABLE_BYTES, DataError).translate(_TO_ASCII_PUNCTUATION).split("\n")
    return read(lines)


def refuse_too_many_rows(lines: Iterable[str], max_rows: int, preamble_lines: int = 0) -> None:
    """Raise a DataError if more than `max_rows + preamble_lines` lines could be rows of data.

    Counting the lines that have a digit is far quicker than parsing them.
    """
    for count, _ in enumerate(filter(_POSSIBLE_DATA_LINE.match, lines), 1):
        if count > max_rows + preamble_lines:
            raise too_many_rows_error(max_rows)


def _refuse_long_file(path: PathLike, max_rows: int) -> None:
    """Raise a DataError if a text file has too many rows, even allowing for the longest preamble."""
    # An unreadable or oversized file is reported later, when it is read.
    with suppress(OSError):
        # A file with no more bytes than `max_rows` cannot have too many rows.
        if os.path.isfile(path) and max_rows < os.path.getsize(path) <= limits.TABLE_BYTES:
            # Digits and line ends are the same bytes in every encoding that is supported.
            with open(path, encoding="latin-1") as stream:
                refuse_too_many_rows(stream, max_rows, MAX_HEADER_LINE)


def _read_workbook(workbook: Workbook, decimal_mark: str, read: TableReader, preferred_sheet: str) -> DataTable:
    """Return the table of the first sheet that has one. If none has, raise the failure of the first that was tried."""
    failures = []
    preferred_first = sorted(workbook.visible_titles, key=lambda title: title.casefold() != preferred_sheet.casefold())
    for title in preferred_first:
        try:
            with error_location(f"sheet {shorten(title)}"):
                table = _read_sheet(workbook.lines(title, decimal_mark), read)
        except TableNotFound as failure:
            failures.append(str(failure))
        else:
            unused_sheets = tuple(other for other in workbook.visible_titles if other != title)
            return table._replace(unused_sheets=unused_sheets, hidden_sheets=tuple(workbook.hidden_titles))
    message = failures[0] if failures else "the workbook is empty; add the data"
    if workbook.hidden_titles:
        message += f", or unhide the sheet {shorten(workbook.hidden_titles[0])}"
    raise TableNotFound(message)


def _read_sheet(lines: list[str], read: TableReader) -> DataTable:
    """Apply `read` to one sheet. If it finds no table, report any uncalculated formula that may be the cause."""
    try:
        return read([line.translate(_TO_ASCII_PUNCTUATION) for line in lines])
    except TableNotFound:
        # The table may be here after all, with formulas for its headings. A later sheet must not be read in its place.
        for number, line in enumerate(lines[:MAX_HEADER_LINE], 1):
            if UNCALCULATED in line:
                raise uncalculated_formula_error(number) from None
        raise

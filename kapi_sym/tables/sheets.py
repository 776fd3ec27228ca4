"""A data file as lines of text: a text file as it is, or the sheet of a workbook that holds the table."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, located, shorten
from kapi_sym.files import PathLike, read_text
from kapi_sym.language import limits
from kapi_sym.tables.decimals import UNCALCULATED, uncalculated_formula
from kapi_sym.tables.timestamps import Timestamps
from kapi_sym.tables.workbooks import Workbook, open_workbook, too_many_rows

HEADER_WITHIN = 200  # lines
_WORKBOOKS = (".xlsx", ".xlsm")
_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009’", "--   '", "\u200b\ufeff")
_HOLDS_DIGIT = re.compile(r"(?![#%])[^0-9]*[0-9]")  # and is no comment


class Table(NamedTuple):
    columns: dict[str, Array]  # NaN where a cell is empty
    lines: Array  # the line in the file of each row
    ignored: list[str]  # headings that mean nothing here
    summaries: tuple[str, ...] = ()  # rows, such as a mean, that are left empty because they are no readings
    sheets: tuple[str, ...] = ()  # of a workbook, those that hold something and were not read
    hidden_sheets: tuple[str, ...] = ()
    timestamps: Timestamps | None = None  # the time column, if it holds dates or clock times; it is not in `columns`

    @property
    def notes(self) -> list[str]:
        lists = {
            "columns not used": self.ignored,
            "rows that are no sensors": self.summaries,
            "sheets not used": self.sheets,
            "hidden sheets skipped": self.hidden_sheets,
        }
        notes = [f"{what}: {', '.join(which)}" for what, which in lists.items() if which]
        if self.timestamps is not None:
            notes += self.timestamps.notes
        return notes


class NoHeader(DataError):
    """These lines are not the table that is sought, and another sheet's may be."""


Reader = Callable[[list[str]], Table]


def from_first_sheet(
    path: PathLike, decimal: str | None, read: Reader, name: str = "", most_rows: int | None = None
) -> Table:
    """What `read` makes of the first visible sheet that has its table. A sheet that is called `name` comes first.

    A file that is clearly longer than `most_rows` is refused before it is held in memory.
    """
    if Path(path).suffix.lower() in _WORKBOOKS:
        with open_workbook(path, most_rows) as workbook:
            return _from_workbook(workbook, decimal or ".", read, name)
    if most_rows is not None:
        _refuse_long_file(path, most_rows)
    return read(read_text(path, limits.TABLE_BYTES, DataError).translate(_TYPOGRAPHY).split("\n"))


def require_few_rows(lines: Iterable[str], most_rows: int, preamble: int = 0) -> None:
    """Count the lines that can be rows of data, which is far quicker than parsing them."""
    for count, _ in enumerate(filter(_HOLDS_DIGIT.match, lines), 1):
        if count > most_rows + preamble:
            raise too_many_rows(most_rows)


def _refuse_long_file(path: PathLike, most_rows: int) -> None:
    with suppress(OSError):  # reported when the file is read
        if os.path.isfile(path) and most_rows < os.path.getsize(path) <= limits.TABLE_BYTES:
            # Digits and line ends are the same bytes in every encoding that is read.
            with open(path, encoding="latin-1") as stream:
                require_few_rows(stream, most_rows, HEADER_WITHIN)


def _from_workbook(workbook: Workbook, decimal_mark: str, read: Reader, name: str) -> Table:
    failures = []
    for title in sorted(workbook.titles, key=lambda title: title.casefold() != name.casefold()):
        try:
            with located(f"sheet {shorten(title)}"):
                table = _from_sheet(workbook.lines(title, decimal_mark), read)
        except NoHeader as failure:
            failures.append(str(failure))
        else:
            others = tuple(other for other in workbook.titles if other != title)
            return table._replace(sheets=others, hidden_sheets=tuple(workbook.hidden))
    message = failures[0] if failures else "the workbook is empty; add the data"
    if workbook.hidden:
        message += f", or unhide the sheet {shorten(workbook.hidden[0])}"
    raise NoHeader(message)


def _from_sheet(lines: list[str], read: Reader) -> Table:
    try:
        return read([line.translate(_TYPOGRAPHY) for line in lines])
    except NoHeader:
        # The table may be here after all, with formulas for its headings. A later sheet must not stand in for it.
        for number, line in enumerate(lines[:HEADER_WITHIN], 1):
            if UNCALCULATED in line:
                raise uncalculated_formula(number) from None
        raise

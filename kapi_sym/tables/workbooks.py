"""Turns the visible sheets of an .xlsx workbook into lines of text, with tabs between the cells.

The rest of this folder can then treat a sheet like a text file. openpyxl parses the cells. Before that, a quick scan of
the raw XML refuses a workbook that is too large, and finds out whether it has formulas.

A formula counts as its saved value. A library that writes a formula cannot calculate it, and saves no value or 0. Such
a cell becomes the text `UNCALCULATED`, which is refused if its column is read.
"""

import datetime
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from kapi_sym.current_budget import with_time_checks
from kapi_sym.errors import DataError, KapiError, import_extra, shorten
from kapi_sym.files import PathLike
from kapi_sym.language import limits
from kapi_sym.tables.decimals import UNCALCULATED
from kapi_sym.tables.timestamps import timestamp_text

# A sheet is refused if its filled rows times its columns exceed this, which bounds the memory that its text takes.
_MAX_CELLS = 20_000_000
# The file format allows no more rows than this in a sheet.
_MAX_SHEET_ROWS = 2**20
# The XML is scanned in chunks of this size. If a chunk is not cut at the end of a row, its last few bytes are scanned
# again with the next one, so that a tag across the cut is not missed.
_CHUNK_BYTES = 1 << 20
_CHUNK_OVERLAP_BYTES = 8
_FORMULA_TAG = re.compile(rb"[<:]f[ >/]")
# This matches the opening tag of a cell that is not empty and whose type is not text.
_NUMBER_CELL_TAG = re.compile(rb'[<:]c(?: (?![^>]*t="(?:s|str|inlineStr)")[^>]*)?(?<!/)>')
# This matches the parts of a number format that are in square brackets or in quotes, where d and y are not codes.
_FORMAT_LITERALS = re.compile(r'\[[^\]]*\]|"[^"]*"')


class _XmlScan(NamedTuple):
    """What a quick scan of the XML shows, before any cell is parsed."""

    has_formulas: bool
    awaits_calculation: bool  # whether the writer asked for the formulas to be calculated when the file is opened


class _Formula(NamedTuple):
    """One cell that holds a formula."""

    row: int
    saved_value: Any
    data_type: str  # openpyxl's code for the type of the saved value


class Workbook:
    """An open workbook. A sheet is converted to text only when its lines are asked for.

    openpyxl gives either a cell's formula or its saved value, so a workbook that has formulas is loaded twice: as
    `value_book` and as `formula_book`. Without formulas, `formula_book` is None.

    `visible_titles` lists the visible sheets that are not empty, and `hidden_titles` lists all the hidden ones.
    """

    def __init__(self, value_book: Any, formula_book: Any, awaits_calculation: bool) -> None:
        self._value_book = value_book
        self._formula_book = formula_book
        self._awaits_calculation = awaits_calculation
        self.hidden_titles = [sheet.title for sheet in value_book.worksheets if sheet.sheet_state != "visible"]
        visible = [sheet.title for sheet in value_book.worksheets if sheet.sheet_state == "visible"]
        self.visible_titles = [title for title in visible if self._has_content(title)]

    def lines(self, title: str, decimal_mark: str) -> list[str]:
        """Return one line for each row of a sheet, with its numbers written with `decimal_mark`."""
        texts_by_row: dict[int, dict[int, str]] = {}
        formulas_by_column = defaultdict(list)
        column_count = 0
        with _report_damage():
            formula_positions = self._formula_positions(title)
            for row, cells in _iterate_rows(self._value_book[title]):
                texts = {}
                for column, cell in enumerate(cells):
                    if (row, column) in formula_positions:
                        formulas_by_column[column].append(_Formula(row, cell.value, cell.data_type))
                        texts[column] = ""
                    if cell.value is not None:
                        texts[column] = _cell_text(cell, decimal_mark)
                if texts:
                    texts_by_row[row] = texts
                    column_count = max(column_count, max(texts) + 1)
                if column_count * len(texts_by_row) > _MAX_CELLS:
                    raise DataError(f"it has more than the limit of {_MAX_CELLS} cells; shorten it")
        for column, formulas in formulas_by_column.items():
            for row in _uncalculated_rows(formulas, self._awaits_calculation):
                texts_by_row[row][column] = UNCALCULATED
        # Empty rows keep their lines, so that a message gives the same row number as the spreadsheet shows.
        lines = [""] * (max(texts_by_row, default=0) + 1)
        for row, texts in texts_by_row.items():
            lines[row] = "\t".join(texts.get(column, "") for column in range(column_count))
        return lines

    def _has_content(self, title: str) -> bool:
        """Return whether any cell of a sheet has a value or a formula."""
        book = self._value_book if self._formula_book is None else self._formula_book
        return any(cell.value is not None for _, cells in _iterate_rows(book[title]) for cell in cells)

    def _formula_positions(self, title: str) -> set[tuple[int, int]]:
        """Return the (row, column) of each formula in a sheet, counted from 0."""
        positions = set[tuple[int, int]]()
        if self._formula_book is not None:
            for row, cells in _iterate_rows(self._formula_book[title]):
                positions.update((row, column) for column, cell in enumerate(cells) if cell.data_type == "f")
        return positions


@contextmanager
def open_workbook(path: PathLike, max_rows: int | None) -> Iterator[Workbook]:
    """Open a workbook. If any sheet has more than `max_rows` rows with numbers, refuse it before parsing any cell."""
    openpyxl = import_extra("openpyxl", "xlsx")
    with ExitStack() as stack:

        def load(data_only: bool) -> Any:
            stream = stack.enter_context(open(path, "rb"))
            return stack.enter_context(closing(openpyxl.load_workbook(stream, read_only=True, data_only=data_only)))

        with _report_damage():
            scan = _scan_xml(path, max_rows)
            formula_book = load(data_only=False) if scan.has_formulas else None
            workbook = Workbook(load(data_only=True), formula_book, scan.awaits_calculation)
        yield workbook


@contextmanager
def _report_damage() -> Iterator[None]:
    """Turn any failure to read the file into a DataError, and silence openpyxl's warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The warnings concern styles and extensions, which are not read.
            yield
    except KapiError:
        raise
    except OSError as cause:
        raise DataError(f"cannot read the file ({cause.strerror}); check the path") from None
    except Exception as cause:  # zipfile, the XML parser and openpyxl each raise different types for a damaged file.
        raise DataError(f"damaged, encrypted or not a workbook ({shorten(cause)}); save it again as .xlsx") from None


def _scan_xml(path: PathLike, max_rows: int | None) -> _XmlScan:
    """Scan the raw XML in a workbook's zip archive, and refuse the workbook if it is too large."""
    has_formulas = False
    awaits_calculation = False
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.TABLE_BYTES:
            raise DataError(f"it unpacks to more than the limit of {limits.TABLE_BYTES >> 20} MB; shorten it")
        for name in archive.namelist():
            if name.endswith("workbook.xml"):
                awaits_calculation = _asks_for_calculation(archive.read(name))
            elif name.endswith(".xml") and "sheet" in name:
                with archive.open(name) as stream:
                    has_formulas |= _scan_sheet(stream, max_rows)
    return _XmlScan(has_formulas, awaits_calculation)


def _scan_sheet(stream: IO[bytes], max_rows: int | None) -> bool:
    """Return whether a sheet's XML has a formula. Raise a DataError if more than `max_rows` rows have numbers."""
    has_formulas = False
    row_count = 0
    for chunk in _chunks_of_whole_rows(stream):
        has_formulas = has_formulas or bool(_FORMULA_TAG.search(chunk))
        if max_rows is not None:
            row_count += sum(1 for row in chunk.split(b"row>") if _NUMBER_CELL_TAG.search(row))
            if row_count > max_rows:
                raise too_many_rows_error(max_rows)
    return has_formulas


def too_many_rows_error(max_rows: int) -> DataError:
    """Return the error for a file or a sheet that has more than `max_rows` rows."""
    return DataError(f"it has more than the limit of {max_rows:,} rows; remove some of them")


def _chunks_of_whole_rows(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield a sheet's XML in chunks. Each is cut at the end of a row, if it contains one."""
    carried_over = b""
    while chunk := stream.read(_CHUNK_BYTES):
        whole_rows, end_tag, unfinished = (carried_over + chunk).rpartition(b"row>")
        if end_tag:
            yield whole_rows + end_tag
            carried_over = unfinished
        else:
            yield unfinished
            carried_over = unfinished[-_CHUNK_OVERLAP_BYTES:]
    yield carried_over


def _asks_for_calculation(workbook_xml: bytes) -> bool:
    """Return whether a workbook's settings say that its saved values cannot be relied on until it is recalculated.

    This reads the XML itself, because openpyxl reports fullCalcOnLoad as true where the file does not state it.
    """
    settings = ElementTree.fromstring(workbook_xml).find("{*}calcPr")
    if settings is None:
        return False
    return settings.get("fullCalcOnLoad") in ("1", "true") or settings.get("calcOnSave") in ("0", "false")


def _iterate_rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Yield the index, counted from 0, and the cells of each row that has any cells."""
    sheet.reset_dimensions()  # Some writers state no dimensions, or wrong ones.
    for row, cells in enumerate(with_time_checks(sheet.iter_rows())):
        if row >= _MAX_SHEET_ROWS:
            raise too_many_rows_error(_MAX_SHEET_ROWS)
        if cells:
            yield row, cells


def _uncalculated_rows(formulas: list[_Formula], awaits_calculation: bool) -> list[int]:
    """Return the rows of those formulas in one column that were never calculated.

    openpyxl saves no value for a formula, and XlsxWriter saves 0. So zeros are distrusted too, but only if the workbook
    awaits calculation and no formula in the column has any other value.
    """
    if awaits_calculation and not any(formula.saved_value for formula in formulas):
        return [formula.row for formula in formulas]
    # A formula whose result is empty text has no saved value either, but it has the type of text.
    return [formula.row for formula in formulas if formula.saved_value is None and formula.data_type != "str"]


def _cell_text(cell: Any, decimal_mark: str) -> str:
    """Return a cell's value as text that the rest of this folder reads back without loss."""
    value = cell.value
    if isinstance(value, float):
        # In this format, the decimal mark can never be mistaken for a thousands mark.
        return f"{value:.17e}".replace(".", decimal_mark)
    if isinstance(value, datetime.datetime) and _is_clock_time_past_24_hours(cell):
        from openpyxl.utils.datetime import to_excel

        value = datetime.timedelta(days=to_excel(value, cell.parent.parent.epoch))
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return timestamp_text(value)
    # Tabs, line breaks and quotation marks would disturb the splitting. A lone quotation mark is a ditto, and stays.
    return re.sub(r'[\t\r\n]|(?<=.)"|"(?=.)', " ", str(value))


def _is_clock_time_past_24_hours(cell: Any) -> bool:
    """Return whether a cell that openpyxl reads as a date is really a clock time of 24:00 or later.

    Such a time is stored as a date just after the workbook's epoch, in a format that shows no day and no year.
    """
    format_codes = _FORMAT_LITERALS.sub("", cell.number_format).lower()
    epoch = cell.parent.parent.epoch
    return cell.value.year <= epoch.year + 1 and "d" not in format_codes and "y" not in format_codes

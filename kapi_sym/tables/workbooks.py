"""The visible sheets of an .xlsx workbook, as lines of text with tabs between the cells."""

import datetime
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from kapi_sym.current_budget import checking_time
from kapi_sym.errors import DataError, KapiError, import_extra, shorten
from kapi_sym.files import PathLike
from kapi_sym.language import limits
from kapi_sym.tables.decimals import UNCALCULATED
from kapi_sym.tables.timestamps import text_of

_MOST_CELLS = 20_000_000
_SHEET_ROWS = 2**20  # the most that the file format allows
_CHUNK_BYTES = 1 << 20
_FORMULA_TAG = re.compile(rb"[<:]f[ >/]")
_CELL_WITH_NUMBER = re.compile(rb'[<:]c(?: (?![^>]*t="(?:s|str|inlineStr)")[^>]*)?(?<!/)>')
_LITERALS_OF_FORMAT = re.compile(r'\[[^\]]*\]|"[^"]*"')


class _Survey(NamedTuple):
    """What a quick pass over the XML shows, before any cell is parsed."""

    has_formulas: bool
    awaits_calculation: bool  # the writer asked for the formulas to be calculated when the file is opened


class Workbook:
    """An open workbook. A sheet is parsed only when its lines are asked for."""

    def __init__(self, values: Any, formulas: Any, awaits_calculation: bool) -> None:
        """openpyxl gives either a formula or its saved value, so a book that has formulas is opened once for each."""
        self._values, self._formulas, self._awaits_calculation = values, formulas, awaits_calculation
        self.hidden = [sheet.title for sheet in values.worksheets if sheet.sheet_state != "visible"]
        visible = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
        self.titles = [title for title in visible if self._holds_something(title)]

    def lines(self, title: str, decimal_mark: str) -> list[str]:
        """One line for each row of the sheet. A formula that was never calculated is written as `UNCALCULATED`."""
        rows: dict[int, dict[int, str]] = {}
        formulas_by_column = defaultdict(list)
        with _reporting_damage():
            formulas = self._formula_places(title)
            width = 0
            for row, cells in _rows(self._values[title]):
                texts = {}
                for column, cell in enumerate(cells):
                    if (row, column) in formulas:
                        formulas_by_column[column].append(_Formula(row, cell.value, cell.data_type))
                        texts[column] = ""
                    if cell.value is not None:
                        texts[column] = _text(cell, decimal_mark)
                if texts:
                    rows[row] = texts
                    width = max(width, max(texts) + 1)
                if width * len(rows) > _MOST_CELLS:
                    raise DataError(f"it passes the limit of {_MOST_CELLS} cells; shorten it")
        for column, saved in formulas_by_column.items():
            for row in _uncalculated_rows(saved, self._awaits_calculation):
                rows[row][column] = UNCALCULATED
        lines = [""] * (max(rows, default=0) + 1)
        for row, texts in rows.items():
            lines[row] = "\t".join(texts.get(column, "") for column in range(width))
        return lines

    def _holds_something(self, title: str) -> bool:
        book = self._values if self._formulas is None else self._formulas
        return any(cell.value is not None for _, cells in _rows(book[title]) for cell in cells)

    def _formula_places(self, title: str) -> set[tuple[int, int]]:
        places = set[tuple[int, int]]()
        if self._formulas is not None:
            for row, cells in _rows(self._formulas[title]):
                places.update((row, column) for column, cell in enumerate(cells) if cell.data_type == "f")
        return places


@contextmanager
def open_workbook(path: PathLike, most_rows: int | None) -> Iterator[Workbook]:
    """A sheet with more than `most_rows` rows of numbers is refused before any cell is parsed."""
    openpyxl = import_extra("openpyxl", "xlsx")
    with ExitStack() as stack:

        def load(data_only: bool) -> Any:
            stream = stack.enter_context(open(path, "rb"))
            return stack.enter_context(closing(openpyxl.load_workbook(stream, read_only=True, data_only=data_only)))

        with _reporting_damage():
            survey = _survey(path, most_rows)
            formulas = load(data_only=False) if survey.has_formulas else None
            workbook = Workbook(load(data_only=True), formulas, survey.awaits_calculation)
        yield workbook


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            yield
    except KapiError:
        raise
    except OSError as cause:
        raise DataError(f"cannot read the file ({cause.strerror}); check the path") from None
    except Exception as cause:  # zip, XML and the library each fail in their own ways on a damaged file
        raise DataError(f"damaged, encrypted or not a workbook ({shorten(cause)}); save it again as .xlsx") from None


def _survey(path: PathLike, most_rows: int | None) -> _Survey:
    has_formulas = awaits_calculation = False
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.TABLE_BYTES:
            raise DataError(f"it unpacks to more than the limit of {limits.TABLE_BYTES >> 20} MB; shorten it")
        for name in archive.namelist():
            if name.endswith("workbook.xml"):
                awaits_calculation = _asks_for_calculation(archive.read(name))
            elif name.endswith(".xml") and "sheet" in name:
                rows = 0
                with archive.open(name) as stream:
                    for chunk in _whole_rows(stream):
                        has_formulas = has_formulas or bool(_FORMULA_TAG.search(chunk))
                        if most_rows is not None:
                            rows += sum(1 for row in chunk.split(b"row>") if _CELL_WITH_NUMBER.search(row))
                            if rows > most_rows:
                                raise too_many_rows(most_rows)
    return _Survey(has_formulas, awaits_calculation)


def too_many_rows(most_rows: int) -> DataError:
    return DataError(f"it has more than the limit of {most_rows:,} rows; thin it out")


def _whole_rows(stream: IO[bytes]) -> Iterator[bytes]:
    """A sheet's XML in chunks, each cut at the end of a row if it holds one."""
    rest = b""
    while chunk := stream.read(_CHUNK_BYTES):
        rows, end, unfinished = (rest + chunk).rpartition(b"row>")
        if end:
            yield rows + end
            rest = unfinished
        else:
            yield unfinished
            rest = unfinished[-8:]  # so that no tag is lost in the cut
    yield rest


def _asks_for_calculation(workbook_xml: bytes) -> bool:
    """Read from the XML, because openpyxl reports fullCalcOnLoad as true where the file does not state it."""
    settings = ElementTree.fromstring(workbook_xml).find("{*}calcPr")
    if settings is None:
        return False
    return settings.get("fullCalcOnLoad") in ("1", "true") or settings.get("calcOnSave") in ("0", "false")


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Each row that has cells, with its index from 0."""
    sheet.reset_dimensions()  # some writers state none, or a wrong one
    for row, cells in enumerate(checking_time(sheet.iter_rows())):
        if row >= _SHEET_ROWS:
            raise too_many_rows(_SHEET_ROWS)
        if cells:
            yield row, cells


class _Formula(NamedTuple):
    row: int
    saved_value: Any
    data_type: str


def _uncalculated_rows(column: list[_Formula], awaits_calculation: bool) -> list[int]:
    """A library that writes a formula cannot calculate it. openpyxl saves no value, and XlsxWriter saves 0."""
    if awaits_calculation and not any(formula.saved_value for formula in column):
        return [formula.row for formula in column]
    # A formula that gave empty text has no value either, but it has the type of text.
    return [formula.row for formula in column if formula.saved_value is None and formula.data_type != "str"]


def _text(cell: Any, decimal_mark: str) -> str:
    value = cell.value
    if isinstance(value, float):
        return f"{value:.17e}".replace(".", decimal_mark)  # so that no mark passes for one of thousands
    if isinstance(value, datetime.datetime) and _is_late_clock_time(cell):
        from openpyxl.utils.datetime import to_excel

        value = datetime.timedelta(days=to_excel(value, cell.parent.parent.epoch))
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return text_of(value)
    return re.sub(r'[\t\r\n]|(?<=.)"|"(?=.)', " ", str(value))


def _is_late_clock_time(cell: Any) -> bool:
    """A clock time of 24:00 or later is stored as a date just after the epoch, in a format that shows no date."""
    shown = _LITERALS_OF_FORMAT.sub("", cell.number_format).lower()
    return cell.value.year <= cell.parent.parent.epoch.year + 1 and "d" not in shown and "y" not in shown

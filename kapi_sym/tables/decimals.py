"""Converts the cells of a table to numbers, and works out whether its decimal mark is a point or a comma.

The other of those two marks may group thousands, and so may a space or an apostrophe. A cell such as 1,5 is a number
under only one decimal mark, so it is evidence for that mark. A cell such as 1,234 is a number under both.
"""

import math
import re
from typing import NamedTuple

from kapi_sym.current_budget import with_time_checks
from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.headings import UNIT_PATTERN

# A cell with one of these texts, in any letter case, has no value.
MISSING_TEXTS = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"})
# When a workbook's sheet is turned into text, this stands for a formula that has no saved value.
UNCALCULATED = "#UNCALCULATED!"
# Loggers write these numbers for a missing reading, and Keysight's instruments write 9.9e37 for an overload.
MISSING_CODES = frozenset({-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -99999, 9.9e37, -9.9e37, 9.91e37})
# One of those numbers counts as a true reading if some other reading in its column is at least this fraction of it.
_NEAR_CODE_FRACTION = 0.5
_UNIT_AFTER_NUMBER = re.compile(rf"(?<=[0-9])(?: ?°[CF]| (?!1)(?:%RH|{UNIT_PATTERN}(?:/{UNIT_PATTERN})?))$")
_THOUSANDS_MARK = {".": ",", ",": "."}  # by decimal mark


def _number_pattern(decimal_mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark. The exponent may be written with D, as in Fortran."""
    integer_part = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{_THOUSANDS_MARK[decimal_mark]} '][0-9]{{3}})+"
    mantissa = rf"(?:{integer_part})(?:[{decimal_mark}][0-9]*)?|[{decimal_mark}][0-9]+"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eEdD][-+]?[0-9]+)?")


_NUMBER_PATTERNS = {decimal_mark: _number_pattern(decimal_mark) for decimal_mark in _THOUSANDS_MARK}


class Cell(NamedTuple):
    """The text of one cell, with its line in the file for use in messages."""

    line: int
    text: str


def is_number(text: str) -> bool:
    """Return whether the text is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER_PATTERNS.values())


def strip_unit(text: str) -> str:
    """Remove a unit that follows a number, so that "5.6 °C" becomes "5.6"."""
    return _UNIT_AFTER_NUMBER.sub("", text)


def uncalculated_formula_error(line: int) -> DataError:
    """Return the error for a workbook's formula, in this line, that has no saved value."""
    return DataError(
        f"row {line}: a formula was never calculated, so it has no value; "
        "open the workbook in a spreadsheet program, recalculate it and save it"
    )


def read_columns(columns: dict[str, list[Cell]], separator: str, stated_mark: str | None) -> dict[str, list[float]]:
    """Convert each column of cells to numbers, with NaN for a missing value. The keys label the columns in messages.

    A column's decimal mark is the first of these that is available: the user's `stated_mark`; the mark that its own
    cells show; the mark that the other columns agree on; and the mark that is customary with the file's `separator`.
    """
    columns = {name: _strip_common_unit(cells) for name, cells in columns.items()}
    evidence: dict[str, dict[str, Cell]] = {}
    if not stated_mark:
        evidence = {name: _evidence_for_marks(cells) for name, cells in columns.items()}
    marks_in_file = {mark for column_evidence in evidence.values() for mark in column_evidence}
    has_comma = any("," in cell.text for cells in columns.values() for cell in cells)
    if len(marks_in_file) == 1:
        default_mark = marks_in_file.pop()
    elif separator == ";" and has_comma:
        default_mark = ","
    else:
        default_mark = "."

    numbers = {}
    for name, cells in columns.items():
        mark = stated_mark or _decimal_mark_of_column(cells, evidence[name], default_mark)
        numbers[name] = [_parse_number(cell, mark, name) for cell in with_time_checks(cells)]
        _refuse_missing_codes(cells, numbers[name], name)
    return numbers


def _possible_marks(text: str) -> list[str]:
    """Return the decimal marks under which the text is a number. Text with no point and no comma gives none."""
    if "." not in text and "," not in text:
        return []
    return [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(text)]


def _evidence_for_marks(cells: list[Cell]) -> dict[str, Cell]:
    """Return, for each decimal mark that has one, the first cell that is a number under that mark only."""
    evidence = {}
    for cell in with_time_checks(reversed(cells)):
        marks = _possible_marks(cell.text)
        if len(marks) == 1:
            evidence[marks[0]] = cell
    return evidence


def _strip_common_unit(cells: list[Cell]) -> list[Cell]:
    """Remove a unit that a logger has repeated in every cell. Units that differ are kept, and later refused as text."""
    filled = [cell.text for cell in cells if cell.text.lower() not in MISSING_TEXTS]
    if not filled:
        return cells
    unit = _UNIT_AFTER_NUMBER.search(filled[0])
    if unit is None or not all(text.endswith(unit[0]) for text in filled):
        return cells
    return [Cell(line, text.removesuffix(unit[0])) for line, text in cells]


def _refuse_missing_codes(cells: list[Cell], numbers: list[float], column_name: str) -> None:
    """Raise a DataError if a number from `MISSING_CODES` is far from all the column's other readings.

    The column must have at least two other readings for that to be judged.
    """
    if MISSING_CODES.isdisjoint(numbers):
        return
    readings = [number for number in numbers if number not in MISSING_CODES and not math.isnan(number)]
    if len(readings) < 2:
        return
    far_codes = {
        code
        for code in MISSING_CODES.intersection(numbers)
        if all(reading / code < _NEAR_CODE_FRACTION for reading in readings)
    }
    if far_codes:
        cell = next(cell for cell, number in zip(cells, numbers, strict=True) if number in far_codes)
        raise DataError(
            f"row {cell.line}: {shorten(cell.text)} under {shorten(column_name)} looks like a logger's code for a "
            "missing reading; empty such cells, or change the last digit if it is a reading"
        )


def _decimal_mark_of_column(cells: list[Cell], evidence: dict[str, Cell], default_mark: str) -> str:
    """Return the mark that a column's `evidence` shows, or else the default. Refuse a mixed or ambiguous column."""
    if len(evidence) == 2:
        first, second = sorted(evidence.values())
        raise DataError(
            f"row {second.line}: {shorten(second.text)} has another decimal mark than {shorten(first.text)} "
            f"in row {first.line}; use one throughout"
        )
    mark = next(iter(evidence), default_mark)
    # Among decimal points, 1,234 is as likely to be a typing mistake as to mean 1234. It is accepted only if some cell
    # has both marks, as 1,234.5 does.
    ambiguous = [cell for cell in cells if _THOUSANDS_MARK[mark] in cell.text and len(_possible_marks(cell.text)) == 2]
    if ambiguous and not any("." in cell.text and "," in cell.text for cell in cells):
        raise DataError(
            f"row {ambiguous[0].line}: {shorten(ambiguous[0].text)} may hold a decimal mark or a thousands mark; "
            "say which is the decimal one with --decimal, or with the key decimal"
        )
    return mark


def _parse_number(cell: Cell, decimal_mark: str, column_name: str) -> float:
    """Return a cell's number, or NaN if it is missing. Raise a DataError for anything else that is not finite."""
    if cell.text.lower() in MISSING_TEXTS:
        return math.nan
    if cell.text == UNCALCULATED:
        raise uncalculated_formula_error(cell.line)
    if _NUMBER_PATTERNS[decimal_mark].fullmatch(cell.text):
        ungrouped = re.sub(f"[{_THOUSANDS_MARK[decimal_mark]} ']", "", cell.text)
        value = float(re.sub("[dD]", "e", ungrouped).replace(",", "."))
        if math.isfinite(value):
            return value
    raise DataError(
        f"row {cell.line}: {shorten(cell.text)} under {shorten(column_name)} is not a finite number; "
        "correct it or empty the cell"
    )

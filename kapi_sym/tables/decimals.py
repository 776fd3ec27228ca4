"""The numbers in a table's cells, under whichever decimal mark the table uses."""

import math
import re
from typing import NamedTuple

from kapi_sym.current_budget import checking_time
from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.headings import ONE_UNIT

MISSING = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"})
UNCALCULATED = "#UNCALCULATED!"  # stands in a sheet's text for a formula that has no value
# Loggers write these for a missing reading, and Keysight's instruments write 9.9e37 for an overload.
MISSING_CODES = frozenset({-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -99999, 9.9e37, -9.9e37, 9.91e37})
_UNIT_AFTER_NUMBER = re.compile(rf"(?<=[0-9])(?: ?°[CF]| (?!1)(?:%RH|{ONE_UNIT}(?:/{ONE_UNIT})?))$")
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]} '][0-9]{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][-+]?[0-9]+)?")


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}


class Cell(NamedTuple):
    line: int
    text: str


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def without_unit(text: str) -> str:
    """5.6 from 5.6 °C."""
    return _UNIT_AFTER_NUMBER.sub("", text)


def uncalculated_formula(line: int) -> DataError:
    return DataError(
        f"row {line}: a formula was never calculated, so it has no value; "
        "open the workbook in a spreadsheet program, recalculate it and save it"
    )


def _marks(text: str) -> list[str]:
    """The decimal marks under which a cell with a mark in it is a number. 1,234 is one under both."""
    return [mark for mark in _OTHER if _NUMBER[mark].fullmatch(text)] if "." in text or "," in text else []


def _evidence(cells: list[Cell]) -> dict[str, Cell]:
    """The first cell that can be read under each mark alone."""
    return {marks[0]: cell for cell in checking_time(reversed(cells)) if len(marks := _marks(cell.text)) == 1}


def read_columns(columns: dict[str, list[Cell]], separator: str, stated: str | None) -> dict[str, list[float]]:
    """A column follows its own cells' mark, then the other columns', then the separator's custom."""
    columns = {name: _without_common_unit(cells) for name, cells in columns.items()}
    evidence = {name: {} if stated else _evidence(cells) for name, cells in columns.items()}
    seen = {mark for own in evidence.values() for mark in own}
    has_comma = any("," in cell.text for cells in columns.values() for cell in cells)
    usual = seen.pop() if len(seen) == 1 else "," if separator == ";" and has_comma else "."
    numbers = {}
    for name, cells in columns.items():
        mark = stated or _own_mark(cells, evidence[name], usual)
        numbers[name] = [_number(cell, mark, name) for cell in checking_time(cells)]
        _refuse_missing_codes(cells, numbers[name], name)
    return numbers


def _without_common_unit(cells: list[Cell]) -> list[Cell]:
    """Some loggers repeat the unit in every cell. A unit that changes is left, and is refused as text."""
    filled = [cell.text for cell in cells if cell.text.lower() not in MISSING]
    unit = _UNIT_AFTER_NUMBER.search(filled[0]) if filled else None
    if unit is None or not all(text.endswith(unit[0]) for text in filled):
        return cells
    return [Cell(line, text.removesuffix(unit[0])) for line, text in cells]


def _refuse_missing_codes(cells: list[Cell], numbers: list[float], column: str) -> None:
    """Such a number is a reading only if others come near it."""
    if MISSING_CODES.isdisjoint(numbers):
        return
    readings = [number for number in numbers if number not in MISSING_CODES and not math.isnan(number)]
    for cell, code in zip(cells, numbers, strict=True):
        if code in MISSING_CODES:
            if len(readings) > 1 and all(reading / code < 0.5 for reading in readings):
                raise DataError(
                    f"row {cell.line}: {shorten(cell.text)} under {shorten(column)} looks like a logger's code for a "
                    "missing reading; empty such cells, or change the last digit if it is a reading"
                )
            return


def _own_mark(cells: list[Cell], evidence: dict[str, Cell], usual: str) -> str:
    if len(evidence) == 2:
        first, second = sorted(evidence.values())
        raise DataError(
            f"row {second.line}: {shorten(second.text)} has another decimal mark than {shorten(first.text)} "
            f"in row {first.line}; use one throughout"
        )
    mark = next(iter(evidence), usual)
    # A lone group mark is as likely a slip as a thousand, unless some cell shows both marks together.
    doubtful = [cell for cell in cells if _OTHER[mark] in cell.text and len(_marks(cell.text)) == 2]
    if doubtful and not any("." in cell.text and "," in cell.text for cell in cells):
        raise DataError(
            f"row {doubtful[0].line}: {shorten(doubtful[0].text)} may hold a decimal mark or a thousands mark; "
            "say which is the decimal one with --decimal, or with the key decimal"
        )
    return mark


def _number(cell: Cell, mark: str, column: str) -> float:
    if cell.text.lower() in MISSING:
        return math.nan
    if cell.text == UNCALCULATED:
        raise uncalculated_formula(cell.line)
    if _NUMBER[mark].fullmatch(cell.text):
        digits = re.sub(f"[{_OTHER[mark]} ']", "", cell.text)
        if math.isfinite(value := float(re.sub("[dD]", "e", digits).replace(",", "."))):
            return value
    raise DataError(
        f"row {cell.line}: {shorten(cell.text)} under {shorten(column)} is not a finite number; "
        "correct it or empty the cell"
    )

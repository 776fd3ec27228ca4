"""CSV files as people save them: any common encoding, separator and decimal mark, with clutter round the table."""

import csv
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, shorten
from kapi_sym.files import PathLike, read_text
from kapi_sym.model import limits

_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 200
_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_UNIT = re.compile(r"\s+\(.*\)$|\s*\[.*\]$")
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None, "’": "'"}
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


class Table(NamedTuple):
    columns: dict[str, Array]  # NaN where a cell is empty
    lines: Array  # the line in the file of each row
    ignored: list[str]  # headings that mean nothing here


def read_table(
    path: PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    accept: Callable[[str], bool] = lambda heading: False,
    decimal: str | None = None,
) -> Table:
    """The named columns, and any others whose heading `accept` takes. The header is the first line to name them."""
    lines = read_text(path, limits.TABLE_BYTES, DataError).translate(_TYPOGRAPHY).split("\n")
    start, separator, headings = _find_header(lines, required, [*required, *optional])
    names = [
        _match(heading, [*required, *optional]) or (heading if heading and accept(heading) else None)
        for heading in headings
    ]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise DataError(f"row {start + 1}: two columns are headed {shorten(name)}; remove or rename one")
    chosen = [k for k, name in enumerate(names) if name]
    numbers, rows = [], []
    for number, cells in _records(lines, start + 1, separator):
        if (
            not any(cells)
            or cells[0].startswith("#")
            and cells[0].lower() not in _MISSING
            or list(map(_heading, cells)) == headings
        ):
            continue
        if any(cells[len(headings) :]) or (separator == " " and len(cells) != len(headings)):
            mend = (
                "if commas are decimal marks, separate the columns with ;"
                if separator == ","
                else "give each column one cell"
            )
            raise DataError(f"row {number}: {len(cells)} cells under {len(headings)} headings; {mend}")
        numbers.append(number)
        rows.append(
            [cells[k].removeprefix("'").removeprefix('="').rstrip('"') if k < len(cells) else "" for k in chosen]
        )
    if rows and not any(re.search(r"^\W*[0-9]", cell) for cell in rows[0]) and len(rows) > 1:  # a row of units
        rows[0] = [""] * len(chosen)
    if not rows:
        raise DataError(f"row {start + 1}: no rows follow the header; add the data below it")
    mark = decimal or _decimal_mark(rows, numbers, separator)
    values = np.array(
        [
            [_number(cell, mark, number, str(names[k])) for cell, k in zip(row, chosen, strict=True)]
            for row, number in zip(rows, numbers, strict=True)
        ]
    )
    ignored = [heading for heading, name in zip(headings, names, strict=True) if heading and not name]
    return Table(
        {str(names[k]): column for k, column in zip(chosen, values.T, strict=True)}, np.array(numbers), ignored
    )


def _records(lines: list[str], start: int, separator: str) -> list[tuple[int, list[str]]]:
    own = (line.strip() if separator == " " else line for line in lines[start:])
    reader = csv.reader(own, delimiter=separator, skipinitialspace=separator != "\t", strict=False)
    records = []
    try:
        for cells in reader:
            first = records[-1][2] + 1 if records else start + 1
            records.append((first, [cell.strip() for cell in cells], start + reader.line_num))
    except csv.Error as cause:
        raise DataError(f"row {start + reader.line_num}: {cause}; save the file again as plain CSV") from None
    if (
        len(lines) - start > 2
        and records
        and records[-1][2] > records[-1][0] + 1
        and "\n".join(lines[records[-1][0] - 1 :]).count('"') % 2
    ):
        raise DataError(f"row {records[-1][0]}: a quotation mark is never closed; close or remove it")
    return [(first, cells) for first, cells, _ in records]


def _heading(cell: str) -> str:
    return cell.lstrip("#%").strip().strip("'\"")


def _match(heading: str, names: Sequence[str]) -> str | None:
    """The name that a heading spells, give or take a unit, and letter case where that cannot confuse two names."""
    for text in (
        heading,
        _UNIT.sub("", heading[:200]),
        heading.partition("(")[0].strip() if heading.endswith(")") else heading,
    ):
        alike = [name for name in names if name.casefold() == text.casefold()]
        if text in names or len(alike) == 1:
            return text if text in names else alike[0]
    return None


def _find_header(lines: list[str], required: Sequence[str], known: Sequence[str]) -> tuple[int, str, list[str]]:
    candidates = []
    for start, line in enumerate(lines[:_HEADER_WITHIN]):
        for rank, separator in enumerate(_SEPARATORS):
            if separator in line.strip() or separator == ";":  # a single column may hold decimal commas
                cells = _records([line.lstrip("#% ") if separator == " " else line], 0, separator)
                headings = [_heading(cell) for cell in cells[0][1]] if cells else []
                matched = [_match(heading, known) for heading in headings]
                if set(required) <= set(matched):
                    # A title can mention the names too, but the true header has numbers under them.
                    column = matched.index(required[0])
                    below = [
                        c[column]
                        for _, c in _records(lines[: start + 6], start + 1, separator)
                        if len(c) > column and any(c)
                    ]
                    numeric = [bool(re.fullmatch(r"[-+'=\"]*[0-9.,][-+0-9.,eEdD' \"]*", cell)) for cell in below[:2]]
                    candidates.append(
                        (
                            not any(numeric),
                            separator == " ",
                            not any(numeric[:1]),
                            start,
                            -sum(map(bool, matched)),
                            rank,
                            headings,
                        )
                    )
    if not candidates:
        first = next((line for line in lines if line.strip()), "")
        raise DataError(
            f"no header names {', '.join(required)} (the first row is {shorten(first, 50)}); add one above the data"
        )
    *_, start, _, rank, headings = min(candidates)
    return start, _SEPARATORS[rank], headings


def _decimal_mark(rows: list[list[str]], numbers: list[int], separator: str) -> str:
    """The mark that every cell agrees with. A cell such as 1,234 agrees with both."""
    evidence: dict[str, tuple[int, str]] = {}
    doubtful = None
    for number, row in zip(numbers, rows, strict=True):
        for cell in row:
            fits = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)] if "." in cell or "," in cell else []
            if len(fits) == 1:
                evidence.setdefault(fits[0], (number, cell))
            elif fits and (doubtful is None or "," in cell and "," not in doubtful[1]):
                doubtful = number, cell
    if len(evidence) == 2:
        (first, one), (second, other) = sorted(evidence.values())
        raise DataError(
            f"row {second}: {shorten(other)} has another decimal mark than {shorten(one)} in row {first}; use one throughout"
        )
    mark = next(iter(evidence), "," if doubtful and "," in doubtful[1] and separator == ";" else None)
    # A lone group mark is more likely a slip than a thousand, unless some cell shows both marks together.
    grouped = any("." in cell and "," in cell for row in rows for cell in row)
    for number, row in zip(numbers, rows, strict=True) if doubtful and not grouped else ():
        for cell in row:
            if ("." if mark == "," else ",") in cell and all(pattern.fullmatch(cell) for pattern in _NUMBER.values()):
                raise DataError(
                    f"row {number}: {shorten(cell)} may hold a decimal mark or a thousands mark; say which is the decimal one with --decimal"
                )
    return mark or "."


def _number(cell: str, mark: str, line: int, name: str) -> float:
    if cell.lower() in _MISSING:
        return math.nan
    if _NUMBER[mark].fullmatch(cell):
        value = float(re.sub(r"[dD]", "e", re.sub(r"[, ']" if mark == "." else r"[. ']", "", cell)).replace(",", "."))
        if math.isfinite(value):
            return value
    raise DataError(
        f"row {line}: {shorten(cell)} under {shorten(name)} is not a finite number; correct it or empty the cell"
    )

"""Reads the rows under a known header into a `DataTable`.

Files are taken as people and loggers save them. Blank rows, comments, rows of units and repeats of the header are
dropped. A ditto mark repeats the cell above. Summary rows such as a mean, closing lines of text, and readings that are
commented out all stay in the table as empty rows, so that the caller can count them as skipped.

In this module, `used_columns` holds the indices of the columns that the caller reads.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kapi_sym.current_budget import with_time_checks
from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.decimals import MISSING_TEXTS, Cell, is_number, read_columns
from kapi_sym.tables.sheets import DataTable
from kapi_sym.tables.splitting import (
    Header,
    Row,
    is_value,
    rejoin_timestamps,
    split_line,
    split_rows,
    strip_heading_marks,
    strip_text_marks,
)
from kapi_sym.tables.time_columns import TimeColumns
from kapi_sym.tables.timestamp_cells import DAY
from kapi_sym.tables.timestamps import TimestampKind, Timestamps, read_timestamps

# At most this many rows of text, such as units, may lie between a header and its data, and as many after the data.
MAX_TEXT_ROWS = 8
_DITTO = "〃"
_DITTO_MARKS = frozenset({_DITTO, '"', "''", "”", "„", '-"-', "ditto"})
_SUMMARY_LABEL = re.compile(
    r"(?:mean|average|avg|median|total|sum|st(?:d|andard)?\.? ?(?:dev(?:iation)?)?|sd|variance|mittelwert|moyenne)\W*",
    re.IGNORECASE,
)
# "Min" and "Max" mark a summary only in the first cell of a row.
_MIN_OR_MAX_LABEL = re.compile(r"(?:min|max)(?:imum)?\W*", re.IGNORECASE)
_STARTS_WITH_DIGIT = re.compile(r"\W*[0-9]")
_DAY_HEADING = re.compile(r"(?:date|datum|day|weekday|doy|day of (?:year|month|week))(?: ?[(\[].*)?", re.IGNORECASE)
# This finds the weekday before a clock time, as in "Mon 14:30".
_LEADING_LETTERS = re.compile(r"[A-Za-z]*")


def is_summary_row(cells: Sequence[str]) -> bool:
    """Return whether a row's first cell labels it as a mean, a total, a maximum or the like."""
    return bool(_SUMMARY_LABEL.fullmatch(cells[0]) or _MIN_OR_MAX_LABEL.fullmatch(cells[0]))


def read_rows(
    lines: list[str],
    header: Header,
    number_columns: Mapping[str, int],
    decimal: str | None,
    time_columns: TimeColumns | None = None,
    sensor_key_names: Sequence[str] = (),
) -> DataTable:
    """Read some columns of the rows under a header.

    `number_columns` maps each name in the result to the index of its column. `decimal` is the decimal mark, if the user
    has stated it. `time_columns` hold the timestamps, if there are any. `sensor_key_names` are the names of the columns
    that tell one sensor from another, such as its coordinates.
    """
    used_columns = list(number_columns.values())
    if time_columns is not None:
        used_columns += time_columns.indices
    rows = list(_clean_rows(lines, header, used_columns))
    # The last row is never taken for units, so that a lone row of text is refused as a bad reading.
    leading_rows = rows[:-1][:MAX_TEXT_ROWS]
    unit_rows = list(itertools.takewhile(lambda row: _is_unit_row(row, used_columns, time_columns), leading_rows))
    rows = rows[len(unit_rows) :]
    if not rows:
        raise DataError(f"row {header.line}: no rows follow the header; add the data below it")
    skipped_labels = _find_summary_rows(rows, used_columns) | _find_footer_rows(rows, used_columns)
    rows = [Row(line, [""] * len(cells) if line in skipped_labels else cells) for line, cells in rows]

    cells_by_name = {name: [Cell(row.line, row.cells[k]) for row in rows] for name, k in number_columns.items()}
    numbers = read_columns(cells_by_name, header.separator, decimal)
    columns = {name: np.array(values) for name, values in numbers.items()}

    timestamps = None
    if time_columns is not None:
        # The format or the offset from UTC may be stated in the header or in a row of units.
        text_rows = [header.headings, *(row.cells for row in unit_rows)]
        time_heading = " ".join(cells[k] for cells in text_rows for k in time_columns.indices)
        sensor_keys = np.column_stack([columns[name] for name in sensor_key_names]) if sensor_key_names else None
        time_cells = [Cell(row.line, time_columns.joined_text(row.cells)) for row in rows]
        timestamps = read_timestamps(time_cells, time_heading, sensor_keys)
        if timestamps.kind == TimestampKind.CLOCK:
            _refuse_unseen_midnight(rows, header, time_columns, timestamps)

    unused_headings = [heading for k, heading in enumerate(header.headings) if heading and k not in used_columns]
    summaries = tuple(f"{line} ({label})" for line, label in sorted(skipped_labels.items()))
    return DataTable(columns, np.array([row.line for row in rows]), unused_headings, summaries, timestamps=timestamps)


def _refuse_unseen_midnight(rows: list[Row], header: Header, time_columns: TimeColumns, timestamps: Timestamps) -> None:
    """Raise a DataError if the file's labels for days show a midnight that its clock times alone do not.

    A label such as 14, 3/14 or Mon is not a full date, and so is not read as one. It may be in a column of its own, or
    be a weekday before the clock time.
    """
    days = ((timestamps.microseconds + (timestamps.offset or 0)) // DAY).tolist()
    for column, heading in enumerate(header.headings):
        if column != time_columns.main and _DAY_HEADING.fullmatch(heading):
            _check_day_labels(rows, [row.cells[column] for row in rows], days)
    weekdays = [_LEADING_LETTERS.findall(row.cells[time_columns.main])[0] for row in rows]
    _check_day_labels(rows, weekdays, days)


def _check_day_labels(rows: list[Row], labels: list[str], days: list[float]) -> None:
    """Raise a DataError where the rows' `labels` advance by more than the `days` that the clock times gave them."""
    previous_label = ""
    previous_day = 0.0
    for row, label, day in zip(rows, labels, days, strict=True):
        if math.isnan(day) or label.lower() in MISSING_TEXTS or label == previous_label:
            continue
        if is_number(label) and not label.isdecimal():
            return  # A fractional day changes in every row, and so says nothing about midnight.
        labelled_advance = 0
        if label.isdecimal() and previous_label.isdecimal():
            labelled_advance = int(label) - int(previous_label)
        if previous_label and (day == previous_day or labelled_advance > max(day - previous_day, 0)):
            raise DataError(
                f"row {row.line}: the day changes from {shorten(previous_label)} to {shorten(label)}, which the clock "
                "times do not show; write each date in full, as 2025-03-01"
            )
        previous_label = label
        previous_day = day


def _is_text(cells: list[str]) -> bool:
    """Return whether some cells hold words and no value. If all begin with a digit, they count as mistyped readings."""
    filled = [cell for cell in cells if cell.lower() not in MISSING_TEXTS]
    return not any(map(is_value, filled)) and not all(map(_STARTS_WITH_DIGIT.match, filled))


def _is_unit_row(row: Row, used_columns: list[int], time_columns: TimeColumns | None) -> bool:
    """Return whether a row directly under the header describes the columns, and holds no readings."""
    if time_columns is not None and not any(row.cells[k] for k in time_columns.indices):
        # A row with no time may hold numbers too, such as a channel's serial number. One cell of words is then enough.
        return any(_is_text([cell]) for cell in row.cells)
    return _is_text([row.cells[k] for k in used_columns])


def _find_footer_rows(rows: list[Row], used_columns: list[int]) -> dict[int, str]:
    """Return the first text of each closing row, such as "End of log", by line. Such rows have no value in any column.

    A closing row that is empty in all the used columns is left out, because it does no harm.
    """
    labels = {}
    for line, cells in reversed(rows[1:][-MAX_TEXT_ROWS:]):
        if not _is_text(cells):
            break
        if any(cells[k] for k in used_columns):
            labels[line] = next(filter(None, cells))
    return labels


def _find_summary_rows(rows: list[Row], used_columns: list[int]) -> dict[int, str]:
    """Return the label of each row that is marked as a mean or the like, by line.

    A label that more than half of the rows have describes the readings themselves, and does not count.
    """
    labels = {}
    for line, cells in with_time_checks(rows):
        label_cells = (cell for k, cell in enumerate(cells) if k == 0 or k not in used_columns)
        label = next(filter(_SUMMARY_LABEL.fullmatch, label_cells), None)
        if label is not None:
            labels[line] = label
        elif _MIN_OR_MAX_LABEL.fullmatch(cells[0]):
            labels[line] = cells[0]
    majority_labels = {label for label, count in Counter(labels.values()).items() if 2 * count > len(rows)}
    return {line: label for line, label in labels.items() if label not in majority_labels}


def _clean_rows(lines: list[str], header: Header, used_columns: list[int]) -> Iterator[Row]:
    """Yield the rows under a header, with ditto marks resolved and with at least one cell for each heading.

    Blank rows, comments and repeats of the header are dropped. A reading that is commented out becomes an empty row.
    """
    column_count = len(header.headings)
    lines = [*lines[: header.line], *(_protect_ditto_marks(line, header) for line in lines[header.line :])]
    rows = [row for row in split_rows(lines, header.line, header.separator) if any(row.cells)]
    all_start_with_hash = all(row.cells[0].startswith("#") for row in rows)
    cells_above: list[str] = []
    for line, cells in with_time_checks(rows):
        if _repeats_header(cells, header) or (line == header.line + 1 and _is_rdb_format_row(cells)):
            continue
        _refuse_swallowed_rows(line, cells, header, used_columns)
        if header.separator == " ":
            cells = rejoin_timestamps(cells, column_count)
        if _starts_comment(cells[0]):
            if not any(k < len(cells) and is_value(strip_heading_marks(cells[k])) for k in used_columns):
                continue
            # The row has values. Its # may be part of a sensor's label, as in #3. Otherwise the row is commented out.
            is_label = 0 not in used_columns and (all_start_with_hash or re.fullmatch(r"# ?\d+\w?", cells[0]))
            if not is_label:
                cells = [""] * column_count
        cells = _resolve_ditto_marks(cells, cells_above)
        if any(cells):
            cells_above = cells
        _refuse_ragged_row(line, cells, header)
        padding = [""] * (column_count - len(cells))
        yield Row(line, [strip_text_marks(cell) for cell in cells] + padding)


def _repeats_header(cells: list[str], header: Header) -> bool:
    """Return whether a row is the header again. The first cell is compared first, because that is quick."""
    if strip_heading_marks(cells[0]) != header.headings[0]:
        return False
    return list(map(strip_heading_marks, cells)) == header.headings


def _is_rdb_format_row(cells: list[str]) -> bool:
    """Return whether a row gives the columns' widths and types, as in 15s or 14n.

    Such a row follows the header in the RDB format of hydrological surveys.
    """
    return all(re.fullmatch(r"\d+[sdn]", cell) for cell in cells) and any(cell.endswith("n") for cell in cells)


def _refuse_swallowed_rows(line: int, cells: list[str], header: Header, used_columns: list[int]) -> None:
    """Raise a DataError if a further line of a quoted cell is a whole row, with a value in a used column."""
    for cell in cells:
        for further_line in cell.split("\n")[1:]:
            parts = split_line(further_line, header.separator)
            if len(parts) >= len(header.headings) and any(is_value(parts[k]) for k in used_columns):
                raise DataError(f"row {line}: a quotation mark is never closed in this row; close or remove it")


def _refuse_ragged_row(line: int, cells: list[str], header: Header) -> None:
    """Raise a DataError if the cells of a row of readings cannot be assigned to the headings."""
    column_count = len(header.headings)
    # With spaces as the separator, a short row does not show which of its cells is missing.
    is_ragged = any(cells[column_count:]) or (header.separator == " " and len(cells) != column_count)
    if not is_ragged or _is_text(cells):
        return
    if header.separator == ",":
        remedy = "if commas are decimal marks, separate the columns with ;"
    else:
        remedy = "give each column one cell"
    raise DataError(f"row {line}: {len(cells)} cells under {column_count} headings; {remedy}")


def _starts_comment(first_cell: str) -> bool:
    """Return whether a cell begins with #, and is not one of a spreadsheet's errors such as #N/A or #DIV/0!."""
    return (
        first_cell.startswith("#")
        and first_cell.lower() not in MISSING_TEXTS
        and not re.match(r"#[A-Z0-9/]+[!?]", first_cell)
    )


def _protect_ditto_marks(line: str, header: Header) -> str:
    """Replace each quotation mark that is alone in its cell by the ditto character.

    Such a mark means "the same as above". The CSV reader would take it to open a quoted cell, and swallow later rows.
    """
    if '"' not in line:
        return line
    cells = line.split(None if header.separator == " " else header.separator)
    if len(cells) != len(header.headings):
        return line
    return header.separator.join(_DITTO if cell.strip() == '"' else cell for cell in cells)


def _resolve_ditto_marks(cells: list[str], cells_above: list[str]) -> list[str]:
    """Return a row's cells, with each ditto mark replaced by the cell above it."""
    resolved = list(cells)
    for k, cell in enumerate(cells[: len(cells_above)]):
        if cell.lower() in _DITTO_MARKS:
            resolved[k] = cells_above[k]
    return resolved

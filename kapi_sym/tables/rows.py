"""The rows under a header, as people and loggers save them: with units, comments, summaries and ditto marks."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.current_budget import checking_time
from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.decimals import MISSING, UNCALCULATED, Cell, is_number, read_columns, without_unit
from kapi_sym.tables.sheets import Table
from kapi_sym.tables.time_columns import HALF_OR_OFFSET, TimeColumns
from kapi_sym.tables.timestamps import DAY, Kind, Timestamps, has_clock, has_date, is_timestamp, read_timestamps

SEPARATORS = ("\t", ";", ",", "|", " ")
UNIT_ROWS = 8  # the most rows of text between a header and its data
SAMPLE_ROWS = 30  # enough to show what each column holds
_DITTO = "〃"
_DITTOS = frozenset({_DITTO, '"', "''", "”", "„", '-"-', "ditto"})
_SUMMARY = re.compile(
    r"(?:mean|average|avg|median|total|sum|st(?:d|andard)?\.? ?(?:dev(?:iation)?)?|sd|variance|mittelwert|moyenne)\W*",
    re.IGNORECASE,
)
_EXTREME = re.compile(r"(?:min|max)(?:imum)?\W*", re.IGNORECASE)  # a summary only as a row's own label
_OPEN_BRACKET = re.compile(r"[(\[][^)\]]{0,40}$")
_STARTS_WITH_DIGIT = re.compile(r"\W*[0-9]")
_DAY_HEADING = re.compile(r"(?:date|datum|day|weekday|doy|day of (?:year|month|week))(?: ?[(\[].*)?", re.IGNORECASE)
_WEEKDAY = re.compile(r"[A-Za-z]*")  # before a clock time


class Header(NamedTuple):
    line: int  # from 1; the rows begin on the next line
    separator: str
    headings: list[str]


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time."""
    return is_number(without_unit(cell)) or is_timestamp(cell) or cell == UNCALCULATED


def is_summary(cells: Sequence[str]) -> bool:
    return bool(_SUMMARY.fullmatch(cells[0]) or _EXTREME.fullmatch(cells[0]))


def cells_of(line: str, separator: str) -> list[str]:
    """Of one line that is looked at alone, as a heading or a sample; none if it cannot be split."""
    if separator == " ":
        line = line.lstrip("#% ")
    try:
        cells = [cell for row in _records([line], 0, separator) for cell in row.cells]
    except DataError:
        return []
    if separator == " ":
        cells = _with_units_joined(_with_times_joined(cells, len(cells)))
    return [_heading(_without_text_mark(cell)) for cell in cells]


def sample_rows(lines: list[str], header: Header) -> list[list[str]]:
    """The first few rows that hold anything."""
    below = itertools.islice(lines, header.line, header.line + 10 * SAMPLE_ROWS)
    filled = (line for line in below if line.strip(f"{header.separator} "))
    rows = [cells_of(line, header.separator) for line in itertools.islice(filled, SAMPLE_ROWS)]
    if header.separator == " ":
        return [_with_times_joined(row, len(header.headings)) for row in rows]
    return rows


def table_under(
    lines: list[str],
    header: Header,
    places: Mapping[str, int],
    decimal: str | None,
    time: TimeColumns | None = None,
    series: Sequence[str] = (),
) -> Table:
    """The columns of numbers at some places, by name, and the dates or clock times in `time`.

    The columns in `series` tell one sensor from another.
    """
    used = [*places.values(), *(time.indices if time else [])]
    rows = list(_data_rows(lines, header, used))
    unit_rows = list(itertools.takewhile(lambda row: _holds_units(row, used, time), rows[:-1][:UNIT_ROWS]))
    rows = rows[len(unit_rows) :]
    if not rows:
        raise DataError(f"row {header.line}: no rows follow the header; add the data below it")
    summaries = _summaries(rows, used) | _footer(rows, used)
    rows = [Row(line, [""] * len(cells) if line in summaries else cells) for line, cells in rows]
    cells = {name: [Cell(row.line, row.cells[k]) for row in rows] for name, k in places.items()}
    columns = {name: np.array(values) for name, values in read_columns(cells, header.separator, decimal).items()}
    timestamps = None
    if time is not None:
        labels = [header.headings, *(row.cells for row in unit_rows)]
        heading = " ".join(row[k] for row in labels for k in time.indices)
        sensors = np.column_stack([columns[name] for name in series]) if series else None
        timestamps = read_timestamps([Cell(row.line, time.text(row.cells)) for row in rows], heading, sensors)
        if timestamps.kind == Kind.CLOCK:
            _require_no_lost_day(rows, header, time, timestamps)
    ignored = [heading for k, heading in enumerate(header.headings) if heading and k not in used]
    labelled = tuple(f"{line} ({label})" for line, label in sorted(summaries.items()))
    return Table(columns, np.array([row.line for row in rows]), ignored, labelled, timestamps=timestamps)


def _require_no_lost_day(rows: list[Row], header: Header, time: TimeColumns, timestamps: Timestamps) -> None:
    """A day such as 14, 3/14 or Mon is no date, but it can show a midnight that the clock times alone do not."""
    days = (timestamps.microseconds + (timestamps.offset or 0)) // DAY
    columns = [k for k, heading in enumerate(header.headings) if _DAY_HEADING.fullmatch(heading) and k != time.main]
    for column in [*columns, time.main]:
        label_above, day_above = "", 0.0
        for row, day in zip(rows, days.tolist(), strict=True):
            label = row.cells[column]
            if column == time.main:
                label = _WEEKDAY.findall(label)[0]
            if math.isnan(day) or label.lower() in MISSING or label == label_above:
                continue
            if is_number(label) and not label.isdecimal():  # a fraction of a day changes in every row
                break
            passed = int(label) - int(label_above) if label.isdecimal() and label_above.isdecimal() else 0
            if label_above and (day == day_above or passed > max(day - day_above, 0)):
                raise DataError(
                    f"row {row.line}: the day changes from {shorten(label_above)} to {shorten(label)}, which the clock "
                    "times do not show; write each date in full, as 2025-03-01"
                )
            label_above, day_above = label, day


def _is_text(cells: list[str]) -> bool:
    """Whether cells hold words and no reading. Cells that all begin with a digit are mistyped readings."""
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    return not any(map(is_value, filled)) and not all(map(_STARTS_WITH_DIGIT.match, filled))


def _holds_units(row: Row, used: list[int], time: TimeColumns | None) -> bool:
    if time is not None and not any(row.cells[k] for k in time.indices):
        return any(_is_text([cell]) for cell in row.cells)  # a channel's serial number or description
    return _is_text([row.cells[k] for k in used])


def _footer(rows: list[Row], used: list[int]) -> dict[int, str]:
    """The last lines, such as "End of log", if they hold no value in any column."""
    found = {}
    for line, cells in reversed(rows[1:][-UNIT_ROWS:]):
        if not _is_text(cells):
            break
        if any(cells[k] for k in used):
            found[line] = next(filter(None, cells))
    return found


def _summaries(rows: list[Row], used: list[int]) -> dict[int, str]:
    """The lines labelled as a mean or the like, with the label. Where most of them are, such are the readings."""
    found = {}
    for line, cells in checking_time(rows):
        labels = [cell for k, cell in enumerate(cells) if (k == 0 or k not in used) and _SUMMARY.fullmatch(cell)]
        if labels or _EXTREME.fullmatch(cells[0]):
            found[line] = labels[0] if labels else cells[0]
    common = {label for label, count in Counter(found.values()).items() if 2 * count > len(rows)}
    return {line: label for line, label in found.items() if label not in common}


def _data_rows(lines: list[str], header: Header, used: list[int]) -> Iterator[Row]:
    """With one cell per heading. Blank rows, comments and repeats of the header are passed over."""
    width, above = len(header.headings), list[str]()
    body = [*lines[: header.line], *(_with_dittos(line, header) for line in lines[header.line :])]
    records = [row for row in _records(body, header.line, header.separator) if any(row.cells)]
    all_marked = all(row.cells[0].startswith("#") for row in records)
    for line, cells in checking_time(records):
        if _heading(cells[0]) == header.headings[0] and list(map(_heading, cells)) == header.headings:
            continue
        if line == header.line + 1 and _is_format_row(cells):
            continue
        if any(each.count(header.separator) >= width - 1 > 0 for cell in cells for each in cell.split("\n")[1:]):
            raise DataError(f"row {line}: a quotation mark is never closed in this row; close or remove it")
        if header.separator == " ":
            cells = _with_times_joined(cells, width)
        if _is_comment(cells[0]):
            if not any(k < len(cells) and is_value(_heading(cells[k])) for k in used):
                continue
            # Before a sensor's number it is a label. Otherwise the row is commented out, and counts as skipped.
            is_label = 0 not in used and (all_marked or re.fullmatch(r"# ?\d+\w?", cells[0]))
            cells = cells if is_label else [""] * width
        cells = [above[k] if k < len(above) and cell.lower() in _DITTOS else cell for k, cell in enumerate(cells)]
        above = cells if any(cells) else above
        is_ragged = any(cells[width:]) or (header.separator == " " and len(cells) != width)
        if is_ragged and not _is_text(cells):
            commas = "if commas are decimal marks, separate the columns with ;"
            mend = commas if header.separator == "," else "give each column one cell"
            raise DataError(f"row {line}: {len(cells)} cells under {width} headings; {mend}")
        yield Row(line, [_without_text_mark(cell) for cell in cells] + [""] * (width - len(cells)))


def _is_format_row(cells: list[str]) -> bool:
    """In the RDB format of hydrological surveys, each column's width and type follow the header, as in 15s or 14n."""
    return all(re.fullmatch(r"\d+[sdn]", cell) for cell in cells) and any(cell.endswith("n") for cell in cells)


def _is_comment(first_cell: str) -> bool:
    """A spreadsheet's errors, such as #N/A and #DIV/0!, begin with the same mark."""
    return (
        first_cell.startswith("#")
        and first_cell.lower() not in MISSING
        and not re.match(r"#[A-Z0-9/]+[!?]", first_cell)
    )


def _without_text_mark(cell: str) -> str:
    """Spreadsheets mark a number that is kept as text with ' or ="..."."""
    return cell.removeprefix("'").removeprefix('="').rstrip('"')


def _with_times_joined(cells: list[str], width: int) -> list[str]:
    """Where spaces separate the columns, they also part a time from its AM or PM, and perhaps from its date."""
    joined: list[str] = []
    for cell in cells:
        is_suffix = HALF_OR_OFFSET.fullmatch(cell) and joined and has_clock(joined[-1])
        is_clock = len(cells) > width and joined and has_clock(cell) and has_date(joined[-1])
        if is_suffix or is_clock:
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    if len(joined) < width < len(cells):  # the date has a heading of its own
        return _with_times_joined(cells, len(cells))
    return joined


def _with_units_joined(cells: list[str]) -> list[str]:
    """Where spaces separate the columns, a unit in brackets belongs to the heading before it."""
    joined: list[str] = []
    for cell in cells:
        if joined and (cell.startswith(("(", "[")) or _OPEN_BRACKET.search(joined[-1])):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _with_dittos(line: str, header: Header) -> str:
    """A quotation mark alone in its cell means the same as above. Left as it is, it would swallow rows."""
    cells = line.split(None if header.separator == " " else header.separator) if '"' in line else []
    if len(cells) != len(header.headings):
        return line
    return header.separator.join(_DITTO if cell.strip() == '"' else cell for cell in cells)


def _records(lines: list[str], start: int, separator: str) -> Iterator[Row]:
    """The records after line `start`, each with the line that it begins on."""
    own = (line.strip() if separator == " " else line for line in lines[start:])
    reader, done = csv.reader(own, delimiter=separator, skipinitialspace=separator != "\t"), start
    try:
        for cells in checking_time(reader):
            first, done = done + 1, start + reader.line_num
            if done > first + 1 and "".join(lines[first - 1 : done]).count('"') % 2:
                raise DataError(f"row {first}: a quotation mark is never closed; close or remove it")
            yield Row(first, [cell.strip() for cell in cells])
    except csv.Error as cause:
        raise DataError(f"row {done + 1}: {cause}; save the file again as plain CSV") from None


def _heading(cell: str) -> str:
    if cell in ("#", UNCALCULATED) or cell.lower() in MISSING:  # alone, # heads the numbers of the rows
        return cell
    return cell.lstrip("#%").strip().strip("'\"")

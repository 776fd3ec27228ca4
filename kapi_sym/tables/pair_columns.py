"""Chooses the two columns of a file that hold the argument and the values of a tabulated function.

The user may name them with the key `columns`. Otherwise they are inferred from the headings, from the first rows, and
from how the problem calls the function. If more than one choice remains, the file is refused. The rules are listed in
docs/data-files.md, under "The columns of a table".
"""

import itertools
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

from kapi_sym.errors import DataError, describe_unknown_choice, shorten
from kapi_sym.tables.headings import (
    MAX_QUOTED_LENGTH,
    HeadingMatcher,
    find_chosen_column,
    is_headed_time,
    may_mean_elapsed_time,
    means_elapsed_time,
    mentions_time,
)
from kapi_sym.tables.sheets import TableNotFound
from kapi_sym.tables.splitting import Header
from kapi_sym.tables.time_columns import TimeColumns, only_time_group, time_group_of

ROW_NUMBER_HEADING = re.compile(
    r"#|(?:no|nr|num|number|record|rec|index|row|line|scan|sweep|sample)\W*(?:no|number)?\W*", re.IGNORECASE
)
# A message lists at most this many headings.
_MAX_LISTED_HEADINGS = 8


class TableRequest(NamedTuple):
    """What the problem says about a tabulated function, before its file is read."""

    name: str
    arguments: Collection[str] = ()  # the coordinates and unknowns that it is called with
    variables: Collection[str] = ()  # all the coordinates and unknowns
    may_depend_on_time: bool = True
    wants_timestamps: bool = False  # whether the user gave a time_unit or an origin, which apply only to timestamps
    columns: Sequence[str] | None = None  # the headings of its argument and its values, if the user chose them


class ColumnSurvey(NamedTuple):
    """What the header and the first rows of a file show about its columns."""

    header: Header
    number_columns: list[int]  # the indices of the columns of plain numbers
    time_groups: list[TimeColumns]  # the groups of columns that hold timestamps
    rows: list[list[str]]  # the cells of the first rows

    def label(self, column: int) -> str:
        """Return a column's heading, or a text such as "column 2" if it has none."""
        return self.header.headings[column] or f"column {column + 1}"

    def list_labels(self, columns: Sequence[int]) -> str:
        """Return the labels of some columns as a list for a message."""
        return ", ".join(shorten(self.label(k), MAX_QUOTED_LENGTH) for k in columns[:_MAX_LISTED_HEADINGS])

    def holds_row_numbers(self, column: int) -> bool:
        """Return whether a column only numbers the rows: it is headed so, or is the first and lacks a heading."""
        headings = self.header.headings
        if ROW_NUMBER_HEADING.fullmatch(headings[column]):
            return True
        return column == 0 and not headings[0] and any(headings)

    def all_nan_columns(self) -> list[int]:
        """Return the columns that have only NaN in their first rows. Their readings may begin further down."""
        columns = range(len(self.header.headings))
        return [k for k in columns if all(k < len(row) and row[k].lower() == "nan" for row in self.rows)]

    def is_increasing(self, column: int) -> bool:
        """Return whether the first rows have at least two numbers in a column, and these strictly increase."""
        numbers = []
        for row in self.rows:
            with suppress(IndexError, ValueError):
                numbers.append(float(row[column].replace(",", ".")))
        return len(numbers) > 1 and all(above < below for above, below in itertools.pairwise(numbers))


def columns_named(header: Header, names: Collection[str], exact_case: bool = False) -> list[int]:
    """Return the columns whose headings match any of `names`, with or without a unit."""
    names_in_any_case = [] if exact_case else list(names)
    matcher = HeadingMatcher(names_in_any_case, accept=lambda _: False, declared=(), case_sensitive_names=names)
    return [k for k, name in enumerate(matcher.match(header.headings)) if name]


def find_chosen_columns(header: Header, chosen_headings: Sequence[str]) -> tuple[int, int]:
    """Return the columns of the argument and of the values, from the two headings that the user chose."""
    columns = []
    for heading in chosen_headings:
        column = find_chosen_column(heading, header.headings)
        if column is None:
            raise TableNotFound(
                f"columns: {describe_unknown_choice('heading', heading, filter(None, header.headings))}"
            )
        columns.append(column)
    if columns[0] == columns[1]:
        raise DataError("columns: both name the same column; give the argument's heading, and then the value's")
    return columns[0], columns[1]


def infer_columns(survey: ColumnSurvey, request: TableRequest) -> tuple[int, int]:
    """Return the columns of the argument and of the values, where the user has not chosen them.

    The values are under the function's name, or else in the only column of numbers that is left beside the argument.
    """
    named = columns_named(survey.header, [request.name])
    if len(named) > 1:
        raise DataError(f"two columns are headed {shorten(request.name)}; remove or rename one")
    value_column = named[0] if named else None
    argument_column = _infer_argument_column(survey, request, value_column)
    if value_column is not None:
        return argument_column, value_column

    remaining = [k for k in sorted({*survey.number_columns, *survey.all_nan_columns()}) if k != argument_column]
    if len(remaining) > 1 or time_group_of(argument_column, survey.time_groups):
        remaining = [k for k in remaining if not survey.holds_row_numbers(k)]
    if not remaining:
        raise TableNotFound(f"no column of numbers is left for the values; head one with {request.name}")
    if len(remaining) > 1:
        example = [argument_column, remaining[0]]
        raise _ambiguity_error(f"the values of {request.name}", remaining, example, survey, request)
    return argument_column, remaining[0]


def _infer_argument_column(survey: ColumnSurvey, request: TableRequest, value_column: int | None) -> int:
    """Return the column of the argument. `value_column` is the one that has the function's name, if there is one."""
    number_columns = [k for k in survey.number_columns if k != value_column]
    # If no heading names the values, the last column of numbers is reserved for them.
    candidates = number_columns if value_column is not None else number_columns[:-1]

    # First choice: the column that is headed by what the function is called with. A heading that only resembles that,
    # as T does t, must not take the column that the values need.
    if not (survey.time_groups and request.wants_timestamps):
        exact_case = value_column is None and len(number_columns) <= 2
        named = [k for k in columns_named(survey.header, request.arguments, exact_case) if k != value_column]
        if len(named) == 1 and (value_column is not None or not _holds_values_despite_name(named[0], survey, request)):
            return named[0]

    # Second choice: the time.
    if request.may_depend_on_time or request.wants_timestamps or not candidates:
        time_column = _find_time_argument(survey, request, value_column, candidates)
        if time_column is not None:
            return time_column

    # Third choice: the only column that is available.
    if len(candidates) == 1 and not survey.time_groups:
        return candidates[0]

    # Last choice: the column that is headed by any coordinate or unknown, or else by a word for elapsed time.
    variable_columns = columns_named(survey.header, request.variables)
    elapsed_columns = [k for k in number_columns if means_elapsed_time(survey.label(k))]
    for columns in (variable_columns, elapsed_columns):
        if len(columns) == 1 and columns[0] in number_columns:
            return columns[0]

    if not candidates:
        raise TableNotFound("no column is left for the argument; add one")
    options = [*(group.main for group in survey.time_groups), *number_columns]
    example = [candidates[0], number_columns[-1] if value_column is None else value_column]
    raise _ambiguity_error("the argument", options, example, survey, request)


def _holds_values_despite_name(column: int, survey: ColumnSurvey, request: TableRequest) -> bool:
    """Return whether a column holds the values, although its heading is a name that the function may be called with.

    That is possible only for the last of one or two columns of numbers, as with T in a file that is headed "time, T".
    """
    number_columns = survey.number_columns
    if len(number_columns) > 2 or column not in number_columns[-1:]:
        return False
    if len(number_columns) == 1 or len(request.arguments) > 1:
        return True
    is_temperature = column in columns_named(survey.header, ["T"])  # This matches "t (°C)" too.
    return request.may_depend_on_time and (is_temperature or mentions_time(survey.label(number_columns[0])))


def _find_time_argument(
    survey: ColumnSurvey, request: TableRequest, value_column: int | None, candidates: list[int]
) -> int | None:
    """Return the column that gives the time, or None if no single column does.

    Elapsed time in plain numbers is preferred to timestamps, unless the user gave a time_unit or an origin.
    `candidates` are the columns of numbers that are available for the argument.
    """
    headings = survey.header.headings
    headed_time = [k for k, heading in enumerate(headings) if k != value_column and is_headed_time(heading)]
    elapsed = [k for k in survey.number_columns if k != value_column and means_elapsed_time(headings[k])]
    if len(candidates) == 1 and not elapsed:
        elapsed = [k for k in candidates if may_mean_elapsed_time(headings[k]) and survey.is_increasing(k)]
    if survey.time_groups and (request.wants_timestamps or not elapsed or not candidates):
        groups_headed_time = [group for group in survey.time_groups if set(group.indices) & set(headed_time)]
        return only_time_group(groups_headed_time or survey.time_groups, headings).main
    numbers_headed_time = [k for k in headed_time if not time_group_of(k, survey.time_groups)]
    for columns in (numbers_headed_time, elapsed):
        if len(columns) == 1:
            return columns[0]
    return None


def _ambiguity_error(
    subject: str, options: list[int], example: list[int], survey: ColumnSurvey, request: TableRequest
) -> DataError:
    """Return the error that `subject` could be any of the columns `options`. It suggests the two in `example`."""
    if any(survey.header.headings):
        remedy = f"choose the argument and the values, as in columns = [{survey.list_labels(example)}]"
    else:
        remedy = f"head the values with {request.name}, and the argument with its name"
    return DataError(f"{subject} could be any of {survey.list_labels(options)}; {remedy}")

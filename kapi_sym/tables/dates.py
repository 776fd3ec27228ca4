"""Converts the dates of one column to day numbers, which count the days since 1 January 1970.

01/02/2025 may be in January or in February. So each *order* of day, month and year ("dmy", "mdy" and "ymd") is tried on
all the dates of the column. The column is refused if no order fits every date, or if two that fit give different days.
"""

import datetime
import functools
import re

from kapi_sym.errors import DataError, shorten
from kapi_sym.tables.decimals import Cell
from kapi_sym.tables.timestamp_cells import EPOCH, MONTH_NAMES

# As in POSIX, a year of two digits is from 1969 to 2068.
_CENTURY_PIVOT = 69
# A heading may state the order, as in "date (dd/mm/yyyy)". The German and French letters are recognised too.
_ORDER_IN_HEADING = {
    "dmy": re.compile(r"\b(?:dd?|tt|jj)[-/.]mm?[-/.](?:yy|jj|aa)", re.IGNORECASE),
    "mdy": re.compile(r"\bmm?[-/.]dd?[-/.]yy", re.IGNORECASE),
    "ymd": re.compile(r"\b(?:yy)+[-/.]mm?[-/.]d", re.IGNORECASE),
}
_SUGGESTED_FORMATS = {"dmy": "(dd/mm/yyyy)", "mdy": "(mm/dd/yyyy)", "ymd": "(yy/mm/dd)"}


def day_numbers(dates: dict[str, Cell], heading: str) -> dict[str, int]:
    """Return the day number of each date. `dates` maps each date's text to the first cell that has it."""
    days_by_order = _days_in_possible_orders(dates, heading)
    # A date such as 25/03/01 could nearly always have its year first. That is rare, so the order is kept only if it
    # gives the shortest span: the last field then changes from row to row, and as a year would put them years apart.
    spans = {order: max(days.values()) - min(days.values()) for order, days in days_by_order.items()}
    if "ymd" in spans and any(span <= spans["ymd"] for order, span in spans.items() if order != "ymd"):
        del days_by_order["ymd"]

    days, *alternatives = days_by_order.values()
    for date, cell in dates.items():
        if any(alternative[date] != days[date] for alternative in alternatives):
            formats = " or ".join(_SUGGESTED_FORMATS[order] for order in days_by_order)
            raise DataError(
                f"row {cell.line}: the date {shorten(date)} is ambiguous, because no row shows the order of day, month "
                f"and year; write the dates as 2025-03-01, or add {formats} to the heading"
            )
    return days


def _days_in_possible_orders(dates: dict[str, Cell], heading: str) -> dict[str, dict[str, int]]:
    """Return the day numbers under each order in which all the dates exist. Raise a DataError if there is none."""
    stated_orders = [order for order, pattern in _ORDER_IN_HEADING.items() if pattern.search(heading)]
    days_by_order = {}
    first_failures = []
    for order in stated_orders or ["dmy", "mdy", "ymd"]:
        days = {}
        for date in dates:
            day = _day_number(date, order, bool(stated_orders))
            if day is not None:
                days[date] = day
        if len(days) == len(dates):
            days_by_order[order] = days
        else:
            first_failures.append(min(cell for date, cell in dates.items() if date not in days))
    if not days_by_order:
        cell = max(first_failures)  # This is the row in which the last order that was still possible fails.
        raise DataError(
            f"row {cell.line}: {shorten(cell.text)} is no date, or has another order of day and month than the rows "
            "above; write the dates as 2025-03-01"
        )
    return days_by_order


@functools.lru_cache(maxsize=4096)
def _day_number(date: str, order: str, order_is_stated: bool) -> int | None:
    """Return the day number of a date, or None if there is no such date.

    `order` applies only if the text leaves the order open. A leading year of four digits or a month's name decides it.
    """
    if date.isdigit():
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    parts = re.findall(r"\d+|[a-z]+", date.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha():
        order = "dmy"
    elif order == "mdy" and "." in date and not order_is_stated:
        return None  # By convention, dots mean day.month.year.
    fields = dict(zip(order, parts, strict=True))
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        return None
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 1900 if year >= _CENTURY_PIVOT else 2000
    if year in (datetime.MINYEAR, datetime.MAXYEAR):  # Programs write these years for a date that was never set.
        return None
    if fields["m"].isalpha():
        month = next((number for number, name in enumerate(MONTH_NAMES, 1) if name.startswith(fields["m"])), 0)
    else:
        month = int(fields["m"])
    try:
        return (datetime.datetime(year, month, int(fields["d"])) - EPOCH).days
    except ValueError:
        return None

"""This module reads and validates the sensor readings of a fit, and the points at which a solution is to be evaluated.

`sensor_columns.py` reads the data as a table. Here the table becomes one `Series` of readings for each measured
quantity. Columns that are named after parameters divide the rows into *experiments*: each distinct combination of their
values is one experiment, which needs a separate solve.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, ProblemError, error_location, shorten
from kapi_sym.files import PathLike
from kapi_sym.geometry.domain import Geometry
from kapi_sym.model.data.sensor_files import SENSOR_LOG_KEY, chosen_headings
from kapi_sym.model.problem import Problem
from kapi_sym.model.quantities import read_quantity
from kapi_sym.results.fit_statistics import Series
from kapi_sym.studies.sensor_columns import (
    experiment_parameters,
    measured_expression,
    table_from_arrays,
    table_from_file,
    time_column_name,
    uncertainty_headings,
)
from kapi_sym.tables.csv_files import read_named_columns
from kapi_sym.tables.sheets import DataTable
from kapi_sym.tables.timeline import NOT_RESCALED_NOTE, Log, TimeScale, scale_of_points, time_scales
from kapi_sym.tables.timestamps import TimestampKind
from kapi_sym.unsupported import Unsupported, refusal

# A function that returns the geometries that a problem may take on while its parameters are fitted.
Geometries = Callable[[Problem], Sequence[Geometry]]


class Observations(NamedTuple):
    """The validated sensor data of a fit."""

    series: list[Series]  # There is one for each measured quantity.
    rows_used: int
    rows_skipped: int
    notes: list[str]  # These tell the user which columns and rows were left out.
    # The parameter values of each experiment. If no column sets a parameter, this holds one empty dictionary.
    experiments: list[dict[str, float]]


class _Readings(NamedTuple):
    """The measured quantities that were found in a table."""

    series: list[Series]
    row_masks: list[Array]  # For each series, this says which rows of the table it uses.
    headings: set[Any]  # These are the headings of the quantities and of their uncertainties.


def read_point_table(path: PathLike, problem: Problem, decimal: str | None) -> DataTable:
    """Read a file that has a column for each coordinate. `decimal` is its decimal mark, or None to detect that."""
    with error_location(str(path)):
        declared = problem.structure.scope.names
        return read_named_columns(
            path, problem.coordinates, decimal=decimal, declared=declared, time=time_column_name(problem)
        )


def read_points(path: PathLike, problem: Problem, decimal: str | None = None) -> tuple[Array, int]:
    """Return a file's points as a (points, coordinates) array, and the number of rows skipped for a missing coordinate.

    Raise `DataError` if a point is outside the domain.
    """
    table = read_point_table(path, problem, decimal)
    with error_location(str(path)):
        if table.timestamps is not None:
            table = _add_time_column(table, problem, scale_of_points(Log.of(table.timestamps), problem.logs))
        points = np.column_stack([table.columns[name] for name in problem.coordinates])
        is_complete = ~np.isnan(points).any(axis=1)
        _require_inside(points[is_complete], table.lines[is_complete], [problem.geometry], "point")
    return points[is_complete], int((~is_complete).sum())


def read_observations(source: Any, problem: Problem, geometries: Geometries) -> tuple[Problem, Observations]:
    """Read sensor data from a path, or from a mapping of headings to arrays.

    Each sensor must lie in at least one of the geometries that `geometries` gives for its experiment. The problem is
    returned too, because sensors with dates or clock times can move the origin of time in its tables.
    """
    fit = problem.fit
    with error_location("fit.observe"):
        for text in fit.observe.values():
            read_quantity(problem.structure, text)  # This raises the parser's error if the text is no expression.
            if measured_expression(problem.structure, text) is None:
                raise ProblemError(f"{shorten(text)} is not one quantity of the unknowns; write one such as -k*u_x")
    chosen = chosen_headings(fit, problem.coordinates, problem.unknowns)
    is_file = isinstance(source, str | os.PathLike)
    with error_location(str(source)) if is_file else nullcontext():
        table = table_from_file(source, problem, chosen) if is_file else table_from_arrays(source, problem, chosen)
        if table.timestamps is None:
            problem = problem.with_sensor_log(None)
        else:
            problem = problem.with_sensor_log(Log.of(table.timestamps, fit.time_unit, fit.origin))
            table = _add_time_column(table, problem, time_scales(problem.logs)[SENSOR_LOG_KEY])
        # A file, or a table from which columns were chosen, may well have columns that are not meant for the fit.
        forbid_unused = not is_file and not chosen
        return problem, _observations_from_table(table, problem, geometries, forbid_unused)


def _add_time_column(table: DataTable, problem: Problem, scale: TimeScale) -> DataTable:
    """Convert the table's dates or clock times to numbers by `scale`, and add them as the time coordinate's column."""
    time = time_column_name(problem)
    assert time is not None and table.timestamps is not None
    return table._replace(columns={**table.columns, time: scale.times_of(table.timestamps)})


def _observations_from_table(
    table: DataTable, problem: Problem, geometries: Geometries, forbid_unused: bool
) -> Observations:
    """Sort the table into series and experiments. A column that means nothing is an error if `forbid_unused` is set."""
    columns = table.columns
    points = np.column_stack([columns[name].real for name in problem.coordinates])
    parameter_names = [name for name in experiment_parameters(problem) if name in columns]
    # The empty slice gives this array its number of rows even if there are no parameter columns.
    parameter_values = np.column_stack([points[:, :0], *(columns[name].real for name in parameter_names)])
    is_located = ~np.isnan(np.hstack([points, parameter_values])).any(axis=1)

    readings = _collect_readings(table, problem, points, is_located)
    known_headings = {*problem.coordinates, *parameter_names, *readings.headings}
    unused = [heading for heading in columns if heading not in known_headings]
    _require_valid_columns(table, problem, readings.series, unused if forbid_unused else [])

    is_used = np.any(readings.row_masks, axis=0)
    distinct_values = _distinct_rows(parameter_values[is_used])
    experiments = [dict(zip(parameter_names, values, strict=True)) for values in distinct_values.tolist()]
    experiment_of_row = np.zeros(len(points), int)
    for index, (values, experiment) in enumerate(zip(distinct_values, experiments, strict=True)):
        rows = is_used & (parameter_values == values).all(axis=1)
        experiment_of_row[rows] = index
        with error_location(f"row {table.lines[rows][0]}"):
            possible_geometries = geometries(problem.with_parameters(experiment))
        _require_inside(points[rows], table.lines[rows], possible_geometries, "sensor")
    all_series = readings.series
    if len(experiments) > 1:
        _require_common_start(table, problem, [is_used & (experiment_of_row == k) for k in range(len(experiments))])
        pairs = zip(readings.series, readings.row_masks, strict=True)
        all_series = [series._replace(experiments=experiment_of_row[rows]) for series, rows in pairs]

    notes = table._replace(ignored=[*table.ignored, *map(str, unused)]).notes
    if table.timestamps is None and (problem.fit.time_unit or problem.fit.origin):
        notes.append(f"fit: {NOT_RESCALED_NOTE}")
    return Observations(all_series, int(is_used.sum()), int((~is_used).sum()), notes, experiments)


def _collect_readings(table: DataTable, problem: Problem, points: Array, is_located: Array) -> _Readings:
    """Make a `Series` of each column that measures a quantity and has at least one usable row.

    `points` has the coordinates of every row. `is_located` says which rows have all their coordinates and parameter
    values. Such a row is usable if it also has the reading, and the uncertainty if the quantity has a column for that.
    """
    columns: Mapping[Any, Array] = table.columns
    expressions = {key: measured_expression(problem.structure, problem.fit.observe.get(key, key)) for key in columns}
    readings = _Readings([], [], set())
    for key, expression in expressions.items():
        if expression is None:
            continue
        readings.headings.add(key)
        label = str(getattr(key, "name", key))
        # A heading such as `sigma` is no uncertainty if it is itself a measured quantity.
        sigma_headings = [name for name in uncertainty_headings(label) if name in columns and expressions[name] is None]
        sigma = None
        if sigma_headings:
            readings.headings.add(sigma_headings[0])
            sigma = columns[sigma_headings[0]].real
        elif problem.fit.sigma:
            sigma = np.full(len(points), problem.fit.sigma)

        usable = is_located & ~np.isnan(columns[key])
        if sigma is not None:
            usable &= ~np.isnan(sigma)
            sigma = sigma[usable]
            _require_positive(sigma, table.lines[usable])
        if usable.any():
            readings.series.append(Series(label, expression, points[usable], columns[key][usable], sigma))
            readings.row_masks.append(usable)
    return readings


def _distinct_rows(array: Array) -> Array:
    """Return the distinct rows of a 2D array, in the order in which they first appear."""
    _, first_indices = np.unique(array, axis=0, return_index=True)
    return array[np.sort(first_indices)]


def _require_positive(sigma: Array, lines: Array) -> None:
    """Raise `DataError` if an uncertainty is not positive. `lines` has the row number of each."""
    is_invalid = sigma <= 0
    if is_invalid.any():
        first = is_invalid.argmax()
        raise DataError(f"row {lines[first]}: the uncertainty is {sigma[first]:g}; it must be above zero")


def _require_valid_columns(table: DataTable, problem: Problem, all_series: list[Series], forbidden: list[Any]) -> None:
    """Raise an error if the columns cannot be fitted. `forbidden` lists unused headings that count as mistakes."""
    for name in problem.fit.observe:
        if name not in table.columns:
            raise DataError(f"there is no column {shorten(name)}, which fit.observe names; add it or correct the name")
    if forbidden:
        read_quantity(problem.structure, forbidden[0])  # This raises the parser's error if the heading is misspelt.
        raise DataError(f"data: {shorten(forbidden[0])} is no quantity of the unknowns; remove it")
    if not all_series:
        example = ""
        if table.ignored:
            example = f", as in {shorten(table.ignored[-1])} = '{problem.unknowns[0]}'"
        raise DataError(
            f"no column holds readings; head one with {' or '.join(problem.unknowns)}, or with an expression, or say "
            f"under [fit.observe] what one measures{example}"
        )
    if len({series.sigma is None for series in all_series}) > 1:
        raise DataError(refusal(Unsupported.PARTIAL_UNCERTAINTIES))


def _require_common_start(table: DataTable, problem: Problem, experiment_rows: list[Array]) -> None:
    """Raise `DataError` if the dates or clock times show that one experiment began after another had ended.

    All times are counted from one origin, which would be wrong for experiments that ran one after another.
    `experiment_rows` has a mask of the table's rows for each experiment.
    """
    if table.timestamps is None or table.timestamps.kind == TimestampKind.ELAPSED or problem.fit.origin is not None:
        return
    times = table.timestamps.microseconds
    earliest_end = min(times[rows].max() for rows in experiment_rows)
    for rows in experiment_rows:
        if times[rows].min() > earliest_end:
            item = f"row {table.lines[rows][0]}: this experiment begins after another has ended"
            raise DataError(refusal(Unsupported.CONSECUTIVE_EXPERIMENTS, item))


def _require_inside(points: Array, lines: Array, geometries: Sequence[Geometry], noun: str) -> None:
    """Raise `DataError` if a point is in none of the geometries. The message calls it `noun`, and names its row."""
    inside = np.any([geometry.snap_to_domain(points)[1] for geometry in geometries], axis=0)
    if not inside.all():
        first = inside.argmin()
        place = geometries[0].describe(points[first])
        raise DataError(
            f"row {lines[first]}: the {noun} at {place} is outside the domain; check its units, or remove it"
        )

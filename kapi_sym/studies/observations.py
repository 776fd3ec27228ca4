"""Sensor readings and evaluation points, from a CSV file or from arrays."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, KapiError, ProblemError, located, shorten, unknown_choice
from kapi_sym.files import PathLike
from kapi_sym.geometry.domain import Geometry
from kapi_sym.language.calculus import jets_of
from kapi_sym.model.data.sensor_files import SENSORS, chosen_headings, time_coordinate
from kapi_sym.model.problem import Problem
from kapi_sym.model.quantities import read_quantity
from kapi_sym.model.structure import Structure
from kapi_sym.results.fit_statistics import Series
from kapi_sym.tables.csv_files import read_table
from kapi_sym.tables.headings import is_time
from kapi_sym.tables.sheets import Table
from kapi_sym.tables.timeline import NOT_RESCALED, Log, TimeScale, scale_of_points, time_scales
from kapi_sym.tables.timestamps import Kind, holds_timestamps, timestamps_in

_UNCERTAINTY = ("sigma", "uncertainty", "std")

Geometries = Callable[[Problem], Sequence[Geometry]]  # those that a problem may have as it is fitted


class Observations(NamedTuple):
    series: list[Series]
    rows_used: int
    rows_skipped: int
    notes: list[str]  # on the columns and rows that were left out
    experiments: list[dict[str, float]]  # the parameter values of each; one with none, if no column gives any


def _observable(structure: Structure, source: Any) -> sp.Expr | None:
    try:
        components, is_vector = read_quantity(structure, source)
    except KapiError:
        return None
    return components[0] if not is_vector and jets_of(components[0]) else None


def time_of(problem: Problem) -> str | None:
    """The coordinate that a file's time column gives."""
    time = problem.geometry.time
    return time_coordinate(problem.coordinates, None if time is None else problem.coordinates[time])


def read_point_table(path: PathLike, problem: Problem, decimal: str | None) -> Table:
    with located(str(path)):
        declared = problem.structure.scope.names
        return read_table(path, problem.coordinates, decimal=decimal, declared=declared, time=time_of(problem))


def read_points(path: PathLike, problem: Problem, decimal: str | None = None) -> tuple[Array, int]:
    """The points of a file, and how many rows were skipped for lacking a coordinate."""
    table = read_point_table(path, problem, decimal)
    with located(str(path)):
        if table.timestamps is not None:
            table = _with_time(table, problem, scale_of_points(Log.of(table.timestamps), problem.logs))
        points = np.column_stack([table.columns[name] for name in problem.coordinates])
        complete = ~np.isnan(points).any(axis=1)
        _require_inside(points[complete], table.lines[complete], [problem.geometry], "point")
    return points[complete], int((~complete).sum())


def read_observations(source: Any, problem: Problem, geometries: Geometries) -> tuple[Problem, Observations]:
    """From a path, or a mapping of headings to arrays. A sensor must lie in one of its experiment's geometries.

    The problem is returned too, because sensors with dates or clock times can move the origin of its tables.
    """
    structure, fit = problem.structure, problem.fit
    with located("fit.observe"):
        for text in fit.observe.values():
            read_quantity(structure, text)
            if _observable(structure, text) is None:
                raise ProblemError(f"{shorten(text)} is not one quantity of the unknowns; write one such as -k*u_x")
    chosen, is_file = chosen_headings(fit, problem.coordinates, problem.unknowns), isinstance(source, str | os.PathLike)
    with located(str(source)) if is_file else nullcontext():
        table = _from_file(source, problem, chosen) if is_file else _from_arrays(source, problem, chosen)
        if table.timestamps is None:
            problem = problem.with_sensor_log(None)
        else:
            problem = problem.with_sensor_log(Log.of(table.timestamps, fit.time_unit, fit.origin))
            table = _with_time(table, problem, time_scales(problem.logs)[SENSORS])
        return problem, _gather(table, problem, geometries, strict=not is_file and not chosen)


def _with_time(table: Table, problem: Problem, scale: TimeScale) -> Table:
    """With its dates or clock times counted, as the column of the time coordinate."""
    time = time_of(problem)
    assert time is not None and table.timestamps is not None
    return table._replace(columns={**table.columns, time: scale.times_of(table.timestamps)})


def _from_file(path: PathLike, problem: Problem, chosen: Mapping[str, str]) -> Table:
    structure, fit = problem.structure, problem.fit

    def is_quantity(heading: str) -> bool:
        return any(_observable(structure, text) is not None for text in _unsigma(heading))

    slopes = [f"{u}_{x}" for u in problem.unknowns for x in problem.coordinates]
    quantities = [*fit.observe, *filter(is_quantity, [*problem.unknowns, *structure.scope.definitions, *slopes])]
    optional = dict.fromkeys([*quantities, *(name for quantity in quantities for name in _sigma_names(quantity))])
    return read_table(
        path,
        problem.coordinates,
        list(optional),
        is_quantity,
        fit.decimal,
        declared=structure.scope.names,
        exact=_settable(problem),
        time=time_of(problem),
        chosen=chosen,
    )


def _settable(problem: Problem) -> list[str]:
    """The parameters that a column may set, unless it means something else already."""
    taken = {*problem.fit.parameters, *problem.structure.found, *problem.fit.observe, *_UNCERTAINTY}
    return [name for name in problem.structure.scope.parameters if name not in taken]


def _sigma_names(label: str) -> list[str]:
    return [*(f"{word}_{label}" for word in _UNCERTAINTY), *(f"{label}_{word}" for word in _UNCERTAINTY), *_UNCERTAINTY]


def _unsigma(heading: str) -> set[str]:
    return {heading, *(heading.removeprefix(f"{word}_").removesuffix(f"_{word}") for word in _UNCERTAINTY)}


def _from_arrays(source: Any, problem: Problem, chosen: Mapping[str, str]) -> Table:
    given, time = _named_arrays(source, problem, chosen), time_of(problem)
    if missing := [name for name in problem.coordinates if name not in given]:
        raise DataError(f"data: there is no column '{missing[0]}'; give one for each coordinate")
    times = None
    if holds_timestamps(given.get(time)):
        times = list(given[time])
        given[time] = np.arange(len(times))  # indices, which are broadcast with the other columns
    try:
        columns = {key: np.asarray(value) * 1.0 for key, value in given.items()}
        arrays = np.broadcast_arrays(
            *(column.astype(complex if np.iscomplexobj(column) else float) for column in columns.values())
        )
    except (TypeError, ValueError):
        raise DataError("data: the columns are not numbers of one length; give each the same number of rows") from None
    if any(np.isinf(array).any() for array in arrays):
        raise DataError("data: a value is infinite; use NaN for a missing reading")
    columns = {key: array.ravel() for key, array in zip(columns, arrays, strict=True)}
    timestamps = None
    if times is not None:
        times = [times[k] for k in columns.pop(time).astype(int)]
        series = [column.real for key, column in columns.items() if key in (*problem.coordinates, *_settable(problem))]
        with located("data"):
            timestamps = timestamps_in(times, np.column_stack(series) if series else None)
    return Table(columns, np.arange(1, arrays[0].size + 1), [], timestamps=timestamps)


def _named_arrays(source: Any, problem: Problem, chosen: Mapping[str, str]) -> dict[Any, Any]:
    """Each column under the name that it stands for."""
    if getattr(getattr(source, "dtype", None), "names", None):
        source = {name: source[name] for name in source.dtype.names}
    if not hasattr(source, "items"):
        raise DataError('data is a path or a table of arrays, such as {"x": points, "u": values}')
    columns = {key.name if isinstance(key, sp.Symbol) else key: value for key, value in source.items()}
    for heading in chosen.values():
        if heading not in columns:
            raise DataError(f"fit.columns: {unknown_choice('heading', heading, map(str, columns))}")
    renamed = {name: columns.pop(heading) for name, heading in chosen.items()}
    columns |= renamed
    time, declared = time_of(problem), problem.structure.scope.names
    headed_time = [key for key in columns if isinstance(key, str) and is_time(key) and key not in declared]
    if time is not None and time not in columns and len(headed_time) == 1:
        columns[time] = columns.pop(headed_time[0])
    return columns


def _gather(table: Table, problem: Problem, geometries: Geometries, strict: bool) -> Observations:
    columns: Mapping[Any, Array] = table.columns
    points = np.column_stack([columns[name].real for name in problem.coordinates])
    names = [name for name in _settable(problem) if name in columns]
    settings = np.column_stack([points[:, :0], *(columns[name].real for name in names)])
    placed, used = ~np.isnan(np.hstack([points, settings])).any(axis=1), np.zeros(len(points), bool)
    expressions = {key: _observable(problem.structure, problem.fit.observe.get(key, key)) for key in columns}
    series, rows, taken = [], [], set[Any]([*problem.coordinates, *names])
    for key, expression in expressions.items():
        if expression is None:
            continue
        label = str(getattr(key, "name", key))
        sigma_key = next((name for name in _sigma_names(label) if name in columns and expressions[name] is None), None)
        stated = np.full(len(points), problem.fit.sigma) if problem.fit.sigma else None
        sigma = columns[sigma_key].real if sigma_key else stated
        good = placed & ~np.isnan(columns[key]) & (True if sigma is None else ~np.isnan(sigma))
        if sigma is not None and (bad := good & (sigma <= 0)).any():
            raise DataError(
                f"row {table.lines[bad.argmax()]}: the uncertainty is {sigma[bad.argmax()]:g}; it must be above zero"
            )
        if good.any():
            series.append(
                Series(label, expression, points[good], columns[key][good], None if sigma is None else sigma[good])
            )
        rows += [good] * bool(good.any())
        used, taken = used | good, taken | {key, sigma_key}
    unused = [key for key in columns if key not in taken]
    if absent := [name for name in problem.fit.observe if name not in columns]:
        raise DataError(f"there is no column {shorten(absent[0])}, which fit.observe names; add it or correct the name")
    if strict and unused:
        read_quantity(problem.structure, unused[0])
        raise DataError(f"data: {shorten(unused[0])} is no quantity of the unknowns; remove it")
    if not series:
        raise DataError(
            f"no column holds readings; head one with {' or '.join(problem.unknowns)}, or with an expression, or say "
            f"under [fit.observe] what one measures{_example_of_observe(table, problem)}"
        )
    if len({each.sigma is None for each in series}) > 1:
        raise DataError("some quantities have an uncertainty and some do not; give one for all, or for none")
    firsts = np.sort(np.unique(settings[used], axis=0, return_index=True)[1])
    distinct, numbers = settings[used][firsts], np.zeros(len(points), int)
    experiments = [dict(zip(names, own, strict=True)) for own in distinct.tolist()]
    for k, (values, experiment) in enumerate(zip(distinct, experiments, strict=True)):
        numbers[own := used & (settings == values).all(axis=1)] = k
        with located(f"row {table.lines[own][0]}"):
            places = geometries(problem.with_parameters(experiment))
        _require_inside(points[own], table.lines[own], places, "sensor")
    if len(experiments) > 1:
        _require_common_start(table, problem, [used & (numbers == k) for k in range(len(experiments))])
        series = [each._replace(experiments=numbers[good]) for each, good in zip(series, rows, strict=True)]
    notes = table._replace(ignored=[*table.ignored, *map(str, unused)]).notes
    if table.timestamps is None and (problem.fit.time_unit or problem.fit.origin):
        notes.append(f"fit: {NOT_RESCALED}")
    return Observations(series, int(used.sum()), int((~used).sum()), notes, experiments)


def _example_of_observe(table: Table, problem: Problem) -> str:
    if not table.ignored:
        return ""
    return f", as in {shorten(table.ignored[-1])} = '{problem.unknowns[0]}'"


def _require_common_start(table: Table, problem: Problem, experiments: list[Array]) -> None:
    """Experiments that ran one after another did not begin at one origin, though they would be counted from it."""
    if table.timestamps is None or table.timestamps.kind == Kind.ELAPSED or problem.fit.origin is not None:
        return
    times = table.timestamps.microseconds
    first_end = min(times[rows].max() for rows in experiments)
    for rows in experiments:
        if times[rows].min() > first_end:
            raise DataError(
                f"row {table.lines[rows][0]}: this experiment begins after another has ended, so its start is unknown; "
                "give each row its time since the start as a number, or set origin if all began together"
            )


def _require_inside(points: Array, lines: Array, geometries: Sequence[Geometry], what: str) -> None:
    inside = np.any([geometry.admit(points)[1] for geometry in geometries], axis=0)
    if not inside.all():
        place = geometries[0].describe(points[inside.argmin()])
        raise DataError(
            f"row {lines[inside.argmin()]}: the {what} at {place} is outside the domain; check its units, or remove it"
        )

"""This module reads the columns of a fit's sensor data into a `DataTable`, from a file or from arrays.

It also says what a heading can mean. A heading is one of these:

- a coordinate;
- a measured quantity, which is a scalar expression in the unknowns, or a name under `[fit.observe]`;
- the uncertainty of one quantity or of all, such as `sigma_T` or `sigma`;
- a parameter, whose values divide the rows into experiments.

`observations.py` turns the table into series of readings.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import DataError, KapiError, describe_unknown_choice, error_location
from kapi_sym.files import PathLike
from kapi_sym.language.calculus import jets_of
from kapi_sym.model.data.sensor_files import time_coordinate
from kapi_sym.model.problem import Problem
from kapi_sym.model.quantities import read_quantity
from kapi_sym.model.structure import Structure
from kapi_sym.tables.csv_files import read_named_columns
from kapi_sym.tables.headings import is_headed_time
from kapi_sym.tables.sheets import DataTable
from kapi_sym.tables.timestamps import holds_timestamps, timestamps_from_values

_UNCERTAINTY_WORDS = ("sigma", "uncertainty", "std")


def measured_expression(structure: Structure, source: Any) -> sp.Expr | None:
    """Parse a heading as a measured quantity. Return None if it is not a scalar expression that holds an unknown."""
    try:
        components, is_vector = read_quantity(structure, source)
    except KapiError:
        return None
    if is_vector or not jets_of(components[0]):
        return None
    return components[0]


def time_column_name(problem: Problem) -> str | None:
    """Return the name of the coordinate that a file's time column stands for, or None if there is no such one."""
    axis = problem.geometry.time
    return time_coordinate(problem.coordinates, None if axis is None else problem.coordinates[axis])


def experiment_parameters(problem: Problem) -> list[str]:
    """Return the parameters that a column may set.

    These exclude the parameters that are fitted or solved for, and those whose name already means another column.
    """
    reserved = {
        *problem.fit.parameters,
        *problem.structure.solver_parameters,
        *problem.fit.observe,
        *_UNCERTAINTY_WORDS,
    }
    return [name for name in problem.structure.scope.parameters if name not in reserved]


def uncertainty_headings(quantity: str) -> list[str]:
    """Return the headings that may hold the uncertainty of a quantity, in order of preference."""
    prefixed = [f"{word}_{quantity}" for word in _UNCERTAINTY_WORDS]
    suffixed = [f"{quantity}_{word}" for word in _UNCERTAINTY_WORDS]
    return [*prefixed, *suffixed, *_UNCERTAINTY_WORDS]


def _without_uncertainty_words(heading: str) -> set[str]:
    """Return the heading, together with what remains of it without a prefix or suffix such as `sigma_`."""
    stripped = (heading.removeprefix(f"{word}_").removesuffix(f"_{word}") for word in _UNCERTAINTY_WORDS)
    return {heading, *stripped}


def table_from_file(path: PathLike, problem: Problem, chosen: Mapping[str, str]) -> DataTable:
    """Read the columns of a sensor file that mean something in the problem.

    `chosen` maps some coordinates and unknowns to the headings that the user chose for them under `fit.columns`.
    """
    structure = problem.structure

    def is_quantity_or_uncertainty(heading: str) -> bool:
        return any(measured_expression(structure, text) is not None for text in _without_uncertainty_words(heading))

    # The reader is given the likely headings by name. It asks the function above about any other heading.
    first_derivatives = [f"{unknown}_{x}" for unknown in problem.unknowns for x in problem.coordinates]
    candidates = [*problem.unknowns, *structure.scope.definitions, *first_derivatives]
    quantities = [*problem.fit.observe, *filter(is_quantity_or_uncertainty, candidates)]
    uncertainties = [heading for quantity in quantities for heading in uncertainty_headings(quantity)]
    return read_named_columns(
        path,
        problem.coordinates,
        list(dict.fromkeys([*quantities, *uncertainties])),
        is_quantity_or_uncertainty,
        problem.fit.decimal,
        declared=structure.scope.names,
        exact=experiment_parameters(problem),
        time=time_column_name(problem),
        chosen=chosen,
    )


def table_from_arrays(source: Any, problem: Problem, chosen: Mapping[str, str]) -> DataTable:
    """Make a table from a mapping of headings to arrays, a data frame, or a structured array.

    The arrays are broadcast against each other and flattened. `chosen` is as for `table_from_file`.
    """
    arrays = _arrays_by_name(source, problem, chosen)
    time = time_column_name(problem)
    for name in problem.coordinates:
        if name not in arrays:
            raise DataError(f"data: there is no column '{name}'; give one for each coordinate")
    dates = None
    if holds_timestamps(arrays.get(time)):
        # Dates and clock times are not numbers, so their indices are broadcast in their place.
        dates = list(arrays[time])
        arrays[time] = np.arange(len(dates))
    columns = _broadcast_to_columns(arrays)
    row_numbers = np.arange(1, len(columns[problem.coordinates[0]]) + 1)

    timestamps = None
    if dates is not None:
        dates = [dates[index] for index in columns.pop(time).astype(int)]
        # The other coordinates and the parameters say which sensor and experiment each row belongs to.
        identifying = (*problem.coordinates, *experiment_parameters(problem))
        identifiers = [column.real for key, column in columns.items() if key in identifying]
        with error_location("data"):
            timestamps = timestamps_from_values(dates, np.column_stack(identifiers) if identifiers else None)
    return DataTable(columns, row_numbers, [], timestamps=timestamps)


def _broadcast_to_columns(arrays: Mapping[Any, Any]) -> dict[Any, Array]:
    """Convert the arrays to float or complex, broadcast them to one shape, and flatten them."""
    try:
        # The multiplication rejects text, which `astype` would try to parse.
        numeric = [np.asarray(value) * 1.0 for value in arrays.values()]
        columns = np.broadcast_arrays(
            *(array.astype(complex if np.iscomplexobj(array) else float) for array in numeric)
        )
    except (TypeError, ValueError):
        raise DataError("data: the columns are not numbers of one length; give each the same number of rows") from None
    if any(np.isinf(column).any() for column in columns):
        raise DataError("data: a value is infinite; use NaN for a missing reading")
    return {key: column.ravel() for key, column in zip(arrays, columns, strict=True)}


def _arrays_by_name(source: Any, problem: Problem, chosen: Mapping[str, str]) -> dict[Any, Any]:
    """Return the user's arrays, each under the name that its heading stands for.

    The headings in `chosen` are renamed. A single column with a heading such as "time" becomes the time coordinate.
    """
    is_structured_array = getattr(getattr(source, "dtype", None), "names", None)
    if is_structured_array:
        source = {name: source[name] for name in source.dtype.names}
    if not hasattr(source, "items"):
        raise DataError('data is a path or a table of arrays, such as {"x": points, "u": values}')
    arrays = {key.name if isinstance(key, sp.Symbol) else key: value for key, value in source.items()}
    for heading in chosen.values():
        if heading not in arrays:
            raise DataError(f"fit.columns: {describe_unknown_choice('heading', heading, map(str, arrays))}")
    renamed = {name: arrays.pop(heading) for name, heading in chosen.items()}
    arrays |= renamed

    time = time_column_name(problem)
    declared = problem.structure.scope.names
    time_headings = [key for key in arrays if isinstance(key, str) and is_headed_time(key) and key not in declared]
    if time is not None and time not in arrays and len(time_headings) == 1:
        arrays[time] = arrays.pop(time_headings[0])
    return arrays

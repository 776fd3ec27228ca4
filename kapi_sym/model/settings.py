"""This module defines the `[solver]` and `[fit]` tables: their keys, types and defaults.

Each key has a *reader*: a function that takes the user's value, and returns it in its checked form or raises
`ProblemError`. Other modules use `read_table` and these readers for their own tables.
"""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from kapi_sym.errors import DataError, ProblemError, describe_unknown_choice, error_location, shorten
from kapi_sym.language.trees import to_tree
from kapi_sym.tables.timeline import TIME_UNITS, read_origin
from kapi_sym.tables.timestamps import timestamp_text

DISTRIBUTIONS = ("graded", "mixture", "uniform", "wall")
OPTIMIZERS = ("bayes", "random", "none")

# A number must be below this in magnitude, so that even a huge integer can be converted to a float.
_MAX_MAGNITUDE = 1e308


@dataclass(frozen=True)
class Curriculum:
    """Continuation in one parameter: it is moved from an easy value, `start`, to the problem's value."""

    parameter: str
    start: float
    step: float | None = None  # None lets the solver choose the steps adaptively.


@dataclass(frozen=True)
class Settings:
    """The `[solver]` table, whose keys the manual describes. A value of None leaves the choice to the solver."""

    tol: float | None = None
    seed: int = 0
    max_kernels: int | None = None
    max_seconds: float | None = None
    max_memory_mb: float | None = None
    max_trials: int | None = None
    distribution: Any = "graded"
    optimizer: Any = "bayes"
    batch: int = 1
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    hyperparameters: Mapping[str, float] = field(default_factory=dict)
    features: tuple[Mapping[str, Any], ...] = ()  # The equation of a curve is kept as its syntax tree.
    shrink: bool = False
    components: int = 1
    stiffness: str | float | None = None
    linearization: str = "newton"
    curriculum: Curriculum | None = None
    keep_times: tuple[float, ...] = ()

    def updated(self, changes: Mapping[str, Any]) -> "Settings":
        """Return a copy with some keys of the table checked and applied."""
        if not changes:
            return self
        return dataclasses.replace(self, **read_table(changes, _SOLVER_KEYS, "solver"))

    def require_declared_names(self, parameters: Collection[str], coordinates: Collection[str]) -> None:
        """Raise `ProblemError` if a setting names a parameter or a coordinate that the problem does not have."""
        if self.curriculum and self.curriculum.parameter not in parameters:
            choice = describe_unknown_choice("parameter", self.curriculum.parameter, parameters)
            raise ProblemError(f"solver.curriculum: {choice}")
        if isinstance(self.stiffness, str) and self.stiffness not in parameters:
            raise ProblemError(f"solver.stiffness: {describe_unknown_choice('parameter', self.stiffness, parameters)}")
        for feature in self.features:
            valid_keys = ["curve", "width"] if is_curve_feature(feature) else [*coordinates, "width"]
            invalid_keys = feature.keys() - valid_keys
            if invalid_keys:
                raise ProblemError(f"solver.features: {describe_unknown_choice('key', min(invalid_keys), valid_keys)}")

    def as_table(self) -> dict[str, Any]:
        """Return the settings that differ from the defaults, as plain data. A user's own objects are left out."""
        table = {}
        for name, default in vars(Settings()).items():
            value = getattr(self, name)
            is_user_object = name in ("distribution", "optimizer") and not isinstance(value, str)
            if value != default and not is_user_object:
                table[name] = vars(value) if isinstance(value, Curriculum) else value
        return table


@dataclass(frozen=True)
class FitSettings:
    """The `[fit]` table, whose keys the manual describes."""

    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # The bounds of each one to fit.
    data: str | None = None
    observe: Mapping[str, str] = field(default_factory=dict)
    sigma: float | None = None
    decimal: str | None = None
    method: str = "gauss-newton"
    lambda_pde: float = 1e-2
    time_unit: str | None = None
    origin: str | None = None
    columns: tuple[str, ...] | None = None

    def updated(self, changes: Mapping[str, Any]) -> "FitSettings":
        """Return a copy with some keys of the table checked and applied."""
        return dataclasses.replace(self, **read_table(changes, _FIT_KEYS, "fit"))


Reader = Callable[[Any], Any]


def read_table(table: Any, readers: Mapping[str, Reader], where: str) -> dict[str, Any]:
    """Return a table with each value checked by its key's reader. A key that has no reader is an error.

    A value of None counts as not given, and is left out. `where` is the table's key in error messages.
    """
    with error_location(where):
        for key in read_mapping(table):
            if key not in readers:
                raise ProblemError(describe_unknown_choice("key", key, readers))
    values = {}
    for key, value in table.items():
        with error_location(f"{where}.{key}"):
            if value is not None:
                values[key] = readers[key](value)
    return values


def read_mapping(value: Any) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise ProblemError(f"{shorten(value)} is not a table; write name = value pairs")
    return value


def _read_finite(value: Any) -> float:
    is_python_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    # A SymPy expression is "comparable" if it evaluates to a real number.
    is_number = is_python_number or getattr(value, "is_comparable", False)
    if not is_number or not abs(value) < _MAX_MAGNITUDE:
        raise ProblemError(f"{shorten(value)} is not a finite number; write one, without quotes")
    return float(value)


def _read_positive(value: Any) -> float:
    if _read_finite(value) <= 0:
        raise ProblemError(f"{value} is not positive; give a number above zero")
    return float(value)


def _read_times(value: Any) -> tuple[float, ...]:
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise ProblemError(f"{shorten(value)} is not a list; write the times as in [0.5, 1, 2]")
    return tuple(sorted(set(map(_read_finite, value))))


def _read_tolerance(value: Any) -> float:
    if _read_positive(value) >= 1:
        raise ProblemError(f"{value} is not below 1; tol is a relative error, such as 1e-8")
    return float(value)


def whole_number_reader(least: int, most: float = math.inf) -> Reader:
    """Return a reader of whole numbers from `least` to `most`, inclusive."""

    def read(value: Any) -> int:
        if _read_finite(value) != int(value) or not least <= value <= most:
            raise ProblemError(f"{value} is out of range; give a whole number from {least} to {most}")
        return int(value)

    return read


def read_string(value: Any) -> str:
    if not isinstance(value, str):
        raise ProblemError(f"{shorten(value)} is not text; put it in quotes")
    return value


def _read_name(value: Any) -> str:
    """Read a name that is given as text or as a SymPy symbol."""
    return read_string(getattr(value, "name", value))


def _read_flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ProblemError(f"{shorten(value)} is not a flag; write true or false")
    return value


def _choice_reader(choices: Iterable[str], *attributes: str) -> Reader:
    """Return a reader that accepts one of some names, or a user's object that has one of the `attributes`."""

    def read(value: Any) -> Any:
        if isinstance(value, str):
            is_valid = value in choices
        else:
            is_valid = any(hasattr(value, attribute) for attribute in attributes)
        if not is_valid:
            raise ProblemError(describe_unknown_choice("choice", value, choices))
        return value

    return read


def _interval_reader(strict: bool) -> Reader:
    """Return a reader of a pair [low, high]. If `strict` is set, the two may not be equal."""

    def read(value: Any) -> tuple[float, float]:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise ProblemError(f"{shorten(value)} is not a pair of bounds; write [low, high]")
        low, high = map(_read_finite, value)
        if low > high or (strict and low == high):
            raise ProblemError(f"the bounds [{low:g}, {high:g}] are reversed or equal; write [low, high]")
        return low, high

    return read


def _table_reader(reader: Reader) -> Reader:
    """Return a reader of a table whose keys are any names, and whose values are all checked by `reader`."""

    def read(table: Any) -> dict[str, Any]:
        values = {}
        for key, value in read_mapping(table).items():
            with error_location(_read_name(key)):
                values[_read_name(key)] = reader(value)
        return values

    return read


def is_curve_feature(feature: Mapping[str, Any]) -> bool:
    """Return whether an entry of `features` describes a curve, and not a position.

    A number under the key "curve" is a position, along a coordinate that happens to have that name.
    """
    return "curve" in feature and not isinstance(feature["curve"], numbers.Real)


def _read_feature(table: Any) -> dict[str, Any]:
    """Read one feature, such as {x = 0.5, width = 1e-4} or {curve = "y = x**2", width = 1e-3}."""
    table = read_mapping(table)
    read_numbers = _table_reader(_read_finite)
    if not is_curve_feature(table):
        return read_numbers(table)
    curve = table["curve"]
    with error_location("curve"):
        # The settings of a stored problem hold the curve as a syntax tree already.
        is_tree = isinstance(curve, list) and len(curve) > 1 and isinstance(curve[0], str)
        tree = list(curve) if is_tree else to_tree(curve)
    other_entries = {key: value for key, value in table.items() if key != "curve"}
    return {**read_numbers(other_entries), "curve": tree}


def _read_features(value: Any) -> tuple[Mapping[str, Any], ...]:
    """Read one feature, or a list of them."""
    tables = value if isinstance(value, list | tuple) else [value]
    features = tuple(map(_read_feature, tables))
    if not all(len(feature) > 1 and feature.get("width", 0) > 0 for feature in features):
        raise ProblemError("a feature has a place and a positive width; write [{x = 0.5, width = 1e-4}]")
    return features


def _read_curriculum(value: Any) -> Curriculum:
    if isinstance(value, Curriculum):
        return value
    table = read_table(value, {"parameter": _read_name, "start": _read_finite, "step": _read_positive}, "table")
    if not {"parameter", "start"} <= table.keys():
        raise ProblemError('a parameter and a start are needed; write {parameter = "Re", start = 1}')
    return Curriculum(**table)


def _read_origin(value: Any) -> str:
    """Return the origin of time as text. It may be given as text, or as a date or a time of TOML, Python or NumPy."""
    origin = timestamp_text(value)
    try:
        read_origin(origin)
    except DataError as failure:
        raise ProblemError(str(failure)) from None
    return origin


def _read_headings(value: Any) -> tuple[str, ...]:
    """Read a list of distinct column headings."""
    if not isinstance(value, list | tuple) or not value:
        raise ProblemError(f'{shorten(value)} is not a list of headings; write one such as ["TIMESTAMP", "AirC"]')
    headings = tuple(_read_name(heading).strip() for heading in value)
    if len(set(headings)) < len(headings) or not all(headings):
        raise ProblemError("a heading is repeated or empty; name each column once")
    return headings


def _read_stiffness(value: Any) -> float | str:
    """Read a positive number, or the name of a parameter."""
    return _read_positive(value) if isinstance(value, numbers.Real) else _read_name(value)


def _read_path(value: Any) -> str:
    return read_string(os.fspath(value) if isinstance(value, os.PathLike) else value)


# These keys say how to read a data logger's file. Both `[fit]` and the entries of `[tables]` accept them.
LOGGER_KEYS: dict[str, Reader] = {
    "time_unit": _choice_reader(TIME_UNITS),
    "origin": _read_origin,
    "columns": _read_headings,
}
_SOLVER_KEYS: dict[str, Reader] = {
    "tol": _read_tolerance,
    "seed": whole_number_reader(0, 2**32 - 1),
    "max_kernels": whole_number_reader(1),
    "max_seconds": _read_positive,
    "max_memory_mb": _read_positive,
    "max_trials": whole_number_reader(1),
    "distribution": _choice_reader(DISTRIBUTIONS, "layout"),
    "optimizer": _choice_reader(OPTIMIZERS, "__call__", "ask"),
    "batch": whole_number_reader(1, 1000),
    "bounds": _table_reader(_interval_reader(strict=False)),
    "hyperparameters": _table_reader(_read_finite),
    "features": _read_features,
    "shrink": _read_flag,
    "components": whole_number_reader(1, 100),
    "stiffness": _read_stiffness,
    "linearization": _choice_reader(("newton", "picard")),
    "curriculum": _read_curriculum,
    "keep_times": _read_times,
}
_FIT_KEYS: dict[str, Reader] = {
    "parameters": _table_reader(_interval_reader(strict=True)),
    "data": _read_path,
    "observe": _table_reader(read_string),
    "sigma": _read_positive,
    "decimal": _choice_reader((".", ",")),
    "method": _choice_reader(("gauss-newton", "paper")),
    "lambda_pde": _read_positive,
    **LOGGER_KEYS,
}

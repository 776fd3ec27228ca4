"""The `[solver]` and `[fit]` tables: their keys, types and defaults."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from kapi_sym.errors import DataError, ProblemError, located, shorten, unknown_choice
from kapi_sym.language.trees import to_tree
from kapi_sym.tables.timeline import TIME_UNITS, read_origin
from kapi_sym.tables.timestamps import text_of

DISTRIBUTIONS = ("graded", "mixture", "uniform", "wall")
OPTIMIZERS = ("bayes", "random", "none")


@dataclass(frozen=True)
class Curriculum:
    parameter: str
    start: float
    step: float | None = None  # None chooses the steps adaptively


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the solver."""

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
    features: tuple[Mapping[str, Any], ...] = ()  # a curve is kept as its syntax tree
    shrink: bool = False
    components: int = 1
    stiffness: str | float | None = None
    linearization: str = "newton"
    curriculum: Curriculum | None = None

    def updated(self, changes: Mapping[str, Any]) -> "Settings":
        return dataclasses.replace(self, **read_table(changes, _SOLVER_KEYS, "solver")) if changes else self

    def as_table(self) -> dict[str, Any]:
        """What differs from the defaults, as plain data; a user's own objects are left out."""
        table = {}
        for name, default in vars(Settings()).items():
            value = getattr(self, name)
            if value != default and (name not in ("distribution", "optimizer") or isinstance(value, str)):
                table[name] = vars(value) if isinstance(value, Curriculum) else value
        return table


@dataclass(frozen=True)
class FitSettings:
    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)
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
        return dataclasses.replace(self, **read_table(changes, _FIT_KEYS, "fit"))


Reader = Callable[[Any], Any]


def read_table(table: Any, readers: Mapping[str, Reader], where: str) -> dict[str, Any]:
    """Each value checked by its key's reader; None means not given."""
    with located(where):
        for key in mapping(table):
            if key not in readers:
                raise ProblemError(unknown_choice("key", key, readers))
    values = {}
    for key, value in table.items():
        with located(f"{where}.{key}"):
            if value is not None:
                values[key] = readers[key](value)
    return values


def mapping(value: Any) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise ProblemError(f"{shorten(value)} is not a table; write name = value pairs")
    return value


def finite(value: Any) -> float:
    plain = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (plain or getattr(value, "is_comparable", False)) or not abs(value) < 1e308:
        raise ProblemError(f"{shorten(value)} is not a finite number; write one, without quotes")
    return float(value)


def _positive(value: Any) -> float:
    if finite(value) <= 0:
        raise ProblemError(f"{value} is not positive; give a number above zero")
    return float(value)


def _tolerance(value: Any) -> float:
    if _positive(value) >= 1:
        raise ProblemError(f"{value} is not below 1; tol is a relative error, such as 1e-8")
    return float(value)


def whole(least: int, most: float = math.inf) -> Reader:
    def read(value: Any) -> int:
        if finite(value) != int(value) or not least <= value <= most:
            raise ProblemError(f"{value} is out of range; give a whole number from {least} to {most}")
        return int(value)

    return read


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise ProblemError(f"{shorten(value)} is not text; put it in quotes")
    return value


def _name(value: Any) -> str:
    return text(getattr(value, "name", value))


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ProblemError(f"{shorten(value)} is not a flag; write true or false")
    return value


def _choice(choices: Iterable[str], *own: str) -> Reader:
    """One of some names, or a user's object with one of the attributes `own`."""

    def read(value: Any) -> Any:
        if not (value in choices if isinstance(value, str) else any(hasattr(value, name) for name in own)):
            raise ProblemError(unknown_choice("choice", value, choices))
        return value

    return read


def _interval(strict: bool) -> Reader:
    def read(value: Any) -> tuple[float, float]:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise ProblemError(f"{shorten(value)} is not a pair of bounds; write [low, high]")
        low, high = map(finite, value)
        if low > high or (strict and low == high):
            raise ProblemError(f"the bounds [{low:g}, {high:g}] are reversed or equal; write [low, high]")
        return low, high

    return read


def _named(reader: Reader) -> Reader:
    def read(table: Any) -> dict[str, Any]:
        values = {}
        for key, value in mapping(table).items():
            with located(_name(key)):
                values[_name(key)] = reader(value)
        return values

    return read


def names_curve(feature: Mapping[str, Any]) -> bool:
    """A number under `curve` is the place along a coordinate of that name."""
    return not isinstance(feature.get("curve", 0.0), numbers.Real)


def _feature(table: Any) -> dict[str, Any]:
    if not names_curve(table := mapping(table)):
        return _named(finite)(table)
    with located("curve"):
        stored = isinstance(curve := table["curve"], list) and len(curve) > 1 and isinstance(curve[0], str)
        tree = list(curve) if stored else to_tree(curve)
    return {**_named(finite)({key: value for key, value in table.items() if key != "curve"}), "curve": tree}


def _features(value: Any) -> tuple[Mapping[str, Any], ...]:
    features = tuple(map(_feature, value if isinstance(value, list | tuple) else [value]))
    if not all(len(feature) > 1 and feature.get("width", 0) > 0 for feature in features):
        raise ProblemError("a feature has a place and a positive width; write [{x = 0.5, width = 1e-4}]")
    return features


def _curriculum(value: Any) -> Curriculum:
    if isinstance(value, Curriculum):
        return value
    table = read_table(value, {"parameter": _name, "start": finite, "step": _positive}, "table")
    if not {"parameter", "start"} <= table.keys():
        raise ProblemError('a parameter and a start are needed; write {parameter = "Re", start = 1}')
    return Curriculum(**table)


def _origin(value: Any) -> str:
    """Text, or a date or a time of TOML, Python or NumPy."""
    origin = text_of(value)
    try:
        read_origin(origin)
    except DataError as failure:
        raise ProblemError(str(failure)) from None
    return origin


def _headings(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise ProblemError(f'{shorten(value)} is not a list of headings; write one such as ["TIMESTAMP", "AirC"]')
    headings = tuple(_name(heading).strip() for heading in value)
    if len(set(headings)) < len(headings) or not all(headings):
        raise ProblemError("a heading is repeated or empty; name each column once")
    return headings


LOGGER_KEYS: dict[str, Reader] = {"time_unit": _choice(TIME_UNITS), "origin": _origin, "columns": _headings}
_SOLVER_KEYS: dict[str, Reader] = {
    "tol": _tolerance,
    "seed": whole(0, 2**32 - 1),
    "max_kernels": whole(1),
    "max_seconds": _positive,
    "max_memory_mb": _positive,
    "max_trials": whole(1),
    "distribution": _choice(DISTRIBUTIONS, "layout"),
    "optimizer": _choice(OPTIMIZERS, "__call__", "ask"),
    "batch": whole(1, 1000),
    "bounds": _named(_interval(strict=False)),
    "hyperparameters": _named(finite),
    "features": _features,
    "shrink": _flag,
    "components": whole(1, 100),
    "stiffness": lambda value: _positive(value) if isinstance(value, numbers.Real) else _name(value),
    "linearization": _choice(("newton", "picard")),
    "curriculum": _curriculum,
}
_FIT_KEYS: dict[str, Reader] = {
    "parameters": _named(_interval(strict=True)),
    "data": lambda value: text(os.fspath(value) if isinstance(value, os.PathLike) else value),
    "observe": _named(text),
    "sigma": _positive,
    "decimal": _choice((".", ",")),
    "method": _choice(("gauss-newton", "paper")),
    "lambda_pde": _positive,
    **LOGGER_KEYS,
}

"""Compiles small loops over arrays that are written in this package, such as those that every time step runs.

A NumPy operation costs about a microsecond however small its arrays are, and a time step needs hundreds. A function
that is marked with `compiled_loop` does the work of many for the cost of one. It does not depend on the problem, so it
is compiled once for each combination of array types, and then comes from the disk cache (`native.py`).

Such a function must keep to these rules:

- Each parameter is annotated as `Array`, `float` or `int`. The result is a float or None.
- It allocates nothing and raises nothing. It reads and writes single elements, of arrays that the caller supplies.
- No index is checked, so its ranges must come from the shapes of the arrays.
- It calls only `math`, the built-in functions of numbers, and plain functions such as `maximum`.

The machine code receives the arrays as Python objects (`array_objects.py`). Looking up their addresses in Python would
take longer than most of these loops do.
"""

import ctypes
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from kapi_sym.compiler import native

_Function = TypeVar("_Function", bound=Callable[..., float | None])

# The machine code returns this number, and does nothing else, if an array is not of the kind that it was compiled for.
_MISMATCH = -sys.float_info.max
_NUMBA_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
_SCALAR_TYPES = {float: (ctypes.c_double, "float64"), int: (ctypes.c_int64, "int64")}

_ENTRY_TEMPLATE = '''"""The entry point of the compiled loop {name}, for arguments of the kinds {kinds}."""

@numba.cfunc(numba.float64(numba.intp, {types}), **options)
def entry(ndarray, {parameters}):
    if not ({tests}):
        return {mismatch!r}
    result = loop({arguments})
    return {result}
'''


class _ArrayKind(NamedTuple):
    """What machine code assumes of an array, besides that it is C-contiguous."""

    character: str  # NumPy's code for the type of the elements
    ndim: int


def maximum(first: float, second: float) -> float:
    """Return the larger of two numbers, or NaN if either is NaN. The built-in `max` could hide a NaN."""
    return second if second > first or second != second else first


def add_multiple(target: Any, factor: complex, vector: Any) -> None:
    """Add `factor` times the first entries of `vector` to the vector `target`, from within a compiled loop."""
    for k in range(len(target)):
        target[k] += factor * vector[k]


def compiled_loop(function: _Function) -> _Function:
    """Return a function that runs `function` as machine code. It is compiled, or loaded, when it is first called."""
    annotations = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    variants: dict[tuple[_ArrayKind | type, ...], Callable[..., float]] = {}

    def no_variant(*arguments: object) -> float:
        return _MISMATCH

    latest: Callable[..., float] = no_variant

    @functools.wraps(function)
    def call(*arguments: Any) -> float:
        # Nearly every call has the same kinds of arrays as the one before it.
        result = latest(np.ndarray, *arguments)
        return result if result != _MISMATCH else call_with_other_kinds(arguments)

    def call_with_other_kinds(arguments: Sequence[Any]) -> float:
        nonlocal latest
        prepared = []
        kinds: list[_ArrayKind | type] = []
        for argument, annotation in zip(arguments, annotations, strict=True):
            if annotation in _SCALAR_TYPES:
                prepared.append(argument)
                kinds.append(annotation)
            else:
                prepared.append(np.ascontiguousarray(argument))
                kinds.append(_ArrayKind(prepared[-1].dtype.char, prepared[-1].ndim))
        key = tuple(kinds)
        if key not in variants:
            variants[key] = _load(function, key)
        latest = variants[key]
        result = variants[key](np.ndarray, *prepared)
        for argument, copy in zip(arguments, prepared, strict=True):
            if copy is not argument and isinstance(argument, np.ndarray) and argument.flags.writeable:
                argument[...] = copy  # The loop may have written to it.
        return result

    return cast(_Function, call)


def _load(function: Any, kinds: Sequence[_ArrayKind | type]) -> Callable[..., float]:
    """Return the machine code of a function for arguments of these kinds. It takes the class `ndarray` before them."""
    description = f"{_generator_hash()}{kinds}{[_behavior(part) for part in _with_callees(function)]}"
    address = native.load_addresses(description, ["entry"], lambda: _entry_source(function, kinds))["entry"]
    types = [ctypes.py_object if isinstance(kind, _ArrayKind) else _SCALAR_TYPES[kind][0] for kind in kinds]
    return ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.py_object, *types)(address)


@functools.cache
def _generator_hash() -> str:
    """Return a text that identifies the code which makes the entry points, and the meaning of Python's bytecode."""
    files = Path(__file__), Path(__file__).with_name("array_objects.py")
    return sys.version + hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _behavior(function: Any) -> list[object]:
    """Return all that decides what a function does: its bytecode, and the global numbers that Numba freezes in it."""
    code = function.__code__
    used_globals = [function.__globals__.get(name) for name in code.co_names]
    numbers = [value for value in used_globals if isinstance(value, int | float)]
    return [function.__qualname__, code.co_code, code.co_consts, code.co_names, numbers]


def _with_callees(function: Any) -> list[Any]:
    """Return a function, followed by the plain functions that it calls, directly or through others."""
    functions = [function]
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if inspect.isfunction(callee):
            functions += _with_callees(callee)
    return functions


@functools.cache
def _register(function: Any) -> None:
    """Let Numba compile calls of a plain function."""
    from numba.extending import register_jitable

    register_jitable(**_NUMBA_OPTIONS)(function)


def _entry_source(function: Any, kinds: Sequence[_ArrayKind | type]) -> native.Source:
    """Return the source of a C function that checks the kinds of its arrays, and then calls `function`."""
    import numba

    from kapi_sym.compiler.array_objects import array_test, array_view

    for callee in _with_callees(function)[1:]:
        _register(callee)
    loop = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_NUMBA_OPTIONS)(function)
    namespace = {"numba": numba, "loop": loop, "options": _NUMBA_OPTIONS}
    types, tests, arguments = [], [], []
    for k, kind in enumerate(kinds):
        if isinstance(kind, _ArrayKind):
            namespace |= {f"test{k}": array_test(*kind), f"view{k}": array_view(*kind)}
            types.append("numba.intp")
            tests.append(f"test{k}(a{k}, ndarray)")
            arguments.append(f"view{k}(a{k})")
        else:
            types.append(f"numba.{_SCALAR_TYPES[kind][1]}")
            arguments.append(f"a{k}")
    text = _ENTRY_TEMPLATE.format(
        name=f"{function.__module__}.{function.__qualname__}",
        kinds=kinds,
        types=", ".join(types),
        parameters=", ".join(f"a{k}" for k in range(len(kinds))),
        tests=" & ".join(tests),
        mismatch=_MISMATCH,
        arguments=", ".join(arguments),
        result="0.0" if function.__annotations__["return"] is None else "result",
    )
    return native.Source(text, namespace)

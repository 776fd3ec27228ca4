"""Compiles small loops over arrays that are written in this package, such as those that every time step runs.

A NumPy operation costs about a microsecond however small its arrays are, and a time step needs hundreds. A function
that is marked with `compiled_loop` does the work of many for the cost of one. It does not depend on the problem, so it
is compiled once for each combination of array types, and then comes from the disk cache (`native.py`).

Such a function must keep to these rules:

- Each parameter is annotated as `Array` or `float`. The result is a float or None.
- It allocates nothing and raises nothing. It reads and writes single elements, of arrays that the caller supplies.
- No index is checked, so its ranges must come from the shapes of the arrays.
- It calls only `math`, the built-in functions of numbers, and plain functions such as `maximum`.

The machine code receives the tuple of arguments as a Python object (`python_objects.py`). Converting them one by one
with ctypes would take longer than most of these loops do.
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

# The machine code returns this number, and does nothing else, if it was compiled for another kind of argument.
_MISMATCH = -sys.float_info.max
_NUMBA_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
# The machine code compares the class of each argument with these, whose addresses differ from process to process.
_CLASSES = (np.ndarray, float, np.float64)
_PROTOTYPE = ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.py_object, ctypes.py_object)

_ENTRY_TEMPLATE = '''"""The entry point of {name}, for the arguments {kinds}."""

@numba.cfunc(numba.float64(numba.intp, numba.intp), **options)
def entry(classes, arguments):
    ndarray, python_float, numpy_float = item(classes, 0), item(classes, 1), item(classes, 2)
    {items}
    if not ({tests}):
        return {mismatch!r}
    result = loop({values})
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
    is_float = [parameter.annotation is float for parameter in inspect.signature(function).parameters.values()]
    num_parameters = len(is_float)
    variants: dict[tuple[_ArrayKind | None, ...], Callable[..., float]] = {}
    latest: Callable[..., float] | None = None

    @functools.wraps(function)
    def call(*arguments: Any) -> float:
        # Nearly every call has the same kinds of arrays as the one before it.
        if latest is not None and len(arguments) == num_parameters:
            result = latest(_CLASSES, arguments)
            if result != _MISMATCH:
                return result
        return call_with_other_kinds(arguments)

    def call_with_other_kinds(arguments: Sequence[Any]) -> float:
        nonlocal latest
        prepared = tuple(
            float(argument) if takes_float else np.ascontiguousarray(argument)
            for argument, takes_float in zip(arguments, is_float, strict=True)
        )
        kinds = tuple(
            None if isinstance(argument, float) else _ArrayKind(argument.dtype.char, argument.ndim)
            for argument in prepared
        )
        if kinds not in variants:
            variants[kinds] = _load(function, kinds)
        latest = variants[kinds]
        result = variants[kinds](_CLASSES, prepared)
        for argument, copy in zip(arguments, prepared, strict=True):
            if copy is not argument and isinstance(argument, np.ndarray) and argument.flags.writeable:
                argument[...] = copy  # The loop may have written to it.
        return result

    return cast(_Function, call)


def _load(function: Any, kinds: Sequence[_ArrayKind | None]) -> Callable[..., float]:
    """Return the machine code of a function for arguments of these kinds, where None stands for a float."""
    description = f"{_generator_hash()}{kinds}{[_behavior(part) for part in _with_callees(function)]}"
    return _PROTOTYPE(native.load_addresses(description, ["entry"], lambda: _entry_source(function, kinds))["entry"])


@functools.cache
def _generator_hash() -> str:
    """Return a text that identifies the code which makes the entry points, and the meaning of Python's bytecode."""
    files = Path(__file__), Path(__file__).with_name("python_objects.py")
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


def _entry_source(function: Any, kinds: Sequence[_ArrayKind | None]) -> native.Source:
    """Return the source of a C function that checks the kinds of its arguments, and then calls `function`."""
    import numba

    from kapi_sym.compiler import python_objects

    for callee in _with_callees(function)[1:]:
        _register(callee)
    namespace = {
        "numba": numba,
        "options": _NUMBA_OPTIONS,
        "loop": numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_NUMBA_OPTIONS)(function),
        "item": python_objects.item,
        "class_of": python_objects.class_of,
        "float_value": python_objects.float_value,
    }
    tests, values = [], []
    for k, kind in enumerate(kinds):
        if kind is None:
            tests.append(f"((class_of(a{k}) == python_float) | (class_of(a{k}) == numpy_float))")
            values.append(f"float_value(a{k})")
        else:
            namespace |= {f"test{k}": python_objects.array_test(*kind), f"view{k}": python_objects.array_view(*kind)}
            tests.append(f"test{k}(a{k}, ndarray)")
            values.append(f"view{k}(a{k})")
    text = _ENTRY_TEMPLATE.format(
        name=f"{function.__module__}.{function.__qualname__}",
        kinds=kinds,
        items="; ".join(f"a{k} = item(arguments, {k})" for k in range(len(kinds))),
        tests=" & ".join(tests),
        mismatch=_MISMATCH,
        values=", ".join(values),
        result="0.0" if function.__annotations__["return"] is None else "result",
    )
    return native.Source(text, namespace)

"""Generates the machine code with which a compiled loop reads its arguments, which are Python objects in a tuple.

The code takes each object's address, and reads the fields of its C structure. The macros of Python's and NumPy's C
interfaces read the same fields in every extension module.

Importing this module imports Numba, which is slow. So `loops.py` does that only when it has to compile.
"""

import ctypes
import functools
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

# These are the offsets, in bytes, of the fields of any object, of a tuple, and of a float.
_WORD = ctypes.sizeof(ctypes.c_void_p)
_CLASS = object.__basicsize__ - _WORD
_ITEMS = tuple.__basicsize__
_FLOAT_VALUE = object.__basicsize__
# These are those of PyArrayObject. The last is that of a field of PyArray_Descr.
_DATA = object.__basicsize__
_NDIM = _DATA + _WORD
_SHAPE = _DATA + 2 * _WORD
_DTYPE = _DATA + 5 * _WORD
_FLAGS = _DATA + 6 * _WORD
_DTYPE_CHARACTER = object.__basicsize__ + _WORD + 1
_C_CONTIGUOUS_FLAG = 1


def _read(context: Any, builder: Any, address: Any, offset: int, number_type: Any = numba.intp) -> Any:
    """Emit the instructions that load the number which lies `offset` bytes after an address."""
    pointer_type = context.get_value_type(number_type).as_pointer()
    return builder.load(builder.inttoptr(builder.add(address, address.type(offset)), pointer_type))


@intrinsic
def item(context: Any, address: Any, index: Any) -> Any:
    """Return the address of an item of the tuple at `address`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, index = arguments
        return _read(context, builder, builder.add(address, builder.mul(index, index.type(_WORD))), _ITEMS)

    return numba.intp(numba.intp, numba.intp), generate


@intrinsic
def class_of(context: Any, address: Any) -> Any:
    """Return the address of the class of the object at `address`."""
    return numba.intp(address), lambda context, builder, _, arguments: _read(context, builder, arguments[0], _CLASS)


@intrinsic
def float_value(context: Any, address: Any) -> Any:
    """Return the value of the float at `address`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _read(context, builder, arguments[0], _FLOAT_VALUE, numba.float64)

    return numba.float64(address), generate


@functools.cache
def array_test(character: str, ndim: int) -> Any:
    """Return a Numba function of the addresses of an object and of the class `ndarray`.

    It says whether the object is a C-contiguous array with `ndim` axes, whose type has NumPy's code `character`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, ndarray = arguments
        is_array = builder.icmp_unsigned("==", _read(context, builder, address, _CLASS), ndarray)
        class_block = builder.block
        with builder.if_then(is_array):  # Another object does not have the other fields.
            flags = _read(context, builder, address, _FLAGS, numba.intc)
            dtype = _read(context, builder, address, _DTYPE)
            fields_and_values = [
                (builder.and_(flags, flags.type(_C_CONTIGUOUS_FLAG)), _C_CONTIGUOUS_FLAG),
                (_read(context, builder, address, _NDIM, numba.intc), ndim),
                (_read(context, builder, dtype, _DTYPE_CHARACTER, numba.uint8), ord(character)),
            ]
            tests = [builder.icmp_unsigned("==", field, field.type(value)) for field, value in fields_and_values]
            has_kind = functools.reduce(builder.and_, tests)
            fields_block = builder.block
        result = builder.phi(is_array.type)
        result.add_incoming(is_array, class_block)
        result.add_incoming(has_kind, fields_block)
        return result

    return intrinsic(lambda context, address, ndarray: (numba.boolean(address, ndarray), generate))


@functools.cache
def array_view(character: str, ndim: int) -> Any:
    """Return a Numba function that gives the array at an address. The array must have passed `array_test`."""
    dtype = np.dtype(character)
    array_type = numba.types.Array(numba.from_dtype(dtype), ndim, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (address,) = arguments
        lengths = _read(context, builder, address, _SHAPE)
        shape = [_read(context, builder, lengths, axis * _WORD) for axis in range(ndim)]
        item_size = context.get_constant(numba.intp, dtype.itemsize)
        strides = [item_size]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(array_type)(context, builder)
        data = builder.inttoptr(_read(context, builder, address, _DATA), array.data.type)
        populate_array(array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None)
        return array._getvalue()

    return intrinsic(lambda context, address: (array_type(address), generate))

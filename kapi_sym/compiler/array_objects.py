"""Generates the machine code with which a compiled loop reads a NumPy array from its Python object.

The code takes the object's address, and reads the fields of NumPy's C structure. The macros of NumPy's C interface read
the same fields in every extension module, so their places do not change between releases.

Importing this module imports Numba, which is slow. So `loops.py` does that only when it has to compile.
"""

import ctypes
import functools
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

# These are the offsets, in bytes, of some fields of PyArrayObject. The last is that of a field of PyArray_Descr.
_WORD = ctypes.sizeof(ctypes.c_void_p)
_CLASS = object.__basicsize__ - _WORD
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

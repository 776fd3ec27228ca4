"""Loops of the package run as machine code, for whatever arrays they are given."""

import ast
import math
import subprocess
import sys

import numpy as np
import pytest

from kapi_sym.arrays import Array
from kapi_sym.compiler.loops import add_multiple, compiled_loop, maximum


@compiled_loop
def accumulate(matrix: Array, factor: float, total: Array) -> float:
    largest = 0.0
    for row in range(len(matrix)):
        add_multiple(total, factor, matrix[row])
        largest = maximum(largest, abs(matrix[row, 0]))
    return largest


MATRIX = np.arange(6.0).reshape(3, 2)


def test_a_loop_follows_the_types_of_its_arrays():
    for matrix in (MATRIX, 1j * MATRIX, MATRIX):
        total = np.zeros(2, matrix.dtype)
        assert accumulate(matrix, 2.0, total) == 4
        assert np.array_equal(total, 2 * matrix.sum(axis=0))


@pytest.mark.parametrize("factor", [2, 2.0, np.float64(2), np.int32(2)])
def test_any_real_number_is_a_float(factor):
    total = np.zeros(2)
    accumulate(MATRIX, factor, total)
    assert total.tolist() == [12, 18]


def test_strided_arrays_are_read_and_written():
    storage = np.zeros(4)
    accumulate(np.asfortranarray(MATRIX), 1.0, storage[::2])
    assert storage.tolist() == [6, 0, 9, 0]


def test_a_wrong_number_of_arguments_is_refused():
    accumulate(MATRIX, 1.0, np.zeros(2))
    with pytest.raises(ValueError):
        accumulate(MATRIX, 1.0)


def test_a_maximum_hides_no_nan():
    for row in range(3):
        matrix = MATRIX.copy()
        matrix[row, 0] = np.nan
        assert math.isnan(accumulate(matrix, 1.0, np.zeros(2)))


def test_a_second_process_integrates_without_importing_numba():
    script = """
import sys
import kapi_sym as ks
conditions = {"t = 0": "u = sin(pi*x)", "boundary": "u = 0"}
domain = {"x": (0, 1), "t": (0, 0.1)}
solution = ks.solve(ks.Problem(["u_t = u_xx - u^3"], domain, conditions, unknowns=["u"], time="t"))
print((solution.status, "numba" in sys.modules))
"""
    for _ in range(2):
        result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert ast.literal_eval(result.stdout) == ("converged", False)

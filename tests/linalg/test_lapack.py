import ctypes

import numpy as np
import pytest

from kapi_sym.linalg import lapack


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_each_type_goes_to_its_own_routine(dtype):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 9, 4))
    matrix = (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)
    triangle, _ = lapack.factorize_block(np.array(matrix[:6], order="F"), 2)
    lapack.fold_in_rows(triangle, np.array(matrix[6:], order="F"), 2)
    assert triangle.conj().T @ triangle == pytest.approx(matrix.conj().T @ matrix, abs=200 * float(np.finfo(dtype).eps))


def test_a_wrong_type_or_size_is_not_passed_over():
    with pytest.raises(TypeError, match="float16"):
        lapack.factorize_block(np.ones((3, 2), np.float16, order="F"), 2)
    with pytest.raises(ValueError, match="(?i)dtpqrt"):
        lapack.fold_in_rows(np.eye(2, order="F"), np.ones((3, 2), order="F"), 2, trapezoid=3)


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_the_width_of_an_integer_is_the_librarys(integer, monkeypatch):
    def ilaver(*addresses):
        for address, number in zip(addresses, (3, 12, 0), strict=True):
            integer.from_address(address).value = number

    monkeypatch.setattr(lapack, "_routine", lambda name: ilaver)
    assert lapack._integer_type.__wrapped__() is integer

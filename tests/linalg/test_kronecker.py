"""Kronecker products and sums, and GMRES, against dense matrices."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kapi_sym.linalg.kronecker import apply_factors, solve_kronecker_sum
from kapi_sym.linalg.krylov import gmres

SHAPES = st.lists(st.integers(1, 5), min_size=1, max_size=3)
SEEDS = st.integers(0, 10**6)


@given(SHAPES, SEEDS)
def test_factors_act_as_their_kronecker_product(shape, seed):
    random = np.random.default_rng(seed)
    matrices = [random.normal(size=(random.integers(1, 6), length)) for length in shape]
    tensor = random.normal(size=shape)
    expected = functools.reduce(np.kron, matrices) @ tensor.ravel()
    assert apply_factors(matrices, tensor).ravel() == pytest.approx(expected)


@given(SHAPES, SEEDS)
def test_a_sum_of_triangular_and_diagonal_factors_is_solved(shape, seed):
    random = np.random.default_rng(seed)
    triangles = [np.triu(random.normal(size=(n, n)) + 1j * random.normal(size=(n, n))) + 6 * np.eye(n) for n in shape]
    factors = [triangle if random.random() < 0.6 else triangle.diagonal() for triangle in triangles]
    right = random.normal(size=shape)
    solution = solve_kronecker_sum(factors, right, 0.5)
    product = 0.5 * solution
    for axis, factor in enumerate(factors):
        matrices = [np.eye(n) for n in shape]
        matrices[axis] = factor if factor.ndim == 2 else np.diag(factor)
        product = product + apply_factors(matrices, solution)
    assert product == pytest.approx(right)


@given(SEEDS, st.booleans())
def test_gmres_reports_its_true_residual(seed, is_complex):
    random = np.random.default_rng(seed)
    matrix = np.eye(30) + (random.normal(size=(30, 30)) + is_complex * 1j * random.normal(size=(30, 30))) / 12
    matrix = matrix if is_complex else matrix.real
    right = random.normal(size=30).astype(matrix.dtype)
    cycle = gmres(matrix.__matmul__, right, 9, lambda norms: False)
    assert np.linalg.norm(matrix @ cycle.solution - right) == pytest.approx(cycle.residual_norms[-1], rel=1e-6)
    assert cycle.residual_norms[-1] < 0.2 * cycle.residual_norms[0]


def test_gmres_finds_a_small_singular_value():
    diagonal = np.append(1e-4, np.linspace(0.8, 1.2, 50))
    cycle = gmres(diagonal.__mul__, np.ones(51), 40, lambda norms: norms[-1] < 1e-9)
    assert cycle.smallest_singular_value == pytest.approx(1e-4, rel=1e-3)
    assert cycle.solution == pytest.approx(1 / diagonal, rel=1e-4)

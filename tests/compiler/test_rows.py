import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import SQUARE, bundled, stated

from kapi_sym.compiler.assembly import assembler
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs

RANDOM = np.random.default_rng(0)
POINTS, CENTERS, WIDTHS = RANDOM.random((70, 2)), RANDOM.random((9, 2)), RANDOM.uniform(0.05, 0.5, (9, 2))
COEFFICIENTS = st.sampled_from(["1", "-2.5*k", "x*y", "exp(-x)", "besselj(0, k*y)", "1/(1 + x**2)"])
TERMS = st.tuples(COEFFICIENTS, st.integers(0, 3), st.integers(0, 2), st.booleans())


def block(instance, jets=None, linearization="newton"):
    """(equation, unknown, point, kernel)."""
    coefficients = instance.program.interior.evaluate(Inputs(POINTS, instance.values, jets), linearization)[1]
    rows = instance.program.assembler.rows
    return np.array(
        [[rows(POINTS, CENTERS, WIDTHS, a) for a in by_unknown] for by_unknown in coefficients.transpose(2, 0, 1, 3)]
    )


@settings(max_examples=4)
@given(st.lists(TERMS, min_size=1, max_size=3))
def test_rows_of_a_random_operator_equal_direct_differentiation(terms):
    x, y, k, cx, cy, wx, wy = symbols = sp.symbols("x y k cx cy wx wy")
    kernel, text, direct = sp.exp(-((x - cx) ** 2) / (2 * wx**2) - (y - cy) ** 2 / (2 * wy**2)), "7*u", 0
    for coefficient, nx, ny, inside in terms:
        a = sp.sympify(coefficient)
        text += (
            f" + diff(({coefficient})*u, x, {nx}, y, {ny})"
            if inside
            else f" + ({coefficient})*diff(u, x, {nx}, y, {ny})"
        )
        direct += (a * kernel).diff(x, nx, y, ny) if inside else a * kernel.diff(x, nx, y, ny)
    expected = sp.lambdify(symbols, 7 * kernel + direct)(POINTS[:, :1], POINTS[:, 1:], 1.7, *CENTERS.T, *WIDTHS.T)
    got = block(Instance.of(stated(text, SQUARE, parameters={"k": 1.7})))[0, 0]
    assert np.abs(got - expected).max() < 1e-13 * np.abs(expected).max()


def test_the_exponential_is_accurate_and_its_far_tail_is_zero():
    x = np.linspace(0, 60, 100_001)
    got = assembler(((0,),)).rows(x[:, None], np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, len(x))))[:, 0]
    near = x < 14
    assert (np.abs(got / np.exp(-(np.minimum(x, 14) ** 2) / 2) - 1) < 3e-16 * (2 + x**2))[near].all()
    assert not got[x > 14.2].any()


def test_sums_and_norms_agree_with_the_rows_on_every_core():
    points, centers = RANDOM.random((2001, 2)), RANDOM.random((601, 2))
    widths, c, compiled = np.full_like(centers, 0.02), RANDOM.normal(size=601), assembler(((0, 0), (2, 0), (0, 2)))
    for k, weights in enumerate(np.eye(3)):
        rows = compiled.rows(points, centers, widths, np.outer(weights, np.ones(2001)))
        assert compiled.sums(points, centers, widths, c)[k] == pytest.approx(rows @ c, abs=1e-10)
        assert compiled.norms(points, centers, widths)[k] == pytest.approx(np.linalg.norm(rows, axis=1))


def test_picard_on_navier_stokes_gives_the_papers_blocks():
    instance = Instance.of(bundled("paper/cavity"))
    jets = RANDOM.normal(size=(3, len(instance.program.derivatives), len(POINTS)))
    m, n = 1 / (np.sqrt(2) * WIDTHS.T)
    alpha, beta, x, y = -m * CENTERS[:, 0], -n * CENTERS[:, 1], POINTS[:, :1], POINTS[:, 1:]
    kernel = np.exp(-((m * x + alpha) ** 2) - (n * y + beta) ** 2)
    m_u1, m_v1, zero = -2 * kernel * m * (m * x + alpha), -2 * kernel * n * (n * y + beta), 0 * kernel
    viscous = 2 * kernel / 100 * (m**2 * (1 - 2 * (m * x + alpha) ** 2) + n**2 * (1 - 2 * (n * y + beta) ** 2))
    m_u2 = jets[0, 0, :, None] * m_u1 + jets[1, 0, :, None] * m_v1 + viscous
    expected = np.array([[m_u1, m_v1, zero], [m_u2, zero, m_u1], [zero, m_u2, m_v1]])
    assert block(instance, jets, "picard") == pytest.approx(expected, abs=1e-12)


def test_newton_coefficients_are_the_residuals_derivative():
    instance = Instance.of(stated("div(grad(u)/sqrt(1 + u_x**2)) + exp(u)*abs(u_y)", SQUARE))
    jets, change = RANDOM.normal(size=(2, 1, len(instance.program.derivatives), len(POINTS)))
    above, below, (_, a) = (
        instance.program.interior.evaluate(Inputs(POINTS, [], jets + h * change)) for h in (1e-6, -1e-6, 0)
    )
    assert (above[0] - below[0])[0] / 2e-6 == pytest.approx((a[:, :, 0] * change).sum(axis=(0, 1)), abs=1e-6)


@pytest.mark.parametrize(
    ("equation", "linear"),
    [("diff(exp(x)*u_x, x) - 1", True), ("u_xx + sign(u)", False), ("u_xx + I*conjugate(u)", False)],
)
def test_linearity_is_recognised(equation, linear):
    assert Instance.of(stated(equation)).program.linear == linear

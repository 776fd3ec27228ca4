"""Eigenvalues and modes, against closed forms and published figures."""

import csv
import json
import runpy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from support.problems import LINE, ROOT, SQUARE, ZERO, stated, time_dependent

import kapi_sym as ks
from kapi_sym.cli.main import main

N = np.arange(1, 5)
FREE, WHOLE = {"boundary": "u_x = 0"}, {"x": ("-inf", "inf")}
CLAMPED = np.array([4.730040744863, 7.853204624096, 10.995607838002, 14.137165491257])
LINES = {
    "a zero eigenvalue": ("-u_xx = lambda*u", LINE, FREE, (np.pi * (N - 1)) ** 2, {}),
    "double values": ("-u_xx = lambda*u", LINE, {}, (2 * np.pi * (N // 2)) ** 2, {"periodic": "x"}),
    "fourth order": ("u_xxxx = lambda*u", LINE, {"boundary": ["u", "u_x"]}, CLAMPED**4, {}),
    "far below zero": ("-u_xx - 1e4*u = lambda*u", LINE, ZERO, (np.pi * N) ** 2 - 1e4, {}),
    "not symmetric": ("-u_xx + 8*u_x = lambda*u", LINE, ZERO, (np.pi * N) ** 2 + 16, {}),
    "complex": ("-u_xx + I*u = lambda*u", LINE, ZERO, (np.pi * N) ** 2 + 1j, {}),
    "growth rates": ("u_xx + 20*u = lambda*u", LINE, ZERO, 20 - (np.pi * N) ** 2, {}),
    "tiny units": ("-u_xx = lambda*u", {"x": (0, 1e-9)}, ZERO, (1e9 * np.pi * N) ** 2, {}),
    "a singular end": ("-diff((1 - x^2)*u_x, x) = lambda*u", {"x": (-1, 1)}, {}, N * (N - 1), {}),
    "an integral": ("u = lambda*integral(Min(x, s)*u(s), s, 0, 1)", LINE, {}, (np.pi * (N - 0.5)) ** 2, {}),
    "bound states": ("-u_xx - 20*u/cosh(x)^2 = lambda*u", WHOLE, ZERO, -((5.0 - N) ** 2), {}),
}


def assert_found(spectrum, wanted):
    scales = np.where(np.abs(wanted) > 0, np.abs(wanted), np.abs(wanted).max())
    assert spectrum.converged and (np.abs(spectrum.eigenvalues - wanted) <= 10 * spectrum.problem.tol * scales).all()


@pytest.mark.parametrize("name", LINES)
def test_the_lowest_in_1d(name):
    equation, domain, conditions, wanted, more = LINES[name]
    assert_found(ks.eigen(stated(equation, domain, conditions, eigen={}, **more), len(wanted), tol=1e-7), wanted)


@pytest.mark.parametrize(("side", "stiffness"), [(1e-12, 1), (1, 1e24)], ids=["a tiny square", "a stiff membrane"])
def test_huge_eigenvalues_in_2d_are_as_accurate_as_any(side, stiffness):
    """ARPACK's tolerance is not relative for tiny Ritz values, and those are 1/(lambda - shift) unless scaled."""
    square = dict.fromkeys("xy", (0, side))
    membrane = stated("-c*laplacian(u) = lambda*u", square, ZERO, {"c": stiffness}, eigen={})
    spectrum = ks.eigen(membrane, 6, tol=1e-8, max_kernels=1500)
    assert spectrum.converged
    assert spectrum.eigenvalues == pytest.approx(1e24 * np.pi**2 * np.array([2, 5, 5, 8, 10, 10]), rel=1e-10)


@settings(max_examples=5)
@given(st.floats(0.5, 4))
def test_a_mode_that_clings_to_a_wall_is_not_skipped(decades):
    rate, conditions = 10**decades, {"x = 0": "u_n = b*u", "x = 1": "u = 0"}
    decay = optimize.brentq(lambda k: k - rate * np.tanh(k), 1, 2 * rate, xtol=1e-14)
    assert_found(
        ks.eigen(stated("-u_xx = lambda*u", LINE, conditions, {"b": rate}, eigen={}), 1, tol=1e-6), -(decay**2)
    )


def test_a_mode_in_a_narrow_well_is_not_skipped():
    well = stated("-u_xx - 2e8*u/cosh(1e4*(x - 0.37))^2 = lambda*u", eigen={"count": 1})
    assert_found(ks.eigen(well, tol=1e-6), -1e8)


PINNED = {"boundary": ["u = 0", "u_xx = 0"]}
TWO_METALS = "-diff(Piecewise((100, x < 0.6), (1, True))*u_x, x)"
SQUARE_WELL = optimize.brentq(lambda k: np.sqrt(4e5 - k**2) * np.tan(np.sqrt(4e5 - k**2) * 5e-4) - k, 1, 600)
MEAN_FIELD = optimize.brentq(lambda k: k**2 - 1e5 * (1 - 2 / k), 100, 1000)
DEEP = {  # each dies away before it feels another wall
    "a square well": ("-u_xx - Piecewise((4e5, 0.4 < x < 0.401), (0, True))*u = lambda*u", ZERO, -(SQUARE_WELL**2)),
    "a point well": ("-u_xx - 4e3*delta(x - 0.3)*u = lambda*u", ZERO, -4e6),
    "a well after a barrier": ("-u_xx + (1e4*delta(x - 0.2) - 400*delta(x - 0.6))*u = lambda*u", ZERO, -4e4),
    "a well between materials": (f"{TWO_METALS} - 4400*delta(x - 0.6)*u = lambda*u", ZERO, -(400**2)),
    "a beam's spring": ("u_xxxx - 1e7*delta(x - 0.5)*u = lambda*u", PINNED, -((1e7 / 8**0.5) ** (4 / 3))),
    "an eigenvalue at a wall": ("-u_xx = lambda*u", {"x = 0": "u = 0", "x = 1": "u_n = -lambda*u/100"}, -1e4),
    "a mean field": ("-u_xx - 1e5*integral(u) = lambda*u", ZERO, -(MEAN_FIELD**2)),
    "an integral at a wall": ("-u_xx = lambda*u", {"x = 0": "u = 1000*integral(u)", "x = 1": "u = 0"}, -1e6),
}


@pytest.mark.parametrize("name", DEEP)
def test_a_mode_far_below_the_waves_is_not_skipped(name):
    equation, conditions, wanted = DEEP[name]
    assert_found(ks.eigen(stated(equation, LINE, conditions, eigen={}), 1, tol=1e-6), wanted)


def test_a_mode_of_two_unknowns_that_clings_to_a_wall_is_not_skipped():
    conditions = {"x = 0": ["u = 0", "v = 0"], "x = 1": ["u_n = 100*v", "v_n = 100*u"]}
    pair = stated(["-u_xx = lambda*u", "-v_xx = lambda*v"], LINE, conditions, unknowns="uv", eigen={})
    assert_found(ks.eigen(pair, 1, tol=1e-6), -1e4)


def test_a_low_mode_far_from_the_real_axis_is_found_or_noted():
    edge = -special.ai_zeros(1)[0][0] * 1e4 ** (2 / 3) * np.exp(1j * np.pi / 3)  # at each wall, by Airy's function
    found = ks.eigen(stated("-u_xx + 1e4*I*x*u = lambda*u", eigen={}), 2, tol=1e-6)
    assert found.converged and not found.notes
    assert sorted(found.eigenvalues, key=np.imag) == pytest.approx([edge, np.conj(edge) + 1e4j], rel=1e-5)
    cubic = ks.eigen(stated("-u_xx + I*x^3*u = lambda*u", WHOLE, eigen={}), 1, tol=1e-5)
    assert cubic.converged and "far from the real axis" in cubic.notes[0]


@pytest.mark.slow
def test_a_mode_that_clings_to_a_corner_is_not_skipped():
    assert_found(ks.eigen(stated("-laplacian(u) = lambda*u", SQUARE, {"boundary": "u_n = 30*u"}, eigen={}), 1), -1800)


@pytest.mark.parametrize("weight", ["u - 1.01*integral(u)", "(x - 0.1)*u"])
def test_a_weight_of_either_sign_has_a_note_on_the_order(weight):
    found = ks.eigen(stated(f"-u_xx = lambda*({weight})", eigen={}), 1)
    assert found.eigenvalues[0] > 0 and any("nearest to zero" in note for note in found.notes)


def test_a_damped_string_in_sympy_has_its_eigenvalue_squared():
    x, s = sp.symbols("x s")
    u = sp.Function("u")(x)
    problem = ks.Problem(u.diff(x, 2) - (s**2 + 2 * s) * u, {x: (0, sp.pi)}, {"boundary": u}, {s: 0})
    spectrum = ks.eigen(problem, 2, "3.2*I", value=s)
    assert_found(spectrum, -1 + 1j * np.sqrt([8, 15]))
    assert np.abs(spectrum.modes[1](np.pi / 8)) == pytest.approx(np.sqrt(2 / np.pi))


def test_a_system_with_nearly_double_values():
    equations = ["-u_xx + 1e-5*v = lambda*u", "-v_xx + 1e-5*u = lambda*v"]
    spectrum = ks.eigen(stated(equations, LINE, {"boundary": ["u", "v"]}, unknowns="uv", eigen={"count": 4}))
    assert_found(spectrum, np.pi**2 * np.array([1, 1, 4, 4]) + 1e-5 * np.array([-1, 1, -1, 1]))


def test_a_square_has_orthogonal_double_modes_and_is_stored_and_plotted(tmp_path):
    ks.eigen(stated("-laplacian(u) = lambda*u", SQUARE, eigen={}), 3).save(tmp_path / "s.npz")
    spectrum, (x, weights) = ks.load_solution(tmp_path / "s.npz"), np.polynomial.legendre.leggauss(20)
    assert_found(spectrum, np.pi**2 * np.array([2, 5, 5]))
    shapes = np.array([mode((x[:, None] + 1) / 2, (x + 1) / 2) for mode in spectrum.modes])
    assert np.einsum("aij,bij,i,j->ab", shapes, shapes, weights, weights) / 4 == pytest.approx(np.eye(3), abs=1e-4)
    assert "u 3" in [panel.get_title() for panel in spectrum.plot(path=tmp_path / "s.png").axes]


def test_the_continuous_spectrum_is_not_claimed():
    """The well has one bound state, at 2. The continuous spectrum starts at 3."""
    well = stated("-u_xx + (3 - 2/cosh(x)^2)*u = lambda*u", WHOLE, eigen={})
    assert_found(ks.eigen(well, 1, tol=1e-3, max_kernels=200), 2)
    with pytest.warns(ks.ConvergenceWarning, match="the mode at lambda = 3"):
        spectrum = ks.eigen(well, 2, tol=1e-3, max_kernels=200)
    assert spectrum.cause.kind == "kernel budget"


def test_a_missing_condition_is_counted():
    with pytest.warns(ks.ConvergenceWarning, match="take 2 boundary conditions"):
        ks.eigen(stated("-u_xx = lambda*u", LINE, {"x = 0": "u"}, eigen={}))


def test_a_sweep_lists_the_eigenvalues_and_resumes(tmp_path):
    problem = stated("-u_xx = lambda*u", {"x": (0, "L")}, ZERO, {"L": 1}, eigen={"count": 2})
    with ThreadPoolExecutor(1) as executor:
        for _ in range(2):
            swept = ks.sweep(problem, {"L": [1, 2]}, tmp_path, executor=executor)
    assert_found(swept[1], (np.pi * N[:2] / 2) ** 2)
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert float(rows[0]["lambda_2"]) == pytest.approx(4 * np.pi**2)


def test_an_export_gives_the_pencil(tmp_path):
    conditions = {"x = 0": "u", "x = 1": "u_x = lambda*u/2"}
    mode = ks.eigen(stated("-u_xx = lambda*u", LINE, conditions, eigen={}), 2).modes[1]
    ks.export(mode.problem, tmp_path / "rows.py", "numpy")
    rows, (coefficients,) = runpy.run_path(str(tmp_path / "rows.py")), mode.ansatz.coefficients
    for name, x in (("interior", [0.3, 0.6]), ("condition_2", [1.0])):
        first, second = (rows[f"{name}_power_{k}"](x, mode.centers, mode.widths)[0] @ coefficients for k in (0, 1))
        assert first == pytest.approx(-mode.parameters["lambda"] * second, rel=1e-5) and second.any()


def test_the_command_gives_orszags_eigenvalue(capsys):
    assert main(["eigen", str(ROOT / "problems" / "orr_sommerfeld.toml"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["eigenvalues"] == [pytest.approx([0.23752649, 0.00373967], abs=1e-8)]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: stated("-u_xx = lambda*u + 1", eigen={}), "not homogeneous"),
        (lambda: stated("-u_xx = lambda*u^3", eigen={}), "not linear"),
        (lambda: stated("-u_xx = exp(lambda)*u", eigen={}), "polynomial in lambda"),
        (lambda: stated("-u_xx = u", eigen={}), "in no equation"),
        (lambda: stated("-u_xx = lambda*u", eigen={"count": 0}), "eigen.count"),
        (lambda: time_dependent("u_t = lambda*u", 1, {"t = 0": "u"}, {}, eigen={}), "no time"),
        (lambda: ks.eigen(stated("u_xx = u")), "name the eigenvalue"),
    ],
)
def test_what_is_no_eigenproblem_is_refused(make, words):
    with pytest.raises(ks.ProblemError, match=words):
        make()

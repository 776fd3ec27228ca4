import ctypes
import pickle
import runpy
import shutil
import subprocess

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp, trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import hankel1
from support.problems import LINE, ROOT, SQUARE, ends, misses, stated, time_dependent

import kapi_sym as ks
from kapi_sym.cli.main import main

STEEL = [[300, 15], [500, 18.5], [800, 22.6], [1200, 28]]
X = np.linspace(0, 1, 41)


def wall(left=350, right=1100, k=STEEL, **more):
    return stated("diff(k(u)*u_x, x)", LINE, ends(left, right), tables={"k": k}, **more)


def by_kirchhoff(rows, left, right):
    levels = np.union1d(np.linspace(left, right, 400_001), np.clip(np.transpose(rows)[0], left, right))
    conductivity = np.interp(levels, *np.transpose(rows))
    potential = np.append(0, np.cumsum(np.diff(levels) * (conductivity[1:] + conductivity[:-1])))
    return np.interp(X * potential[-1], potential, levels)


def logged(count, span):
    times = np.sort(np.r_[0, np.random.default_rng(count).uniform(0, span, count - 2), span])
    return np.c_[times, np.sin(times) + np.random.default_rng(0).normal(0, 0.1, count)]


@settings(max_examples=8)
@given(st.lists(st.floats(-0.1, 0.2), min_size=2, max_size=6))
def test_a_conductivity_from_a_handbook(changes):
    rows = np.c_[np.linspace(300, 1200, len(changes) + 1), 20 * np.exp(np.cumsum([0, *changes]) * 2 / len(changes))]
    solution = ks.solve(wall(300, 1150, rows))
    assert solution.converged and solution(X) == pytest.approx(by_kirchhoff(rows, 300, 1150), abs=1e-8 * 1150)


def test_a_cubic_table_is_a_spline_and_may_be_differentiated():
    rows = logged(9, 1)
    solution = ks.solve(stated("u = diff(f(x), x)", LINE, {}, tables={"f": {"data": rows, "interpolation": "cubic"}}))
    assert solution(X) == pytest.approx(CubicSpline(*rows.T)(X, 1), rel=1e-7, abs=1e-6)


def test_a_profile_along_a_line_with_more_rows_than_materials_may_be():
    rows = logged(300, 1)
    solution = ks.solve(stated("u_x = f(x)", LINE, {"x = 0": "u = 0"}, tables={"f": rows}), tol=1e-6)
    assert solution(1.0) == pytest.approx(np.trapezoid(rows[:, 1], rows[:, 0]), abs=1e-6)


def test_no_spike_of_a_log_is_stepped_over():
    rows = np.vstack([logged(200, 10), np.c_[20 + 1e-7 * np.arange(41), 1e6 * (np.arange(41) % 2)], [30, 0]])
    solution = ks.solve(time_dependent("u_t = f(t)", 30, {"t = 0": "u = 0"}, {}, tables={"f": rows}))
    assert solution(30) == pytest.approx(np.trapezoid(rows[:, 1], rows[:, 0]), rel=1e-7)


def test_a_day_that_repeats_with_steps_in_it():
    rows = np.r_[[[0, 0], [6, 0], [6, 1]], np.c_[np.linspace(7, 17, 30), 1 + np.arange(30) % 2], [[18, 0], [24, 0]]]
    solution = ks.solve(time_dependent("u_t = f(Mod(t, 24))", 72, {"t = 0": "u = 0"}, {}, tables={"f": rows}))
    assert solution(72) == pytest.approx(3 * np.trapezoid(rows[:, 1], rows[:, 0]), rel=1e-7)


def test_a_time_integration_through_the_knots_of_its_state():
    solution = ks.solve(time_dependent("u_t = -30*k(u)", 1, {"t = 0": "u = 1100"}, {}, tables={"k": STEEL}))
    true = solve_ivp(lambda t, u: -30 * np.interp(u, *np.transpose(STEEL)), (0, 1), [1100], t_eval=X, rtol=1e-12)
    assert solution(X) == pytest.approx(true.y[0], rel=1e-7)


def test_a_measured_profile_to_start_from():
    problem = time_dependent(
        "u_t = u_xx", 0.1, {"t = 0": "u = f(x)", "boundary": "u"}, tables={"f": [[0, 0], [0.3, 1], [1, 0]]}
    )
    solution, waves = ks.solve(problem), np.pi * np.arange(1, 2000)
    terms = 2 * np.sin(0.3 * waves) / (0.21 * waves**2) * np.sin(np.outer(X, waves))
    assert all(np.abs(solution(X, t) - terms @ np.exp(-t * waves**2)).max() < 1e-5 for t in (2e-4, 0.1))
    assert "kinks" in solution.notes[0]


def test_an_answer_beyond_the_rows_is_none_unless_that_is_allowed():
    assert "needs k(1300)" in (beyond := misses(wall(right=1300))).message and beyond.status == "outside a table"
    held = ks.solve(wall(right=1300, k={"data": STEEL, "outside": "hold"}))
    assert held(X) == pytest.approx(by_kirchhoff(STEEL, 350, 1300), rel=1e-7)
    rising = ks.solve(wall(right=1600, k={"data": STEEL, "outside": "extrapolate"}))
    assert rising(X) == pytest.approx(by_kirchhoff([*STEEL, [1600, 33.4]], 350, 1600), rel=1e-7)


@pytest.mark.parametrize(
    "problem",
    [
        lambda f: stated("-u_xx = 8.1 + 1e-9*f(u)", tables=f),
        lambda f: stated("u = integral(f(2*s)*u(s), s, 0, x) + 1", LINE, {}, tables=f),
        lambda f: stated("laplacian(u)", SQUARE, {"boundary": "u = x*f(y + 0.1)"}, tables=f),
        lambda f: time_dependent("u_t = u_xx", 2, {"t = 0": "u = 0", "boundary": "u = f(t)"}, tables=f),
        lambda f: time_dependent("u_t = u_xx", 1, {"t = 0": "u = f(x - 1e-3)", "boundary": "u_x"}, tables=f),
        lambda f: time_dependent("u_t = cos(t) + 1e-9*f(u)", 3, {"t = 0": "u = 0.01"}, {}, tables=f),
        lambda f: stated("u_xx = k", parameters={"a": 2, "k": "f(a)"}, tables=f),
        lambda f: stated("u_xx = 1", tables=f, outputs={"mean": {"integral": "f(u)"}}),
    ],
)
def test_every_use_of_a_table_is_held_to_its_rows(problem):
    assert misses(problem({"f": [[0, 0], [1, 1]]}), tol=1e-3).status == "outside a table"


def test_each_material_and_each_wall_answers_for_its_own_range():
    more = {"tables": {"hot": [[0.4, 1], [1, 1.1]], "cold": [[0, 1], [0.6, 1.1]]}}
    equation = "diff(Piecewise((cold(u), x < 0.5), (hot(u), True))*u_x, x)"
    assert ks.solve(stated(equation, LINE, {"x = 0": "u = 0", "boundary": "u = hot(x)/1.1"}, **more)).converged


def test_one_from_sympy_is_stored_and_pickled_with_its_data(tmp_path):
    x = sp.Symbol("x")
    u, k = sp.Function("u")(x), ks.table(*np.transpose(STEEL))
    problem = ks.Problem((k(u) * u.diff(x)).diff(x), {x: (0, 1)}, {"x = 0": u - 350, "x = 1": u - 1100})
    ks.solve(pickle.loads(pickle.dumps(problem))).save(tmp_path / "s.npz")
    opened = ks.load_solution(tmp_path / "s.npz")
    assert opened.problem == problem and opened(X) == pytest.approx(by_kirchhoff(STEEL, 350, 1100), rel=1e-8)
    assert np.ptp(opened.evaluate(k(u) * u.diff(x), X)) < 0.1 and k([400, 0]) == pytest.approx(
        [16.75, np.nan], nan_ok=True
    )
    assert np.load(tmp_path / "s.npz")["format_version"] == 3


def test_a_stored_solution_needs_no_file_and_a_sweep_sees_a_changed_one(tmp_path):
    (rows := tmp_path / "k.csv").write_text("T (K);k\n300;15,0\n1200;28,0\n")
    text = 'unknowns = ["u"]\nequations = ["u = k(a + x)"]\ndomain.x = [0, 1]\nparameters.a = 300\ntables.k = "k.csv"'
    (tmp_path / "p.toml").write_text(text)
    ks.sweep(tmp_path / "p.toml", {"a": [750]}, tmp_path / "swept", jobs=1)
    rows.write_text("300,1\n1200,2\n")
    assert ks.load_solution(next(tmp_path.glob("swept/*.npz"))).evaluate("k(a)", 0) == pytest.approx(21.5)
    with pytest.raises(ks.StorageError, match="another problem"):
        ks.sweep(tmp_path / "p.toml", {"a": [750]}, tmp_path / "swept")


def test_a_result_never_replaces_a_tables_file(tmp_path, capsys):
    (rows := tmp_path / "k.csv").write_text("0,1\n1,2\n")
    text = 'unknowns = ["u"]\nequations = ["u = k(x)"]\ndomain.x = [0, 1]\ntables.k = "k.csv"'
    (tmp_path / "p.toml").write_text(text)
    assert main(["solve", str(tmp_path / "p.toml"), "-o", str(rows)]) == 2
    assert "is an input too" in capsys.readouterr().err and rows.read_text() == "0,1\n1,2\n"


def test_an_export_carries_the_data(tmp_path):
    problem, centers, widths, coefficients = wall(), np.array([0.5]), np.array([0.4]), np.array([1000.0])
    value = 1000 * np.exp(-((X - 0.5) ** 2) / 0.32)
    slope, curvature = -value * (X - 0.5) / 0.16, value * ((X - 0.5) ** 2 / 0.16 - 1) / 0.16
    rate = (np.diff(np.transpose(STEEL)[1]) / np.diff(np.transpose(STEEL)[0]))[np.digitize(value, [500, 800])]
    residual = np.interp(value, *np.transpose(STEEL)) * curvature + rate * slope**2
    ks.export(problem, tmp_path / "rows.py", "numpy")
    rows, right = runpy.run_path(str(tmp_path / "rows.py"))["interior"](X, centers, widths, coefficients)
    assert rows @ coefficients - right == pytest.approx(residual)
    ks.solve(problem).save(tmp_path / "s.npz")
    stored = runpy.run_path(str(tmp_path / "rows.py"))["evaluate_stored"](X, np.load(tmp_path / "s.npz"))
    assert stored == pytest.approx(by_kirchhoff(STEEL, 350, 1100))
    if shutil.which("cc"):
        ks.export(problem, tmp_path / "rows.c")
        flags = ["-std=c99", "-Wall", "-Werror", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, "rows.c", "-o", "rows.so", "-lm"], cwd=tmp_path, check=True)
        rows, right, size = np.empty(len(X)), np.empty(len(X)), ctypes.c_size_t
        arrays = [array.ctypes for array in (centers, widths, coefficients)]
        ctypes.CDLL(tmp_path / "rows.so").interior(
            size(len(X)), X.ctypes, size(1), *arrays, 0, rows.ctypes, right.ctypes
        )
        assert 1000 * rows - right == pytest.approx(residual)


@pytest.mark.parametrize(
    ("equation", "table", "said"),
    [
        ("k(u)", [[0, 1]], "at least two rows"),
        ("k(u)", [[0, 1], [2, 1], [1, 1], [3, 0]], "row 3.*out of order"),
        ("k(u)", [[0, 1], [1, "a"]], "real numbers"),
        ("k(u)", [[0, 1, 2], [1, 2, 3]], "rows of two numbers"),
        ("k(u)", [[0, 1], [1, float("nan")]], "row 2"),
        ("k(u)", {"data": STEEL, "interpolation": "cubik"}, "cubic"),
        ("k(u)", {"data": STEEL, "outsid": "hold"}, "outside"),
        ("k(u)", "missing.csv", "missing.csv"),
        ("k*u", STEEL, "needs its argument"),
        ("k(u, x)", STEEL, "one argument"),
        ("k(0)*u", STEEL, "beyond the rows"),
        ("k(u) + I", STEEL, "real argument"),
    ],
)
def test_a_slip_is_named(equation, table, said):
    with pytest.raises(ks.KapiError, match=said):
        stated(equation, tables={"k": table})


def test_a_stored_pipe_keeps_its_table_its_system_and_its_outputs():
    opened = ks.load_solution(ROOT / "tests/fixtures/version3_pipe.npz")
    loss = opened.integrate("k(T)*T_n", over="r = 0.05")
    assert [loss, opened.outputs["loss"]] == pytest.approx([2.4 * np.pi * (opened(0.12) - 20)] * 2, rel=1e-4)


def test_the_magnitude_of_a_complex_function_may_be_a_tables_argument():
    problem = stated("u_xx = k(1/abs(hankel1(0, x)))", {"x": (1, 2)}, tables={"k": ks.table([0, 20], [2, 62])})
    x = np.linspace(1, 2, 2001)
    greens_function = (np.abs(x - 1.5) - 0.5) / 2
    wanted = trapezoid(greens_function * (2 + 3 / np.abs(hankel1(0, x))), x)
    assert ks.solve(problem)(1.5) == pytest.approx(wanted)

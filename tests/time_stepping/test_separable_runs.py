"""Time-dependent problems on boxes, against closed forms and series."""

import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import stated

import kapi_sym as ks
from kapi_sym.arrays import cartesian_product
from kapi_sym.compiler.program import program_of
from kapi_sym.time_stepping.control.conservation import conserves_unknowns

NAVIER_STOKES = [
    "u_t + u*u_x + v*u_y + p_x = nu*laplacian(u)",
    "v_t + u*v_x + v*v_y + p_y = nu*laplacian(v)",
    "u_x + v_y = 0",
]


def square(end, **more):
    return {"x": (0, 1), "y": (0, 1), "t": (0, end), "time": "t", **more}


def in_time(equations, domain, conditions, parameters=None, unknowns=("u",), tol=1e-4, **more):
    ranges = {name: ends for name, ends in domain.items() if isinstance(ends, tuple)}
    options = {name: value for name, value in domain.items() if name not in ranges}
    solver = {"tol": tol, **more.pop("solver", {})}
    return stated(equations, ranges, conditions, parameters or {}, unknowns, **options, solver=solver, **more)


def manufactured(equation, domain, answer, conditions=None, **more):
    """The problem `equation = its value for the answer`, with the answer as the initial and boundary data."""
    conditions = {"t = 0": "u = ue", "boundary": "u = ue"} | (conditions or {})
    text = f"{equation.format(u='u')} = {equation.format(u='ue')}"
    return in_time(
        text, domain, conditions, definitions={"ue": answer} | more.pop("definitions", {}), exact={"u": "ue"}, **more
    )


def solved(problem, **settings):
    solution = ks.solve(problem, **settings)
    assert solution.converged and solution.solver == "separable"
    return solution


def slab(x, t, terms=400):
    """The temperature of a unit slab that starts at 1, and whose faces are held at 0."""
    k = np.pi * np.arange(1, 2 * terms, 2)
    return (np.sin(np.outer(x, k)) * np.exp(-np.outer(t, k**2))) @ (4 / k)


def cloud(problem, count=200):
    """Random points of the domain, clear of the first hundredth of the time span."""
    low, high = problem.geometry.box.T.copy()
    low[problem.geometry.time] = 0.01 * high[problem.geometry.time]
    points = np.random.default_rng(0).uniform(low, high, (count, len(low)))
    return points[problem.geometry.interior(points)]


SMOOTH = "exp(-t)*sin(3*x + t)*cos(2*y) + x*t"
EXACT = {
    "nonlinear, to nine digits": manufactured("diff({u}, t) - laplacian({u}) - {u}**2", square(1), SMOOTH, tol=1e-9),
    "a conductivity and a capacity that vary with the unknown": manufactured(
        "(1 + {u}**2)*diff({u}, t) - div(exp(2*{u})*grad({u}))",
        square(0.5),
        SMOOTH,
        {"x = 1": "exp(2*u)*u_n + u**4 = exp(2*ue)*diff(ue, x) + ue**4"},
    ),
    "an L-shape": manufactured(
        "diff({u}, t) - laplacian({u})", square(0.3, region="box - rectangle((0.5, 0.5), (1, 1))"), SMOOTH, tol=1e-2
    ),
    "transport with an inflow condition alone": in_time(
        "u_t + u_x + u_y/2 = 0",
        square(0.5),
        {"t = 0": "u = ue", "x = 0": "u = ue", "y = 0": "u = ue"},
        definitions={"ue": "sin(3*(x - t))*cos(2*y - t)"},
        exact={"u": "ue"},
    ),
    "a wave written as a system": in_time(
        ["u_t = v", "v_t = laplacian(u)"],
        square(1),
        {"t = 0": ["u = sin(pi*x)*sin(2*pi*y)", "v = 0"], "boundary": "u = 0"},
        unknowns=["u", "v"],
        exact={"u": "sin(pi*x)*sin(2*pi*y)*cos(pi*sqrt(5)*t)"},
    ),
    "a wave that leaves through an absorbing wall": in_time(
        "u_tt = laplacian(u)",
        square(1),
        {"t = 0": ["u = ue", "u_t = diff(ue, t)"], "x = 0": "u = ue", "x = 1": "u_t + u_n = 0", "boundary": "u_n = 0"},
        definitions={"ue": "sin(5*(x - t))"},
        exact={"u": "ue"},
    ),
    "a plate": in_time(
        "u_tt + laplacian(laplacian(u)) = 0",
        square(0.3),
        {"t = 0": ["u = sin(pi*x)*sin(pi*y)", "u_t = 0"], "boundary": ["u = 0", "laplacian(u) = 0"]},
        exact={"u": "sin(pi*x)*sin(pi*y)*cos(2*pi**2*t)"},
    ),
    "Schroedinger's equation, periodic": in_time(
        "I*u_t = -laplacian(u)",
        square(0.02, periodic=["x", "y"]),
        {"t = 0": "u = exp(2*pi*I*(x + 2*y))"},
        exact={"u": "exp(2*pi*I*(x + 2*y) - 20*pi**2*I*t)"},
    ),
    "a cylinder, with the time listed first": in_time(
        "u_t = laplacian(u)",
        {"t": (0, 0.2), "r": (0, 1), "z": (0, 1), "time": "t", "system": "axisymmetric"},
        {"t = 0": "u = ue", "boundary": "u = ue"},
        definitions={"ue": "exp(-(r**2 + z**2)/(4*t + 0.4))/(t + 0.1)**1.5"},
        exact={"u": "ue"},
    ),
    "a flow with a pinned pressure": in_time(
        NAVIER_STOKES,
        square(0.5),
        {"t = 0": ["u = U", "v = V"], "boundary": ["u = U", "v = V"], "x = 0, y = 0": "p = P"},
        {"nu": 0.1},
        ["u", "v", "p"],
        definitions={
            "U": "sin(2*x)*cos(2*y)*exp(-8*nu*t)",
            "V": "-cos(2*x)*sin(2*y)*exp(-8*nu*t)",
            "P": "(cos(4*x) + cos(4*y))*exp(-16*nu*t)/4",
        },
        exact={"u": "U", "v": "V", "p": "P"},
    ),
    "a stream function with a free level": in_time(
        ["w_t + s_y*w_x - s_x*w_y = laplacian(w)/100", "laplacian(s) = -w"],
        square(0.5, periodic=["x", "y"]),
        {"t = 0": "w = 8*pi**2*S", "x = 0, y = 0.5": "s = 1"},
        unknowns=["w", "s"],
        definitions={"S": "sin(2*pi*x)*cos(2*pi*y)*exp(-8*pi**2*t/100)/100"},
        exact={"w": "8*pi**2*S", "s": "1 + S"},
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_a_closed_form_is_met(name):
    assert solved(EXACT[name]).true_error() < 3 * EXACT[name].tol


def test_a_quenched_cube_is_a_product_of_slabs_and_starts_from_its_data():
    problem = in_time(
        "u_t = laplacian(u)", square(0.1) | {"z": (0, 1)}, {"t = 0": "u = 1", "boundary": "u = 0"}, tol=1e-3
    )
    solution, points = solved(problem), cloud(problem)
    x, y, t, z = points.T
    assert solution(points) == pytest.approx(slab(x, t) * slab(y, t) * slab(z, t), abs=1e-3)
    assert solution(0.5, 0.01, 0.0, 0.5) == pytest.approx(1, abs=1e-3)
    assert solution.notes == ["the data jumps at the boundary, t = 0; for a time of 0.00015, the error may exceed tol"]
    assert solution.promised(np.array([[0.5, 0.5, 1e-4, 0.5], [0.5, 0.5, 2e-4, 0.5]])).tolist() == [False, True]


def test_two_bodies_in_contact_keep_their_heat_and_meet_at_the_contact_temperature():
    problem = in_time(
        "C*u_t = div(k*grad(u))",
        square(0.002),
        {"t = 0": "u = Piecewise((1, x < 0.5), (0, True))", "boundary": "u_n = 0"},
        definitions={"k": "Piecewise((1, x < 0.5), (9, True))", "C": "Piecewise((1, x < 0.5), (4, True))"},
    )
    solution = solved(problem)
    assert solution(0.5, 0.3, np.array([1e-4, 2e-3])) == pytest.approx(1 / 7, abs=1e-4)
    assert solution.integrate("C*u") == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("radius", [0.1, 2e-4])
def test_a_hot_disk_spreads_as_in_the_whole_plane_however_small_it_is(radius):
    start = f"u = Piecewise((1, (x - 0.47)**2 + (y - 0.52)**2 < {radius}**2), (0, True))"
    solution = solved(in_time("u_t = laplacian(u)", square(0.01), {"t = 0": start, "boundary": "u = 0"}, tol=1e-2))
    t = np.array([5e-4, 2e-3, 1e-2])
    assert solution(0.47, 0.52, t) == pytest.approx(-np.expm1(-(radius**2) / (4 * t)), rel=1e-2)
    assert len(solution.notes) == 1 and "along a curve" in solution.notes[0]


def test_least_squares_does_not_overlook_a_small_hot_disk(least_squares):
    start = "u = Piecewise((1, (x - 0.47)**2 + (y - 0.52)**2 < 0.005**2), (0, True))"
    problem = in_time("u_t = laplacian(u)", square(0.01), {"t = 0": start, "boundary": "u_n = 0"}, tol=1e-3)
    with pytest.warns(ks.ConvergenceWarning):
        assert not ks.solve(problem, max_kernels=400).converged


INSULATED = {"boundary": "u_n = 0"}


def test_fast_growth_in_the_excluded_time_reaches_the_right_well():
    start = {"t = 0": "u = Piecewise((0.02, x < 0.5), (0.01, True))"}
    problem = in_time("u_t = laplacian(u) + 3e5*(u - u**3)", square(1), start | INSULATED, tol=1e-2)
    assert solved(problem)(0.5, 0.5, 1.0) == pytest.approx(1, abs=1e-2)


def test_jumps_inside_and_at_a_wall_share_one_excluded_zone():
    conditions = {"t = 0": "u = Piecewise((1, x < 0.5), (0, True))", "x = 0": "u = 0"} | INSULATED
    solution = solved(in_time("u_t = laplacian(u)", square(0.1), conditions, tol=1e-2))
    assert len(solution.notes) == 2 and len(solution.excluded) == 1


def test_a_jump_below_tol_excludes_nothing_and_hides_no_error():
    start = {"t = 0": "u = 1 + Piecewise((1e-4, x < 0.5), (0, True))"}
    solution = solved(in_time("u_t = 0.01*laplacian(u) - 1e6*u", square(1), start | INSULATED, tol=1e-3))
    t = np.geomspace(1e-7, 3e-3, 50)
    assert not solution.excluded
    assert solution(0.3, 0.4, t) == pytest.approx(np.exp(-1e6 * t), abs=1e-3)


def test_a_brief_spot_of_flux_on_a_wall_adds_all_its_heat():
    pulse = {"t = 0": "u = 0", "x = 0": "u_n = exp(-((t - 0.4)/0.01)**2 - ((y - 0.37)/0.03)**2)"}
    solution = solved(in_time("u_t = laplacian(u)", square(1), pulse | INSULATED, tol=1e-3))
    assert solution(0.5, 0.5, 1.0) == pytest.approx(3e-4 * np.pi, rel=1e-2)


def test_a_jump_keeps_its_enthalpy_when_the_capacity_varies():
    start = {"t = 0": "u = Piecewise((2, x < 0.3), (0, True))"}
    final = solved(in_time("diff(u + u**3, t) = laplacian(u)", square(100), start | INSULATED, tol=1e-2))(0.5, 0.5, 100)
    assert final + final**3 == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    "equation, conserves",
    [
        ("u_t = div(u**2*grad(u)) + u*u_x + u**2", True),
        ("u_t = u**2*laplacian(u)", False),
        ("u*u_t = laplacian(u)", False),
    ],
)
def test_the_equations_that_conserve_their_unknown_are_recognised(equation, conserves):
    assert conserves_unknowns(program_of(in_time(equation, square(1), {"t = 0": "u = 1"} | INSULATED))) == conserves


def test_a_speed_that_jumps_at_a_periodic_seam_keeps_the_mass():
    domain = square(0.3, periodic=["x", "y"])
    solution = ks.solve(in_time("u_t + diff((1 + 0.2*x)*u, x) = 0", domain, {"t = 0": "u = sin(pi*x)**4"}, tol=1e-2))
    assert solution.converged and solution.integrate("u") == pytest.approx(3 / 8, rel=5e-3)


def test_a_wall_that_switches_later_adds_its_own_response():
    wall = "u = Piecewise((0, t < 0.05), (1, True))"
    problem = in_time(
        "u_t = laplacian(u)", square(0.1), {"t = 0": "u = 0", "x = 0": wall, "x = 1": wall, "boundary": "u_n = 0"}
    )
    x = np.linspace(0, 1, 21)
    assert solved(problem)(x, 0.2, 0.052) == pytest.approx(1 - slab(x, np.full(21, 0.002)), abs=2e-4)


def test_a_jump_along_a_wall_is_excluded_and_the_rest_is_right():
    problem = in_time(
        "u_t = laplacian(u)", square(2), {"t = 0": "u = 0", "y = 1": "u = 1", "boundary": "u = 0"}, tol=1e-3
    )
    solution = solved(problem)
    points = cartesian_product([np.linspace(0.03, 0.5, 9), np.linspace(0.5, 0.97, 9), np.array([2.0])])
    x, y, k = points[:, :1], points[:, 1:2], np.pi * np.arange(1, 400, 2)
    steady = (np.sin(k * x) * np.exp(k * (y - 1)) * np.expm1(-2 * k * y) / np.expm1(-2 * k)) @ (4 / k)
    assert solution.promised(points).all() and not solution.promised(np.array([[0.01, 0.99, 2.0]]))[0]
    assert solution(points) == pytest.approx(steady, abs=2e-3)


def test_a_perturbation_far_below_tol_grows_at_its_own_rate():
    problem = in_time(
        "u_t = 0.01*laplacian(u) + u - 1",
        square(20),
        {"t = 0": "u = 1 + 1e-8*cos(pi*x)*cos(pi*y)", "boundary": "u_n = 0"},
        tol=1e-3,
        exact={"u": "1 + 1e-8*cos(pi*x)*cos(pi*y)*exp((1 - 0.02*pi**2)*t)"},
    )
    solution = ks.solve(problem)
    assert solution.converged and solution.true_error() < 3e-3


def test_a_stable_front_does_not_hold_the_steps_to_its_frozen_growth():
    problem = in_time(
        "u_t = 0.005*laplacian(u) + u - u**3",
        square(2000),
        {"t = 0": "u = tanh(10*(x - 0.5))", "boundary": "u = tanh(10*(x - 0.5))"},
        tol=1e-3,
    )
    solution = solved(problem)
    assert solution(0.6, 0.5, 2000) == pytest.approx(np.tanh(1), abs=1e-3)
    assert solution.hyperparameters["steps"] < 60  # Frozen coefficients would allow steps of about 2.


def test_the_kernels_follow_a_spreading_spot_and_thin_out():
    spot = "exp(-((x - 0.4)**2 + (y - 0.6)**2)/(4*t + 1e-4))/(4e4*t + 1)"
    solution = solved(manufactured("diff({u}, t) - laplacian({u})", square(0.01), spot))
    assert solution.true_error() < 3e-4
    assert solution.ansatz.epochs[-1].basis.size < solution.ansatz.epochs[0].basis.size / 3


def test_a_net_inflow_into_a_closed_box_is_not_converged():
    conditions = {"t = 0": ["u = 0", "v = 0"], "x = 0": ["u = t*y*(1 - y)", "v = 0"], "boundary": ["u = 0", "v = 0"]}
    problem = in_time(
        NAVIER_STOKES, square(1), conditions | {"x = 0.5, y = 0.5": "p = 0"}, {"nu": 1}, ["u", "v", "p"], 1e-2
    )
    with pytest.warns(ks.ConvergenceWarning):
        assert not ks.solve(problem, max_seconds=2).converged


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(-6, 3), st.floats(-8, 2), st.floats(0.5, 3))
def test_the_units_make_no_difference(log_length, log_diffusivity, aspect):
    length, diffusivity = 10.0**log_length, 10.0**log_diffusivity
    end = 0.05 * length**2 / diffusivity
    domain = {"x": (0, length), "y": (0, aspect * length), "t": (0, end), "time": "t"}
    problem = in_time("u_t = a*laplacian(u)", domain, {"t = 0": "u = 800", "boundary": "u = 300"}, {"a": diffusivity})
    points = cloud(problem)
    x, y, t = (points / [length, aspect * length, length**2 / diffusivity]).T
    assert solved(problem)(points) == pytest.approx(300 + 500 * slab(x, t) * slab(y, t / aspect**2), abs=0.1)


@pytest.fixture(scope="module")
def cooling():
    conditions = {"t = 0": "u = A*sin(pi*x)*sin(pi*y)", "boundary": "u = 0"}
    return in_time("u_t = a*laplacian(u)", square(0.1), conditions, {"a": 0.5, "A": 2.0})


def test_a_fit_finds_a_diffusivity_and_an_initial_amplitude(cooling):
    points = cloud(cooling, 30)
    x, y, t = points.T
    readings = 3 * np.sin(np.pi * x) * np.sin(np.pi * y) * np.exp(-2 * np.pi**2 * 0.8 * t)
    fit = ks.fit(cooling, {"x": x, "y": y, "t": t, "u": readings}, parameters={"a": (0.1, 2), "A": (1, 5)})
    assert fit.converged and fit.solver == "separable"
    assert [fit.parameters["a"], fit.parameters["A"]] == pytest.approx([0.8, 3], rel=1e-3)


@pytest.mark.parametrize("has_copy", [True, False])
def test_a_trajectory_is_stored_and_an_export_reads_it(tmp_path, monkeypatch, has_copy):
    if not has_copy:
        monkeypatch.setattr("kapi_sym.results.storage.plain_copy._MAX_COEFFICIENTS", 10)
    start = "u = Piecewise((1, x < 0.3), (0, True))"
    problem = in_time("u_t = laplacian(u)", square(0.05), {"t = 0": start, "boundary": "u_n = 0"}, tol=1e-3)
    solution, points = solved(problem), cloud(problem, 20)
    solution.save(tmp_path / "s.npz")
    opened = ks.load_solution(tmp_path / "s.npz")
    assert opened.summary() == solution.summary()
    assert np.array_equal(opened.evaluate("u_xt", points), solution.evaluate("u_xt", points))
    assert opened.centers.shape == (solution.kernels, 3)

    ks.export(problem, tmp_path / "rows.py", "numpy")
    stored = dict(np.load(tmp_path / "s.npz"))
    assert ("centers" in stored) == has_copy
    values = runpy.run_path(str(tmp_path / "rows.py"))["evaluate_stored"](points, stored)
    assert values == pytest.approx(solution(points), abs=1e-4 if has_copy else 1e-9)


def test_a_series_for_paraview_has_a_frame_at_each_kept_time(cooling, tmp_path):
    meshio = pytest.importorskip("meshio")
    solved(cooling, keep_times=[0.04]).save(tmp_path / "a & b.pvd")
    assert (tmp_path / "a & b.pvd").read_text().splitlines()[
        4
    ] == '<DataSet timestep="0.04" file="a &amp; b_frames/0001.vtu"/>'
    assert len(list((tmp_path / "a & b_frames").iterdir())) == 3
    frame = meshio.read(tmp_path / "a & b_frames" / "0001.vtu")
    x, y, _ = frame.points.T
    wanted = 2 * np.sin(np.pi * x) * np.sin(np.pi * y) * np.exp(-(np.pi**2) * 0.04)
    assert frame.point_data["u"] == pytest.approx(wanted, abs=2e-4)


def ringing(dimension, end=100):
    domain = square(end) if dimension == 2 else {"x": (0, 1), "t": (0, end), "time": "t"}
    conditions = {"t = 0": ["u = sin(pi*x)", "u_t = 0"], "x = 0": "u = 0", "x = 1": "u = 0"}
    return in_time(
        "u_tt = laplacian(u)",
        domain,
        conditions | ({"boundary": "u_n = 0"} if dimension == 2 else {}),
        tol=1e-3,
        assume=["u >= -2"],
        outputs={"peak": {"maximum": "u", "at": "t = 70"}},
    )


def test_a_run_that_will_not_fit_in_memory_says_so_early():
    lines = []
    with pytest.warns(ks.ConvergenceWarning, match="keeping every step would take at least .* keep_times"):
        ks.solve(ringing(2, 1e4), max_memory_mb=50, max_seconds=1e4, progress=lines.append)
    assert max(float(line.split(":")[0].removeprefix("t = ")) for line in lines if line.startswith("t = ")) < 50
    assert "s left in this run" in lines[0]


@pytest.mark.parametrize("dimension", [1, 2])
def test_only_the_steps_round_the_kept_times_are_stored(dimension, tmp_path):
    solution = ks.solve(ringing(dimension), keep_times=[10.25, 50])
    solution.save(tmp_path / "s.npz")
    opened = ks.load_solution(tmp_path / "s.npz")
    t = np.array([0, 10.25, 30, 50, 100])
    values = opened(*[0.5] * dimension, t)
    assert solution.converged and len(opened.ansatz.times) < 20 and solution.hyperparameters["steps"] > 100
    assert values == pytest.approx(np.where(t == 30, np.nan, np.cos(np.pi * t)), abs=3e-3, nan_ok=True)
    assert solution.outputs["peak"] == pytest.approx(1, abs=3e-3)


def test_a_time_to_keep_must_lie_in_the_span(cooling):
    with pytest.raises(ks.ProblemError, match="solver.keep_times: 3 is outside the time span"):
        ks.solve(cooling, keep_times=[3])

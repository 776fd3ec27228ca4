import numpy as np
import pytest
import sympy as sp
from scipy import special
from scipy.integrate import solve_ivp
from support import closed_forms
from support.problems import (
    CENTRED,
    SQUARE,
    ZERO,
    bundled,
    manufactured_in_time,
    misses,
    solves,
    stated,
    time_dependent,
)

import kapi_sym as ks
from kapi_sym.causes import Kind
from kapi_sym.outputs.sampling import dense_points
from kapi_sym.studies.solve import solve_within_budget

CLOSED_FORMS = {
    "a stiff decay": time_dependent(
        "u_t = -1e6*(u - cos(t)) - sin(t)", 2, {"t = 0": "u = 0"}, {}, exact="cos(t) - exp(-1e6*t)"
    ),
    "a brief pulse": time_dependent(
        "u_t = exp(-((t - 0.6)/1e-5)**2)/1e-5", 1, {"t = 0": "u = 0"}, {}, exact="sqrt(pi)/2*(1 + erf((t - 0.6)/1e-5))"
    ),
    "a switch": time_dependent(
        "u_t = Heaviside(t - 0.3) - u", 1, {"t = 0": "u = 0"}, {}, exact="Heaviside(t - 0.3)*(1 - exp(0.3 - t))"
    ),
    "a moving front": time_dependent(
        "u_t + u*u_x = 0.01*u_xx",
        0.4,
        {"t = 0": "u = g", "boundary": "u = g"},
        definitions={"g": "(1 - tanh((x - 0.3 - t/2)/0.04))/2"},
        exact="g",
        solver={"tol": 1e-4},
    ),
    "a reacting front": time_dependent(
        "u_t = u_xx + u*(1 - u)",
        2,
        {"t = 0": "u = g", "boundary": "u = g"},
        {"x": (-20, 30)},
        definitions={"g": "1/(1 + exp(x/sqrt(6) - 5*t/6))**2"},
        exact="g",
    ),
    "a beam": time_dependent(
        "u_tt + u_xxxx",
        0.3,
        {"t = 0": ["u = sin(pi*x)", "u_t = 0"], "boundary": ["u = 0", "u_xx = 0"]},
        exact="sin(pi*x)*cos(pi**2*t)",
    ),
    "a narrow start": time_dependent(
        "u_t = 0.01*u_xx",
        0.01,
        {"t = 0": "u = g", **ZERO},
        definitions={"g": "exp(-(x - 0.5)**2/(1e-5 + 0.04*t))/sqrt(1 + 4000*t)"},
        exact="g",
        solver={"tol": 1e-2},
    ),
    "an outflow": time_dependent("u_t + u_x", 1, {"t = 0": "u = sin(x)", "x = 0": "u = -sin(t)"}, exact="sin(x - t)"),
    "a ring": time_dependent(
        "u_t + 10*u_x", 1, {"t = 0": "u = sin(2*pi*x)"}, periodic="x", exact="sin(2*pi*(x - 10*t))"
    ),
    "a complex wave": time_dependent(
        "I*u_t + u_xx", 0.3, {"t = 0": "u = sin(pi*x)", **ZERO}, exact="sin(pi*x)*exp(-I*pi**2*t)"
    ),
    "a plate cooling": time_dependent(
        "u_t = laplacian(u)",
        0.02,
        {"t = 0": "u = sin(pi*x)*sin(pi*y)", **ZERO},
        SQUARE,
        exact="sin(pi*x)*sin(pi*y)*exp(-2*pi**2*t)",
        solver={"tol": 1e-3},
    ),
    "third order in time": time_dependent(
        "u_ttt = -u_t", 20, {"t = 0": ["u = 0", "u_t = 1", "u_tt = 0"]}, {}, exact="sin(t)"
    ),
    "an implicit rate": time_dependent("u_t + u_t^3 = cos(t) + cos(t)^3", 6, {"t = 0": "u = 0"}, {}, exact="sin(t)"),
    "a nonlinear capacity": manufactured_in_time("sin(3*x + t)", "diff(U + U^3, t) - diff(U, x, 2)", 2),
    "an algebraic unknown": time_dependent(
        ["u_t = v", "v^3 + v + u^3 + u"], 3, {"t = 0": "u = 1"}, {}, unknowns="uv", exact={"v": "-exp(-t)"}
    ),
    "a bead on a ring": time_dependent(
        ["u_tt = -p*u", "v_tt = -p*v", "u^2 + v^2 = 1"],
        3,
        {"t = 0": ["u = 1", "v = 0", "u_t = 0", "v_t = 1"]},
        {},
        unknowns="uvp",
        exact={"u": "cos(t)", "p": "1"},
        solver={"tol": 1e-5},
    ),
    "a terminal condition": time_dependent(
        "u_t + u_xx", 0.2, {"t = 0.2": "u = sin(pi*x)", **ZERO}, exact="sin(pi*x)*exp(pi^2*(t - 0.2))"
    ),
    "two materials": time_dependent(
        "u_t = diff(Piecewise((1, x < 0.5), (4, True))*u_x, x)",
        0.1,
        {"t = 0": "u = g", "boundary": "u = g"},
        definitions={"g": "exp(-4*t)*Piecewise((2*sin(2*x - 1), x < 0.5), (sin(x - 0.5), True))"},
        exact="g",
    ),
    "an annulus": manufactured_in_time(
        "exp(-t)*cos(2*x + y)",
        "diff(U, t) - laplacian(U)",
        1,
        CENTRED,
        region="disk((0, 0), 1) - disk((0, 0), 0.3)",
        solver={"tol": 1e-4},
    ),
    "a moving source": manufactured_in_time(
        "t*exp(-((x - 0.2 - 0.6*t)/0.02)^2)", "diff(U, t) - diff(U, x, 2)/100", 1, solver={"tol": 1e-4}
    ),
    "a blip": manufactured_in_time("exp(-((x - 0.3)/0.003)^2 - ((t - 0.6)/0.001)^2)", "diff(U, t) - diff(U, x, 2)", 1),
    "a wall with a capacity": time_dependent(
        "u_t = u_xx",
        1,
        {"t = 0": "u = exp(x)", "x = 0": "u = exp(t)", "x = 1": "u_t + u_x = 2*exp(1 + t)"},
        exact="exp(x + t)",
    ),
    "nothing at all": time_dependent("u_t = u_xx", 1, {"t = 0": "u = 0", **ZERO}, exact="0"),
    "a late clock, named first": stated(
        "u_t = u_xx",
        {"t": (1e6, 1e6 + 0.1), "x": (0, 1)},
        {"t = 1e6": "u = sin(pi*x)", **ZERO},
        time="t",
        exact="sin(pi*x)*exp(-pi^2*(t - 1e6))",
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_one_solution_covers_all_times(name):
    solves(CLOSED_FORMS[name])


@pytest.mark.slow
def test_van_der_pol_agrees_with_radau():
    t = np.linspace(0, 40, 200)
    peer = solve_ivp(
        lambda _, y: [y[1], 10 * (1 - y[0] ** 2) * y[1] - y[0]], (0, 40), [2, 0], "Radau", t, rtol=1e-11, atol=1e-12
    )
    assert ks.solve(bundled("van_der_pol"))(t) == pytest.approx(peer.y[0], abs=1e-7)


def test_work_grows_linearly_with_the_span():
    conditions = {"t = 0": ["u = sin(pi*x)", "u_t = 0"], **ZERO}
    short, long = (
        solves(time_dependent("u_tt = u_xx", end, conditions, exact="sin(pi*x)*cos(pi*t)")) for end in (10, 80)
    )
    steps = [solution.hyperparameters["steps"] for solution in (short, long)]
    assert steps[1] < 12 * steps[0] and long.kernels < 1.5 * short.kernels


def test_a_blow_up_stops_and_leaves_later_times_undefined():
    solution = misses(time_dependent("u_t = u**2", 2, {"t = 0": "u = 1"}, {}))
    assert "stopped at t = 1," in solution.message and "appears to blow up" in solution.message
    assert solution(0.9) == pytest.approx(10) and np.isnan(solution(1.5))


@pytest.mark.slow
def test_chaos_is_not_claimed():
    equations = ["u_t = 10*(v - u)", "v_t = u*(28 - w) - v", "w_t = u*v - 8/3*w"]
    problem = time_dependent(equations, 45, {"t = 0": ["u = -8", "v = 8", "w = 27"]}, {}, unknowns="uvw")
    assert "errors grow with time" in misses(problem, tol=1e-11).message


def test_a_missing_initial_condition_is_told():
    assert misses(time_dependent("u_tt = -u", 1, {"t = 0": "u = 1"}, {})).status.startswith("not unique")


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize(
    ("equation", "given", "face"),
    [("u_t + u_x", {}, "x = 0"), ("u_t = u_x", {}, "x = 1"), ("u_t = u_xx", {"x = 0": "u = 0"}, "x = 1")],
)
def test_a_missing_boundary_condition_is_told(equation, given, face, tol):
    solution = misses(time_dependent(equation, 1, {"t = 0": "u = sin(pi*x)", **given}, solver={"tol": tol}))
    assert solution.status.startswith("not unique")
    assert f"at {face} and there are 0" in solution.message


@pytest.mark.parametrize("equation", ["u_t = laplacian(u)", "u_t + u_x"])
def test_a_shape_with_no_boundary_condition_is_told(equation):
    plane, start = {"x": (-1, 1), "y": (-1, 1)}, {"t = 0": "u = cos(x)*cos(y)"}
    problem = time_dependent(equation, 0.05, start, plane, region="disk((0, 0), 1)", solver={"tol": 1e-2})
    assert "at the boundary (near" in misses(problem).message


def test_a_plate_with_no_boundary_condition_is_told():
    plane, start = {"x": (-1, 1), "y": (-1, 1)}, {"t = 0": "u = cos(x)*cos(y)"}
    assert (
        "there are 0" in misses(time_dependent("u_t = laplacian(u)", 0.05, start, plane, solver={"tol": 1e-2})).message
    )


@pytest.mark.parametrize("conditions", [{"t = 0.5": "u = 1"}, {"t = 0": "u = 1", "t = 1": "u = 2"}])
def test_conditions_in_the_middle_or_at_both_ends_are_refused(conditions):
    with pytest.raises(ks.ProblemError, match="start"):
        time_dependent("u_tt = u", 1, conditions, {})


def test_burgers_against_cole_hopf():
    solution, x = ks.solve(bundled("burgers")), np.sinh(np.linspace(-6, 6, 201)) / np.sinh(6)
    for t in (0.2, 0.4, 0.6, 1):
        assert solution(x, t) == pytest.approx(closed_forms.burgers(x, t, 0.01 / np.pi), abs=1e-5)


def test_a_pressure_is_found_with_the_flow():
    fields = {"u": "sin(t)*exp(x)*cos(y)", "v": "-sin(t)*exp(x)*sin(y)", "p": "-cos(t)*exp(x)*cos(y)"}
    walls = [f"{name} = {fields[name]}" for name in "uv"]
    problem = time_dependent(
        ["u_t = laplacian(u) - p_x", "v_t = laplacian(v) - p_y", "u_x + v_y"],
        1,
        {"t = 0": walls, "boundary": walls, "x = 0, y = 0": f"p = {fields['p']}"},
        SQUARE,
        unknowns="uvp",
        exact=fields,
    )
    solution = ks.solve(problem, tol=1e-3)
    assert solution.converged and solution.true_error() < 1e-2


def test_waves_do_not_grow_at_a_curved_wall():
    root = special.jn_zeros(0, 1)[0]
    mode = f"besselj(0, {root}*sqrt(x^2 + y^2))"
    conditions = {"t = 0": [f"u = {mode}", "u_t = 0"], **ZERO}
    more = {"region": "disk((0, 0), 1)", "exact": f"{mode}*cos({root}*t)", "solver": {"tol": 1e-3}}
    solves(time_dependent("u_tt = laplacian(u)", 40, conditions, CENTRED, **more))


@pytest.mark.slow
def test_a_cube_cools():
    mode = "sin(pi*x)*sin(pi*y)*sin(pi*z)*exp(-3*pi^2*t)"
    conditions, cube = {"t = 0": f"u = {mode}", **ZERO}, {**SQUARE, "z": (0, 1)}
    solves(time_dependent("u_t = laplacian(u)", 0.05, conditions, cube, exact=mode, solver={"tol": 1e-3}))


def test_a_spare_initial_condition_must_agree():
    def heat(rate):
        conditions = {"t = 0": ["u = sin(pi*x)", f"u_t = {rate}*sin(pi*x)"], **ZERO}
        return time_dependent("u_t = u_xx", 0.1, conditions, exact="sin(pi*x)*exp(-pi^2*t)")

    solves(heat("-pi^2"))
    assert misses(heat("-9")).status == "no solution"


def test_a_time_integration_that_cannot_end_in_time_says_so_early():
    solution = misses(time_dependent("u_t + u*u_x", 1, {"t = 0": "u = sin(2*pi*x)"}, periodic="x"), max_seconds=4)
    assert "stopped at t = 0.1" in solution.message and np.isnan(solution(0.5, 0.5))
    assert solution(0.25 + 0.1, 0.1) == pytest.approx(1, abs=1e-3)


def test_smooth_waves_that_need_many_steps_are_told_so():
    conditions = {"t = 0": ["u = sin(pi*x)", "u_t = 0"], **ZERO}
    solution = misses(time_dependent("u_tt = u_xx", 1e7, conditions), max_seconds=4)
    assert solution.cause.kind == Kind.TIME_BUDGET
    assert "at a step size of" in solution.message and "sharp" not in solution.message


def test_an_interrupted_time_integration_keeps_its_steps():
    def interrupt(line):
        if "step 5," in line:
            raise KeyboardInterrupt

    solution = misses(time_dependent("u_t = -u", 100, {"t = 0": "u = 1"}, {}), progress=interrupt)
    assert solution.message.endswith("interrupted") and solution(0.1) == pytest.approx(np.exp(-0.1))


@pytest.mark.parametrize(
    ("equation", "start", "exact"),
    [("u_t = -k*u^2", "u = 1", "1/(1 + k*t)"), ("u_t = u_xx/k", "u = k*sin(x)", "k*sin(x)*exp(-t/k)")],
)
def test_sensitivities_come_through_the_steps(equation, start, exact):
    more = {"space": {"x": (0, "2*pi")}, "periodic": "x"} if "x" in exact else {"space": {}}
    solved = solve_within_budget(
        time_dependent(equation, 1, {"t = 0": start}, parameters={"k": 30}, **more), wrt=("k",)
    )
    points = dense_points(solved.solution.ansatz)
    wanted = solved.solution.evaluate(str(sp.diff(sp.sympify(exact), "k")), points)
    assert solved.sensitivities[0].values(points)[0] == pytest.approx(wanted, abs=1e-5 * np.abs(wanted).max())


@pytest.mark.parametrize("exact", ["0.02*sin(3*x)*atan((t - 0.323)/0.109)", "0.004*tanh((x - 0.786 - 0.06*t)/0.0442)"])
def test_the_estimate_includes_the_error_of_steps_that_both_runs_share(exact):
    solution = ks.solve(manufactured_in_time(f"cos(2*x - 3*t) + {exact}", "diff(U, t) - diff(U, x, 2)", 1), tol=1e-2)
    assert solution.converged and solution.error_estimate > solution.true_error() / 5

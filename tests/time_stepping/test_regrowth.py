"""A state that shrinks by many decades and grows again is right, or is not claimed."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.problems import ZERO, misses, solves, time_dependent

import kapi_sym as ks
from kapi_sym.causes import Kind

INSULATED = {"boundary": "u_x = 0"}

REGROWING = {
    "a slow passage through a bifurcation": time_dependent(
        "u_t = (t - 8)*u", 16, {"t = 0": "u = 1"}, {}, exact="exp(t^2/2 - 8*t)"
    ),
    "a cull, and then logistic growth": time_dependent(
        "u_t = Piecewise((-30*u, t < 1), (u*(1 - u), True))",
        60,
        {"t = 0": "u = 1"},
        {},
        exact="Piecewise((exp(-30*t), t < 1), (1/(1 + exp(31 - t)), True))",
    ),
    "an oscillation that fades and returns": time_dependent(
        ["u_t = (t - 8)*u - 3*v", "v_t = (t - 8)*v + 3*u"],
        16,
        {"t = 0": ["u = 1", "v = 0"]},
        {},
        unknowns="uv",
        exact={"u": "exp(t^2/2 - 8*t)*cos(3*t)"},
    ),
    "a fast recovery under a constraint": time_dependent(
        ["u_t = Piecewise((-40*u, t < 1), (1e4*u*v, True))", "u + v = 1"],
        1e4,
        {"t = 0": "u = 1"},
        {},
        unknowns="uv",
        exact={"u": "Piecewise((exp(-40*t), t < 1), (1/(1 + exp(40 - 1e4*(t - 1))), True))"},
    ),
    "a trace with a growing effect": time_dependent(
        ["u_t = -u", "v_t = u*exp(t)"], 40, {"t = 0": ["u = 1", "v = 0"]}, {}, unknowns="uv", exact={"v": "t"}
    ),
    "a ratio of two traces": time_dependent(
        ["u_t = -u", "w_t = -2*w", "v_t = w/u^2"],
        25,
        {"t = 0": ["u = 1", "w = 1", "v = 0"]},
        {},
        unknowns="uwv",
        exact={"v": "t"},
    ),
    "a field": time_dependent(
        "u_t = u_xx/pi^2 + (t - 7)*u", 16, {"t = 0": "u = sin(pi*x)", **ZERO}, exact="sin(pi*x)*exp(t^2/2 - 8*t)"
    ),
    "a field that a nonlocal term feeds": time_dependent(
        "u_t = u_xx - 8*u + t*integral(u, (x, 0, 1))", 16, {"t = 0": "u = 1", **INSULATED}, exact="exp(t^2/2 - 8*t)"
    ),
    "a field that a wall feeds": time_dependent(
        "u_t = u_xx + Piecewise((-40*u, t < 1), (0, True))",
        40,
        {"t = 0": "u = cosh(x)", "x = 0": "u_x = 0", "x = 1": "u_x = tanh(1)*u"},
        exact="cosh(x)*exp(t - 40*Min(t, 1))",
    ),
}


@pytest.mark.parametrize("name", REGROWING)
def test_regrowth_keeps_its_relative_accuracy(name):
    solves(REGROWING[name], tol=1e-5)


def test_an_epidemic_has_its_second_wave():
    """The reference integrates the logarithm of the infected, who fall below 1e-20."""

    def rates(_, state):
        susceptible, log_infected = state
        return [0.004 * (1 - susceptible) - 3 * susceptible * np.exp(log_infected), 3 * susceptible - 1]

    t = np.linspace(0, 250, 500)
    log_infected = solve_ivp(rates, (0, 250), [0.999, np.log(1e-3)], "DOP853", t, rtol=1e-12, atol=1e-12).y[1]
    assert log_infected.min() < np.log(1e-14) and log_infected[t > 100].max() > np.log(1e-2)
    equations = ["s_t = 0.004*(1 - s) - 3*s*i", "i_t = 3*s*i - i"]
    solution = ks.solve(
        time_dependent(equations, 250, {"t = 0": ["s = 0.999", "i = 0.001"]}, {}, unknowns="si"), tol=1e-6
    )
    assert solution.converged
    assert solution.evaluate("i", t) == pytest.approx(np.exp(log_infected), rel=1e-4)


def test_parametric_resonance_revives_a_damped_swing():
    """Critical damping leaves u = exp(-t) at t = 20, from where the reference starts."""
    t = np.linspace(20, 120, 200)
    pumped = solve_ivp(
        lambda t, y: [y[1], -(1 + 0.8 * np.cos(2 * t)) * y[0]], (20, 120), [1, -1], "DOP853", t, rtol=1e-11, atol=1e-11
    )
    wanted = np.exp(-20) * pumped.y[0]
    assert np.abs(wanted).max() > 0.05
    equation = "u_tt + u + Piecewise((2*u_t, t < 20), (0.8*cos(2*t)*u, True))"
    solution = ks.solve(time_dependent(equation, 120, {"t = 0": ["u = 1", "u_t = -1"]}, {}), tol=1e-5)
    assert solution.converged and solution(t) == pytest.approx(wanted, abs=1e-5)


def test_parametric_resonance_revives_a_damped_string():
    """Its lowest mode is the swing above."""
    t = np.linspace(20, 120, 200)
    pumped = solve_ivp(
        lambda t, y: [y[1], -(1 + 0.8 * np.cos(2 * t)) * y[0]], (20, 120), [1, -1], "DOP853", t, rtol=1e-11, atol=1e-11
    )
    equation = "u_tt - u_xx/pi^2 + Piecewise((2*u_t, t < 20), (0.8*cos(2*t)*u, True))"
    solution = ks.solve(
        time_dependent(equation, 120, {"t = 0": ["u = sin(pi*x)", "u_t = -sin(pi*x)"], **ZERO}), tol=1e-4
    )
    assert solution.converged and solution(0.5, t) == pytest.approx(np.exp(-20) * pumped.y[0], abs=1e-4)


def test_a_nonlocal_term_grows_a_small_part_of_a_field():
    """The mean grows logistically, beneath a steady cosine."""
    equation = "u_t = u_xx + pi^2*cos(pi*x) + integral(u, (x, 0, 1))*(1 - integral(u, (x, 0, 1)))"
    conditions = {"t = 0": "u = cos(pi*x) + 1e-5", **INSULATED}
    solves(time_dependent(equation, 1000, conditions, exact="cos(pi*x) + 1/(1 + (1e5 - 1)*exp(-t))"), tol=1e-3)


@pytest.mark.parametrize(("fed", "insulated", "flux"), [("x = 1", "x = 0", "u_x"), ("x = 0", "x = 1", "-u_x")])
def test_a_wall_ignites_a_small_part_of_a_field(fed, insulated, flux):
    """The state leaves the unstable u = 1 for the stable u = 2 in a small fraction of the span."""
    conditions = {"t = 0": "u = 1 + 1e-6", insulated: "u_x = 0", fed: f"{flux} = (u - 1)*(2 - u)"}
    solution = ks.solve(time_dependent("u_t = u_xx", 1000, conditions), tol=1e-3)
    assert solution.converged and solution(0.5, 1000) == pytest.approx(2, abs=1e-3)


LOST = {
    "beside an equilibrium that is not zero": time_dependent("u_t = (t - 12)*(u - 1)", 24, {"t = 0": "u = 2"}, {}),
    "after it has been rounded to that equilibrium": time_dependent(
        ["u_t = Piecewise((-1, t < 60), (1, True))*(u - 1)", "v_t = cos(t)"],
        120,
        {"t = 0": ["u = 2", "v = 0"]},
        {},
        unknowns="uv",
    ),
    "in the small part of a field": time_dependent(
        "u_t = u_xx/pi^2 + (t - 11)*(u - 1)", 24, {"t = 0": "u = 1 + sin(pi*x)", "boundary": "u = 1"}
    ),
}


@pytest.mark.parametrize("name", LOST)
def test_digits_that_rounding_takes_are_not_claimed(name):
    assert misses(LOST[name], tol=1e-3).cause.kind == Kind.ERROR_GROWTH


@pytest.mark.parametrize(
    ("problem", "most_steps"),
    [
        (time_dependent("u_t = -1e6*u", 1, {"t = 0": "u = 1"}, {}, exact="exp(-1e6*t)"), 30),
        (time_dependent("u_tt + 2*u_t + 2*u", 500, {"t = 0": ["u = 1", "u_t = -1"]}, {}, exact="exp(-t)*cos(t)"), 30),
        (
            time_dependent(
                ["u_t = -1e6*u", "v_t = 1e6*u"],
                1,
                {"t = 0": ["u = 1", "v = 0"]},
                {},
                unknowns="uv",
                exact={"v": "1 - exp(-1e6*t)"},
            ),
            40,
        ),
        (time_dependent("u_t = 1e6*u*(u - 1)", 1, {"t = 0": "u = 1"}, {}, exact="1"), 5),
        (
            time_dependent(
                "u_t = u_xx + 9*u", 500, {"t = 0": "u = sin(pi*x)", **ZERO}, exact="sin(pi*x)*exp((9 - pi^2)*t)"
            ),
            30,
        ),
    ],
    ids=[
        "decay",
        "a damped oscillation",
        "a fast reaction",
        "rest at an unstable equilibrium",
        "a source that the walls overcome",
    ],
)
def test_what_does_not_grow_again_stays_cheap(problem, most_steps):
    assert solves(problem).hyperparameters["steps"] <= most_steps


def test_two_runs_do_not_share_an_error_at_a_wall_that_growth_amplifies():
    conditions = {"t = 0": "u = 1 + cosh(x)", "x = 0": "u_x = 0", "x = 1": "u_x = tanh(1)*(u - 1)"}
    equation = "u_t = u_xx + Piecewise((-18*(u - 1), t < 1), (0, True))"
    solves(time_dependent(equation, 18, conditions, exact="1 + cosh(x)*exp(t - 18*Min(t, 1))"), tol=1e-3)


def pumped_system(pump):
    equations = [f"u_tt - u_xx/pi^2 + {pump}*(u - 1)", "v_t = -1.6*sin(2*t)"]
    conditions = {"t = 0": ["u = 1 + 1e-6*sin(pi*x)", "u_t = 0", "v = 1e6 + 0.8"], "boundary": "u = 1"}
    return time_dependent(equations, 60, conditions, unknowns="uv")


PUMPED = {
    "a single equation": time_dependent(
        "u_tt - u_xx/pi^2 + 0.8*cos(2*t)*(u - 1)",
        60,
        {"t = 0": ["u = 1 + 1e-6*sin(pi*x)", "u_t = 0"], "boundary": "u = 1"},
    ),
    "a known function in a system": pumped_system("0.8*cos(2*t)"),
    "a ripple on an unknown": pumped_system("(v - 1e6)"),
}


@pytest.mark.parametrize("name", PUMPED)
def test_a_tiny_part_of_a_field_is_pumped_by_parametric_resonance(name):
    solution = ks.solve(PUMPED[name], tol=1e-3)
    mathieu = solve_ivp(lambda t, y: [y[1], -(1 + 0.8 * np.cos(2 * t)) * y[0]], (0, 60), [1, 0], rtol=1e-9, atol=1e-9)
    assert abs(1e-6 * mathieu.y[0, -1]) > 0.02
    assert solution.converged
    assert solution.evaluate("u", [[0.5, 60]]) == pytest.approx(1 + 1e-6 * mathieu.y[0, -1], abs=1e-3)


def test_a_drift_is_not_taken_for_an_oscillation():
    """With frozen coefficients, two ions in a field seem to oscillate fast. No wave is pumped, though."""
    equations = ["p_t = diff(p_x + p*v_x, x)", "n_t = diff(n_x - n*v_x, x)", "v_xx = n - p"]
    blocked = ["p_x + p*v_x = 0", "n_x - n*v_x = 0", "v = x/5 - 1"]
    problem = time_dependent(
        equations, 20, {"t = 0": ["p = 1", "n = 1"], "boundary": blocked}, {"x": (0, 10)}, unknowns="pnv"
    )
    solution = ks.solve(problem, tol=1e-3)
    assert solution.converged and solution.hyperparameters["steps"] < 100
    assert solution.integrate("p") == pytest.approx(10, rel=1e-3)

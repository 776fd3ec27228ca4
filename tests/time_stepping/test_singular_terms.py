"""Terms that are 0/0, that have a pole nearby, or that are fractional powers of a state which reaches zero."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import exprel, wrightomega
from support.problems import misses, solves, time_dependent

import kapi_sym as ks
from kapi_sym.causes import Kind


@pytest.mark.parametrize(
    ("drive", "start", "voltage"),
    [
        ("1", -41.3, lambda t: t - 41.3),
        ("1", -40, lambda t: t - 40),
        ("Heaviside(t - 1)", -40, lambda t: max(t - 1, 0) - 40),
    ],
    ids=["passed", "at the start", "held there"],
)
def test_a_removable_singularity_takes_its_limit(drive, start, voltage):
    equations = [f"v_t = {drive}", "m_t = (v + 40)/(1 - exp(-(v + 40)/10))"]
    solution = ks.solve(time_dependent(equations, 3, {"t = 0": [f"v = {start}", "m = 0"]}, {}, unknowns="vm"))
    wanted = quad(lambda t: 10 / exprel(-(voltage(t) + 40) / 10), 0, 3, points=[1])[0]
    assert solution.converged and solution.evaluate("m", 3) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize("voltage", [-40, -55])
def test_a_parameter_may_sit_on_a_removable_singularity(voltage):
    equation = f"u_t = (V - ({voltage}))/(1 - exp(-(V - ({voltage}))/10))*(1 - u)"
    solves(time_dependent(equation, 1, {"t = 0": "u = 0"}, {}, parameters={"V": voltage}, exact="1 - exp(-10*t)"))


@pytest.mark.parametrize(
    ("source", "exact"), [("sin(t)/t", "Si(t)"), ("(1 - cos(t))/t^2", "Si(t) - t/2*(sin(t/2)/(t/2))^2")]
)
def test_a_source_that_starts_at_zero_over_zero_takes_few_steps(source, exact):
    solution = solves(time_dependent(f"u_t = {source}", 10, {"t = 0": "u = 0"}, {}, exact=exact))
    assert solution.hyperparameters["steps"] < 40


def test_the_initial_state_takes_limits_too():
    equations = ["u_t = -v", "v^3 + v = (u^3 + u)*sin(2*t)/(2*sin(t)*cos(t))"]
    solves(time_dependent(equations, 1, {"t = 0": "u = sin(t)/t"}, {}, unknowns="uv", exact={"u": "exp(-t)"}), tol=1e-6)


def test_a_state_on_a_true_pole_has_no_limit():
    with pytest.raises(ks.ProblemError, match="no finite value"):
        ks.solve(time_dependent(["v_t = 0", "m_t = sin(v)/v^2"], 1, {"t = 0": ["v = 0", "m = 1"]}, {}, unknowns="vm"))


@pytest.mark.parametrize("with_diffusion", [False, True])
def test_uptake_stops_when_the_substrate_is_used_up(with_diffusion):
    saturation, t = 1e-9, np.linspace(0, 3, 61)
    if with_diffusion:
        problem = time_dependent(f"u_t = u_xx - u/({saturation} + u)", 3, {"t = 0": "u = 1", "boundary": "u_x = 0"})
    else:
        problem = time_dependent(f"u_t = -u/({saturation} + u)", 3, {"t = 0": "u = 1"}, {})
    solution = ks.solve(problem, tol=1e-5)
    wanted = saturation * wrightomega((1 - t) / saturation - np.log(saturation))
    assert solution.converged
    assert (solution(0.3, t) if with_diffusion else solution(t)) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    ("equation", "exact"),
    [("u_t = -sqrt(u)", "Max(1 - t/2, 0)^2"), ("u_t = -u^(1/3)", "Max(1 - 2*t/3, 0)^(3/2)")],
    ids=["a tank drains", "a droplet evaporates"],
)
def test_what_runs_out_stays_at_zero(equation, exact):
    solves(time_dependent(equation, 4, {"t = 0": "u = 1"}, {}, exact=exact))


def test_a_level_that_runs_out_does_not_spoil_its_long_integral():
    exact = {"v": "2/3*(1 - Max(1 - t/2, 0)^3)"}
    problem = time_dependent(
        ["h_t = -sqrt(h)", "v_t = h"], 1000, {"t = 0": ["h = 1", "v = 0"]}, {}, unknowns="hv", exact=exact
    )
    solves(problem, tol=1e-6)


def test_a_solution_that_runs_into_a_pole_stops_there():
    solution = misses(time_dependent("u_t = -1/u", 1, {"t = 0": "u = 1"}, {}), tol=1e-3)
    assert solution.cause.kind in (Kind.STEP_SIZE, Kind.SINGULARITY)
    assert "stopped at t = 0.5," in solution.message and "blow up" not in solution.message


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_chooses_the_root_of_an_algebraic_equation(sign):
    exact = {"h": f"({sign}*sqrt(9*exp(-2*t) + 16) - 3*exp(-t))/2"}
    bound = "h >= 0" if sign > 0 else "h <= 0"
    solves(
        time_dependent(
            ["c_t = -c", "h^2 + h*c = 4"], 2, {"t = 0": "c = 3"}, {}, unknowns="ch", assume=[bound], exact=exact
        )
    )

import numpy as np
import pytest
from scipy import integrate, special
from support.problems import CENTRED, SQUARE, ZERO, manufactured_in_time, solves, time_dependent

import kapi_sym as ks
from kapi_sym.budget import Budget
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.program import program_of
from kapi_sym.compiler.statement import Inputs
from kapi_sym.search.steady import make_task
from kapi_sym.time_stepping.initial.jumps import make_jump

X = np.linspace(0, 1, 101)
N = np.arange(1, 3000)[:, None]


def test_initial_data_may_disagree_with_the_boundary():
    solution = ks.solve(
        time_dependent("u_t = 0.01*u_xx", 0.5, {"t = 0": "u = 1", "x = 0": "u = 0", "x = 1": "u_x = 0"}), tol=1e-3
    )
    x, t = np.meshgrid(np.linspace(0, 1, 200) ** 2, np.geomspace(1e-3, 0.5, 20))
    assert solution(x, t) == pytest.approx(special.erf(x / np.sqrt(0.04 * t)), abs=1e-3)
    assert "jumps at x = 0, t = 0" in solution.notes[0]


def test_a_pulse_just_after_a_jump_at_the_wall_is_not_stepped_over():
    equation = "u_t = u_xx/1000 + 1e6*exp(-((t - 1.7e-4)/1e-6)^2)"
    solution = ks.solve(time_dependent(equation, 1, {"t = 0": "u = 1", **ZERO}), tol=1e-3)
    assert solution.converged and solution(0.5, 0.5) == pytest.approx(1 + np.sqrt(np.pi), rel=1e-3)


def test_a_fast_reaction_is_resolved_away_from_a_jump_at_the_wall():
    solution = ks.solve(time_dependent("u_t = u_xx/1000 - 1e5*u", 1, {"t = 0": "u = 1", **ZERO}), tol=1e-3)
    t = np.geomspace(1e-6, 1e-3, 20)
    assert solution.converged and solution(0.5, t) == pytest.approx(np.exp(-1e5 * t), abs=1e-3)


def test_a_small_fast_transient_is_resolved_after_a_jump_at_a_flat_wall():
    solution = ks.solve(time_dependent("u_t = u_xx + 3e4*exp(-1e6*t)", 0.1, {"t = 0": "u = 1", **ZERO}), tol=1e-3)
    t = np.geomspace(1e-7, 1e-4, 20)
    assert solution.converged and solution(0.5, t) == pytest.approx(1.03 - 0.03 * np.exp(-1e6 * t), abs=1e-3)


@pytest.mark.parametrize(
    "equations", [["u_t = u_xx/1000 - 1e5*u", "v = u"], ["u_t = u_xx/1000", "v = u - 1 + exp(-1e5*t)"]]
)
def test_a_fast_transient_is_resolved_after_a_jump_with_an_algebraic_unknown(equations):
    solution = ks.solve(time_dependent(equations, 1, {"t = 0": "u = 1", **ZERO}, unknowns="uv"), tol=1e-3)
    t = np.geomspace(1e-6, 1e-3, 20)
    assert solution.converged and solution(0.5, t)[:, 1] == pytest.approx(np.exp(-1e5 * t), abs=1e-3)
    assert max(zone.radius for zone in solution.excluded) < 0.1


def test_a_jump_that_a_pressure_carries_everywhere_excludes_the_damping_steps(least_squares):
    rest = ["u = 0", "v = 0"]
    conditions = {"t = 0": rest, "y = 0": rest, "y = 1": ["u = 0", "v = sin(2*pi*x)"], "x = 0, y = 0": "p = 0"}
    equations = ["u_t = laplacian(u) - p_x", "v_t = laplacian(v) - p_y", "u_x + v_y"]
    solution = ks.solve(time_dependent(equations, 0.1, conditions, SQUARE, unknowns="uvp", periodic="x"), tol=1e-2)
    assert solution.converged
    at_wall, everywhere = solution.excluded
    assert at_wall.radius < 0.2 and everywhere.radius > 1
    assert everywhere.times[1] < at_wall.times[1]


def test_a_small_fast_transient_does_not_pass_for_what_a_jump_at_a_curved_wall_leaves():
    equation = "u_t = laplacian(u) + 2e4*exp(-1e6*t)"
    problem = time_dependent(equation, 0.1, {"t = 0": "u = 1", **ZERO}, CENTRED, region="disk((0, 0), 1)")
    solution = ks.solve(problem, tol=1e-3)
    t = np.geomspace(1e-7, 1e-4, 20)
    assert solution.converged and solution(0, 0, t) == pytest.approx(1.02 - 0.02 * np.exp(-1e6 * t), abs=1e-3)


@pytest.mark.parametrize(
    ("diffusion", "least_diffusivity"),
    [("u_xx + 0.04*u_yy", 0.04), ("0.04*u_xx + u_yy", 0.04), ("u_xx", 1), ("u_yy", 1)],
)
def test_a_jump_on_the_wall_of_a_shape_diffuses_along_every_axis(diffusion, least_diffusivity):
    problem = time_dependent(f"u_t = {diffusion}", 0.1, {"t = 0": "u = 1", **ZERO}, CENTRED, region="disk((0, 0), 1)")
    task = make_task(Instance.of(problem), problem.tol, Budget(1000, 60, 100, print))
    jump, shortest = make_jump(task, None, np.array([0.6, 0.8, 0.0]), None, 1.0)
    assert jump.radius == pytest.approx(12 * np.sqrt(jump.duration))
    assert shortest == pytest.approx(np.sqrt(least_diffusivity * jump.duration))


def test_what_a_jump_at_a_curved_wall_leaves_elsewhere_does_not_shorten_the_damping_steps():
    conditions = {"t = 0": "u = 1", **ZERO}
    problem = time_dependent("u_t = 0.04*u_xx + u_yy", 0.1, conditions, CENTRED, region="disk((0, 0), 1)")
    solution = ks.solve(problem, tol=1e-2)
    assert solution.converged and solution.ansatz.times[1] > 1e-6
    assert solution.excluded[0].radius == pytest.approx(0.147, abs=1e-3)


def test_initial_data_may_meet_the_boundary_in_a_kink():
    solution, k = (
        ks.solve(time_dependent("u_t = u_xx", 0.2, {"t = 0": "u = x*(1 - x)", **ZERO}), tol=1e-4),
        np.pi * np.arange(1, 999, 2),
    )
    for t in (1e-4, 0.2):
        assert solution(0.02, t) == pytest.approx(np.sum(8 / k**3 * np.sin(0.02 * k) * np.exp(-(k**2) * t)), abs=2.5e-5)
    assert not solution.notes


def test_initial_data_may_have_a_kink_at_the_periodic_seam():
    problem = time_dependent("u_t = u_xx", 0.1, {"t = 0": "u = x*(1 - x)"}, periodic="x", solver={"tol": 1e-2})
    x, n = np.linspace(0, 1, 21), np.arange(1, 400)[:, None]
    solution = ks.solve(problem)
    assert solution.converged
    for t in (1e-4, 0.01, 0.1):
        modes = np.cos(2 * np.pi * n * x) * np.exp(-((2 * np.pi * n) ** 2) * t) / (np.pi * n) ** 2
        assert solution(x, t) == pytest.approx(1 / 6 - modes.sum(axis=0), abs=2.5e-3)


def agrees(solution, times, exact, size=1.0):
    assert solution.converged
    for t in times:
        assert solution(X, t) == pytest.approx(exact(t), abs=3 * size * solution.problem.tol)


def test_initial_data_may_jump_inside():
    problem = time_dependent("u_t = u_xx", 1e-3, {"t = 0": "u = Heaviside(x - 0.503)", "boundary": "u_x = 0"})
    agrees(ks.solve(problem), (2e-6, 1e-4, 1e-3), lambda t: (1 + special.erf((X - 0.503) / np.sqrt(4 * t))) / 2)


def test_initial_data_may_jump_across_a_period():
    def sawtooth(t):
        return 0.5 - (np.sin(2 * np.pi * N * X) * np.exp(-((2 * np.pi * N) ** 2) * t) / (np.pi * N)).sum(axis=0)

    agrees(ks.solve(time_dependent("u_t = u_xx", 0.01, {"t = 0": "u = x"}, periodic="x")), (2e-5, 0.01), sawtooth)


def test_a_wall_may_be_switched_on_and_off():
    conditions = {"t = 0": "u = 0", "x = 0": "u = Piecewise((1, 1 < t < 2), (0, True))", "x = 1": "u = 0"}

    def response(t):
        return sum(sign * special.erfc(X / np.sqrt(0.004 * (t - s))) for sign, s in ((1, 1), (-1, 2)) if t > s) + 0 * X

    solution = ks.solve(time_dependent("u_t = u_xx/1000", 3, conditions), tol=1e-4)
    agrees(solution, (0.9, 1.01, 1.99, 2.01, 3), response)
    assert len(solution.notes) == 2


def test_a_point_source_may_be_switched_on():
    def heated(t):
        k = np.pi * N
        return np.minimum(X, 1 - X) / 2 - (2 * np.sin(k / 2) * np.sin(k * X) * np.exp(-(k**2) * t) / k**2).sum(axis=0)

    problem = time_dependent("u_t = u_xx + diff(Heaviside(x - 0.5), x)", 0.5, {"t = 0": "u = 0", **ZERO})
    agrees(ks.solve(problem, tol=1e-4), (1e-5, 0.01, 0.5), heated, 0.25)


def test_a_wall_may_meet_a_nonlinear_diffusion_in_a_jump():
    """What enters a half-space grows like the root of time, whatever the diffusivity."""
    conditions = {"t = 0": "u = 0", "x = 0": "u = 1", "x = 1": "u = 0"}
    solution = ks.solve(time_dependent("u_t = diff(exp(2*u)*u_x, x)", 0.004, conditions), tol=1e-3)
    assert solution.converged and solution(X / 4, 0.00025) == pytest.approx(solution(X, 0.004), abs=3e-3)


def test_hundreds_of_kinks_in_time_are_routine():
    exact = "(2*floor(100*t) + 1 - cos(pi*(100*t - floor(100*t))))/(100*pi)"
    solves(time_dependent("u_t = abs(sin(100*pi*t))", 2, {"t = 0": "u = 0"}, {}, exact=exact))


@pytest.mark.parametrize("lobes, lasting, tol", [(6, 0.0245, 1e-3), (7, 0.00126, 1e-5), (13, 0.003, 1e-3)])
def test_a_string_takes_the_whole_impulse_of_a_burst_too_brief_to_move_it(lobes, lasting, tol):
    burst = "Piecewise((sin(n*pi*(t - 0.3)/d)^2/d, 0.3 < t < 0.3 + d), (0, True))"
    plucked = {"t = 0": ["u = sin(pi*x)", "u_t = 0"], **ZERO}
    problem = time_dependent(f"u_tt = u_xx + sin(pi*x)*{burst}", 1, plucked, parameters={"n": lobes, "d": lasting})
    solution = ks.solve(problem, tol=tol)
    duhamel = integrate.quad(lambda s: np.sin(lobes * np.pi * s) ** 2 * np.sin(np.pi * (0.7 - s * lasting)), 0, 1)[0]
    assert solution.converged and solution(0.5, 1) == pytest.approx(duhamel / np.pi - 1, abs=tol)


def test_a_steep_push_leaves_no_error_in_the_speed_of_a_string():
    exact = "cos(2*x - 3*t) + 0.434*sin(3*x)*erf((t - 0.266)/0.0213)"
    solves(manufactured_in_time(exact, "diff(U, t, 2) - laplacian(U)", 1), tol=1e-3)


@pytest.mark.parametrize("source", ["1", "v^2"])
def test_a_source_is_switched_on_against_a_held_wall_beside_another_field(source):
    equations = [f"u_t = u_xx + {source}*Heaviside(t - 0.5)", "v_t = v_xx"]
    conditions = {"t = 0": ["u = 0", "v = 1"], "x = 0": ["u = 0", "v_x = 0"], "x = 1": ["u = 0", "v = 1"]}
    solution, k = ks.solve(time_dependent(equations, 2, conditions, unknowns="uv")), np.pi * N[::2]
    exact = (4 / k**3 * np.sin(k * X) * (1 - np.exp(-0.1 * k**2))).sum(axis=0)
    assert solution.converged
    assert solution.evaluate("u", np.c_[X, np.full_like(X, 0.6)]) == pytest.approx(exact, abs=2e-6)


def test_kernels_spread_with_the_layer_under_a_sudden_flux():
    """Kernels that stayed as fine as at the start let flux leak, and the runs then disagreed."""
    conditions = {"t = 0": "u = 35", "x = 0": "u_x = -7000", "x = 0.69": "u = 35"}
    solution = ks.solve(time_dependent("u_t = 1.4e-5*u_xx", 30, conditions, {"x": (0, 0.69)}), tol=3e-6)
    assert solution(0, 30) == pytest.approx(35 + 14000 * np.sqrt(1.4e-5 * 30 / np.pi), rel=3e-6)
    assert len(solution.history) == 2


def test_a_source_that_starts_as_one_minus_a_cosine_has_no_noise():
    statement = program_of(time_dependent("u_t = 2.5*(1 - cos(t)) - u", 1, {"t = 0": "u = 0"}, space={})).interior
    residuals, _ = statement.evaluate(Inputs(np.array([[1e-10]]), []))
    assert residuals[0, 0] == pytest.approx(-1.25e-20, rel=1e-12, abs=0)


@pytest.mark.parametrize("impedance", [1, 50])
def test_a_pulse_enters_a_line_at_rest_through_a_condition_on_two_unknowns(impedance):
    source = f"v + {impedance}*u = exp(-((t - 0.5)/0.1)**2)"
    conditions = {"t = 0": ["u = 0", "v = 0"], "x = 0": source, "x = 1": f"v = {impedance}*u"}
    equations = [f"v_x = -{impedance}*u_t", f"{impedance}*u_x = -v_t"]
    solution = ks.solve(time_dependent(equations, 1, conditions, unknowns="uv"), tol=1e-3)
    assert solution.converged and not solution.excluded
    assert solution(X, 1)[:, 1] == pytest.approx(np.exp(-(((0.5 - X) / 0.1) ** 2)) / 2, abs=5e-4)


@pytest.mark.parametrize(("capacity", "conductivity"), [(1, 0.01), (30, 1), (0.05, 4)])
def test_two_materials_at_different_temperatures_are_put_in_contact(capacity, conductivity):
    c, k = (f"Piecewise(({value}, x < 0.5), (1, True))" for value in (capacity, conductivity))
    equation = f"{c}*u_t = diff({k}*u_x, x)"
    conditions = {"t = 0": "u = Piecewise((1, x < 0.5), (0, True))", "x = 0": "u = 1", "x = 1": "u = 0"}
    solution = ks.solve(time_dependent(equation, 5e-5, conditions), tol=1e-5)
    assert solution.converged and len(solution.history) == 2 and len(solution.excluded) == 1

    contact = 1 / (1 + (capacity * conductivity) ** -0.5)
    z, t = np.meshgrid(np.linspace(0, 3, 30), np.geomspace(8e-8, 5e-5, 12))
    left = solution(0.5 - 2 * z * np.sqrt(conductivity / capacity * t), t)
    assert left == pytest.approx(contact + (1 - contact) * special.erf(z), abs=1e-5)
    assert solution(0.5 + 2 * z * np.sqrt(t), t) == pytest.approx(contact * special.erfc(z), abs=1e-5)


def test_a_layer_that_grows_over_many_decades_takes_two_short_runs():
    # A well is pumped. The drawdown soon grows only like log(t), and the first kernels become far too fine.
    conditions = {"t = 0": "u = 0", "x = 0.1": "x*u_x = -1", "x = 3e4": "u = 0"}
    solution = ks.solve(time_dependent("u_t = 220*(u_xx + u_x/x)", 36000, conditions, {"x": (0.1, 3e4)}), tol=3e-4)
    assert solution.converged and len(solution.history) == 2 and solution.hyperparameters["steps"] < 70
    x, t = np.meshgrid(np.geomspace(0.1, 1e4, 20), np.geomspace(10, 36000, 8))
    exact = special.exp1(x**2 / (880 * t)) / 2
    assert solution(x, t) == pytest.approx(exact, abs=1e-3 * exact.max())

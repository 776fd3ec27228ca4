import numpy as np
import pytest
from scipy.optimize import brentq
from support.cavity import CENTRE
from support.problems import CENTRED, LINE, bundled, ends, misses, solves, stated

import kapi_sym as ks

CLOSED_FORMS = {
    "nonlinear diffusion": stated("diff(exp(5*u)*u_x, x)", LINE, ends(0, 1), exact="log(1 + x*(exp(5) - 1))/5"),
    "a nonlinear condition": stated("u_xx", LINE, {"x = 0": "u = 3", "x = 1": "u_x = -2*u**4"}, exact="3 - 2*x"),
    "both conditions at a singular end": stated(
        "u_xx + 2/x*u_x + u**5", {"x": (0, 3)}, {"x = 0": ["u = 1", "u_x = 0"]}, exact="1/sqrt(1 + x**2/3)"
    ),
    "a complex modulus": stated("u_xx + abs(u)**2*u + 3*u", LINE, ends(1, "exp(2*I)"), exact="exp(2*I*x)"),
    "a minimal surface": stated(
        "div(grad(u)/sqrt(1 + u_x**2 + u_y**2))",
        CENTRED,
        {"boundary": "u = log(cos(y)/cos(x))"},
        exact="log(cos(y)/cos(x))",
    ),
}


def bratu_middle(bracket):
    return 2 * np.log(np.cosh(brentq(lambda theta: theta - np.sqrt(6) * np.cosh(theta / 4), *bracket) / 4))


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_newton_needs_no_guess(name):
    solves(CLOSED_FORMS[name])


def test_picard_reaches_the_same_solution():
    assert ks.solve(bundled("bratu"), linearization="picard")(0.5) == pytest.approx(bratu_middle((0, 4.8)), abs=1e-7)


def test_a_guess_chooses_the_branch():
    upper = ks.solve(bundled("bratu"), guess="8*x*(1 - x)")
    assert upper(0.5) == pytest.approx(bratu_middle((4.8, 20)), abs=1e-8)
    assert ks.solve(bundled("bratu"), guess=upper, parameters={"lambda": 2.8})(0.5) > upper(0.5)


def test_a_guess_with_a_sharp_kink_keeps_its_branch():
    """A diffusion flame with two reactions, from the Burke-Schumann limit. The cold mixture is a solution too."""
    equations = ["F_xx = 6.4*a", "O_xx = 19.2*a + 6.4*b", "C_xx = 11.2*(b - a)", "T_xx = -148286*a - 80857*b"]
    rates = {"a": "2e8*F*O*exp(-15000/T)", "b": "2e6*C*O*exp(-8000/T)", "burnt": "Min(x/0.0548, (1 - x)/0.9452)"}
    conditions = {"x = 0": ["F = 0", "O = 0.232", "C = 0", "T = 300"], "x = 1": ["F = 1", "O = 0", "C = 0", "T = 300"]}
    guess = {"F": "x - 0.0548*burnt", "O": "0.232*(1 - x) - 0.2193*burnt", "T": "300 + 1950*burnt"}
    solution = ks.solve(stated(equations, LINE, conditions, unknowns="FOCT", definitions=rates, guess=guess), tol=1e-6)
    assert solution.maximum("T") > 2000 and not solution.notes


def test_an_answer_far_from_the_guess_gets_a_note():
    solution = ks.solve(stated("u_xx + 5*sin(u)"), guess="2*sin(pi*x)")
    assert abs(solution(0.5)) < 1e-8
    assert "far from the guess for u" in solution.notes[0]


@pytest.mark.parametrize("curriculum", [None, {"parameter": "lambda", "start": 1}])
def test_a_fold_ends_with_the_last_good_stage(curriculum):
    solution = misses(bundled("bratu"), parameters={"lambda": 4}, curriculum=curriculum)
    assert solution.status == "diverged" and "lambda = 3.51" in solution.message
    assert solution(0.5) == pytest.approx(1.187, abs=0.08)


def test_a_moving_layer_is_followed_without_piling_up_kernels():
    solution = solves(bundled("corner_layer"), parameters={"eps": 1e-6})
    assert solution.kernels < 1200 and len(solution.stages) > 3


def test_stored_stages_solve_an_intermediate_value_with_no_search(tmp_path):
    problem = bundled("corner_layer").with_settings(curriculum={"parameter": "eps", "start": 0.5})
    solves(problem).save(tmp_path / "path.npz")
    stored = ks.load_solution(tmp_path / "path.npz")
    assert [stored.stages[k].value for k in (0, -1)] == [0.5, 1e-4]
    again = solves(problem, parameters={"eps": 3e-3}, guess=stored)
    assert {entry["step"] for entry in again.history} <= {"start", "finer"} and not again.stages


def test_fixed_steps_are_the_ones_asked_for():
    solution = ks.solve(bundled("bratu"), curriculum={"parameter": "lambda", "start": 0, "step": 0.75})
    assert [stage.value for stage in solution.stages] == [0, 0.75, 1.5, 2.25, 3]


@pytest.mark.parametrize(("length", "speed", "density"), [(1, 1, 1), (1e-4, 30, 1e3)])
def test_kovasznay_flow_with_its_pressure_in_any_units(length, speed, density):
    problem = stated(
        ["u_x + v_y", "rho*(u*u_x + v*u_y) + p_x = mu*laplacian(u)", "rho*(u*v_x + v*v_y) + p_y = mu*laplacian(v)"],
        {"x": ("-L/2", "L"), "y": ("-L/2", "L/2")},
        {"boundary": ["u = ue", "v = ve"], "x = 0, y = 0": "p = 0"},
        {"L": length, "U": speed, "rho": density},
        "uvp",
        exact={"u": "ue", "v": "ve", "p": "rho*U**2*(1 - e**2)/2"},
        definitions={
            "mu": "rho*U*L/40",
            "k": "20 - sqrt(400 + 4*pi**2)",
            "e": "exp(k*x/L)",
            "ue": "U*(1 - e*cos(2*pi*y/L))",
            "ve": "U*k/(2*pi)*e*sin(2*pi*y/L)",
        },
    )
    solves(problem, tol=1e-6)


@pytest.mark.parametrize("coefficient", [1, "free"])
def test_a_singular_function_joins_the_ansatz(coefficient):
    problem = stated(
        "u_xx = -1/(4*x**1.5)",
        LINE,
        ends(1, "1 + E"),
        exact="sqrt(x) + 1 + (E - 1)*x",
        singular=[{"u": "sqrt(x)", "coefficient": coefficient}],
    )
    solution = solves(problem)
    assert solution.kernels < 60 and solution.ansatz.coefficients[0][-1] == pytest.approx(1)


@pytest.mark.parametrize(
    "reynolds", [10, pytest.param(100, marks=pytest.mark.slow), pytest.param(400, marks=pytest.mark.slow)]
)
def test_the_cavity_matches_marchi(reynolds):
    solution = ks.solve(bundled("cavity"), parameters={"Re": reynolds})
    assert solution(0.5, 0.5)[:2] == pytest.approx(CENTRE[reynolds], abs=1e-4)
    assert len(solution.notes) == 2


def test_the_papers_cavity_method_converges_with_the_corners_functions():
    solution = ks.solve(bundled("paper/cavity"), parameters={"Re": 10})
    assert solution.converged and solution(0.5, 0.5)[:2] == pytest.approx(CENTRE[10], abs=1e-3)
    assert [stage.value for stage in solution.stages] == [0.01, 10]
    assert set(solution.hyperparameters) == {"w1", "w2", "w3", "w4"}


def test_a_coefficient_that_vanishes_in_a_condition_sets_no_scale():
    equations = ["y_x = T*v", "v_x = -T*q", "p_x = 0", "q_x = -T*p", "T_x = 0"]
    conditions = {"x = 0": ["y = 0", "v = 0"], "x = 1": ["y = 1", "v = 0", "1 + p*v - q**2/2 = 0"]}
    guess = {"T": 1, "y": "x", "v": 1, "p": -1, "q": 1}
    solves(stated(equations, LINE, conditions, unknowns="yvpqT", guess=guess, exact={"T": "18**(1/4)"}))


def test_a_table_with_kinks_in_one_of_two_materials():
    """By Kirchhoff's transform, the integral of k from the interface's temperature to the peak is q*a**2/2."""
    rows = [[500, 4.8], [800, 3.6], [1100, 2.9], [1500, 2.4], [2200, 2.2]]
    equation = "diff(Piecewise((k(u), x < 0.004), (16, True))*u_x, x) + Piecewise((3e8, x < 0.004), (0, True))"
    problem = stated(equation, {"x": (0, 0.005)}, {"x = 0": "u_x = 0", "x = 0.005": "u = 600"}, tables={"k": rows})
    solution = ks.solve(problem)
    T = np.union1d(np.clip([row[0] for row in rows], 675, solution(0)), [675, solution(0)])
    assert np.trapezoid(np.interp(T, *np.transpose(rows)), T) == pytest.approx(2400, rel=1e-7)
    assert not solution.stages

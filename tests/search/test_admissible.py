"""An answer keeps to its bounds and to one side of every pole, and roots of an unknown that reaches zero are solved."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_bvp
from support.problems import LINE, ends, misses, solves, stated, time_dependent

import kapi_sym as ks
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs
from kapi_sym.verdict.admissibility import Sampled, find_violation

X = np.linspace(0, 1, 41)


def test_saturating_uptake_does_not_cross_its_pole():
    solution = ks.solve(stated("u_xx = 20*u/(0.02 + u)", conditions=ends(1, 1)))
    start = np.array([np.cosh(30 * (X - 0.5)), 30 * np.sinh(30 * (X - 0.5))]) / np.cosh(15)
    wanted = solve_bvp(
        lambda x, y: [y[1], 20 * y[0] / (0.02 + abs(y[0]))], lambda a, b: [a[0] - 1, b[0] - 1], X, start, tol=1e-9,
        max_nodes=10**5,
    )  # fmt: skip
    assert wanted.success
    assert solution(X) == pytest.approx(wanted.sol(X)[0], abs=1e-7)


def test_a_pole_nearer_than_tol_is_still_not_crossed():
    solution = ks.solve(stated("u_xx = 50*u/(1e-6 + u)", conditions=ends(1, 1)), tol=1e-3)
    assert solution(X) == pytest.approx(25 * np.maximum(np.abs(X - 0.5) - 0.3, 0) ** 2, abs=1e-3)
    assert solution(X).min() > -1e-6


@pytest.mark.parametrize("order", ["1/2", "n"])
def test_a_reaction_of_half_order_leaves_a_dead_core(order):
    exact = "(Max(abs(x - 1/2) - 1/4, 0)*4)**4"
    solves(stated(f"u_xx = 192*u**({order})", conditions=ends(1, 1), parameters={"n": 0.5}, exact=exact))


def test_a_whole_power_given_as_a_parameter_keeps_negative_bases():
    solves(stated("u_xx = 2*u**n", conditions=ends(-1, -0.5), parameters={"n": 3}, exact="-1/(1 + x)"))


def test_a_removable_singularity_may_be_crossed():
    rate = "(U - 1)/(1 - exp(1 - U)) + coth(U - 2) - 1/(U - 2)"
    equation = f"u_xx - ({rate.replace('U', 'u')}) = ue_xx - ({rate.replace('U', 'ue')})"
    solves(stated(equation, conditions=ends(0, 0), definitions={"ue": "3*sin(pi*x)"}, exact="ue"), tol=1e-6)


def test_a_root_of_a_negative_answer_is_declined():
    assert not misses(stated("u_xx = 1 + sqrt(u)")).converged
    solution = misses(time_dependent("u_t = -1 - sqrt(u)", 2, {"t = 0": "u = 1"}, space={}), max_seconds=5)
    assert solution.cause.kind in ("singularity", "step size")


@pytest.mark.parametrize(("divisor", "kind"), [("1e-12 + u", "singularity"), ("1 - exp(-u)", None), ("3 + u", None)])
def test_the_verdict_tells_a_pole_from_a_removable_singularity(divisor, kind):
    instance = Instance.of(stated(f"u_xx = u/({divisor})"))
    jets = np.array([[np.linspace(-1, 2, 41), 0 * X]])
    sample = Sampled(instance.program.interior, Inputs(X[:, None], instance.values, jets))
    found = find_violation(instance, [sample], np.ones(1), 1e-8)
    assert (found and found.cause.kind) == kind


@pytest.mark.parametrize(
    ("problem", "quoted"),
    [
        (stated("u_xx = 32", conditions=ends(1, 1), assume=["u >= 0"]), "u >= 0"),
        (stated("u_xx = -32", parameters={"top": 2}, assume="0 <= u <= top"), "u <= top"),
        (time_dependent("u_t = -1", 2, {"t = 0": "u = 1"}, space={}, assume=["u > 0"]), "u >= 0"),
    ],
)
def test_a_broken_bound_is_quoted(problem, quoted):
    solution = misses(problem, max_seconds=5)
    assert solution.cause.kind == "bound" and quoted in solution.message


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_chooses_among_solutions(sign):
    x = sp.Symbol("x")
    u = sp.Function("u", **{"positive" if sign > 0 else "negative": True})(x)
    solution = ks.solve(ks.Problem(u.diff(x, 2) + 30 * u * (1 - u**2), {x: (0, 1)}, {"boundary": u}))
    assert sign * solution(0.5) > 0.9


def test_a_bound_is_stored(tmp_path):
    ks.solve(stated("u_xx = -1", assume=["u >= 0"])).save(tmp_path / "bounded.npz")
    assert ks.load_solution(tmp_path / "bounded.npz").problem == stated("u_xx = -1", assume=["u >= 0"])
    assert stated("u_xx = -1", assume=["u >= 0"]) != stated("u_xx = -1")


@pytest.mark.parametrize("bound", ["u = 0", "u_x >= 0", "u >= x", "2*u > u", "v >= 0"])
def test_other_assumptions_are_refused(bound):
    with pytest.raises(ks.ProblemError, match="^assume: "):
        stated("u_xx = 1", LINE, assume=[bound])


@pytest.mark.parametrize("factor", ["(x - 0.325)", "u_xx", "exp(-700*(1 - x))"])
def test_a_pole_is_one_even_where_its_term_happens_to_vanish(factor):
    instance = Instance.of(stated(f"u_xx = 1 + {factor}*u/(1e-4 + u)"))
    jets = np.array([[np.linspace(-1, 2, 41), 0 * X]])
    sample = Sampled(instance.program.interior, Inputs(X[:, None], instance.values, jets))
    assert find_violation(instance, [sample], np.ones(1), 1e-8).cause.kind == "singularity"


@pytest.mark.parametrize(("highest", "crosses"), [(3, False), (4, True)])
def test_each_zero_of_a_periodic_divisor_is_judged(highest, crosses):
    instance = Instance.of(stated("u_xx = u/sin(u)"))
    jets = np.array([[np.linspace(-1.001, highest, 41), 0 * X]])
    sample = Sampled(instance.program.interior, Inputs(X[:, None], instance.values, jets))
    assert bool(find_violation(instance, [sample], np.ones(1), 1e-8)) == crosses


def test_a_root_of_a_negative_slope_is_declined_whatever_the_offset():
    solution = misses(stated("u_xx = sqrt(u_x)", conditions=ends(300, 299.9)), tol=1e-6, max_kernels=300)
    assert solution.cause.kind != "time budget"


def test_a_divisor_may_have_another_sign_at_each_end():
    solves(stated("u_xx", conditions={"boundary": "u_n = 2/u"}, guess="2*x - 1", exact="2*x - 1"))


def test_a_constant_cannot_stand_in_a_bound():
    with pytest.raises(ks.ProblemError, match="is in a bound"):
        stated("u_xx = c", conditions={"boundary": "u = 0", "x = 0.5": "u = 1"}, constants=["c"], assume=["u <= c"])


def test_only_a_base_that_was_checked_is_clipped_in_results():
    solution = ks.solve(stated("u_xx = Piecewise((sqrt(u), x > 0.8), (0, True))", conditions=ends(-1, 1)))
    assert np.isnan(solution.evaluate("sqrt(u)", 0.1))

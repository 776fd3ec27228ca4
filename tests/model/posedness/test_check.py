import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import CENTRED, LINE, SQUARE, ZERO, misses, stated

import kapi_sym as ks
from kapi_sym.model.posedness.algebra import eliminate
from kapi_sym.model.posedness.check import check_well_posedness

DISK, CUBE = {"region": "disk((0, 0), 1)"}, {**SQUARE, "z": (0, 1)}
STOKES = ["u_x + v_y", "p_x = laplacian(u)", "p_y = laplacian(v)"]
NAVIER = ["u_x + v_y", "u_t + u*u_x + v*u_y + p_x = laplacian(u)", "v_t + u*v_x + v*v_y + p_y = laplacian(v)"]
PENDULUM = ["u_tt = -p*u", "v_tt = -p*v - 1", "u**2 + v**2 = 1"]
WALLS, PIN = {"boundary": ["u = 0", "v = 0"]}, {"x = 0, y = 0": "p = 0"}
ISLANDS = {"region": "a | b", "shapes": {"a": "disk((-0.5, 0), 0.499)", "b": "disk((0.5, 0), 0.499)"}}
RING = {
    "region": "(a - hole) | b",
    "shapes": {"a": "disk((0, 0), 1)", "hole": "disk((0, 0), 0.6)", "b": "disk((0, 0), 0.3)"},
}
BALLS = {"region": "a | b", "shapes": {"a": "ball((0.2, 0.2, 0.2), 0.2)", "b": "ball((0.7, 0.7, 0.7), 0.2)"}}
SPECIES = [f"c{k}" for k in range(12)]


def time_dependent(equations, start, conditions=None, space=LINE, **more):
    given = ({"t = 0": start} if start else {}) | (conditions or {})
    return stated(equations, {**space, "t": (0, 1)}, given, time="t", **more)


def species(held):
    equations = [f"{c}_t = {c}_xx + {SPECIES[k - 1]}" for k, c in enumerate(SPECIES)]
    return time_dependent(
        equations, [f"{c} = 0" for c in SPECIES], {"boundary": [f"{c} = 0" for c in held]}, unknowns=SPECIES
    )


SOUND = {
    "an axis": time_dependent("u_t = u_xx + u_x/x", "u = 1", {"x = 1": "u = 1"}),
    "an axis in 2D": stated("u_xx + u_x/x + u_yy", SQUARE, {"x = 1": "u = y", "y = 0": "u = 0", "y = 1": "u = 1"}),
    "two degenerate ends": stated("diff(sin(pi*x)*u_x, x) = u - x", LINE, {}),
    "Legendre's equation": stated("-diff((1 - x**2)*u_x, x) = lambda*u", {"x": (-1, 1)}, {}, eigen={}),
    "Laguerre's equation on a long range": stated("x*u_xx + (1 - x)*u_x = u", {"x": (0, 1e6)}, {"x = 1e6": "u = 1"}),
    "a rate that just meets Feller's condition": time_dependent(
        "u_t = 0.02*x*u_xx + 0.4*(0.05 - x)*u_x - x*u", "u = 1", {"x = 1": "u_x = 0"}
    ),
    "a drift that outweighs diffusion": time_dependent("u_t = x**1.2*u_xx + 1e-3*u_x", "u = 1", {"x = 1": "u = 1"}),
    "a hanging chain": time_dependent(
        "u_tt = diff((101 - x)*u_x, x)", ["u", "u_t"], {"x = 100": "u = t**3"}, {"x": (100, 101)}
    ),
    "a disk whose rim is never reached": stated("div((1 - x**2 - y**2)*grad(u)) = u - x", CENTRED, {}, **DISK),
    "a weakly degenerate end with its condition": time_dependent("u_t = diff(sqrt(x)*u_x, x)", "u = 0", ZERO),
    "a singular point inside": stated("(x - 0.4)*u_x + u = 1", LINE, {}),
    "a price of zero": time_dependent("u_t = x**2*u_xx + x*u_x - u", "u = x", {"x = 1": "u = 1"}),
    "outflow": time_dependent("u_t + u_x", "u = 0", {"x = 0": "u = t"}),
    "outflow at both ends": time_dependent("u_t + (x - 0.5)*u_x", "u = x"),
    "a rotation in a disk": time_dependent("u_t - y*u_x + x*u_y", "u = x", {}, CENTRED, **DISK),
    "a shear flow known on one side": stated("y*u_x + u = 1", CENTRED, {"x = -1": "u = 1"}),
    "both conditions at one end": stated("u_xx + u", LINE, {"x = 0": ["u = 0", "u_x = 1"]}),
    "an inner point and an integral": stated(["u_xx = 1", "integral(u) = 0"], LINE, {"x = 0.3": "u = 0"}),
    "a third derivative": time_dependent("u_t + u_xxx", "u = 0", {"x = 0": "u = 0", "x = 1": ["u = 0", "u_x = t"]}),
    "a split plate, clamped": stated(
        ["laplacian(u) = v", "laplacian(v) = 1"], SQUARE, {"boundary": ["u", "u_n"]}, unknowns="uv"
    ),
    "Stokes flow": stated(STOKES, SQUARE, WALLS | PIN, unknowns="uvp"),
    "unsteady flow": time_dependent(NAVIER, ["u = 0", "v = 0"], WALLS | PIN, SQUARE, unknowns="uvp"),
    "heat with t undeclared": stated(
        "u_t = u_xx", {**LINE, "t": (0, 1)}, {"t = 0": "u", "x = 0": "u", "x = 1": "u = t"}
    ),
    "Goursat's problem": stated("u_xy = u", SQUARE, {"x = 0": "u = 1", "y = 0": "u = 1"}),
    "a pendulum": time_dependent(PENDULUM, ["u = 0.6", "v = -0.8", "u_t = 0.8", "v_t = 0.6"], {}, {}, unknowns="uvp"),
    "a singular mass matrix": time_dependent(["u_t + v_t = -u", "2*u_t + 2*v_t = -v"], "u = 1", {}, {}, unknowns="uv"),
    "a singular start": time_dependent("u_tt + 2*u_t/t + u**5", "u = 1", {}, {}),
    "antidiffusion under hyperdiffusion": time_dependent(
        "u_t + u*u_x + u_xx + u_xxxx", "u = sin(2*pi*x)", periodic="x"
    ),
    "a sign that the state decides": time_dependent("u_t = (u - 300)*u_xx", "u = 400", {"boundary": "u = 400"}),
    "an island held by a reaction": stated("laplacian(u) = u", CENTRED, {"a": "u = 1", "b": "u_n = 0"}, **ISLANDS),
    "a tiny sink": stated("u_xx = exp(-((x - 0.3)/1e-6)**2)*u", LINE, {"boundary": "u_x = x"}),
    "twelve species": species(SPECIES),
}
FAULTY = {
    "a weakly degenerate end": (stated("diff((1 - x)**0.3*u_x, x)", LINE, {"x = 0": "u = 2"}), "take 2 .* x = 1"),
    "one that is nearly an axis": (stated("u_xx + 0.999*u_x/x = u", LINE, {"x = 1": "u = 2"}), "take 2 .* x = 0"),
    "one in an eigenproblem": (stated("-x**1.5*u_xx = lambda*u", LINE, {"x = 1": "u"}, eigen={}), "take 2 .* x = 0"),
    "one in time": (time_dependent("u_t = diff(sqrt(x)*u_x, x)", "u = 1", {"x = 1": "u = 1"}), "take 1 .* at x = 0"),
    "a rate that breaks Feller's condition": (
        time_dependent("u_t = 0.03*x*u_xx + 0.4*(0.05 - x)*u_x - x*u", "u = 1", {"x = 1": "u_x = 0"}),
        "take 1 .* at x = 0",
    ),
    "an inflow that starts from rest": (time_dependent("u_t + sqrt(x)*u_x", "u = x"), "take 1 .* at x = 0"),
    "a weakly degenerate side": (
        stated("div(y**0.7*grad(u)) = 1", SQUARE, {"x = 0": "u", "x = 1": "u", "y = 1": "u"}),
        "take 1 .* at y = 0",
    ),
    "a weakly degenerate rim": (
        stated("div(abs(1 - x**2 - y**2)**0.6*grad(u)) = u - x", CENTRED, {}, **DISK),
        "take 1",
    ),
    "no start": (time_dependent("u_t = u_xx", None, ZERO), "initial condition, and u has none"),
    "only a slope": (time_dependent("u_t = u_xx", "u_x = 0", {"boundary": "u_x = 0"}), "u has none"),
    "a coefficient of zero": (stated("a*u_xx = 1", parameters={"a": 0}), "drops out"),
    "no velocity": (time_dependent("u_tt = u_xx", "u = 0", ZERO), "u_t has none"),
    "a start given twice": (
        time_dependent(["u_t = v", "v_t = -u"], ["u = 1", "2*u = 2"], {}, {}, unknowns="uv"),
        "v has none",
    ),
    "a slope that disagrees": (
        time_dependent("u_t = u_xx", ["u = sin(pi*x)", "u_t = 0"], ZERO),
        "initial conditions contradict",
    ),
    "a flow with sources": (
        time_dependent(NAVIER, ["u = x", "v = y"], WALLS | PIN, SQUARE, unknowns="uvp"),
        "contradict",
    ),
    "a pendulum that stretches": (
        time_dependent(PENDULUM, ["u = 0.6", "v = -0.8", "u_t = 1", "v_t = 0"], {}, {}, unknowns="uvp"),
        "contradict",
    ),
    "a far end": (time_dependent("u_t = 1e-9*u_xx", "u = x", {"x = 0": "u = 0"}), "at x = 1 and there are 0"),
    "both at one end": (time_dependent("u_t = u_xx", "u = 0", {"x = 0": ["u = 0", "u_x = 0"]}), "at x = 1"),
    "a weak singularity": (time_dependent("u_t = u_xx + u/sqrt(x)", "u = 0", {"x = 1": "u = 0"}), "at x = 0"),
    "the outer wall": (stated("u_xx + u_x/x = u", LINE, {}), "take 1 boundary condition"),
    "the wrong end": (time_dependent("u_t + u_x", "u = 0", {"x = 1": "u = 0"}), "at x = 0"),
    "a flow that turns": (time_dependent("u_t + cos(3*t)*u_x", "u = 0", {"x = 0": "u = 0"}), "at x = 1 .near"),
    "a third derivative": (
        time_dependent("u_t + u_xxx", "u = 0", {"x = 0": ["u", "u_x"], "x = 1": "u"}),
        "2 boundary.*x = 1",
    ),
    "a potential": (
        time_dependent(["u_t = u_xx + v", "v_xx = u"], "u = 0", {"x = 0": ["u", "v"], "x = 1": "u"}, unknowns="uv"),
        "together",
    ),
    "two on one unknown": (
        stated(["laplacian(u)", "laplacian(v) = u"], SQUARE, {"boundary": ["u", "u_n"]}, unknowns="uv"),
        "for v at",
    ),
    "a slope along the edge": (
        stated("laplacian(laplacian(u)) = 1", SQUARE, {"x = 0": ["u", "u_y"], "boundary": ["u", "u_n"]}),
        "1 independent",
    ),
    "a bare hole": (stated("laplacian(u)", CENTRED, {"a": "u", "b": "u"}, **RING), "at hole"),
    "a bare face of a cube": (stated("laplacian(u)", CUBE, {f"{x} = 0": "u" for x in "xyz"}), "at x = 1"),
    "half of a side": (stated("laplacian(u)", SQUARE, {"y = 0": "Heaviside(x - 0.5)*u", **ZERO}), "at y = 0"),
    "a wall that slips": (stated(STOKES, SQUARE, {"x = 1": "u = 0", **WALLS, **PIN}, unknowns="uvp"), "none on v"),
    "two values at once": (stated("laplacian(u)", SQUARE, {"x = 1": ["u = 0", "u = y"], **ZERO}), "x = 1 contradict"),
    "a second inflow side": (stated("u_x + 0.05*u_y", SQUARE, {"x = 0": "u = y"}), "enters at y = 0"),
    "inflow into a disk": (stated("u_x + u", CENTRED, {}, **DISK), "the flow enters"),
    "a string with t undeclared": (
        stated("u_tt = u_xx", {**LINE, "t": (0, 1)}, {"t = 0": "u", "x = 0": "u", "x = 1": "u"}),
        "t = 0 and t = 1",
    ),
    "a pressure": (
        time_dependent(NAVIER, ["u = 0", "v = 0"], WALLS, SQUARE, unknowns="uvp"),
        "constant can be added to p",
    ),
    "an island": (stated("laplacian(u)", CENTRED, {"a": "u = 1", "b": "u_n = 0"}, **ISLANDS), "constant .* part"),
    "an island in a lake": (stated("laplacian(u)", CENTRED, {"hole": "u = 1", "boundary": "u_n"}, **RING), "constant"),
    "an island in 3D": (stated("laplacian(u)", CUBE, {"a": "u = 1", "b": "u_n = 0"}, **BALLS), "constant .* part"),
    "backward diffusion": (time_dependent("u_t + u_xx", "u = sin(pi*x)", ZERO), "backwards"),
    "the same in one direction": (time_dependent("u_t = u_xx + u_yy + 3*u_xy", "u = 0", ZERO, SQUARE), "backwards"),
    "the same under dispersion": (time_dependent("u_t + u_xxx + 1e-3*u_xx", "u = 0", periodic="x"), "backwards"),
    "Laplace's equation in time": (time_dependent("u_tt + u_xx", ["u", "u_t"], ZERO), "ill-posed"),
    "one equation twice": (stated(["u_x + v_x", "2*u_x + 2*v_x"], LINE, WALLS, unknowns="uv"), "same thing twice"),
    "a nonlinear wall": (stated("div((1 + u**2)*grad(u))", SQUARE, {"x = 0": "u = y"}), "at x = 1"),
    "one of twelve species": (species(SPECIES[1:]), "none on c0"),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_problem_has_no_fault(name):
    assert check_well_posedness(SOUND[name].with_trial_values()).fault is None


@pytest.mark.parametrize("name", FAULTY)
def test_a_fault_is_named_with_its_place(name):
    problem, words = FAULTY[name]
    assert re.search(words, check_well_posedness(problem.with_trial_values()).fault.text)


def test_the_count_is_shown_stretch_by_stretch():
    assert check_well_posedness(SOUND["a third derivative"]).counts == [
        "t = 0: 1 initial condition needed, 1 given",
        "x = 0: 1 boundary condition needed, 1 given",
        "x = 1: 2 boundary conditions needed, 2 given",
    ]


def test_an_inflow_that_only_the_solution_shows_is_told():
    assert "x = 0" in misses(time_dependent("u_t + u*u_x", "u = 1 + x", solver={"tol": 1e-3})).message


@pytest.mark.parametrize("outflow", ["sin(y - 0.5)", "0"])
def test_a_spare_condition_is_judged_by_the_solve(outflow):
    inflow = "u = sin(y - x/2)"
    problem = stated("u_x + u_y/2", SQUARE, {"x = 0": inflow, "y = 0": inflow, "x = 1": f"u = {outflow}"})
    if outflow == "0":
        assert "2 conditions on x = 0 and x = 1 together where the equations take 1" in misses(problem).message
    else:
        assert ks.solve(problem)(0.5, 0.75) == pytest.approx(np.sin(0.5), abs=1e-5)


@given(st.integers(0, 2**32 - 1), st.integers(1, 4))
def test_a_rank_does_not_depend_on_units(seed, rank):
    random = np.random.default_rng(seed)
    matrix = random.integers(-3, 4, (5, rank)) @ random.integers(-3, 4, (rank, 6))
    scaled = matrix * 10.0 ** random.uniform(-30, 30, (5, 1)) * 10.0 ** random.uniform(-30, 30, 6)
    assert len(eliminate(scaled, range(6)).pivots) == np.linalg.matrix_rank(matrix)


# Each has a smooth solution that the kernels would find, whichever condition were left out.
ENDS, SIDES = ["x = 0", "x = 1"], ["x = 0", "x = 1", "y = 0", "y = 1"]
FAMILIES = [
    ("a*diff(U, x, 2) - b*diff(U, x)", "x", [(end, "U") for end in ENDS]),
    ("a*diff(U, x, 4) + b*U", "x", [(end, what) for end in ENDS for what in ("U", "diff(U, x)")]),
    ("diff((1 + U**2)*diff(U, x), x) - b*U", "x", [(end, "U") for end in ENDS]),
    ("a*laplacian(U) - b*U", "xy", [(side, "U") for side in SIDES]),
    ("a*diff(U, x) + b*diff(U, y) + U", "xy", [("x = 0", "U"), ("y = 0", "U")]),
    ("diff(U, t, 2) + b*diff(U, t) + a*U", "t", [("t = 0", "U"), ("t = 0", "diff(U, t)")]),
    ("diff(U, t) - a*diff(U, x, 2) + b*U**3", "xt", [("t = 0", "U"), ("x = 0", "U"), ("x = 1", "diff(U, x)")]),
    ("diff(U, t) + b*diff(U, x)", "xt", [("t = 0", "U"), ("x = 0", "U")]),
    ("diff(U, t, 2) - a*diff(U, x, 2)", "xt", [("t = 0", "U"), ("t = 0", "diff(U, t)"), *((end, "U") for end in ENDS)]),
]


@settings(max_examples=60)
@given(st.sampled_from(FAMILIES), st.floats(-3, 1), st.floats(-1, 1), st.integers(2, 8), st.booleans(), st.data())
def test_one_condition_removed_or_contradicted_is_never_converged(family, a, b, digits, remove, data):
    operator, names, places = family

    def equation(left, offset=0):
        return f"{left.replace('U', 'u')} = {left.replace('U', 'g')} + {offset}"

    def problem(conditions):
        more = {"time": "t"} if "t" in names else {}
        definitions, values = {"g": f"sin(1 + {' + '.join(names)})"}, {"a": 10**a, "b": 10**b}
        ranges = dict.fromkeys(names, (0, 1))
        return stated(equation(operator), ranges, conditions, values, definitions=definitions, **more)

    conditions = [(place, equation(what)) for place, what in places]
    assert check_well_posedness(problem(conditions)).fault is None
    k = data.draw(st.integers(0, len(places) - 1))
    changed = (
        conditions[:k] + conditions[k + 1 :] if remove else [*conditions, (places[k][0], equation(places[k][1], 1))]
    )
    with warnings.catch_warnings(action="ignore", category=ks.ConvergenceWarning):
        solution = ks.solve(problem(changed), tol=10.0**-digits)
    assert not solution.converged and "condition" in solution.message and "budget" not in solution.message


@pytest.mark.parametrize("factor", ["1 + x", "2 - x"])
def test_conditions_that_are_dependent_at_one_end_count_once_there_and_twice_at_the_other(factor):
    equations, walls = ["u_xx = u", "v_xx = v"], {"boundary": ["u + v = 1", f"u + ({factor})*v = 1"]}
    assert "3 independent" in check_well_posedness(stated(equations, LINE, walls, unknowns="uv")).fault.text
    assert check_well_posedness(stated(equations, LINE, walls | {"x = 0.5": "v = 1"}, unknowns="uv")).fault is None


@pytest.mark.parametrize("half", ["x < 0.5", "x > 0.5"])
def test_initial_conditions_that_are_dependent_on_half_of_the_domain_are_too_few(half):
    start = ["u + v = 1", f"u + Piecewise((1, {half}), (2, True))*v = 1"]
    problem = time_dependent(["u_t = -u", "v_t = -2*v"], start, unknowns="uv")
    assert "has none" in check_well_posedness(problem).fault.text

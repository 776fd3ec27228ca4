"""The separable solver against closed forms, for each kind of equation, condition and domain that it takes."""

import numpy as np
import pytest
from support.manufactured_fields import box_case, outcome
from support.problems import CENTRED, SQUARE, ZERO, bundled, manufactured, misses, solves, stated

import kapi_sym as ks
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.separable.model import NotSeparable
from kapi_sym.features.separable.blocks import separable_model

CUBE = {**SQUARE, "z": (0, 1)}
STOKES = ["p_x = laplacian(u)", "p_y = laplacian(v)", "u_x + v_y = 0"]
ELASTIC = {"sxx": "3*u_x + v_y", "syy": "u_x + 3*v_y", "sxy": "u_y + v_x"}
EQUILIBRIUM = ["diff(sxx, x) + diff(sxy, y) = 0", "diff(sxy, x) + diff(syy, y) = 0"]
FREE_EDGE = ["u_yy + 0.3*u_xx = 0", "u_yyy + 1.7*u_xxy = 0"]


def with_flux(exact, operator, domain, conditions, **more):
    """A manufactured problem whose conditions are given for U, and are met by the closed form."""
    stated_conditions = {
        place: f"{text.replace('U', 'u')} = {text.replace('U', 'ue')}" for place, text in conditions.items()
    }
    equation = f"{operator.replace('U', 'u')} = {operator.replace('U', 'ue')}"
    return stated(equation, domain, stated_conditions, definitions={"ue": exact}, exact="ue", **more)


NORMAL_3D = "n_x*diff(U, x) + n_y*diff(U, y) + n_z*diff(U, z)"
PROBLEMS = {
    "a peak in a cube": lambda: manufactured("exp(-300*((x - 0.4)^2 + (y - 0.5)^2 + (z - 0.6)^2))", domain=CUBE),
    "nonlinear conduction with three kinds of face": lambda: with_flux(
        "sin(3*x + 2*y)*exp(z)/3",
        "div(exp(x*y*z)*(1 + U^2)*grad(U))",
        CUBE,
        {"x = 0": "U", "y = 1": NORMAL_3D, "boundary": f"{NORMAL_3D} + (1 + x)*U + U^3"},
    ),
    "a complex wave with absorbing walls": lambda: with_flux(
        "exp(I*(6*x + 8*y))", "laplacian(U) + 100*U", SQUARE, {"boundary": "n_x*diff(U, x) + n_y*diff(U, y) - 10*I*U"}
    ),
    "layers in a wind in 3D": lambda: manufactured(
        "(1 - exp(300*(x - 1)))*(1 - exp(300*(y - 1)))*cos(z)", "laplacian(U)/300 - diff(U, x) - diff(U, y)", CUBE
    ),
    "a recirculating wind": lambda: manufactured(
        "sin(2*x + y)", "laplacian(U)/200 + (2*y - 1)*x*(1 - x)*diff(U, x) - (2*x - 1)*y*(1 - y)*diff(U, y)", SQUARE
    ),
    "a conductivity that varies 3000-fold": lambda: manufactured(
        "cos(x + 2*y)", "div(exp(4*sin(4*x)*cos(3*y))*grad(U))", SQUARE
    ),
    "anisotropy at an angle": lambda: manufactured("exp(x*y)", "laplacian(U) + 1.9*diff(U, x, y)", SQUARE),
    "a periodic axis": lambda: manufactured("exp(sin(2*pi*x))*cos(y)", domain=SQUARE, periodic="x"),
    "two periodic axes and a mean": lambda: stated(
        ["laplacian(u) = -20*pi^2*sin(2*pi*x)*cos(4*pi*y)", "integral(u) = 1"],
        SQUARE,
        {},
        periodic=["x", "y"],
        exact="1 + sin(2*pi*x)*cos(4*pi*y)",
    ),
    "a radial axis": lambda: manufactured(
        "cos(3*r^2)*exp(z)", domain={"r": (0, 1), "z": (0, 2)}, system="axisymmetric"
    ),
    "a ring in polar coordinates": lambda: stated(
        "laplacian(u) = 4",
        {"r": (0.5, 1), "theta": (0, "2*pi")},
        {"boundary": "u = r^2 + r*cos(theta) + r^3*sin(3*theta)"},
        system="polar",
        periodic="theta",
        exact="r^2 + r*cos(theta) + r^3*sin(3*theta)",
    ),
    "layers with a contrast of 10,000": lambda: stated(
        "div(k*grad(u)) = 0",
        {**SQUARE, "z": (-1, 1)},
        {"z = -1": "u = ue", "z = 1": "u = ue", "boundary": "u_n = 0"},
        definitions={"k": "Piecewise((1, z < 0), (1e4, True))", "ue": "cos(pi*x)*(cosh(pi*z) + sinh(pi*z)/k)"},
        exact="ue",
    ),
    "a coefficient that jumps outside the derivative": lambda: stated(
        "k*laplacian(u) = 2",
        CENTRED,
        {"boundary": "u = ue"},
        definitions={"k": "Piecewise((1, x < 0), (50, True))", "ue": "x^2/k + exp(x)*sin(y)"},
        exact="ue",
    ),
    "a union of boxes in 3D": lambda: with_flux(
        "exp(x)*sin(y + z)",
        "laplacian(U)",
        CUBE,
        {"z = 0": "U", "boundary": NORMAL_3D},
        region="box - rectangle((0.5, 0.4, 0.3), (1, 1, 1))",
        solver={"tol": 1e-3},
    ),
    "a bar in bending, with tractions": lambda: stated(
        EQUILIBRIUM,
        {"x": (0, 40), "y": (-1, 1)},
        {
            "x = 0": ["u = 0", "v = -y^2/6"],
            "x = 40": ["sxx = 8*y/3", "sxy = 0"],
            "boundary": ["syy = 0", "sxy = 0"],
        },
        unknowns="uv",
        definitions=ELASTIC,
        exact={"u": "x*y", "v": "-x^2/2 - y^2/6"},
    ),
    "a plate with two free edges": lambda: stated(
        "laplacian(laplacian(u)) = 0",
        SQUARE,
        {
            "x = 0": ["u = -0.3*y^2", "u_x = 0"],
            "x = 1": ["u_xx + 0.3*u_yy = 1.82", "u = 1 - 0.3*y^2"],
            "boundary": FREE_EDGE,
        },
        exact="x^2 - 0.3*y^2",
    ),
    "a plate that is thicker in one half": lambda: stated(
        "diff(D*u_xx, x, 2) + 2*D*u_xxyy + D*u_yyyy = 0",
        CENTRED,
        {"y = -1": ["u = ue", "u_y = 0"], "y = 1": ["u = ue", "u_y = 0"], "boundary": ["u = ue", "u_x = 2*x/D"]},
        definitions={"D": "Piecewise((1, x < 0), (8, True))", "ue": "x^2/D"},
        exact="ue",
    ),
    "a channel that a pressure drives": lambda: stated(
        STOKES,
        {"x": (0, 10), "y": (0, 1)},
        {"x = 0": ["p = 20", "v = 0"], "x = 10": ["p = 0", "v = 0"], "boundary": ["u = 0", "v = 0"]},
        unknowns="uvp",
        exact={"u": "y*(1 - y)", "p": "20 - 2*x"},
    ),
    "Kovasznay's flow by Newton's method": lambda: bundled("kovasznay"),
    "Kovasznay's flow by Picard's method": lambda: bundled("kovasznay").with_settings(linearization="picard"),
    "a tolerance of 1e-9": lambda: manufactured("sin(9*x + y)*exp(y)", domain=SQUARE, solver={"tol": 1e-9}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_closed_form_is_found(name):
    solution = ks.solve(PROBLEMS[name]())
    assert solution.converged and solution.solver == "separable"
    assert solution.true_error() <= 2 * solution.problem.tol


@pytest.mark.parametrize(
    ("exact", "more"), [("r^(2/3)*(1 + z)", {"system": "axisymmetric"}), ("(r^2 + z^2)^(1/3)", {})]
)
def test_the_estimate_allows_for_slow_convergence_at_a_singular_point(exact, more):
    solution = ks.solve(manufactured(exact, domain={"r": (0, 1), "z": (0, 1)}, **more), tol=1e-2)
    assert solution.converged and solution.solver == "separable"
    assert solution.true_error() <= min(1e-2, 1.5 * solution.error_estimate)


@pytest.mark.parametrize("only_solver", ["separable"], indirect=True)
def test_refinement_stops_at_the_finest_spacing(only_solver):
    solution = misses(manufactured("(x^2 + y^2)^0.02", domain=SQUARE), tol=1e-3, optimizer="none")
    assert "cannot be made any finer" in solution.message and len(solution.history) < 6


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_random_box_problem_is_not_wrong(dimension, seed):
    made = box_case(seed, dimension)
    solution, error = outcome(made)
    assert solution.converged != made.must_fail
    assert made.must_fail or error <= 10 * made.problem.tol


def test_the_unit_source_in_a_cube_matches_its_series():
    m, n = np.meshgrid(*[np.arange(1, 200, 2)] * 2)
    rate = np.pi * np.hypot(m, n)
    terms = (
        16 / (np.pi**2 * m * n * rate**2) * np.sin(np.pi * m / 2) * np.sin(np.pi * n / 2) * (1 - 1 / np.cosh(rate / 2))
    )
    solution = ks.solve(stated("-laplacian(u) = 1", CUBE))
    assert solution.solver == "separable" and not solution.notes
    assert solution(0.5, 0.5, 0.5) == pytest.approx(terms.sum(), rel=1e-5)


def test_the_modes_of_a_room_include_the_multiple_ones():
    room = stated("-laplacian(u) = lam*u", {**SQUARE, "z": (0, 2)}, ZERO, eigen={"value": "lam", "count": 5})
    spectrum = ks.eigen(room)
    assert spectrum.converged and spectrum.solver == "separable"
    assert spectrum.eigenvalues == pytest.approx(np.pi**2 * np.array([2.25, 3, 4.25, 5.25, 5.25]), rel=1e-6)


def test_a_jump_in_the_data_is_excluded_along_its_edges_and_right_elsewhere():
    solution = ks.solve(stated("laplacian(u) = 0", CUBE, {"z = 1": "u = 6", "boundary": "u = 0"}), tol=1e-3)
    assert solution.converged and solution(0.5, 0.5, 0.5) == pytest.approx(1, abs=6e-3)
    assert sorted(sorted(zone.center.items()) for zone in solution.excluded) == [
        [(name, end), ("z", 1)] for name in "xy" for end in (0, 1)
    ]
    assert solution.promised(np.array([[0.01, 0.5, 0.99], [0.5, 0.5, 0.99]])).tolist() == [False, True]


def test_a_corner_with_known_functions_goes_to_least_squares():
    solution = ks.solve(bundled("l_shape"))
    assert solution.converged and solution.solver == "least squares"
    assert solution.summary()["solver"] == "least squares" and "least squares" in repr(solution)


def test_a_bound_on_a_peak_selects_least_squares():
    problem = manufactured("exp(-300*((x - 0.4)^2 + (y - 0.5)^2))", domain=SQUARE, solver={"tol": 1e-3})
    assert ks.solve(problem, bounds={"peak0.x.spacing": [0.005, 0.03]}).solver == "least squares"


def test_the_optimiser_tunes_the_same_hyperparameters():
    problem = manufactured("sin(40*x)*y", domain=SQUARE)
    solution = ks.solve(problem, hyperparameters={"x.spacing": 0.2}, bounds={"x.spacing": [0.01, 0.2]})
    assert solution.converged and solution.solver == "separable" and solution.true_error() < 1e-5
    assert solution.history[0]["residual"] > 0.01 and solution.history[0]["step"] == "search"


def test_least_squares_takes_over_when_gmres_stalls(monkeypatch):
    monkeypatch.setattr("kapi_sym.discretization.separable.solver._MAX_CYCLES", 0)
    solution = ks.solve(manufactured("sin(x + y)", domain=SQUARE))
    assert solution.converged and solution.solver == "least squares"


def test_a_fit_in_3d_recovers_a_conductivity_and_a_film_coefficient():
    conditions = {"x = 0": "u = 0", "x = 1": "k*u_n + h*(u - 1) = 0", "boundary": "u_n = 0"}
    slab = stated("-k*laplacian(u) = 1", CUBE, conditions, {"k": 1, "h": 1})
    x, k, h = np.array([0.3, 0.6, 1.0]), 2.0, 3.0
    readings = -(x**2) / (2 * k) + x * (1 + h + h / (2 * k)) / (k + h)
    found = ks.fit(
        slab, {"x": x, "y": x / 2, "z": x / 3, "u": readings}, find={"k": (0.5, 9), "h": (0.5, 9)}, sigma=1e-4
    )
    assert found.converged and found.solver == "separable"
    assert found.parameters == pytest.approx({"k": k, "h": h}, rel=1e-3)


ILL_POSED = {
    "a free constant": stated("laplacian(u) = cos(pi*x)", SQUARE, {"boundary": "u_n = 0"}),
    "an unbalanced flux": stated("laplacian(u) = 1", SQUARE, {"boundary": "u_n = 0"}),
    "an unbalanced flux with a pinned value": stated(
        "laplacian(u) = 1", SQUARE, {"boundary": "u_n = 0", "x = 0.5, y = 0.5": "u = 0"}
    ),
    "a resonance that the data misses": stated("laplacian(u) + 5*pi^2*u = sin(pi*x)*sin(pi*y)", SQUARE),
    "a high resonance that the data misses": stated("laplacian(u) + 72*pi^2*u = sin(pi*x)*sin(pi*y)", SQUARE),
    "a resonance that the data excites": stated("laplacian(u) + 2*pi^2*u = 1", SQUARE),
    "a free level of the pressure": stated(STOKES, SQUARE, {"boundary": ["u = y*(1 - y)", "v = 0"]}, unknowns="uvp"),
    "more inflow than outflow": stated(
        STOKES, SQUARE, {"boundary": ["u = (2 - x)*y*(1 - y)", "v = 0"], "x = 0.5, y = 0.5": "p = 0"}, unknowns="uvp"
    ),
    "a bar that can slide": stated(
        EQUILIBRIUM,
        SQUARE,
        {"x = 0": ["u = 0", "sxy = 0"], "x = 1": ["sxx = 1", "sxy = 0"], "boundary": ["syy = 0", "sxy = 0"]},
        unknowns="uv",
        definitions=ELASTIC,
    ),
}


@pytest.mark.parametrize("name", ILL_POSED)
def test_each_solver_names_an_ill_posed_problem(name, only_solver):
    if (name, only_solver) == ("more inflow than outflow", "least squares"):
        pytest.skip("least squares takes minutes to give up refining")
    solution = misses(ILL_POSED[name], tol=1e-4, optimizer="none")
    assert solution.status in ("no solution", "not unique or ill-conditioned")


STRIP = {"x": (0, 1), "y": (0, 0.002)}
INSULATED = {"boundary": "u_n = 0"}


@pytest.mark.parametrize(
    "problem",
    [
        stated(
            "laplacian(u)", STRIP, {"x = 0": "u_n = 1", "x = 1": "u_n = -0.5", "x = 0.5, y = 0": "u = 0", **INSULATED}
        ),
        stated(["laplacian(u) = 1", "integral(u) = 0"], {**STRIP, "y": (0, 0.01)}, INSULATED),
        stated("laplacian(u) = 1", SQUARE, {"x = 0.5, y = 0.5": "u = 300", **INSULATED}),
        stated(
            "div(Piecewise((1, x < 0.5), (1e5, True))*grad(u)) = Piecewise((1, x < 0.5), (0, True))",
            SQUARE,
            {"x = 0, y = 0": "u = 0", **INSULATED},
        ),
    ],
    ids=["a thin strip", "a mean in a thin strip", "a level in kelvin", "a good conductor"],
)
def test_a_condition_that_fixes_a_level_supplies_no_heat(problem):
    assert misses(problem, tol=1e-3).status == "no solution"


def test_a_thin_strip_whose_fluxes_balance_is_solved():
    conditions = {"x = 0": "u_n = 1", "x = 1": "u_n = -2", "x = 0.5, y = 0": "u = 0", **INSULATED}
    solution = solves(stated("laplacian(u) = -1", STRIP, conditions, exact="0.625 - x - x^2/2"), tol=1e-4)
    assert solution.solver == "separable"


@pytest.mark.parametrize(
    "problem",
    [
        stated("laplacian(laplacian(u)) = 1", SQUARE, {"boundary": ["u = 0", "u_n = 0"], "x = 0.5, y = 0.5": "u = 0"}),
        stated("laplacian(u) + lam*u", SQUARE, {**ZERO, "x = 0.5, y = 0.5": "u = 0"}, eigen={"value": "lam"}),
        stated("div(Piecewise((99, (x < 0.5) & (y < 0.5)), (99, (x > 0.5) & (y > 0.5)), (1, True))*grad(u)) = 1", CUBE),
        stated(
            "laplacian(u) = 1", CUBE, region="rectangle((0, 0, 0), (0.5, 0.5, 1)) | rectangle((0.5, 0.5, 0), (1, 1, 1))"
        ),
        stated("laplacian(u) = 1", {"r": (0, 1), "a": (0, 4)}, system="polar"),
    ],
    ids=["a plate on a column", "a pinned mode", "a checkerboard", "blocks that share an edge", "a sector"],
)
def test_a_problem_that_galerkins_equations_would_change_is_declined(problem):
    with pytest.raises(NotSeparable, match="reaction|along an edge|apex"):
        separable_model(Instance.of(problem))


SPOT = "Piecewise((1e4, (x - 0.37)^2 + (y - 0.58)^2{} < 1e-4), (0, True))"


@pytest.mark.parametrize(
    ("equation", "flux", "place", "rise"),
    [
        (f"laplacian(u) + 100*{SPOT.format(' + (z - 0.44)^2')}", "0", (0.37, 0.58, 0.44), 50),
        ("laplacian(u)", SPOT.format(""), (0.37, 0.58, 1), 100),
    ],
    ids=["a ball", "a spot on a face"],
)
@pytest.mark.parametrize("only_solver", ["separable"], indirect=True)
def test_a_small_round_source_in_3d_is_not_overlooked(equation, flux, place, rise, only_solver):
    """The rise at the centre is q*a**2/2 for a ball, and q*a for a disk on a half-space."""
    problem = stated(equation, CUBE, {"z = 0": "u = 1", "z = 1": f"u_n = {flux}", **INSULATED})
    solution = misses(problem, tol=1e-4, max_kernels=150_000, optimizer="none")
    assert solution(*place) == pytest.approx(1 + rise, rel=0.15)

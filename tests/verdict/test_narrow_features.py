"""A narrow feature that holds an unknown is solved or declined wherever it stands. A harmless one is no obstacle."""

import numpy as np
import pytest
from support.problems import LINE, SQUARE, ends, misses, stated, time_dependent

import kapi_sym as ks

CUBE = SQUARE | {"z": (0, 1)}
# Each integrates to 1 over its argument.
PEAKS = {
    "Gaussian": "exp(-(({0})/1e-6)^2)/(1e-6*sqrt(pi))",
    "rational": "2e-18/pi/(1e-12 + ({0})^2)^2",
    "window": "Piecewise((1e6, 0 < {0} < 1e-6), (0, True))",
}
PEAK_OF_U = PEAKS["Gaussian"].format("u - 0.3137")


def assert_stepped_over(problem):
    solution = misses(problem, tol=1e-3)
    assert "step over" in solution.message
    return solution.cause.place


def fed_through_a_wall(flux, domain, **more):
    conditions = {"y = 0": ["u = x", f"v_n = {flux}"], "boundary": ["u = x", "v_n = 0"]}
    return stated(["laplacian(u)", "v - laplacian(v) = 1"], domain, conditions, unknowns="uv", **more)


@pytest.mark.parametrize("kind", PEAKS)
@pytest.mark.parametrize("domain", [SQUARE, CUBE], ids=["2D", "3D"])
def test_a_peak_in_a_wall_flux(kind, domain):
    place = assert_stepped_over(fed_through_a_wall(PEAKS[kind].format("u - 0.3137"), domain))
    assert (place["x"], place["y"]) == pytest.approx((0.3137, 0), abs=1e-2)


@pytest.mark.parametrize("domain", [SQUARE, CUBE], ids=["2D", "3D"])
def test_the_one_peak_of_many_that_carries_a_flux(domain):
    flux = f"{PEAKS['Gaussian'].format('sin(12*pi*u)')}*12*pi*Piecewise((1, 0.3 < u < 0.37), (0, True))"
    assert assert_stepped_over(fed_through_a_wall(flux, domain))["x"] == pytest.approx(1 / 3, abs=1e-2)


def test_a_spot_on_a_wall_in_3d():
    place = assert_stepped_over(fed_through_a_wall(f"{PEAK_OF_U}*{PEAKS['Gaussian'].format('u + z - 0.9')}", CUBE))
    assert (place["x"], place["z"]) == pytest.approx((0.3137, 0.5863), abs=1e-2)


@pytest.mark.parametrize(
    "flux", ["Max(u - 5, 0)", PEAKS["Gaussian"].format("u - 1.2"), "exp(-((u - 0.3137)/1e-7)^2)"], ids=range(3)
)
def test_a_feature_that_is_never_reached_or_too_weak_is_no_obstacle(flux):
    solution = ks.solve(fed_through_a_wall(flux, SQUARE), tol=1e-4)
    assert solution.converged and solution.evaluate("v", [[0.5, 0.5]]) == pytest.approx(1, abs=1e-4)


def driven_by_a_steady_field(source, space, wall="0"):
    """u stays equal to x, and v gains the source and the flux through the wall."""
    conditions = {"t = 0": ["u = x", "v = 1"], "boundary": ["u = x", f"v_n = {wall}"]}
    return time_dependent(["u_t = laplacian(u)", f"v_t = laplacian(v) + {source}"], 1, conditions, space, unknowns="uv")


IN_TIME = {
    "a source at a wall that is insulated": driven_by_a_steady_field(PEAKS["Gaussian"].format("u"), LINE),
    "a source in 1D": driven_by_a_steady_field(PEAK_OF_U, LINE),
    "a spot in 2D": driven_by_a_steady_field(f"{PEAK_OF_U}*{PEAKS['Gaussian'].format('u + y - 0.9')}", SQUARE),
    "a wall in 2D": driven_by_a_steady_field("0", SQUARE, PEAK_OF_U),
    "an integrand": driven_by_a_steady_field(f"integral({PEAK_OF_U})", LINE),
    "an integrand that is narrow in time": time_dependent(
        ["u_t = u_xx + 1", f"v_t = v_xx + integral({PEAK_OF_U})"],
        1,
        {"t = 0": ["u = 0", "v = 1"], "boundary": ["u_x = 0", "v_x = 0"]},
        unknowns="uv",
    ),
}


def test_a_peak_on_a_dirichlet_wall_flows_into_it():
    conditions = {"t = 0": ["u = x", "v = 1"], "boundary": ["u = x", "v = 1"]}
    equations = ["u_t = u_xx", f"v_t = v_xx + {PEAKS['Gaussian'].format('u')}"]
    solution = ks.solve(time_dependent(equations, 1, conditions, unknowns="uv"), tol=1e-3)
    assert solution.converged and solution.evaluate("v", [[0.5, 1]]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", IN_TIME)
def test_a_peak_in_a_time_dependent_problem(name):
    assert_stepped_over(IN_TIME[name])


@pytest.mark.filterwarnings("ignore::kapi_sym.ConvergenceWarning")
@pytest.mark.parametrize("argument", ["u - 0.3137", "u + z/2 - 0.75"])
def test_an_output_over_a_wall_in_3d_is_right_or_declined(argument):
    outputs = {"heat": {"integral": "1 + " + PEAKS["Gaussian"].format(argument), "over": "y = 0"}}
    solution = ks.solve(stated("laplacian(u)", CUBE, {"boundary": "u = x"}, outputs=outputs), tol=1e-3)
    assert np.isfinite(solution.outputs["heat"])
    assert abs(solution.outputs["heat"] - 2) <= max(solution.output_errors["heat"], 1e-2)
    if solution.converged:
        assert solution.outputs["heat"] == pytest.approx(2, abs=1e-2)
    else:
        assert solution.cause.kind == "output"


def conductor(height, width):
    """By Kirchhoff's transform, the flux is the conductivity's mean."""
    equation = f"diff((1 + {height}*exp(-((u - 0.4)/{width})^2))*u_x, x)"
    return stated(equation, conditions=ends(0, 1)), 1 + height * width * np.sqrt(np.pi)


def test_a_steady_solution_feels_a_narrow_peak():
    problem, flux = conductor(20, 0.002)
    solution = ks.solve(problem)
    assert solution.converged and solution(0.2) == pytest.approx(0.2 * flux, abs=1e-7)


def test_a_steady_solution_that_misses_a_peak_is_not_claimed():
    problem, _ = conductor(500, 1e-5)
    cause = misses(problem, tol=1e-4, max_kernels=400).cause
    # The place is the nearest validation point, and those are 1/32 apart on the first layout.
    assert cause.kind == "kernel budget" and cause.place["x"] == pytest.approx(0.4, abs=1 / 64)


def greens_function(point, source):
    """Return Green's function of -laplacian on the unit square with Dirichlet conditions, by its sine series in y."""
    k = np.pi * np.arange(1, 101)
    left, right = sorted([point[0], source[0]])
    along_x = np.sinh(k * left) * np.sinh(k * (1 - right)) / (k * np.sinh(k))
    return 2 * np.sum(along_x * np.sin(k * point[1]) * np.sin(k * source[1]))


def test_a_small_patch_of_source_is_seen():
    """Outside the patch, the solution is that of a point source of strength pi."""
    source = "Piecewise((1e6, (x - 0.31)^2 + (y - 0.43)^2 < 1e-6), (0, True))"
    solution = ks.solve(stated(f"laplacian(u) + {source}", SQUARE), tol=1e-4)
    assert solution.converged
    assert solution(0.4, 0.4) == pytest.approx(np.pi * greens_function((0.4, 0.4), (0.31, 0.43)), abs=1e-3)


# Each is a unit source of width e at u = 0.31, w = 0.43.
SPOTS = {
    "product": "exp(-((u - 0.31)/e)^2)*exp(-((w - 0.43)/e)^2)/(pi*e^2)",
    "rational": "3*e^6/(pi*(e^2 + (u - 0.31)^2 + (w - 0.43)^2)^4)",
    "box": "Piecewise((1/e^2, (0.31 < u < 0.31 + e) and (0.43 < w < 0.43 + e)), (0, True))",
}


def heated_at_a_spot(source, width):
    """u equals x and w equals y. Without the source, v is 0.0737 at the centre."""
    equations = ["laplacian(u)", "laplacian(w)", f"laplacian(v) + 1 + {source}"]
    return stated(equations, SQUARE, {"boundary": ["u = x", "w = y", "v = 0"]}, {"e": width}, "uwv")


@pytest.mark.parametrize("kind", SPOTS)
def test_a_unit_source_at_a_spot_that_the_unknowns_mark_is_seen(kind):
    cause = misses(heated_at_a_spot(SPOTS[kind], 1e-4), tol=1e-4, max_kernels=400).cause
    assert cause.kind == "kernel budget"
    assert (cause.place["x"], cause.place["y"]) == pytest.approx((0.31, 0.43), abs=0.02)


def test_the_same_budget_is_enough_without_the_spot():
    solution = ks.solve(heated_at_a_spot("0", 1e-4), tol=1e-4, max_kernels=400)
    assert solution.converged and solution.evaluate("v", [[0.5, 0.5]]) == pytest.approx(0.07367, abs=1e-4)


def test_a_wider_spot_is_declined_at_its_place():
    cause = misses(heated_at_a_spot(SPOTS["rational"], 1e-2), tol=1e-3, max_kernels=400).cause
    assert cause.kind == "kernel budget"
    assert (cause.place["x"], cause.place["y"]) == pytest.approx((0.31, 0.43), abs=0.02)


def test_a_spot_that_the_kernels_resolve_is_right():
    """The reference is a double sine series, whose coefficients come from the midpoint rule."""
    width = 0.2
    x = (np.arange(200) + 0.5) / 200
    source = 3 * width**6 / (np.pi * (width**2 + (x[:, None] - 0.31) ** 2 + (x - 0.43) ** 2) ** 4)
    k = np.pi * np.arange(1, 41)[:, None]
    modes = 2 * np.sin(k / 2) * np.sin(k * x) / len(x)
    wanted = 0.07367 + np.sum(modes @ source @ modes.T / (k**2 + k.T**2))
    solution = ks.solve(heated_at_a_spot(SPOTS["rational"], width), tol=1e-2, max_kernels=1000)
    assert solution.converged and solution.evaluate("v", [[0.5, 0.5]]) == pytest.approx(wanted, rel=1e-2)

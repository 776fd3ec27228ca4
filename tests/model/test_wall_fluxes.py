"""A condition that differentiates a jump along its wall is refused, unless the equations make that flux continuous."""

import pytest
from support.problems import LINE, SQUARE, ends, stated

import kapi_sym as ks
from kapi_sym.model.discontinuities.point_loads import check_point_loads
from kapi_sym.tolerances import ERROR_BOUND_FACTOR

DEFINITIONS = {"k": "Piecewise((1, x < 0.5), (10, True))"}
LAYERED = "div(k*grad(u))"
WENTZELL = "u_n = diff(k*u_x, x)"


def with_wall(condition, equation="laplacian(u)", place="y = 1", domain=SQUARE, **more):
    conditions = {place: condition, **ends(0, 1), "boundary": "u_n = 0"}
    return stated(equation, domain, conditions, definitions=DEFINITIONS, **more)


REFUSED = {
    "a jump on the wall alone": lambda: with_wall(WENTZELL),
    "a jump in the material alone": lambda: with_wall("u_n = u_xx", LAYERED),
    "two different jumps": lambda: with_wall("u_n = diff(k**2*u_x, x)", LAYERED),
    "a line load that meets the wall": lambda: with_wall("u_n = u_xx", "laplacian(u) = delta(x - 0.5)"),
    "convection along the wall": lambda: with_wall("u_n = diff(k*u, x)"),
    "a kink under two derivatives": lambda: with_wall("u_n = diff(abs(x - 0.5)*u, x, 2)"),
    "a narrow place": lambda: with_wall(WENTZELL, place="y = 1, 0.499 < x < 0.501"),
    "a face in 3D": lambda: with_wall(WENTZELL, domain={**SQUARE, "z": (0, 1)}),
    "a shape": lambda: with_wall(WENTZELL, place="hole", region="box - hole", shapes={"hole": "disk((0.5, 0.5), 0.2)"}),
    "a capacity that jumps in time": lambda: stated(
        "u_t = u_xx",
        {**LINE, "t": (0, 1)},
        {"t = 0": "u = 1", "x = 0": "u = 1", "x = 1": "diff(Piecewise((1, t < 0.5), (2, True))*u, t) = -u_x"},
        time="t",
    ),
}
ACCEPTED = {
    "the material's own flux": lambda: with_wall("u_n = diff(3*k*(1 + y)*u_x, x)", LAYERED),
    "a jump outside the derivative": lambda: with_wall("u_n = k*u_xx"),
    "a kink": lambda: with_wall("u_n = diff(Max(x, 0.5)*u_x, x)"),
    "a jump beyond the place": lambda: with_wall(WENTZELL, place="y = 1, x < 0.4"),
    "a jump at the end of the place": lambda: with_wall(WENTZELL, place="y = 1, x < 0.5"),
    "a derivative across the wall": lambda: stated(
        "laplacian(u)", SQUARE, {"x = 1": "diff(k*u, x) = 1", "boundary": "u = 0"}, definitions=DEFINITIONS
    ),
    "an oblique derivative": lambda: with_wall("u_n = u_x", LAYERED),
    "a second normal derivative": lambda: with_wall("u_nn = 0", LAYERED),
    "a simply supported plate": lambda: stated(
        "laplacian(k*laplacian(u)) = 1", SQUARE, {"boundary": ["u = 0", "laplacian(u) = 0"]}, definitions=DEFINITIONS
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_flux_that_jumps_along_a_wall_is_refused(name):
    with pytest.raises(ks.ProblemError, match=r"at [xt] = 0\.5: a condition cannot differentiate, along its wall"):
        check_point_loads(REFUSED[name]())


@pytest.mark.parametrize("name", ACCEPTED)
def test_a_condition_that_loses_nothing_is_accepted(name):
    assert check_point_loads(ACCEPTED[name]()) == []


def test_a_wall_with_the_jump_of_its_material_is_solved():
    exact = "Piecewise((20*x/11, x < 0.5), ((9 + 2*x)/11, True))"
    solution = ks.solve(with_wall(WENTZELL, LAYERED, exact=exact), tol=1e-4)
    assert solution.converged
    assert solution.true_error() <= ERROR_BOUND_FACTOR * 1e-4

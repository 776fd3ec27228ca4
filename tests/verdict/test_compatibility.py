"""Least squares declines Neumann data that has no solution, whatever the level and the units of its rows."""

import pytest
from support.problems import CENTRED, LINE, SQUARE, misses, stated

import kapi_sym as ks

pytestmark = pytest.mark.usefixtures("least_squares")

INSULATED = {"boundary": "u_n = 0"}
DISK = {"domain": CENTRED, "region": "disk((0, 0), 1)"}
HALF = "Piecewise((1, x < 0.5), (0, True))"


def pinned(equation, level=300, at="x = 0.25, y = 0.5", domain=SQUARE, **more):
    return stated(equation, domain, {at: f"u = {level}", **INSULATED}, **more)


def layered(source, level, contrast=1e5, interface=0.5, **more):
    definitions = {"k": f"Piecewise((1, x < {interface}), ({contrast}, True))"}
    return pinned(f"div(k*grad(u)) = {source}", level, definitions=definitions, **more)


INCOMPATIBLE = {
    "a high level": lambda: pinned("laplacian(u) = 1"),
    "a high level on a disk": lambda: pinned("laplacian(u) = 1", **DISK),
    "a high level in 1D": lambda: pinned("u_xx = 1", at="x = 0.5", domain=LINE),
    "a high mean": lambda: stated(["laplacian(u) = 1", "integral(u) = 300"], SQUARE, INSULATED),
    "a small net source": lambda: pinned("laplacian(u) = cos(pi*x) + 0.05"),
    "a good conductor": lambda: layered(HALF, 0),
    "a very good conductor": lambda: layered(HALF, 0, contrast=1e7),
    "a good conductor on a disk": lambda: layered("1 - Heaviside(x)", 300, interface=0, at="x = -0.5, y = 0", **DISK),
}
COMPATIBLE = {
    "a constant": lambda: pinned("laplacian(u) = 0"),
    "a high level": lambda: pinned("laplacian(u) = cos(pi*x)"),
    "a rounded number": lambda: pinned("laplacian(u) = x**2 - 0.3333"),
    "a good conductor": lambda: layered("cos(pi*x)", 300),
    "a value that is not needed": lambda: stated(
        "laplacian(u) = 0", SQUARE, {"boundary": "u = 300 + x*y", "x = 0.5, y = 0.5": "u = 300.25"}
    ),
}


@pytest.mark.parametrize("name", INCOMPATIBLE)
def test_incompatible_data_has_no_solution(name):
    assert misses(INCOMPATIBLE[name](), tol=1e-3).status == "no solution"


@pytest.mark.xfail(reason="the net source leaks out at the singular junctions of the materials with the wall")
def test_incompatible_data_with_an_oblique_interface_is_declined():
    misses(layered(HALF, 300, **DISK), tol=1e-3)


@pytest.mark.parametrize("name", COMPATIBLE)
def test_compatible_data_needs_no_further_trial(name):
    solution = ks.solve(COMPATIBLE[name](), tol=1e-3)
    assert solution.converged
    assert len(solution.history) == 2

"""Outputs at a removable 0/0 are its limit, a real pole is no number, and an output that is all noise says so."""

import numpy as np
import pytest
from support.problems import ends, manufactured, misses, stated, time_dependent

import kapi_sym as ks

SINE = manufactured("sin(x)", domain={"x": (0, 2)})


@pytest.mark.parametrize(
    ("output", "wanted"),
    [
        ({"maximum": "u/x"}, 1),
        ({"value": "u/x", "at": "x = 0"}, 1),
        ({"value": "u/x", "at": "x = 1e-9"}, 1),
        ({"minimum": "-sqrt(3 + (u/x)**2)"}, -2),
        ({"value": "(1 - u_x)/x**2", "at": "x = 0"}, 0.5),
        ({"maximum": "u/(exp(u) - 1)"}, 1),
        ({"value": "u_x/(x - pi/2)", "at": "x = pi/2"}, -1),
        ({"value": "sin(300*x)/u", "at": "x = 0"}, 300),
    ],
)
def test_a_removable_singularity_gives_its_limit(output, wanted):
    problem = stated("u_xx = -u", {"x": (0, 2)}, {"boundary": "u = sin(x)"}, outputs={"q": output})
    assert ks.solve(problem, tol=1e-7).outputs["q"] == pytest.approx(wanted, rel=1e-6)


def test_evaluate_gives_the_limit_too():
    x = np.array([0, 1e-14, 1e-7, 1e-2, 1])
    assert ks.solve(SINE).evaluate("u/x", x) == pytest.approx(np.sinc(x / np.pi), rel=1e-8)


@pytest.mark.parametrize("residue", [1, 1e-6])
def test_a_real_pole_has_no_maximum(residue):
    problem = stated("u_xx = 0", conditions=ends(residue, 1), outputs={"q": {"maximum": "u/x"}})
    assert misses(problem).cause.kind == "output"


def test_the_largest_gradient_of_a_disk_is_found_at_its_centre():
    outputs = {"steepest": {"maximum": "sqrt(u_r**2 + (u_a/r)**2)"}}
    domain, definitions = {"r": (0, 1), "a": (0, "2*pi")}, {"ue": "r*cos(a)*exp(-r**2)"}
    problem = stated(
        "laplacian(u - ue)", domain, {"r = 1": "u = ue"}, system="polar", definitions=definitions, outputs=outputs
    )
    assert ks.solve(problem, tol=1e-4).outputs["steepest"] == pytest.approx(1, rel=1e-3)


def test_a_limit_is_taken_at_the_time_asked_for():
    conditions = {"t = 0": "u = sin(pi*x)", "boundary": "u = 0"}
    problem = time_dependent("u_t = u_xx", 0.2, conditions, outputs={"q": {"maximum": "u/x", "at": "t = 0.1"}})
    assert ks.solve(problem).outputs["q"] == pytest.approx(np.pi * np.exp(-0.1 * np.pi**2), rel=1e-4)


@pytest.mark.parametrize(("depth", "says"), [(40, "cannot be told from zero"), (22, "near zero"), (2, None)])
def test_an_output_lost_beside_its_unknown_has_a_note(depth, says):
    conditions, outputs = {"x = 0": "u = 1", "x = 1": "u_x = 0"}, {"q": {"value": "u", "at": "x = 1"}}
    solution = ks.solve(stated(f"u_xx = {depth}**2*u", conditions=conditions, outputs=outputs))
    assert [says in note for note in solution.notes] == [True] if says else not solution.notes


def test_an_eigenvalue_with_no_digit_has_a_note():
    free = stated("-u_xx = lambda*u", conditions={"boundary": "u_x = 0"}, eigen={"count": 3})
    (note,) = ks.eigen(free).notes
    assert note.startswith("lambda_1 cannot be told from zero")


@pytest.mark.parametrize("K", [5e-4, 1e-9])
def test_a_small_divisor_is_not_taken_for_zero(K):
    outputs = {"q": {"value": "u/(K + u)", "at": "x = K"}}
    solution = ks.solve(stated("u_xx", conditions=ends(0, 1), parameters={"K": K}, outputs=outputs), tol=1e-4)
    assert solution.outputs["q"] == pytest.approx(0.5, rel=1e-3)


def test_evaluate_keeps_a_weak_pole():
    solution = ks.solve(stated("u_xx", conditions=ends(1e-5, 1 + 1e-5)))
    assert solution.evaluate("u/x", 1e-6) == pytest.approx(11)
    assert solution.evaluate("1 + 1e-9/x", 1e-10) == pytest.approx(11)

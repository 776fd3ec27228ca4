"""Whether a zero of a divisor is a pole does not depend on which zeros were tested before."""

import numpy as np

import kapi_sym as ks
from kapi_sym.compiler import admissible
from kapi_sym.compiler.admissible import divisors
from kapi_sym.compiler.program import program_of
from kapi_sym.compiler.statement import Inputs


def pole_test(source):
    """A function that tells whether the source has a pole between two values of u, at the point x."""
    statement = program_of(ks.Problem(f"u_xx = {source}", {"x": (0, 1)}, {"boundary": "u = 2"}, unknowns="u")).interior
    (divisor,) = divisors(statement)

    def is_pole(first, second, x=0.5):
        jets = np.tile([first, second], (1, len(statement.signature.derivatives), 1))
        inputs = Inputs(points=np.full((2, 1), x), normals=None, parameters=[], jets=jets)
        return divisor.is_pole((inputs, 0), (inputs, 1))

    return is_pole


def test_a_removable_zero_does_not_hide_a_pole_of_the_same_divisor():
    is_pole = pole_test("sinh(u - 1)/(u**2 - 1)")
    assert [is_pole(1.3, 0.6), is_pole(-0.6, -1.3), is_pole(1.3, 0.6)] == [False, True, False]


def test_a_pole_that_cancels_at_one_point_is_found_at_the_others():
    is_pole = pole_test("(exp(u) - 1 + x)/u")
    is_pole(0.3, -0.4, x=0.0)
    assert is_pole(0.3, -0.4)


def test_a_zero_that_is_removable_everywhere_is_no_pole():
    assert not pole_test("x*(u - x*u_x*u)/(1 - exp(-u))")(0.3, -0.4)


def test_a_zero_is_tested_only_once(monkeypatch):
    is_pole = pole_test("1/(u**2 - 4)")
    assert is_pole(2.3, 1.6)
    monkeypatch.delattr(admissible, "_sign_changes")
    assert is_pole(2.1, 0.5)


def test_a_divisor_with_a_secant_is_searched_for_many_zeros():
    problem = ks.Problem("u_xx = 1/(sec(u) - 2)", {"x": (0, 1)}, {"boundary": "u = 0"}, unknowns="u")
    found = {str(divisor.base): divisor.is_periodic for divisor in divisors(program_of(problem).interior)}
    assert found == {"sec(u) - 2": True, "cos(u)": True}

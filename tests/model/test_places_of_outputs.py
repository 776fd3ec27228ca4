"""Outputs follow the same rules as conditions on what is a face, and as nonlocal terms on what is real."""

import pytest

import kapi_sym as ks


def rod(ends, output):
    return ks.Problem("u_xx = 1", {"x": ends}, {"boundary": "u = 0"}, unknowns="u", outputs={"wanted": output})


def test_an_output_that_misses_a_distant_face_by_rounding_has_its_normal():
    problem = rod((1e6, 1e6 + 1), {"value": "u_n", "at": "x = 1000000.9999999998"})
    assert problem.outputs["wanted"].site(problem.structure, problem.geometry, {}).face


def test_the_maximum_of_a_hankel_function_is_refused():
    with pytest.raises(ks.ProblemError, match="complex output"):
        rod((1, 2), {"maximum": "u*hankel1(0, x)"})

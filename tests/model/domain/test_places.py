"""Places narrowed by comparisons: where each key holds, and how it is told, stored and refused."""

import pickle

import numpy as np
import pytest
import sympy as sp
from support.problems import CENTRED, SQUARE, misses, solves, stated, time_dependent

import kapi_sym as ks


def holding(problem, *point):
    """The keys that hold at a boundary point."""
    pairs = zip(problem.structure.conditions, problem.sites, strict=True)
    return [
        condition.place.label(problem.coordinates)
        for condition, site in pairs
        if site.covers(problem.geometry, problem.sites, np.array([point], float))[0]
    ]


def test_the_narrower_key_wins_and_boundary_takes_what_is_left():
    keys = ["boundary", "y = 1, 0.4 < x < 0.402", "y = 1", "y = 1, x > 0.2", "boundary, y < 0.5"]
    problem = stated("laplacian(u)", SQUARE, dict.fromkeys(keys, "u = 1"))
    assert holding(problem, 0.1, 1) == ["y = 1"]
    assert holding(problem, 0.3, 1) == ["y = 1, x > 0.2"]
    assert holding(problem, 0.401, 1) == ["y = 1, x > 0.4, x < 0.402"]
    assert holding(problem, 0, 0.2) == ["boundary, y < 0.5"]
    assert holding(problem, 0, 0.7) == ["boundary"]


def test_a_shape_is_narrowed_to_one_of_its_sides_and_follows_a_parameter():
    conditions = {"cut, y = a": "u = 0", "cut, y < a": "u_n = 0", "boundary": "u = 1"}
    shapes = {"cut": "rectangle((0, -2), (2, a))"}
    problem = stated("laplacian(u)", CENTRED, conditions, {"a": 0}, region="box - cut", shapes=shapes)
    moved = pickle.loads(pickle.dumps(problem)).with_parameters({"a": 0.3})
    assert holding(moved, 0.5, 0.3) == ["cut, y = a"]
    assert holding(moved, 0, 0.1) == ["cut, y < a"]
    assert holding(moved, 1, 0.5) == ["boundary"]


def test_sympy_says_the_same_as_text():
    x, y = sp.symbols("x y")
    typed = stated("laplacian(u)", SQUARE, {"y = 0, x < 0.5": "u = 0", "boundary": "u = 1"})
    for key in (sp.Eq(y, 0) & (x < 0.5), (sp.Eq(y, 0), x < 0.5)):
        assert stated("laplacian(u)", SQUARE, {key: "u = 0", "boundary": "u = 1"}) == typed


def test_each_part_of_a_side_gets_its_own_condition():
    conditions = {"y = 0, x < 0.3": "u_y = exp(x)", "y = 0, x > 0.6": "u + u_y = exp(x)", "boundary": "u = ue"}
    solves(stated("laplacian(u)", SQUARE, conditions, definitions={"ue": "exp(x)*sin(y)"}, exact="ue"))


def test_the_rest_of_a_narrowed_side_needs_a_condition_too():
    conditions = {"y = 0, x < 0.5": "u = 0", "x = 0": "u = 0", "x = 1": "u = 0", "y = 1": "u = 1"}
    assert "y = 0" in misses(stated("laplacian(u)", SQUARE, conditions)).message


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("y = 0, x < -1", "no part of the boundary"),
        ("y = 0, t < 1", "cannot depend on t"),
        ("y = 0, u < 1", "cannot depend on u"),
        ("t = 0, x < 0.5", "Piecewise"),
        ("boundary, 1 < 2", "spatial coordinate"),
    ],
)
def test_a_narrowing_that_cannot_hold_is_refused(key, message):
    with pytest.raises(ks.ProblemError, match=message):
        time_dependent("u_t = laplacian(u)", 1, {"t = 0": "u = 0", "boundary": "u = 0", key: "u = 1"}, SQUARE)

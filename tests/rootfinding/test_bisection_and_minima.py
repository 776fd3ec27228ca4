"""Bisection and the search for local minima, on functions whose answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kapi_sym.rootfinding.bisection import bisect
from kapi_sym.rootfinding.minima import grid_minima, zoom


@pytest.mark.parametrize("count", [1, 7, 500])
def test_bisection_ends_on_adjacent_numbers(count):
    squares = np.linspace(2, 3, count)
    below, above = bisect(lambda x: x**2 > squares, np.ones(count), np.full(count, 2.0))
    assert (below**2 <= squares).all() and (above**2 > squares).all()
    assert (above == np.nextafter(below, 2)).all()


def test_a_bracket_may_join_two_points_with_several_coordinates():
    inside, outside = bisect(
        lambda p: np.linalg.norm(p, axis=-1) < 1, np.zeros((2, 3)), np.array([[3.0, 4, 0], [2, 2, 1]])
    )
    assert inside == pytest.approx(np.array([[0.6, 0.8, 0], [2 / 3, 2 / 3, 1 / 3]]), abs=1e-15)
    assert outside == pytest.approx(inside, abs=1e-15)


def test_minima_on_a_grid_include_the_ends_and_count_a_plateau_once():
    values = np.array([[1, 2, 1, 1, 1, 3, 0], [5, 5, 5, 5, 5, 5, 5], [np.inf, 2, 3, np.inf, np.inf, 4, 5]])
    is_minimum, varies = grid_minima(values)
    assert [np.flatnonzero(row).tolist() for row in is_minimum] == [[0, 2, 6], [], [1, 5]]
    assert varies[:, 0].tolist() == [True, False, True]


def test_a_function_of_one_axis_has_one_minimum_and_not_a_line_of_them():
    values = np.abs(np.arange(5.0) - 3)[None, :, None] * np.ones(4)
    is_minimum, varies = grid_minima(values)
    assert np.argwhere(is_minimum[0]).tolist() == [[3, 0]] and varies.tolist() == [[True, False]]


@given(st.lists(st.floats(-0.9, 0.9), min_size=1, max_size=3))
def test_zooming_finds_the_bottom_of_a_kink(place):
    found = zoom(lambda points: np.abs(points - place).sum(axis=-1), np.zeros((1, len(place))), np.ones(len(place)))
    assert found[0] == pytest.approx(place, abs=1e-13)


def test_zooming_stays_in_the_box_and_off_undefined_places():
    def falling(points):
        return np.where(points[..., 0] < 0.25, np.nan, points[..., 0] - points[..., 1])

    found = zoom(falling, np.full((1, 2), 0.5), np.ones(2), np.array([[0, 1], [0, 0.7]]))
    assert found[0] == pytest.approx([0.25, 0.7], abs=1e-13)

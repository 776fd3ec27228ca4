"""The locator finds a feature from its argument, in any dimension, and measures its width and its weight."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kapi_sym.quadrature import locator
from kapi_sym.quadrature.panels import gauss_on_panels, graded_offsets

FRACTIONS = st.floats(0.1, 0.9)


def unit_box(dimension):
    return np.tile([0.0, 1.0], (dimension, 1))


@settings(max_examples=20)
@given(st.lists(FRACTIONS, min_size=1, max_size=3), st.floats(-20, 20))
def test_a_round_peak_is_found_in_any_dimension_and_any_units(fractions, decades):
    length, dimension = 10**decades, len(fractions)
    centre = length * np.array(fractions)
    found = locator.locate_on_box(
        lambda points: (((points - centre) / (1e-8 * length)) ** 2).sum(axis=1)[None], length * unit_box(dimension)
    )
    assert found.points / length == pytest.approx(np.array([fractions]), abs=1e-12)
    assert found.codimensions.tolist() == [dimension]


@settings(max_examples=20)
@given(FRACTIONS, FRACTIONS, st.floats(0.1, 1.4))
def test_a_long_slanted_peak_is_found(x, y, angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def argument(points):
        return ((((points - [x, y]) @ turn.T) / [1e-5, 1e-7]) ** 2).sum(axis=1)[None]

    assert locator.locate_on_box(argument, unit_box(2)).least.min() < 1e-3


@pytest.mark.parametrize("power", [1, 2])
def test_a_curve_is_sampled_up_to_the_limit(power):
    def circle(points):
        return (np.linalg.norm(points - 0.5, axis=1) - 0.3)[None] ** power

    found = locator.locate(circle, locator.default_grid(unit_box(2)), limit=5)
    assert np.linalg.norm(found.points - 0.5, axis=1) == pytest.approx(np.full(5, 0.3), abs=1e-12)
    assert (found.codimensions == 1).all()


def test_two_curves_are_followed_to_where_they_cross_at_a_small_angle():
    def lines(points):
        x, y = points.T
        return np.array([y - x - 0.1, y - 1.2 * x - 0.02, 5 + x])

    found = locator.locate_intersections(lines, locator.default_grid(unit_box(2)), limit=4)
    assert len(found.points) and found.points == pytest.approx(np.tile([0.4, 0.5], (len(found.points), 1)), abs=1e-11)


def test_parallel_curves_and_shallow_minima_give_nothing():
    grid = locator.default_grid(unit_box(2))
    parallel = locator.locate_intersections(lambda points: points.sum(axis=1) - np.array([[0.7], [0.9]]), grid, 4)
    shallow = locator.locate(lambda points: 10 + np.sin(9 * points.sum(axis=1))[None], grid, 4)
    assert not len(parallel.points) and not len(shallow.points)


def test_a_function_of_one_axis_gives_planes():
    def arguments(points):
        return np.array([np.sin(7 * points[:, 1] + 1), ((points - 0.25) ** 2).sum(axis=1)])

    planes, points = locator.critical_points(arguments, unit_box(2))
    assert not len(planes[0]) and planes[1] == pytest.approx((np.pi * np.array([1, 2]) - 1) / 7)
    assert points == pytest.approx(np.array([[0.25, 0.25]]))


@given(st.floats(1, 10), st.booleans())
def test_the_width_is_measured_to_a_factor_of_two(decades, is_divisor):
    width = 10**-decades

    def argument(points):
        squares = (points[:, 0] - 0.5) ** 2
        return width**2 + squares if is_divisor else squares / width**2

    measured = locator.feature_widths(argument, np.array([[0.5]]), np.ones((1, 1, 1)), is_divisor).widths[0]
    assert 0.7 * width <= measured <= 1.42 * width


@pytest.mark.parametrize(("codimension", "mean"), [(1, 1e-6), (2, 1e-12)])
def test_the_mean_near_a_feature_is_a_close_lower_bound(codimension, mean):
    window = (np.abs(locator.NEAR_OFFSETS) < 1e-6).astype(float)
    assert mean / 2**codimension <= locator.mean_near(window, locator.NEAR_OFFSETS, codimension) <= mean


def test_one_sample_on_a_pole_counts_for_nothing():
    assert locator.mean_near(np.where(locator.NEAR_OFFSETS == 0, 1e300, 0), locator.NEAR_OFFSETS) == 0


def test_graded_panels_integrate_a_singularity():
    edges = graded_offsets(1.0, 3, 40)
    points, weights = gauss_on_panels(edges[:-1], np.diff(edges), 10)
    assert np.abs(points) ** -0.5 @ weights == pytest.approx(4, rel=1e-9)

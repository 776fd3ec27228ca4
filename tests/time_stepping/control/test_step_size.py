"""The step-size controller, on a model error e = C*h**p that is given as a multiple of the tolerance."""

import doctest
import math

import pytest

from kapi_sym.time_stepping.control import step_size
from kapi_sym.time_stepping.control.step_size import Remedy, StepSizeController

ORDER = 6
FAR = 1e9  # a remaining time that does not affect the step size


def make_controller(first_size=1.0, is_pde=False):
    return StepSizeController(first_size, ORDER, 1e-6, is_pde)


def attempt(controller, remaining=FAR, **limits):
    return controller.begin_attempt(controller.propose(remaining, **limits))


def integrate(controller, error_of, span):
    """Return the accepted sizes and the number of rejections. `error_of` takes the time and the step size."""
    sizes, rejections = [], 0
    while span - sum(sizes) > 1e-12:
        size = attempt(controller, span - sum(sizes))
        error = error_of(sum(sizes), size)
        if error <= 1:
            controller.accept(error)
            sizes.append(size)
        else:
            controller.reject(error)
            rejections += 1
        assert len(sizes) + rejections < 1000
    return sizes, rejections


def test_the_example_in_the_docstring_runs():
    result = doctest.testmod(step_size)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("first_size", [1e-6, 0.1, 5])
def test_the_steps_settle_near_the_largest_acceptable_size(first_size):
    sizes, rejections = integrate(make_controller(first_size), lambda t, h: (h / 0.1) ** ORDER, 10)
    assert sum(sizes) == pytest.approx(10)
    assert 0.08 < sizes[len(sizes) // 2] <= 0.1
    assert rejections <= 2


def test_the_steps_follow_a_growing_error_constant_without_rejections():
    sizes, rejections = integrate(make_controller(0.05), lambda t, h: (h / 0.1) ** ORDER * math.exp(t), 10)
    assert sizes[-1] < sizes[1] / 4
    assert rejections == 0


def test_a_low_observed_order_gets_past_a_singularity_in_few_attempts():
    sizes, rejections = integrate(make_controller(), lambda t, h: 0 if t else 1e6 * h, 1)
    assert 1e-7 < sizes[0] <= 1e-6
    assert rejections <= 3


@pytest.mark.parametrize(("iterations", "factor"), [(1, 8), (20, 1)])
def test_growth_is_limited_and_stops_when_newton_is_slow(iterations, factor):
    controller = make_controller()
    size = attempt(controller)
    controller.accept(0.0, iterations)
    assert controller.desired_size == factor * size


def test_the_remaining_time_is_divided_into_equal_steps():
    controller = make_controller()
    assert controller.propose(2.5) == pytest.approx(2.5 / 3)
    assert controller.propose(2.04) == pytest.approx(1.02)
    assert controller.propose(0.3) == 0.3
    assert controller.propose(2.0, max_size=0.5) == 0.5


def test_a_size_is_kept_until_a_larger_one_pays_for_its_factorisation():
    controller = make_controller()
    sizes = []
    for _ in range(7):
        sizes.append(attempt(controller, factorization_cost=2.9))
        controller.accept(0.4 * (sizes[-1] / 2) ** ORDER)
    assert sizes == pytest.approx([1] * 6 + [2])


@pytest.mark.parametrize(
    ("is_pde", "residual", "remedy"),
    [(True, 1, Remedy.REFINE_LAYOUT), (True, 0, Remedy.SMALLER_STEP), (False, 1, Remedy.SMALLER_STEP)],
)
def test_an_error_that_does_not_fall_is_blamed_on_kernels_with_a_residual(is_pde, residual, remedy):
    controller = make_controller(is_pde=is_pde)
    attempt(controller)
    assert controller.reject(5, residual) is Remedy.SMALLER_STEP
    size = attempt(controller)
    assert controller.reject(5, residual) is remedy
    assert (attempt(controller) == size) == (remedy is Remedy.REFINE_LAYOUT)


@pytest.mark.parametrize("errors", [(5, math.inf), (math.inf, 5), (math.inf, math.inf)])
def test_an_infinite_error_shortens_the_step(errors):
    controller = make_controller()
    for error in errors:
        size = attempt(controller)
        controller.reject(error)
        assert 0 < controller.desired_size < size


def test_a_step_ends_just_before_an_event_and_the_next_has_the_old_size():
    controller = make_controller()
    attempt(controller)
    assert controller.aim_at_event([0.3, 0.6], False, 1e-15)
    assert 0.2999 < attempt(controller) < 0.3
    controller.accept(0.0, event_fractions=[1.0])
    assert attempt(controller) == 1


@pytest.mark.parametrize(("fraction", "is_pde"), [(1e-12, False), (0.995, False), (0.5, True)])
def test_an_event_at_either_end_or_a_minor_one_in_a_pde_does_not_cut_the_step(fraction, is_pde):
    controller = make_controller(is_pde=is_pde)
    attempt(controller)
    assert not controller.aim_at_event([fraction], False, 1e-15)

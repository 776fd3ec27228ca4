import math

from kapi_sym.time_stepping.control.work import WorkLimit


def test_longer_steps_that_cost_less_for_each_unit_of_time_are_not_limited():
    limit = WorkLimit()
    for size, iterations in [(1, 15), (2, 20), (4, 28)]:
        limit.note_step(size, iterations)
    assert limit.max_size == math.inf


def test_a_longer_step_that_costs_more_sets_the_ceiling_at_the_shorter_one():
    limit = WorkLimit()
    limit.note_step(1.0, 8)
    limit.note_step(1.5, 26)
    assert limit.max_size == 1.0


def test_the_ceiling_after_a_failure_is_lifted_by_easy_steps():
    limit = WorkLimit()
    limit.note_failure(1.0)
    assert limit.max_size < 1
    for _ in range(3):
        limit.note_step(limit.max_size, 3)
    assert limit.max_size > 2

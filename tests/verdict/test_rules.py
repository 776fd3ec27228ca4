"""Tests each rule of the verdict on a small constructed input, so that a failure names the rule that broke."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.problems import stated

from kapi_sym.arrays import EPSILON
from kapi_sym.budget import BudgetExhausted
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs
from kapi_sym.discretization.scales import Balance, error_scales, largest_magnitudes
from kapi_sym.discretization.trial import Imbalance
from kapi_sym.outputs.measuring import Measurement
from kapi_sym.verdict import outputs, spectra
from kapi_sym.verdict.admissibility import Sampled, find_violation, is_restricted
from kapi_sym.verdict.advice import advice, advise_looser_tol, cause_after_early_stop
from kapi_sym.verdict.criteria import is_balanced, judge
from kapi_sym.verdict.estimate import Comparison, compare, fine_error_fraction
from kapi_sym.verdict.near_zero import near_zero_note
from kapi_sym.verdict.status import (
    CONVERGED,
    DIVERGED,
    NO_SOLUTION,
    NOT_UNIQUE,
    UNDER_RESOLVED,
    Outcome,
    better_outcome,
)

TOL = 1e-6
POINTS = np.array([[0.25], [0.5], [0.75]])


def make_trial(values=((1, 2, 1),), tol=TOL, redundant=(), data_size=1.0, **changes):
    """Return a stand-in for a 1D trial with these values at `POINTS`. Unless it is changed, it meets every rule."""
    values = np.array(values, float)
    task = SimpleNamespace(
        instance=Instance.of(stated("u_xx = 1")),
        tol=tol,
        linearization="newton",
        redundant_conditions=redundant,
        tuning=SimpleNamespace(is_1d=True),
        box=np.array([[0.0, 1.0]]),
    )
    attributes = {
        "task": task,
        "points": POINTS,
        "values": values,
        "field": SimpleNamespace(values=lambda points: values),
        "magnitudes": largest_magnitudes(values),
        "balance": Balance.uniform(len(values)),
        "kernels": 10,
        "iteration_converged": True,
        "update_norm": 0.0,
        "residual": tol,
        "imbalance": Imbalance(0.0, 0.0, "the equations"),
        "incompatibility": Imbalance(0.0, 0.0, "the equations"),
        "condition_estimate": 10.0,
        "usual_condition": 1e6,
        "worst_point": POINTS[2],
        "point": POINTS.__getitem__,
        "values_of": lambda field: field.values(POINTS),
        "has_cheap_solves": True,
        "may_converge_slowly": False,
        "amplified_noise": lambda: 0.0,
        "data_amplification": 2 / data_size if data_size else 0.0,
    }
    return SimpleNamespace(**(attributes | changes))


def verdict_on(trial, error=TOL / 2, is_singular=False):
    return judge(
        trial, None, Comparison(error, POINTS[0], is_singular, trial.condition_estimate, (trial.field, 1.0)), {}
    )


# These test the criteria.


def test_a_trial_that_meets_every_criterion_is_converged():
    outcome = verdict_on(make_trial())
    assert (outcome.status, outcome.error, outcome.cause) == (CONVERGED, TOL / 2, None)


def test_a_trial_is_never_converged_without_a_comparison():
    outcome = judge(make_trial(residual=1e-10), make_trial(), None, {})
    assert outcome.status == UNDER_RESOLVED
    assert outcome.error > TOL


def test_an_unconverged_iteration_is_diverged_however_well_the_layouts_agree():
    outcome = verdict_on(make_trial(iteration_converged=False), error=0.0)
    assert (outcome.status, outcome.cause.kind) == (DIVERGED, Kind.ITERATION)


@pytest.mark.parametrize("error", [1.1 * TOL, np.inf, np.nan])
def test_layouts_that_disagree_are_under_resolved_where_they_differ(error):
    outcome = verdict_on(make_trial(), error)
    assert (outcome.status, outcome.cause.place) == (UNDER_RESOLVED, {"x": 0.25})


def test_a_large_residual_is_under_resolved_at_its_worst_row():
    assert verdict_on(make_trial(residual=29 * TOL)).converged
    outcome = verdict_on(make_trial(residual=31 * TOL))
    assert (outcome.status, outcome.cause.place) == (UNDER_RESOLVED, {"x": 0.75})
    assert outcome.error > TOL


@pytest.mark.parametrize(("tol", "limit"), [(1e-6, 3e-3), (1e-2, 0.05)])
def test_the_imbalance_is_held_to_the_root_of_tol_and_to_a_cap(tol, limit):
    assert verdict_on(make_trial(tol=tol, imbalance=Imbalance(0.9 * limit, 0, ""))).converged
    assert not verdict_on(make_trial(tol=tol, imbalance=Imbalance(1.1 * limit, 0, ""))).converged


def test_a_residual_of_one_sign_counts_only_with_redundant_conditions():
    one_signed = Imbalance(1e-4, 1e-4, "")
    assert is_balanced(make_trial(imbalance=one_signed))
    assert is_balanced(make_trial(imbalance=Imbalance(1e-4, 2e-5, ""), redundant=("too many",)))
    assert not is_balanced(make_trial(imbalance=one_signed, redundant=("too many",)))


@pytest.mark.parametrize(("data_size", "status"), [(1, NOT_UNIQUE), (0, NOT_UNIQUE), (1e-10, NO_SOLUTION)])
def test_a_singular_problem_has_no_solution_only_if_its_data_is_amplified(data_size, status):
    assert verdict_on(make_trial(data_size=data_size, condition_estimate=1e12), 1.0, True).status == status


@pytest.mark.parametrize(("condition", "error", "status"), [(1e9, 1e-4, NOT_UNIQUE), (10, 1e-12, UNDER_RESOLVED)])
def test_rounding_is_blamed_if_the_residual_is_at_its_level(condition, error, status):
    outcome = verdict_on(make_trial(tol=1e-13, condition_estimate=condition), error)
    assert (outcome.status, outcome.cause.kind) == (status, Kind.ROUNDING)


def test_outcomes_are_ranked_by_status_first():
    ranked = [Outcome(make_trial(), status, 1.0) for status in (CONVERGED, NOT_UNIQUE, UNDER_RESOLVED, DIVERGED)]
    for index, better in enumerate(ranked):
        assert all(better_outcome(better, worse) is better for worse in ranked[index + 1 :])


# These test the estimate of the error.


def test_the_error_is_a_fraction_of_the_largest_relative_difference():
    comparison = compare(make_trial([[1, 2, 1.01]]), make_trial(), 0.5)
    assert comparison.error == pytest.approx(0.5 * 0.01 / 2)
    assert comparison.place == POINTS[2]


@pytest.mark.parametrize(
    ("changes", "least_error"),
    [({"update_norm": 1e-3}, 1e-3), ({"condition_estimate": 900}, 500 * EPSILON)],
    ids=["iteration", "rounding"],
)
def test_equal_solutions_still_have_the_errors_that_they_share(changes, least_error):
    assert compare(make_trial(), make_trial(**changes)).error >= least_error


def test_an_undefined_value_gives_a_huge_error():
    assert compare(make_trial([[1, np.nan, 1]]), make_trial()).error > 1e300


@pytest.mark.parametrize(("fine_residual", "fraction"), [(1e-3, 0.1), (0.2, 0.4), (3, 1)])
def test_the_fraction_that_counts_follows_the_residuals(fine_residual, fraction):
    assert fine_error_fraction(make_trial(residual=1), make_trial(residual=fine_residual), 0.1) == fraction


@pytest.mark.parametrize(
    ("measured", "error", "scale"),
    [(1e-9, 1e-9, 1), (1e-9, 1e-10, 1e-9), (1e-3, 1e-3, 1e-3), (0, 0, 1)],
    ids=["noise", "tiny but resolved", "inaccurate but not tiny", "zero"],
)
def test_only_an_unknown_that_is_tiny_noise_is_judged_against_the_others(measured, error, scale):
    assert error_scales(np.array([measured]), np.ones(1), np.array([error]), TOL) == scale


def test_a_small_unknown_is_compared_in_its_own_units():
    coarse, fine = (make_trial([[1, 1, 1], [1e-9, 1e-9, last]]) for last in (1.01e-9, 1e-9))
    assert compare(coarse, fine).error == pytest.approx(0.01)


def test_a_magnitude_ignores_values_that_are_not_finite():
    assert largest_magnitudes(np.array([[1, -3j, np.nan], [np.inf, np.nan, np.nan]])).tolist() == [3, 0]


# These test the errors of eigenvalues and modes.


def test_eigenvalues_are_paired_whatever_their_order():
    errors = spectra.value_errors(np.array([2 - 1j, 2.01 + 1j]), np.array([2 + 1j, 2 - 1j]), 2, TOL)
    assert errors == pytest.approx([0.01 / 5**0.5, 0])


@pytest.mark.parametrize("pair", [([1, 4, 9, 16], [1, 9, 16, 25]), ([1, 4, 4, 9], [1, 4, 9, 16]), ([1, 4], [1, 4, 9])])
def test_an_eigenvalue_that_either_layout_skips_is_a_large_error(pair):
    first, second = (np.array(values, float) for values in pair)
    assert spectra.value_errors(first, second, 3, TOL).max() > 0.1
    assert spectra.value_errors(second, first, 3, TOL).max() > 0.1


@pytest.mark.parametrize(
    ("coarse", "fine", "error"),
    [(2e-8, 1e-8, 1e-9), (1.01e-6, 1e-6, 0.01), (2e-3, 1e-3, 1), (1.01e-12, 1e-12, 1e-15)],
    ids=["noise", "tiny but resolved", "inaccurate but not tiny", "far below tol"],
)
def test_only_an_eigenvalue_that_is_zero_is_judged_against_the_largest(coarse, fine, error):
    errors = spectra.value_errors(np.array([coarse, 10]), np.array([fine, 10]), 1, TOL)
    assert errors == pytest.approx([error], rel=1e-6, abs=0)


def test_a_mode_is_compared_with_the_span_of_its_cluster(monkeypatch):
    def mode(value, shape):
        return SimpleNamespace(value=value, field=np.array([shape], float), points=POINTS, scales=np.ones(1))

    monkeypatch.setattr(spectra, "evaluate_fields", lambda fields, points: fields)
    coarse = [mode(1, [1, 0, 0]), mode(1.0001, [0, 1, 0]), mode(2, [0, 0, 1])]
    in_span, outside = spectra.mode_errors(coarse, [mode(1, [-1, 0.5, 0]), mode(1, [1, 0, 0.1])])
    assert in_span < 1e-14
    assert outside > 0.01


def test_only_the_eigenvalues_without_the_promised_digits_get_notes():
    notes = spectra.notes_on_values("k", np.array([1e-9, 1e-6, 1, 4]), [1e-9] * 3, TOL)
    assert [note[:12] for note in notes] == ["k_1 cannot b", "k_2 is near "]


# These test the errors of outputs.


@pytest.fixture
def estimate(monkeypatch):
    """Return a function that estimates an output from given measurements, which stand in for the solutions."""
    monkeypatch.setattr(outputs, "measure_output", lambda measured, output: measured)
    monkeypatch.setattr(outputs, "_mean_term_sizes", lambda *arguments: (1.0, 2.0))

    def estimate(value, other_values, fraction=1.0, quadrature_error=0.0):
        comparisons = [outputs.ComparisonSolution(Measurement(other, 0.0), fraction) for other in other_values]
        return outputs.estimate_output(Measurement(value, quadrature_error), comparisons, None, TOL)

    return estimate


def test_an_output_has_the_error_of_its_quadrature_and_of_its_worst_comparison(estimate):
    found = estimate(2.0, [2.01, 1.9], fraction=0.1, quadrature_error=0.004)
    assert found == pytest.approx((2, 0.024, 0.012, 0.002))


@pytest.mark.parametrize(("value", "others"), [(1.0, []), (np.nan, [1.0]), (1.0, [1.0, np.nan])])
def test_an_output_that_cannot_be_compared_has_an_infinite_error(estimate, value, others):
    assert estimate(value, others).relative == np.inf


@pytest.mark.parametrize(
    ("value", "error", "scale"),
    [(0.5, 1e-3, 0.5), (1e-7, 1e-9, 0.01), (2e-9, 1e-9, 2), (4e-9, 1e-9, 0.01), (1e-3, 1e-3, 0.01)],
    ids=["ordinary", "cancelling", "noise", "just above the noise", "inaccurate but not tiny"],
)
def test_the_scale_of_an_output(estimate, value, error, scale):
    assert estimate(value, [value + error]).relative == pytest.approx(error / scale, abs=0, rel=1e-6)


def test_an_output_gets_a_note_only_if_it_meets_tol(estimate):
    assert "the output q cannot be told from zero" in outputs.note_on_output("q", estimate(1e-9, [2e-9]), TOL)
    assert not outputs.note_on_output("q", estimate(1e-3, [2e-3]), TOL)


@pytest.mark.parametrize(
    ("error", "words"), [(0.21, "cannot be told from zero"), (0.19, "is near zero"), (11 * TOL, "is near zero")]
)
def test_a_note_says_whether_any_digit_is_left(error, words):
    assert words in near_zero_note("q", 1.0, error, TOL, "the rest", "tighten tol")


def test_a_number_with_the_promised_digits_gets_no_note():
    assert not near_zero_note("q", 1.0, 9 * TOL, TOL, "the rest", "tighten tol")


# These test admissibility.


def violation_in(equation, values, **more):
    """Return the violation, if any, by an unknown of scale 1 that has these values at `POINTS`."""
    instance = Instance.of(stated(equation, **more))
    assert is_restricted(instance)
    jets = np.zeros((1, len(instance.program.derivatives), len(POINTS)))
    jets[0, 0] = values
    sample = Sampled(instance.program.interior, Inputs(POINTS, instance.values, jets))
    return find_violation(instance, [sample], np.ones(1), TOL)


@pytest.mark.parametrize(("equation", "status"), [("u_xx = 1", NO_SOLUTION), ("u_xx = u**2", DIVERGED)])
def test_a_bound_may_be_broken_only_by_the_promised_error(equation, status):
    assert violation_in(equation, [1, -9 * TOL, 1], assume=["u >= 0"]) is None
    found = violation_in(equation, [1, -11 * TOL, 1], assume=["u >= 0"])
    assert (found.status, found.cause.kind, found.cause.place) == (status, Kind.BOUND, {"x": 0.5})


@pytest.mark.parametrize(("lowest", "status"), [(-2, DIVERGED), (-1 - TOL, UNDER_RESOLVED)])
def test_a_pole_may_not_be_crossed_even_within_the_error(lowest, status):
    found = violation_in("u_xx = 1/(1 + u)", [1, lowest, 1])
    assert (found.status, found.cause.kind) == (status, Kind.SINGULARITY)


def test_either_side_of_a_pole_is_admissible():
    assert violation_in("u_xx = 1/(1 + u)", [0, 1, 2]) is None
    assert violation_in("u_xx = 1/(1 + u)", [-2, -3, -4]) is None


def test_a_removable_singularity_may_be_crossed():
    assert violation_in("u_xx = u/(exp(u) - 1)", [1, -0.5, 1]) is None


def test_the_base_of_a_root_may_be_negative_only_by_the_promised_error():
    assert violation_in("u_xx = sqrt(u)", [1, -9 * TOL, 1]) is None
    assert "is not real" in violation_in("u_xx = sqrt(u)", [1, -11 * TOL, 1]).cause.text


# These test the advice.

SPENT = BudgetExhausted(Kind.RESOLUTION, "the budget is spent")


@pytest.mark.parametrize(
    ("exhausted", "is_improving", "error", "redundant", "start"),
    [
        (SPENT, True, 1e-4, (), "raise that budget, or loosen tol to about 3e-04"),
        (SPENT, False, 1e-4, (), "more kernels will not help"),
        (BudgetExhausted(Kind.RESOLUTION, "too large", raisable=False), True, 1e-4, (), "more kernels will not help"),
        (SPENT, True, 1e-4, ("too many",), "raise that budget"),
        (SPENT, True, 0.5, ("too many",), "too many, so look there"),
        (None, False, 1e-12, (), "loosen tol"),
    ],
    ids=["improving", "stalled", "fixed limit", "redundant but accurate", "contradiction", "rounding"],
)
def test_the_advice_names_what_would_help(exhausted, is_improving, error, redundant, start):
    assert advice(exhausted, is_improving, error, redundant).startswith(start)


@pytest.mark.parametrize("error", [0.01, np.inf, np.nan])
def test_a_useless_tol_is_not_advised(error):
    assert not advise_looser_tol(error)


def test_an_early_stop_keeps_its_kind_and_gains_the_place_of_the_error():
    stop = Cause(Kind.ITERATION, "stopped")
    cause = cause_after_early_stop(stop, Cause(Kind.RESOLUTION, "too coarse", {"x": 0.5}))
    assert (cause.kind, cause.place) == (stop.kind, {"x": 0.5})
    assert "too coarse" in cause.text
    assert cause_after_early_stop(stop, None) is stop

import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import closed_forms
from support.problems import LINE, ZERO, bundled, ends, stated

import kapi_sym as ks

X = np.linspace(0.05, 0.95, 30)
NOISE = np.random.default_rng(0).normal(size=len(X))
LAYER = bundled("fit_layer")


def agrees_with_curve_fit(fit, model, x, y, sigma=None):
    names = list(fit.standard_errors)
    best, covariance = curve_fit(
        model,
        x,
        y,
        [1.01 * fit.parameters[name] for name in names],
        sigma,
        absolute_sigma=sigma is not None,
        xtol=1e-14,
    )
    errors = np.sqrt(np.diag(covariance))
    assert fit.converged
    assert [fit.parameters[name] for name in names] == pytest.approx(best, rel=1e-4)
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-2)
    assert fit.correlations[names[0]][names[-1]] == pytest.approx(covariance[0, -1] / errors[0] / errors[-1], abs=1e-2)


def test_a_layers_width_over_six_decades():
    data = closed_forms.layer_sensors(0.05, 3)
    fit = ks.fit(LAYER, data, {"nu": (1e-6, 1)})
    agrees_with_curve_fit(fit, closed_forms.single_layer, data["x"], data["u"])
    low, high = fit.confidence_intervals["nu"]
    assert (high - low) / 2 == pytest.approx(2.009 * fit.standard_errors["nu"], rel=1e-3)


def test_a_source_and_a_condition_from_a_flux_with_uncertainties():
    def flux(x, q, g):
        return -2 * (g + q * (0.5 - x))

    problem, sigma = stated("-u_xx = q", LINE, ends(0, "g"), {"q": 1, "g": 0}), 0.01 + 0.05 * X
    data = {"x": X, "-2*u_x": flux(X, 3, -1) + sigma * NOISE, "sigma": sigma}
    fit = ks.fit(problem, data, {"q": (0.1, 100), "g": (-5, 5)})
    agrees_with_curve_fit(fit, flux, X, data["-2*u_x"], sigma)
    assert 0.3 < fit.reduced_chi_square < 2 and not fit.notes


def test_a_nonlinear_coefficient():
    def exact(x, b):
        return np.log(1 + x * np.expm1(b)) / b

    data = {"x": X, "u": exact(X, 2) + 0.003 * NOISE}
    fit = ks.fit(stated("diff(exp(b*u)*u_x, x)", LINE, ends(0, 1), {"b": 1}), data, {"b": (0.2, 4)})
    agrees_with_curve_fit(fit, exact, X, data["u"])


def test_a_wavenumber_among_many_local_minima():
    problem = stated("u_xx + k**2*u", LINE, {"x = 0": ["u = 1", "u_x = 0"]}, fit={"parameters": {"k": [10, 80]}})
    assert ks.fit(problem, {"x": X, "u": np.cos(47.3 * X)}).parameters["k"] == pytest.approx(47.3, rel=1e-7)


def test_a_rate_in_a_time_dependent_problem():
    problem = stated("u_t = -k*u**2", {"t": (0, 1)}, {"t = 0": "u = 1"}, {"k": 1}, time="t")
    data = {"t": X, "u": 1 / (1 + 30 * X) + 0.002 * NOISE}
    agrees_with_curve_fit(ks.fit(problem, data, {"k": (1, 100)}), lambda t, k: 1 / (1 + k * t), X, data["u"])


def test_the_place_of_an_interface():
    def exact(x, s):
        return np.where(x < s, x, s + (x - s) / 4) / (s + (1 - s) / 4)

    problem = stated("diff(Piecewise((1, x < s), (4, True))*u_x, x)", LINE, ends(0, 1), {"s": 0.5})
    data = {"x": X, "u": exact(X, 0.37) + 0.002 * NOISE}
    agrees_with_curve_fit(ks.fit(problem, data, {"s": (0.1, 0.9)}), exact, X, data["u"])


def test_complex_readings():
    fit = ks.fit(bundled("absorbing_duct"), {"x": X, "p": np.exp(-12.5j * X)}, {"k": (5, 20)})
    assert fit.parameters["k"] == pytest.approx(12.5, rel=1e-8)


@pytest.mark.parametrize(
    ("find", "words"),
    [
        ({"a": (0.1, 10), "b": (0.1, 10)}, "cannot identify a and b"),
        ({"a": (0.1, 1.5)}, "a sits on its bound 1.5"),
        ({"c": (1, 2)}, "cannot identify c"),
    ],
)
def test_what_the_data_cannot_tell_is_said(find, words):
    problem = stated("-u_xx = a*b", LINE, ZERO, {"a": 1, "b": 1, "c": 1})
    with pytest.warns(ks.ConvergenceWarning, match=words):
        assert not ks.fit(problem, {"x": X, "u": X * (1 - X) + 1e-3 * NOISE}, find).converged


def test_a_second_equally_good_minimum_is_said():
    with pytest.warns(ks.ConvergenceWarning, match="fits the data as well"):
        ks.fit(stated("-u_xx = a**2", LINE, ZERO, {"a": 1}), {"x": X, "u": X * (1 - X) + 1e-3 * NOISE}, {"a": (-3, 3)})


def test_two_quantities_of_unstated_uncertainty_weigh_by_their_scatter():
    data = {"x": X, "u": X * (1 - X) + 1e-5 * NOISE, "u_x": 1 - 2 * X + 0.1 * NOISE[::-1]}
    fit = ks.fit(stated("-u_xx = a", LINE, ZERO, {"a": 1}), data, {"a": (1, 3)})
    assert abs(fit.parameters["a"] - 2) < 3 * fit.standard_errors["a"] < 1e-3


def test_a_model_that_does_not_fit_is_said():
    fit = ks.fit(
        stated("-u_xx = a", LINE, ZERO, {"a": 1}), {"x": X, "u": np.sin(np.pi * X)}, {"a": (1, 20)}, sigma=1e-3
    )
    assert "does not fit" in fit.notes[0]


def test_rows_are_counted_and_columns_may_be_named(tmp_path):
    rows = [f"{x};{-(1 - 2 * x)};0.01;ok".replace(".", ",") for x in X]
    (tmp_path / "s.csv").write_text("\n".join(["Run 7", "X;Q;Sigma;note", *rows, "0,5;;0,01;", ";1;0,01;"]))
    fit = ks.fit(stated("-u_xx = a", LINE, ZERO, {"a": 1}), tmp_path / "s.csv", {"a": (1, 20)}, observe={"q": "-u_x"})
    assert (fit.rows_used, fit.rows_skipped, fit.notes) == (30, 2, ["columns not used: note"])
    assert fit.parameters["a"] == pytest.approx(2)


def test_a_sensor_outside_the_domain_is_an_error():
    with pytest.raises(ks.DataError, match="row 2: the sensor at x = 1.5 is outside"):
        ks.fit(LAYER, {"x": [0.5, 1.5], "u": [0, 1]})


@pytest.mark.filterwarnings("ignore::kapi_sym.ConvergenceWarning")
@pytest.mark.slow
def test_the_papers_joint_search():
    fit = ks.fit(bundled("paper/inverse_layer"), max_trials=30)
    assert fit.parameters["nu"] == pytest.approx(0.005, rel=0.03) and set(fit.hyperparameters) == {
        "f",
        "mu",
        "tau",
        "lambda",
    }


@pytest.mark.slow
def test_the_interval_covers_the_truth():
    intervals = [
        ks.fit(LAYER, closed_forms.layer_sensors(0.05, seed)).confidence_intervals["nu"] for seed in range(200)
    ]
    assert 180 <= sum(low <= 0.005 <= high for low, high in intervals) <= 198

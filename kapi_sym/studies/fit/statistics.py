"""This module computes the uncertainty of fitted parameters, and decides whether the data determines them.

It uses the usual linearisation of nonlinear least squares (Bates and Watts, *Nonlinear Regression Analysis and Its
Applications*). With J the Jacobian of the weighted misfits at the best fit, the covariance of the parameters is

    C = variance * inverse(J^T J).

The variance is 1 if the readings have stated uncertainties. Otherwise it is estimated as chi**2 divided by the degrees
of freedom, and the confidence intervals use Student's t. C comes from a singular value decomposition of J with its
columns scaled to unit norm. A singular value below the accuracy of J counts as zero, and the parameters in its singular
vector are *not identifiable*.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Kind
from kapi_sym.studies.fit.forward_model import Evaluation, ForwardModel, Optimum
from kapi_sym.tolerances import ERROR_BOUND_FACTOR

# A two-sided 95% confidence interval ends at this quantile.
_CONFIDENCE_QUANTILE = 0.975
# A note says that the model does not fit if so large a chi-square has a probability below this.
_MIN_CHI_SQUARE_PROBABILITY = 1e-3

# The Jacobian's relative error is taken as this multiple of the solution's, as a derivative loses about two digits.
_JACOBIAN_ERROR_FACTOR = 100
# That error is taken to be at least the first value with forward sensitivities, at least the second with central
# differences, and never more than the third.
_MIN_SENSITIVITY_ERROR = 1e-7
_MIN_DIFFERENCE_ERROR = 1e-5
_MAX_JACOBIAN_ERROR = 1e-2
# A parameter has no effect if its column of the Jacobian, relative to the readings, is below this fraction of that
# error.
_NO_EFFECT_FRACTION = 1e-2
# For the correlations, singular values are raised to this fraction of that error, to avoid a division by zero.
_SINGULAR_VALUE_FLOOR = 1e-3

# A parameter is not identifiable if its component in a unit null vector of the Jacobian exceeds this.
_MAX_NULL_COMPONENT = 0.02
# Nor is it if its standard error reaches this fraction of its range, because that says no more than the bounds did.
_MAX_STANDARD_ERROR = 0.5
# Another minimum is distinct from the best if, in some parameter, it is farther away than both this many standard
# errors and this fraction of the range.
_DISTINCT_STANDARD_ERRORS = 5
_DISTINCT_FRACTION = 0.02
# A parameter is on a bound if it is within this fraction of its range from it.
_ON_BOUND_FRACTION = 1e-5
# The search has converged if its next step, as a fraction of the range, is within this many standard errors or within
# the error bound of a solve. Such a step would change nothing that matters.
_CONVERGED_STANDARD_ERRORS = 0.5


class FitFault(NamedTuple):
    """A reason not to call a fit converged."""

    status: str
    reason: str  # This tells the user the cause and the remedy.
    kind: Kind = Kind.FIT


class Assessment(NamedTuple):
    """The statistics of a fit, with the faults and the notes that follow from them."""

    statistics: dict[str, Any]  # These are fields of `FitStatistics`, by name.
    faults: list[FitFault]
    notes: list[str]


class _Uncertainty(NamedTuple):
    """What the Jacobian says about each parameter. Errors and steps are fractions of the parameter's range."""

    standard_errors: Array
    has_no_effect: Array  # Whether the parameter changes no reading.
    is_unidentifiable: Array  # Whether the data cannot determine it, for that reason or for another.
    next_step: Array  # The absolute size of the Gauss-Newton step that would come next.
    correlations: Array  # This has the shape (parameters, parameters).


def assess(model: ForwardModel, optimum: Optimum) -> Assessment:
    """Compute the standard errors, confidence intervals and correlations at the optimum, and look for faults."""
    from scipy import special

    best = optimum.evaluation
    jacobian = model.jacobian(best, optimum.settings)
    failed = [name for name, column in zip(model.names, jacobian.T, strict=True) if np.isnan(column).any()]
    if failed:
        reason = (
            f"the model fails on both sides of the best {' and '.join(failed)}, so the fit cannot be checked; "
            "narrow the bounds to where it can be solved"
        )
        return assess_without_jacobian(model, best)._replace(faults=[FitFault("unfinished", reason)])

    degrees_of_freedom = len(best.misfits) - len(model.names)
    chi_square = model.cost(best)
    quantile = float(special.ndtri(_CONFIDENCE_QUANTILE))
    if model.has_uncertainties:
        variance = 1.0
    elif degrees_of_freedom:
        variance = chi_square / degrees_of_freedom
        quantile = float(special.stdtrit(degrees_of_freedom, _CONFIDENCE_QUANTILE))
    else:
        variance = math.inf
    uncertainty = _analyze_jacobian(model, best, jacobian, variance)

    reduced_chi_square = None
    notes = []
    if model.has_uncertainties and degrees_of_freedom:
        reduced_chi_square = chi_square / degrees_of_freedom
        if special.chdtrc(degrees_of_freedom, chi_square) < _MIN_CHI_SQUARE_PROBABILITY:
            notes.append(
                "the model does not fit the data to its stated uncertainty (reduced chi-square "
                f"{reduced_chi_square:.3g}), so the standard errors are too small; "
                "check the model and the uncertainties"
            )
    statistics = {
        **_statistics_by_name(model, best, uncertainty, quantile),
        "misfit": _root_mean_square_misfit(best),
        "reduced_chi_square": reduced_chi_square,
    }
    return Assessment(statistics, _find_faults(model, optimum, uncertainty), notes)


def assess_without_jacobian(model: ForwardModel, best: Evaluation) -> Assessment:
    """Return the misfit with infinite uncertainties, for a fit whose Jacobian could not be computed."""
    statistics = {
        "standard_errors": dict.fromkeys(model.names, math.inf),
        "confidence_intervals": dict.fromkeys(model.names, [-math.inf, math.inf]),
        "misfit": _root_mean_square_misfit(best),
    }
    return Assessment(statistics, [], [])


def _root_mean_square_misfit(evaluation: Evaluation) -> float:
    """Return the root mean square of the unweighted misfits."""
    return float(np.sqrt(np.mean(evaluation.misfits**2)))


def _statistics_by_name(
    model: ForwardModel, best: Evaluation, uncertainty: _Uncertainty, quantile: float
) -> dict[str, Any]:
    """Convert the uncertainty from fractions of the ranges to the parameters' units, as dictionaries by name.

    A confidence interval extends `quantile` standard errors to either side of the best value.
    """
    names = model.names
    derivatives = model.parameter_derivatives(best.fractions)
    errors = np.where(uncertainty.is_unidentifiable, np.inf, uncertainty.standard_errors * np.abs(derivatives))
    standard_errors = dict(zip(names, errors.tolist(), strict=True))
    intervals = {}
    for name, value in model.parameter_values(best.fractions).items():
        half_width = quantile * standard_errors[name]
        intervals[name] = [value - half_width, value + half_width]
    # A mirrored range reverses the sign of its parameter's correlations.
    matrix = uncertainty.correlations * np.outer(np.sign(derivatives), np.sign(derivatives))
    correlations = {}
    for name, row in zip(names, matrix.tolist(), strict=True):
        correlations[name] = dict(zip(names, row, strict=True))
    return {"standard_errors": standard_errors, "confidence_intervals": intervals, "correlations": correlations}


def _analyze_jacobian(model: ForwardModel, best: Evaluation, jacobian: Array, variance: float) -> _Uncertainty:
    """Decompose the (misfits, parameters) Jacobian of the unweighted misfits by the fractions."""
    weighted = jacobian * model.weights[:, None]
    # The solver's error in the Jacobian decides what can be told from zero.
    min_error = _MIN_DIFFERENCE_ERROR if best.sensitivities is None else _MIN_SENSITIVITY_ERROR
    jacobian_error = min(max(_JACOBIAN_ERROR_FACTOR * best.error_estimate, min_error), _MAX_JACOBIAN_ERROR)
    column_norms = np.linalg.norm(weighted, axis=0)
    has_no_effect = column_norms <= _NO_EFFECT_FRACTION * jacobian_error * model.data_norm
    column_norms[has_no_effect] = np.inf  # The scaling then makes these columns zero, and does not magnify their noise.

    left, singular_values, right = np.linalg.svd(weighted / column_norms, full_matrices=False)
    is_nonzero = singular_values > jacobian_error
    # The pseudoinverse of the weighted Jacobian is this factor times the transpose of `left[:, is_nonzero]`.
    inverse_factor = right[is_nonzero].T / singular_values[is_nonzero] / column_norms[:, None]
    standard_errors = np.sqrt((inverse_factor**2).sum(axis=1) * variance)
    next_step = np.abs(inverse_factor @ (left[:, is_nonzero].T @ (best.misfits * model.weights)))
    is_in_null_space = (np.abs(right[~is_nonzero]) > _MAX_NULL_COMPONENT).any(axis=0)
    is_unidentifiable = is_in_null_space | has_no_effect | ~(standard_errors < _MAX_STANDARD_ERROR)

    # The correlations keep the null space, so that two parameters that act only together get a correlation of +-1.
    unit_rows = right.T / np.maximum(singular_values, _SINGULAR_VALUE_FLOOR * jacobian_error)
    unit_rows /= np.linalg.norm(unit_rows, axis=1, keepdims=True)
    correlations = np.clip(unit_rows @ unit_rows.T, -1, 1)
    return _Uncertainty(standard_errors, has_no_effect, is_unidentifiable, next_step, correlations)


def _find_faults(model: ForwardModel, optimum: Optimum, uncertainty: _Uncertainty) -> list[FitFault]:
    """Return the reasons not to call the fit converged: it is not identifiable, is on a bound, or stopped short."""
    fractions = optimum.evaluation.fractions
    faults = []
    ambiguity = _describe_ambiguity(model, optimum, uncertainty)
    if ambiguity:
        faults.append(FitFault("not identifiable", ambiguity))

    on_bound = (np.minimum(fractions, 1 - fractions) < _ON_BOUND_FRACTION) & ~uncertainty.has_no_effect
    for (name, value), is_on_bound in zip(model.parameter_values(fractions).items(), on_bound, strict=True):
        if is_on_bound:
            faults.append(FitFault("on a bound", f"{name} sits on its bound {value:.6g}; widen the bounds"))

    numerical_limit = max(ERROR_BOUND_FACTOR * model.problem.tol, _MIN_SENSITIVITY_ERROR)
    negligible_step = np.maximum(_CONVERGED_STANDARD_ERRORS * uncertainty.standard_errors, numerical_limit)
    if not faults and (uncertainty.next_step > negligible_step).any():
        reason = "the search ended short of the best fit; raise max_trials or narrow the bounds"
        faults.append(FitFault("unfinished", reason))
    return faults


def _describe_ambiguity(model: ForwardModel, optimum: Optimum, uncertainty: _Uncertainty) -> str | None:
    """Return a message if some parameters are not identifiable, or if a distinct second minimum fits as well."""
    pairs = zip(model.names, uncertainty.is_unidentifiable, strict=True)
    names = [name for name, is_unidentifiable in pairs if is_unidentifiable]
    if names and not model.has_uncertainties and len(optimum.evaluation.misfits) == len(model.names):
        return (
            f"the data cannot identify {' and '.join(names)}: with one reading for each parameter, none is left to "
            "estimate the noise; state sigma, or add readings"
        )
    if names:
        why = "they act only together (as a product, say) or weakly" if len(names) > 1 else "it acts too weakly"
        return f"the data cannot identify {' and '.join(names)}: {why}; fix one, or add sensors where it matters"
    min_distance = np.maximum(_DISTINCT_STANDARD_ERRORS * uncertainty.standard_errors, _DISTINCT_FRACTION)
    for rival in optimum.rivals:
        if (np.abs(rival - optimum.evaluation.fractions) > min_distance).any():
            values = ", ".join(f"{name} = {value:.4g}" for name, value in model.parameter_values(rival).items())
            return f"{values} fits the data as well; narrow the bounds to one of the two"
    return None

"""What the data says about the fitted parameters, from the Jacobian at the best fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Kind
from kapi_sym.studies.fit.forward_model import Best, Evaluation, ForwardModel

_ON_BOUND = 1e-5  # as a share of the range
_IMPLAUSIBLE = 1e-3  # the chance of so large a misfit below which the model is said not to fit
_SLOPE_LOSS = 100  # a derivative has about two digits fewer than the solution
_BEST_SYMBOLIC, _BEST_DIFFERENCED, _WORST = 1e-7, 1e-5, 1e-2  # the accuracy that a Jacobian is credited with
_INERT = 1e-2  # of that accuracy: a parameter that moves the readings less does nothing
_INVOLVED = 0.02  # a parameter's part in an unseen direction, from which it is hidden too
_UNBOUNDED = 0.5  # of the range: such a standard error says no more than the bounds did
_DISTINCT_ERRORS, _DISTINCT_SHARE = 5, 0.02  # a second minimum lies this many errors, and this much of the range, away
_ARRIVED_ERRORS, _ARRIVED_TOLS = 0.5, 10  # a last step below so many standard errors, or tols, changes nothing


class Fault(NamedTuple):
    """A reason not to call a fit converged."""

    status: str
    reason: str
    kind: Kind = Kind.FIT


class Assessment(NamedTuple):
    statistics: dict[str, Any]
    faults: list[Fault]
    notes: list[str]


class _Spread(NamedTuple):
    """By parameter, as shares of its range."""

    errors: Array
    inert: Array  # it changes no reading
    hidden: Array  # the data cannot identify it
    remaining: Array  # the next Gauss-Newton step
    correlations: Array


def assess(model: ForwardModel, found: Best) -> Assessment:
    from scipy import special

    best, names, stated = found.evaluation, model.names, model.has_uncertainties
    freedom, chi_square = len(best.misfits) - len(names), model.cost(best)
    variance = 1.0 if stated else chi_square / freedom if freedom else math.inf
    spread = _spread(model, best, model.jacobian(best, found.settings), variance)
    rates = np.array([axis.rate(share) for axis, share in zip(model.axes, best.shares, strict=True)])
    errors = dict(zip(names, np.where(spread.hidden, np.inf, spread.errors * np.abs(rates)).tolist(), strict=True))
    quantile = float(special.ndtri(0.975) if stated or not freedom else special.stdtrit(freedom, 0.975))
    correlations = (spread.correlations * np.outer(np.sign(rates), np.sign(rates))).tolist()
    statistics = {
        "standard_errors": errors,
        "confidence_intervals": {
            name: [value - quantile * errors[name], value + quantile * errors[name]]
            for name, value in model.values(best.shares).items()
        },
        "correlations": {a: dict(zip(names, row, strict=True)) for a, row in zip(names, correlations, strict=True)},
        "misfit": float(np.sqrt(np.mean(best.misfits**2))),
        "reduced_chi_square": chi_square / freedom if stated and freedom else None,
    }
    notes = []
    if stated and freedom and special.chdtrc(freedom, chi_square) < _IMPLAUSIBLE:
        notes.append(
            "the model does not fit the data to its stated uncertainty (reduced chi-square "
            f"{chi_square / freedom:.3g}), so the standard errors are too small; check the model and the uncertainties"
        )
    return Assessment(statistics, _faults(model, found, spread), notes)


def unassessed(model: ForwardModel, best: Evaluation) -> Assessment:
    """When no time is left for a Jacobian."""
    statistics = {
        "standard_errors": dict.fromkeys(model.names, math.inf),
        "confidence_intervals": dict.fromkeys(model.names, [-math.inf, math.inf]),
        "misfit": float(np.sqrt(np.mean(best.misfits**2))),
    }
    return Assessment(statistics, [], [])


def _spread(model: ForwardModel, best: Evaluation, jacobian: Array, variance: float) -> _Spread:
    jacobian = jacobian * model.weights[:, None]
    # The solver's own error in the Jacobian sets what can be told from zero.
    finest = _BEST_SYMBOLIC if best.slopes is not None else _BEST_DIFFERENCED
    accuracy = min(max(_SLOPE_LOSS * best.error_estimate, finest), _WORST)
    norms = np.linalg.norm(jacobian, axis=0)
    inert = norms <= _INERT * accuracy * model.data_size
    norms[inert] = np.inf
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    seen = singular > accuracy
    inverse = right[seen].T / singular[seen] / norms[:, None]
    errors = np.sqrt((inverse**2).sum(axis=1) * variance)
    directions = right.T / np.maximum(singular, 1e-3 * accuracy)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return _Spread(
        errors,
        inert,
        hidden=(np.abs(right[~seen]) > _INVOLVED).any(axis=0) | inert | ~(errors < _UNBOUNDED),
        remaining=np.abs(inverse @ (left[:, seen].T @ (best.misfits * model.weights))),
        correlations=np.clip(directions @ directions.T, -1, 1),
    )


def _faults(model: ForwardModel, found: Best, spread: _Spread) -> list[Fault]:
    shares, faults = found.evaluation.shares, []
    distinct = np.maximum(_DISTINCT_ERRORS * spread.errors, _DISTINCT_SHARE)
    rivals = [rival for rival in found.rivals if (np.abs(rival - shares) > distinct).any()]
    if spread.hidden.any():
        unclear = " and ".join(name for name, hidden in zip(model.names, spread.hidden, strict=True) if hidden)
        how = (
            "they act only together (as a product, say) or weakly" if spread.hidden.sum() > 1 else "it acts too weakly"
        )
        reason = f"the data cannot identify {unclear}: {how}; fix one, or add sensors where it matters"
        faults.append(Fault("not identifiable", reason))
    elif rivals:
        other = ", ".join(f"{name} = {value:.4g}" for name, value in model.values(rivals[0]).items())
        faults.append(Fault("not identifiable", f"{other} fits the data as well; narrow the bounds to one of the two"))
    on_bound = (np.minimum(shares, 1 - shares) < _ON_BOUND) & ~spread.inert
    for (name, value), sits in zip(model.values(shares).items(), on_bound, strict=True):
        if sits:
            faults.append(Fault("on a bound", f"{name} sits on its bound {value:.6g}; widen the bounds"))
    arrived = np.maximum(_ARRIVED_ERRORS * spread.errors, max(_ARRIVED_TOLS * model.problem.tol, _BEST_SYMBOLIC))
    if not faults and (spread.remaining > arrived).any():
        faults.append(
            Fault("unfinished", "the search ended short of the best fit; raise max_trials or narrow the bounds")
        )
    return faults

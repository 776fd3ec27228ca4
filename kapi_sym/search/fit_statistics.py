"""What the data says about the fitted parameters, from the Jacobian at the best fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.search.fit_model import Evaluation, Model

_ON_BOUND = 1e-5  # as a share of the range
_IMPLAUSIBLE = 1e-3  # the chance of so large a misfit below which the model is said not to fit


class Assessment(NamedTuple):
    statistics: dict[str, Any]
    faults: list[tuple[str, str]]  # a status and its reason; any of these means not converged
    notes: list[str]


def assess(model: Model, best: Evaluation, jacobian: Array) -> Assessment:
    from scipy import special

    names, stated = model.names, model.series[0].sigma is not None
    residuals, jacobian = best.misfits * model.weights, jacobian * model.weights[:, None]
    freedom, chi_square = len(residuals) - len(names), float(residuals @ residuals)
    variance = 1.0 if stated else chi_square / freedom if freedom else math.inf

    # The solver's own error in the Jacobian sets what can be told from zero.
    accuracy = min(max(100 * best.solution.error_estimate, 1e-7 if best.slopes is not None else 1e-5), 1e-2)
    size = np.linalg.norm(
        np.concatenate([np.abs(each.values) / sigma for each, sigma in zip(model.series, model.sigma, strict=True)])
    )
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 1e-2 * accuracy * size, norms, np.inf)
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    seen = singular > accuracy
    inverse = right[seen].T / singular[seen] / norms[:, None]
    spreads = np.sqrt((inverse**2).sum(axis=1) * variance) if variance < math.inf else np.full(len(names), np.inf)
    hidden = (np.abs(right[~seen]) > 0.02).any(axis=0) | np.isinf(norms) | ~(spreads < 0.5)

    rates = np.array([axis.rate(share) for axis, share in zip(model.axes, best.shares, strict=True)])
    errors = np.where(hidden, np.inf, spreads * np.abs(rates))
    quantile = float(special.ndtri(0.975) if stated or not freedom else special.stdtrit(freedom, 0.975))
    values = model.values(best.shares)
    directions = right.T / np.maximum(singular, 1e-3 * accuracy) * np.sign(rates)[:, None]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    statistics = {
        "standard_errors": dict(zip(names, errors.tolist(), strict=True)),
        "confidence_intervals": {
            n: [values[n] - quantile * e, values[n] + quantile * e] for n, e in zip(names, errors.tolist(), strict=True)
        },
        "correlations": {
            a: dict(zip(names, row, strict=True))
            for a, row in zip(names, np.clip(directions @ directions.T, -1, 1).tolist(), strict=True)
        },
        "misfit": float(np.sqrt(np.mean(best.misfits**2))),
        "reduced_chi_square": chi_square / freedom if stated and freedom else None,
    }

    faults, notes = [], []
    if hidden.any():
        unclear = " and ".join(name for name, flag in zip(names, hidden, strict=True) if flag)
        how = (
            "they act only together (as a product, say), or too weakly"
            if hidden.sum() > 1
            else "it changes the readings too little"
        )
        faults.append(
            ("not identifiable", f"the data cannot identify {unclear}: {how}; fix one, or add sensors where it matters")
        )
    bound = (np.minimum(best.shares, 1 - best.shares) < _ON_BOUND) & np.isfinite(norms)
    faults += [
        ("on a bound", f"{name} sits on its bound {values[name]:.6g}; widen the bounds")
        for name, flag in zip(names, bound, strict=True)
        if flag
    ]
    remaining = np.abs(inverse @ (left[:, seen].T @ residuals))
    if not faults and (remaining > np.maximum(0.5 * spreads, max(10 * best.solution.problem.tol, 1e-7))).any():
        faults.append(("unfinished", "the search ended short of the best fit; raise max_trials or narrow the bounds"))
    if stated and freedom and special.chdtrc(freedom, chi_square) < _IMPLAUSIBLE:
        notes.append(
            f"the model does not fit the data to its stated uncertainty (reduced chi-square {chi_square / freedom:.3g}), "
            "so the standard errors are too small; check the model and the uncertainties"
        )
    return Assessment(statistics, faults, notes)

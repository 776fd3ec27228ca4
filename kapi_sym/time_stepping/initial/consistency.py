"""What the initial conditions leave to the equations, found by Gauss-Newton on all that holds at the start."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.program import Instance
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.scales import balance_from_term_sizes
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.model.bounds import Bound
from kapi_sym.time_stepping.record import Stopped
from kapi_sym.time_stepping.stages import Jacobian
from kapi_sym.verdict.status import NO_SOLUTION

_RIDGE = 1e-12
_MOST_STEPS = 40
_LEVELS = 0.0, 1.0, 1e3  # guesses; a later one is tried if the iteration fails or finds a root that breaks a bound
_NEWTON_FRACTION = 0.01  # of tol: a smaller update ends the iteration
_WEAK = 1e-3  # the weight of a boundary condition, which the initial data is free to defy
_CONTRADICTION = 100  # times tol, in the residuals of one equation
_MOST_POINTS = 90  # per cent of them: the rest may lie at a kink or a jump

Series = tuple[int, int]  # an order in time and an unknown


def completed(
    own: Discretization, start: float, state: Array, given: list[Series], implied: list[Series], tol: float
) -> Array:
    """`state` with its `implied` series filled in. The equations of `own` are those that hold at the start."""
    depth = 1 + max(jet.orders[own.time] for block in own.blocks for jet in block.statement.jets)
    out_of_bounds = None
    for level in _LEVELS:
        series = np.zeros((max(depth, len(state)), *state.shape[1:]), state.dtype)
        series[: len(state)] = state
        for each in implied:
            series[each] = _guess(own.instance, each, level) * own.fit(np.ones(len(own.points)))
        if (residual := _solve(own, np.array([start]), series, given, implied, tol)) is None:
            continue
        if residual > _CONTRADICTION * tol:
            if out_of_bounds is not None:  # an earlier guess met them all
                continue
            mend = "remove those that the equations already determine"
            text = f"the initial conditions contradict each other or the equations; {mend}"
            raise Stopped(NO_SOLUTION, Cause(Kind.CONDITIONS, text))
        if _is_within_bounds(own, series, implied, tol):
            return series[: len(state)]
        out_of_bounds = series[: len(state)]
    if out_of_bounds is not None:  # the verdict will name the bound
        return out_of_bounds
    text = "no state meets the initial conditions and the equations; give each unknown's value"
    raise Stopped(NO_SOLUTION, Cause(Kind.CONDITIONS, text))


def _bounds(instance: Instance, series: Series) -> list[Bound]:
    order, unknown = series
    name = instance.problem.unknowns[unknown]
    return [bound for bound in instance.problem.structure.bounds if order == 0 and bound.unknown.name == name]


def _guess(instance: Instance, series: Series, level: float) -> float:
    """So far inside the series' bound; midway between two bounds; or `level` itself if it has none."""
    bounds = _bounds(instance, series)
    limits = [instance.constant(bound.limit).real for bound in bounds]
    if len({bound.sign for bound in bounds}) == 2:
        return float(np.mean(limits))
    return limits[0] + bounds[0].sign * level if bounds else level


def _is_within_bounds(own: Discretization, series: Array, implied: list[Series], tol: float) -> bool:
    for each in implied:
        for bound in _bounds(own.instance, each):
            values = own.values(series[each]).real
            if (bound.sign * (own.instance.constant(bound.limit).real - values)).max() > tol * np.abs(values).max():
                return False
    return True


def _solve(
    own: Discretization, times: Array, series: Array, given: list[Series], implied: list[Series], tol: float
) -> float | None:
    """Changes `series` in place, and gives the relative residual that is left; None if the iteration fails."""
    span = own.instance.geometry.lengths[own.time]
    block, rows = next(pair for pair in zip(own.blocks, own.spans, strict=True) if pair[0].kind == "interior")
    settled = False
    for _ in range(_MOST_STEPS):
        jets = own.jets(series[:, None])
        residuals = own.residuals(jets, times)
        try:
            linear = Jacobian(own, jets, times)
        except Undefined:
            return None
        if not np.isfinite(residuals).all() or not all(linear.matrices[0][each].any() for each in implied):
            return None
        sizes = np.abs(jets[: linear.orders, 0, :, 0]).max(axis=2)
        free = [each for each in np.ndindex(sizes.shape) if each not in given]
        if settled or not free:
            scales = np.maximum(
                sizes, linear.balance(1 / span).apply_floor(sizes[0], _WEAK) / span ** np.arange(len(sizes))[:, None]
            )
            shares = (np.abs(residuals[0]) / (linear.responses(scales) + 1e-300))[rows].reshape(-1, block.points)
            return float(np.percentile(shares, _MOST_POINTS, axis=1).max())
        change = np.zeros_like(series)
        change[tuple(np.transpose(free))] = _gauss_newton_step(linear, residuals[0], free)
        series += change
        settled = block.statement.linear or _is_negligible(change, series, implied or free, linear, tol)
    return None


def _gauss_newton_step(linear: Jacobian, residuals: Array, free: list[Series]) -> Array:
    """(free series, kernel). Each series is in units of its own magnitude, and each row has about unit norm."""
    discretization = linear.discretization
    orders, unknowns = np.transpose(free)
    units = np.zeros((linear.orders, linear.unknowns))
    units[orders, unknowns] = balance_from_term_sizes(linear.term_sizes(linear.terms)[:, :, orders, unknowns]).scales
    weights = linear.row_weights(units) * np.where(discretization.is_interior_row, 1.0, _WEAK)
    columns = [
        (matrices * units[:, :, None, None])[orders, unknowns] * weights[part.rows]
        for matrices, part in zip(linear.matrices, discretization.parts, strict=True)
    ]
    return units[orders, unknowns][:, None] * discretization.least_squares(columns, -residuals * weights, _RIDGE)


def _is_negligible(change: Array, series: Array, watched: list[Series], linear: Jacobian, tol: float) -> bool:
    """Whether each watched series changed by little, beside its own size or the size that the equations give it."""
    discretization = linear.discretization
    span = discretization.instance.geometry.lengths[discretization.time]
    sizes = np.abs(discretization.values(series)).max(axis=2)
    changes = np.abs(discretization.values(change)).max(axis=2)
    driven = linear.balance(1 / span).with_data((), np.ones(linear.unknowns, bool)).apply_floor(sizes[0], 1.0)
    return all(
        changes[order, unknown] <= _NEWTON_FRACTION * tol * max(sizes[order, unknown], driven[unknown] / span**order)
        for order, unknown in watched
    )

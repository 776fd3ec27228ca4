"""Computes consistent initial values: those parts of the initial state that the equations imply.

A differential-algebraic system needs this for its algebraic unknowns (Hairer and Wanner, Solving Ordinary Differential
Equations II). It is also needed for initial conditions that are implicit, and to check redundant ones. All that must
hold at the initial time is solved by the Gauss-Newton method, with the explicitly given components held fixed.

A component is one time derivative of one unknown, written as the pair (order in time, unknown).
"""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.scales import balance_from_term_sizes
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.model.bounds import Bound
from kapi_sym.time_stepping.jacobian import Jacobian
from kapi_sym.time_stepping.record import RunStopped
from kapi_sym.verdict.status import NO_SOLUTION

# This ridge regularises the least squares, whose rows have about unit norm.
_RIDGE = 1e-12
_MAX_NEWTON_STEPS = 40
# These constant guesses are tried in turn, until the iteration finds a root that keeps to the bounds under `assume`.
_GUESS_LEVELS = 0.0, 1.0, 1e3
# The iteration ends when the relative update is below this fraction of the tolerance.
_NEWTON_SAFETY_FACTOR = 0.01
# Boundary conditions have this small weight relative to the equations, because initial data is free to violate them.
_BOUNDARY_WEIGHT = 1e-3
# In the final residual, an unknown's size is at least this fraction of the size that the others imply for it.
_SCALE_FLOOR = 1e-3
# A relative residual of more than this many times the tolerance in one equation is a contradiction.
_CONTRADICTION_FACTOR = 100
# An equation's residual is this percentile over the points, which ignores the few next to a kink or a jump.
_RESIDUAL_PERCENTILE = 90

Component = tuple[int, int]


def make_consistent(
    discretization: Discretization,
    start: float,
    state: Array,
    given: list[Component],
    implied: list[Component],
    tol: float,
) -> Array:
    """Returns `state` with its implied components filled in. Raises `RunStopped` if there is no consistent state.

    Args:
        discretization: One whose interior equations are all that must hold at the initial time.
        start: The initial time.
        state: The coefficients (order in time, unknown, kernel), which are right for the given components.
        given: The components that the initial conditions give explicitly.
        implied: The components of the state that must be found.
        tol: The local tolerance.
    """
    # The equations may hold higher time derivatives than the state does. Those are solved for too, and then dropped.
    highest_order = max(jet.orders[discretization.time] for b in discretization.blocks for jet in b.statement.jets)
    out_of_bounds_state = None
    for level in _GUESS_LEVELS:
        coefficients = np.zeros((max(1 + highest_order, len(state)), *state.shape[1:]), state.dtype)
        coefficients[: len(state)] = state
        for component in implied:
            guess = _guess(discretization.instance, component, level)
            coefficients[component] = guess * discretization.fit(np.ones(len(discretization.points)))
        residual = _gauss_newton(discretization, np.array([start]), coefficients, given, implied, tol)
        if residual is None:
            continue
        if residual > _CONTRADICTION_FACTOR * tol:
            if out_of_bounds_state is not None:  # An earlier guess met all the equations, so they are not at fault.
                continue
            text = (
                "the initial conditions contradict each other or the equations; "
                "remove those that the equations already determine"
            )
            raise RunStopped(NO_SOLUTION, Cause(Kind.CONDITIONS, text))
        if _is_within_bounds(discretization, coefficients, implied, tol):
            return coefficients[: len(state)]
        out_of_bounds_state = coefficients[: len(state)]
    if out_of_bounds_state is not None:  # The verdict will name the bound that it violates.
        return out_of_bounds_state
    text = "no state meets the initial conditions and the equations; give each unknown's initial value"
    raise RunStopped(NO_SOLUTION, Cause(Kind.CONDITIONS, text))


def _bounds_on(instance: Instance, component: Component) -> list[Bound]:
    """Returns the user's bounds on a component. Only an unknown's value can have any."""
    order, unknown = component
    name = instance.problem.unknowns[unknown]
    return [bound for bound in instance.problem.structure.bounds if order == 0 and bound.unknown.name == name]


def _guess(instance: Instance, component: Component, level: float) -> float:
    """Returns a component's constant guess: `level` if it is unbounded, that far inside one bound, or between two."""
    bounds = _bounds_on(instance, component)
    if not bounds:
        return level
    limits = [instance.constant(bound.limit).real for bound in bounds]
    if len({bound.sign for bound in bounds}) == 2:
        return float(np.mean(limits))
    return limits[0] + bounds[0].sign * level


def _is_within_bounds(
    discretization: Discretization, coefficients: Array, implied: list[Component], tol: float
) -> bool:
    """Returns whether the implied components keep to their bounds, to within `tol` of their sizes."""
    for component in implied:
        for bound in _bounds_on(discretization.instance, component):
            values = discretization.values(coefficients[component]).real
            violations = bound.sign * (discretization.instance.constant(bound.limit).real - values)
            if violations.max() > tol * np.abs(values).max():
                return False
    return True


def _gauss_newton(
    discretization: Discretization,
    times: Array,
    coefficients: Array,
    given: list[Component],
    implied: list[Component],
    tol: float,
) -> float | None:
    """Solves in place for all the components of `coefficients` that are not given. `times` holds the initial time.

    Returns the relative residual that is left, or None if the iteration fails.
    """
    is_linear = next(block for block in discretization.blocks if block.kind == "interior").statement.linear
    converged = False
    for _ in range(_MAX_NEWTON_STEPS):
        jets = discretization.jets(coefficients[:, None])
        residuals = discretization.residuals(jets, times)
        try:
            jacobian = Jacobian(discretization, jets, times)
        except Undefined:
            return None
        if not np.isfinite(residuals).all():
            return None
        if not all(jacobian.matrices[0][component].any() for component in implied):
            return None  # The Jacobian is singular, as that of v**2 = 1 is at v = 0.
        sizes = np.abs(jets[: jacobian.num_orders, 0, :, 0]).max(axis=2)
        free = [component for component in np.ndindex(sizes.shape) if component not in given]
        if converged or not free:
            return _relative_residual(jacobian, residuals[0], sizes)
        update = np.zeros_like(coefficients)
        update[tuple(np.transpose(free))] = _gauss_newton_update(jacobian, residuals[0], free)
        coefficients += update
        converged = is_linear or _is_negligible(update, coefficients, implied or free, jacobian, tol)
    return None


def _relative_residual(jacobian: Jacobian, residuals: Array, sizes: Array) -> float:
    """Returns the residual of the worst equation in the first interior block, relative to the norms of its rows.

    `sizes` holds the components' magnitudes, as (order in time, unknown).
    """
    discretization = jacobian.discretization
    span = discretization.instance.geometry.lengths[discretization.time]
    blocks = zip(discretization.blocks, discretization.spans, strict=True)
    block, block_rows = next((block, rows) for block, rows in blocks if block.kind == "interior")
    min_sizes = jacobian.balance(1 / span).apply_floor(sizes[0], _SCALE_FLOOR) / span ** np.arange(len(sizes))[:, None]
    relative = np.abs(residuals) / (jacobian.row_norms(np.maximum(sizes, min_sizes)) + 1e-300)
    by_equation = relative[block_rows].reshape(-1, block.points)
    return float(np.percentile(by_equation, _RESIDUAL_PERCENTILE, axis=1).max())


def _gauss_newton_update(jacobian: Jacobian, residuals: Array, free: list[Component]) -> Array:
    """Returns the least-squares update (free component, kernel).

    Each component is measured in units of its magnitude, and each interior row has about unit norm.
    """
    discretization = jacobian.discretization
    orders, unknowns = np.transpose(free)
    units = np.zeros((jacobian.num_orders, jacobian.num_unknowns))
    units[orders, unknowns] = balance_from_term_sizes(
        jacobian.term_sizes(jacobian.terms)[:, :, orders, unknowns]
    ).scales
    weights = jacobian.weights_for_units(units) * np.where(discretization.is_interior_row, 1.0, _BOUNDARY_WEIGHT)
    columns = [
        (matrices * units[:, :, None, None])[orders, unknowns] * weights[part.rows]
        for matrices, part in zip(jacobian.matrices, discretization.parts, strict=True)
    ]
    return units[orders, unknowns][:, None] * discretization.sparsity.least_squares(
        columns, -residuals * weights, _RIDGE
    )


def _is_negligible(
    update: Array, coefficients: Array, components: list[Component], jacobian: Jacobian, tol: float
) -> bool:
    """Returns whether each of `components` changed little, relative to its size or to the size the equations imply."""
    discretization = jacobian.discretization
    span = discretization.instance.geometry.lengths[discretization.time]
    sizes = np.abs(discretization.values(coefficients)).max(axis=2)
    changes = np.abs(discretization.values(update)).max(axis=2)
    balance = jacobian.balance(1 / span).with_data((), np.ones(jacobian.num_unknowns, bool))
    implied_sizes = balance.apply_floor(sizes[0], 1.0)
    for order, unknown in components:
        scale = max(sizes[order, unknown], implied_sizes[unknown] / span**order)
        if not changes[order, unknown] <= _NEWTON_SAFETY_FACTOR * tol * scale:
            return False
    return True

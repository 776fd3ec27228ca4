"""Keeps the steps of a separable run short enough for small perturbations that grow.

Radau's method damps a mode that a step does not resolve, even one that should grow (see `control/instability.py`). The
eigenvalues with frozen coefficients bound the growth cheaply (`control/dispersion.py`). But they are far too large at a
steep front or beside a moving wall. So if they hold the steps back, Arnoldi's method measures the true growth.
"""

import math

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.radau import Radau, radau
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.task import Task
from kapi_sym.time_stepping.control.conservation import is_contractive
from kapi_sym.time_stepping.control.dispersion import polynomial_eigenvalues, wave_factors
from kapi_sym.time_stepping.control.instability import NO_GROWTH, Growth, fastest_growth
from kapi_sym.time_stepping.separable.iteration import Step
from kapi_sym.time_stepping.separable.stepper import SeparableStepper

# The step size is at most this fraction of the largest one that resolves the growing modes.
_SAFETY_FACTOR = 0.75
# The bound holds a step back if the step is above this fraction of the limit, and its error is below the second number.
_NEAR_LIMIT = 0.5
_SMALL_ERROR = 0.02
# Arnoldi's method takes this many steps of implicit Euler, each of which is this many times 1/|lambda| for the bound.
_KRYLOV_DIMENSION = 10
_EULER_STEP = 3.0
# It then cannot tell growth below this fraction of the bound from none.
_MIN_FRACTION = 0.01
# If it finds none, it is repeated for slower growth until it allows steps this many times as long as the present one.
_HEADROOM = 8
# Its result serves for this many steps, or for the second number if it was above the third fraction of the bound.
_STEPS_PER_MEASUREMENT = 6
_STEPS_AFTER_CONFIRMATION = 16
_CONFIRMING_FRACTION = 0.5


class GrowthLimit:
    """Tracks the growing modes of one run.

    Attributes:
        has_grown: Whether a mode could grow in any step so far.
    """

    def __init__(self, scheme: Radau, tol: float) -> None:
        self.has_grown = False
        self._radius = scheme.accurate_radius(tol)  # the largest allowed |lambda|*h
        self._bound: Growth | None = None
        self._fraction = 1.0  # of the bound, by the last measurement
        self._is_stable = False  # whether that found no growth
        self._steps_left = 0.0  # for which that holds

    @property
    def may_grow(self) -> bool:
        """Whether a mode could grow in the last measured step."""
        return self._bound is not None and self._bound.rate > 0 and not self._is_stable

    @property
    def max_size(self) -> float:
        """The largest step size that resolves the growth in the last measured step."""
        modulus = 0.0 if self._bound is None else self._fraction * self._bound.modulus
        return self._radius / modulus if modulus else math.inf

    @property
    def safe_size(self) -> float:
        """The largest step size to attempt next."""
        return _SAFETY_FACTOR * self.max_size

    def measure(self, stepper: SeparableStepper, step: Step, scales: Array, error: float) -> None:
        """Takes in a solved step with its local error. `scales` are the magnitudes of the unknowns."""
        task = stepper.layout.task
        is_constant = task.instance.program.has_constant_jacobian
        if self._bound is None or not is_constant:
            self._bound = _frozen_growth(task, stepper.equations.linearization, scales, step.signed_size)
        self._steps_left -= 1
        if self._steps_left <= 0:
            self._fraction, self._is_stable = 1.0, False
            is_held_back = step.size > self.max_size or (
                step.size > _NEAR_LIMIT * self.max_size and error < _SMALL_ERROR
            )
            while is_held_back:
                found = _measured_fraction(stepper, step, scales, self._fraction * self._bound.modulus)
                self._fraction *= found
                self._is_stable = found == _MIN_FRACTION
                self._steps_left = _STEPS_AFTER_CONFIRMATION if found > _CONFIRMING_FRACTION else _STEPS_PER_MEASUREMENT
                if is_constant:
                    self._steps_left = math.inf
                # If nothing was found, slower growth may remain, which a longer step of implicit Euler would show.
                is_held_back = self._is_stable and self.max_size < (
                    stepper.layout.model.span if is_constant else _HEADROOM * step.size
                )
        self.has_grown |= self.may_grow


def _frozen_growth(task: Task, linearization: Linearization, scales: Array, signed_size: float) -> Growth:
    """Returns the fastest growth with the coefficients frozen at the points where one of them is extreme."""
    model = linearization.model
    program = task.instance.program
    if is_contractive(program):
        return NO_GROWTH
    finest = min(np.median(segment.spacings) for axis in linearization.space.axes for segment in axis.segments)
    roots = []
    for grid in linearization.galerkin.boxes:
        terms = [term for term in linearization.terms if term.grid is grid]
        is_counted = task.tolerance_applies_on_grid(grid.coordinates)
        points = {0}
        for term in terms:
            if term.coefficient.size > 1:
                real = term.coefficient.real
                values = np.broadcast_to(
                    real if is_counted.all() else np.where(is_counted, real, real.mean()), grid.shape
                )
                points |= {int(values.argmax()), int(values.argmin())}
        at = np.unravel_index(sorted(points), grid.shape)
        waves = wave_factors([term.trial.orders for term in terms], float(model.geometry.lengths.max()), float(finest))
        shape = max(*program.orders_in_time, 1) + 1, 1, waves.shape[1], len(points), len(scales), len(scales)
        symbol = np.zeros(shape, complex)
        for (_, test, trial, coefficient), factors in zip(terms, waves, strict=True):
            values = np.broadcast_to(coefficient, grid.shape)[at] * scales[trial.unknown] / signed_size**trial.in_time
            symbol[trial.in_time, ..., test.unknown, trial.unknown] += np.outer(factors, values)
        roots.append(polynomial_eigenvalues(symbol))
    return fastest_growth(np.concatenate(roots, axis=2) / abs(signed_size), model.span)


def _measured_fraction(stepper: SeparableStepper, step: Step, scales: Array, bound: float) -> float:
    """Returns the largest |lambda| of a growing mode, as a fraction of `bound`.

    A step of implicit Euler multiplies a mode by mu = 1/(1 - h*lambda). Arnoldi's method finds those mu. Its inner
    product is that of the unknowns that evolve, so its estimates err only towards growth that their energy can have.
    """
    layout = stepper.layout
    size = _EULER_STEP / bound
    advance = stepper.propagator(Step(radau(1), step.times[-1:], math.copysign(size, step.signed_size), step.elapsed))
    orders = np.array(layout.task.instance.program.orders_in_time)
    powers = np.arange(max(orders.max(), 1))[:, None]
    weights = ((powers < orders) * size**powers / scales)[..., None] * np.sqrt(layout.node_volumes)

    noise = np.random.default_rng(0).normal(size=(len(powers), layout.space.size)) * layout.galerkin.is_free
    state = advance(noise * layout.space.repeat(scales) * (1.0 if layout.task.instance.program.real else 1 + 0j))
    states: list[Array] = []
    samples: list[Array] = []
    hessenberg = np.zeros((_KRYLOV_DIMENSION + 1, _KRYLOV_DIMENSION + 1), complex)
    for count in range(_KRYLOV_DIMENSION + 1):
        if state is None:
            return 1.0
        sample = (layout.sample(state) * weights).ravel()
        for row, (earlier_state, earlier_sample) in enumerate(zip(states, samples, strict=True)):
            component = np.vdot(earlier_sample, sample)
            hessenberg[row, count] = component
            state, sample = state - component * earlier_state, sample - component * earlier_sample
        hessenberg[count, count] = norm = float(np.linalg.norm(sample))
        states.append(state / norm)
        samples.append(sample / norm)
        state = advance(states[-1]) if count < _KRYLOV_DIMENSION else None
    if not np.isfinite(hessenberg).all():
        return 1.0
    eigenvalues = (1 - 1 / np.linalg.eigvals(hessenberg[:-1, 1:])) / size
    # A mode far beyond the bound is a stiff one whose tiny mu has the wrong sign.
    is_growing = (eigenvalues.real > max(1 / layout.model.span, _MIN_FRACTION * bound)) & (eigenvalues.real < 2 * bound)
    return float(np.clip(np.abs(eigenvalues[is_growing]).max(initial=0) / bound, _MIN_FRACTION, 1))

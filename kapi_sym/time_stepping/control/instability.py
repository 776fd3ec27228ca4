"""Estimates how fast small perturbations of the state grow, from the equations linearised at the stages of a step.

Radau IIA is L-stable: it damps every mode that a step does not resolve, even one that should grow. The local error does
not show this while such a mode is below the tolerance. So `growth.py` also limits the step size by these estimates:

    frozen_growth       the eigenvalues with frozen coefficients (`dispersion.py`); exact for an ODE, a bound for a PDE
    discrete_growth     the eigenvalues of the discretisation itself, by Arnoldi's method (`propagator.py`); costly
    parametric_growth   a bound on parametric resonance, from Mathieu's equation
    observed_growth     the growth of the solution itself, by its Rayleigh quotient

A mode counts as growing only if it would grow by more than one e-folding over the whole time span.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.time_stepping.control.dispersion import DispersionRelation
from kapi_sym.time_stepping.control.propagator import growing_multipliers
from kapi_sym.time_stepping.jacobian import Jacobian, StageFactorization
from kapi_sym.time_stepping.stages import Step

# A real part below this fraction of an eigenvalue's modulus is the rounding error of an undamped wave.
_NEUTRAL_FRACTION = 1e-6


class Growth(NamedTuple):
    """The eigenvalue lambda of the fastest growing mode in a step. Both fields are zero if no mode grows."""

    rate: float  # the real part of lambda
    modulus: float  # |lambda|, which limits the step size, since a step must resolve a mode's oscillation too


NO_GROWTH = Growth(0.0, 0.0)


def fastest_growth(eigenvalues: Array, span: float) -> Growth:
    """Returns the fastest growth among eigenvalues (stage, wave, point, root), averaged over the stages."""
    is_growing = eigenvalues.real > np.maximum(1 / span, _NEUTRAL_FRACTION * np.abs(eigenvalues))
    if not is_growing.any():
        return NO_GROWTH
    rates = np.where(is_growing, eigenvalues.real, 0).max(axis=(1, 2, 3))
    # The modulus comes from the modes that grow at least half as fast as the fastest.
    is_leading = is_growing & (2 * eigenvalues.real >= rates[:, None, None, None])
    moduli_by_wave = np.where(is_leading, np.abs(eigenvalues), 0).max(axis=(2, 3))
    # Under advection, waves of every length grow alike. Resolving the slowest of them is enough to show the growth.
    moduli = np.where(moduli_by_wave > 0, moduli_by_wave, np.inf).min(axis=1)
    return Growth(float(rates.mean()), float(np.where(rates > 0, moduli, 0).mean()))


class StabilityAnalysis:
    """The linear stability analysis of one solved step.

    The arguments `perturbed`, `unknowns` and `is_shrunk` of its methods are Boolean masks over the unknowns.
    """

    def __init__(self, step: Step, scales: Array) -> None:
        """`scales` holds the unknowns' magnitudes."""
        self.step = step
        self.scales = scales
        self.discretization = step.jacobian.discretization

    @property
    def _span(self) -> float:
        return float(self.discretization.instance.geometry.lengths[self.discretization.time])

    @cached_property
    def _dispersion(self) -> DispersionRelation:
        return DispersionRelation(self.step, self.scales)

    def frozen_growth(self, perturbed: Array) -> Growth:
        """Returns the fastest growth with frozen coefficients, averaged over the stages."""
        return fastest_growth(self._dispersion.eigenvalues(perturbed), self._span)

    def parametric_growth(self, perturbed: Array) -> Growth:
        """Returns how fast an oscillation could grow if the variation of its frequency were in resonance with it.

        No frozen eigenvalue shows such growth. By Mathieu's equation, its rate is a quarter of the range of the
        frequency, less the damping. The modulus in the result is the frequency of the longest wave that could grow,
        or zero if that is not a standing wave.
        """
        eigenvalues = self._dispersion.eigenvalues(perturbed)  # (stage, wave, point, root)
        if eigenvalues.shape[-1] == 1:  # Resonance needs two modes.
            return NO_GROWTH
        if not np.count_nonzero(eigenvalues.imag):  # Nothing oscillates.
            return NO_GROWTH
        highest_frequency_roots = np.take_along_axis(eigenvalues, eigenvalues.imag.argmax(axis=-1)[..., None], -1)
        real_parts = highest_frequency_roots[..., 0].real.mean(axis=0)
        # Resonance couples two modes, so the frequency is half the spread of the roots. Pure advection has none.
        frequencies = np.ptp(eigenvalues.imag, axis=-1) / 2
        rates = real_parts + np.ptp(frequencies, axis=0) / 4
        is_growing = frequencies.any(axis=0) & (rates * self._span > 1)  # (wave, point)
        if not is_growing.any():
            return NO_GROWTH
        # A standing wave has roots on both sides of the real axis. With frozen coefficients, a drift can seem to make
        # one root very fast, and a step need not resolve that.
        standing = np.minimum(eigenvalues.imag.max(axis=-1), -eigenvalues.imag.min(axis=-1)).max(axis=0)
        longest_wave = is_growing.any(axis=1).argmax()
        modulus = standing[longest_wave, is_growing[longest_wave]].max(initial=0)
        return Growth(float(rates[is_growing].max()), float(modulus))

    def observed_growth(self, unknowns: Array) -> Growth:
        """Returns the fastest growth of these unknowns at the end of the step, as Re(u, u_t)/(u, u).

        This shows growth that a boundary condition or a nonlocal term feeds, but also growth that a source drives.
        """
        if not np.count_nonzero(unknowns):
            return NO_GROWTH
        values, derivatives = self.step.stages.jets[:2, -1, unknowns, 0] / self.scales[unknowns, None]
        quotients = (values.conj() * derivatives).real.sum(axis=1) / (np.abs(values) ** 2).sum(axis=1)
        rate = float(np.nan_to_num(quotients * np.sign(self.step.signed_size), posinf=0).max(initial=0))
        return Growth(rate, rate) if rate * self._span > 1 else NO_GROWTH

    def discrete_growth(self, bound: Growth, ridge: float) -> Growth:
        """Returns the fastest growth of the discretisation at the end of the step, capped by `bound`.

        It comes from the propagator of a linearised step of size h = 1/bound.modulus, which resolves every mode within
        the bound. An eigenvalue mu of the propagator gives lambda = log(mu)/h. `ridge` is that of the least squares.
        """
        step = self.step
        step_size = 1 / bound.modulus
        jacobian = Jacobian(self.discretization, step.stages.jets[:, -1:], step.stage_times[-1:])
        signed_size = math.copysign(step_size, step.signed_size)
        factorization = StageFactorization(jacobian, step.scheme, signed_size, self.scales, ridge)
        eigenvalues = np.log(growing_multipliers(factorization, step.start_state).astype(complex)) / step_size
        eigenvalues = eigenvalues[eigenvalues.real * self._span > 1]
        if not len(eigenvalues):
            return NO_GROWTH
        fastest = eigenvalues[eigenvalues.real.argmax()]
        return Growth(min(float(fastest.real), bound.rate), min(float(abs(fastest)), bound.modulus))

    def error_amplification(self, is_shrunk: Array, elapsed_time: float) -> Array:
        """Returns, for each shrunk unknown, the relative error that a unit relative error of it causes in the others.

        Errors are relative to the scales. The factor compares the unknown's terms in another equation with the terms
        there of the unknowns that have not shrunk. It is 0 for an unknown that has not shrunk, or is algebraic.
        `elapsed_time` is the time since the start of the run.
        """
        # The shape is (equation, order in time, unknown).
        term_sizes = self.step.jacobian.term_sizes(self._dispersion.terms).max(axis=0) * self.scales
        num_orders = term_sizes.shape[1]
        orders = self.discretization.instance.program.orders_in_time
        shrunk = [unknown for unknown in np.flatnonzero(is_shrunk) if 0 < orders[unknown] < num_orders]
        # An unknown's governing equation is the one in which its highest time derivative is largest.
        governing = {unknown: int(term_sizes[:, orders[unknown], unknown].argmax()) for unknown in shrunk}
        other_equations = np.delete(term_sizes, list(governing.values()), axis=0)

        amplification = np.zeros(len(is_shrunk))
        for unknown, equation in governing.items():
            sizes_by_order = term_sizes[equation, :, unknown]
            if not sizes_by_order[orders[unknown]]:
                continue
            rate = self._error_decay_rate(int(unknown), sizes_by_order, elapsed_time)
            contributions = np.einsum("eku,k->eu", other_equations, rate ** np.arange(num_orders))
            unshrunk = np.delete(contributions, shrunk, axis=1).sum(axis=1)
            amplification[unknown] = (contributions[unshrunk > 0, unknown] / unshrunk[unshrunk > 0]).max(initial=0)
        return amplification

    def _error_decay_rate(self, unknown: int, sizes_by_order: Array, elapsed_time: float) -> float:
        """Returns the reciprocal of the time for which an error of a shrunk unknown acts on the other unknowns.

        It acts until its governing equation damps it, and at most for `elapsed_time`. `sizes_by_order` holds the sizes
        of the unknown's terms in that equation, by order in time.
        """
        order = self.discretization.instance.program.orders_in_time[unknown]
        equation_rates = [(sizes_by_order[k] / sizes_by_order[order]) ** (1 / (order - k)) for k in range(order)]
        rate = max(1 / elapsed_time, *equation_rates)
        value, derivative = np.abs(self.step.stages.jets[:2, :, unknown, 0]).max(axis=(1, 2))
        if value:  # An unknown that is only crossing zero is not small for long.
            rate = max(rate, derivative / value)
        return rate

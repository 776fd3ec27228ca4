"""How fast small perturbations of the state grow, from the equations linearised at the stages of a step.

Radau IIA damps every mode that a step does not resolve, and that includes modes that grow. The local error does not
show this while such a mode is below the tolerance, so the steps are also limited by the growing eigenvalues.

With its coefficients frozen at a point, the linearisation has solutions exp(lambda t + i k x). For ODEs these lambda
are its eigenvalues. For PDEs they are a cheap bound that ignores the width of the unstable region, and the walls
except for those that feed the field. A nonlocal term counts as a local one of the same size and of either sign.
Where that bound would shorten the step, Arnoldi's method finds the eigenvalues of the discretisation itself.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.transient.kernel_tables import Term
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.time_stepping.stages import Factors, Jacobian, Step, derivatives_at_stages

_SHIFTS = -0.7310585, -1.8793852  # in units of 1/step; any numbers that are unlikely to be eigenvalues
# Rounding makes a constraint's infinite eigenvalues finite, but differently for each shift. So an eigenvalue beyond
# this multiple of 1/step is believed only if the other shift gives it too, to this relative difference.
_DOUBTFUL, _AGREEMENT = 100, 1e-3
_INFINITE = 1e13  # times 1/step
_NEUTRAL = 1e-6  # of an eigenvalue's modulus: a smaller real part is the rounding error of an undamped wave
_LONGEST_WAVE = 1e-6  # times pi/length; it stands for a constant, for which a pressure would be undetermined
_WAVENUMBER_RATIO = 1.6  # between neighbouring samples; a band of Turing modes is seldom narrower
_KRYLOV_VECTORS = 10
_SURFACE_TO_VOLUME = 3  # times 1/length, as for a ball; a slab has 2


class Growth(NamedTuple):
    """Of the fastest growing mode, averaged over a step. Both are zero if none grows."""

    rate: float  # the real part of its eigenvalue
    modulus: float  # of its eigenvalue; an oscillation must be resolved as well as its growth


NO_GROWTH = Growth(0.0, 0.0)


class Linearization:
    """The equations, linearised at the stages of one step. `scales` are the unknowns' magnitudes."""

    def __init__(self, step: Step, scales: Array) -> None:
        self.step, self.scales = step, scales
        self.discretization = step.jacobian.discretization
        self.span = float(self.discretization.instance.geometry.lengths[self.discretization.time])
        self._known_eigenvalues: dict[bytes, Array] = {}  # by the mask of the perturbed unknowns
        self.stages = np.arange(step.scheme.stages)
        if self.discretization.space.axes:  # each stage costs many small eigenvalue problems
            self.stages = self.stages[[1, -1]]

    @cached_property
    def terms(self) -> list[Term]:
        return self.discretization.terms(self.step.stages.jets[:, self.stages], self.step.times[self.stages])

    @cached_property
    def _term_sets(self) -> list[list[Term]]:
        """The local terms; and those with each nonlocal term's largest response added, with either sign."""
        discretization, jets, times = self.discretization, self.step.stages.jets, self.step.times
        couplings = [discretization.couplings(jets[:, [stage]], times[[stage]]) for stage in self.stages]
        bounds = []
        for by_stage in zip(*couplings, strict=True):
            sizes = np.array([abs(left) @ (abs(right) @ np.ones(right.shape[1])) for (left, right, *_), _ in by_stage])
            coupling, in_space = by_stage[0]
            for block, span in zip(discretization.blocks, discretization.spans, strict=True):
                for first in range(span.start, span.stop, block.points) if block.kind == "interior" else ():
                    rows = slice(first, first + block.points)
                    bounds.append(Term(rows, block.at, 0, coupling.unknown, in_space, sizes[:, rows]))
        if not bounds:
            return [self.terms]
        return [self.terms, self.terms + bounds, self.terms + [term._replace(values=-term.values) for term in bounds]]

    def local_growth(self, perturbed: Array) -> Growth:
        """With frozen coefficients, for perturbations of the unknowns that `perturbed` marks."""
        eigenvalues = self._eigenvalues(perturbed)
        growing = eigenvalues.real > np.maximum(1 / self.span, _NEUTRAL * np.abs(eigenvalues))
        rates = np.where(growing, eigenvalues.real, 0).max(axis=(1, 2, 3))
        leading = growing & (2 * eigenvalues.real >= rates[:, None, None, None])
        by_wavenumber = np.where(leading, np.abs(eigenvalues), 0).max(axis=(2, 3))
        # Under advection, waves of every length grow alike. The slowest of them is enough to show that growth.
        slowest = np.where(by_wavenumber > 0, by_wavenumber, np.inf).min(axis=1)
        return Growth(float(rates.mean()), float(np.where(rates > 0, slowest, 0).mean()))

    def parametric_growth(self, perturbed: Array) -> Growth:
        """How fast an oscillation could grow if the variation of its frequency were in resonance with it.

        No frozen eigenvalue shows that. By Mathieu's equation, the rate is a quarter of the frequency's range.
        The modulus is the frequency of the slowest wave that could grow.
        """
        eigenvalues = self._eigenvalues(perturbed)
        highest = np.take_along_axis(eigenvalues, eigenvalues.imag.argmax(axis=-1)[..., None], -1)[..., 0]
        frequencies = np.ptp(eigenvalues.imag, axis=-1) / 2  # resonance takes two modes; one that is advected has none
        rates = highest.real.mean(axis=0) + np.ptp(frequencies, axis=0) / 4
        growing = frequencies.any(axis=0) & (rates * self.span > 1)
        if not growing.any():
            return NO_GROWTH
        slowest = growing.any(axis=1).argmax()
        return Growth(float(rates[growing].max()), float(frequencies[:, slowest, growing[slowest]].max()))

    def influence(self, small: Array, age: float) -> Array:
        """By unknown, the relative error that a relative error of a `small` one makes in those that are not small.

        Such an error acts until the unknown's own equation damps it, or for the `age` of the solution.
        """
        sizes = self.step.jacobian.term_sizes(self.terms).max(axis=0) * self.scales  # (equation, order, unknown)
        orders, influence = self.discretization.instance.program.orders_in_time, np.zeros(len(small))
        marched = [unknown for unknown in np.flatnonzero(small) if 0 < orders[unknown] < sizes.shape[1]]
        governing = {unknown: int(sizes[:, orders[unknown], unknown].argmax()) for unknown in marched}
        others = np.delete(sizes, list(governing.values()), axis=0)
        for unknown, equation in governing.items():
            order, own = orders[unknown], sizes[equation, :, unknown]
            if not own[order]:
                continue
            rate = max(1 / age, *((own[k] / own[order]) ** (1 / (order - k)) for k in range(order)))
            value, slope = np.abs(self.step.stages.jets[:2, :, unknown, 0]).max(axis=(1, 2))
            if value:  # one that only passes through zero is not small for long
                rate = max(rate, slope / value)
            responses = np.einsum("eku,k->eu", others, rate ** np.arange(sizes.shape[1]))
            rest = np.delete(responses, marched, axis=1).sum(axis=1)
            influence[unknown] = (responses[rest > 0, unknown] / rest[rest > 0]).max(initial=0)
        return influence

    def observed_growth(self, unknowns: Array) -> Growth:
        """Of these unknowns themselves at the end of the step, by their Rayleigh quotients.

        This shows growth that is fed by a wall or by a nonlocal term, but also growth that a source drives.
        """
        values, slopes = self.step.stages.jets[:2, -1, unknowns, 0] / self.scales[unknowns, None]
        quotients = (values.conj() * slopes).real.sum(axis=1) / (np.abs(values) ** 2).sum(axis=1)
        rate = float(np.nan_to_num(quotients * np.sign(self.step.length), posinf=0).max(initial=0))
        return Growth(rate, rate) if rate * self.span > 1 else NO_GROWTH

    def discrete_growth(self, bound: Growth, ridge: float) -> Growth:
        """At the end of the step, from the eigenvalues of the propagator of a step that resolves `bound`."""
        stage, length = slice(-1, None), 1 / bound.modulus
        jacobian = Jacobian(self.discretization, self.step.stages.jets[:, stage], self.step.times[stage])
        factors = Factors(jacobian, self.step.scheme, math.copysign(length, self.step.length), self.scales, ridge)
        eigenvalues = np.log(self._growing_multipliers(factors).astype(complex)) / length
        eigenvalues = eigenvalues[eigenvalues.real * self.span > 1]
        if not len(eigenvalues):
            return NO_GROWTH
        fastest = eigenvalues[eigenvalues.real.argmax()]
        return Growth(min(float(fastest.real), bound.rate), min(float(abs(fastest)), bound.modulus))

    def _eigenvalues(self, perturbed: Array) -> Array:
        """(stage, wavenumber, point, root), with frozen coefficients."""
        key = perturbed.tobytes()
        if key not in self._known_eigenvalues:
            symbols = [symbol for terms in self._term_sets for symbol in self._symbols(terms, perturbed)]
            roots = [_polynomial_eigenvalues(symbol) for symbol in symbols]
            self._known_eigenvalues[key] = np.concatenate(roots, axis=2) / abs(self.step.length)
        return self._known_eigenvalues[key]

    def _symbols(self, all_terms: list[Term], perturbed: Array) -> list[Array]:
        """For each material: (power of lambda times the step, stage, wavenumber, point, equation, unknown)."""
        discretization, symbols = self.discretization, []
        orders = discretization.instance.program.orders_in_time
        waves = np.column_stack([_wave_factors(discretization), *_wall_modes(discretization, self.terms)])
        for block, span in zip(discretization.blocks, discretization.spans, strict=True):
            if block.kind != "interior":
                continue
            terms = [term for term in all_terms if span.start <= term.rows.start < span.stop]
            terms = [term for term in terms if perturbed[term.unknown] or term.in_time == orders[term.unknown]]
            points = _extreme_points(terms) if block.points > 1 else np.zeros(1, int)
            shape = len(self.stages), waves.shape[1], len(points), len(block.statement.residuals), len(orders)
            symbol = np.zeros((max(*orders, 1) + 1, *shape), np.result_type(waves, self.step.stages.jets))
            for term in terms:
                equation = (term.rows.start - span.start) // block.points
                factors = waves[term.in_space] * (self.scales[term.unknown] / self.step.length**term.in_time)
                symbol[term.in_time, ..., equation, term.unknown] += term.values[:, None, points] * factors[:, None]
            symbols.append(symbol)
        return symbols

    def _growing_multipliers(self, factors: Factors) -> Array:
        """The Ritz values of a step's propagator that lie outside the unit circle by more than their residuals."""
        discretization, scheme = self.discretization, self.step.scheme
        orders = np.arange(len(self.step.start))[:, None]
        held = (orders < np.maximum(discretization.instance.program.orders_in_time, 1))[:, :, None]
        units = (self.scales / abs(factors.length) ** orders)[:, :, None]

        def propagated(state: Array) -> Array:
            no_changes = np.zeros((scheme.stages, *state.shape[1:]), state.dtype)
            start = derivatives_at_stages(scheme, factors.length, state, no_changes)
            changes = factors.correction(factors.jacobian.applied(start), start[0])
            return derivatives_at_stages(scheme, factors.length, state, changes)[:-1, -1] * held

        def sampled(state: Array) -> Array:
            return (discretization.values(state) / units).ravel()

        # The mean of 1 gives long waves a part in the start vector, and the first step makes it meet the conditions.
        noise = np.random.default_rng(0).normal(1.0, 1.0, self.step.start.shape).astype(self.step.start.dtype)
        state = propagated(noise * units * held)
        states, samples = [], []
        hessenberg = np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS), state.dtype)
        norm = np.linalg.norm(sampled(state))
        for column in range(_KRYLOV_VECTORS):
            if not 0 < norm < np.inf:
                break
            states.append(state / norm)
            samples.append(sampled(states[-1]))
            state = propagated(states[-1])
            for _ in range(2):  # Gram-Schmidt, repeated to keep the vectors orthogonal
                projections = np.conj(samples) @ sampled(state)
                state = state - np.tensordot(projections, states, 1)
                hessenberg[: column + 1, column] += projections
            norm = hessenberg[column + 1, column] = np.linalg.norm(sampled(state))
        if not states or not np.isfinite(hessenberg).all():
            return np.empty(0)
        multipliers, vectors = np.linalg.eig(hessenberg[: len(states), : len(states)])
        return np.asarray(multipliers[np.abs(multipliers) - 1 > norm * np.abs(vectors[-1])])


def _wave_factors(discretization: Discretization) -> Array:
    """(spatial derivative, wavenumber): what each derivative makes of a wave, from the longest to the shortest."""
    space = discretization.space
    if not space.axes:
        return np.ones((1, 1))
    length = float(discretization.instance.geometry.lengths[space.axes].max())
    finest = min(float(line.spacings.min()) for lines in space.lines for line in lines)
    count = math.ceil(math.log(length / finest, _WAVENUMBER_RATIO))
    wavenumbers = np.append(_LONGEST_WAVE, _WAVENUMBER_RATIO ** np.arange(count)) * np.pi / length
    return np.asarray((1j * wavenumbers) ** np.sum(discretization.derivatives, axis=1)[:, None])


def _wall_modes(discretization: Discretization, terms: list[Term]) -> list[Array]:
    """For each condition u_n = beta u with beta > 0, what the spatial derivatives make of the mode that it feeds.

    That mode is cosh(kappa n), taken at its centre. kappa is beta in a thick body. In a thin one the inflow spreads
    over the volume, so the square of kappa is beta times the ratio of surface to volume.
    """
    axes, derivatives, modes = discretization.space.axes, np.array(discretization.derivatives, int), []
    orders = derivatives.sum(axis=1)
    for block, span in zip(discretization.blocks, discretization.spans, strict=True):
        if block.kind != "condition" or block.normals is None:
            continue
        normals = block.normals
        values: dict[tuple[int, int], Array] = {}  # the coefficients of u, by equation and unknown
        slopes: dict[tuple[int, int], Array] = {}  # those of u_n
        for term in terms:
            if span.start <= term.rows.start < span.stop and not term.in_time:
                key = term.rows.start, term.unknown
                if orders[term.in_space] == 0:
                    values[key] = values.get(key, 0) + term.values
                elif orders[term.in_space] == 1:
                    slopes[key] = slopes.get(key, 0) + term.values * (normals @ derivatives[term.in_space])
        for key in sorted(values.keys() & slopes.keys()):
            betas = (-values[key] / np.where(slopes[key] != 0, slopes[key], np.inf)).real.max(axis=0)
            beta, normal = betas.max(), normals[betas.argmax()]
            if beta > 0:
                thickness = np.abs(normal) @ discretization.instance.geometry.lengths[axes]
                kappa = math.sqrt(beta * (beta + _SURFACE_TO_VOLUME / thickness))
                modes.append(np.prod((kappa * normal) ** derivatives, axis=1) * (orders % 2 == 0))
    return modes


def _extreme_points(terms: list[Term]) -> Array:
    """Where some coefficient is largest or smallest."""
    extremes = [0]
    for term in terms:
        extremes += [*term.values.real.argmax(axis=1), *term.values.real.argmin(axis=1)]
    return np.unique(extremes)


def _polynomial_eigenvalues(coefficients: Array) -> Array:
    """(..., root) of matrix polynomials (power, ..., row, column). Infinite roots are given as zero."""
    degree, rows, columns = len(coefficients) - 1, *coefficients.shape[-2:]
    row_norms = np.abs(coefficients).max(axis=(0, -1), keepdims=True)
    coefficients = np.nan_to_num(coefficients / np.where(row_norms > 0, row_norms, 1), posinf=0, neginf=0)
    lower = (degree - 1) * columns
    a = np.zeros((*coefficients.shape[1:-2], lower + rows, lower + columns), coefficients.dtype)
    b = np.zeros_like(a)
    a[..., :lower, columns:] = -np.eye(lower)
    b[..., :lower, :lower] = np.eye(lower)
    a[..., lower:, :] = np.concatenate(coefficients[:-1], axis=-1)
    b[..., lower:, lower:] = coefficients[-1]
    roots = _pencil_eigenvalues(a, b, _SHIFTS[0])
    doubtful = (np.abs(roots) > _DOUBTFUL) & (roots.real > 0)
    if doubtful.any():
        differences = np.abs(roots[..., None] - _pencil_eigenvalues(a, b, _SHIFTS[1])[..., None, :]).min(axis=-1)
        roots[doubtful & (differences > _AGREEMENT * np.abs(roots))] = 0
    return roots


def _pencil_eigenvalues(a: Array, b: Array, shift: float) -> Array:
    """The z at which A + z B is singular, by shifting and inverting, since B may be singular itself."""
    try:
        inverted = np.linalg.solve(a + shift * b, b)
    except np.linalg.LinAlgError:  # more equations than unknowns, or a coefficient that vanishes here
        inverted = np.linalg.pinv(a + shift * b) @ b
    reciprocals = inverted[..., 0] if inverted.shape[-1] == 1 else np.linalg.eigvals(np.nan_to_num(inverted))
    finite = np.abs(reciprocals) * _INFINITE > 1
    return np.where(finite, shift - 1 / np.where(finite, reciprocals, 1), 0)

"""Computes the eigenvalues of the linearised equations with frozen coefficients, as in von Neumann's analysis.

With its coefficients frozen at a point, a linear system has solutions exp(lambda*t + i*k*x). For each wavenumber k,
the values of lambda are the roots of the dispersion relation

    det(sum_j lambda**j * A_j(k)) = 0,

where the symbol A_j(k) collects the terms with j time derivatives. The roots come from a companion pencil.

For an ODE these are the exact eigenvalues of the linearisation. For a PDE they are a cheap bound on growth. The bound
ignores the width of the unstable region. It also ignores the boundary conditions, except for Robin conditions that feed
the field. A nonlocal term counts as a local one of the same size, with either sign.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from kapi_sym.arrays import Array, Orders, all_finite
from kapi_sym.compiler.loops import compiled_loop
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.discretization.transient.terms import FIRST_ROW, IN_SPACE, IN_TIME, START, UNKNOWN, Term, Terms
from kapi_sym.time_stepping.stages import Step

# The smallest wavenumber is this multiple of pi/length. It stands for k = 0, at which a pressure would be undetermined.
_MIN_WAVENUMBER = 1e-6
# The other wavenumbers form a geometric sequence with this ratio. A band of unstable Turing modes is seldom narrower.
_WAVENUMBER_RATIO = 1.6
# The ratio of surface to volume is taken to be this multiple of 1/length. A ball has 3, and a slab has 2.
_SURFACE_TO_VOLUME = 3

# The constants below refer to lambda*h, where h is the step size.
# The pencil is inverted about these shifts. They are arbitrary numbers that are unlikely to be eigenvalues.
_SHIFT = -0.7310585
_CHECK_SHIFT = -1.8793852
# An eigenvalue beyond this is infinite. An algebraic constraint has such eigenvalues.
_INFINITE_EIGENVALUE = 1e13
# Rounding can make an infinite eigenvalue finite, but differently for each shift. So a growing eigenvalue beyond this
# modulus is kept only if the second shift gives it too, to within the relative difference below.
_SUSPECT_MODULUS = 100
_MAX_SHIFT_DISAGREEMENT = 1e-3

_wave_factors_by_layout = WeakKeyDictionary[Discretization, Array]()


class DispersionRelation:
    """The dispersion relation of the equations, linearised at some stages of one step."""

    def __init__(self, step: Step, scales: Array) -> None:
        """`scales` holds the unknowns' magnitudes, which are their units in the symbols."""
        self._step = step
        self._scales = scales
        self._discretization = step.jacobian.discretization
        self._cache: dict[bytes, Array] = {}  # the eigenvalues, keyed by the mask of the perturbed unknowns
        self._stages = np.arange(step.scheme.stages)
        if self._discretization.space.axes:
            # For a PDE each stage costs many small eigenvalue problems, so only the second and the last are used.
            self._stages = self._stages[[1, -1]]

    @cached_property
    def terms(self) -> Terms:
        """The coefficients of the linearised local terms, at the stages that are used."""
        return self._step.terms(self._stages)

    def eigenvalues(self, perturbed: Array) -> Array:
        """Returns lambda as (stage, wave, point, root), for perturbations of the unknowns that the mask marks.

        A positive real part means growth in the direction of integration. Infinite eigenvalues are returned as zero.
        The waves are those of `_wave_factors` and then those of `_robin_modes`. The points are a few from each interior
        block, repeated for each treatment of the nonlocal terms.
        """
        key = perturbed.tobytes()
        if key not in self._cache:
            symbols = [symbol for terms in self._term_variants for symbol in self._symbols(terms, perturbed)]
            roots = [polynomial_eigenvalues(symbol) for symbol in symbols]
            self._cache[key] = np.concatenate(roots, axis=2) / self._step.size
        return self._cache[key]

    @cached_property
    def _term_variants(self) -> list[Terms]:
        """The local terms alone and, if there are nonlocal terms, with the bounds of those added and subtracted."""
        bounds = self._nonlocal_bounds()
        if not bounds:
            return [self.terms]
        negated = [term._replace(values=-term.values) for term in bounds]
        return [self.terms, Terms.from_list([*self.terms, *bounds]), Terms.from_list([*self.terms, *negated])]

    def _nonlocal_bounds(self) -> list[Term]:
        """Returns local terms whose coefficients are each nonlocal term's largest response to a function of size 1."""
        discretization = self._discretization
        if not discretization.instance.problem.structure.nonlocal_terms:
            return []
        jets = self._step.stages.jets
        times = self._step.stage_times
        couplings = [discretization.couplings(jets[:, [stage]], times[[stage]]) for stage in self._stages]
        bounds = []
        for by_stage in zip(*couplings, strict=True):
            # A nonlocal term's matrix is `left @ right`. These bound its absolute row sums, as (stage, row).
            sums = np.array([abs(left) @ (abs(right) @ np.ones(right.shape[1])) for (left, right, *_), _ in by_stage])
            coupling, derivative = by_stage[0]
            for block, block_rows in zip(discretization.blocks, discretization.spans, strict=True):
                if block.kind != "interior":
                    continue
                for first_row in range(block_rows.start, block_rows.stop, block.points):
                    rows = slice(first_row, first_row + block.points)
                    bounds.append(Term(rows, block.at, 0, coupling.unknown, derivative, sums[:, rows]))
        return bounds

    def _symbols(self, all_terms: Terms, perturbed: Array) -> list[Array]:
        """Returns the symbols of each interior block, as (power of lambda*h, stage, wave, point, equation, unknown).

        An unknown that is not perturbed keeps only its highest time derivative, so it adds no growth.
        """
        discretization = self._discretization
        step = self._step
        orders = discretization.instance.program.orders_in_time
        waves = _wave_factors(discretization)
        if discretization.space.axes:
            waves = np.column_stack([waves, *_robin_modes(discretization, self.terms)])
        pattern = all_terms.pattern
        is_used = perturbed[pattern[:, UNKNOWN]] | (pattern[:, IN_TIME] == np.take(orders, pattern[:, UNKNOWN]))
        symbols = []
        for block, block_rows in zip(discretization.blocks, discretization.spans, strict=True):
            if block.kind != "interior":
                continue
            first_rows = pattern[:, FIRST_ROW]
            used = pattern[is_used & (block_rows.start <= first_rows) & (first_rows < block_rows.stop)]
            equations = (used[:, FIRST_ROW] - block_rows.start) // block.points
            points = _extreme_points(Terms(used, all_terms.values), block.points)
            shape = len(self._stages), waves.shape[1], len(points), len(block.statement.residuals), len(orders)
            symbol = np.zeros((max(*orders, 1) + 1, *shape), np.result_type(waves, all_terms.values))
            _add_terms(used, equations, all_terms.values, points, waves, self._scales, step.signed_size, symbol)
            symbols.append(symbol)
        return symbols


@compiled_loop
def _add_terms(
    pattern: Array,
    equations: Array,
    values: Array,
    points: Array,
    waves: Array,
    scales: Array,
    signed_size: float,
    symbol: Array,
) -> None:
    """Adds some `Terms` to the symbol of their block, at some of its points. `equations` has the equation of each."""
    for k in range(len(pattern)):
        term = pattern[k]
        unit = scales[term[UNKNOWN]]
        for _ in range(term[IN_TIME]):
            unit /= signed_size
        for stage in range(len(values)):
            for wave in range(waves.shape[1]):
                factor = waves[term[IN_SPACE], wave] * unit
                for i in range(len(points)):
                    value = values[stage, term[START] + points[i]] * factor
                    symbol[term[IN_TIME], stage, wave, i, equations[k], term[UNKNOWN]] += value


def _wave_factors(discretization: Discretization) -> Array:
    """Returns `wave_factors` for the waves that a layout resolves. They are computed once for each layout."""
    space = discretization.space
    if not space.axes:
        return np.ones((1, 1))
    if discretization not in _wave_factors_by_layout:
        length = float(discretization.instance.geometry.lengths[space.axes].max())
        finest = min(float(line.spacings.min()) for lines in space.lines for line in lines)
        _wave_factors_by_layout[discretization] = wave_factors(discretization.derivatives, length, finest)
    return _wave_factors_by_layout[discretization]


def wave_factors(derivatives: Sequence[Orders], length: float, finest: float) -> Array:
    """Returns (i*k)**order, the factor by which a spatial derivative multiplies a wave, as (derivative, wave).

    Half a wavelength runs from `length` down to `finest`. In 2D and 3D, each wavenumber is taken along the diagonal and
    then along each axis, because damping along one axis can hide growth along another.
    """
    count = math.ceil(math.log(length / finest, _WAVENUMBER_RATIO))
    dimension = len(derivatives[0])
    directions = np.ones((1, dimension))
    if dimension > 1:
        directions = np.vstack([directions, np.eye(dimension)])
    multiples = np.multiply.outer(_WAVENUMBER_RATIO ** np.arange(count), directions).reshape(-1, dimension)
    wave_vectors = np.maximum(np.vstack([np.zeros(dimension), multiples]), _MIN_WAVENUMBER) * np.pi / length
    return np.asarray(np.prod((1j * wave_vectors) ** np.array(derivatives)[:, None], axis=-1))


def _robin_modes(discretization: Discretization, terms: Terms) -> list[Array]:
    """Returns each spatial derivative's factor for the mode that a Robin condition u_n = beta*u feeds, if beta > 0.

    There is one array for each such condition. The mode is cosh(kappa*n), taken at its centre, where odd derivatives
    vanish. In a thick body kappa is beta. In a thin one the inflow spreads over the volume, so kappa**2 is beta times
    the ratio of surface to volume. The sum of the two expressions for kappa**2 covers both cases.
    """
    derivatives = np.array(discretization.derivatives, int)
    is_even = derivatives.sum(axis=1) % 2 == 0
    modes = []
    for block, block_rows in zip(discretization.blocks, discretization.spans, strict=True):
        if block.kind != "condition" or block.normals is None:
            continue
        if not any(any(jet.orders) for jet in block.statement.jets):  # It is a Dirichlet condition.
            continue
        block_terms = [term for term in terms if block_rows.start <= term.rows.start < block_rows.stop]
        for betas in _robin_coefficients(block_terms, derivatives, block.normals):
            beta = betas.max()
            if beta > 0:
                normal = block.normals[betas.argmax()]
                thickness = np.abs(normal) @ discretization.instance.geometry.lengths[discretization.space.axes]
                kappa = math.sqrt(beta * (beta + _SURFACE_TO_VOLUME / thickness))
                modes.append(np.prod((kappa * normal) ** derivatives, axis=1) * is_even)
    return modes


def _robin_coefficients(terms: list[Term], derivatives: Array, normals: Array) -> list[Array]:
    """Returns beta at each point, for every condition among `terms` that has the form u_n = beta*u + ... .

    `derivatives` is (spatial derivative, axis), and `normals` is (point, axis). Each beta is the largest of the stages.
    """
    # These hold the coefficients of u and of u_n, keyed by the condition's first row and the unknown.
    of_value: dict[tuple[int, int], Array] = {}
    of_normal_derivative: dict[tuple[int, int], Array] = {}
    orders = derivatives.sum(axis=1)
    for term in terms:
        if term.in_time:
            continue
        key = term.rows.start, term.unknown
        if orders[term.in_space] == 0:
            of_value[key] = of_value.get(key, 0) + term.values
        elif orders[term.in_space] == 1:
            normal_part = term.values * (normals @ derivatives[term.in_space])
            of_normal_derivative[key] = of_normal_derivative.get(key, 0) + normal_part
    betas = []
    for key in sorted(of_value.keys() & of_normal_derivative.keys()):
        divisor = np.where(of_normal_derivative[key] != 0, of_normal_derivative[key], np.inf)
        betas.append((-of_value[key] / divisor).real.max(axis=0))
    return betas


def _extreme_points(terms: Terms, num_points: int) -> Array:
    """Returns the indices of the points at which some coefficient is largest or smallest, and of the first point.

    All the terms must have `num_points` points.
    """
    if num_points == 1:
        return np.zeros(1, int)
    values = terms.values.real[:, terms.pattern[:, START, None] + np.arange(num_points)]  # (stage, term, point)
    extremes = {0, *values.argmax(axis=2).ravel().tolist(), *values.argmin(axis=2).ravel().tolist()}
    return np.array(sorted(extremes))


def polynomial_eigenvalues(coefficients: Array) -> Array:
    """Returns the eigenvalues (..., root) of matrix polynomials (power, ..., row, column), with 0 for infinite ones."""
    row_norms = np.abs(coefficients).max(axis=(0, -1), keepdims=True)
    coefficients = _finite_or_zero(coefficients / np.where(row_norms > 0, row_norms, 1))
    a, b = _companion_pencil(coefficients)
    roots = _pencil_eigenvalues(a, b, _SHIFT)
    is_suspect = (np.abs(roots) > _SUSPECT_MODULUS) & (roots.real > 0)
    if is_suspect.any():
        check_roots = _pencil_eigenvalues(a, b, _CHECK_SHIFT)
        differences = np.abs(roots[..., None] - check_roots[..., None, :]).min(axis=-1)
        roots[is_suspect & (differences > _MAX_SHIFT_DISAGREEMENT * np.abs(roots))] = 0
    return roots


def _finite_or_zero(values: Array) -> Array:
    """Replaces what is not finite by zero. On small arrays this is several times faster than `np.nan_to_num`."""
    return values if all_finite(values) else np.where(np.isfinite(values), values, 0)


def _companion_pencil(coefficients: Array) -> tuple[Array, Array]:
    """Returns A and B such that A + z*B has the eigenvalues of matrix polynomials (power, ..., row, column)."""
    degree = len(coefficients) - 1
    if degree == 1:
        return coefficients[0], coefficients[1]
    num_rows, num_columns = coefficients.shape[-2:]
    # The first rows say that each block of the eigenvector is z times the one before it.
    num_extra = (degree - 1) * num_columns
    a = np.zeros((*coefficients.shape[1:-2], num_extra + num_rows, num_extra + num_columns), coefficients.dtype)
    b = np.zeros_like(a)
    a[..., :num_extra, num_columns:] = -np.eye(num_extra)
    b[..., :num_extra, :num_extra] = np.eye(num_extra)
    a[..., num_extra:, :] = np.concatenate(coefficients[:-1], axis=-1)
    b[..., num_extra:, num_extra:] = coefficients[-1]
    return a, b


def _pencil_eigenvalues(a: Array, b: Array, shift: float) -> Array:
    """Returns the z at which A + z*B is singular, with zero for an infinite one.

    B may be singular itself, so this uses shift and invert: inv(A + shift*B) @ B has the eigenvalues 1/(shift - z).
    """
    shifted = a + shift * b
    try:
        inverted = _finite_or_zero(b / shifted) if a.shape[-2:] == (1, 1) else np.linalg.solve(shifted, b)
    except np.linalg.LinAlgError:
        # There are more equations than unknowns, or a coefficient vanishes at this point.
        inverted = np.linalg.pinv(shifted) @ b
    reciprocals = inverted[..., 0] if inverted.shape[-1] == 1 else np.linalg.eigvals(_finite_or_zero(inverted))
    is_finite = np.abs(reciprocals) * _INFINITE_EIGENVALUE > 1
    return np.where(is_finite, shift - 1 / np.where(is_finite, reciprocals, 1), 0)

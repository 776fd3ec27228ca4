"""Reading the operator: the roots of its characteristic polynomial give layers, wavelengths and turning points."""

import math

import numpy as np

from kapi_sym.arrays import Array, largest, product
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.features.spacing import TargetSpacings, joined
from kapi_sym.kernels.tuning import tuning
from kapi_sym.quadrature.locator import critical_points

_MOST_COUPLED = 8  # unknowns; the determinant's cost doubles with each
_ENTRIES = 1 << 21  # coefficients that are held at a time
_CROSS_LINES = (0.07, 0.31, 0.5, 0.69, 0.93)  # as shares of the other axes
_OFF_AXIS = 0.3  # nearer to a system's axis, terms in 1/r would pass for layers along it
_AT_END = 1e-9  # of the axis
_SINGULAR_END = 1e-3  # a root times its distance from an end is of order one at a singular end, such as 2/r
_DECAYING = 0.3  # of a root's size: with such a real part it makes a layer
_WAVING = 2  # times its real part: with such an imaginary part it makes a wave
_LEAST_WAVE = 3.0  # radians, over the distance from a singular end
_MOST_TURNING_POINTS = 60  # more than that is the noise of a state that is flat
_TURNED = 0.5  # of their size: roots that change so much, within their own length, have turned
_SINGULAR_RUNGS = 3  # to turn at once means a singular point, which has no width
_TURNING_MARGIN = 0.45  # the rung found may be twice the layer's width
_ISOTROPIC = 1e-6  # the relative difference of two coefficients that are the same
_GENTLE = 15.0  # e-foldings over the whole axis that need no layer
_DECAYED = 25.0  # e-foldings after which a mode is gone


class LinearizedOperator:
    """The equations linearised about a state, on a box."""

    def __init__(self, instance: Instance, box: Array, state: Function | None) -> None:
        self.instance, self.box, self.state = instance, box, state
        self.program = instance.program

    def coefficients(self, points: Array) -> Array:
        """(unknown, derivative, equation, point)."""
        check_time()
        jets = None if self.state is None or self.program.linear else self.state.jets(points, self.program.derivatives)
        values = self.program.interior.evaluate(Inputs(points, self.instance.values, jets))[1]
        values = values[: len(self.instance.problem.unknowns)]
        return np.where(np.isfinite(values), values, 0)

    def _chosen_coefficients(self, points: Array, index: tuple[Array, ...]) -> Array:
        """A batch of points at a time, because the whole array grows with the square of the number of unknowns."""
        entries = len(self.instance.problem.unknowns) ** 2 * len(self.program.derivatives) * len(points)
        return np.hstack([self.coefficients(some)[index] for some in np.array_split(points, 1 + entries // _ENTRIES)])

    def roots(self, points: Array, axis: int, rates: Array) -> Array:
        """The exponents s of solutions exp(s*x) along an axis, when the other axes vary at the given rates."""
        orders = np.array(self.program.derivatives)
        across = np.where(np.arange(len(rates)) == axis, 1, rates**orders).prod(axis=1)
        powers = across * (orders[:, axis] == np.arange(orders[:, axis].max() + 1)[:, None])
        return self.roots_of(points, np.broadcast_to(powers[..., None], (*powers.shape, len(points))))

    def fastest_decay(self, points: Array, inwards: Array, rate: complex = 0.0) -> float:
        """In the plane, the largest exponent of a layer that dies away along `inwards`; zero if there is none.

        In a march the solution varies in time at the given rate.
        """
        geometry, orders = self.instance.geometry, np.array(self.program.derivatives)
        size, spatial = largest(geometry.lengths[geometry.space]), orders[:, geometry.space]
        powers = np.zeros((spatial.sum(axis=1).max() + 1, len(orders), len(points)), complex)
        powers[0] = (rate ** (orders.sum(axis=1) - spatial.sum(axis=1)))[:, None]
        for k, along in enumerate(spatial):
            for axis in np.repeat([0, 1], along):  # times s*normal + wavenumber*tangent
                tangent = 2j / size * inwards[:, 1 - axis] * (1 - 2 * axis)
                powers[:, k] = np.roll(powers[:, k], 1, axis=0) * inwards[:, axis] + powers[:, k] * tangent
        roots = self.roots_of(points, powers)
        return largest(roots[(-roots.real > _DECAYING * np.abs(roots)) & (np.abs(roots) * size > _GENTLE)])

    def transport(self, points: Array) -> tuple[Array, Array]:
        """In the plane, for each unknown in each equation: its velocity (pair, axis, point), and its diffusion across.

        Of a system, only the pairs with a diffusion count.
        """
        coefficients, derivatives = self.coefficients(points).real, self.program.derivatives
        bx, by, xx, xy, yy = (
            coefficients[:, derivatives.index(each)].reshape(-1, len(points))
            if each in derivatives
            else 0 * coefficients[:, 0].reshape(-1, len(points))
            for each in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
        )
        across = np.abs(xx * by * by - xy * bx * by + yy * bx * bx) / np.maximum(bx * bx + by * by, 1e-300)
        signs = np.where(xx + yy == 0, len(bx) == 1, -np.sign(xx + yy)) * (max(map(sum, derivatives)) <= 2)
        return np.stack([signs * bx, signs * by], axis=1), across

    def roots_of(self, points: Array, powers: Array) -> Array:
        """`powers` is (power of s, derivative, point): what each derivative makes of the solution."""
        count = len(self.instance.problem.unknowns)
        if count > _MOST_COUPLED:
            return np.zeros((len(points), 0))
        coefficients = self.coefficients(points)
        return determinant_roots(np.einsum("ukep,dkp->eudp", coefficients[:, :, :count], powers))

    def target_spacings(self, axis: int, layer: float, wave: float) -> tuple[TargetSpacings, Array]:
        """The spacings wanted along an axis, `layer` or `wave` over the root, and the turning points among them."""
        geometry, (low, high) = self.instance.geometry, self.box[axis]
        lengths = np.diff(self.box)[:, 0]
        uniform = self.is_uniform()
        count = 2 if uniform else tuning(len(lengths)).operator_samples
        shares = np.array([0.5] if uniform else _CROSS_LINES)
        shares = shares[shares > _OFF_AXIS * bool(geometry.poles)]
        points = product(
            np.linspace(low, high, count) if k == axis else self.box[k, 0] + lengths[k] * shares
            for k in range(len(lengths))
        )
        hair = 1e-20 * lengths[:, None] + 16 * np.spacing(np.abs(self.box))
        points = np.clip(points, *(self.box + hair * [1, -1]).T)  # this side of any jump
        rates = 2j / lengths if len(lengths) > 1 else np.ones(1)  # with no other axis, real arithmetic will do
        if geometry.time is not None:
            rates[geometry.time] = 0
        roots = self.roots(points, axis, rates)
        sizes, x = np.abs(roots), points[:, [axis]]
        distance, at_end = np.minimum(x - low, high - x), _AT_END * lengths[axis]
        regular = uniform | (sizes * distance < _SINGULAR_END).all(axis=1, keepdims=True) | (distance > at_end)
        inward = np.where(x - low < at_end, -roots.real, np.where(high - x < at_end, roots.real, 0))
        layered = (
            (inward > _DECAYING * sizes) & (sizes * lengths[axis] > _GENTLE) & regular & (axis not in geometry.periodic)
        )
        strongest = np.where(layered, sizes, 0).max(axis=1, initial=0)
        waving = (np.abs(roots.imag) > _WAVING * np.abs(roots.real)) & regular
        waving &= np.abs(roots.real) * (lengths[axis] / 4 if uniform else distance) < _DECAYED
        if self.program.orders[:, axis].max() > 2:
            # Beside a singular end the roots of such an operator may be complex, but go as 1/distance: that is no wave.
            singular = np.unique(x[~regular])
            waving &= sizes * np.abs(x - singular).min(axis=1, initial=np.inf, keepdims=True) > _LEAST_WAVE
        fastest = np.where(waving, sizes, 0).max(axis=1, initial=0)
        lines = np.zeros(len(points), int)
        extents = np.full(len(points), lengths[axis] / (count - 1))
        parts = [TargetSpacings.at(points, layer / strongest), TargetSpacings(points, wave / fastest, extents, lines)]
        turning = np.empty(0)
        if not uniform:
            parts.append(self._turning_points(axis, rates, layer))
            turning = parts[-1].points[:, axis]
        return joined(parts), turning

    def peclet(self) -> float:
        """How strongly transport outweighs diffusion inside the box: the largest root times the length."""
        lengths = np.diff(self.box)[:, 0]
        points = product(np.linspace(low, high, 9)[1:-1] for low, high in self.box)
        points = points[self.instance.geometry.interior(points)]
        roots = (self.roots(points, axis, 2j / lengths) * length for axis, length in enumerate(lengths))
        return max(largest(each.real.sum(axis=1)) for each in roots)

    def is_uniform(self) -> bool:
        coordinates = self.program.structure.coordinates
        return self.program.linear and not any(
            t.coefficient.has(*coordinates) for t in self.program.interior.terms("newton")
        )

    def _turning_points(self, axis: int, rates: Array, layer: float) -> TargetSpacings:
        """Where a coefficient nearly vanishes and the roots change within their own length."""
        (low, high), middle = self.box[axis], self.box.mean(axis=1) + 0.13 * np.diff(self.box)[:, 0]

        def on_line(x: Array) -> Array:
            return np.where(np.arange(len(middle)) == axis, x.reshape(-1, 1), middle)

        slots = [
            (*self.program.interior.signature.slot(t.jet), t.equation) for t in self.program.interior.terms("newton")
        ]
        index = tuple(np.array(slots, int).reshape(-1, 3).T)
        places = np.empty(0)
        if slots and (self.program.linear or tuning(len(middle)).cheap_trials):
            places = critical_points(lambda x: self._chosen_coefficients(on_line(x), index), self.box[[axis]])[0][0]
        if not 0 < len(places) < _MOST_TURNING_POINTS:
            return TargetSpacings.at(on_line(places[:0]), 0.0)
        least = max(1e-12 * (high - low), 1e3 * np.spacing(max(abs(low), abs(high))))
        rungs = least * 2.0 ** np.arange(math.log2((high - low) / least) - 2)
        sides = np.clip(places[:, None, None] + np.array([-1, 1])[:, None] * rungs, low + least, high - least)
        sizes = np.sort(np.abs(self.roots(on_line(sides), axis, rates)), axis=1).reshape(*sides.shape, -1)
        change = np.abs(sizes - sizes[:, :, :1])
        turned = ((change * rungs[:, None] >= 1) & (change >= _TURNED * np.maximum(sizes, sizes[:, :, :1]))).any(
            axis=(1, 3)
        )
        first = turned.argmax(axis=1)
        found = first > _SINGULAR_RUNGS
        return TargetSpacings.at(on_line(places[found]), _TURNING_MARGIN * layer * rungs[first[found]])


def laplacian_unknowns(instance: Instance, point: Array) -> list[int]:
    """The unknowns whose highest derivatives at a point are a Laplacian."""
    derivatives = instance.program.derivatives
    if not {(2, 0), (0, 2)} <= set(derivatives) or max(map(sum, derivatives)) > 2:
        return []
    coefficients = LinearizedOperator(instance, instance.geometry.box, None).coefficients(point[None])[..., 0]
    along_x, along_y = coefficients[:, derivatives.index((2, 0))], coefficients[:, derivatives.index((0, 2))]
    if not (along_x.any(axis=1) | along_y.any(axis=1)).all():
        return []  # an unknown of lower order, such as a pressure, couples the others at leading order
    mixed = coefficients[:, derivatives.index((1, 1))] if (1, 1) in derivatives else 0 * along_x
    return np.flatnonzero(
        np.isclose(along_x, along_y, rtol=_ISOTROPIC, atol=0).all(axis=1) & ~mixed.any(axis=1)
    ).tolist()


def determinant_roots(entries: Array) -> Array:
    """(point, root), of a matrix of polynomials (row, column, power, point); none if it is too large to expand."""
    count = entries.shape[-1]
    polynomial = _determinant(entries) if len(entries) <= _MOST_COUPLED else np.zeros((1, count))
    present = np.flatnonzero(polynomial.any(axis=1))
    degree = present[-1] if len(present) else 0
    if not degree:
        return np.zeros((count, 0))
    companion = np.zeros((count, degree, degree), polynomial.dtype)
    companion[:, np.arange(1, degree), np.arange(degree - 1)] = 1
    top = -(polynomial[degree - 1 :: -1] / polynomial[degree]).T
    companion[:, 0] = np.where(np.isfinite(top).all(axis=1, keepdims=True), top, 0)
    return np.linalg.eigvals(companion)


def _determinant(entries: Array) -> Array:
    """Of a matrix of polynomials (row, column, power, point), by expanding along each row in turn."""
    minors = {0: np.ones((1, entries.shape[-1]), entries.dtype)}
    for row in entries:
        grown: dict[int, Array] = {}
        for used, minor in minors.items():
            for column, entry in enumerate(row):
                if not used >> column & 1 and entry.any():
                    total = grown.setdefault(
                        used | 1 << column, np.zeros((len(minor) + len(entry) - 1, *minor.shape[1:]), minor.dtype)
                    )
                    sign = -1 if (used >> column).bit_count() % 2 else 1
                    for power, coefficient in enumerate(entry):
                        total[power : power + len(minor)] += sign * coefficient * minor
        minors = grown
    return next(iter(minors.values()), np.zeros((1, entries.shape[-1])))

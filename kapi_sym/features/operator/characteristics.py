"""This module computes the characteristic roots of the linearised equations, with their coefficients frozen at points.

Substituting exp(s*x) into the linearised equations gives the characteristic polynomial

    det(sum over k of A_k * s**k) = 0,

where the matrix A_k holds the coefficients of the k-th derivatives. A root s with a large real part makes a layer of
width 1/|s|. A root with a large imaginary part makes a wave. For example, eps*u_xx - u_x has the roots 0 and 1/eps.
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, max_abs
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.features.operator.determinants import MAX_COUPLED_UNKNOWNS, determinant_roots
from kapi_sym.tolerances import GENERIC_FRACTION

# A root makes a layer if its rate of decay is above this fraction of its magnitude.
MIN_DECAY_FRACTION = 0.3
# A root needs no layer if its magnitude times the length of the domain is below this.
MIN_LAYER_E_FOLDINGS = 15.0

# About this many coefficients are held in memory at a time.
_MAX_COEFFICIENTS_HELD = 1 << 21
# The Peclet number is sampled at this many interior points along each axis.
_PECLET_SAMPLES = 7
# The coefficients of u_xx and u_yy count as equal if their relative difference is below this.
_ISOTROPY_TOLERANCE = 1e-6


class Transport(NamedTuple):
    """The advection and the diffusion in a 2D problem. A *pair* is one unknown in one equation."""

    velocities: Array  # The shape is (pair, axis, point).
    crosswind_diffusion: Array  # This is the diffusivity across the velocity, with shape (pair, point).


class LinearizedOperator:
    """The equations on a box, linearised about `state`. A linear problem needs no state."""

    def __init__(self, instance: Instance, box: Array, state: Function | None) -> None:
        self.instance = instance
        self.box = box
        self.state = state
        self.program = instance.program

    def coefficients(self, points: Array) -> Array:
        """Return the coefficients (unknown, derivative, equation, point). Any that is not finite is set to zero."""
        check_time()
        jets = None
        if self.state is not None and not self.program.linear:
            jets = self.state.jets(points, self.program.derivatives)
        values = self.program.interior.evaluate(Inputs(points, self.instance.values, jets))[1]
        values = values[: len(self.instance.problem.unknowns)]
        return np.where(np.isfinite(values), values, 0)

    def selected_coefficients(self, points: Array, index: tuple[Array, ...]) -> Array:
        """Return `coefficients(points)[index]`, where `index` has arrays of unknowns, derivatives and equations.

        The points are taken in batches, because the whole array grows with the square of the number of unknowns.
        """
        size = len(self.instance.problem.unknowns) ** 2 * len(self.program.derivatives) * len(points)
        batches = np.array_split(points, 1 + size // _MAX_COEFFICIENTS_HELD)
        return np.hstack([self.coefficients(batch)[index] for batch in batches])

    def has_constant_coefficients(self) -> bool:
        """Return whether the equations are linear, with coefficients that depend on no coordinate."""
        return self.program.linear and self.program.interior.has_constant_coefficients

    def roots(self, points: Array, axis: int, rates: Array) -> Array:
        """Return the exponents s (point, root) of the solutions that vary as exp(s*x) along one axis.

        Along each other axis k, they vary as exp(rates[k]*x_k). The entry of `rates` for `axis` is ignored.
        """
        orders = np.array(self.program.derivatives)
        other_axes_factors = np.where(np.arange(len(rates)) == axis, 1, rates**orders).prod(axis=1)
        powers = np.arange(orders[:, axis].max() + 1)
        symbols = other_axes_factors * (orders[:, axis] == powers[:, None])
        return self.roots_for_symbols(points, symbols[..., None].repeat(len(points), axis=2))

    def roots_for_symbols(self, points: Array, symbols: Array) -> Array:
        """Return the roots s (point, root) for a solution, such as exp(s*x), whose derivatives are multiples of it.

        `symbols` holds those polynomials, with shape (power of s, derivative, point). A system with too many unknowns
        gets no roots.
        """
        unknowns = len(self.instance.problem.unknowns)
        if unknowns > MAX_COUPLED_UNKNOWNS:
            return np.zeros((len(points), 0))
        coefficients = self.coefficients(points)
        return determinant_roots(np.einsum("ukep,dkp->eudp", coefficients[:, :, :unknowns], symbols))

    def fastest_decay(self, points: Array, inward_normals: Array) -> float:
        """Return the largest |s| of a layer in 2D that decays along the normals from the points, or zero if none does.

        Along the wall, the layer varies as a wave whose length is comparable with the domain. The layer is steady.
        """
        geometry = self.instance.geometry
        size = max_abs(geometry.lengths[geometry.space])
        orders = np.array(self.program.derivatives)
        spatial_orders = orders[:, geometry.space]
        time_orders = orders.sum(axis=1) - spatial_orders.sum(axis=1)
        symbols = np.zeros((spatial_orders.sum(axis=1).max() + 1, len(orders), len(points)), complex)
        symbols[0] = (time_orders == 0)[:, None]
        for k, derivative in enumerate(spatial_orders):
            # Each differentiation along an axis multiplies the symbol by s*normal + i*wavenumber*tangent.
            for axis in np.repeat([0, 1], derivative):
                tangent_sign = 1 if axis == 0 else -1
                tangential = 2j / size * inward_normals[:, 1 - axis] * tangent_sign
                times_s = np.roll(symbols[:, k], 1, axis=0)
                symbols[:, k] = times_s * inward_normals[:, axis] + symbols[:, k] * tangential
        roots = self.roots_for_symbols(points, symbols)
        is_layer = (-roots.real > MIN_DECAY_FRACTION * np.abs(roots)) & (np.abs(roots) * size > MIN_LAYER_E_FOLDINGS)
        return max_abs(roots[is_layer])

    def transport(self, points: Array) -> Transport:
        """Return the velocity b and the crosswind diffusion of each pair, in the form -diffusion + b . grad(u).

        In a system, a pair with no diffusion gets a velocity of zero. So does every pair if the order is above two.
        """
        coefficients = self.coefficients(points).real
        derivatives = self.program.derivatives

        def coefficient_of(orders: tuple[int, int]) -> Array:
            if orders in derivatives:
                return coefficients[:, derivatives.index(orders)].reshape(-1, len(points))
            return 0 * coefficients[:, 0].reshape(-1, len(points))

        bx, by = coefficient_of((1, 0)), coefficient_of((0, 1))
        axx, axy, ayy = coefficient_of((2, 0)), coefficient_of((1, 1)), coefficient_of((0, 2))
        crosswind = np.abs(axx * by * by - axy * bx * by + ayy * bx * bx) / np.maximum(bx * bx + by * by, 1e-300)
        # The sign of the diffusion tells which way is downstream.
        if max(map(sum, derivatives)) > 2:
            signs = np.zeros_like(bx)
        else:
            sign_without_diffusion = 1.0 if len(bx) == 1 else 0.0
            signs = np.where(axx + ayy == 0, sign_without_diffusion, -np.sign(axx + ayy))
        return Transport(np.stack([signs * bx, signs * by], axis=1), crosswind)

    def peclet_number(self) -> float:
        """Return the largest Peclet number inside the box, which says how strongly advection outweighs diffusion.

        Along one axis, it is the sum of the real parts of the roots times the length. The two roots of a diffusion or
        a reaction cancel in that sum.
        """
        lengths = np.diff(self.box)[:, 0]
        points = cartesian_product(np.linspace(low, high, _PECLET_SAMPLES + 2)[1:-1] for low, high in self.box)
        points = points[self.instance.geometry.interior(points)]
        numbers = []
        for axis, length in enumerate(lengths):
            scaled_roots = self.roots(points, axis, 2j / lengths) * length
            numbers.append(max_abs(scaled_roots.real.sum(axis=1)))
        return max(numbers)


def laplacian_unknowns(instance: Instance, point: Array) -> list[int]:
    """Return the unknowns of a steady 2D problem whose second derivatives at a point occur only as a Laplacian.

    The list is empty if any unknown, such as a pressure, has no second derivative.
    """
    derivatives = instance.program.derivatives
    if not {(2, 0), (0, 2)} <= set(derivatives) or max(map(sum, derivatives)) > 2:
        return []
    coefficients = LinearizedOperator(instance, instance.geometry.box, None).coefficients(point[None])[..., 0]
    xx = coefficients[:, derivatives.index((2, 0))]  # The shape is (unknown, equation).
    yy = coefficients[:, derivatives.index((0, 2))]
    if not (xx.any(axis=1) | yy.any(axis=1)).all():
        return []  # An unknown of lower order, such as a pressure, couples the others at leading order.
    is_laplacian = np.isclose(xx, yy, rtol=_ISOTROPY_TOLERANCE, atol=0).all(axis=1)
    if (1, 1) in derivatives:
        is_laplacian &= ~coefficients[:, derivatives.index((1, 1))].any(axis=1)
    return np.flatnonzero(is_laplacian).tolist()


def points_on_generic_line(box: Array, axis: int, x: Array) -> Array:
    """Return points with the coordinates `x` on one axis, on a line that avoids the box's lines of symmetry."""
    origin = box[:, 0] + GENERIC_FRACTION * np.diff(box)[:, 0]
    return np.where(np.arange(len(box)) == axis, x.reshape(-1, 1), origin)

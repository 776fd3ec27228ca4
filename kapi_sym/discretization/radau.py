"""The coefficients of the Radau IIA collocation methods, which are stable however stiff the problem is.

With s stages, the solution in a step is the polynomial of degree s that takes the starting value and meets the
differential equation at s nodes. The nodes are the zeros of P_s - P_(s-1), where P_s is the Legendre polynomial, and
the last one is the end of the step. The method has order 2s - 1. Here a step runs from 0 to 1.

See Hairer and Wanner, Solving Ordinary Differential Equations II, sections IV.5 and IV.8.
"""

import functools
import math

import numpy as np
from numpy.polynomial import legendre

from kapi_sym.arrays import Array
from kapi_sym.compiler.loops import compiled_loop
from kapi_sym.quadrature.panels import gauss_on_panels


def legendre_at(fractions: Array, degree: int, order: int = 0) -> Array:
    """Return the Legendre polynomials on [0, 1], up to `degree`, at some fractions of a step, as (fraction, term).

    With an `order`, return their derivatives of that order.
    """
    values = legendre.legvander(2 * fractions - 1, degree)
    if not order:
        return values
    return values @ np.linalg.matrix_power(_differentiation_matrix(degree), order)


@functools.cache
def _differentiation_matrix(degree: int) -> Array:
    """Return the square matrix that maps a Legendre series on [0, 1] to the series of its derivative."""
    return np.vstack([legendre.legder(np.eye(degree + 1), scl=2), np.zeros(degree + 1)])


class Radau:
    """The nodes and matrices of the method with an odd number of stages."""

    def __init__(self, stages: int) -> None:
        self.stages = stages
        node_polynomial = [0] * (stages - 1) + [-1, 1]  # P_s - P_(s-1), as a Legendre series
        self.nodes = np.sort(legendre.legroots(node_polynomial).real + 1) / 2
        self.nodes[-1] = 1.0
        # This matrix maps the values at the start and at the stages to Legendre coefficients.
        self.series = np.linalg.inv(legendre_at(np.append(0.0, self.nodes), stages))
        # This one maps the values at the stages alone to Legendre coefficients, of one degree less.
        self._series_from_stages = np.linalg.inv(legendre_at(self.nodes, stages - 1))
        # These weights extrapolate from the values at the stages back to the start.
        self.start_from_stages = (legendre_at(np.zeros(1), stages - 1) @ self._series_from_stages)[0]
        # This matrix maps the changes since the start to the derivatives, both at the stages. It is the inverse of
        # the Runge-Kutta matrix A.
        self.slopes = (legendre_at(self.nodes, stages, 1) @ self.series)[:, 1:].copy()
        # In the basis of its eigenvectors the stages decouple. Each becomes a steady problem in which d/dt is replaced
        # by an eigenvalue, called a shift. They are sorted by falling imaginary part, so the real one is in the middle.
        shifts, vectors = np.linalg.eig(self.slopes)
        order = np.argsort(-shifts.imag)
        self.shifts = shifts[order]
        self.vectors = vectors[:, order]
        self.inverse = np.linalg.inv(self.vectors)
        self.real_shift = float(self.shifts[stages // 2].real)

    def series_of(self, node_values: Array) -> Array:
        """Return the Legendre series (function, term, ...) of values (function, node, ...) at the start and stages."""
        flat_values = node_values.reshape(*node_values.shape[:2], -1)
        series = np.zeros(flat_values.shape, node_values.dtype)
        _fill_series(self.series, flat_values, series)
        return series.reshape(node_values.shape)

    def accurate_radius(self, tol: float) -> float:
        """Return the largest |z| for which a step of y' = z*y gives exp(z) to a relative error of `tol`.

        The step gives the (s - 1, s) Pade approximant, whose leading error term is a constant times z**(2s).
        """
        s = self.stages
        constant = math.factorial(s) * math.factorial(s - 1) / (math.factorial(2 * s) * math.factorial(2 * s - 1))
        return float((tol / constant) ** (1 / (2 * s)))

    @functools.cached_property
    def defect_rule(self) -> tuple[Array, Array]:
        """The nodes of a Gauss rule with s + 1 points, and a matrix that compares that rule with Radau's.

        The matrix is (2, 2s + 1), and acts on a function's values at the Gauss nodes and then at the stages. It gives
        Gauss's result minus Radau's for the integrals of the function times P_0 and times P_1. A difference reveals
        something that happens between the stages.
        """
        gauss_nodes, gauss_weights = gauss_on_panels(np.zeros(1), np.ones(1), self.stages + 1)
        radau_weights = self._series_from_stages[0]
        signed_weights = np.append(gauss_weights, -radau_weights)
        return gauss_nodes, legendre_at(np.append(gauss_nodes, self.nodes), 1).T * signed_weights


@compiled_loop
def _fill_series(to_series: Array, node_values: Array, series: Array) -> None:
    """Compute `Radau.series_of` in `series`, which must be zero. Both arrays have three axes."""
    num_functions, num_nodes, size = series.shape
    for function in range(num_functions):
        values = node_values[function]
        # Only the changes since the start are transformed, so that rounding gives a constant function no higher terms.
        for term in range(num_nodes):
            for node in range(1, num_nodes):
                factor = to_series[term, node]
                for k in range(size):
                    series[function, term, k] += factor * (values[node, k] - values[0, k])
        for k in range(size):
            series[function, 0, k] += values[0, k]


# Returns the method with a given number of stages, which is built only once.
radau = functools.cache(Radau)

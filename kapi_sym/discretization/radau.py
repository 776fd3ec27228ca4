"""Collocation in time at the Radau IIA points, which is stable however stiff the problem.

See Hairer and Wanner, Solving Ordinary Differential Equations II, sections IV.5 and IV.8. A step runs from 0 to 1.
"""

import functools
import math

import numpy as np
from numpy.polynomial import legendre

from kapi_sym.arrays import Array


def legendre_at(shares: Array, degree: int, order: int = 0) -> Array:
    """(share, term): the Legendre polynomials of a step, or a derivative of them."""
    values = legendre.legvander(2 * shares - 1, degree)
    return values @ np.linalg.matrix_power(_differentiation(degree), order) if order else values


@functools.cache
def _differentiation(degree: int) -> Array:
    return np.vstack([legendre.legder(np.eye(degree + 1), scl=2), np.zeros(degree + 1)])


class Radau:
    def __init__(self, stages: int) -> None:
        self.stages = stages
        self.nodes = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real + 1) / 2
        self.nodes[-1] = 1.0
        # From the values at the start and at the stages, or at the stages alone, to Legendre coefficients.
        self.series = np.linalg.inv(legendre_at(np.append(0.0, self.nodes), stages))
        self.start_from_stages = (
            legendre_at(np.zeros(1), stages - 1) @ np.linalg.inv(legendre_at(self.nodes, stages - 1))
        )[0]
        # From the changes since the start to the slopes, at the stages.
        self.slopes = (legendre_at(self.nodes, stages, 1) @ self.series)[:, 1:]
        # In its eigenvectors the stages are independent, each a steady problem with a shift.
        shifts, vectors = np.linalg.eig(self.slopes)
        order = np.argsort(-shifts.imag)
        self.shifts, self.vectors = shifts[order], vectors[:, order]
        self.inverse = np.linalg.inv(self.vectors)
        self.real_shift = float(self.shifts[stages // 2].real)

    def accurate_radius(self, tol: float) -> float:
        """The |z| up to which a step gives exp(z) to a relative error of tol, by the Pade approximant's error term."""
        s = self.stages
        constant = math.factorial(s) * math.factorial(s - 1) / (math.factorial(2 * s) * math.factorial(2 * s - 1))
        return float((tol / constant) ** (1 / (2 * s)))

    @functools.cached_property
    def check(self) -> tuple[Array, Array]:
        """Gauss's nodes; and from values there and at the stages, how the two rules differ in the first two moments."""
        nodes, weights = legendre.leggauss(self.stages + 1)
        nodes, own = (nodes + 1) / 2, np.linalg.inv(legendre_at(self.nodes, self.stages - 1))[0]
        return nodes, legendre_at(np.append(nodes, self.nodes), 1).T * np.append(weights / 2, -own)


radau = functools.cache(Radau)

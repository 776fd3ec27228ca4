"""This module evaluates the dispersion relation of an eigenproblem, with its coefficients frozen at points.

Substituting exp(rates . x) into the equations gives a matrix polynomial in the eigenvalue. The roots of its determinant
are the *local eigenvalues*. Imaginary rates describe a wave, and real ones describe a layer. For example,
-u_xx = lambda*u has the local eigenvalue k**2 for the rate i*k.

Every function here takes an instance in which the eigenvalue is zero.
"""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.features.operator.determinants import determinant_roots


def coefficients_by_power(
    instance: Instance, statement: Statement, points: Array, normals: Array | None = None
) -> Array:
    """Return a statement's coefficients, with shape (power of the eigenvalue, unknown, derivative, equation, point).

    Any that is not finite is set to zero.
    """
    inputs = Inputs(points, instance.values, None, normals)
    by_power = [
        statement.eigenvalue_coefficient(power).evaluate(inputs)[1] for power in range(statement.eigenvalue_degree + 1)
    ]
    return np.nan_to_num(np.array(by_power), posinf=0, neginf=0)


def local_eigenvalues(instance: Instance, points: Array, rates: Array, extra_coefficient: Array | float = 0.0) -> Array:
    """Return the local eigenvalues (point, root) for the `rates` (point, axis).

    `extra_coefficient` has shape (equation, point). It is added to the coefficient of every unknown's value, where it
    stands in for a nonlocal term.
    """
    symbols = np.prod(rates ** np.array(instance.program.derivatives)[:, None], axis=2)  # (derivative, point)
    coefficients = coefficients_by_power(instance, instance.program.interior, points)
    entries = np.einsum("dukep,kp->uedp", coefficients, symbols)  # (unknown, equation, power, point)
    entries[:, :, 0] += extra_coefficient
    return determinant_roots(entries.swapaxes(0, 1))

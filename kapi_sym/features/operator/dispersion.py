"""The eigenvalue that a wave or a layer would have, with the equations' coefficients held at a point."""

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.features.operator.characteristics import determinant_roots


def coefficients(instance: Instance, statement: Statement, points: Array, normals: Array | None = None) -> Array:
    """(power of the eigenvalue, unknown, derivative, equation, point). The instance has zero for its eigenvalue."""
    inputs = Inputs(points, instance.values, None, normals)
    powers = [statement.power(k).evaluate(inputs)[1] for k in range(statement.degree + 1)]
    return np.nan_to_num(np.array(powers), posinf=0, neginf=0)


def frozen(instance: Instance, points: Array, rates: Array, added: Array | float = 0.0) -> Array:
    """(point, root), for exp(rates @ x). `added` is a further coefficient of every unknown, by equation and point."""
    waves = np.prod(rates ** np.array(instance.program.derivatives)[:, None], axis=2)
    entries = np.einsum("dukep,kp->uedp", coefficients(instance, instance.program.interior, points), waves)
    entries[:, :, 0] += added
    return determinant_roots(entries.swapaxes(0, 1))

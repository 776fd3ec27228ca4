"""Where the equations read a given point, through a term such as u(x/2). A narrow feature there has an echo here."""

from collections.abc import Callable

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.integrands import integrand_of
from kapi_sym.compiler.program import Instance
from kapi_sym.geometry.samples import spread
from kapi_sym.language.nonlocal_terms import Elsewhere

_SAMPLES, _STARTS, _NEWTON_STEPS = 500, 4, 5  # several starts, for a place that two points share
_STEP = 1e-7  # of the domain, for the slopes
_SAME_DIGITS = 13


def preimages(instance: Instance, targets: Array) -> Array:
    """Points inside the box, for all such terms of the equations."""
    structure, (low, high) = instance.problem.structure, instance.geometry.box.T
    values, found = instance.values[: len(structure.parameters)], [np.empty((0, len(low)))]
    for term in instance.program.interior.nonlocal_terms:
        if isinstance(term, Elsewhere) and (integrand := integrand_of(structure, term)).axes:

            def place(shares: Array, own: Callable[..., Array] = integrand.places) -> Array:
                read = own([*(low + shares * (high - low)).T, np.zeros(1), *values], len(shares)).real.T
                return np.asarray((instance.geometry.admit(np.nan_to_num(read))[0] - low) / (high - low))

            found.append(_inverted(place, (targets - low) / (high - low)))
    return np.asarray(low + np.unique(np.vstack(found).round(_SAME_DIGITS), axis=0) * (high - low))


def _inverted(place: Callable[[Array], Array], targets: Array) -> Array:
    """In the unit cube."""
    from scipy.spatial import KDTree

    starts, steps = spread(_SAMPLES, targets.shape[1]), _STEP * np.eye(targets.shape[1])
    points, targets = starts[KDTree(place(starts)).query(targets, _STARTS)[1].ravel()], targets.repeat(_STARTS, axis=0)
    for _ in range(_NEWTON_STEPS):
        here = place(points)
        slopes = np.stack([(place(points + step) - here) / _STEP for step in steps], axis=2)
        points = np.clip(points + np.einsum("pab,pb->pa", np.linalg.pinv(slopes), targets - here), 0, 1)
    return points[((points > 0) & (points < 1)).all(axis=1)]

"""Finds the points at which the equations read given places, through terms such as u(x/2).

For a term u(p(x)), a narrow feature of u at the place y causes a narrow feature of the residual at each x for which
p(x) = y. Those x are the preimages of y, and the validation includes them. They are found by Newton's method, with a
finite-difference Jacobian and its pseudoinverse, from the nearest of some sample points.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.integrands import integrand_of
from kapi_sym.geometry.samples import low_discrepancy_points
from kapi_sym.language.nonlocal_terms import Elsewhere
from kapi_sym.quadrature.locator import distinct

# The starting points are chosen among this many samples of the box.
_SAMPLE_COUNT = 500
# Each place gets this many starting points, because it may have several preimages.
_STARTS_PER_PLACE = 4
# This many steps are always taken. There is no test of convergence, since any point is valid for validation.
_NEWTON_STEPS = 5
# This is the step of the finite differences, as a fraction of the box.
_DIFFERENCE_STEP = 1e-7


def preimages(instance: Instance, places: Array) -> Array:
    """Return the points inside the box at which some such term of the equations reads one of `places`."""
    low, high = instance.geometry.box.T
    found = [np.empty((0, len(low)))]
    for term in instance.program.interior.nonlocal_terms:
        if not isinstance(term, Elsewhere):
            continue
        integrand = integrand_of(instance.problem.structure, term)
        if integrand.axes:  # Otherwise the term reads one fixed place, as u(0) does.
            mapping = partial(_place_in_unit_cube, instance, integrand.places)
            found.append(_invert(mapping, (places - low) / (high - low)))
    return distinct(low + np.vstack(found) * (high - low), instance.geometry.box)


def _place_in_unit_cube(instance: Instance, place_function: Callable[..., Array], points: Array) -> Array:
    """Return the place that a term reads at each point. Both are in coordinates that map the box to the unit cube."""
    low, high = instance.geometry.box.T
    parameters = instance.values[: len(instance.problem.structure.parameters)]
    coordinates = (low + points * (high - low)).T
    places = place_function([*coordinates, np.zeros(1), *parameters], len(points)).real.T
    admitted = instance.geometry.snap_to_domain(np.nan_to_num(places))[0]
    return np.asarray((admitted - low) / (high - low))


def _invert(mapping: Callable[[Array], Array], targets: Array) -> Array:
    """Return points strictly inside the unit cube that `mapping` takes to the targets, or as near as was found."""
    from scipy.spatial import KDTree

    dimension = targets.shape[1]
    samples = low_discrepancy_points(_SAMPLE_COUNT, dimension)
    nearest = KDTree(mapping(samples)).query(targets, _STARTS_PER_PLACE)[1]
    points = samples[nearest.ravel()]
    targets = targets.repeat(_STARTS_PER_PLACE, axis=0)
    offsets = _DIFFERENCE_STEP * np.eye(dimension)
    for _ in range(_NEWTON_STEPS):
        images = mapping(points)
        jacobians = np.stack([(mapping(points + offset) - images) / _DIFFERENCE_STEP for offset in offsets], axis=2)
        updates = np.einsum("pab,pb->pa", np.linalg.pinv(jacobians), targets - images)
        points = np.clip(points + updates, 0, 1)
    return points[((points > 0) & (points < 1)).all(axis=1)]

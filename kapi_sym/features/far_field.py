"""This module estimates where an infinite range can first be cut off.

The cut-off must lie beyond the features of the known functions, and beyond the distance over which the operator's
slowest decaying mode dies out. Both are sampled at geometrically graded distances, over thirty decades.

In every function, `axis` is the infinite axis, and `side` is 0 for its lower end or 1 for its upper end. `length` is
the natural length of that axis, from `natural_scales`.
"""

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.compiler.instance import Instance
from kapi_sym.features.data.known_terms import known_terms, known_terms_in
from kapi_sym.features.operator.characteristics import LinearizedOperator, points_on_generic_line
from kapi_sym.language.calculus import all_switches, jets_of
from kapi_sym.quadrature.locator import locate_on_box

# These are the distances that are sampled, in natural lengths. They start from the finite end or from the origin.
_DISTANCES = np.geomspace(1e-15, 1e15, 241)
# An argument whose minimum lies beyond this many natural lengths merely decays. A term that still varies there never
# levels off.
_MAX_FEATURE_DISTANCE = 1e12
# A minimum marks a feature only if the argument there is below this fraction of its size at half the distance. The
# locator compares it only with the largest size over all thirty decades, and so also reports the start of a plateau.
_MIN_DEPTH_RATIO = 0.5
# An argument with more minima than this is taken to be periodic, and its minima are ignored.
_MAX_MINIMA = 20
# A term has levelled off once it is within this fraction of its total variation from its value at infinity.
_LEVELED_FRACTION = 0.01
# A mode has died out once it has decayed by this many factors of e.
_E_FOLDINGS = 8.0
# The cut-off lies this many times as far out as the last feature of the data.
_CLEARANCE_FACTOR = 2.0


def cut_off_from_data(instance: Instance, axis: int, side: int, length: float) -> float:
    """Return a cut-off beyond every narrow feature, and beyond most of the variation of each term that levels off.

    The result is a distance from the origin. It is zero if the known functions ask for no cut-off.
    """
    terms = _terms_along(instance, axis)
    if not terms:
        return 0.0
    sign = 2 * side - 1
    distances = [
        *_distances_of_variation(instance, terms, axis, sign, length),
        *_distances_of_narrow_features(instance, terms, axis, sign, length),
    ]
    return _CLEARANCE_FACTOR * max(distances, default=0.0)


def _terms_along(instance: Instance, axis: int) -> tuple[sp.Expr, ...]:
    """Return the known functions of one coordinate that occur in the statements, the outputs or the guess."""
    problem = instance.problem
    expressions = [output.expression for output in problem.outputs.values()]
    expressions += [expression for _, expression in problem.guess]
    # A known switch may choose between branches that hold unknowns, so each one is added as a step function.
    switches = all_switches(*expressions, *problem.structure.expressions())
    steps = [sp.Heaviside(switch) for switch in switches if not jets_of(switch)]
    groups = [known_terms_in(problem.structure, expressions + steps), *map(known_terms, instance.program.statements)]
    coordinate = problem.structure.coordinates[axis]
    return tuple({term for group in groups for term in group if term.has(coordinate)})


def _distances_of_variation(
    instance: Instance, terms: tuple[sp.Expr, ...], axis: int, sign: int, length: float
) -> list[float]:
    """Return the sampled distances at which some term that levels off has not yet done so."""
    distances = length * _DISTANCES
    points = points_on_generic_line(instance.geometry.box, axis, sign * distances)
    values = np.abs(instance.evaluate_known(terms, points))  # (term, distance)
    deviations = np.nan_to_num(np.abs(values - values[:, -1:]), posinf=0)
    in_domain = sign * instance.geometry.finite_end(axis) <= distances
    variation = (deviations * in_domain).max(axis=1, keepdims=True)
    is_varying = (deviations > _LEVELED_FRACTION * variation) & in_domain
    levels_off = ~is_varying[:, distances > length * _MAX_FEATURE_DISTANCE].any(axis=1)
    return distances[is_varying[levels_off].any(axis=0)].tolist()


def _distances_of_narrow_features(
    instance: Instance, terms: tuple[sp.Expr, ...], axis: int, sign: int, length: float
) -> list[float]:
    """Return the distances at which an argument inside the terms has a pronounced minimum of its magnitude."""
    arguments = inner_arguments(terms, instance.problem.structure.coordinates)
    if not arguments:
        return []

    def arguments_at(log_distances: Array) -> Array:
        points = points_on_generic_line(instance.geometry.box, axis, sign * np.exp(log_distances))
        return instance.evaluate_known(arguments, points)

    log_range = np.log(length * _DISTANCES[None, [0, -1]])
    found = locate_on_box(arguments_at, log_range)
    distances = np.exp(found.points[:, 0])
    at_halves = np.abs(arguments_at(np.log(distances / 2)))[found.functions, np.arange(len(distances))]
    is_feature = (found.least < _MIN_DEPTH_RATIO * at_halves) & (distances < length * _MAX_FEATURE_DISTANCE)
    is_periodic = np.bincount(found.functions, is_feature) > _MAX_MINIMA
    return distances[is_feature & ~is_periodic[found.functions]].tolist()


def cut_off_from_operator(instance: Instance, axis: int, side: int, length: float) -> float:
    """Return the distance over which a linear operator's slowest decaying mode dies out, or zero if no mode decays.

    The modes are exp(s*x), where s is a root of the characteristic polynomial at each distance. In an eigenproblem the
    eigenvalue is not yet known, so |s| stands in for the rate of decay.
    """
    geometry = instance.geometry
    sign = 2 * side - 1
    distances = length * _DISTANCES
    # The mode has the longest wave that fits along each finite axis, and grows once by e over the span of time.
    is_finite = ~np.isin(range(len(geometry.box)), list(dict(geometry.infinite)))
    rates = 1j * np.pi / geometry.lengths * is_finite
    if geometry.time is not None:
        rates[geometry.time] = 1 / geometry.lengths[geometry.time]
    points = points_on_generic_line(instance.geometry.box, axis, geometry.finite_end(axis) + sign * distances)
    roots = LinearizedOperator(instance, geometry.box, None).roots(points, axis, rates)
    decay_rates = np.abs(roots) if instance.problem.eigen else -sign * roots.real
    if instance.program.constraints:
        return _cut_off_with_constraint(decay_rates.max(axis=1, initial=0), distances, instance.problem.tol)
    decays = decay_rates * distances[-1] > 1
    slowest = np.where(decays, decay_rates, np.inf).min(axis=1, initial=np.inf)
    return _first_or_zero(distances[np.isfinite(slowest) & (slowest * distances > _E_FOLDINGS)])


def _cut_off_with_constraint(decay_rates: Array, distances: Array, tol: float) -> float:
    """Return the distance at which a mode with these local rates of decay has fallen well below `tol`, or zero.

    This is for a problem with an integral constraint, such as the normalisation of a density. At a nearer cut-off, the
    far condition would contradict the constraint.
    """
    e_foldings_per_step = decay_rates * distances * np.log(distances[1] / distances[0])
    # For a power of the distance, this product is the exponent. Only a larger one counts as exponential decay.
    is_exponential = decay_rates * distances > _E_FOLDINGS / 2
    e_foldings = np.cumsum(e_foldings_per_step * is_exponential) - e_foldings_per_step
    return _first_or_zero(distances[e_foldings > _E_FOLDINGS - np.log(tol)])


def _first_or_zero(values: Array) -> float:
    return float(values[0]) if len(values) else 0.0

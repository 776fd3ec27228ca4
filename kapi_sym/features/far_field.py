"""How far out an infinite range has anything in it: the features of its data, and the reach of its operator."""

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.compiler.program import Instance
from kapi_sym.features.data.known_terms import known_terms, terms_in
from kapi_sym.features.operator.characteristics import LinearizedOperator
from kapi_sym.language.calculus import all_switches, jets_of
from kapi_sym.quadrature.locator import critical_points

_DISTANCES = np.geomspace(1e-15, 1e15, 241)  # from the finite end or the origin, in natural lengths
_FARTHEST = 1e12  # natural lengths: an argument that is least beyond this only falls off
_MOST_PLACES = 20  # with more, an argument is periodic
_SETTLED = 0.01  # of a term's variation
_E_FOLDINGS = 8.0
_CLEAR = 2.0


def line_along(instance: Instance, axis: int, x: Array) -> Array:
    """With the other coordinates off their middles, where a symmetric term could vanish."""
    box = instance.geometry.box
    return np.where(np.arange(len(box)) == axis, x.reshape(-1, 1), box[:, 0] + 0.37 * np.diff(box)[:, 0])


def data_reach(instance: Instance, axis: int, side: int, length: float) -> float:
    """A cut-off beyond every narrow feature, and beyond most of the variation of each term that levels off."""
    distances, farthest = length * _DISTANCES, length * _FARTHEST
    coordinates, sign = instance.problem.structure.coordinates, 2 * side - 1
    outputs = [each.expression for each in instance.problem.outputs.values()]
    outputs += [expression for _, expression in instance.problem.guess]
    stated = [*outputs, *instance.problem.structure.expressions()]
    switches = [sp.Heaviside(each) for each in all_switches(*stated) if not jets_of(each)]  # a branch may hold unknowns
    groups = [terms_in(instance.problem.structure, outputs + switches), *map(known_terms, instance.program.statements)]
    terms = tuple({term for group in groups for term in group if term.has(coordinates[axis])})
    if not terms:
        return 0.0
    values = np.abs(instance.known(terms, line_along(instance, axis, sign * distances)))
    gaps = np.nan_to_num(np.abs(values - values[:, -1:]), posinf=0)
    own = sign * instance.geometry.anchor(axis) <= distances
    varying = (gaps > _SETTLED * (gaps * own).max(axis=1, keepdims=True)) & own
    places = distances[varying[~varying[:, distances > farthest].any(axis=1)].any(axis=0)].tolist()
    if arguments := inner_arguments(terms, coordinates):

        def on_ladder(logs: Array) -> Array:
            return instance.known(arguments, line_along(instance, axis, sign * np.exp(logs)))

        least = np.exp(critical_points(on_ladder, np.log(distances[None, [0, -1]]))[0][0])
        sizes = np.abs(on_ladder(np.log(np.outer([1, 0.5], least)).ravel())).reshape(len(arguments), 2, -1)
        least = least[(sizes[:, 0] < 0.5 * sizes[:, 1]).any(axis=0) & (least > distances[8]) & (least < farthest)]
        places += least.tolist() * (len(least) <= _MOST_PLACES)
    return _CLEAR * max(places, default=0.0)


def operator_reach(instance: Instance, axis: int, side: int, length: float) -> float:
    """The distance over which a linear operator's slowest mode that decays outwards has all but gone; or zero.

    With an eigenvalue that is not known yet, it is the length on which the operator's own solutions vary.
    """
    geometry, sign, distances = instance.geometry, 2 * side - 1, length * _DISTANCES
    rates = 1j * np.pi / geometry.lengths * ~np.isin(range(len(geometry.box)), list(dict(geometry.infinite)))
    if geometry.time is not None:
        rates[geometry.time] = 1 / geometry.lengths[geometry.time]
    points = line_along(instance, axis, geometry.anchor(axis) + sign * distances)
    roots = LinearizedOperator(instance, geometry.box, None).roots(points, axis, rates)
    decay = np.abs(roots) if instance.problem.eigen else -sign * roots.real
    if instance.program.constraints:
        return _reach_of_density(decay.max(axis=1, initial=0), distances, instance.problem.tol)
    slowest = np.where(decay * distances[-1] > 1, decay, np.inf).min(axis=1, initial=np.inf)
    return float(np.append(distances[np.isfinite(slowest) & (slowest * distances > _E_FOLDINGS)], 0.0)[0])


def _reach_of_density(decay: Array, distances: Array, tol: float) -> float:
    """Where a mode has fallen well below tol. Any nearer, a far condition would contradict the normalising integral."""
    per_step = decay * distances * np.log(distances[1] / distances[0])
    exponential = decay * distances > _E_FOLDINGS / 2  # a power of the distance gives less
    e_foldings = np.cumsum(per_step * exponential) - per_step
    return float(np.append(distances[e_foldings > _E_FOLDINGS - np.log(tol)], 0.0)[0])

"""This module decides whether the separable solver applies to a problem, and cuts the domain into blocks for it.

An axis gets a break wherever something changes abruptly along it: the shape of the domain, a formula in the equations,
a formula in a condition, or the part of the boundary on which a condition holds.
"""

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.separable.model import NotSeparable, SeparableModel
from kapi_sym.features.subdomains import cuts_along
from kapi_sym.geometry.blocks import divide_into_blocks
from kapi_sym.language.calculus import all_switches, expand_held, sole_coordinate, symbols_in
from kapi_sym.model.settings import is_curve_feature

# Only least squares has the hyperparameters whose names start like this.
_LEAST_SQUARES_PREFIXES = ("peak", "curve", "corner", "split", "radius", "ratio")
# Each break costs the end functions of a plane, and several terms. With more blocks than this, they would dominate.
_MAX_BLOCKS = 2000


def separable_model(instance: Instance) -> SeparableModel:
    """Return the separable solver's model of a problem, or raise `NotSeparable`."""
    structure = instance.problem.structure
    settings = instance.problem.settings
    if len(instance.geometry.space) < 2:
        raise NotSeparable("the problem does not have several coordinates in space")
    if structure.nonlocal_terms or structure.constants or structure.singular or instance.dividers is not None:
        raise NotSeparable("the problem has nonlocal terms, unknown constants, singular functions or curved interfaces")
    if settings.distribution != "graded" or any(map(is_curve_feature, settings.features)):
        raise NotSeparable("the user chose the kernels")
    if any(name.startswith(_LEAST_SQUARES_PREFIXES) for name in [*settings.hyperparameters, *settings.bounds]):
        raise NotSeparable("the user set a hyperparameter of a peak or a chart")
    blocks = divide_into_blocks(instance.geometry.spatial, [_cuts(instance, axis) for axis in instance.geometry.space])
    if blocks is None or not 0 < blocks.inside.sum() <= _MAX_BLOCKS:
        raise NotSeparable("the domain is not a union of a few boxes")
    return SeparableModel(instance, blocks)


def _cuts(instance: Instance, axis: int) -> Array:
    """Return the places along one axis at which an equation, a condition or the initial data changes."""
    structure = instance.problem.structure
    coordinates = structure.coordinates
    known = {*coordinates, *structure.parameters}
    switches = list(structure.switches.get(axis, ()))
    for condition in structure.conditions:
        comparisons = [test for test in condition.place.narrowing if not isinstance(test, sp.Eq)]
        of_place = all_switches(sp.Piecewise((1, sp.And(*comparisons)), (0, True))) if comparisons else []
        if any(len(switch.free_symbols & {*coordinates}) > 1 for switch in of_place):
            raise NotSeparable("a condition holds on a part of the boundary that is not a rectangle")
        for switch in [*of_place, *all_switches(*map(expand_held, condition.equations))]:
            if symbols_in(switch) <= known and sole_coordinate(switch, coordinates) == coordinates[axis]:
                switches.append(switch)
    return np.asarray(cuts_along(instance, axis, tuple(dict.fromkeys(switches))))

"""Converts between the separable solver's states and the functions that the rest of the package uses."""

import functools
import itertools

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.field import Field, Function
from kapi_sym.discretization.ansatz.product import ProductPatch
from kapi_sym.discretization.separable.galerkin import Galerkin
from kapi_sym.discretization.separable.segment import Segment, point_count
from kapi_sym.discretization.separable.space import Axis, Grid, Space
from kapi_sym.discretization.task import Task
from kapi_sym.kernels.product import ProductGraded
from kapi_sym.linalg.kronecker import apply_factors

# Decomposing a segment's kernels takes about this many operations times the cube of their number.
_SEGMENT_FLOPS = 100
# A solve holds an array on the grid for each derivative in its equations, and about this many more.
_OTHER_ARRAYS = 12


def discretize(task: Task, graded: ProductGraded) -> Galerkin:
    """Build the functions of a layout, after checking that the budget allows them."""
    model = task.separable
    assert model is not None
    task.budget.check_kernels(graded.size(task.boxes))
    arrays = len(task.instance.program.interior.jets) + _OTHER_ARRAYS
    memory = 8.0 * arrays * graded.total(point_count)
    task.budget.check_memory(memory)
    layouts = [list(itertools.chain(*of_axis)) for of_axis in graded.segments]
    task.budget.check_time(_SEGMENT_FLOPS * sum(layout.kernel_count**3.0 for of_axis in layouts for layout in of_axis))

    segment = functools.cache(Segment)  # The axes of a cube often have the same layout.
    periodic = model.geometry.periodic
    axes = [Axis(list(map(segment, of_axis)), axis in periodic) for axis, of_axis in enumerate(layouts)]
    galerkin = Galerkin(model.subdivided(graded.segments), Space(axes, model.continuities, model.volume_factors))
    task.budget.reserve(galerkin, memory)
    return galerkin


def patches_of(galerkin: Galerkin) -> list[ProductPatch]:
    """Return one patch for each block."""
    blocks = galerkin.model.blocks
    return [
        ProductPatch(
            blocks.box(block), tuple(axis.segments[k].basis for axis, k in zip(galerkin.space.axes, block, strict=True))
        )
        for block in np.argwhere(blocks.inside).tolist()
    ]


def patch_coefficients(galerkin: Galerkin, states: Array) -> list[Array]:
    """Return the coefficients (..., unknown, function) of states (..., degree of freedom) on each of `patches_of`."""
    space = galerkin.space
    by_patch = []
    for block in np.argwhere(galerkin.model.blocks.inside).tolist():
        pairs = list(zip(space.axes, block, strict=True))
        by_unknown = []
        for continuity, tensor in zip(space.continuities, space.split(states), strict=True):
            dofs = [axis.dofs_in(continuity, range(k, k + 1)) for axis, k in pairs]
            expansions = [axis.expansion(continuity, k)[:, used] for (axis, k), used in zip(pairs, dofs, strict=True)]
            on_block = tensor[(slice(None),) * (states.ndim - 1) + np.ix_(*dofs)]
            by_unknown.append(apply_factors(expansions, on_block).reshape(*states.shape[:-1], -1))
        by_patch.append(np.stack(by_unknown, axis=-2))
    return by_patch


def field_of(galerkin: Galerkin, state: Array) -> Field:
    """Return a state as a field with one patch for each block."""
    coefficients = [on_patch.ravel() for on_patch in patch_coefficients(galerkin, state)]
    return Field(galerkin.model.instance, patches_of(galerkin), coefficients)


def values_on(grid: Grid, function: Function, unknown_count: int) -> Array:
    """Return the values (unknown, *grid.shape) of a function on a grid."""
    if isinstance(function, Field) and function.is_separable:
        values = np.zeros((unknown_count, *grid.shape), function.coefficients[0].dtype)
        covered = 0
        for patch, coefficients in zip(function.patches, function.coefficients, strict=True):
            assert isinstance(patch, ProductPatch)
            ranges = [
                slice(*np.searchsorted(line.points, ends)) for line, ends in zip(grid.lines, patch.box, strict=True)
            ]
            if all(at.stop > at.start for at in ranges):
                tables = [
                    axis.table(line.points[at]) for axis, line, at in zip(patch.axes, grid.lines, ranges, strict=True)
                ]
                for unknown, tensor in enumerate(coefficients.reshape(-1, *patch.shape)):
                    values[unknown][tuple(ranges)] = apply_factors(tables, tensor)
                covered += values[0][tuple(ranges)].size
        if covered == grid.size:  # Otherwise the field belongs to a problem with another shape.
            return values
    return function.jets(grid.points, ((0,) * len(grid.shape),))[:unknown_count, 0].reshape(-1, *grid.shape)


def state_of(galerkin: Galerkin, function: Function) -> Array:
    """Return the state that is nearest to a function. It need not meet the conditions."""
    by_box = [values_on(grid, function, len(galerkin.values)) for grid in galerkin.boxes]
    pieces = [
        (grid, slot, np.nan_to_num(values[slot.unknown]))
        for grid, values in zip(galerkin.boxes, by_box, strict=True)
        for slot in galerkin.values
    ]
    return np.asarray(galerkin.space.project(pieces, by_box[0].dtype.type) * (galerkin.is_free | galerkin.is_fixed))

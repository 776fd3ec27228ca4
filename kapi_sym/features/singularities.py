"""The functions that behave as a steady plane solution does at its corners, at jumps in its data, and in its holes.

Their coefficients are left to the least squares, so a function that is not needed does no harm.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.compiler.program import Instance
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.task import Task
from kapi_sym.features.curves import enclosures
from kapi_sym.features.junctions import Junction, junctions, pivots, values_along
from kapi_sym.features.operator.characteristics import laplacian_unknowns
from kapi_sym.features.wedges import BLUNT, Surroundings
from kapi_sym.geometry.outline import Vertex
from kapi_sym.kernels.corners import Corner
from kapi_sym.kernels.graded import Graded

Term = tuple[float, float, int]  # a corner function's power, mirror and logs

_HIGHEST_POWER = 4.2  # a smoother term the kernels follow themselves
_HIGHEST_BESSEL = 9.4  # the same for waves, whose terms grow with the wavenumber
_SLIT = 1.999 * math.pi  # an opening at which a corner function's cut would lie on the boundary
_POLES = 6
_LOCAL = 8.0  # spacings within which the kernels can cancel a corner function
_IN_LAYER = 0.1  # of the domain: a corner is in a layer if that reach is less
_JUMP = 0.1  # times tol: a smaller mismatch in the data does not show
_WELL_INSIDE = 0.3  # of a hole's half-width: poles nearer its edge would be features themselves
_JUMP_DEGREES = 2  # powers of r beyond the leading one; with fewer, the cavity needs three times the kernels


class Frame(NamedTuple):
    x: float
    y: float
    heading: float
    scale: float
    bend: float

    def corners(self, terms: list[Term], unknown: int) -> list[Corner]:
        """The real and the imaginary part of each term."""
        return [Corner(*self, power, mirror, logs, part, unknown) for power, mirror, logs in terms for part in (0, 1)]


class Singularities(NamedTuple):
    corners: tuple[Corner, ...]
    jumps: list[Array]  # where the data is discontinuous
    unmatched: list[Array]  # singular corners with no known functions
    breaks: list[Array]  # where a condition changes along a smooth piece


def singularities(task: Task, graded: Graded, breaks: Array) -> Singularities:
    """`breaks` are boundary points, other than vertices, where the data is not smooth."""
    instance = task.instance
    if not instance.geometry.pieces:
        return Singularities((), [], [], [])
    data = np.hstack([values_along(instance, piece, np.linspace(0, 1, 9)) for piece in instance.geometry.pieces])
    sizes, orders = np.abs(np.nan_to_num(data, posinf=0, neginf=0)).max(axis=1), instance.program.orders.max(axis=1)
    corners, jumps, changes = list[Corner](), [], []
    has_materials = len(task.cells) > 1
    unmatched = _material_corners(task)
    for vertex, before, after in junctions(instance, breaks, task.boxes):
        check_time()
        if any(largest(vertex.point - point) < instance.geometry.gap for point in unmatched):
            continue
        frame = _frame(instance, vertex, graded.axis_spacing_at(vertex.point[None]).max())
        harmonic = laplacian_unknowns(instance, vertex.point + 10 * instance.geometry.gap * vertex.direction(0.5))
        mixed = np.isnan(before) != np.isnan(after)
        singular = _is_singular(Junction(vertex, before, after))
        if singular and (
            vertex.opening > _SLIT or (has_materials and len(Surroundings(instance, vertex.point).changes))
        ):
            harmonic = []
        for unknown in harmonic:
            bessel = (unknown, 0) in instance.program.interior.slots
            corners += frame.corners(_harmonic_terms(vertex.opening, mixed[unknown], frame.bend > 0, bessel), unknown)
        changes += [vertex.point] * (vertex.opening == math.pi and vertex.pieces[0] < 0)
        jumping = np.abs(before - after) > _JUMP * task.tol * np.maximum(sizes, np.fmax(np.abs(before), np.abs(after)))
        if jumping.any():
            jumps.append(vertex.point)
            for unknown, order in enumerate(orders):  # one of lower order, such as a pressure, is more singular
                only_laplacian = unknown in harmonic and all(
                    sum(j.orders) in (0, 2) for j in instance.program.interior.jets
                )
                terms = [(0.0, 0.0, 1), (1.0, 0.0, 1)] if only_laplacian else _jump_terms(order - orders[jumping].max())
                corners += frame.corners(terms, unknown)
        elif singular and len(harmonic) < len(orders):
            unmatched.append(vertex.point)
    return Singularities(tuple(dict.fromkeys([*corners, *_multipoles(instance)])), jumps, unmatched, changes)


def singular_corners(task: Task) -> list[Array]:
    """All at which the gradient may be infinite, for a solution with no corner functions."""
    found = junctions(task.instance, np.empty((0, 2)), [])
    return [*_material_corners(task), *(each.vertex.point for each in found if _is_singular(each))]


def _material_corners(task: Task) -> list[Array]:
    points = pivots(task.instance) if len(task.cells) > 1 else ()
    return [point for point in points if Surroundings(task.instance, point).is_material_corner]


def _is_singular(junction: Junction) -> bool:
    vertex, before, after = junction
    return vertex.is_reentrant or bool((np.isnan(before) != np.isnan(after)).any() and vertex.opening > BLUNT)


def _frame(instance: Instance, vertex: Vertex, spacing: float) -> Frame:
    """With the branch cut stopping short of any other part of the region.

    In a layer the cut is short too, so that the functions level off where the kernels could no longer cancel them.
    """
    geometry = instance.geometry
    scale, steps = float(np.linalg.norm(geometry.lengths)), np.geomspace(1e-6, 1, 2000)
    again = np.flatnonzero(geometry.solid.level(vertex.point - scale * steps[:, None] * vertex.direction(0.5)) < 0)
    is_between_materials = vertex.pieces[0] < 0 and vertex.opening < math.pi
    # There the region goes on behind the corner, but the function serves only the material ahead.
    bend = 2 / steps[again[0]] if len(again) and not is_between_materials else 0.0
    if _LOCAL * spacing < _IN_LAYER * scale:
        bend = max(bend, scale / (_LOCAL * spacing))
    return Frame(
        float(vertex.point[0]), float(vertex.point[1]), vertex.heading + vertex.opening / 2, scale, float(bend)
    )


def _harmonic_terms(opening: float, mixed: bool, bent: bool, bessel: bool) -> list[Term]:
    """The harmonic functions that vanish, or have no flux, on the two edges. A whole power comes with a logarithm.

    With `bessel`, the equation has a term in the unknown itself, which multiplies each by a series in r**2.
    """
    powers = {round((k - mixed / 2) * math.pi / opening, 12) for k in range(1, 20)}
    powers |= {power + k for power in powers for k in (1, 2) if bent and power % 1}  # which bending mixes in
    terms = [(power, 0.0, int(power % 1 == 0)) for power in sorted(powers) if power <= _HIGHEST_POWER]
    series = [(power + k, float(k), 0) for power in sorted(powers) if bessel and power % 1 for k in range(5)]
    return terms + [term for term in series if term[0] + term[1] <= _HIGHEST_BESSEL]


def _jump_terms(lowest: int) -> list[Term]:
    """Low harmonics of the angle, and of the angle itself, times r**lowest and the next few powers of r."""
    terms: list[Term] = []
    for step in range(_JUMP_DEGREES + 1):
        degree = int(lowest) + step
        for turns in range(degree % 2, 3 + 2 * step - (lowest < 0), 2):
            power, mirror = (degree + turns) / 2, (degree - turns) / 2
            fewest = int(mirror >= 0)  # without a logarithm that would be a polynomial, which the kernels hold
            for logs in range(fewest, fewest + 1 + bool(step)):
                terms += [(power, mirror, logs), *([(mirror, power, logs)] if logs and turns and step else [])]
    return terms


def _multipoles(instance: Instance) -> Iterator[Corner]:
    """Continued into a hole, the solution is singular; a logarithm and poles at the middle take most of that."""
    holes = list(enclosures(instance))
    for shape in instance.geometry.holes:
        middle, half = shape.bounds().mean(axis=1), np.diff(shape.bounds())[:, 0] / 2
        if shape.level(middle[None])[0] < -_WELL_INSIDE * half.min():
            holes.append((middle, half))
    for middle, half in holes:
        frame = Frame(float(middle[0]), float(middle[1]), 0.0, float(half.min()), 0.0)
        harmonic = laplacian_unknowns(instance, middle + half * [1.001, 0])
        for unknown in range(len(instance.problem.unknowns)):
            mirrors = (0.0,) if unknown in harmonic else (0.0, 1.0)
            yield frame.corners([(0.0, 0.0, 1)], unknown)[0]  # the imaginary part has a cut
            yield from frame.corners([(-k, mirror, 0) for k in range(1, _POLES + 1) for mirror in mirrors], unknown)

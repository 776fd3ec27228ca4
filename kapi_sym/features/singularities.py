"""This module chooses singular functions that are added to the kernels of a steady 2D problem, as extra columns.

The method is known as enrichment with singular functions. With z the complex position relative to a point, each
*corner function* is the real or the imaginary part of

    z**power * conj(z)**mirror * log(z)**logs.

They are added in three kinds of place:

- At a corner where the highest derivatives form a Laplacian, they are the harmonic functions of that corner
  (Grisvard, *Elliptic Problems in Nonsmooth Domains*).
- At a jump in the Dirichlet data, they are a general set of low powers of r and low harmonics of the angle.
- In a hole, they are a logarithm and poles at its centre.

Least squares finds their coefficients, so a function that is not needed does no harm. A singular corner whose
functions are not known is reported, so that it can get a wedge of log-polar kernels instead.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.compiler.instance import Instance
from kapi_sym.current_budget import check_time
from kapi_sym.discretization.task import Task
from kapi_sym.features.curves import Inclusion, inclusions
from kapi_sym.features.junctions import Junction, corner_candidates, dirichlet_values_along, find_junctions
from kapi_sym.features.operator.characteristics import laplacian_unknowns
from kapi_sym.features.wedges import MIN_MIXED_SINGULAR_OPENING, CornerSurroundings
from kapi_sym.geometry.cells import SIDE_TEST_OFFSET
from kapi_sym.geometry.outline import Vertex
from kapi_sym.kernels.corners import Corner
from kapi_sym.kernels.graded import Graded

# A harmonic function with a higher power of r is so smooth that the kernels represent it themselves.
_MAX_HARMONIC_POWER = 4.2
# This is the same limit for the terms of a Bessel series. It is higher because those grow with the wavenumber.
_MAX_BESSEL_POWER = 9.4
# Exponents are rounded to this many decimals, so that one that should be an integer is exactly that.
_EXPONENT_DECIMALS = 12
# At a wider opening than this, in radians, the branch cut of a corner function would lie on the boundary.
_SLIT_OPENING = 1.999 * math.pi
# The kernels can cancel a corner function within this many of their spacings from the corner.
_CANCELLATION_SPACINGS = 8.0
# A corner lies in a layer if that distance is less than this fraction of the domain's diagonal.
_LAYER_FRACTION = 0.1
# The line behind a corner is searched for the domain at these distances, as fractions of the domain's diagonal.
_CUT_SAMPLES = np.geomspace(1e-6, 1, 2000)

# A jump in the data does not show if it is below this fraction of tol, relative to the size of the data.
MIN_JUMP = 0.1
# That size is measured at this many points on each piece of the boundary.
_SIZE_SAMPLES = 9
# A jump gets this many powers of r beyond the leading one. With fewer, the driven cavity needs three times the kernels.
_EXTRA_JUMP_DEGREES = 2

# A hole gets poles up to this order.
_MAX_POLE_ORDER = 6
# It gets them only if its centre is this many half-widths inside it. Nearer to its edge, they would be features.
_MIN_POLE_DEPTH = 0.3


class Singularities(NamedTuple):
    """The singular places of a steady 2D problem, with the functions that represent them."""

    corner_functions: tuple[Corner, ...]
    data_jumps: list[Array]  # At these boundary points the Dirichlet data is discontinuous.
    wedge_corners: list[Array]  # These corners are singular, and their functions are not known.
    condition_changes: list[Array]  # At these points of a smooth boundary, a condition changes or its data is rough.


class _Term(NamedTuple):
    """The complex function z**power * conj(z)**mirror * log(z)**logs."""

    power: float
    mirror: float
    logs: int


class _Frame(NamedTuple):
    """The complex coordinate z of one point's functions. The fields are the first five of `Corner`."""

    x: float
    y: float
    heading: float  # This is the direction of the real axis. The branch cut runs the opposite way.
    scale: float  # This is the unit of length.
    bend: float  # The branch cut has length scale/bend, so it is infinite if this is zero.

    def functions(self, terms: list[_Term], unknown: int) -> list[Corner]:
        """Return the real and the imaginary part of each term, as corner functions of one unknown."""
        return [
            Corner(*self, term.power, term.mirror, term.logs, imaginary, unknown)
            for term in terms
            for imaginary in (0, 1)
        ]


def find_singularities(task: Task, graded: Graded, breaks: Array) -> Singularities:
    """Return the singular places and the corner functions of a problem. There are none unless it is in 2D.

    `breaks` are the boundary points, other than vertices, at which the data is not smooth.
    """
    instance = task.instance
    if not instance.geometry.pieces:
        return Singularities((), [], [], [])
    data_sizes = _dirichlet_data_sizes(instance)
    functions: list[Corner] = []
    data_jumps = []
    condition_changes = []
    wedge_corners = _material_corners(task)
    for junction in find_junctions(instance, breaks, task.boxes):
        check_time()
        vertex = junction.vertex
        if any(max_abs(vertex.point - point) < instance.geometry.tolerance for point in wedge_corners):
            continue
        frame = _frame_at(instance, vertex, graded.axis_spacing_at(vertex.point[None]).max())
        harmonic_unknowns = _harmonic_unknowns(task, junction)
        for unknown in harmonic_unknowns:
            has_value_term = (unknown, 0) in instance.program.interior.slots
            terms = _harmonic_terms(vertex.opening, junction.is_mixed[unknown], frame.bend > 0, has_value_term)
            functions += frame.functions(terms, unknown)
        if vertex.opening == math.pi and not _is_outline_vertex(vertex):
            condition_changes.append(vertex.point)

        sizes = np.maximum(data_sizes, np.fmax(np.abs(junction.before), np.abs(junction.after)))
        has_jump = np.abs(junction.before - junction.after) > MIN_JUMP * task.tol * sizes
        if has_jump.any():
            data_jumps.append(vertex.point)
            functions += _jump_functions(instance, frame, has_jump, harmonic_unknowns)
        elif _is_singular(junction) and len(harmonic_unknowns) < len(instance.program.orders):
            wedge_corners.append(vertex.point)
    functions += _hole_functions(instance)
    return Singularities(tuple(dict.fromkeys(functions)), data_jumps, wedge_corners, condition_changes)


def singular_corners(task: Task) -> list[Array]:
    """Return every corner at which the gradient may be infinite. This is for a solve that has no corner functions."""
    junctions = find_junctions(task.instance, np.empty((0, 2)), [])
    return [*_material_corners(task), *(junction.vertex.point for junction in junctions if _is_singular(junction))]


def _dirichlet_data_sizes(instance: Instance) -> Array:
    """Return the largest finite magnitude of each unknown's Dirichlet data, or zero if it has none."""
    fractions = np.linspace(0, 1, _SIZE_SAMPLES)
    data = np.hstack([dirichlet_values_along(instance, piece, fractions) for piece in instance.geometry.pieces])
    return np.abs(np.nan_to_num(data, posinf=0, neginf=0)).max(axis=1)


def _material_corners(task: Task) -> list[Array]:
    """Return the interior points at which materials meet in a corner."""
    if len(task.cells) <= 1:
        return []
    instance = task.instance
    return [point for point in corner_candidates(instance) if CornerSurroundings(instance, point).is_material_corner]


def _is_outline_vertex(vertex: Vertex) -> bool:
    """Return whether two pieces of the boundary meet at a vertex, as opposed to two conditions or two materials."""
    return vertex.pieces[0] >= 0


def _is_singular(junction: Junction) -> bool:
    """Return whether a corner is re-entrant, or is obtuse and has a Dirichlet condition on only one of its sides."""
    vertex = junction.vertex
    return vertex.is_reentrant or bool(junction.is_mixed.any() and vertex.opening > MIN_MIXED_SINGULAR_OPENING)


def _harmonic_unknowns(task: Task, junction: Junction) -> list[int]:
    """Return the unknowns that behave like harmonic functions at a corner.

    There are none at a singular corner that is the tip of a slit, or that holds more than one material.
    """
    instance = task.instance
    vertex = junction.vertex
    if _is_singular(junction):
        if vertex.opening > _SLIT_OPENING:
            return []
        if len(task.cells) > 1 and len(CornerSurroundings(instance, vertex.point).jump_angles):
            return []
    just_inside = vertex.point + SIDE_TEST_OFFSET * instance.geometry.tolerance * vertex.direction(0.5)
    return laplacian_unknowns(instance, just_inside)


def _frame_at(instance: Instance, vertex: Vertex, spacing: float) -> _Frame:
    """Return the frame of a corner, at which the kernels have this spacing. Its real axis bisects the corner.

    The branch cut stops short of any other part of the domain. In a layer it is short too, so that the functions level
    off where the kernels could no longer cancel them.
    """
    geometry = instance.geometry
    diagonal = float(np.linalg.norm(geometry.lengths))
    behind = vertex.point - diagonal * _CUT_SAMPLES[:, None] * vertex.direction(0.5)
    in_domain = np.flatnonzero(geometry.solid.level(behind) < 0)
    # Between materials the domain goes on behind the corner, but the function serves only the material in front.
    is_between_materials = not _is_outline_vertex(vertex) and vertex.opening < math.pi
    bend = 0.0
    if len(in_domain) and not is_between_materials:
        bend = 2 / _CUT_SAMPLES[in_domain[0]]  # The cut ends halfway to where the domain begins again.
    cancellation_radius = _CANCELLATION_SPACINGS * spacing
    if cancellation_radius < _LAYER_FRACTION * diagonal:
        bend = max(bend, diagonal / cancellation_radius)
    heading = vertex.heading + vertex.opening / 2
    return _Frame(float(vertex.point[0]), float(vertex.point[1]), heading, diagonal, float(bend))


def _harmonic_terms(opening: float, is_mixed: bool, has_finite_cut: bool, has_value_term: bool) -> list[_Term]:
    """Return the harmonic functions that meet homogeneous Dirichlet or Neumann conditions on a corner's two edges.

    The powers are k*pi/opening, or (k - 1/2)*pi/opening if the two conditions differ. An integer power comes with a
    logarithm. With `has_value_term`, the equation has a term in the unknown itself, as the Helmholtz equation does.
    Each function with a fractional power is then also multiplied by powers of r**2, as in a Bessel series.
    """
    offset = is_mixed / 2
    count = math.floor(_MAX_BESSEL_POWER * opening / math.pi + offset)
    powers = {round((k - offset) * math.pi / opening, _EXPONENT_DECIMALS) for k in range(1, count + 1)}
    if has_finite_cut:  # The map that shortens the cut mixes the next two powers into each fractional one.
        powers |= {power + k for power in powers if power % 1 != 0 for k in (1, 2)}
    harmonic_terms = []
    bessel_terms = []
    for power in sorted(powers):
        is_integer = power % 1 == 0
        if power <= _MAX_HARMONIC_POWER:
            harmonic_terms.append(_Term(power, 0.0, logs=1 if is_integer else 0))
        if has_value_term and not is_integer:
            bessel_terms += [_Term(power + k, float(k), 0) for k in range(math.ceil(_MAX_BESSEL_POWER / 2))]
    return harmonic_terms + [term for term in bessel_terms if term.power + term.mirror <= _MAX_BESSEL_POWER]


def _jump_functions(instance: Instance, frame: _Frame, has_jump: Array, harmonic_unknowns: list[int]) -> list[Corner]:
    """Return the functions of every unknown at a point where the data jumps for the unknowns in the mask `has_jump`."""
    orders = instance.program.orders.max(axis=1)
    has_only_even_orders = all(sum(jet.orders) in (0, 2) for jet in instance.program.interior.jets)
    functions = []
    for unknown, order in enumerate(orders):
        if unknown in harmonic_unknowns and has_only_even_orders:
            terms = [_Term(0.0, 0.0, 1), _Term(1.0, 0.0, 1)]  # These are log(z) and z*log(z).
        else:
            # An unknown with lower derivatives than the one that jumps, such as a pressure, is more singular.
            terms = _general_jump_terms(int(order - orders[has_jump].max()))
        functions += frame.functions(terms, unknown)
    return functions


def _general_jump_terms(lowest_degree: int) -> list[_Term]:
    """Return terms r**degree * exp(i*harmonic*angle) * log(z)**logs, for low harmonics and the first few degrees.

    The imaginary part of log(z) is the angle, which supplies the jump.
    """
    terms = []
    for extra_degree in range(_EXTRA_JUMP_DEGREES + 1):
        degree = lowest_degree + extra_degree
        max_harmonic = 2 * extra_degree + (1 if lowest_degree < 0 else 2)
        for harmonic in range(degree % 2, max_harmonic + 1, 2):
            power = (degree + harmonic) / 2
            mirror = (degree - harmonic) / 2
            # With no negative power and no logarithm, the term would be a polynomial, which the kernels represent.
            min_logs = 1 if mirror >= 0 else 0
            if extra_degree == 0:
                terms.append(_Term(power, mirror, min_logs))
                continue
            for logs in (min_logs, min_logs + 1):
                terms.append(_Term(power, mirror, logs))
                if logs > 0 and harmonic > 0:
                    terms.append(_Term(mirror, power, logs))
    return terms


def _hole_functions(instance: Instance) -> Iterator[Corner]:
    """Yield a logarithm and poles at the centre of each hole and each inclusion of another material.

    The solution is singular when it is continued into a hole, and these functions represent most of that.
    """
    holes = list(inclusions(instance))
    for shape in instance.geometry.holes:
        hole = Inclusion(shape.bounds().mean(axis=1), np.diff(shape.bounds())[:, 0] / 2)
        if shape.level(hole.center[None])[0] < -_MIN_POLE_DEPTH * hole.half_widths.min():
            holes.append(hole)
    for hole in holes:
        frame = _Frame(float(hole.center[0]), float(hole.center[1]), 0.0, float(hole.half_widths.min()), 0.0)
        harmonic_unknowns = laplacian_unknowns(instance, hole.point_outside)
        for unknown in range(len(instance.problem.unknowns)):
            # The imaginary part of the logarithm is left out, because its branch cut would cross the domain.
            real_logarithm, _ = frame.functions([_Term(0.0, 0.0, 1)], unknown)
            yield real_logarithm
            mirrors = (0.0,) if unknown in harmonic_unknowns else (0.0, 1.0)
            poles = [_Term(-order, mirror, 0) for order in range(1, _MAX_POLE_ORDER + 1) for mirror in mirrors]
            yield from frame.functions(poles, unknown)

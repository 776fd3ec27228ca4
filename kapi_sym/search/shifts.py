"""This module places the shift of the shift-and-invert Arnoldi method, so that it finds the requested eigenvalues.

On one layout an eigenproblem is a matrix polynomial in the eigenvalue, called a `Pencil`. Shift-and-invert finds all
its eigenvalues in a disc round the shift. The shift is moved and the disc is widened until the disc holds either the
eigenvalues nearest to the user's target or, with no target, the lowest ones.

"Low" refers to the *signed real part* `direction * value.real`, where `direction` is 1 if the spectrum runs off to the
right and -1 if it runs off to the left. The *gap* is the estimated distance between the first eigenvalues.
"""

import math
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.pencil import Mode, Pencil
from kapi_sym.features.operator.spectral_bounds import SpectralBounds

# This many eigenvalues are computed beyond the requested ones, to show where those end.
SPARE_MODES = 2
# A mode with a larger scaled residual is an artefact of the layout, and its eigenvalue cannot be trusted.
MAX_GENUINE_RESIDUAL = 0.03

# A shift that lay on an eigenvalue would drown the others. It is therefore moved off its target by this fraction of
# the gap, or of the disc's radius.
_SHIFT_OFFSET = 0.0137
# An eigenvalue is too close to the shift if its distance is below this fraction of that offset.
_TOO_CLOSE_FRACTION = 1e-3
# A lowered shift lies below the lowest eigenvalue by this fraction of the spread of those found, or of the gap.
_MARGIN_BELOW_LOWEST = 0.2
# Each probe for lower eigenvalues has a radius of this many times the range that has been searched so far.
_PROBE_GROWTH = 4.0
# The probes go on until they are this many gaps below the estimated lower bound.
_GAPS_BELOW_BOUND = 2
# The search fails if the shift or the number of modes still changes after this many solves.
_MAX_ADJUSTMENTS = 40
# Fewer than this many eigenvalues are added at once only to show that no lower one lies far from the real axis.
_MAX_EXTRA_MODES = 100


class ModeRequest(NamedTuple):
    """The modes that the user asked for, with what is known beforehand about the spectrum."""

    number: int
    near: complex | None  # This is the target. None asks for the lowest eigenvalues.
    bounds: SpectralBounds

    @property
    def first_shift(self) -> complex:
        """The shift to start from, which is just off the target or a little below the likely lowest eigenvalue."""
        bounds = self.bounds
        if self.near is not None:
            return self.near - _SHIFT_OFFSET * bounds.gap
        likely_lowest = min(max(bounds.lower_bound, 0.0), bounds.typical_lowest)
        return bounds.direction * (likely_lowest - (1 + _SHIFT_OFFSET) * bounds.gap)

    def sort_modes(self, modes: list[Mode]) -> list[Mode]:
        """Return the modes with the lowest first, or with the nearest to the target first."""
        target = self.near
        if target is None:
            return sorted(modes, key=lambda mode: self.bounds.direction * mode.value.real)
        return sorted(modes, key=lambda mode: abs(mode.value - target))

    def required_radius_factor(self, sorted_modes: list[Mode], shift: complex) -> float:
        """Return the factor by which the disc round the shift must grow, so that no lower eigenvalue lies outside it.

        The disc must reach the real part of the last requested mode, at the largest imaginary part that a low
        eigenvalue may have. A factor of 1 or less means that it already does.
        """
        last_requested = sorted_modes[: self.number][-1]
        needed_radius = np.hypot(last_requested.value.real - shift.real, self.bounds.max_imaginary)
        radius = max(abs(mode.value - shift) for mode in sorted_modes)
        return float(needed_radius / radius)


class _Disc(NamedTuple):
    """A disc in the complex plane, given by its centre and the number of eigenvalues that it must be sure to hold."""

    shift: complex
    size: int


def find_requested_modes(pencil: Pencil, request: ModeRequest, shift: complex) -> tuple[list[Mode], complex]:
    """Return the requested modes in order, followed by the spare ones, and the shift that found them.

    The search starts from `shift`. It raises `LinAlgError` if it does not end.
    """
    disc = _Disc(shift, request.number)
    for _ in range(_MAX_ADJUSTMENTS):
        pencil.shift_to(disc.shift)
        modes = pencil.nearest(disc.size + SPARE_MODES, disc.size)
        distances = np.abs([mode.value - disc.shift for mode in modes])
        sorted_modes = request.sort_modes(modes)
        if request.near is None:
            adjusted = _adjust_for_lowest(pencil, request, disc, sorted_modes, distances)
        else:
            adjusted = _adjust_for_target(request, disc, sorted_modes, distances)
        if adjusted is None:
            return sorted_modes, disc.shift
        disc = adjusted
    raise np.linalg.LinAlgError


def _adjust_for_lowest(
    pencil: Pencil, request: ModeRequest, disc: _Disc, sorted_modes: list[Mode], distances: Array
) -> _Disc | None:
    """Return a lower or a wider disc if this one may miss some of the lowest eigenvalues, and otherwise None."""
    lower_shift = _shift_below_lowest(pencil, request, sorted_modes, distances.max())
    if lower_shift is not None:
        return _Disc(lower_shift, disc.size)
    needed = _modes_in_wider_disc(pencil, len(sorted_modes), request.required_radius_factor(sorted_modes, disc.shift))
    if needed > disc.size:
        return _Disc(disc.shift, needed)
    return None


def _adjust_for_target(request: ModeRequest, disc: _Disc, sorted_modes: list[Mode], distances: Array) -> _Disc | None:
    """Return a moved or a wider disc if this one may miss an eigenvalue near the target, and otherwise None.

    `distances` are those of the eigenvalues from the shift, in increasing order.
    """
    assert request.near is not None
    radius = distances[-1]
    offset = abs(disc.shift - request.near)
    is_on_eigenvalue = distances[0] < _TOO_CLOSE_FRACTION * _SHIFT_OFFSET * radius
    if is_on_eigenvalue and offset < _SHIFT_OFFSET * radius / 2:
        return _Disc(request.near - _SHIFT_OFFSET * radius, disc.size)

    wider = _Disc(disc.shift, disc.size + SPARE_MODES)
    requested = sorted_modes[: request.number]
    # Only among the first `disc.size` eigenvalues is it certain that none was skipped.
    certain_radius = distances[: disc.size][-1]
    if max(abs(mode.value - disc.shift) for mode in requested) > certain_radius:
        return wider
    # The disc round the target that holds the requested eigenvalues should lie inside the disc round the shift.
    sticks_out = abs(requested[-1].value - request.near) + offset > radius
    if sticks_out and disc.size < 2 * request.number + SPARE_MODES:
        return wider
    return None


def _shift_below_lowest(pencil: Pencil, request: ModeRequest, sorted_modes: list[Mode], radius: float) -> float | None:
    """Return a shift below the lowest eigenvalue if any lies below the pencil's present shift, and otherwise None.

    The modes lie within `radius` of the shift. Rough solves at ever lower shifts search from there down to the
    estimated lower bound. All the values in this function are signed real parts.
    """
    bounds = request.bounds
    direction = bounds.direction
    shift = direction * pencil.shift.real
    found = [direction * mode.value.real for mode in sorted_modes]
    lowest = _lowest_genuine(sorted_modes, direction)
    searched_down_to = shift - radius
    # An eigenvalue below the bound shows that the bound is wrong. The probes go on while each finds one below itself.
    descending = lowest < min(shift, bounds.lower_bound)
    while descending or searched_down_to > bounds.lower_bound - _GAPS_BELOW_BOUND * bounds.gap:
        probe_radius = _PROBE_GROWTH * (max(found[0], shift) - searched_down_to)
        probe_shift = searched_down_to - probe_radius
        pencil.shift_to(direction * probe_shift)
        probed = _lowest_genuine(pencil.probe(1 + SPARE_MODES), direction)
        lowest = min(lowest, probed)
        searched_down_to = probe_shift - min(probe_radius, abs(probed - probe_shift))
        descending = probed < probe_shift
    if lowest < shift:
        return direction * (lowest - _MARGIN_BELOW_LOWEST * max(found[-1] - lowest, bounds.gap))
    return None


def _modes_in_wider_disc(pencil: Pencil, found: int, radius_factor: float) -> int:
    """Return how many modes a disc holds that is `radius_factor` times as wide as one that holds `found` modes.

    By Weyl's law the number grows as radius**(dimension/order). The result is zero if the disc need not grow, if too
    many modes would be added, or if the domain is infinite.
    """
    instance = pencil.task.instance
    exponent = len(instance.geometry.box) / max(instance.program.orders.max(), 1)
    extra = found * (radius_factor**exponent - 1)
    if 0 < extra < _MAX_EXTRA_MODES and not instance.geometry.infinite:
        return found + math.ceil(extra)
    return 0


def _lowest_genuine(modes: list[Mode], direction: int) -> float:
    """Return the lowest signed real part among the modes that are not artefacts, or infinity if there are none."""
    return min((direction * mode.value.real for mode in modes if mode.residual < MAX_GENUINE_RESIDUAL), default=np.inf)

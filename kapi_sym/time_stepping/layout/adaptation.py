"""Collects the kernel spacings that a run needs, and builds each new layout from them.

A target asks for a certain spacing, or a finer one, around a place on one spatial axis. A layout meets three sets:

- the state's targets, which `monitor.py` finds after every step;
- the held targets, which large residuals and rough data have asked for, and which are relaxed only gradually;
- the targets of the data in the current window of time (`forcing.py`).

A new layout costs a factorisation, so it is made to last. It is a little finer than the state needs. If layouts are
outgrown quickly, the state's targets are also padded, which means widened, so that a moving front stays among fine
kernels for longer.
"""

import math

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.transient.space import Space, wrapped_axes
from kapi_sym.kernels.density import Axis
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.lattice import Targets
from kapi_sym.time_stepping.forcing import Window
from kapi_sym.time_stepping.layout.families import Families

# Above this `spacing_ratio`, the step is accepted but the layout is replaced for the next one.
RENEWAL_RATIO = 1.0
# Above this one, the step is rejected and solved again on a finer layout.
REJECTION_RATIO = 1.15
# A layout's spacing is compared with a target at these multiples of its half-width from its place.
_BOTH_SIDES = np.array([[-0.5], [0.5]])

# These empirical constants give the coarsest layout for a tolerance of 10**-digits.
# The ratio of a kernel's width to the spacing (kappa) is _KAPPA_BASE + _KAPPA_PER_DIGIT * digits.
_KAPPA_BASE = 1.12
_KAPPA_PER_DIGIT = 0.11
# This many ghost kernels for each digit lie beyond each end of an axis, and a few more in 1D.
_GHOSTS_PER_DIGIT = 0.57
_EXTRA_GHOSTS_1D = 2
# Kappa and the ghost kernels are chosen for at least this many digits.
_MIN_DIGITS_FOR_KERNELS = 4
# Away from a target, the spacing grows by this fraction of the distance, divided by the digits.
_GROWTH_TIMES_DIGITS = 0.88
# Each axis has this many spacings for each digit, by dimension, and at least _MIN_SPACINGS.
_SPACINGS_PER_DIGIT = {1: 2.5, 2: 1.6}
_SPACINGS_PER_DIGIT_3D = 0.7
_MIN_SPACINGS = 2

# A new layout is finer than the state's targets by this factor. Spare kernels cost more in 2D and 3D.
_SAFETY_FACTOR_1D = 1.25
_SAFETY_FACTOR = 1.05
# A layout should last this many steps. A nonlinear problem renews its factorisations often anyway.
_LIFETIME_LINEAR = 20
_LIFETIME_NONLINEAR = 3
# The padding is halved after a layout that lasted more than this many lifetimes.
_LONG_LIFE_FACTOR = 4
# Padding starts at this many of the finest spacings.
_FIRST_PADDING = 2.0
# Padding may multiply the number of kernels by at most this.
_MAX_PADDING_COST = 1.4
# If the finest target has fallen to this fraction, the feature is sharpening and not only moving. Padding cannot help.
_SHARPENING_RATIO = 0.85

# A coarser layout is worth its factorisation if it has less than this fraction of the kernels.
_COARSENING_RATIO = 0.72
# In 1D it is also worth it if its finest spacing is this many times as wide. A deeply graded layout loses few of its
# kernels with its finest ones.
_MAX_OVERREFINEMENT = 4
# Each attempt to coarsen multiplies the held spacings by residual**-_RELAXATION_EXPONENT, within these limits.
_RELAXATION_EXPONENT = 0.25
_MIN_RELAXATION = 1.5
_MAX_RELAXATION = 4.0

# A refinement acts on the points whose error is above this fraction of the largest. A strong refinement, by a factor of
# at least _STRONG_REFINEMENT, is more selective.
_FLAG_FRACTION_MILD = 0.3
_FLAG_FRACTION_STRONG = 0.8
_STRONG_REFINEMENT = 3
# The refined zone extends to each side of a point by this many new spacings, and by at least this many old ones.
_REFINED_NEW_SPACINGS = 2
_REFINED_OLD_SPACINGS = 0.5
# An axis is refined only if its flagged fraction is within this factor of the least such fraction. A layer along a wall
# flags most of each axis that runs along the wall, but needs no finer kernels on those axes.
_MAX_FLAGGED_RATIO = 3


def uniform_distribution(base: Graded, tol: float) -> Graded:
    """Returns `base` with the uniform spacings, widths, growth and ghost kernels that suit the tolerance `tol`.

    With these, a graded lattice reproduces smooth functions to about `tol`, a local tolerance far below 1.
    """
    dimension = len(base.geometry.space)
    digits = -math.log10(tol)
    kernel_digits = max(digits, _MIN_DIGITS_FOR_KERNELS)
    num_spacings = max(_SPACINGS_PER_DIGIT.get(dimension, _SPACINGS_PER_DIGIT_3D) * digits, _MIN_SPACINGS)
    ghosts = math.ceil(_GHOSTS_PER_DIGIT * kernel_digits)
    if dimension == 1:
        ghosts += _EXTRA_GHOSTS_1D
    return base.replace(
        axes=tuple(Axis(float(length / num_spacings)) for length in base.geometry.lengths),
        kappa=_KAPPA_BASE + _KAPPA_PER_DIGIT * kernel_digits,
        growth=_GROWTH_TIMES_DIGITS / digits,
        ghosts=ghosts,
    )


def spacing_ratio(space: Space, targets: list[Targets]) -> float:
    """Returns the largest ratio of a layout's spacing to the target there. Above 1, the layout is too coarse."""
    ratios = []
    for axis, axis_targets in enumerate(targets):
        spacings = space.spacing_at(axis, axis_targets.places + _BOTH_SIDES * axis_targets.half_widths)
        ratios.append(float((spacings / axis_targets.spacings).max(initial=0)))
    return max(ratios)


class Adaptation:
    """The targets of one run. Changing them has no effect until `build_space` is called.

    An axis is always given by its index among the spatial axes.

    Attributes:
        distribution: The coarsest distribution, from `uniform_distribution`.
        window: The data's features at the current time. The run keeps this up to date.
        state_targets: For each axis, the spacings that the state needs. The run keeps this up to date too.
    """

    def __init__(self, task: Task, distribution: Graded, window: Window, families: Families) -> None:
        spatial_axes = task.instance.geometry.space
        self.task = task
        self.distribution = distribution
        self.window = window
        self.families = families
        self.state_targets = [Targets.joined([]) for _ in spatial_axes]
        self._held_targets = [Targets.joined([]) for _ in spatial_axes]
        self._seamless_axes = wrapped_axes(task)
        # No layout has fewer kernels than the one without targets.
        self._min_count = Space(task, distribution, self._seamless_axes, self.state_targets).count
        self._safety_factor = _SAFETY_FACTOR_1D if len(spatial_axes) == 1 else _SAFETY_FACTOR
        self._lifetime = _LIFETIME_LINEAR if task.instance.program.linear else _LIFETIME_NONLINEAR
        self._padding = 0.0  # in units of each axis's finest target spacing
        self._last_relaxation_time = 0.0  # `time_in_interval` at the last attempt to coarsen
        self._finest_at_last_build = math.inf  # `_finest_cell` of the state's targets for the current layout

    def build_space(self) -> Space:
        """Returns a layout that meets all the targets. The padding is reduced if it would cost too many kernels."""
        unpadded = self._padded_space(0.0)
        self._finest_at_last_build = _finest_cell(self.state_targets)
        while self._padding >= 1:
            padded = self._padded_space(self._padding)
            if padded.count <= _MAX_PADDING_COST * unpadded.count:
                return padded
            self._padding /= 2
        return unpadded

    def note_outgrown(self, num_steps: int) -> None:
        """Adjusts the padding, given that the current layout became too coarse after `num_steps` steps."""
        is_sharpening = _finest_cell(self.state_targets) < _SHARPENING_RATIO * self._finest_at_last_build
        if num_steps > _LONG_LIFE_FACTOR * self._lifetime or is_sharpening:
            self._padding /= 2
        elif num_steps < self._lifetime:
            self._padding = max(2 * self._padding, _FIRST_PADDING)

    def try_coarsening(self, space: Space, residual: float, time_in_interval: float) -> Space | None:
        """Relaxes the held targets, and returns a new layout if it has far fewer or far wider kernels than `space`.

        `residual` is the last step's, as a multiple of what is allowed. `time_in_interval` is the time since the data
        last switched. A layer that began then widens as the square root of that time, and the held spacings grow at
        least as fast. Kernels that are far too fine have rows of so little weight that flux leaks through them.
        """
        spreading = 1.0
        if 0 < self._last_relaxation_time < time_in_interval:
            spreading = math.sqrt(time_in_interval / self._last_relaxation_time)
        self._last_relaxation_time = time_in_interval
        # The 1e-9 avoids a division by zero.
        from_residual = float(np.clip((residual + 1e-9) ** -_RELAXATION_EXPONENT, _MIN_RELAXATION, _MAX_RELAXATION))
        relaxation = max(from_residual, spreading)
        self._held_targets = [held._replace(spacings=relaxation * held.spacings) for held in self._held_targets]

        if self._min_count >= _COARSENING_RATIO * space.count:
            return None
        finest_of_current_layout = self._finest_at_last_build
        candidate = self.build_space()
        is_far_too_fine = len(space.axes) == 1 and _finest_spacing(candidate) > _MAX_OVERREFINEMENT * _finest_spacing(
            space
        )
        if is_far_too_fine or candidate.count < _COARSENING_RATIO * space.count:
            return candidate
        self._finest_at_last_build = finest_of_current_layout
        return None

    def refine_near(self, space: Space, points: Array, errors: Array, factor: float) -> None:
        """Asks for kernels `factor` times finer than those of `space` around the points with the largest errors.

        `points` is (point, spatial axis), with one of `errors` for each. A large residual may reveal a feature that the
        state is too coarse to show. In 2D, a family of kernels is refined instead if the points belong to one.
        """
        flag_fraction = _FLAG_FRACTION_STRONG if factor >= _STRONG_REFINEMENT else _FLAG_FRACTION_MILD
        flagged_points = points[errors >= flag_fraction * errors.max()]
        can_have_families = len(space.axes) == 2 and not space.wrapped
        if can_have_families and self.families.try_refining(self.window.distribution, flagged_points, factor):
            return
        new_targets = []
        flagged_fractions = []
        for axis, lines in enumerate(space.lines):
            places = np.unique(flagged_points[:, axis])
            spacings = space.spacing_at(axis, places)
            half_widths = spacings * max(_REFINED_OLD_SPACINGS, _REFINED_NEW_SPACINGS / factor)
            new_targets.append(Targets(places, half_widths, spacings / factor))
            flagged_fractions.append(len(places) / sum(len(line.edges) for line in lines))
        for axis, targets in enumerate(new_targets):
            if flagged_fractions[axis] <= _MAX_FLAGGED_RATIO * min(flagged_fractions):
                self.hold_spacings(axis, targets)

    def hold_spacings(self, axis: int, targets: Targets) -> None:
        """Adds held targets on one axis, and drops the old ones that have relaxed to the coarsest spacing."""
        held = self._held_targets[axis]
        coarsest = self.distribution.axes[self.task.instance.geometry.space[axis]].spacing
        self._held_targets[axis] = Targets.joined([held.where(held.spacings < coarsest), targets])

    def _padded_space(self, padding: float) -> Space:
        """Returns the layout for all the targets, with the state's widened by `padding` of their finest spacings."""
        targets = []
        for of_state, held, of_data in zip(self.state_targets, self._held_targets, self.window.targets, strict=True):
            half_widths = of_state.half_widths
            if len(half_widths):
                half_widths = half_widths + padding * of_state.spacings.min()
            padded = Targets(of_state.places, half_widths, of_state.spacings / self._safety_factor)
            targets.append(Targets.joined([padded, held, of_data]))
        distribution = self.families.with_data_features(self.window.distribution)
        return Space(self.task, distribution, self._seamless_axes, targets)


def _finest_cell(targets: list[Targets]) -> float:
    """Returns the product over the axes of the finest target spacing."""
    return math.prod(float(axis_targets.spacings.min(initial=math.inf)) for axis_targets in targets)


def _finest_spacing(space: Space) -> float:
    """Returns the finest spacing of a 1D layout."""
    return min(float(line.spacings.min()) for line in space.lines[0])

"""Chooses the scale of each unknown during a run, so that the allowed absolute error is tol times that scale.

The user's tolerance is relative to an unknown's largest magnitude over all times, which is not known until the run
ends. So the scale is normally the largest magnitude so far. An unknown that starts small but not at zero is thereby
held to its present size, which it needs because its initial value may grow. There are three exceptions:

1. An unknown that starts at zero has no size yet. Its scale comes from the size that the data is expected to give it,
   from its growth so far, and from its implied size.
2. An unknown under relative error control has a scale that follows its present size downwards. `growth.py` asks for
   this when an unknown shrinks and then grows again.
3. Near a pole of the equations, the scale is reduced so that an error cannot carry the unknown across (`poles.py`).

An unknown's implied size is the magnitude that the other unknowns would give it through the equations (see `Balance`).
"""

import math
import operator

import numpy as np

from kapi_sym.arrays import EPSILON, Array
from kapi_sym.discretization.scales import Balance
from kapi_sym.time_stepping.forcing import Forcing

# An unknown can be followed down to this fraction of its largest value without underflow.
MIN_SHRINKAGE = 1e-200
# An unknown counts as zero below this fraction of its expected or implied size.
_ZERO_FRACTION = 1e-14
# An unknown is growing if one step takes it above this multiple of its largest value so far.
_GROWING_RATIO = 1.2
# An unknown of a PDE that grows from zero is expected to reach at most this multiple of its present size.
_MAX_ANTICIPATED_GROWTH = 1e3
# An unknown below this many times tol times its implied size may be nothing but error.
_NOISE_LEVEL = 30
# An unknown's error may be at most this fraction of its distance from a pole.
_POLE_DISTANCE_FRACTION = 0.1
# A pole never reduces an unknown's scale below this fraction of its present size.
_MIN_POLE_SCALE = 1e-3


class Magnitudes:
    """The sizes of the unknowns during one run, and the scales that follow from them.

    Attributes (all but the first two are arrays with one entry for each unknown):
        tol: The local tolerance.
        has_any_relative_control: Whether `has_relative_control` marks any unknown.
        has_relative_control: Whether the unknown's error is relative to its present size.
        largest: Its largest magnitude so far.
        implied_sizes: Its largest implied size so far, or `largest` if that is greater.
        current: Its largest magnitude in the last accepted step. The run sets this and the next two after each step.
        pole_distances: Its distance from the nearest pole that a step has tried to cross.
        timing_errors: Its change in a time that is too short for steps to resolve.
    """

    def __init__(
        self, num_unknowns: int, tol: float, previous_largest: Array | None, has_relative_control: Array
    ) -> None:
        """`previous_largest` is `largest` from an earlier complete run, if any. No expected size need exceed it."""
        self.tol = tol
        self.has_relative_control = has_relative_control
        self.has_any_relative_control = bool(has_relative_control.any())
        self.largest = np.zeros(num_unknowns)
        self.implied_sizes = np.zeros(num_unknowns)
        self.current = np.zeros(num_unknowns)
        self.pole_distances = np.full(num_unknowns, np.inf)
        self.timing_errors = np.zeros(num_unknowns)

        self._previous_largest = np.full(num_unknowns, np.inf) if previous_largest is None else previous_largest
        self._expected_sizes = np.zeros(num_unknowns)  # nonzero only for unknowns that start at zero
        self._starts_at_zero = np.zeros(num_unknowns, bool)
        self._has_data = np.zeros(num_unknowns, bool)  # whether its initial value or its expected size is nonzero
        self._source_equations = frozenset[int]()
        self._balance = Balance.uniform(num_unknowns)
        self._balance_without_sources = self._balance
        self._max_anticipated_growth = 1.0
        # Most steps set no new largest value. These two spare them the work, and `_forget_derived_values` resets both.
        self._scales_within_largest: Array | None = None  # the absolute scales of such a step
        self._are_implied_sizes_current = False

    def initialize(self, initial_sizes: Array, forcing: Forcing) -> None:
        """Takes in each unknown's largest initial magnitude. It is called again whenever the first layout changes."""
        self.current = initial_sizes
        if initial_sizes.all():
            expected_sizes = np.zeros_like(initial_sizes)
        else:
            expected_sizes, self._source_equations = forcing.load
        self.largest = np.maximum(self.largest, initial_sizes)
        self._starts_at_zero = initial_sizes <= _ZERO_FRACTION * expected_sizes
        # An ODE anticipates no growth, because resolving its start accurately costs little.
        self._max_anticipated_growth = _MAX_ANTICIPATED_GROWTH if forcing.task.instance.geometry.space else 1.0
        self._has_data = (initial_sizes > 0) | (expected_sizes > 0)
        self.set_balance(self._balance)
        self.update_expected(expected_sizes)

    def set_balance(self, balance: Balance) -> None:
        """Adopts the relative sizes of the unknowns that a new Jacobian implies."""
        self._balance = balance.with_data(self._source_equations, self._has_data)
        self._balance_without_sources = self._balance
        if self._source_equations:
            self._balance_without_sources = balance.with_data((), self._has_data)
        self._forget_derived_values()

    def update_expected(self, sizes: Array) -> None:
        """Records that the data will make the unknowns this large. It matters only for those that start at zero."""
        capped = np.minimum(sizes, self._previous_largest)
        self._expected_sizes = np.maximum(self._expected_sizes, capped) * self._starts_at_zero
        self._forget_derived_values()

    def update_largest(self, sizes: Array) -> None:
        """Records that the unknowns have reached these magnitudes."""
        if not self._is_within_largest(sizes):
            self.largest = np.maximum(self.largest, sizes)
            self._forget_derived_values()
        if not self._are_implied_sizes_current and self.largest.any():
            self.implied_sizes = np.maximum(self.implied_sizes, self._balance.apply_floor(self.largest, 1.0))
            self._are_implied_sizes_current = True

    def _is_within_largest(self, sizes: Array) -> bool:
        """Returns whether no unknown exceeds its largest magnitude so far. NaN counts as exceeding it."""
        return all(map(operator.le, sizes.tolist(), self.largest.tolist()))

    def _forget_derived_values(self) -> None:
        self._scales_within_largest = None
        self._are_implied_sizes_current = False

    def scales(self, sizes: Array, elapsed: float) -> Array:
        """Returns the size that each unknown's error is relative to in a step.

        `sizes` holds the unknowns' largest magnitudes in the step. `elapsed` is the fraction of the time span that has
        elapsed at its end.
        """
        if not self._is_within_largest(sizes):
            scales = self._absolute_scales(sizes, elapsed)
        else:
            if self._scales_within_largest is None:
                self._scales_within_largest = self._absolute_scales(sizes, elapsed)
            scales = self._scales_within_largest.copy()
        if self.has_any_relative_control:
            scales = scales * self.shrinkage(sizes)
        if all(map(math.isinf, self.pole_distances.tolist())):
            return scales
        pole_limits = np.maximum(_POLE_DISTANCE_FRACTION * self.pole_distances / self.tol, _MIN_POLE_SCALE * sizes)
        return np.minimum(scales, pole_limits)

    def shrinkage(self, sizes: Array) -> Array:
        """Returns `sizes` as fractions of `largest` for the unknowns under relative control, and 1 for the others."""
        fractions = np.ones(len(sizes))
        if not self.has_any_relative_control:
            return fractions
        followed = self.has_relative_control & (self.largest > 0)
        if followed.any():
            # An unknown that is driven by a difference of larger ones cannot be more accurate than their rounding.
            rounding_errors = EPSILON * (self._balance.driven * sizes).max(axis=1)
            # An unknown that reaches zero in a finite time has no relative accuracy in its last instants.
            unavoidable_errors = np.maximum(rounding_errors, self.timing_errors)
            resolvable = np.maximum(sizes, unavoidable_errors / self.tol)
            fractions[followed] = np.clip(resolvable[followed] / self.largest[followed], MIN_SHRINKAGE, 1)
        return fractions

    def floored(self, sizes: Array, fraction: float) -> Array:
        """Returns `sizes`, each raised to at least `fraction` of the size that the other unknowns imply for it.

        A source that has yet to act gives its unknown no size, so the implied sizes ignore the sources at first. Once a
        complete run has shown how large the unknowns become, that knowledge may lower the floor.
        """
        without_sources = self._balance_without_sources.apply_floor(sizes, fraction)
        if not self._source_equations or np.isinf(self._previous_largest).any():
            return without_sources
        eventual_sizes = self._balance.apply_floor(np.maximum(sizes, self._previous_largest), 1.0)
        return np.clip(fraction * eventual_sizes, sizes, without_sources)

    @property
    def typical(self) -> Array:
        """Each unknown's largest magnitude so far, or its implied size if it is still only rounding error."""
        no_data = np.zeros(len(self.largest), bool)
        implied = self._balance.with_data((), no_data).apply_floor(self.largest, 1.0)
        return np.where(self.largest > _ZERO_FRACTION * implied, self.largest, implied)

    def _absolute_scales(self, sizes: Array, elapsed: float) -> Array:
        """Returns the scales before relative control and poles reduce them. The arguments are as for `scales`."""
        scales = np.maximum(self.largest, sizes)
        if not self._starts_at_zero.any():
            return scales
        # An unknown that is growing from zero is expected to go on growing like the square root of the time.
        is_growing = self._starts_at_zero & (sizes > _GROWING_RATIO * self.largest)
        # That growth may level off long before the end. So it is trusted only up to the size that an earlier run has
        # reached, or else to the expected size if the data gives one.
        is_unconfirmed = np.isinf(self._previous_largest) & (self._expected_sizes > 0)
        limits = np.where(is_unconfirmed, self._expected_sizes, self._previous_largest)
        anticipated = np.minimum(scales * min(elapsed**-0.5, self._max_anticipated_growth), limits)
        scales = np.maximum(np.maximum(scales, np.where(is_growing, anticipated, 0)), self._expected_sizes)
        # While it is below the noise level, its implied size is added to its scale. That addition fades as it grows.
        implied = self.floored(scales, 1.0)
        signal_to_noise = scales / implied / (_NOISE_LEVEL * self.tol)
        return scales + self._starts_at_zero * implied / (1 + signal_to_noise**2)

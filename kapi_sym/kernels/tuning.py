"""This module holds the steady solver's settings that depend on the number of coordinates: 1D, 2D, 3D and more.

A trial, which is one solve on one layout, takes milliseconds in 1D and seconds in 2D. Most differences follow from
that. The values are empirical. A few modules keep sample counts by dimension of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from kapi_sym.kernels.density import END_CROWDING


@dataclass(frozen=True)
class Tuning:
    """The settings for one number of coordinates. "Digits" means -log10(tol)."""

    # In 1D a trial takes only milliseconds, so the solver aims at full precision and tries every feature. Also, the
    # boundary and the singularities are single points, which can be counted and given a layer each.
    is_1d: bool

    # --- The layout ---

    # The first layout for a smooth solution has this many spacings along each axis.
    base_intervals: int
    # Where ghost kernels are counted from the digits, they are counted for at least this many digits.
    min_ghost_digits: int
    # This is added to that count before it is rounded up, because tiles have many ends.
    extra_ghosts: float
    # An axis has two collocation cells per spacing, and this many more for each ghost kernel at one end.
    extra_cells_per_ghost: int
    # The collocation cells at an end are shorter than the others by this fraction.
    end_crowding: float
    # The cell at each end of a companion layout is bisected this many times (see `Layout.companion`).
    end_bisections: int
    # The least squares has a ridge (Tikhonov regularisation) of this times tol. Without one, in several dimensions,
    # huge coefficients fit the collocation points and oscillate between them.
    ridge_per_tol: float
    # An integral uses this many Gauss points along each axis of a collocation cell.
    gauss_order: int

    # --- Finding features ---

    # The data is scanned along each axis, on lines at these fractions of the other axes. They are unevenly spaced, so
    # that no symmetry hides a term.
    scan_lines: tuple[float, ...]
    # The size of a term is estimated from this many samples per axis.
    scale_samples: int
    # The roots of the operator's characteristic polynomial are computed at this many places along an axis.
    operator_samples: int
    # For a number of digits, this returns the spacing that a boundary layer needs, times its characteristic root.
    layer_spacing: Callable[[float], float]
    # For a number of digits, this returns the spacing that a wave needs, times its wavenumber.
    wave_spacing: Callable[[float], float]
    # A solution is smoother than its source, so its spacing may be this many times what the source itself would need.
    source_smoothing: float

    # --- The search ---

    # The first guess is a polynomial that is fitted to the conditions, on a grid with this many cells per axis.
    guess_cells: int
    # Each further degree of that polynomial has its weight multiplied by this, so that the flattest one is preferred.
    guess_decay: float
    # Refinement has stalled if the misfit does not halve in this many rounds.
    stall_rounds: int
    # While the residual is far above tol, each layout is finer than the last by this factor.
    refinement_factor: float
    # The error of the finer of two layouts is taken to be at least this fraction of their difference.
    min_fine_error_fraction: float
    # The intermediate stages of a continuation need be solved only to this tolerance.
    stage_tol: float
    # If refinement misses tol, Bayesian optimisation gets this many trials.
    optimizer_trials: int
    # These are the default budgets. The last is the time for a steady nonlinear problem.
    max_kernels: int
    max_seconds: float
    max_seconds_nonlinear: float


_TUNING_1D = Tuning(
    is_1d=True,
    base_intervals=16,
    min_ghost_digits=15,
    extra_ghosts=0.0,
    extra_cells_per_ghost=2,
    end_crowding=END_CROWDING,
    end_bisections=4,
    ridge_per_tol=0.0,
    gauss_order=5,
    scan_lines=(),
    scale_samples=9,
    operator_samples=129,
    layer_spacing=lambda digits: 4.5 / max(digits, 3),
    wave_spacing=lambda digits: 9 / max(digits, 6),
    source_smoothing=1.0,
    guess_cells=8,
    guess_decay=0.03,
    stall_rounds=5,
    refinement_factor=1.5,
    min_fine_error_fraction=1.0,
    stage_tol=1e-6,
    optimizer_trials=40,
    max_kernels=60_000,
    max_seconds=45,
    max_seconds_nonlinear=45,
)
_TUNING_2D = Tuning(
    is_1d=False,
    base_intervals=10,
    min_ghost_digits=4,
    extra_ghosts=0.5,
    extra_cells_per_ghost=1,
    end_crowding=0.9,
    end_bisections=1,
    ridge_per_tol=1e-6,
    gauss_order=2,
    scan_lines=(0.0, 0.13, 0.29, 0.41, 0.5, 0.63, 0.79, 0.91, 1.0),
    scale_samples=9,
    operator_samples=17,
    layer_spacing=lambda digits: 3 / (digits + 0.1),
    wave_spacing=lambda digits: 7 / max(digits, 4.5),
    source_smoothing=1.6,
    guess_cells=8,
    guess_decay=1e-3,
    stall_rounds=3,
    refinement_factor=1.3,
    min_fine_error_fraction=0.2,
    stage_tol=3e-3,
    optimizer_trials=12,
    max_kernels=150_000,
    max_seconds=150,
    max_seconds_nonlinear=450,
)
_TUNING_3D = replace(
    _TUNING_2D,
    base_intervals=3,
    min_ghost_digits=3,
    extra_ghosts=0.0,
    scan_lines=(0.0, 0.27, 0.5, 0.77, 1.0),
)
_TUNING_HIGHER = replace(
    _TUNING_3D,
    base_intervals=2,
    scan_lines=(0.1, 0.5, 0.9),
    scale_samples=3,
    guess_cells=3,
)


def tuning(dimension: int) -> Tuning:
    """Return the settings for a problem with this number of coordinates."""
    return {1: _TUNING_1D, 2: _TUNING_2D, 3: _TUNING_3D}.get(dimension, _TUNING_HIGHER)

"""This module chooses the next layout for the separable solver.

A lattice grows like the cube of its axes, so a layout that is finer than it need be is costly. The steps therefore aim
at the tolerance itself. The error of a layout is predicted from its residual. The ratio of the two is measured on the
way, since the difference between two successive layouts is about the error of the first.

The prediction only steers. The verdict always rests on a comparison with a layout that differs everywhere.
"""

from kapi_sym.discretization.separable.validation import GridValidatedField
from kapi_sym.features.separable.refinement import refine_axes
from kapi_sym.kernels.graded import Graded

# Until it has been measured, the error is taken to be this fraction of the scaled residual. It is never taken to be
# below the second number, because a residual of more than some ten times tol is not accepted in any case.
_FIRST_ERROR_PER_RESIDUAL = 0.3
_MIN_ERROR_PER_RESIDUAL = 0.1
# Refinement aims at this fraction of tol.
_TARGET = 0.5
# Below this multiple of tol, a predicted error is likely to be confirmed by a coarser layout.
_MAX_FOR_COARSER = 1.0
# Below this one it is likely to be confirmed by a finer layout.
_MAX_FOR_FINER = 2.0
# A prediction is rough, so one step multiplies the kernels by at most about this, unless the result is small. A layout
# is small if its kernels, times the square of the number of unknowns, are below the second number.
_MAX_GROWTH = 3
_SMALL_SIZE = 100_000
# An error of more than this many times the residual may come from an excluded edge, where the residual is not measured.
# The finest spacing there is then divided by the second number.
_MAX_EXPLAINED_ERROR = 10
_EXCLUDED_SHARPENING = 3
# An error of more than this many times a small residual suggests a singular problem, which only a comparison can show.
_MAX_ERROR_PER_RESIDUAL = 1000


class LatticeSteps:
    """Predicts the errors of one search's layouts, and chooses its steps from them."""

    def __init__(self) -> None:
        self._error_per_residual = _FIRST_ERROR_PER_RESIDUAL

    def measure(self, earlier_residual: float, later_residual: float, difference: float) -> None:
        """Take in the relative difference between the solutions on two layouts, which had these residuals."""
        change = max(abs(earlier_residual - later_residual), earlier_residual / 2, 1e-300)
        self._error_per_residual = max(difference / change, _MIN_ERROR_PER_RESIDUAL)

    def expects_coarser_to_confirm(self, field: GridValidatedField) -> bool:
        """Return whether a layout seems so accurate that a coarser one will agree with it."""
        return self._error_per_residual * field.residual < _MAX_FOR_COARSER * field.task.tol

    def refined(self, field: GridValidatedField) -> Graded | None:
        """Return the distribution with its axes refined, or None if it seems to need only confirmation."""
        tol = field.task.tol
        if self._error_per_residual * field.reducible_residual < _MAX_FOR_FINER * tol:
            return None
        if self._error_per_residual > _MAX_ERROR_PER_RESIDUAL and field.residual < tol:
            return None
        target = _TARGET * tol / self._error_per_residual
        max_kernels = max(_MAX_GROWTH * field.kernels, _SMALL_SIZE / len(field.scales) ** 2)
        while (refined := refine_axes(field, target)).size([]) > max_kernels and 4 * target < field.reducible_residual:
            target *= 2
        if self._error_per_residual > _MAX_EXPLAINED_ERROR:
            for axis, place in refined.excluded_breaks:
                refined = refined.with_layer(axis, place, refined.finest_at(axis, place) / _EXCLUDED_SHARPENING)
        return refined

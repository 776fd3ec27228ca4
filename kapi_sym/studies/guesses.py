"""This module warns when a steady nonlinear solve ends far from the user's guess.

A nonlinear problem may have several solutions, and a guess is the user's way to choose one. If the solution is far
from the guess, Newton's method may have found another branch. The solution then gets a note, but is still converged.
"""

from typing import Any

import numpy as np

from kapi_sym.arrays import Array, max_abs
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.model.constants import split_guess
from kapi_sym.results.solution import Solution
from kapi_sym.studies.warm_start import warm_start

# A solution is far from its guess if their root mean square distance exceeds this fraction of the largest value of
# either.
_FAR_FRACTION = 0.3
# The two are compared at no more than this many kernel centres.
_MAX_POINTS = 2000


def notes_on_guess(solution: Solution, guess: Any) -> list[str]:
    """Return one note that names the unknowns that ended far from the guess, or no note if none did.

    `guess` is the argument of `solve`. If it is None, the guess that is stated in the problem is used.
    """
    instance = solution.ansatz.instance
    geometry = solution.problem.geometry
    if not solution.converged or geometry.time is not None:
        return []
    if all(statement.linear for statement in instance.program.statements):
        return []
    if isinstance(guess, Ansatz):  # Such a guess comes from an earlier solve within a fit, and not from the user.
        return []
    # The solve's first iterate cannot be used here. It belongs to the first cut-off and the first values of the
    # constants, so its domain may not be that of the solution.
    _, guess = split_guess(guess, [symbol.name for symbol in solution.problem.structure.constants])
    guess_function = warm_start(instance, guess).function
    if guess_function is None:
        return []

    # Kernel centres crowd where the solution varies. On a long range, evenly spaced points would miss that part.
    points = solution.centers[:: 1 + solution.kernels // _MAX_POINTS]
    in_box = (points == np.clip(points, *geometry.box.T)).all(axis=1)
    points = points[in_box & geometry.interior(points)]
    guess_values = guess_function.jets(points, instance.program.derivatives[:1])[:, 0]
    values = solution.ansatz.values(points)
    far = [name for k, name in enumerate(solution.problem.unknowns) if _is_far(values[k], guess_values[k])]
    if not far:
        return []
    return [
        f"the answer ends far from the guess for {', '.join(far)}; a nonlinear problem may have several solutions, "
        "so check that this is the one wanted, or give a closer guess"
    ]


def _is_far(values: Array, guess_values: Array) -> bool:
    """Return whether one unknown is far from its guess. Both arrays have one value for each sample point."""
    is_finite = np.isfinite(guess_values)
    values = values[is_finite]
    guess_values = guess_values[is_finite]
    if not guess_values.any():  # A guess of zero says nothing about which solution is wanted.
        return False
    # A guess that varies is judged by its variation, which a large constant offset would hide.
    offset = 0.0
    if (guess_values != guess_values[0]).any():
        offset = guess_values[np.abs(guess_values).argmin()]
    distance = np.sqrt(np.mean(np.abs(values - guess_values) ** 2))
    return bool(distance > _FAR_FRACTION * max_abs(np.append(values, guess_values) - offset))

"""Whether a steady nonlinear solve ended near the user's guess. If not, it may have found another branch."""

from typing import Any

import numpy as np

from kapi_sym.arrays import Array, largest
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.model.constants import split_guess
from kapi_sym.results.solution import Solution
from kapi_sym.studies.warm_start import warm_start

_FAR = 0.3  # of the largest value of either: a root mean square distance
_MOST_POINTS = 2000


def notes_on_guess(solution: Solution, guess: Any) -> list[str]:
    """`guess` is the argument of `solve`; None stands for the problem's own."""
    instance, geometry = solution.ansatz.instance, solution.problem.geometry
    if not solution.converged or geometry.time is not None or all(s.linear for s in instance.program.statements):
        return []
    if isinstance(guess, Ansatz):  # a fit's own start, and not the user's
        return []
    _, guess = split_guess(guess, [symbol.name for symbol in solution.problem.structure.constants])
    function = warm_start(instance, guess).function
    if function is None:
        return []
    # The kernels crowd where the solution varies, which on a long range is a small part of it.
    points = solution.centers[:: 1 + solution.kernels // _MOST_POINTS]
    points = points[(points == np.clip(points, *geometry.box.T)).all(axis=1) & geometry.interior(points)]
    guessed = function.jets(points, instance.program.derivatives[:1])[:, 0]
    found = solution.ansatz.values(points)
    far = [name for k, name in enumerate(solution.problem.unknowns) if _is_far(found[k], guessed[k])]
    if not far:
        return []
    return [
        f"the answer ends far from the guess for {', '.join(far)}; a nonlinear problem may have several solutions, "
        "so check that this is the one wanted, or give a closer guess"
    ]


def _is_far(found: Array, guessed: Array) -> bool:
    """A guess of zero says nothing. One that varies is judged by its variation, which an offset would hide."""
    found, guessed = found[np.isfinite(guessed)], guessed[np.isfinite(guessed)]
    if not guessed.any():
        return False
    offset = guessed[np.abs(guessed).argmin()] if (guessed != guessed[0]).any() else 0.0
    distance = np.sqrt(np.mean(np.abs(found - guessed) ** 2))
    return bool(distance > _FAR * largest(np.append(found, guessed) - offset))

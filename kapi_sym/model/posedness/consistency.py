"""Whether equations that hold at the same points contradict each other there, whatever the unknowns are."""

import functools

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.language.calculus import Jet, jets_of, partial
from kapi_sym.language.numeric import Numeric
from kapi_sym.model.posedness.algebra import eliminate
from kapi_sym.model.posedness.operator_symbol import parameter_values
from kapi_sym.model.problem import Problem
from kapi_sym.model.structure import Structure

_PROMISE = 10  # times tol: a smaller disagreement is within what converged stands for
_NUDGE = 1e-4  # of each coordinate and parameter, to show the size of a term that is zero but for rounding


@functools.lru_cache(maxsize=256)
def _affine(
    structure: Structure, expressions: tuple[sp.Expr, ...], known: tuple[Jet, ...]
) -> tuple[list[Jet], Numeric]:
    """The other jets of the equations that are linear in them; and each one's coefficients, rest and rest's terms."""
    rows = []
    for expression in expressions:
        free = [jet for jet in jets_of(expression) if jet not in known]
        slopes = {jet: partial(expression, jet) for jet in free}
        if not any(part.has(*free) for part in (*slopes.values(), *expression.atoms(sp.Function))):
            rest = expression.xreplace(dict.fromkeys(free, sp.S.Zero))
            rows.append((slopes, rest, sp.Add(*(sp.Abs(term, evaluate=False) for term in sp.Add.make_args(rest)))))
    free = jets_of(*(jet for slopes, _, _ in rows for jet in slopes))
    table = [part for slopes, *rests in rows for part in (*(slopes.get(jet, sp.S.Zero) for jet in free), *rests)]
    return free, Numeric(
        [*structure.coordinates, *structure.scope.normals.values(), *structure.parameters, *known], table
    )


def contradiction(problem: Problem, expressions: tuple[sp.Expr, ...], points: Array, normals: Array) -> Array | None:
    """A point where they cannot all hold. What is linear is solved, and then what that makes linear, and so on."""
    known: dict[Jet, Array] = {}
    parameters, nudged = parameter_values(problem), points + _NUDGE * problem.geometry.lengths
    while True:
        free, function = _affine(problem.structure, expressions, tuple(known))
        here, beside = (
            function([*at.T, *normals.T, *(p * factor for p in parameters), *known.values()], len(at))
            .reshape(-1, len(free) + 2, len(at))
            for at, factor in ((points, 1), (nudged, 1 + _NUDGE))
        )  # fmt: skip
        solved = np.full((len(free), len(points)), np.nan, complex)
        misses, scales = np.zeros((2, len(points)))
        for k in range(len(points)):
            finite = np.isfinite(here[:, :, k]).all(axis=1)
            matrix, sizes = here[finite, :-1, k], np.abs(here[finite, :-1, k])
            sizes[:, -1] = np.fmax(here[finite, -1, k].real, np.nan_to_num(beside[finite, -1, k].real, posinf=0))
            pivots, values, sizes = eliminate(matrix, range(len(free)), sizes)
            for column, row in pivots.items():
                if np.count_nonzero(values[row, :-1]) == 1:
                    solved[column, k] = -values[row, -1] / values[row, column]
            spare = np.flatnonzero(~values[:, :-1].any(axis=1))
            if len(spare):
                worst = spare[np.argmax(np.abs(values[spare, -1]) / (sizes[spare, -1] + 1e-300))]
                misses[k], scales[k] = abs(values[worst, -1]), sizes[worst, -1]
        if misses.max() > _PROMISE * problem.tol * scales.max():
            return points[misses.argmax()]
        found = {jet: row for jet, row in zip(free, solved, strict=True) if np.isfinite(row).all()}
        if not found:
            return None
        known |= {jet: row.real if jet.is_real else row for jet, row in found.items()}

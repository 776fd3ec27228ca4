"""Does "converged" hold? Seeded manufactured problems: python tests/benchmarks/verdicts.py KIND COUNT [FIRST]."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from common import header, row
from support import manufactured, manufactured_fields
from threadpoolctl import threadpool_limits

from kapi_sym.machine import cores_for_threads

KINDS = {
    "line": (manufactured.case, manufactured.outcome, 600),
    "plane": (manufactured_fields.plane_case, manufactured_fields.outcome, 150),
    "rectangle": (partial(manufactured_fields.box_case, dimension=2), manufactured_fields.outcome, 100),
    "cuboid": (partial(manufactured_fields.box_case, dimension=3), manufactured_fields.outcome, 100),
    "time": (manufactured_fields.time_case, manufactured_fields.outcome, 200),
}


class Judged(NamedTuple):
    converged: bool
    wrong: bool
    ill_posed: bool
    error: float  # times tol, like the estimate
    estimate: float
    line: str


def judged(kind, seed):
    made = KINDS[kind][0](seed)
    with threadpool_limits(1):
        solution, error = KINDS[kind][1](made)
    tol, wrong = made.problem.tol, manufactured.is_wrong(made, solution, error)
    figures = f"tol {tol:.0e} error {error:.0e} estimate {solution.error_estimate:.0e} {solution.seconds:.1f} s"
    line = f"{seed:4} {'WRONG' if wrong else solution.status[:14]:14} {figures} {made.name}"
    return Judged(solution.converged, wrong, made.must_fail, error / tol, solution.error_estimate / tol, line)


def tally(kind, count, first=0, listing=False):
    with ProcessPoolExecutor(cores_for_threads(), mp_context=get_context("spawn")) as pool:
        results = list(pool.map(judged, [kind] * count, range(first, first + count)))
    for result in results:
        if result.wrong or (listing and not result.converged):
            print(result.line)
    right = [result for result in results if result.converged]
    declined = [result for result in results if not (result.converged or result.ill_posed)]
    ratios = np.quantile([result.estimate / max(result.error, 1e-300) for result in right], [0.01, 0.5, 0.95])
    row(
        kind,
        count,
        sum(result.wrong for result in results),
        f"{len(declined)} ({sum(result.error <= 10 for result in declined)})",
        f"{max(result.error for result in right):.2g}",
        ", ".join(f"{ratio:.2g}" for ratio in ratios),
    )
    return any(result.wrong for result in results)


def run():
    header(
        "Kind", "Problems", "Wrong", "Declined (within the promise)", "Worst error/tol", "Estimate/error: 1, 50, 95%"
    )
    for kind, (_, _, count) in KINDS.items():
        tally(kind, count)


if __name__ == "__main__":
    sys.exit(tally(sys.argv[1], *map(int, sys.argv[2:]), listing=True))

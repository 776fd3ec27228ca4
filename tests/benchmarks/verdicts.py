"""Does "converged" hold? Solves seeded manufactured problems: python tests/benchmarks/verdicts.py [COUNT [FIRST]]."""

import sys
from collections import Counter

import common  # noqa: F401 (puts support on the path)
from support.manufactured import case, is_wrong, outcome


def main(count=400, first=0, listing=True):
    tally, worst = Counter(), 0.0
    for seed in range(first, first + count):
        made = case(seed)
        solution, error = outcome(made)
        wrong = is_wrong(made, solution, error)
        tally["WRONG" if wrong else solution.status] += 1
        if solution.converged:
            worst = max(worst, error / made.problem.tol)
        if wrong or (listing and not solution.converged):
            settings = made.problem.settings
            print(
                f"{seed:4} {'WRONG' if wrong else solution.status[:14]:14} tol {settings.tol:.0e} error {error:.0e} "
                f"estimate {solution.error_estimate:.0e} budget {settings.max_kernels} {made.name}",
                flush=True,
            )
    print(f"{dict(tally)}; the largest true error reported as converged is {worst:.2g} times tol")
    return tally["WRONG"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

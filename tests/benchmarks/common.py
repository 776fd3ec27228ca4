"""Timing and reporting for the benchmarks."""

import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROBLEMS = ROOT / "problems"
sys.path.insert(0, str(ROOT / "tests"))


def timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def fastest(works, repeats):
    """The least time of each piece of work, taken in turns so that a busy spell hits all alike."""
    return [min(times) for times in zip(*([timed(work)[0] for work in works] for _ in range(repeats)), strict=True)]


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def versus(work, ours, peer_name, peer, target):
    """`target` is the least ratio of the peer's time to ours."""
    verdict = "met" if peer / ours >= target else "MISSED"
    row(work, seconds(ours), f"{peer_name}: {seconds(peer)}", f"{peer / ours:.3g}", f"{target:.2g}, {verdict}")

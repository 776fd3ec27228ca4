"""Progress of a long search: one line on a terminal, or a user's own function."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kapi_sym.budget import silent

_QUIET_SECONDS = 1.0


@contextmanager
def reporting(progress: Callable[[str], None] | bool) -> Iterator[Callable[[str], None]]:
    """A function to tell progress to. The terminal's line appears once the work has proved long."""
    if callable(progress) or not (progress and sys.stderr and sys.stderr.isatty()):
        yield progress if callable(progress) else silent
        return
    started = time.monotonic()

    def show(message: str) -> None:
        if time.monotonic() - started > _QUIET_SECONDS:
            print(f"\r\x1b[K{message[:79]}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        show("")

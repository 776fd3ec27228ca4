"""This module reports the progress of a long computation, on one line of a terminal or to a function of the user's."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kapi_sym.budget import discard_progress

# Nothing is shown on the terminal until the work has taken this long.
_QUIET_SECONDS = 1.0
# A longer message is cut, because a line that wraps on a terminal of 80 columns could not be overwritten.
_MAX_LINE_LENGTH = 79
# This ANSI sequence moves the cursor to the start of the line and erases the line.
_CLEAR_LINE = "\r\x1b[K"


@contextmanager
def progress_reporter(progress: Callable[[str], None] | bool) -> Iterator[Callable[[str], None]]:
    """Yield the function to call with each line of progress.

    `progress` is the user's argument. A function is used as it is, and False discards the lines. True shows them on
    standard error if that is a terminal. Each line then overwrites the one before, and the last is erased on exit.
    """
    if callable(progress):
        yield progress
        return
    if not (progress and sys.stderr and sys.stderr.isatty()):
        yield discard_progress
        return
    started = time.monotonic()

    def show(message: str) -> None:
        if time.monotonic() - started > _QUIET_SECONDS:
            print(_CLEAR_LINE + message[:_MAX_LINE_LENGTH], end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        show("")

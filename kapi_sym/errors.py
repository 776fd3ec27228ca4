"""The package's exceptions, one per phase, and the wording they share."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class KapiError(Exception):
    """Base of every error that the package raises on purpose."""


class ProblemError(KapiError, ValueError):
    """An equation, domain, condition or setting cannot be accepted."""


class DataError(KapiError, ValueError):
    """Sensor readings or evaluation points cannot be accepted."""


class StorageError(KapiError):
    """A result cannot be read or written."""


class ExportError(KapiError):
    """The problem cannot be written in the requested language."""


class ConvergenceWarning(UserWarning):
    """The result is the best found, but it does not meet the tolerance."""


def shorten(text: object, limit: int = 80) -> str:
    """Quote user text on one line."""
    line = " ".join(str(text).split())
    line = "".join(c if c.isprintable() else "?" for c in line[: limit + 1])
    return f"'{line}'" if len(line) <= limit else f"'{line[: limit - 3]}...'"


def unknown_choice(kind: str, name: object, choices: Iterable[str], also: Iterable[str] = ()) -> str:
    """Echo a name that is not valid with the nearest one that is. `also` is searched but not listed."""
    listed = list(dict.fromkeys(choices))
    by_lower = {choice.lower(): choice for choice in [*also, *listed]}
    nearest = difflib.get_close_matches(str(name)[:80].lower(), by_lower, n=1, cutoff=0.5)
    guess = f"; did you mean '{by_lower[nearest[0]]}'?" if nearest else ""
    valid = ", ".join(listed[:24]) + (", ..." if len(listed) > 24 else "")
    return f"unknown {kind} {shorten(name)}{guess} (valid: {valid or 'none'})"


@contextmanager
def located(place: str) -> Iterator[None]:
    """Prefix the file or key to any of the package's errors raised inside."""
    try:
        yield
    except KapiError as error:
        raise type(error)(f"{place}: {error}") from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise KapiError(f"this needs {module}; in the kapi_sym folder run: pip install '.[{extra}]'") from None

"""Defines the package's exceptions, one for each phase of the work, and functions that compose their messages."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

_MAX_COMPARED_CHARACTERS = 80  # Only the start of an invalid name is compared with valid ones, to bound the work.
_MIN_SIMILARITY = 0.5  # A valid name is suggested only if difflib's ratio, from 0 to 1, is at least this.
_MAX_LISTED_CHOICES = 24  # A message lists at most this many valid names, so that it stays readable.


class KapiError(Exception):
    """Base of every error that the package raises on purpose. The message names the cause and the remedy.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> try:
    ...     ks.load("absent.toml")
    ... except ks.KapiError as error:
    ...     print(error)
    absent.toml: cannot read the file (No such file or directory); check the path
    """


class ProblemError(KapiError, ValueError):
    """An equation, domain, condition or setting cannot be accepted.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> try:
    ...     ks.solve(rod, tol=-1)
    ... except ks.ProblemError as error:
    ...     print(error)
    solver.tol: -1 is not positive; give a number above zero
    """


class DataError(KapiError, ValueError):
    """Sensor readings or evaluation points cannot be accepted.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> try:
    ...     ks.solve(rod)(2)
    ... except ks.DataError as error:
    ...     print(error)
    the point x = 2 is outside the domain; move or remove it
    """


class StorageError(KapiError):
    """A result cannot be read or written.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> try:
    ...     ks.load_solution("absent.npz")
    ... except ks.StorageError as error:
    ...     print(error)
    absent.npz: cannot read the file (No such file or directory); check the path
    """


class ExportError(KapiError):
    """The problem cannot be written in the requested language.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> try:
    ...     ks.export(rod, language="fortran")
    ... except ks.ExportError as error:
    ...     print(error)
    unknown language 'fortran' (valid: numba, numpy, c)
    """


class ConvergenceWarning(UserWarning):
    """The result is the best found, but it does not meet the tolerance.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> import warnings
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> with warnings.catch_warnings(action="ignore", category=ks.ConvergenceWarning):
    ...     ks.solve(rod, max_kernels=5).converged
    False
    """


def shorten(text: object, limit: int = 80) -> str:
    """Return a user's text in quotes, on one line of at most `limit` characters, for use in a message.

    Unprintable characters become question marks. Text that is too long ends in an ellipsis.
    """
    line = " ".join(str(text).split())
    line = "".join(character if character.isprintable() else "?" for character in line[: limit + 1])
    if len(line) > limit:
        line = line[: limit - 3] + "..."
    return f"'{line}'"


def describe_unknown_choice(kind: str, name: object, choices: Iterable[str], also: Iterable[str] = ()) -> str:
    """Return a message that quotes an invalid name, suggests the most similar valid one, and lists the valid ones.

    Args:
        kind: What the name should have been, such as "function" or "coordinate".
        name: The invalid name.
        choices: The valid names.
        also: Further valid names, which may be suggested but are not listed.
    """
    listed = list(dict.fromkeys(choices))
    by_lower_case = {choice.lower(): choice for choice in [*also, *listed]}
    compared = str(name)[:_MAX_COMPARED_CHARACTERS].lower()
    nearest = difflib.get_close_matches(compared, by_lower_case, n=1, cutoff=_MIN_SIMILARITY)
    suggestion = f"; did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""
    valid = ", ".join(listed[:_MAX_LISTED_CHOICES])
    if len(listed) > _MAX_LISTED_CHOICES:
        valid += ", ..."
    return f"unknown {kind} {shorten(name)}{suggestion} (valid: {valid or 'none'})"


@contextmanager
def error_location(place: str) -> Iterator[None]:
    """Put `place`, which names a file or a key, before the message of any `KapiError` that the block raises."""
    try:
        yield
    except KapiError as error:
        raise type(error)(f"{place}: {error}") from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency. If it is missing, raise an error that says to install the pip extra `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise KapiError(f"this needs {module}; in the kapi_sym folder run: pip install '.[{extra}]'") from None

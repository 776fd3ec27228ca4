"""This module reads a problem file, which is TOML, and passes its tables to `Problem` as arguments."""

import tomllib
from pathlib import Path
from typing import Any

from kapi_sym.current_budget import reading_within
from kapi_sym.errors import ProblemError, describe_unknown_choice, error_location, shorten
from kapi_sym.files import PathLike, read_text
from kapi_sym.language import limits
from kapi_sym.model import toml_errors
from kapi_sym.model.problem import Problem

# Each key that a file must have is listed with an example, for the message if it is missing.
_REQUIRED_KEYS = {
    "unknowns": 'unknowns = ["u"]',
    "equations": 'equations = ["u_xx = 1"]',
    "domain": "[domain] with x = [0, 1]",
}
_KEYS = (
    "title",
    *_REQUIRED_KEYS,
    "constants",
    "assume",
    "shapes",
    "parameters",
    "definitions",
    "tables",
    "conditions",
    "exact",
    "guess",
    "singular",
    "solver",
    "fit",
    "eigen",
    "outputs",
)
# Every other key of [domain] is a coordinate.
_DOMAIN_OPTIONS = ("time", "periodic", "region", "system")
# The items or keys under these are used as names in expressions, so they must be identifiers.
_KEYS_THAT_DECLARE_NAMES = ("unknowns", "constants", "domain", "parameters", "definitions", "shapes", "tables")


def load(path: PathLike) -> Problem:
    """Read a problem file. Opening one runs no code.

    Parameters
    ----------
    path : str or path
        A TOML file. The data files of a fit and of tables are found relative to it.

    Returns
    -------
    Problem

    Examples
    --------
    >>> import kapi_sym as ks
    >>> from pathlib import Path
    >>> text = 'unknowns = ["u"]\\nequations = ["u_x = u"]\\ndomain.x = [0, 1]\\nconditions."x = 0" = "u = 1"'
    >>> _ = Path("growth.toml").write_text(text)
    >>> print(ks.solve(ks.load("growth.toml"))(1).round(6))
    2.718282
    """
    with error_location(str(path)):
        table = _parse_toml(read_text(path, limits.FILE_BYTES, ProblemError, legacy="utf-8"))
        # Bytes that are not UTF-8 have become U+FFFD. That is harmless in a comment, which is not in the table.
        # Anywhere else, the file's code page would have to be guessed.
        if "\ufffd" in repr(table):
            raise ProblemError("its accented or non-Latin text is in an old code page; save the file as UTF-8")
        _check_keys(table)
        _check_names(table)
        _check_domain(table["domain"])
        _resolve_data_paths(table, path)
        solver = table.get("solver")
        max_seconds = solver.get("max_seconds") if isinstance(solver, dict) else None
        try:
            with reading_within(max_seconds):
                return Problem(**table)
        except RecursionError:
            raise ProblemError("lists are nested deeper than the limit; flatten them") from None


def _parse_toml(text: str) -> dict[str, Any]:
    """Parse a file's text. A no-break space, which often comes with pasted text, is read as a space."""
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError) as cause:
        remedy = toml_errors.suggest_remedy(text, str(cause))
        raise ProblemError(f"not valid TOML ({shorten(cause, 120)}); {remedy}") from None


def _check_keys(table: dict[str, Any]) -> None:
    """Raise `ProblemError` if a top-level key is not known, or if a required one is missing."""
    for key in table:
        if key not in _KEYS:
            raise ProblemError(describe_unknown_choice("key", key, _KEYS))
    for key, example in _REQUIRED_KEYS.items():
        if key not in table:
            raise ProblemError(f"'{key}' is missing; add {example}, keeping plain keys above the first [table]")


def _check_names(table: dict[str, Any]) -> None:
    """Raise `ProblemError` if a declared name is not an identifier. `Problem` checks values of other types."""
    for key in _KEYS_THAT_DECLARE_NAMES:
        if not isinstance(table.get(key), list | dict):
            continue
        for name in table[key]:
            if not isinstance(name, str) or not name.isidentifier():
                raise ProblemError(f"{key}: {shorten(name)} is not a name; use letters, digits and underscores")


def _check_domain(domain: Any) -> None:
    """Raise `ProblemError` if an entry of `[domain]` is neither a range nor an option."""
    if not isinstance(domain, dict):
        return
    for key, value in domain.items():
        is_range = isinstance(value, list) and len(value) == 2
        if key not in _DOMAIN_OPTIONS and not is_range:
            choice = describe_unknown_choice("option", key, _DOMAIN_OPTIONS)
            raise ProblemError(f"domain.{key}: neither a range such as [0, 1] nor an option: {choice}")


def _resolve_data_paths(table: dict[str, Any], problem_file: PathLike) -> None:
    """Make the paths of the fit's file and of the tables' files absolute, in place."""
    _resolve_path(table.get("fit"), "data", "fit.data", problem_file)
    tables = table.get("tables")
    if not isinstance(tables, dict):
        return
    for name, source in tables.items():
        if isinstance(source, dict):
            _resolve_path(source, "data", f"tables.{name}", problem_file)
        else:
            _resolve_path(tables, name, f"tables.{name}", problem_file)


def _resolve_path(table: Any, key: str, where: str, problem_file: PathLike) -> None:
    """If `table[key]` is text, replace it by that path taken from the problem file's folder."""
    if not (isinstance(table, dict) and isinstance(table.get(key), str)):
        return
    if not table[key].isprintable():  # TOML has read the \n in a path such as data\new.csv as a new line.
        raise ProblemError(f"{where}: write the path with / in place of each backslash")
    table[key] = str(Path(problem_file).absolute().parent / table[key].replace("\\", "/"))

"""Problem files: TOML to the arguments of `Problem`."""

import tomllib
from pathlib import Path
from typing import Any

from kapi_sym.current_budget import reading_within
from kapi_sym.errors import ProblemError, located, shorten, unknown_choice
from kapi_sym.files import PathLike, read_text
from kapi_sym.language import limits
from kapi_sym.model import toml_errors
from kapi_sym.model.problem import Problem

_REQUIRED = {
    "unknowns": 'unknowns = ["u"]',
    "equations": 'equations = ["u_xx = 1"]',
    "domain": "[domain] with x = [0, 1]",
}
_KEYS = (
    "title",
    *_REQUIRED,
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
_DOMAIN_OPTIONS = ("time", "periodic", "region", "system")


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
    with located(str(path)):
        table = _parse(read_text(path, limits.FILE_BYTES, ProblemError, legacy="utf-8"))
        if "\ufffd" in repr(table):  # harmless in a comment, but anywhere else the code page would be a guess
            raise ProblemError("its accented or non-Latin text is in an old code page; save the file as UTF-8")
        _check_keys(table)
        _locate(table.get("fit"), "data", "fit.data", path)
        for name, source in tables.items() if isinstance(tables := table.get("tables"), dict) else ():
            holder, key = (source, "data") if isinstance(source, dict) else (tables, name)
            _locate(holder, key, f"tables.{name}", path)
        solver = table.get("solver")
        try:
            with reading_within(solver.get("max_seconds") if isinstance(solver, dict) else None):
                return Problem(**table)
        except RecursionError:
            raise ProblemError("lists are nested deeper than the limit; flatten them") from None


def _locate(table: Any, key: str, where: str, beside: PathLike) -> None:
    """Make the path of a data file absolute."""
    if isinstance(table, dict) and isinstance(table.get(key), str):
        if not table[key].isprintable():  # TOML has read the \n of data\new.csv as a new line
            raise ProblemError(f"{where}: write the path with / in place of each backslash")
        table[key] = str(Path(beside).absolute().parent / table[key].replace("\\", "/"))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError) as cause:
        raise ProblemError(f"not valid TOML ({shorten(cause, 120)}); {toml_errors.mend(text, str(cause))}") from None


def _check_keys(table: dict[str, Any]) -> None:
    for key in table:
        if key not in _KEYS:
            raise ProblemError(unknown_choice("key", key, _KEYS))
    for key, example in _REQUIRED.items():
        if key not in table:
            raise ProblemError(f"'{key}' is missing; add {example}, keeping plain keys above the first [table]")
    for key in ("unknowns", "constants", "domain", "parameters", "definitions", "shapes", "tables"):
        for name in table[key] if isinstance(table.get(key), list | dict) else ():
            if not isinstance(name, str) or not name.isidentifier():
                raise ProblemError(f"{key}: {shorten(name)} is not a name; use letters, digits and underscores")
    for key, value in table["domain"].items() if isinstance(table["domain"], dict) else ():
        if key not in _DOMAIN_OPTIONS and not (isinstance(value, list) and len(value) == 2):
            choice = unknown_choice("option", key, _DOMAIN_OPTIONS)
            raise ProblemError(f"domain.{key}: neither a range such as [0, 1] nor an option: {choice}")

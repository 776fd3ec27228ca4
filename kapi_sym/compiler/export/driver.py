"""`export`: the problem's row assembly as one standalone file, from the same statements that the solver uses."""

import os
from pathlib import Path

from kapi_sym.compiler.export.c import c_files
from kapi_sym.compiler.export.listing import Listing
from kapi_sym.compiler.export.python import python_file
from kapi_sym.errors import ExportError, shorten, unknown_choice
from kapi_sym.files import PathLike, write_text
from kapi_sym.model.discontinuities.point_loads import require_honoured
from kapi_sym.model.loader import load
from kapi_sym.model.problem import Problem

LANGUAGES = ("numba", "numpy", "c")


def export(problem: Problem, path: PathLike | None = None, language: str | None = None) -> str:
    """Write a problem's row assembly as standalone code.

    Parameters
    ----------
    problem : Problem or path
    path : path, optional
        The file to write; C gets a header beside it.
    language : {"numba", "numpy", "c"}, optional
        By default C for a .c file, and otherwise Numba.

    Returns
    -------
    str
        The source.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> "def interior(" in ks.export(rod, "rod_rows.py", "numpy")
    True
    """
    language = language or ("c" if path is not None and Path(path).suffix == ".c" else "numba")
    if language not in LANGUAGES:
        raise ExportError(unknown_choice("language", language, LANGUAGES))
    problem = load(problem) if isinstance(problem, str | os.PathLike) else problem
    require_honoured(problem.with_trial_values())
    if terms := problem.structure.nonlocal_terms:
        raise ExportError(f"{shorten(terms[0])} is nonlocal, and exported rows are made point by point; solve it here")
    listing = Listing(problem)
    if path is not None and (Path(path).is_dir() or Path(path).suffix in (".h", ".toml")):
        raise ExportError(f"{path}: the code cannot go there; name a .py or .c file")
    if language != "c":
        source = python_file(listing, language)
    else:
        header_path = None if path is None else Path(path).with_suffix(".h")
        header, source = c_files(listing, header_path.name if header_path else None)
        if header_path is not None:
            write_text(header_path, header)
    if path is not None:
        write_text(path, source)
    return source

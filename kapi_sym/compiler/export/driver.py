"""Defines `export`, which writes standalone code that assembles a problem's collocation rows.

The code is printed from the same linearised equations that the solver uses, and needs neither kapi_sym nor SymPy.
"""

import os
from pathlib import Path

from kapi_sym.compiler.export.c import c_files
from kapi_sym.compiler.export.listing import Listing
from kapi_sym.compiler.export.python import python_file
from kapi_sym.errors import ExportError, describe_unknown_choice, shorten
from kapi_sym.files import PathLike, write_text
from kapi_sym.model.discontinuities.point_loads import check_point_loads
from kapi_sym.model.loader import load
from kapi_sym.model.problem import Problem
from kapi_sym.unsupported import Unsupported, refusal

LANGUAGES = ("numba", "numpy", "c")


def export(problem: Problem, path: PathLike | None = None, language: str | None = None) -> str:
    """Write a problem's row assembly as standalone code.

    Parameters
    ----------
    problem : Problem or path
        The problem, or the file that states it.
    path : path, optional
        The file to write; C gets a header beside it.
    language : {"numba", "numpy", "c"}, optional
        By default C for a .c file, and otherwise Numba.

    Returns
    -------
    str
        The source code.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> rod = ks.Problem("-k*u_xx = 8", {"x": (0, 1)}, {"boundary": "u = 0"}, {"k": 1}, unknowns="u")
    >>> "def interior(" in ks.export(rod, "rod_rows.py", "numpy")
    True
    """
    if not language:
        is_c_file = path is not None and Path(path).suffix == ".c"
        language = "c" if is_c_file else "numba"
    if language not in LANGUAGES:
        raise ExportError(describe_unknown_choice("language", language, LANGUAGES))
    if isinstance(problem, str | os.PathLike):
        problem = load(problem)
    check_point_loads(problem.with_trial_values())
    nonlocal_terms = problem.structure.nonlocal_terms
    if nonlocal_terms:
        raise ExportError(refusal(Unsupported.EXPORT_OF_NONLOCAL, shorten(nonlocal_terms[0])))
    listing = Listing(problem)
    # These suffixes would overwrite the C header or a problem file.
    if path is not None and (Path(path).is_dir() or Path(path).suffix in (".h", ".toml")):
        raise ExportError(
            f"{path}: the code cannot be written to a folder, a .h or a .toml file; name a .py or .c file"
        )

    if language != "c":
        source = python_file(listing, language)
    elif path is None:
        source = c_files(listing, None).source
    else:
        header_path = Path(path).with_suffix(".h")
        header, source = c_files(listing, header_path.name)
        write_text(header_path, header)
    if path is not None:
        write_text(path, source)
    return source

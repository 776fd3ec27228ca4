"""This module writes a solution to a file, in the format that the file's extension names.

An .npz file holds the whole solution (see `storage/archive.py`). A .csv or .vtu file holds the values of the unknowns
on a grid that is finer wherever the kernels are narrow. VTU is VTK's format for unstructured grids.
"""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.errors import StorageError, describe_unknown_choice, import_extra
from kapi_sym.files import PathLike, replacing_atomically, require_writable, write_text
from kapi_sym.geometry.systems import to_section
from kapi_sym.outputs.sampling import dense_points, grid_axes
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.storage import archive
from kapi_sym.unsupported import Unsupported, refusal

FORMATS = (".npz", ".csv", ".vtu")
# For each number of coordinates, this gives meshio's name for the type of cell, and the order of its corners. VTK's
# order goes round each face. It is given as indices into the corners in C order, where the last coordinate is fastest.
_VTK_CELLS = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}
# A spreadsheet would run text that begins with one of these as a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@")


def check_target(path: PathLike, formats: Sequence[str], dimension: int = 1) -> str:
    """Check that `path` can be written and that its extension is among `formats`. Return the extension in lower case.

    `dimension` is the problem's number of coordinates. The command line calls this before it solves, so that a mistake
    in the path does not waste the solve.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in formats:
        raise StorageError(f"{path}: {describe_unknown_choice('file type', suffix, formats)}")
    if not Path(path).absolute().parent.is_dir() or Path(path).is_dir():
        raise StorageError(f"{path}: cannot write there; name a file in an existing folder")
    require_writable(path)
    if suffix == ".vtu":
        import_extra("meshio", "vtu")
        if dimension not in _VTK_CELLS:
            raise StorageError(refusal(Unsupported.VTU_ABOVE_3D, str(path)))
    return suffix


def save(solution: Approximation, path: PathLike, points: Array | None = None) -> None:
    """Write the solution to `path`. For a .csv file, the (points, coordinates) `points` replace the default grid."""
    suffix = check_target(path, FORMATS, len(solution.problem.coordinates))
    if suffix == ".npz":
        archive.save(solution, path)
    elif suffix == ".csv":
        if points is None:
            points = dense_points(solution.ansatz)
        write_text(path, values_csv(solution, points))
    else:
        _write_vtu(solution, path)


def real_columns(solution: Approximation, points: Array) -> dict[str, Array]:
    """Return the values of the unknowns at `points` as real arrays by label, with NaN outside the domain.

    A complex unknown p gives "re(p)" and "im(p)". An eigenproblem gives the columns of every mode, as "u 1", "u 2".
    """
    columns: dict[str, Array] = {}
    if solution.members and solution.problem.eigen:
        for number, mode in enumerate(solution.members, 1):
            for label, values in real_columns(mode, points).items():
                columns[f"{label} {number}"] = values
        return columns
    for name, unknown in solution.problem.structure.scope.unknowns.items():
        values = solution.evaluate(unknown, points, outside="nan")
        if np.iscomplexobj(values):
            columns[f"re({name})"] = values.real
            columns[f"im({name})"] = values.imag
        else:
            columns[name] = values
    return columns


def values_csv(solution: Approximation, points: Array) -> str:
    """Return CSV text with one row for each point: its coordinates, and then the values of the unknowns."""
    columns = real_columns(solution, points)
    return csv_text([*solution.problem.coordinates, *columns], np.column_stack([points, *columns.values()]).tolist())


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a table as CSV text that is safe to open in a spreadsheet. Each line ends with a line feed."""
    # Python's writer quotes a cell only for the line-break characters that are in its line terminator. So it is given
    # both characters, and the carriage return is then removed from the end of each line.
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows(map(_csv_cell, row) for row in itertools.chain([header], rows))
    return "".join(line.removesuffix("\r\n") + "\n" for line in lines)


def _csv_cell(value: Any) -> Any:
    """Return what to write for a value. NaN becomes empty, and text that looks like a formula gets an apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_PREFIXES):
        return f"'{value}"
    if isinstance(value, float) and math.isnan(value):
        return ""
    return value


def _write_vtu(solution: Approximation, path: PathLike) -> None:
    """Write the unknowns on those cells of the sampling grid whose corners are all in the domain."""
    meshio = import_extra("meshio", "vtu")
    geometry = solution.problem.geometry
    axes = grid_axes(solution.ansatz)
    cell_type, corner_order = _VTK_CELLS[len(axes)]
    grid_points = cartesian_product(axes)
    cells = _grid_cells([len(axis) for axis in axes])[:, corner_order]
    _, inside = geometry.snap_to_domain(grid_points)
    cells = cells[inside[cells].all(axis=1)]
    # Keep only the points that those cells use, and number them afresh.
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(-1, len(corner_order))
    points = grid_points[used]

    # VTK needs three coordinates. Polar and spherical coordinates are converted to Cartesian ones.
    positions = np.pad(points, ((0, 0), (0, 3 - len(axes))))
    positions[:, geometry.space] = to_section(geometry, positions[:, geometry.space])
    point_data = {_xml_safe(label): values for label, values in real_columns(solution, points).items()}
    with replacing_atomically(path) as temporary_path:
        mesh = meshio.Mesh(positions, [(cell_type, cells)], point_data=point_data)
        meshio.write(temporary_path, mesh, file_format="vtu")


def _grid_cells(shape: list[int]) -> Array:
    """Return the (cells, corners) point indices of a product grid. Points and corners are both numbered in C order."""
    indices = np.arange(math.prod(shape)).reshape(shape)
    lower_and_upper = (slice(-1), slice(1, None))
    corners = [indices[selection].ravel() for selection in itertools.product(lower_and_upper, repeat=len(shape))]
    return np.column_stack(corners)


def _xml_safe(label: str) -> str:
    """Replace XML's special characters by underscores, and characters beyond ASCII by XML character references.

    meshio writes a label without escaping it, and in the encoding of the locale.
    """
    return re.sub(r'[<>&"]', "_", label).encode("ascii", "xmlcharrefreplace").decode()

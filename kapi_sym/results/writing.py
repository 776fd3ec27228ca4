"""This module writes a solution to a file, in the format that the file's extension names.

An .npz file holds the whole solution (see `storage/archive.py`). A .csv or .vtu file holds the values of the unknowns
on a grid that is finer wherever the kernels are narrow. VTU is VTK's format for unstructured grids. A .pvd file
lists one .vtu file in space for each of some times, which ParaView plays as a film.
"""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.errors import StorageError, describe_unknown_choice, import_extra
from kapi_sym.files import PathLike, replacing_atomically, require_writable, write_text
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.systems import to_section
from kapi_sym.outputs.sampling import axis_samples, dense_points, frame_times, grid_axes
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.storage import archive
from kapi_sym.unsupported import Unsupported, refusal

FORMATS = (".npz", ".csv", ".vtu", ".pvd")
# For each number of coordinates, this gives meshio's name for the type of cell, and the order of its corners. VTK's
# order goes round each face. It is given as indices into the corners in C order, where the last coordinate is fastest.
_VTK_CELLS = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}
# Each frame of a series has at most this many samples along an axis, by the dimension.
_SERIES_SAMPLES = {1: 1000, 2: 160, 3: 40}
# A spreadsheet would run text that begins with one of these as a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@")


def check_target(path: PathLike, formats: Sequence[str], geometry: Geometry | None = None) -> str:
    """Check that `path` can be written and that its extension is among `formats`. Return the extension in lower case.

    `geometry` is that of the problem. The command line calls this before it solves, so that a mistake
    in the path does not waste the solve.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in formats:
        raise StorageError(f"{path}: {describe_unknown_choice('file type', suffix, formats)}")
    if not Path(path).absolute().parent.is_dir() or Path(path).is_dir():
        raise StorageError(f"{path}: cannot write there; name a file in an existing folder")
    require_writable(path)
    if suffix in (".vtu", ".pvd"):
        import_extra("meshio", "vtu")
    if geometry is not None and suffix == ".vtu" and len(geometry.names) not in _VTK_CELLS:
        raise StorageError(refusal(Unsupported.VTU_ABOVE_3D, str(path)))
    if geometry is not None and suffix == ".pvd" and (geometry.time is None or len(geometry.space) not in _VTK_CELLS):
        raise StorageError(refusal(Unsupported.SERIES_WITHOUT_SPACE_OR_TIME, str(path)))
    return suffix


def save(solution: Approximation, path: PathLike, points: Array | None = None) -> None:
    """Write the solution to `path`. For a .csv file, the (points, coordinates) `points` replace the default grid."""
    suffix = check_target(path, FORMATS, solution.problem.geometry)
    if suffix == ".npz":
        archive.save(solution, path)
    elif suffix == ".csv":
        if points is None:
            points = dense_points(solution.ansatz)
        write_text(path, values_csv(solution, points))
    elif suffix == ".vtu":
        _write_vtu(solution, _sampling_mesh(solution, grid_axes(solution.ansatz)), path)
    else:
        _write_series(solution, Path(path))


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


class _Mesh(NamedTuple):
    """The cells of a sampling grid whose corners are all in the domain."""

    points: Array  # in the problem's coordinates
    positions: Array  # in VTK's three Cartesian coordinates
    cell_type: str
    cells: Array


def _sampling_mesh(solution: Approximation, axes: list[Array]) -> _Mesh:
    """Return the mesh of a product grid. A coordinate that has a single value is not one of its axes."""
    geometry = solution.problem.geometry
    varying = [axis for axis, samples in enumerate(axes) if len(samples) > 1]
    cell_type, corner_order = _VTK_CELLS[len(varying)]
    grid_points = cartesian_product(axes)
    cells = _grid_cells([len(axes[axis]) for axis in varying])[:, corner_order]
    _, inside = geometry.snap_to_domain(grid_points)
    cells = cells[inside[cells].all(axis=1)]
    # Keep only the points that those cells use, and number them afresh.
    used, cells = np.unique(cells, return_inverse=True)
    points = grid_points[used]
    # Polar and spherical coordinates are converted to Cartesian ones.
    positions = points.copy()
    positions[:, geometry.space] = to_section(geometry, points[:, geometry.space])
    positions = np.pad(positions[:, varying], ((0, 0), (0, 3 - len(varying))))
    return _Mesh(points, positions, cell_type, cells.reshape(-1, len(corner_order)))


def _write_vtu(solution: Approximation, mesh: _Mesh, path: PathLike) -> None:
    meshio = import_extra("meshio", "vtu")
    point_data = {_xml_safe(label): values for label, values in real_columns(solution, mesh.points).items()}
    with replacing_atomically(path) as temporary_path:
        with_data = meshio.Mesh(mesh.positions, [(mesh.cell_type, mesh.cells)], point_data=point_data)
        meshio.write(temporary_path, with_data, file_format="vtu")


def _write_series(solution: Approximation, path: Path) -> None:
    """Write a .vtu file for each frame into a folder beside `path`, and then the list of them."""
    geometry = solution.problem.geometry
    times = frame_times(solution.problem)
    axes = [
        times[:1]
        if axis == geometry.time
        else axis_samples(solution.ansatz, axis, _SERIES_SAMPLES[len(geometry.space)])
        for axis in range(len(geometry.names))
    ]
    mesh = _sampling_mesh(solution, axes)
    folder = path.with_name(f"{path.stem}_frames")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as cause:
        raise StorageError(f"{folder}: cannot make this folder ({cause.strerror}); choose another name") from None
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "<Collection>"]
    for index, time in enumerate(times.tolist()):
        mesh.points[:, geometry.time] = time
        _write_vtu(solution, mesh, folder / f"{index:04}.vtu")
        lines.append(f'<DataSet timestep="{time!r}" file={quoteattr(f"{folder.name}/{index:04}.vtu")}/>')
    write_text(path, "\n".join([*lines, "</Collection>", "</VTKFile>", ""]))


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

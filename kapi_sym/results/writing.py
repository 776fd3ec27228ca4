"""A solution to a file, by its extension: stored whole as .npz, or sampled as .csv or .vtu."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from kapi_sym.arrays import Array, product
from kapi_sym.errors import StorageError, import_extra, unknown_choice
from kapi_sym.files import PathLike, replacing, require_writable, write_text
from kapi_sym.geometry.systems import to_section
from kapi_sym.outputs.sampling import dense_points, grid_axes
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.storage import archive

FORMATS = (".npz", ".csv", ".vtu")
# The corners of a cell in VTK's order, as indices into the corners in C order.
_CELLS = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}


def check_target(path: PathLike, formats: Sequence[str], dimension: int = 1) -> str:
    """The file's format. Asked before a solve too, so that no work is lost to a slip in the path."""
    suffix = Path(path).suffix.lower()
    if suffix not in formats:
        raise StorageError(f"{path}: {unknown_choice('file type', suffix, formats)}")
    if not Path(path).absolute().parent.is_dir() or Path(path).is_dir():
        raise StorageError(f"{path}: cannot write there; name a file in an existing folder")
    require_writable(path)
    if suffix == ".vtu":
        import_extra("meshio", "vtu")
        if dimension not in _CELLS:
            raise StorageError(f"{path}: VTU holds at most three coordinates; write .csv or .npz")
    return suffix


def save(solution: Approximation, path: PathLike, points: Array | None = None) -> None:
    """`points` are where a .csv is sampled; by default it follows the kernels."""
    suffix = check_target(path, FORMATS, len(solution.problem.coordinates))
    if suffix == ".npz":
        archive.save(solution, path)
    elif suffix == ".csv":
        write_text(path, values_csv(solution, dense_points(solution.ansatz) if points is None else points))
    else:
        _write_vtu(solution, path)


def real_columns(solution: Approximation, points: Array) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    if solution.members and solution.problem.eigen:
        modes = enumerate(solution.members, 1)
        return {f"{name} {k}": values for k, mode in modes for name, values in real_columns(mode, points).items()}
    for name, jet in solution.problem.structure.scope.unknowns.items():
        values = solution.evaluate(jet, points, outside="nan")
        columns |= (
            {f"re({name})": values.real, f"im({name})": values.imag} if np.iscomplexobj(values) else {name: values}
        )
    return columns


def values_csv(solution: Approximation, points: Array) -> str:
    columns = real_columns(solution, points)
    return csv_text([*solution.problem.coordinates, *columns], np.column_stack([points, *columns.values()]).tolist())


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, str):  # a spreadsheet would run text that starts like a formula
            return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
        return "" if isinstance(value, float) and math.isnan(value) else value

    # The writer quotes only the line breaks that its own terminator has, so it is given both, and one is removed.
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows(map(cell, row) for row in itertools.chain([header], rows))
    return "".join(line.removesuffix("\r\n") + "\n" for line in lines)


def _write_vtu(solution: Approximation, path: PathLike) -> None:
    meshio = import_extra("meshio", "vtu")
    axes = grid_axes(solution.ansatz)
    points, (kind, order) = product(axes), _CELLS[len(axes)]
    index = np.arange(len(points)).reshape([len(axis) for axis in axes])
    corners = [index[cut].ravel() for cut in itertools.product((slice(-1), slice(1, None)), repeat=len(axes))]
    cells = np.column_stack(corners)[:, order]
    cells = cells[solution.problem.geometry.admit(points)[1][cells].all(axis=1)]
    kept, cells = np.unique(cells, return_inverse=True)
    padded, geometry = np.pad(points[kept], ((0, 0), (0, 3 - len(axes)))), solution.problem.geometry
    padded[:, geometry.space] = to_section(geometry, padded[:, geometry.space])
    # meshio writes a name as it is, in the locale's encoding, so anything beyond ASCII goes as an XML reference.
    data = {
        re.sub(r'[<>&"]', "_", name).encode("ascii", "xmlcharrefreplace").decode(): values
        for name, values in real_columns(solution, points[kept]).items()
    }
    with replacing(path) as scratch:
        meshio.write(
            scratch, meshio.Mesh(padded, [(kind, cells.reshape(-1, len(order)))], point_data=data), file_format="vtu"
        )

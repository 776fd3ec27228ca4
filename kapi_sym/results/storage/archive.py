"""This module saves and loads a solution as a versioned NumPy .npz archive.

The archive holds only plain arrays. It has no pickle, so opening a file cannot run code. The array `description` is
UTF-8 JSON with the problem, the verdict and the history. The other arrays hold the kernels and their coefficients (see
`packing.py`). Prefixes mark the arrays of a curriculum's stages (`stage0.`), of a fit's readings (`series0.`), and of
*members* (`member0.`). A member is a mode of an eigenproblem or an experiment of a fit, stored like a whole solution.

| Version | What it added |
|---|---|
| 1 | Steady solutions |
| 2 | Time-dependent solutions, as polynomials in time |
| 3 | Kernels in charts, patches that form no grid, members, and later features of a problem |
| 4 | Regions with a narrow notch |
| 5 | Solutions from the separable solver that plain Gaussians cannot hold; `keep_times` |

A solution is written in the earliest version that can hold it, so that earlier releases can open it too.
"""

import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind, Zone
from kapi_sym.errors import KapiError, StorageError, error_location, shorten
from kapi_sym.files import PathLike, replacing_atomically
from kapi_sym.language.trees import StoredTree, to_tree
from kapi_sym.model import record
from kapi_sym.model.problem import Problem, restored
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.fit_statistics import STATISTIC_NAMES, FitStatistics, Series
from kapi_sym.results.storage.packed_charts import FAMILIES_KEY, INTERIOR_POINTS_KEY, require_consistent
from kapi_sym.results.storage.packing import Packed, pack_ansatz, unpack_field, unpack_trajectory
from kapi_sym.verdict.stage import Stage

# This is the latest version of the format. A file of a later version is refused.
FORMAT_VERSION = 5
# An archive may unpack to at most this size, so that a small file cannot fill the memory. Saving has the same limit,
# so that every saved file can be loaded.
_MAX_UNPACKED_BYTES = 2 << 30
# This is an upper bound on the size of the header that NumPy puts before each array.
_HEADER_BYTES = 1024
# These fields of a solution go into the description as they are. Each is converted to its type on saving and loading.
_PLAIN_FIELDS = {
    "status": str,
    "error_estimate": float,
    "residual": float,
    "message": str,
    "notes": list,
    "hyperparameters": dict,
    "history": list,
    "seconds": float,
}
# These fields of a fit's `Series` are stored as arrays, unless they are None.
_SERIES_ARRAYS = ("points", "values", "sigma", "experiments")


class NewerFormat(StorageError):
    """A later release wrote the file, so it must not be taken for a damaged one and overwritten."""


def save(solution: Approximation, path: PathLike) -> None:
    """Write a solution to `path` atomically. Raise `StorageError` if it is too large to be loaded again."""
    arrays, has_plain_form = _pack_solution(solution)
    version = _earliest_version(solution, arrays) if has_plain_form else 5
    size = sum(np.asarray(array).nbytes + _HEADER_BYTES for array in [version, *arrays.values()])
    if size > _MAX_UNPACKED_BYTES:
        raise StorageError(
            f"{path}: the solution takes {size / 2**30:.3g} GB, and the limit of a stored one is "
            f"{_MAX_UNPACKED_BYTES / 2**30:g} GB; loosen tol, shorten the time span, or save samples as .csv or .vtu"
        )
    with replacing_atomically(path) as temporary_path, open(temporary_path, "wb") as stream:
        np.savez_compressed(stream, format_version=version, **arrays)  # type: ignore[arg-type]


def _earliest_version(solution: Approximation, arrays: Mapping[str, Array]) -> int:
    """Return the earliest version of the format that can hold a solution in plain Gaussians, packed as `arrays`."""
    problem = solution.problem
    if problem.settings.keep_times:
        return 5
    if problem.geometry.notches and any(name.endswith(INTERIOR_POINTS_KEY) for name in arrays):
        return 4  # Earlier releases would not know that the patches lie on either side of a notch.
    has_version_3_arrays = any(name.endswith(FAMILIES_KEY) for name in arrays)
    if has_version_3_arrays or record.needs_version_3(problem) or problem.named_curves or solution.members:
        return 3
    if "times" in arrays:
        return 2
    return 1


def _pack_solution(solution: Approximation) -> Packed:
    """Return all the arrays of a solution by name, including its description but not the format version."""
    tol = solution.problem.tol
    parts = {"": pack_ansatz(solution.ansatz, tol)}
    for index, member in enumerate(solution.members):
        parts[f"member{index}."] = _pack_solution(member)
    for index, stage in enumerate(solution.stages):
        parts[f"stage{index}."] = pack_ansatz(stage.field, tol)
    arrays = {prefix + name: array for prefix, part in parts.items() for name, array in part.arrays.items()}
    if isinstance(solution, FitStatistics):
        for index, series in enumerate(solution.series):
            for name in _SERIES_ARRAYS:
                if getattr(series, name) is not None:
                    arrays[f"series{index}.{name}"] = getattr(series, name)
    arrays["description"] = np.frombuffer(_to_json(_describe(solution)).encode(), np.uint8)
    return Packed(arrays, all(part.has_plain_form for part in parts.values()))


def _describe(solution: Approximation) -> dict[str, Any]:
    """Return everything about a solution that is stored as JSON. Named tuples, such as its cause, become lists."""
    description = {name: convert(getattr(solution, name)) for name, convert in _PLAIN_FIELDS.items()}
    description["problem"] = record.from_problem(solution.problem)
    description["cause"] = solution.cause
    description["excluded"] = list(solution.excluded)
    if solution.outputs:
        outputs = {}
        for name, value in solution.outputs.items():
            imaginary_part = value.imag if isinstance(value, complex) else None
            outputs[name] = [value.real, imaginary_part, solution.output_errors[name]]
        description["outputs"] = outputs
    description["stages"] = [[stage.parameter, stage.value, stage.hyperparameters] for stage in solution.stages]
    if isinstance(solution, FitStatistics):
        description["fit"] = {name: getattr(solution, name) for name in STATISTIC_NAMES}
        description["series"] = [[series.label, to_tree(series.expression)] for series in solution.series]
    return description


def _to_json(description: dict[str, Any]) -> str:
    """Return the description as standard JSON.

    JSON has no infinity or NaN. Each such number is written as a string, and the list of keys and indices that leads to
    it is added under "non_finite".
    """
    non_finite_paths = []

    def replace_non_finite(value: Any, path: list[Any]) -> Any:
        if isinstance(value, dict):
            return {key: replace_non_finite(part, [*path, key]) for key, part in value.items()}
        if isinstance(value, list):
            return [replace_non_finite(part, [*path, index]) for index, part in enumerate(value)]
        if isinstance(value, float) and not math.isfinite(value):
            non_finite_paths.append(path)
            return json.dumps(value)
        return value

    # The round trip turns tuples into lists, and NumPy's numbers into floats.
    builtin_types_only = json.loads(json.dumps(description, default=float))
    finite = replace_non_finite(builtin_types_only, [])
    return json.dumps(finite | {"non_finite": non_finite_paths}, allow_nan=False)


def _from_json(text: bytes) -> dict[str, Any]:
    """Invert `_to_json`. Earlier releases wrote Infinity or NaN without quotes, which Python's parser accepts too."""
    description: dict[str, Any] = json.loads(text)
    for *parent_keys, last_key in description.pop("non_finite", ()):
        parent = description
        for key in parent_keys:
            parent = parent[key]
        parent[last_key] = float(parent[last_key])
    return description


def load(path: PathLike) -> dict[str, Any]:
    """Read a stored solution, and return the keyword arguments from which a `Solution` or a `Fit` is built.

    The extra entry "members" lists the same arguments for each mode or experiment. Any fault in the file raises
    `StorageError`.
    """
    with error_location(str(path)):
        try:
            with open(path, "rb") as stream:
                return _unpack_solution(_read_arrays(stream))
        except (FileNotFoundError, PermissionError, IsADirectoryError) as cause:
            raise StorageError(f"cannot read the file ({cause.strerror}); check the path") from None
        except StorageError:
            raise
        except Exception as cause:  # The zip, zlib, NumPy and JSON readers all fail differently on a damaged file.
            has_clear_message = isinstance(cause, KapiError | ValueError | zipfile.BadZipFile)
            detail = cause if has_clear_message else repr(cause)
            raise StorageError(
                f"truncated, damaged or not a stored solution ({shorten(detail)}); solve and save it again"
            ) from None


def _read_arrays(stream: Any) -> dict[str, Array]:
    """Return the arrays of an open archive by name, after checking its unpacked size and its version."""
    with zipfile.ZipFile(stream) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise StorageError(
                f"it unpacks to more than the limit of {_MAX_UNPACKED_BYTES / 2**30:g} GB; "
                "solve it again with a looser tol or a shorter time span"
            )
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as stored:
        version = int(stored["format_version"])
        if version > FORMAT_VERSION:
            raise NewerFormat(
                f"its format version {version} is newer than this release's {FORMAT_VERSION}; upgrade kapi_sym"
            )
        require_consistent(version >= 1)
        return {name: stored[name] for name in stored.files}


def _unpack_solution(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Invert `_pack_solution`, and return what `load` returns."""
    description = _from_json(arrays["description"].tobytes())
    problem = restored(description["problem"])
    fields = _unpack_verdict(description)
    fields["problem"] = problem
    fields["stages"] = _unpack_stages(problem, description, arrays)
    fields["ansatz"] = unpack_trajectory(problem, arrays) if "times" in arrays else unpack_field(problem, arrays, "")
    fields["members"] = _unpack_members(arrays)
    if "fit" in description:
        fields["series"] = _unpack_series(problem, description, arrays)
        fields |= {name: description["fit"][name] for name in STATISTIC_NAMES}
    return fields


def _unpack_verdict(description: dict[str, Any]) -> dict[str, Any]:
    """Return the fields that need only the description: the verdict, the record of the solve, and the outputs."""
    fields = {name: convert(description[name]) for name, convert in _PLAIN_FIELDS.items()}
    fields["notes"] = [str(note) for note in fields["notes"]]
    fields["hyperparameters"] = {name: float(value) for name, value in fields["hyperparameters"].items()}
    fields["cause"] = _unpack_cause(description)
    fields["excluded"] = []
    for center, radius, times in description.get("excluded", ()):
        fields["excluded"].append(Zone(dict(center), float(radius), tuple(times) if times else None))
    fields["outputs"] = {}
    fields["output_errors"] = {}
    for name, (real_part, imaginary_part, error) in description.get("outputs", {}).items():
        fields["outputs"][name] = float(real_part) if imaginary_part is None else complex(real_part, imaginary_part)
        fields["output_errors"][name] = float(error)
    return fields


def _unpack_cause(description: dict[str, Any]) -> Cause | None:
    """Return the stored cause. A file from a release that stored only the message gets the kind "unrecorded"."""
    if description.get("cause"):
        kind, text, place = description["cause"]
        is_known_kind = kind in list(Kind)  # A later release may have added kinds without changing the format.
        return Cause(Kind(kind) if is_known_kind else Kind.UNRECORDED, str(text), place)
    if description["message"]:
        return Cause(Kind.UNRECORDED, str(description["message"]))
    return None


def _unpack_stages(problem: Problem, description: dict[str, Any], arrays: Mapping[str, Array]) -> list[Stage]:
    """Return the stages of a curriculum, each with its field at that stage's parameter value."""
    stages = []
    for index, (parameter, value, hyperparameters) in enumerate(description["stages"]):
        stage_problem = problem
        if parameter in problem.parameters:  # The solver's built-in homotopy has a parameter that the problem lacks.
            stage_problem = problem.with_parameters({parameter: value})
        field = unpack_field(stage_problem, arrays, f"stage{index}.")
        stages.append(Stage(parameter, float(value), hyperparameters, field))
    return stages


def _unpack_members(arrays: Mapping[str, Array]) -> list[dict[str, Any]]:
    """Return the fields of each mode or experiment that is stored under `member0.`, `member1.` and so on."""
    members: list[dict[str, Any]] = []
    while True:
        prefix = f"member{len(members)}."
        if prefix + "description" not in arrays:
            return members
        member_arrays = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        fields = _unpack_solution(member_arrays)
        del fields["members"]  # A member is a plain solution, with no members in turn.
        members.append(fields)


def _unpack_series(problem: Problem, description: dict[str, Any], arrays: Mapping[str, Array]) -> list[Series]:
    """Return the sensor readings of a fit."""
    all_series = []
    for index, (label, tree) in enumerate(description["series"]):
        prefix = f"series{index}."
        all_series.append(
            Series(
                label,
                problem.structure.scope.expression(StoredTree(tree)),
                arrays[prefix + "points"],
                arrays[prefix + "values"],
                arrays.get(prefix + "sigma"),
                arrays.get(prefix + "experiments"),
            )
        )
    return all_series

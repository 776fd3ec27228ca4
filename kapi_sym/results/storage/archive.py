"""Stored solutions: a versioned .npz of plain arrays and one JSON text, with no pickle."""

import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind, Zone
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.errors import KapiError, StorageError, located, shorten
from kapi_sym.files import PathLike, replacing
from kapi_sym.language.trees import Stored, to_tree
from kapi_sym.model import record
from kapi_sym.model.problem import restored
from kapi_sym.results.approximation import Approximation
from kapi_sym.results.fit_statistics import STATISTICS, FitStatistics, Series
from kapi_sym.results.storage.packed_charts import MARK, require
from kapi_sym.results.storage.packing import field_arrays, field_from, trajectory_arrays, trajectory_from
from kapi_sym.verdict.stage import Stage

FORMAT_VERSION = 4
_MOST_BYTES = 2 << 30
_HEADER_BYTES = 1024  # more than NumPy puts before an array
_VERDICT = {
    "status": str,
    "error_estimate": float,
    "residual": float,
    "message": str,
    "notes": list,
    "hyperparameters": dict,
    "history": list,
    "seconds": float,
}


class NewerFormat(StorageError):
    """A later release wrote the file, so it must not be taken for a damaged one and overwritten."""


def save(solution: Approximation, path: PathLike) -> None:
    """In the earliest version that can hold it, which earlier releases open too."""
    arrays = _packed(solution)
    version = _earliest_version(solution, arrays)
    size = sum(np.asarray(array).nbytes + _HEADER_BYTES for array in [version, *arrays.values()])
    if size > _MOST_BYTES:
        raise StorageError(
            f"{path}: the solution takes {size / 2**30:.3g} GB, and the limit of a stored one is "
            f"{_MOST_BYTES / 2**30:g} GB; loosen tol, shorten the time span, or save samples as .csv or .vtu"
        )
    with replacing(path) as scratch, open(scratch, "wb") as stream:
        np.savez_compressed(stream, format_version=version, **arrays)  # type: ignore[arg-type]


def _earliest_version(solution: Approximation, arrays: Mapping[str, Array]) -> int:
    problem = solution.problem
    if problem.geometry.notches and any(name.endswith("witnesses") for name in arrays):
        return 4  # earlier releases would not know that the patches lie on either side of a notch
    has_charts = any(name.endswith(MARK) for name in arrays)
    if has_charts or record.needs_version_3(problem) or problem.named_curves or solution.members:
        return 3
    return 2 if "times" in arrays else 1


def _packed(solution: Approximation) -> dict[str, Array]:
    ansatz = solution.ansatz
    arrays = field_arrays(ansatz, "") if isinstance(ansatz, Field) else trajectory_arrays(ansatz)
    for k, member in enumerate(solution.members):
        arrays |= {f"member{k}.{name}": array for name, array in _packed(member).items()}
    description = {key: kind(getattr(solution, key)) for key, kind in _VERDICT.items()}
    description["problem"] = record.of(solution.problem)
    description["cause"], description["excluded"] = solution.cause, list(solution.excluded)
    if solution.outputs:
        description["outputs"] = {
            name: [value.real, value.imag if isinstance(value, complex) else None, solution.output_errors[name]]
            for name, value in solution.outputs.items()
        }
    description["stages"] = [stage[:3] for stage in solution.stages]
    for k, stage in enumerate(solution.stages):
        arrays |= field_arrays(stage.field, f"stage{k}.")
    if isinstance(solution, FitStatistics):
        description["fit"] = {key: getattr(solution, key) for key in STATISTICS}
        description["series"] = [[each.label, to_tree(each.expression)] for each in solution.series]
        for k, each in enumerate(solution.series):
            arrays |= {
                f"series{k}.{key}": getattr(each, key)
                for key in ("points", "values", "sigma", "experiments")
                if getattr(each, key) is not None
            }
    return arrays | {"description": np.frombuffer(_to_json(description).encode(), np.uint8)}


def _to_json(description: dict[str, Any]) -> str:
    """JSON has no infinity or NaN, so each is written as text, and the path to it is listed under "non_finite"."""
    paths = []

    def spelt(value: Any, path: list[Any]) -> Any:
        if isinstance(value, dict):
            return {key: spelt(part, [*path, key]) for key, part in value.items()}
        if isinstance(value, list):
            return [spelt(part, [*path, index]) for index, part in enumerate(value)]
        if isinstance(value, float) and not math.isfinite(value):
            paths.append(path)
            return json.dumps(value)
        return value

    plain = spelt(json.loads(json.dumps(description, default=float)), [])
    return json.dumps(plain | {"non_finite": paths}, allow_nan=False)


def _from_json(text: bytes) -> dict[str, Any]:
    """Earlier releases wrote a bare Infinity or NaN, which Python's parser accepts."""
    description: dict[str, Any] = json.loads(text)
    for *path, last in description.pop("non_finite", ()):
        holder = description
        for key in path:
            holder = holder[key]
        holder[last] = float(holder[last])
    return description


def load(path: PathLike) -> dict[str, Any]:
    """The fields of a solution by name, with a fit's statistics if it has them."""
    with located(str(path)):
        try:
            with open(path, "rb") as stream:
                return _members(_arrays(stream))
        except (FileNotFoundError, PermissionError, IsADirectoryError) as cause:
            raise StorageError(f"cannot read the file ({cause.strerror}); check the path") from None
        except StorageError:
            raise
        except Exception as cause:  # zip, zlib, NumPy and JSON each fail in their own ways on a damaged file
            detail = cause if isinstance(cause, KapiError | ValueError | zipfile.BadZipFile) else repr(cause)
            raise StorageError(
                f"truncated, damaged or not a stored solution ({shorten(detail)}); solve and save it again"
            ) from None


def _arrays(stream: Any) -> dict[str, Array]:
    with zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise StorageError(
                f"it unpacks to more than the limit of {_MOST_BYTES / 2**30:g} GB; "
                "solve it again with a looser tol or a shorter time span"
            )
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as stored:
        version = int(stored["format_version"])
        if version > FORMAT_VERSION:
            raise NewerFormat(
                f"its format version {version} is newer than this release's {FORMAT_VERSION}; upgrade kapi_sym"
            )
        require(version >= 1)
        return {name: stored[name] for name in stored.files}


def _cause(description: dict[str, Any]) -> Cause | None:
    if description.get("cause"):
        kind, text, place = description["cause"]
        # A later release may have added kinds without changing the format.
        return Cause(Kind(kind) if kind in list(Kind) else Kind.UNRECORDED, str(text), place)
    return Cause(Kind.UNRECORDED, str(description["message"])) if description["message"] else None


def _members(arrays: Mapping[str, Array]) -> dict[str, Any]:
    description = _from_json(arrays["description"].tobytes())
    problem = restored(description["problem"])
    common = {key: kind(description[key]) for key, kind in _VERDICT.items()}
    common["notes"] = list(map(str, common["notes"]))
    common["hyperparameters"] = {name: float(value) for name, value in common["hyperparameters"].items()}
    common["cause"] = _cause(description)
    common["excluded"] = [
        Zone(dict(center), float(radius), times and tuple(times))
        for center, radius, times in description.get("excluded", ())
    ]
    outputs = description.get("outputs", {}).items()
    common["outputs"] = {name: float(re) if im is None else complex(re, im) for name, (re, im, _) in outputs}
    common["output_errors"] = {name: float(error) for name, (_, _, error) in outputs}
    stages = []
    for k, (name, value, hyperparameters) in enumerate(description["stages"]):
        own = problem.with_parameters({name: value}) if name in problem.parameters else problem
        stages.append(Stage(name, float(value), hyperparameters, field_from(own, arrays, f"stage{k}.")))
    ansatz = trajectory_from(problem, arrays) if "times" in arrays else field_from(problem, arrays, "")
    common |= {"problem": problem, "ansatz": ansatz, "stages": stages, "members": (members := list[dict[str, Any]]())}
    while f"{(prefix := f'member{len(members)}.')}description" in arrays:
        parts = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        members.append({key: value for key, value in _members(parts).items() if key != "members"})
    if "fit" not in description:
        return common
    series = [
        Series(
            label,
            problem.structure.scope.expression(Stored(tree)),
            arrays[f"series{k}.points"],
            arrays[f"series{k}.values"],
            arrays.get(f"series{k}.sigma"),
            arrays.get(f"series{k}.experiments"),
        )
        for k, (label, tree) in enumerate(description["series"])
    ]
    return common | {key: description["fit"][key] for key in STATISTICS} | {"series": series}

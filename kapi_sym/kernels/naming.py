"""This module converts a graded distribution to and from a flat dictionary of named hyperparameters, and bounds them.

The names are public, since histories and stored solutions hold them. Examples are `kappa`, `x.spacing`,
`x.layer0.place`, `peak0.y.spacing`, `curve0.along`, `corner0.radius` and `split0.level`. The last part of a name is its
kind, and what comes before is its prefix. The names of a `Wedge` start with "corner". docs/method.md lists them all.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kapi_sym.geometry.domain import Geometry
from kapi_sym.kernels.density import Axis, Layer
from kapi_sym.kernels.graded_parameters import GradedParameters
from kapi_sym.kernels.layout import Hyperparameter
from kapi_sym.kernels.peaks import Peak
from kapi_sym.kernels.tiling import Split
from kapi_sym.kernels.wedges import Wedge

# These hyperparameters belong to no axis or feature. Each is a field of `Graded`, and is given with its useful range.
_GLOBAL_RANGES = {
    "kappa": (1.5, 4.5),
    "growth": (0.03, 0.4),
    "ghosts": (1.0, 14.0),
    "radius": (1.5, 8.0),
    "ratio": (1.1, 2.0),
}
# These are among them, but have an effect only if there are peaks.
_PEAK_GLOBALS = ("radius", "ratio")
# These kinds are fields of `Curve` and of `Wedge` with the same names.
_CURVE_KINDS = ("spacing", "growth", "along")
_WEDGE_KINDS = ("radius", "radial", "angular")
# A split's level is limited to this, whatever value is given.
_MAX_SPLIT_LEVEL = 30

# The optimiser may divide or multiply a global hyperparameter by this factor, within its useful range.
_GLOBAL_FACTOR = 1.4
# It may divide each of these kinds by the first factor, and multiply it by the second.
_FACTORS_BY_KIND = {"core": (1.5, 1.5), "growth": (1.6, 1.4), "along": (4, 1), "radial": (2, 1.5), "angular": (2, 1.5)}
# These are the same factors for an axis's background spacing, and for a feature's finest spacing or a wedge's radius.
_AXIS_SPACING_FACTORS = (2.5, 3)
_FEATURE_SPACING_FACTORS = (1e3, 10)
# These kinds are searched on a linear scale, within this many of their feature's finest spacings.
_LINEAR_KINDS = ("place", "stretch", "shear", "reach", "level")
_MAX_SHIFT_IN_SPACINGS = 5


def named_values(graded: GradedParameters) -> dict[str, float]:
    """Return all the hyperparameters of a graded distribution by name."""
    values = {name: getattr(graded, name) for name in _GLOBAL_RANGES if graded.peaks or name not in _PEAK_GLOBALS}
    for name, (spacing, layers) in zip(graded.geometry.names, graded.axes, strict=True):
        values[f"{name}.spacing"] = spacing
        for k, (place, finest) in enumerate(sorted(layers)):
            values[f"{name}.layer{k}.place"] = place
            values[f"{name}.layer{k}.spacing"] = finest
    spatial_names = _spatial_names(graded.geometry)
    for k, peak in enumerate(graded.peaks):
        if peak.core:
            values[f"peak{k}.core"] = peak.core
        for name, place, finest in zip(spatial_names, peak.place, peak.spacing, strict=True):
            values[f"peak{k}.{name}.place"] = place
            values[f"peak{k}.{name}.spacing"] = finest
    for k, curve in enumerate(graded.curves):
        for kind in _CURVE_KINDS:
            values[f"curve{k}.{kind}"] = getattr(curve, kind)
    for k, wedge in enumerate(graded.wedges):
        for name, place in zip(spatial_names, wedge.place, strict=True):
            values[f"corner{k}.{name}.place"] = place
        for kind in _WEDGE_KINDS:
            values[f"corner{k}.{kind}"] = getattr(wedge, kind)
        if wedge.skew:
            values[f"corner{k}.stretch"] = wedge.skew.real
            values[f"corner{k}.shear"] = wedge.skew.imag
    for k, split in enumerate(graded.splits):
        values[f"split{k}.level"] = split.level
        for name, place, half_width in zip(spatial_names, split.place, split.half_widths, strict=True):
            values[f"split{k}.{name}.place"] = place
            values[f"split{k}.{name}.reach"] = half_width
    return {name: float(value) for name, value in values.items()}


def fields_from_values(graded: GradedParameters, values: Mapping[str, float]) -> dict[str, Any]:
    """Return the fields of `Graded` that named values describe. This is the inverse of `named_values`.

    A curve's shape is not a hyperparameter, so the curves are those of `graded`, with their spacings updated. An axis
    whose spacing is not named keeps that of `graded` too.
    """
    spatial_names = _spatial_names(graded.geometry)
    axes = [
        Axis(values.get(f"{name}.spacing", axis.spacing), tuple(_read_places_and_spacings(values, f"{name}.layer")))
        for name, axis in zip(graded.geometry.names, graded.axes, strict=True)
    ]
    curves = [curve._replace(**_read_kinds(values, f"curve{k}", _CURVE_KINDS)) for k, curve in enumerate(graded.curves)]
    return {
        "axes": tuple(axes),
        "peaks": tuple(_read_peaks(values, spatial_names)),
        "curves": tuple(curves),
        "wedges": tuple(_read_wedges(values, spatial_names)),
        "splits": tuple(_read_splits(values, spatial_names)),
        **{name: values[name] for name in _GLOBAL_RANGES if name in values},
    }


def _spatial_names(geometry: Geometry) -> list[str]:
    return [geometry.names[axis] for axis in geometry.space]


def _read_kinds(values: Mapping[str, float], prefix: str, kinds: Sequence[str]) -> dict[str, Any]:
    """Return, by kind, those of the values `<prefix>.<kind>` that are given."""
    return {kind: values[f"{prefix}.{kind}"] for kind in kinds if f"{prefix}.{kind}" in values}


def _read_places_and_spacings(values: Mapping[str, float], before: str, after: str = "") -> list[Layer]:
    """Return the values `<before><k><after>.place` and `.spacing`, for each number k that has both."""
    pairs = []
    for k in range(len(values)):  # There cannot be more features than values.
        place, spacing = f"{before}{k}{after}.place", f"{before}{k}{after}.spacing"
        if place in values and spacing in values:
            pairs.append((values[place], values[spacing]))
    return pairs


def _read_peaks(values: Mapping[str, float], spatial_names: list[str]) -> list[Peak]:
    """Return the peaks that have a place and a spacing along every spatial axis."""
    by_axis = [_read_places_and_spacings(values, "peak", f".{name}") for name in spatial_names]
    peaks = []
    for k, pairs in enumerate(zip(*by_axis, strict=False)):
        place, spacing = zip(*pairs, strict=True)
        peaks.append(Peak(place, spacing, values.get(f"peak{k}.core", 0.0)))
    return peaks


def _read_wedges(values: Mapping[str, float], spatial_names: list[str]) -> list[Wedge]:
    """Return the wedges that have a radius, a place, and a skew of modulus below 1. Wedges exist only in 2D."""
    if len(spatial_names) != 2:
        return []
    wedges = []
    for k in range(len(values)):
        prefix = f"corner{k}"
        if f"{prefix}.radius" not in values:
            continue
        x, y = (values.get(f"{prefix}.{name}.place", np.nan) for name in spatial_names)
        skew = complex(values.get(f"{prefix}.stretch", 0.0), values.get(f"{prefix}.shear", 0.0))
        if np.isfinite(x + y) and abs(skew) < 1:
            wedges.append(Wedge((x, y), **_read_kinds(values, prefix, _WEDGE_KINDS), skew=skew))
    return wedges


def _read_splits(values: Mapping[str, float], spatial_names: list[str]) -> list[Split]:
    """Return the splits that have a level. A missing place or half-width is NaN, and then the split has no effect."""
    splits = []
    for k in range(len(values)):
        prefix = f"split{k}"
        if f"{prefix}.level" not in values:
            continue
        place = tuple(values.get(f"{prefix}.{name}.place", np.nan) for name in spatial_names)
        half_widths = tuple(values.get(f"{prefix}.{name}.reach", np.nan) for name in spatial_names)
        splits.append(Split(place, half_widths, min(round(values[f"{prefix}.level"]), _MAX_SPLIT_LEVEL)))
    return splits


def hyperparameters_around(geometry: Geometry, values: Mapping[str, float]) -> list[Hyperparameter]:
    """Return a hyperparameter for each named value, which starts at that value and has bounds round it.

    Spacings are searched on a logarithmic scale. A feature's place is searched within a few of its finest spacings.
    """
    return [_hyperparameter_around(geometry, name, values) for name in values]


def _hyperparameter_around(geometry: Geometry, name: str, values: Mapping[str, float]) -> Hyperparameter:
    value = values[name]
    prefix, _, kind = name.rpartition(".")
    if name in _GLOBAL_RANGES:
        low, high = np.clip([value / _GLOBAL_FACTOR, value * _GLOBAL_FACTOR], *_GLOBAL_RANGES[name]).tolist()
        return Hyperparameter(name, min(low, value), max(high, value), log=value > 0, start=value)
    if kind in _LINEAR_KINDS:
        # A feature on a face of the box stays there. A wedge or a split has no spacing, so it is fixed too.
        shift = 0.0 if value in geometry.box else _MAX_SHIFT_IN_SPACINGS * values.get(f"{prefix}.spacing", 0.0)
        return Hyperparameter(name, value - shift, value + shift, log=False, start=value)
    spacing_factors = _AXIS_SPACING_FACTORS if prefix in geometry.names else _FEATURE_SPACING_FACTORS
    divisor, multiplier = _FACTORS_BY_KIND.get(kind, spacing_factors)
    return Hyperparameter(name, value / divisor, value * multiplier, log=True, start=value)

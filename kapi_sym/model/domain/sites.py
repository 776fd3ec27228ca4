"""Where a problem's conditions hold at given parameter values, and whether they can hold there."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.errors import ProblemError, located
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.samples import boundary_samples
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import Normal
from kapi_sym.model.structure import Structure


def sites_of(structure: Structure, geometry: Geometry, values: Mapping[str, Any]) -> list[Site]:
    keys, sites = [f"conditions.'{each.place.label(geometry.names)}'" for each in structure.conditions], []
    for key, condition in zip(keys, structure.conditions, strict=True):
        with located(key):
            sites.append(condition.place.resolve(geometry, structure.scope, values))
    for key, condition, site in zip(keys, structure.conditions, sites, strict=True):
        if fault := _misplaced(geometry, sites, site, condition.equations):
            raise ProblemError(f"{key}: {fault}")
    if len({site.fixed for site in sites if geometry.time in dict(site.fixed)}) > 1:
        raise ProblemError(
            "conditions: marching takes conditions in time only at its start, or only at its end; "
            f'remove time = "{geometry.names[geometry.time or 0]}" to solve all times at once'
        )
    return sites


def _misplaced(geometry: Geometry, sites: list[Site], site: Site, equations: Sequence[sp.Expr]) -> str | None:
    on_boundary = site.face or not site.fixed
    if not on_boundary and any(equation.has(Normal) for equation in equations):
        return "there is no outward normal here; use a derivative along a coordinate"
    narrowed = [each.narrowing.points for each in sites if each.narrowing]
    can_miss = not site.fixed or (site.face and (geometry.region is not None or narrowed))
    if can_miss and not site.covers(geometry, sites, np.vstack([boundary_samples(geometry)[0], *narrowed])).any():
        return "no part of the boundary is left for this key; remove it or correct the domain"
    return None

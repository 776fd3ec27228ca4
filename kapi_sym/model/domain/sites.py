"""This module finds where each condition holds at given parameter values, and checks that it can hold there.

A *site* is the numerical form of a condition's place: a face, a point, a shape's outline, or the rest of the boundary.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from kapi_sym.errors import ProblemError, error_location
from kapi_sym.geometry.domain import Geometry
from kapi_sym.geometry.samples import boundary_samples
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import Normal
from kapi_sym.model.structure import Structure
from kapi_sym.unsupported import Unsupported, refusal


def resolve_sites(structure: Structure, geometry: Geometry, values: Mapping[str, Any]) -> list[Site]:
    """Return the site of each condition, in order, given the `values` of the parameters."""
    keys = [f"conditions.'{condition.place.label(geometry.names)}'" for condition in structure.conditions]
    sites = []
    for key, condition in zip(keys, structure.conditions, strict=True):
        with error_location(key):
            sites.append(condition.place.resolve(geometry, structure.scope, values))
    for key, condition, site in zip(keys, structure.conditions, sites, strict=True):
        fault = _placement_fault(geometry, sites, site, condition.equations)
        if fault:
            raise ProblemError(f"{key}: {fault}")

    condition_times = {site.fixed for site in sites if geometry.time in dict(site.fixed)}
    if len(condition_times) > 1:
        raise ProblemError(refusal(Unsupported.CONDITIONS_AT_BOTH_TIMES, "conditions"))
    return sites


def _placement_fault(geometry: Geometry, sites: list[Site], site: Site, equations: Sequence[sp.Expr]) -> str | None:
    """Return the reason why some equations cannot hold at one of the `sites`, or None if they can."""
    is_on_boundary = site.face or not site.fixed
    if not is_on_boundary and any(equation.has(Normal) for equation in equations):
        return "there is no outward normal here; use a derivative along a coordinate"

    # A narrowed site may be too small for the regular samples to hit, so each brings points of its own.
    narrowed_points = [other.restriction.points for other in sites if other.restriction]
    # A face of a box is never empty, unless a region cuts it away or narrower sites take all of it.
    may_be_empty = not site.fixed or (site.face and (geometry.region is not None or narrowed_points))
    if may_be_empty:
        points = np.vstack([boundary_samples(geometry)[0], *narrowed_points])
        if not site.covers(geometry, sites, points).any():
            return "no part of the boundary is left for this key; remove it or correct the domain"
    return None

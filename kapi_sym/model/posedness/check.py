"""The counts put together. A nonlinear problem is faulty only in what holds for every state it might be in."""

import functools
import zlib
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.samples import edge_samples, interior_samples
from kapi_sym.language.calculus import Jet
from kapi_sym.model.posedness.boundary import BoundaryCount
from kapi_sym.model.posedness.findings import Fault, Findings, counted, listed
from kapi_sym.model.posedness.initial import count_initial
from kapi_sym.model.posedness.interior import free_constants, short_waves
from kapi_sym.model.posedness.operator_symbol import State, blocks, linearization
from kapi_sym.model.posedness.transport import missing_inflow
from kapi_sym.model.problem import Problem

_LEVELS = (1.0, -1.0, 1e-6, -1e-6, 1e9, -1e9)  # of a state that is not known yet


class Census(NamedTuple):
    counts: list[str]
    fault: Fault | None
    surplus: list[str]

    def lines(self) -> list[str]:
        lines = ["conditions counted:", *(f"  {count}" for count in self.counts)] if self.counts else []
        if self.fault:
            return [*lines, f"NOT well posed: {self.fault.text}"]
        return lines + [f"{spare}; the solve will tell whether they agree" for spare in self.surplus]


@functools.lru_cache(maxsize=1)  # a fit asks just before its solve does
def _census(problem: Problem, tol: float) -> Census:
    return _agreed(problem, (partial(_generic, level) for level in _LEVELS), True)


def census(problem: Problem) -> Census:
    """Before solving."""
    return _census(problem, problem.tol)


def fault_in_state(problem: Problem, state: State, noise: float, box: Array | None = None) -> Fault | None:
    """For a computed state, good to `noise` of each jet's size, on a box if it is known on no more."""

    def shifted(sign: int, points: Array, jets: Sequence[Jet]) -> Array:
        values = state(np.vstack([points, inside]), jets)
        return values[:, : len(points)] + sign * noise * np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True)

    if not linearization(problem.structure, problem.structure.equations).jets:
        return None
    inside = interior_samples(problem.geometry, box)
    return _agreed(problem, (partial(shifted, sign) for sign in (1, -1)), False, box).fault


def _generic(level: float, points: Array, jets: Sequence[Jet]) -> Array:
    shares = np.array([0.3 + 0.5 * zlib.crc32(jet.name.encode()) / 2**32 for jet in jets])
    return np.repeat(level * shares[:, None], len(points), axis=1)


def _agreed(problem: Problem, states: Iterable[State], in_full: bool, box: Array | None = None) -> Census:
    structure = problem.structure
    groups = [structure.equations, *(condition.equations for condition in structure.conditions)]
    first: Findings | None = None
    with np.errstate(all="ignore"):
        for state in states:
            if (found := _findings(problem, state, in_full, box)) is None:
                continue
            first = first or found
            first.faults = {key: fault for key, fault in first.faults.items() if key in found.faults}
            if not (first.faults and any(linearization(structure, group).jets for group in groups)):
                break
    first = first or Findings()
    return Census(first.counts, next(iter(first.faults.values()), None), first.surplus)


def _findings(problem: Problem, state: State, in_full: bool, box: Array | None) -> Findings | None:
    """None for a state in which the equations have no value. In a computed state, only what its signs decide."""
    geometry, form = problem.geometry, linearization(problem.structure, problem.structure.equations)
    points, edge = interior_samples(geometry, box), edge_samples(geometry, box)
    values = form.at(problem, state, points)
    if not (finite := np.isfinite(values).all(axis=0)).any():
        return None
    found = Findings()
    values[:, ~finite] = 0
    # A coefficient that varies may act where no sample fell.
    acting = np.logical_or(values.any(axis=1), form.varying).tolist()
    entries = tuple(entry for entry, acts in zip(form.entries, acting, strict=True) if acts)
    system = blocks(entries, form.rows) if form.rows == len(problem.unknowns) else []
    if not system and form.rows == len(problem.unknowns) and len(entries) < len(form.entries):
        text = "at these parameter values an unknown drops out of the equations; look for a coefficient that is zero"
        found.faults["dependent"] = Fault(True, text)
    if form.rows > len(problem.unknowns):
        found.surplus.append(f"there are {form.rows} equations for {counted(len(problem.unknowns), 'unknown')}")
    if system and (geometry.time is not None or form.rows > 1):
        found |= short_waves(problem, system, values, points)
    if geometry.time is not None and in_full:
        found |= count_initial(problem, state, points[finite])
    covered = [site.covers(geometry, problem.sites, edge.points[:, geometry.space]) for site in problem.sites]
    if system and len(edge.points):
        count = BoundaryCount(problem, state, system, edge, covered)
        if geometry.time is None and len(geometry.space) > 1:
            found |= missing_inflow(problem, state, edge, count.given == 0)
        found |= count.findings()
    if in_full and geometry.space and not problem.structure.nonlocal_terms:
        found |= free_constants(problem, state, points[finite], edge, covered)
    if not in_full:
        found.faults.pop("dependent", None)
    return _with_constants(problem, found) if problem.structure.constants else found


def _with_constants(problem: Problem, found: Findings) -> Findings:
    """Each takes one more condition. Off a line, only a point or an integral can be that."""
    structure, spare = problem.structure, found.spare
    if len(problem.coordinates) > 1:
        pairs = zip(structure.conditions, problem.sites, strict=True)
        pins = sum(len(own.equations) for own, site in pairs if len(site.fixed) == len(problem.coordinates))
        spare = pins + len(structure.constraints)
    needed, names = len(structure.constants), listed(symbol.name for symbol in structure.constants)
    found.counts.append(f"{names}: {needed} more needed" + ("" if spare is None else f", {max(spare, 0)} given"))
    if spare is not None and spare < needed:
        text = f"finding {names} takes {counted(needed, 'more condition')}, and there are {max(spare, 0)} to spare"
        found.faults["constants"] = Fault(True, f"{text}; add a condition or an integral for each")
    if len(problem.coordinates) == 1 and (spare is None or spare <= needed):
        found.surplus.clear()
    return found

"""This module runs the parts of the well-posedness check, and combines their findings.

A *state* gives the values of the unknowns and their derivatives (the jets), about which nonlinear equations are
linearised. Before the solve the state is not known, so several generic states are tried, and a fault is reported only
if it occurs in all of them. After the solve, `fault_in_state` repeats the check on the computed solution.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.geometry.samples import interior_samples, labelled_boundary_sample
from kapi_sym.language.calculus import Jet
from kapi_sym.model.posedness.boundary import BoundaryCount
from kapi_sym.model.posedness.findings import Fault, Findings, count_phrase, join_names
from kapi_sym.model.posedness.initial import count_initial_conditions
from kapi_sym.model.posedness.interior import check_short_waves, find_free_constants
from kapi_sym.model.posedness.operator_symbol import (
    Block,
    Linearization,
    State,
    coupled_blocks,
    generic_state,
    linearize,
)
from kapi_sym.model.posedness.transport import find_missing_inflow
from kapi_sym.model.problem import Problem

# These are the sizes of the generic states. They cover both signs and a wide range, because the units are the user's.
_GENERIC_STATE_SIZES = (1.0, -1.0, 1e-6, -1e-6, 1e9, -1e9)


class WellPosednessReport(NamedTuple):
    """The result of the well-posedness check."""

    counts: list[str]  # Lines that say how many conditions are needed and given at each place.
    fault: Fault | None  # The first fault that was found in every state.
    redundant: list[str]  # Messages about redundant conditions, which may or may not agree with the rest.

    def lines(self) -> list[str]:
        """Return the report as `kapi-sym check` prints it."""
        lines = []
        if self.counts:
            lines.append("conditions counted:")
            lines.extend(f"  {count}" for count in self.counts)
        if self.fault:
            lines.append(f"NOT well posed: {self.fault.text}")
        else:
            lines.extend(f"{message}; the solve will tell whether they agree" for message in self.redundant)
        return lines


def check_well_posedness(problem: Problem) -> WellPosednessReport:
    """Check whether a problem is well posed, before solving it."""
    return _check_generic_states(problem, problem.tol, tuple(problem.parameters.items()))


# A fit makes the check just before its solve does, so the last result is kept. The equality of problems ignores their
# settings, the constants' guesses, the eigenvalue and the cut-off. The last two arguments put those in the cache's key.
@functools.lru_cache(maxsize=1)
def _check_generic_states(problem: Problem, tol: float, parameters: tuple[object, ...]) -> WellPosednessReport:
    states = (functools.partial(generic_state, size) for size in _GENERIC_STATE_SIZES)
    return _check_states(problem, states, before_solve=True)


def fault_in_state(problem: Problem, state: State, noise: float, box: Array | None = None) -> Fault | None:
    """Return a fault that shows in a computed state, such as a missing inflow condition. A linear problem has none.

    `noise` is the error of each jet, relative to its largest magnitude. A fault must persist when the state is shifted
    up and down by that much. `box`, of shape (axis, 2), limits the check to the ranges on which the state is known.
    """
    if not linearize(problem.structure, problem.structure.equations).jets:
        return None
    interior_points = interior_samples(problem.geometry, box)

    def shifted_state(sign: int, points: Array, jets: Sequence[Jet]) -> Array:
        # The interior points are included so that a jet that is small at `points` still gets its typical size.
        values = state(np.vstack([points, interior_points]), jets)
        sizes = np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True)
        return values[:, : len(points)] + sign * noise * sizes

    states = (functools.partial(shifted_state, sign) for sign in (1, -1))
    return _check_states(problem, states, before_solve=False, box=box).fault


def _check_states(
    problem: Problem, states: Iterable[State], before_solve: bool, box: Array | None = None
) -> WellPosednessReport:
    """Report the findings of the first usable state, keeping only the faults that the other usable states share."""
    structure = problem.structure
    statements = [structure.equations, *(condition.equations for condition in structure.conditions)]
    common: Findings | None = None
    with np.errstate(all="ignore"):
        for state in states:
            findings = _check_state(problem, state, before_solve, box)
            if findings is None:
                continue
            if common is None:
                common = findings
            common.faults = {key: fault for key, fault in common.faults.items() if key in findings.faults}
            if not common.faults:
                break
            is_linear = not any(linearize(structure, statement).jets for statement in statements)
            if is_linear:  # Every other state would give the same findings.
                break
    if common is None:
        common = Findings()
    first_fault = next(iter(common.faults.values()), None)
    return WellPosednessReport(common.counts, first_fault, common.redundant)


def _check_state(problem: Problem, state: State, before_solve: bool, box: Array | None) -> Findings | None:
    """Run the parts of the check for one state. Return None if the equations have no finite value in that state.

    After the solve, only the parts that depend on the signs of the coefficients are run.
    """
    geometry = problem.geometry
    linearization = linearize(problem.structure, problem.structure.equations)
    points = interior_samples(geometry, box)
    edge = labelled_boundary_sample(geometry, box, problem.sites)
    values = linearization.evaluate(problem, state, points)
    is_finite = np.isfinite(values).all(axis=0)
    if not is_finite.any():
        return None
    values[:, ~is_finite] = 0

    blocks, findings = _split_into_blocks(problem, linearization, values)
    if blocks and (geometry.time is not None or linearization.row_count > 1):
        findings |= check_short_waves(problem, blocks, values, points)
    if geometry.time is not None and before_solve:
        findings |= count_initial_conditions(problem, state, points[is_finite])

    covered = [site.covers(geometry, problem.sites, edge.points[:, geometry.space]) for site in problem.sites]
    if blocks and len(edge.points):
        boundary_count = BoundaryCount(problem, state, blocks, edge, covered)
        if geometry.time is None and len(geometry.space) > 1:
            findings |= find_missing_inflow(problem, state, edge, has_no_condition=boundary_count.given == 0)
        findings |= boundary_count.findings()
    if before_solve and geometry.space and not problem.structure.nonlocal_terms:
        findings |= find_free_constants(problem, state, points[is_finite], edge, covered)
    if not before_solve:
        findings.faults.pop("dependent", None)
    if problem.structure.constants:
        _count_unknown_constants(problem, findings)
    return findings


def _split_into_blocks(problem: Problem, linearization: Linearization, values: Array) -> tuple[list[Block], Findings]:
    """Return the coupled blocks of the equations, and what is found on the way.

    `values` holds the coefficients at the interior samples, as (entry, point). There are no blocks if the system has
    more equations than unknowns, or if its equations cannot be paired with its unknowns.
    """
    findings = Findings()
    equation_count = linearization.row_count
    unknown_count = len(problem.unknowns)
    if equation_count > unknown_count:
        findings.redundant.append(f"there are {equation_count} equations for {count_phrase(unknown_count, 'unknown')}")
    if equation_count != unknown_count:
        return [], findings

    # A varying coefficient that is zero at every sample may be nonzero between them, so its term is kept.
    is_active = np.logical_or(values.any(axis=1), linearization.is_varying).tolist()
    entries = tuple(entry for entry, active in zip(linearization.entries, is_active, strict=True) if active)
    blocks = coupled_blocks(entries, equation_count)
    if not blocks and len(entries) < len(linearization.entries):
        text = "at these parameter values an unknown drops out of the equations; look for a coefficient that is zero"
        findings.faults["dependent"] = Fault(is_underdetermined=True, text=text)
    return blocks, findings


def _count_unknown_constants(problem: Problem, findings: Findings) -> None:
    """Add to `findings` the count for the unknown constants, each of which needs one extra scalar condition.

    In 1D any condition can be the extra one. In 2D and 3D only a point condition or an integral constraint can.
    """
    structure = problem.structure
    dimension = len(problem.coordinates)
    extra = findings.excess_conditions
    if dimension > 1:
        extra = len(structure.constraints)
        for condition, site in zip(structure.conditions, problem.sites, strict=True):
            if len(site.fixed) == dimension:
                extra += len(condition.equations)

    needed = len(structure.constants)
    needed_phrase = count_phrase(needed, "more condition")
    names = join_names(symbol.name for symbol in structure.constants)
    line = f"{names}: {needed_phrase} needed"
    if extra is not None:
        line += f", {max(extra, 0)} given"
    findings.counts.append(line)

    if extra is not None and extra < needed:
        findings.faults["constants"] = Fault(
            is_underdetermined=True,
            text=f"finding {names} takes {needed_phrase} than the equations do, "
            f"and the problem has {max(extra, 0)} more; add a condition or an integral for each constant",
        )
    if dimension == 1 and (extra is None or extra <= needed):
        # The conditions that looked redundant are the ones that determine the constants.
        findings.redundant.clear()

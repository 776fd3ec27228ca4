"""Whether an answer keeps to its bounds, stays on one side of every pole, and has real fractional powers.

A small residual shows none of these. A fractional power is continued below zero, and a pole can lie between two
points at which the equations are met.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.admissible import Restriction, divisors, fractional_powers
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.errors import shorten
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import jets_of
from kapi_sym.verdict.status import DIVERGED, NO_SOLUTION, PROMISE, UNDER_RESOLVED
from kapi_sym.verdict.table_ranges import samples_in_time

_LOSS_PER_ORDER = 100  # each order of derivative loses about two digits


class Sampled(NamedTuple):
    """An answer at points where a statement holds."""

    statement: Statement
    inputs: Inputs


class Violation(NamedTuple):
    status: str  # under-resolved if the answer's own error may be all that is wrong
    cause: Cause


def is_restricted(instance: Instance) -> bool:
    """Whether any answer could be inadmissible."""
    statements = instance.program.statements
    return bool(instance.problem.structure.bounds) or any(divisors(s) or fractional_powers(s) for s in statements)


def violation(instance: Instance, samples: Iterable[Sampled], sizes: Array, tol: float) -> Violation | None:
    """The first one, if there is any. `sizes` are the magnitudes to which the unknowns' errors are relative."""
    samples = [part for sample in samples for part in _connected(instance, sample) if len(part.inputs.points)]
    errors = _errors(instance, samples, sizes, tol)
    for sample in samples:
        for check in (_broken_bounds, _crossed_poles, _negative_bases):
            if found := next(check(instance, sample, errors), None):
                return found
    return None


def _connected(instance: Instance, sample: Sampled) -> list[Sampled]:
    """The two ends of a line apart, since a divisor in their shared condition may have another sign at each."""
    normals = sample.inputs.normals
    if len(instance.geometry.space) != 1 or normals is None or sample.statement is instance.program.interior:
        return [sample]
    return [sample._replace(inputs=sample.inputs.at(normals[:, 0] == normal)) for normal in np.unique(normals)]


def _errors(instance: Instance, samples: list[Sampled], sizes: Array, tol: float) -> Array:
    """By unknown and derivative. A derivative loses digits, but keeps at least half of them."""
    orders = np.array(instance.program.derivatives)
    errors = PROMISE * tol * np.outer(sizes, np.prod((_LOSS_PER_ORDER / instance.geometry.lengths) ** orders, axis=1))
    found = [np.nanmax(np.abs(each.inputs.jets), axis=2) for each in samples if each.inputs.jets is not None]
    errors[:, 1:] = np.minimum(errors, np.sqrt(tol) * np.max(found, axis=0, initial=0))[:, 1:]
    return np.asarray(errors)


def violation_in_time(trajectory: Trajectory, tol: float, promised: Callable[[Array], Array]) -> Violation | None:
    """The same for a time-dependent solution, from several times in every step."""
    instance, program = trajectory.instance, trajectory.instance.program
    places: list[tuple[Statement, Site | None]] = [(program.interior, None)]
    for statement, site in zip(program.conditions, instance.sites, strict=True):
        if not statement.linear and trajectory.time not in dict(site.fixed):
            places.append((statement, site if site.fixed and not site.face else site.among(instance.sites)))
    samples, sizes = [], np.zeros(len(instance.problem.unknowns))
    for statement, place in places:
        layouts = list(samples_in_time(trajectory, place, None))
        points, normals = (np.vstack(part) for part in zip(*layouts, strict=True))
        kept = promised(points)
        points, normals = points[kept], normals[kept]
        jets = trajectory.jets(points, program.derivatives)
        samples.append(Sampled(statement, Inputs(points, instance.values, jets, normals)))
        sizes = np.maximum(sizes, np.nanmax(np.abs(jets[:, 0]), axis=1, initial=0))
    return violation(instance, samples, sizes, tol)


def _broken_bounds(instance: Instance, sample: Sampled, errors: Array) -> Iterator[Violation]:
    inputs = sample.inputs
    assert inputs.jets is not None
    for bound in instance.bounds:
        values = inputs.jets[bound.unknown, 0].real
        excess = np.nan_to_num(bound.sign * (bound.limit - values))
        worst = int(excess.argmax())
        if excess[worst] > errors[bound.unknown, 0]:
            stated = bound.stated
            text = f"the answer breaks the bound {stated.comparison}, with {stated.unknown} = {values[worst]:.6g}"
            status, mend = _plain_fault(instance, "check the equations and the data")
            yield Violation(status, _cause(instance, Kind.BOUND, text, inputs.points[worst], mend))


def _crossed_poles(instance: Instance, sample: Sampled, errors: Array) -> Iterator[Violation]:
    inputs = sample.inputs
    for divisor in divisors(sample.statement):
        base, exponent = divisor.values(inputs)
        above, below = (np.flatnonzero((exponent < 0) & (sign * base > 0)) for sign in (1, -1))
        if not (len(above) and len(below)):
            continue
        nearest = below[base[below].argmax()]
        ends = above[base[above].argmin()], nearest
        if divisor.is_periodic and inputs.jets is not None:  # from end to end, so as to pass each of its zeros
            values = inputs.jets[sample.statement.signature.slot(jets_of(divisor.base)[0])].real
            ends = values.argmin(), values.argmax()
        if not divisor.is_pole((inputs, ends[0]), (inputs, ends[1])):
            continue
        text = f"the answer crosses a pole of {sample.statement.label}, where {shorten(divisor.base)} is zero,"
        is_noise = np.abs(base) <= _error_of(divisor, sample, errors)
        if is_noise[above].all() or is_noise[below].all():
            status, mend = UNDER_RESOLVED, "it is nearer to that pole than its error, so move the pole or tighten tol"
        else:
            status, mend = _plain_fault(instance, "if it should cross, multiply the equation by that divisor")
        yield Violation(status, _cause(instance, Kind.SINGULARITY, text, inputs.points[nearest], mend))


def _negative_bases(instance: Instance, sample: Sampled, errors: Array) -> Iterator[Violation]:
    inputs = sample.inputs
    for power in fractional_powers(sample.statement):
        base, exponent = power.values(inputs)
        excess = np.nan_to_num(-base - _error_of(power, sample, errors))
        excess[exponent == np.round(exponent)] = 0
        worst = int(excess.argmax())
        if excess[worst] > 0:
            text = f"a fractional power of {shorten(power.base)} is not real, since that is {base[worst]:.6g}"
            status, mend = _plain_fault(instance, "check the signs, or say with abs or Max what holds there")
            yield Violation(status, _cause(instance, Kind.SINGULARITY, text, inputs.points[worst], mend))


def _plain_fault(instance: Instance, mend: str) -> tuple[str, str]:
    """The status and the advice. A steady nonlinear problem may have another solution, which is admissible."""
    if instance.program.linear or instance.geometry.time is not None:
        return NO_SOLUTION, mend
    return DIVERGED, f"{mend}, or give a guess"


def _error_of(restriction: Restriction, sample: Sampled, errors: Array) -> Array:
    """How far the errors of the unknowns may move its base, at each point."""
    of_jets = np.array([errors[slot] for slot in sample.statement.slots])
    return np.asarray(of_jets @ np.nan_to_num(restriction.sensitivities(sample.inputs), posinf=0))


def _cause(instance: Instance, kind: Kind, text: str, point: Array, mend: str) -> Cause:
    return Cause(kind, f"{text} at {instance.geometry.describe(point)}; {mend}", instance.geometry.named(point))

"""Checks that an answer keeps to its bounds, stays on one side of every pole, and has real fractional powers.

A small residual shows none of these. The compiled equations continue a fractional power by zero where its base is
negative, and a pole can lie between two points at which the equations are met. The *base* of a divisor or a power is
the expression that must not pass through zero, such as K + u in 1/(K + u).

Each test allows for the error that a converged answer may have.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.admissible import Restriction, divisors, fractional_powers
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.errors import shorten
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import jets_of
from kapi_sym.outputs.limits import LOSS_PER_DERIVATIVE
from kapi_sym.tolerances import ERROR_BOUND_FACTOR
from kapi_sym.verdict.samples import effective_site, samples_in_time
from kapi_sym.verdict.status import DIVERGED, NO_SOLUTION, UNDER_RESOLVED


class Sampled(NamedTuple):
    """An answer's jets at some of the points where a statement holds."""

    statement: Statement
    inputs: Inputs


class Violation(NamedTuple):
    """The verdict on an answer that is inadmissible."""

    status: str  # It is "under-resolved" if the answer's error may be all that is wrong.
    cause: Cause


def is_restricted(instance: Instance) -> bool:
    """Return whether the problem has any bound, divisor or fractional power that an answer could violate."""
    if instance.problem.structure.bounds:
        return True
    return any(divisors(statement) or fractional_powers(statement) for statement in instance.program.statements)


def find_violation(instance: Instance, samples: Iterable[Sampled], sizes: Array, tol: float) -> Violation | None:
    """Return the first violation in the samples, or None if there is none.

    `sizes` are the magnitudes to which the unknowns' errors are relative.
    """
    parts = [part for sample in samples for part in _connected_parts(instance, sample) if len(part.inputs.points)]
    errors = _jet_errors(instance, parts, sizes, tol)
    for part in parts:
        for find_violations in (_broken_bounds, _crossed_poles, _negative_bases):
            found = next(find_violations(instance, part, errors), None)
            if found is not None:
                return found
    return None


def find_violation_in_time(
    trajectory: Trajectory, sizes: Array, tol: float, tolerance_applies: Callable[[Array], Array]
) -> Violation | None:
    """Return the first violation in a time-dependent solution, which is sampled at several times in every step.

    The equations and the nonlinear boundary conditions are checked, at the points that `tolerance_applies` selects.
    `sizes` are the magnitudes to which the unknowns' errors are relative.
    """
    instance = trajectory.instance
    program = instance.program
    statements: list[tuple[Statement, Site | None]] = [(program.interior, None)]
    for statement, site in zip(program.conditions, instance.sites, strict=True):
        is_initial_condition = trajectory.time in dict(site.fixed)
        if not statement.linear and not is_initial_condition:
            statements.append((statement, effective_site(site, instance.sites)))
    samples = []
    for statement, where in statements:
        points_by_epoch, normals_by_epoch = zip(*samples_in_time(trajectory, where, None), strict=True)
        points, normals = np.vstack(points_by_epoch), np.vstack(normals_by_epoch)
        is_kept = tolerance_applies(points)
        points, normals = points[is_kept], normals[is_kept]
        jets = trajectory.jets(points, program.derivatives)
        samples.append(Sampled(statement, Inputs(points, instance.values, jets, normals)))
    return find_violation(instance, samples, sizes, tol)


def _connected_parts(instance: Instance, sample: Sampled) -> list[Sampled]:
    """Split a 1D boundary condition's sample by end, since a divisor in it may have a different sign at each end."""
    normals = sample.inputs.normals
    if len(instance.geometry.space) != 1 or normals is None or sample.statement is instance.program.interior:
        return [sample]
    return [sample._replace(inputs=sample.inputs.at(normals[:, 0] == normal)) for normal in np.unique(normals)]


def _jet_errors(instance: Instance, samples: list[Sampled], sizes: Array, tol: float) -> Array:
    """Return the absolute error that a converged answer may have, as (unknown, derivative).

    A derivative loses digits, but is taken to keep at least half of them, relative to its largest sampled value.
    """
    growth = derivative_sizes(instance.geometry.lengths / LOSS_PER_DERIVATIVE, instance.program.derivatives)
    errors = ERROR_BOUND_FACTOR * tol * np.outer(sizes, growth)
    largest_by_sample = [
        np.nanmax(np.abs(sample.inputs.jets), axis=2) for sample in samples if sample.inputs.jets is not None
    ]
    half_the_digits = np.sqrt(tol) * np.max(largest_by_sample, axis=0, initial=0)
    errors[:, 1:] = np.minimum(errors, half_the_digits)[:, 1:]
    return np.asarray(errors)


def _broken_bounds(instance: Instance, sample: Sampled, errors: Array) -> Iterator[Violation]:
    """Yield a violation for each bound under `assume` that the answer breaks by more than its error."""
    inputs = sample.inputs
    assert inputs.jets is not None
    for bound in instance.bounds:
        values = inputs.jets[bound.unknown, 0].real
        excess = np.nan_to_num(bound.sign * (bound.limit - values))
        worst = int(excess.argmax())
        if excess[worst] > errors[bound.unknown, 0]:
            stated = bound.stated
            text = f"the answer breaks the bound {stated.comparison}, with {stated.unknown} = {values[worst]:.6g}"
            status, remedy = _status_of_definite_violation(instance, "check the equations and the data")
            yield Violation(status, _cause_at(instance, Kind.BOUND, text, inputs.points[worst], remedy))


def _crossed_poles(instance: Instance, sample: Sampled, errors: Array) -> Iterator[Violation]:
    """Yield a violation for each divisor that takes both signs, unless its singularity is removable."""
    inputs = sample.inputs
    for divisor in divisors(sample.statement):
        base, exponent = divisor.values(inputs)
        positive = np.flatnonzero((exponent < 0) & (base > 0))
        negative = np.flatnonzero((exponent < 0) & (base < 0))
        if not (len(positive) and len(negative)):
            continue
        # The pole is sought between the states at two points, which are normally the nearest to it on either side.
        nearest_negative = negative[base[negative].argmax()]
        ends = positive[base[positive].argmin()], nearest_negative
        if divisor.is_periodic and inputs.jets is not None:
            # A periodic base has many zeros, so the search spans the whole range of its unknown.
            values = inputs.jets[sample.statement.signature.slot(jets_of(divisor.base)[0])].real
            ends = values.argmin(), values.argmax()
        if not divisor.is_pole((inputs, ends[0]), (inputs, ends[1])):
            continue

        text = f"the answer crosses a pole of {sample.statement.label}, where {shorten(divisor.base)} is zero,"
        is_within_error = np.abs(base) <= _base_errors(divisor, sample, errors)
        if is_within_error[positive].all() or is_within_error[negative].all():
            status = UNDER_RESOLVED
            remedy = "it crosses by less than its error, so move the pole or tighten tol"
        else:
            remedy = "if it should cross, multiply the equation by that divisor"
            status, remedy = _status_of_definite_violation(instance, remedy)
        yield Violation(status, _cause_at(instance, Kind.SINGULARITY, text, inputs.points[nearest_negative], remedy))


def _negative_bases(instance: Instance, sample: Sampled, errors: Array) -> Iterator[Violation]:
    """Yield a violation for each fractional power whose base is negative by more than its error."""
    inputs = sample.inputs
    for power in fractional_powers(sample.statement):
        base, exponent = power.values(inputs)
        excess = np.nan_to_num(-base - _base_errors(power, sample, errors))
        excess[exponent == np.round(exponent)] = 0  # A symbolic exponent may turn out to be a whole number.
        worst = int(excess.argmax())
        if excess[worst] > 0:
            text = f"a fractional power of {shorten(power.base)} is not real, since its base is {base[worst]:.6g}"
            remedy = "check the signs, or use abs or Max to define it for a negative base"
            status, remedy = _status_of_definite_violation(instance, remedy)
            yield Violation(status, _cause_at(instance, Kind.SINGULARITY, text, inputs.points[worst], remedy))


def _status_of_definite_violation(instance: Instance, remedy: str) -> tuple[str, str]:
    """Return the status and the full advice for a violation that the answer's error cannot explain.

    A steady nonlinear problem may have another solution that is admissible, which a guess could lead to.
    """
    if instance.program.linear or instance.geometry.time is not None:
        return NO_SOLUTION, remedy
    return DIVERGED, f"{remedy}, or give a guess"


def _base_errors(restriction: Restriction, sample: Sampled, errors: Array) -> Array:
    """Return how far the errors (unknown, derivative) may move a base at each point, to first order."""
    jet_errors = np.array([errors[slot] for slot in sample.statement.slots])
    return np.asarray(jet_errors @ np.nan_to_num(restriction.sensitivities(sample.inputs), posinf=0))


def _cause_at(instance: Instance, kind: Kind, text: str, point: Array, remedy: str) -> Cause:
    """Return a cause that says what is wrong, at which point, and what to try."""
    return Cause(
        kind, f"{text} at {instance.geometry.describe(point)}; {remedy}", instance.geometry.coordinates_by_name(point)
    )

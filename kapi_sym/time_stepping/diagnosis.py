"""Why a pass could take no further step. Each statement rests on something that was observed."""

from enum import Enum
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.discretization.transient.space import Space
from kapi_sym.errors import shorten
from kapi_sym.time_stepping.record import Record

_ABRUPT = 1e-6  # of the time span, or of the domain: a feature so fine is on its way to a singularity
_AT_LARGEST = 0.5  # of its largest value so far, above which an unknown that changes abruptly is growing


class Reason(Enum):
    """For which an attempt at a step was rejected."""

    ITERATION = "Newton's iteration on its stages did not converge"
    UNDEFINED = "the equations have no finite value just beyond this state"
    POLE = "the solution reaches a pole of the equations"
    SWITCH = "it meets a switch or a peak of the equations that it cannot pass"
    ERROR = "its error estimate stayed above the tolerance"
    RESIDUAL = "its residual stayed above the tolerance"
    GROWTH = "a perturbation grows faster than a step can follow"


class Rejection(NamedTuple):
    reason: Reason
    divisor: sp.Expr | None = None  # which is zero at the pole


def no_step(rejection: Rejection, record: Record, largest: Array, space: Space) -> Cause:
    """`rejection` is the last one, and `largest` the unknowns' largest magnitudes so far."""
    if rejection.divisor is not None:
        text = f"{rejection.reason.value}, where {shorten(rejection.divisor)} is zero; end the time span before that"
        return Cause(Kind.SINGULARITY, text)
    cause = Cause(Kind.STEP_SIZE, f"no step, however short, was accepted, because {rejection.reason.value}")
    if not record.steps:
        return cause
    return cause.followed_by(_abrupt_change(record, largest), _thin_front(space))


def _abrupt_change(record: Record, largest: Array) -> str:
    """Of the unknown that changed fastest for its size in the last step, if that is all but infinitely fast."""
    geometry, (basis, times, series) = record.instance.geometry, record.latest().epochs[0]
    points = np.vstack([kernels.footprints[0] for kernels in basis.kernels])
    points = np.clip(points, *geometry.box[geometry.space].T)
    means, half_changes = np.abs(basis.values(points, series[0, :2])).max(axis=2)
    rates = 2 * half_changes / abs(times[1] - times[0])
    relative_rates = np.divide(rates, largest, out=np.zeros(len(rates)), where=largest > 0)
    k = int(relative_rates.argmax())
    if relative_rates[k] * _ABRUPT * abs(record.now - record.start) < 1:
        return ""
    name = record.instance.problem.unknowns[k]
    change = f"|{name}| is {means[k]:.3g} and changes at a rate of {rates[k]:.3g}"
    if means[k] > _AT_LARGEST * largest[k]:
        return f"{change}, so the solution or its rate appears to blow up"
    return f"{change}, so its rate appears to become infinite"


def _thin_front(space: Space) -> str:
    geometry = space.task.instance.geometry
    for axis, lines in zip(space.axes, space.lines, strict=True):
        for line in lines:
            k = int(line.spacings.argmin())
            if line.spacings[k] < _ABRUPT * geometry.lengths[axis]:
                place = f"{geometry.names[axis]} = {np.clip(line.centers[k], *geometry.box[axis]):.6g}"
                return f"the kernels are {line.spacings[k]:.1e} apart near {place}, as at a shock or a jump"
    return ""

"""Explains to the user why a run could take no further step.

The message gives the reason for the last rejection. It mentions a blow-up or a shock only if the last accepted step or
the layout shows one.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.causes import Cause, Kind
from kapi_sym.errors import shorten
from kapi_sym.geometry.domain import Geometry
from kapi_sym.time_stepping.record import RunRecord

# A feature that is shorter than this fraction of the elapsed time, or of the domain, is turning into a singularity.
_SINGULAR_FRACTION = 1e-6
# An unknown that changes abruptly is taken to be growing if it is above this fraction of its largest value so far.
_BLOW_UP_FRACTION = 0.5


class Reason(Enum):
    """Why an attempted step was rejected. Each value is a clause of the message to the user."""

    ITERATION = "the Newton iteration for the step did not converge"
    UNDEFINED = "the equations have no finite value just beyond this state"
    POLE = "the solution reaches a pole of the equations"
    SWITCH = "the solution meets a switch or a narrow peak of the equations and cannot cross it"
    ERROR = "the local error estimate stayed above the tolerance"
    RESIDUAL = "the residual stayed above the tolerance"
    GROWTH = "a perturbation grows faster than a step can follow"


class Rejection(NamedTuple):
    """The rejection of an attempted step."""

    reason: Reason
    divisor: sp.Expr | None = None  # for Reason.POLE, the expression that is zero at the pole


class FinestSpacing(NamedTuple):
    """A place at which the kernels along one axis are densest."""

    axis: int  # among all the coordinates
    place: float
    spacing: float


def diagnose_step_failure(
    rejection: Rejection, record: RunRecord, largest: Array, finest: Sequence[FinestSpacing]
) -> Cause:
    """Returns the cause for a run in which every attempt at the next step was rejected.

    `rejection` is the last one, `largest` holds each unknown's largest magnitude so far, and `finest` is of the layout.
    """
    reason = rejection.reason.value
    if rejection.divisor is not None:
        text = f"{reason}, where {shorten(rejection.divisor)} is zero; end the time span before that"
        return Cause(Kind.SINGULARITY, text)
    cause = Cause(Kind.STEP_SIZE, f"no step, however short, was accepted, because {reason}")
    if not record.num_steps:
        return cause
    return cause.followed_by(_describe_blow_up(record, largest), _describe_thin_front(record.instance.geometry, finest))


def _describe_blow_up(record: RunRecord, largest: Array) -> str:
    """Describes the unknown with the fastest relative change in the last step, or returns "" if none is abrupt."""
    geometry = record.instance.geometry
    basis, times, series = record.last_step().epochs[0]
    points = np.vstack([kernels.footprints[0] for kernels in basis.kernels])
    points = np.clip(points, *geometry.box[geometry.space].T)
    # The first Legendre term is the mean over the step, and the second is half of the change across it.
    means, half_changes = np.abs(basis.values(points, series[0, :2])).max(axis=2)
    rates = 2 * half_changes / abs(times[1] - times[0])
    relative_rates = np.divide(rates, largest, out=np.zeros(len(rates)), where=largest > 0)
    fastest = int(relative_rates.argmax())
    if relative_rates[fastest] * _SINGULAR_FRACTION * abs(record.now - record.start) < 1:
        return ""
    name = record.instance.problem.unknowns[fastest]
    observation = f"|{name}| is {means[fastest]:.3g} and changes at a rate of {rates[fastest]:.3g}"
    if means[fastest] > _BLOW_UP_FRACTION * largest[fastest]:
        return f"{observation}, so the solution or its rate appears to blow up"
    return f"{observation}, so its rate appears to become infinite"


def _describe_thin_front(geometry: Geometry, finest: Sequence[FinestSpacing]) -> str:
    """Describes a place where the kernels are as dense as at a shock, or returns "" if there is none."""
    for axis, place, spacing in finest:
        if spacing < _SINGULAR_FRACTION * geometry.lengths[axis]:
            where = f"{geometry.names[axis]} = {np.clip(place, *geometry.box[axis]):.6g}"
            return f"the kernels are {spacing:.1e} apart near {where}, as at a shock or a jump"
    return ""

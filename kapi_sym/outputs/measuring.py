"""Computes one output of a solution: a value at a point, an integral, a maximum or a minimum.

The error that comes with it is only that of the quadrature or the search. `verdict/outputs.py` adds the error of the
solution itself.
"""

from typing import NamedTuple

import numpy as np

from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.geometry.sites import Site
from kapi_sym.model.outputs import Output
from kapi_sym.outputs.extrema import find_extremum
from kapi_sym.outputs.integrals import integral, rule_for
from kapi_sym.outputs.probe import Probe

# The quadrature aims at this fraction of the user's tolerance, which leaves most of it for the solution's error.
_QUADRATURE_TOL_FRACTION = 0.03


class Measurement(NamedTuple):
    """The computed value of an output, with two absolute errors."""

    value: complex
    error: float  # of the quadrature or the search
    # The part of the value that was dropped as noise at a 0/0. Unlike `error`, it falls as the solution is refined.
    dropped: float = 0.0


def locate_output(ansatz: Ansatz, output: Output) -> tuple[Probe, Site | None] | None:
    """Returns the output's expression at its time, and its site, which is None for the whole domain.

    The time defaults to the final one. Returns None if the time integration never reached the output's time.
    """
    problem = ansatz.instance.problem
    final_side = 0 if problem.marches_backward else 1
    time = output.moment(problem.geometry, problem.parameters, final_side)
    site = output.site(problem.structure, problem.geometry, problem.parameters)
    if isinstance(ansatz, Trajectory):
        was_reached = len(ansatz.times) > 0 and ansatz.times.min() <= time <= ansatz.times.max()
        if not was_reached:
            return None
    return Probe(ansatz, output.expression, time), site


def measure_output(ansatz: Ansatz, output: Output) -> Measurement:
    """Computes an output. At a time that was never reached, its value is NaN and its error is infinite."""
    location = locate_output(ansatz, output)
    if location is None:
        return Measurement(np.nan, np.inf)
    probe, site = location
    # An ODE has no spatial coordinates, so every kind of output is just a value.
    if output.kind == "value" or not probe.space:
        points, normals, _ = rule_for(probe, site)
        value = probe.with_limits(points, normals)[0].item()
        return Measurement(value, 0.0 if np.isfinite(value) else np.inf, probe.limits.largest_dropped)
    if output.kind == "integral":
        value, error = integral(probe, site, _QUADRATURE_TOL_FRACTION * ansatz.instance.problem.tol)
        return Measurement(value, error)
    value, error = find_extremum(probe, site, 1 if output.kind == "maximum" else -1)
    return Measurement(value, error, probe.limits.largest_dropped)

"""One output of a solution, with the error of its own quadrature or search."""

from typing import NamedTuple

import numpy as np

from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.geometry.sites import Site
from kapi_sym.model.outputs import Output
from kapi_sym.outputs.extrema import maximum
from kapi_sym.outputs.integrals import integral, rule_for
from kapi_sym.outputs.probe import Probe

_ACCURACY = 0.03  # of tol, for the quadrature


class Measured(NamedTuple):
    value: complex
    error: float  # of the quadrature or the search
    dropped: float = 0.0  # taken for noise at a 0/0; unlike that error, it falls as the solution is refined


def located(ansatz: Ansatz, output: Output) -> tuple[Probe, Site | None] | None:
    """None at a time that a march never reached."""
    problem = ansatz.instance.problem
    time = output.moment(problem.geometry, problem.parameters, 0 if problem.marches_backward else 1)
    site = output.site(problem.structure, problem.geometry, problem.parameters)
    if isinstance(ansatz, Trajectory) and not (len(ansatz.times) and ansatz.times.min() <= time <= ansatz.times.max()):
        return None
    return Probe(ansatz, output.expression, time), site


def measure(ansatz: Ansatz, output: Output) -> Measured:
    if not (found := located(ansatz, output)):
        return Measured(np.nan, np.inf)
    probe, site = found
    if output.kind == "value" or not probe.space:
        value = probe.with_limits(*rule_for(probe, site)[:2])[0].item()
        return Measured(value, 0.0 if np.isfinite(value) else np.inf, probe.limits.dropped)
    if output.kind == "integral":
        return Measured(*integral(probe, site, _ACCURACY * ansatz.instance.problem.tol))
    return Measured(*maximum(probe, site, 1 if output.kind == "maximum" else -1), probe.limits.dropped)

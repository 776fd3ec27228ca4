"""The error of an output, from the solutions that this one was checked against, and what that error is relative to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.language.calculus import jacobian, local_jets
from kapi_sym.model.outputs import Output
from kapi_sym.outputs.integrals import rule_for
from kapi_sym.outputs.measuring import located, measure
from kapi_sym.outputs.partition import Partition
from kapi_sym.outputs.probe import Probe
from kapi_sym.verdict.status import PROMISE

_MARGIN = 2  # one number's error falls less regularly than the largest of a field's
_FLOOR = 0.01  # of the mean size of its terms: a smaller output is held to that
_ALL_NOISE = 3  # times its error: an output no larger has no digit of its own
_SAMPLES = 4000


class Witness(NamedTuple):
    """Another solution of the same problem, and the share of its difference that is laid to the one returned."""

    ansatz: Ansatz
    share: float


class Estimate(NamedTuple):
    value: complex
    error: float
    relative: float  # like tol
    own: float  # the part of `relative` that no finer solution would lower


def estimated(ansatz: Ansatz, witnesses: Sequence[Witness], output: Output, tol: float) -> Estimate:
    value, own, dropped = measure(ansatz, output)
    if not np.isfinite(value) or not witnesses:
        return Estimate(value, np.inf, np.inf, np.inf)
    gaps = [min(_MARGIN * share, 1) * abs(measure(other, output).value - value) for other, share in witnesses]
    error = float(np.nan_to_num(own + dropped + np.max(gaps), nan=np.inf, posinf=np.inf))
    scale = abs(value)
    if error > tol * scale:
        gross, natural = _sizes(ansatz, output, tol)
        is_zero = scale <= min(_ALL_NOISE * error, tol * max(gross, natural))
        scale = max(scale, gross, natural) if is_zero else max(scale, _FLOOR * gross)
    return Estimate(value, error, *(each / scale if scale else np.inf if each else 0.0 for each in (error, own)))


def note_on(name: str, estimate: Estimate, tol: float) -> str:
    """For an output that met tol only beside the size of its terms, and not beside its own; otherwise nothing."""
    size = abs(estimate.value)
    if not estimate.relative <= tol or estimate.error < PROMISE * tol * size:
        return ""
    mend = "if it should not be zero, tighten tol, or solve for the unknown's logarithm or its ratio to a known decay"
    if size <= PROMISE * estimate.error:
        return f"the output {name} cannot be told from zero, since its error is about {estimate.error:.1g}; {mend}"
    known = f"is known only to {estimate.error / size:.1g} of its own size"
    return f"the output {name} is near zero beside its terms elsewhere, and {known}; tighten tol for more digits"


def _sizes(ansatz: Ansatz, output: Output, tol: float) -> tuple[float, float]:
    """Over the domain: the mean size of its terms, and the same if the unknowns varied by their own size across it."""
    found = located(ansatz, output)
    assert found is not None
    (probe, site), geometry = found, found[0].geometry
    points, weights = Partition(Probe(ansatz, sp.S.One, probe.time), 0).samples()
    extent = 1.0 if output.kind != "integral" else (weights if site is None else rule_for(probe, site).weights).sum()
    if geometry.infinite and not (output.kind == "integral" and site is None):  # the far field would be all of the mean
        weights, extent = np.ones(len(weights)), extent if len(probe.space) == 1 else min(extent, 1.0)
    points, weights = (each[:: 1 + len(points) // _SAMPLES] for each in (points, weights))
    normals = np.full(points.shape, max(points.shape[1], 1) ** -0.5)
    gross, natural = term_sizes(probe, points, normals, points, tol)
    return float(extent * np.average(gross, weights=weights)), float(extent * np.average(natural, weights=weights))


def term_sizes(probe: Probe, points: Array, normals: Array, everywhere: Array, tol: float) -> tuple[Array, Array]:
    """At points: the size of its terms, and the same if the unknowns varied by their own size across the domain."""
    structure, jets, slopes = probe.structure, local_jets(probe.expression), jacobian(probe.expression)

    def sizes_of(expressions: Sequence[sp.Expr]) -> Array:
        return np.nan_to_num(np.abs(probe.of(tuple(expressions), points, normals)), posinf=0)

    tops = np.nan_to_num(np.abs(probe.of(tuple(structure.scope.unknowns.values()), everywhere)), posinf=0).max(axis=1)
    tops = dict(zip(structure.unknowns, np.where(tops > tol * tops.max(), tops, tops.max()), strict=True))
    steps = [tops[jet.unknown] / np.prod(probe.geometry.lengths**jet.orders) for jet in jets]
    natural = steps @ sizes_of([slopes.get(jet, sp.S.Zero) for jet in jets]) if jets else np.zeros(len(points))
    return sizes_of(sp.Add.make_args(probe.expression)).sum(axis=0), natural

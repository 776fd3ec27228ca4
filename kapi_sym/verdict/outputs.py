"""Estimates the error of an output, which is a number such as an integral, an extremum or a value at a point.

The absolute error is that of the output's quadrature or search, plus a fraction of its difference from the same output
of the comparison solutions. Those are the solutions against which the verdict checked this one.

The error is relative to the output's value. If the output's terms nearly cancel, it is relative to 1% of their size
instead. If the output is zero to within its error, it is relative to their whole size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.model.outputs import Output
from kapi_sym.outputs.integrals import CANCELLING, rule_for
from kapi_sym.outputs.measuring import locate_output, measure_output
from kapi_sym.outputs.partition import Partition
from kapi_sym.outputs.probe import Probe
from kapi_sym.tolerances import NOISE_FACTOR
from kapi_sym.verdict.near_zero import near_zero_note
from kapi_sym.verdict.term_sizes import actual_sizes, natural_sizes

# The fraction of a difference that counts as error is this many times a field's, up to 1. The error of a single number
# falls less regularly than the largest error of a field.
_OUTPUT_SAFETY_FACTOR = 2
# The mean size of the terms is taken over at most about this many points.
_MAX_SIZE_SAMPLES = 4000


class ComparisonSolution(NamedTuple):
    """Another solution of the same problem, against which the returned solution was checked."""

    ansatz: Ansatz
    error_fraction: float  # the fraction of their difference that counts as the returned solution's error


class OutputEstimate(NamedTuple):
    """The value of an output, with its estimated error."""

    value: complex
    error: float  # absolute
    relative: float  # the error in a form that can be compared with tol
    # This part of `relative` comes from the quadrature or the search, so no finer solution would lower it.
    relative_evaluation_error: float


def estimate_output(
    ansatz: Ansatz, comparisons: Sequence[ComparisonSolution], output: Output, tol: float
) -> OutputEstimate:
    """Evaluate an output of a solution, and estimate its error. With no comparison solution, the error is infinite."""
    value, evaluation_error, limit_error = measure_output(ansatz, output)
    if not np.isfinite(value) or not comparisons:
        return OutputEstimate(value, np.inf, np.inf, np.inf)
    solution_errors = []
    for comparison in comparisons:
        difference = abs(measure_output(comparison.ansatz, output).value - value)
        solution_errors.append(min(_OUTPUT_SAFETY_FACTOR * comparison.error_fraction, 1) * difference)
    error = float(np.nan_to_num(evaluation_error + limit_error + np.max(solution_errors), nan=np.inf, posinf=np.inf))

    scale = abs(value)
    if error > tol * scale:  # Only then is it worth measuring the terms.
        actual_size, natural_size = _mean_term_sizes(ansatz, output, tol)
        noise = NOISE_FACTOR * error / _OUTPUT_SAFETY_FACTOR  # the safety factor must not make it easier to be zero
        is_zero = scale <= min(noise, tol * max(actual_size, natural_size))
        scale = max(scale, actual_size, natural_size) if is_zero else max(scale, CANCELLING * actual_size)
    return OutputEstimate(value, error, _relative_error(error, scale), _relative_error(evaluation_error, scale))


def _relative_error(error: float, scale: float) -> float:
    """Return error / scale, where 0/0 is zero and any other error over zero is infinite."""
    if scale:
        return error / scale
    return np.inf if error else 0.0


def note_on_output(name: str, estimate: OutputEstimate, tol: float) -> str:
    """Return a note if an output meets tol only relative to its terms, and not to its value. Otherwise return ""."""
    meets_tol = estimate.relative <= tol
    if not meets_tol:
        return ""
    reference = "its terms elsewhere in the domain"
    remedy = "if it should not be zero, tighten tol, or solve for the unknown's logarithm or its ratio to a known decay"
    return near_zero_note(f"the output {name}", abs(estimate.value), estimate.error, tol, reference, remedy)


def _mean_term_sizes(ansatz: Ansatz, output: Output, tol: float) -> tuple[float, float]:
    """Return the means over the domain of the `actual_sizes` and the `natural_sizes` of an output's expression.

    For an integral, they are multiplied by the measure of the set over which it is taken.
    """
    location = locate_output(ansatz, output)
    assert location is not None
    probe, site = location
    points, weights = Partition(Probe(ansatz, sp.S.One, probe.time), 0).samples()
    is_domain_integral = output.kind == "integral" and site is None
    if is_domain_integral:
        extent = weights.sum()
    elif output.kind == "integral":
        extent = rule_for(probe, site).weights.sum()
    else:
        extent = 1.0
    if probe.geometry.infinite and not is_domain_integral:
        # Weighted by volume, the far field would dominate the mean. So every sample counts equally.
        weights = np.ones(len(weights))
        if len(probe.space) != 1:
            extent = min(extent, 1.0)

    stride = 1 + len(points) // _MAX_SIZE_SAMPLES
    points, weights = points[::stride], weights[::stride]
    # The expression may hold a normal, which inside the domain is taken as a diagonal unit vector.
    normals = np.full(points.shape, max(points.shape[1], 1) ** -0.5)
    actual_size = float(extent * np.average(actual_sizes(probe, points, normals), weights=weights))
    natural_size = float(extent * np.average(natural_sizes(probe, points, normals, points, tol), weights=weights))
    return actual_size, natural_size

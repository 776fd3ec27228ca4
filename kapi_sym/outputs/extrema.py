"""Finds the global maximum or minimum of an expression of a solution, by a pattern search from many starting points.

Each panel of the partition (`partition.py`) starts one candidate. In every round, a candidate is sampled on a stencil
of five points along each parameter, moves to its best sample, and halves its stencil. Candidates that cannot beat the
best value are dropped. The search needs no derivatives, so it also works at kinks and on boundaries.
"""

import numpy as np

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.geometry.sites import Site
from kapi_sym.outputs.partition import Part, Partition, panel_boxes
from kapi_sym.outputs.probe import Probe
from kapi_sym.outputs.thin_regions import lines_across, uncut_switches

# These are the stencil's offsets along one parameter, in units of its half-width.
_STENCIL = np.linspace(-1, 1, 5)
# The search takes this many rounds, which shrink the stencil to about 1e-9 of a panel.
_NUM_ROUNDS = 30
# The improvement over this many last rounds is the error estimate. At a singular point the improvement never ends.
_ERROR_ROUNDS = 6
# The second round has at most this many samples. The limit halves in each later round, down to _MIN_SAMPLE_LIMIT.
_MAX_SAMPLES = 50_000
_MIN_SAMPLE_LIMIT = 3000
# Between a stencil's samples, the expression may exceed the best of them by this fraction of their range.
_OVERSHOOT_FRACTION = 0.5
# A candidate is dropped if it could improve the result by no more than this fraction of the user's tolerance.
_MIN_IMPROVEMENT_FRACTION = 0.01


def find_extremum(probe: Probe, site: Site | None, sign: int) -> tuple[float, float]:
    """Returns the maximum (`sign` = 1) or the minimum (`sign` = -1) of the real part, and the search's absolute error.

    The search covers `site`, or the whole domain if that is None. If the extremum is not finite, it is returned as NaN.
    """
    partition = Partition(probe, 0)
    histories = []
    if site is None:
        histories.append(_search_interior(probe, sign, partition))
        # A stencil along the axes cannot follow a curved boundary or a thin curved ridge, so those are searched in
        # their own parameters.
        parts = []
        if probe.geometry.region is not None:
            parts += partition.parts_of(Site())
        if len(probe.box) == 2:
            parts += partition.strips_along_curves()
    else:
        parts = partition.parts_of(site)
    for part in parts:
        histories.append(_pattern_search(probe, sign, part, *panel_boxes(part.edges)))
    best_by_round = np.max(histories, axis=0)
    # The search missed any better value in a thin region, so the whole of that improvement counts as error.
    best = np.maximum(best_by_round[-1], _best_in_thin_regions(probe, sign, partition, site))
    if not np.isfinite(best):
        return np.nan, np.inf
    return sign * float(best), float(best - best_by_round[-1 - _ERROR_ROUNDS])


def _best_in_thin_regions(probe: Probe, sign: int, partition: Partition, site: Site | None) -> float:
    """Returns the largest of `sign` times the expression near the features that no panel follows, which only 3D has."""
    arguments = uncut_switches(probe)
    if site is not None and len(probe.space) > 2:  # In the domain, the search starts from these features.
        arguments += tuple(probe.steep_arguments)
    best = -np.inf
    if not arguments:
        return best
    for part in partition.parts_of(site):
        if not part.edges:
            continue
        samples = lines_across(probe, arguments, part).reshape(-1, 1, len(part.edges))
        if len(samples):
            values = _signed_values(probe, sign, part, np.clip(samples, *part.box.T))
            best = np.fmax.reduce(values.ravel(), initial=best)
    return float(best)


def _search_interior(probe: Probe, sign: int, partition: Partition) -> Array:
    """Runs `_pattern_search` in the coordinates, from every panel of the domain and every narrow feature."""
    boxes = [panel_boxes(edges) for edges in partition.edges_by_patch]
    centers = np.vstack([*(patch_centers for patch_centers, _ in boxes), probe.feature_points])
    # The points in narrow features are already located, so their stencils have no extent.
    sizes = np.vstack([*(patch_sizes for _, patch_sizes in boxes), 0 * probe.feature_points])
    return _pattern_search(probe, sign, partition.domain, centers, sizes)


def _pattern_search(probe: Probe, sign: int, part: Part, centers: Array, sizes: Array) -> Array:
    """Maximises `sign` times the expression on one part, and returns the best value that is known after each round.

    `centers` and `sizes` are (candidate, parameter), and give the boxes that the first stencils cover.
    """
    num_parameters = len(part.edges)
    low, high = part.box.T
    stencil = cartesian_product([_STENCIL] * num_parameters) if num_parameters else np.empty((1, 0))
    half_widths = sizes / 2
    best_by_round = np.full(_NUM_ROUNDS, -np.inf)
    for k in range(_NUM_ROUNDS):
        samples = np.clip(centers[:, None] + half_widths[:, None] * stencil, low, high)
        values = _signed_values(probe, sign, part, samples)
        comparable = np.where(np.isnan(values), -np.inf, values)
        candidate_bests = comparable.max(axis=1)
        best = max(best_by_round[k], candidate_bests.max())
        best_by_round[k:] = best
        if not np.isfinite(best) or not num_parameters:
            break

        ranges = candidate_bests - np.fmin.reduce(values, axis=1)
        upper_estimates = np.nan_to_num(candidate_bests + _OVERSHOOT_FRACTION * ranges, nan=-np.inf)
        max_candidates = max(_MAX_SAMPLES >> k, _MIN_SAMPLE_LIMIT) // len(stencil)
        kept = np.argsort(-upper_estimates)[:max_candidates]
        threshold = best + _MIN_IMPROVEMENT_FRACTION * probe.ansatz.instance.problem.tol * abs(best)
        kept = np.union1d(kept[upper_estimates[kept] > threshold], candidate_bests.argmax())
        centers = samples[kept, comparable.argmax(axis=1)[kept]]
        half_widths = half_widths[kept] / 2
    return best_by_round


def _signed_values(probe: Probe, sign: int, part: Part, samples: Array) -> Array:
    """Returns `sign` times the real part at `samples` (candidate, stencil point, parameter); NaN outside the part."""
    num_candidates, stencil_size, num_parameters = samples.shape
    points, normals = part.parametrization(samples.reshape(num_candidates * stencil_size, num_parameters))
    is_inside = part.contains(points)
    values: Array = np.full(len(points), np.nan)
    values[is_inside] = sign * probe.with_limits(points[is_inside], normals[is_inside]).real
    return values.reshape(num_candidates, -1)

"""Chooses where a finished solution is checked: the site of each condition, and samples in space and time."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.trajectory import Trajectory
from kapi_sym.geometry.sites import Site
from kapi_sym.outputs.integrals import rule_for
from kapi_sym.outputs.probe import Probe

# A time-dependent solution is sampled at these fractions of every step.
_STEP_FRACTIONS = np.array([0.0, 0.35, 0.7, 1.0])
# Its spatial points are thinned so that there are about this many samples at most.
_MAX_SAMPLES = 400_000


def effective_site(site: Site, all_sites: list[Site]) -> Site:
    """Return where a condition holds. A part of the boundary loses whatever more specific sites take from it."""
    if site.fixed and not site.face:
        return site
    return site.with_overrides(all_sites)


def samples_in_time(trajectory: Trajectory, site: Site | None, time: float | None) -> Iterator[tuple[Array, Array]]:
    """Yield, for each epoch, sample points in space and time on a site, and their normals.

    There are several times in every step. If `time` is given, only the first epoch is sampled, at its nearest time.
    """
    epochs = trajectory.epochs if time is None else trajectory.epochs[:1]
    for epoch in epochs:
        ends = epoch.times
        middle_of_first_step = float(ends[:2].mean())
        points, normals, _ = rule_for(Probe(trajectory, sp.S.One, middle_of_first_step), site)
        if time is None:
            times = np.unique(ends[:-1, None] + np.diff(ends)[:, None] * _STEP_FRACTIONS)
        else:
            times = np.array([time])
        times = np.clip(times, ends.min(), ends.max())
        times = times[trajectory.was_kept(times)]
        stride = 1 + len(points) * len(trajectory.times) * len(_STEP_FRACTIONS) // _MAX_SAMPLES
        points, normals = points[::stride], normals[::stride]
        repeated = np.tile(points, (len(times), 1))
        with_times = np.insert(repeated, trajectory.time, np.repeat(times, len(points)), axis=1)
        yield with_times, np.tile(normals, (len(times), 1))

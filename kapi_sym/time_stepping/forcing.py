"""What the data does in time: where it switches, and the features that steps or kernels could pass over unseen."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import steep_arguments
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.task import Task
from kapi_sym.features.data.known_terms import known_terms
from kapi_sym.features.initial_distribution import initial_distribution
from kapi_sym.features.subdomains import cuts_along
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.density import Axis, Density
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.grid import Grid
from kapi_sym.kernels.lattice import Targets
from kapi_sym.kernels.sampling import Sampler

_STEP_SPACINGS = 7.0  # a step's stages sample a feature that kernels would resolve on so many spacings
_GROWTH = 0.2  # of the spacing away from a feature of the data
_CROWDED = 250  # kernels along an axis, from which a moving source is worth following
_PARTS, _DEEPEST = 4, 2  # into which its path is cut, and how often
_UNSEEN = 0.01  # of the plain spacing: so fine a lattice is put where the data is singular, that it may not go unseen


@functools.lru_cache(maxsize=512)
def steep_terms(statement: Statement) -> tuple[sp.Expr, ...]:
    """The known functions that could have a narrow feature. A product is taken apart where it separates."""
    coordinates, found = statement.signature.structure.coordinates, []
    time = next(x for x in coordinates if x not in statement.signature.structure.scope.space)
    for term in known_terms(statement):
        parts = term.as_independent(time, as_Add=False)
        separates = not parts[1].has(*statement.signature.structure.scope.space)
        found += [part for part in (parts if separates else [term]) if steep_arguments(part, coordinates)]
    return tuple(dict.fromkeys(found))


class Window(NamedTuple):
    """The features of the data over some of the times."""

    span: Array
    graded: Graded
    targets: list[Targets]  # by spatial axis
    knots: Array  # times, each a step of the longest length from the last
    probes: Array


class Load(NamedTuple):
    expected: Array  # a low estimate of how large data will make each unknown, so that a quiet start is not resolved
    equations: frozenset[int]  # those that have a source


class Forcing:
    def __init__(self, task: Task, base: Graded) -> None:
        instance = task.instance
        self.task, self.time = task, instance.geometry.time or 0
        whole_span = base.axes[self.time]._replace(spacing=instance.geometry.lengths[self.time])
        self.base = base.replace(growth=_GROWTH).with_axis(self.time, whole_span)
        cuts = cuts_along(instance, self.time)
        self.start, *self.stops = (cuts[::-1] if instance.problem.marches_backward else cuts).tolist()
        self.windows = self._windows(task.box[self.time], _DEEPEST)

    def window(self, time: float) -> Window:
        return next((each for each in self.windows if time < each.span[1]), self.windows[-1])

    def longest_step(self, now: float, sign: float) -> float:
        knots = self._knots
        if len(knots) <= 2:
            return math.inf
        counts = np.arange(len(knots))
        return abs(float(np.interp(np.interp(now, knots, counts) + sign, counts, knots)) - now)

    @functools.cached_property
    def _knots(self) -> Array:
        return np.unique(np.concatenate([window.knots for window in self.windows]))

    def _windows(self, span: Array, depth: int) -> list[Window]:
        instance, cells = self.task.instance, [replace(cell, box=cell.box.copy()) for cell in self.task.cells]
        for cell in cells:
            cell.box[self.time] = span
        graded, probes, singular, _ = initial_distribution(instance, cells, self.task.tol, None, self.base, steep_terms)
        space, whole = instance.geometry.space, self.task.box
        counts = [graded.density(axis).between(*whole[axis]) for axis in space]
        coordinates = instance.problem.structure.coordinates
        moves = any(
            term.has(coordinates[self.time]) and term.has(*(coordinates[axis] for axis in space))
            for term in steep_terms(instance.program.interior)
        )
        if depth and moves and math.prod(counts) > _CROWDED * len(space) ** 2:
            ends = np.linspace(span[0], span[1], _PARTS + 1)
            return [window for k in range(_PARTS) for window in self._windows(ends[k : k + 2], depth - 1)]
        shares = (singular[:, space] - whole[space, 0]) / instance.geometry.lengths[space]
        targets, inner = [], (shares * (1 - shares) > 1e-9).all(axis=1)
        for axis in space:
            own = [Targets.at(singular[inner, axis], _UNSEEN * self.base.axes[axis].spacing)]
            if graded.axes[axis] != Axis(self.base.axes[axis].spacing):
                density = graded.density(axis)
                places = _evenly(density, whole[axis], 1.0)
                own.append(Targets.at(places, 1 / density(places)))
            targets.append(Targets.joined(own))
        knots = _evenly(graded.density(self.time), span, _STEP_SPACINGS)
        knots[[0, -1]] = span
        return [Window(span, graded, targets, knots, probes)]

    @functools.cached_property
    def load(self) -> Load:
        loads = [_load(self.task.instance, self.task.box, window) for window in self.windows]
        expected, equations = zip(*loads, strict=True)
        return Load(np.max(expected, axis=0), frozenset().union(*equations))


def _evenly(density: Density, ends: Array, spacings: float) -> Array:
    """Places from end to end, at most so many spacings apart."""
    total = density.between(*ends)
    return density.quantiles(ends[0], ends[1], np.linspace(0, total, math.ceil(total / spacings) + 1))


def _load(instance: Instance, box: Array, window: Window) -> Load:
    geometry, probes = instance.geometry, window.probes
    edges = [np.linspace(low, high, math.ceil(1000 ** (1 / len(box)))) for low, high in box]
    edges[geometry.time or 0] = np.union1d(edges[geometry.time or 0], probes[:: 1 + len(probes) // 40, geometry.time])
    sampler = Sampler(Cell(geometry, box), Grid(tuple(edges)), None)
    samples = [sampler.interior(probes), *(sampler.at(site, instance.sites) for site in instance.sites)]
    derivatives, expected = np.array(instance.program.derivatives, float), np.zeros(len(instance.problem.unknowns))
    statements = [instance.program.interior, *instance.program.conditions]
    loaded = frozenset[int]()
    for statement, (points, normals, *_) in zip(statements, samples, strict=True):
        residuals, coefficients = statement.evaluate(Inputs(points, instance.values, None, normals))
        if statement is instance.program.interior:
            loaded = frozenset(np.flatnonzero(residuals.any(axis=1)).tolist())
        lengths = np.minimum(window.graded.spacing_at(points), geometry.lengths / 16)
        reach = np.prod(lengths ** -derivatives[:, None], axis=2)
        stiffness = np.einsum("ukep,kp->uep", np.abs(coefficients), reach)
        # Data says how large an unknown gets only in a linear equation that holds no other.
        effects = np.abs(residuals) / stiffness * ((stiffness > 0).sum(axis=0) == 1)
        expected = np.maximum(expected, 0.5 * np.where(np.isfinite(effects), effects, 0).max(axis=(1, 2), initial=0))
    return Load(expected, loaded)

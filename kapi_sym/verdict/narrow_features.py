"""Checks whether a finished solution has stepped over a narrow feature that holds an unknown.

A wall flux such as exp(-((u - a)/w)**2)/w may vanish at every collocation point of every layout. The layouts then
agree, and all are wrong. So the locator searches the finished solution: in each condition on its part of the
boundary, in each integrand, and in the equations of a time-dependent PDE. Time is one more parameter of the search. (A
steady solve checks its equations in every trial, and each time step checks them at its collocation points.)

Round each feature, the expression is sampled at every distance up to one kernel's width or one time step. The outer
samples show what the solver saw. The part of the inner samples that lies far outside their range went unseen. If its
mean over the whole set passes the promised error, the solution is not converged.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, cartesian_product
from kapi_sym.causes import Cause, Kind
from kapi_sym.compiler.arguments import arguments_with_unknowns, intersecting_parts
from kapi_sym.compiler.instance import Instance
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.errors import shorten
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.geometry.sites import Site
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.outputs.integrals import CANCELLING
from kapi_sym.outputs.partition import Part, Partition
from kapi_sym.outputs.probe import Probe
from kapi_sym.quadrature import locator
from kapi_sym.tolerances import ERROR_BOUND_FACTOR
from kapi_sym.verdict.integrands import local_integrands, poorly_integrated
from kapi_sym.verdict.term_sizes import actual_sizes, natural_sizes

# Fractions of a kernel's width or a time step. The solver has about three points in each, so it sees this much.
_SEEN_OFFSETS = np.outer([-1, 1], [0.25, 0.5, 0.75, 1]).ravel()
_SEEN_SPREAD = 3  # times the spread of the outer samples; a function that the solver resolves stays within this
_FAULT = "has a peak or a switch that the kernels step over"


class _Searched(NamedTuple):
    """An expression that must be searched."""

    expression: sp.Expr
    label: str  # what the message calls it
    site: Site | None = None  # where it holds; None is the whole domain
    is_equation: bool = False  # whether it is one of the PDEs


def stepped_over(ansatz: Ansatz, tol: float, is_promised: Callable[[Array], Array]) -> Cause | None:
    """The cause to report if a feature went unseen. `is_promised` tells which points lie outside the excluded zones."""
    geometry = ansatz.instance.geometry
    if not isinstance(ansatz, Trajectory):
        integrand = poorly_integrated(ansatz, tol)
        if integrand is not None:
            return Cause(Kind.RESOLUTION, f"the integrand {shorten(integrand)} {_FAULT}; widen it")
    for expression, label, site, is_equation in _expressions_to_search(ansatz):
        # A nonlocal term is smooth and costly to evaluate, and its size does not decide whether a peak was seen.
        local = expression.xreplace(dict.fromkeys(nonlocal_terms(expression), sp.S.One))
        if not arguments_with_unknowns((local,)):
            continue
        for index in range(len(_parts(ansatz, site, _start_time(ansatz)))):
            for point in _Search(ansatz, local, site, index, is_promised).unseen_features(tol):
                if not (is_equation and _is_on_dirichlet_wall(ansatz.instance, point)):
                    text = f"{label} {_FAULT}, near {geometry.describe(point)}; widen it"
                    return Cause(Kind.RESOLUTION, text, geometry.coordinates_by_name(point))
    return None


def _expressions_to_search(ansatz: Ansatz) -> Iterator[_Searched]:
    instance = ansatz.instance
    for integrand in local_integrands(instance.problem.structure):
        yield _Searched(integrand, f"the integrand {shorten(integrand)}")
    if isinstance(ansatz, Trajectory) and ansatz.space:
        for number, residual in enumerate(instance.program.interior.residuals, 1):
            yield _Searched(residual, f"a term of equation {number}", is_equation=True)
    if len(instance.geometry.space) > 1:  # in 1D a wall is a point, and the solver collocates there
        for statement, site in zip(instance.program.conditions, instance.sites, strict=True):
            if instance.geometry.time not in dict(site.fixed):
                for residual in statement.residuals:
                    label = f"a term of {statement.label}"
                    yield _Searched(residual, label, site.with_overrides(instance.sites))


def _is_on_dirichlet_wall(instance: Instance, point: Array) -> bool:
    """Whether a point lies on a wall where every unknown has a given value.

    A source that is concentrated there flows straight into the wall, so it does not change the solution. The
    conductivity of a soil that is saturated at its surface makes such a source.
    """
    geometry = instance.geometry
    spatial = point[None, geometry.space]
    if abs(geometry.solid.level(spatial)[0]) > geometry.tolerance:
        return False
    for ends in geometry.box[geometry.space].T:  # a face's site accepts only points that are on it to rounding error
        spatial = np.where(np.abs(spatial - ends) <= geometry.tolerance, ends, spatial)
    for statement, site in zip(instance.program.conditions, instance.sites, strict=True):
        has_only_values = not any(any(jet.orders) for jet in statement.jets)
        gives_every_value = has_only_values and len(statement.residuals) >= len(instance.problem.unknowns)
        if gives_every_value and site.covers(geometry, instance.sites, spatial)[0]:
            return True
    return False


def _start_time(ansatz: Ansatz) -> float | None:
    return float(ansatz.times[0]) if isinstance(ansatz, Trajectory) else None


def _parts(ansatz: Ansatz, site: Site | None, time: float | None) -> list[Part]:
    """The parametrised parts of a site, on panels that are as wide as the kernels at that time."""
    partition = Partition(Probe(ansatz, sp.S.One, time), 0)
    return [part for part in partition.parts_of(site) if part.edges]


class _Search:
    """The search of one expression on one part of its site. The parameters are the part's, and then the time."""

    def __init__(
        self, ansatz: Ansatz, expression: sp.Expr, site: Site | None, index: int, is_promised: Callable[[Array], Array]
    ) -> None:
        self.ansatz = ansatz
        self.site = site
        self.index = index
        self.is_promised = is_promised
        self.probe = Probe(ansatz, expression, None)
        self.steep_factors = _steep_factors(expression)
        self.part = _parts(ansatz, site, _start_time(ansatz))[index]
        self.box = self.part.box
        self.step_ends = np.sort(ansatz.times) if isinstance(ansatz, Trajectory) else None
        if self.step_ends is not None:
            self.box = np.vstack([self.box, self.step_ends[[0, -1]]])
        self.grid = locator.default_grid(self.box)
        if self.step_ends is not None:  # the steps are short where the solution changes
            steps = np.linspace(0, len(self.step_ends) - 1, len(self.grid[-1]))
            self.grid[-1] = np.interp(steps, np.arange(len(self.step_ends)), self.step_ends)

    def unseen_features(self, tol: float) -> Iterator[Array]:
        """Points, in all the coordinates, of the features whose unseen parts matter."""
        expressions = (self.probe.expression,)
        arguments = partial(self._evaluate, arguments_with_unknowns(expressions))
        # With one parameter, each minimum is a feature of its own, and all are examined.
        limit = locator.MAX_EXAMINED if len(self.box) > 1 else len(self.grid[0])
        found = [locator.locate(arguments, self.grid, limit)]
        parts = intersecting_parts(expressions, self.probe.structure.coordinates)
        if len(parts) > 1 and len(self.box) > 1:
            found.append(locator.locate_intersections(partial(self._evaluate, parts), self.grid, locator.MAX_EXAMINED))
        for minima in found:
            for place, function, codimension in zip(minima.points, minima.functions, minima.codimensions, strict=True):
                radii = self._panel_sizes(place)
                if codimension == 1:
                    directions = self._axis_across(arguments, function, place, radii)
                else:
                    directions = locator.slanted_directions(len(place))
                unseen = self._unseen_mean(place, directions * radii, codimension)
                if unseen and self._exceeds_terms(unseen / (ERROR_BOUND_FACTOR * tol)):
                    yield self._points(place[None])[0][0]

    def _points(self, parameters: Array) -> tuple[Array, Array]:
        """The points in all the coordinates, and their normals. A point is NaN outside the set that is searched."""
        points, normals = self.part.points_at(parameters[:, : len(self.part.edges)])
        if self.step_ends is not None:
            times = parameters[:, -1]
            in_span = (self.box[-1, 0] <= times) & (times <= self.box[-1, 1])
            points = np.insert(points, self.probe.geometry.time or 0, np.where(in_span, times, np.nan), axis=1)
        return points, normals

    def _evaluate(self, expressions: tuple[sp.Expr, ...], parameters: Array) -> Array:
        points, normals = self._points(parameters)
        wanted = np.flatnonzero(np.isfinite(points).all(axis=1))
        wanted = wanted[self.is_promised(points[wanted])]
        known = self.probe.evaluate(expressions, points[wanted], normals[wanted])
        values = np.full((len(expressions), len(points)), np.nan, np.result_type(known, float))
        values[:, wanted] = known
        return values

    def _axis_across(self, arguments: locator.Sampled, function: int, place: Array, radii: Array) -> Array:
        """The unit vector (1, parameter) of the axis along which an argument changes fastest, per unit of the box."""
        steps = _SEEN_OFFSETS[:, None, None] * np.diag(radii)
        sizes = np.abs(arguments((place + steps).reshape(-1, len(place)))[function]).reshape(steps.shape[:2])
        changes = np.nan_to_num(np.abs(sizes - np.abs(arguments(place[None])[function]))).max(axis=0)
        return np.eye(len(place))[[np.argmax(changes * np.diff(self.box)[:, 0] / radii)]]

    def _unseen_mean(self, place: Array, lines: Array, codimension: int) -> float:
        """The mean over the whole set of what the solver did not see of the feature at one place.

        Each row of `lines` is a vector from that place to the edge of its panel.
        """
        offsets = np.append(_SEEN_OFFSETS, locator.NEAR_OFFSETS)
        samples = place + offsets[:, None] * lines[:, None]
        expressions = (self.probe.expression, *self.steep_factors)
        values = self._evaluate(expressions, samples.reshape(-1, len(place))).reshape(len(expressions), len(lines), -1)

        worst = 0.0
        for line, (of_whole, *of_factors) in zip(lines, values.swapaxes(0, 1), strict=True):
            # The error of a high derivative may be sharp too, as it is at a wall. That is no hidden peak.
            is_in_peak = np.any([_unseen_part(factor) > 0 for factor in of_factors], axis=0)
            unseen = _unseen_part(of_whole) * is_in_peak
            fraction_of_set = (2 * np.linalg.norm(line / np.diff(self.box)[:, 0])) ** codimension
            worst = max(worst, float(locator.mean_near(unseen, locator.NEAR_OFFSETS, codimension) * fraction_of_set))
        return worst

    def _panel_sizes(self, place: Array) -> Array:
        """Along each parameter, the width of the kernels or the length of the time step at a place."""
        edges = list(self.part.edges)
        if self.step_ends is not None:
            edges = [*_parts(self.ansatz, self.site, float(place[-1]))[self.index].edges, self.step_ends]
        sizes = []
        for line, position in zip(edges, place, strict=True):
            # The longest of the panels near by is taken, because the one at an end or a cut may be a sliver.
            panel = int(np.searchsorted(line, position))
            sizes.append(np.diff(line)[max(panel - 2, 0) : panel + 1].max())
        return np.array(sizes)

    def _exceeds_terms(self, value: float) -> bool:
        """Whether a value exceeds the typical size of the expression's terms.

        If the terms are all near zero, a fraction of their natural size counts instead. That size needs the
        expression's derivatives, which are slow to compile, so it is found only if it could change the answer.
        """
        if not len(self._actual_sizes):
            return True
        if value <= np.median(self._actual_sizes):
            return False
        return bool(value > np.median(np.maximum(self._actual_sizes, CANCELLING * self._natural_sizes)))

    @cached_property
    def _even_samples(self) -> tuple[Array, Array]:
        """The points and normals of an even grid on the set that is searched."""
        points, normals = self._points(cartesian_product(locator.default_grid(self.box)))
        is_inside = np.isfinite(points).all(axis=1)
        return points[is_inside], normals[is_inside]

    @cached_property
    def _actual_sizes(self) -> Array:
        return actual_sizes(self.probe, *self._even_samples)

    @cached_property
    def _natural_sizes(self) -> Array:
        points, normals = self._even_samples
        everywhere = np.vstack([interior_samples(self.probe.geometry), points])
        return natural_sizes(self.probe, points, normals, everywhere, self.ansatz.instance.problem.tol)


def _steep_factors(expression: sp.Expr) -> list[sp.Expr]:
    """For each term, the product of its factors that hold a switch or a steep function of the unknowns."""
    return [
        sp.Mul(*(factor for factor in sp.Mul.make_args(term) if arguments_with_unknowns((factor,))))
        for term in sp.Add.make_args(expression)
    ]


def _unseen_part(values: Array) -> Array:
    """How far the values at `NEAR_OFFSETS` lie outside the range of those at `_SEEN_OFFSETS`, which come first."""
    seen, near = np.split(values, [len(_SEEN_OFFSETS)])
    seen = seen[np.isfinite(seen)]
    if not len(seen):
        return np.zeros(len(near))
    middle = seen.mean()
    unseen = np.abs(near - middle) - _SEEN_SPREAD * np.abs(seen - middle).max()
    return np.asarray(np.nan_to_num(unseen, posinf=0).clip(0))

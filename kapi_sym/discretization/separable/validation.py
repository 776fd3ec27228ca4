"""Measures the strong residual of a separable solution, on the grids that its integrals use.

Galerkin's method does not make the residual vanish at any point, and the grids have several times as many points as
there are functions. So the residual there is a test of the layout. It is also measured on every wall and join, at the
probes of the data's features, and at the conditions on points and integrals.

Each residual is divided by the size that its terms would have if every unknown varied by its scale over one local
spacing. As for least squares, the result is some ten times the local relative error.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, derivative_sizes
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Field
from kapi_sym.discretization.hidden_residuals import hidden_residuals, may_hide_residuals
from kapi_sym.discretization.scales import largest_magnitudes
from kapi_sym.discretization.separable.equations import Linearization
from kapi_sym.discretization.separable.evaluation import Evaluator, require_finite, residual_function
from kapi_sym.discretization.separable.magnitudes import Sampler
from kapi_sym.discretization.separable.space import Grid, Slot
from kapi_sym.discretization.separable.transfer import field_of
from kapi_sym.discretization.trial import ValidatedField
from kapi_sym.kernels.product import ProductGraded
from kapi_sym.linalg.kronecker import outer_product

# The residual of a condition on a value is the error itself. It is multiplied by this, to be comparable with the rest.
_VALUE_WEIGHT = 10.0
# An unknown below this fraction of the size that the others imply for it may be zero but for the layout's error.
_NEGLIGIBLE_FRACTION = 1e-3
# The second difference of a wave at the limit of resolution is about this many times the wave.
_OSCILLATION_GAIN = 3.0


class AxisProfile(NamedTuple):
    """The size of the scaled residual's oscillation along one axis, at the ends and the points of one segment."""

    coordinates: Array
    sizes: Array


class _Peak(NamedTuple):
    """A scaled residual, and the point that has it."""

    size: float
    point: Array


class _Check(NamedTuple):
    """The scaled residual of one equation on one grid. It is zero where the tolerance does not apply."""

    grid: Grid
    residuals: Array
    is_natural: bool  # whether it is that of a flux, which shows how well the axis across the grid is resolved

    @property
    def peak(self) -> _Peak:
        """The largest residual."""
        worst = int(np.abs(self.residuals).argmax())
        return _Peak(float(abs(self.residuals.flat[worst])), self.grid.point(worst))


class GridValidatedField(ValidatedField):
    """A separable field with its residual. A subclass sets `task`, `graded` and `balance`, and calls `_validate`."""

    graded: ProductGraded

    def _validate(self, sampler: Sampler, linearization: Linearization, evaluator: Evaluator) -> None:
        """Measure the state of `evaluator`. The sizes of the terms are those of `linearization`."""
        assert evaluator.state is not None
        self._sampler = sampler
        self._galerkin = galerkin = linearization.galerkin
        self.kernels = int(self.graded.size(self.task.boxes))
        self.field = field_of(galerkin, evaluator.state)
        self._values = sampler.of_state(evaluator.state)
        self.magnitudes = largest_magnitudes(self._values)
        self.scales = self.balance.scales_for(self.magnitudes)
        self.narrow_state = None

        self.violations = [
            abs(condition.evaluate(evaluator, residual_function) / condition.unit) / self.scales[condition.unknown]
            for condition in linearization.scalar_conditions
        ]

        self._checks = list(self._grid_checks(linearization, evaluator))
        self._between_points = list(self._scattered_checks(linearization, evaluator))
        peaks = [*(check.peak for check in self._checks), *self._between_points]
        for condition, violation in zip(linearization.scalar_conditions, self.violations, strict=True):
            peaks.append(_Peak(_VALUE_WEIGHT * violation, condition.place))
        sizes = np.nan_to_num([peak.size for peak in peaks], nan=np.inf, posinf=np.inf)
        self.residual = float(sizes.max())
        self._worst_point = peaks[int(sizes.argmax())].point

    def _row_norms(self, grid: Grid, coefficients: dict[Slot, Array]) -> Array:
        """Return the size of an equation's terms, if each unknown varies by its scale over one spacing."""
        by_orders: dict[tuple[int, ...], Array] = {}
        for (unknown, orders, _), values in coefficients.items():
            by_orders[orders] = by_orders.get(orders, 0.0) + np.abs(values) * self.scales[unknown]
        spacings = grid.broadcast([line.spacings for line in grid.lines])
        terms = []
        for orders, size in by_orders.items():
            for spacing, order in zip(spacings, orders, strict=True):
                size = size * spacing**-order if order else size
            terms.append(size if any(orders) else size / _VALUE_WEIGHT)
        return np.asarray(sum(sorted(terms, key=np.size), np.full((1,) * len(grid.shape), 1e-300)))

    def _grid_checks(self, linearization: Linearization, evaluator: Evaluator) -> Iterator[_Check]:
        galerkin = linearization.galerkin
        program = self.task.instance.program

        def residuals_and_norms(
            grid: Grid, statement: Statement, equation: int, only: int | None = None
        ) -> tuple[Array, Array]:
            residuals = evaluator.residuals(grid, statement)[equation]
            coefficients = linearization.evaluator.coefficients(grid, statement)[equation]
            if only is not None:
                coefficients = {slot: values for slot, values in coefficients.items() if slot.unknown == only}
            return require_finite(residuals, grid, statement), self._row_norms(grid, coefficients)

        def check(grid: Grid, residuals: Array, norms: Array, is_natural: bool) -> _Check:
            scaled = residuals / norms
            if self.task.exclusions:
                scaled = scaled * self.task.tolerance_applies_on_grid(grid.coordinates)
            single = scaled.astype(np.complex64 if np.iscomplexobj(scaled) else np.float32)  # It is kept for long.
            return _Check(grid, np.broadcast_to(single, grid.shape), is_natural)

        # A residual changes the unknown that its equation governs, however small that is beside the others in it.
        is_measurable = self.magnitudes > _NEGLIGIBLE_FRACTION * self.balance.apply_floor(self.magnitudes, 1.0)
        for grid in galerkin.boxes:
            for unknown, equation in enumerate(galerkin.model.governing):
                only = unknown if is_measurable[unknown] and galerkin.space.continuities[unknown] else None
                yield check(grid, *residuals_and_norms(grid, program.interior, equation, only), False)
        for wall, grid in galerkin.walls:
            for group, equation in wall.conditions.natural:
                yield check(grid, *residuals_and_norms(grid, program.conditions[group], equation), True)
        for grid, statement, equation, _ in galerkin.fixed:
            yield check(grid, *residuals_and_norms(grid, statement, equation), False)
        for join, below, above in galerkin.joins:
            for equation in range(len(join.fluxes.origins)):
                flux_below, norms_below = residuals_and_norms(below, join.fluxes.statement, equation)
                flux_above, norms_above = residuals_and_norms(above, join.fluxes.statement, equation)
                for grid in (below, above):
                    yield check(grid, flux_above - flux_below, norms_below + norms_above, True)

    def _scattered_checks(self, linearization: Linearization, evaluator: Evaluator) -> Iterator[_Peak]:
        """Yield the places between the grid's points at which the residual may be larger, each with that residual."""
        task = self.task
        instance = task.instance
        if task.probes is not None and len(task.probes):
            probes = task.probes[
                task.tolerance_applies(task.probes) & instance.geometry.interior(task.probes, closed=True)
            ]
            sizes = self._scaled_at(evaluator, probes)
            if len(sizes):
                yield _Peak(float(sizes.max()), probes[sizes.argmax()])
        if may_hide_residuals(self.field):
            for grid in linearization.galerkin.boxes:
                points = grid.points
                box = np.array([[line.points[0], line.points[-1]] for line in grid.lines])
                measures = outer_product([line.weights for line in grid.lines]).ravel()
                hidden = hidden_residuals(self.field, box, points, measures)
                self.narrow_state = self.narrow_state or hidden.narrow_state
                for nearest, means in hidden.features:
                    if task.tolerance_applies(points[[nearest]])[0]:
                        (size,) = self._scaled_at(evaluator, points[[nearest]], means[:, None])
                        yield _Peak(float(size), points[nearest])

    def _scaled_at(self, evaluator: Evaluator, points: Array, residuals: Array | None = None) -> Array:
        """Return the largest scaled residual of the equations at each of some points, or scale the given residuals."""
        program = self.task.instance.program
        anchors = self.field.anchors(points)
        jets = self.field.jets(anchors, program.derivatives)
        computed, coefficients = program.interior.evaluate(Inputs(anchors, evaluator.parameters, jets))
        if program.structure.eigenvalue is not None:  # The mode of a real problem may be complex.
            computed = np.einsum("ukep,ukp->ep", coefficients, jets)
        spacings = np.empty(points.shape)
        for axis, functions in enumerate(self._galerkin.space.axes):
            x = np.concatenate([segment.points for segment in functions.segments])
            at_points = np.concatenate([segment.spacings[1:-1] for segment in functions.segments])
            spacings[:, axis] = np.interp(points[:, axis], x, at_points)
        sizes = derivative_sizes(spacings, program.derivatives)
        norms = np.einsum("ukep,u,kp->ep", np.abs(coefficients), self.scales, sizes)
        return np.asarray(
            np.nan_to_num(np.abs(computed if residuals is None else residuals) / norms, posinf=0).max(axis=0)
        )

    @cached_property
    def profiles(self) -> list[list[AxisProfile]]:
        """For each axis and each of its segments, how much the scaled residual oscillates along it."""
        profiles = [
            [
                AxisProfile(np.r_[s.layout.low, s.points, s.layout.high], np.zeros(len(s.spacings)))
                for s in axis.segments
            ]
            for axis in self._galerkin.space.axes
        ]
        for grid, residuals, is_natural in self._checks:
            for axis, line in enumerate(grid.lines):
                others = tuple(other for other in range(len(grid.lines)) if other != axis)
                on_line = [profiles[axis][index] for index in line.span.segments]
                if line.span.end is not None:
                    if is_natural:
                        sizes = on_line[0].sizes
                        sizes[-line.span.end] = max(sizes[-line.span.end], np.abs(residuals).max())
                    continue
                oscillation = (
                    np.pad(np.abs(np.diff(residuals, 2, axis)).max(axis=others), 1, "edge") / _OSCILLATION_GAIN
                )
                stops = np.cumsum([len(profile.sizes) - 2 for profile in on_line])
                for (_, sizes), part in zip(on_line, np.split(oscillation, stops[:-1]), strict=True):
                    np.maximum(sizes, np.pad(part[1:-1], 2, "edge"), out=sizes)
        for size, point in self._between_points:
            if size >= self.residual:  # The grid has missed a feature, and cannot tell along which axis it varies.
                for x, of_axis in zip(point, profiles, strict=True):
                    coordinates, sizes = next((p for p in of_axis if x <= p.coordinates[-1]), of_axis[-1])
                    sizes[np.abs(coordinates - x).argmin()] = size
        return profiles

    @cached_property
    def largest_oscillation(self) -> float:
        """The largest size in any of the `profiles`."""
        return float(max(profile.sizes.max() for of_axis in self.profiles for profile in of_axis))

    @property
    def reducible_residual(self) -> float:
        """The part of `residual` that refinement can lessen. Incompatible data leaves a smooth part that it cannot."""
        is_incompatible = _VALUE_WEIGHT * max(self.violations, default=0.0) >= self.residual
        return self.largest_oscillation if is_incompatible else self.residual

    @property
    def worst_point(self) -> Array:
        return self._worst_point

    @cached_property
    def points(self) -> Array:
        return self._sampler.points

    @property
    def values(self) -> Array:
        return self._values

    def values_of(self, field: Field) -> Array:
        return self._sampler.of_field(field)

    def point(self, index: int) -> Array:
        return self._sampler.point(index)

"""Solves a steady problem on one layout by least-squares collocation, and validates it at other points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array, cartesian_product, derivative_sizes, max_abs
from kapi_sym.compiler.statement import Inputs, Statement
from kapi_sym.discretization.ansatz.field import Field, Function, Patch, evaluate_fields
from kapi_sym.discretization.collocation import Block, Collocation
from kapi_sym.discretization.hidden_residuals import hidden_residuals, may_hide_residuals
from kapi_sym.discretization.rows import Rows
from kapi_sym.discretization.scales import balance_from_rows, largest_magnitudes
from kapi_sym.discretization.steady.compatibility import incompatibility
from kapi_sym.discretization.steady.gauss_newton import solve_collocation
from kapi_sym.discretization.steady.preimages import preimages
from kapi_sym.discretization.task import SINGULAR_RADIUS, Task
from kapi_sym.discretization.trial import Imbalance, Response, Trial, ValidatedField
from kapi_sym.geometry.cells import Cell
from kapi_sym.kernels.charts import LogPolar
from kapi_sym.kernels.corners import corners_for_cell
from kapi_sym.kernels.layout import Layout
from kapi_sym.tolerances import ROUNDING

# The validation points are random, but the same in every run.
_VALIDATION_SEED = 1
# The response to a perturbation is smooth, so about this many points are enough to see its size.
_SUBSAMPLE_SIZE = 150
# This estimates the bookkeeping for each row, unknown and derivative, for a check of memory before any point is made.
_BYTES_PER_ENTRY = 50
# A sensitivity that was computed with an outdated Jacobian is corrected at most this many times.
_MAX_SENSITIVITY_CORRECTIONS = 25

# Well-posed problems stay below this condition estimate, except in 1D with very narrow kernels.
_MAX_USUAL_CONDITION = 3e4
# There they may reach this multiple of the domain's length over the narrowest kernel's width.
_CONDITION_PER_WIDTH_RATIO = 300
# Only this fraction of the response to the residual with random signs counts as error, because most of a residual is
# not noise.
_NOISE_FRACTION = 0.3
# That response is the largest for this many draws of the signs.
_SIGN_DRAWS = 3


class Placement(NamedTuple):
    """Layouts that have been assigned to the cells of a task. Each list has one item for each patch."""

    task: Task  # with any exclusions that the layouts' corners call for
    layouts: list[Layout]
    cells: list[Cell]
    patches: list[Patch]
    kernels: int  # the total number

    def collocation(self, validating: bool = False) -> Collocation:
        """Return the points to be fitted, or with `validating` other points at which to check the result."""
        instance = self.task.instance
        if not validating:
            return Collocation(instance, self.cells, self.patches, self._layouts_to_fit())
        probes = self.task.probes
        if instance.program.interior.nonlocal_terms:
            center_preimages = preimages(instance, np.vstack([patch.centers for patch in self.patches]))
            probes = center_preimages if probes is None else np.vstack([probes, center_preimages])
        return Collocation(instance, self.cells, self.patches, self.layouts, _VALIDATION_SEED, probes)

    def _layouts_to_fit(self) -> list[Layout]:
        """Return the layouts with their grids thinned, if the task asks for that."""
        fraction = self.task.fitted_fraction
        if fraction == 1:
            return self.layouts
        return [replace(layout, grid=layout.grid and layout.grid.thinned(fraction)) for layout in self.layouts]


def place_layouts(task: Task, layouts: Sequence[Layout]) -> Placement:
    """Build a patch from each layout, after checking that the budget allows so many kernels."""
    charts = [family.chart for layout in layouts for family in layout.families]
    task = task.with_corner_exclusions(chart[:2] for chart in charts if isinstance(chart, LogPolar))
    kernel_count = sum(layout.size for layout in layouts)
    task.budget.check_kernels(kernel_count)
    point_count = kernel_count * 2 ** len(task.box)  # There are two points for each kernel along every axis.
    entries_per_point = len(task.instance.problem.unknowns) ** 2 * len(task.instance.program.derivatives)
    task.budget.check_memory(_BYTES_PER_ENTRY * point_count * entries_per_point)

    cells = [layout.cell or task.cells[k] for k, layout in enumerate(layouts)]
    materials = dict.fromkeys(cell.material for cell in cells)
    corners_by_material = {
        material: task.corners if len(materials) == 1 else corners_for_cell(material, task.corners)
        for material in materials
    }
    patches = []
    for layout, cell in zip(layouts, cells, strict=True):
        corners = tuple(corners_by_material[cell.material])
        if cell.parent is not None:  # A tile takes only the corner functions that are near it.
            corners = tuple(corner for corner in corners if corner.is_near(cell.box))
        patches.append(Patch(cell.box, layout.centers, layout.widths, corners, layout.families, cell.interior_point))
    layouts_with_grids = [layout.on(cell.box) for layout, cell in zip(layouts, cells, strict=True)]
    return Placement(task, layouts_with_grids, cells, patches, kernel_count)


class CollocatedField(ValidatedField):
    """A field with its residual at random validation points.

    A subclass sets `task`, `layouts`, `kernels` and `field`, and then calls `_validate`, which sets the rest.

    Attributes:
        validation_rows: The scaled rows at the validation points.
        jets: The field's jets at those points.
        local_errors: The magnitude of each row's scaled residual. It is zero where the tolerance does not apply.
    """

    layouts: list[Layout]

    def _validate(self, rows: Rows, jets: Array) -> None:
        """Scale the rows at the validation points, and record their residuals. `jets` are the field's there."""
        self.jets = jets
        self.validation_rows = rows
        is_counted_point = self.task.tolerance_applies(rows.collocation.points)
        self.magnitudes = largest_magnitudes(jets[:, 0, is_counted_point])
        self.balance = balance_from_rows(rows)
        self.scales = self.balance.scales_for(self.magnitudes)
        rows.scale_to(self.scales)
        self._is_counted_row = is_counted_point[rows.entry_points[: rows.count]]
        self._residuals = rows.residuals
        self.narrow_state = None
        if may_hide_residuals(self.field):  # A narrow feature between the points is charged to the nearest row.
            between_points = self._residuals_between_points(rows)
            self._residuals = np.where(between_points > np.abs(rows.residuals), between_points, rows.residuals)
        self.local_errors = np.abs(self._residuals) * rows.weights * self._is_counted_row
        self.residual = max_abs(self.local_errors)

    def _residuals_between_points(self, rows: Rows) -> Array:
        """Return the mean residual round each narrow feature, at the nearest rows, and set `narrow_state`."""
        by_row = np.zeros(rows.count)
        collocation = rows.collocation
        rules = collocation.rules if self.task.instance.problem.structure.nonlocal_terms else None
        for block, span in rows.blocks():
            if block.kind != "interior" or not block.measures.any():
                continue
            box = collocation.cells[collocation.owners[block.at.start]].material.box
            in_cells = np.flatnonzero(block.measures > 0)  # The other points are extra, and stand for no cell.
            points = collocation.points[block.at][in_cells]
            hidden = hidden_residuals(self.field, box, points, block.measures[in_cells], rules)
            self.narrow_state = self.narrow_state or hidden.narrow_state
            for nearest, means in hidden.features:
                nearest_rows = np.arange(span.start + in_cells[nearest], span.stop, block.points)
                by_row[nearest_rows] = np.maximum(by_row[nearest_rows], means)
        return by_row

    @property
    def worst_point(self) -> Array:
        return np.asarray(self.validation_rows.points[self.local_errors.argmax()])

    @cached_property
    def points(self) -> Array:
        """The points at which two trials are compared.

        They are the validation points, and the corners of the domain if it is a box, wherever the tolerance applies.
        """
        collocation = self.validation_rows.collocation
        corners = cartesian_product(self.task.box)
        if self.task.instance.geometry.region is not None:
            corners = corners[:0]
        # A point on a dividing curve is moved to its side of it, so that both trials evaluate the same material.
        points = collocation.anchors if self.task.instance.dividers else collocation.points
        points = np.concatenate([points, corners])
        return points[self.task.tolerance_applies(points)]

    @property
    def subsampled_points(self) -> Array:
        """An evenly thinned subset of `points`, for measuring the size of a smooth function."""
        return self.points[:: 1 + len(self.points) // _SUBSAMPLE_SIZE]

    @cached_property
    def values(self) -> Array:
        """The field's values (unknown, point) at `points`."""
        return self.field.values(self.points)


class LeastSquaresTrial(CollocatedField, Trial):
    """The solution of a task on one layout for each patch. `system` is the last linear system that was factorised."""

    def __init__(self, task: Task, layouts: Sequence[Layout], guess: Function | None = None) -> None:
        placement = place_layouts(task, layouts)
        self.task = placement.task
        self.layouts = placement.layouts
        self.kernels = placement.kernels

        collocation = placement.collocation()
        # A linear problem uses a guess only for the ratios between its unknowns.
        can_use_guess = len(task.instance.problem.unknowns) > 1 or not task.instance.program.linear
        result = solve_collocation(
            self.task, collocation, collocation.jets(guess) if guess is not None and can_use_guess else None
        )
        self.field = result.update.field
        self.system = result.system
        self.update_norm = result.update_norm
        self.iteration_converged = result.converged
        self.steps = result.steps

        validation = placement.collocation(validating=True)
        jets = validation.jets(self.field)
        self._validate(Rows(validation, jets), jets)

    @cached_property
    def condition_estimate(self) -> float:
        """A randomised estimate of the condition number: the largest relative response to unit noise in the rows."""
        return self._largest_response(self.system.noise_responses, self.system.rows.scales)

    def _largest_response(self, responses: list[Field], scales: Array) -> float:
        """Return the largest magnitude of any unknown or constant in some responses, relative to its scale."""
        values = evaluate_fields(responses, self.subsampled_points)
        constants = [response.constants for response in responses]
        sizes = np.concatenate([np.abs(values).max(axis=2, initial=0.0), np.abs(constants)], axis=1)
        return float((sizes / scales).max())

    @property
    def usual_condition(self) -> float:
        """In 1D it is larger, because an error in the slope at the narrowest kernel acts over the whole domain."""
        if not self.task.tuning.is_1d:
            return _MAX_USUAL_CONDITION
        narrowest = min(layout.widths.min() for layout in self.layouts)
        length_over_width = self.task.instance.geometry.lengths.max() / narrowest
        return float(max(_MAX_USUAL_CONDITION, _CONDITION_PER_WIDTH_RATIO * length_over_width))

    @property
    def most_amplified(self) -> Function:
        return self.system.noise_responses[0]

    def response_to(self, source: Function) -> Response:
        """The function is multiplied by the size that each equation's terms have on the length scale of the domain."""
        rows = self.system.rows
        derivatives = self.task.instance.program.derivatives
        unit_sizes = derivative_sizes(self.task.instance.geometry.lengths, derivatives)
        jets = source.jets(rows.collocation.points, derivatives[:1]).real * unit_sizes[:, None]
        # `magnitudes` discards signs, so the positive and negative parts are taken separately.
        right = rows.magnitudes(np.maximum(jets, 0)) - rows.magnitudes(np.minimum(jets, 0))
        for block, span in rows.blocks():
            if block.kind != "interior":
                right[span] *= 0
        response = self.system.response_to(right)
        unmet = (rows.apply(rows.collocation.jets(response)) - right) * rows.weights
        return Response(response, float(np.linalg.norm(unmet) / np.linalg.norm(right * rows.weights)))

    def amplified_noise(self) -> float:
        """The noise is taken to be the residual, with random signs."""
        rows = self.system.rows
        residuals = rows.residuals_at(rows.collocation.jets(self.field))
        draws = np.random.default_rng(0).choice([-1.0, 1.0], (_SIGN_DRAWS, rows.count))
        responses = [self.system.response_to(signs * residuals) for signs in draws]
        return _NOISE_FRACTION * self._largest_response(responses, self.scales)

    @property
    def data_amplification(self) -> float:
        rows = self.system.rows
        data_size = max_abs(rows.residuals * rows.weights)  # A linear problem's rows hold its residual at zero.
        return max_abs(self.magnitudes / rows.scales) / data_size if data_size else 0.0

    def samples(self) -> Iterator[tuple[Statement, Inputs]]:
        collocation = self.validation_rows.collocation
        for block in collocation.blocks:
            inputs = collocation.inputs(block, block.at, self.jets)
            yield block.statement, inputs.at(self.task.tolerance_applies(inputs.points))

    @cached_property
    def imbalance(self) -> Imbalance:
        """The equation whose integrated residual is the largest fraction of its integrated terms.

        Row scaling hides the residual of a kink where the kernels are narrow. This measure uses unscaled rows.
        """
        residuals, terms = self._residuals_and_term_sizes()
        worst = Imbalance(0.0, 0.0, "")
        for block, span in self.validation_rows.blocks():
            if not np.count_nonzero(residuals[span]):  # Most conditions are met to rounding error.
                worst = max(worst, Imbalance(0.0, 0.0, block.statement.label))
                continue
            absolute = _integrate_by_equation(block, np.abs(residuals[span]))
            signed = _integrate_by_equation(block, residuals[span])
            total = np.maximum(_integrate_by_equation(block, terms[span]) + absolute, 1e-300)
            equation = (absolute / total).argmax()
            fraction = float(absolute[equation] / total[equation])
            signed_fraction = float(abs(signed[equation]) / total[equation])
            worst = max(worst, Imbalance(fraction, signed_fraction, block.statement.label))
        return worst

    @cached_property
    def incompatibility(self) -> Imbalance:
        return incompatibility(self.system, self.field)

    def _residuals_and_term_sizes(self) -> tuple[Array, Array]:
        """Return each validation row's unscaled residual and the size of its terms, weighted for the imbalance."""
        rows = self.validation_rows
        lengths = self.task.instance.geometry.lengths
        # Each derivative counts as at least that of a function that varies by its magnitude across the domain.
        unit_sizes = derivative_sizes(lengths, self.task.instance.program.derivatives)
        jet_sizes = np.abs(self.jets) + (rows.scales[:, None] * unit_sizes)[:, :, None]
        if self.narrow_state:
            # In a narrow peak of a function of the unknowns, a tiny change of value would seem to remove any residual.
            # So the terms in the values themselves are not counted.
            for block in rows.collocation.blocks:
                if block.kind == "interior":
                    jet_sizes[:, 0, block.at] = 0
        terms = rows.magnitudes(jet_sizes) * self._is_counted_row
        is_above_rounding = (self.local_errors > ROUNDING) | (rows.weights == 0)
        residuals = self._residuals * (self._is_counted_row & is_above_rounding)

        for place in self.task.singular:  # The terms need not be integrable there, so the rows fade out near it.
            distances = np.linalg.norm((rows.points - place) / lengths, axis=1)
            fading = np.minimum(distances / SINGULAR_RADIUS, 1)
            terms = terms * fading
            residuals = residuals * fading
        geometry = self.task.instance.geometry
        if geometry.poles:  # On the axis of a curvilinear system, they are integrable only with the volume element.
            volume_elements = np.where(geometry.on_axis(rows.points), 1, geometry.measure(rows.points))
            terms = terms * volume_elements
            residuals = residuals * volume_elements
        return residuals, terms

    def sensitivity(self, parameter: str) -> Field:
        """Return the derivative of the solution by a parameter p, using the factorisation that is already made.

        This forward sensitivity s solves J s = -dF/dp, where F is the residual and J is its Jacobian.
        """
        rows = self.system.rows
        collocation = rows.collocation
        jets = collocation.jets(self.field)

        def derivative_by_parameter(block: Block, at: slice) -> Array:
            return block.statement.parameter_derivative(collocation.inputs(block, at, jets), parameter)

        forcing = -rows.assemble(derivative_by_parameter)
        sensitivity = self.system.response_to(forcing)
        if self.task.instance.program.linear:
            return sensitivity
        # The factorised Jacobian is a step or two old, so defect correction brings in the one at the solution.
        exact_rows = Rows(collocation, jets)
        previous = 0 * jets
        for _ in range(_MAX_SENSITIVITY_CORRECTIONS):
            current = collocation.jets(sensitivity)
            if max_abs((current - previous)[:, 0]) <= self.task.tol * max_abs(current[:, 0]):
                break
            sensitivity = self.system.response_to(forcing + rows.apply(current) - exact_rows.apply(current))
            previous = current
        return sensitivity


def _integrate_by_equation(block: Block, by_row: Array) -> Array:
    """Return, for each equation of a block, the integral over its points of values that are given for each row."""
    measures = np.ones(1) if block.kind == "integral" else block.measures  # Such a row is an integral already.
    return by_row.reshape(-1, len(measures)) @ measures

"""Discretises nonlocal terms by Nystrom's method: each integral is replaced by a quadrature rule.

A nonlocal term is an integral along one variable, an integral over the spatial domain, or an unknown at another place,
such as u(x/2). Its value at a point x becomes

    sum over nodes q of weight_q * f(x, s_q, samples at q),

where s is the variable of integration. A *sample* is an unknown, or a derivative of one, that occurs in the integrand
f, and its *place* is the point at which it is read. A term such as u(x/2) has a single node, of weight 1.

The points x at which a term is evaluated are called *targets*. An integral along one variable has a composite
Gauss-Legendre rule for each target. Its panels follow the layout, and also end at the kinks and peaks of the integrand.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kapi_sym.arrays import Array, distinct_rows
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.integrands import integrand_of
from kapi_sym.current_budget import check_memory, check_time, reserve
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.kernels.sampling import Sampler
from kapi_sym.kernels.tuning import tuning
from kapi_sym.language.nonlocal_terms import AxisIntegral, Nonlocal, OverSpaceIntegral
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.model.nonlocal_rules import outside_domain_error, singular_integrand_error
from kapi_sym.quadrature.cell_rules import spatial_quadrature
from kapi_sym.quadrature.locator import feature_widths
from kapi_sym.quadrature.panels import gauss_on_panels, graded_offsets
from kapi_sym.tolerances import GENERIC_FRACTION

# A panel spans this many cells of the collocation grid, which is two kernel spacings.
_CELLS_PER_PANEL = 4
# With this many Gauss points, a rule on such a panel integrates a kernel to rounding error.
PANEL_ORDER = 8
# The range of an integral is cut into this many equal panels before any other cuts are added.
_MIN_PANELS = 8
# Panel ends are rounded to about this many digits of the largest limit, so that targets with different limits still
# have the same nodes in a common panel.
_PANEL_END_DIGITS = 14

# An integrand is taken to be unbounded if it still grows by more than `_UNBOUNDED_GROWTH` times between these two
# distances from a kink or a peak. They are fractions of the range.
_SINGULARITY_TEST_DISTANCES = 2.0 ** -np.array([39, 46])
_UNBOUNDED_GROWTH = 1.05

# These estimate the peak memory: for each node, for each coordinate of each sample at a node, and for each entry in the
# table of candidate panel ends.
_BYTES_PER_NODE = 60
_BYTES_PER_SAMPLE_COORDINATE = 30
_BYTES_PER_PANEL_END = 40
# `evaluate_nonlocal_term` builds rules for this many points at a time, which bounds its memory.
_POINTS_PER_BATCH = 500


class QuadratureRules(NamedTuple):
    """Quadrature rules that are fine enough to integrate the kernels of a layout."""

    edges: Sequence[Array]  # the panel ends along each coordinate
    order: int  # the number of Gauss points on each panel
    over_space: Callable[[], tuple[Array, Array]]  # builds the points and weights of a rule for the spatial domain


def rules_from_grids(samplers: Sequence[Sampler], validating: bool) -> QuadratureRules:
    """Return the quadrature rules that follow the collocation grids of all the patches.

    For validation the rules have one more Gauss point, so that the residual reveals an inadequate rule.
    """
    geometry = samplers[0].geometry
    extra_order = 1 if validating else 0

    def over_space() -> tuple[Array, Array]:
        order = tuning(max(len(geometry.space), 1)).gauss_order + extra_order
        rules = [spatial_quadrature(sampler.cell, sampler.grid, order) for sampler in samplers]
        return np.vstack([points for points, _ in rules]), np.concatenate([weights for _, weights in rules])

    panel_edges = []
    for grid_edges_by_patch in zip(*(sampler.grid.edges for sampler in samplers), strict=True):
        thinned = [np.append(edges[::_CELLS_PER_PANEL], edges[-1]) for edges in grid_edges_by_patch]
        panel_edges.append(np.unique(np.concatenate(thinned)))
    return QuadratureRules(panel_edges, PANEL_ORDER + extra_order, over_space)


class Coupling(NamedTuple):
    """The linearisation of a nonlocal term with respect to one of its samples.

    It adds `left @ right @ v` to the rows, where v is one derivative of one unknown at all the collocation points.
    """

    left: Any  # sparse (row, target): the derivative of each row by the term's value at each target
    right: Any  # sparse (target, point): the derivative of each of those values by v
    unknown: int
    orders: tuple[int, ...]  # the multi-index of the derivative


def scatter_to_rows(slopes: Array, span: slice, point_count: int, row_count: int) -> Any:
    """Return the sparse matrix (row, point of a block) that holds each slope in the row of its equation and point.

    `slopes` is (equation, point), flattened, and `span` gives the block's rows among all `row_count` rows. An integral
    constraint has a single row, which receives the slopes at all its points.
    """
    from scipy.sparse import csr_array

    entries = np.arange(len(slopes))
    rows = span.start + entries % (span.stop - span.start)
    columns = entries % point_count
    return csr_array((slopes, (rows, columns)), shape=(row_count, point_count))


class _Nodes(NamedTuple):
    """The quadrature nodes of all the targets, sorted by target."""

    targets: Array  # the index of the target to whose sum each node belongs
    points: Array  # (node, coordinate): the coordinates with which the integrand is evaluated
    variable: Array  # the variable of integration at each node, or a single zero if the term has none
    weights: Array


class NystromQuadrature:
    """The quadrature of one nonlocal term at a set of points.

    Points that agree in time and in every coordinate on which the term depends are one target, and have one rule.
    `places[k]` is (node, coordinate), and says where sample k is read. The caller evaluates the unknowns there, and
    passes the results to `values` or `couplings`.
    """

    def __init__(self, instance: Instance, term: Nonlocal, points: Array, rules: QuadratureRules) -> None:
        self.instance = instance
        self.integrand = integrand_of(instance.problem.structure, term)
        time = instance.geometry.time
        time_axes = [] if time is None else [time]
        _, first_points, target_of_point = np.unique(
            points[:, self.integrand.axes + time_axes], axis=0, return_index=True, return_inverse=True
        )
        targets = points[first_points]
        self._target_count = len(targets)
        self._target_of_point = target_of_point.ravel()
        if isinstance(term, AxisIntegral):
            self._nodes = self._nodes_along_variable(targets, rules)
        elif isinstance(term, OverSpaceIntegral):
            self._nodes = self._nodes_over_space(targets, rules, time_axes)
        else:
            self._nodes = _Nodes(np.arange(len(targets)), targets, np.zeros(1), np.ones(len(targets)))
        places = self._evaluate(self.integrand.places, self._nodes.points, self._nodes.variable).real
        places_by_sample = places.reshape(-1, points.shape[1], len(self._nodes.targets))
        self.places = [self._map_into_domain(coordinates.T) for coordinates in places_by_sample]

    @property
    def _parameters(self) -> Sequence[Any]:
        """The values of the problem's parameters, without the homotopy parameter that may follow them."""
        return self.instance.values[: len(self.instance.problem.structure.parameters)]

    def _reserve_memory(self, node_count: int) -> None:
        """Check the budgets before so many nodes are made."""
        check_time()
        coordinates = len(self.integrand.samples) * len(self.instance.geometry.names)
        reserve(self, node_count * (_BYTES_PER_NODE + _BYTES_PER_SAMPLE_COORDINATE * coordinates))

    def _evaluate(self, function: NumericFunction, points: Array, variable: Array) -> Array:
        """Evaluate a function of the coordinates and the variable of integration, as (expression, ..., point).

        The last axis of `variable` is broadcast against the points.
        """
        shape = np.broadcast_shapes(variable.shape, (len(points),))
        return function([*points.T, variable, *self._parameters], shape)

    def _map_into_domain(self, places: Array) -> Array:
        """Return the places as points of the domain, wrapped along periodic axes. Raise if any lies outside."""
        check_time()
        admitted, is_inside = self.instance.geometry.snap_to_domain(places)
        if not is_inside.all():
            names = self.instance.problem.coordinates
            raise outside_domain_error(self.integrand.term, dict(zip(names, places[is_inside.argmin()], strict=True)))
        return np.clip(admitted, *self.instance.geometry.box.T)

    def _nodes_over_space(self, targets: Array, rules: QuadratureRules, time_axes: list[int]) -> _Nodes:
        """Return a copy of the rule for the spatial domain for each target, at that target's time."""
        points, weights = rules.over_space()
        self._reserve_memory(len(targets) * len(points))
        node_targets = np.arange(len(targets)).repeat(len(points))
        node_points = np.tile(points, (len(targets), 1))
        node_points[:, time_axes] = targets[node_targets][:, time_axes]
        return _Nodes(node_targets, node_points, np.zeros(1), np.tile(weights, len(targets)))

    def _nodes_along_variable(self, targets: Array, rules: QuadratureRules) -> _Nodes:
        """Return a composite Gauss rule for each target, between that target's limits of integration."""
        low, high = self._evaluate(self.integrand.limits, targets, np.zeros(1)).real
        # Each item of `cuts` is (cut, target), and gives panel ends as fractions of the way from `low` to `high`.
        cuts = [np.linspace(0, 1, _MIN_PANELS + 1)[:, None] + 0 * low]
        cuts += self._cuts_at_grid_edges(targets, low, high, rules.edges)
        for position, argument in self.integrand.breakpoints:
            cuts.append(self._cuts_at_feature(targets, low, high, position, argument))
        fractions = np.sort(np.clip(np.nan_to_num(np.vstack(cuts)), 0, 1), axis=0).T

        decimals = _PANEL_END_DIGITS - int(np.log10(np.abs([low, high]).max() or 1))
        ends = (low[:, None] + (high - low)[:, None] * fractions).round(decimals)
        target, panel = np.nonzero(np.diff(ends))  # Empty panels are dropped.
        self._reserve_memory(len(target) * rules.order)
        starts = ends[target, panel]
        lengths = np.diff(ends)[target, panel]

        variable, weights = gauss_on_panels(starts, lengths, rules.order)
        node_targets = target.repeat(rules.order)
        return _Nodes(node_targets, targets[node_targets], variable, weights)

    def _cuts_at_grid_edges(self, targets: Array, low: Array, high: Array, edges: Sequence[Array]) -> list[Array]:
        """Return the fractions of the range at which a sample's place crosses a panel edge of the layout.

        The place is assumed to be linear in the variable of integration.
        """
        geometry = self.instance.geometry
        # The first axis runs through the coordinates of each sample's place in turn.
        places_at_low = self._evaluate(self.integrand.places, targets, low).real
        places_at_high = self._evaluate(self.integrand.places, targets, high).real
        cuts: list[Array] = []
        for index, (start, end) in enumerate(zip(places_at_low, places_at_high, strict=True)):
            if (start == end).all():
                continue
            axis = index % len(edges)
            period_shifts = [-1, 0, 1] if axis in geometry.periodic else [0]
            for shift in period_shifts:
                cut_count = len(edges[axis]) + sum(map(len, cuts))
                check_memory(_BYTES_PER_PANEL_END * len(targets) * cut_count)
                cuts.append((edges[axis][:, None] + shift * geometry.lengths[axis] - start) / (end - start))
        return cuts

    def _cuts_at_feature(
        self, targets: Array, low: Array, high: Array, position: NumericFunction, argument: NumericFunction
    ) -> Array:
        """Return the fractions of the range at a kink or peak of the integrand, and graded towards a narrow one.

        `argument` is the expression inside the function that causes the feature, as x - s is in abs(x - s).
        `position` gives the value of the variable of integration at which that argument is zero or has its extremum.
        """
        center = self._evaluate(position, targets, np.zeros(1))[0].real
        fraction = (center - low) / (high - low)
        longest_range = np.abs(high - low).max()
        is_in_range = (fraction >= 0) & (fraction <= 1)
        inward_direction = np.where(fraction < 0.5, 1, -1) * np.sign(high - low)
        self._require_bounded(targets, center, longest_range, is_in_range, inward_direction)

        # The panels halve in length towards the centre, until they are as narrow as the feature.
        width = self._narrowest_width(targets, center, longest_range, argument)
        offsets = graded_offsets(longest_range / 2, 2, round(-np.log2(width)))
        return np.asarray(fraction + offsets[:, None] / (high - low))

    def _narrowest_width(self, targets: Array, center: Array, longest_range: float, argument: NumericFunction) -> float:
        """Return the least width of a feature over all the targets, as a fraction of `longest_range`, and at most 1.

        The argument may be that of a function such as exp, where only its change matters, or it may be a divisor. It
        is measured in both ways.
        """

        def values(places: Array) -> Array:
            return self._evaluate(argument, targets, places.reshape(-1, len(targets)))[0]

        def changes(places: Array) -> Array:
            return np.asarray(values(places) - values(center))

        direction = np.full((1, 1, 1), longest_range)
        in_function = feature_widths(lambda places: changes(places).ravel(), center[:, None], direction, False)
        in_divisor = feature_widths(lambda places: values(places).ravel(), center[:, None], direction, True)
        return float(min(in_function.widths.min(), in_divisor.widths.min(), 1))

    def _require_bounded(
        self, targets: Array, center: Array, longest_range: float, is_in_range: Array, inward_direction: Array
    ) -> None:
        """Raise if the integrand grows without bound towards `center`, for a target whose range includes it."""
        variable = center + inward_direction * longest_range * _SINGULARITY_TEST_DISTANCES[:, None]
        samples = [GENERIC_FRACTION] * len(self.integrand.samples)  # Any value at which no factor vanishes would do.
        arguments = [*targets.T, variable, *self._parameters, *samples]
        farther, nearer = np.abs(self.integrand.values(arguments, variable.shape)[0])
        if (is_in_range & (nearer > _UNBOUNDED_GROWTH * farther) & (farther > 0)).any():
            raise singular_integrand_error(self.integrand.term)

    def _integrand_arguments(self, samples: Sequence[Array], times: Array | None) -> list[Any]:
        """Return the arguments of the integrand at all the nodes, and at each of `times` if they are given."""
        coordinates = list(self._nodes.points.T)
        if times is not None:
            coordinates[self.instance.geometry.time or 0] = times[:, None]
        sample_values = [
            values.real if symbol.is_real else values
            for symbol, values in zip(self.integrand.samples, samples, strict=True)
        ]
        return [*coordinates, self._nodes.variable, *self._parameters, *sample_values]

    def values(self, samples: Sequence[Array], times: Array | None = None) -> Array:
        """Return the term's value at each point, given the value of each sample at each node.

        With `times`, each sample is (time, node), and the result is (time, point).
        """
        node_count = len(self._nodes.targets)
        shape = (node_count,) if times is None else (len(times), node_count)
        integrand_values = self.integrand.values(self._integrand_arguments(samples, times), shape)[0]
        by_target = self._summation_matrix(self._nodes.weights, np.arange(node_count), node_count) @ integrand_values.T
        return np.asarray(by_target.T[..., self._target_of_point])

    def couplings(
        self,
        row_slopes: Any,
        samples: Sequence[Array],
        sources: Sequence[Array],
        collocation_point_count: int,
        times: Array | None = None,
    ) -> list[Coupling]:
        """Return the linearisation of the term about the values `samples`, with one `Coupling` for each sample.

        `row_slopes` is the sparse matrix (row, point) of the rows' derivatives by the term's value at each point.
        `sources[k]` gives the index of the collocation point at which each node reads sample k. `times`, if it is
        given, holds a single time.
        """
        from scipy.sparse import csr_array

        node_count = len(self._nodes.targets)
        shape = (node_count,) if times is None else (1, node_count)
        integrand_slopes = self.integrand.slopes(self._integrand_arguments(samples, times), shape)
        point_count = len(self._target_of_point)
        point_to_target = csr_array(
            (np.ones(point_count), (np.arange(point_count), self._target_of_point)),
            shape=(point_count, self._target_count),
        )
        left = row_slopes @ point_to_target
        couplings = []
        for sample, slopes, columns in zip(self.integrand.samples, integrand_slopes, sources, strict=True):
            right = self._summation_matrix(self._nodes.weights * slopes.ravel(), columns, collocation_point_count)
            unknown = self.instance.problem.unknowns.index(sample.jet.unknown)
            couplings.append(Coupling(left, right, unknown, sample.jet.orders))
        return couplings

    def _summation_matrix(self, weights: Array, columns: Array, column_count: int) -> Any:
        """Return the sparse matrix (target, column) with each node's weight in its target's row and in its column."""
        from scipy.sparse import csr_array

        row_starts = np.searchsorted(self._nodes.targets, np.arange(self._target_count + 1))
        return csr_array((weights, columns, row_starts), shape=(self._target_count, column_count), copy=True)


def evaluate_nonlocal_term(ansatz: Ansatz, term: Nonlocal, points: Array, rules: QuadratureRules) -> Array:
    """Return the values of a nonlocal term of a solution, at any points."""
    if not len(points):
        return np.empty(0)
    batches = np.split(points, range(_POINTS_PER_BATCH, len(points), _POINTS_PER_BATCH))
    values = [_evaluate_batch(ansatz, term, batch, rules) for batch in batches]
    return np.concatenate([np.empty(0), *values])


def _evaluate_batch(ansatz: Ansatz, term: Nonlocal, points: Array, rules: QuadratureRules) -> Array:
    """Build the quadrature for some points, sample the solution at its nodes, and return the term's values."""
    instance = ansatz.instance
    quadrature = NystromQuadrature(instance, term, points, rules)
    samples = []
    for sample, places in zip(term.samples, quadrature.places, strict=True):
        distinct_places, place_of_node = distinct_rows(places)
        derivatives = instance.program.derivative_set_for([sample.jet.orders])
        jets = ansatz.jets(distinct_places, derivatives)[instance.problem.unknowns.index(sample.jet.unknown)]
        samples.append(jets[derivatives.index(sample.jet.orders), place_of_node])
    return quadrature.values(samples)

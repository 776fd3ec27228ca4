"""A nonlocal term at some points: a quadrature rule for each of its values, and the places that it samples."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from kapi_sym.arrays import Array, distinct_rows
from kapi_sym.compiler.integrands import integrand_of
from kapi_sym.compiler.program import Instance
from kapi_sym.current_budget import check_memory, check_time, reserve
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.kernels.sampling import Sampler
from kapi_sym.kernels.tuning import tuning
from kapi_sym.language.nonlocal_terms import Along, Nonlocal, Over
from kapi_sym.language.numeric import Numeric
from kapi_sym.model.nonlocal_rules import outside, singular_kernel
from kapi_sym.quadrature.cell_rules import spatial_quadrature

_CELLS_A_PANEL, PANEL_ORDER = 4, 8  # two spacings, on which such a rule integrates a kernel to rounding
_BATCH = 500  # points at which a term is evaluated at a time
_DIGITS = 14
_RUNGS = 2.0 ** -np.arange(1, 41)  # of an integral's range: the distances at which an argument is read
_BYTES_A_NODE, _BYTES_A_SAMPLE = 60, 30  # at the peak; the second for each coordinate of each sample at a node
_BYTES_A_PANEL_END = 40  # in the table from which the panels are chosen
_BESIDE = 2.0 ** -np.array([39, 46])  # of the range: a kernel that still grows between these distances has no bound
_SINGULAR = 1.05


class Rules(NamedTuple):
    """What resolves the unknowns, for an integral of them."""

    edges: Sequence[Array]  # of panels along each axis
    order: int  # of the Gauss rule on each
    over_space: Callable[[], tuple[Array, Array]]  # points and weights


def rules_on(samplers: Sequence[Sampler], validating: bool) -> Rules:
    """From the collocation grids. A validation has a rule of its own, so that its residual shows a poor one."""
    geometry = samplers[0].geometry

    def over_space() -> tuple[Array, Array]:
        order = tuning(max(len(geometry.space), 1)).gauss_order + validating
        rules = [spatial_quadrature(sampler.cell, sampler.grid, order) for sampler in samplers]
        return np.vstack([points for points, _ in rules]), np.concatenate([weights for _, weights in rules])

    lines = zip(*(sampler.grid.edges for sampler in samplers), strict=True)
    edges = [np.unique(np.concatenate([np.append(line[::_CELLS_A_PANEL], line[-1]) for line in own])) for own in lines]
    return Rules(edges, PANEL_ORDER + validating, over_space)


class Coupling(NamedTuple):
    """Some rows gain `left @ right @` one derivative of one unknown at all the points. Both are sparse."""

    left: Any
    right: Any
    unknown: int
    orders: tuple[int, ...]


def by_point(slopes: Array, span: slice, points: int, rows: int) -> Any:
    """A sparse matrix (row, point), from a block's values by equation and point. An integral's share one row."""
    from scipy.sparse import csr_array

    entries = np.arange(len(slopes))
    places = span.start + entries % (span.stop - span.start), entries % points
    return csr_array((slopes, places), shape=(rows, points))


class Reach:
    """Its distinct values are sums over nodes. `places` has the points that the nodes sample, by sample."""

    def __init__(self, instance: Instance, term: Nonlocal, points: Array, rules: Rules) -> None:
        self.instance, self.integrand = instance, integrand_of(instance.problem.structure, term)
        axes, geometry = self.integrand.axes, instance.geometry
        timed = [] if geometry.time is None else [geometry.time]
        _, first, which = np.unique(points[:, axes + timed], axis=0, return_index=True, return_inverse=True)
        hosts, self.count, self.of_point = points[first], len(first), which.ravel()
        if isinstance(term, Along):
            self.owners, self._variable, self.weights = self._along(hosts, rules)
            self._hosts = hosts[self.owners]
        elif isinstance(term, Over):
            nodes, weights = rules.over_space()
            self._reserve(self.count * len(nodes))
            self.owners, self.weights = np.arange(self.count).repeat(len(nodes)), np.tile(weights, self.count)
            self._hosts, self._variable = np.tile(nodes, (self.count, 1)), np.zeros(1)
            self._hosts[:, timed] = hosts[self.owners][:, timed]
        else:
            self.owners, self.weights = np.arange(self.count), np.ones(self.count)
            self._hosts, self._variable = hosts, np.zeros(1)
        places = self._at(self.integrand.places, self._hosts, self._variable).real
        self.places = [self._admitted(own.T) for own in places.reshape(-1, points.shape[1], len(self.owners))]

    def _reserve(self, nodes: int) -> None:
        check_time()
        coordinates = len(self.integrand.samples) * len(self.instance.geometry.names)
        reserve(self, nodes * (_BYTES_A_NODE + _BYTES_A_SAMPLE * coordinates))

    def _at(self, function: Numeric, hosts: Array, variable: Array) -> Array:
        """The variable has a last axis by host."""
        values = self.instance.values[: len(self.instance.problem.structure.parameters)]
        return function([*hosts.T, variable, *values], np.broadcast_shapes(variable.shape, (len(hosts),)))

    def _admitted(self, places: Array) -> Array:
        check_time()
        admitted, inside = self.instance.geometry.admit(places)
        if not inside.all():
            names = self.instance.problem.coordinates
            raise outside(self.integrand.term, dict(zip(names, places[inside.argmin()], strict=True)))
        return np.clip(admitted, *self.instance.geometry.box.T)

    def _along(self, hosts: Array, rules: Rules) -> tuple[Array, Array, Array]:
        """By node: its host, its variable and its weight."""
        low, high = self._at(self.integrand.limits, hosts, np.zeros(1)).real
        shares = [np.linspace(0, 1, 9)[:, None] + 0 * low, *self._at_edges(hosts, low, high, rules.edges)]
        shares += [own for pair in self.integrand.turns for own in self._at_turn(hosts, low, high, *pair)]
        table = np.sort(np.clip(np.nan_to_num(np.vstack(shares)), 0, 1), axis=0).T
        # Rounded, so that hosts with different limits still share the points of a panel.
        digits = _DIGITS - int(np.log10(np.abs([low, high]).max() or 1))
        ends = (low[:, None] + (high - low)[:, None] * table).round(digits)
        host, panel = np.nonzero(np.diff(ends))
        self._reserve(len(host) * rules.order)
        (nodes, weights), starts, lengths = leggauss(rules.order), ends[host, panel], np.diff(ends)[host, panel]
        variable = starts[:, None] + lengths[:, None] * (nodes + 1) / 2
        return host.repeat(rules.order), variable.ravel(), np.outer(lengths, weights / 2).ravel()

    def _at_edges(self, hosts: Array, low: Array, high: Array, edges: Sequence[Array]) -> list[Array]:
        """The shares of the range at which a sample passes an edge, if it moves evenly."""
        starts, ends = (self._at(self.integrand.places, hosts, each).real for each in (low, high))
        geometry = self.instance.geometry
        shares: list[Array] = []
        for k, (start, end) in enumerate(zip(starts, ends, strict=True)):
            axis, moves = k % len(edges), (start != end).any()
            turns = [-1, 0, 1] if axis in geometry.periodic else [0]
            for turn in turns if moves else ():
                count = len(edges[axis]) + sum(len(each) for each in shares)
                check_memory(_BYTES_A_PANEL_END * len(hosts) * count)
                shares.append((edges[axis][:, None] + turn * geometry.lengths[axis] - start) / (end - start))
        return shares

    def _at_turn(self, hosts: Array, low: Array, high: Array, root: Numeric, argument: Numeric) -> list[Array]:
        """The same at a kink or a peak of the kernel, and at doubling distances from a narrow one."""
        middle = self._at(root, hosts, np.zeros(1))[0].real
        share, span = (middle - low) / (high - low), np.abs(high - low).max()
        at = self._at(argument, hosts, middle)[0]
        change = np.abs(self._at(argument, hosts, middle + span * _RUNGS[:, None])[0] - at)
        wide = change > 0.5 * np.where(np.abs(at) > change[-1], np.minimum(np.abs(at), 1), 1)
        self._require_bounded(
            hosts, middle, span, (share >= 0) & (share <= 1), np.where(share < 0.5, 1, -1) * np.sign(high - low)
        )
        rungs = span * _RUNGS[wide.any(axis=1), None] / (high - low)
        return [share[None], share - rungs, share + rungs]

    def _require_bounded(self, hosts: Array, middle: Array, span: float, within: Array, inwards: Array) -> None:
        values = self.instance.values[: len(self.instance.problem.structure.parameters)]
        beside, some_state = middle + inwards * span * _BESIDE[:, None], [0.37] * len(self.integrand.samples)
        far, near = np.abs(self.integrand.values([*hosts.T, beside, *values, *some_state], beside.shape)[0])
        if (within & (near > _SINGULAR * far) & (far > 0)).any():
            raise singular_kernel(self.integrand.term)

    def _arguments(self, samples: Sequence[Array], parameters: Sequence[Any], times: Array | None) -> list[Any]:
        coordinates = list(self._hosts.T)
        if times is not None:
            coordinates[self.instance.geometry.time or 0] = times[:, None]
        own = [
            each.real if symbol.is_real else each for symbol, each in zip(self.integrand.samples, samples, strict=True)
        ]
        return [*coordinates, self._variable, *parameters[: len(self.instance.problem.structure.parameters)], *own]

    def values(self, samples: Sequence[Array], times: Array | None = None) -> Array:
        """At the points, from the samples at the nodes. With `times`, each has a first axis for them."""
        shape = (len(self.owners),) if times is None else (len(times), len(self.owners))
        body = self.integrand.values(self._arguments(samples, self.instance.values, times), shape)[0]
        sums = self._summing(self.weights, np.arange(len(self.owners)), len(self.owners)) @ body.T
        return np.asarray(sums.T[..., self.of_point])

    def couplings(
        self, left: Any, samples: Sequence[Array], sources: Sequence[Array], count: int, times: Array | None = None
    ) -> list[Coupling]:
        """`left` is the rows' derivative by the term at each point. The nodes sample `sources`, of `count` points."""
        from scipy.sparse import csr_array

        shape = (len(self.owners),) if times is None else (1, len(self.owners))
        slopes = self.integrand.slopes(self._arguments(samples, self.instance.values, times), shape)
        points, unknowns = len(self.of_point), self.instance.problem.unknowns
        left = left @ csr_array((np.ones(points), (np.arange(points), self.of_point)), shape=(points, self.count))
        return [
            Coupling(
                left, self._summing(self.weights * slope.ravel(), own, count), unknowns.index(jet.unknown), jet.orders
            )
            for jet, slope, own in zip((each.jet for each in self.integrand.samples), slopes, sources, strict=True)
        ]

    def _summing(self, weights: Array, columns: Array, count: int) -> Any:
        from scipy.sparse import csr_array

        starts = np.searchsorted(self.owners, np.arange(self.count + 1))
        return csr_array((weights, columns, starts), shape=(self.count, count), copy=True)


def reached_by(ansatz: Ansatz, term: Nonlocal, points: Array, rules: Rules) -> Array:
    """A term's values at any points."""
    instance, parts = ansatz.instance, []
    for some in np.split(points, range(_BATCH, len(points), _BATCH)) if len(points) else ():
        parts.append(_values_of(Reach(instance, term, some, rules), term, ansatz))
    return np.concatenate([np.empty(0), *parts])


def _values_of(reach: Reach, term: Nonlocal, ansatz: Ansatz) -> Array:
    instance, samples = ansatz.instance, []
    for sample, places in zip(term.samples, reach.places, strict=True):
        distinct, which = distinct_rows(places)
        derivatives = instance.program.holding([sample.jet.orders])
        jets = ansatz.jets(distinct, derivatives)[instance.problem.unknowns.index(sample.jet.unknown)]
        samples.append(jets[derivatives.index(sample.jet.orders), which])
    return reach.values(samples)

"""How a march begins, or begins again after a switch, when the state does not meet the conditions at a wall or a join.

If values differ, the solution jumps, and its first instants are left out of the promise. If only slopes do, it has a
kink, whose layer is resolved from the moment that it is as high as the tolerance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.field import Function
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.kernels.lattice import Targets
from kapi_sym.time_stepping.control.magnitudes import Magnitudes
from kapi_sym.time_stepping.initial.jumps import LEFT_OUT, Jump, diffusion_lengths, jump_at
from kapi_sym.time_stepping.state import State

_JUMP = 10  # times tol: a smaller miss is the error of the state
_UNCHECKED_STEPS = 2  # for each spatial axis, which damp what no kernels could resolve of a jump
_FIRST_STEP, _LONGEST_FIRST_STEP = 30, 0.15  # times sqrt(tol), and at most, of the time that is left out
_RAMP = 6  # times tol, of the time that is left out: a delay so short costs about tol afterwards
_FINEST = 0.3  # of the first step's diffusion length
_KINK_HEIGHT = 0.5  # of tol, over the finest spacing
_KINK = 10  # a kink that needs fewer times finer kernels is left to the usual refinement
_KINK_STEP = 8  # finest spacings, over which a kink spreads in the first step
_ALONG_AXIS = 0.99  # of a normal, on a face


class Ramp:
    """Eases the walls from the state's values to those asked. A jump would take a nonlinear diffusion out of range."""

    def __init__(self, start: float, lasting: float, before: Callable[[Discretization], State], marched: Array) -> None:
        self.start, self.lasting, self._before, self._marched = start, lasting, before, marched
        self._own: Discretization | None = None
        self._residuals = np.empty(0)

    def offsets(self, discretization: Discretization, times: Array) -> Array:
        """(time, row), to be taken from the residuals."""
        if discretization is not self._own:
            self._own, state = discretization, self._before(discretization).series[0]
            self._residuals = _value_misses(discretization, state, self._marched, self.start)[0]
        share = np.minimum(np.abs(times - self.start) / self.lasting, 1)
        return (1 - share**3 * (10 - 15 * share + 6 * share**2))[:, None] * self._residuals


class Opening(NamedTuple):
    first_length: float
    floors: list[tuple[int, Targets]]  # a spatial axis, and the spacings that it needs
    jumps: tuple[Jump, ...] = ()
    unchecked: int = 0  # steps
    ramp: Ramp | None = None
    walls: tuple[Array, float] | None = None  # points on a shape's walls or on interfaces, and the spacing across those


class Onset(NamedTuple):
    """The state just after a start or a switch."""

    discretization: Discretization
    state: Array
    function: Function  # the same, to read the operator at
    now: float
    after: float  # a time by which the data has switched
    tol: float

    def jump(self, marched: Array, magnitudes: Magnitudes, before: Callable[[Discretization], State]) -> Opening | None:
        own, task = self.discretization, self.discretization.space.task
        misses = _value_misses(own, self.state, marched, self.after)[1]
        sizes = np.maximum(magnitudes.scales(magnitudes.largest, 1.0), misses.max(axis=1))
        shares = (misses / np.maximum(sizes, 1e-300)[:, None]).max(axis=0)
        rows = np.flatnonzero(shares > _JUMP * self.tol)
        if not len(rows):
            return None
        magnitudes.reach(misses.max(axis=1))
        eased, lasting = task.instance.program.quasilinear, LEFT_OUT * task.instance.geometry.lengths[own.time]
        first = lasting * (_RAMP / 2 * self.tol if eased else min(_FIRST_STEP * self.tol**0.5, _LONGEST_FIRST_STEP))
        jumps, floors, walls = [], [], None
        for axis, row in _walls(own, rows[np.argsort(-shares[rows])]):
            jumps.append(jump_at(task, self.function, self._place(row), axis, float(shares[row]))[0])
            if axis is not None:
                floors.append((axis, Targets.at(np.array([jumps[-1].place]), _FINEST * self._spread(row, axis, first))))
            else:
                walls = own.points[own.row_points[rows]], _FINEST * self._spread(row, 0, first)
        if eased:
            return Opening(first, floors, tuple(jumps), 0, Ramp(self.after, 2 * first, before, marched), walls)
        return Opening(first, floors, tuple(jumps), _UNCHECKED_STEPS * len(own.space.axes), walls=walls)

    def kink(self, known: Array, magnitudes: Magnitudes, longest: float) -> Opening | None:
        """`known` says which unknowns the state holds."""
        own = self.discretization
        residuals, slopes, orders = _slope_misses(own, self.state, known, self.after)
        alone = (slopes > 0) & ((slopes > 0).sum(axis=0) == 1)
        magnitudes.expect(np.where(alone, residuals / slopes, 0).max(axis=1))
        sizes = magnitudes.scales(magnitudes.largest, 1.0) @ slopes
        factors = np.where(sizes > 0, residuals / sizes / (_KINK_HEIGHT * self.tol), 0) ** (1 / orders)
        if factors.max() < _KINK:
            return None
        rows, floors = np.flatnonzero(factors > _KINK / 3), {}
        flat = np.abs(_normals(own)[own.row_points]).max(axis=1) > 1 - 1e-12
        flat |= own.instance.geometry.region is None and own.instance.dividers is None
        for row in rows[np.argsort(-factors[rows])].tolist():
            point = own.points[own.row_points[row]]
            for k, ends in enumerate(own.basis.boxes.transpose(1, 0, 2) if flat[row] else ()):
                if (k, point[k]) not in floors and np.abs(ends - point[k]).min() <= 1e-9 * np.ptp(ends):
                    finest = float(own.space.spacing_at(k, point[k])) / factors[row]
                    floors[k, point[k]] = k, Targets.at(point[[k]], finest)
                    longest = self._first(row, k, finest, longest)
        if own.instance.geometry.region is None and own.instance.dividers is None:
            return Opening(longest, list(floors.values()))
        points = own.points[own.row_points[rows]]
        finest = float(own.space.spacing_at(0, points[:, 0]).max() / factors.max())
        return Opening(
            self._first(int(factors.argmax()), 0, finest, longest), list(floors.values()), walls=(points, finest)
        )

    def _first(self, row: int, k: int, finest: float, longest: float) -> float:
        """A step in which a kink spreads over a few of the finest spacings."""
        shortest = 1e-14 * self.discretization.instance.geometry.lengths[self.discretization.time]
        while longest > shortest and self._spread(row, k, longest) > _KINK_STEP * finest:
            longest /= 4
        return longest

    def _place(self, row: int) -> Array:
        own = self.discretization
        return np.insert(own.points[own.row_points[row]], own.time, self.now)

    def _spread(self, row: int, k: int, duration: float) -> float:
        space = self.discretization.space
        return diffusion_lengths(space.task, self.function, self._place(row), space.axes[k], duration)[0]


def _value_misses(own: Discretization, state: Array, marched: Array, time: float) -> tuple[Array, Array]:
    """Of each row that prescribes the values of marched unknowns: its residual, and (unknown, row) their miss."""
    jets, times = own.jets(np.concatenate([state, 0 * state[:1]])[:, None]), np.array([time])
    slopes, plain = np.zeros((len(marched), own.rows)), np.zeros(own.rows, bool)
    for block, span in zip(own.blocks, own.spans, strict=True):
        plain[span] = block.kind == "condition"
    for term in own.terms(jets, times):
        slopes[term.unknown, term.rows] += np.abs(term.values[0])
        plain[term.rows] &= (term.values[0] == 0) | (not (term.in_time or term.in_space) and marched[term.unknown])
    residuals = np.where(plain, np.nan_to_num(own.residuals(jets, times)[0]), 0)
    return residuals, np.abs(residuals) / np.where(slopes > 0, slopes, np.inf)


def _slope_misses(own: Discretization, state: Array, known: Array, time: float) -> tuple[Array, Array, Array]:
    """Of each condition or join on slopes: its residual, (unknown, row) its response to a kernel, and its order."""
    jets, times = own.jets(np.concatenate([state, 0 * state[:1]])[:, None]), np.array([time])
    slopes, orders, usable = np.zeros((len(known), own.rows)), np.zeros(own.rows), ~own.is_interior_row
    for term in own.terms(jets, times):
        absent = term.values[0] == 0
        slopes[term.unknown, term.rows] += np.abs(term.values[0]) * own.norms[term.in_space, term.at]
        orders[term.rows] = np.maximum(orders[term.rows], sum(own.derivatives[term.in_space]) * ~absent)
        usable[term.rows] &= absent | (not term.in_time and known[term.unknown])
    usable &= orders > 0
    return np.abs(np.nan_to_num(own.residuals(jets, times)[0])) * usable, slopes * usable, np.maximum(orders, 1)


def _normals(own: Discretization) -> Array:
    normals = np.zeros_like(own.points)
    for block in own.blocks:
        if block.normals is not None:
            normals[block.at] = block.normals
    return normals


def _walls(own: Discretization, rows: Array) -> list[tuple[int | None, int]]:
    """For each wall that holds some of the rows: its spatial axis, if it is a face, and the first of them."""
    normals, found = _normals(own), dict[tuple[int | None, float], int]()
    for row in rows.tolist():
        point, normal = own.points[own.row_points[row]], np.abs(normals[own.row_points[row]])
        flat = own.instance.geometry.region is None and (normal.max() > _ALONG_AXIS or len(normal) == 1)
        found.setdefault((int(normal.argmax()), point[normal.argmax()]) if flat else (None, 0.0), row)
    return [(axis, row) for (axis, _), row in found.items()]

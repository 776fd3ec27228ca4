"""The state that a march starts from: what the initial conditions say outright, and what they imply."""

from functools import cached_property

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.arguments import steep_arguments
from kapi_sym.compiler.known_data import known_functions
from kapi_sym.compiler.program import Instance
from kapi_sym.compiler.statement import Signature, Statement
from kapi_sym.discretization.rows import Undefined
from kapi_sym.discretization.task import Task
from kapi_sym.discretization.transient.removable import with_limits
from kapi_sym.discretization.transient.semidiscrete import Discretization
from kapi_sym.features.data.known_terms import detect_in_terms, known_terms
from kapi_sym.features.subdomains import cuts_along
from kapi_sym.geometry.cells import Cell
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.kernels.graded import Graded
from kapi_sym.kernels.lattice import Targets
from kapi_sym.language.calculus import Jet, expand_held, jacobian, jets_of, sole_coordinate
from kapi_sym.language.nonlocal_terms import sampled_jets
from kapi_sym.language.tabulated import Tabulated
from kapi_sym.model.discontinuities.jumps import JumpFinder
from kapi_sym.model.posedness.initial import equations_at_start
from kapi_sym.time_stepping.initial.consistency import completed
from kapi_sym.time_stepping.initial.jumps import Jump, jump_at

_HAIR = 1e-12  # of an axis: the data is read this far to each side of a jump
_BESIDE_KNOT = 1e-6  # of an axis: the step of the difference that gives a kink's change of slope
_BLUR = 4.0  # times sqrt(tol) diffusion lengths: blurring a jump so far costs about tol once it has spread


class InitialData:
    """Series are pairs (order in time, unknown). The state holds those below each unknown's order, and every value."""

    def __init__(self, task: Task, start: float) -> None:
        self.task, self.instance, self.start = task, task.instance, start
        problem, geometry = task.instance.problem, task.instance.geometry
        self.time, self.space, self.orders = geometry.time or 0, geometry.space, task.instance.program.orders_in_time
        self.given: dict[tuple[int, int], sp.Expr] = {}
        for condition in map(expand_held, problem.initial_conditions):
            if said := _outright(condition, self.time):
                series = said[0].orders[self.time], problem.unknowns.index(said[0].unknown)
                if series[0] < max(self.orders[series[1]], 1):
                    self.given.setdefault(series, said[1])
        # Conditions beyond the marched series' own must agree with those, and with the equations.
        self._spare = len(problem.initial_conditions) > sum(self.orders[u] > 0 for _, u in self.given)
        # An algebraic unknown needs a value only if the iteration is to start from it, and a pressure does not.
        steering = {
            jet.unknown for term in task.instance.program.interior.terms("newton") for jet in jets_of(term.coefficient)
        }
        self.implied = [
            (k, u)
            for u, order in enumerate(self.orders)
            for k in range(max(order, problem.unknowns[u] in steering))
            if (k, u) not in self.given
        ]
        self.shape = max(*self.orders, 1), len(self.orders)

    def exact(self, points: Array, instance: Instance | None = None) -> Array:
        """(order in time, unknown, point) at spatial points; zero where nothing is said outright."""
        instance = instance or self.instance
        values = np.zeros((*self.shape, len(points)), float if instance.program.real else complex)
        if self.given:
            function = known_functions(instance.problem.structure, tuple(self.given.values()))
            arguments = [*np.insert(points, self.time, self.start, axis=1).T, *instance.values]
            rows = function(arguments, len(points))
            if not np.isfinite(rows).all():
                sizes = [0.0] * len(arguments)
                sizes[self.time] = instance.geometry.lengths[self.time]
                rows = with_limits(rows, ~np.isfinite(rows), function, arguments, sizes)
            values[tuple(np.transpose(list(self.given)))] = rows.real if instance.program.real else rows
        return values

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """The values alone, as a state to read the operator at."""
        jets = np.zeros(
            (self.shape[1], len(derivatives), len(points)), float if self.instance.program.real else complex
        )
        jets[:, 0] = np.nan_to_num(self.exact(points[:, self.space])[0])
        return jets

    def values(self, points: Array, tol: float, instance: Instance | None = None, axes: int | None = None) -> Array:
        """With each jump blurred, over so little that the promise does not show it."""
        from scipy.special import erf, erfc

        axes = len(self.space) if axes is None else axes
        if not axes or not self.jumps:
            return self.exact(points, instance)
        values = self.values(points, tol, instance, axes - 1)
        geometry, axis = self.instance.geometry, self.space[axes - 1]
        for jump, length in (each for each in self.jumps if each[0].axis == axes - 1):
            offsets, period = points[:, jump.axis] - jump.place, geometry.lengths[axis]
            offsets = (offsets + period / 2) % period - period / 2 if axis in geometry.periodic else offsets
            if jump.kink:
                z, step = np.abs(offsets) / (width := _BLUR * np.sqrt(tol) * length), _BESIDE_KNOT * period
                sides = (self._beside(points, axes - 1, jump.place + k * step)[0] for k in (-1, 0, 1))
                before, at, after = (self.values(side, tol, instance, axes - 1) for side in sides)
                rounding = width / 2 * (np.exp(-z * z) / np.sqrt(np.pi) - z * erfc(z))
                values = values + (before + after - 2 * at) / step * rounding
                continue
            below, above = (
                self.values(side, tol, instance, axes - 1) for side in self._beside(points, axes - 1, jump.place)
            )
            # Which side a point at the jump itself took is not known, so it takes the lower one.
            level = np.abs(offsets) <= _HAIR * period
            values = np.where(level, below, values)
            share = (1 + erf(offsets / (_BLUR * np.sqrt(tol) * length))) / 2 - ((offsets > 0) & ~level)
            values = values + (above - below) * share
        return values

    def _beside(self, points: Array, k: int, place: float) -> list[Array]:
        geometry, sides = self.instance.geometry, [points.copy(), points.copy()]
        low, length = geometry.box[self.space[k], 0], geometry.lengths[self.space[k]]
        for side, sign in zip(sides, (-1, 1), strict=True):
            side[:, k] = low + (place - low + sign * (_HAIR * length + 16 * np.spacing(abs(place)))) % length
        return sides

    @cached_property
    def jumps(self) -> list[tuple[Jump, float]]:
        """Those inside the domain or across a period, each with its diffusion length."""
        problem, geometry, found = self.instance.problem, self.instance.geometry, []
        points = interior_samples(geometry)[:, self.space]
        sizes = np.abs(np.nan_to_num(self.exact(points), posinf=0, neginf=0)).max(axis=2, keepdims=True)
        finder = JumpFinder(problem.structure, geometry.box, problem.parameters)
        for k, axis in enumerate(self.space):
            places = {
                p for data in self.given.values() for p in finder.find_along(data, problem.structure.coordinates[axis])
            }
            places = places - {*geometry.box[axis]} | ({geometry.box[axis, 0]} if axis in geometry.periodic else set())
            for place in sorted(places):
                sides = self._beside(points, k, place)
                below, above = (np.nan_to_num(self.exact(side)) for side in sides)
                scales = np.maximum(sizes, np.abs(above) + np.abs(below)) + 1e-300
                shares = (np.abs(above - below) / scales).max(axis=(0, 1))
                if shares.max() > 0.01 * self.task.tol:
                    point = np.insert(sides[1][shares.argmax()], self.time, self.start)
                    point[axis] = place
                    found.append(jump_at(self.task, self, point, k, float(shares.max())))
            for place in self._knots(axis):
                if all(jump.axis != k or abs(jump.place - place) > geometry.tolerance for jump, _ in found):
                    point = np.insert(self._beside(points[:1], k, place)[0][0], self.time, self.start)
                    jump, length = jump_at(self.task, self, point, k, 1.0)
                    found.append((jump._replace(place=place, kink=True), length))
        return found

    def _knots(self, axis: int) -> list[float]:
        """Where a linear table in the data has kinks along an axis."""
        coordinates, x = self.instance.problem.structure.coordinates, self.instance.problem.structure.coordinates[axis]
        calls = (call for data in self.given.values() for call in data.atoms(Tabulated))
        switches = {each for call in calls if call.table.interpolation == "linear" for each in call.switches()}
        own = sorted((each for each in switches if sole_coordinate(each, coordinates) == x), key=sp.default_sort_key)
        return cuts_along(self.instance, axis, own)[1:-1].tolist()

    def hints(self, graded: Graded, tol: float) -> list[Targets]:
        """By spatial axis, kernels enough to see each narrow feature of the data."""
        coordinates, box = self.instance.problem.structure.coordinates, self.task.box.copy()
        box[self.time] = self.start
        found: list[list[Targets]] = [[] for _ in self.space]
        pairs = zip(self.instance.program.conditions, self.instance.sites, strict=True)
        known = (term for statement, site in pairs if self.time in dict(site.fixed) for term in known_terms(statement))
        terms = tuple(term for term in known if steep_arguments(term, coordinates))
        if terms and self.space:
            features = detect_in_terms(self.instance, terms, Cell(self.instance.geometry, box), self.task.tol, graded)
            for k, (own, targets) in enumerate(zip(found, features.targets, strict=True)):
                own.append(Targets.at(targets.points[:, k], 2 * targets.spacings))
                own += [Targets.at(place[[k]], 2 * spacing[k]) for place, spacing in features.peaks]
        for jump, length in self.jumps:
            found[jump.axis or 0].append(Targets.at(np.array([jump.place]), _BLUR * np.sqrt(tol) * length))
        return [Targets.joined(own) for own in found]

    def state(self, discretization: Discretization, tol: float, instance: Instance | None = None) -> Array:
        """The coefficients (order in time, unknown, kernel)."""
        values = self.values(discretization.anchors[:, self.space], tol, instance)
        finite = np.isfinite(values).all(axis=(0, 1))
        if not finite.all():  # such as sin(r)/r on a boundary, which has its limit a hair further in
            inwards = discretization.points + 1e-9 * (discretization.points.mean(axis=0) - discretization.points)
            values[..., ~finite] = self.values(inwards[~finite], tol, instance)
            if not (finite := np.isfinite(values).all(axis=(0, 1))).all():
                raise Undefined("the initial conditions", np.insert(inwards[finite.argmin()], self.time, self.start))
        state = discretization.fit(values)
        if not (self.implied or self._spare):
            return state
        own = Discretization(discretization.space, self._statement)
        own.instance = instance or self.instance
        return completed(own, self.start, state, list(self.given), self.implied, tol)

    @cached_property
    def _statement(self) -> Statement:
        problem = self.instance.problem
        expressions = equations_at_start(problem)
        derivatives = tuple({jet.orders for jet in sampled_jets(*expressions)})
        signature = Signature(problem.structure, problem.structure.parameters, derivatives)
        return Statement("the initial conditions", expressions, signature)


def _outright(condition: sp.Expr, time: int) -> tuple[Jet, sp.Expr] | None:
    """The value or time derivative that a condition gives in closed form, and that form."""
    slopes = jacobian(condition)
    if len(slopes) != 1:
        return None
    ((jet, slope),) = slopes.items()
    rest = condition.xreplace({jet: sp.S.Zero})
    return None if jets_of(slope, rest) or sum(jet.orders) > jet.orders[time] else (jet, -rest / slope)

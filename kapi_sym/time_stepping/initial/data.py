"""Turns a problem's initial conditions into the state that a run starts from.

A component is one time derivative of one unknown, written as the pair (order in time, unknown). The state holds every
unknown's value, and its time derivatives below the highest one in the equations. A component is "given" if an initial
condition states it in closed form. It is "implied" if it must be solved for (`consistency.py`).

Kernels cannot represent a jump or a kink, so each one in the given data is smoothed, as if by convolution with
exp(-(x/w)**2). A jump becomes an error function. The width w is so small that the effect is about tol by the end of the
jump's excluded zone (`jumps.py`).

A jump on an interface in 1D is left as it is, because each material has its own kernels. Smoothing would move heat
between materials of unequal capacity, which is an error of order w and not w**2. `incompatible.py` starts such a run.
"""

from functools import cached_property

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.arguments import steep_arguments
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.known_data import known_functions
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
from kapi_sym.time_stepping.initial.consistency import Component, make_consistent
from kapi_sym.time_stepping.initial.curves import RoughCurves
from kapi_sym.time_stepping.initial.jumps import Jump, is_on_interface, make_jump

# The one-sided limits at a jump are read at this fraction of the axis from it, plus this many rounding units.
_SIDE_OFFSET = 1e-12
_SIDE_OFFSET_ULPS = 16
# The change of slope at a kink is a second difference with a step of this fraction of the axis.
_KINK_DIFFERENCE_STEP = 1e-6
# The smoothing width is this many times sqrt(tol) diffusion lengths. It costs about tol once the jump has spread.
_SMOOTHING_FACTOR = 4.0
# A jump is ignored if its relative size is below this fraction of the user's tolerance.
_MIN_JUMP_FRACTION = 0.01
# A point at which the data is not finite is moved by this fraction of its distance from the centre of the points.
_INWARD_SHIFT = 1e-9
# The first layout only has to notice a narrow feature, so it may be this many times coarser than the feature needs.
_FEATURE_COARSENING = 2
# It notices a closed region of the data if the spacing at its centre is this fraction of its radius.
_ISLAND_SPACING = 0.7


class InitialData:
    """The initial conditions of a problem, which all its runs share.

    Attributes:
        orders: The order of each unknown's highest time derivative in the equations; 0 for an algebraic unknown.
        given: The closed form of each given component.
        implied: The components that must be solved for.
        curves: The jumps and kinks of the given components that do not lie across one axis.
    """

    def __init__(self, task: Task, start: float) -> None:
        """`start` is the initial time."""
        self.task = task
        self.instance = task.instance
        self.start = start
        self.time_axis = task.instance.geometry.time or 0
        self.spatial_axes = task.instance.geometry.space
        self.orders = task.instance.program.orders_in_time
        self.given = self._find_given()
        self.implied = self._find_implied()
        self.curves = RoughCurves(task.instance, start, self.given.values())
        # Any condition beyond those that give the differential unknowns must agree with them and with the equations.
        num_differential = sum(self.orders[unknown] > 0 for _, unknown in self.given)
        self._has_other_conditions = len(task.instance.problem.initial_conditions) > num_differential

    @property
    def are_all_explicit(self) -> bool:
        """Whether every initial condition gives one component in closed form."""
        return len(self.given) == len(self.instance.problem.initial_conditions)

    def _find_given(self) -> dict[Component, sp.Expr]:
        """Returns the closed forms of the state's components that the conditions state. The first for each counts."""
        problem = self.instance.problem
        given: dict[Component, sp.Expr] = {}
        for condition in problem.initial_conditions:
            solved = _solve_explicit_condition(expand_held(condition), self.time_axis)
            if solved is None:
                continue
            jet, closed_form = solved
            order = jet.orders[self.time_axis]
            unknown = problem.unknowns.index(jet.unknown)
            if order < max(self.orders[unknown], 1):
                given.setdefault((order, unknown), closed_form)
        return given

    def _find_implied(self) -> list[Component]:
        """Returns the components that the first step needs and that are not given.

        An algebraic unknown needs an initial value only if the Jacobian depends on it. A pressure needs none.
        """
        newton_terms = self.instance.program.interior.terms("newton")
        in_jacobian = {jet.unknown for term in newton_terms for jet in jets_of(term.coefficient)}
        needed = []
        for unknown, highest_order in enumerate(self.orders):
            if highest_order > 0:
                needed += [(order, unknown) for order in range(highest_order)]
            elif self.instance.problem.unknowns[unknown] in in_jacobian:
                needed.append((0, unknown))
        return [component for component in needed if component not in self.given]

    def coefficients(self, discretization: Discretization, tol: float, instance: Instance | None = None) -> Array:
        """Returns the initial state on a layout, as (order in time, unknown, kernel).

        `tol` is the local tolerance. An `instance` replaces the parameters' values, here and in the methods below.
        """
        values = self.smoothed_values(discretization.anchors[:, self.spatial_axes], tol, instance)
        is_finite = np.isfinite(values).all(axis=(0, 1))
        if not is_finite.all():
            # Data such as sin(r)/r has no value on the boundary r = 0, but is at its limit just inside.
            points = discretization.points
            shifted = points + _INWARD_SHIFT * (points.mean(axis=0) - points)
            values[..., ~is_finite] = self.smoothed_values(shifted[~is_finite], tol, instance)
            is_finite = np.isfinite(values).all(axis=(0, 1))
            if not is_finite.all():
                place = np.insert(shifted[is_finite.argmin()], self.time_axis, self.start)
                raise Undefined("the initial conditions", place)
        state = discretization.fit(values)
        if not (self.implied or self._has_other_conditions):
            return state
        at_start = Discretization(discretization.space, self._statement_at_start)
        at_start.instance = instance or self.instance
        return make_consistent(at_start, self.start, state, list(self.given), self.implied, tol)

    def exact_values(self, points: Array, instance: Instance | None = None) -> Array:
        """Returns the given data at spatial points, as (order in time, unknown, point). Other components are zero."""
        instance = instance or self.instance
        shape = max(*self.orders, 1), len(self.orders), len(points)
        values = np.zeros(shape, float if instance.program.real else complex)
        if not self.given:
            return values
        function = known_functions(instance.problem.structure, tuple(self.given.values()))
        arguments = [*np.insert(points, self.time_axis, self.start, axis=1).T, *instance.values]
        rows = function(arguments, len(points))
        if not np.isfinite(rows).all():
            # A removable 0/0 takes its limit in time. The other arguments have no scale, so they are not varied.
            argument_scales = [0.0] * len(arguments)
            argument_scales[self.time_axis] = instance.geometry.lengths[self.time_axis]
            rows = with_limits(rows, ~np.isfinite(rows), function, arguments, argument_scales)
        values[tuple(np.transpose(list(self.given)))] = rows.real if instance.program.real else rows
        return values

    def jets(self, points: Array, derivatives: tuple[Orders, ...]) -> Array:
        """Returns the data as (unknown, derivative, point), with every derivative taken as zero.

        This makes the object a `Function`, about which the equations can be linearised. `points` include the time.
        """
        dtype = float if self.instance.program.real else complex
        jets = np.zeros((len(self.orders), len(derivatives), len(points)), dtype)
        jets[:, 0] = np.nan_to_num(self.exact_values(points[:, self.spatial_axes])[0])
        return jets

    def smoothed_values(self, points: Array, tol: float, instance: Instance | None = None) -> Array:
        """Returns `exact_values` with every jump and kink smoothed, over a width that suits the local tolerance."""
        return self._smoothed(points, tol, instance, len(self.spatial_axes))

    def _smoothed(self, points: Array, tol: float, instance: Instance | None, num_axes: int) -> Array:
        """Returns the data smoothed along the first `num_axes` spatial axes, by recursion over the axes."""
        from scipy.special import erf, erfc

        if not num_axes or not self.smoothed_jumps:
            return self.exact_values(points, instance)
        geometry = self.instance.geometry
        axis = num_axes - 1
        length = geometry.lengths[self.spatial_axes[axis]]

        def not_yet_smoothed(where: Array) -> Array:
            return self._smoothed(where, tol, instance, axis)

        values = not_yet_smoothed(points)
        for jump, diffusion_length in self.smoothed_jumps:
            if jump.axis != axis:
                continue
            width = _smoothing_width(tol, diffusion_length)
            offsets = points[:, axis] - jump.place
            if self.spatial_axes[axis] in geometry.periodic:
                offsets = (offsets + length / 2) % length - length / 2
            if jump.is_kink:
                step = _KINK_DIFFERENCE_STEP * length
                stencil = [self._either_side(points, axis, jump.place + k * step)[0] for k in (-1, 0, 1)]
                before, at_kink, after = map(not_yet_smoothed, stencil)
                slope_change = (before + after - 2 * at_kink) / step
                # This is the smoothed ramp max(x, 0) minus the ramp itself.
                z = np.abs(offsets) / width
                ramp_correction = width / 2 * (np.exp(-z * z) / np.sqrt(np.pi) - z * erfc(z))
                values = values + slope_change * ramp_correction
            else:
                below, above = map(not_yet_smoothed, self._either_side(points, axis, jump.place))
                # It is not known which side's value a point on the jump itself got, so it is given the one below.
                is_on_jump = np.abs(offsets) <= _SIDE_OFFSET * length
                values = np.where(is_on_jump, below, values)
                # This is the smoothed unit step minus the step itself.
                step_correction = (1 + erf(offsets / width)) / 2 - ((offsets > 0) & ~is_on_jump)
                values = values + (above - below) * step_correction
        return values

    def _either_side(self, points: Array, axis: int, place: float) -> list[Array]:
        """Returns two copies of the spatial points, moved along a spatial axis to just below and just above `place`.

        The new coordinate wraps round the axis, so the side below its lower end is its upper end.
        """
        geometry = self.instance.geometry
        low = geometry.box[self.spatial_axes[axis], 0]
        length = geometry.lengths[self.spatial_axes[axis]]
        offset = _SIDE_OFFSET * length + _SIDE_OFFSET_ULPS * np.spacing(abs(place))
        sides = []
        for sign in (-1, 1):
            side = points.copy()
            side[:, axis] = low + (place - low + sign * offset) % length
            sides.append(side)
        return sides

    @cached_property
    def jumps(self) -> list[tuple[Jump, float]]:
        """The data's jumps and kinks, inside the domain or across a period, each with its shortest diffusion length."""
        problem = self.instance.problem
        geometry = self.instance.geometry
        points = interior_samples(geometry)[:, self.spatial_axes]
        sizes = np.abs(np.nan_to_num(self.exact_values(points), posinf=0, neginf=0)).max(axis=2, keepdims=True)
        finder = JumpFinder(problem.structure, geometry.box, problem.parameters)
        found = []
        for axis, coordinate in enumerate(self.spatial_axes):
            for place in self._possible_jump_places(finder, coordinate):
                measured = self._measure_jump(points, sizes, axis, place)
                if measured is not None:
                    found.append(measured)
            for place in self._table_kinks(coordinate):
                if all(jump.axis != axis or abs(jump.place - place) > geometry.tolerance for jump, _ in found):
                    just_below = self._either_side(points[:1], axis, place)[0][0]
                    point = np.insert(just_below, self.time_axis, self.start)
                    jump, diffusion_length = make_jump(self.task, self, point, axis, 1.0)
                    found.append((jump._replace(place=place, is_kink=True), diffusion_length))
        return found

    @cached_property
    def smoothed_jumps(self) -> list[tuple[Jump, float]]:
        """Those of `jumps` that are smoothed, which is all but the ones on an interface in 1D."""
        if len(self.spatial_axes) != 1:
            return self.jumps
        (coordinate,) = self.spatial_axes
        return [
            (jump, length)
            for jump, length in self.jumps
            if jump.is_kink or not is_on_interface(self.task, coordinate, jump.place)
        ]

    def _possible_jump_places(self, finder: JumpFinder, coordinate: int) -> list[float]:
        """Returns the interior places where the data switches along a coordinate, and the seam if it is periodic."""
        geometry = self.instance.geometry
        x = self.instance.problem.structure.coordinates[coordinate]
        places = {place for data in self.given.values() for place in finder.find_along(data, x)}
        places -= {*geometry.box[coordinate]}
        if coordinate in geometry.periodic:
            places.add(geometry.box[coordinate, 0])
        return sorted(places)

    def _measure_jump(self, points: Array, sizes: Array, axis: int, place: float) -> tuple[Jump, float] | None:
        """Returns the jump across `place` on a spatial axis with its diffusion length, or None if it is negligible.

        `points` sample the domain, and `sizes` holds each component's largest magnitude at them.
        """
        points_below, points_above = self._either_side(points, axis, place)
        below = np.nan_to_num(self.exact_values(points_below))
        above = np.nan_to_num(self.exact_values(points_above))
        scales = np.maximum(sizes, np.abs(above) + np.abs(below)) + 1e-300
        relative_sizes = (np.abs(above - below) / scales).max(axis=(0, 1))
        if not relative_sizes.max() > _MIN_JUMP_FRACTION * self.task.tol:
            return None
        point = np.insert(points_above[relative_sizes.argmax()], self.time_axis, self.start)
        point[self.spatial_axes[axis]] = place
        return make_jump(self.task, self, point, axis, float(relative_sizes.max()))

    def _table_kinks(self, coordinate: int) -> list[float]:
        """Returns the interior places along a coordinate where a linearly interpolated table in the data has a kink."""
        coordinates = self.instance.problem.structure.coordinates
        calls = [call for data in self.given.values() for call in data.atoms(Tabulated)]
        switches = {switch for call in calls if call.table.interpolation == "linear" for switch in call.switches()}
        along = [switch for switch in switches if sole_coordinate(switch, coordinates) == coordinates[coordinate]]
        return cuts_along(self.instance, coordinate, sorted(along, key=sp.default_sort_key))[1:-1].tolist()

    def feature_targets(self, distribution: Graded, tol: float) -> list[Targets]:
        """Returns, for each spatial axis, spacings that notice the data's narrow features and its smoothed jumps."""
        targets = [[of_axis] for of_axis in self.narrow_feature_targets(distribution)]
        for jump, diffusion_length in self.smoothed_jumps:
            width = _smoothing_width(tol, diffusion_length)
            targets[jump.axis or 0].append(Targets.at(np.array([jump.place]), width))
        return [Targets.joined(parts) for parts in targets]

    def narrow_feature_targets(self, distribution: Graded) -> list[Targets]:
        """Returns, for each spatial axis, spacings that are fine enough to notice every narrow feature of the data."""
        targets: list[list[Targets]] = [[] for _ in self.spatial_axes]
        terms = self._steep_terms()
        if terms and self.spatial_axes:
            box = self.task.box.copy()
            box[self.time_axis] = self.start
            cell = Cell(self.instance.geometry, box)
            features = detect_in_terms(self.instance, terms, cell, self.task.tol, distribution)
            for axis, (parts, detected) in enumerate(zip(targets, features.targets, strict=True)):
                parts.append(Targets.at(detected.points[:, axis], _FEATURE_COARSENING * detected.spacings))
                for place, spacings in features.peaks:
                    parts.append(Targets.at(place[[axis]], _FEATURE_COARSENING * spacings[axis]))
        for center, radii in self.curves.islands:
            for axis in np.flatnonzero(np.isfinite(radii)).tolist():
                targets[axis].append(Targets.at(center[[axis]], _ISLAND_SPACING * radii[axis]))
        return [Targets.joined(parts) for parts in targets]

    def _steep_terms(self) -> tuple[sp.Expr, ...]:
        """Returns the known functions in the initial conditions that could have a narrow feature."""
        coordinates = self.instance.problem.structure.coordinates
        terms = []
        for statement, site in zip(self.instance.program.conditions, self.instance.sites, strict=True):
            if self.time_axis in dict(site.fixed):
                terms += [term for term in known_terms(statement) if steep_arguments(term, coordinates)]
        return tuple(terms)

    @cached_property
    def _statement_at_start(self) -> Statement:
        """The compiled form of all the equations that must hold at the initial time."""
        problem = self.instance.problem
        expressions = equations_at_start(problem)
        derivatives = tuple({jet.orders for jet in sampled_jets(*expressions)})
        signature = Signature(problem.structure, problem.structure.parameters, derivatives)
        return Statement("the initial conditions", expressions, signature)


def _smoothing_width(tol: float, diffusion_length: float) -> float:
    """Returns the width over which a jump or a kink is smoothed."""
    return _SMOOTHING_FACTOR * np.sqrt(tol) * diffusion_length


def _solve_explicit_condition(condition: sp.Expr, time_axis: int) -> tuple[Jet, sp.Expr] | None:
    """Returns the value or time derivative that a condition gives in closed form, with that form, or else None.

    The condition must be linear in a single jet, and that jet must have no spatial derivative.
    """
    derivatives = jacobian(condition)
    if len(derivatives) != 1:
        return None
    ((jet, coefficient),) = derivatives.items()
    constant_term = condition.xreplace({jet: sp.S.Zero})
    if jets_of(coefficient, constant_term) or sum(jet.orders) > jet.orders[time_axis]:
        return None
    return jet, -constant_term / coefficient

"""Evaluates an expression of a solution at one time, and finds the places where a rule or a search must take care.

The solution's kernels show where the unknowns vary. They do not show what the expression adds: its switches (`cuts`
and `curves`), its waves, and its narrow peaks and poles (`grading_places` and `feature_points`).
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.compiler.arguments import inner_arguments
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.geometry.contours import Implicit, zero_paths
from kapi_sym.language.calculus import (
    Normal,
    all_switches,
    expand_held,
    jets_of,
    non_holomorphic_parts,
    partial_derivative,
    sole_coordinate,
    total_derivative,
)
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.language.steep_functions import arguments_in, cores, divisors_in
from kapi_sym.language.switching import find_switch_points
from kapi_sym.outputs.expressions import evaluate_expressions
from kapi_sym.outputs.limits import LimitEvaluator
from kapi_sym.outputs.narrow_features import Argument
from kapi_sym.quadrature.cell_rules import CurveLayer
from kapi_sym.quadrature.locator import DIFFERENCE_STEP
from kapi_sym.rootfinding.zeros import zeros
from kapi_sym.tolerances import GENERIC_FRACTIONS

_BATCH = 1 << 15  # points that are evaluated at a time
_MAX_GRADING_PLACES = 12  # on one axis; more are the turns of a wave, or the samples of a curve
_WAVES = (sp.sin, sp.cos, sp.tan, sp.sinc, sp.besselj, sp.bessely)
_PHASE_SAMPLES = 1025  # along an axis, to add up how far a wave's phase turns
_RADIANS_PER_PANEL = 2.0
_MAX_WAVE_PANELS = 50_000  # in the whole domain
_VANISHING = 1e-9  # an argument vanishes at one end of an axis if it is this much smaller than at the other


class Probe:
    """Evaluates an expression at spatial points, at the given `time`.

    With a `time` of None, the points have all the coordinates. That is always so for a steady solution.
    """

    def __init__(self, ansatz: Ansatz, expression: sp.Expr, time: float | None) -> None:
        self.ansatz = ansatz
        self.expression = expression
        self.time = time
        self.geometry = ansatz.instance.geometry
        self.structure = ansatz.instance.problem.structure
        self.box = self.geometry.box[self.geometry.space]
        self.space = self.structure.scope.space
        self.switches = tuple(map(expand_held, all_switches(expression)))

    def __call__(self, points: Array, normals: Array | None = None) -> Array:
        return np.asarray(self.evaluate((self.expression,), points, normals)[0])

    def evaluate(self, expressions: tuple[sp.Expr, ...], points: Array, normals: Array | None = None) -> Array:
        """The values of other expressions of the same solution, as (expression, point)."""
        with np.errstate(all="ignore"):
            return np.hstack(
                [evaluate_expressions(self.ansatz, expressions, *batch) for batch in self._batches(points, normals)]
            )

    def is_in_domain(self, points: Array) -> Array:
        """Which spatial points are in the domain or on its boundary."""
        is_inside = np.asarray(((points >= self.box[:, 0]) & (points <= self.box[:, 1])).all(axis=1))
        if self.geometry.region is not None:
            is_inside &= self.geometry.region.level(points) <= 0
        return is_inside

    @functools.cached_property
    def limits(self) -> LimitEvaluator:
        return LimitEvaluator(self.ansatz, self.expression, self.time, self.ansatz.instance.problem.tol)

    def with_limits(self, points: Array, normals: Array | None = None) -> Array:
        """The values, with the limit in place of each removable 0/0. The points of a Gauss rule do not need this."""
        return np.concatenate([self.limits(*batch) for batch in self._batches(points, normals)])

    @functools.cached_property
    def cuts(self) -> list[Array]:
        """By axis, the places where a panel must end: at each switch along it, and every few radians of a wave."""
        cuts = []
        for axis, x in enumerate(self.space):
            switches = self.switches_inside
            if len(self.space) > 1:
                switches = [switch for switch in switches if sole_coordinate(switch, self.space) == x]
            places = find_switch_points(switches, x, functools.partial(self._along, axis, 0.5), *self.box[axis])
            cuts.append(np.append(places, self._wave_cuts(axis)))
        return cuts

    @functools.cached_property
    def grading_places(self) -> list[Array]:
        """By axis, the places towards which panels must be graded, since a function may be narrow or singular there."""
        places_by_axis = []
        for axis in range(len(self.space)):
            places = [self._singular_places(axis)]
            for argument in self._arguments.values():
                places.append(argument.planes[axis])
                if len(argument.points) <= _MAX_GRADING_PLACES:
                    places.append(argument.points[:, axis])
            places_by_axis.append(np.unique(np.concatenate(places)))
        return places_by_axis

    @property
    def feature_points(self) -> Array:
        """Points in the narrow features that do not lie across one axis."""
        return np.vstack([np.empty((0, len(self.box))), *(argument.points for argument in self._arguments.values())])

    @functools.cached_property
    def curves(self) -> list[CurveLayer]:
        """In 2D, the curves along which the expression has a narrow feature, or switches where the equations do not."""
        if len(self.space) != 2:
            return []
        curves = []
        of_equations = {sign * curve for curve in self.structure.curves for sign in (1, -1)}
        for switch in self.switches_inside:
            if sole_coordinate(switch, self.space) is None and switch not in of_equations:
                function = self._implicit(switch)
                curves.append(CurveLayer(function, np.zeros(1), zero_paths(function, self.box)))
        for expression, argument in self._arguments.items():
            for core in dict.fromkeys(cores(expression, self._varies)):
                if len(argument.points) and not sole_coordinate(core, self.space):
                    layers = argument.layers_along(self._implicit(core))
                    if layers:
                        curves.append(layers)
        return curves

    def missed_in_domain(self, rule_points: Array) -> Array:
        """Points in the narrow features in which a rule over the domain has no point."""
        missed = [argument.missed_points(rule_points) for argument in self._arguments.values()]
        return np.vstack([rule_points[:0], *missed])

    def missed_on_part(self, place: Callable[[Array], Array], box: Array, rule_parameters: Array) -> Array:
        """The same on a part of the boundary or a section, in its parameters.

        `place` maps parameters in the `box` to points, and to NaN where they do not belong to the part.
        """
        missed = [rule_parameters[:0]]
        for expression in self.steep_arguments:
            function = functools.partial(self._on_part, expression, place)
            missed.append(Argument(function, expression in self._divisors, box).missed_points(rule_parameters))
        return np.vstack(missed)

    def _batches(self, points: Array, normals: Array | None) -> Iterator[tuple[Array, Array | None]]:
        """The points in all the coordinates, with their normals."""
        if self.time is not None:
            points = np.insert(points, self.geometry.time or 0, self.time, axis=1)
        for start in range(0, max(len(points), 1), _BATCH):
            batch = slice(start, start + _BATCH)
            yield points[batch], None if normals is None else normals[batch]

    @property
    def switches_inside(self) -> list[sp.Expr]:
        """The switches that have a value inside the domain, because they hold no normal."""
        return [switch for switch in self.switches if not switch.has(Normal)]

    @functools.cached_property
    def _divisors(self) -> set[sp.Expr]:
        return divisors_in((self.expression,))

    @functools.cached_property
    def steep_arguments(self) -> list[sp.Expr]:
        """The arguments of its steep functions that vary in space. Switches are dealt with by cuts and curves."""
        arguments = []
        for argument in arguments_in((self.expression,)):
            is_left_out = argument in self.switches or argument.has(Normal) or nonlocal_terms(argument)
            if self.space and self._varies(argument) and not is_left_out:
                arguments.append(argument)
        return arguments

    @functools.cached_property
    def _arguments(self) -> dict[sp.Expr, Argument]:
        """Each steep argument as a function on the domain."""
        return {
            argument: Argument(functools.partial(self._in_domain, argument), argument in self._divisors, self.box)
            for argument in self.steep_arguments
        }

    def _varies(self, expression: sp.Expr) -> bool:
        return bool(jets_of(expression) or expression.has(*self.space))

    def _in_domain(self, expression: sp.Expr, points: Array) -> Array:
        """The magnitude of an expression, with NaN outside the domain."""
        return self._magnitudes(expression, points, np.flatnonzero(self.is_in_domain(points)))

    def _on_part(self, expression: sp.Expr, place: Callable[[Array], Array], parameters: Array) -> Array:
        points = place(parameters)
        return self._magnitudes(expression, points, np.flatnonzero(np.isfinite(points).all(axis=1)))

    def _magnitudes(self, expression: sp.Expr, points: Array, wanted: Array) -> Array:
        magnitudes = np.full(len(points), np.nan)
        magnitudes[wanted] = np.abs(self.evaluate((expression,), points[wanted])[0])
        return magnitudes

    def _along(self, axis: int, fraction: float, expressions: tuple[sp.Expr, ...]) -> Callable[[Array], Array]:
        """Some expressions as functions on a line along one axis, at a fraction of each other axis."""
        origin = self.box[:, 0] + fraction * np.diff(self.box)[:, 0]
        is_along = np.arange(len(self.box)) == axis
        return lambda x: self.evaluate(expressions, np.where(is_along, x[:, None], origin)).real

    def _wave_cuts(self, axis: int) -> Array:
        """Places along an axis between which the phases of its waves turn by a few radians in all."""
        phases = tuple(node.args[-1] for node in self.expression.atoms(*_WAVES))
        if not phases:
            return np.empty(0)
        x = np.linspace(self.box[axis, 0], self.box[axis, 1], _PHASE_SAMPLES)
        by_line = [np.abs(np.diff(self._along(axis, fraction, phases)(x))) for fraction in GENERIC_FRACTIONS]
        turned = np.append(0, np.nan_to_num(by_line, posinf=0).sum(axis=1).max(axis=0).cumsum())
        count = min(turned[-1] / _RADIANS_PER_PANEL, _MAX_WAVE_PANELS ** (1 / len(self.box)))
        return np.asarray(np.interp(np.linspace(0, turned[-1], int(count) + 1), turned, x))

    def _singular_places(self, axis: int) -> Array:
        """Where a known argument vanishes or turns along an axis. A root or a logarithm is singular there."""
        x, ends = self.space[axis], self.box[axis]
        arguments = tuple(
            argument
            for argument in inner_arguments((self.expression,), self.structure.coordinates)
            if argument.has(x) and argument not in self.switches and not argument.has(Normal)
        )
        if not arguments:
            return np.empty(0)
        with_slopes = (*arguments, *(partial_derivative(argument, x) for argument in arguments))
        places = []
        fractions = GENERIC_FRACTIONS if len(self.space) > 1 else GENERIC_FRACTIONS[:1]
        for fraction in fractions:
            places.append(zeros(self._along(axis, fraction, with_slopes), *ends))
            at_ends = np.abs(self._along(axis, fraction, arguments)(ends))
            places.append(ends[(at_ends <= _VANISHING * at_ends[:, ::-1]).any(axis=0)])
        return np.unique(np.concatenate(places))[:_MAX_GRADING_PLACES]

    def _implicit(self, function: sp.Expr) -> Implicit:
        """A function on the 2D domain with its two slopes, as the tracing of its zeros needs."""
        if non_holomorphic_parts(function):
            return functools.partial(self._with_differences, function)
        with_slopes = (function, *(total_derivative(function, x) for x in self.space))
        return lambda points: self.evaluate(with_slopes, points).real

    def _with_differences(self, function: sp.Expr, points: Array) -> Array:
        """The values and central differences of a function such as |u| of a complex u, which has no derivative."""
        steps = DIFFERENCE_STEP * np.diff(self.box)[:, 0]
        around = np.vstack([points + offset for offset in (np.zeros(2), *np.diag(steps), *np.diag(-steps))])
        here, *beside = self.evaluate((function,), around)[0].real.reshape(5, -1)
        return np.vstack([here, np.subtract(beside[:2], beside[2:]) / (2 * steps[:, None])])

"""An expression of a solution at one time, and where it has features that the solution's kernels do not show."""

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
from kapi_sym.language.steep_functions import arguments_in, cores
from kapi_sym.language.switching import find_switch_points
from kapi_sym.outputs.expressions import quantities
from kapi_sym.outputs.limits import WithLimits
from kapi_sym.outputs.narrow_features import Argument
from kapi_sym.quadrature.cell_rules import CurveLayer
from kapi_sym.rootfinding.zeros import zeros

_CHUNK = 1 << 15
_LINES = (0.23, 0.52, 0.81)  # as shares of the other axes, along which the arguments of steep functions are read
_MOST_MARKS = 12  # on one axis; more are the turns of a wave, which the panels will follow
_WAVES = (sp.sin, sp.cos, sp.tan, sp.sinc, sp.besselj, sp.bessely)
_PHASE_SAMPLES, _RADIANS_A_PANEL, _MOST_PANELS = 1025, 2.0, 50_000
_STEP = 1e-4  # of the domain; over less, rounding in the solution would show
_VANISHING = 1e-9  # of an argument's size at the other end


class Probe:
    """Its points are spatial."""

    def __init__(self, ansatz: Ansatz, expression: sp.Expr, time: float | None) -> None:
        self.ansatz, self.expression, self.time = ansatz, expression, time
        self.geometry, self.structure = ansatz.instance.geometry, ansatz.instance.problem.structure
        self.box, self.space = self.geometry.box[self.geometry.space], self.structure.scope.space
        self.switches = tuple(map(expand_held, all_switches(expression)))

    def __call__(self, points: Array, normals: Array | None = None) -> Array:
        return np.asarray(self.of((self.expression,), points, normals)[0])

    @functools.cached_property
    def limits(self) -> WithLimits:
        return WithLimits(self.ansatz, self.expression, self.time, self.ansatz.instance.problem.tol)

    def with_limits(self, points: Array, normals: Array | None = None) -> Array:
        """Its values, with the limit in place of each removable 0/0. An integral's points keep clear of those."""
        return np.concatenate([self.limits(*chunk) for chunk in self._chunks(points, normals)])

    def _chunks(self, points: Array, normals: Array | None) -> Iterator[tuple[Array, Array | None]]:
        """In all the coordinates."""
        points = points if self.time is None else np.insert(points, self.geometry.time or 0, self.time, axis=1)
        for start in range(0, max(len(points), 1), _CHUNK):
            yield points[start : start + _CHUNK], None if normals is None else normals[start : start + _CHUNK]

    def of(self, expressions: tuple[sp.Expr, ...], points: Array, normals: Array | None = None) -> Array:
        """(expression, point)."""
        with np.errstate(all="ignore"):
            return np.hstack([quantities(self.ansatz, expressions, *chunk) for chunk in self._chunks(points, normals)])

    @functools.cached_property
    def cuts(self) -> list[Array]:
        """By axis, where it changes formula across it, and often enough for its own waves."""
        found = []
        for k, x in enumerate(self.space):
            own = [s for s in self._inner_switches if len(self.space) == 1 or sole_coordinate(s, self.space) == x]
            found.append(find_switch_points(own, x, functools.partial(self._along, k, 0.5), *self.box[k]))
            found[-1] = np.append(found[-1], self._by_phase(k))
        return found

    def _by_phase(self, k: int) -> Array:
        phases = tuple(node.args[-1] for node in self.expression.atoms(*_WAVES))
        if not phases:
            return np.empty(0)
        x = np.linspace(self.box[k, 0], self.box[k, 1], _PHASE_SAMPLES)
        turns = np.nan_to_num([np.abs(np.diff(self._along(k, share, phases)(x))) for share in _LINES], posinf=0)
        passed = np.append(0, turns.sum(axis=1).max(axis=0).cumsum())
        count = min(passed[-1] / _RADIANS_A_PANEL, _MOST_PANELS ** (1 / len(self.box)))
        return np.asarray(np.interp(np.linspace(0, passed[-1], int(count) + 1), passed, x))

    @functools.cached_property
    def marks(self) -> list[Array]:
        """By axis, where a function in it may be narrow or singular."""
        known, found = inner_arguments((self.expression,), self.structure.coordinates), []
        for k, x in enumerate(self.space):
            own = tuple(each for each in known if each.has(x) and each not in self.switches and not each.has(Normal))
            places = [np.empty(0)]
            for share in _LINES[: len(_LINES) if len(self.space) > 1 else 1] if own else ():
                places.append(
                    zeros(self._along(k, share, (*own, *(partial_derivative(each, x) for each in own))), *self.box[k])
                )
                ends = np.abs(self._along(k, share, own)(self.box[k]))
                places.append(self.box[k][(ends <= _VANISHING * ends[:, ::-1]).any(axis=0)])
            places = [np.unique(np.concatenate(places))[:_MOST_MARKS]]
            for _, by_axis, spots in self._narrow.values():
                places += [by_axis[k], spots[:, k] if len(spots) <= _MOST_MARKS else np.empty(0)]
            found.append(np.unique(np.concatenate(places)))
        return found

    @functools.cached_property
    def _narrow(self) -> dict[sp.Expr, tuple[Argument, list[Array], Array]]:
        """The arguments of its steep functions, with their narrow places."""
        divisors, found = {node.base for node in self.expression.atoms(sp.Pow) if node.exp.is_negative}, {}
        for each in arguments_in((self.expression,)):
            is_apart = each in self.switches or each.has(Normal) or nonlocal_terms(each)
            if self.space and not is_apart and self._varies(each):
                argument = Argument(functools.partial(self._sizes, each), each in divisors, self.box)
                found[each] = argument, *argument.narrow_places()
        return found

    @property
    def spots(self) -> Array:
        """Points in those narrow features."""
        return np.vstack([np.empty((0, len(self.box))), *(spots for _, _, spots in self._narrow.values())])

    def is_missed_by(self, points: Array) -> bool:
        """Whether a rule over the domain has no point in one of them."""
        return any(len(spots) and own.is_missed_by(points, spots) for own, _, spots in self._narrow.values())

    def _varies(self, expression: sp.Expr) -> bool:
        return bool(jets_of(expression) or expression.has(*self.space))

    def _sizes(self, expression: sp.Expr, points: Array) -> Array:
        inside = ((points >= self.box[:, 0]) & (points <= self.box[:, 1])).all(axis=1)
        inside &= self.geometry.region is None or self.geometry.region.level(points) <= 0
        sizes = np.full(len(points), np.nan)
        sizes[inside] = np.abs(self.of((expression,), points[inside])[0])
        return sizes

    @functools.cached_property
    def curves(self) -> list[CurveLayer]:
        """In the plane, along which it changes formula and the equations do not, or has a narrow feature."""
        known = {sign * each for each in self.structure.curves for sign in (1, -1)}
        own = (s for s in self._inner_switches if sole_coordinate(s, self.space) is None and s not in known)
        functions = [self._implicit(each) for each in own if len(self.space) == 2]
        found = [CurveLayer(function, np.zeros(1), zero_paths(function, self.box)) for function in functions]
        for each, (argument, _, spots) in self._narrow.items() if len(self.space) == 2 else ():
            parts = [core for core in cores(each, self._varies) if len(spots) and not sole_coordinate(core, self.space)]
            found += filter(None, (argument.layers_along(self._implicit(core)) for core in dict.fromkeys(parts)))
        return found

    @property
    def _inner_switches(self) -> list[sp.Expr]:
        return [each for each in self.switches if not each.has(Normal)]

    def _along(self, k: int, share: float, expressions: tuple[sp.Expr, ...]) -> Callable[[Array], Array]:
        origin, own = self.box[:, 0] + share * np.diff(self.box)[:, 0], np.arange(len(self.box)) == k
        return lambda x: self.of(expressions, np.where(own, x[:, None], origin)).real

    def _implicit(self, function: sp.Expr) -> Implicit:
        if non_holomorphic_parts(function):
            return functools.partial(self._with_differences, function)
        with_slopes = (function, *(total_derivative(function, x) for x in self.space))
        return lambda points: self.of(with_slopes, points).real

    def _with_differences(self, function: sp.Expr, points: Array) -> Array:
        """In place of the slopes, which |u| of a complex unknown has in no closed form."""
        steps = _STEP * np.diff(self.box)[:, 0]
        around = np.vstack([points + each for each in (np.zeros(2), *np.diag(steps), *np.diag(-steps))])
        here, *beside = self.of((function,), around)[0].real.reshape(5, -1)
        return np.vstack([here, np.subtract(beside[:2], beside[2:]) / (2 * steps[:, None])])

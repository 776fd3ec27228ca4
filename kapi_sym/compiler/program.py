"""Compiles a problem into a `Program`.

A program holds all the *statements* of a problem. A statement is a group of equations that hold at the same points:
the differential equations, one boundary condition, one integral constraint, or the continuity conditions on one kind of
interface. A program depends only on the problem's `Structure`, so it is reused when only parameter values change, as
they do in a sweep or a fit.

A *patch* is a part of the domain that has its own kernels. Patches meet where the equations change formula, and also
where the solver has cut a large domain into *tiles* to save work. The continuity statements join them.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler.assembly import Assembler, assembler
from kapi_sym.compiler.homotopy import HOMOTOPY_PARAMETER, Homotopy, scale_data, scale_lower_order_terms
from kapi_sym.compiler.integrands import integrand_of
from kapi_sym.compiler.statement import VOLUME, Signature, Statement
from kapi_sym.language.calculus import TotalIntegral, expand_held, jets_of
from kapi_sym.language.nonlocal_terms import sampled_jets
from kapi_sym.model.discontinuities.interfaces import (
    Interface,
    continuous_across_curve,
    derivatives_to_match,
    highest_orders_along,
    remove_point_loads,
)
from kapi_sym.model.problem import Problem
from kapi_sym.model.structure import Structure

_Equations = Sequence[sp.Expr]


class _Continuity(NamedTuple):
    """Holds the quantities, such as values and fluxes, that must match across each kind of interface.

    `Program` describes the four kinds. The first three are keyed by the axis that is normal to the interface.
    """

    axes: dict[int, list[sp.Expr]]
    seams: dict[int, list[sp.Expr]]
    tiles: dict[int, list[sp.Expr]]
    curves: list[sp.Expr]


class Program:
    """Holds everything about a problem that depends neither on parameter values nor on where the kernels are.

    The residuals of a continuity statement are quantities that must be equal on the two sides of an interface. The
    three dictionaries of them are keyed by the axis normal to the interface, and omit axes with nothing to match.

    Attributes:
        homotopy: The homotopy that was applied to the equations, or None for the problem as stated.
        equations: The differential equations after that homotopy, with derivatives of jumps still held.
        parameters: The symbols of the parameters, followed by the homotopy parameter if there is a homotopy.
        derivatives: The multi-indices of all the derivatives that the statements need. The zero index comes first.
        interior: The statement of the differential equations.
        conditions: A statement for each boundary, initial or interior condition.
        constraints: A statement for each integral constraint. The integral of its residual over the domain must vanish.
        axis_continuity: The statements for interfaces at a fixed value of one coordinate.
        seam_continuity: The statements for seams, where the two ends of a periodic coordinate meet.
        tile_continuity: The statements for the edges between tiles, across which the equations are smooth.
        curve_continuity: The statement for curved interfaces in 2D, or None.
        statements: All the statements, except those that are specific to seams and tiles.
        linear: Whether all those statements are linear, and there are no unknown constants.
        real: Whether all the unknowns are real.
    """

    def __init__(self, structure: Structure, homotopy: Homotopy | None, has_slits: bool, tiled: bool) -> None:
        """Derive the statements.

        If `has_slits`, the domain is cut along a line even where the equations are smooth, so continuity across curves
        is needed. If `tiled`, the domain may be cut into tiles, so continuity between tiles is needed.
        """
        self.structure = structure
        self.homotopy = homotopy
        equations, conditions = _apply_homotopy(structure, homotopy)
        self.equations = equations
        continuity = _derive_continuity(structure, equations, has_slits, tiled)
        integrands = [_constraint_integrand(constraint) for constraint in structure.constraints]

        other_groups = [*conditions, integrands, continuity.curves]
        other_groups += [*continuity.axes.values(), *continuity.seams.values(), *continuity.tiles.values()]
        self.derivatives = _needed_derivatives(structure, equations, other_groups)
        self.parameters = (*structure.parameters, HOMOTOPY_PARAMETER) if homotopy else structure.parameters
        signature = Signature(structure, self.parameters, self.derivatives)

        self.interior = Statement("the equations", equations, signature, structure.integrands)
        self.conditions = [
            Statement(f"the condition at '{condition.place.label(structure.domain.names)}'", residuals, signature)
            for condition, residuals in zip(structure.conditions, conditions, strict=True)
        ]
        self.constraints = [Statement("the integral constraint", [integrand], signature) for integrand in integrands]
        self._set_continuity_statements(continuity, signature)
        self.statements: list[Statement] = [self.interior, *self.conditions, *self.axis_continuity.values()]
        if self.curve_continuity is not None:
            self.statements.append(self.curve_continuity)
        self.statements += self.constraints
        self.linear = all(statement.linear for statement in self.statements) and not structure.constants
        self.real = all(jet.is_real for jet in structure.scope.unknowns.values())

    def _set_continuity_statements(self, continuity: _Continuity, signature: Signature) -> None:
        names = self.structure.domain.names
        self.axis_continuity: dict[int, Statement] = {
            axis: Statement(f"continuity along {names[axis]}", quantities, signature)
            for axis, quantities in continuity.axes.items()
            if quantities
        }
        self.seam_continuity: dict[int, Statement] = {}
        for axis, quantities in continuity.seams.items():
            if not quantities:
                continue
            if quantities == continuity.axes[axis]:
                self.seam_continuity[axis] = self.axis_continuity[axis]
            else:
                self.seam_continuity[axis] = Statement(f"the seam along {names[axis]}", quantities, signature)
        self.tile_continuity: dict[int, Statement] = {
            axis: Statement("continuity between tiles", quantities, signature)
            for axis, quantities in continuity.tiles.items()
            if quantities
        }
        self.curve_continuity: Statement | None = None
        if continuity.curves:
            self.curve_continuity = Statement("continuity across a curve", continuity.curves, signature)

    @property
    def assembler(self) -> Assembler:
        """Return the compiled loops for `derivatives`. They are compiled or loaded on first use."""
        return assembler(self.derivatives)

    @functools.cached_property
    def orders(self) -> Array:
        """Return the highest order of derivative in the differential equations, with shape (unknown, axis)."""
        orders = np.zeros((len(self.structure.unknowns), len(self.structure.coordinates)), int)
        for unknown, derivative in self.interior.slots:
            orders[unknown] = np.maximum(orders[unknown], self.derivatives[derivative])
        return orders

    @property
    def spatial_axes(self) -> list[int]:
        """Return the indices of all the coordinates but the time."""
        return [axis for axis in range(len(self.structure.coordinates)) if axis != self.structure.domain.time]

    @functools.cached_property
    def has_pressure(self) -> bool:
        """Return whether one unknown has a lower spatial order than another, as the pressure does in Stokes flow.

        Such an unknown is as singular as the other's gradient.
        """
        spatial_orders = self.orders[:, self.spatial_axes].max(axis=1, initial=0)
        return bool(np.ptp(spatial_orders))

    @property
    def _time_axis(self) -> int:
        """Return the index of the time coordinate. It is 0 for a steady problem, which has none."""
        return self.structure.domain.time or 0

    @functools.cached_property
    def time_step_statements(self) -> list[Statement]:
        """Return the statements that hold during a time step, which are all but the initial conditions."""
        initial = []
        for statement, condition in zip(self.conditions, self.structure.conditions, strict=True):
            if self.structure.domain.time in dict(condition.place.fixed):
                initial.append(statement)
        return [statement for statement in self.statements if statement not in initial]

    @functools.cached_property
    def orders_in_time(self) -> list[int]:
        """Return the order of each unknown's highest time derivative, leaving out the initial conditions."""
        jets = [jet for statement in self.time_step_statements for jet in statement.jets]
        time_axis = self._time_axis
        return [max(jet.orders[time_axis] for jet in jets if jet.unknown == name) for name in self.structure.unknowns]

    @functools.cached_property
    def has_constant_jacobian(self) -> bool:
        """Return whether every time step has the same Jacobian: the problem is linear, and no coefficient varies."""
        return not self.jacobian_depends_on_time and all(statement.linear for statement in self.time_step_statements)

    @functools.cached_property
    def jacobian_depends_on_time(self) -> bool:
        """Return whether time appears explicitly in a coefficient of the linearised equations."""
        if self._integrands_vary_in_time:
            return True
        time = self.structure.coordinates[self._time_axis]
        return any(
            statement.coupling_depends_on(time) or any(term.coefficient.has(time) for term in statement.terms("newton"))
            for statement in self.time_step_statements
        )

    @functools.cached_property
    def depends_on_time(self) -> bool:
        """Return whether time appears explicitly in the equations or the boundary conditions."""
        if self._integrands_vary_in_time:
            return True
        time = self.structure.coordinates[self._time_axis]
        return any(residual.has(time) for statement in self.time_step_statements for residual in statement.residuals)

    @property
    def _integrands_vary_in_time(self) -> bool:
        return any(integrand_of(self.structure, term).varies_in_time for term in self.structure.nonlocal_terms)

    @functools.cached_property
    def quasilinear(self) -> bool:
        """Return whether the unknowns appear in the coefficient of a time derivative or of a highest derivative."""
        terms = self.interior.terms("newton")
        for term in terms:
            equation_order = max(sum(other.jet.orders) for other in terms if other.equation == term.equation)
            is_highest = 0 < sum(term.jet.orders) == equation_order
            is_time_derivative = term.jet.orders[self._time_axis] > 0
            if (is_highest or is_time_derivative) and jets_of(term.coefficient):
                return True
        return False

    def derivative_set_for(self, derivatives: Iterable[Orders]) -> tuple[Orders, ...]:
        """Return a set of derivatives to evaluate that includes the given ones, with the zero multi-index first.

        Each distinct set has to be compiled, so the program's set is returned whenever it includes them. The exception
        is a request for the values alone, which is much cheaper to evaluate.
        """
        wanted = {*derivatives, self.derivatives[0]}
        if len(wanted) > 1 and wanted <= set(self.derivatives):
            return self.derivatives
        return tuple(sorted(wanted))

    def spatial_derivative_set_for(self, derivatives: Iterable[Orders]) -> tuple[Orders, ...]:
        """Return a set of multi-indices without a time axis that includes the spatial parts of the given ones.

        If no spatial derivative is requested, the set has only the zero multi-index. Otherwise it also includes the
        spatial parts of all the program's derivatives, so that few distinct sets have to be compiled.
        """
        axes = self.spatial_axes

        def spatial_parts(multi_indices: Iterable[Orders]) -> set[Orders]:
            return {tuple(orders[axis] for axis in axes) for orders in multi_indices}

        wanted = spatial_parts(derivatives)
        if not any(any(orders) for orders in wanted):
            return ((0,) * len(axes),)
        return _sort_by_total_order(wanted | spatial_parts(self.derivatives))


def _apply_homotopy(structure: Structure, homotopy: Homotopy | None) -> tuple[_Equations, list[_Equations]]:
    """Return the residuals of the differential equations and of each condition, with the homotopy applied."""
    conditions: list[_Equations] = [condition.equations for condition in structure.conditions]
    if not homotopy:
        return structure.equations, conditions
    if homotopy == "terms":
        return tuple(map(scale_lower_order_terms, structure.equations)), conditions
    base_values = () if isinstance(homotopy, str) else homotopy
    base_state = dict(zip(structure.scope.unknowns.values(), base_values, strict=False))

    def scale_all(residuals: _Equations) -> _Equations:
        return tuple(scale_data(residual, base_state) for residual in residuals)

    return scale_all(structure.equations), list(map(scale_all, conditions))


def _derive_continuity(structure: Structure, equations: _Equations, has_slits: bool, tiled: bool) -> _Continuity:
    """Return the quantities that must match across each kind of interface that the problem may have."""
    domain, coordinates = structure.domain, structure.coordinates
    cut_axes = sorted({*structure.switches, *domain.periodic} - {domain.time})
    axes = {axis: Interface(equations, axis, coordinates).continuous_quantities for axis in cut_axes}
    seams = {
        axis: Interface(list(map(remove_point_loads, equations)), axis, coordinates).continuous_quantities
        for axis in domain.periodic
    }
    curves = []
    if structure.curves or has_slits:
        curves = continuous_across_curve(equations, coordinates, list(structure.scope.normals.values()))
    tiles = {}
    if tiled:
        tiles = {axis: derivatives_to_match(equations, axis) for axis in range(len(coordinates)) if axis != domain.time}
    return _Continuity(axes, seams, tiles, curves)


def _constraint_integrand(constraint: sp.Expr) -> sp.Expr:
    """Rewrite the constraint integral(f) + c = 0 as one integrand, f + c/volume, whose integral must vanish."""
    constant_part = constraint.replace(TotalIntegral, lambda _: sp.S.Zero)
    return constraint.replace(TotalIntegral, lambda inner: inner) - constant_part + constant_part / VOLUME


def _needed_derivatives(
    structure: Structure, equations: _Equations, other_groups: Iterable[_Equations]
) -> tuple[Orders, ...]:
    """Return the multi-indices of all the derivatives in the equations and the other groups, and the zero one."""
    dimension = len(structure.coordinates)
    needed = {(0,) * dimension}
    for group in (equations, *other_groups):
        needed.update(jet.orders for jet in sampled_jets(*map(expand_held, group)))
    time_axis = structure.domain.time
    if time_axis is not None:
        # Exported code also gives the state of a time-dependent problem, which includes every lower time derivative.
        highest_order = max(highest_orders_along(equations, time_axis).values())
        for order in range(highest_order):
            needed.add(tuple(order if axis == time_axis else 0 for axis in range(dimension)))
    return _sort_by_total_order(needed)


def _sort_by_total_order(derivatives: Iterable[Orders]) -> tuple[Orders, ...]:
    """Sort multi-indices into the order u, u_x, u_y, u_xx, u_xy, u_yy and so on."""
    return tuple(sorted(derivatives, key=lambda orders: (sum(orders), orders[::-1])))


cached_program = functools.lru_cache(maxsize=64)(Program)


def program_of(problem: Problem, homotopy: Homotopy | None = None, tiles: bool = True) -> Program:
    """Return the program of a problem, from a cache if a recent problem had the same structure.

    It has the statements that join tiles if `tiles` is True and the problem is steady, with several coordinates.
    """
    geometry = problem.geometry
    tiled = tiles and geometry.time is None and len(geometry.space) > 1
    return cached_program(problem.structure, homotopy, bool(geometry.slits), tiled)

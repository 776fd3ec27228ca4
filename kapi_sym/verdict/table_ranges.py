"""Checks whether an answer needs a table of data beyond its first or last row, where nothing is known about it.

The argument of a table may depend on the unknowns, so this can be checked only after the solve. Only tables with
`outside = "refuse"` are checked. The extremes of each argument are found wherever the problem uses it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.geometry.sites import Site
from kapi_sym.language.branches import only_where, parts_in_use
from kapi_sym.language.calculus import expand_held
from kapi_sym.language.nonlocal_terms import AxisIntegral, OverSpaceIntegral, substitute_coordinates
from kapi_sym.language.tabulated import Table, Tabulated
from kapi_sym.outputs.expressions import evaluate_expressions
from kapi_sym.outputs.extrema import find_extremum
from kapi_sym.outputs.measuring import locate_output
from kapi_sym.outputs.probe import Probe
from kapi_sym.tolerances import ROUNDING
from kapi_sym.verdict.samples import effective_site, samples_in_time

# An argument that holds an unknown may leave the table by this multiple of tol, relative to the table's larger end,
# because the answer's error may carry it that far.
_SLACK_PER_TOL = 3
# A table inside an integral is checked at these fractions of the range of integration.
_INTEGRAL_FRACTIONS = (0, sp.Rational(1, 3), sp.Rational(2, 3), 1)


class _Use(NamedTuple):
    """An expression of the problem, with where and when it is evaluated."""

    expression: sp.Expr
    site: Site | None  # None stands for the whole spatial domain.
    time: float | None  # None stands for all times.


def describe_table_overrun(ansatz: Ansatz, tol: float) -> str:
    """Return a message on the first table that the answer needs beyond its rows, or "" if there is none."""
    if isinstance(ansatz, Trajectory) and not ansatz.epochs:
        return ""
    structure = ansatz.instance.problem.structure
    known_symbols = {*structure.coordinates, *structure.parameters}
    for use in _uses(ansatz):
        for table, argument in dict.fromkeys(_table_arguments(expand_held(use.expression), sp.true)):
            values = _argument_values(ansatz, argument, use.site, use.time)
            slack = ROUNDING if argument.free_symbols <= known_symbols else _SLACK_PER_TOL * tol
            beyond = values[np.isfinite(values) & ~table.admits(values, slack)]
            if len(beyond):
                farthest = beyond[np.abs(beyond - table.x.mean()).argmax()]
                return (
                    f"the answer needs {table.name}({farthest:.6g}), but the table's rows run from {table.x[0]:g} to "
                    f'{table.x[-1]:g}; add rows, or give the table outside = "hold" or "extrapolate"'
                )
    return ""


def _uses(ansatz: Ansatz) -> list[_Use]:
    """Return the equations, constraints, formulas of parameters, conditions and outputs that may read a table."""
    problem = ansatz.instance.problem
    structure = problem.structure
    time_axis = ansatz.instance.geometry.time
    used_everywhere = (*structure.equations, *structure.constraints, *problem.formulas.values())
    uses = [_Use(expression, None, None) for expression in used_everywhere]
    for condition, site in zip(structure.conditions, problem.sites, strict=True):
        initial_time = None if time_axis is None else dict(site.fixed).get(time_axis)
        where = effective_site(site, problem.sites) if initial_time is None else None
        uses += [_Use(equation, where, initial_time) for equation in condition.equations]
    for output in problem.outputs.values():
        if not output.expression.has(Tabulated):
            continue
        location = locate_output(ansatz, output)
        if location is not None:
            probe, output_site = location
            uses.append(_Use(output.expression, output_site, probe.time))
    return uses


def _table_arguments(expression: sp.Basic, where: sp.Basic) -> Iterator[tuple[Table, sp.Expr]]:
    """Yield each table in an expression that refuses values beyond its rows, with its argument.

    `where` is the condition under which the expression is used. An argument is NaN where a Piecewise does not use it.
    """
    for node, condition in parts_in_use(expression, where):
        if isinstance(node, Tabulated) and node.table.outside == "refuse":
            yield node.table, only_where(node.args[0], condition)
        elif isinstance(node, OverSpaceIntegral):
            yield from _table_arguments(node.body, condition)
        elif isinstance(node, AxisIntegral) and node.body.has(Tabulated):
            low, high = node.limits
            for fraction in _INTEGRAL_FRACTIONS:
                integrand = substitute_coordinates(node.body, {node.variable: low + fraction * (high - low)}, ())
                yield from _table_arguments(integrand, condition)


def _argument_values(ansatz: Ansatz, argument: sp.Expr, site: Site | None, time: float | None) -> Array:
    """Return values that an argument takes at a site and a time, among which are its least and its largest.

    In space the extremes are searched for. Over an interval of time they are only sampled.
    """
    if all(symbol.name in ansatz.instance.problem.parameters for symbol in argument.free_symbols):
        return np.real([ansatz.instance.constant(argument)])
    if not isinstance(ansatz, Trajectory) or (time is not None and ansatz.space):
        probe = Probe(ansatz, argument, time)
        return np.array([find_extremum(probe, site, sign)[0] for sign in (1, -1)])
    values = [np.empty(0)]
    for points, normals in samples_in_time(ansatz, site, time):
        values.append(evaluate_expressions(ansatz, (argument,), points, normals)[0].real)
    return np.concatenate(values)

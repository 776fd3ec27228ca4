"""Whether an answer needs a table beyond its rows, where nothing is known of it."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.discretization.ansatz.trajectory import Ansatz, Trajectory
from kapi_sym.geometry.sites import Site
from kapi_sym.language.branches import only_where, parts_in_use
from kapi_sym.language.calculus import opened
from kapi_sym.language.nonlocal_terms import Along, Over, moved
from kapi_sym.language.tabulated import Table, Tabulated
from kapi_sym.outputs.expressions import quantities
from kapi_sym.outputs.extrema import maximum
from kapi_sym.outputs.integrals import rule_for
from kapi_sym.outputs.measuring import located
from kapi_sym.outputs.probe import Probe

_SLACK = 3  # times tol, of the table's larger end: the answer's own error may carry it so far
_SHARES = (0, sp.Rational(1, 3), sp.Rational(2, 3), 1)  # of an integral's range
_MOST_SAMPLES = 400_000  # in a march; the steps are thinned to this
_IN_STEP = np.array([0.0, 0.35, 0.7, 1.0])


def beyond_tables(ansatz: Ansatz, tol: float) -> str:
    """What is wrong, or nothing. Each use is an expression, its place and its time; None stands for all."""
    problem, time = ansatz.instance.problem, ansatz.instance.geometry.time
    structure = problem.structure
    uses: list[tuple[sp.Expr, Site | None, float | None]] = []
    uses += [(each, None, None) for each in (*structure.equations, *structure.constraints, *problem.formulas.values())]
    for condition, site in zip(structure.conditions, problem.sites, strict=True):
        start = dict(site.fixed).get(-1 if time is None else time)
        own = None if start is not None else site if site.fixed and not site.face else site.among(problem.sites)
        uses += [(each, own, start) for each in condition.equations]
    for output in problem.outputs.values():
        if output.expression.has(Tabulated) and (found := located(ansatz, output)):
            uses.append((output.expression, found[1], found[0].time))
    for expression, place, moment in uses if not isinstance(ansatz, Trajectory) or ansatz.epochs else ():
        for table, argument in dict.fromkeys(_arguments(opened(expression), sp.true)):
            reached = _reached(ansatz, argument, place, moment)
            slack = _SLACK * tol if argument.free_symbols - {*structure.coordinates, *structure.parameters} else 1e-12
            if len(beyond := reached[np.isfinite(reached) & ~table.admits(reached, slack)]):
                farthest = beyond[np.abs(beyond - table.x.mean()).argmax()]
                return (
                    f"the answer needs {table.name}({farthest:.6g}), and its rows run from {table.x[0]:g} to "
                    f'{table.x[-1]:g}; add rows, or give the table outside = "hold" or "extrapolate"'
                )
    return ""


def _arguments(expression: sp.Basic, where: sp.Basic) -> Iterator[tuple[Table, sp.Expr]]:
    """Each table that must not be left, with its argument. The argument is NaN where a Piecewise does not use it."""
    for node, condition in parts_in_use(expression, where):
        if isinstance(node, Tabulated) and node.table.outside == "refuse":
            yield node.table, only_where(node.args[0], condition)
        elif isinstance(node, Over):
            yield from _arguments(node.body, condition)
        elif isinstance(node, Along) and node.body.has(Tabulated):
            low, high = node.limits
            for share in _SHARES:
                yield from _arguments(moved(node.body, {node.variable: low + share * (high - low)}, ()), condition)


def _reached(ansatz: Ansatz, argument: sp.Expr, site: Site | None, moment: float | None) -> Array:
    """Some of its values, with the least and the largest among them."""
    if all(symbol.name in ansatz.instance.problem.parameters for symbol in argument.free_symbols):
        return np.real([ansatz.instance.constant(argument)])
    if not isinstance(ansatz, Trajectory) or (moment is not None and ansatz.space):
        probe = Probe(ansatz, argument, moment)
        return np.array([maximum(probe, site, sign)[0] for sign in (1, -1)])
    samples = samples_in_time(ansatz, site, moment)
    return np.concatenate([np.empty(0), *(quantities(ansatz, (argument,), *sample)[0].real for sample in samples)])


def samples_in_time(ansatz: Trajectory, site: Site | None, moment: float | None) -> Iterator[tuple[Array, Array]]:
    """For each layout, points in space and time with their normals. Without a `moment`, several in every step."""
    for _, times, _ in ansatz.epochs[: None if moment is None else 1]:
        points, normals, _ = rule_for(Probe(ansatz, sp.S.One, float(times[:2].mean())), site)
        moments = np.unique(times[:-1, None] + np.diff(times)[:, None] * _IN_STEP) if moment is None else [moment]
        moments = np.clip(moments, times.min(), times.max())
        stride = 1 + len(points) * len(ansatz.times) * len(_IN_STEP) // _MOST_SAMPLES
        points, normals = points[::stride], normals[::stride]
        every = np.insert(np.tile(points, (len(moments), 1)), ansatz.time, np.repeat(moments, len(points)), axis=1)
        yield every, np.tile(normals, (len(moments), 1))

"""Whether a steady solution's kernels follow each function of the unknowns that is integrated, or that a wall holds.

Both layouts can step over a narrow peak of such a function. The rule for an output does not, so the two are compared.
"""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.errors import shorten
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.geometry.sites import Site
from kapi_sym.language.calculus import TotalIntegral, expand_held, jets_of, local_jets
from kapi_sym.language.nonlocal_terms import Elsewhere, nonlocal_terms
from kapi_sym.language.steep_functions import arguments_in
from kapi_sym.outputs.integrals import integral, rule_for
from kapi_sym.outputs.probe import Probe
from kapi_sym.verdict.outputs import term_sizes
from kapi_sym.verdict.status import ERROR_BOUND_FACTOR


def stepped_over(ansatz: Ansatz, tol: float) -> str:
    """What they do not follow, in words; or nothing."""
    for expression, site in _summed(ansatz):
        if any(map(jets_of, arguments_in((expression,)))) and not nonlocal_terms(expression):
            probe, plain = Probe(ansatz, expression, None), Probe(ansatz, sp.S.One, None)
            (points, normals, weights), (true, _) = rule_for(plain, site), integral(probe, site, tol)
            size = np.maximum(*term_sizes(probe, points, normals, interior_samples(probe.geometry), tol)) @ weights
            if abs(probe(points, normals) @ weights - true) > ERROR_BOUND_FACTOR * tol * size:
                return f"{shorten(expression)} has a peak or a switch that the kernels step over; widen it"
    return ""


def _summed(ansatz: Ansatz) -> Iterator[tuple[sp.Expr, Site | None]]:
    instance, structure = ansatz.instance, ansatz.instance.problem.structure
    known = {*structure.coordinates, *structure.parameters}
    for body in (
        *structure.integrands,
        *(t.args[0] for each in structure.constraints for t in each.atoms(TotalIntegral)),
    ):
        here = expand_held(body).xreplace({each: each.jet for each in jets_of(body) if isinstance(each, Elsewhere)})
        yield sp.Mul(*(f for f in sp.Mul.make_args(here) if f.free_symbols <= {*known, *local_jets(f)})), None
    for statement, site in zip(instance.program.conditions, instance.sites, strict=True):
        if len(structure.coordinates) == 2:
            yield from ((residual, site.with_overrides(instance.sites)) for residual in statement.residuals)

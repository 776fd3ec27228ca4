"""Checks that the quadrature inside a steady solve resolved each integrand that holds an unknown.

The solve integrates on panels that follow the kernels. The two layouts whose agreement is the verdict can both step
over the same narrow peak of an integrand, or misplace the same switch. So the finished solution's integrand is
integrated twice. One rule only follows the kernels, as the solve's did. The other is also cut at the integrand's
switches and graded into its peaks, as the rule for an output is.
"""

import numpy as np
import sympy as sp

from kapi_sym.compiler.arguments import arguments_with_unknowns
from kapi_sym.discretization.ansatz.trajectory import Ansatz
from kapi_sym.geometry.samples import interior_samples
from kapi_sym.language.calculus import TotalIntegral, expand_held, jets_of, local_jets
from kapi_sym.language.nonlocal_terms import Elsewhere, nonlocal_terms
from kapi_sym.model.structure import Structure
from kapi_sym.outputs.integrals import integral, rule_for
from kapi_sym.outputs.probe import Probe
from kapi_sym.tolerances import ERROR_BOUND_FACTOR
from kapi_sym.verdict.term_sizes import actual_sizes, natural_sizes


def local_integrands(structure: Structure) -> list[sp.Expr]:
    """The integrands of the nonlocal terms and the constraints, as functions of the unknowns at one point.

    A factor that holds a dummy variable, such as exp(s - x) in an integral over s, has no value at one point. It is
    left out.
    """
    bodies = list(structure.integrands)
    for constraint in structure.constraints:
        bodies += [total.args[0] for total in constraint.atoms(TotalIntegral)]
    known = {*structure.coordinates, *structure.parameters}
    integrands = []
    for body in bodies:
        local = expand_held(body).xreplace({jet: jet.jet for jet in jets_of(body) if isinstance(jet, Elsewhere)})
        factors = [factor for factor in sp.Mul.make_args(local) if factor.free_symbols <= {*known, *local_jets(factor)}]
        integrands.append(sp.Mul(*factors))
    return integrands


def poorly_integrated(ansatz: Ansatz, tol: float) -> sp.Expr | None:
    """An integrand for which the two rules differ by more than the promised error, if there is one."""
    for integrand in local_integrands(ansatz.instance.problem.structure):
        if not arguments_with_unknowns((integrand,)) or nonlocal_terms(integrand):
            continue
        probe = Probe(ansatz, integrand, None)
        points, normals, weights = rule_for(Probe(ansatz, sp.S.One, None), None)
        accurate, _ = integral(probe, None, tol)
        natural = natural_sizes(probe, points, normals, interior_samples(probe.geometry), tol)
        size = np.maximum(actual_sizes(probe, points, normals), natural) @ weights
        if abs(probe(points, normals) @ weights - accurate) > ERROR_BOUND_FACTOR * tol * size:
            return integrand
    return None

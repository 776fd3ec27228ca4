"""Turns a nonlocal term into the NumPy functions that its quadrature needs.

For the term integral(k(x, s)*f(u(s)), s, a, b), these give the limits a and b, the points at which u is sampled, the
integrand with its derivative by the sample u(s), and the values of s at which k is not smooth. A term such as u(x/2)
is treated as an integrand that is evaluated at one point. `discretization/nystrom.py` does the quadrature.
"""

import functools
from typing import NamedTuple

import sympy as sp

from kapi_sym.language.calculus import all_switches, jets_of, non_holomorphic_parts, partial_derivative
from kapi_sym.language.nonlocal_terms import AxisIntegral, Nonlocal, OverSpaceIntegral
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.language.steep_functions import arguments_in
from kapi_sym.model.structure import Structure

# A term without a variable of integration takes this in its place, so that all terms have the same arguments.
_UNUSED_VARIABLE = sp.Dummy("variable", real=True)


class Breakpoint(NamedTuple):
    """Describes a place where an integrand may have a kink or a narrow peak."""

    location: NumericFunction  # This gives the value of the variable of integration there.
    argument: NumericFunction  # This gives the subexpression that has a zero or an extremum there.


class Integrand:
    """Holds the NumPy functions of one nonlocal term.

    Each function takes the coordinates, the variable of integration and the parameters, in that order. `values` and
    `slopes` then also take the value of each sample.

    Attributes:
        samples: The derivatives of the unknowns, at other points, on which the term depends.
        values: The function that gives the integrand.
        slopes: The function that gives the integrand's partial derivative with respect to each sample.
        places: The function that gives every coordinate of the first sample's point, then of the second, and so on.
        limits: The function that gives the lower and upper limit. It gives nothing unless the term has limits.
        breakpoints: The places at which the quadrature should be cut.
        axes: The indices of the coordinates with which the term varies.
        linear: Whether the integrand is linear in the samples.
        varies_in_time: Whether time appears explicitly in the integrand.
    """

    def __init__(self, structure: Structure, term: Nonlocal) -> None:
        self.term = term
        self.samples = term.samples
        body = term.body if isinstance(term, AxisIntegral | OverSpaceIntegral) else term
        variable = term.variable if isinstance(term, AxisIntegral) else _UNUSED_VARIABLE
        arguments = [*structure.coordinates, variable, *structure.parameters]
        sample_symbols = jets_of(body)

        # As in `calculus.jacobian`, the parts that have no complex derivative are treated as constants.
        placeholders = {node: sp.Dummy() for node in non_holomorphic_parts(body)}
        originals = {placeholder: node for node, placeholder in placeholders.items()}
        slopes = [
            partial_derivative(body.xreplace(placeholders), symbol).xreplace(originals) for symbol in sample_symbols
        ]
        self.values = NumericFunction([*arguments, *sample_symbols], [body])
        self.slopes = NumericFunction([*arguments, *sample_symbols], slopes)
        self.linear = not (jets_of(*slopes, *all_switches(body)) or placeholders)

        self.places = NumericFunction(arguments, [position for sample in self.samples for position in sample.place])
        self.axes = [axis for axis, x in enumerate(structure.coordinates) if x in term.depends_on]
        time_axis = structure.domain.time
        self.varies_in_time = time_axis is not None and body.has(structure.coordinates[time_axis])
        self.limits = NumericFunction(arguments, term.limits if isinstance(term, AxisIntegral) else [])
        self.breakpoints = _find_breakpoints(body, variable, arguments)


def _find_breakpoints(body: sp.Expr, variable: sp.Symbol, arguments: list[sp.Symbol]) -> list[Breakpoint]:
    """Return the breakpoints of an integrand that can be found in closed form, as functions of `arguments`.

    A kink or a narrow peak lies where the argument of a switch or of a steep function has a zero or an extremum.
    """
    breakpoints = []
    for inner in arguments_in((body,)):
        if not inner.has(variable) or jets_of(inner):
            continue
        location = _zero_or_vertex(inner, variable)
        if location is not None:
            breakpoints.append(Breakpoint(NumericFunction(arguments, [location]), NumericFunction(arguments, [inner])))
    return breakpoints


def _zero_or_vertex(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr | None:
    """Return the zero of a linear function of `variable`, the vertex of a quadratic one, or None for any other."""
    for function in (expression, partial_derivative(expression, variable)):
        slope = partial_derivative(function, variable)
        if slope != 0 and not slope.has(variable):
            return -function.xreplace({variable: sp.S.Zero}) / slope
    return None


integrand_of = functools.lru_cache(maxsize=256)(Integrand)  # This constructs an `Integrand`, or reuses a recent one.

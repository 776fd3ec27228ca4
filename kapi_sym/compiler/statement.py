"""A group of equations that hold at the same points, linearised and lambdified."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler import linearize
from kapi_sym.compiler.integrands import integrand_of
from kapi_sym.language.calculus import Jet, jacobian, local_jets, opened, partial
from kapi_sym.language.cancellation import without_cancellation
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.language.numeric import Numeric
from kapi_sym.language.powers import clipped, fractional_bases
from kapi_sym.model.structure import Structure

VOLUME = sp.Dummy("volume", real=True)  # of the domain, over which a constraint's constant is spread


class Signature(NamedTuple):
    """What the statements of one program share."""

    structure: Structure
    parameters: tuple[sp.Symbol, ...]
    derivatives: tuple[Orders, ...]

    def slot(self, jet: Jet) -> tuple[int, int]:
        """Where a jet's values are in an array of (unknown, derivative, point)."""
        return self.structure.unknowns.index(jet.unknown), self.derivatives.index(jet.orders)


class Term(NamedTuple):
    equation: int
    jet: Jet
    coefficient: sp.Expr


class Inputs(NamedTuple):
    points: Array
    parameters: Sequence[Any]
    jets: Array | None = None  # None stands for zero. Unknown constants may follow the unknowns, as level functions.
    normals: Array | None = None
    volume: float = 1.0
    reached: Sequence[Array] | None = None  # the values of the statement's nonlocal terms; None stands for zero

    def at(self, chosen: Array) -> "Inputs":
        """At some of the points."""
        return self._replace(
            points=self.points[chosen],
            jets=None if self.jets is None else self.jets[..., chosen],
            normals=None if self.normals is None else self.normals[chosen],
            reached=None if self.reached is None else [values[chosen] for values in self.reached],
        )


class Statement:
    def __init__(
        self, label: str, residuals: Sequence[sp.Expr], signature: Signature, integrands: Sequence[sp.Expr] = ()
    ) -> None:
        """`integrands` have no rows, and their features are looked for where the residuals' are."""
        self.label, self.integrands = label, tuple(integrands)
        self.residuals = tuple(map(opened, residuals))
        self.signature = signature
        self.jets, self.nonlocal_terms = local_jets(*self.residuals), nonlocal_terms(*self.residuals)
        self.slots = [signature.slot(jet) for jet in self.jets]
        self._forms: dict[str, tuple[list[tuple[int, int, int]], Numeric]] = {}
        self._powers: dict[int, Statement] = {}
        self._slopes: dict[str, Numeric] = {}

    @cached_property
    def _newton(self) -> list[dict[Jet, sp.Expr]]:
        return [jacobian(residual) for residual in self.residuals]

    @cached_property
    def linear(self) -> bool:
        integrands = (integrand_of(self.signature.structure, term) for term in self.nonlocal_terms)
        return all(map(linearize.is_linear, self.residuals, self._newton)) and all(each.linear for each in integrands)

    @cached_property
    def coupling_function(self) -> Numeric:
        """The residuals' derivatives by the nonlocal terms, term by term."""
        return self.function([form.get(term, sp.S.Zero) for term in self.nonlocal_terms for form in self._newton])

    @cached_property
    def degree(self) -> int:
        """In the eigenvalue."""
        degree, parts, value = 0, self.residuals, self.signature.structure.eigenvalue
        while any(part.has(value) for part in parts):
            degree, parts = degree + 1, tuple(partial(part, value) for part in parts)
        return degree

    def power(self, power: int) -> "Statement":
        """Its Taylor coefficient of that power of the eigenvalue."""
        if power and power not in self._powers:
            lower = self.power(power - 1).residuals
            residuals = [partial(part, self.signature.structure.eigenvalue) / power for part in lower]
            self._powers[power] = Statement(self.label, residuals, self.signature)
        return self._powers[power] if power else self

    def couples_in(self, coordinate: sp.Symbol) -> bool:
        """Whether the coefficient of a nonlocal term varies with it."""
        return any(form[term].has(coordinate) for form in self._newton for term in self.nonlocal_terms if term in form)

    def terms(self, linearization: str) -> list[Term]:
        newton = linearization == "newton" or self.linear or self.nonlocal_terms
        other = linearize.secant if linearization == "secant" else linearize.picard
        forms = self._newton if newton else map(other, self.residuals)
        return [Term(k, jet, a) for k, form in enumerate(forms) for jet, a in form.items() if a != 0 and jet.is_local]

    def evaluate(self, inputs: Inputs, linearization: str = "newton") -> tuple[Array, Array]:
        """The residuals (equation, point) and their coefficients (unknown, derivative, equation, point)."""
        if linearization not in self._forms:
            terms = self.terms(linearization)
            places = [(*self.signature.slot(term.jet), term.equation) for term in terms]
            self._forms[linearization] = places, self.function([*self.residuals, *(t.coefficient for t in terms)])
        places, function = self._forms[linearization]
        values, count = function(self.arguments(inputs), len(inputs.points)), len(self.residuals)
        unknowns = len(self.signature.structure.unknowns)
        slopes = [self.slope(inputs, symbol.name) for symbol in self._constants_in(inputs)]
        shape = unknowns + len(slopes), len(self.signature.derivatives), count, len(inputs.points)
        coefficients = np.zeros(shape, np.result_type(values, *slopes))
        for place, row in zip(places, values[count:], strict=True):
            coefficients[place] = row
        for k, slope in enumerate(slopes, unknowns):
            coefficients[k, 0] = slope
        return values[:count], coefficients

    def _constants_in(self, inputs: Inputs) -> dict[sp.Symbol, Array]:
        structure = self.signature.structure
        if inputs.jets is None or not structure.constants:
            return {}
        return dict(zip(structure.constants, inputs.jets[len(structure.unknowns) :, 0], strict=False))

    def slope(self, inputs: Inputs, parameter: str) -> Array:
        """The residuals' partial derivative by one parameter: (equation, point)."""
        return self.slope_function(parameter)(self.arguments(inputs), len(inputs.points))

    def slope_function(self, parameter: str) -> Numeric:
        symbol = self.signature.structure.scope.parameters[parameter]
        if parameter not in self._slopes:
            self._slopes[parameter] = self.function([partial(residual, symbol) for residual in self.residuals])
        return self._slopes[parameter]

    @cached_property
    def residual_function(self) -> Numeric:
        return self.function(self.residuals)

    @cached_property
    def newton_function(self) -> tuple[list[Term], Numeric]:
        terms = self.terms("newton")
        return terms, self.function([term.coefficient for term in terms])

    def function(self, expressions: Sequence[sp.Expr]) -> Numeric:
        """Of the coordinates, the normal, the parameters, the volume, and this statement's jets and nonlocal terms."""
        scope = self.signature.structure.scope
        known = [*scope.coordinates, *scope.normals.values(), *self.signature.parameters, VOLUME]
        continued = [without_cancellation(clipped(expression, self._fractional_bases)) for expression in expressions]
        return Numeric([*known, *self.jets, *self.nonlocal_terms], continued)

    @cached_property
    def _fractional_bases(self) -> set[sp.Expr]:
        return fractional_bases(self.residuals)

    def arguments(self, inputs: Inputs) -> list[Any]:
        zero = np.float64(0.0)
        normals = [zero] * len(self.signature.structure.scope.normals) if inputs.normals is None else inputs.normals.T
        jets = [
            zero if inputs.jets is None else inputs.jets[slot].real if jet.is_real else inputs.jets[slot]
            for jet, slot in zip(self.jets, self.slots, strict=True)
        ]
        reached = [zero] * len(self.nonlocal_terms) if inputs.reached is None else inputs.reached
        return [*inputs.points.T, *normals, *self.parameters(inputs), np.float64(inputs.volume), *jets, *reached]

    def parameters(self, inputs: Inputs) -> Sequence[Any]:
        if not (sought := self._constants_in(inputs)):
            return inputs.parameters
        return [sought.get(*pair) for pair in zip(self.signature.parameters, inputs.parameters, strict=True)]

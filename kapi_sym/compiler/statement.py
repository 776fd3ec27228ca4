"""Evaluates the residuals of a group of equations, and the coefficients of their linearisation, at given points.

A *statement* is a group of equations that hold at the same points, such as the differential equations in the interior
or the conditions on one boundary. Each equation is a residual F(x, z, parameters) = 0, where the *jets* z_k are the
unknowns and their derivatives. Its linearisation has a coefficient a_k for each jet, which in Newton's method is
dF/dz_k. The collocation matrix then has this entry for point i and kernel j:

    sum_k a_k(x_i) * (derivative k of kernel j at x_i).

The parameters stay symbolic, so one statement serves all their values.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from kapi_sym.arrays import Array, Orders
from kapi_sym.compiler import linearize
from kapi_sym.compiler.integrands import integrand_of
from kapi_sym.language.calculus import Jet, expand_held, jacobian, local_jets, partial_derivative
from kapi_sym.language.cancellation import without_cancellation
from kapi_sym.language.nonlocal_terms import nonlocal_terms
from kapi_sym.language.numeric import NumericFunction
from kapi_sym.language.powers import clip_powers, fractional_bases
from kapi_sym.model.structure import Structure

# This stands for the volume of the domain. An integral constraint divides its constant by it to make one integrand.
VOLUME = sp.Dummy("volume", real=True)


class Signature(NamedTuple):
    """Holds what all the statements of one program share, which fixes the order of their arguments.

    Attributes:
        structure: The problem without its parameter values.
        parameters: The symbols of the parameters, followed by the homotopy parameter if there is one.
        derivatives: The multi-indices of the derivatives that an array of jets holds for every unknown.
    """

    structure: Structure
    parameters: tuple[sp.Symbol, ...]
    derivatives: tuple[Orders, ...]

    def slot(self, jet: Jet) -> tuple[int, int]:
        """Return the first two indices of a jet's values in an array of shape (unknown, derivative, point)."""
        return self.structure.unknowns.index(jet.unknown), self.derivatives.index(jet.orders)


class Term(NamedTuple):
    """Describes one term, coefficient*jet, of the linearisation of the equation with index `equation`."""

    equation: int
    jet: Jet
    coefficient: sp.Expr


class Inputs(NamedTuple):
    """Holds the numerical values at which a statement is evaluated. A member that is None stands for zeros.

    Attributes:
        points: The coordinates, with shape (point, coordinate).
        parameters: The value of each of `Signature.parameters`.
        jets: The state, with shape (unknown, derivative, point). The unknown constants may follow the unknowns along
            the first axis, as functions that have the same value everywhere.
        normals: The outward unit normals, with shape (point, spatial coordinate).
        volume: The volume of the domain. Only integral constraints use it.
        nonlocal_values: For each of the statement's nonlocal terms, its values at the points.
    """

    points: Array
    parameters: Sequence[Any]
    jets: Array | None = None
    normals: Array | None = None
    volume: float = 1.0
    nonlocal_values: Sequence[Array] | None = None

    def at(self, chosen: Array) -> "Inputs":
        """Return the inputs at the points that an index array or a mask selects."""
        return self._replace(
            points=self.points[chosen],
            jets=None if self.jets is None else self.jets[..., chosen],
            normals=None if self.normals is None else self.normals[chosen],
            nonlocal_values=None
            if self.nonlocal_values is None
            else [values[chosen] for values in self.nonlocal_values],
        )


class _CompiledLinearization(NamedTuple):
    """Holds one function that gives a statement's residuals, followed by the nonzero coefficients."""

    function: NumericFunction
    coefficient_indices: list[tuple[int, int, int]]  # Each coefficient has an index (unknown, derivative, equation).


class Statement:
    """Holds a group of equations that apply at the same points. Their NumPy functions are made on first use.

    Attributes:
        label: The phrase by which messages refer to the statement, such as "the equations".
        residuals: The expressions that must vanish, with their held derivatives expanded.
        integrands: The integrands of nonlocal terms. They give no rows, but narrow features are sought in them wherever
            they are sought in the residuals.
        jets: The local jets in the residuals.
        slots: The `Signature.slot` of each of those jets.
        nonlocal_terms: The nonlocal terms in the residuals.
    """

    def __init__(
        self, label: str, residuals: Sequence[sp.Expr], signature: Signature, integrands: Sequence[sp.Expr] = ()
    ) -> None:
        self.label = label
        self.integrands = tuple(integrands)
        self.residuals = tuple(map(expand_held, residuals))
        self.signature = signature
        self.jets = local_jets(*self.residuals)
        self.nonlocal_terms = nonlocal_terms(*self.residuals)
        self.slots = [signature.slot(jet) for jet in self.jets]
        self._compiled_linearizations: dict[str, _CompiledLinearization] = {}
        self._coefficient_functions: dict[str, tuple[list[Term], NumericFunction]] = {}
        self._eigenvalue_coefficients: dict[int, Statement] = {}
        self._parameter_derivatives: dict[str, NumericFunction] = {}

    @cached_property
    def _jacobians(self) -> list[dict[Jet, sp.Expr]]:
        """Return, for each residual, its partial derivatives with respect to its jets and nonlocal terms."""
        return [jacobian(residual) for residual in self.residuals]

    @cached_property
    def linear(self) -> bool:
        """Return whether every residual, and the integrand of every nonlocal term, is linear in the unknowns."""
        if not all(map(linearize.is_linear, self.residuals, self._jacobians)):
            return False
        return all(integrand_of(self.signature.structure, term).linear for term in self.nonlocal_terms)

    @cached_property
    def has_constant_coefficients(self) -> bool:
        """Return whether the statement is linear, with coefficients of its local jets that depend on no coordinate."""
        coordinates = self.signature.structure.coordinates
        return self.linear and not any(term.coefficient.has(*coordinates) for term in self.terms("newton"))

    @cached_property
    def coupling_function(self) -> NumericFunction:
        """Return the function that gives each residual's partial derivative with respect to each nonlocal term.

        Its results are ordered by term, and within one term by equation.
        """
        return self.function([row.get(term, sp.S.Zero) for term in self.nonlocal_terms for row in self._jacobians])

    def coupling_depends_on(self, coordinate: sp.Symbol) -> bool:
        """Return whether the coefficient of any nonlocal term depends explicitly on the coordinate."""
        return any(row[term].has(coordinate) for row in self._jacobians for term in self.nonlocal_terms if term in row)

    @cached_property
    def eigenvalue_degree(self) -> int:
        """Return the degree of the residuals as polynomials in the eigenvalue."""
        eigenvalue = self.signature.structure.eigenvalue
        degree = 0
        derivatives = self.residuals
        while any(derivative.has(eigenvalue) for derivative in derivatives):
            derivatives = tuple(partial_derivative(derivative, eigenvalue) for derivative in derivatives)
            degree += 1
        return degree

    def eigenvalue_coefficient(self, power: int) -> "Statement":
        """Return the statement whose residuals are the Taylor coefficients (d/d eigenvalue)**power F / power!.

        They may still contain the eigenvalue. The expansion is about the value that it is given in the inputs.
        """
        if not power:
            return self
        if power not in self._eigenvalue_coefficients:
            eigenvalue = self.signature.structure.eigenvalue
            residuals = [
                partial_derivative(residual, eigenvalue) / power
                for residual in self.eigenvalue_coefficient(power - 1).residuals
            ]
            self._eigenvalue_coefficients[power] = Statement(self.label, residuals, self.signature)
        return self._eigenvalue_coefficients[power]

    def terms(self, linearization: str) -> list[Term]:
        """Return the nonzero terms in the local jets of the linearisation "newton", "secant" or "picard".

        A statement that is linear or has nonlocal terms always gives Newton's.
        """
        rows: Iterable[dict[Jet, sp.Expr]]
        if linearization == "newton" or self.linear or self.nonlocal_terms:
            rows = self._jacobians
        elif linearization == "secant":
            rows = map(linearize.secant, self.residuals)
        else:
            rows = map(linearize.picard, self.residuals)
        terms = []
        for equation, row in enumerate(rows):
            for jet, coefficient in row.items():
                if coefficient != 0 and jet.is_local:
                    terms.append(Term(equation, jet, coefficient))
        return terms

    def evaluate(self, inputs: Inputs, linearization: str = "newton") -> tuple[Array, Array]:
        """Return the residuals and the coefficients of their linearisation.

        The residuals have shape (equation, point), and the coefficients (unknown, derivative, equation, point). If the
        inputs include unknown constants, those follow the unknowns along the first axis of the coefficients too.
        """
        compiled = self._compile_linearization(linearization)
        point_count = len(inputs.points)
        equation_count = len(self.residuals)
        unknown_count = len(self.signature.structure.unknowns)
        values = compiled.function(self.arguments(inputs), point_count)
        constant_slopes = [self.parameter_derivative(inputs, symbol.name) for symbol in self._unknown_constants(inputs)]
        shape = unknown_count + len(constant_slopes), len(self.signature.derivatives), equation_count, point_count
        coefficients = np.zeros(shape, np.result_type(values, *constant_slopes))
        for k, index in enumerate(compiled.coefficient_indices, equation_count):
            coefficients[index] = values[k]
        for k, slope in enumerate(constant_slopes, unknown_count):
            coefficients[k, 0] = slope
        return values[:equation_count], coefficients

    def _compile_linearization(self, linearization: str) -> _CompiledLinearization:
        if linearization not in self._compiled_linearizations:
            terms = self.terms(linearization)
            indices = [(*self.signature.slot(term.jet), term.equation) for term in terms]
            function = self.function([*self.residuals, *(term.coefficient for term in terms)])
            self._compiled_linearizations[linearization] = _CompiledLinearization(function, indices)
        return self._compiled_linearizations[linearization]

    def _unknown_constants(self, inputs: Inputs) -> dict[sp.Symbol, Array]:
        """Return the current values, at each point, of those unknown constants that `inputs.jets` includes."""
        structure = self.signature.structure
        if inputs.jets is None or not structure.constants:
            return {}
        return dict(zip(structure.constants, inputs.jets[len(structure.unknowns) :, 0], strict=False))

    def parameter_derivative(self, inputs: Inputs, parameter: str) -> Array:
        """Return the residuals' partial derivatives with respect to one parameter, with shape (equation, point)."""
        return self.parameter_derivative_function(parameter)(self.arguments(inputs), len(inputs.points))

    def parameter_derivative_function(self, parameter: str) -> NumericFunction:
        """Return the function that gives the residuals' partial derivatives with respect to one parameter."""
        symbol = self.signature.structure.scope.parameters[parameter]
        if parameter not in self._parameter_derivatives:
            derivatives = [partial_derivative(residual, symbol) for residual in self.residuals]
            self._parameter_derivatives[parameter] = self.function(derivatives)
        return self._parameter_derivatives[parameter]

    @cached_property
    def residual_function(self) -> NumericFunction:
        """Return the function that gives the residuals alone."""
        return self.function(self.residuals)

    @cached_property
    def newton_function(self) -> tuple[list[Term], NumericFunction]:
        """Return the terms of Newton's linearisation, and the function that gives their coefficients."""
        terms = self.terms("newton")
        return terms, self.function([term.coefficient for term in terms])

    def coefficient_function(self, linearization: str) -> tuple[list[Term], NumericFunction]:
        """Return the terms of a linearisation, and the function that gives their coefficients."""
        if linearization == "newton" or self.linear:
            return self.newton_function
        if linearization not in self._coefficient_functions:
            terms = self.terms(linearization)
            self._coefficient_functions[linearization] = terms, self.function([term.coefficient for term in terms])
        return self._coefficient_functions[linearization]

    def function(self, expressions: Sequence[sp.Expr]) -> NumericFunction:
        """Return a NumPy function of the expressions that takes the values which `arguments` lists.

        The statement's fractional powers are taken as zero for a negative base, and differences that would cancel are
        rewritten.
        """
        scope = self.signature.structure.scope
        known_symbols = [*scope.coordinates, *scope.normals.values(), *self.signature.parameters, VOLUME]
        rewritten = [
            without_cancellation(clip_powers(expression, self._fractional_bases)) for expression in expressions
        ]
        return NumericFunction([*known_symbols, *self.jets, *self.nonlocal_terms], rewritten)

    @cached_property
    def _fractional_bases(self) -> set[sp.Expr]:
        return fractional_bases(self.residuals)

    def arguments(self, inputs: Inputs) -> list[Any]:
        """Return the values of the coordinates, the normal, the parameters, the volume, the jets and nonlocal terms."""
        zero = np.float64(0.0)
        normals = [zero] * len(self.signature.structure.scope.normals) if inputs.normals is None else inputs.normals.T
        if inputs.jets is None:
            jets: list[Any] = [zero] * len(self.jets)
        else:
            jets = [
                inputs.jets[slot].real if jet.is_real else inputs.jets[slot]
                for jet, slot in zip(self.jets, self.slots, strict=True)
            ]
        term_values = [zero] * len(self.nonlocal_terms) if inputs.nonlocal_values is None else inputs.nonlocal_values
        return [*inputs.points.T, *normals, *self.parameters(inputs), np.float64(inputs.volume), *jets, *term_values]

    def arguments_on_grid(
        self, coordinates: Sequence[Array], normal: Array, parameters: Sequence[Any], jets: Sequence[Any], volume: float
    ) -> list[Any]:
        """Return what `arguments` does, from arrays that broadcast together. `jets` has a value for each of `jets`.

        The statement must have no nonlocal terms or unknown constants.
        """
        jet_values = [np.real(value) if jet.is_real else value for jet, value in zip(self.jets, jets, strict=True)]
        return [*coordinates, *normal, *parameters, np.float64(volume), *jet_values]

    def parameters(self, inputs: Inputs) -> Sequence[Any]:
        """Return the parameters' values. An unknown constant takes its value from `inputs.jets`, if it is there."""
        constants = self._unknown_constants(inputs)
        if not constants:
            return inputs.parameters
        pairs = zip(self.signature.parameters, inputs.parameters, strict=True)
        return [constants.get(symbol, value) for symbol, value in pairs]

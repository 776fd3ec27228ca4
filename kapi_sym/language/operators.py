"""Applies the differential operators of the language to scalars and vectors: diff, grad, div, laplacian and delta.

This module checks the arguments, handles vectors component by component, and bounds the total work. The derivative of a
scalar comes from `calculus.py`, and the formulas of curvilinear coordinates come from `systems.py`.
"""

from collections.abc import Sequence

import sympy as sp

from kapi_sym.errors import ProblemError, describe_unknown_choice
from kapi_sym.language import algebra, limits
from kapi_sym.language.algebra import Value, as_scalar, map_components
from kapi_sym.language.calculus import HeldDerivative, differentiate, expand_held, partial_derivative, sole_coordinate
from kapi_sym.language.nonlocal_terms import integrals_to_symbols, substitute_coordinates
from kapi_sym.language.systems import CoordinateSystem
from kapi_sym.unsupported import Unsupported, refusal


class Operators:
    """Provides the differential operators in the coordinates of one problem.

    Attributes:
        coordinates: All the coordinates, including time.
        space: The spatial coordinates.
        system: The coordinate system of `space`.
        integration_variables: The variables of the integrals that are being built, from the outermost inwards. A
            derivative may be taken with respect to these too.
    """

    def __init__(
        self,
        coordinates: tuple[sp.Symbol, ...],
        space: tuple[sp.Symbol, ...],
        periodic: Sequence[str],
        system_name: str | None,
    ) -> None:
        self.coordinates = coordinates
        self.space = space
        self.system = CoordinateSystem(system_name, space, lambda value, x: self.diff(value, [x]))
        self.integration_variables: list[sp.Symbol] = []
        self._periodic = periodic
        self._work_limit = _DerivativeWorkLimit()

    def reset_work_limit(self) -> None:
        """Start counting the growth of derivatives afresh, as is done for each new source expression."""
        self._work_limit = _DerivativeWorkLimit()

    def diff(self, value: Value, directions: list[sp.Symbol]) -> Value:
        """Differentiate a scalar, or each component of a vector, once with respect to each symbol in `directions`."""
        if isinstance(value, tuple):
            if self.system.angle in directions:
                raise ProblemError(refusal(Unsupported.ANGLE_WITH_VECTOR_DERIVATIVE, f"along {self.system.angle}"))
            return tuple(self.diff(component, directions) for component in value)
        for x in directions:
            value = integrals_to_symbols(as_scalar(value), self.coordinates, self.space)
            if x in self.integration_variables:
                # Give every unknown explicit arguments, so that the chain rule sees which of them depend on x.
                value = substitute_coordinates(value, {}, self.coordinates)
            derivative = algebra.check_size(differentiate(value, x, self.coordinates, x.name in self._periodic))
            self._work_limit.record(value, expand_held(derivative))
            value = derivative
        return value

    def parse_directions(self, arguments: list[Value]) -> list[sp.Symbol]:
        """Return one symbol per differentiation from the later arguments of `diff`: (x, 2, y) gives [x, x, y]."""
        flattened: list[Value] = []
        for argument in arguments:
            flattened += argument if isinstance(argument, tuple) else [argument]
        directions: list[sp.Symbol] = []
        for argument in flattened:
            if argument in self.coordinates or argument in self.integration_variables:
                directions.append(argument)
            elif directions and argument.is_Integer and argument >= 0:
                repeated = directions.pop()
                # The count is capped just above the limit, so that a huge one is refused without building a huge list.
                directions += [repeated] * int(min(argument, limits.DERIVATIVE_ORDER + 1))
            else:
                raise ProblemError(describe_unknown_choice("coordinate", argument, [x.name for x in self.coordinates]))
        if len(directions) > limits.DERIVATIVE_ORDER:
            raise ProblemError(f"a derivative exceeds the limit of order {limits.DERIVATIVE_ORDER}; lower it")
        return directions

    def gradient(self, value: Value) -> tuple[sp.Expr, ...]:
        """Return the gradient of a scalar in space."""
        return tuple(self.system.gradient_component(as_scalar(value), x) for x in self.space)

    def divergence(self, vector: Value) -> Value:
        """Return the divergence of a vector. In Cartesian coordinates the argument may also be a tensor."""
        if not self.system.is_cartesian:
            return self.system.divergence(self._scalar_components(vector, "div"))
        pairs = zip(self._spatial_vector(vector), self.space, strict=True)
        return algebra.add([self.diff(component, [x]) for component, x in pairs])

    def laplacian(self, value: Value) -> Value:
        """Return the Laplacian of a scalar or a vector."""
        if isinstance(value, tuple) and not self.system.is_cartesian:
            return self.system.vector_laplacian(self._scalar_components(value, "laplacian"))
        return map_components(self.system.laplacian, value)

    def dot(self, left: Value, right: Value) -> Value:
        """Return the sum of the products of two vectors' components. Nothing is conjugated."""
        pairs = zip(self._spatial_vector(left), self._spatial_vector(right), strict=True)
        return algebra.add([algebra.multiply(list(pair)) for pair in pairs])

    def normal_derivative(self, value: Value, normals: Sequence[sp.Expr], order: int) -> Value:
        """Return the derivative of the given order, which may be zero, along the normal with components `normals`."""
        if order and isinstance(value, tuple) and self.system.angle:
            raise ProblemError(refusal(Unsupported.ANGLE_WITH_VECTOR_DERIVATIVE, "along the normal"))
        return map_components(lambda component: self.system.normal_derivative(component, normals, order), value)

    def delta(self, argument: Value, order: Value = None) -> sp.Expr:
        """Return Dirac's delta function of `argument`, or its derivative of the given order.

        The argument must be a linear function a*x + b of one coordinate. The delta function is represented as the held
        derivative d/dx of Heaviside(a*x + b), divided by a. The code for discontinuities then treats it as a jump in
        the flux.
        """
        x = sole_coordinate(as_scalar(argument), self.coordinates)
        if (
            x is None
            or partial_derivative(argument, x).has(x)
            or any(call.has(x) for call in argument.atoms(sp.Function))
        ):
            raise ProblemError(refusal(Unsupported.MOVING_LOAD, f"delta({argument})"))
        step_derivative = HeldDerivative(algebra.call("Heaviside", [argument]), x)
        slope = partial_derivative(argument, x)
        if order is None:
            return step_derivative / slope
        return self.diff(step_derivative, self.parse_directions([x, order])) / slope ** (1 + order)

    def _spatial_vector(self, value: Value) -> tuple[Value, ...]:
        """Return the value as a vector with one component per spatial coordinate. In 1D a scalar is accepted too."""
        vector = value if isinstance(value, tuple) else (value,)
        if len(vector) != len(self.space):
            raise ProblemError(
                f"a vector needs {len(self.space)} components, not {len(vector)}; write (a, b) or grad(e)"
            )
        return vector

    def _scalar_components(self, value: Value, operator_name: str) -> list[sp.Expr]:
        """Return the components of a spatial vector. Refuse a tensor, which the curvilinear formulas do not cover."""
        vector = self._spatial_vector(value)
        if any(isinstance(component, tuple) for component in vector):
            raise ProblemError(refusal(Unsupported.SYSTEM_WITH_TENSOR, f"{operator_name} of a tensor"))
        return list(map(as_scalar, vector))


class _DerivativeWorkLimit:
    """Bounds the total growth of a series of derivatives, each of which may be within the limits on size.

    Growth is the number of distinct nodes that have not been seen before. Each new node of an expression that is
    differentiated raises the allowance, and each new node of a derivative uses it up.
    """

    def __init__(self) -> None:
        self._seen: set[sp.Basic] = set()
        self._allowance = limits.DERIVED_NODES

    def record(self, expression: sp.Basic, derivative: sp.Basic) -> None:
        """Account for one differentiation, and raise a `ProblemError` if the allowance is used up."""
        self._allowance += limits.DERIVED_PER_GIVEN * self._count_new_nodes(expression)
        self._allowance -= self._count_new_nodes(derivative)
        if self._allowance < 0:
            raise ProblemError(
                f"the derivatives together expand past the limit of {limits.DERIVED_NODES} new terms; "
                "take fewer, or write them out in a shorter form"
            )

    def _count_new_nodes(self, expression: sp.Basic) -> int:
        """Mark all the nodes of an expression as seen, and return how many were not seen before."""
        count_before = len(self._seen)
        pending = [expression]
        while pending:
            node = pending.pop()
            if node not in self._seen:
                self._seen.add(node)
                pending += node.args
        return len(self._seen) - count_before

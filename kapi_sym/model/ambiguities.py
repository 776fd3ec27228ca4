"""This module looks for input that is valid, but that may not say what the user meant.

Some cases come from the text, such as a Cartesian laplacian in a coordinate called r. Others come from what SymPy has
done to an expression before the package sees it. A doubtful case gives a note, and a surely wrong one an error.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, shorten
from kapi_sym.geometry.systems import is_angle
from kapi_sym.language.calculus import TIME_NAMES, HeldDerivative, Jet, jets_of
from kapi_sym.language.systems import RADIUS_NAMES
from kapi_sym.model.discontinuities.jumps import JumpFinder
from kapi_sym.model.outputs import Output
from kapi_sym.model.structure import Structure
from kapi_sym.unsupported import Unsupported, refusal

# A coordinate with one of these names is probably a radius or an angle.
_CURVILINEAR_NAMES = (*RADIUS_NAMES, "theta", "θ", "phi", "φ", "ϕ")


def ambiguity_notes(structure: Structure, outputs: Mapping[str, Output]) -> list[str]:
    """Return notes on the parts of a problem that were probably meant differently from how they are read."""
    notes = [*_coordinate_system_notes(structure), *_undeclared_time_notes(structure)]
    for name, output in outputs.items():
        if output.kind != "value" and not structure.scope.space:
            notes.append(
                f"the output {name} is over space, at one time; for one over all times, remove time from the domain"
            )
    # In a beam's stiffness E*I, a factor that is not declared silently takes its mathematical meaning.
    for built_in, declared, meaning in (("I", "E", "the imaginary unit"), ("E", "I", "Euler's number")):
        if f"{declared}*{built_in}" in structure.scope.used:
            notes.append(
                f"{built_in} is not declared, so it is {meaning}; if it goes with your {declared}, give it a value"
            )
    return notes


def _spatial_operator(structure: Structure) -> str | None:
    """Return "laplacian" or "div" if the problem's text uses one of them, and otherwise None."""
    return next((name for name in ("laplacian", "div") if name in structure.scope.used), None)


def _coordinate_system_notes(structure: Structure) -> list[str]:
    """Return a note if the equations may lack the terms that a curvilinear coordinate system needs."""
    if structure.domain.system is None:
        operator = _spatial_operator(structure)
        curvilinear = [x.name for x in structure.scope.space if x.name.lower() in _CURVILINEAR_NAMES]
        if operator and curvilinear:
            return [
                f"{operator} is Cartesian in {curvilinear[0]}; if that is a radius or an angle, add "
                'system = "polar", "axisymmetric" or "spherical" to the domain'
            ]
    elif structure.scope.advected:
        component = shorten(structure.scope.advected[0])
        return [
            f"grad treats {component} as a scalar, so its advection has no curvature terms; if {component} is a "
            "component of a vector, check that the equations have those that they need, such as -v**2/r and u*v/r "
            "for a velocity (u, v) along a radius and an angle"
        ]
    return []


def _undeclared_time_notes(structure: Structure) -> list[str]:
    """Return notes if a coordinate with a name such as t is treated as a spatial one where that matters."""
    time = next((x.name for x in structure.scope.space if x.name in TIME_NAMES), None)
    if time is None or structure.domain.time is not None:
        return []
    remedy = f'if that is time, add time = "{time}" to the domain'
    notes = []
    operator = _spatial_operator(structure)
    if operator:
        notes.append(f"{operator} differentiates along {time} too; {remedy}")
    if any(not (condition.place.fixed or condition.place.shape) for condition in structure.conditions):
        notes.append(f"boundary holds at the ends of {time} too; {remedy}")
    return notes


def implicitly_periodic_angle(structure: Structure) -> str | None:
    """Return the name of a polar angle that should be periodic although it was not declared so, or else None.

    That is an angle whose range is a full turn, and which has no condition on either of its two faces.
    """
    angle = structure.scope.system.angle
    domain = structure.domain
    if domain.system != "polar" or angle is None:
        return None
    axis = structure.coordinates.index(angle)
    if axis in domain.periodic:
        return None
    low, high = domain.ranges[axis]
    span = high - low
    is_full_turn = span.is_number and is_angle(float(span), 2 * math.pi)
    has_face_condition = any(list(dict(condition.place.fixed)) == [axis] for condition in structure.conditions)
    if is_full_turn and not has_face_condition:
        return angle.name
    return None


def check_dropped_jumps(
    structure: Structure, equations: Sequence[sp.Expr], box: Array, values: Mapping[str, Any]
) -> list[str]:
    """Look for signs that SymPy's `diff` has lost a jump in `equations`, which are those that were given in SymPy.

    If k is a Piecewise constant, SymPy turns (k*u.diff(x)).diff(x) into k*u_xx, and so the flux is no longer
    continuous. The sign of that is a jumping coefficient on a derivative. On a second or higher derivative it raises
    `ProblemError`. On a first derivative it may be intended, so a note is returned.
    """
    notes = []
    for equation in equations:
        if not equation.has(sp.Piecewise):
            continue
        for coefficient, jet, x in _jumping_coefficients(equation, JumpFinder(structure, box, values)):
            order = jet.orders[structure.coordinates.index(x)]
            if order > 1:
                item = f"equations: {shorten(coefficient)} jumps and multiplies {jet}"
                raise ProblemError(refusal(Unsupported.JUMP_DROPPED_BY_SYMPY, item))
            cause = f"{shorten(coefficient)} jumps and multiplies {jet}, as if SymPy's diff had dropped the jump"
            notes.append(f"{cause}; for a continuous flux write sp.Derivative(a*u, {x})")
    return list(dict.fromkeys(notes))


class _JumpingCoefficient(NamedTuple):
    coefficient: sp.Piecewise
    jet: Jet  # The derivative that it multiplies.
    coordinate: sp.Symbol  # The coordinate along which it jumps.


def _jumping_coefficients(equation: sp.Expr, finder: JumpFinder) -> Iterator[_JumpingCoefficient]:
    """Yield each Piecewise that multiplies a derivative and jumps along the direction of that derivative."""
    # A held derivative has kept its jump, so it is hidden behind a dummy symbol.
    expanded_part = equation.xreplace({held: sp.Dummy() for held in equation.atoms(HeldDerivative)})
    for jet in jets_of(expanded_part):
        for x, order in zip(finder.structure.coordinates, jet.orders, strict=True):
            if not order:
                continue
            for coefficient in expanded_part.diff(jet).atoms(sp.Piecewise):
                if not coefficient.has(sp.Dummy) and len(finder.find_along(coefficient, x)):
                    yield _JumpingCoefficient(coefficient, jet, x)


def symbols_with_assumptions(source: Any) -> Iterator[sp.Symbol]:
    """Yield the symbols with a restrictive assumption, such as positive=True, in any nesting of lists and mappings.

    SymPy may already have simplified the user's expressions on the strength of such an assumption.
    """
    if isinstance(source, sp.Basic | sp.MatrixBase):
        # A range round zero violates every assumption that is checked.
        yield from (symbol for symbol in source.atoms(sp.Symbol) if _violated_assumption(symbol, -0.5, 0.5))
    elif isinstance(source, Mapping):
        yield from symbols_with_assumptions(list(source.items()))
    elif isinstance(source, list | tuple):
        for part in source:
            yield from symbols_with_assumptions(part)


def require_assumptions(
    symbols: Sequence[sp.Symbol], names: Sequence[str], box: Array, values: Mapping[str, Any]
) -> None:
    """Raise `ProblemError` if a coordinate's range or a parameter's value violates the assumptions of its symbol.

    `names` are the coordinates, and `box` holds their ranges. `values` are those of the parameters.
    """
    for symbol in symbols:
        if symbol.name in names:
            low, high = box[names.index(symbol.name)]
            key = f"domain.{symbol}"
            fact = f"its range is [{low:g}, {high:g}]"
        elif symbol.name in values and not isinstance(values[symbol.name], complex):
            low = high = values[symbol.name]
            key = f"parameters.{symbol}"
            fact = f"its value is {low:g}"
        else:
            continue
        assumption = _violated_assumption(symbol, low, high)
        if assumption:
            raise ProblemError(
                f"{key}: the symbol is declared {assumption}, and SymPy simplifies on that, but {fact}; "
                f'make it with sp.Symbol("{symbol}", real=True)'
            )


def _violated_assumption(symbol: sp.Symbol, low: float, high: float) -> str | None:
    """Name an assumption of a symbol that some real value from `low` to `high` violates, or return None."""
    if symbol.is_nonnegative and low < 0:
        return "positive"
    if symbol.is_nonpositive and high > 0:
        return "negative"
    if symbol.is_integer and (low < high or low % 1):
        return "an integer"
    if symbol.is_imaginary:
        return "imaginary"
    return None

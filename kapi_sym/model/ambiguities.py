"""Where what was typed, or what SymPy has made of it, may not be what was meant."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from kapi_sym.arrays import Array
from kapi_sym.errors import ProblemError, shorten
from kapi_sym.geometry.systems import is_angle
from kapi_sym.language.calculus import TIME_NAMES, Held, jets_of
from kapi_sym.model.discontinuities.jumps import Jumps
from kapi_sym.model.outputs import Output
from kapi_sym.model.structure import Structure

_CURVILINEAR = ("r", "rho", "ρ", "radius", "theta", "θ", "phi", "φ", "ϕ")


def doubts(structure: Structure, outputs: Mapping[str, Output]) -> list[str]:
    """Notes on text that has a likelier reading than the one that it gets."""
    used, space = structure.scope.used, [x.name for x in structure.scope.space]
    operator = next((name for name in ("laplacian", "div") if name in used), None)
    notes = []
    curved = [name for name in space if name.lower() in _CURVILINEAR]
    if operator and curved and structure.domain.system is None:
        notes.append(
            f"{operator} is Cartesian in {curved[0]}; if that is a radius or an angle, add "
            'system = "polar", "axisymmetric" or "spherical" to the domain'
        )
    if structure.domain.system is not None and structure.scope.advected:
        component = shorten(structure.scope.advected[0])
        notes.append(
            f"grad takes {component} for a scalar, so its advection has no curvature terms; if {component} is a "
            "component of a vector, check that the equations have those that they need, such as -v**2/r and u*v/r "
            "for a velocity (u, v) along a radius and an angle"
        )
    time = next((name for name in space if name in TIME_NAMES), None) if structure.domain.time is None else None
    if time and operator:
        notes.append(f'{operator} differentiates along {time} too; if that is time, add time = "{time}" to the domain')
    if time and any(not (each.place.fixed or each.place.shape) for each in structure.conditions):
        notes.append(f'boundary holds at the ends of {time} too; if that is time, add time = "{time}" to the domain')
    for name in (name for name, output in outputs.items() if output.kind != "value" and not space):
        notes.append(
            f"the output {name} is over space, at one time; for one over all times, remove time from the domain"
        )
    for built_in, other, meaning in (("I", "E", "the imaginary unit"), ("E", "I", "Euler's number")):
        if f"{other}*{built_in}" in used:
            notes.append(
                f"{built_in} is not declared, so it is {meaning}; if it goes with your {other}, give it a value"
            )
    return notes


def full_turn(structure: Structure) -> str | None:
    """The name of a polar angle that goes all the way round, with no face of it named: its ends are one place."""
    angle, domain = structure.scope.system.angle, structure.domain
    if domain.system != "polar" or angle is None or (axis := structure.coordinates.index(angle)) in domain.periodic:
        return None
    span = domain.ranges[axis][1] - domain.ranges[axis][0]
    walled = any([own for own, _ in each.place.fixed] == [axis] for each in structure.conditions)
    return angle.name if span.is_number and is_angle(float(span), 2 * math.pi) and not walled else None


def dropped_jumps(
    structure: Structure, equations: Sequence[sp.Expr], box: Array, values: Mapping[str, Any]
) -> list[str]:
    """SymPy's own diff drops a Piecewise jump without a trace. What is left is refused, or noted if it may be meant."""
    notes = []
    for equation in (each for each in equations if each.has(sp.Piecewise)):
        outside = equation.xreplace({held: sp.Dummy() for held in equation.atoms(Held)})
        for jet in jets_of(outside):
            for x, order in zip(structure.coordinates, jet.orders, strict=True):
                for piece in outside.diff(jet).atoms(sp.Piecewise) if order else ():
                    if piece.has(sp.Dummy) or not len(Jumps(structure, box, values).along(piece, x)):
                        continue
                    doubt = f"{shorten(piece)} jumps and multiplies {jet}, as if SymPy's diff had dropped the jump"
                    flux = f"sp.Derivative(a*{'u' if order == 1 else f'u.diff({x})'}, {x})"
                    if order > 1:
                        raise ProblemError(
                            f"equations: {doubt}; for a continuous flux write {flux}, or else divide the equation by it"
                        )
                    notes.append(f"{doubt}; for a continuous flux write {flux}")
    return list(dict.fromkeys(notes))


def assuming(source: Any) -> Iterator[sp.Symbol]:
    """The symbols, anywhere in the arguments of a problem, on whose assumptions SymPy may already have acted."""
    if isinstance(source, sp.Basic | sp.MatrixBase):
        yield from (s for s in source.atoms(sp.Symbol) if _assumption(s, -0.5, 0.5))
    elif isinstance(source, Mapping | list | tuple):
        for part in source.items() if isinstance(source, Mapping) else source:
            yield from assuming(part)


def require_assumptions(
    symbols: Sequence[sp.Symbol], names: Sequence[str], box: Array, values: Mapping[str, Any]
) -> None:
    for symbol in symbols:
        if symbol.name in names:
            low, high = box[names.index(symbol.name)]
            where, fact = f"domain.{symbol}", f"its range is [{low:g}, {high:g}]"
        elif symbol.name in values and not isinstance(values[symbol.name], complex):
            low = high = values[symbol.name]
            where, fact = f"parameters.{symbol}", f"its value is {low:g}"
        else:
            continue
        if assumption := _assumption(symbol, low, high):
            raise ProblemError(
                f"{where}: the symbol is declared {assumption}, and SymPy simplifies on that, but {fact}; "
                f'make it with sp.Symbol("{symbol}", real=True)'
            )


def _assumption(symbol: sp.Symbol, low: float, high: float) -> str | None:
    """The one that some value in a range contradicts."""
    broken = {
        "positive": symbol.is_nonnegative and low < 0,
        "negative": symbol.is_nonpositive and high > 0,
        "an integer": symbol.is_integer and (low < high or low % 1),
        "imaginary": symbol.is_imaginary,
    }
    return next((name for name, is_broken in broken.items() if is_broken), None)

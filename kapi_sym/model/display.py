"""This module prints a problem as the package has understood it, in plain text and in LaTeX."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from kapi_sym.language.calculus import HeldDerivative, Jet, TotalIntegral
from kapi_sym.model.domain.coordinates import Domain
from kapi_sym.model.domain.places import Place
from kapi_sym.model.domain.shapes import Shape
from kapi_sym.model.outputs import Output
from kapi_sym.model.structure import Structure

# Typed decimals are stored as exact fractions. One whose numerator or denominator exceeds this is shown as a decimal.
_MAX_FRACTION_PART = 20


def _make_readable(expression: sp.Expr) -> sp.Expr:
    """Return an expression for printing, with long fractions as decimals and operators under their public names."""
    decimals = {}
    for number in expression.atoms(sp.Rational):
        if number.q > 1 and max(abs(number.p), number.q) > _MAX_FRACTION_PART:
            # A decimal is written as a symbol, because SymPy would evaluate the functions around a float.
            decimals[number] = sp.sign(number) * sp.Symbol(f"{abs(float(number)):.15g}")
    return (
        expression.xreplace(decimals)
        .replace(HeldDerivative, sp.Function("diff"))
        .replace(TotalIntegral, sp.Function("integral"))
    )


def _equation_text(expression: sp.Expr) -> str:
    return f"{_make_readable(expression)} = 0"


def _shape_text(shape: Shape) -> str:
    if shape.is_combination:
        return "(" + f" {shape.kind} ".join(map(_shape_text, shape.parts)) + ")"
    if shape.parts:
        return f"{shape.kind}{shape.parts}"
    return shape.kind


def _ranges_text(domain: Domain) -> str:
    ranges = []
    for axis, (low, high) in enumerate(domain.ranges):
        text = f"{domain.names[axis]} in [{low}, {high}]"
        if axis == domain.time:
            text += " (time)"
        elif axis in domain.periodic:
            text += " (periodic)"
        ranges.append(text)
    return ", ".join(ranges)


def problem_lines(title: str, structure: Structure, parameters: Mapping[str, Any]) -> list[str]:
    """Return the lines of text that describe a problem, without its outputs."""
    domain = structure.domain
    text = []
    if title:
        text.append(title)
    text.append(f"unknowns: {', '.join(structure.unknowns)}")
    if structure.constants:
        guesses = [f"{symbol.name} (from {parameters.get(symbol.name)})" for symbol in structure.constants]
        text.append(f"constants: {', '.join(guesses)}")
    if structure.eigenvalue:
        text.append(f"eigenvalue: {structure.eigenvalue}")

    text.append(f"domain: {_ranges_text(domain)}")
    if domain.system:
        text.append(f"system: {domain.system}")
    if domain.region:
        text.append(f"region: {_shape_text(domain.region)}")

    given = [symbol.name for symbol in structure.parameters if symbol.name not in structure.solver_parameters]
    if given:
        values = [f"{name} = {parameters.get(name, '(to fit)')}" for name in given]
        text.append(f"parameters: {', '.join(values)}")
    text += [f"table {table!r}" for table in structure.scope.tables.values()]

    text.append("equations:")
    text += [f"  {_equation_text(equation)}" for equation in structure.equations + structure.constraints]
    text.append("conditions:")
    for condition in structure.conditions:
        place = condition.place.label(domain.names)
        text += [f"  {place}: {_equation_text(equation)}" for equation in condition.equations]
    return text


def output_lines(outputs: Mapping[str, Output], structure: Structure) -> list[str]:
    """Return the lines of text that describe a problem's outputs. There are none if it has no outputs."""
    if not outputs:
        return []
    names = structure.domain.names
    text = ["outputs:"]
    for name, output in outputs.items():
        line = f"  {name}: the {output.kind} of {_make_readable(output.expression)}"
        if output.place:
            preposition = "at" if output.kind == "value" else "over"
            line += f" {preposition} {output.place.label(names)}"
        if output.time is not None:
            line += f" at {names[structure.domain.time or 0]} = {_make_readable(output.time)}"
        text.append(line)
    return text


def latex(structure: Structure, parameters: Mapping[str, Any]) -> str:
    """Return the equations, conditions and parameter values as one aligned LaTeX display, for notebooks."""
    ranges = r",\ ".join(
        rf"{sp.latex(x)} \in [{sp.latex(low)}, {sp.latex(high)}]" for x, (low, high) in structure.scope.ranges.items()
    )
    rows = []
    for equation in structure.equations + structure.constraints:
        rows.append(f"{_equation_latex(equation, structure)} && {ranges}")
    for condition in structure.conditions:
        for equation in condition.equations:
            rows.append(f"{_equation_latex(equation, structure)} && {_place_latex(condition.place, structure)}")
    for name, value in parameters.items():
        if name not in structure.solver_parameters:
            rows.append(f"{sp.latex(sp.Symbol(name))} &= {value:g}")
    return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"


def _equation_latex(expression: sp.Expr, structure: Structure) -> str:
    jet_names = {jet: _jet_latex(jet, structure) for jet in expression.atoms(Jet) if any(jet.orders)}
    shown = expression.replace(HeldDerivative, lambda inner, x: sp.Derivative(inner, x, evaluate=False))
    return sp.latex(_make_readable(shown), symbol_names=jet_names) + " &= 0"


def _jet_latex(jet: Jet, structure: Structure) -> str:
    """Write a derivative of an unknown with subscripts, as in {u}_{x x}."""
    subscripts = []
    for x, order in zip(structure.coordinates, jet.orders, strict=True):
        subscripts += [sp.latex(x)] * order
    return f"{{{sp.latex(sp.Symbol(jet.unknown))}}}_{{{' '.join(subscripts)}}}"


def _place_latex(place: Place, structure: Structure) -> str:
    names = [rf"\text{{{name.replace('_', ' ')}}}" for name in place.names]
    fixed = [f"{sp.latex(structure.coordinates[axis])} = {sp.latex(value)}" for axis, value in place.fixed]
    return r",\ ".join([*names, *fixed, *map(sp.latex, place.narrowing)])

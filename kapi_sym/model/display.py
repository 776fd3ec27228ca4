"""A problem as it was understood, in plain text and in LaTeX."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from kapi_sym.language.calculus import Held, Jet, Total
from kapi_sym.model.domain.shapes import Shape
from kapi_sym.model.outputs import Output
from kapi_sym.model.structure import Structure


def readable(expression: sp.Expr) -> sp.Expr:
    """With long fractions as decimals, and the internal operators under their public names."""
    long = [n for n in expression.atoms(sp.Rational) if max(abs(n.p), n.q) > 20 and n.q > 1]
    # As symbols, because SymPy would start to evaluate round a float.
    decimals = {n: sp.sign(n) * sp.Symbol(f"{abs(float(n)):.15g}") for n in long}
    return expression.xreplace(decimals).replace(Held, sp.Function("diff")).replace(Total, sp.Function("integral"))


def equation_text(expression: sp.Expr) -> str:
    return f"{readable(expression)} = 0"


def _shape_text(shape: Shape) -> str:
    if shape.kind in ("-", "|", "&"):
        return "(" + f" {shape.kind} ".join(map(_shape_text, shape.parts)) + ")"
    return shape.kind + (str(shape.parts) if shape.parts else "")


def lines(title: str, structure: Structure, parameters: Mapping[str, Any]) -> list[str]:
    domain = structure.domain
    notes = dict.fromkeys(domain.periodic, " (periodic)") | {domain.time: " (time)"}
    ranges = [f"{domain.names[k]} in [{low}, {high}]{notes.get(k, '')}" for k, (low, high) in enumerate(domain.ranges)]
    given = [p for p in structure.parameters if p.name not in structure.found]
    values = [f"{p.name} = {parameters.get(p.name, '(to fit)')}" for p in given]
    sought = [f"{p.name} (from {parameters.get(p.name)})" for p in structure.constants]
    return [
        *([title] if title else []),
        f"unknowns: {', '.join(structure.unknowns)}",
        *([f"constants: {', '.join(sought)}"] if sought else []),
        *([f"eigenvalue: {structure.eigenvalue}"] if structure.eigenvalue else []),
        f"domain: {', '.join(ranges)}",
        *([f"system: {domain.system}"] if domain.system else []),
        *([f"region: {_shape_text(domain.region)}"] if domain.region else []),
        *([f"parameters: {', '.join(values)}"] if values else []),
        *(f"table {table!r}" for table in structure.scope.tables.values()),
        "equations:",
        *(f"  {equation_text(equation)}" for equation in structure.equations + structure.constraints),
        "conditions:",
        *(f"  {c.place.label(domain.names)}: {equation_text(e)}" for c in structure.conditions for e in c.equations),
    ]


def output_lines(outputs: Mapping[str, Output], structure: Structure) -> list[str]:
    names, lines = structure.domain.names, ["outputs:"] * bool(outputs)
    for name, each in outputs.items():
        place = f" {'at' if each.kind == 'value' else 'over'} {each.place.label(names)}" if each.place else ""
        time = "" if each.time is None else f" at {names[structure.domain.time or 0]} = {readable(each.time)}"
        lines.append(f"  {name}: the {each.kind} of {readable(each.expression)}{place}{time}")
    return lines


def latex(structure: Structure, parameters: Mapping[str, Any]) -> str:
    def subscripted(jet: Jet) -> str:
        along = [sp.latex(x) for x, order in zip(structure.coordinates, jet.orders, strict=True) for _ in range(order)]
        return f"{{{sp.latex(sp.Symbol(jet.unknown))}}}_{{{' '.join(along)}}}"

    def mathematics(expression: sp.Expr) -> str:
        names = {jet: subscripted(jet) for jet in expression.atoms(Jet) if any(jet.orders)}
        shown = expression.replace(Held, lambda inner, x: sp.Derivative(inner, x, evaluate=False))
        return sp.latex(readable(shown), symbol_names=names) + " &= 0"

    def where(place: Any) -> str:
        fixed = [f"{sp.latex(structure.coordinates[axis])} = {sp.latex(value)}" for axis, value in place.fixed]
        named = [rf"\text{{{name.replace('_', ' ')}}}" for name in place.names]
        return r",\ ".join([*named, *fixed, *map(sp.latex, place.narrowing)])

    ranges = r",\ ".join(
        rf"{sp.latex(x)} \in [{sp.latex(low)}, {sp.latex(high)}]" for x, (low, high) in structure.scope.ranges.items()
    )
    rows = [f"{mathematics(e)} && {ranges}" for e in structure.equations + structure.constraints]
    rows += [f"{mathematics(e)} && {where(c.place)}" for c in structure.conditions for e in c.equations]
    rows += [
        f"{sp.latex(sp.Symbol(name))} &= {value:g}" for name, value in parameters.items() if name not in structure.found
    ]
    return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"

"""A nonlocal term as functions: where it samples the unknowns, what it makes of them, and where that is not smooth."""

import functools

import sympy as sp

from kapi_sym.language.calculus import all_switches, jets_of, lagged, partial
from kapi_sym.language.nonlocal_terms import Along, Nonlocal, Over
from kapi_sym.language.numeric import Numeric
from kapi_sym.language.steep_functions import arguments_in
from kapi_sym.model.structure import Structure

_UNUSED = sp.Dummy("variable", real=True)


class Integrand:
    """Each function takes the coordinates, the variable of integration and the parameters; some then the samples."""

    def __init__(self, structure: Structure, term: Nonlocal) -> None:
        self.term, self.samples = term, term.samples
        body = term.body if isinstance(term, Along | Over) else term
        variable = term.variable if isinstance(term, Along) else _UNUSED
        known, symbols = [*structure.coordinates, variable, *structure.parameters], jets_of(body)
        marks = {node: sp.Dummy() for node in lagged(body)}
        back = {mark: node for node, mark in marks.items()}
        slopes = [partial(body.xreplace(marks), symbol).xreplace(back) for symbol in symbols]
        self.values, self.slopes = Numeric([*known, *symbols], [body]), Numeric([*known, *symbols], slopes)
        self.linear = not (jets_of(*slopes, *all_switches(body)) or marks)
        self.places = Numeric(known, [part for sample in self.samples for part in sample.place])
        self.axes = [k for k, x in enumerate(structure.coordinates) if x in term.depends_on]
        self.varies_in_time = structure.domain.time is not None and body.has(
            structure.coordinates[structure.domain.time]
        )
        self.limits = Numeric(known, term.limits if isinstance(term, Along) else [])
        # A kink or a narrow peak of the kernel lies where one of its arguments vanishes or is least.
        self.turns = [
            (Numeric(known, [root]), Numeric(known, [argument]))
            for argument in arguments_in((body,))
            if argument.has(variable) and not jets_of(argument)
            for root in _roots(argument, variable)
        ]


def _roots(argument: sp.Expr, variable: sp.Symbol) -> list[sp.Expr]:
    for function in (argument, partial(argument, variable)):
        slope = partial(function, variable)
        if slope != 0 and not slope.has(variable):
            return [-function.xreplace({variable: sp.S.Zero}) / slope]
    return []


integrand_of = functools.lru_cache(maxsize=256)(Integrand)

"""Syntax trees to SymPy expressions, under the names that a problem declares."""

import graphlib
import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from types import MappingProxyType
from typing import Any

import sympy as sp

from kapi_sym.current_budget import check_time
from kapi_sym.errors import KapiError, ProblemError, located, shorten, unknown_choice
from kapi_sym.language import algebra, limits
from kapi_sym.language.calculus import (
    FAR,
    INFINITY_NAMES,
    TIME_NAMES,
    Held,
    Jet,
    Normal,
    Total,
    differentiate,
    jets_of,
    opened,
    partial,
    sole_coordinate,
)
from kapi_sym.language.functions import ALIASES
from kapi_sym.language.nonlocal_terms import Along, as_terms, moved
from kapi_sym.language.numeric import constant
from kapi_sym.language.piecewise_conditions import by_branches
from kapi_sym.language.symbol_names import DummyNames
from kapi_sym.language.syntax import Tree
from kapi_sym.language.systems import System
from kapi_sym.language.tabulated import Table, restored_call
from kapi_sym.language.trees import CONSTANTS, to_tree
from kapi_sym.language.values import Value, by_component, condition_of, count_of, product_of, scalar, sum_of

_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATORS = ("diff", "laplacian", "grad", "div", "dot", "integral", "Piecewise", "delta")


class Scope:
    """The coordinates, unknowns, parameters and definitions of one problem."""

    def __init__(
        self,
        coordinates: Sequence[str],
        time: str | None,
        unknowns: Sequence[str],
        parameters: Mapping[str, bool],
        definitions: Mapping[str, object],
        real: bool,
        periodic: Sequence[str] = (),
        infinite: bool = False,
        system: str | None = None,
        tables: Mapping[str, Table] = MappingProxyType({}),
    ) -> None:
        """`parameters` says of each name whether it is real, and `real` says so of the unknowns."""
        self.coordinates = tuple(sp.Symbol(name, real=True) for name in coordinates)
        self.space = tuple(x for x in self.coordinates if x.name != time)
        self.normals = {x.name: Normal(f"n_{x.name}", real=True) for x in self.space}
        self.unknowns = {name: Jet(name, (0,) * len(coordinates), tuple(coordinates), real) for name in unknowns}
        self.parameters = {n: sp.Symbol(n, real=True) if is_real else sp.Symbol(n) for n, is_real in parameters.items()}
        self.parameters |= {FAR.name: FAR} if infinite else {}
        self.periodic, self.system = periodic, System(system, self.space, lambda value, x: self._diff(value, [x]))
        self.used: set[str] = set()  # the operators, and the products of E and I, that the text holds
        self._signatures: dict[str, list[Value]] = {}  # the order in which SymPy's unknowns take their arguments
        self.ranges: dict[sp.Symbol, tuple[sp.Expr, sp.Expr]] = {}
        self.tables, names = tables, [*coordinates, *unknowns, *parameters, *definitions, *tables]
        if len(set(names)) < len(names):
            repeated = next(name for k, name in enumerate(names) if name in names[:k])
            raise ProblemError(f"{shorten(repeated)} is declared twice; give each thing its own name")
        self.names: dict[str, Value] = {**{x.name: x for x in self.coordinates}, **self.unknowns, **self.parameters}
        self._defined, self._bound = set(definitions), list[sp.Symbol]()  # the last are variables of integration
        self._dummies, self._work = DummyNames(), algebra.DerivativeWork()
        self._gradients: dict[Value, sp.Expr] = {}  # what each gradient that was taken is the gradient of
        self.advected: list[sp.Expr] = []  # components of vectors that the text advects as scalars
        self._define(definitions)
        self.definitions = {name: self.names[name] for name in definitions}

    def _define(self, sources: Mapping[str, object]) -> None:
        trees = {}
        for name, source in sources.items():
            with located(f"definitions.{name}"):
                trees[name] = self._tree(source)
        declared = {*self.names, *self.tables, *trees}
        uses = {name: sorted(mentions(tree, declared) & trees.keys()) for name, tree in trees.items()}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as cycle:
            path = shorten(" -> ".join(reversed(cycle.args[1])))
            raise ProblemError(f"definitions: {path} is a cycle; define one of them without the others") from None
        for name in order:
            with located(f"definitions.{name}"):
                self.names[name] = self._guarded(trees[name])

    def value(self, source: object) -> Value:
        return self._guarded(self._tree(source))

    def _tree(self, source: object) -> Tree:
        """Begins the reading of one source."""
        self._dummies.require_distinct(source)
        self._work = algebra.DerivativeWork()
        return to_tree(source)

    def expression(self, source: object) -> sp.Expr:
        return scalar(self.value(source))

    def constant(self, source: object) -> sp.Expr:
        """An expression of parameters alone."""
        expression = self.expression(source)
        if varying := expression.free_symbols - set(self.parameters.values()):
            raise ProblemError(f"{shorten(expression)} depends on {min(map(str, varying))}; use numbers and parameters")
        return expression

    def equations(self, source: object) -> list[sp.Expr]:
        """Left minus right of an equation, or of each in a list; a vector equation gives one per component."""
        tree = self._tree(source)
        if tree[0] == "tuple":
            return [equation for part in tree[1:] for equation in self._sides(part)]
        return self._sides(tree)

    def _sides(self, tree: Tree) -> list[sp.Expr]:
        value = self._guarded(["sum", tree[1], ["negative", tree[2]]] if tree[0] == "equals" else tree)
        return [scalar(part) for part in (value if isinstance(value, tuple) else [value])]

    def _guarded(self, tree: Tree) -> Value:
        check_time()
        try:
            return self._build(tree)
        except KapiError:
            raise
        except RecursionError:
            raise ProblemError("nested deeper than the limit; flatten the expression") from None
        except Exception as cause:  # SymPy rejects ill-typed arguments with every kind of exception
            raise ProblemError(f"not a valid expression ({shorten(cause, 120)}); check its arguments") from None

    def _build(self, tree: Tree) -> Value:
        value = self._node(*tree)
        return value if isinstance(value, tuple) else algebra.checked(value)

    def _node(self, kind: str, *parts: Any) -> Value:
        match kind:
            case "number":
                return algebra.number(parts[0])
            case "constant":
                return CONSTANTS[parts[0]]
            case "name" | "symbol":
                return self._name(parts[0], CONSTANTS if kind == "name" else {})
            case "infinity":
                if FAR not in self.parameters.values():
                    raise ProblemError("inf is not finite; use a finite number, unless it is the end of a range")
                return FAR
            case "normal":
                return self.normals[parts[0]]
            case "jet":
                base = self.unknowns[parts[0]]
                return Jet(base.unknown, tuple(abs(int(o)) for o in parts[1]), base.coordinates, bool(base.is_real))
            case "elsewhere":
                return self._elsewhere(self._build(parts[0]), [self._build(part) for part in parts[1:]])
            case "table":
                return _looked_up(restored_call(parts[0], parts[1], scalar(self._build(parts[2]))))
            case "call" | "applied" if parts[0] in self.tables:
                if len(parts) != 2:
                    raise ProblemError(f"the table {parts[0]} takes one argument; write {parts[0]}(e)")
                return _looked_up(self.tables[parts[0]](scalar(self._build(parts[1]))))
            case "substituted":
                return self._substituted(parts[0], parts[1:])
            case "call" if parts[0] not in self.names and parts[0].rpartition("_")[0] in self.unknowns:
                return self._elsewhere(self._name(parts[0], {}), [self._build(part) for part in parts[1:]])
            case "call" | "builtin" if parts[0] == "integral" and (kind != "call" or parts[0] not in self.names):
                return self._integral(parts[1:])
            case "call" | "applied" if parts[0] in self.names:
                return self._applied(parts[0], [self._build(part) for part in parts[1:]], in_text=kind == "call")
            case "call" | "applied" | "builtin":
                return self._call(ALIASES.get(parts[0], parts[0]), parts[1:])
            case "compare":
                return _COMPARE[parts[0]](*(scalar(self._build(part)) for part in parts[1:]))
        values = [self._build(part) for part in parts]
        match kind:
            case "tuple":
                if count_of(tuple(values)) > 1000:
                    raise ProblemError("a vector passes the limit of 1000 components; shorten it")
                return tuple(values)
            case "sum":
                return sum_of(values)
            case "negative":
                return by_component(operator.neg, values[0])
            case "product":
                present = {symbol for value in values if isinstance(value, sp.Expr) for symbol in value.atoms()}
                for name, other in ("IE", "EI"):
                    if name not in self.names and CONSTANTS[name] in present and self.parameters.get(other) in present:
                        self.used.add(f"{other}*{name}")
                return product_of(values)
            case "power":
                return algebra.power(*map(scalar, values))
            case "equals":
                return sp.Eq(*map(scalar, values))
        return {"and": sp.And, "or": sp.Or, "not": sp.Not}[kind](*map(condition_of, values))

    def _name(self, name: str, constants: Mapping[str, Value]) -> Value:
        if name in self.names:
            return self.names[name]
        if name in self.tables:
            raise ProblemError(f"{name} is a table, and needs its argument; write {name}({self.coordinates[-1]})")
        if name in constants:
            return constants[name]
        if name in INFINITY_NAMES:
            return self._node("infinity")
        stem, _, suffix = name.rpartition("_")
        along = {x.name: x for x in self.coordinates}
        if stem == "n" and stem not in self.names and suffix in self.normals:
            return self.normals[suffix]
        if suffix and stem in self.names and stem not in self.parameters:
            letters = [suffix] if suffix in along else list(suffix)
            if len(letters) > limits.DERIVATIVE_ORDER:
                raise ProblemError(f"{shorten(name)} passes the limit of order {limits.DERIVATIVE_ORDER}; lower it")
            if all(letter in along or letter == "n" for letter in letters):
                value = self._diff(self.names[stem], [along[letter] for letter in letters if letter in along])
                order = 0 if "n" in along else letters.count("n")
                if order and isinstance(value, tuple) and self.system.angle:
                    raise self.system.refusal("a vector's normal derivative")
                return by_component(lambda part: self.system.along_normal(part, [*self.normals.values()], order), value)
        derivatives = [f"{u}_{x * k}" for u in self.unknowns for x in along for k in (1, 2)]
        choice = unknown_choice("name", name, self.names, [*derivatives, *constants])
        raise ProblemError(f"{choice}; correct it, or declare it among the parameters or definitions")

    def _applied(self, name: str, arguments: list[Value], in_text: bool) -> Value:
        named = name in self.unknowns or name not in self.parameters and self.names[name] not in self.coordinates
        if named and len(arguments) == len(self.coordinates) and set(arguments) == set(self.coordinates):
            usual = list(self.coordinates) if in_text else self._signatures.setdefault(name, arguments)
            ours, theirs = (
                [x for x in each if x in self.space and x.name not in TIME_NAMES] for each in (arguments, usual)
            )
            if (ours != theirs) if in_text else (arguments != usual):
                given, order = (f"{name}({', '.join(map(str, each))})" for each in (arguments, usual))
                raise ProblemError(
                    f"{given} is not {order}, and arguments cannot be swapped; write {order}, "
                    "or write the swapped function out under a name of its own"
                )
            return self.names[name]
        takes_place = name in self.unknowns or name in self._defined and len(arguments) == len(self.coordinates) > 1
        if takes_place or (name in self._defined and len(self.coordinates) == 1 and self._bound):
            if len(signature := self._signatures.get(name, [])) == len(arguments):
                arguments = [arguments[signature.index(x)] for x in self.coordinates]
            return self._elsewhere(scalar(self.names[name]), arguments)
        raise ProblemError(f"{shorten(name)} is a declared name, not a function; write {name}*(...) to multiply")

    def _elsewhere(self, value: sp.Expr, arguments: list[Value]) -> sp.Expr:
        """The time may be left out."""
        axes = self.space if len(arguments) == len(self.space) else self.coordinates
        if len(arguments) != len(axes):
            whole = ", ".join(x.name for x in self.coordinates)
            raise ProblemError(f"{shorten(value)} takes a value for each coordinate; write it alone, or with ({whole})")
        places = {x: place for x, place in zip(axes, map(scalar, arguments), strict=True) if place != x}
        return moved(value, places, self.coordinates) if places else value

    @contextmanager
    def _binding(self, tree: Tree) -> Iterator[sp.Symbol]:
        """A variable of integration. If it is a coordinate, the caller moves that to the symbol given."""
        if tree[0] not in ("name", "symbol"):
            raise ProblemError("the variable of an integral is a name; write integral(e, s, a, b)")
        if self.names.get(name := tree[1]) in self.coordinates:
            yield sp.Symbol(f"{name}'", real=True)
            return
        if name in self.names:
            raise ProblemError(f"{shorten(name)} is declared, so it cannot be an integral's variable; choose another")
        self.names[name] = sp.Symbol(name, real=True)
        self._bound.append(self.names[name])
        try:
            yield self.names[name]
        finally:
            del self.names[name], self._bound[-1]

    def _substituted(self, tree: Tree, pairs: Sequence[Tree]) -> sp.Expr:
        """SymPy's Subs, whose variable is a coordinate or stands for one."""
        with ExitStack() as bound:
            for _, variable, _ in pairs:
                bound.enter_context(self._binding(variable))
            places = {self._build(variable): scalar(self._build(place)) for _, variable, place in pairs}
            return moved(scalar(self._build(tree)), places, self.coordinates)

    def _integral(self, trees: Sequence[Tree]) -> sp.Expr:
        """Of the text's integral(e) and integral(e, s, a, b), or of SymPy's, which has tuples of limits."""
        self.used.add("integral")
        bounds = [tree[1:] for tree in trees[1:] if tree[0] == "tuple"] or [list(trees[1:])][: len(trees) > 1]
        if not trees or any(len(each) not in (1, 3) for each in bounds):
            raise ProblemError("wrong arguments for integral; the forms are integral(e) and integral(e, s, a, b)")
        limits = [tuple(scalar(self._build(end)) for end in each[1:]) for each in bounds]
        named = [self.names.get(each[0][1]) if each[0][0] in ("name", "symbol") else None for each in bounds]
        stated = {x: own or self.ranges.get(x) for x, own in zip(named, limits, strict=True)}
        if not bounds or stated == {x: self.ranges.get(x) for x in self.space}:
            # One with limits has no weight, in any system.
            return Total(scalar(self._build(trees[0])) / (self.system.measure if bounds else 1))
        if len(bounds) > 1 or not stated[named[0]]:
            raise ProblemError(
                "an integral runs over all of space, or over one variable between limits; write one such"
            )
        with self._binding(bounds[0][0]) as variable:
            places = {} if named[0] is None else {named[0]: variable}
            body = moved(scalar(self._build(trees[0])), places, self.coordinates)
        return Along(tuple(x.name for x in self.coordinates), body, variable, *stated[named[0]] or ())

    def _call(self, name: str, trees: Sequence[Tree]) -> Value:
        name = "delta" if name == "DiracDelta" else name
        if name not in _OPERATORS and name not in algebra.CALLABLE:
            raise ProblemError(unknown_choice("function", name, [*self.tables, *_OPERATORS, *algebra.CALLABLE]))
        arguments = [self._build(tree) for tree in trees]
        self.used.add(name)
        match name, arguments:
            case "delta", [argument, *order] if len(order) <= 1:
                x, load = self._delta(scalar(argument))
                slope = partial(argument, x)
                return self._diff(load, self._directions([x, *order]) if order else []) / slope ** (1 + sum(order))
            case "diff", [value, *along] if along:
                return self._diff(value, self._directions(along))
            case "grad", [value]:
                gradient = tuple(self.system.along(scalar(value), x) for x in self.space)
                self._gradients[gradient] = value
                return gradient
            case "laplacian", [value]:
                if isinstance(value, tuple) and self.system.name:
                    return self.system.vector_laplacian(self._components(value, name))
                return by_component(self.system.laplacian, value)
            case "div", [vector]:
                if self.system.name:
                    return self.system.divergence(self._components(vector, name))
                pairs = zip(self._vector(vector), self.space, strict=True)
                return sum_of([self._diff(component, [x]) for component, x in pairs])
            case "dot", [left, right]:
                self._note_advection(left, right)
                self._note_advection(right, left)
                return sum_of(
                    [product_of(list(pair)) for pair in zip(self._vector(left), self._vector(right), strict=True)]
                )
            case "Piecewise", [*pieces] if pieces and all(isinstance(p, tuple) and len(p) == 2 for p in pieces):
                return sp.Piecewise(
                    *((scalar(value), by_branches(condition_of(condition))) for value, condition in pieces)
                )
        if name in _OPERATORS:
            raise ProblemError(
                f"wrong arguments for {name}; the forms are diff(e, x, 2), laplacian(e), grad(e), div(v), dot(v, w), "
                "integral(e), delta(x - a) and Piecewise((a, x < 0.5), (b, True))"
            )
        return algebra.call(name, [scalar(argument) for argument in arguments])

    def _note_advection(self, velocity: Value, gradient: Value) -> None:
        """Record the `u` of `dot(velocity, grad(u))` if it is a component of that vector, or of a named one."""
        advected = self._gradients.get(gradient)
        if advected is None or velocity in self._gradients or not jets_of(advected):
            return
        vectors = [each for each in (velocity, *self.names.values()) if isinstance(each, tuple)]
        if any(advected in vector for vector in vectors):
            self.advected.append(advected)

    def _delta(self, argument: sp.Expr) -> tuple[sp.Symbol, sp.Expr]:
        x = sole_coordinate(argument, self.coordinates)
        if x is None or partial(argument, x).has(x) or any(f.has(x) for f in argument.atoms(sp.Function)):
            raise ProblemError(
                f"delta({argument}) is not a point load at a fixed place; write delta(x - a), or a narrow Gaussian"
            )
        return x, Held(algebra.call("Heaviside", [argument]), x)

    def _vector(self, value: Value) -> tuple[Value, ...]:
        vector = value if isinstance(value, tuple) else (value,)
        if len(vector) != len(self.space):
            raise ProblemError(
                f"a vector needs {len(self.space)} components, not {len(vector)}; write (a, b) or grad(e)"
            )
        return vector

    def _components(self, value: Value, operator: str) -> list[sp.Expr]:
        if any(isinstance(part, tuple) for part in self._vector(value)):
            raise self.system.refusal(f"{operator} of a tensor")
        return list(map(scalar, self._vector(value)))

    def _directions(self, arguments: list[Value]) -> list[sp.Symbol]:
        directions: list[sp.Symbol] = []
        for argument in (part for a in arguments for part in (a if isinstance(a, tuple) else [a])):
            if argument in self.coordinates or argument in self._bound:
                directions.append(argument)
            elif directions and argument.is_Integer and argument >= 0:
                directions += [directions.pop()] * int(min(argument, limits.DERIVATIVE_ORDER + 1))
            else:
                raise ProblemError(unknown_choice("coordinate", argument, [x.name for x in self.coordinates]))
        if len(directions) > limits.DERIVATIVE_ORDER:
            raise ProblemError(f"a derivative passes the limit of order {limits.DERIVATIVE_ORDER}; lower it")
        return directions

    def _diff(self, value: Value, directions: list[sp.Symbol]) -> Value:
        if isinstance(value, tuple):
            if self.system.angle in directions:
                raise self.system.refusal(f"a vector's derivative along {self.system.angle}")
            return tuple(self._diff(component, directions) for component in value)
        for x in directions:
            value = as_terms(scalar(value), self.coordinates, self.space)
            value = moved(value, {}, self.coordinates) if x in self._bound else value
            derivative = algebra.checked(differentiate(value, x, self.coordinates, x.name in self.periodic))
            self._work.add(value, opened(derivative))
            value = derivative
        return value


def mentions(tree: Tree, names: Collection[str]) -> set[str]:
    """Those of the declared `names` that a tree uses. Only a name that is not declared is read as a derivative."""
    found = {name for part in tree[1:] if isinstance(part, list) and part for name in mentions(part, names)}
    if tree[0] in ("name", "symbol", "call", "applied"):
        found |= {tree[1]} if tree[1] in names else {tree[1].rpartition("_")[0]}.intersection(names)
    return found


def _looked_up(call: sp.Expr) -> sp.Expr:
    (argument,), table = call.args, call.table
    if argument.is_number and not table.admits(constant(argument, {}).real):
        raise ProblemError(f'{call} is beyond the rows of {table!r}; add rows, or set outside = "hold"')
    return call

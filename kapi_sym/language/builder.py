"""Builds a SymPy expression from a syntax tree, by a recursive walk that resolves each name and call.

`syntax.py` lists the kinds of tree node. The same spelling can mean several things, and a declared name always takes
precedence over a built-in one. For example, `f(a)` may be a table lookup, an unknown or a definition evaluated at
another point, an operator, or a built-in function. Other modules use this class through its subclass `scope.Scope`.
"""

import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import sympy as sp

from kapi_sym.errors import ProblemError, describe_unknown_choice, shorten
from kapi_sym.language import algebra, limits
from kapi_sym.language.algebra import Value, as_condition, as_scalar
from kapi_sym.language.branches import split_piecewise_comparisons
from kapi_sym.language.calculus import FAR_END, INFINITY_NAMES, TIME_NAMES, Jet, Normal, TotalIntegral, jets_of
from kapi_sym.language.functions import ALIASES
from kapi_sym.language.nonlocal_terms import AxisIntegral, substitute_coordinates
from kapi_sym.language.numeric import evaluate_constant
from kapi_sym.language.operators import Operators
from kapi_sym.language.syntax import Tree
from kapi_sym.language.tabulated import Table, restore_lookup
from kapi_sym.language.trees import CONSTANTS
from kapi_sym.unsupported import Unsupported, refusal

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONNECTIVES = {"and": sp.And, "or": sp.Or, "not": sp.Not}
_OPERATOR_NAMES = ("diff", "laplacian", "grad", "div", "dot", "integral", "Piecewise", "delta")


class ExpressionBuilder:
    """Holds the symbols that a problem declares, and builds expressions of them.

    Attributes:
        coordinates: The symbols of all the coordinates, including time.
        space: The symbols of the spatial coordinates.
        normals: The components of the outward normal, by the name of the spatial coordinate.
        unknowns: The undifferentiated jet of each unknown, by name.
        parameters: The symbol of each parameter, by name. On an infinite range they include the cut-off `FAR_END`.
        names: The value of every declared name except those of the tables.
        ranges: The two ends of each coordinate's range. The caller fills this in once it has read the domain.
        used: The names of the operators and functions that were called, and "E*I" or "I*E" if that product is
            suspect. `model/ambiguities.py` bases its notes on this and on `advected`.
        advected: The components of vectors that were advected as if they were scalars.
    """

    def __init__(
        self,
        coordinates: Sequence[str],
        time: str | None,
        unknowns: Sequence[str],
        parameters: Mapping[str, bool],
        definition_names: Collection[str],
        real: bool,
        periodic: Sequence[str],
        infinite: bool,
        system: str | None,
        tables: Mapping[str, Table],
    ) -> None:
        """Create the declared symbols. `Scope.__init__` describes the arguments."""
        self.coordinates = tuple(sp.Symbol(name, real=True) for name in coordinates)
        self.space = tuple(x for x in self.coordinates if x.name != time)
        self.normals = {x.name: Normal(f"n_{x.name}", real=True) for x in self.space}
        self.unknowns = {name: Jet(name, (0,) * len(coordinates), tuple(coordinates), real) for name in unknowns}
        self.parameters = {
            name: sp.Symbol(name, real=True) if is_real else sp.Symbol(name) for name, is_real in parameters.items()
        }
        if infinite:
            self.parameters[FAR_END.name] = FAR_END
        self.periodic = periodic
        self.tables = tables
        self.names: dict[str, Value] = {**{x.name: x for x in self.coordinates}, **self.unknowns, **self.parameters}
        self.ranges: dict[sp.Symbol, tuple[sp.Expr, sp.Expr]] = {}
        self.used: set[str] = set()
        self.advected: list[sp.Expr] = []
        self._operators = Operators(self.coordinates, self.space, periodic, system)
        self.system = self._operators.system
        self._definition_names = set(definition_names)
        # A SymPy function such as u(y, x) may list the coordinates in any order. Its first use fixes that order.
        self._argument_orders: dict[str, list[Value]] = {}
        self._gradient_arguments: dict[Value, sp.Expr] = {}  # This maps each grad(e) that was built to its e.

    def _build(self, tree: Tree) -> Value:
        """Return the value of a tree, after checking it against the limits on size."""
        value = self._build_node(*tree)
        return value if isinstance(value, tuple) else algebra.check_size(value)

    def _build_scalar(self, tree: Tree) -> sp.Expr:
        return as_scalar(self._build(tree))

    def _build_node(self, kind: str, *parts: Any) -> Value:
        """Return the value of the tree `[kind, *parts]`."""
        match kind:
            case "number":
                return algebra.parse_number(parts[0])
            case "constant":
                return CONSTANTS[parts[0]]
            case "name":
                return self._resolve_name(parts[0], CONSTANTS)
            case "symbol":  # A SymPy symbol that is named E or pi is not the constant of that name.
                return self._resolve_name(parts[0], {})
            case "infinity":
                return self._far_end()
            case "normal":
                return self.normals[parts[0]]
            case "jet":
                base = self.unknowns[parts[0]]
                orders = tuple(abs(int(order)) for order in parts[1])
                return Jet(base.unknown, orders, base.coordinates, bool(base.is_real))
            case "elsewhere":
                return self._at_point(self._build(parts[0]), [self._build(part) for part in parts[1:]])
            case "table":
                return _check_table_range(restore_lookup(parts[0], parts[1], self._build_scalar(parts[2])))
            case "substituted":
                return self._build_substitution(parts[0], parts[1:])
            case "call" | "applied" | "builtin":
                return self._build_call(kind, parts[0], parts[1:])
            case "compare":
                return _COMPARISONS[parts[0]](*map(self._build_scalar, parts[1:]))
        return self._combine(kind, [self._build(part) for part in parts])

    def _combine(self, kind: str, operands: list[Value]) -> Value:
        """Return the result of an arithmetic or logical operation on values that are already built."""
        match kind:
            case "tuple":
                return algebra.make_vector(operands)
            case "sum":
                return algebra.add(operands)
            case "negative":
                return algebra.map_components(operator.neg, operands[0])
            case "product":
                self._note_product_of_e_and_i(operands)
                return algebra.multiply(operands)
            case "power":
                return algebra.power(*map(as_scalar, operands))
            case "equals":
                return sp.Eq(*map(as_scalar, operands))
        return _CONNECTIVES[kind](*map(as_condition, operands))

    def _far_end(self) -> sp.Symbol:
        """Return the symbol that `inf` stands for, or raise a `ProblemError` if no range is infinite."""
        if FAR_END not in self.parameters.values():
            raise ProblemError("inf is not finite; use a finite number, unless it is the end of a range")
        return FAR_END

    def _resolve_name(self, name: str, constants: Mapping[str, Value]) -> Value:
        """Return the value of a declared name, one of `constants`, `inf`, a normal `n_x` or a derivative `u_xy`."""
        if name in self.names:
            return self.names[name]
        if name in self.tables:
            raise ProblemError(f"{name} is a table, and needs its argument; write {name}({self.coordinates[-1]})")
        if name in constants:
            return constants[name]
        if name in INFINITY_NAMES:
            return self._far_end()
        stem, _, suffix = name.rpartition("_")
        if stem == "n" and stem not in self.names and suffix in self.normals:
            return self.normals[suffix]
        if suffix and stem in self.names and stem not in self.parameters:
            derivative = self._subscript_derivative(stem, suffix)
            if derivative is not None:
                return derivative
        derivatives = [f"{u}_{x.name * order}" for u in self.unknowns for x in self.coordinates for order in (1, 2)]
        message = describe_unknown_choice("name", name, self.names, [*derivatives, *constants])
        raise ProblemError(f"{message}; correct it, or declare it among the parameters or definitions")

    def _subscript_derivative(self, stem: str, suffix: str) -> Value | None:
        """Return the derivative that `stem_suffix` denotes, or None if the suffix does not spell a derivative.

        The suffix is the name of one coordinate, or a string of one-letter names. The letter n stands for the normal
        direction, unless it is the name of a coordinate.
        """
        coordinates = {x.name: x for x in self.coordinates}
        letters = [suffix] if suffix in coordinates else list(suffix)
        if len(letters) > limits.DERIVATIVE_ORDER:
            name = shorten(f"{stem}_{suffix}")
            raise ProblemError(f"{name} exceeds the limit of order {limits.DERIVATIVE_ORDER}; lower it")
        if not all(letter in coordinates or letter == "n" for letter in letters):
            return None
        directions = [coordinates[letter] for letter in letters if letter in coordinates]
        value = self._operators.diff(self.names[stem], directions)
        normal_order = len(letters) - len(directions)
        return self._operators.normal_derivative(value, list(self.normals.values()), normal_order)

    def _build_call(self, kind: str, name: str, trees: Sequence[Tree]) -> Value:
        """Return the value of `name(*trees)`.

        The `kind` is "call" for text, "applied" for an undefined SymPy function, and "builtin" for any other SymPy
        function. A "builtin" never refers to a declared name.
        """
        may_be_declared = kind != "builtin"
        if may_be_declared and name in self.tables:
            if len(trees) != 1:
                raise ProblemError(f"the table {name} takes one argument; write {name}(e)")
            return _check_table_range(self.tables[name](self._build_scalar(trees[0])))
        if may_be_declared and name in self.names:
            return self._call_declared(name, [self._build(tree) for tree in trees], in_text=kind == "call")
        if kind == "call" and name.rpartition("_")[0] in self.unknowns:  # An example is u_x(0).
            return self._at_point(self._resolve_name(name, {}), [self._build(tree) for tree in trees])
        if kind != "applied" and name == "integral":
            return self._build_integral(trees)
        name = "delta" if name == "DiracDelta" else ALIASES.get(name, name)
        if name not in _OPERATOR_NAMES and name not in algebra.FUNCTION_NAMES:
            raise ProblemError(
                describe_unknown_choice("function", name, [*self.tables, *_OPERATOR_NAMES, *algebra.FUNCTION_NAMES])
            )
        arguments = [self._build(tree) for tree in trees]
        self.used.add(name)
        if name in _OPERATOR_NAMES:
            return self._apply_operator(name, arguments)
        return algebra.call(name, [as_scalar(argument) for argument in arguments])

    def _apply_operator(self, name: str, arguments: list[Value]) -> Value:
        """Return the result of one of `_OPERATOR_NAMES`, or raise a `ProblemError` if the arguments do not fit it."""
        match name, arguments:
            case "delta", [_] | [_, _]:
                return self._operators.delta(*arguments)
            case "diff", [value, *directions] if directions:
                return self._operators.diff(value, self._operators.parse_directions(directions))
            case "grad", [value]:
                gradient = self._operators.gradient(value)
                self._gradient_arguments[gradient] = value
                return gradient
            case "laplacian", [value]:
                return self._operators.laplacian(value)
            case "div", [vector]:
                return self._operators.divergence(vector)
            case "dot", [left, right]:
                self._note_advection(left, right)
                self._note_advection(right, left)
                return self._operators.dot(left, right)
            case "Piecewise", [_, *_] if all(isinstance(pair, tuple) and len(pair) == 2 for pair in arguments):
                branches = [
                    (as_scalar(value), split_piecewise_comparisons(as_condition(condition)))
                    for value, condition in arguments
                ]
                return sp.Piecewise(*branches)
        raise ProblemError(
            f"wrong arguments for {name}; the forms are diff(e, x, 2), laplacian(e), grad(e), div(v), dot(v, w), "
            "integral(e), delta(x - a) and Piecewise((a, x < 0.5), (b, True))"
        )

    def _call_declared(self, name: str, arguments: list[Value], in_text: bool) -> Value:
        """Return the value of a declared name that is written with arguments, such as u(x, t) or u(x/2, t)."""
        is_function = name in self.unknowns or (
            name not in self.parameters and self.names[name] not in self.coordinates
        )
        has_all_arguments = len(arguments) == len(self.coordinates)
        if is_function and has_all_arguments and set(arguments) == set(self.coordinates):
            self._require_usual_order(name, arguments, in_text)
            return self.names[name]
        if len(self.coordinates) == 1:
            # Here k(1 + x) could be a product that lacks its *, so it is a call only inside an integral.
            definition_is_callable = bool(self._operators.integration_variables)
        else:
            definition_is_callable = has_all_arguments and len(self.coordinates) > 1
        if name in self.unknowns or (name in self._definition_names and definition_is_callable):
            order = self._argument_orders.get(name, [])
            if len(order) == len(arguments):
                arguments = [arguments[order.index(x)] for x in self.coordinates]
            return self._at_point(as_scalar(self.names[name]), arguments)
        raise ProblemError(f"{shorten(name)} is a declared name, not a function; write {name}*(...) to multiply")

    def _require_usual_order(self, name: str, arguments: list[Value], in_text: bool) -> None:
        """Refuse a call such as u(y, x), whose arguments are the coordinates in a different order than usual.

        In text, the spatial coordinates must be in the domain's order, and time may stand anywhere. In SymPy, every
        call must have the order of the first one.
        """

        def without_time(symbols: list[Value]) -> list[Value]:
            return [x for x in symbols if x in self.space and x.name not in TIME_NAMES]

        if in_text:
            usual = list(self.coordinates)
            is_swapped = without_time(arguments) != without_time(usual)
        else:
            usual = self._argument_orders.setdefault(name, arguments)
            is_swapped = arguments != usual
        if is_swapped:
            given = f"{name}({', '.join(map(str, arguments))})"
            expected = f"{name}({', '.join(map(str, usual))})"
            raise ProblemError(
                f"{given} is not {expected}, and arguments cannot be swapped; write {expected}, "
                "or write the swapped function out under a name of its own"
            )

    def _at_point(self, value: sp.Expr, arguments: list[Value]) -> sp.Expr:
        """Return `value` evaluated at the point whose coordinates are `arguments`. The time may be left out."""
        axes = self.space if len(arguments) == len(self.space) else self.coordinates
        if len(arguments) != len(axes):
            names = ", ".join(x.name for x in self.coordinates)
            raise ProblemError(f"{shorten(value)} takes a value for each coordinate; write it alone, or with ({names})")
        changes = {x: argument for x, argument in zip(axes, map(as_scalar, arguments), strict=True) if argument != x}
        return substitute_coordinates(value, changes, self.coordinates) if changes else value

    @contextmanager
    def _bind_variable(self, tree: Tree) -> Iterator[sp.Symbol]:
        """Declare the variable of an integral or a substitution for the duration of the block, and yield its symbol.

        If the variable is a coordinate x, nothing is declared and a new symbol x' is yielded. The caller then
        substitutes x' for x.
        """
        if tree[0] not in ("name", "symbol"):
            raise ProblemError("the variable of an integral is a name; write integral(e, s, a, b)")
        name = tree[1]
        if self.names.get(name) in self.coordinates:
            yield sp.Symbol(f"{name}'", real=True)
            return
        if name in self.names:
            raise ProblemError(f"{shorten(name)} is declared, so it cannot be an integral's variable; choose another")
        variable = sp.Symbol(name, real=True)
        self.names[name] = variable
        self._operators.integration_variables.append(variable)
        try:
            yield variable
        finally:
            del self.names[name]
            self._operators.integration_variables.pop()

    def _build_substitution(self, body: Tree, pairs: Sequence[Tree]) -> sp.Expr:
        """Return the value of SymPy's `Subs`. Each pair is a tuple node that holds a variable and its value."""
        with ExitStack() as bindings:
            for _, variable, _ in pairs:
                bindings.enter_context(self._bind_variable(variable))
            changes = {self._build(variable): self._build_scalar(value) for _, variable, value in pairs}
            return substitute_coordinates(self._build_scalar(body), changes, self.coordinates)

    def _build_integral(self, trees: Sequence[Tree]) -> sp.Expr:
        """Return an integral over all of space, or over one variable between limits.

        The arguments are (e) or (e, s, a, b) in text, and (e, (s, a, b), ...) from SymPy. If the variable is a
        coordinate, its limits may be left out, and are then the ends of its range.
        """
        self.used.add("integral")
        clauses = _integration_clauses(trees)
        if not clauses:
            return TotalIntegral(self._build_scalar(trees[0]))
        ends_by_variable = {}  # The key is None for a variable that is not a declared name.
        for variable_tree, *end_trees in clauses:
            is_name = variable_tree[0] in ("name", "symbol")
            declared = self.names.get(variable_tree[1]) if is_name else None
            ends_by_variable[declared] = tuple(map(self._build_scalar, end_trees)) or self.ranges.get(declared)
        if ends_by_variable == {x: self.ranges.get(x) for x in self.space}:
            # An integral with explicit variables has no volume element, so cancel the one that `TotalIntegral` implies.
            return TotalIntegral(self._build_scalar(trees[0]) / self.system.measure)
        declared, ends = next(iter(ends_by_variable.items()))
        if len(clauses) > 1:
            raise ProblemError(refusal(Unsupported.PARTIAL_MULTIPLE_INTEGRAL))
        if not ends:
            raise ProblemError("the variable of an integral needs limits; write integral(e) or integral(e, s, a, b)")
        with self._bind_variable(clauses[0][0]) as variable:
            changes = {} if declared is None else {declared: variable}
            body = substitute_coordinates(self._build_scalar(trees[0]), changes, self.coordinates)
        return AxisIntegral(tuple(x.name for x in self.coordinates), body, variable, *ends)

    def _note_product_of_e_and_i(self, factors: list[Value]) -> None:
        """Record in `used` a product of E and I in which one is a parameter and the other is the built-in constant.

        The user probably meant a bending stiffness, and forgot to declare one of the two.
        """
        atoms = {atom for factor in factors if isinstance(factor, sp.Expr) for atom in factor.atoms()}
        for built_in, declared in (("I", "E"), ("E", "I")):
            if built_in not in self.names and CONSTANTS[built_in] in atoms and self.parameters.get(declared) in atoms:
                self.used.add(f"{declared}*{built_in}")

    def _note_advection(self, velocity: Value, gradient: Value) -> None:
        """Record in `advected` the u of dot(velocity, grad(u)), if u is a component of `velocity` or of a named vector.

        In curvilinear coordinates, the advection of a vector has curvature terms that this product lacks.
        """
        scalar = self._gradient_arguments.get(gradient)
        if scalar is None or velocity in self._gradient_arguments or not jets_of(scalar):
            return
        vectors = [value for value in (velocity, *self.names.values()) if isinstance(value, tuple)]
        if any(scalar in vector for vector in vectors):
            self.advected.append(scalar)


def _integration_clauses(trees: Sequence[Tree]) -> list[list[Tree]]:
    """Return [variable] or [variable, lower limit, upper limit] for each variable in the arguments of an integral."""
    clauses = [tree[1:] for tree in trees[1:] if tree[0] == "tuple"]
    if not clauses and len(trees) > 1:
        clauses = [list(trees[1:])]
    if not trees or any(len(clause) not in (1, 3) for clause in clauses):
        raise ProblemError("wrong arguments for integral; the forms are integral(e) and integral(e, s, a, b)")
    return clauses


def _check_table_range(lookup: sp.Expr) -> sp.Expr:
    """Return a table lookup unchanged, or raise a `ProblemError` if its argument is a number that the table refuses."""
    (argument,) = lookup.args
    if argument.is_number and not lookup.table.admits(evaluate_constant(argument, {}).real):
        raise ProblemError(f'{lookup} is beyond the rows of {lookup.table!r}; add rows, or set outside = "hold"')
    return lookup

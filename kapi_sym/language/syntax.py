"""Parses text into a syntax tree, by recursive descent. Nothing is evaluated, and only this grammar is accepted:

    items       = [equation {"," equation} [","]]
    equation    = disjunction [("=" | "==") disjunction]
    disjunction = conjunction {("|" | "or") conjunction}
    conjunction = comparison {("&" | "and") comparison}
    comparison  = sum {("<" | "<=" | ">" | ">=") sum}
    sum         = product {("+" | "-") product}
    product     = unary {("*" | "/") unary}
    unary       = ("-" | "+" | "~") unary | atom [("**" | "^") unary]
    atom        = number | name | name "(" items ")" | "(" items ")" | "[" items "]"

A tree is a list `[kind, *parts]`, whose parts are strings or trees. For example, "2*u" gives
`["product", ["number", "2"], ["name", "u"]]`. Trees can be written as JSON, so expressions are also stored as trees.

The parser makes these kinds of node: number, name, call, tuple, sum, negative, product, power, compare, equals, and,
or, not. `trees.py` lists the further kinds that come from SymPy objects.
"""

import re
from typing import Any, NamedTuple

from kapi_sym.errors import ProblemError, shorten
from kapi_sym.language import limits

Tree = list[Any]

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|<=|>=|==|[-+*/^(),\[\]<>=&|~])|(?P<other>\S))"
)
# Typographic signs, as in text that is pasted from a document, are replaced by their ASCII forms.
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "²": "2", "³": "3"})
# A run of superscripts is one exponent, as in 10²³.
_SUPERSCRIPTS = re.compile("[²³]+")
_COMPARISONS = ("<", "<=", ">", ">=")


def parse(text: str) -> Tree:
    """Return the tree of an expression, an equation, or a comma-separated list of them."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ProblemError(
            f"the text is longer than the limit of {limits.EXPRESSION_CHARACTERS} characters; shorten it"
        )
    parser = _Parser(_SUPERSCRIPTS.sub(r"**\g<0>", text).translate(_TYPOGRAPHY).rstrip())
    items = parser.parse_items(closer="")
    if not items:
        raise ProblemError("the text is empty; write an expression")
    # "u = 0,2*v = 1" is accepted as two equations, but "u = 0,5" probably has a decimal comma.
    if parser.decimal_comma and any(item[0] != "equals" for item in items):
        raise ProblemError(
            f"the comma in {shorten(parser.decimal_comma)} starts a new item; for a decimal comma write a point, "
            "and otherwise put a space after it"
        )
    return _join("tuple", items)


class _Token(NamedTuple):
    kind: str  # This is the name of a group in `_TOKEN`, or "end" for the empty token that ends the text.
    text: str
    end: int  # This is the index just past the token's last character.


class _Parser:
    """Parses one text. Each `parse_` method consumes the rule of that name in the grammar, and returns its tree.

    Attributes:
        position: The index of the next token.
        depth: The current depth of recursion, which is limited.
        decimal_comma: The last text such as "0,5" that was met outside all brackets, or "" if there was none.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(match.lastgroup or "", match.group().strip(), match.end()) for match in _TOKEN.finditer(text)
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = 0
        self.depth = 0
        self.decimal_comma = ""

    def accept(self, *choices: str) -> str | None:
        """Consume the next token and return its text if that is one of the choices. Otherwise return None."""
        text = self.tokens[self.position].text
        if text not in choices:
            return None
        self.position += 1
        return text

    def unexpected_token_error(self, remedy: str) -> ProblemError:
        """Return the error to raise when the next token does not fit the grammar."""
        token = self.tokens[self.position]
        if token.text == "%":
            remedy = "write 5/100 for five per cent, or Mod(a, b) for a remainder"
        if token.kind == "end":
            found = "end of text"
        else:
            found = f"{shorten(token.text)} at character {token.end - len(token.text) + 1}"
        return ProblemError(f"unexpected {found} in {shorten(self.text)}; {remedy}")

    def parse_items(self, closer: str) -> list[Tree]:
        """Parse a comma-separated list, and consume its closing bracket. The `closer` "" is the end of the text."""
        items = []
        while self.accept(closer) is None:
            items.append(self.parse_equation())
            token = self.tokens[self.position]
            if not closer and token.text == ",":
                self._note_decimal_comma()
            if self.accept(",") or token.text == closer:
                continue
            if token.kind in ("name", "number") or token.text == "(":
                raise self.unexpected_token_error("write * for multiplication")
            if token.kind == "end":
                raise self.unexpected_token_error(f"add the missing '{closer}'")
            raise self.unexpected_token_error("use only numbers, names, + - * / ** ^, brackets, comparisons and one =")
        return items

    def _note_decimal_comma(self) -> None:
        """Record the next token, which is a comma, if it follows a number and has a digit directly on each side."""
        before, comma, after = self.tokens[self.position - 1 : self.position + 2]
        if before.kind == "number" and re.fullmatch(r"\d,\d", self.text[comma.end - 2 : comma.end + 1]):
            self.decimal_comma = f"{before.text},{after.text}"

    def parse_equation(self) -> Tree:
        left = self.parse_disjunction()
        if self.accept("=", "=="):
            return ["equals", left, self.parse_disjunction()]
        return left

    def parse_disjunction(self) -> Tree:
        parts = [self.parse_conjunction()]
        while self.accept("|", "or"):
            parts.append(self.parse_conjunction())
        return _join("or", parts)

    def parse_conjunction(self) -> Tree:
        parts = [self.parse_comparison()]
        while self.accept("&", "and"):
            parts.append(self.parse_comparison())
        return _join("and", parts)

    def parse_comparison(self) -> Tree:
        """Parse a sum or a chain of comparisons. As in Python, a < x < b means a < x and x < b."""
        left = self.parse_sum()
        comparisons = []
        while sign := self.accept(*_COMPARISONS):
            right = self.parse_sum()
            comparisons.append(["compare", sign, left, right])
            left = right
        return _join("and", comparisons) if comparisons else left

    def parse_sum(self) -> Tree:
        terms = [self.parse_product()]
        while sign := self.accept("+", "-"):
            term = self.parse_product()
            terms.append(term if sign == "+" else ["negative", term])
        return _join("sum", terms)

    def parse_product(self) -> Tree:
        factors = [self.parse_unary()]
        while sign := self.accept("*", "/"):
            factor = self.parse_unary()
            factors.append(factor if sign == "*" else ["power", factor, ["number", "-1"]])
        return _join("product", factors)

    def parse_unary(self) -> Tree:
        """Parse a signed factor or a power. Every recursion goes through here, so the depth is checked here."""
        self.depth += 1
        if self.depth > limits.NESTING:
            raise ProblemError(f"the expression is nested deeper than the limit of {limits.NESTING} levels; flatten it")
        if self.accept("+"):
            tree = self.parse_unary()
        elif self.accept("-"):
            tree = ["negative", self.parse_unary()]
        elif self.accept("~"):
            tree = ["not", self.parse_unary()]
        else:
            tree = self.parse_atom()
            if self.accept("**", "^"):
                tree = ["power", tree, self.parse_unary()]
        self.depth -= 1
        return tree

    def parse_atom(self) -> Tree:
        """Parse a number, a name, a call or a bracket. Square brackets make a vector even of one item."""
        if self.accept("("):
            return _join("tuple", self.parse_items(")"))
        if self.accept("["):
            return ["tuple", *self.parse_items("]")]
        token = self.tokens[self.position]
        if token.kind not in ("number", "name"):
            raise self.unexpected_token_error("a number, a name or '(' belongs here")
        self.position += 1
        if token.kind == "name" and self.accept("("):
            return ["call", token.text, *self.parse_items(")")]
        return [token.kind, token.text]


def _join(kind: str, parts: list[Tree]) -> Tree:
    """Return a node of the given kind that holds the parts, or the part itself if there is only one."""
    return parts[0] if len(parts) == 1 else [kind, *parts]

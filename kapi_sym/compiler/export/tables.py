"""Writes a problem's tabulated functions into exported code, as piecewise polynomials.

A function with n knots has n + 1 pieces. Piece p begins at knot p - 1, and its value is

    sum_k coefficients[k, p] * (x - knots[p - 1])**k.

Piece 0 lies below all the knots, and is expanded about the first knot.
"""

import textwrap
from collections.abc import Sequence

from kapi_sym.arrays import Array
from kapi_sym.language.tabulated import Lookup

# Lists of numbers are wrapped to this many characters, not counting their indent.
_LINE_WIDTH = 112

_PYTHON_EVALUATOR = '''
def _tabulated(knots, coefficients):
    """Return a piecewise polynomial function. `coefficients` is (power, piece), with the lowest power first.

    Each piece is a polynomial in the distance from the knot where it begins. Piece 0 lies below all the knots, and
    uses the distance from the first.
    """
    knots = np.array(knots)
    coefficients = np.reshape(coefficients, (-1, len(knots) + 1))

    def function(x):
        piece = np.searchsorted(knots, np.real(x), side="right")
        offset = np.real(x) - knots[np.maximum(piece - 1, 0)]
        return sum(row[piece] * offset**power for power, row in enumerate(coefficients))

    return function

'''

_C_EVALUATOR = """\
/* Evaluate a piecewise polynomial with count knots. coefficients is (power, piece), with the lowest power first.
 * Each piece is a polynomial in the distance from the knot where it begins. Piece 0 lies below all the knots, and
 * uses the distance from the first. */
static double tabulated(double x, size_t count, const double *knots, int terms, const double *coefficients)
{
    size_t piece = 0, above = count;
    while (piece < above) {
        const size_t middle = (piece + above)/2;
        if (knots[middle] <= x)
            piece = middle + 1;
        else
            above = middle;
    }
    const double offset = x - knots[piece ? piece - 1 : 0];
    double value = 0.0*x;
    while (terms--)
        value = value*offset + coefficients[terms*(count + 1) + piece];
    return value;
}

"""


def _format_numbers(values: Array) -> str:
    """Return an array's entries in full precision, separated by commas, on indented lines."""
    text = ", ".join(map(repr, values.ravel().tolist()))
    lines = textwrap.wrap(text, _LINE_WIDTH, break_on_hyphens=False)  # A hyphen may be the sign of an exponent.
    return "\n" + "".join(f"    {line}\n" for line in lines)


def python_tables(functions: Sequence[type[Lookup]]) -> str:
    """Return Python source that defines each tabulated function under its name."""
    source = _PYTHON_EVALUATOR
    for function in functions:
        knots, coefficients = function.pieces
        source += f"\n{function.__name__} = _tabulated([{_format_numbers(knots)}], [{_format_numbers(coefficients)}])\n"
    return source


def c_tables(functions: Sequence[type[Lookup]]) -> str:
    """Return C source that defines each tabulated function as a macro of its name. With no functions it is empty."""
    if not functions:
        return ""
    source = _C_EVALUATOR
    for function in functions:
        name = function.__name__
        knots, coefficients = function.pieces
        source += (
            f"static const double {name}_knots[] = {{{_format_numbers(knots)}}};\n"
            f"static const double {name}_coefficients[] = {{{_format_numbers(coefficients)}}};\n"
            f"#define {name}(x) tabulated(x, {len(knots)}, {name}_knots, {len(coefficients)}, {name}_coefficients)\n\n"
        )
    return source

"""A problem's tables in exported code: for each function, its knots and the polynomials between them."""

import textwrap
from collections.abc import Sequence

from kapi_sym.arrays import Array
from kapi_sym.language.tabulated import Lookup

_PYTHON = '''
def _tabulated(knots, coefficients):
    """Polynomials in the distance from the knot below, lowest power first. The first lies below all the knots."""
    knots = np.array(knots)
    coefficients = np.reshape(coefficients, (-1, len(knots) + 1))

    def function(x):
        piece = np.searchsorted(knots, np.real(x), side="right")
        offset = np.real(x) - knots[np.maximum(piece - 1, 0)]
        return sum(row[piece] * offset**power for power, row in enumerate(coefficients))

    return function

'''

_C = """/* Polynomials in the distance from the knot below, lowest power first. The first lies below all the knots. */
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


def _numbers(values: Array) -> str:
    text = ", ".join(map(repr, values.ravel().tolist()))
    return "\n" + "".join(f"    {line}\n" for line in textwrap.wrap(text, 112, break_on_hyphens=False))


def python_tables(functions: Sequence[type[Lookup]]) -> str:
    return _PYTHON + "".join(
        f"\n{each.__name__} = _tabulated([{_numbers(each.pieces.knots)}], [{_numbers(each.pieces.coefficients)}])\n"
        for each in functions
    )


def c_tables(functions: Sequence[type[Lookup]]) -> str:
    parts = [_C] * bool(functions)
    for each in functions:
        name, (knots, coefficients) = each.__name__, each.pieces
        parts.append(
            f"static const double {name}_knots[] = {{{_numbers(knots)}}};\n"
            f"static const double {name}_coefficients[] = {{{_numbers(coefficients)}}};\n"
            f"#define {name}(x) tabulated(x, {len(knots)}, {name}_knots, {len(coefficients)}, {name}_coefficients)\n\n"
        )
    return "".join(parts)

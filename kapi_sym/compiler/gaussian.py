"""Generates the source code for the derivatives of one Gaussian kernel at one point.

With r = 1/width and s = (x - center)*r on each axis, the kernel is exp(-sum(s**2)/2). Its n-th derivative along an axis
is the kernel times

    (-r)**n * He_n(s),

where He_n is the probabilists' Hermite polynomial. SymPy derives these factors. All the derivatives of a kernel thus
share one exponential.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy as sp
from numpy.polynomial import Chebyshev, Polynomial

from kapi_sym.arrays import Orders
from kapi_sym.language.printing import Printer, extract_temporaries

# A kernel is exactly zero where sum(s**2) reaches this, at a value of exp(-100). Smaller tails would lead to subnormal
# numbers, which slow LAPACK down.
MAX_SQUARED_DISTANCE = 200.0
# The function 2**f is expanded to this many Taylor terms, which is exact to rounding error for |f| <= 1/2.
_TAYLOR_TERMS = 18
# Chebyshev economisation shortens that series to this many terms, which still give full double precision.
_ECONOMIZED_TERMS = 12


class EntrySource(NamedTuple):
    """Holds the source code for one point and one kernel, in the variables s0, r0, s1, r1, ... of the axes.

    Attributes:
        temporaries: The (name, value) assignments of common subexpressions, which must come first.
        factors: For each derivative, the polynomial by which the kernel's value is multiplied.
        square: The sum of the squares of s. The kernel's value is exp(-square/2).
    """

    temporaries: list[tuple[str, str]]
    factors: list[str]
    square: str


@functools.cache
def _hermite_factor(axis: int, order: int) -> sp.Expr:
    """Return the kernel's derivative of the given order along one axis, divided by the kernel, in Horner form."""
    offset, r, s = sp.symbols(f"offset r{axis} s{axis}")
    kernel = sp.exp(-((r * offset) ** 2) / 2)
    polynomial = sp.expand((kernel.diff(offset, order) / kernel).subs(offset, s / r) / r**order)
    if order:
        polynomial = sp.horner(polynomial, s)
    return sp.Mul(r**order, polynomial, evaluate=order < 2)


def entry_source(derivatives: Sequence[Orders], printer_class: Callable[..., Printer] = Printer) -> EntrySource:
    """Return the source code for the given derivatives of one kernel, in the language of `printer_class`."""
    dimension = len(derivatives[0])
    factors = [sp.Mul(*(_hermite_factor(axis, order) for axis, order in enumerate(orders))) for orders in derivatives]
    names = {symbol: symbol.name for factor in factors for symbol in factor.free_symbols}
    temporaries, reduced = extract_temporaries(factors, names, prefix="g")
    printer = printer_class(names)
    return EntrySource(
        temporaries=[(names[symbol], printer(value)) for symbol, value in temporaries],
        factors=[f"({printer(factor)})" for factor in reduced],
        square=" + ".join(f"s{axis}*s{axis}" for axis in range(dimension)),
    )


def _exp2_coefficients() -> list[float]:
    """Return the coefficients, lowest power first, of a polynomial that gives 2**f for |f| <= 1/2.

    It comes from Chebyshev economisation: the highest Chebyshev components are subtracted from the Taylor series.
    """
    taylor = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(_TAYLOR_TERMS)])
    tail = taylor.convert(kind=Chebyshev, domain=(-0.5, 0.5))
    tail.coef[:_ECONOMIZED_TERMS] = 0
    return (taylor - tail.convert(kind=Polynomial)).coef[:_ECONOMIZED_TERMS].tolist()


def gaussian_source() -> str:
    """Return the Numba source of a function `gaussian(q)` that gives exp(-q/2) to about 1e-14 of its value.

    It is written out because a loop that calls the library's exp is not vectorised. The method is the usual range
    reduction: exp(-q/2) = 2**k * 2**f for an integer k, and k is added to the exponent bits of 2**f.
    """
    terms = _exp2_coefficients()
    steps = "\n".join(f"    power = power*f + {term!r}" for term in terms[-2::-1])  # This is Horner's rule.
    slope = -0.5 / math.log(2)  # exp(-q/2) equals 2**(slope*q).
    return f'''@numba.njit(inline="always", fastmath={{"contract"}}, error_model="numpy")
def gaussian(q):
    """exp(-q/2) as 2**k * 2**f with |f| <= 1/2; far tails are exactly zero."""
    shifted = q*{slope!r} + 6755399441055744.0  # adding 1.5*2**52 rounds, and leaves k in the low bits
    f = q*{slope!r} - (shifted - 6755399441055744.0)
    power = {terms[-1]!r}
{steps}
    bits = np.float64(power).view(np.int64) + (np.float64(shifted).view(np.int64) << 52)
    return np.int64(bits).view(np.float64) if q < {MAX_SQUARED_DISTANCE!r} else 0.0
'''

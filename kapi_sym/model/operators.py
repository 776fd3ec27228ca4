"""This module gives problems written in SymPy what a problem file writes as `n_x`, `u_n` and `integral`."""

import sympy as sp

from kapi_sym.language.calculus import Normal, TotalIntegral
from kapi_sym.model.arguments import name_of


def normal(coordinate: sp.Symbol) -> sp.Symbol:
    """Return a symbol for the outward normal's component along `coordinate`: `n_x` in a problem file.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> u = sp.Function("u")(x)
    >>> rod = ks.Problem(u.diff(x, 2), {x: (0, 1)}, {"boundary": sp.Eq(u, ks.normal(x))})
    >>> print(ks.solve(rod)(0.25).round(6))
    -0.5
    """
    return Normal(f"n_{name_of(coordinate)}", real=True)


def normal_derivative(unknown: sp.Expr) -> sp.Symbol:
    """Return a symbol for the outward normal derivative of `unknown`: `u_n` in a problem file.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> u = sp.Function("u")(x)
    >>> rod = ks.Problem(u.diff(x, 2), {x: (0, 1)}, {"x = 0": sp.Eq(ks.normal_derivative(u), 2), "x = 1": u})
    >>> print(ks.solve(rod)(0).round(6))
    2.0
    """
    return sp.Symbol(f"{name_of(unknown)}_n")


def integral(expression: sp.Expr) -> sp.Expr:
    """Return the integral of `expression` over the whole domain, for a constraint among the equations.

    Examples
    --------
    >>> import kapi_sym as ks
    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> u = sp.Function("u")(x)
    >>> ramp = ks.Problem([sp.Eq(u.diff(x), 1), sp.Eq(ks.integral(u), 0)], {x: (0, 1)})
    >>> print(ks.solve(ramp)(1).round(6))
    0.5
    """
    return TotalIntegral(expression)

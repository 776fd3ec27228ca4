"""Lists the functions that an expression may call, and how each is written in generated Python and C code.

This is the whitelist: a function that is not listed here cannot be evaluated. The names are SymPy's. Functions that are
rewritten in terms of others, such as `sqrt` and `log10`, are in `algebra.py`.
"""

from typing import NamedTuple


class Spelling(NamedTuple):
    """Holds the code templates of one function. In a template, {0} and {1} stand for the arguments."""

    python: str  # The template may use `np` for NumPy and `special` for `scipy.special`.
    c: str | None = None  # It is None if C99 lacks the function.

    @property
    def arity(self) -> int:
        """Return the number of arguments that the function takes."""
        return 2 if "{1}" in self.python else 1


_SAME_NAME_EVERYWHERE = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "floor")
_INVERTIBLE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")  # SymPy and C name the inverse asin, and NumPy arcsin.
_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "sech": "cosh", "csch": "sinh"}
# This maps SymPy's names of the Bessel functions to SciPy's.
_BESSEL = {
    "besselj": "jv",
    "bessely": "yv",
    "besseli": "iv",
    "besselk": "kv",
    "hankel1": "hankel1",
    "hankel2": "hankel2",
}
# This maps each spherical Bessel function to the SciPy function that gives it at a half-integer order.
_SPHERICAL_BESSEL = {"jn": "jv", "yn": "yv"}
_AIRY = ("airyai", "airyaiprime", "airybi", "airybiprime")  # `special.airy` returns them in this order.


def _choose_by_order(integer_order: str, other_order: str) -> Spelling:
    """Return a spelling that uses one template if the first argument is a non-negative integer, and otherwise another.

    SciPy's routines for integer orders would silently round any other order.
    """
    return Spelling(f"({integer_order} if ({{0}}) == int(abs({{0}})) else {other_order})")


# A real argument gives NaN wherever the function's value is not real, as it does for NumPy's logarithm. That is the
# purpose of the term 0.0*np.sqrt(x) in Ci and Chi. LambertW and the Hankel functions give complex values instead.
FUNCTIONS: dict[str, Spelling] = {
    **{f: Spelling(f"np.{f}({{0}})", f"{f}({{0}})") for f in _SAME_NAME_EVERYWHERE},
    **{f"a{f}": Spelling(f"np.arc{f}({{0}})", f"a{f}({{0}})") for f in _INVERTIBLE},
    **{f: Spelling(f"(1.0/np.{g}({{0}}))", f"(1.0/{g}({{0}}))") for f, g in _RECIPROCALS.items()},
    **{f"a{f}": Spelling(f"np.arc{g}(np.reciprocal({{0}}))", f"a{g}(1.0/({{0}}))") for f, g in _RECIPROCALS.items()},
    **{f: Spelling(f"special.{g}({{0}}, {{1}})") for f, g in _BESSEL.items()},
    **{f: Spelling(f"special.airy({{0}})[{k}]") for k, f in enumerate(_AIRY)},
    "atan2": Spelling("np.arctan2({0}, {1})", "atan2({0}, {1})"),
    "sinc": Spelling("np.sinc(({0})/np.pi)", "(({0}) == 0.0 ? 1.0 : sin({0})/({0}))"),
    "Abs": Spelling("np.abs({0})", "fabs({0})"),
    "sign": Spelling("np.sign({0})", "(double)((({0}) > 0.0) - (({0}) < 0.0))"),
    "Heaviside": Spelling("np.heaviside({0}, {1})", "(({0}) > 0.0 ? 1.0 : ({0}) < 0.0 ? 0.0 : ({1}))"),
    "ceiling": Spelling("np.ceil({0})", "ceil({0})"),
    "Min": Spelling("np.minimum({0}, {1})", "fmin({0}, {1})"),
    "Max": Spelling("np.maximum({0}, {1})", "fmax({0}, {1})"),
    "re": Spelling("np.real({0})", "creal({0})"),
    "im": Spelling("np.imag({0})", "cimag({0})"),
    "arg": Spelling("np.angle({0})", "carg({0})"),
    "conjugate": Spelling("np.conj({0})", "conj({0})"),
    "erf": Spelling("special.erf({0})", "erf({0})"),
    "erfc": Spelling("special.erfc({0})", "erfc({0})"),
    "erfi": Spelling("special.erfi({0})"),
    "erfinv": Spelling("special.erfinv({0})"),
    "gamma": Spelling("special.gamma({0})", "tgamma({0})"),
    "factorial": Spelling("special.gamma(({0}) + 1.0)", "tgamma(({0}) + 1.0)"),
    "loggamma": Spelling("special.loggamma({0})", "lgamma({0})"),
    "polygamma": Spelling("special.polygamma({0}, {1})"),
    "lowergamma": Spelling("(special.gamma({0})*special.gammainc({0}, {1}))"),
    "uppergamma": Spelling("(special.gamma({0})*special.gammaincc({0}, {1}))"),
    "beta": Spelling("special.beta({0}, {1})"),
    "zeta": Spelling("special.zeta({0})"),
    **{
        f: _choose_by_order(
            f"special.spherical_{f}(int(abs({{0}})), {{1}})",
            f"np.sqrt(np.pi/2/({{1}}))*special.{g}({{0}} + 0.5, {{1}})",
        )
        for f, g in _SPHERICAL_BESSEL.items()
    },
    "cbrt": Spelling("np.cbrt({0})", "cbrt({0})"),
    "Ei": Spelling("special.expi({0})"),
    "expint": _choose_by_order(
        "special.expn(int(abs({0})), {1})", "np.exp(-({1}))*special.hyperu(1.0, 2.0 - ({0}), {1})"
    ),
    "Si": Spelling("special.sici({0})[0]"),
    "Ci": Spelling("(special.sici({0})[1] + 0.0*np.sqrt({0}))"),
    "Shi": Spelling("special.shichi({0})[0]"),
    "Chi": Spelling("(special.shichi({0})[1] + 0.0*np.sqrt({0}))"),
    "fresnels": Spelling("special.fresnel({0})[0]"),
    "fresnelc": Spelling("special.fresnel({0})[1]"),
    "LambertW": Spelling("np.real_if_close(special.lambertw({0}))"),
    "elliptic_k": Spelling("special.ellipk({0})"),
    "elliptic_e": Spelling("special.ellipe({0})"),
    "legendre": Spelling("special.eval_legendre({0}, {1})"),
    "chebyshevt": Spelling("special.eval_chebyt({0}, {1})"),
    "chebyshevu": Spelling("special.eval_chebyu({0}, {1})"),
    "hermite": _choose_by_order("special.eval_hermite(int(abs({0})), {1})", "np.nan"),
    "laguerre": Spelling("special.eval_laguerre({0}, {1})"),
}

# This maps other common names of functions to SymPy's.
ALIASES = {
    "abs": "Abs", "min": "Min", "max": "Max", "ln": "log", "ceil": "ceiling", "conj": "conjugate",
    "arctan2": "atan2", "heaviside": "Heaviside", **{f"arc{f}": f"a{f}" for f in _INVERTIBLE},
}  # fmt: skip

# SymPy evaluates these exactly when the first argument is an integer. For a large one, that takes practically for ever.
EXACT_AT_INTEGERS = frozenset(
    {"gamma", "factorial", "loggamma", "polygamma", "lowergamma", "uppergamma", "beta", "zeta", "expint"}
    | {"legendre", "chebyshevt", "chebyshevu", "hermite", "laguerre", "jn", "yn", *_BESSEL}
)

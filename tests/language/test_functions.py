"""Each function is mpmath's value or has none, at real and complex arguments and at whole and fractional orders."""

import itertools

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from support.problems import LINE, solves, stated

from kapi_sym.language.algebra import call
from kapi_sym.language.cancellation import without_cancellation
from kapi_sym.language.functions import FUNCTIONS
from kapi_sym.language.numeric import NumericFunction

REAL = [-30.5, -7.3, -3.0, -2.5, -1.0, -0.4, 0.0, 1e-3, 0.3, 1.0, 1.7, 4.0, 11.1, 25.2]
COMPLEX = [0.3 + 0.4j, -1.5 + 0.7j, -2 - 3j, 4 - 1j]
ORDERS = [-2.0, -1.5, 0.0, 0.5, 1.0, 1.5, 3.0, 7.3]
ORDERED = ("Min", "Max", "Heaviside", "atan2", "cbrt", "floor", "ceiling")  # of real numbers alone


def spherical(bessel):
    def value(n, z):
        sign = 1 if n % 1 or mp.im(z) or z > 0 else (-1) ** (n + (bessel is mp.bessely))
        z = z if n % 1 or mp.im(z) else abs(z)
        return sign * mp.sqrt(mp.pi / 2 / z) * bessel(n + 0.5, z)

    return value


MPMATH = {
    **{name: getattr(mp, name.lower()) for name in ("Ei", "Si", "Ci", "Shi", "Chi", "LambertW")},
    "Abs": abs, "Min": min, "Max": max, "ceiling": mp.ceil, "conjugate": mp.conj,
    "elliptic_k": mp.ellipk, "elliptic_e": mp.ellipe, "chebyshevt": mp.chebyt, "chebyshevu": mp.chebyu,
    "jn": spherical(mp.besselj), "yn": spherical(mp.bessely),
    "airyaiprime": lambda z: mp.airyai(z, 1), "airybiprime": lambda z: mp.airybi(z, 1),
    "Heaviside": lambda a, b: b if a == 0 else a > 0,
    "cbrt": lambda z: mp.sign(z) * mp.cbrt(abs(z)),
    "lowergamma": lambda a, z: z**a / a * mp.hyp1f1(a, a + 1, -z), "uppergamma": mp.gammainc,
    "laguerre": lambda n, z: mp.laguerre(n, 0, z, zeroprec=200),
}  # fmt: skip


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_a_function_is_right_wherever_it_has_a_value(name):
    arity, compared = FUNCTIONS[name].arity, 0
    symbols = sp.symbols("a z", real=name in ORDERED or None)[-arity:]
    function, reference = NumericFunction(symbols, [call(name, list(symbols))]), MPMATH.get(name) or getattr(mp, name)
    for *order, z in itertools.product(*[ORDERS][: arity - 1], REAL + COMPLEX * (name not in ORDERED)):
        got = function([*map(np.float64, order), np.array([z])], 1)[0, 0]
        try:
            wanted = complex(reference(*map(mp.mpmathify, [*order, z]))) if np.isfinite(got) else np.nan
        except (ValueError, ZeroDivisionError):  # a pole, or a limit that mpmath does not take
            continue
        if np.isfinite(wanted):
            assert got == pytest.approx(wanted, rel=1e-10, abs=1e-14), (order, z)
            compared += 1
    assert compared >= 4


@pytest.mark.parametrize(
    ("source", "integral"),
    [("cbrt(x - 2)", "3*(x - 2)*cbrt(x - 2)/4"), ("expint(1.5, x + 1)", "-expint(2.5, x + 1)")],
)
def test_a_function_off_its_usual_range_is_integrated(source, integral):
    solves(stated(f"u_x = {source}", LINE, {"x = 0": f"u = {integral}"}, exact=integral))


@pytest.mark.parametrize(("x", "w", "wanted"), [(1e-20, 1.0, 1e-20 / (np.e - 1)), (0.999, 1e-3, np.exp(-1))])
def test_a_difference_from_one_keeps_its_digits_and_its_range(x, w, wanted):
    a, b = sp.symbols("a b", real=True)
    quotient = without_cancellation((sp.exp(a / b) - 1) / (sp.exp(1 / b) - 1))
    assert NumericFunction([a, b], [quotient])([np.array([x]), np.float64(w)], 1)[0, 0] == pytest.approx(
        wanted, rel=1e-10, abs=0
    )

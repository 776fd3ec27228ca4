"""Small solutions that need each kind of chart, solved once for all the tests that store, plot or export them."""

import functools
from unittest import mock

import numpy as np
from support.problems import CENTRED, SQUARE, manufactured, stated, time_dependent

import kapi_sym as ks

ANGLE = "(pi - atan2(y, -x))"
SLIT = "polygon((0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, 0))"
LOOSE = {"solver": {"tol": 1e-3}}


def inclusion(contrast, radius, in_time=False, **more):
    """A round inclusion in a uniform field."""
    dipole = "(1 - c)/(1 + c)"
    definitions = {
        "k": "Piecewise((c, x^2 + y^2 < R^2), (1, True))",
        "ue": f"{'cos(t)*' * in_time}x*(1 + {dipole}*Piecewise((1, x^2 + y^2 < R^2), (R^2/(x^2 + y^2), True)))",
    }
    more |= {"parameters": {"c": contrast, "R": radius}, "definitions": definitions, "exact": "ue"}
    if in_time:
        return time_dependent(
            "u_t = div(k*grad(u)) - tan(t)*ue", 1, dict.fromkeys(["t = 0", "boundary"], "u = ue"), CENTRED, **more
        )
    return stated("div(k*grad(u))", CENTRED, {"boundary": "u = ue"}, **more)


def time_dependent_notch():
    start = f"(x^2 + y^2)^(1/3)*sin(2/3*{ANGLE})"
    conditions = dict.fromkeys(["t = 0", "boundary"], "u = ue")
    more = {"definitions": {"ue": f"exp(-t)*{start}"}, "region": "box - rectangle((0, -1), (1, 0))", **LOOSE}
    return time_dependent("u_t = laplacian(u) - ue", 1, conditions, CENTRED, **more)


CHARTED = {
    "front": lambda: manufactured("tanh((y - 0.3 - x^2/2)/0.02)", domain=SQUARE, **LOOSE),
    "slit": lambda: manufactured(f"(x^2 + y^2)^(1/4)*sin({ANGLE}/2)", domain=CENTRED, region=SLIT, **LOOSE),
    "inclusion": lambda: inclusion(10, 0.5),
    "time-dependent inclusion": lambda: inclusion(10, 0.5, in_time=True, **LOOSE),
    "time-dependent notch": time_dependent_notch,
}


@functools.cache
def charted_solution(name):
    with mock.patch("kapi_sym.search.methods.separable_task", return_value=None):
        return ks.solve(CHARTED[name]())


def inner_points(problem, count=200):
    """Some everywhere, and some at every distance from the origin."""
    random, box = np.random.default_rng(0), problem.geometry.box
    points = random.uniform(*box.T, (count, len(box)))
    points[: count // 3, :2] *= 10.0 ** random.uniform(-9, 0, (count // 3, 1))
    return points[problem.geometry.interior(points)]

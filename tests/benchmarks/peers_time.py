"""Time integration beside SciPy's methods of lines, each at the fastest of its settings that reaches a given error."""

import time
from functools import partial

import lines
import numpy as np
import sympy as sp
from common import fastest, header, row, seconds, timed
from support.problems import CENTRED, ZERO, bundled, time_dependent

import kapi_sym as ks

_SIZES = np.unique(np.round(24 * 1.25 ** np.arange(26)).astype(int)).tolist()
_PATIENCE = 3.0  # seconds, after which a run of a peer is dropped
_FINEST = 30  # the error to match is never taken below tol over this
_TARGET = 2.5  # for the geometric mean of the ratios
_ROW_TARGET = 8
SOLITONS = "12*(3 + 4*cosh(2*x + 2.4) + cosh(4*x + 19.2))/(3*cosh(x + 8.4) + cosh(3*x + 10.8))**2"


def problems():
    wide = {"x": (-1, 1)}
    yield "Burgers", bundled("burgers"), lines.burgers
    start = {"t = 0": "u = x^2*cos(pi*x)"}
    yield "Allen-Cahn", time_dependent("u_t = 1e-4*u_xx + 5*u - 5*u^3", 1, start, wide, periodic="x"), lines.allen_cahn
    call = {"t = 1": "u = Max(x - 100, 0)", "x = 0": "u = 0", "x = 400": "u = x - 100*exp((t - 1)/10)"}
    yield (
        "Black-Scholes",
        time_dependent("u_t + x^2*u_xx/50 + (x*u_x - u)/10", 1, call, {"x": (0, 400)}),
        lines.black_scholes,
    )
    reactions = ["u_t = 1 + u^2*v - 4*u + u_xx/50", "v_t = 3*u - u^2*v + v_xx/50"]
    fed = {"t = 0": ["u = 1 + sin(2*pi*x)", "v = 3"], "boundary": ["u = 1", "v = 3"]}
    yield "Brusselator", time_dependent(reactions, 10, fed, unknowns="uv"), lines.brusselator
    step = {"t = 0": "u = Heaviside(-x)", "boundary": "u_x = 0"}
    yield "Heat from a jump", time_dependent("u_t = u_xx", 0.5, step, wide), lines.joined_bars
    kdv = time_dependent("u_t + 6*u*u_x + u_xxx", 0.6, {"t = 0": f"u = {SOLITONS}"}, {"x": (-12, 12)}, periodic="x")
    yield "Two KdV solitons", kdv, lines.two_solitons
    flame = {"t = 0": "u = cos(x/16)*(1 + sin(x/16))"}
    cells = time_dependent("u_t + u*u_x + u_xx + u_xxxx", 30, flame, {"x": (0, "32*pi")}, periodic="x")
    yield "Kuramoto-Sivashinsky", cells, lines.kuramoto_sivashinsky
    kinetics = ["u_t = -0.04*u + 1e4*v*w", "v_t = 0.04*u - 1e4*v*w - 3e7*v^2", "w_t = 3e7*v^2"]
    pure = {"t = 0": ["u = 1", "v = 0", "w = 0"]}
    yield "Robertson's ODEs", time_dependent(kinetics, 1e5, pure, {}, unknowns="uvw"), lines.robertson
    spot = {"t = 0": "u = exp(-20*(x^2 + y^2))", **ZERO}
    images = [" + ".join(f"(-1)^{k % 2}*exp(-20*({x} - 2*({k}))^2/(1 + 80*t))" for k in range(-2, 3)) for x in "xy"]
    exact = "({})*({})/(1 + 80*t)".format(*images)
    yield "Heat on a square", time_dependent("u_t = laplacian(u)", 0.1, spot, CENTRED, exact=exact), lines.hot_spot


class Check:
    """The first unknown at ten times, against a closed form or a far tighter run, which a peer then confirms."""

    def __init__(self, problem):
        box, space = problem.geometry.box, problem.geometry.space
        self.span = box[-1, ::-1] if problem.marches_backward else box[-1]
        self.times = np.linspace(*self.span, 11)[1:]
        self.points = np.random.default_rng(0).uniform(*box[space].T, (2000 if space else 1, len(space)))
        if problem.exact:
            exact = sp.lambdify(problem.structure.coordinates, problem.exact[0][1])
            self.wanted = np.array([exact(*self.points.T, t) for t in self.times])
        else:
            self.wanted = self.values(ks.solve(problem, tol=problem.tol / (10 * _FINEST)))
        self.scale = np.abs(self.wanted).max()

    def values(self, solution):
        return np.array(
            [solution.evaluate("u", np.insert(self.points, self.points.shape[1], t, 1)).ravel() for t in self.times]
        )

    def error(self, values):
        return np.abs(values - self.wanted).max() / self.scale

    def run(self, make, size, method, rtol):
        system = make(size)
        return system, system.solve(method, self.span, self.times, rtol, self.scale)

    def trial(self, make, size, method, rtol):
        """The seconds and the error of one run of a peer."""
        system, deadline = make(size), time.perf_counter() + _PATIENCE

        def rates(t, state):
            if time.perf_counter() > deadline or not np.isfinite(state[0]):
                raise TimeoutError
            return system.rates(t, state)

        try:
            took, result = timed(
                partial(system._replace(rates=rates).solve, method, self.span, self.times, rtol, self.scale)
            )
        except TimeoutError:
            return time.perf_counter() - deadline + _PATIENCE, np.inf
        if not (result.success and np.isfinite(result.y).all()):
            return took, np.inf
        return took, self._peer_error(system, result)

    def _peer_error(self, system, result):
        return self.error(
            np.array([system.read(t, y, self.points) for t, y in zip(self.times, result.y.T, strict=True)])
        )


def tuned(check, make, error):
    """The fastest (size, method, rtol) that reaches an error, from the two least sizes that can."""
    found = []
    for method in make(_SIZES[0]).options:
        passing = 0
        for size in _SIZES:
            took, least = check.trial(make, size, method, max(error / 100, 1e-13))
            for rtol in error * 3.0 ** np.arange(3, -5, -1) if least <= error else ():
                took, reached = check.trial(make, size, method, rtol)
                if reached <= error:
                    found.append((took, size, method, rtol))
                    passing += 1
                    break
            if passing == 2 or took > min([_PATIENCE, *(4 * entry[0] for entry in found)]):
                break
    return min(found)[1:] if found else None


@np.errstate(all="ignore")
def run():
    header("Problem", "kapi_sym", "Its error", "Lines, to that error", "Ratio", "Lines, to `tol`", "Ratio")
    ratios = []
    for name, problem, make in problems():
        check, solution = Check(problem), ks.solve(problem)
        error = check.error(check.values(solution))
        loose = tuned(check, make, problem.tol)
        settings = [tuned(check, make, max(error, problem.tol / _FINEST)) or loose, loose]
        works = [partial(ks.solve, problem), *(partial(check.run, make, *setting) for setting in settings)]
        ours, *peers = fastest(works, 3 if solution.seconds < 2 else 1)
        ratios.append(ours / np.array(peers))
        cells = [
            (f"{method}{f', {size} nodes' * bool(problem.geometry.space)}: {seconds(peer)}", f"{ours / peer:.1f}")
            for (size, method, _), peer in zip(settings, peers, strict=True)
        ]
        row(name, seconds(ours), f"{error:.0e}", *cells[0], *cells[1])
    same, to_tol = np.exp(np.log(ratios).mean(axis=0))
    verdict = f"{same:.2g}; target {_TARGET}, {'met' if same <= _TARGET else 'MISSED'}"
    row("Geometric mean", "", "", "", verdict, "", f"{to_tol:.2g}")
    worst = max(ratio for ratio, _ in ratios)
    verdict = f"{worst:.2g}; target {_ROW_TARGET}, {'met' if worst <= _ROW_TARGET else 'MISSED'}"
    row("Worst", "", "", "", verdict, "", "")
    spans()


def spans():
    header("Problem", "Span", "Time", "Ten times the span", "Times as long")
    string = {"t = 0": ["u = sin(pi*x) + sin(3*pi*x)/3", "u_t = 0"], **ZERO}
    driven = {"t = 0": "u = 0", "x = 0": "u = sin(t)^3", "x = 1": "u = 0"}
    for name, equation, conditions in (
        ("A string", "u_tt = u_xx", string),
        ("Burgers, driven", "u_t + u*u_x = u_xx/5", driven),
    ):
        works = [partial(ks.solve, time_dependent(equation, end, conditions)) for end in (20, 200)]
        short, long = fastest(works, 2)
        row(name, 20, seconds(short), seconds(long), f"{long / short:.2g}")

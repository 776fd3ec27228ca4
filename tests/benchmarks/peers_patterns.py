"""Phase fields on a periodic square, beside a Fourier method with ETDRK4 (Kassam and Trefethen, 2005)."""

from typing import NamedTuple

import numpy as np
from common import fastest, versus
from scipy import fft

import kapi_sym as ks

START = "0.3*sin(x)*cos(2*y) + 0.2*cos(3*x + y) + 0.1*sin(y + 0.3) + 0.05"
TOL = 1e-4
# Errors are compared at this many points along each axis, at the final time.
POINTS = 32


class Pattern(NamedTuple):
    name: str
    equation: str
    span: float
    symbol: object  # of the linear part, as a function of |k|**2
    factor: object  # the same for the operator that acts on u**3
    reference: tuple[int, int]  # the points along an axis and the steps that give eight digits


PATTERNS = [
    Pattern(
        "Allen-Cahn", "u_t = 0.01*laplacian(u) + u - u**3", 20, lambda k2: 1 - 0.01 * k2, lambda k2: -1, (384, 800)
    ),
    Pattern(
        "Cahn-Hilliard",
        "u_t = laplacian(u**3 - u - 0.04*laplacian(u))",
        2,
        lambda k2: k2 - 0.04 * k2**2,
        lambda k2: -k2,
        (160, 6000),
    ),
]
GRID = 2 * np.pi * np.arange(POINTS) / POINTS


def fourier(pattern, n, steps):
    k = fft.fftfreq(n, 1 / n)
    k2 = k[:, None] ** 2 + k[: n // 2 + 1] ** 2
    h, linear, factor = pattern.span / steps, pattern.symbol(k2), pattern.factor(k2)
    # The weights are means over a circle, which avoids their cancellation at small arguments.
    z = h * linear[..., None] + np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8)
    grown = np.exp(z)
    numerators = -4 - z + grown * (4 - 3 * z + z * z), 2 + z + grown * (z - 2), -4 - 3 * z - z * z + grown * (4 - z)
    first, middle, last = (h * (numerator / z**3).mean(-1).real for numerator in numerators)
    half_weight = h * ((np.exp(z / 2) - 1) / z).mean(-1).real
    whole, half = np.exp(h * linear), np.exp(h * linear / 2)

    def cubic(v):
        u = fft.irfft2(v)
        return factor * fft.rfft2(u * u * u)

    x, y = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 2, indexing="ij")
    v = fft.rfft2(0.3 * np.sin(x) * np.cos(2 * y) + 0.2 * np.cos(3 * x + y) + 0.1 * np.sin(y + 0.3) + 0.05)
    for _ in range(steps):
        at_v = cubic(v)
        a = half * v + half_weight * at_v
        at_a = cubic(a)
        at_b = cubic(half * v + half_weight * at_a)
        at_c = cubic(half * a + half_weight * (2 * at_b - at_v))
        v = whole * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
    waves = np.exp(1j * np.outer(GRID, k))
    return (waves @ fft.fft2(fft.irfft2(v)) @ waves.T).real / n**2


def cheapest_fourier(pattern, wanted, error):
    """The fewest points, and then the fewest steps, that reach the error."""
    steps = pattern.reference[1] // 3
    sizes = [48, 64, 72, 80, 96, 108, 128, 144, 160, 192, 216, 256, 320]
    n = next(n for n in sizes if np.abs(fourier(pattern, n, steps) - wanted).max() < 0.7 * error)
    while np.abs(fourier(pattern, n, round(steps / 1.25)) - wanted).max() < error:
        steps = round(steps / 1.25)
    return n, steps


def compare(pattern):
    domain = {"x": (0, 2 * np.pi), "y": (0, 2 * np.pi), "t": (0, pattern.span)}
    problem = ks.Problem(
        pattern.equation, domain, {"t = 0": f"u = {START}"}, unknowns="u", time="t", periodic=["x", "y"]
    )
    solution = ks.solve(problem, tol=TOL)
    assert solution.converged
    wanted = fourier(pattern, *pattern.reference)
    error = np.abs(solution(GRID[:, None], GRID, pattern.span) - wanted).max()
    n, steps = cheapest_fourier(pattern, wanted, error)
    ours, theirs = fastest([lambda: ks.solve(problem, tol=TOL), lambda: fourier(pattern, n, steps)], 2)
    versus(f"{pattern.name}, error {error:.0e}", ours, f"Fourier, {n} points a side, {steps} steps", theirs, 1 / 15)


def phase_fields():
    for pattern in PATTERNS:
        compare(pattern)

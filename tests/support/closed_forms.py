"""Answers that owe nothing to the solver."""

import numpy as np
from scipy import special


def single_layer(x, nu):
    return (np.exp((x - 1) / nu) - np.exp(-1 / nu)) / -np.expm1(-1 / nu)


def layer_points(nu):
    return np.concatenate([np.linspace(0, 1, 201), 1 - np.minimum(nu * np.geomspace(1e-3, 60, 300), 1)])


def sharp_source(points, nu, center=(0.5, 0.5), terms=400):
    """Poisson's equation on the unit square with a Gaussian source well inside it, and zero on the boundary.

    The free-space solution, plus the sine series that cancels its boundary values.
    """

    def free(x, y):
        s = np.maximum(((x - center[0]) ** 2 + (y - center[1]) ** 2) / (2 * nu**2), 1e-300)
        return (np.log(s) + special.exp1(s)) / (4 * np.pi)

    def bilinear(x, y):
        return sum(free(a, b) * (1 - abs(x - a)) * (1 - abs(y - b)) for a in (0, 1) for b in (0, 1))

    x, y = points.T
    nodes, weights = np.polynomial.legendre.leggauss(2 * terms)
    s, k = (nodes + 1) / 2, np.pi * np.arange(1, terms + 1)[:, None]
    total = free(x, y) - bilinear(x, y)
    for side, along, away in (((s, 0), x, y), ((s, 1), x, 1 - y), ((0, s), y, x), ((1, s), y, 1 - x)):
        series = np.sin(k * s) @ (weights * (free(*side) - bilinear(*side)))
        total -= series @ (np.sin(k * along) * (np.exp(-k * away) - np.exp(k * (away - 2))) / -np.expm1(-2 * k))
    return total


def source_points(nu, center=(0.5, 0.5)):
    random = np.random.default_rng(0)
    near = center + nu * random.normal(size=(300, 2)) * 10 ** random.uniform(-1, 1, (300, 1))
    return np.clip(np.vstack([random.uniform(0.02, 0.98, (500, 2)), near]), 0.02, 0.98)


def burgers(x, t, nu):
    """From -sin(pi*x), by the Cole-Hopf integral on a fine even grid."""
    z = np.linspace(-2, 2, 8001)[:, None] * np.sqrt(t)
    exponent = -np.cos(np.pi * (x - z)) / (2 * np.pi * nu) - z**2 / (4 * nu * t)
    weight = np.exp(exponent - exponent.max(axis=0))
    return -(np.sin(np.pi * (x - z)) * weight).sum(axis=0) / weight.sum(axis=0)


def layer_sensors(noise, seed, nu=0.005):
    """51 readings, half of them in the layer, with Gaussian noise that is a share of the mean value."""
    x = np.concatenate([np.linspace(0, 0.96, 25), np.linspace(0.97, 1, 26)])
    u = single_layer(x, nu)
    return {"x": x, "u": u + noise * u.mean() * np.random.default_rng(seed).normal(size=len(x))}


def source_sensors(noise, seed, nu=0.05):
    x, y = (line.ravel() for line in np.meshgrid(*[np.linspace(0.025, 0.975, 20)] * 2))
    u = sharp_source(np.column_stack([x, y]), nu)
    return {"x": x, "y": y, "u": u + noise * np.abs(u).mean() * np.random.default_rng(seed).normal(size=len(x))}

"""Methods of lines in SciPy, as an expert would write them. Each takes a size and gives a `Lines`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline, make_interp_spline


class Lines(NamedTuple):
    rates: Callable
    start: np.ndarray
    read: Callable  # (time, state, points) to the first unknown's values
    options: dict  # by method of solve_ivp

    def solve(self, method, span, times, rtol, scale):
        options = {"t_eval": times, "rtol": rtol, "atol": rtol * scale / 10, **self.options[method]}
        return solve_ivp(self.rates, span, self.start, method, **options)


def graded(low, high, count, focus, width):
    """Nodes that crowd within `width` of the focus, which lies midway between two of them."""
    ends = np.arcsinh((np.array([low, high]) - focus) / width)
    step = (ends[1] - ends[0]) / count
    left, right = np.round(np.abs(ends) / step)
    shares = np.arange(-left, right) + 0.5
    x = focus + width * np.sinh(shares * step)
    return np.concatenate([[low], x[1:-1], [high]])


def differences(x, order):
    """Five-point finite differences on any nodes."""
    columns = np.clip(np.arange(len(x)) - 2, 0, len(x) - 5)[:, None] + np.arange(5)
    offsets = x[columns] - x[:, None]
    units = np.abs(offsets).max(axis=1, keepdims=True)
    powers = (offsets / units)[:, None, :] ** np.arange(5)[:, None]
    weights = np.linalg.inv(powers)[:, :, order] * [1, 1, 2][order] / units**order
    return sparse.csr_array((weights.ravel(), columns.ravel(), np.arange(len(x) + 1) * 5), (len(x), len(x)))


def inside(matrix):
    """With the two ends held."""
    return sparse.diags_array(np.pad(np.ones(matrix.shape[0] - 2), 1)) @ matrix


def spline(x, stride=1):
    return lambda _, state, points: make_interp_spline(x, state[::stride], 5)(points[:, 0])


def banded(width, jacobian=None):
    return {"LSODA": {"lband": width, "uband": width}, **({} if jacobian is None else {"BDF": {"jac": jacobian}})}


def burgers(count):
    x, nu = graded(-1, 1, count, 0, 0.01), 0.01 / np.pi
    slope, bend = inside(differences(x, 1)), nu * inside(differences(x, 2))
    return Lines(lambda _, u: bend @ u - u * (slope @ u), -np.sin(np.pi * x), spline(x), banded(3))


def allen_cahn(count):
    x = np.linspace(-1, 1, count, endpoint=False)
    stencil = 1e-4 * np.array([-1, 16, -30, 16, -1]) / 12 * (count / 2) ** 2

    def rates(_, u):
        return np.convolve(np.concatenate([u[-2:], u, u[:2]]), stencil, "valid") + 5 * u * (1 - u * u)

    def read(_, u, points):
        return make_interp_spline(np.append(x, 1), np.append(u, u[0]), 5, bc_type="periodic")(points[:, 0])

    return Lines(rates, x**2 * np.cos(np.pi * x), read, {"RK45": {}, "DOP853": {}})


def black_scholes(count):
    s = graded(0, 400, count, 100, 5)
    weighted = sparse.diags_array(0.02 * s**2) @ differences(s, 2) + sparse.diags_array(0.1 * s) @ differences(s, 1)
    matrix = inside(0.1 * sparse.eye_array(len(s)) - weighted).tocsr()

    def rates(t, v):
        change = matrix @ v
        change[-1] = -10 * np.exp(-0.1 * (1 - t))
        return change

    return Lines(rates, np.maximum(s - 100, 0), spline(s), banded(3, matrix.tocsc()))


def brusselator(count):
    x = np.linspace(0, 1, count)
    bend = sparse.kron(inside(differences(x, 2)) / 50, sparse.eye_array(2), "csr")

    def rates(_, state):
        change, u, v = bend @ state, state[2:-2:2], state[3:-2:2]
        made = u * u * v - 3 * u
        change[2:-2:2] += 1 + made - u
        change[3:-2:2] -= made
        return change

    start = np.column_stack([1 + np.sin(2 * np.pi * x), 3 + 0 * x]).ravel()
    return Lines(rates, start, spline(x, 2), {**banded(6), "RK45": {}})


def joined_bars(count):
    x = graded(-1, 1, count, 0, 0.05)
    mirrored = np.concatenate([-2 - x[2:0:-1], x, 2 - x[-2:-4:-1]])
    folding = sparse.eye_array(len(x), format="csr")[[2, 1, *range(len(x)), len(x) - 2, len(x) - 3]]
    bend = differences(mirrored, 2)[2:-2] @ folding
    return Lines(lambda _, u: bend @ u, 1.0 * (x < 0), spline(x), banded(2, bend.tocsc()))


def spectral(count, low, high, start, symbol, advection):
    """u_t = symbol(k) u - advection u u_x, in Fourier modes. An imaginary symbol is integrated exactly."""
    count += count % 2
    k = 2 * np.pi * np.fft.rfftfreq(count, (high - low) / count)
    linear, flux, modes = symbol(k), -0.5j * advection * k, np.fft.rfft(start(np.linspace(low, high, count + 1)[:-1]))
    exact = not linear.real.any()

    def rates(t, state):
        if exact:
            turn = np.exp(linear * t)
            return flux * np.fft.rfft(np.fft.irfft(state.view(complex) * turn) ** 2) / turn
        return linear * state.view(complex) + flux * np.fft.rfft(np.fft.irfft(state.view(complex)) ** 2)

    def read(t, state, points):
        amplitudes = np.ascontiguousarray(state).view(complex) * np.exp(linear * t * exact) * np.where(k > 0, 2, 1)
        return (np.exp(1j * (points - low) * k) @ amplitudes).real / count

    def real_rates(t, state):
        return rates(t, np.ascontiguousarray(state)).view(float)

    stiff = {} if exact else {"BDF": {"jac": sparse.diags_array(linear.repeat(2)).tocsc()}}
    return Lines(real_rates, modes.view(float), read, {"RK45": {}, "DOP853": {}, **stiff})


def two_solitons(count):
    def start(x):
        top = 3 + 4 * np.cosh(2 * x + 2.4) + np.cosh(4 * x + 19.2)
        return 12 * top / (3 * np.cosh(x + 8.4) + np.cosh(3 * x + 10.8)) ** 2

    return spectral(count, -12, 12, start, lambda k: 1j * k**3, 6)


def kuramoto_sivashinsky(count):
    return spectral(count, 0, 32 * np.pi, lambda x: np.cos(x / 16) * (1 + np.sin(x / 16)), lambda k: k**2 - k**4, 1)


def robertson(_):
    def rates(_, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    return Lines(rates, np.array([1.0, 0, 0]), lambda _, y, points: y[:1], {"LSODA": {}, "Radau": {}})


def hot_spot(count):
    x = np.linspace(-1, 1, count)
    bend = inside(differences(x, 2)).toarray()

    def rates(_, u):
        grid = u.reshape(count, count)
        return (bend @ grid + grid @ bend.T).ravel()

    def read(_, u, points):
        return RectBivariateSpline(x, x, u.reshape(count, count), kx=5, ky=5).ev(*points.T)

    return Lines(rates, np.exp(-20 * (x[:, None] ** 2 + x**2)).ravel(), read, {"RK23": {}, "RK45": {}})

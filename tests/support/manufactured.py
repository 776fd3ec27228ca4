"""Seeded manufactured problems with random layer places and widths, for testing the verdict."""

import warnings
from typing import NamedTuple

import numpy as np

import kapi_sym as ks

SHAPES = {
    "step": "tanh((s - {m})/{w})",
    "erf": "erf((s - {m})/{w})",
    "bump": "exp(-((s - {m})/{w})**2)",
    "dipole": "(s - {m})/{w}*exp(-((s - {m})/{w})**2)",
    "spike": "1/(1 + ((s - {m})/{w})**2)",
    "corner": "sqrt((s - {m})**2 + {w}**2)",
    "left": "exp(-s/{w})",
    "right": "exp((s - 1)/{w})",
    "waves": "sin(s/sqrt({w} + 1e-5))",
}
OPERATORS = {
    "diffusion": "diff(U, x, 2)",
    "convection": "eps*L**2*diff(U, x, 2) - L*(1 + s)*diff(U, x)",
    "reaction": "eps**2*L**2*diff(U, x, 2) - (2 + sin(3*s))*U",
    "turning": "eps*L**2*diff(U, x, 2) + L*(s - 0.4)*diff(U, x)",
    "divergence": "diff((1.1 + sin(5*s))*diff(U, x), x)",
    "cubic": "eps*L**2*diff(U, x, 2) - U - U**3/A**2",
    "beam": "L**4*diff(U, x, 4) + U",
    "metastable": "eps*L**2*diff(U, x, 2) - L*(s - 0.5)*diff(U, x)",  # exponentially ill-conditioned
    "resonant": "L**2*diff(U, x, 2) + (3*pi)**2*U",  # has a free mode
}
ILL_POSED = ("resonant",)


class Case(NamedTuple):
    name: str
    problem: ks.Problem
    places: list  # (place, width) of each feature, in the coordinate's own units
    must_fail: bool


def case(seed):
    random = np.random.default_rng(seed)
    operator = str(random.choice(list(OPERATORS), p=np.array([3, 3, 3, 2, 2, 2, 1, 1, 1]) / 18))
    length, size = (10.0 ** random.choice(choices) for choices in ([0, 0, -6, 3], [0, 0, -9, 6]))
    start = length * random.choice([0, 0, -0.5, 100])
    terms, features = ["cos(2*s)"], []
    for kind in random.choice(list(SHAPES), random.integers(1, 4)):
        place, width = round(random.uniform(0.05, 0.95), 6), float(f"{10 ** random.uniform(-7, -1):.3g}")
        height = float(f"{10 ** random.uniform(-3, 0):.3g}")
        terms.append(f"{height}*" + SHAPES[kind].format(m=place, w=width))
        features.append((start + length * {"left": 0, "right": 1}.get(kind, place), length * width))
    conditions = {"boundary": ["u = ue", "u_x = diff(ue, x)"] if operator == "beam" else "u = ue"}
    if operator in ("diffusion", "reaction") and random.random() < 0.3:
        conditions["x = x0"] = "u_x = diff(ue, x)"
    solver = {"tol": 10.0 ** -random.integers(3, 11), "max_seconds": 5, "optimizer": "none"}
    if random.random() < 0.08:  # starved, so that it must give up
        solver["max_kernels"] = int(random.integers(30, 200))
    problem = ks.Problem(
        [OPERATORS[operator].replace("U", "u") + " = " + OPERATORS[operator].replace("U", "ue")],
        {"x": ("x0", "x0 + L")},
        conditions,
        {"eps": 10 ** random.uniform(-6, -1), "L": length, "A": size, "x0": start},
        unknowns=["u"],
        definitions={"s": "(x - x0)/L", "ue": f"A*({' + '.join(terms)})"},
        solver=solver,
    )
    return Case(f"{operator}: {' + '.join(terms)}", problem, features, operator in ILL_POSED)


def outcome(made):
    """The solution, and its true error at points chosen from the closed form and not from the kernels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.ConvergenceWarning)
        solution = ks.solve(made.problem, progress=False)
    low, high = made.problem.geometry.box[0]
    offsets = np.sinh(np.linspace(-8, 8, 201))
    x = np.concatenate([np.linspace(low, high, 3001), *(place + width * offsets for place, width in made.places)])
    x = x[(x >= low) & (x <= high)]
    return solution, np.abs(solution.evaluate("u - ue", x)).max() / np.abs(solution.evaluate("ue", x)).max()


def is_wrong(made, solution, error):
    return solution.converged and (made.must_fail or not error <= 10 * made.problem.tol)

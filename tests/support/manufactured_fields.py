"""Seeded manufactured problems in 2D, on boxes and in time, for testing the verdict."""

import warnings
from typing import NamedTuple

import numpy as np
from support.problems import CENTRED, LINE, SQUARE, manufactured, manufactured_in_time, stated

import kapi_sym as ks

PROFILES = ("tanh({s})", "exp(-({s})^2)", "atan({s})", "1/(1 + ({s})^2)", "erf({s})")
PLANE_OPERATORS = {
    "diffusion": "laplacian(U)",
    "anisotropic": "diff(U, x, 2) + diff(U, x, y) + 3*diff(U, y, 2)",
    "divergence": "div((2 + sin(3*x + y))*grad(U))",
    "convection": "laplacian(U)/30 - diff(U, x) - (1 + x)*diff(U, y)/2",
    "waves": "laplacian(U) + 37*U",
    "cubic": "laplacian(U) - U^3",
}
REGIONS = (None, None, "disk((0, 0), 1)", "box - disk((0.3, -0.2), 0.25)", "box - rectangle((0.2, -1), (1, -0.1))")
BOX_OPERATORS = {
    "diffusion": "laplacian(U)",
    "divergence": "div((2 + sin(3*x + y))*grad(U))",
    "reaction": "laplacian(U)/100 - U",
    "convection": "laplacian(U)/10 - diff(U, x) - (1 + x)*diff(U, y)/2",
    "waves": "laplacian(U) + 11*U",
    "cubic": "laplacian(U) - U^3",
}
TIME_OPERATORS = {
    "heat": "diff(U, t) - laplacian(U)/10",
    "convection": "diff(U, t) + diff(U, x) - laplacian(U)/1000",
    "Burgers": "diff(U, t) + U*diff(U, x) - laplacian(U)/30",
    "reaction": "diff(U, t) - laplacian(U)/100 - U + U^3",
    "waves": "diff(U, t, 2) - laplacian(U)",
    "Schrodinger": "I*diff(U, t) + laplacian(U)/10",
}
SECONDS = 12


class Case(NamedTuple):
    name: str
    problem: ks.Problem
    points: np.ndarray  # chosen from the closed form, and not from the kernels
    must_fail: bool = False


def _solver(random, most_digits):
    return {"tol": 10.0 ** -random.integers(2, most_digits + 1), "max_seconds": SECONDS, "optimizer": "none"}


def plane_case(seed):
    random = np.random.default_rng([1, seed])
    operator, region = str(random.choice(list(PLANE_OPERATORS))), REGIONS[random.integers(len(REGIONS))]
    (a, b), radius, turn = (
        random.uniform(-0.6, 0.6, 2).round(3),
        round(random.uniform(0.2, 0.7), 3),
        random.uniform(0, 3),
    )
    width, height = (float(f"{10 ** random.uniform(*decades):.3g}") for decades in ((-3, -0.7), (-2.5, 0)))
    across, along = width * np.sinh(random.uniform(-4, 4, 4000)), random.uniform(-np.pi, np.pi, 4000)
    square, profile = f"((x - {a})^2 + (y - {b})^2)", str(random.choice(PROFILES))
    cosine, sine, circle = round(np.cos(turn), 3), round(np.sin(turn), 3), np.c_[np.cos(along), np.sin(along)]
    term, near = {
        0: (f"exp(-{square}/{width}^2)", across[:, None] * circle),
        1: (f"1/(1 + {square}/{width}^2)", across[:, None] * circle),
        2: (profile.format(s=f"({square} - {radius}^2)/(2*{radius}*{width})"), (radius + across[:, None]) * circle),
        3: (
            profile.format(s=f"({cosine}*(x - {a}) + {sine}*(y - {b}))/{width}"),
            np.outer(across, [cosine, sine]) + np.outer(along, [-sine, cosine]),
        ),
        4: (f"sin(({cosine}*x + {sine}*y)/sqrt({width}))", circle),
    }[int(random.integers(5))]
    exact = f"cos(2*x - y) + {height}*{term}"
    problem = manufactured(exact, PLANE_OPERATORS[operator], CENTRED, region=region, solver=_solver(random, 6))
    points = np.vstack([near + [a, b], random.uniform(-1, 1, (4000, 2))])
    return Case(f"{operator} on {region or 'a box'}: {exact}", problem, points)


def box_case(seed, dimension):
    """Each face has a value, a flux or a Robin condition. One in ten has only fluxes, and so no unique solution."""
    random = np.random.default_rng([3, dimension, seed])
    names, operator = "xyz"[:dimension], str(random.choice(list(BOX_OPERATORS)))
    center = random.uniform(0.1, 0.9, dimension).round(3)
    width, height = (float(f"{10 ** random.uniform(*decades):.3g}") for decades in ((-2.5, -0.7), (-2.5, 0)))
    points = random.uniform(0, 1, (8000, dimension))
    near, offsets = points[:4000], width * np.sinh(random.uniform(-4, 4, (4000, dimension)))
    feature = str(random.choice(["peak", "front", "wall layer", "wave", "singular point"]))
    if feature == "singular point":  # It is inside, on a face, on an edge or at a corner.
        center[: random.integers(dimension + 1)] = 0
        offsets *= 10 ** random.uniform(-6, 0, (4000, 1))
    square = " + ".join(f"({name} - {place})^2" for name, place in zip(names, center, strict=True))
    term = {
        "peak": f"exp(-({square})/{width}^2)",
        "front": str(random.choice(PROFILES)).format(s=f"(x - {center[0]})/{width}") + "*cos(y)",
        "wall layer": f"exp(-y/{width})*(1 + x^2)",
        "wave": f"sin((x + y/2)/sqrt({width}))",
        "singular point": f"({square})^{random.choice([0.3, 0.4, 0.6, 0.75])}",
    }[feature]
    if feature == "front":
        near[:, 0] = center[0] + offsets[:, 0]
    elif feature == "wall layer":
        near[:, 1] = np.abs(offsets[:, 1])
    else:
        near[:] = center + offsets
    must_fail = random.random() < 0.1
    forms = {f"{name} = {end}": random.choice(["U", "U", "F", "F + 2*U"]) for name in names for end in (0, 1)}
    forms["x = 1"] = "U"
    if must_fail:
        operator, forms = "divergence", dict.fromkeys(forms, "F")
    conditions = {}
    for face, form in forms.items():
        flux = f"{'-' if face.endswith('0') else ''}diff(U, {face[0]})"
        conditions[face] = str(form).replace("F", flux).replace("U", "(u - ue)") + " = 0"
    exact = f"cos(2*x - {' - '.join(names[1:])}) + {height}*{term}"
    equation = "{} = {}".format(*(BOX_OPERATORS[operator].replace("U", name) for name in ("u", "ue")))
    more = {"definitions": {"ue": exact}, "solver": _solver(random, {2: 7, 3: 4}[dimension])}
    problem = stated(equation, dict.fromkeys(names, (0, 1)), conditions, **more)
    return Case(f"{operator} with {', '.join(forms.values())}: {exact}", problem, points, must_fail)


def time_case(seed):
    """One in six is in 2D, and milder."""
    random = np.random.default_rng([2, seed])
    operator, plane = str(random.choice(list(TIME_OPERATORS))), random.random() < 1 / 6
    width = float(f"{10 ** random.uniform(-1 if plane else -2.7, -0.7):.3g}")
    place, speed, moment = random.uniform([0.2, -0.3, 0.1], [0.8, 0.3, 0.9]).round(3)
    height, profile = float(f"{10 ** random.uniform(-2.5, 0):.3g}"), str(random.choice(PROFILES))
    points = random.uniform(0, 1, (8000, 2 + plane))
    near, across = points[:4000], width * np.sinh(random.uniform(-4, 4, 4000))
    if random.random() < 0.35:
        term, near[:, -1] = "sin(3*x)*" + profile.format(s=f"(t - {moment})/{width}"), moment + across
    else:
        term, near[:, 0] = profile.format(s=f"(x - {place} - {speed}*t)/{width}"), place + speed * near[:, -1] + across
    exact = f"cos(2*x - 3*t{' + y' * plane}) + {height}*{term}"
    more = {"solver": _solver(random, 4 if plane else 7)}
    problem = manufactured_in_time(exact, TIME_OPERATORS[operator], 1, SQUARE if plane else LINE, **more)
    return Case(f"{operator}: {exact}", problem, points)


def outcome(made):
    """The solution and its true error, which is infinite if the time integration stopped."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.ConvergenceWarning)
        solution = ks.solve(made.problem, progress=False)
    points = made.points[made.problem.geometry.snap_to_domain(made.points)[1]]
    wanted = made.problem.structure.scope.definitions["ue"]
    wanted = solution.ansatz.instance.evaluate_known((wanted,), points)[0]
    return solution, np.nan_to_num(np.abs(solution(points) - wanted).max(), nan=np.inf) / np.abs(wanted).max()

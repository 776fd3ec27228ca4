"""Charts: how the kernels grow as a curved layer thins, and the NIST set beside adaptive finite elements.

The problems are from Mitchell, A collection of 2D elliptic problems for testing adaptive algorithms, NISTIR 7668.
"""

import time
import warnings

import numpy as np
import sympy as sp
from common import header, row, seconds, timed
from scipy.sparse.linalg import splu
from support.charted import ANGLE, SLIT
from support.problems import CENTRED, SQUARE, manufactured, stated

import kapi_sym as ks

WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
NOTCHED = "box - rectangle((0, -1), (1, 0))"
CORNER = f"(x^2 + y^2)^(1/3)*sin(2/3*{ANGLE})"
PEER_SECONDS = 20


def round_points(center, radius, width):
    turns, across = np.meshgrid(np.linspace(0, 2 * np.pi, 181), radius + width * np.sinh(np.linspace(-9, 9, 121)))
    return np.c_[center + (across * np.cos(turns)).ravel(), center + (across * np.sin(turns)).ravel()]


def error_at(solution, points):
    wanted = solution.evaluate("ue", points, "nan")
    return np.nanmax(np.abs(solution.evaluate("u", points, "nan") - wanted)) / np.nanmax(np.abs(wanted))


def thinning():
    header("Width", "Wall layer on a disk: kernels, error, time", "Circular front: kernels, error, time")
    for width in WIDTHS:
        wall = manufactured(
            f"(1 + x*y)*(1 - exp((x^2 + y^2 - 1)/(2*{width})))",
            f"{width}^2*laplacian(U) - U",
            domain=CENTRED,
            region="disk((0, 0), 1)",
        )
        front = manufactured(f"tanh(((x - 0.5)^2 + (y - 0.5)^2 - 0.09)/(0.6*{width}))", domain=SQUARE)
        cells = []
        for problem, points in ((wall, round_points(0, 1, width)), (front, round_points(0.5, 0.3, width))):
            found = ks.solve(problem, tol=1e-4, max_seconds=60, optimizer="none")
            verdict = "" if found.converged else " (not converged)"
            cells.append(f"{found.kernels}, {error_at(found, points):.0e}, {seconds(found.seconds)}{verdict}")
        row(f"{width:.0e}", *cells)


def front(steepness, center, radius):
    return f"atan({steepness}*(sqrt((x - {center})^2 + (y - {center})^2) - {radius}))"


def kellogg():
    quarters = [
        "(cos((pi/2 - s)/10)*cos((a - pi/4)/10), (x >= 0) & (y >= 0))",
        "(cos(pi/40)*cos((a - pi + s)/10), (x < 0) & (y >= 0))",
        "(cos(s/10)*cos((a - 5*pi/4)/10), (x < 0) & (y < 0))",
        "(cos(pi/40)*cos((a - 3*pi/2 - s)/10), True)",
    ]
    definitions = {"a": ANGLE, "s": "-19*pi/4", "ue": f"(x^2 + y^2)^(1/20)*Piecewise({', '.join(quarters)})"}
    equation = "div(Piecewise((161.4476387975881, x*y > 0), (1, True))*grad(u))"
    return stated(equation, CENTRED, {"boundary": "u = ue"}, definitions=definitions, exact="ue")


def crack():
    size = "1.3*(x^2 + y^2)^(p/2)"
    definitions = {"a": ANGLE, "p": "0.5444837367825", "q": "0.5430755788367*(p + 1)"}
    definitions["ue"] = f"{size}*((1.8 - q)*cos(p*a) - p*cos((p - 2)*a))"
    definitions["ve"] = f"{size}*((1.8 + q)*sin(p*a) + p*sin((p - 2)*a))"
    equations = ["0.4*laplacian(u) + u_xx + v_xy", "0.4*laplacian(v) + u_xy + v_yy"]
    conditions = {"boundary": ["u = ue", "v = ve"]}
    return stated(equations, CENTRED, conditions, unknowns="uv", definitions=definitions, region=SLIT)


def nist():
    """Each problem, and whether it is Poisson's equation on a square or an L, which the peer takes."""
    layer = "(1 - exp((x - 1)*1000))*(1 - exp((y - 1)*1000))*cos(pi*(x + y))"
    line = "cos(pi*y/2) + Piecewise(((x - 0.6*(y + 1))^1.5, x > 0.6*(y + 1)), (0, True))"
    mixed = (
        "atan(200*(sqrt(x^2 + (y + 3/4)^2) - 3/4)) + exp(-1000*((x + sqrt(5)/4)^2 + (y + 1/4)^2)) + exp(-100*(1 + y))"
    )
    waves = "-laplacian(U) - U/(1/(10*pi) + sqrt(x^2 + y^2))^4"
    return {
        "1, analytic": (manufactured("(16*x*(1 - x)*y*(1 - y))^10", domain=SQUARE), True),
        "2, L-shape": (manufactured(CORNER, domain=CENTRED, region=NOTCHED), True),
        "2, slit": (manufactured(f"(x^2 + y^2)^(1/4)*sin({ANGLE}/2)", domain=CENTRED, region=SLIT), False),
        "3, elastic crack": (crack(), False),
        "4, sharp peak": (manufactured("exp(-1e5*((x - 0.51)^2 + (y - 0.117)^2))", domain=SQUARE), True),
        "6, boundary layer": (
            manufactured(layer, "laplacian(U)/1000 - 2*diff(U, x) - diff(U, y)", domain=CENTRED),
            False,
        ),
        "7, singular side": (manufactured("x^0.6", domain=SQUARE), False),
        "8, oscillatory": (manufactured("sin(1/(1/(10*pi) + sqrt(x^2 + y^2)))", waves, domain=SQUARE), False),
        "9, mild front": (manufactured(front(20, -0.05, 0.7), domain=SQUARE), True),
        "9, steep front": (manufactured(front(1000, -0.05, 0.7), domain=SQUARE), True),
        "9, well": (manufactured(front(50, 0.5, 0.25), domain=SQUARE), True),
        "10, singular line": (manufactured(line, domain=CENTRED), False),
        "11, Kellogg": (kellogg(), False),
        "12, all at once": (manufactured(f"{CORNER} + {mixed}", domain=CENTRED, region=NOTCHED), True),
    }


def definite(matrix, load):
    """A positive definite matrix needs no pivoting, which on a graded mesh would ruin the symmetric ordering."""
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.solve(load)


def adaptive_elements(problem, wanted):
    """P4 elements, refined where the true error is largest. Finding that is free, which favours the peer."""
    import skfem
    from skfem.models.poisson import laplace

    x, y = problem.structure.coordinates
    formula = problem.structure.scope.definitions["ue"]
    exact, source = (sp.lambdify((x, y), e, cse=True) for e in (formula, -formula.diff(x, 2) - formula.diff(y, 2)))
    load = skfem.LinearForm(lambda v, w: source(*w.x) * v)
    mesh = skfem.MeshTri.init_tensor(*(np.linspace(*ends, 9) for ends in problem.geometry.box))
    mesh = mesh.remove_elements(np.flatnonzero(~problem.geometry.interior(mesh.p[:, mesh.t].mean(axis=1).T)))
    spent = 0.0
    while True:
        started = time.perf_counter()
        basis = skfem.Basis(mesh, skfem.ElementTriP4())
        nodal = exact(*basis.doflocs + 0.0)
        system = skfem.condense(laplace.assemble(basis), load.assemble(basis), x=nodal, D=basis.get_dofs())
        values = skfem.solve(*system, solver=definite)
        spent += time.perf_counter() - started
        at = exact(*basis.global_coordinates().value)
        error = max(np.abs(basis.interpolate(values).value - at).max(), np.abs(values - nodal).max())
        if (error := error / np.abs(nodal).max()) <= wanted or spent > PEER_SECONDS:
            return f"{basis.N} unknowns, {error:.0e}, {seconds(spent)}", spent, error <= wanted
        local = np.abs(basis.interpolate(nodal).value - at).max(axis=1)
        cost, mesh = timed(lambda m=mesh, e=local: m.refined(np.flatnonzero(e > 0.1 * e.max())))
        spent += cost


def run():
    warnings.simplefilter("ignore", ks.ConvergenceWarning)
    thinning()
    header("NIST problem", "Kernels", "True error", "Time", "scikit-fem, adaptive P4, to tol", "Times faster")
    for name, (problem, poisson) in nist().items():
        found = ks.solve(problem, max_seconds=60, optimizer="none")
        points = np.vstack([found.centers, np.random.default_rng(0).uniform(*problem.geometry.box.T, (20_000, 2))])
        points = points[problem.geometry.interior(points) & points.any(axis=1)]  # the formulas have no angle at a tip
        error = error_at(found, points * (1 - 1e-12))
        peer, spent, reached = adaptive_elements(problem, problem.tol) if poisson else ("", None, False)
        ratio = f"{'' if reached else 'over '}{spent / found.seconds:.2g}" if spent else ""
        verdict = "" if found.converged else " (not converged)"
        row(name, found.kernels, f"{error:.0e}{verdict}", seconds(found.seconds), peer, ratio)

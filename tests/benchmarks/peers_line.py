"""Problems in one coordinate, beside SciPy's solve_bvp with analytic Jacobians."""

import warnings

import numpy as np
import sympy as sp
from common import PROBLEMS, fastest, row, timed, versus
from scipy.integrate import solve_bvp
from support.closed_forms import layer_points, single_layer

import kapi_sym as ks
from kapi_sym.budget import Budget, discard_progress
from kapi_sym.compiler.instance import Instance
from kapi_sym.language.calculus import Normal
from kapi_sym.search.initial_guess import guess_from_conditions
from kapi_sym.search.steady import make_task

CLASSIC_NODES = 20_000  # past which its sparse solves take minutes


def as_first_order(problem):
    """A function of parameter values and tol that calls solve_bvp, from the guess that kapi_sym itself starts with."""
    structure, (x,) = problem.structure, problem.structure.coordinates
    orders = dict(zip(problem.unknowns, Instance.of(problem).program.orders[:, 0].tolist(), strict=True))
    bases = structure.scope.unknowns
    state = [bases[name].along(x.name, k) for name in orders for k in range(orders[name])]
    highest = sp.solve(structure.equations, [bases[name].along(x.name, orders[name]) for name in orders], dict=True)[0]
    slopes = sp.Matrix([jet.along(x.name).xreplace(highest) for jet in state])
    arguments = [x, *state, *structure.parameters]
    right, jacobian = (sp.lambdify(arguments, list(matrix), "scipy") for matrix in (slopes, slopes.jacobian(state)))

    def solve(values, tol, nodes=300_000):
        instance = Instance.of(problem.with_parameters(values))
        ends, numbers = instance.geometry.box[0], instance.values
        conditions = [
            (side, statement)
            for side in (0, 1)
            for statement, site in zip(instance.program.conditions, instance.sites, strict=True)
            if site.covers(instance.geometry, instance.sites, ends[[side], None])[0]
        ]
        pieces = []
        for side, statement in conditions:  # all are linear: constant + weights @ state
            for residual in statement.residuals:
                residual = residual.xreplace(
                    {x: sp.Rational(ends[side]), **dict.fromkeys(residual.atoms(Normal), 2 * side - 1)}
                )
                constant = instance.constant(residual.xreplace(dict.fromkeys(state, sp.S.Zero)))
                pieces.append((side, constant, [instance.constant(residual.diff(jet)) for jet in state]))
        constants = np.array([constant for _, constant, _ in pieces])
        matrices = [np.array([np.multiply(weights, side == end) for side, _, weights in pieces]) for end in (0, 1)]
        mesh = np.linspace(*ends, 41)
        guess = guess_from_conditions(make_task(instance, tol, Budget(1, 1, 1, discard_progress)))
        start = np.array(
            [guess.jets(mesh[:, None], (jet.orders,))[problem.unknowns.index(jet.unknown), 0] for jet in state]
        )

        def stacked(function, t, y):
            return np.array([np.broadcast_to(value, t.shape) for value in function(t, *y, *numbers)])

        def run():
            return solve_bvp(
                lambda t, y: stacked(right, t, y),
                lambda a, b: constants + matrices[0] @ a + matrices[1] @ b,
                mesh,
                start.astype(float if instance.program.real else complex),
                tol=tol,
                max_nodes=nodes,
                fun_jac=lambda t, y: stacked(jacobian, t, y).reshape(len(state), len(state), -1),
                bc_jac=lambda a, b: matrices,
            )

        return run

    return solve, {name: state.index(bases[name]) for name in orders}


def single_layers():
    problem = ks.load(PROBLEMS / "single_layer.toml")
    peer, _ = as_first_order(problem)
    for nu, target in ((1e-4, 4), (1e-6, 30), (1e-8, 300)):
        ours, theirs = [], []
        for value in nu * np.linspace(1, 1.5, 9):  # a new nu each call
            x = layer_points(value)
            spent, solution = timed(lambda value=value: ks.solve(problem, parameters={"nu": value}, tol=1e-8))
            assert np.abs(solution(x) - single_layer(x, value)).max() < 1e-8
            ours.append(spent)
            spent, result = timed(peer({"nu": value}, 1e-6))
            theirs.append(spent)
        error = np.abs(result.sol(x)[0] - single_layer(x, value)).max()
        versus(
            f"Single layer, nu = {nu:g}", np.median(ours), f"`solve_bvp` (error {error:.0e})", np.median(theirs), target
        )


def classics():
    """Of Cash and Mazzia's test set for boundary value solvers, those with a closed form."""

    def stated(equation, exact, eps, low=-1):
        more = {"unknowns": "u", "definitions": {"ue": exact}, "exact": "ue"}
        return ks.Problem(equation, {"x": (low, 1)}, {"boundary": "u = ue"}, {"eps": eps}, **more)

    waves = "eps*pi^2*cos(pi*x)"
    return [
        stated("eps*u_xx = u", "(exp(-x/sqrt(eps)) - exp((x - 2)/sqrt(eps)))/(1 - exp(-2/sqrt(eps)))", 1e-8, 0),
        stated("eps*u_xx + u_x = (1 + eps)*u", "exp(x - 1) + exp(-(1 + eps)*(1 + x)/eps)", 1e-6),
        stated(f"eps*u_xx + x*u_x + {waves} + pi*x*sin(pi*x)", "cos(pi*x) + erf(x/sqrt(2*eps))", 1e-8),
        stated("(eps + x^2)*u_xx + 4*x*u_x + 2*u", "1/(eps + x^2)", 1e-4),
        stated(
            f"eps*u_xx - u + cos(pi*x) + {waves}", "cos(pi*x) + exp((x - 1)/sqrt(eps)) + exp(-(x + 1)/sqrt(eps))", 1e-8
        ),
        stated("u_xx + (pi/2/eps)^2*u", "sin(pi*x/2/eps)", 1 / 51, 0),
        stated("eps*u_xx + u_x", "exp(-x/eps)", 1e-6, 0),
        stated("eps*u_xx + u_x^2 = 1", "1 + eps*log(cosh((x - 0.745)/eps))", 0.01, 0),
        stated("eps*u_xx = u + u^2 - exp(-2*x/sqrt(eps))", "exp(-x/sqrt(eps))", 1e-6, 0),
    ]


def classic_problems():
    """Both must reach 1e-7. solve_bvp gets the loosest of three tolerances at which it does."""
    ratios, problems = [], classics()
    for problem in problems:
        solution, (peer, _) = ks.solve(problem), as_first_order(problem)
        assert solution.converged and solution.true_error() < 1e-7
        x = np.clip(solution.centers[:, 0], *problem.geometry.box[0])
        wanted = solution.evaluate("ue", x)
        for tol in (1e-4, 1e-6, 1e-8):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if (result := peer({}, tol, CLASSIC_NODES)()).status:
                    break
                if np.abs(result.sol(x)[0] - wanted).max() < 1e-7 * np.abs(wanted).max():
                    ours, theirs = fastest([lambda problem=problem: ks.solve(problem), peer({}, tol)], 2)
                    ratios.append(theirs / ours)
                    break
    mean, slower = np.exp(np.mean(np.log(ratios))), sum(ratio < 1 for ratio in ratios)
    row(
        f"{len(problems)} of Cash and Mazzia's problems",
        "all solved",
        f"`solve_bvp`: {len(ratios)} solved",
        f"{mean:.3g} (geometric mean; slower on {slower})",
        f"1, {'met' if mean > 1 else 'MISSED'}",
    )

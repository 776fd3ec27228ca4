"""Boxes in 3D beside NGSolve, natural convection, and the growth of the separable solver's cost."""

import numpy as np
from common import PROBLEMS, fastest, in_own_process, row, seconds, timed, versus
from support.problems import SQUARE, manufactured, stated

import kapi_sym as ks

CUBE = {**SQUARE, "z": (0, 1)}
TOL = 1e-3


def hexahedra(cells, mapping):
    from ngsolve.meshes import MakeStructured3DMesh

    return MakeStructured3DMesh(True, *cells, mapping=mapping)


def solve_condensed(space, energy, load):
    """Eliminate each element's own functions first, which is the fastest direct method at high order."""
    import ngsolve as ng

    found = ng.GridFunction(space)
    with ng.TaskManager():
        form = ng.BilinearForm(energy * ng.dx, symmetric=True, condense=True).Assemble()
        right = ng.LinearForm(load * ng.dx).Assemble().vec
        right.data += form.harmonic_extension_trans * right
        found.vec.data = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * right
        found.vec.data += form.harmonic_extension * found.vec + form.inner_solve * right
    return lambda points: found(space.mesh(*points.T))


def towards_both_ends(s):
    return (1 - np.cos(np.pi * s)) / 2


def cube_by_ngsolve(cells, order):
    import ngsolve as ng

    mesh = hexahedra([cells] * 3, lambda *point: tuple(map(towards_both_ends, point)))
    space = ng.H1(mesh, order=order, dirichlet=".*")
    u, v = space.TnT()
    return solve_condensed(space, ng.grad(u) * ng.grad(v), v)


def cantilever_by_ngsolve(cells, order):
    """The bar of problems/cantilever.toml. The mesh is graded towards the clamped face and its edges."""
    import ngsolve as ng

    ng.SetHeapSize(10**9)

    def mapping(x, y, z):
        return 0.5 * x**3, 0.1 * towards_both_ends(y), 0.1 * towards_both_ends(z)

    mesh = hexahedra([cells, cells - 1, cells - 1], mapping)
    space = ng.VectorH1(mesh, order=order, dirichlet="back")
    u, v = space.TnT()
    mu, lam = 2e11 / 2.6, 2e11 * 0.3 / (1.3 * 0.4)
    energy = 2 * mu * ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v))) + lam * ng.div(u) * ng.div(v)
    return solve_condensed(space, energy, -7850 * 9.81 * v[2])


def beside_ngsolve(work, problem, by_ngsolve, settings):
    """NGSolve gets the fastest of `settings` that reaches our error, or `TOL`/10. Finding it is free of charge."""
    solution = ks.solve(problem)
    box = problem.geometry.box
    points = box[:, 0] + np.random.default_rng(0).random((5000, 3)) * (box[:, 1] - box[:, 0])
    points = points[solution.promised(points)]
    reference = ks.solve(problem, tol=TOL / 10)(points).reshape(len(points), -1)

    def error(function):
        return np.abs(function(points).reshape(reference.shape) - reference).max() / np.abs(reference).max()

    assert solution.converged
    ours = error(solution)
    candidates = []
    for cells, orders in settings.items():
        for order in orders:
            spent, found = timed(lambda cells=cells, order=order: by_ngsolve(cells, order))
            if error(found) <= max(ours, TOL / 10):
                candidates.append((spent, cells, order))
                break
    _, cells, order = min(candidates)
    our_time, their_time = fastest([lambda: ks.solve(problem), lambda: by_ngsolve(cells, order)], 3)
    name = f"NGSolve, order {order}, {cells} cells a side"
    versus(f"{work}, error {ours:.0e} ({solution.kernels} kernels)", our_time, name, their_time, 1 / 3)


def cube():
    problem = stated("-laplacian(u) = 1", CUBE, solver={"tol": TOL})
    beside_ngsolve(
        "A unit source in a cube", problem, cube_by_ngsolve, {cells: range(2, 11) for cells in (1, 2, 3, 4, 5)}
    )


def cantilever():
    problem = ks.load(PROBLEMS / "cantilever.toml")
    beside_ngsolve("A 3D cantilever", problem, cantilever_by_ngsolve, {cells: range(3, 6) for cells in (4, 5, 6)})


def heated_cube():
    """Fusegi, Hyun, Kuwahara and Farouk's problem: the heated cavity, with two more insulated walls."""
    transport = "u*diff(F, x) + v*diff(F, y) + w*diff(F, z)"
    equations = [
        "u_x + v_y + w_z = 0",
        f"{transport.replace('F', 'u')} + p_x = Pr*laplacian(u)",
        f"{transport.replace('F', 'v')} + p_y = Pr*laplacian(v) + Ra*Pr*T",
        f"{transport.replace('F', 'w')} + p_z = Pr*laplacian(w)",
        f"{transport.replace('F', 'T')} = laplacian(T)",
    ]
    wall = ["u = 0", "v = 0", "w = 0"]
    conditions = {"x = 0": [*wall, "T = 1"], "x = 1": [*wall, "T = 0"], "boundary": [*wall, "T_n = 0"]}
    conditions["x = 0.5, y = 0.5, z = 0.5"] = "p = 0"
    outputs = {"nusselt": {"integral": "T_n", "over": "x = 0"}}
    return stated(equations, CUBE, conditions, {"Ra": 1e4, "Pr": 0.71}, "uvwpT", outputs=outputs, solver={"tol": TOL})


def heated_cavities():
    for name, problem, target in (("square", ks.load(PROBLEMS / "heated_cavity.toml"), 1), ("cube", heated_cube(), 15)):
        solution = ks.solve(problem)
        assert solution.converged
        (spent,) = fastest([lambda problem=problem: ks.solve(problem)], 2)
        work = f"Natural convection in a {name}, Ra = 1e4: Nu = {solution.outputs['nusselt']:.5f}"
        row(work, seconds(spent), "", "", f"{target} s, {'met' if spent <= target else 'MISSED'}")


def waves_in_a_cube(k):
    problem = manufactured("sin(k*x)*cos(k*y)*sin(k*z + 1)", domain=CUBE, parameters={"k": 5}, solver={"tol": 1e-4})
    ks.solve(problem)
    spent, solution = timed(lambda: ks.solve(problem.with_parameters({"k": k})))
    assert solution.converged and solution.true_error() < 1e-4
    return spent, solution.kernels


def growth():
    (small, few), _ = in_own_process(waves_in_a_cube, 45)
    (large, many), megabytes = in_own_process(waves_in_a_cube, 145)
    tenfold = (large / small) ** (np.log(10) / np.log(many / few))
    work = f"From {few} to {many} kernels in 3D: {tenfold:.1f} times the time for each factor of ten"
    row(work, f"{seconds(small)} to {seconds(large)}", "", "", f"25, {'met' if tenfold <= 25 else 'MISSED'}")
    row("Its peak memory", f"{megabytes:.0f} MB", "", "", f"4 GB, {'met' if megabytes < 4096 else 'MISSED'}")

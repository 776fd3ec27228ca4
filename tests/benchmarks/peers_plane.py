"""The sharp source and short waves, beside scikit-fem's P4 elements and NGSolve."""

import numpy as np
from common import PROBLEMS, fastest, in_own_process, row, timed, versus
from support.closed_forms import sharp_source, source_points
from support.problems import SQUARE, manufactured

import kapi_sym as ks

NU, WANTED = 1e-2, 1e-7


def finite_elements(cells):
    import skfem
    from skfem.models.poisson import laplace

    segment = np.arcsinh(0.5 / (2 * NU))
    line = 0.5 + 2 * NU * np.sinh(np.linspace(-segment, segment, cells + 1))
    basis = skfem.Basis(skfem.MeshTri.init_tensor(line, line), skfem.ElementTriP4())

    @skfem.LinearForm
    def load(v, w):
        return -np.exp(-((w.x[0] - 0.5) ** 2 + (w.x[1] - 0.5) ** 2) / (2 * NU**2)) / (2 * np.pi * NU**2) * v

    system = skfem.condense(laplace.assemble(basis), load.assemble(basis), D=basis.get_dofs())
    # This ordering suits a symmetric matrix, and is about twice as fast as the default.
    return basis, skfem.solve(*system, solver=skfem.solver_direct_scipy(permc_spec="MMD_AT_PLUS_A"))


def sharp_source_to_seven_digits():
    points = source_points(NU)
    exact = sharp_source(points, NU)
    for cells in range(20, 100, 4):  # the coarsest mesh that is good enough, found free of charge
        basis, values = finite_elements(cells)
        if np.abs(basis.probes(points.T) @ values - exact).max() < WANTED:
            break
    problem = ks.load(PROBLEMS / "sharp_source.toml")
    for tol in (1e-5, 1e-6, 1e-7):  # likewise the loosest tolerance that is good enough
        problem = problem.with_settings(tol=tol)
        solution = ks.solve(problem)
        if solution.converged and np.abs(solution(points) - exact).max() < WANTED:
            break
    assert solution.converged and np.abs(solution(points) - exact).max() < WANTED
    ours, theirs = fastest([lambda: ks.solve(problem), lambda: finite_elements(cells)], 4)
    versus(f"Sharp source to 1e-7 ({solution.kernels} kernels)", ours, f"scikit-fem P4, {basis.N} unknowns", theirs, 5)


def waves(k):
    operator = "laplacian(U) + k^2*(1 + 0.3*x*y)/2*U"
    return manufactured(
        "sin(k*(0.8*x + 0.6*y)) + cos(k*x*y/3)", operator, SQUARE, parameters={"k": k}, solver={"tol": 1e-6}
    )


def wave_and_laplacian(library, x, y, k):
    plane, bent = library.sin(k * (0.8 * x + 0.6 * y)), library.cos(k * x * y / 3)
    return plane + bent, -(k**2) * (plane + (x * x + y * y) / 9 * bent)


def waves_by_elements(cells, k):
    import skfem
    from skfem.helpers import dot, grad

    def index(x, y):
        return k**2 * (1 + 0.3 * x * y) / 2

    basis = skfem.Basis(skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2), skfem.ElementTriP4())
    matrix = skfem.BilinearForm(lambda u, v, w: w.index * u * v - dot(grad(u), grad(v)))
    x, y = basis.global_coordinates().value
    (exact, laplacian), nodal = wave_and_laplacian(np, x, y, k), wave_and_laplacian(np, *basis.doflocs, k)[0]
    load = skfem.LinearForm(lambda v, w: w.load * v).assemble(basis, load=index(x, y) * exact + laplacian)
    system = skfem.condense(matrix.assemble(basis, index=index(x, y)), load, x=nodal, D=basis.get_dofs())
    return basis, skfem.solve(*system, solver=skfem.solver_direct_scipy(permc_spec="MMD_AT_PLUS_A")), exact


def waves_by_ngsolve(k):
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    mesh = MakeStructured2DMesh(quads=True, nx=6, ny=6)
    space = ng.H1(mesh, order=10, dirichlet=".*")
    (u, v), found = space.TnT(), ng.GridFunction(space)
    (exact, laplacian), index = wave_and_laplacian(ng, ng.x, ng.y, k), k**2 * (1 + 0.3 * ng.x * ng.y) / 2
    with ng.TaskManager():
        matrix = ng.BilinearForm((index * u * v - ng.grad(u) * ng.grad(v)) * ng.dx(bonus_intorder=2)).Assemble().mat
        load = ng.LinearForm((index * exact + laplacian) * v * ng.dx(bonus_intorder=4)).Assemble().vec
        found.Set(exact, ng.BND, bonus_intorder=4)
        found.vec.data += matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky") * (load - matrix * found.vec)
    return lambda x, y: found(mesh(x, y))[:, 0]


def solved_waves(k):
    ks.solve(waves(10))
    spent, solution = timed(lambda: ks.solve(waves(10).with_parameters({"k": k})))
    assert solution.converged and solution.true_error() < 1e-6
    return spent, solution.kernels


def short_waves():
    for cells in range(48, 140, 8):
        basis, values, exact = waves_by_elements(cells, 40)
        if np.abs(basis.interpolate(values).value - exact).max() < 1e-6 * np.abs(exact).max():
            break
    problem, (x, y) = waves(40), np.random.default_rng(0).random((2, 10_000))
    error = np.abs(waves_by_ngsolve(40)(x, y) - wave_and_laplacian(np, x, y, 40)[0]).max()
    kernels = solved_waves(40)[1]
    works = [lambda: ks.solve(problem), lambda: waves_by_elements(cells, 40), lambda: waves_by_ngsolve(40)]
    ours, elements, ngsolve = fastest(works, 3)
    versus(f"Waves, k = 40, to 1e-6 ({kernels} kernels)", ours, f"scikit-fem P4, {basis.N} unknowns", elements, 2)
    versus("The same", ours, f"NGSolve, order 10 (error {error:.0e})", ngsolve, 1 / 3)
    (spent, kernels), megabytes = in_own_process(solved_waves, 120)
    versus(f"Waves, k = 120 ({kernels} kernels)", spent, "k = 40", ours, 1 / 20)
    row("Its peak memory", f"{megabytes:.0f} MB", "", "", f"2 GB, {'met' if megabytes < 2048 else 'MISSED'}")

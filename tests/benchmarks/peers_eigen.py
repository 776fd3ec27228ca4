"""Eigenvalues beside a Chebyshev collocation in SciPy, and beside scikit-fem's P4 elements on a graded mesh."""

import itertools

import numpy as np
from common import PROBLEMS, fastest, versus
from scipy.linalg import eigvals
from scipy.sparse.linalg import eigsh

import kapi_sym as ks

ORSZAG = 0.23752649 + 0.00373967j  # J. Fluid Mech. 50 (1971), 689
DRUM = np.array([9.6397238, 15.197252, 19.739209, 29.521481, 31.912636])  # Trefethen and Betcke (2006)


def chebyshev_wave_speed(order, reynolds=1e4):
    """With v = (1 - y^2) p for the fourth derivative, so that both conditions hold."""
    y = np.cos(np.pi * np.arange(order + 1) / order)
    weights = np.r_[2, np.ones(order - 1), 2] * (-1.0) ** np.arange(order + 1)
    first = np.outer(weights, 1 / weights) / (y[:, None] - y + np.eye(order + 1))
    first -= np.diag(first.sum(axis=1))
    second, inner, one = first @ first, np.s_[1:-1, 1:-1], np.eye(order - 1)
    flow = (1 - y**2)[:, None]
    fourth = (flow * (second @ second) - 8 * y[:, None] * (second @ first) - 12 * second)[inner] / flow[1:-1].T
    vorticity = second[inner] - one
    viscous = (fourth - 2 * second[inner] + one) / (1j * reynolds)
    speeds = eigvals(flow[1:-1] * vorticity + 2 * one - viscous, vorticity)
    return speeds[np.abs(speeds - 0.25).argmin()]


def orr_sommerfeld():
    problem, exact = ks.load(PROBLEMS / "orr_sommerfeld.toml"), chebyshev_wave_speed(100)
    found = ks.eigen(problem)
    assert found.converged and abs(exact - ORSZAG) < 1e-8 and abs(found.eigenvalues[0] / exact - 1) < 1e-8
    order = next(n for n in range(40, 100, 4) if abs(chebyshev_wave_speed(n) / exact - 1) < 1e-8)
    ours, theirs = fastest([lambda: ks.eigen(problem), lambda: chebyshev_wave_speed(order)], 5)
    versus(f"Orr-Sommerfeld to 1e-8 ({found.kernels} kernels)", ours, f"Chebyshev, {order + 1} points", theirs)


def drum_by_elements(halvings, grading):
    import skfem
    from skfem.models.poisson import laplace, mass

    mesh = skfem.MeshTri.init_lshaped().refined(halvings)
    mesh = skfem.MeshTri(mesh.p * np.abs(mesh.p).max(axis=0) ** (grading - 1), mesh.t)
    basis = skfem.Basis(mesh, skfem.ElementTriP4())
    stiffness, inertia = skfem.condense(laplace.assemble(basis), mass.assemble(basis), D=basis.get_dofs(), expand=False)
    return np.sort(eigsh(stiffness, 5, inertia, sigma=0, tol=1e-8)[0]), basis.N


def l_shaped_drum():
    def is_right(values):
        return np.abs(values / DRUM - 1).max() < 1e-6

    problem = ks.load(PROBLEMS / "l_shaped_drum.toml")
    found = ks.eigen(problem)
    assert found.converged and is_right(found.eigenvalues)
    meshes = itertools.product(range(2, 6), (2.5, 3, 3.5, 4, 4.5, 5))
    mesh = next(candidate for candidate in meshes if is_right(drum_by_elements(*candidate)[0]))
    ours, theirs = fastest([lambda: ks.eigen(problem), lambda: drum_by_elements(*mesh)], 4)
    peer = f"scikit-fem P4, {drum_by_elements(*mesh)[1]} unknowns"
    versus(f"Five modes of the L-shaped drum to 1e-6 ({found.kernels} kernels)", ours, peer, theirs, 1)

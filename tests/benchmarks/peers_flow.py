"""The cavity with no hints, beside the last release and beside scikit-fem's Taylor-Hood elements."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import PROBLEMS, ROOT, fastest, timed, versus
from support.cavity import centreline_error

import kapi_sym as ks

RELEASE = "a53043c"
MESHES = (16, 24, 32, 48, 64)
PLAIN = (PROBLEMS / "cavity.toml").read_text().partition("[definitions]")[0] + "[solver]\ntol = 1e-3\n"


def plain_cavity(folder, reynolds):
    path = Path(folder, "cavity.toml")
    path.write_text(PLAIN.replace("Re = 100", f"Re = {reynolds}"))
    return path


def taylor_hood(cells, reynolds):
    """Newton's method on a mesh graded to the walls, through Re = 100 and 400."""
    import skfem
    from skfem.helpers import ddot, div, dot, grad, mul

    line = (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2
    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    basis = skfem.Basis(skfem.MeshTri.init_tensor(line, line), element, intorder=4)
    velocity = basis.split_bases()[0]
    viscous = skfem.BilinearForm(lambda u, p, v, q, _: ddot(grad(u), grad(v))).assemble(basis)
    pressure = skfem.BilinearForm(lambda u, p, v, q, _: -p * div(v) - q * div(u)).assemble(basis)
    convection = skfem.BilinearForm(lambda u, p, v, q, w: dot(mul(grad(u), w.flow) + mul(grad(w.flow), u), v))
    walls, state = basis.get_dofs(), basis.zeros()
    along = walls.all("u^1^1")
    x, y = basis.doflocs[:, along]
    state[along] = (y == 1) & (x > 0) & (x < 1)
    fixed = np.concatenate([walls.all(["u^1^1", "u^2^1"]), basis.nodal_dofs[2, :1]])
    for stage in sorted({min(limit, reynolds) for limit in (100, 400, 1000)}):
        change = 1.0
        while change > (1e-3 if stage == reynolds else 0.1):
            moving = convection.assemble(basis, flow=basis.interpolate(state)[0])
            system = skfem.condense(viscous / stage + pressure + moving, moving @ state / 2, x=state, D=fixed)
            state, before = skfem.solve(*system), state
            change = np.abs(state - before)[basis.split_indices()[0]].max()
    parts = velocity.split(basis.split(state)[0][0])
    return basis.N, lambda x, y: np.transpose(
        [part_basis.probes(np.array([x, y])) @ values for values, part_basis in parts]
    )


def released_seconds(folder, path):
    """Of a solve with its compiled code at hand, by the release in this clone's history."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "kapi_sym"], capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    command = [sys.executable, "-m", "kapi_sym", "solve", path, "--json"]
    subprocess.run([*command, "--set", "Re=1", "--tol", "0.1"], cwd=folder, capture_output=True)
    return json.loads(subprocess.run(command, cwd=folder, capture_output=True).stdout)["seconds"]


def cavities():
    for reynolds in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            path = plain_cavity(folder, reynolds)
            ks.solve(path, parameters={"Re": 1}, tol=0.1)
            ours, solution = timed(lambda path=path: ks.solve(path))
            error = centreline_error(solution, reynolds)
            work = f"The cavity, Re = {reynolds} (error {error:.0e})"
            versus(work, ours, RELEASE, released_seconds(folder, path), 3)
        for cells in MESHES:
            theirs, (size, velocity) = timed(lambda cells=cells, reynolds=reynolds: taylor_hood(cells, reynolds))
            if (reached := centreline_error(velocity, reynolds)) <= error:
                break
        versus("The same", ours, f"Taylor-Hood, {size} unknowns (error {reached:.0e})", theirs)


def beside_a_busy_process(works):
    for name, work in works.items():
        (alone,) = fastest([work], 2)
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
            try:
                (shared,) = fastest([work], 2)
            finally:
                busy.kill()
        versus(f"{name}, beside a busy process", shared, "alone", alone, 1 / 2.5)

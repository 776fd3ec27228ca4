import ctypes
import runpy
import subprocess

import numpy as np
import pytest
import sympy as sp
from support.charted import CHARTED, charted_solution, inner_points
from support.problems import CENTRED, SQUARE, bundled, python, stated

import kapi_sym as ks
from kapi_sym.compiler.assembly import assembler
from kapi_sym.compiler.export.listing import Listing
from kapi_sym.compiler.instance import Instance
from kapi_sym.compiler.statement import Inputs

TITLE = '''coding: rot13 */ """ \'\'\' ??/ \\\nimport os /* é'''
PROBLEMS = {
    "awkward names": stated(
        [
            "lambda*diff(double, θ, 2) + ν*points*double"
            " = Piecewise((erf(θ), (θ < 0.5) & (θ > 0.1)), (abs(θ - 0.7), True))",
            "integral(double) = y0",
        ],
        {"θ": (0, 1)},
        {"boundary": "double_n + double = log(cosh(745*y0))"},
        {"lambda": 2, "ν": 0.3, "points": 1.5, "y0": 1.2},
        ["double"],
        title=TITLE,
    ),
    "nonlinear system": bundled("kovasznay"),
    "complex with a hole": stated(
        "laplacian(u) + k**2*u + abs(u)**2*u = exp(I*x)",
        CENTRED,
        {"hole": "u_n = I*k*u", "x = 1": "u_n = 1", "boundary": "u = 0"},
        {"k": 2 + 1j},
        region="box - hole",
        shapes={"hole": "disk((0, 0), 0.2)"},
        singular=[{"u": "x*y"}],
    ),
}


def solver_rows(instance, statement, points, centers, widths, coefficients, normals, linearization):
    compiled = assembler(statement.signature.derivatives)
    jets = np.array([compiled.sums(points, centers, widths, c) for c in coefficients.reshape(-1, len(centers))])
    residuals, a = statement.evaluate(Inputs(points, instance.values, jets, normals), linearization)
    matrix = np.block(
        [[compiled.rows(points, centers, widths, weights) for weights in row] for row in a.transpose(2, 0, 1, 3)]
    )
    return matrix, matrix @ coefficients - residuals.ravel()


def pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


class Complex(ctypes.Structure):
    _fields_ = [("real", ctypes.c_double), ("imag", ctypes.c_double)]


def compiled_c(problem, folder):
    ks.export(problem, folder / "rows.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O1", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "rows.c", "-o", "rows.so", "-lm"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "rows.so"))


@pytest.mark.parametrize("language", ["numpy", "numba", "c"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_target_gives_the_solvers_rows(tmp_path, name, language):
    problem = PROBLEMS[name]
    if language == "c":
        library = compiled_c(problem, tmp_path)
    else:
        ks.export(problem, tmp_path / "rows.py", language)
        module = runpy.run_path(str(tmp_path / "rows.py"))
    changed = {key: 1.1 * value for key, value in problem.parameters.items()}
    instance, listing, random = (
        Instance.of(problem.with_parameters(changed)),
        Listing(problem),
        np.random.default_rng(0),
    )
    (m, n), d, linear = (11, 5), len(problem.coordinates), instance.program.linear
    points, centers, widths, normals = (random.uniform(0.2, 0.9, (count, d)) for count in (m, n, n, m))
    coefficients = random.normal(size=n * len(problem.unknowns)) * (1 if instance.program.real else 1 + 0.5j)
    for routine in listing.routines:
        for linearization in ("newton", "picard"):
            row_normals = np.tile(routine.normal, (m, 1)) if routine.normal else normals
            expected = solver_rows(
                instance, routine.statement, points, centers, widths, coefficients, row_normals, linearization
            )
            given = routine.uses_normals and not routine.normal
            if language == "c":
                got = [np.empty(part.shape, coefficients.dtype) for part in expected]
                values = [*changed.values(), *[1.0] * bool(instance.program.constraints)]
                extra = ([] if linear else [pointer(coefficients), linearization == "picard"]) + [
                    pointer(normals)
                ] * given
                extra += [Complex(v.real, v.imag) if isinstance(v, complex) else ctypes.c_double(v) for v in values]
                sizes = ctypes.c_size_t(m), pointer(points), ctypes.c_size_t(n), pointer(centers), pointer(widths)
                assert library[routine.name](*sizes, *extra, *map(pointer, got)) == 0
            else:
                keywords = {key.replace("points", "points_"): value for key, value in changed.items()} | (
                    {"normals": normals} if given else {}
                )
                got = module[routine.name](
                    points, centers, widths, *([] if linear else [coefficients, linearization]), **keywords
                )
            for part, wanted in zip(got, expected, strict=True):
                assert part == pytest.approx(wanted, rel=1e-11, abs=1e-11), routine.name


def test_a_stored_solution_is_evaluated_by_the_exports_alone(tmp_path):
    problem, points = bundled("l_shape"), np.array([[-0.01, 0.01], [0.5, 0.5], [-0.9, -0.9]])
    solution = ks.solve(problem)
    solution.save(tmp_path / "l.npz")
    ks.export(problem, tmp_path / "rows.py", "numpy")
    stored, module, library = (
        np.load(tmp_path / "l.npz"),
        runpy.run_path(str(tmp_path / "rows.py")),
        compiled_c(problem, tmp_path),
    )
    centers, widths, c, corners, extra = (
        stored[key] for key in ("centers", "widths", "coefficients", "corners", "extra_coefficients")
    )
    from_python = module["evaluate"](points, centers, widths, c) + module["corner_values"](points, corners) @ extra
    smooth, singular, size = np.empty(3), np.empty((3, len(corners))), ctypes.c_size_t
    library.evaluate(
        size(3), pointer(points), size(len(c)), pointer(centers), pointer(widths), pointer(c), 0, pointer(smooth)
    )
    library.corner_values(size(3), pointer(points), size(len(corners)), pointer(corners), pointer(singular))
    assert from_python == pytest.approx(solution(points), abs=1e-8)
    assert smooth + singular @ extra == pytest.approx(solution(points), abs=1e-8)


SEPARABLE = {
    "a layer": stated("0.01*laplacian(u) = u_x - 1", SQUARE, {"boundary": "u = 0"}, solver={"tol": 1e-5}),
    "an L-shape, complex": stated(
        "laplacian(u) + I*u = 1",
        CENTRED,
        {"boundary": "u = 0"},
        region="box - rectangle((0, 0), (1, 1))",
        solver={"tol": 1e-2},
    ),
    "a system in 3D": stated(
        ["laplacian(u) = v", "laplacian(v) = 0"],
        {"x": (0, 1), "y": (0, 2), "z": (0, 1)},
        {"boundary": ["u = x**3*y/6", "v = x*y"]},
        unknowns=["u", "v"],
        solver={"tol": 1e-3},
    ),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_a_separable_solution_is_evaluated_from_its_plain_kernels_and_without_them(tmp_path, name, monkeypatch):
    problem = SEPARABLE[name]
    solution, points = ks.solve(problem), inner_points(problem)
    assert solution.solver == "separable"
    ks.export(problem, tmp_path / "rows.py", "numpy")
    module, wanted = runpy.run_path(str(tmp_path / "rows.py")), solution(points)

    solution.save(tmp_path / "s.npz")
    released_keys = ["boxes", "counts", "centers", "widths", "coefficients", "corners", "extra_coefficients"]
    with np.load(tmp_path / "s.npz") as stored:
        assert stored["format_version"] <= 3
        from_plain_kernels = module["evaluate_stored"](points, {key: stored[key] for key in released_keys})
    assert from_plain_kernels == pytest.approx(wanted, abs=problem.tol / 50 * np.abs(wanted).max())
    assert np.array_equal(ks.load_solution(tmp_path / "s.npz")(points), wanted)

    monkeypatch.setattr("kapi_sym.results.storage.plain_copy._MAX_KERNELS", 10)
    solution.save(tmp_path / "s.npz")
    with np.load(tmp_path / "s.npz") as stored:
        assert stored["format_version"] == 5
        assert module["evaluate_stored"](points, stored) == pytest.approx(wanted, abs=1e-9)
        with pytest.raises(ValueError, match="use evaluate_stored"):
            module["patches"](stored)


class CFamily(ctypes.Structure):
    _fields_ = [("terms", ctypes.c_size_t), ("n", ctypes.c_size_t)] + [(k, ctypes.c_void_p) for k in "abc"]


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "front")) for n in CHARTED])
def test_rows_are_assembled_on_any_stored_solution_and_it_is_evaluated(tmp_path, name):
    solution = charted_solution(name)
    problem, points = solution.problem, inner_points(solution.problem)
    solution.save(tmp_path / "s.npz")
    ks.export(problem, tmp_path / "rows.py", "numpy")
    stored, module = dict(np.load(tmp_path / "s.npz")), runpy.run_path(str(tmp_path / "rows.py"))
    assert stored["format_version"] == 3
    assert module["evaluate_stored"](points, stored) == pytest.approx(solution(points), abs=1e-7)
    if problem.geometry.time is not None:
        return
    patches, library, size = module["patches"](stored), compiled_c(problem, tmp_path), ctypes.c_size_t
    k = max(range(len(patches)), key=lambda k: len(patches[k]["families"]))
    patch_points, patch = (
        np.ascontiguousarray(points[module["owners"](points, stored) == k]),
        solution.ansatz.patches[k],
    )
    derivatives = tuple(module["DERIVATIVES"])
    a = Listing(problem).program.interior.evaluate(Inputs(patch_points, solution.ansatz.instance.values))[1][0, :, 0]
    wanted = np.hstack(
        [gaussians.rows(slice(None), a, slice(None)) for gaussians in patch.gaussians_at(patch_points, derivatives)]
    )
    scale = np.abs(wanted).max(axis=1, keepdims=True)
    assert module["interior"](patch_points, **patches[k])[0] / scale == pytest.approx(wanted / scale, abs=1e-8)
    parts = [(int((len(c) - 4) ** 0.5) * (len(c) != 7), len(m), c, m, w) for c, m, w in patches[k]["families"]]
    families = (CFamily * len(parts))(*((terms, n, *(x.ctypes.data for x in rest)) for terms, n, *rest in parts))
    H, r = np.empty(wanted.shape), np.empty(len(patch_points))
    plain = size(len(patch.centers)), pointer(patch.centers), pointer(patch.widths)
    values = map(ctypes.c_double, problem.parameters.values())
    library.interior_charted(
        size(len(patch_points)),
        pointer(patch_points),
        *plain,
        size(len(parts)),
        families,
        *values,
        pointer(H),
        pointer(r),
    )
    assert H / scale == pytest.approx(wanted / scale, abs=1e-8)


def test_an_export_stands_alone_and_states_its_equations(tmp_path):
    source = ks.export(bundled("single_layer"), tmp_path / "rows.py", "numpy")
    assert "u_x - u_xx*nu = 0" in source[:400]
    assert (
        python("-c", "import sys, rows; print({'sympy', 'kapi_sym'} & set(sys.modules))", cwd=tmp_path).stdout
        == "set()\n"
    )


def test_normals_on_a_box_need_not_be_given(tmp_path):
    ks.export(stated("laplacian(u)", SQUARE, {"boundary": "u = n_x + 2*n_y"}), tmp_path / "rows.py", "numpy")
    condition = runpy.run_path(str(tmp_path / "rows.py"))["CONDITIONS"]["boundary"]
    assert condition([[0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]], [[0, 0]], [[1, 1]])[1].tolist() == [-1, 1, -2, 2]


def test_a_symbols_name_stays_text(tmp_path):
    x, k = sp.Symbol("x"), sp.Symbol("k'); raise SystemExit #\n*/")
    u = sp.Function("u")(x)
    problem = ks.Problem(u.diff(x) - k, {x: (0, 1)}, {sp.Eq(x, 0): u}, {k: 3})
    ks.export(problem, tmp_path / "rows.py", "numpy")
    assert runpy.run_path(str(tmp_path / "rows.py"))["interior"]([[0.5]], [[0]], [[1]])[1] == [3]
    assert compiled_c(problem, tmp_path).interior
    assert ks.solve(problem)(1) == pytest.approx(3)


def test_a_backslash_in_the_title_does_not_end_the_c_comment():
    source = ks.export(stated("u_xx = 1", title=r"runs*\/second"), language="c")
    assert source.index("second") < source.index("*/")


def test_a_function_that_c_lacks_is_refused_by_name(tmp_path):
    with pytest.raises(ks.ExportError, match="airyai"):
        ks.export(stated("u_xx = airyai(x)"), tmp_path / "rows.c")
    assert not list(tmp_path.iterdir())

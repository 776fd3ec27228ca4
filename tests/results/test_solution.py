import os
import tracemalloc

import meshio
import numpy as np
import pytest
import sympy as sp
from support.problems import ROOT, SQUARE, bundled, manufactured, python

import kapi_sym as ks
from kapi_sym.outputs.sampling import dense_points

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture(scope="module")
def layer():
    return ks.solve(bundled("single_layer"), parameters={"nu": 1e-6})


@pytest.fixture(scope="module")
def plane():
    return ks.solve(manufactured("sin(x)*exp(y)", domain=SQUARE), tol=1e-8)


def test_any_expression_is_evaluated(layer, plane):
    x, nu = sp.symbols("x nu")
    assert layer.evaluate("nu*u_x", [1 - 1e-6]) == pytest.approx([1 / np.e])
    assert layer.evaluate(nu * sp.Function("u")(x).diff(x), 1) == pytest.approx(1)
    assert plane.evaluate("grad(u)", [[0.3, 0.4]])[0] == pytest.approx(
        np.exp(0.4) * np.array([np.cos(0.3), np.sin(0.3)])
    )


def test_shapes_follow_the_points(layer, plane):
    assert [np.shape(layer(points)) for points in (0.5, [0.5], np.zeros((3, 1)), np.zeros((2, 4)), [])] == [
        (),
        (1,),
        (3,),
        (2, 4),
        (0,),
    ]
    assert [
        np.shape(plane(*points)) for points in ((0.5, 0.5), ([0.5, 0.5],), (np.zeros((3, 2)),), (np.zeros(4), 1))
    ] == [(), (), (3,), (4,)]


def test_a_point_outside_is_refused_or_nan(layer):
    with pytest.raises(ks.DataError, match="x = 1.5 is outside"):
        layer(1.5)
    assert np.isnan(layer.evaluate("u", [1.5, np.nan, 1], outside="nan")).tolist() == [True, True, False]


def test_a_flux_is_continuous_on_an_interface():
    solution = ks.solve(bundled("layered_wall"))
    assert solution.evaluate("-k*T_x", [0, 0.2, 0.3]) == pytest.approx([25 / 2.75] * 3)


def test_a_million_points_take_bounded_memory(layer):
    x = np.linspace(0, 1, 10**6)
    tracemalloc.start()
    layer(x)
    assert tracemalloc.get_traced_memory()[1] < 5 * x.nbytes
    tracemalloc.stop()


@pytest.mark.parametrize(
    "name", ["l_shape", "vibrating_string", "layered_wall", "absorbing_duct", "corner_layer", "fit_layer"]
)
def test_a_stored_solution_reloads_to_identical_values(tmp_path, name):
    problem = bundled(name)
    solution = ks.fit(problem) if problem.fit.parameters else ks.solve(problem)
    solution.save(tmp_path / "s.npz")
    again, points = ks.load_solution(tmp_path / "s.npz"), dense_points(solution.ansatz)[::7]
    assert np.array_equal(again(points), solution(points))
    assert (again.summary(), again.problem, again.history) == (solution.summary(), solution.problem, solution.history)
    assert again.hyperparameters == solution.hyperparameters and len(again.stages) == len(solution.stages)


def test_version_1_files_open_whole():
    layer, fit, shape = (ks.load_solution(FIXTURES / f"version1_{name}.npz") for name in ("layer", "fit", "shape"))
    assert layer.converged and layer.true_error() < 1e-8 and layer.stages[0].value == 0.5
    assert ks.solve(layer.problem, guess=layer, parameters={"eps": 0.03}).true_error() < 1e-8
    assert fit.parameters["nu"] == pytest.approx(0.005, rel=0.01) and fit.rows_used == len(fit.series[0].values) == 51
    assert shape.true_error() < 1e-5


@pytest.mark.parametrize("name", ["front", "slit"])
def test_version_3_files_open_whole(name):
    solution = ks.load_solution(FIXTURES / f"version3_{name}.npz")
    assert solution.converged and solution.ansatz.patches[0].families and solution.true_error() < 1e-2


def test_a_truncated_or_newer_file_gets_a_clear_message(tmp_path):
    (tmp_path / "cut.npz").write_bytes((FIXTURES / "version1_layer.npz").read_bytes()[:3000])
    np.savez(tmp_path / "new.npz", format_version=6)
    np.savez(tmp_path / "pickled.npz", format_version=1, description=np.array([print], object))
    for name, words in (
        ("cut", "truncated"),
        ("new", "newer.*upgrade"),
        ("pickled", "not a stored solution"),
        ("absent", "cannot read"),
    ):
        with pytest.raises(ks.StorageError, match=f"{name}.npz: .*{words}"):
            ks.load_solution(tmp_path / f"{name}.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path, layer, monkeypatch):
    def full(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "s.npz").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", full)
    with pytest.raises(ks.StorageError, match="No space"):
        layer.save(tmp_path / "s.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_samples_show_the_layer(tmp_path, layer):
    layer.save(tmp_path / "s.csv")
    x, u = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1).T
    assert ((u > 0.1) & (u < 0.9)).sum() > 10 and u == pytest.approx(np.exp((x - 1) / 1e-6), abs=1e-9)


def test_a_name_stays_text_in_a_csv(tmp_path):
    x = sp.Symbol("=x")
    u = sp.Function("@u")(x)
    ks.solve(ks.Problem(u.diff(x) - 1, {x: (0, 1)}, {sp.Eq(x, 0): u})).save(tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text().startswith("'=x,'@u\n")


def test_vtu_holds_the_region_and_its_values(tmp_path):
    ks.solve(bundled("flow_past_cylinder")).save(tmp_path / "s.vtu")
    mesh = meshio.read(tmp_path / "s.vtu")
    x, y, _ = mesh.points.T
    assert np.hypot(x, y).min() > 0.2999 and mesh.point_data["u"] == pytest.approx(
        x * (1 + 0.09 / (x**2 + y**2)), abs=1e-5
    )
    corners = mesh.points[mesh.cells[0].data]
    assert np.cross(corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0])[:, 2].sum() == pytest.approx(
        6 - 0.09 * np.pi, rel=0.01
    )


def test_an_overwritten_file_keeps_its_mode(tmp_path, layer):
    (tmp_path / "s.csv").touch(0o600)
    layer.save(tmp_path / "s.csv")
    assert (tmp_path / "s.csv").stat().st_mode & 0o777 == 0o600


def test_a_greek_name_reaches_a_vtu_in_an_ascii_locale(tmp_path):
    import meshio

    script = r"""import sys, kapi_sym as ks
ks.solve(ks.Problem("\u03b8_x = 1", {"x": (0, 1)}, {"x = 0": "\u03b8"}, unknowns="\u03b8")).save(sys.argv[1])"""
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert python("-c", script, tmp_path / "s.vtu", env=ascii_only).returncode == 0
    assert list(meshio.read(tmp_path / "s.vtu").point_data) == ["θ"]


def test_a_notch_is_stored_as_version_4(tmp_path):
    opened = ks.load_solution(FIXTURES / "version4_notch.npz")
    assert opened([[-0.9, 0.01], [-0.9, -0.01]]) == pytest.approx(
        opened.evaluate("ue", [[-0.9, 0.01], [-0.9, -0.01]]), abs=1e-3
    )
    opened.save(tmp_path / "again.npz")
    assert np.load(tmp_path / "again.npz")["format_version"] == 4


def test_a_separable_solution_of_version_5_opens_and_is_stored_again(tmp_path):
    opened = ks.load_solution(FIXTURES / "version5_layers.npz")
    points = np.random.default_rng(0).uniform(0, 1, (50, 3))
    assert opened.solver == "separable"
    assert opened(points) == pytest.approx(opened.evaluate("ue", points), abs=1e-4)
    opened.save(tmp_path / "again.npz")
    assert np.array_equal(
        ks.load_solution(tmp_path / "again.npz").evaluate("u_xz", points), opened.evaluate("u_xz", points)
    )

"""Each kind of plot shows the solution's data, at the right positions."""

import numpy as np
import pytest
from matplotlib import pyplot
from support.problems import ROOT, SQUARE, bundled, manufactured, stated

import kapi_sym as ks
from kapi_sym.results.plots.panels import LOG_FLOOR

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture(scope="module", params=["1D", "2D"])
def solution(request):
    if request.param == "1D":
        return ks.solve(manufactured("x + exp((x - 1)/1e-4)"), tol=1e-6)
    # Neither the function nor the domain is symmetric in x and y, so a transposed map would show.
    return ks.solve(manufactured("sin(x)*exp(y)", domain={"x": (0, 1), "y": (0, 2)}), tol=1e-6)


def main_panel(solution, kind, folder):
    figure = solution.plot(kind, folder / "p.png")
    assert (folder / "p.png").read_bytes().startswith(b"\x89PNG")
    return figure.axes[0]


def plotted_data(panel):
    """Return the points and the values of a panel's only curve, or of its colour map."""
    if panel.lines:
        (curve,) = panel.lines
        return curve.get_xdata()[:, None], curve.get_ydata()
    (mesh,) = panel.collections
    return np.asarray(mesh.get_coordinates()).reshape(-1, 2), np.ma.filled(mesh.get_array(), np.nan).ravel()


def test_the_solution_is_drawn_over_its_whole_domain(solution, tmp_path):
    points, values = plotted_data(main_panel(solution, "solution", tmp_path))
    assert np.column_stack([points.min(axis=0), points.max(axis=0)]) == pytest.approx(solution.problem.geometry.box)
    assert np.allclose(values, solution.evaluate("ue", points), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("kind", "expression"), [("error", "u - ue"), ("residual", "laplacian(u) - laplacian(ue)")])
def test_the_error_and_the_residual_are_drawn_on_a_logarithmic_scale(solution, kind, expression, tmp_path):
    panel = main_panel(solution, kind, tmp_path)
    points, values = plotted_data(panel)
    if panel.lines:
        assert panel.get_yscale() == "log"
    else:
        values = 10**values
    wanted = np.maximum(np.abs(solution.evaluate(expression, points)), LOG_FLOOR)
    assert np.allclose(values, wanted, rtol=0, atol=1e-3 * wanted.max())


def test_each_kernel_is_a_dot_at_its_centre_coloured_by_its_width(solution, tmp_path):
    (dots,) = main_panel(solution, "kernels", tmp_path).collections
    log_widths = np.log10(solution.widths.min(axis=1))
    heights = solution.centers[:, 1] if len(solution.problem.coordinates) == 2 else log_widths
    wanted = np.column_stack([solution.centers[:, 0], heights, log_widths])
    drawn = np.column_stack([dots.get_offsets(), dots.get_array()])
    assert sorted(drawn.tolist()) == sorted(wanted.tolist())


def test_the_history_shows_each_residual_and_the_best_so_far(solution, tmp_path):
    *trials, best = main_panel(solution, "history", tmp_path).lines
    residuals = [trial["residual"] for trial in solution.history]
    drawn = sorted((number, residual) for line in trials for number, residual in line.get_xydata())
    assert drawn == list(enumerate(residuals, 1))
    assert np.array_equal(best.get_ydata(), np.minimum.accumulate(residuals))


def test_each_layer_gets_a_zoom():
    figure = ks.solve(bundled("twin_layers")).plot()
    assert [panel.get_title() for panel in figure.axes] == ["", "layer at x = 0", "layer at x = 1"]
    assert np.ptp(figure.axes[2].get_xlim()) < 1e-6
    pyplot.close(figure)


def test_sensors_and_streamlines_are_drawn(tmp_path):
    assert (
        ks.load_solution(FIXTURES / "version1_fit.npz").plot(path=tmp_path / "f.svg").axes[1].get_ylabel()
        == "sensor minus fit"
    )
    rotation = stated(
        ["laplacian(u)", "laplacian(v)"], SQUARE, {"boundary": ["u = -y", "v = x"]}, unknowns="uv", title="$ \\bad <b>"
    )
    solution = ks.solve(rotation)
    assert "streamlines of (u, v)" in [panel.get_title() for panel in solution.plot(path=tmp_path / "r.png").axes]
    assert "&lt;b&gt;" in solution._repr_html_()

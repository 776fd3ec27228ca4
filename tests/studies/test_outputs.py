import csv
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf, iv
from support.problems import CENTRED, LINE, SQUARE, ZERO, ends, manufactured, misses, stated, time_dependent

import kapi_sym as ks
from kapi_sym.cli.main import main

PI = np.pi


def assert_outputs(build, wanted, **options):
    """`wanted` pairs each output's table with its true value."""
    solution = ks.solve(build(outputs={f"n{k}": table for k, (table, _) in enumerate(wanted)}), **options)
    tol = solution.problem.tol
    assert solution.converged
    for (table, true), value, error in zip(
        wanted, solution.outputs.values(), solution.output_errors.values(), strict=True
    ):
        assert abs(value - true) <= 3 * tol * (abs(true) or 1), table
        assert abs(value - true) <= 30 * error + 0.01 * tol * (abs(true) or 1), table
    return solution


def test_in_1d_with_a_thin_layer():
    def build(**more):
        return stated("u_x = 1e-6*u_xx", LINE, ends(0, 1), **more)

    wanted = [
        ({"integral": "u"}, 1e-6),
        ({"integral": "u_n", "over": "boundary"}, 1e6),
        ({"maximum": "u*(1 - u)"}, 0.25),
        ({"minimum": "u"}, 0),
        ({"value": "u_n", "at": "x = 1"}, 1e6),
        ({"value": "u_x", "at": "x = 0"}, 0),
        ({"integral": "Piecewise((1, u > 0.5), (0, True))"}, 1e-6 * np.log(2)),
    ]
    assert_outputs(build, wanted, tol=1e-6)


def test_an_integrand_has_features_of_its_own():
    rod = ks.solve(stated("u_xx", LINE, ends(0, 1)))
    assert rod.integrate("u*exp(-(x - 0.37)^2/1e-12)") == pytest.approx(0.37e-6 * PI**0.5, rel=1e-8)
    assert rod.integrate("(1 - u)/sqrt(x)") == pytest.approx(4 / 3, rel=1e-6)
    assert rod.integrate("abs(u - 0.3) + Heaviside(x - 0.9)") == pytest.approx(0.39, rel=1e-9)
    assert rod.maximum("u + exp(-(x - 0.37)^2/1e-12)") == pytest.approx(1.37, rel=1e-9)
    assert rod.maximum("(1 + 1e-6*u)*sin(200*pi*x)") == pytest.approx(1 + 0.9925e-6, abs=1e-11)


@settings(max_examples=8)
@given(st.floats(0.1, 0.9), st.floats(3, 7))
def test_a_narrow_peak_in_a_function_of_the_unknown_is_found(level, decades):
    def build(**more):
        return stated("u_xx", LINE, ends(0, 1), {"a": level, "w": 10**-decades}, **more)

    wanted = [
        ({"integral": "1 + exp(-((u - a)/w)^2)/w"}, 1 + PI**0.5),
        ({"maximum": "2*exp(-((u - a)/w)^2) - x"}, 2 - level + 10 ** (-2 * decades) / 8),
        ({"integral": "1e4*exp(-1e8*sin(20*pi*x + 1)^2)"}, PI**-0.5),
    ]
    assert_outputs(build, wanted, tol=1e-6)


@pytest.mark.parametrize(
    "table, true",
    [
        ({"integral": "1 + 1e6*exp(-1e12*(x + y - 0.7)^2)"}, 1 + 0.7 * PI**0.5),
        ({"integral": "1 + 1e6*exp(-1e12*(u - 0.7)^2)", "over": "y = 0"}, 1 + PI**0.5),
        ({"maximum": "x + 3*exp(-1e12*(u - 0.7)^2)"}, 3.7),
        ({"integral": "1/sqrt(x^2 + y^2)"}, 2 * np.arcsinh(1)),
        pytest.param({"integral": "1 + 1e-7/(1e-14 + (u - 0.7)^2)"}, 1 + 0.7 * PI, marks=pytest.mark.slow),
    ],
)
def test_a_narrow_feature_may_be_slanted(table, true):
    assert_outputs(lambda **more: stated("laplacian(u)", SQUARE, {"boundary": "u = x + y"}, **more), [(table, true)])


@pytest.mark.slow
def test_the_magnitude_of_a_complex_unknown_may_switch_or_cancel():
    wanted = [({"integral": "Piecewise((1, abs(u) < 0.5), (0, True))"}, PI / 16), ({"integral": "abs(u)^2 - 2/3"}, 0)]
    assert_outputs(lambda **more: stated("laplacian(u)", SQUARE, {"boundary": "u = x + I*y"}, **more), wanted)


@pytest.mark.slow
def test_a_thin_sheet_in_3d_is_not_claimed():
    cube, sheet = SQUARE | {"z": (0, 1)}, {"heat": {"integral": "1 + 1e7*exp(-1e14*(u - 0.7)^2)"}}
    assert "output" in misses(stated("laplacian(u)", cube, {"boundary": "u = x + y"}, outputs=sheet)).message


def test_on_a_square():
    def build(**more):
        return manufactured("sin(pi*x)*exp(y)", domain=SQUARE, **more)

    wanted = [
        ({"integral": "u"}, 2 / PI * (np.e - 1)),
        ({"maximum": "u", "over": "y = 0.5"}, np.exp(0.5)),
        ({"integral": "u_n", "over": "boundary"}, (1 - PI**2) * 2 / PI * (np.e - 1)),
        ({"integral": "u", "over": "y = 0, x < 0.25"}, (1 - 0.5**0.5) / PI),
        ({"integral": "u_y", "over": "y = 0.5"}, 2 / PI * np.e**0.5),
        ({"integral": "u_x", "over": "x = 0.5"}, 0),
        ({"maximum": "u"}, np.e),
        ({"minimum": "u_n", "over": "x = 1"}, -PI * np.e),
        ({"value": "u_xy", "at": "x = 0, y = 0.5"}, PI * np.e**0.5),
        ({"integral": "Heaviside(0.04 - (x - 0.5)^2 - (y - 0.4)^2)"}, 0.04 * PI),
        ({"integral": "exp(-((x - 0.3)^2 + (y - 0.6)^2)/1e-8)"}, 1e-8 * PI),
    ]
    assert_outputs(build, wanted)


def test_on_a_shape():
    def build(**more):
        shapes = {"rim": "disk((0, 0), 1)", "core": "disk((0, 0), 0.4)"}
        conditions = {"rim": "u = 0", "core": "u = 1"}
        return stated("laplacian(u)", CENTRED, conditions, shapes=shapes, region="rim - core", **more)

    flow = 2 * PI / np.log(2.5)
    wanted = [
        ({"integral": "u_n", "over": "core"}, flow),
        ({"integral": "u_n", "over": "rim, y > 0"}, -flow / 2),
        ({"integral": "dot(grad(u), grad(u))"}, flow),
        ({"integral": "1", "over": "x = 0.1"}, 2 * (0.99**0.5 - 0.15**0.5)),
        ({"maximum": "u_x + u_y"}, 2**0.5 * flow / (0.8 * PI)),
        ({"integral": "Piecewise((1, u > 0.5), (0, True))"}, PI * (0.4 - 0.16)),
    ]
    assert_outputs(build, wanted)


def test_the_peak_beside_an_interface():
    def build(**more):
        inside = "x^2 + y^2 < 0.25"
        exact = f"Piecewise((x/2, {inside}), (x - x/(8*(x^2 + y^2)), True))"
        definitions = {"k": f"Piecewise((3, {inside}), (1, True))", "ue": exact}
        return stated("div(k*grad(u))", CENTRED, {"boundary": "u = ue"}, definitions=definitions, **more)

    assert_outputs(build, [({"maximum": "u_x"}, 1.5), ({"integral": "k"}, 4 + PI / 2)], tol=1e-4)


def test_at_a_corner_a_flux_is_summed_and_a_stress_has_no_limit():
    def build(**more):
        shapes = {"cut": "rectangle((0, -1), (1, 0))"}
        exact = "(x^2 + y^2)^(1/3)*sin(2*(atan2(-y - x, y - x) + 3*pi/4)/3)"
        more |= {"definitions": {"ue": exact}, "shapes": shapes, "region": "box - cut"}
        return stated("laplacian(u)", CENTRED, {"cut": "u = 0", "boundary": "u = ue"}, **more)

    assert_outputs(build, [({"integral": "u_n", "over": "cut"}, -2)])
    unbounded = misses(build(outputs={"stress": {"maximum": "sqrt(u_x^2 + u_y^2)"}}))
    assert "output stress" in unbounded.message and "no limit" in unbounded.message


def test_in_3d():
    def build(**more):
        return manufactured("x^2*y + z", domain={**SQUARE, "z": (0, 1)}, **more)

    wanted = [({"integral": "u"}, 2 / 3), ({"integral": "u_n", "over": "boundary"}, 1), ({"maximum": "u - z^2"}, 1.25)]
    assert_outputs(build, wanted, tol=1e-3)


def test_areas_and_volumes_follow_the_system():
    def pellet(**more):
        return stated("laplacian(u) = 9*u", {"r": (0, 1)}, {"boundary": "u = 1"}, system="polar", **more)

    def ball(**more):
        return manufactured("r*cos(a)", domain={"r": (0, 2), "a": (0, "pi")}, system="spherical", **more)

    uptake = 6 * PI * iv(1, 3) / iv(0, 3)
    assert_outputs(pellet, [({"integral": "9*u"}, uptake), ({"integral": "u_n", "over": "r = 1"}, uptake)])
    wanted = [
        ({"integral": "u*u_n", "over": "boundary"}, 32 * PI / 3),
        ({"integral": "dot(grad(u), grad(u))"}, 32 * PI / 3),
        ({"integral": "u_a/r", "over": "a = pi/2"}, -4 * PI),
        ({"maximum": "r*dot(grad(u), grad(u))"}, 2),
    ]
    assert_outputs(ball, wanted)


def test_a_time_dependent_output_at_the_last_time_or_at_another():
    def build(**more):
        return time_dependent("u_t = u_xx/pi^2", 2, {"t = 0": "u = sin(pi*x)", **ZERO}, **more)

    wanted = [
        ({"integral": "u"}, 2 / PI * np.exp(-2)),
        ({"maximum": "u", "at": "t = 0.7"}, np.exp(-0.7)),
        ({"value": "u_t", "at": "x = 0.5, t = 1"}, -np.exp(-1)),
        ({"integral": "u_n", "over": "x = 0", "at": "t = 1"}, -PI * np.exp(-1)),
    ]
    assert_outputs(build, wanted)
    backwards = time_dependent("u_t = u", 1, {"t = 1": "u = 1"}, {}, outputs={"now": {"value": "u"}})
    assert ks.solve(backwards).outputs["now"] == pytest.approx(np.exp(-1))


def test_with_a_free_end_and_an_infinite_one():
    def free(**more):
        conditions = {"x = 0": "u = 1", "x = L": ["u = 0", "u_x = 0"]}
        return stated("u_xx = 0.5", {"x": (0, "L")}, conditions, constants=["L"], **more)

    def half(**more):
        return stated("u_xx + 2*x*u_x", {"x": (0, "inf")}, {"x = 0": "u = 1", "x = inf": "u = 0"}, **more)

    assert_outputs(free, [({"integral": "u"}, 2 / 3), ({"value": "L*u", "at": "x = L/2"}, 0.5)])
    assert_outputs(half, [({"integral": "u"}, PI**-0.5), ({"value": "u", "at": "x = 1"}, 1 - erf(1))], tol=1e-6)
    assert_outputs(half, [({"integral": "u + (1 - u)*exp(-(x - 1e4)^2)"}, PI**-0.5 + PI**0.5)], tol=1e-6)
    assert_outputs(half, [({"integral": "u + Piecewise((1 - u, 300 < x < 301), (0, True))"}, PI**-0.5 + 1)], tol=1e-6)
    assert "output" in misses(half(outputs={"all": {"integral": "1 - u"}}), tol=1e-4).message


@settings(max_examples=12)
@given(st.floats(2, 25), st.floats(0.05, 0.95), st.integers(1, 3), st.integers(3, 7))
def test_a_derivative_is_refined_for(wavenumber, place, order, digits):
    def build(**more):
        return manufactured(f"sin({wavenumber}*x) + exp(4*x)", "diff(U, x, 2) - U", **more)

    true = wavenumber**order * np.sin(wavenumber * place + order * PI / 2) + 4**order * np.exp(4 * place)
    if abs(true) > 0.1 * wavenumber**order:
        assert_outputs(build, [({"value": f"diff(u, x, {order})", "at": f"x = {place}"}, true)], tol=10.0**-digits)


def test_they_are_stored_and_swept(tmp_path):
    outputs = {"peak": {"maximum": "abs(u)"}, "=mean": {"integral": "u"}}
    rod = stated("-k*u_xx = 12*I", parameters={"k": 1}, outputs=outputs)
    with ThreadPoolExecutor(1) as executor:
        rods = ks.sweep(rod, {"k": [1, 100]}, tmp_path, executor=executor)
    with open(tmp_path / "summary.csv") as stream:
        first, second = csv.DictReader(stream)
    assert [float(first["peak"]), float(second["im(=mean)"])] == pytest.approx([1.5, 0.01])
    opened = ks.load_solution(tmp_path / first["file"])
    assert (opened.outputs, opened.output_errors) == (rods[0].outputs, rods[0].output_errors)
    assert opened.problem.outputs == rod.outputs and float(first["peak error"]) < 1e-8 and "'=mean error" in first
    assert [panel.get_ylabel() for panel in rods.plot(tmp_path / "s.png").axes] == ["peak", "=mean"]


def test_the_command_prints_them(tmp_path, capsys):
    text = 'unknowns = ["u"]\nequations = ["u_x = k"]\ndomain.x = [0, 1]\nparameters.k = 2\nconditions."x = 0" = "u"\n'
    (path := tmp_path / "p.toml").write_text(text + 'outputs.mean = {integral = "u"}')
    assert main(["solve", str(path), "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert said["outputs"] == {"mean": pytest.approx(1)} and said["output_errors"]["mean"] < 1e-8
    assert main(["solve", str(path)]) == main(["check", str(path)]) == 0
    assert "mean = 1 +/- " in (printed := capsys.readouterr().out) and "mean: the integral of u" in printed
    sweeping = ["sweep", str(path), "--over", "k=1", "-o", str(tmp_path), "--plot", str(tmp_path / "s.png")]
    assert main(sweeping) == 0 and (tmp_path / "s.png").exists()


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ({"integral": "u", "maximum": "u"}, "give one of"),
        ({"mean": "u"}, "mean"),
        ({"value": "u", "at": "x = 0"}, "needs a point"),
        ({"value": "u", "at": "x = 2, y = 0"}, "outside the domain"),
        ({"integral": "u_n"}, "only on the boundary"),
        ({"integral": "u_n", "over": "x = 0.5"}, "no outward normal"),
        ({"integral": "u", "over": "x < 0.5"}, "Piecewise"),
        ({"integral": "u", "over": "y = 0, x > 3"}, "no part of the boundary"),
        ({"integral": "u*delta(x - 0.5)"}, "point load"),
        ({"maximum": "I*u"}, "complex"),
        ({"integral": "grad(u)"}, "dot"),
    ],
)
def test_a_slip_is_named_before_any_solve(table, said):
    with pytest.raises(ks.ProblemError, match=f"outputs.wanted.*{said}"):
        stated("laplacian(u)", SQUARE, outputs={"wanted": table})

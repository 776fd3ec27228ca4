import pickle

import pytest
import sympy as sp
from support.problems import CENTRED, LINE, ROOT, SQUARE, bundled, stated

import kapi_sym as ks

x, y, nu = sp.symbols("x y nu")
u = sp.Function("u")(x)
STARTER = (ROOT / "problems" / "single_layer.toml").read_text()


def test_sympy_and_the_file_give_the_same_problem():
    conditions = {sp.Eq(x, 0): sp.Eq(u, 0), sp.Eq(x, 1): sp.Eq(u, 1)}
    assert ks.Problem([u.diff(x) - nu * u.diff(x, 2)], {x: (0, 1)}, conditions, {nu: 1e-8}) == bundled("single_layer")


def test_sympy_can_say_shapes_normals_and_integrals():
    w = sp.Function("u")(x, y)
    from_sympy = ks.Problem(
        [sp.Eq(w.diff(x, 2) + w.diff(y, 2), 1), sp.Eq(ks.integral(w), 0)],
        {x: (-1, 1), y: (-1, 1)},
        {"hole": sp.Eq(ks.normal_derivative(w), ks.normal(x)), (sp.Eq(x, 1), sp.Eq(y, 1)): w},
        region=ks.box - ks.disk((0, 0), 0.3),
        shapes={"hole": ks.disk((0, 0), 0.3)},
    )
    conditions = {"hole": "u_n = n_x", "x = 1, y = 1": "u = 0"}
    shapes = {"hole": "disk((0, 0), 0.3)"}
    assert from_sympy == stated(
        ["laplacian(u) = 1", "integral(u) = 0"], CENTRED, conditions, region="box - hole", shapes=shapes
    )


def test_an_exponential_that_sympy_split_is_joined_again():
    problem = ks.Problem(u.diff(x) - sp.exp((x - 1) / 1e-4) / 1e-4, {x: (0, 1)}, {sp.Eq(x, 0): u})
    assert ks.solve(problem)(1.0) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("path", sorted((ROOT / "problems").rglob("*.toml")), ids=lambda path: path.stem)
def test_a_problem_survives_pickling_and_shows_as_mathematics(path):
    problem = ks.load(path)
    again = pickle.loads(pickle.dumps(problem))
    assert (again, again.settings, again.fit) == (problem, problem.settings, problem.fit)
    assert problem._repr_latex_().startswith(r"$$\begin{aligned}")


def test_a_problem_never_changes():
    problem = bundled("single_layer")
    assert problem.with_parameters({"nu": 0.1}).parameters != problem.parameters
    with pytest.raises(AttributeError):
        problem.title = "other"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nu*u_xx", "nuu*u_xx", "equation 1: unknown name 'nuu'; did you mean 'nu'"),
        ("nu*u_xx", "nu*u_yy", "unknown name 'u_yy'"),
        ("[conditions]", "[condition]", "unknown key 'condition'; did you mean 'conditions'"),
        ("tol =", "toll =", "solver: unknown key 'toll'; did you mean 'tol'"),
        ("tol = 1e-10", "tol = -1", "solver.tol: -1 is not positive"),
        ('"x = 1" =', '"x = 2" =', "conditions.'x = 2': this is not a face.*did you mean 'x = 1'"),
        ('"x = 1" =', '"y = 1" =', "unknown coordinate 'y'"),
        ('"x = 1" =', "boundry =", "did you mean 'boundary'"),
        ("x = [0, 1]", "x = [1, 0]", r"domain.x: the range \[1, 0\] is reversed"),
        ("x = [0, 1]", 'x = [0, 1]\nperiodc = ["x"]', "did you mean 'periodic'"),
        ('"u = 1"', '"x = 1"', "no unknown remains"),
        ('"u = 1"', '"u = 1"\nboundary = "u = 2"', "no part of the boundary is left"),
        ('["u"]', '["u", "v"]', "'v' is in no equation"),
        ("nu = 1e-8", "nu = nan", "parameters.nu"),
        ("nu = 1e-8", "nu = 1e-8\nx = 1", "declared twice"),
        ('"u = 1"', "u = 1", "not valid TOML"),
        ("nu = 1e-8", "nu = .5", "zero before the decimal point"),
        ("nu = 1e-8", "nu = 1200,5", "decimal point in place of the comma"),
        ("nu = 1e-8", "nu = 5%", "percentage as a fraction"),
        ("nu = 1e-8", "nu = 1e-8 % thin", "comment with #"),
        ('"x = 1" =', '"x = 0" =', "given twice"),
        ("[solver]", '[fit]\ndata = "C:\\data\\s.csv"\n[solver]', "in place of each backslash"),
        ("[solver]", '[fit]\ndata = "runs\\new.csv"\n[solver]', "in place of each backslash"),
    ],
)
def test_a_slip_is_named_with_its_place_and_its_mend(tmp_path, old, new, message):
    (tmp_path / "slip.toml").write_text(STARTER.replace(old, new))
    with pytest.raises(ks.ProblemError, match=f"slip.toml: .*{message}"):
        ks.load(tmp_path / "slip.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "saved.toml").write_bytes(("# café\n" + STARTER).replace("\n", "\r\n").encode(encoding))
    assert ks.load(tmp_path / "saved.toml") == bundled("single_layer")


@pytest.mark.parametrize(
    "equation",
    [
        "laplacian((1 + Heaviside(x**2 + y**2 - 0.5))*laplacian(u))",
        "div(Piecewise((1, u < 0), (2, True))*grad(u))",
    ],
)
def test_any_other_jump_inside_a_derivative_is_refused_by_name(equation):
    with pytest.raises(ks.ProblemError, match="(Piecewise|Heaviside).* jumps inside a derivative"):
        stated(equation, SQUARE)


@pytest.mark.parametrize("text", ["A boundary", "tol"])
def test_text_in_an_old_code_page_is_not_guessed_at(tmp_path, text):
    (tmp_path / "old.toml").write_bytes(STARTER.replace(text, "Слой").encode("cp1251"))
    with pytest.raises(ks.ProblemError, match="save the file as UTF-8"):
        ks.load(tmp_path / "old.toml")


def test_a_jump_that_sympy_dropped_is_refused():
    a = sp.Piecewise((1, x < 0.5), (2, True))
    with pytest.raises(ks.ProblemError, match="sp.Derivative"):
        ks.Problem((a * u.diff(x)).diff(x), {x: (0, 1)}, {"boundary": u - x})
    held = ks.Problem(sp.Derivative(a * u.diff(x), x), {x: (0, 1)}, {"boundary": u - x})
    assert held == stated("diff(Piecewise((1, x < 0.5), (2, True))*u_x, x)", LINE, {"boundary": "u = x"})


def test_a_changed_parameter_cannot_bring_in_the_eigenvalue_or_infinity():
    string = stated("-u_xx = (lambda + k)*u", LINE, {"boundary": "u"}, parameters={"k": 0}, eigen={})
    with pytest.raises(ks.ProblemError, match="the parameter k uses lambda"):
        string.with_parameters({"k": "lambda"})
    tail = stated("u_xx = u", {"x": (0, "inf")}, {"x = 0": "u = 1/k", "x = inf": "u"}, parameters={"k": 1})
    with pytest.raises(ks.ProblemError, match="inf is not a number"):
        tail.with_parameters({"k": "inf"})


def test_a_dropped_jump_is_found_after_a_parameter_turns_complex():
    conductivity = sp.Piecewise((1, x < 0.5), (nu, True))
    equation = (conductivity * u.diff(x)).diff(x) - sp.Symbol("load")
    uniform = ks.Problem(equation, LINE, {"boundary": u - x}, {nu: 1, "load": 1})
    with pytest.raises(ks.ProblemError, match="dropped its jump"):
        uniform.with_parameters({nu: 10 + 1j})
    complex_load = uniform.with_parameters({"load": 1j})
    with pytest.raises(ks.ProblemError, match="dropped its jump"):
        complex_load.with_parameters({nu: 10})


def test_a_dropped_jump_is_found_when_a_changed_parameter_opens_it():
    conductivity = sp.Piecewise((1, x < 0.5), (nu, True))
    uniform = ks.Problem((conductivity * u.diff(x)).diff(x), LINE, {"boundary": u - x}, {nu: 1})
    with pytest.raises(ks.ProblemError, match="dropped its jump"):
        uniform.with_parameters({nu: 10})
    flow = ks.Problem((conductivity * u).diff(x), LINE, {"x = 0": u - 1}, {nu: 1})
    assert not flow.notes
    (note,) = flow.with_parameters({nu: 10}).with_parameters({nu: 5}).notes
    assert "dropped the jump" in note


def test_a_complex_coefficient_of_a_singular_function_makes_the_problem_complex():
    problem = stated("u_xx = 1", LINE, {"boundary": "u"}, singular={"u": "x**2", "coefficient": "I"})
    assert ks.solve(problem)(0.5) == pytest.approx(-0.125)


def test_a_time_budget_beyond_floating_point_is_refused(tmp_path):
    path = tmp_path / "p.toml"
    path.write_text(f'unknowns = ["u"]\nequations = ["u_x"]\ndomain.x = [0, 1]\nsolver.max_seconds = {10**400}')
    with pytest.raises(ks.ProblemError, match="not a finite number"):
        ks.load(path)

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, special
from scipy.special import j0, jn_zeros
from support.problems import ZERO, manufactured, solves, stated, time_dependent

import kapi_sym as ks

R, A = sp.symbols("r a", real=True)
X, Y, Z, B = sp.symbols("X Y Z b", real=True)
DISK, BALL, CAN = {"r": (0, 1), "a": (0, "2*pi")}, {"r": (0, 1), "a": (0, "pi")}, {"r": (0, 1), "a": (-1, 1)}
RADIUS = {"r": (0, 1)}
FLAT, ROUND = sp.sqrt(X**2 + Y**2), sp.sqrt(X**2 + Y**2 + Z**2)
CARTESIAN = {  # the domain, and its coordinates in X, Y and Z
    ("polar", 1): (RADIUS, [FLAT]),
    ("polar", 2): (DISK, [FLAT, sp.atan2(Y, X)]),
    ("axisymmetric", 2): (CAN, [FLAT, Z]),
    ("spherical", 1): (RADIUS, [ROUND]),
    ("spherical", 2): (BALL, [ROUND, sp.atan2(FLAT, Z)]),
}


@pytest.mark.parametrize(("system", "count"), CARTESIAN)
def test_the_operators_are_those_of_cartesian_space(system, count):
    domain, coordinates = CARTESIAN[system, count]
    scope, here = stated("laplacian(u)", domain, system=system).structure.scope, {X: 0.3, Y: 0.5, Z: 0.4}
    inverse = dict(zip((R, A), coordinates, strict=False))
    slopes = [sp.Matrix([coordinate]).jacobian([X, Y, Z]).T for coordinate in coordinates]
    units = [slope / sp.sqrt(slope.dot(slope)) for slope in slopes]
    parts = [R**3 * sp.cos(A * (count - 1)) + R, R * sp.exp(A)][:count]
    field = sum((part.xreplace(inverse) * unit for part, unit in zip(parts, units, strict=True)), sp.zeros(3, 1))
    scalar, vector = parts[0].xreplace(inverse), sp.Function("grad")(R**4) if count == 1 else sp.Tuple(*parts)

    def ours(operator, argument):
        found = scope.value(sp.Function(operator)(argument))
        return [
            float(component.xreplace(inverse).subs(here))
            for component in (found if isinstance(found, tuple) else [found])
        ]

    def theirs(value):
        return [
            float(component.subs(here))
            for component in ([value.dot(unit) for unit in units] if value.is_Matrix else [value])
        ]

    def laplacian(value):
        return value.diff(X, 2) + value.diff(Y, 2) + value.diff(Z, 2)

    field = 4 * coordinates[0] ** 3 * units[0] if count == 1 else field
    assert ours("grad", parts[0]) == pytest.approx(theirs(sp.Matrix([scalar]).jacobian([X, Y, Z]).T))
    assert ours("laplacian", parts[0]) == pytest.approx(theirs(laplacian(scalar)))
    assert ours("div", vector) == pytest.approx(theirs(field.jacobian([X, Y, Z]).trace()))
    assert ours("laplacian", vector) == pytest.approx(theirs(laplacian(field)))


@pytest.mark.parametrize(
    ("system", "domain", "exact"),
    [
        ("polar", RADIUS, "exp(r^2)"),
        ("spherical", RADIUS, "exp((r^2 - 1)/1e-4)"),
        ("polar", DISK, "exp(r*cos(a))*cos(2*r*sin(a))"),
        ("polar", {"r": (0, 1e-3), "a": ("-pi", "pi")}, "exp(1e3*r*sin(a))"),
        ("polar", {"r": (0, 1), "a": (0, 1)}, "exp(r*cos(a))"),
        ("spherical", BALL, "exp(r*cos(a))*cos(r^2)"),
        ("axisymmetric", CAN, "cos(3*r)*exp(a)"),
    ],
)
def test_the_axis_takes_no_condition(system, domain, exact):
    solves(manufactured(exact, domain=domain, system=system))


def test_a_sector_has_a_corner_at_its_apex():
    sector = {"r": (0, 1), "a": (0, "3*pi/2")}
    solves(manufactured("r^(2/3)*sin(2*a/3) + r^2", domain=sector, system="polar"), tol=1e-3)


def test_flow_in_a_pipe():
    conditions = {"boundary": ["u = 0", "v = 1 - r^2"], "r = 1, a = 0": "p = 0"}
    more = {"unknowns": "uvp", "exact": {"v": "1 - r^2", "p": "-4*a"}, "system": "axisymmetric"}
    assert solves(stated(["laplacian((u, v)) = grad(p)", "div((u, v))"], CAN, conditions, **more)).kernels < 2000


@pytest.mark.slow
def test_a_ball_as_a_shape_with_a_flux_on_it():
    more = {"definitions": {"ue": "r^2*a + a"}, "exact": "ue", "region": "disk((0, 0), 1) & box"}
    solves(stated("laplacian(u - ue)", CAN, {"boundary": "u_n + u = ue_n + ue"}, system="axisymmetric", **more))


def test_a_normal_derivative_is_by_distance():
    ring = {"r": (1, 2), "a": (0, 1)}
    conditions = {"a = 1": "u_n = cos(1)", "boundary": "u = r*sin(a)"}
    problem = stated("laplacian(u)", ring, conditions, system="polar", exact="r*sin(a)", definitions={"x": "r*cos(a)"})
    solves(problem)
    scope = problem.structure.scope
    assert scope.value("x_nn").subs(dict(zip(scope.normals.values(), (0, 1), strict=True))) == 0


def test_an_insulated_pipe_keeps_its_flux():
    more = {"definitions": {"k": "Piecewise((1, r < 2), (0.1, True))"}, "system": "polar"}
    solution = ks.solve(stated("div(k*grad(u))", {"r": (1, 4)}, {"r = 1": "u = 1", "r = 4": "u = 0"}, **more))
    assert solution(2.0) == pytest.approx(10 / 11, abs=1e-8)


def test_an_integral_is_over_the_volume_unless_it_has_limits():
    def level(constraint, system="spherical"):
        return ks.solve(stated(["u_r", constraint], RADIUS, {}, system=system))(0.5)

    assert level("integral(u) = 1") == pytest.approx(3 / (4 * np.pi))
    assert level("u(0) + integral(u) = 1", "polar") == pytest.approx(1 / (1 + np.pi))
    assert level("integral(u*r, r, 0, 1) = 1") == pytest.approx(2)


def test_a_drop_of_given_volume_finds_its_radius():
    more = {"constants": ["R"], "system": "spherical"}
    found = ks.solve(stated(["laplacian(u)", "integral(u) = 9"], {"r": (0, "R")}, {"boundary": "u = 1"}, **more))
    assert found.parameters["R"] == pytest.approx((27 / (4 * np.pi)) ** (1 / 3))


def test_a_cylinder_cools_and_a_drum_rings():
    (root,) = jn_zeros(0, 1).tolist()
    conditions = {"t = 0": f"u = besselj(0, {root}*r)", **ZERO}
    cooled = ks.solve(time_dependent("u_t = laplacian(u)", 0.2, conditions, RADIUS, system="polar"))
    assert cooled([0, 0.5], 0.2) == pytest.approx(j0([0, root / 2]) * np.exp(-0.2 * root**2), abs=1e-5)
    drum = ks.eigen(stated("laplacian(u) + lambda*u", DISK, system="polar", eigen={}), 3)
    assert drum.eigenvalues == pytest.approx([root**2, *[jn_zeros(1, 1)[0] ** 2] * 2], rel=1e-5)


def test_a_disk_is_stored_and_drawn_round(tmp_path):
    solution = solves(manufactured("r*cos(a)", domain=DISK, system="polar"))
    solution.save(tmp_path / "s.npz")
    opened = ks.load_solution(tmp_path / "s.npz")
    assert opened.problem == solution.problem and opened.evaluate("grad(u)", [0.5, np.pi / 2]) == pytest.approx(
        [0, -1], abs=1e-4
    )
    panel = opened.plot(path=tmp_path / "s.png").axes[0]
    assert [*panel.get_xlim(), *panel.get_ylim()] == pytest.approx([-1, 1, -1, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("equation", "domain", "more", "said"),
    [
        ("laplacian(u)", RADIUS, {"system": "cylindrical"}, "polar"),
        ("laplacian(u)", {"z": (0, 1), **RADIUS}, {"system": "axisymmetric"}, "in that order"),
        ("laplacian(u)", {"r": (-1, 1)}, {"system": "polar"}, "never negative"),
        ("laplacian(u)", {"r": (0, 1), "a": (0, 360)}, {"system": "polar"}, "radians"),
        ("laplacian(u)", {"r": (0, 1), "a": (0, 3.14)}, {"system": "spherical"}, '"pi"'),
        ("laplacian(u)", DISK, {"system": "polar", "region": "box - disk((0.5, 1), 0.1)"}, "no meaning"),
        ("div((grad(u), grad(u)))", CAN, {"system": "axisymmetric"}, "div of a tensor"),
        ("diff(grad(u), a)", DISK, {"system": "polar"}, "vector's derivative"),
    ],
)
def test_what_has_no_meaning_is_refused(equation, domain, more, said):
    with pytest.raises(ks.ProblemError, match=said):
        stated(equation, domain, **more)


def test_a_vector_that_is_defined_has_derivatives_like_any_definition():
    scope = stated("laplacian(u)", CAN, system="axisymmetric", definitions={"w": "(u, r*u)"}).structure.scope
    assert scope.value("w_r + w_n") == scope.value("(u_r + u_n, u + r*u_r + n_r*(u + r*u_r) + n_a*(r*u_a))")


@pytest.mark.parametrize(
    ("equation", "more"),
    [("laplacian(laplacian(u)) = 64", {"system": "polar"}), ("u_rrrr + 2*u_rrr/r - u_rr/r**2 + u_r/r**3 = 64", {})],
)
def test_a_round_plate_takes_no_load_at_its_centre(equation, more):
    solves(stated(equation, {"r": (0, 1)}, {"r = 1": ["u = 0", "u_r = 0"]}, exact="(1 - r**2)**2", **more))


def test_the_modes_of_a_round_plate():
    def frequency_equation(k):
        return special.j0(k) * special.i1(k) + special.i0(k) * special.j1(k)

    plate = stated(
        "laplacian(laplacian(u)) = lambda*u", {"r": (0, 1)}, {"r = 1": ["u = 0", "u_r = 0"]}, system="polar", eigen={}
    )
    wanted = [optimize.brentq(frequency_equation, n * 3.1, n * 3.3, xtol=1e-14) ** 4 for n in (1, 2, 3)]
    assert ks.eigen(plate, count=3).eigenvalues == pytest.approx(wanted, rel=1e-7)


def test_a_dielectric_sphere_in_a_field():
    exact = "Piecewise((r/2, r < 1), (r - 1/(2*r**2), True))*cos(a)"
    equation = "div(Piecewise((4, r < 1), (1, True))*grad(u))"
    domain = {"r": (0, 5), "a": (0, "pi")}
    assert solves(stated(equation, domain, {"r = 5": f"u = {exact}"}, system="spherical", exact=exact)).kernels < 3000

import pytest
from support.problems import CENTRED, LINE, SQUARE, ends, manufactured, solves, stated

FEATURES = {
    "waves": stated("u_xx + 1e6*u", LINE, ends(0, 1), exact="sin(1000*x)/sin(1000)"),
    "a chirp": stated("u_xx + u/x**4", {"x": (0.003, 1)}, {"boundary": "u = x*sin(1/x)"}, exact="x*sin(1/x)"),
    "a turning point": stated(
        "1e-6*u_xx - x*u", {"x": (-1, 1)}, {"boundary": "u = airyai(100*x)"}, exact="airyai(100*x)"
    ),
    "a near-singular coefficient": stated(
        "(1e-4 + x**2)*u_xx + 4*x*u_x + 2*u", {"x": (-1, 1)}, {"boundary": "u = 1/1.0001"}, exact="1/(1e-4 + x**2)"
    ),
    "a layer at the limit of floating point": stated("1e-12*u_xx - u_x", LINE, ends(0, 1), exact="exp((x - 1)/1e-12)"),
    "thirty peaks": manufactured(
        " + ".join(f"exp(-((x - {k}/31)/1e-5)**2)" for k in range(1, 31)), "1e-10*diff(U, x, 2) - U"
    ),
    "a small term beside a huge one": manufactured(
        "A*(0.01*sqrt((x - 0.7)**2 + 1e-12) + tanh((x - 0.5)/1e-4))", parameters={"A": 1}, solver={"tol": 1e-4}
    ),
    "a peak at a singular end": stated(
        "u_xx + u_x/x = -4e8*exp(-x**2/1e-8)",
        LINE,
        {"x = 0": "u_x = 0", "x = 1": "u = 0"},
        exact="Ei(-x**2/1e-8) - 2*log(x)",
    ),
    "a root singularity": stated("u_xx = -1/(4*x**1.5)", LINE, ends(0, 1), exact="sqrt(x)"),
    "a point load": stated("u_xx = diff(Heaviside(x - 0.3), x)", exact="Max(x - 0.3, 0) - 0.7*x"),
    "a beam of two materials": stated(
        "diff(Piecewise((1, x < 0.5), (4, True))*u_xx, x, 2)",
        LINE,
        {"x = 0": ["u = 0", "u_x = 0"], "x = 1": ["u_xx = 1/4", "u_xxx = 0"]},
        exact="Piecewise((x**2/2, x < 0.5), (1/8 + (x - 0.5)/2 + (x - 0.5)**2/8, True))",
    ),
    "unknowns of very different sizes": stated(
        ["1e-6*u_x = 1e-12*v", "v_x = 1e6*v"],
        LINE,
        ends(0, 1),
        unknowns="uv",
        exact={"u": "exp((x - 1)/1e-6)", "v": "1e12*exp((x - 1)/1e-6)"},
    ),
    "an unknown that is zero": stated(
        ["u_xx = 1 + v", "v_xx"], LINE, {"boundary": ["u = 0", "v = 0"]}, unknowns="uv", exact={"u": "x*(x - 1)/2"}
    ),
    "a peak on the seam": stated(
        "1e-6*u_xx - u = 1e-6*ue_xx - ue",
        LINE,
        {},
        periodic="x",
        definitions={"ue": "exp(-sin(pi*x)**2/1e-6)"},
        exact="ue",
    ),
    "a mixed derivative": manufactured("sin(2*x + y)", "laplacian(U) + x*diff(U, x, y)", SQUARE),
    "a peak that is not round": manufactured("(x - 0.3)/sqrt(1e-5 + (x - 0.3)**2 + (y - 0.6)**2)", domain=SQUARE),
    "a peak in the boundary data": stated(
        "laplacian(u)",
        SQUARE,
        {"boundary": "u = g"},
        definitions={"g": "(y + 1e-3)/((x - 0.4)**2 + (y + 1e-3)**2)"},
        exact="g",
    ),
    "a layer along one side": stated(
        "1e-4*laplacian(u) = u_x",
        SQUARE,
        {**ends(0, 1), "boundary": "u_n = 0"},
        exact="exp((x - 1)/1e-4)",
        solver={"tol": 1e-4},
    ),
    "a tiny hole": stated(
        "laplacian(u)",
        CENTRED,
        {"boundary": "u = g"},
        region="box - disk((0.2, 0), 0.001)",
        definitions={"g": "log((x - 0.2)**2 + y**2)"},
        exact="g",
    ),
    "a re-entrant corner": stated(
        "laplacian(u)",
        CENTRED,
        {"boundary": "u = g"},
        region="box - rectangle((0, -1), (1, 0))",
        definitions={"g": "(x**2 + y**2)**(1/3)*sin(2/3*(pi - atan2(y, -x)))"},
        exact="g",
    ),
    "a mean over a disk": stated(
        ["laplacian(u) = 4", "integral(u) = 0"],
        CENTRED,
        {"boundary": "u_n = 2"},
        region="disk((0, 0), 1)",
        exact="x**2 + y**2 - 0.5",
    ),
    "two materials in 2D": stated(
        "div(Piecewise((1, x < 0.5), (3, True))*grad(u))",
        SQUARE,
        {"boundary": "u = g"},
        exact="g",
        definitions={"g": "sin(y)*(cosh(x - 0.5) + sinh(x - 0.5)*Piecewise((3, x < 0.5), (1, True)))"},
    ),
    "absorbing sides": stated(
        "laplacian(u) + 100*u",
        SQUARE,
        {"boundary": "u_n - 10*I*u = I*(6*n_x + 8*n_y - 10)*g"},
        definitions={"g": "exp(I*(6*x + 8*y))"},
        exact="g",
    ),
    "a cube": manufactured("sin(2*x)*cos(y)*exp(z)", domain={**SQUARE, "z": (0, 1)}),
}


@pytest.mark.parametrize("name", FEATURES)
def test_features_are_found_with_no_hints(name):
    solves(FEATURES[name])

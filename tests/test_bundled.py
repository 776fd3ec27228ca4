"""Every file in problems/ does what it says."""

import numpy as np
import pytest
from support.cavity import CENTRE
from support.problems import ROOT, bundled

import kapi_sym as ks

NAMES = sorted(str(path.relative_to(ROOT / "problems").with_suffix("")) for path in (ROOT / "problems").rglob("*.toml"))
SLOW = {
    "burgers",
    "cavity",
    "circular_front",
    "cylinder_drag",
    "heated_cavity",
    "plane_layers",
    "reaction_rate",
    "quenched_wall",
    "spots",
    "paper/sharp_source",
    "paper/inverse_layer",
    "paper/inverse_source",
}
PUBLISHED = {  # each with its relative bound; the files name the sources or the closed form
    "nafems_t4": {"target": (18.3, 3e-3)},
    "heated_cavity": {"nusselt": (2.243, 1e-3), "u_peak": (16.178, 1e-3), "v_peak": (19.617, 1e-3)},
    "cylinder_drag": {"drag": (5.58, 1.8e-3), "lift": (0.0107, 0.028), "pressure_difference": (0.1174, 1.7e-3)},
    "stokes_sphere": {"wall_factor": (2.10494, 1e-4)},
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in NAMES if name != "paper/cavity"]
)
def test_a_bundled_problem_converges(name):
    problem = bundled(name)
    solution = ks.fit(problem) if problem.fit.parameters else ks.solve(problem)
    assert solution.converged and (solution.true_error() or 0) <= problem.tol
    for output, (value, bound) in PUBLISHED.get(name, {}).items():
        assert solution.outputs[output] == pytest.approx(value, rel=bound)
    if name == "reaction_rate":
        assert abs(solution.parameters["Ea"] - 5e4) < 2 * solution.standard_errors["Ea"] < 1e3
    elif problem.fit.parameters:
        assert solution.parameters["nu"] == pytest.approx(0.005 if "layer" in name else 0.05, rel=0.03)


@pytest.mark.slow
def test_the_papers_cavity_converges():
    solution = ks.solve(bundled("paper/cavity"))
    assert solution.converged and np.abs(solution(0.5, 0.5)[:2] - CENTRE[100]).max() < 1e-3

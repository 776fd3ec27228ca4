"""The named targets: the paper's cases, the cavity, published outputs, logged data, and fits."""

import warnings

import numpy as np
from common import PROBLEMS, header, row, seconds
from support import closed_forms
from support.cavity import centreline_error

import kapi_sym as ks

PUBLISHED = {  # the files name the sources
    "nafems_t4": {"target": "18.3"},
    "heated_cavity": {"nusselt": "2.243", "u_peak": "16.178", "v_peak": "19.617"},
    "cylinder_drag": {"drag": "5.57 to 5.59", "lift": "0.0104 to 0.0110", "pressure_difference": "0.1172 to 0.1176"},
}


def solved(name, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.ConvergenceWarning)
        problem = ks.load(PROBLEMS / f"{name}.toml")
        return ks.fit(problem, **options) if problem.fit.parameters else ks.solve(problem, **options)


def report(label, solution, error):
    row(label, f"{error:.1e}", solution.kernels, len(solution.history), seconds(solution.seconds), solution.status)


def forward():
    header("Problem", "True max error", "Kernels", "Trials", "Time", "Verdict")
    for name, nu, tol in (("single_layer", 1e-2, 1e-9), ("single_layer", 1e-4, 1e-6), ("twin_layers", 1e-4, 1e-6)):
        solution = solved(f"paper/{name}", parameters={"nu": nu}, tol=tol)
        report(f"paper/{name}, nu = {nu:g}", solution, solution.true_error())
    points = closed_forms.source_points(1e-2)
    for name in ("paper/sharp_source", "sharp_source"):
        solution = solved(name)
        report(f"{name}, nu = 0.01", solution, np.abs(solution(points) - closed_forms.sharp_source(points, 1e-2)).max())
    solved("single_layer")
    for name in ("single_layer", "twin_layers"):
        solution = solved(name)
        report(f"{name}, nu = 1e-8", solution, solution.true_error())
    solution = solved("kovasznay")
    report("kovasznay", solution, solution.true_error())
    solution = solved("burgers")
    x = np.concatenate([np.linspace(-1, 1, 201), np.linspace(-0.02, 0.02, 201)])
    errors = [np.abs(solution(x, t) - closed_forms.burgers(x, t, 0.01 / np.pi)).max() for t in np.linspace(0.02, 1, 50)]
    report("burgers", solution, max(errors))


def cavity():
    header("Problem", "Error on the centrelines", "Kernels", "Trials", "Time", "Verdict")
    for reynolds in (100, 400, 1000):
        solution = solved("cavity", parameters={"Re": reynolds})
        report(f"cavity, Re = {reynolds}", solution, centreline_error(solution, reynolds))
    for reynolds in (10, 100):
        solution = solved("paper/cavity", parameters={"Re": reynolds})
        report(f"paper/cavity, Re = {reynolds}", solution, centreline_error(solution, reynolds))
    solution, reference = (solved(name, parameters={"Re": 0.01}) for name in ("paper/cavity", "cavity"))
    s = np.arange(1, 16) / 16
    error = max(np.abs((solution(*at) - reference(*at))[:, k]).max() for k, at in enumerate([(0.5, s), (s, 0.5)]))
    report("paper/cavity, Re = 0.01 (against cavity)", solution, error)


def published():
    header("Problem", "Output", "Value", "Its estimate", "Published", "Time", "Verdict")
    for name, figures in PUBLISHED.items():
        solution = solved(name)
        for output, figure in figures.items():
            value, error = solution.outputs[output], solution.output_errors[output]
            row(name, output, f"{value:.7g}", f"{error:.0e}", figure, seconds(solution.seconds), solution.status)


def tables():
    """A noisy log of the air's temperature drives a lump, and a wall."""
    header("Problem", "Rows", "Time", "Verdict")
    lump = (["T_t = air(t) - T"], {"t": (0, 100)}, {"t = 0": "T = 0"})
    faces = {"t = 0": "T = 0", "x = 0": "T_n = air(t) - T", "x = 1": "T_n = 0"}
    wall = (["T_t = T_xx"], {"x": (0, 1), "t": (0, 100)}, faces)
    for name, stated, counts in (("A lump", lump, (100, 1000, 10_000)), ("A wall", wall, (10, 100, 1000))):
        for count in counts:
            times = np.linspace(0, 100, count)
            log = ks.table(times, np.sin(times / 4) + 0.05 * np.random.default_rng(0).normal(size=count) * (times > 0))
            solution = ks.solve(ks.Problem(*stated, unknowns=["T"], time="t", tables={"air": log}), tol=1e-5)
            if count != counts[0]:  # the first one compiles
                row(name, count, seconds(solution.seconds), solution.status)


def inverse():
    header("Problem", "Noise", "nu", "Standard error", "Time")
    for name, sensors in (("layer", closed_forms.layer_sensors), ("source", closed_forms.source_sensors)):
        solved(f"fit_{name}")
        for file in (f"fit_{name}", f"paper/inverse_{name}"):
            for noise in (0, 0.01, 0.05):
                fit = solved(file, data=sensors(noise, 1))
                row(
                    file,
                    f"{noise:.0%}",
                    f"{fit.parameters['nu']:.7g}",
                    f"{fit.standard_errors['nu']:.1e}",
                    seconds(fit.seconds),
                )
    fits = (solved("fit_layer", data=closed_forms.layer_sensors(0.05, seed)) for seed in range(200))
    covered = sum(low <= 0.005 <= high for low, high in (fit.confidence_intervals["nu"] for fit in fits))
    print(f"\nThe 95% interval covers the truth in {covered} of 200 noise draws.")

"""kapi_sym solves differential equations that are given as text or as SymPy expressions.

Each unknown is approximated by a sum of Gaussians, called kernels. Least-squares collocation finds their coefficients,
and the kernels are concentrated automatically at boundary layers and other narrow features.

To use the package, start with `Problem` and `solve`. To read its code, start with `studies/solve.py`. The modules at
this level are utilities that every folder may import: arrays, errors, files, budgets and the machine's resources.
"""

import importlib
from typing import TYPE_CHECKING, Any

from kapi_sym.errors import ConvergenceWarning, DataError, ExportError, KapiError, ProblemError, StorageError

if TYPE_CHECKING:
    from kapi_sym.compiler.export.driver import export
    from kapi_sym.kernels.layout import Hyperparameter, Layout
    from kapi_sym.model.data.tables import table
    from kapi_sym.model.domain.shapes import ball, box, disk, ellipse, polygon, rectangle
    from kapi_sym.model.loader import load
    from kapi_sym.model.operators import integral, normal, normal_derivative
    from kapi_sym.model.problem import Problem
    from kapi_sym.results.solution import Fit, Solution, Spectrum, load_solution
    from kapi_sym.results.sweep import Sweep
    from kapi_sym.studies.eigen import eigen
    from kapi_sym.studies.fit.driver import fit
    from kapi_sym.studies.solve import solve
    from kapi_sym.studies.sweep import sweep

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning", "DataError", "ExportError", "Fit", "Hyperparameter", "KapiError", "Layout", "Problem",
    "ProblemError", "Solution", "Spectrum", "StorageError", "Sweep", "ball", "box", "disk", "eigen", "ellipse",
    "export", "fit", "integral", "load", "load_solution", "normal", "normal_derivative", "polygon", "rectangle",
    "solve", "sweep", "table",
]  # fmt: skip

# The public names, by the module that defines them. A module is imported when one of its names is first used, so that
# `kapi-sym --help` loads neither SymPy nor NumPy.
_MODULES = {
    "compiler.export.driver": ("export",),
    "kernels.layout": ("Hyperparameter", "Layout"),
    "model.loader": ("load",),
    "model.data.tables": ("table",),
    "model.operators": ("integral", "normal", "normal_derivative"),
    "model.problem": ("Problem",),
    "model.domain.shapes": ("ball", "box", "disk", "ellipse", "polygon", "rectangle"),
    "results.solution": ("Fit", "Solution", "Spectrum", "load_solution"),
    "results.sweep": ("Sweep",),
    "studies.eigen": ("eigen",),
    "studies.fit.driver": ("fit",),
    "studies.solve": ("solve",),
    "studies.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    """Import the module that defines a public name, and return the named object."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"kapi_sym.{module}"), name)
    raise AttributeError(f"module 'kapi_sym' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

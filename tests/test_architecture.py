"""Data flows one way: each folder imports only those before it, and no modules import each other in a circle."""

import ast
import graphlib
from collections import Counter

import pytest
from support.problems import ROOT

import kapi_sym as ks

FLOW = [
    "rootfinding", "language", "geometry", "tables", "model", "compiler", "kernels", "linalg", "quadrature",
    "discretization", "outputs", "features", "verdict", "search", "time_stepping", "results", "studies", "cli",
]  # fmt: skip
FORBIDDEN = {
    "geometry": {"sympy", "kapi_sym.language"},
    "tables": {"sympy"},
    "kernels": {"sympy", "kapi_sym.language", "kapi_sym.model", "kapi_sym.compiler"},
    "rootfinding": {"sympy"},
    "linalg": {"sympy", *(f"kapi_sym.{folder}" for folder in FLOW[: FLOW.index("linalg")])},
    "quadrature": {"sympy", "kapi_sym.language", "kapi_sym.model", "kapi_sym.compiler"},
    "discretization": {"sympy"},
    "time_stepping": {"kapi_sym.search"},
    "cli": {"kapi_sym.kernels", "kapi_sym.linalg", "kapi_sym.quadrature", "kapi_sym.discretization"},
}
# This module reads a statement's expressions, to find the divisors that may cancel.
EXCEPTIONS = {"kapi_sym.discretization.transient.removable": {"sympy"}}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in (ROOT / "kapi_sym").rglob("*.py")
}


def imported(source):
    """Everything that a module imports, inside functions and for type checking too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape these tests"
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names


def require_no_circle(sources):
    graphlib.TopologicalSorter({name: imported(source) for name, source in sources.items()}).prepare()


def test_every_folder_has_a_place_in_the_flow_and_tests_of_its_own():
    assert {name.split(".")[1] for name in SOURCES if name.count(".") > 1} == set(FLOW)
    assert all(any((ROOT / "tests" / folder).rglob("test_*.py")) for folder in FLOW)


@pytest.mark.parametrize("folder", FLOW)
def test_imports_follow_the_flow(folder):
    barred = {*(f"kapi_sym.{later}" for later in FLOW[FLOW.index(folder) + 1 :]), *FORBIDDEN.get(folder, ())}
    for module, source in SOURCES.items():
        if module.startswith(f"kapi_sym.{folder}."):
            found = {bar for name in imported(source) for bar in barred if f"{name}.".startswith(f"{bar}.")}
            assert found == EXCEPTIONS.get(module, set()), module


def test_no_modules_import_each_other_in_a_circle():
    require_no_circle(SOURCES)
    with pytest.raises(graphlib.CycleError):
        require_no_circle({"p.a": "from p.b import f", "p.b": "def f():\n    from p import a"})


def test_every_public_name_exists():
    assert all(getattr(ks, name) is not None for name in ks.__all__)


def test_no_folder_holds_more_than_about_twenty_modules():
    sizes = Counter(name.rpartition(".")[0] for name in SOURCES if not name.endswith("__init__"))
    assert max(sizes.values()) <= 21, sizes.most_common(1)

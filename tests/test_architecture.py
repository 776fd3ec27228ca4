"""Data flows one way: each folder imports only those before it."""

import re

import pytest
from support.problems import ROOT

import kapi_sym as ks

FLOW = ["model", "compiler", "kernels", "numerics", "results", "search", "cli"]
FORBIDDEN = {
    "kernels": {"sympy", "kapi_sym.compiler"},
    "numerics": {"sympy"},
    "cli": {"kapi_sym.numerics", "kapi_sym.kernels"},
}


@pytest.mark.parametrize("folder", FLOW)
def test_imports_follow_the_flow(folder):
    source = "".join(path.read_text() for path in (ROOT / "kapi_sym" / folder).glob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (kapi_sym\.\w+|\w+)", source, re.MULTILINE))
    assert not imported & {
        *(f"kapi_sym.{later}" for later in FLOW[FLOW.index(folder) + 1 :]),
        *FORBIDDEN.get(folder, ()),
    }


def test_every_public_name_exists():
    assert all(getattr(ks, name) is not None for name in ks.__all__)

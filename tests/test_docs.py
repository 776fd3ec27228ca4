"""Every example in the manual runs as typed. The blocks of one page run in order, in one folder."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.problems import ROOT

import kapi_sym as ks
from kapi_sym.language.algebra import FUNCTION_NAMES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            (tmp_path / "example.toml").write_text(text)
            solution = ks.solve(ks.load("example.toml"))
            assert solution.converged
            if solution.problem.exact:
                assert solution.true_error() <= solution.problem.tol
        elif "pip install" not in text:  # setting up is the slow test below
            assert subprocess.run(["bash", "-ec", text]).returncode == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_manual_lists_every_function():
    page = (ROOT / "docs" / "problem-files.md").read_text()
    assert not [name for name in FUNCTION_NAMES if f"`{name}`" not in page]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["readme", "wheel", "git"])
def test_an_installed_package_solves_a_file_outside_the_checkout(source, tmp_path):
    def shell(command, folder):
        return subprocess.run(["bash", "-ec", command], cwd=folder, check=True, capture_output=True, text=True).stdout

    shell(f"git clone -q '{ROOT}' clone", tmp_path)
    if source == "readme":
        assert "converged" in shell(BLOCK.search(PAGES[0].read_text())[2], tmp_path / "clone")
        return
    wheel = "env/bin/pip wheel -q --no-deps -w dist ./clone && env/bin/pip install -q dist/*.whl"
    install = wheel if source == "wheel" else f"env/bin/pip install -q 'git+file://{tmp_path}/clone'"
    solve = "rm -rf clone && env/bin/kapi-sym init p.toml && env/bin/kapi-sym solve p.toml"
    assert "\nconverged" in shell(f"python3 -m venv env && {install} && {solve}", tmp_path)

"""Past a limit the refusal is quick and clear, and no input brings out anything but the package's own errors."""

import contextlib
import io
import json
import resource
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.problems import ROOT, SQUARE, python, stated

import kapi_sym as ks
from kapi_sym.language.algebra import FUNCTION_NAMES
from kapi_sym.tables.csv_files import read_named_columns

DOUBLING = {"d0": "x + 1", **{f"d{k + 1}": f"sin(d{k}) + cos(d{k})" for k in range(40)}}
BOMBS = [
    ("9**9**9", {}),
    ("(2*x)**99999999", {}),
    ("((9**999)**999)**999", {}),
    ("exp(999999999*log(9))", {}),
    ("exp(exp(exp(exp(99))))", {}),
    ("1e999999999", {}),
    ("legendre(10**9, x)", {}),
    ("sin(exp(1e300))", {}),
    ("diff(u, x, 10**9)", {}),
    ("u_" + "x" * 99, {}),
    ("(" * 9000 + "x" + ")" * 9000, {}),
    ("-" * 9000 + "x", {}),
    ("x+" * 10**5 + "x", {}),
    ("d40", DOUBLING),
    ("d40", {"d0": "9", **{f"d{k + 1}": f"d{k}*d{k}" for k in range(40)}}),
    ("a", {"a": "b + 1", "b": "a"}),
    ("diff(exp(sin(exp(cos(exp(tan(x*u)))))), x, 12)", {}),
    ("d3000", {"d0": "x", **{f"d{k + 1}": f"sin(d{k})" for k in range(3000)}}),
    ("d40", {"d0": "(x, x)", **{f"d{k + 1}": f"(d{k}, d{k})" for k in range(40)}}),
]


def test_bombs_are_refused_under_caps_on_memory_and_time():
    script = """
import json, sys, kapi_sym as ks
for text, definitions in json.load(sys.stdin):
    try:
        ks.Problem("u_xx = " + text, {"x": (0, 1)}, unknowns="u", definitions=definitions)
        print("accepted", text[:30])
    except ks.ProblemError as error:
        print(error)
"""

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    lines = python("-c", script, input=json.dumps(BOMBS), preexec_fn=cap).stdout.splitlines()
    assert len(lines) == len(BOMBS)
    assert [
        line for line in lines if not any(word in line for word in ("limit", "range", "cycle")) or len(line) > 300
    ] == []


def test_a_huge_file_is_refused(tmp_path):
    (tmp_path / "huge.toml").write_text("#" * (2 << 20))
    with pytest.raises(ks.ProblemError, match="limit of 1 MB"):
        ks.load(tmp_path / "huge.toml")


ATOMS = st.sampled_from(
    ["x", "y", "u", "u_x", "u_n", "0", "1", "-1", "0.5", "1e300", "999", "I", "pi", "True", "(x, y)"]
)
NAMES = st.sampled_from([*FUNCTION_NAMES, "diff", "grad", "div", "dot", "laplacian", "integral", "Piecewise", ""])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "<", "&", "=", ","]), inner)
        | st.builds(lambda name, parts: f"{name}({', '.join(parts)})", NAMES, st.lists(inner, max_size=2))
    ),
    max_leaves=6,
)


@settings(max_examples=400)
@given(EXPRESSIONS | st.text(max_size=20))
def test_fuzzed_expressions(text):
    with contextlib.suppress(ks.KapiError):
        problem = stated(f"laplacian(u) = {text}", SQUARE)
        assert pickled_again(problem) == problem


def pickled_again(problem):
    function, arguments = problem.__reduce__()
    return function(*arguments)


VALUES = st.sampled_from(
    ["1", "-1", "nan", "true", '"x"', '""', "[]", "{}", "[[1]]", '["u"]', "[0, 1]", "{a = 1}", "[{}]", "1979-05-27"]
)
FILES = [path.read_text().splitlines() for path in sorted((ROOT / "problems").rglob("*.toml")) if path.stem != "cavity"]


@settings(max_examples=300)
@given(st.sampled_from(FILES), st.data())
def test_fuzzed_problem_files(tmp_path_factory, lines, data):
    k, value = data.draw(st.integers(0, len(lines) - 1)), data.draw(VALUES)
    table = data.draw(
        st.sampled_from(["domain", "solver", "fit", "singular", "guess", "exact", "shapes", "conditions"])
    )
    changed = data.draw(
        st.sampled_from(["", lines[k].rpartition(" = ")[0] + f" = {value}", f"{table} = {value}", f"[{table}]"])
    )
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_text("\n".join([*lines[:k], changed, *lines[k + 1 :]]))
    with contextlib.suppress(ks.KapiError):
        assert ks.load(path).unknowns


@settings(max_examples=300)
@given(st.binary(max_size=40) | st.text('xu0123.,;\t "\n-e#\0', max_size=40).map(lambda text: f"x,u\n{text}".encode()))
def test_fuzzed_tables(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(content)
    with contextlib.suppress(ks.KapiError):
        table = read_named_columns(path, ["x"], ["u"])
        assert len(table.columns["x"]) == len(table.lines)


STORED = (ROOT / "tests" / "fixtures" / "version1_layer.npz").read_bytes()


@settings(max_examples=200)
@given(st.data())
def test_fuzzed_solutions(tmp_path_factory, data):
    """Damage inside the archive's members, where no checksum stops it early."""
    path, source = tmp_path_factory.getbasetemp() / "fuzzed.npz", zipfile.ZipFile(io.BytesIO(STORED))
    victim = data.draw(st.sampled_from(source.namelist()))
    with zipfile.ZipFile(path, "w") as archive:
        for name in source.namelist():
            content = bytearray(source.read(name))
            if name == victim:
                content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.sampled_from(b'019-"[]\xff\0e'))
            archive.writestr(name, bytes(content))
    with contextlib.suppress(ks.KapiError), np.errstate(all="ignore"):
        assert np.shape(ks.load_solution(path)([0.5, 1.0])) == (2,)

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.problems import python

from kapi_sym.compiler import cache, native

SCRIPT = """
import sys, numpy as np
from kapi_sym.compiler.assembly import assembler
value = assembler(((0,),)).sums(*np.ones((3, 1, 1)), np.array([2.5]))[0, 0]
print(value, "compiled" if "numba" in sys.modules else "cached")
"""


def run(script=SCRIPT, **environment):
    return python(
        "-c", script, env={**os.environ, **{key: str(value) for key, value in environment.items()}}
    ).stdout.strip()


@pytest.mark.slow
def test_the_cache_survives_concurrent_writers_a_kill_and_damage(tmp_path):
    places = {"KAPI_SYM_CACHE": tmp_path / "cache", "TMPDIR": tmp_path}
    with ThreadPoolExecutor() as pool:
        assert all(output.startswith("2.5") for output in pool.map(lambda _: run(**places), range(2)))
    (tmp_path / "cache" / ".left-by-a-killed-writer.part").write_bytes(b"half")
    assert run(**places) == "2.5 cached"
    (entry,) = (tmp_path / "cache").glob("*.bin")
    entry.write_bytes(entry.read_bytes()[:-50] + bytes(50 * [7]))
    assert [run(**places), run(**places)] == ["2.5 compiled", "2.5 cached"]


@pytest.mark.slow
def test_an_unwritable_home_falls_back_on_the_temporary_folder(tmp_path):
    (tmp_path / "home").write_text("a file, so that not even root can make a folder in it")
    places = {"KAPI_SYM_CACHE": "", "XDG_CACHE_HOME": "", "HOME": tmp_path / "home", "TMPDIR": tmp_path}
    assert [run(**places), run(**places)] == ["2.5 compiled", "2.5 cached"]


def test_a_second_process_solving_the_same_problem_compiles_nothing():
    script = """
import sys, kapi_sym as ks
problem = ks.Problem("u_x = nu*u_xx", {"x": (0, 1)}, {"boundary": "u = x"}, {"nu": 1e-3}, unknowns="u")
print(ks.solve(problem).converged, "numba" in sys.modules)
"""
    assert run(script).startswith("True")
    assert run(script) == "True False"


@pytest.mark.slow
def test_numbas_settings_neither_stop_a_compile_nor_outlive_their_run(tmp_path):
    places = {"KAPI_SYM_CACHE": tmp_path / "cache", "TMPDIR": tmp_path}
    assert [run(**places, NUMBA_DISABLE_JIT=1), run(**places)] == ["2.5 compiled", "2.5 compiled"]


@pytest.mark.slow
def test_a_child_forked_during_a_compile_can_compile(tmp_path):
    script = """
import os, signal, threading, time
from kapi_sym.compiler import native
threading.Thread(target=native.load, args=(((0,),),)).start()
while not native._lock.locked():
    time.sleep(0.001)
if not os.fork():
    signal.alarm(60)
    print(sorted(native.load(((0,),))), flush=True)
    os._exit(0)
os.wait()
"""
    assert run(script, KAPI_SYM_CACHE=tmp_path / "cache", TMPDIR=tmp_path) == "['rows', 'squares', 'sums']"


@pytest.mark.parametrize(("folder_mode", "file_mode"), [(0o775, 0o644), (0o757, 0o644), (0o755, 0o664)])
def test_what_another_user_could_write_to_is_not_read(folder_mode, file_mode, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "cache", tmp_path / "private"])
    cache.write("key", b"code", "source")
    assert cache.read("key") == b"code"
    (tmp_path / "cache").chmod(folder_mode)
    (tmp_path / "cache" / "key.bin").chmod(file_mode)
    assert cache.read("key") is None
    cache.write("key", b"new code", "source")
    assert cache.read("key") == b"new code"


def test_avx_is_not_used_where_numba_is_told_not_to(monkeypatch):
    if "+avx" not in native._processor()[1]:
        pytest.skip("this processor has no AVX")

    def assembly(enabled):
        monkeypatch.setattr("numba.config.ENABLE_AVX", enabled)
        twice = "define double @twice(double %x) {\n %y = fadd double %x, %x\n ret double %y\n}"
        return native._machine(*native._numba_processor()).emit_assembly(native.llvm.parse_assembly(twice))

    assert "vaddsd" in assembly(True) and "vaddsd" not in assembly(False)

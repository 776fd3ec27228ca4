"""Kernel source to callable machine code, through Numba the first time and the disk cache after that.

The cache holds object code rather than Numba's own pickles, so an entry can be checksummed before it is run and a
warm process never pays for importing Numba.
"""

import ctypes
import functools
import hashlib
import importlib.metadata
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from kapi_sym.arrays import Orders
from kapi_sym.compiler import cache, gaussian, source
from kapi_sym.current_budget import untimed
from kapi_sym.language import printing

Functions = dict[str, Callable[..., None]]

_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4, *[ctypes.c_void_p] * 6)
_lock = threading.Lock()
_loaded: dict[tuple[Orders, ...], tuple[Functions, object]] = {}  # the second item owns the code's memory
if hasattr(
    os, "register_at_fork"
):  # a child would inherit this lock, and Numba's under it, with no thread to free them
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def load(derivatives: tuple[Orders, ...]) -> Functions:
    with _lock:
        if derivatives not in _loaded:
            key = hashlib.sha256(f"{_toolchain()}{derivatives}".encode()).hexdigest()[:32]
            code = cache.read(key)
            with untimed():
                _loaded[derivatives] = _link(code) if code else _compile(key, source.kernel_source(derivatives))
        return _loaded[derivatives][0]


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some platforms cannot list their features
        return llvm.get_host_cpu_name(), ""


@functools.cache
def _toolchain() -> str:
    """Everything the object code depends on besides the derivatives, found without any symbolic work."""
    files = (__file__, gaussian.__file__, source.__file__, printing.__file__)
    generator = hashlib.sha256(b"".join(Path(str(name)).read_bytes() for name in files)).hexdigest()
    return f"{generator}{llvmlite.__version__}{llvm.get_process_triple()}{_processor()}{_numba_setup()}"


def _numba_setup() -> list[object]:
    """Its version and its settings, read where it reads them, since importing it is slow."""
    setup: list[object] = [sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))]
    with suppress(OSError):
        setup.append(Path(".numba_config.yaml").read_bytes())
    with suppress(importlib.metadata.PackageNotFoundError):
        setup.append(importlib.metadata.version("numba"))
    return setup


@contextmanager
def _compiling() -> Iterator[None]:
    """The loops work on raw pointers, so they are compiled even where a user has switched Numba off to debug."""
    from numba import config

    disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled


def _numba_processor() -> tuple[str, str]:
    """The processor to generate code for: this one, less what Numba's settings rule out."""
    from numba import config

    name, features = _processor()
    if config.CPU_FEATURES is not None:
        features = config.CPU_FEATURES
    elif not config.ENABLE_AVX and "+avx" in features:
        features += ",-avx"  # last, so that LLVM also drops every feature that implies it
    return config.CPU_NAME or name, features


def _machine(name: str, features: str) -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def _compile(key: str, text: str) -> tuple[Functions, object]:
    generated: dict[str, Any] = {"__name__": f"kernels_{key}"}
    with _compiling():
        exec(compile(text, f"{key}.py", "exec"), generated)  # generated from derivative orders alone
    module = llvm.parse_assembly("")
    for name in source.FUNCTIONS:
        part = llvm.parse_assembly(generated[name].inspect_llvm())
        part.get_function(generated[name].native_name).name = name
        module.triple, module.data_layout = part.triple, part.data_layout
        module.link_in(part)
    _drop_error_reporting(module)
    if any(function.is_declaration and not function.name.startswith("llvm.") for function in module.functions):
        # It calls into Numba's runtime, so it can only run in this process.
        return {name: _PROTOTYPE(generated[name].address) for name in source.FUNCTIONS}, generated
    code = _machine(*_numba_processor()).emit_object(module)
    cache.write(key, code, text)
    return _link(code)


def _drop_error_reporting(module: Any) -> None:
    """The loops cannot raise, which LLVM can prove once nothing outside the module may replace them."""
    for function in module.functions:
        if not function.is_declaration and function.name not in source.FUNCTIONS:
            function.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(_machine(*_processor()), llvm.create_pipeline_tuning_options()))


def _link(code: bytes) -> tuple[Functions, object]:
    machine = _machine(*_processor())
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return {name: _PROTOTYPE(engine.get_function_address(name)) for name in source.FUNCTIONS}, engine

"""Compiles the loops of `source.py` and `loops.py` to machine code, and loads that code for Python to call.

The first time, Numba compiles the source to LLVM's intermediate form, and llvmlite turns that into object code. After
that the object code comes from the disk cache. Numba's own cache of pickles is not used, for two reasons. Object code
can be checked against a checksum before it is run. And a process that finds it avoids the slow import of Numba.
"""

import ctypes
import functools
import hashlib
import importlib.metadata
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from kapi_sym.arrays import Orders
from kapi_sym.compiler import cache, gaussian, source
from kapi_sym.current_budget import untimed
from kapi_sym.language import printing

Functions = dict[str, Callable[..., None]]


class Source(NamedTuple):
    """Holds generated Python code that defines Numba's C functions. It contains no text of the user's."""

    text: str
    namespace: dict[str, Any]  # the names that the text uses without defining them


class _LoadedCode(NamedTuple):
    """Holds the addresses of compiled functions, and the object that must be kept alive because it owns the code."""

    addresses: dict[str, int]
    owner: object


_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4, *[ctypes.c_void_p] * 6)
# Object code may call these functions of the C library, which every Python process has loaded.
_C_LIBRARY_FUNCTIONS = frozenset({"hypot", "sqrt"})
_loaded: dict[str, _LoadedCode] = {}
_lock = threading.Lock()
# A fork waits until no compilation is running. Otherwise the child would inherit this lock, and the one that Numba
# takes inside it, with no thread to release them.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def load(derivatives: tuple[Orders, ...]) -> Functions:
    """Return the compiled loops of `source.py` for a set of derivatives, by name."""
    addresses = load_addresses(
        str(derivatives), source.FUNCTION_NAMES, lambda: Source(source.kernel_source(derivatives), {})
    )
    return {name: _PROTOTYPE(address) for name, address in addresses.items()}


def load_addresses(description: str, names: Sequence[str], generate: Callable[[], Source]) -> dict[str, int]:
    """Return the addresses of some compiled functions, by name. Compiling does not count against the time budget.

    `generate` gives their source, and is called only if they are not cached. `description` must identify that source.
    """
    with _lock:
        key = hashlib.sha256(f"{_toolchain_fingerprint()}{description}".encode()).hexdigest()[:32]
        if key not in _loaded:
            object_code = cache.read(key)
            with untimed():
                _loaded[key] = _link(object_code, names) if object_code else _compile(key, names, generate)
        return _loaded[key].addresses


@functools.cache
def _processor() -> tuple[str, str]:
    """Initialise LLVM, and return its name for this processor and its comma-separated list of the features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some platforms cannot list their features.
        return llvm.get_host_cpu_name(), ""


@functools.cache
def _toolchain_fingerprint() -> str:
    """Return a text that identifies everything, besides the description, on which the object code depends.

    It hashes the modules that generate the source, and not the source itself, so that it needs no symbolic work.
    """
    files = (__file__, gaussian.__file__, source.__file__, printing.__file__)
    generator_hash = hashlib.sha256(b"".join(Path(str(name)).read_bytes() for name in files)).hexdigest()
    return f"{generator_hash}{llvmlite.__version__}{llvm.get_process_triple()}{_processor()}{_numba_settings()}"


def _numba_settings() -> list[object]:
    """Return Numba's environment variables, its configuration file and its version, without importing it."""
    settings: list[object] = [sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))]
    with suppress(OSError):
        settings.append(Path(".numba_config.yaml").read_bytes())
    with suppress(importlib.metadata.PackageNotFoundError):
        settings.append(importlib.metadata.version("numba"))
    return settings


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Enable Numba's compiler within the block, even if the user has disabled it for debugging.

    The loops work on raw pointers, so they cannot run as interpreted Python.
    """
    from numba import config

    user_setting = config.DISABLE_JIT
    config.DISABLE_JIT = 0
    try:
        yield
    finally:
        config.DISABLE_JIT = user_setting


def _numba_processor() -> tuple[str, str]:
    """Return the name and features of the processor to generate code for: this one, as Numba's settings modify it."""
    from numba import config

    name, features = _processor()
    if config.CPU_FEATURES is not None:
        features = config.CPU_FEATURES
    elif not config.ENABLE_AVX and "+avx" in features:
        features += ",-avx"  # It comes last, so that LLVM also drops every feature that implies AVX.
    return config.CPU_NAME or name, features


def _machine(name: str, features: str) -> Any:
    """Return LLVM's target machine for a processor, set up to generate optimised code for use in this process."""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def _compile(key: str, names: Sequence[str], generate: Callable[[], Source]) -> _LoadedCode:
    """Compile the source with Numba, store the object code in the cache under `key` if it is portable, and load it."""
    with _jit_enabled():
        source_text, given_names = generate()
        namespace = {"__name__": f"kernels_{key}", **given_names}
        exec(compile(source_text, f"{key}.py", "exec"), namespace)
    module = llvm.parse_assembly("")
    for name in names:
        function_module = llvm.parse_assembly(namespace[name].inspect_llvm())
        function_module.get_function(namespace[name].native_name).name = name
        module.triple = function_module.triple
        module.data_layout = function_module.data_layout
        module.link_in(function_module)
    _drop_error_reporting(module, names)
    external = {function.name for function in module.functions if function.is_declaration}
    if any(not name.startswith("llvm.") for name in external - _C_LIBRARY_FUNCTIONS):
        # The code still calls Numba's runtime library, so it can run only in this process and is not cached.
        return _LoadedCode({name: namespace[name].address for name in names}, namespace)
    object_code = _machine(*_numba_processor()).emit_object(module)
    cache.write(key, object_code, source_text)
    return _link(object_code, names)


def _drop_error_reporting(module: Any, names: Sequence[str]) -> None:
    """Remove Numba's code for reporting exceptions from an LLVM module, since that code calls Numba's runtime library.

    The loops cannot raise an exception. LLVM can prove that once the inner functions are marked as internal, so that
    nothing outside the module could replace them. Constant propagation and dead-code elimination then do the rest.
    """
    for function in module.functions:
        if not function.is_declaration and function.name not in names:
            function.linkage = "internal"
    manager = llvm.create_new_module_pass_manager()
    manager.add_ipsccp_pass()
    manager.add_simplify_cfg_pass()
    manager.add_global_dead_code_eliminate_pass()
    manager.run(module, llvm.create_pass_builder(_machine(*_processor()), llvm.create_pipeline_tuning_options()))


def _link(object_code: bytes, names: Sequence[str]) -> _LoadedCode:
    """Load object code into executable memory, and return the addresses of the functions with these names."""
    machine = _machine(*_processor())
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
    engine.finalize_object()
    return _LoadedCode({name: engine.get_function_address(name) for name in names}, engine)

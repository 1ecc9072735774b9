"""From LLVM's text to this processor's code, and from that to a function. Loading needs no numba."""

import contextlib
import hashlib
import os
import threading
from collections.abc import Mapping
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

_loading = threading.Lock()
_engines: list[tuple[Any, dict[str, bytes]]] = []  # each with the code behind its names
# A child must not inherit the lock, and half an engine, from a thread that it lacks.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release)


@cache
def identity() -> tuple[str, ...]:
    """All that the code depends on here: the triple, the processor, its features and the compilers."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    from importlib.metadata import version  # numba gives the arithmetic, and importing it is slow

    processor = os.environ.get("NUMBA_CPU_NAME", "")
    features = os.environ.get("NUMBA_CPU_FEATURES", "")
    if not processor:  # one is named for code that must run on other machines too
        processor = llvm.get_host_cpu_name()
        features = ""
        with contextlib.suppress(RuntimeError):  # some systems do not tell
            features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), processor, features, f"{llvmlite.__version__} {version('numba')}"


def name_for(stem: str, *about: Any) -> str:
    """For code that depends on these values, and on this machine."""
    return f"{stem}_{hashlib.sha256(repr((about, identity())).encode()).hexdigest()[:24]}"


def target_machine() -> Any:
    triple, processor, features, _ = identity()
    target = llvm.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")  # what the loader can link
    return target.create_target_machine(processor, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def optimised(text: str, target: Any, level: int = 3) -> Any:
    module = llvm.parse_assembly(text)
    module.triple = target.triple
    module.data_layout = str(target.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=level)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)
    return module


def compiled(text: str, level: int = 3) -> bytes:
    target = target_machine()
    return target.emit_object(optimised(text, target, level))


def provide(addresses: Mapping[str, Any]) -> None:
    """For code that is loaded later, and names them."""
    for name, address in addresses.items():
        llvm.add_symbol(name, address)


def _new_engine() -> tuple[Any, dict[str, bytes]]:
    target = target_machine()
    empty = llvm.parse_assembly("")
    empty.triple = target.triple
    return llvm.create_mcjit_compiler(empty, target), {}


def loaded(code: bytes, **signatures: Any) -> dict[str, Any]:
    """The functions of these names, each as an instance of its ctypes prototype.

    Making an engine takes longer than loading a kernel, so one is used until a name comes again with other code.
    """
    with _loading:
        if not _engines or any(_engines[-1][1].get(name, code) != code for name in signatures):
            _engines.append(_new_engine())
        engine, held = _engines[-1]
        if not signatures.keys() <= held.keys():
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            held |= dict.fromkeys(signatures, code)
        return {name: prototype(engine.get_function_address(name)) for name, prototype in signatures.items()}

"""Compile LLVM IR for this processor, and load the machine code. Loading needs no numba."""

import contextlib
import hashlib
import os
import threading
from collections.abc import Collection, Mapping
from functools import cache

import llvmlite
import llvmlite.binding as llvm

_loading = threading.Lock()
# Each engine, with the code behind each of its function names. They are kept, since they own the loaded code.
_engines: list[tuple[llvm.ExecutionEngine, dict[str, bytes]]] = []
# A child must not inherit the lock, and half an engine, from a thread that it lacks.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release)


@cache
def host_processor() -> tuple[str, str]:
    """Return this processor's name and features, as LLVM has them."""
    features = ""
    with contextlib.suppress(RuntimeError):  # some systems do not tell
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_host_cpu_name(), features


@cache
def identity() -> tuple[str, ...]:
    """Return all that machine code depends on: the target triple, the processor, its features and the compilers."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    from importlib.metadata import version  # numba gives the arithmetic, and importing it is slow

    processor = os.environ.get("NUMBA_CPU_NAME", "")
    features = os.environ.get("NUMBA_CPU_FEATURES", "")
    if not processor:  # users name one for code that must also run on other machines
        processor, features = host_processor()
    return llvm.get_process_triple(), processor, features, f"{llvmlite.__version__} {version('numba')}"


def code_name(stem: str, *about: object) -> str:
    """Return a unique name for code that depends on the values in `about`, and on this machine."""
    return f"{stem}_{hashlib.sha256(repr((about, identity())).encode()).hexdigest()[:24]}"


def target_machine() -> llvm.TargetMachine:
    """Return LLVM's description of the processor to compile for."""
    triple, processor, features, _ = identity()
    target = llvm.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")  # what the loader can link
    return target.create_target_machine(processor, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


@cache
def vector_lanes() -> int:
    """Return how many float32 a vector of the target holds: 16 with AVX-512, 8 with AVX, and else 4.

    A named processor comes with no list of features, so this looks at the registers that LLVM uses for it.
    """
    target = target_machine()
    text = "define <16 x float> @twice(<16 x float> %x) {\n%y = fadd <16 x float> %x, %x\nret <16 x float> %y\n}"
    assembly = target.emit_assembly(optimised(text, target))
    return 16 if "zmm" in assembly else 8 if "ymm" in assembly else 4


def optimised(text: str, target: llvm.TargetMachine, level: int = 3) -> llvm.ModuleRef:
    """Parse LLVM IR, and return the module after optimisation at this level."""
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


def compile_ir(text: str, level: int = 3) -> bytes:
    """Compile LLVM IR to an object file."""
    target = target_machine()
    return bytes(target.emit_object(optimised(text, target, level)))


def add_symbols(addresses: Mapping[str, int | None]) -> None:
    """Register the addresses of external symbols, for code that is loaded later."""
    for name, address in addresses.items():
        llvm.add_symbol(name, address)


def _new_engine() -> tuple[llvm.ExecutionEngine, dict[str, bytes]]:
    """Return an empty execution engine, and its empty table of loaded code."""
    target = target_machine()
    empty = llvm.parse_assembly("")
    empty.triple = target.triple
    return llvm.create_mcjit_compiler(empty, target), {}


def load(code: bytes, names: Collection[str]) -> dict[str, int]:
    """Load an object file, and return the address of each named function.

    Making an engine takes longer than loading a kernel, so one is used until a name comes again with other code.
    """
    with _loading:
        if not _engines or any(_engines[-1][1].get(name, code) != code for name in names):
            _engines.append(_new_engine())
        engine, code_by_name = _engines[-1]
        if any(name not in code_by_name for name in names):
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            code_by_name.update(dict.fromkeys(names, code))
        return {name: engine.get_function_address(name) for name in names}

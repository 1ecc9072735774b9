"""Runs numba-cuda's own lowering on the host, one thread after another in shuffled order.

The IR that it gave to NVVM is compiled for this CPU instead, with the special registers as globals. `Module` stands in
for CuPy's.
"""

import ctypes
import functools
import math
import re
import threading

import llvmlite.binding as llvm
import numpy as np
from numba.cuda.cudadrv import nvvm

from . import recording, strict_cupy

REGISTERS = [f"{name}_{axis}" for name in ("tid", "ctaid", "ntid", "nctaid") for axis in "xyz"]
SCALARS = {"ptr": ctypes.c_void_p, "i64": ctypes.c_int64, "i32": ctypes.c_int32, "i8": ctypes.c_int8,
           "float": ctypes.c_float, "double": ctypes.c_double}  # fmt: skip
_running = threading.Lock()  # the registers are globals


def _libdevice():
    lines = []
    for kind, suffix, short, bits in ("float", "f", "f", 32), ("double", "", "d", 64):
        lines.append(
            f"define {kind} @__nv_{short}mul_rn({kind} %a, {kind} %b) {{ %r = fmul {kind} %a, %b ret {kind} %r }}"
        )
        for name, own, count in ("sqrt", "sqrt", 1), ("fabs", "fabs", 1), ("fmin", "minnum", 2), ("fmax", "maxnum", 2):
            args = ", ".join(f"{kind} %a{k}" for k in range(count))
            call = f"{kind} @llvm.{own}.f{bits}({args})"
            lines += [
                f"declare {call}",
                f"define {kind} @__nv_{name}{suffix}({args}) {{ %r = call {call} ret {kind} %r }}",
            ]
    for name, source, target in ("float_as_int", "float", "i32"), ("int_as_float", "i32", "float"):
        lines.append(
            f"define {target} @__nv_{name}({source} %a) {{ %r = bitcast {source} %a to {target} ret {target} %r }}"
        )
    for name in REGISTERS:
        lines.append(f"@{name} = internal global i32 0")
        lines.append(f"define i32 @nvvm_read_ptx_sreg_{name}() {{ %r = load i32, ptr @{name} ret i32 %r }}")
    return "\n".join(lines)


def _runner(entry, kinds):
    """IR for a loop that sets the registers from each row of a table, and calls the kernel."""
    args = ", ".join(f"{kind} %a{k}" for k, kind in enumerate(kinds))
    loads = "\n".join(
        f"%p{k} = getelementptr [12 x i32], ptr %table, i64 %i, i64 {k}\n"
        f"%v{k} = load i32, ptr %p{k}\nstore i32 %v{k}, ptr @{name}"
        for k, name in enumerate(REGISTERS)
    )
    return f"""declare void @"{entry}"({", ".join(kinds)})
    define void @run(ptr %table, i64 %count, {args}) {{
    start: br label %next
    next: %i = phi i64 [0, %start], [%after, %next]
    {loads}
    call void @"{entry}"({args})
    %after = add i64 %i, 1
    %more = icmp slt i64 %after, %count
    br i1 %more, label %next, label %done
    done: ret void }}"""


class HostKernel:
    def __init__(self, code, entry):
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        modules = []
        for text in recording.modules_of(code):
            text = re.sub(r'(?m)^(target .*|@"?llvm\.used.*)$', "", nvvm.llvm_replace(text))
            modules.append(llvm.parse_assembly(re.sub(r"llvm\.(nvvm[\w.]+)", lambda m: m[1].replace(".", "_"), text)))
        entry = next(f.name for m in modules for f in m.functions if entry in (f.name, f.name.replace(".", "_$_")))
        self.kinds = [str(arg.type) for m in modules for f in m.functions if f.name == entry for arg in f.arguments]
        program = llvm.parse_assembly(_libdevice() + "\n" + _runner(entry, self.kinds))
        for module in modules:
            program.link_in(module)
        missing = [f.name for f in program.functions if f.is_declaration and not f.name.startswith("llvm.")]
        assert not missing, f"{missing} are not known to give the same result on a card"
        machine = llvm.Target.from_default_triple().create_target_machine(opt=0, jit=True)
        for function in program.functions:
            if not function.is_declaration and function.name != "run":
                function.linkage = "internal"
        passes = llvm.create_new_module_pass_manager()  # the few that save more time than they take
        for name in "always_inliner", "global_dead_code_eliminate", "sroa", "simplify_cfg", "aggressive_dce":
            getattr(passes, f"add_{name}_pass")()
        passes.run(program, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=0)))
        self.engine = llvm.create_mcjit_compiler(program, machine)
        self.engine.finalize_object()
        prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, *(SCALARS[kind] for kind in self.kinds))
        self.run = prototype(self.engine.get_function_address("run"))

    def __call__(self, grid, block, args):
        grid, block, counters = (*grid, 1, 1)[:3], (*block, 1, 1)[:3], strict_cupy.counters
        assert 0 < math.prod(block) <= 1024 and min(grid) > 0 and grid[0] < 2**31 and max(grid[1:]) < 2**16
        assert [*map(_kind, args)] == self.kinds and 8 * len(args) <= 4096
        values = [
            arg.hidden.ctypes.data if kind == "ptr" else np.array(arg).item() for arg, kind in zip(args, self.kinds)
        ]
        with _running:
            table = _threads(grid, block, counters.order)
            counters.launches += 1
            self.run(table.ctypes.data, len(table), *values)


def _kind(value):
    """As CuPy passes it."""
    if isinstance(value, strict_cupy.DeviceArray):
        return "ptr"
    dtype = np.dtype(np.int64 if type(value) in (int, bool) else type(value))
    return {4: "float", 8: "double"}[dtype.itemsize] if dtype.kind == "f" else f"i{8 * dtype.itemsize}"


@functools.lru_cache(256)
def _threads(grid, block, order):
    """Each thread's registers, shuffled."""
    table = np.empty((math.prod(grid + block), len(REGISTERS)), np.int32)
    table[:, :6], table[:, 6:] = np.indices(block + grid).reshape(6, -1).T, block + grid
    return table.take(np.random.default_rng(order).permutation(len(table)), axis=0)


_host_kernel = functools.cache(HostKernel)


class Module:
    def load(self, code):
        self.code = code

    def get_function(self, name):
        return _host_kernel(self.code, name)

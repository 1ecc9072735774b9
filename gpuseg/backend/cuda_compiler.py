"""Compile a kernel to a GPU's machine code, by numba-cuda's `compile`.

The entry point takes bare pointers, sizes and numbers, and builds the arrays and tuples itself. So it can be launched
by CuPy, and a process that finds its kernels on disk never imports numba-cuda.
"""

import re
from functools import cache
from typing import Any, cast

import numpy as np
from cuda.core import Program, ProgramOptions
from llvmlite import ir
from numba import cuda
from numba.cuda import cgutils, libdevice, types
from numba.cuda.extending import intrinsic, overload

from gpuseg.backend.cuda_cache import Kind, Kinds
from gpuseg.backend.kernels import Function, Kernel
from gpuseg.backend.translate import Translator

# A warp lies along a row, so that its reads are coalesced. Index arithmetic is 64-bit throughout.
_ENTRIES = {
    1: "def entry(cols, {parameters}):\n    for x in range(cuda.grid(1), cols, cuda.gridsize(1)): body(x, {args})",
    2: "def entry(rows, cols, {parameters}):\n"
    "    (x0, y0), (dx, dy) = cuda.grid(2), cuda.gridsize(2)\n"
    "    for y in range(y0, rows, dy):\n"
    "        for x in range(x0, cols, dx): body(y, x, {args})",
    3: "def entry(planes, rows, cols, {parameters}):\n"
    "    (x0, y0, z0), (dx, dy, dz) = cuda.grid(3), cuda.gridsize(3)\n"
    "    for z in range(z0, planes, dz):\n"
    "        for y in range(y0, rows, dy):\n"
    "            for x in range(x0, cols, dx): body(z, y, x, {args})",
}


def _product(a: float, b: float) -> float:
    """Stand for `a * b` in a kernel. `_rounded_product` implements it."""
    return a * b


@overload(_product, target="cuda", strict=False)  # type: ignore[untyped-decorator]
def _rounded_product(a: types.Type, b: types.Type) -> Function:
    """Multiply by the _rn functions, which are never fused with an addition.

    Types combine as for `*`.
    """
    if a == b == types.float32:
        return lambda a, b: libdevice.fmul_rn(a, b)
    if isinstance(a, types.Float) or isinstance(b, types.Float):
        return lambda a, b: libdevice.dmul_rn(np.float64(a), np.float64(b))
    return lambda a, b: a * b


@intrinsic  # type: ignore[untyped-decorator]
def _array_at(typing_context: object, pointer: types.CPointer, shape: types.UniTuple) -> tuple[object, Function]:
    """Build the C-contiguous array of this shape at a pointer, inside a kernel."""
    array_type = types.Array(pointer.dtype, len(shape), "C")

    def generate(context: Any, builder: ir.IRBuilder, signature: object, args: tuple[ir.Value, ir.Value]) -> ir.Value:
        data, shape_tuple = args
        item_bytes = context.get_abi_sizeof(context.get_data_type(array_type.dtype))
        itemsize = context.get_constant(types.intp, item_bytes)
        count = context.get_constant(types.intp, 1)
        strides = []
        for length in reversed(cgutils.unpack_tuple(builder, shape_tuple)):
            strides.append(builder.mul(count, itemsize))
            count = builder.mul(count, length)
        array = context.make_array(array_type)(context, builder)
        array.itemsize = itemsize
        array.data = data
        array.shape = shape_tuple
        array.nitems = count
        array.strides = cgutils.pack_array(builder, strides[::-1])
        return array._getvalue()

    return array_type(pointer, shape), generate


@cache
def _translator() -> Translator:
    """Return the translator that gives kernels CUDA's atomics and bit casts."""
    helper = cuda.jit(device=True, forceinline=True)
    intrinsics = {
        "atomic_add": lambda array, index, value: cuda.atomic.add(array, np.uint64(index), value),
        "atomic_min": lambda array, index, value: cuda.atomic.min(array, np.uint64(index), value),
        "atomic_max": lambda array, index, value: cuda.atomic.max(array, np.uint64(index), value),
        "atomic_exchange": lambda array, index, value: cuda.atomic.exch(array, np.uint64(index), value),
        "atomic_cas": lambda array, index, expected, value: cuda.atomic.cas(array, np.uint64(index), expected, value),
        "float_to_bits": lambda value: libdevice.float_as_int(value),
        "bits_to_float": lambda bits: libdevice.int_as_float(bits),
    }
    return Translator(helper, {name: helper(body) for name, body in intrinsics.items()} | {"product": _product})


def entry_point(source: Kernel, dimensions: int, kinds: Kinds) -> tuple[Function, tuple[types.Type, ...]]:
    """Return the function that numba-cuda compiles, and its signature. `kinds` are as `cuda.flatten` gives them."""
    body = _translator()(source.function, source.substitutions)
    scope: dict[str, object] = {"__name__": __name__, "cuda": cuda, "array_at": _array_at, "body": body}
    parameters: dict[str, types.Type] = {}

    def add_parameter(numba_type: types.Type) -> str:
        name = f"p{len(parameters)}"
        parameters[name] = numba_type
        return name

    def expression_for(kind: Kind) -> str:
        """Add one argument's parameters, and return the source that rebuilds it from them."""
        if isinstance(kind, type):  # CuPy passes Python's int and bool as int64
            return add_parameter(types.int64 if kind in (int, bool) else getattr(types, np.dtype(kind).name))
        outer, inner = kind
        if isinstance(inner, int):
            pointer = add_parameter(types.CPointer(getattr(types, np.dtype(outer).name)))
            shape = "".join(f"{add_parameter(types.int64)}, " for _ in range(inner))
            return f"array_at({pointer}, ({shape}))"
        items = "".join(f"{expression_for(item)}, " for item in inner)
        if outer is tuple:
            return f"({items})"
        class_name = f"tuple{len(scope)}"
        scope[class_name] = outer
        return f"{class_name}({items})"

    args = ", ".join(map(expression_for, kinds))
    text = _ENTRIES[dimensions].format(args=args, parameters=", ".join(parameters))
    exec(compile(text, __file__, "exec"), scope)
    entry = cast(Function, scope["entry"])
    entry.__name__ = entry.__qualname__ = source.function.__name__
    return entry, (types.int64,) * dimensions + tuple(parameters.values())


def to_ptx(source: Kernel, dimensions: int, kinds: Kinds, capability: tuple[int, int]) -> str:
    """Compile a kernel to PTX for a compute capability."""
    entry, signature = entry_point(source, dimensions, kinds)
    ptx, _ = cuda.compile(entry, signature, debug=False, opt=True, device=False, abi="numba", cc=capability)
    return str(ptx)


def build(source: Kernel, dimensions: int, kinds: Kinds, capability: tuple[int, int]) -> tuple[str, bytes]:
    """Return the entry point's name and a cubin.

    For a GPU that is newer than the toolkit it returns PTX, which the driver compiles.
    """
    ptx = to_ptx(source, dimensions, kinds, capability)
    arch = "sm_{}{}".format(*capability)
    (name,) = re.findall(r"\.entry ([\w$]+)", ptx)
    if not re.search(rf"\.target {arch}\b", ptx):
        return name, ptx.encode()
    return name, bytes(Program(ptx, "ptx", ProgramOptions(arch=arch)).compile("cubin").code)

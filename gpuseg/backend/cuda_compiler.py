"""From a kernel and the kinds of its arguments to a card's machine code, by numba-cuda's `compile`.

The entry point takes bare pointers, sizes and numbers, and builds the arrays and tuples itself. So it can be launched
by CuPy, and a process that finds its kernels on disk never imports numba-cuda.
"""

import re
from functools import cache
from typing import Any

import numpy as np
from cuda.core import Program, ProgramOptions
from numba import cuda
from numba.cuda import cgutils, libdevice, types
from numba.cuda.extending import intrinsic, overload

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


def _product(a: Any, b: Any) -> Any:
    return a * b


@overload(_product, target="cuda", strict=False)
def _rounded_product(a: Any, b: Any) -> Function:
    """The _rn multiplications are never fused with an addition. Types combine as they do for `*`."""
    if a == b == types.float32:
        return lambda a, b: libdevice.fmul_rn(a, b)
    if isinstance(a, types.Float) or isinstance(b, types.Float):
        return lambda a, b: libdevice.dmul_rn(np.float64(a), np.float64(b))
    return lambda a, b: a * b


@intrinsic
def _array_at(typing_context: Any, pointer: Any, shape: Any) -> Any:
    """The C-contiguous array of this shape at a pointer."""
    kind = types.Array(pointer.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        sides = cgutils.unpack_tuple(builder, args[1])
        array.itemsize = size = context.get_constant(
            types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype))
        )
        count = context.get_constant(types.intp, 1)
        strides = []
        for side in reversed(sides):
            strides.append(builder.mul(count, size))
            count = builder.mul(count, side)
        array.data = args[0]
        array.shape = args[1]
        array.nitems = count
        array.strides = cgutils.pack_array(builder, strides[::-1])
        return array._getvalue()

    return kind(pointer, shape), generate


@cache
def _translator() -> Translator:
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


def entry_point(source: Kernel, dimensions: int, kinds: tuple[Any, ...]) -> tuple[Function, tuple[Any, ...]]:
    """The function that numba-cuda compiles, and its signature. `kinds` are as `cuda.flatten` gives them."""
    body = _translator()(source.function, source.substitutions)
    scope: dict[str, Any] = {"__name__": __name__, "cuda": cuda, "array_at": _array_at, "body": body}
    parameters: dict[str, Any] = {}

    def parameter(kind: Any) -> str:
        parameters[name := f"p{len(parameters)}"] = kind
        return name

    def rebuilt(kind: Any) -> str:
        if isinstance(kind, type):  # CuPy passes Python's int and bool as int64
            return parameter(types.int64 if kind in (int, bool) else getattr(types, np.dtype(kind).name))
        outer, inner = kind
        if isinstance(outer, np.dtype):
            pointer = parameter(types.CPointer(getattr(types, outer.name)))
            return f"array_at({pointer}, ({''.join(parameter(types.int64) + ', ' for _ in range(inner))}))"
        parts = "".join(f"{rebuilt(part)}, " for part in inner)
        scope[name := f"tuple{len(scope)}"] = outer
        return f"({parts})" if outer is tuple else f"{name}({parts})"

    args = ", ".join(map(rebuilt, kinds))
    exec(compile(_ENTRIES[dimensions].format(args=args, parameters=", ".join(parameters)), __file__, "exec"), scope)
    entry: Any = scope["entry"]
    entry.__name__ = entry.__qualname__ = source.function.__name__
    return entry, (types.int64,) * dimensions + tuple(parameters.values())


def to_ptx(source: Kernel, dimensions: int, kinds: tuple[Any, ...], capability: tuple[int, int]) -> str:
    entry, signature = entry_point(source, dimensions, kinds)
    return cuda.compile(entry, signature, debug=False, opt=True, device=False, abi="numba", cc=capability)[0]


def build(source: Kernel, dimensions: int, kinds: tuple[Any, ...], capability: tuple[int, int]) -> tuple[str, bytes]:
    """The entry's name, and a cubin. For a card that is newer than the toolkit it is PTX, which the driver compiles."""
    ptx = to_ptx(source, dimensions, kinds, capability)
    arch = "sm_{}{}".format(*capability)
    (name,) = re.findall(r"\.entry ([\w$]+)", ptx)
    if not re.search(rf"\.target {arch}\b", ptx):
        return name, ptx.encode()
    return name, bytes(Program(ptx, "ptx", ProgramOptions(arch=arch)).compile("cubin").code)

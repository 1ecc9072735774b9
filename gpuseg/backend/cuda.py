"""The CUDA backend: CuPy arrays, and kernels compiled by numba-cuda. Importing it needs both, but no driver."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cupy
import numpy as np
from numba import cuda
from numba.cuda import libdevice, types
from numba.cuda.extending import overload

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, Function, Kernel, kernel
from gpuseg.backend.translate import Translator

BLOCK = 256
MOST_BLOCKS = 65535  # the limit of a grid's y axis, and plenty for x: threads stride over what is left

# A warp lies along a row, so that its reads are coalesced. Index arithmetic is 64-bit throughout.
_ENTRIES = {
    1: "def entry(cols, {args}):\n"
    "    for x in range(cuda.grid(1), cols, cuda.gridsize(1)): body(x, {args})",
    2: "def entry(rows, cols, {args}):\n"
    "    (x0, y0), (dx, dy) = cuda.grid(2), cuda.gridsize(2)\n"
    "    for y in range(y0, rows, dy):\n"
    "        for x in range(x0, cols, dx): body(y, x, {args})",
    3: "def entry(planes, rows, cols, {args}):\n"
    "    (x0, y0, z0), (dx, dy, dz) = cuda.grid(3), cuda.gridsize(3)\n"
    "    for z in range(z0, planes, dz):\n"
    "        for y in range(y0, rows, dy):\n"
    "            for x in range(x0, cols, dx): body(z, y, x, {args})",
}  # fmt: skip
_launching = threading.RLock()  # numba-cuda keeps the arguments of a launch on an object that threads share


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


@cache
def translator() -> Translator:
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


def entry_point(source: Kernel, dimensions: int) -> Function:
    """The Python function that numba-cuda compiles for a kernel."""
    names = ", ".join(f"a{k}" for k in range(source.function.__code__.co_argcount - dimensions))
    scope = {"__name__": __name__, "cuda": cuda, "body": translator()(source.function, source.substitutions)}
    exec(compile(_ENTRIES[dimensions].format(args=names), __file__, "exec"), scope)
    entry: Any = scope["entry"]
    entry.__name__ = entry.__qualname__ = source.function.__name__
    return entry


def geometry(shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The grid and the block of a launch, x first."""
    block = ((BLOCK,), (32, BLOCK // 32), (32, BLOCK // 32, 1))[len(shape) - 1]
    return tuple(min(-(-size // threads), MOST_BLOCKS) for size, threads in zip(shape[::-1], block)), block


def _refuse_host_arrays(args: tuple[Any, ...], name: str) -> None:
    """numba-cuda would copy one there and back at every launch, silently."""
    for value in args:
        if isinstance(value, np.ndarray):
            raise TypeError(f"a host array was passed to the kernel {name}")
        if isinstance(value, tuple):
            _refuse_host_arrays(value, name)


@cache
def _compiled(source: Kernel, dimensions: int, index: int) -> Any:
    """One for each card, since a compiled kernel is tied to a compute capability."""
    progress.compiling()
    # Link-time optimisation would run other code than the PTX that the tests check.
    return cuda.jit(entry_point(source, dimensions), lto=False)


@kernel()
def _key_offsets(key: int, keys: Array, order: Array, offsets: Array) -> None:
    low, high = 0, order.shape[0]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if keys[order[middle]] < key else (low, middle)
    offsets[key] = low


class CudaBackend(Backend):
    _xp = cupy

    def __init__(self, index: int = 0) -> None:
        self.index, self.name = index, f"cuda:{index}"

    @contextmanager
    def active(self) -> Iterator[None]:
        """CuPy and numba both use the card's primary context and its default stream, so their work stays in order."""
        callers = cupy.cuda.get_current_stream()
        if callers.ptr:
            callers.synchronize()  # the input may still be being written there
        with cupy.cuda.Device(self.index), cuda.gpus[self.index], cupy.cuda.Stream.null:
            yield
            if callers.ptr:
                cupy.cuda.Stream.null.synchronize()

    def to_device(self, array: Array) -> Array:
        return cupy.asarray(array, order="C")

    def to_host(self, array: Array) -> Any:
        return array.get()

    def group(self, keys: Array, count: int) -> tuple[Array, Array]:
        order, offsets = cupy.argsort(keys).astype(np.int32), self.empty(count + 1, np.int32)  # CuPy's sort is stable
        self.launch(_key_offsets, count + 1, keys, order, offsets)
        return order, offsets

    def label(self, values: Array, diagonal: bool) -> Array | None:
        try:
            from cucim.skimage.measure import label
        except ImportError:
            return None
        return label(values, connectivity=1 + diagonal)

    def free_bytes(self) -> int:
        with cupy.cuda.Device(self.index):
            return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def _scan(self, counts: Array) -> Array:
        return cupy.cumsum(counts, dtype=np.int32)

    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[Any, ...]) -> None:
        _refuse_host_arrays(args, kernel.function.__name__)
        if math.prod(shape) == 0:  # an empty grid is an error in CUDA
            return
        with _launching, warnings.catch_warnings():
            # Late rounds are small by nature, and DLPack's "stream 0" is the default stream that both sides use.
            warnings.filterwarnings("ignore", ".*Grid size|Stream 0 is passed")
            _compiled(kernel, len(shape), self.index)[geometry(shape)](*shape, *args)

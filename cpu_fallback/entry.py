"""Generate the function that threads call. It unpacks a launch's argument block, and takes tasks until none is left.

The Python functions up to `_take_tasks` are never run by Python. The emitter compiles them around the kernel.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from llvmlite import ir
from numba import types

from cpu_fallback import machine
from cpu_fallback.emitter import Emitter
from cpu_fallback.intrinsics import atomic_add, simd_range
from cpu_fallback.kinds import ArrayKind, Kind, TupleKind
from cpu_fallback.loops import Body, GlobalsOf
from cpu_fallback.packing import WORD_OFFSETS
from cpu_fallback.values import (
    WORD,
    ArrayView,
    Builder,
    Number,
    Value,
    constant,
    generating,
    numba_type,
    simd_metadata,
    tuple_like,
)

Range = Callable[[int, int], range]
Arguments = tuple[object, ...]


def _loop_1d(body: Body, row_range: Range, start: int, stop: int, rows: int, cols: int, args: Arguments) -> None:
    """Call the kernel for the indices from `start` to `stop`."""
    for x in row_range(start, stop):
        body(x, *args)


def _loop_2d(body: Body, row_range: Range, start: int, stop: int, rows: int, cols: int, args: Arguments) -> None:
    """Call the kernel for every index of the rows from `start` to `stop`."""
    for y in range(start, stop):
        for x in row_range(0, cols):
            body(y, x, *args)


def _loop_3d(body: Body, row_range: Range, start: int, stop: int, rows: int, cols: int, args: Arguments) -> None:
    """Call the kernel for every index of the rows from `start` to `stop`, which count on through all planes."""
    for row in range(start, stop):
        z = row // rows
        for x in row_range(0, cols):
            body(z, row - z * rows, x, *args)


def _take_tasks(
    loop: Body, body: Body, row_range: Range, cursor: np.ndarray, sizes: tuple[int, int, int, int], args: Arguments
) -> None:
    """Claim stretches of the launch's rows by advancing the shared `cursor`, and run the loop over each."""
    tasks, total, rows, cols = sizes
    step = max(total // tasks, 1)
    start = atomic_add(cursor, 0, step)
    while start < total:
        loop(body, row_range, start, min(start + step, total), rows, cols, args)
        start = atomic_add(cursor, 0, step)


def _load_words(builder: Builder, address: ir.Value, offsets: range | list[int]) -> tuple[ir.Value, ...]:
    """Emit loads of the 64-bit words at these offsets from an address."""
    start = builder.inttoptr(address, WORD.as_pointer())
    return tuple(builder.load(builder.gep(start, [WORD(offset)])) for offset in offsets)


def _unpack_array(builder: Builder, kind: ArrayKind, address: ir.Value) -> ArrayView:
    """Emit code that reads the data pointer, the shape and the strides from the numpy array object at an address."""
    offsets = [WORD_OFFSETS[name] for name in ("data", "shape", "strides")]
    data, shape_address, strides_address = _load_words(builder, address, offsets)
    axes = range(kind.dimensions)
    start = builder.inttoptr(data, WORD.as_pointer())
    shape = _load_words(builder, shape_address, axes)
    if kind.width is not None:
        shape = (*shape[:-1], WORD(kind.width))
    for length in shape:
        builder.assume(builder.icmp_signed(">=", length, WORD(0)))
    strides = None if kind.is_contiguous else _load_words(builder, strides_address, axes)
    return builder.view(numba_type(kind.dtype), start, shape, strides)


def _unpack(builder: Builder, kind: Kind, words: Iterator[ir.Value]) -> Value:
    """Emit code that reads one argument. `words` yields the addresses of the block's remaining words."""
    if isinstance(kind, ArrayKind):
        return _unpack_array(builder, kind, builder.load(next(words)))
    if isinstance(kind, TupleKind):
        return tuple_like(kind.tuple_type, [_unpack(builder, item, words) for item in kind.items])
    cell = builder.view(numba_type(kind), next(words), [WORD(1)])
    return builder.item(cell, constant(0))


def entry_point_ir(
    name: str,
    body: Body,
    globals_of: GlobalsOf,
    dimensions: int,
    kinds: tuple[Kind, ...],
    is_simd: bool,
    emitter: type[Emitter] = Emitter,
) -> str:
    """Return the LLVM IR of `void name(block)`.

    The block's words are the start of the next task, the number of tasks, the launch's shape, and the arguments.
    """
    function = ir.Function(ir.Module(name), ir.FunctionType(ir.VoidType(), [WORD.as_pointer()]), name)
    builder = Builder(function.append_basic_block())
    with generating():
        words = (builder.gep(function.args[0], [WORD(offset)]) for offset in itertools.count())
        cursor = builder.view(types.int64, next(words), [WORD(1)])
        tasks = builder.load(next(words))
        shape = [builder.load(next(words)) for _ in range(dimensions)]
        total = builder.mul(shape[0], shape[1]) if dimensions == 3 else shape[0]
        rows = shape[-2] if dimensions > 1 else WORD(1)
        sizes = tuple(Number(types.int64, word) for word in (tasks, total, rows, shape[-1]))
        builder.is_single_threaded = builder.icmp_signed("==", tasks, WORD(1))
        args = tuple(_unpack(builder, kind, words) for kind in kinds)

        work = function.append_basic_block()
        builder.branch(work)
        builder.position_at_end(work)
        loop = (_loop_1d, _loop_2d, _loop_3d)[dimensions - 1]
        row_range = simd_range if is_simd else range
        emitter(builder, globals_of).call(_take_tasks, (loop, body, row_range, cursor, sizes, args))
        builder.ret_void()
    return str(function.module) + simd_metadata(machine.vector_lanes())

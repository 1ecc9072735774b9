"""The function that threads call: it unpacks a launch's block of words, and takes tasks until none is left."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from llvmlite import ir
from numba import types

from cpu_fallback.emitter import Emitter
from cpu_fallback.kinds import ArrayKind
from cpu_fallback.packing import WORDS
from cpu_fallback.values import NOTES, WORD, Builder, Number, View, constant, generating, kind_of, like


def atomic_add(array: Any, index: int, value: int) -> int:
    raise NotImplementedError


def abreast(start: int, stop: int) -> range:
    raise NotImplementedError


atomic_add.is_intrinsic = abreast.is_intrinsic = True  # type: ignore[attr-defined]


def _line(body: Any, across: Any, start: int, stop: int, rows: int, cols: int, args: Any) -> None:
    for x in across(start, stop):
        body(x, *args)


def _plane(body: Any, across: Any, start: int, stop: int, rows: int, cols: int, args: Any) -> None:
    for y in range(start, stop):
        for x in across(0, cols):
            body(y, x, *args)


def _cube(body: Any, across: Any, start: int, stop: int, rows: int, cols: int, args: Any) -> None:
    for row in range(start, stop):
        z = row // rows
        for x in across(0, cols):
            body(z, row - z * rows, x, *args)


def _take_tasks(visit: Any, body: Any, across: Any, cursor: Any, sizes: Any, args: Any) -> None:
    tasks, total, rows, cols = sizes
    step = max(total // tasks, 1)
    start = atomic_add(cursor, 0, step)
    while start < total:
        visit(body, across, start, min(start + step, total), rows, cols, args)
        start = atomic_add(cursor, 0, step)


def _unpacked(builder: Builder, kind: Any, words: Iterator[View]) -> Any:
    def words_at(address: Any, *places: int) -> tuple[Any, ...]:
        start = builder.inttoptr(address, WORD.as_pointer())
        return tuple(builder.load(builder.gep(start, [WORD(place)])) for place in places)

    if isinstance(kind, ArrayKind):
        data, shape, strides = words_at(
            builder.load(next(words).start), WORDS["data"], WORDS["shape"], WORDS["strides"]
        )
        axes = range(kind.dimensions)
        start = builder.inttoptr(data, WORD.as_pointer())
        sides = words_at(shape, *axes)
        sides = sides if kind.width is None else (*sides[:-1], WORD(kind.width))
        for side in sides:
            builder.assume(builder.icmp_signed(">=", side, WORD(0)))
        return builder.view(kind_of(kind.dtype), start, sides, None if kind.is_packed else words_at(strides, *axes))
    if isinstance(kind, tuple):
        return like(kind[0], [_unpacked(builder, part, words) for part in kind[1]])
    number = kind_of(kind)
    return builder.item(builder.view(number, next(words).start, [WORD(1)]), constant(0))


def code_of(
    name: str,
    body: Any,
    globals_of: Callable[[Any], Mapping[str, Any]],
    dimensions: int,
    kinds: tuple[Any, ...],
    is_abreast: bool,
    emitter: type[Emitter] = Emitter,
) -> str:
    """LLVM's text for `name(block)`. A block begins with the next task's start, the number of tasks and the shape."""
    function = ir.Function(ir.Module(name), ir.FunctionType(ir.VoidType(), [WORD.as_pointer()]), name)
    builder = Builder(function.append_basic_block())
    with generating():
        words = (builder.view(types.int64, builder.gep(function.args[0], [WORD(k)]), [WORD(1)]) for k in range(1 << 30))
        cursor, tasks, *shape = next(words), *(builder.load(next(words).start) for _ in range(1 + dimensions))
        total = builder.mul(*shape[:2]) if dimensions == 3 else shape[0]
        sizes = tuple(Number(types.int64, word) for word in (tasks, total, *[WORD(1), *shape][-2:]))
        builder.is_alone = builder.icmp_signed("==", tasks, WORD(1))
        args = _unpacked(builder, (tuple, kinds), words)
        rest = function.append_basic_block()
        builder.branch(rest)
        builder.position_at_end(rest)
        visit = (_line, _plane, _cube)[dimensions - 1]
        emitter(builder, globals_of).call(
            _take_tasks, (visit, body, abreast if is_abreast else range, cursor, sizes, args)
        )
        builder.ret_void()
    return str(function.module) + NOTES

"""Numbers and arrays while code is being generated.

Every type and every operation on numbers is numba's, so they are those that numba-cuda gives the same kernel.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.callconv import create_error_model
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

WORD = ir.IntType(64)
_ATOMICS = {"atomic_add": "add", "atomic_min": "min", "atomic_max": "max", "atomic_exchange": "xchg"}
_REPLACES = {"atomic_min": "<", "atomic_max": ">"}  # how a value must compare with the old one to take its place
_BIT_CASTS = {"float_to_bits": (types.float32, types.int32), "bits_to_float": (types.int32, types.float32)}


@dataclass(frozen=True, eq=False)
class Number:
    kind: Any  # numba's type
    code: Any  # LLVM's value


@dataclass(frozen=True, eq=False)
class View:
    """An array, or the part of one that some leading indices select."""

    kind: Any  # of an element
    start: Any
    shape: tuple[Number, ...]
    strides: tuple[Any, ...] | None  # in bytes; None if it is contiguous and aligned


@cache
def _context() -> Any:
    context = cpu_target.target_context
    context.refresh()
    return context.subtarget(error_model=create_error_model("numpy", context), enable_nrt=False)


@contextmanager
def generating() -> Iterator[None]:
    """All code is generated within this. Operations on numbers link to no library."""
    with global_compiler_lock, _context().push_code_library(None):
        yield


@cache
def _operation(function: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    typing = _context().typing_context
    callee = typing.resolve_value_type(function)
    if (signature := typing.resolve_function_type(callee, kinds, {})) is None:
        raise TypeError(f"{function.__name__} does not take {kinds}")
    return signature, _context().get_function(callee, signature)


def kind_of(dtype: Any) -> Any:
    if np.dtype(dtype).char not in "?bBhHiIlLqQfd" or not np.dtype(dtype).isnative:
        raise TypeError(f"a kernel cannot take values of type {dtype}")
    return from_dtype(np.dtype(dtype))


def llvm_type(kind: Any) -> Any:
    return _context().get_value_type(kind)


def constant(value: Any) -> Any:
    """A Python float is a float32. What is neither a number nor a tuple stays as it is."""
    if isinstance(value, tuple):
        return like(value, [constant(item) for item in value])
    if not isinstance(value, int | float | np.number | np.bool_):
        return value
    number = np.array(value, np.float32 if type(value) is float else None)
    kind = kind_of(number.dtype)
    return Number(kind, llvm_type(kind)(number.item()))


def like(model: tuple[Any, ...], items: Sequence[Any]) -> tuple[Any, ...]:
    return getattr(model, "_make", tuple)(items)


def kinds_of(value: Any) -> Any:
    """Of a number, or of tuples of them. Anything else has None."""
    if isinstance(value, tuple):
        kinds = [*map(kinds_of, value)]
        return None if None in kinds else like(value, kinds)
    return value.kind if isinstance(value, Number) else None


def unified(first: Any, second: Any) -> Any:
    """The kinds that hold values of both, or None."""
    if isinstance(first, tuple) and isinstance(second, tuple) and len(first) == len(second):
        kinds = [*map(unified, first, second)]
        return None if None in kinds else like(first, kinds)
    are_numbers = isinstance(first, types.Type) and isinstance(second, types.Type)
    return _context().typing_context.unify_pairs(first, second) if are_numbers else None


def leaves(value: Any) -> list[Any]:
    return [leaf for item in value for leaf in leaves(item)] if isinstance(value, tuple) else [value]


class _Note(NamedTuple):
    """Stands for metadata in NOTES, which llvmlite cannot build since it refers to itself."""

    name: str

    def get_reference(self) -> str:
        return self.name


NOTES = """
!90000 = distinct !{}
!90001 = distinct !{!90001, !{!"llvm.loop.parallel_accesses", !90000}, !{!"llvm.loop.vectorize.width", i32 16},
    !{!"llvm.loop.vectorize.predicate.enable", i1 true}, !{!"llvm.loop.interleave.count", i32 1},
    !{!"llvm.loop.unroll.disable"}}
"""


def mark_abreast(blocks: Sequence[Any]) -> None:
    """The blocks of a loop, from its top: its passes are independent, and are to be taken as masked vectors."""
    for instruction in (instruction for block in blocks for instruction in block.instructions):
        if instruction.opname in ("load", "store"):
            instruction.set_metadata("llvm.access.group", _Note("!90000"))
        elif instruction.opname == "br" and instruction.operands[0] is blocks[0]:
            instruction.set_metadata("llvm.loop", _Note("!90001"))


class Builder(ir.IRBuilder):
    is_alone: ir.Value  # an i1 that says that no other thread runs this launch; `code_of` sets it

    def cast(self, value: Any, kinds: Any) -> Any:
        if isinstance(kinds, tuple):
            return like(kinds, [*map(self.cast, value, kinds)])
        return value if value.kind == kinds else Number(kinds, _context().cast(self, value.code, value.kind, kinds))

    def word(self, number: Number) -> Any:
        if not isinstance(number.kind, types.Integer | types.Boolean):
            raise TypeError(f"a {number.kind} stands where a whole number must")
        return self.cast(number, types.int64).code

    def truth(self, number: Number) -> Any:
        return self.cast(number, types.boolean).code

    def either(self, condition: Any, chosen: Any, otherwise: Any) -> Any:
        if isinstance(chosen, tuple):
            return like(chosen, [self.either(condition, *pair) for pair in zip(chosen, otherwise, strict=True)])
        if isinstance(chosen, View):
            if chosen.kind != otherwise.kind or chosen.strides or otherwise.strides:
                raise TypeError("a kernel chooses only among contiguous arrays of one type")
            start = self.select(condition, chosen.start, otherwise.start)
            return View(chosen.kind, start, self.either(condition, chosen.shape, otherwise.shape), None)
        kind = unified(chosen.kind, otherwise.kind)
        return Number(kind, self.select(condition, self.cast(chosen, kind).code, self.cast(otherwise, kind).code))

    def apply(self, function: Any, *args: Any) -> Number:
        if function in (min, max):
            return reduce(lambda a, b: self._extreme(operator.lt if function is min else operator.gt, a, b), args)
        if isinstance(function, type) and issubclass(function, np.number):
            return self.cast(args[0], kind_of(function))
        signature, generate = _operation(function, *(arg.kind for arg in args))
        return Number(signature.return_type, generate(self, [arg.code for arg in self.cast(args, signature.args)]))

    def _extreme(self, beats: Callable[..., Any], held: Number, other: Number) -> Number:
        held, other = self.cast((held, other), (unified(held.kind, other.kind),) * 2)
        return self.either(self.apply(beats, other, held).code, other, held)

    def intrinsic(self, name: str, *args: Any) -> Number:
        """A bit cast, or an atomic operation on an element of a 1-D array, which gives the old value."""
        if name in _BIT_CASTS:
            source, target = _BIT_CASTS[name]
            return Number(target, self.bitcast(self.cast(args[0], source).code, llvm_type(target)))
        array, index, *operands = args
        if array.kind not in (types.int32, types.int64) or len(array.shape) != 1:
            raise TypeError(f"{name} takes a 1-D array of int32 or int64")
        place = self._within(array, (index,)).start
        values = [self.cast(value, array.kind).code for value in operands]
        with self.if_else(self.is_alone) as (alone, shared):
            with alone:
                plain = self._unlocked(name, place, values)
                plain_block = self.block
            with shared:
                locked = self._locked(name, place, values)
                locked_block = self.block
        old = self.phi(plain.type)
        old.add_incoming(plain, plain_block)
        old.add_incoming(locked, locked_block)
        return Number(array.kind, old)

    def _unlocked(self, name: str, place: Any, values: Sequence[Any]) -> Any:
        """Do an atomic operation for a thread that is alone. A locked one would also stall all the loads around it."""
        new = values[-1]
        size = values[-1].type.width // 8
        old = self.load_atomic(place, "unordered", size)  # a plain move, which is never vectorised
        if name == "atomic_add":
            new = self.add(old, new)
        elif name == "atomic_cas":
            new = self.select(self.icmp_signed("==", old, values[0]), new, old)
        elif name in _REPLACES:
            new = self.select(self.icmp_signed(_REPLACES[name], new, old), new, old)
        self.store_atomic(new, place, "unordered", size)
        return old

    def _locked(self, name: str, place: Any, values: Sequence[Any]) -> Any:
        if name == "atomic_cas":
            return self.extract_value(self.cmpxchg(place, *values, "monotonic", "monotonic"), 0)
        if name in _REPLACES:  # a locked instruction is dear, and most would change nothing
            seen = self.load_atomic(place, "monotonic", values[0].type.width // 8)
            before = self.block
            with self.if_then(self.icmp_signed(_REPLACES[name], values[0], seen)):
                old = self.atomic_rmw(_ATOMICS[name], place, *values, "monotonic")
                after = self.block
            found = self.phi(seen.type)
            found.add_incoming(seen, before)
            found.add_incoming(old, after)
            return found
        return self.atomic_rmw(_ATOMICS[name], place, *values, "monotonic")

    def view(self, kind: Any, address: Any, shape: Sequence[Any], strides: tuple[Any, ...] | None = None) -> View:
        start = self.bitcast(address, _context().get_data_type(kind).as_pointer())
        return View(kind, start, tuple(Number(types.int64, side) for side in shape), strides)

    def _within(self, array: View, indices: tuple[Number, ...]) -> View:
        """No index is negative, so none wraps around."""
        words = [*map(self.word, indices)]
        rest = array.shape[len(indices) :]
        if len(words) > len(array.shape):
            raise TypeError(f"an array of {len(array.shape)} dimensions has {len(words)} indices")
        if array.strides is not None:
            offset = reduce(self.add, map(self.mul, words, array.strides))
            start = self.gep(self.bitcast(array.start, ir.IntType(8).as_pointer()), [offset], inbounds=True)
            return View(array.kind, self.bitcast(start, array.start.type), rest, array.strides[len(words) :])
        offset = words[0]
        for axis, side in enumerate(array.shape[1:], 1):
            offset = self.mul(offset, side.code, flags=["nsw"])
            offset = self.add(offset, words[axis], flags=["nsw"]) if axis < len(words) else offset
        return View(array.kind, self.gep(array.start, [offset], inbounds=True), rest, None)

    def item(self, owner: Any, index: Any) -> Any:
        if isinstance(owner, tuple):
            if isinstance(index.code, ir.Constant):
                return owner[index.code.constant]
            found = owner[0]
            for place, other in enumerate(owner[1:], 1):
                found = self.either(self.icmp_signed("==", self.word(index), WORD(place)), other, found)
            return found
        part = self._within(owner, index if isinstance(index, tuple) else (index,))
        if part.shape:
            return part
        stored = self.load(part.start, align=None if part.strides is None else 1)
        return Number(part.kind, _context().data_model_manager[part.kind].from_data(self, stored))

    def set_item(self, array: View, index: Any, value: Number) -> None:
        part = self._within(array, index if isinstance(index, tuple) else (index,))
        if part.shape:
            raise TypeError("a kernel sets one element at a time")
        stored = _context().data_model_manager[part.kind].as_data(self, self.cast(value, part.kind).code)
        self.store(stored, part.start, align=None if part.strides is None else 1)

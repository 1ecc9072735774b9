"""Represent numbers and arrays while code is being generated, and emit the operations on them.

Every type and every operation on numbers is numba's, so they are those that numba-cuda gives the same kernel.
"""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple, TypeAlias, TypeVar, cast, overload

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.base import BaseContext
from numba.core.callconv import create_error_model
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing import Signature

T = TypeVar("T")
# What a name in a kernel holds at compile time: a Number, an ArrayView, a tuple of values, or a Python object such as
# a function or a module.
Value: TypeAlias = object
ValueType: TypeAlias = object  # numba's type of a number, or a tuple of value types; None for any other value

WORD = ir.IntType(64)
_SUPPORTED_DTYPES = "?bBhHiIlLqQfd"  # booleans, integers, float32 and float64
_LLVM_ATOMICS = {"atomic_add": "add", "atomic_min": "min", "atomic_max": "max", "atomic_exchange": "xchg"}
_REPLACES_IF = {"atomic_min": "<", "atomic_max": ">"}  # how a value must compare with the old one to take its place
_FEWEST_LANES_TO_MASK_LOADS = 8  # NEON and SSE have no masked loads
_FEWEST_LANES_TO_MASK_STORES = 16  # AVX2 cannot mask bytes, and masking its stores slows whole methods by about a tenth
# The names of the nodes of `simd_metadata`. Their numbers are beyond any that llvmlite gives out.
_ACCESS_GROUP = "!90000"
_LOADING_LOOP = "!90001"
_STORING_LOOP = "!90002"
_BIT_CASTS = {"float_to_bits": (types.float32, types.int32), "bits_to_float": (types.int32, types.float32)}


@dataclass(frozen=True, eq=False)
class Number:
    """A scalar in generated code."""

    type: types.Type
    code: ir.Value


@dataclass(frozen=True, eq=False)
class ArrayView:
    """An array in generated code, or the part of one that some leading indices select."""

    type: types.Type  # of an element
    start: ir.Value  # a pointer to the first element
    shape: tuple[Number, ...]
    strides: tuple[ir.Value, ...] | None  # in bytes; None if it is contiguous and aligned


def expect(value: Value, expected: type[T]) -> T:
    """Return the value, or raise TypeError if the kernel has put something else in its place."""
    if not isinstance(value, expected):
        raise TypeError(f"{type(value).__name__} stands where {expected.__name__} is needed")
    return value


@cache
def _context() -> BaseContext:
    """Return numba's CPU context, set so that division by zero does not raise and nothing is allocated."""
    context = cpu_target.target_context
    context.refresh()
    return context.subtarget(error_model=create_error_model("numpy", context), enable_nrt=False)


@contextmanager
def generating() -> Iterator[None]:
    """Hold numba's compiler lock while code is generated. Operations on numbers link to no library."""
    with global_compiler_lock, _context().push_code_library(None):
        yield


@cache
def _operation(function: Hashable, *arg_types: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
    """Return numba's signature and code generator for a function of numbers."""
    typing = _context().typing_context
    callee = typing.resolve_value_type(function)
    signature = typing.resolve_function_type(callee, arg_types, {})
    if signature is None:
        raise TypeError(f"{getattr(function, '__name__', function)} does not take {arg_types}")
    return signature, _context().get_function(callee, signature)


def numba_type(dtype: np.dtype) -> types.Type:
    """Convert a dtype to numba's type, or raise TypeError if kernels do not support it."""
    if dtype.char not in _SUPPORTED_DTYPES or not dtype.isnative:
        raise TypeError(f"a kernel cannot take values of type {dtype}")
    return from_dtype(dtype)


def llvm_type(number_type: types.Type) -> ir.Type:
    """Convert numba's type to LLVM's."""
    return _context().get_value_type(number_type)


@overload
def constant(value: float) -> Number: ...
@overload
def constant(value: object) -> Value: ...
def constant(value: object) -> Value:
    """Convert a Python number, or a tuple of them, to a constant. A float becomes a float32.

    Anything else is returned as it is.
    """
    if isinstance(value, tuple):
        return tuple_like(value, [constant(item) for item in value])
    if not isinstance(value, int | float | np.number | np.bool_):
        return value
    number = np.array(value, np.float32 if type(value) is float else None)
    number_type = numba_type(number.dtype)
    return Number(number_type, llvm_type(number_type)(number.item()))


def tuple_like(template: object, items: Sequence[T]) -> tuple[T, ...]:
    """Return the items as a tuple, of the template's class if that is a named tuple."""
    make: Callable[[Sequence[T]], tuple[T, ...]] = getattr(template, "_make", tuple)
    return make(items)


def type_of(value: Value) -> ValueType:
    """Return the type of a number, or of nested tuples of numbers. Anything else has None."""
    if isinstance(value, tuple):
        item_types = [type_of(item) for item in value]
        return None if None in item_types else tuple_like(value, item_types)
    return value.type if isinstance(value, Number) else None


def unify(first: ValueType, second: ValueType) -> ValueType:
    """Return the type that holds the values of both types, or None if there is none."""
    if isinstance(first, tuple) and isinstance(second, tuple) and len(first) == len(second):
        item_types = [unify(*pair) for pair in zip(first, second)]
        return None if None in item_types else tuple_like(first, item_types)
    if isinstance(first, types.Type) and isinstance(second, types.Type):
        return _context().typing_context.unify_pairs(first, second)
    return None


def numbers_in(value: Value) -> list[Number]:
    """Flatten nested tuples of numbers."""
    if isinstance(value, tuple):
        return [number for item in value for number in numbers_in(item)]
    return [expect(value, Number)]


class _MetadataReference(NamedTuple):
    """A reference to a node of `simd_metadata`, which llvmlite cannot build since it refers to itself."""

    name: str

    def get_reference(self) -> str:
        """Return the text by which an instruction refers to the node."""
        return self.name


def _loop_hints(node: str, lanes: int, is_masked: bool) -> str:
    """Return the metadata `node` of a loop with independent iterations, as vectors of this width."""
    hints = [
        f'"llvm.loop.parallel_accesses", {_ACCESS_GROUP}',
        f'"llvm.loop.vectorize.width", i32 {lanes}',
        f'"llvm.loop.vectorize.predicate.enable", i1 {int(is_masked)}',
        '"llvm.loop.interleave.count", i32 1',
        '"llvm.loop.unroll.disable"',
    ]
    items = "".join(", !{!" + hint + "}" for hint in hints)
    return node + " = distinct !{" + node + items + "}"


def simd_metadata(lanes: int) -> str:
    """Return the metadata that `mark_simd_loop` refers to, for vectors of this width.

    A masked loop takes its last iterations as one partial vector, and any other takes them singly.
    """
    nodes = [
        _ACCESS_GROUP + " = distinct !{}",
        _loop_hints(_LOADING_LOOP, lanes, is_masked=lanes >= _FEWEST_LANES_TO_MASK_LOADS),
        _loop_hints(_STORING_LOOP, lanes, is_masked=lanes >= _FEWEST_LANES_TO_MASK_STORES),
    ]
    return "\n" + "\n".join(nodes) + "\n"


def mark_simd_loop(blocks: Sequence[ir.Block]) -> None:
    """Attach `simd_metadata` to the basic blocks of a loop, whose header comes first."""
    instructions = [instruction for block in blocks for instruction in block.instructions]
    stores = any(instruction.opname == "store" for instruction in instructions)
    hints = _STORING_LOOP if stores else _LOADING_LOOP
    for instruction in instructions:
        if instruction.opname in ("load", "store"):
            instruction.set_metadata("llvm.access.group", _MetadataReference(_ACCESS_GROUP))
        elif instruction.opname == "br" and instruction.operands[0] is blocks[0]:
            instruction.set_metadata("llvm.loop", _MetadataReference(hints))


class Builder(ir.IRBuilder):  # type: ignore[misc]  # llvmlite has no types
    """An IR builder that also emits casts, arithmetic, indexing and atomics for `Number` and `ArrayView`."""

    is_single_threaded: ir.Value  # an i1 that says that no other thread runs this launch; the entry point sets it

    def cast(self, value: Value, target: types.Type) -> Number:
        """Convert a number to a type."""
        number = expect(value, Number)
        if number.type == target:
            return number
        return Number(target, _context().cast(self, number.code, number.type, target))

    def word(self, value: Value) -> ir.Value:
        """Convert an integer to an i64."""
        number = expect(value, Number)
        if not isinstance(number.type, types.Integer | types.Boolean):
            raise TypeError(f"a {number.type} stands where a whole number must")
        return self.cast(number, types.int64).code

    def truth(self, value: Value) -> ir.Value:
        """Convert a number to an i1."""
        return self.cast(value, types.boolean).code

    def select_number(self, condition: ir.Value, chosen: Number, otherwise: Number) -> Number:
        """Select one of two numbers without a branch, in the type that holds both."""
        common = unify(chosen.type, otherwise.type)
        return Number(common, self.select(condition, self.cast(chosen, common).code, self.cast(otherwise, common).code))

    def select_value(self, condition: ir.Value, chosen: Value, otherwise: Value) -> Value:
        """Select one of two numbers, arrays or tuples without a branch."""
        if isinstance(chosen, tuple):
            pairs = zip(chosen, expect(otherwise, tuple), strict=True)
            return tuple_like(chosen, [self.select_value(condition, *pair) for pair in pairs])
        if isinstance(chosen, ArrayView):
            other = expect(otherwise, ArrayView)
            if chosen.type != other.type or chosen.strides or other.strides:
                raise TypeError("a kernel chooses only among contiguous arrays of one type")
            start = self.select(condition, chosen.start, other.start)
            shape = tuple(self.select_number(condition, *pair) for pair in zip(chosen.shape, other.shape, strict=True))
            return ArrayView(chosen.type, start, shape, None)
        return self.select_number(condition, expect(chosen, Number), expect(otherwise, Number))

    def apply(self, function: Callable[..., object], *values: Value) -> Number:
        """Apply an operator, a cast, `min`, `max` or a function of `math` to numbers."""
        args = [expect(value, Number) for value in values]
        if function in (min, max):
            beats = operator.lt if function is min else operator.gt
            return reduce(lambda best, other: self._extreme(beats, best, other), args)
        if isinstance(function, type) and issubclass(function, np.number):
            return self.cast(args[0], numba_type(np.dtype(function)))
        signature, generate = _operation(cast(Hashable, function), *(arg.type for arg in args))
        operands = [self.cast(arg, target).code for arg, target in zip(args, signature.args)]
        return Number(signature.return_type, generate(self, operands))

    def _extreme(self, beats: Callable[..., object], best: Number, other: Number) -> Number:
        """Select `other` if it beats `best`, as Python's `min` and `max` do."""
        common = unify(best.type, other.type)
        best = self.cast(best, common)
        other = self.cast(other, common)
        return self.select_number(self.apply(beats, other, best).code, other, best)

    def intrinsic(self, name: str, *args: Value) -> Number:
        """Emit a bit cast, or an atomic operation on an element of a 1-D array, which gives the old value."""
        if name in _BIT_CASTS:
            source, target = _BIT_CASTS[name]
            return Number(target, self.bitcast(self.cast(args[0], source).code, llvm_type(target)))
        array = expect(args[0], ArrayView)
        if array.type not in (types.int32, types.int64) or len(array.shape) != 1:
            raise TypeError(f"{name} takes a 1-D array of int32 or int64")
        pointer = self._subarray(array, args[1]).start
        operands = [self.cast(value, array.type).code for value in args[2:]]
        with self.if_else(self.is_single_threaded) as (single_threaded, multithreaded):
            with single_threaded:
                unlocked = self._unlocked_atomic(name, pointer, operands)
                unlocked_block = self.block
            with multithreaded:
                locked = self._locked_atomic(name, pointer, operands)
                locked_block = self.block
        old = self.phi(unlocked.type)
        old.add_incoming(unlocked, unlocked_block)
        old.add_incoming(locked, locked_block)
        return Number(array.type, old)

    def _unlocked_atomic(self, name: str, pointer: ir.Value, operands: Sequence[ir.Value]) -> ir.Value:
        """Emit an atomic operation for a launch on one thread. A locked one would stall all the loads around it."""
        new = operands[-1]
        size = new.type.width // 8
        old = self.load_atomic(pointer, "unordered", size)  # a plain move, which is never vectorised
        if name == "atomic_add":
            new = self.add(old, new)
        elif name == "atomic_cas":
            new = self.select(self.icmp_signed("==", old, operands[0]), new, old)
        elif name in _REPLACES_IF:
            new = self.select(self.icmp_signed(_REPLACES_IF[name], new, old), new, old)
        self.store_atomic(new, pointer, "unordered", size)
        return old

    def _locked_atomic(self, name: str, pointer: ir.Value, operands: Sequence[ir.Value]) -> ir.Value:
        """Emit an atomic operation for a launch on several threads."""
        if name == "atomic_cas":
            return self.extract_value(self.cmpxchg(pointer, *operands, "monotonic", "monotonic"), 0)
        (value,) = operands
        if name not in _REPLACES_IF:
            return self.atomic_rmw(_LLVM_ATOMICS[name], pointer, value, "monotonic")
        # A locked instruction is slow, and most minima and maxima would change nothing, so look first.
        seen = self.load_atomic(pointer, "monotonic", value.type.width // 8)
        unchanged_block = self.block
        with self.if_then(self.icmp_signed(_REPLACES_IF[name], value, seen)):
            replaced = self.atomic_rmw(_LLVM_ATOMICS[name], pointer, value, "monotonic")
            replaced_block = self.block
        old = self.phi(seen.type)
        old.add_incoming(seen, unchanged_block)
        old.add_incoming(replaced, replaced_block)
        return old

    def view(
        self,
        element_type: types.Type,
        address: ir.Value,
        shape: Sequence[ir.Value],
        strides: tuple[ir.Value, ...] | None = None,
    ) -> ArrayView:
        """Return the array that starts at an address."""
        start = self.bitcast(address, _context().get_data_type(element_type).as_pointer())
        return ArrayView(element_type, start, tuple(Number(types.int64, length) for length in shape), strides)

    def _subarray(self, array: ArrayView, index: Value) -> ArrayView:
        """Return the part of an array that one index, or a tuple of them, selects. No index wraps around."""
        indices = [self.word(item) for item in (index if isinstance(index, tuple) else (index,))]
        if len(indices) > len(array.shape):
            raise TypeError(f"an array of {len(array.shape)} dimensions has {len(indices)} indices")
        shape = array.shape[len(indices) :]
        if array.strides is not None:
            offset = reduce(self.add, map(self.mul, indices, array.strides))
            start = self.gep(self.bitcast(array.start, ir.IntType(8).as_pointer()), [offset], inbounds=True)
            return ArrayView(array.type, self.bitcast(start, array.start.type), shape, array.strides[len(indices) :])
        offset = indices[0]
        for axis in range(1, len(array.shape)):
            offset = self.mul(offset, array.shape[axis].code, flags=["nsw"])
            if axis < len(indices):
                offset = self.add(offset, indices[axis], flags=["nsw"])
        return ArrayView(array.type, self.gep(array.start, [offset], inbounds=True), shape, None)

    def _tuple_item(self, items: tuple[Value, ...], index: Number) -> Value:
        """Return a tuple's item. An index that is not constant selects among all of them."""
        if isinstance(index.code, ir.Constant):
            return items[index.code.constant]
        selected = items[0]
        for position in range(1, len(items)):
            is_match = self.icmp_signed("==", self.word(index), WORD(position))
            selected = self.select_value(is_match, items[position], selected)
        return selected

    def item(self, owner: Value, index: Value) -> Value:
        """Emit `owner[index]`, for a tuple or an array."""
        if isinstance(owner, tuple):
            return self._tuple_item(owner, expect(index, Number))
        part = self._subarray(expect(owner, ArrayView), index)
        if part.shape:
            return part
        stored = self.load(part.start, align=None if part.strides is None else 1)
        return Number(part.type, _context().data_model_manager[part.type].from_data(self, stored))

    def set_item(self, array: Value, index: Value, value: Value) -> None:
        """Emit `array[index] = value`."""
        part = self._subarray(expect(array, ArrayView), index)
        if part.shape:
            raise TypeError("a kernel sets one element at a time")
        stored = _context().data_model_manager[part.type].as_data(self, self.cast(value, part.type).code)
        self.store(stored, part.start, align=None if part.strides is None else 1)

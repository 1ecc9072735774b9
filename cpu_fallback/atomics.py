"""Atomic operations on one element of a 1-D integer array, and bit casts. Each atomic returns the old value."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, list[Any]]:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, [index])
    return pointer, [context.cast(builder, v, t, array_type.dtype) for v, t in zip(args[2:], signature.args[2:])]


def _read_modify_write(operation: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, (value,) = _operands(context, builder, signature, args)
        return builder.atomic_rmw(operation, pointer, value, "monotonic")

    def typer(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
        if isinstance(array.dtype, types.Integer) and array.dtype.signed and array.ndim == 1:
            return array.dtype(array, index, value), generate
        return None

    return intrinsic(typer)


@intrinsic
def _compare_and_swap(typing_context: Any, array: Any, index: Any, expected: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, (old, new) = _operands(context, builder, signature, args)
        return builder.extract_value(builder.cmpxchg(pointer, old, new, "monotonic", "monotonic"), 0)

    return array.dtype(array, index, expected, value), generate


def _bit_cast(source: Any, target: Any, llvm_type: Any) -> Any:
    def typer(typing_context: Any, value: Any) -> Any:
        return target(source), lambda context, builder, signature, args: builder.bitcast(args[0], llvm_type)

    return intrinsic(typer)


INTRINSICS = {
    "atomic_add": _read_modify_write("add"),
    "atomic_min": _read_modify_write("min"),
    "atomic_max": _read_modify_write("max"),
    "atomic_exchange": _read_modify_write("xchg"),
    "atomic_cas": _compare_and_swap,
    "float_to_bits": _bit_cast(types.float32, types.int32, ir.IntType(32)),
    "bits_to_float": _bit_cast(types.int32, types.float32, ir.FloatType()),
}

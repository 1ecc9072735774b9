"""A launch's arguments as one block of 64-bit words."""

import struct
from typing import Any, NamedTuple

import numpy as np

_PACKED = 0x101  # numpy's flags for C-contiguous and aligned


class ArrayKind(NamedTuple):
    dtype: Any
    dimensions: int
    is_packed: bool


def flatten(args: tuple[Any, ...], flat: list[Any]) -> tuple[Any, ...]:
    """Append a word for each number and array, and return all that the code depends on, as plain tuples."""
    kinds: list[Any] = []
    for value in args:
        if isinstance(value, np.ndarray):
            flat.append(id(value))
            kinds.append((value.dtype, value.ndim, value.flags.num & _PACKED == _PACKED))
        elif isinstance(value, tuple):
            kinds.append((type(value), flatten(value, flat)))
        else:
            flat.append(value)
            kinds.append(type(value))
    return tuple(kinds)


def named(kinds: tuple[Any, ...]) -> tuple[Any, ...]:
    """`flatten`'s kinds, with those of arrays as `ArrayKind`. A tuple's is (its type, its parts', its fields)."""

    def one(kind: Any) -> Any:
        if not isinstance(kind, tuple):
            return kind
        return ArrayKind(*kind) if len(kind) == 3 else (kind[0], named(kind[1]), getattr(kind[0], "_fields", ()))

    return tuple(map(one, kinds))


def dtype_of(kind: type) -> Any:
    return np.dtype({int: np.int64, float: np.float32}.get(kind, kind))


def layout(kinds: tuple[Any, ...]) -> struct.Struct:
    """For `named` kinds. A number lies at the start of its word."""

    def code(kind: Any) -> str:
        if isinstance(kind, tuple):
            return "Q" if isinstance(kind, ArrayKind) else "".join(map(code, kind[1]))
        return dtype_of(kind).char + "x" * (8 - dtype_of(kind).itemsize)

    return struct.Struct("".join(map(code, kinds)))

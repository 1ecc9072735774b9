"""A launch's arguments as one block of 64-bit words."""

import struct
from typing import Any, NamedTuple

import numpy as np

_WIDEST = 24  # columns
_PACKED = 0x101  # numpy's flags for C-contiguous and aligned


class ArrayKind(NamedTuple):
    dtype: Any
    dimensions: int
    is_packed: bool
    width: int | None  # of a narrow table; for a 1-D column, 0 if it is empty


def flatten(args: tuple[Any, ...], flat: list[Any], is_narrow: bool = False) -> tuple[Any, ...]:
    """Append a word for each number and array, and return all that the code depends on, as plain tuples.

    A named tuple that `is_narrow` holds tables of few columns. Code is made for those very numbers, and unrolls them.
    """
    kinds: list[Any] = []
    for value in args:
        kind = type(value)
        if kind is int:
            flat.append(value)
            kinds.append(int)
        elif isinstance(value, np.ndarray):
            flat.append(id(value))
            width = None
            if is_narrow and (last := value.shape[-1]) <= _WIDEST * (value.ndim == 2):
                width = last
            kinds.append((value.dtype, value.ndim, value.flags.num & _PACKED == _PACKED, width))
        elif isinstance(value, tuple):
            kinds.append((kind, flatten(value, flat, hasattr(kind, "is_narrow"))))
        else:
            flat.append(value)
            kinds.append(kind)
    return tuple(kinds)


def named(kinds: tuple[Any, ...]) -> tuple[Any, ...]:
    """`flatten`'s kinds, with a number's as its dtype. A tuple's is (its type, its parts', its fields)."""

    def one(kind: Any) -> Any:
        if not isinstance(kind, tuple):
            return np.dtype({int: np.int64, float: np.float32}.get(kind, kind))
        return ArrayKind(*kind) if len(kind) > 2 else (kind[0], named(kind[1]), getattr(kind[0], "_fields", ()))

    return tuple(map(one, kinds))


def layout(kinds: tuple[Any, ...]) -> struct.Struct:
    """For `named` kinds. A number lies at the start of its word."""

    def code(kind: Any) -> str:
        if isinstance(kind, tuple):
            return "Q" if isinstance(kind, ArrayKind) else "".join(map(code, kind[1]))
        return kind.char + "x" * (8 - kind.itemsize)

    return struct.Struct("".join(map(code, kinds)))

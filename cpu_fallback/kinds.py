"""All that a loop's code depends on in its arguments."""

from typing import Any, NamedTuple

import numpy as np

WIDEST = 24  # columns
PACKED = 0x101  # numpy's flags for C-contiguous and aligned


class ArrayKind(NamedTuple):
    dtype: Any
    dimensions: int
    is_packed: bool
    width: int | None  # of a narrow table; for a 1-D column, 0 if it is empty


def kinds_of(args: tuple[Any, ...], is_narrow: bool = False) -> tuple[Any, ...]:
    """A number's kind is its dtype. A tuple's is (its type, its parts' kinds, its fields).

    A named tuple that `is_narrow` holds tables of few columns. Code is made for those very numbers, and unrolls them.
    """

    def one(value: Any) -> Any:
        kind = type(value)
        if isinstance(value, np.ndarray):
            width = value.shape[-1] if is_narrow and value.shape[-1] <= WIDEST * (value.ndim == 2) else None
            return ArrayKind(value.dtype, value.ndim, value.flags.num & PACKED == PACKED, width)
        if isinstance(value, tuple):
            return kind, kinds_of(value, hasattr(kind, "is_narrow")), getattr(kind, "_fields", ())
        if kind not in (int, bool, float) and not isinstance(value, np.generic):
            raise TypeError(f"a kernel takes numbers, numpy arrays and tuples of them, not {kind.__name__}")
        return np.dtype({int: np.int64, float: np.float32}.get(kind, kind))

    return tuple(map(one, args))

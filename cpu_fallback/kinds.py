"""Describe a launch's arguments by all that compiled code depends on.

Each distinct description is compiled once.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

# Tables of up to this many columns get code for their exact width. Wider ones would unroll into too much code.
MAX_NARROW_COLUMNS = 24
CONTIGUOUS_AND_ALIGNED = 0x101  # numpy's two flags
_PYTHON_DTYPES: dict[type, type] = {int: np.int64, bool: np.bool_, float: np.float32}


class ArrayKind(NamedTuple):
    """What compiled code assumes of an array."""

    dtype: np.dtype
    dimensions: int
    is_contiguous: bool  # and aligned
    width: int | None  # the length of the last axis, if the code is specialised for it


class TupleKind(NamedTuple):
    """What compiled code assumes of a tuple or a named tuple."""

    tuple_type: type
    items: tuple["Kind", ...]
    field_names: tuple[str, ...]  # so that a change of their order gives the cached code another name


Kind: TypeAlias = np.dtype | ArrayKind | TupleKind  # a number's kind is its dtype


def _array_kind(array: np.ndarray, is_narrow: bool) -> ArrayKind:
    """Describe an array. In a narrow tuple, that includes a table's width, and whether a 1-D column is empty."""
    max_width = MAX_NARROW_COLUMNS if array.ndim == 2 else 0
    width = array.shape[-1] if is_narrow and array.shape[-1] <= max_width else None
    is_contiguous = array.flags.num & CONTIGUOUS_AND_ALIGNED == CONTIGUOUS_AND_ALIGNED
    return ArrayKind(array.dtype, array.ndim, is_contiguous, width)


def _kind(value: object, is_narrow: bool) -> Kind:
    """Describe one argument."""
    value_type = type(value)
    if isinstance(value, np.ndarray):
        return _array_kind(value, is_narrow)
    if isinstance(value, tuple):
        items = kinds_of(value, is_narrow=hasattr(value_type, "is_narrow"))
        return TupleKind(value_type, items, getattr(value_type, "_fields", ()))
    if isinstance(value, np.generic):
        return value.dtype
    if value_type in _PYTHON_DTYPES:
        return np.dtype(_PYTHON_DTYPES[value_type])
    raise TypeError(f"a kernel takes numbers, numpy arrays and tuples of them, not {value_type.__name__}")


def kinds_of(args: tuple[object, ...], is_narrow: bool = False) -> tuple[Kind, ...]:
    """Describe each argument. `is_narrow` says that they are the fields of a named tuple of narrow tables."""
    return tuple(_kind(value, is_narrow) for value in args)

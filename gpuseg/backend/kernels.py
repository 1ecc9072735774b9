"""What kernel authors use: the two markers, and the operations that each backend supplies.

A kernel is a plain function of an index, `(i, ...)`, `(y, x, ...)` or `(band, y, x, ...)`. It differs from
ordinary Python in three ways (see `translate`): a float literal is a float32, an index is never negative, and
a product is rounded before it is added to anything.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any  # numpy's or CuPy's on the host, numba's inside a kernel
Function: TypeAlias = Callable[..., Any]
Substitutions: TypeAlias = tuple[tuple[Any, Any], ...]
F = TypeVar("F", bound=Function)

# Casts for use in kernels. float32 times any integer is a float64, so cast the integer first.
float32: Any = np.float32
float64: Any = np.float64
int32: Any = np.int32
int64: Any = np.int64

# The most steps that a thread takes along a row, a path or a tree. A GPU's thread is slow, and Windows resets a card
# whose kernel runs for 2 s.
WALK = 1024


def device(function: F) -> F:
    """Mark a helper that kernels call. It stays callable from Python."""
    function.on_device = True  # type: ignore[attr-defined]
    return function


@device
def columns(part: int, lanes: int, cols: int) -> tuple[int, int]:
    """A thread's first column under `launch_rows`, and the one after its last. They stay in a CPU's cache."""
    return part * lanes, min((part + 1) * lanes, cols)


@device
def places(ends: Array, y: int, part: int, lanes: int, cols: int) -> tuple[int, int]:
    """A thread's stretch of a list, by `count_rows`.

    To fill it with no branch to mispredict, write each candidate to the next place, and move on if it counts.
    """
    k = y * ((cols + lanes - 1) // lanes) + part
    return int64(ends[k - 1]) if k else 0, int64(ends[k])


def narrow(kind: F) -> F:
    """Mark a named tuple of tables with few columns. A CPU's code is made for those very numbers, and unrolls them."""
    kind.is_narrow = True  # type: ignore[attr-defined]
    return kind


@dataclass(frozen=True, eq=False)
class Kernel:
    """A function that a backend can launch over a range of indices."""

    function: Function
    uses_float64: bool  # most GPUs are 32 to 64 times slower at it, so it has to be declared
    grain: int  # the fewest indices that are worth a CPU thread
    on_host: bool = False  # one index may be a walk of any length, so a GPU refuses it
    is_stencil: bool = False  # the indices of a row are `abreast`
    substitutions: Substitutions = ()

    def using(self, *substitutions: tuple[Any, Any]) -> "Kernel":
        """This kernel with each (old, new) helper, or (name, value) of a constant, replaced wherever it is reached."""
        return _specialised(self, substitutions)


@cache
def _specialised(original: Kernel, substitutions: Substitutions) -> Kernel:
    return replace(original, substitutions=original.substitutions + substitutions) if substitutions else original


def for_bands(original: Kernel, bands: int) -> Kernel:
    """A kernel whose tuple BANDS counts to this, so that a pixel's bands stay in registers."""
    return original.using(("BANDS", tuple(range(bands))))


def kernel(
    *, uses_float64: bool = False, grain: int = 1024, on_host: bool = False, is_stencil: bool = False
) -> Callable[[Function], Kernel]:
    """Mark a kernel. Give a small `grain` where one index is much work."""
    return lambda function: Kernel(device(function), uses_float64, grain, on_host, is_stencil)


def _intrinsic(function: F) -> F:
    function.is_intrinsic = True  # type: ignore[attr-defined]
    return function


@_intrinsic
def abreast(start: int, stop: int) -> range:
    """A range whose passes touch no cell that another writes, so that a CPU may take 16 at once, however few there are.

    They may add to whole numbers. Any loop inside must be over a tuple.
    """
    return range(start, stop)


# Atomics take 1-D arrays of int32 or int64, whose results cannot depend on order as float sums do.
# Each returns the old value. These bodies define the meaning; the backends supply the real ones.


@_intrinsic
def atomic_exchange(array: Array, index: int, value: int) -> int:
    old = array[index]
    array[index] = value
    return old


@_intrinsic
def atomic_add(array: Array, index: int, value: int) -> int:
    return atomic_exchange(array, index, array[index] + value)


@_intrinsic
def atomic_min(array: Array, index: int, value: int) -> int:
    return atomic_exchange(array, index, min(array[index], value))


@_intrinsic
def atomic_max(array: Array, index: int, value: int) -> int:
    return atomic_exchange(array, index, max(array[index], value))


@_intrinsic
def atomic_cas(array: Array, index: int, expected: int, value: int) -> int:
    return atomic_exchange(array, index, value if array[index] == expected else array[index])


@_intrinsic
def float_to_bits(value: float) -> int:
    return int(np.float32(value).view(np.int32))


@_intrinsic
def bits_to_float(bits: int) -> float:
    return float(np.int32(bits).view(np.float32))

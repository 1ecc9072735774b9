"""What kernel authors use: the two markers, and the operations that each backend supplies.

A kernel is a plain function of an index, `(i, ...)`, `(y, x, ...)` or `(band, y, x, ...)`. It differs from
ordinary Python in three ways (see `translate`): a float literal is a float32, an index is never negative, and
a product is rounded before it is added to anything.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from gpuseg.arrays import DeviceArray

Function: TypeAlias = Callable[..., object]
# Pairs of (old helper, new helper), or of (a constant's name, its new value).
Substitutions: TypeAlias = tuple[tuple[Function | str, object], ...]
F = TypeVar("F", bound=Function)

# Casts for use in kernels. float32 times any integer is a float64, so cast the integer first. In a kernel's
# annotations, `float` and `int` stand for numbers of any width, and so the casts give those.
if TYPE_CHECKING:
    float32 = float64 = float
    int32 = int64 = int
else:
    float32 = np.float32
    float64 = np.float64
    int32 = np.int32
    int64 = np.int64

# The most steps that a thread takes along a row, a path or a tree. A GPU's thread is slow, and Windows resets a GPU
# whose kernel runs for 2 s.
MAX_THREAD_STEPS = 1024


def device(function: F) -> F:
    """Mark a helper that kernels call. It stays callable from Python."""
    setattr(function, "on_device", True)  # noqa: B010
    return function


@device
def column_range(part: int, lanes: int, cols: int) -> tuple[int, int]:
    """Return a thread's first column under `launch_rows`, and the one after its last."""
    return part * lanes, min((part + 1) * lanes, cols)


@device
def output_range(ends: DeviceArray, y: int, part: int, lanes: int, cols: int) -> tuple[int, int]:
    """Return the start and the end of a thread's items in a list. `ends` is from `count_rows`.

    To fill the range with no branch to mispredict, write each candidate to the next place, and move on if it counts.
    """
    parts = (cols + lanes - 1) // lanes
    thread = y * parts + part
    return int64(ends[thread - 1]) if thread else 0, int64(ends[thread])


def narrow(named_tuple: F) -> F:
    """Mark a named tuple of tables with few columns.

    The CPU's code is specialised for their widths, and unrolled.
    """
    setattr(named_tuple, "is_narrow", True)  # noqa: B010
    return named_tuple


@dataclass(frozen=True, eq=False)
class Kernel:
    """A function that a backend can launch over a range of indices."""

    function: Function
    uses_float64: bool  # most GPUs are 32 to 64 times slower at it, so it has to be declared
    grain: int  # the fewest indices that are worth a CPU thread
    on_host: bool = False  # one thread may loop for any time, so a GPU refuses it
    is_stencil: bool = False  # the indices of a row may run as SIMD lanes, as in a `simd_range`
    substitutions: Substitutions = ()

    def using(self, *substitutions: tuple[Function | str, object]) -> "Kernel":
        """Return this kernel with each (old, new) helper, or (name, value) of a constant, replaced throughout."""
        return _specialised(self, substitutions)


@cache
def _specialised(original: Kernel, substitutions: Substitutions) -> Kernel:
    """Return the one `Kernel` object for these substitutions, since backends key their code by identity."""
    return replace(original, substitutions=original.substitutions + substitutions) if substitutions else original


def for_bands(original: Kernel, bands: int) -> Kernel:
    """Return a kernel whose module's tuple BANDS is 0..bands-1.

    Loops over it unroll, and stay in registers.
    """
    return original.using(("BANDS", tuple(range(bands))))


def kernel(
    *, uses_float64: bool = False, grain: int = 1024, on_host: bool = False, is_stencil: bool = False
) -> Callable[[Function], Kernel]:
    """Mark a kernel. Give a small `grain` where one index is much work."""
    return lambda function: Kernel(device(function), uses_float64, grain, on_host, is_stencil)


def _intrinsic(function: F) -> F:
    """Mark a function that each backend implements. Its Python body only defines the meaning."""
    setattr(function, "is_intrinsic", True)  # noqa: B010
    return function


@_intrinsic
def simd_range(start: int, stop: int) -> range:
    """Return a range whose iterations are independent, so that a CPU may run several at once as a vector.

    No iteration may touch a cell that another writes, but all may add to an integer. A loop inside must be over a
    tuple.
    """
    return range(start, stop)


# Atomics take 1-D arrays of int32 or int64, whose results cannot depend on order as float sums do.


@_intrinsic
def atomic_exchange(array: DeviceArray, index: int, value: int) -> int:
    """Set an element, and return its old value."""
    old: int = array[index]
    array[index] = value
    return old


@_intrinsic
def atomic_add(array: DeviceArray, index: int, value: int) -> int:
    """Add to an element, and return its old value."""
    return atomic_exchange(array, index, array[index] + value)


@_intrinsic
def atomic_min(array: DeviceArray, index: int, value: int) -> int:
    """Lower an element to the value, and return its old value."""
    return atomic_exchange(array, index, min(array[index], value))


@_intrinsic
def atomic_max(array: DeviceArray, index: int, value: int) -> int:
    """Raise an element to the value, and return its old value."""
    return atomic_exchange(array, index, max(array[index], value))


@_intrinsic
def atomic_cas(array: DeviceArray, index: int, expected: int, value: int) -> int:
    """Set an element if it equals `expected`, and return its old value."""
    return atomic_exchange(array, index, value if array[index] == expected else array[index])


@_intrinsic
def float_to_bits(value: float) -> int:
    """Reinterpret a float32 as an int32."""
    return int(np.float32(value).view(np.int32))


@_intrinsic
def bits_to_float(bits: int) -> float:
    """Reinterpret an int32 as a float32."""
    return float(np.int32(bits).view(np.float32))

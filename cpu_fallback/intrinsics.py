"""The intrinsics that this package's own loops use. The emitter knows them by their names."""

import numpy as np


def atomic_add(array: np.ndarray, index: int, value: int | np.integer) -> int:
    """Add to an element, and return its old value."""
    old: int = array[index]
    array[index] = old + value
    return old


def simd_range(start: int, stop: int) -> range:
    """Return a range whose iterations may run as the lanes of a vector."""
    return range(start, stop)


vars(atomic_add)["is_intrinsic"] = True
vars(simd_range)["is_intrinsic"] = True

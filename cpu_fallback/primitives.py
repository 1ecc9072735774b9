"""Fill, prefix sum and counting sort, as compiled loops."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from cpu_fallback.loops import CodeCache, Loop

_BLOCK = 1 << 15  # values in one task, which fit in a core's cache
_MIN_COMPILED_SCAN = 1 << 8  # values; numpy sums fewer in the time of a launch
_MIN_THREADED_FILL = 4 * _BLOCK  # values; numpy fills fewer before helper threads would start


def _block_total(block: int, values: np.ndarray, totals: np.ndarray) -> None:
    """Sum one full block of `values` into `totals[block + 1]`."""
    total = 0
    for i in range(block * _BLOCK, (block + 1) * _BLOCK):
        total += values[i]
    totals[block + 1] = total


def _block_scan(block: int, values: np.ndarray, totals: np.ndarray, sums: np.ndarray) -> None:
    """Write one block's prefix sums, starting from `totals[block]`, the sum of all earlier blocks."""
    total = totals[block]
    for i in range(block * _BLOCK, min((block + 1) * _BLOCK, len(values))):
        total += values[i]
        sums[i] = total


def _fill_block(block: int, values: np.ndarray, value: np.generic) -> None:
    """Set one block of `values`."""
    for i in range(block * _BLOCK, min((block + 1) * _BLOCK, len(values))):
        values[i] = value


def _counting_sort(_: int, keys: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """Write the stable order of `keys`, on one thread.

    `starts` has two more cells than there are keys. Counting at key + 2 and placing at key + 1 leaves the first
    position of each key at `starts[key]`.
    """
    for i in range(len(keys)):
        starts[keys[i] + 2] += 1
    for k in range(2, len(starts)):
        starts[k] += starts[k - 1]
    for i in range(len(keys)):
        order[starts[keys[i] + 1]] = i
        starts[keys[i] + 1] += 1


@cache
def _loop(body: Callable[..., None], code_cache: CodeCache) -> Loop:
    """Return the loop of one of this module's kernels."""
    return Loop(body, body.__name__, code_cache, grain=2)


def fill(array: np.ndarray, value: float, threads: int, code_cache: CodeCache) -> np.ndarray:
    """Set every element of a contiguous array, and return it."""
    if array.size < _MIN_THREADED_FILL:
        array.fill(value)
    else:
        blocks = math.ceil(array.size / _BLOCK)
        _loop(_fill_block, code_cache)((blocks,), (array.reshape(-1), array.dtype.type(value)), threads)
    return array


def scan(values: np.ndarray, threads: int, code_cache: CodeCache) -> np.ndarray:
    """Return the inclusive prefix sums of a 1-D array, as int32."""
    if len(values) < _MIN_COMPILED_SCAN:
        return values.cumsum(dtype=np.int32)
    blocks = math.ceil(len(values) / _BLOCK)
    totals = np.zeros(blocks + 1, np.int64)
    sums = np.empty(len(values), np.int32)
    if blocks > 1:
        _loop(_block_total, code_cache)((blocks - 1,), (values, totals), threads)
        totals = totals.cumsum()
    _loop(_block_scan, code_cache)((blocks,), (values, totals, sums), threads)
    return sums


def group(keys: np.ndarray, count: int, code_cache: CodeCache) -> tuple[np.ndarray, np.ndarray]:
    """Return the stable order of keys in 0..count-1, and the count + 1 offsets of the keys in that order."""
    starts = np.zeros(count + 2, np.int32)
    order = np.empty(len(keys), np.int32)
    _loop(_counting_sort, code_cache)((1,), (keys, starts, order), 1)
    return order, starts[:-1]

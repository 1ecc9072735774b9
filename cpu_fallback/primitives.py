"""Filling, the prefix sum and stable grouping."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from cpu_fallback.loops import Loop, Store

_BLOCK = 1 << 15
_FEW = 1 << 8  # values, which numpy sums in the time of a launch


def _block_total(block: int, values: Any, totals: Any) -> None:
    total = 0
    for i in range(block * _BLOCK, (block + 1) * _BLOCK):
        total += values[i]
    totals[block + 1] = total


def _block_scan(block: int, values: Any, totals: Any, sums: Any) -> None:
    total = totals[block]
    for i in range(block * _BLOCK, min((block + 1) * _BLOCK, len(values))):
        total += values[i]
        sums[i] = total


def _fill_block(block: int, values: Any, value: Any) -> None:
    for i in range(block * _BLOCK, min((block + 1) * _BLOCK, len(values))):
        values[i] = value


def _counting_sort(_: int, keys: Any, starts: Any, order: Any) -> None:
    for i in range(len(keys)):
        starts[keys[i] + 2] += 1
    for k in range(2, len(starts)):
        starts[k] += starts[k - 1]
    for i in range(len(keys)):
        order[starts[keys[i] + 1]] = i
        starts[keys[i] + 1] += 1


@cache
def _loop(body: Callable[..., None], store: Store) -> Loop:
    return Loop(body, body.__name__, store, grain=2)


def fill(array: Any, value: float, threads: int, store: Store) -> Any:
    """Set every element of a contiguous array, and return it."""
    if array.size < 4 * _BLOCK:
        array.fill(value)
    else:
        _loop(_fill_block, store)((-(-array.size // _BLOCK),), (array.reshape(-1), array.dtype.type(value)), threads)
    return array


def scan(values: Any, threads: int, store: Store) -> Any:
    """Inclusive prefix sums of a 1-D array, as int32."""
    if len(values) < _FEW:
        return values.cumsum(dtype=np.int32)
    blocks = -(-len(values) // _BLOCK)
    totals = np.zeros(blocks + 1, np.int64)
    sums = np.empty(len(values), np.int32)
    if blocks > 1:
        _loop(_block_total, store)((blocks - 1,), (values, totals), threads)
        totals = totals.cumsum()
    _loop(_block_scan, store)((blocks,), (values, totals, sums), threads)
    return sums


def group(keys: Any, count: int, store: Store) -> tuple[Any, Any]:
    """Stable order of keys in 0..count-1, and the count + 1 offsets of each key's stretch in that order."""
    starts = np.zeros(count + 2, np.int32)
    order = np.empty(len(keys), np.int32)
    _loop(_counting_sort, store)((1,), (keys, starts, order), 1)
    return order, starts[:-1]

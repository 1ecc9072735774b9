"""Sums over labels in whole numbers, which come out the same in any order, and so from any tiles."""

import math
from typing import Any

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_add, device, for_bands, int64, kernel

COUNT, ROWS, COLS, COLOURS = 0, 1, 2, 3  # the columns of a table of sums
BANDS = (0,)  # each launch gives its own
MOST_BANDS = 512  # kernels that hold a pixel's bands at once are compiled for each number of them
_LARGEST = float(1 << 40)
_STRETCH = 256  # pixels of a row that one thread sums


def gain_for(unit: float) -> float:
    """The power of two, which scales exactly, that makes this much at least 4,096."""
    return math.ldexp(1, min(13 - math.frexp(unit)[1], 90))


@device
def _whole(value: float) -> int:
    return int64(min(max(value, -_LARGEST), _LARGEST))


@device
def _add_run(sums: Array, y: int, start: int, stop: int, colours: Any) -> None:
    atomic_add(sums, COUNT, stop - start)
    atomic_add(sums, ROWS, (stop - start) * y)
    atomic_add(sums, COLS, (stop - start) * (start + stop - 1) // 2)
    for band in BANDS:
        atomic_add(sums, COLOURS + band, colours[band])


@kernel(grain=32)
def _sum_runs(
    y: int, part: int, labels: Array, planes: Array, gain: float, cols: int, top: int, left: int, sums: Array
) -> None:
    x = part * _STRETCH
    end = min((part + 1) * _STRETCH, cols)
    while x < end:
        start = x
        label = labels[y, x]
        colours = tuple(0 for band in BANDS)
        while x < end and labels[y, x] == label:
            colours = tuple(colours[band] + _whole(planes[band, y, x] * gain) for band in BANDS)
            x += 1
        if label:
            _add_run(sums[label - 1], top + y, left + start, left + x, colours)


def add_sums(backend: Backend, labels: Array, planes: Array, gain: float, window: Any, sums: Array) -> None:
    """To row k of `sums`, add label k + 1. The images begin at the window's corner, and may reach beyond it."""
    summing = for_bands(_sum_runs, len(planes))
    shape = (window.rows, -(-window.cols // _STRETCH))
    backend.launch(summing, shape, labels, planes, gain, window.cols, window.row, window.col, sums)

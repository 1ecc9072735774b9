"""Sums over labels in whole numbers, which come out the same in any order, and so from any tiles."""

import math
from typing import Protocol

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, device, for_bands, int64, kernel
from gpuseg.backend.maths import ceil_div

COUNT, ROWS, COLS, COLOURS = 0, 1, 2, 3  # the columns of a table of sums
BANDS = (0,)  # each launch gives its own
MAX_BANDS = 512  # kernels that hold a pixel's bands at once are compiled for each number of them
_LARGEST = float(1 << 40)  # values are clipped to this, so that millions of them fit in an int64
_STRETCH = 256  # pixels of a row that one thread sums


class Extent(Protocol):
    """A rectangle of a scene's pixels, such as `io`'s Window."""

    @property
    def row(self) -> int:
        """The first row."""

    @property
    def col(self) -> int:
        """The first column."""

    @property
    def rows(self) -> int:
        """The height."""

    @property
    def cols(self) -> int:
        """The width."""


def gain_for(unit: float) -> float:
    """Return the power of two that scales `unit` to at least 4,096. A power of two scales exactly."""
    return math.ldexp(1, min(13 - math.frexp(unit)[1], 90))


@device
def _whole(value: float) -> int:
    """Clip a value, and truncate it to an integer."""
    return int64(min(max(value, -_LARGEST), _LARGEST))


@device
def _add_run(sums: DeviceArray, y: int, start: int, stop: int, colours: tuple[int, ...]) -> None:
    """Add one run of pixels to a region's row of sums. `colours` are the run's sums in each band."""
    atomic_add(sums, COUNT, stop - start)
    atomic_add(sums, ROWS, (stop - start) * y)
    atomic_add(sums, COLS, (stop - start) * (start + stop - 1) // 2)
    for band in BANDS:
        atomic_add(sums, COLOURS + band, colours[band])


@kernel(grain=32)
def _sum_runs(
    y: int,
    part: int,
    labels: DeviceArray,
    planes: DeviceArray,
    gain: float,
    cols: int,
    top: int,
    left: int,
    sums: DeviceArray,
) -> None:
    """Add one stretch of a row to the sums of its labels, a run at a time.

    The window starts at (top, left).
    """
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


def add_sums(
    backend: Backend, labels: DeviceArray, planes: DeviceArray, gain: float, window: Extent, sums: DeviceArray
) -> None:
    """Add the pixels of label k + 1 to row k of `sums`.

    The images begin at the window's corner, and may be larger.
    """
    summing = for_bands(_sum_runs, len(planes))
    shape = (window.rows, ceil_div(window.cols, _STRETCH))
    backend.launch(summing, shape, labels, planes, gain, window.cols, window.row, window.col, sums)

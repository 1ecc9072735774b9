"""The share of each pixel that polygons cover, and the polygons' own moments. Coordinates are those of pixels.

Each segment is cut at the pixels' edges. A piece adds the signed area to its right within its own pixel, and its signed
height to every pixel further right. Over a closed ring those sum to the covered area.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.io.grid import Window
from gpuseg.io.vectors.segments import Segments, expanded
from gpuseg.objects.moments import Moments

KINDS = "centre", "touched", "exact"
_ON_EDGE = 1e-7  # pixels; a vertex this near to a pixel's edge lies on it, but for the rounding of map coordinates
_ROUNDING = 1e-9  # of a pixel, or of a smaller polygon: a share that counts as none


class Cover(NamedTuple):
    """The pixels of a window that polygons cover, in the order of the polygons."""

    owner: HostArray
    pixel: HostArray  # the flat index in the window
    share: HostArray  # above 0, and up to 1

    def only(self, keep: HostArray) -> "Cover":
        """Return the flagged entries."""
        return self if keep.all() else Cover(*(array[keep] for array in self))


def snapped(rings: Segments) -> Segments:
    """Move vertices that all but lie on a pixel's edge onto it, so that the pixel beyond is not touched."""
    start, end = (np.where(abs(own - np.rint(own)) < _ON_EDGE, np.rint(own), own) for own in rings[:2])
    return Segments(start, end, rings.owner)


def _cut(low: HostArray, high: HostArray, first: int, stop: int) -> tuple[HostArray, HostArray, HostArray, HostArray]:
    """Cut intervals at whole numbers. Return each piece's interval and cell, and its two ends.

    Cells are from `first` to before `stop`. Those at both ends also hold all that lies beyond them.
    """
    cells = np.floor(low).clip(first, stop - 1).astype(np.int64)
    last = np.maximum(np.ceil(high).clip(first, stop).astype(np.int64) - 1, cells)
    interval, cell = expanded(cells, last - cells + 1)
    lows = np.where(cell == cells[interval], low[interval], cell)
    highs = np.where(cell == last[interval], high[interval], cell + 1)
    return interval, cell, lows, highs


def _pieces(rings: Segments, window: Window) -> tuple[HostArray, HostArray, HostArray]:
    """Cut rings at the edges of a window's pixels. Return each piece's key, signed height, and area to its right.

    A key counts by owner, row and column. It has one more column on each side, for what lies beyond the window.
    """
    top = np.minimum(rings.start[1], rings.end[1]).clip(min=window.row)
    bottom = np.maximum(rings.start[1], rings.end[1]).clip(max=window.row + window.rows)
    sloping = np.flatnonzero(top < bottom)
    (x0, y0), (x1, y1), owner = rings.only(sloping)
    segment, row, top, bottom = _cut(top[sloping], bottom[sloping], window.row, window.row + window.rows)
    slope = ((x1 - x0) / (y1 - y0))[segment]
    x_top, x_bottom = (x0[segment] + (y - y0[segment]) * slope for y in (top, bottom))
    left = np.minimum(x_top, x_bottom)
    right = np.maximum(x_top, x_bottom)
    height = (bottom - top) * np.sign(y0 - y1)[segment]

    piece, col, low, high = _cut(left, right, window.col - 1, window.col + window.cols + 1)
    width = (right - left)[piece]
    height = height[piece] * np.divide(high - low, width, np.ones(len(piece)), where=width > 0)
    line = owner[segment] * window.rows + (row - window.row)
    return line[piece] * (window.cols + 2) + (col + 1 - window.col), height, height * (col + 1 - (low + high) / 2)


def cover(rings: Segments, areas: HostArray, window: Window) -> Cover:
    """Return the pixels that valid polygons cover in a window. `areas` has each owner's whole area."""
    keys, heights, own_areas = _pieces(rings, window)
    keys, cell = np.unique(keys, return_inverse=True)
    heights = np.bincount(cell, heights)
    line, col = np.divmod(keys, window.cols + 2)
    owner, row = np.divmod(line, window.rows)
    # The heights of a line sum to 0, but their rounding must not pass on to the next line.
    before = np.cumsum(heights) - heights
    before -= before[np.searchsorted(line, line)]
    shares = np.column_stack([before + np.bincount(cell, own_areas), before + heights]).clip(max=1)

    # Each pixel with a piece in it is followed by a run of pixels with none, up to the next such pixel.
    firsts = np.column_stack([col - 1, col])
    counts = np.column_stack([(col > 0) & (col <= window.cols), np.diff(keys, append=keys[-1:] + 1) - 1])
    counts[shares <= _ROUNDING * areas[owner, None].clip(max=1)] = 0
    counts[np.diff(line, append=-1) != 0, 1] = 0
    shares[shares > 1 - _ROUNDING] = 1
    run, pixel = expanded((firsts + window.cols * row[:, None]).ravel(), counts.ravel())
    return Cover(owner[run >> 1], pixel, shares.ravel()[run])


def polygon_moments(rings: Segments, count: int) -> Moments:
    """Return the area, centre and scatter of each polygon, as those of pixels are measured. The rest is empty."""
    origins = np.zeros((2, count))
    origins[:, rings.owner] = rings.start  # any vertex of its own keeps the sums from cancelling
    (x0, y0), (x1, y1) = (own - origins.take(rings.owner, axis=1) for own in rings[:2])
    triangles = (x0 * y1 - x1 * y0) / 2
    area = np.bincount(rings.owner, triangles, count)

    def mean(values: HostArray) -> HostArray:
        return np.bincount(rings.owner, triangles * values, count) / np.where(area > 0, area, 1)

    x = mean((x0 + x1) / 3)
    y = mean((y0 + y1) / 3)
    # The scatter of pixels' centres lacks the 1/12 of each pixel's own extent.
    xx = mean((x0 * x0 + x0 * x1 + x1 * x1) / 6) - x * x - 1 / 12
    yy = mean((y0 * y0 + y0 * y1 + y1 * y1) / 6) - y * y - 1 / 12
    xy = mean((2 * x0 * y0 + x0 * y1 + x1 * y0 + 2 * x1 * y1) / 12) - x * y
    scatter = area[:, None] * np.column_stack([xx, yy, xy])
    return Moments(area, np.zeros((count, 2)), origins.T + np.column_stack([x, y]), scatter, *np.zeros((5, count, 0)))


def band_moments(owner: HostArray, weights: HostArray, values: HostArray) -> Moments:
    """Return the weighted moments of (bands, entries) values, for each run of one owner. NaN is left out.

    `pixels` is the sum of the weights, and the shape is left empty.
    """
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    lengths = np.diff(starts, append=len(owner))
    pixels = np.add.reduceat(weights, starts)
    counts, mean, spread, minimum, maximum = np.zeros((5, len(starts), len(values)))
    for k, band in enumerate(values):
        minimum[:, k] = np.fmin(np.fmin.reduceat(band, starts), np.inf)
        maximum[:, k] = np.fmax(np.fmax.reduceat(band, starts), -np.inf)
        own = weights
        if band.dtype.kind == "f" and (is_gap := np.isnan(band)).any():
            own = np.where(is_gap, 0, weights)
            band = np.where(is_gap, 0, band)
        counts[:, k] = np.add.reduceat(own, starts)
        mean[:, k] = np.add.reduceat(own * band, starts) / np.where(counts[:, k] > 0, counts[:, k], 1)
        spread[:, k] = np.add.reduceat(own * (band - mean[:, k].repeat(lengths)) ** 2, starts)
    no_shape = (np.zeros((len(starts), width)) for width in (2, 2, 3))
    return Moments._make([pixels, *no_shape, counts, mean, spread, minimum, maximum])

"""The statistics of regions, and the accessors through which criteria read them.

Swapping the accessors for those in `AS_PIXELS` lets the same kernels treat an image as one region a pixel,
with no table.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, float32, float64, int32, int64, kernel, narrow
from gpuseg.backend.maths import square
from gpuseg.imaging.runs import (
    Pooling,
    Runs,
    for_band_passes,
    launch_by_pieces,
    piece,
    pooled_max,
    pooled_sum,
    run_span,
)

# The columns of `Regions.geometry`, and their number.
SIZE, PERIMETER, TOP, LEFT, BOTTOM, RIGHT, OWN_COST, GEOMETRY_COLUMNS = 0, 1, 2, 3, 4, 5, 6, 7
TOGETHER = 0, 1, 2  # the bands that one pass over the runs sums; see `for_band_passes`
_BANDS_PER_PASS = 8  # whose sums stay in registers
_BOX_COLUMNS = 3  # of what pieces pool: the maxima of -left, bottom and right
_SHAPE_COLUMNS = 5  # those, and the sums of the size and the outline


@narrow
class Regions(NamedTuple):
    """The statistics of regions, one row each."""

    geometry: DeviceArray  # (regions, GEOMETRY_COLUMNS) float32
    means: DeviceArray  # (regions, bands) float32
    spreads: (
        DeviceArray  # sums of squared deviations from the means, or no columns if the criterion has no use for them
    )


class PixelRegions(NamedTuple):
    """An image that stands for `Regions`, with one region for each pixel."""

    planes: DeviceArray  # (bands, rows * cols)
    cols: int


def allocate(backend: Backend, count: int, bands: int, with_spreads: bool) -> Regions:
    """Allocate `count` regions without setting them."""
    widths = GEOMETRY_COLUMNS, bands, bands if with_spreads else 0
    return Regions(*(backend.empty((count, width), np.float32) for width in widths))


@device
def band_count(regions: Regions) -> int:
    """Return the number of bands."""
    return regions.means.shape[1]


@device
def size(regions: Regions, r: int) -> float:
    """Return a region's pixels."""
    return float32(regions.geometry[r, SIZE])


@device
def perimeter(regions: Regions, r: int) -> float:
    """Return a region's perimeter in pixel edges."""
    return float32(regions.geometry[r, PERIMETER])


@device
def box(regions: Regions, r: int) -> tuple[float, float, float, float]:
    """Return the top, left, bottom and right of a region's bounding box, as pixel edges."""
    geometry = regions.geometry
    return geometry[r, TOP], geometry[r, LEFT], geometry[r, BOTTOM], geometry[r, RIGHT]


@device
def mean(regions: Regions, r: int, band: int) -> float:
    """Return a region's mean in a band."""
    return float32(regions.means[r, band])


@device
def spread(regions: Regions, r: int, band: int) -> float:
    """Return a region's sum of squared deviations in a band."""
    return float32(regions.spreads[r, band])


@device
def pixel_columns(regions: Regions) -> int:
    """Return the image's width. Only kernels that run with `AS_PIXELS` may call this."""
    raise NotImplementedError


@device
def _pixel_columns(pixels: PixelRegions) -> int:
    """Stand for `pixel_columns`."""
    return pixels.cols


@device
def _pixel_band_count(pixels: PixelRegions) -> int:
    """Stand for `band_count`."""
    return pixels.planes.shape[0]


@device
def _pixel_size(pixels: PixelRegions, r: int) -> float:
    """Stand for `size`."""
    return 1.0


@device
def _pixel_perimeter(pixels: PixelRegions, r: int) -> float:
    """Stand for `perimeter`."""
    return 4.0


@device
def _pixel_box(pixels: PixelRegions, r: int) -> tuple[float, float, float, float]:
    """Stand for `box`."""
    y = int32(r) // int32(pixels.cols)
    top = float32(y)
    left = float32(r - y * pixels.cols)
    return top, left, top + 1.0, left + 1.0


@device
def _pixel_mean(pixels: PixelRegions, r: int, band: int) -> float:
    """Stand for `mean`."""
    return float32(pixels.planes[band, r])


@device
def _pixel_spread(pixels: PixelRegions, r: int, band: int) -> float:
    """Stand for `spread`."""
    return 0.0


AS_PIXELS = (
    (pixel_columns, _pixel_columns),
    (band_count, _pixel_band_count),
    (size, _pixel_size),
    (perimeter, _pixel_perimeter),
    (box, _pixel_box),
    (mean, _pixel_mean),
    (spread, _pixel_spread),
)


@device
def size_factor(size_a: float, size_b: float) -> float:
    """Return n1 n2 / (n1 + n2).

    Times the squared distance of the means, it is the growth in squared error.
    """
    return size_a * size_b / (size_a + size_b)


@device
def squared_distance_from(regions: Regions, a: int, b: int, first_band: int) -> float:
    """Return the squared distance between two regions' means, over the bands from `first_band`."""
    distance = 0.0
    for band in range(first_band, band_count(regions)):
        distance += square(mean(regions, a, band) - mean(regions, b, band))
    return distance


@device
def squared_distance(regions: Regions, a: int, b: int) -> float:
    """Return the squared distance between two regions' means."""
    return squared_distance_from(regions, a, b, 0)


@device
def combine(regions: Regions, a: int, others: Regions, b: int, times: float, out: Regions, o: int) -> None:
    """Write to out[o] region a pooled with region b of `others`, by the formula of Chan et al.

    `times` is 1, or 0 to copy region a with no branch, when b must be a. The caller takes the shared border off the
    perimeter. `regions` may be `out`.
    """
    size_a = size(regions, a)
    size_b = times * size(others, b)
    geometry = out.geometry
    share = size_b / (size_a + size_b)
    top_a, left_a, bottom_a, right_a = box(regions, a)
    top_b, left_b, bottom_b, right_b = box(others, b)
    geometry[o, PERIMETER] = perimeter(regions, a) + times * perimeter(others, b)
    geometry[o, SIZE] = size_a + size_b
    geometry[o, TOP] = min(top_a, top_b)
    geometry[o, LEFT] = min(left_a, left_b)
    geometry[o, BOTTOM] = max(bottom_a, bottom_b)
    geometry[o, RIGHT] = max(right_a, right_b)
    for band in range(band_count(regions)):
        step = mean(others, b, band) - mean(regions, a, band)
        out.means[o, band] = mean(regions, a, band) + step * share
        if out.spreads.shape[1]:
            apart = spread(regions, a, band) + times * spread(others, b, band)
            out.spreads[o, band] = apart + size_a * share * step * step


@device
def _added(sums: tuple[float, float], step: float) -> tuple[float, float]:
    """Return (sum, sum of squares) with one more value."""
    return sums[0] + float64(step), sums[1] + float64(step) * float64(step)


@device
def _put_moments(
    out: Regions,
    r: int,
    band: int,
    origin: float,
    sums: tuple[float, float],
    pixels: float,
    pooling: Pooling,
    slot: int,
) -> None:
    """Pool one piece's sums in a band. For a first piece, write the region's mean and spread.

    The sums are of differences from `origin`, the region's first pixel, which keeps them accurate.
    """
    column = _SHAPE_COLUMNS + 2 * band
    steps = pooled_sum(pooling, slot, column, sums[0])
    squares = pooled_sum(pooling, slot, column + 1, sums[1])
    if pooling.is_first:
        out.means[r, band] = origin + steps / pixels
        if out.spreads.shape[1]:
            out.spreads[r, band] = max(squares - steps * (steps / pixels), float64(0))


@device
def _put_shape(
    out: Regions, r: int, top: int, shape: tuple[int, int, int, int, int], pooling: Pooling, slot: int
) -> float:
    """Pool one piece's box, size and outline, and return the size.

    For a first piece, write the region's geometry.
    """
    left, bottom, right, pixels, outline = shape
    ends = (
        pooled_max(pooling, slot, 0, -left),
        pooled_max(pooling, slot, 1, bottom),
        pooled_max(pooling, slot, 2, right),
    )
    whole = pooled_sum(pooling, slot, 3, pixels)
    around = pooled_sum(pooling, slot, 4, 2 * outline)
    geometry = out.geometry
    if pooling.is_first:
        geometry[r, SIZE] = whole
        geometry[r, PERIMETER] = around
        geometry[r, TOP] = top
        geometry[r, LEFT] = abs(ends[0])
        geometry[r, BOTTOM] = ends[1]
        geometry[r, RIGHT] = ends[2]
    return whole


@kernel(uses_float64=True, grain=64)
def _measure(
    i: int, runs: Runs, pooling: Pooling, labels: DeviceArray, cols: int, planes: DeviceArray, out: Regions
) -> None:
    """Measure one piece of one region. The images are flat.

    Runs are short, so visiting them costs more than the sums, and one pass does all that it can. Only left and upper
    pixel edges are counted, since they are half of the perimeter.
    """
    r, first, last, slot = piece(runs, i, pooling)
    if first >= last:
        return
    top, start, stop = run_span(runs, runs.offsets[r])
    origin = int64(top) * cols + start
    pixels = float64(0)
    for first_band in range(0, planes.shape[0], len(TOGETHER)):
        bands = tuple(min(first_band + k, planes.shape[0] - 1) for k in TOGETHER)
        origins = tuple(planes[bands[k], origin] for k in TOGETHER)
        sums = tuple((float64(0), float64(0)) for k in TOGETHER)
        left = cols
        bottom = 0
        right = 0
        count = 0
        outline = 0
        for run in range(first, last):
            y, start, stop = run_span(runs, run)
            row = int64(y) * cols
            up = cols if y > 0 else 0
            left = min(left, start)
            bottom = y + 1
            right = max(right, stop)
            count = count + stop - start
            outline += (start == 0) | (labels[row + max(start - 1, 0)] != r + 1)
            for at in range(row + start, row + stop):
                outline += (up == 0) | (labels[at - up] != r + 1)
                sums = tuple(_added(sums[k], planes[bands[k], at] - origins[k]) for k in TOGETHER)
        if first_band == 0:
            pixels = _put_shape(out, r, top, (left, bottom, right, count, outline), pooling, slot)
        for k in TOGETHER:
            _put_moments(out, r, bands[k], origins[k], sums[k], pixels, pooling, slot)


def measure(backend: Backend, runs: Runs, labels: DeviceArray, planes: DeviceArray, with_spreads: bool) -> Regions:
    """Return the statistics of each object of a label image in which every label is used."""
    count = len(runs.offsets) - 1
    out = allocate(backend, count, len(planes), with_spreads)
    kernel = for_band_passes(_measure, len(planes), _BANDS_PER_PASS)
    images = labels.reshape(-1), labels.shape[1], planes.reshape(len(planes), -1)
    sums = _SHAPE_COLUMNS - _BOX_COLUMNS + 2 * len(planes)
    launch_by_pieces(backend, kernel, runs, _BOX_COLUMNS, sums, *images, out)
    return out

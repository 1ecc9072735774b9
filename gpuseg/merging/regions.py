"""The statistics of regions, and the accessors through which criteria read them.

Swapping the accessors for those in `AS_PIXELS` lets the same kernels treat an image as one region a pixel,
with no table.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, device, float32, float64, int32, int64, kernel, narrow
from gpuseg.backend.maths import square
from gpuseg.imaging.runs import Pooling, Runs, for_walks, highest, launch_by_pieces, piece, span, total

SIZE, PERIMETER, TOP, LEFT, BOTTOM, RIGHT, OWN_COST, GEOMETRY_COLUMNS = 0, 1, 2, 3, 4, 5, 6, 7
TOGETHER = 0, 1, 2  # the bands that one walk sums; see `for_walks`
_SHAPE_COLUMNS = 5  # of what pieces pool: three sides of the box, the size and the outline


@narrow
class Regions(NamedTuple):
    geometry: Array  # (regions, GEOMETRY_COLUMNS) float32
    means: Array  # (regions, bands) float32
    spreads: Array  # sums of squared deviations from the means, or no columns if the criterion has no use for them


class Pixels(NamedTuple):
    planes: Array  # (bands, rows * cols)
    cols: int


def allocate(backend: Backend, count: int, bands: int, with_spreads: bool) -> Regions:
    widths = GEOMETRY_COLUMNS, bands, bands if with_spreads else 0
    return Regions(*(backend.empty((count, width), np.float32) for width in widths))


@device
def band_count(regions: Regions) -> int:
    return regions.means.shape[1]


@device
def size(regions: Regions, r: int) -> float:
    return regions.geometry[r, SIZE]


@device
def perimeter(regions: Regions, r: int) -> float:
    return regions.geometry[r, PERIMETER]


@device
def box(regions: Regions, r: int) -> tuple[float, float, float, float]:
    """Top, left, bottom and right of the bounding box, as pixel edges."""
    geometry = regions.geometry
    return geometry[r, TOP], geometry[r, LEFT], geometry[r, BOTTOM], geometry[r, RIGHT]


@device
def mean(regions: Regions, r: int, band: int) -> float:
    return regions.means[r, band]


@device
def spread(regions: Regions, r: int, band: int) -> float:
    return regions.spreads[r, band]


@device
def _pixel_band_count(pixels: Pixels) -> int:
    return pixels.planes.shape[0]


@device
def _pixel_size(pixels: Pixels, r: int) -> float:
    return 1.0


@device
def _pixel_perimeter(pixels: Pixels, r: int) -> float:
    return 4.0


@device
def _pixel_box(pixels: Pixels, r: int) -> tuple[float, float, float, float]:
    y = int32(r) // int32(pixels.cols)
    top = float32(y)
    left = float32(r - y * pixels.cols)
    return top, left, top + 1.0, left + 1.0


@device
def _pixel_mean(pixels: Pixels, r: int, band: int) -> float:
    return pixels.planes[band, r]


@device
def _pixel_spread(pixels: Pixels, r: int, band: int) -> float:
    return 0.0


AS_PIXELS = (
    (band_count, _pixel_band_count),
    (size, _pixel_size),
    (perimeter, _pixel_perimeter),
    (box, _pixel_box),
    (mean, _pixel_mean),
    (spread, _pixel_spread),
)


@device
def size_factor(size_a: float, size_b: float) -> float:
    """n1 n2 / (n1 + n2): times the squared distance of the means, it is the growth in squared error."""
    return size_a * size_b / (size_a + size_b)


@device
def squared_distance_from(regions: Regions, a: int, b: int, first_band: int) -> float:
    found = 0.0
    for band in range(first_band, band_count(regions)):
        found += square(mean(regions, a, band) - mean(regions, b, band))
    return found


@device
def squared_distance(regions: Regions, a: int, b: int) -> float:
    return squared_distance_from(regions, a, b, 0)


@device
def combine(regions: Regions, a: int, others: Regions, b: int, times: float, out: Regions, o: int) -> None:
    """out[o] is region a pooled with region b (Chan et al.), taken once or, with b = a, no times.

    The caller takes the shared boundary off the perimeter. `regions` may be `out`.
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
    column = _SHAPE_COLUMNS + 2 * band
    steps = total(pooling, slot, column, sums[0])
    squares = total(pooling, slot, column + 1, sums[1])
    if pooling.is_first:
        out.means[r, band] = origin + steps / pixels
        if out.spreads.shape[1]:
            out.spreads[r, band] = max(squares - steps * (steps / pixels), float64(0))


@device
def _put_shape(
    out: Regions, r: int, top: int, found: tuple[int, int, int, int, int], pooling: Pooling, slot: int
) -> float:
    """Returns the object's size."""
    left, bottom, right, pixels, outline = found
    ends = highest(pooling, slot, 0, -left), highest(pooling, slot, 1, bottom), highest(pooling, slot, 2, right)
    whole = total(pooling, slot, 3, pixels)
    around = total(pooling, slot, 4, 2 * outline)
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
def _measure(i: int, runs: Runs, pooling: Pooling, labels: Array, cols: int, planes: Array, out: Regions) -> None:
    """The images are flat. Runs are short, so walking them costs more than the sums, and one walk does all it can."""
    r, first, last, slot = piece(runs, i, pooling)
    if first >= last:
        return
    top, start, stop = span(runs, runs.offsets[r])
    origin = int64(top) * cols + start
    pixels = float64(0)
    for one in range(0, planes.shape[0], len(TOGETHER)):
        bands = tuple(min(one + k, planes.shape[0] - 1) for k in TOGETHER)
        origins = tuple(planes[bands[k], origin] for k in TOGETHER)
        sums = tuple((float64(0), float64(0)) for k in TOGETHER)
        left = cols
        bottom = 0
        right = 0
        count = 0
        outline = 0
        for run in range(first, last):
            y, start, stop = span(runs, run)
            row = int64(y) * cols
            up = cols * (y > 0)
            left = min(left, start)
            bottom = y + 1
            right = max(right, stop)
            count = count + stop - start
            outline += (start == 0) | (labels[row + max(start - 1, 0)] != r + 1)
            for at in range(row + start, row + stop):
                outline += (up == 0) | (labels[at - up] != r + 1)
                sums = tuple(_added(sums[k], planes[bands[k], at] - origins[k]) for k in TOGETHER)
        if one == 0:
            pixels = _put_shape(out, r, top, (left, bottom, right, count, outline), pooling, slot)
        for k in TOGETHER:
            _put_moments(out, r, bands[k], origins[k], sums[k], pixels, pooling, slot)


def measure(backend: Backend, runs: Runs, labels: Array, planes: Array, with_spreads: bool) -> Regions:
    """The statistics of each object of a label image in which every label is used."""
    count = len(runs.offsets) - 1
    out = allocate(backend, count, len(planes), with_spreads)
    kernel = for_walks(_measure, len(planes), 8)
    images = labels.reshape(-1), labels.shape[1], planes.reshape(len(planes), -1)
    launch_by_pieces(backend, kernel, runs, 3, _SHAPE_COLUMNS - 3 + 2 * len(planes), *images, out)
    return out

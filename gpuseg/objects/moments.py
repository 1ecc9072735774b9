"""Raw per-object statistics in float64. Those of an object's pieces can be pooled into the whole's."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, float64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.runs import (
    Pooling,
    Runs,
    for_band_passes,
    label_at,
    launch_by_pieces,
    piece,
    pooled_max,
    pooled_sum,
    run_span,
)

TOGETHER = 0, 1, 2, 3  # the bands that one pass over the runs sums; see `for_band_passes`
_SHAPE_SUMS = 8  # that `_shapes` pools
_FAR = np.float64(INFINITY)
_Sums = tuple[float, float, float, float, float, int]  # an origin, the steps from it, their squares, the ends, a count


class Moments(NamedTuple):
    """The raw statistics of objects, with one row each. They are on the host, except while kernels fill them."""

    pixels: HostArray
    outline: HostArray  # (2): the horizontal and the vertical pixel edges on the outline
    centre: HostArray  # (2): mean x and y of the pixel centres
    scatter: HostArray  # (3): summed xx, yy and xy products of their offsets from the centre
    counts: HostArray  # (bands): the pixels that are not NaN
    mean: HostArray  # (bands)
    spread: HostArray  # (bands): summed squared deviations
    minimum: HostArray  # (bands)
    maximum: HostArray  # (bands)


@kernel(uses_float64=True, grain=64)
def _shapes(i: int, runs: Runs, pooling: Pooling, labels: DeviceArray, rows: DeviceArray, out: Moments) -> None:
    """Measure one piece of an object's shape. `rows` has the y of each row of the labels."""
    r, first, last, slot = piece(runs, i, pooling)
    origin_y, origin_x, _ = run_span(runs, runs.offsets[r])
    count = 0
    tops = 0
    lefts = 0
    sum_x = sum_y = xx = yy = xy = float64(0)
    for k in range(first, last):
        y, start, stop = run_span(runs, k)
        n = float64(stop - start)
        dx = (start + stop - 1) * 0.5 - origin_x
        dy = float64(y - origin_y)
        count = count + stop - start
        lefts = lefts + (label_at(labels, y, start - 1) != r + 1)
        sum_x = sum_x + n * dx
        sum_y = sum_y + n * dy
        xx = xx + n * (dx * dx + (n * n - 1) / 12)
        yy = yy + n * dy * dy
        xy = xy + n * dx * dy
        for x in range(start, stop):
            tops += label_at(labels, y - 1, x) != r + 1
    pixels = pooled_sum(pooling, slot, 0, count)
    top_edges = pooled_sum(pooling, slot, 1, tops)
    left_edges = pooled_sum(pooling, slot, 2, lefts)
    sum_x = pooled_sum(pooling, slot, 3, sum_x)
    sum_y = pooled_sum(pooling, slot, 4, sum_y)
    xx = pooled_sum(pooling, slot, 5, xx)
    yy = pooled_sum(pooling, slot, 6, yy)
    xy = pooled_sum(pooling, slot, 7, xy)
    if pooling.is_first:
        out.pixels[r] = pixels
        out.outline[r, 0] = 2 * top_edges
        out.outline[r, 1] = 2 * left_edges
        out.centre[r, 0] = origin_x + sum_x / pixels + 0.5
        out.centre[r, 1] = rows[origin_y] + sum_y / pixels + 0.5
        out.scatter[r, 0] = xx - sum_x * sum_x / pixels
        out.scatter[r, 1] = yy - sum_y * sum_y / pixels
        out.scatter[r, 2] = xy - sum_x * sum_y / pixels


@device
def _start_sums(value: float) -> _Sums:
    """Return empty sums about an object's first value, which keeps them from cancelling."""
    return float64(value) if value == value else float64(0), float64(0), float64(0), _FAR, -_FAR, 0


@device
def _added(sums: _Sums, value: float) -> _Sums:
    """Return the sums with one more value, unless that is NaN."""
    origin, steps, squares, low, high, count = sums
    if value == value:
        step = float64(value) - origin
        low = min(low, float64(value))
        high = max(high, float64(value))
        steps = steps + step
        squares = squares + step * step
        count = count + 1
    return origin, steps, squares, low, high, count


@device
def _put_band(out: Moments, r: int, band: int, sums: _Sums, pooling: Pooling, slot: int) -> None:
    """Pool one piece's sums in a band. For a first piece, write the object's statistics."""
    origin, steps, squares, low, high, count = sums
    bands = out.mean.shape[1]
    least = -pooled_max(pooling, slot, band, -low)
    most = pooled_max(pooling, slot, bands + band, high)
    steps = pooled_sum(pooling, slot, 2 * bands + band, steps)
    squares = pooled_sum(pooling, slot, 3 * bands + band, squares)
    seen = pooled_sum(pooling, slot, 4 * bands + band, count)
    if pooling.is_first:
        shift = steps / max(seen, float64(1))
        out.counts[r, band] = seen
        out.mean[r, band] = origin + shift
        out.minimum[r, band] = least
        out.maximum[r, band] = most
        out.spread[r, band] = max(squares - steps * shift, float64(0))


@kernel(uses_float64=True, grain=64)
def _spectra(i: int, runs: Runs, pooling: Pooling, values: DeviceArray, out: Moments) -> None:
    """Measure one piece of one object in all bands, a few in each pass."""
    r, first, last, slot = piece(runs, i, pooling)
    for first_band in range(0, values.shape[0], len(TOGETHER)):
        y, start, stop = run_span(runs, runs.offsets[r])
        bands = tuple(min(first_band + k, values.shape[0] - 1) for k in TOGETHER)
        sums = tuple(_start_sums(values[bands[k], y, start]) for k in TOGETHER)
        for run in range(first, last):
            y, start, stop = run_span(runs, run)
            for x in range(start, stop):
                sums = tuple(_added(sums[k], values[bands[k], y, x]) for k in TOGETHER)
        for k in TOGETHER:
            _put_band(out, r, bands[k], sums[k], pooling, slot)


def measure_on_device(
    backend: Backend, labels: DeviceArray, runs: Runs, values: DeviceArray | None, rows: DeviceArray
) -> Moments:
    """Do what `measure` does, and leave the result on the device. `rows` has the y of each row, as int32."""
    count = len(runs.offsets) - 1
    bands = 0 if values is None else len(values)
    if values is not None and values.shape[1:] != labels.shape:
        raise ValueError(f"values of shape {values.shape} do not match labels of shape {labels.shape}")
    shapes = [(count,), (count, 2), (count, 2), (count, 3)] + [(count, bands)] * 5
    out = Moments._make(backend.empty(shape, np.float64) for shape in shapes)
    launch_by_pieces(backend, _shapes, runs, 0, _SHAPE_SUMS, labels, rows, out)
    if values is not None and bands:
        kernel = for_band_passes(_spectra, bands, len(TOGETHER))
        launch_by_pieces(backend, kernel, runs, 2 * bands, 3 * bands, backend.to_device(values), out)
    return out


def measure(backend: Backend, labels: DeviceArray, runs: Runs, values: DeviceArray | None) -> Moments:
    """Return host arrays for a label image in which every label is used, and (bands, rows, cols) values, if any."""
    on_device = measure_on_device(backend, labels, runs, values, backend.arange(len(labels)))
    return Moments(*backend.all_to_host(*on_device))


def pooled(parts: Moments, owner: HostArray, count: int) -> Moments:
    """Return the moments of wholes 0..count-1 from those of their parts.

    Edges that parts share are still counted.
    """

    def reduce(operation: np.ufunc, values: HostArray, start: float = 0.0) -> HostArray:
        out = np.full((count, *values.shape[1:]), start)
        operation.at(out, owner, values)
        return out

    n = parts.pixels[:, None]
    pixels = reduce(np.add, parts.pixels)
    centre = reduce(np.add, n * parts.centre) / pixels[:, None]
    counts = reduce(np.add, parts.counts)
    mean = reduce(np.add, parts.counts * parts.mean) / np.where(counts > 0, counts, 1)
    dx, dy = (parts.centre - centre[owner]).T
    scatter = reduce(np.add, parts.scatter + n * np.stack([dx * dx, dy * dy, dx * dy], axis=1))
    spread = reduce(np.add, parts.spread + parts.counts * (parts.mean - mean[owner]) ** 2)
    extremes = reduce(np.minimum, parts.minimum, np.inf), reduce(np.maximum, parts.maximum, -np.inf)
    return Moments(pixels, reduce(np.add, parts.outline), centre, scatter, counts, mean, spread, *extremes)

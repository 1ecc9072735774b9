"""Neighbourhood filters on (bands, rows, cols) planes. Nodata pixels never contribute to a valid one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, column_range, device, float32, float64, int32, kernel, simd_range
from gpuseg.backend.maths import square
from gpuseg.imaging.gradients import step_to
from gpuseg.imaging.scene import Scene, quantiles, sample_step

# Winsorizing clips this share of the range from the 1st to the 99th percentile beyond each of them.
_WINSORIZING_MARGIN = 0.25


@kernel()
def _clip(band: int, y: int, x: int, planes: DeviceArray, bounds: DeviceArray, out: DeviceArray) -> None:
    """Clip one value to its band's `bounds`, which are (2, bands)."""
    out[band, y, x] = min(max(planes[band, y, x], bounds[0, band]), bounds[1, band])


def winsorizing_bounds(scene: Scene, planes: DeviceArray) -> HostArray:
    """Return (2, bands) bounds a little beyond the usual range of the planes' clear pixels."""
    low, high = quantiles(scene.backend, planes, scene.clear, (0.01, 0.99), sample_step(4 * scene.n_valid))
    leeway = np.where(high > low, _WINSORIZING_MARGIN * (high - low), np.inf)
    return np.array([low - leeway, high + leeway], np.float32)


def clipped(backend: Backend, planes: DeviceArray, bounds: HostArray) -> DeviceArray:
    """Return the planes clipped to (2, bands) bounds."""
    out = backend.empty(planes.shape, np.float32)
    backend.launch(_clip, planes.shape, planes, backend.to_device(bounds), out)
    return out


def winsorize(scene: Scene, planes: DeviceArray) -> DeviceArray:
    """Return the planes clipped near their usual range.

    In a sum of squares, one glint can outweigh a whole scene.
    """
    return clipped(scene.backend, planes, winsorizing_bounds(scene, planes))


@device
def neighbour_step(planes: DeviceArray, valid: DeviceArray, band: int, y: int, x: int, dy: int, dx: int) -> float:
    """Return a neighbour's value less the pixel's own. The border is repeated, and nodata counts as no change.

    A test on the column vectorises, where clamping it would not.
    """
    y1 = min(max(y + dy, 0), valid.shape[0] - 1)
    step: float = (planes[band, y1, x] - planes[band, y, x]) * float32(valid[y1, x])
    if 0 <= x + dx < valid.shape[1]:
        step = (planes[band, y1, x + dx] - planes[band, y, x]) * float32(valid[y1, x + dx])
    return step


@device
def _offsets(radius: int) -> Sequence[int]:
    """Return the offsets across a window."""
    return range(-radius, radius + 1)


@device
def _offsets_of_three(radius: int) -> Sequence[int]:
    """Return the offsets across a window of 3 as a tuple, whose loop is unrolled and so vectorises."""
    return -1, 0, 1


@device
def _window_moments(
    planes: DeviceArray, valid: DeviceArray, band: int, y: int, x: int, radius: int
) -> tuple[float, float]:
    """Return the mean (less the pixel's value) and the variance of the valid pixels in a square window."""
    count = 0.0
    total = 0.0
    squares = 0.0
    for dy in _offsets(radius):
        for dx in _offsets(radius):
            if (0 <= y + dy < valid.shape[0]) & (0 <= x + dx < valid.shape[1]):
                weight = float32(valid[y + dy, x + dx])
                step = (planes[band, y + dy, x + dx] - planes[band, y, x]) * weight
                count = count + weight
                total = total + step
                squares = squares + step * step
    mean = total / max(count, 1.0)
    return mean, max(squares / max(count, 1.0) - mean * mean, 0.0)


@kernel(uses_float64=True, grain=16)
def _sum_variances(
    band: int, row: int, planes: DeviceArray, valid: DeviceArray, radius: int, step: int, sums: DeviceArray
) -> None:
    """Sum the local variances at every `step`-th pixel of one sampled row, and count them, into `sums`."""
    total = float64(0)
    count = 0
    for x in range(0, valid.shape[1], step):
        if valid[row * step, x]:
            total = total + _window_moments(planes, valid, band, row * step, x, radius)[1]
            count = count + 1
    sums[0, band, row] = total
    sums[1, band, row] = count


@kernel(is_stencil=True)
def _wiener(
    band: int,
    y: int,
    x: int,
    planes: DeviceArray,
    valid: DeviceArray,
    radius: int,
    noise: DeviceArray,
    out: DeviceArray,
) -> None:
    """Filter one value: move it towards its local mean by the ratio of its band's `noise` to the local variance."""
    shift, variance = _window_moments(planes, valid, band, y, x, radius)
    smoothing = noise[band] / variance if variance > noise[band] else 1.0
    out[band, y, x] = planes[band, y, x] + smoothing * shift if valid[y, x] else 0.0


def wiener(scene: Scene, planes: DeviceArray, window: int) -> DeviceArray:
    """Apply the adaptive Wiener filter, with each band's mean local variance as its noise."""
    backend = scene.backend
    step = sample_step(scene.n_valid)
    smoothing = _wiener.using((_offsets, _offsets_of_three)) if window == 3 else _wiener

    def mean_variance() -> HostArray:
        sums = backend.empty((2, len(planes), len(scene.valid[::step])), np.float64)
        backend.launch(_sum_variances, sums.shape[1:], winsorize(scene, planes), scene.clear, window // 2, step, sums)
        totals, counts = backend.to_host(sums).sum(axis=2)
        return np.asarray(totals / np.maximum(counts, 1), np.float32)

    noise = backend.to_device(scene.statistic("noise", mean_variance))
    out = backend.empty(planes.shape, np.float32)
    backend.launch(smoothing, planes.shape, planes, scene.valid, window // 2, noise, out)
    return out


class Bins(NamedTuple):
    """Each band's histogram bins, and the equalised value of each."""

    low: DeviceArray  # (bands)
    per_unit: DeviceArray  # (bands)
    table: DeviceArray  # (bands, bins)


@kernel()
def _histogram(
    band: int, y: int, x: int, planes: DeviceArray, valid: DeviceArray, step: int, bins: Bins, counts: DeviceArray
) -> None:
    """Count one sampled pixel in its band's bin. `counts` is the flat (bands, bins) table."""
    if valid[y * step, x * step]:
        place = (planes[band, y * step, x * step] - bins.low[band]) * bins.per_unit[band]
        bin_count = bins.table.shape[1]
        k = int32(min(max(place, 0.0), float32(bin_count - 1)))
        atomic_add(counts, band * bin_count + k, 1)


@kernel(is_stencil=True)
def _equalise(band: int, y: int, x: int, planes: DeviceArray, bins: Bins, out: DeviceArray) -> None:
    """Map one value through its band's table, by linear interpolation."""
    last = bins.table.shape[1] - 1
    place = min(max((planes[band, y, x] - bins.low[band]) * bins.per_unit[band] - 0.5, 0.0), float32(last))
    k = min(int32(place), last - 1)
    out[band, y, x] = bins.table[band, k] + (place - float32(k)) * (bins.table[band, k + 1] - bins.table[band, k])


def equalise(scene: Scene, planes: DeviceArray, bins: int = 1024, tail: float = 0.0005) -> DeviceArray:
    """Equalise each band's histogram over 0-255.

    The bins leave out each `tail`, lest outliers take up their range.
    """
    backend = scene.backend
    step = sample_step(scene.n_valid)

    def cumulative() -> Bins:
        low, high = quantiles(backend, planes, scene.clear, (tail, 1 - tail), step)
        per_unit = bins / np.where(high - low > 1e-20, high - low, 1)
        empty_bins = Bins(
            low.astype(np.float32), per_unit.astype(np.float32), np.zeros((len(planes), bins), np.float32)
        )
        counts = backend.zeros(empty_bins.table.size, np.int32)
        shape = (len(planes), *scene.valid[::step, ::step].shape)
        backend.launch(_histogram, shape, planes, scene.clear, step, backend.upload(empty_bins), counts)
        sums = backend.to_host(counts).reshape(empty_bins.table.shape).cumsum(axis=1)
        return empty_bins._replace(table=(255 * sums / np.maximum(sums[:, -1:], 1)).astype(np.float32))

    out = backend.empty(planes.shape, np.float32)
    table = backend.upload(scene.statistic("bins", cumulative))
    backend.launch(_equalise, planes.shape, planes, table, out)
    return out


@kernel(is_stencil=True)
def _add_sobel(y: int, x: int, b: int, planes: DeviceArray, valid: DeviceArray, total: DeviceArray) -> None:
    """Add the squared Sobel gradient of band `b` at one pixel to `total`."""
    falling = neighbour_step(planes, valid, b, y, x, 1, 1) - neighbour_step(planes, valid, b, y, x, -1, -1)
    rising = neighbour_step(planes, valid, b, y, x, -1, 1) - neighbour_step(planes, valid, b, y, x, 1, -1)
    across = neighbour_step(planes, valid, b, y, x, 0, 1) - neighbour_step(planes, valid, b, y, x, 0, -1)
    down = neighbour_step(planes, valid, b, y, x, 1, 0) - neighbour_step(planes, valid, b, y, x, -1, 0)
    total[y, x] += square(2.0 * across + falling + rising) + square(2.0 * down + falling - rising)


def sobel(scene: Scene, planes: DeviceArray) -> DeviceArray:
    """Return the root mean square over the bands of Sobel's gradient magnitude."""
    out = scene.backend.zeros(scene.shape, np.float32)
    for band in range(len(planes)):
        scene.backend.launch(_add_sobel, scene.shape, band, planes, scene.valid, out)
    scene.backend.launch(_root_mean, out.size, out.reshape(-1), float(len(planes)))
    return out


@kernel()
def _at_least(i: int, values: DeviceArray, gain: float, floor: float) -> None:
    """Scale one value, and raise it to the floor."""
    values[i] = max(gain * values[i], floor)


def raise_floor(backend: Backend, relief: DeviceArray, gain: float, floor: float) -> None:
    """Set relief = max(gain * relief, floor), in place."""
    backend.launch(_at_least, relief.size, relief.reshape(-1), float(gain), float(floor))


@kernel()
def _root_mean(i: int, totals: DeviceArray, count: float) -> None:
    """Replace one sum of `count` squares by their root mean."""
    totals[i] = math.sqrt(totals[i] / count)


@device
def _strip_step(plane: DeviceArray, valid: DeviceArray, y: int, x: int, dy: int, dx: int) -> float:
    """Return the mean of the two pixels beyond a pixel edge, less the mean of the two before it."""
    step = step_to(plane, valid, y, x, dy, dx, 0.0)
    beyond = step_to(plane, valid, y, x, 2 * dy, 2 * dx, step)
    behind = step_to(plane, valid, y, x, -dy, -dx, 0.0)
    return 0.5 * (step + beyond - behind)


@device
def _pixel_step(plane: DeviceArray, valid: DeviceArray, y: int, x: int, dy: int, dx: int) -> float:
    """Return the pixel beyond a pixel edge, less the one before it."""
    return step_to(plane, valid, y, x, dy, dx, 0.0)


@device
def _sum_squares(y: int, first: int, last: int, planes: DeviceArray, valid: DeviceArray, out: DeviceArray) -> None:
    """Sum over the bands the squared steps across the right and lower edges of some pixels of a row."""
    for x in simd_range(first, last):
        out[0, y, x] = out[1, y, x] = 0.0
    for band in range(planes.shape[0]):
        for x in simd_range(first, last):
            across = _pixel_step(planes[band], valid, y, x, 0, 1)
            down = _pixel_step(planes[band], valid, y, x, 1, 0)
            out[0, y, x] += square(across)
            out[1, y, x] += square(down)


@kernel(grain=2)
def _root_mean_steps(y: int, part: int, lanes: int, planes: DeviceArray, valid: DeviceArray, out: DeviceArray) -> None:
    """Write the RMS over the bands of those steps, for one part of a row."""
    first, last = column_range(part, lanes, valid.shape[1])
    count = float32(planes.shape[0])
    _sum_squares(y, first, last, planes, valid, out)
    for x in simd_range(first, last):
        out[0, y, x] = math.sqrt(out[0, y, x] / count)
        out[1, y, x] = math.sqrt(out[1, y, x] / count)


def strip_contrast(scene: Scene) -> DeviceArray:
    """Return the (2, rows, cols) contrast across each pixel's right and lower edge.

    It is the RMS over the bands of the difference between strips of two pixels on each side.
    """
    kernel = _root_mean_steps.using((_pixel_step, _strip_step))
    out = scene.backend.empty((2, *scene.shape), np.float32)
    scene.backend.launch_rows(kernel, scene.shape, scene.planes, scene.valid, out)
    return out


@kernel(grain=2)
def _distances(y: int, part: int, lanes: int, planes: DeviceArray, valid: DeviceArray, out: DeviceArray) -> None:
    """Write the squared distances to the right and lower neighbours for one part of a row, or -1 at nodata."""
    first, last = column_range(part, lanes, valid.shape[1])
    below = min(y + 1, valid.shape[0] - 1)
    _sum_squares(y, first, last, planes, valid, out)
    for x in simd_range(first, last):
        right = valid[y, x + 1] if x + 1 < valid.shape[1] else 0
        out[0, y, x] = out[0, y, x] if valid[y, x] & right else -1.0
        out[1, y, x] = out[1, y, x] if valid[y, x] & valid[below, x] & (below > y) else -1.0


@kernel()
def _block_boundaries(direction: int, y: int, x: int, boundaries: DeviceArray, distances: DeviceArray) -> None:
    """Set the distance across one pixel edge to -1 if a user's boundary lies on it."""
    if boundaries[direction, y, x]:
        distances[direction, y, x] = -1.0


def neighbour_distances(scene: Scene) -> DeviceArray:
    """Return the (2, rows, cols) squared distances to the pixel on the right and to the one below.

    A distance is -1 where either pixel is missing, or where a user's boundary lies between them.
    """
    out = scene.backend.empty((2, *scene.shape), np.float32)
    scene.backend.launch_rows(_distances, scene.shape, scene.planes, scene.valid, out)
    if scene.boundaries is not None:
        scene.backend.launch(_block_boundaries, out.shape, scene.boundaries, out)
    return out

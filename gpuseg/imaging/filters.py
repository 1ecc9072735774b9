"""Neighbourhood filters on (bands, rows, cols) planes. Nodata pixels never contribute to a valid one."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, abreast, atomic_add, columns, device, float32, float64, int32, kernel
from gpuseg.backend.maths import square
from gpuseg.imaging.gradients import step_to
from gpuseg.imaging.scene import Scene, quantiles, sample_step

_LEEWAY = 0.25  # of the range from the 1st to the 99th percentile


@kernel()
def _clip(band: int, y: int, x: int, planes: Array, bounds: Array, out: Array) -> None:
    out[band, y, x] = min(max(planes[band, y, x], bounds[0, band]), bounds[1, band])


def tamed(scene: Scene, planes: Array) -> Array:
    """Held near their usual range, for statistics that sum squares: there one glint can outweigh a whole scene."""
    low, high = quantiles(scene.backend, planes, scene.ordinary, (0.01, 0.99), sample_step(4 * scene.n_valid))
    leeway = np.where(high > low, _LEEWAY * (high - low), np.inf)
    out = scene.backend.empty(planes.shape, np.float32)
    bounds = scene.backend.to_device(np.array([low - leeway, high + leeway], np.float32))
    scene.backend.launch(_clip, planes.shape, planes, bounds, out)
    return out


@device
def near(planes: Array, valid: Array, band: int, y: int, x: int, dy: int, dx: int) -> float:
    """A neighbour's value less the pixel's own. The image's border is repeated, and nodata counts as no change.

    A test on the column vectorises, where clamping it would not.
    """
    y1 = min(max(y + dy, 0), valid.shape[0] - 1)
    step = (planes[band, y1, x] - planes[band, y, x]) * float32(valid[y1, x])
    if 0 <= x + dx < valid.shape[1]:
        step = (planes[band, y1, x + dx] - planes[band, y, x]) * float32(valid[y1, x + dx])
    return step


@device
def _offsets(radius: int) -> Any:
    return range(-radius, radius + 1)


@device
def _offsets_of_three(radius: int) -> Any:
    """A tuple is unrolled, and so vectorises."""
    return -1, 0, 1


@device
def _window(planes: Array, valid: Array, band: int, y: int, x: int, radius: int) -> tuple[float, float]:
    """The mean (less the pixel's value) and the variance of the valid pixels in a square."""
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
def _sum_variances(band: int, row: int, planes: Array, valid: Array, radius: int, step: int, sums: Array) -> None:
    total = float64(0)
    count = 0
    for x in range(0, valid.shape[1], step):
        if valid[row * step, x]:
            total = total + _window(planes, valid, band, row * step, x, radius)[1]
            count = count + 1
    sums[0, band, row] = total
    sums[1, band, row] = count


@kernel(is_stencil=True)
def _wiener(band: int, y: int, x: int, planes: Array, valid: Array, radius: int, noise: Array, out: Array) -> None:
    shift, variance = _window(planes, valid, band, y, x, radius)
    smoothing = noise[band] / variance if variance > noise[band] else 1.0
    out[band, y, x] = planes[band, y, x] + smoothing * shift if valid[y, x] else 0.0


def wiener(scene: Scene, planes: Array, window: int) -> Array:
    """The adaptive Wiener filter, with each band's mean local variance as its noise."""
    backend = scene.backend
    step = sample_step(scene.n_valid)
    smoothing = _wiener.using((_offsets, _offsets_of_three)) if window == 3 else _wiener

    def mean_variance() -> Any:
        sums = backend.empty((2, len(planes), len(scene.valid[::step])), np.float64)
        backend.launch(_sum_variances, sums.shape[1:], tamed(scene, planes), scene.ordinary, window // 2, step, sums)
        totals, counts = backend.to_host(sums).sum(axis=2)
        return (totals / np.maximum(counts, 1)).astype(np.float32)

    noise = backend.to_device(scene.statistic("noise", mean_variance))
    out = backend.empty(planes.shape, np.float32)
    backend.launch(smoothing, planes.shape, planes, scene.valid, window // 2, noise, out)
    return out


class Bins(NamedTuple):
    low: Array  # (bands)
    per_unit: Array  # (bands)
    table: Array  # (bands, bins)


@kernel()
def _histogram(band: int, y: int, x: int, planes: Array, valid: Array, step: int, bins: Bins, counts: Array) -> None:
    if valid[y * step, x * step]:
        place = (planes[band, y * step, x * step] - bins.low[band]) * bins.per_unit[band]
        atomic_add(
            counts, band * bins.table.shape[1] + int32(min(max(place, 0.0), float32(bins.table.shape[1] - 1))), 1
        )


@kernel(is_stencil=True)
def _equalise(band: int, y: int, x: int, planes: Array, bins: Bins, out: Array) -> None:
    last = bins.table.shape[1] - 1
    place = min(max((planes[band, y, x] - bins.low[band]) * bins.per_unit[band] - 0.5, 0.0), float32(last))
    k = min(int32(place), last - 1)
    out[band, y, x] = bins.table[band, k] + (place - float32(k)) * (bins.table[band, k + 1] - bins.table[band, k])


def equalise(scene: Scene, planes: Array, bins: int = 1024, tail: float = 0.0005) -> Array:
    """Each value's cumulative share, over 0-255. The bins leave out the tails, lest outliers take up their range."""
    backend = scene.backend
    step = sample_step(scene.n_valid)

    def cumulative() -> Bins:
        low, high = quantiles(backend, planes, scene.ordinary, (tail, 1 - tail), step)
        per_unit = bins / np.where(high - low > 1e-20, high - low, 1)
        found = Bins(low.astype(np.float32), per_unit.astype(np.float32), np.zeros((len(planes), bins), np.float32))
        counts = backend.zeros(found.table.size, np.int32)
        shape = (len(planes), *scene.valid[::step, ::step].shape)
        backend.launch(_histogram, shape, planes, scene.ordinary, step, Bins(*map(backend.to_device, found)), counts)
        sums = backend.to_host(counts).reshape(found.table.shape).cumsum(axis=1)
        return found._replace(table=(255 * sums / np.maximum(sums[:, -1:], 1)).astype(np.float32))

    out = backend.empty(planes.shape, np.float32)
    backend.launch(
        _equalise, planes.shape, planes, Bins(*map(backend.to_device, scene.statistic("bins", cumulative))), out
    )
    return out


@kernel(is_stencil=True)
def _add_sobel(y: int, x: int, b: int, planes: Array, valid: Array, total: Array) -> None:
    falling = near(planes, valid, b, y, x, 1, 1) - near(planes, valid, b, y, x, -1, -1)
    rising = near(planes, valid, b, y, x, -1, 1) - near(planes, valid, b, y, x, 1, -1)
    across = near(planes, valid, b, y, x, 0, 1) - near(planes, valid, b, y, x, 0, -1)
    down = near(planes, valid, b, y, x, 1, 0) - near(planes, valid, b, y, x, -1, 0)
    total[y, x] += square(2.0 * across + falling + rising) + square(2.0 * down + falling - rising)


def sobel(scene: Scene, planes: Array) -> Array:
    """The root mean square over the bands of Sobel's gradient magnitude."""
    out = scene.backend.zeros(scene.shape, np.float32)
    for band in range(len(planes)):
        scene.backend.launch(_add_sobel, scene.shape, band, planes, scene.valid, out)
    scene.backend.launch(_root_mean, out.size, out.reshape(-1), float(len(planes)))
    return out


@kernel()
def _at_least(i: int, values: Array, gain: float, floor: float) -> None:
    values[i] = max(gain * values[i], floor)


def raise_floor(backend: Backend, relief: Array, gain: float, floor: float) -> None:
    """relief = max(gain * relief, floor), in place."""
    backend.launch(_at_least, relief.size, relief.reshape(-1), float(gain), float(floor))


@kernel()
def _root_mean(i: int, totals: Array, count: float) -> None:
    totals[i] = math.sqrt(totals[i] / count)


@device
def _strip_step(plane: Array, valid: Array, y: int, x: int, dy: int, dx: int) -> float:
    step = step_to(plane, valid, y, x, dy, dx, 0.0)
    beyond = step_to(plane, valid, y, x, 2 * dy, 2 * dx, step)
    behind = step_to(plane, valid, y, x, -dy, -dx, 0.0)
    return 0.5 * (step + beyond - behind)


@device
def _side_step(plane: Array, valid: Array, y: int, x: int, dy: int, dx: int) -> float:
    return step_to(plane, valid, y, x, dy, dx, 0.0)


@device
def _sum_squares(y: int, first: int, last: int, planes: Array, valid: Array, out: Array) -> None:
    for x in abreast(first, last):
        out[0, y, x] = out[1, y, x] = 0.0
    for band in range(planes.shape[0]):
        for x in abreast(first, last):
            across = _side_step(planes[band], valid, y, x, 0, 1)
            down = _side_step(planes[band], valid, y, x, 1, 0)
            out[0, y, x] += square(across)
            out[1, y, x] += square(down)


@kernel(grain=2)
def _root_mean_steps(y: int, part: int, lanes: int, planes: Array, valid: Array, out: Array) -> None:
    (first, last) = columns(part, lanes, valid.shape[1])
    count = float32(planes.shape[0])
    _sum_squares(y, first, last, planes, valid, out)
    for x in abreast(first, last):
        out[0, y, x], out[1, y, x] = math.sqrt(out[0, y, x] / count), math.sqrt(out[1, y, x] / count)


def strip_contrast(scene: Scene) -> Array:
    """For each pixel's right and lower side, the RMS over bands of the difference of the two pixels on each side."""
    kernel = _root_mean_steps.using((_side_step, _strip_step))
    out = scene.backend.empty((2, *scene.shape), np.float32)
    scene.backend.launch_rows(kernel, scene.shape, scene.planes, scene.valid, out)
    return out


@kernel(grain=2)
def _distances(y: int, part: int, lanes: int, planes: Array, valid: Array, out: Array) -> None:
    (first, last) = columns(part, lanes, valid.shape[1])
    below = min(y + 1, valid.shape[0] - 1)
    _sum_squares(y, first, last, planes, valid, out)
    for x in abreast(first, last):
        right = valid[y, x + 1] if x + 1 < valid.shape[1] else 0
        out[0, y, x] = out[0, y, x] if valid[y, x] & right else -1.0
        out[1, y, x] = out[1, y, x] if valid[y, x] & valid[below, x] & (below > y) else -1.0


@kernel()
def _close_walls(direction: int, y: int, x: int, walls: Array, distances: Array) -> None:
    if walls[direction, y, x]:
        distances[direction, y, x] = -1.0


def side_distances(scene: Scene) -> Array:
    """The squared distance to the pixel on the right and the one below, or -1 where there is none, or a wall."""
    out = scene.backend.empty((2, *scene.shape), np.float32)
    scene.backend.launch_rows(_distances, scene.shape, scene.planes, scene.valid, out)
    if scene.walls is not None:
        scene.backend.launch(_close_walls, out.shape, scene.walls, out)
    return out

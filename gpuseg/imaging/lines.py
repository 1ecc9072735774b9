"""The grey image, and its straight line of highest entropy (Lopez et al. 2019, Eq. 1-3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, float32, int32, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.imaging.outliers import MIN_POINTS
from gpuseg.imaging.scene import Scene, extremes
from gpuseg.imaging.stretch import Extremes

LUMA = 0.2125, 0.7154, 0.0721  # the weights of red, green and blue in Eq. 1
Index = TypeVar("Index", int, HostArray)
GREY_LEVELS = 256
GAP = -1000  # further from any grey value than any threshold reaches
_CLIP_MARGIN = 64.0  # how far beyond 0-255 a stretched value counts, lest a glint flatten the contrast


class Line(NamedTuple):
    """A straight line between two pixels."""

    x0: int
    y0: int
    x1: int
    y1: int

    def pixels(self) -> tuple[HostArray, HostArray]:
        """Return the rows and the columns of its pixels, one for each step along its longer side."""
        steps = max(abs(self.x1 - self.x0), abs(self.y1 - self.y0))
        k = np.arange(steps + 1)
        return _along(self.y0, self.y1, k, max(steps, 1)), _along(self.x0, self.x1, k, max(steps, 1))


@device
def _along(start: int, end: int, k: Index, steps: int) -> Index:
    """Return the coordinate at step k of `steps` from `start` to `end`, rounded to the nearest pixel."""
    coordinate: Index = (2 * (start * (steps - k) + end * k) + steps) // (2 * steps)
    return coordinate


@kernel()
def _mix(y: int, x: int, planes: DeviceArray, weights: DeviceArray, limit: float, out: DeviceArray) -> None:
    """Write the weighted sum of one pixel's bands, each clipped to `limit` beyond 0-255."""
    total = 0.0
    for band in range(planes.shape[0]):
        total += weights[band] * min(max(planes[band, y, x], -limit), 255.0 + limit)
    out[0, y, x] = total


@kernel()
def _to_bytes(y: int, x: int, brightness: DeviceArray, low: float, gain: float, grey: DeviceArray) -> None:
    """Stretch one pixel's brightness, and round it to 0-255."""
    grey[y, x] = int32(min(max((brightness[0, y, x] - low) * gain + 0.5, 0.0), 255.0))


def brightness(scene: Scene, rgb: Sequence[int] | None = None) -> DeviceArray:
    """Return the (1, rows, cols) luma where red, green and blue are known, or else the mean of the bands."""
    backend = scene.backend
    rgb = scene.rgb if rgb is None else rgb
    weights = np.array([sum(share for share, k in zip(LUMA, rgb) if k == band) for band in scene.bands], np.float32)
    if not weights.any():
        weights[:] = 1 / len(weights)
    out = backend.empty((1, *scene.shape), np.float32)
    limit = _CLIP_MARGIN if scene.stretched else float("inf")
    backend.launch(_mix, scene.shape, scene.planes, backend.to_device(weights), limit, out)
    return out


def as_grey(backend: Backend, mixed: DeviceArray, ends: Extremes, n_valid: int) -> DeviceArray:
    """Stretch a brightness image between its extremes, to uint8."""
    low, high = (ends.robust if n_valid >= MIN_POINTS else ends.exact)[:, 0].tolist()
    grey = backend.empty(mixed.shape[1:], np.uint8)
    gain = 255 / (high - low) if high > low + 1e-20 else 0.0
    backend.launch(_to_bytes, grey.shape, mixed, low, gain, grey)
    return grey


def brightness_extremes(scene: Scene, rgb: Sequence[int] | None = None) -> Extremes:
    """Return the extremes of the brightness of a scene's clear pixels."""
    return extremes(scene.backend, brightness(scene, rgb), scene.clear)


def grey_image(scene: Scene, rgb: Sequence[int] | None = None) -> DeviceArray:
    """Return the scene's brightness as uint8, stretched over its clear pixels."""
    mixed = brightness(scene, rgb)
    return as_grey(scene.backend, mixed, extremes(scene.backend, mixed, scene.clear), scene.n_valid)


def all_lines(rows: int, cols: int) -> HostArray:
    """Return the (lines, 4) ends of the candidate lines.

    They are every row, every column, and a line through the centre from each pixel of the top and the left border.
    """
    y = np.arange(rows)
    x = np.arange(cols)
    bottom = rows - 1
    right = cols - 1
    families = (0, y, right, y), (x, 0, x, bottom), (x, 0, right - x, bottom), (0, y[1:-1], right, bottom - y[1:-1])
    return np.concatenate([np.stack(np.broadcast_arrays(*ends), axis=1) for ends in families]).astype(np.int32)


def _steps_near(ends: HostArray, corner: tuple[int, int], shape: tuple[int, ...]) -> HostArray:
    """Return for each line a (first, last + 1) range of its steps that holds all those in a window.

    The window has this shape, and begins at this (row, col).
    """
    ends = ends.astype(np.float64)
    steps = np.maximum(abs(ends[:, 2] - ends[:, 0]), abs(ends[:, 3] - ends[:, 1]))
    first = np.zeros(len(ends))
    last = steps
    for axis, low, length in (0, corner[1], shape[1]), (1, corner[0], shape[0]):
        start = ends[:, axis]
        slope = (ends[:, axis + 2] - start) / np.maximum(steps, 1)
        # The steps at which the line is half a pixel beyond either side. One that is parallel never gets there.
        sides = (np.array([[low - 0.51], [low + length - 0.49]]) - start) / np.where(slope == 0, 1e-12, slope)
        first = np.maximum(first, np.ceil(sides.min(axis=0)))
        last = np.minimum(last, np.floor(sides.max(axis=0)))
    return np.column_stack([first, np.maximum(last + 1, first)]).astype(np.int64)


@kernel(grain=16)
def _count_greys(
    i: int,
    ends: DeviceArray,
    spans: DeviceArray,
    top: int,
    left: int,
    grey: DeviceArray,
    clear: DeviceArray,
    counts: DeviceArray,
) -> None:
    """Count the grey levels along one line's span of steps into `counts[i]`. The image begins at (top, left)."""
    x0 = ends[i, 0]
    y0 = ends[i, 1]
    x1 = ends[i, 2]
    y1 = ends[i, 3]
    steps = max(abs(x1 - x0), abs(y1 - y0), 1)
    # The pixels of `_along`, by its running remainders, since a division costs more than all the rest.
    whole = 2 * steps
    first = spans[i, 0]
    x = _along(x0, x1, first, steps)
    y = _along(y0, y1, first, steps)
    x_rest = 2 * (x0 * (steps - first) + x1 * first) + steps - x * whole
    y_rest = 2 * (y0 * (steps - first) + y1 * first) + steps - y * whole
    x -= left
    y -= top
    for _ in range(first, spans[i, 1]):
        if 0 <= y < grey.shape[0] and 0 <= x < grey.shape[1]:
            counts[i, grey[y, x]] += clear[y, x]
        x_rest = x_rest + 2 * (x1 - x0)
        y_rest = y_rest + 2 * (y1 - y0)
        dx = (x_rest >= whole) - (x_rest < 0)
        dy = (y_rest >= whole) - (y_rest < 0)
        x = x + dx
        y = y + dy
        x_rest = x_rest - dx * whole
        y_rest = y_rest - dy * whole


@kernel(grain=16)
def _entropies(i: int, counts: DeviceArray, out: DeviceArray) -> None:
    """Write the entropy of one line's counts of grey levels."""
    total = 0
    for level in range(GREY_LEVELS):
        total += counts[i, level]
    entropy = 0.0
    for level in range(GREY_LEVELS):
        if counts[i, level]:
            share = float32(counts[i, level]) / float32(total)
            entropy -= share * logarithm(share)
    out[i] = entropy * 1.442695041 if total else -1.0  # from nats to bits


@kernel()
def _follow(
    i: int, k: int, ends: DeviceArray, top: int, left: int, grey: DeviceArray, clear: DeviceArray, out: DeviceArray
) -> None:
    """Write the grey value at step k of line i. The image begins at (top, left)."""
    x0 = ends[i, 0]
    y0 = ends[i, 1]
    x1 = ends[i, 2]
    y1 = ends[i, 3]
    steps = max(abs(x1 - x0), abs(y1 - y0))
    y = _along(y0, y1, min(k, steps), max(steps, 1)) - top
    x = _along(x0, x1, min(k, steps), max(steps, 1)) - left
    is_inside = k <= steps and 0 <= y < grey.shape[0] and 0 <= x < grey.shape[1]
    out[i, k] = int32(grey[y, x]) if is_inside and clear[y, x] else GAP


class GreyScene(Protocol):
    """A scene's grey image, in memory or in tiles, as the lines see it."""

    @property
    def backend(self) -> Backend:
        """The device that holds the results."""

    @property
    def shape(self) -> tuple[int, int]:
        """The scene's rows and columns."""

    def counts(self, ends: HostArray) -> DeviceArray:
        """Return the (lines, GREY_LEVELS) counts of the clear pixels on each line."""

    def profiles(self, ends: HostArray) -> DeviceArray:
        """Return the grey values along each line, with GAP where a pixel is not clear, and past the line's end."""


@dataclass(frozen=True)
class GreyWindow:
    """The grey image of a window. If that is the whole scene, this is a `GreyScene`."""

    backend: Backend
    grey: DeviceArray
    clear: DeviceArray
    corner: tuple[int, int]  # the window's first row and column
    shape: tuple[int, int]  # of the scene

    @classmethod
    def of(cls, scene: Scene, grey: DeviceArray) -> "GreyWindow":
        """Return the grey image of a scene in memory."""
        return cls(scene.backend, grey, scene.clear, (0, 0), scene.shape)

    def near(self, ends: HostArray) -> HostArray:
        """Return the indices of the lines that may cross the window."""
        first, last = _steps_near(ends, self.corner, self.grey.shape).T
        return np.flatnonzero(last > first)

    def counts(self, ends: HostArray) -> DeviceArray:
        """Return the counts of each line's pixels within the window."""
        backend = self.backend
        counts = backend.zeros((len(ends), GREY_LEVELS), np.int32)
        lines = backend.to_device(ends), backend.to_device(_steps_near(ends, self.corner, self.grey.shape))
        backend.launch(_count_greys, len(ends), *lines, *self.corner, self.grey, self.clear, counts)
        return counts

    def profiles(self, ends: HostArray) -> DeviceArray:
        """Return each line's profile, with GAP outside the window too."""
        backend = self.backend
        out = backend.empty((len(ends), max(self.shape)), np.int32)
        backend.launch(_follow, out.shape, backend.to_device(ends), *self.corner, self.grey, self.clear, out)
        return out


def entropies(scene: GreyScene, ends: HostArray) -> HostArray:
    """Return each line's entropy in bits, over its clear pixels, or -1 for a line that has none."""
    out = scene.backend.empty(len(ends), np.float32)
    scene.backend.launch(_entropies, len(ends), scene.counts(ends), out)
    return scene.backend.to_host(out)


def highest_entropy_line(scene: GreyScene) -> tuple[Line, float]:
    """Return the line of highest entropy, and that entropy."""
    ends = all_lines(*scene.shape)
    line_entropies = entropies(scene, ends)
    return Line(*ends[line_entropies.argmax()].tolist()), float(line_entropies.max())

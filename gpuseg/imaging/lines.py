"""The grey image, and its straight line of highest entropy (Lopez et al. 2019, Eq. 1-3)."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, float32, int32, int64, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.imaging.outliers import MIN_POINTS
from gpuseg.imaging.scene import Scene, extremes
from gpuseg.imaging.stretch import Extremes

LUMA = 0.2125, 0.7154, 0.0721  # the weights of red, green and blue in Eq. 1
Index = TypeVar("Index", int, HostArray)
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


@kernel(grain=16)
def _entropies(
    i: int, ends: DeviceArray, grey: DeviceArray, valid: DeviceArray, counts: DeviceArray, out: DeviceArray
) -> None:
    """Count the grey levels along one line into `counts[i]`, and write their entropy."""
    x0 = ends[i, 0]
    y0 = ends[i, 1]
    x1 = ends[i, 2]
    y1 = ends[i, 3]
    steps = max(abs(x1 - x0), abs(y1 - y0))
    total = 0
    # The pixels of `_along`, by its running remainders, since a division costs more than all the rest.
    x = int64(x0)
    y = int64(y0)
    x_rest = int64(steps)
    y_rest = int64(steps)
    whole = 2 * steps
    for _ in range(steps + 1):
        counts[i, grey[y, x]] += valid[y, x]
        total += valid[y, x]
        x_rest = x_rest + 2 * (x1 - x0)
        y_rest = y_rest + 2 * (y1 - y0)
        dx = (x_rest >= whole) - (x_rest < 0)
        dy = (y_rest >= whole) - (y_rest < 0)
        x = x + dx
        y = y + dy
        x_rest = x_rest - dx * whole
        y_rest = y_rest - dy * whole
    entropy = 0.0
    for level in range(256):
        if counts[i, level]:
            share = float32(counts[i, level]) / float32(total)
            entropy -= share * logarithm(share)
    out[i] = entropy * 1.442695041 if total else -1.0  # from nats to bits


def entropies(scene: Scene, grey: DeviceArray, ends: HostArray) -> HostArray:
    """Return each line's entropy in bits, over its clear pixels, or -1 for a line that has none."""
    backend = scene.backend
    counts = backend.zeros((len(ends), 256), np.int32)
    out = backend.empty(len(ends), np.float32)
    backend.launch(_entropies, len(ends), backend.to_device(ends), grey, scene.clear, counts, out)
    return backend.to_host(out)


@kernel()
def _follow(i: int, k: int, ends: DeviceArray, grey: DeviceArray, valid: DeviceArray, out: DeviceArray) -> None:
    """Write the grey value at step k of line i."""
    x0 = ends[i, 0]
    y0 = ends[i, 1]
    x1 = ends[i, 2]
    y1 = ends[i, 3]
    steps = max(abs(x1 - x0), abs(y1 - y0))
    y = _along(y0, y1, min(k, steps), max(steps, 1))
    x = _along(x0, x1, min(k, steps), max(steps, 1))
    out[i, k] = int32(grey[y, x]) if k <= steps and valid[y, x] else GAP


def profiles(scene: Scene, grey: DeviceArray, ends: HostArray) -> DeviceArray:
    """Return the grey values along each line, with GAP where a pixel is not clear, and past the line's end."""
    out = scene.backend.empty((len(ends), max(scene.shape)), np.int32)
    scene.backend.launch(_follow, out.shape, scene.backend.to_device(ends), grey, scene.clear, out)
    return out


def highest_entropy_line(scene: Scene, grey: DeviceArray) -> tuple[Line, float]:
    """Return the line of highest entropy, and that entropy."""
    ends = all_lines(*scene.shape)
    line_entropies = entropies(scene, grey, ends)
    return Line(*ends[line_entropies.argmax()].tolist()), float(line_entropies.max())

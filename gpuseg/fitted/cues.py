"""Cues of edges and texture: the logarithm of the slope of colour, at three widths and in the surroundings."""

from dataclasses import replace

import numpy as np

from gpuseg.backend.kernels import Array, device, float32, int32, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.fitted.colours import AROUND, COARSE, FINE, LIGHT, colours_of
from gpuseg.imaging.gradients import magnitude, smoothed, structure_tensor
from gpuseg.imaging.scene import Scene

BROAD, CUES = 2, 3  # the scene's cues are FINE, COARSE and BROAD
CUE_UNIT = 24.0  # steps of a byte in one unit of a logarithm
_STEEPEST = 2e4
_COARSE_SIGMA = 0.7  # at half the resolution
_BROAD_SIGMA, _AROUND_SIGMA = 0.75, 1.4  # at a quarter


@device
def _log_slope(slope: float) -> float:
    return logarithm(min(slope, _STEEPEST) + 2.0)


@kernel()
def _halve_mask(y: int, x: int, valid: Array, out: Array, shares: Array) -> None:
    y1, x1 = min(2 * y + 1, valid.shape[0] - 1), min(2 * x + 1, valid.shape[1] - 1)
    count = float32(valid[2 * y, 2 * x] + valid[2 * y, x1] + valid[y1, 2 * x] + valid[y1, x1])
    out[y, x], shares[y, x] = count > 0.0, 1.0 / max(count, 1.0)


@kernel()
def _halve(band: int, y: int, x: int, planes: Array, shares: Array, out: Array) -> None:
    y1, x1 = min(2 * y + 1, planes.shape[1] - 1), min(2 * x + 1, planes.shape[2] - 1)
    upper, lower = planes[band, 2 * y, 2 * x] + planes[band, 2 * y, x1], planes[band, y1, 2 * x] + planes[band, y1, x1]
    out[band, y, x] = (upper + lower) * shares[y, x]


def _halved(scene: Scene) -> Scene:
    """The mean of the valid pixels in each square of four."""
    backend, shape = scene.backend, tuple((side + 1) // 2 for side in scene.shape)
    valid, shares = backend.empty(shape, np.uint8), backend.empty(shape, np.float32)
    planes = backend.empty((len(scene.planes), *shape), np.float32)
    backend.launch(_halve_mask, shape, scene.valid, valid, shares)
    backend.launch(_halve, planes.shape, scene.planes, shares, planes)
    return replace(scene, planes=planes, valid=valid)


@kernel()
def _read_slope(y: int, x: int, slope: Array, gain: float, valid: Array, out: Array) -> None:
    out[y, x] = _log_slope(gain * slope[y, x]) * float32(valid[y, x])


@kernel()
def _enlarge(y: int, x: int, half: Array, valid: Array, own: Array, out: Array) -> None:
    """Linearly, from the valid ones of the four nearest."""
    y0, x0 = y >> 1, x >> 1
    y1, x1 = min(max(y0 - 1 + 2 * (y & 1), 0), half.shape[0] - 1), min(max(x0 - 1 + 2 * (x & 1), 0), half.shape[1] - 1)
    total = 9.0 * half[y0, x0] + 3.0 * (half[y0, x1] + half[y1, x0]) + half[y1, x1]
    weight = 9 + 3 * int32(valid[y0, x1] + valid[y1, x0]) + int32(valid[y1, x1])
    out[y, x] = total * float32(own[y, x]) / float32(weight)


@kernel()
def _to_bytes(cue: int, y: int, x: int, planes: Array, out: Array) -> None:
    out[cue, y, x] = int32(planes[cue, y, x] * CUE_UNIT + 0.5)


@kernel()
def _repeat(y: int, x: int, quarter: Array, out: Array) -> None:
    """The small plane has a margin of one."""
    out[y, x] = quarter[(y >> 2) + 1, (x >> 2) + 1]


def _slopes(scene: Scene, sigma: float, gain: float, out: Array) -> Array:
    """Puts the logarithms in `out`, and returns the slopes."""
    slope = magnitude(scene, structure_tensor(colours_of(scene), sigma))
    scene.backend.launch(_read_slope, scene.shape, slope, gain, scene.valid, out)
    return slope


def _enlarged(small: Scene, plane: Array, large: Scene, out: Array) -> Array:
    large.backend.launch(_enlarge, large.shape, plane, small.valid, large.valid, out)
    return out


def add_cues(scene: Scene) -> Array:
    """Fill in the planes of texture and the scene's cues. Returns the slope between neighbouring pixels."""
    backend, planes = scene.backend, scene.planes
    slope = _slopes(scene, 0.0, 1.0, planes[FINE])
    planes[COARSE:LIGHT] = 0  # so that halving meets no stray bits
    half = _halved(scene)
    quarter = _halved(half)
    _slopes(half, _COARSE_SIGMA, 1.25, half.planes[COARSE])
    _enlarged(half, half.planes[COARSE], scene, planes[COARSE])
    _slopes(quarter, _BROAD_SIGMA, 2.0, quarter.planes[BROAD])
    _enlarged(half, _enlarged(quarter, quarter.planes[BROAD], half, half.planes[BROAD]), scene, planes[BROAD])
    scene.cues = backend.empty((CUES, *scene.shape), np.uint8)
    backend.launch(_to_bytes, scene.cues.shape, planes, scene.cues)
    # Regions have no use for the broad slope, so its plane goes to the texture around each pixel.
    backend.launch(_repeat, scene.shape, next(smoothed(quarter, quarter.planes[:1], _AROUND_SIGMA)), planes[AROUND])
    return slope

"""Cues of edges and texture: the logarithm of the slope of colour, at two widths and in two surroundings."""

import math
from dataclasses import replace

import numpy as np

from gpuseg.backend.kernels import Array, device, float32, int32, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.fitted.colours import AROUND, COARSE, FINE, LIGHT, colours_of
from gpuseg.imaging.gradients import Tensor, largest_eigenvalue, magnitude, smoothed, structure_tensor
from gpuseg.imaging.scene import Scene

# The scene's cues, after FINE and COARSE. The last two are the cosine and sine of twice the direction, about 128.
WIDE_FINE, WIDE_COARSE, ACROSS, ALONG, CUES = 2, 3, 4, 5, 6
CUE_UNIT = 24.0  # steps of a byte in one unit of a logarithm
_STEEPEST = 2e4
_COARSE_SIGMA, _AROUND_SIGMA, _WIDE_SIGMA = 0.7, 1.4, 2.2  # at a half, a quarter and an eighth of the resolution


@device
def _log_slope(slope: float) -> float:
    return logarithm(min(slope, _STEEPEST) + 2.0)


@device
def _byte(value: float) -> int:
    return int32(value * CUE_UNIT + 0.5)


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
def _read_coarse(y: int, x: int, tensor: Tensor, valid: Array, slopes: Array, directions: Array) -> None:
    xx, xy, yy = tensor.xx[y, x], tensor.xy[y, x], tensor.yy[y, x]
    slopes[y, x] = _log_slope(1.25 * math.sqrt(largest_eigenvalue(xx, xy, yy))) * float32(valid[y, x])
    each = 127.0 / (xx + yy + 4.0)
    directions[0, y, x], directions[1, y, x] = int32(128.5 + (xx - yy) * each), int32(128.5 + 2.0 * xy * each)


@kernel()
def _read_fine(y: int, x: int, slope: Array, valid: Array, out: Array) -> None:
    out[y, x] = _log_slope(slope[y, x]) * float32(valid[y, x])


@kernel()
def _enlarge(y: int, x: int, half: Array, valid: Array, out: Array) -> None:
    """Linearly, from the valid ones of the four nearest."""
    y0, x0 = y >> 1, x >> 1
    y1, x1 = min(max(y0 - 1 + 2 * (y & 1), 0), half.shape[0] - 1), min(max(x0 - 1 + 2 * (x & 1), 0), half.shape[1] - 1)
    total = 9.0 * half[y0, x0] + 3.0 * (half[y0, x1] + half[y1, x0]) + half[y1, x1]
    out[y, x] = total / float32(9 + 3 * int32(valid[y0, x1] + valid[y1, x0]) + int32(valid[y1, x1]))


@kernel()
def _to_bytes(y: int, x: int, plane: Array, out: Array) -> None:
    out[y, x] = _byte(plane[y, x])


@kernel()
def _repeat(y: int, x: int, small: Array, halvings: int, margin: int, out: Array) -> None:
    out[y, x] = small[(y >> halvings) + margin, (x >> halvings) + margin]


def add_cues(scene: Scene) -> Array:
    """Fill in the planes of texture and the scene's cues. Returns the slope between neighbouring pixels."""
    backend, colours, planes = scene.backend, colours_of(scene), scene.planes
    slope = magnitude(colours, structure_tensor(colours, 0.0))
    backend.launch(_read_fine, scene.shape, slope, scene.valid, planes[FINE])
    planes[COARSE:LIGHT] = 0  # so that halving meets no stray bits
    half, scene.cues = _halved(scene), backend.empty((CUES, *scene.shape), np.uint8)
    tensor, directions = structure_tensor(colours_of(half), _COARSE_SIGMA), backend.empty((2, *half.shape), np.uint8)
    backend.launch(_read_coarse, half.shape, tensor, half.valid, half.planes[COARSE], directions)
    backend.launch(_enlarge, scene.shape, half.planes[COARSE], half.valid, planes[COARSE])
    for cue in FINE, COARSE:
        backend.launch(_to_bytes, scene.shape, planes[cue], scene.cues[cue])
    for k, cue in enumerate((ACROSS, ALONG)):
        backend.launch(_repeat, scene.shape, directions[k], 1, 0, scene.cues[cue])
    quarter = _halved(replace(half, planes=half.planes[: COARSE + 1]))
    around = next(smoothed(quarter, quarter.planes[:1], _AROUND_SIGMA))
    backend.launch(_repeat, scene.shape, around, 2, 1, planes[AROUND])
    eighth = _halved(quarter)
    for cue, wide in zip((WIDE_FINE, WIDE_COARSE), smoothed(eighth, eighth.planes, _WIDE_SIGMA)):
        backend.launch(_to_bytes, wide.shape, wide, rounded := backend.empty(wide.shape, np.uint8))
        backend.launch(_repeat, scene.shape, rounded, 3, 1, scene.cues[cue])
    return slope

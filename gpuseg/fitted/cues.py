"""Cues of edges and texture: the logarithm of the slope of colour, at three widths and in the surroundings."""

from dataclasses import replace

import numpy as np

from gpuseg.backend.kernels import Array, abreast, columns, device, float32, int32, kernel
from gpuseg.backend.maths import logarithm
from gpuseg.fitted.colours import AROUND, COARSE, FINE, LIGHT, colours_of
from gpuseg.imaging.band_kinds import MANY_BANDS
from gpuseg.imaging.gradients import magnitude, sharp_slope, smoothed, structure_tensor
from gpuseg.imaging.scene import Scene

BROAD = 2
CUES = 3  # the scene's cues are FINE, COARSE and BROAD
CUE_UNIT = 24.0  # steps of a byte in one unit of a logarithm
_STEEPEST = 2e4
_COARSE_SIGMA = 0.7  # at half the resolution
_BROAD_SIGMA = 0.75
_AROUND_SIGMA = 1.4  # at a quarter


@device
def _log_slope(slope: float) -> float:
    return logarithm(min(slope, _STEEPEST) + 2.0)


@device
def _four(plane: Array, y: int, x: int, right: int) -> float:
    below = min(2 * y + 1, plane.shape[0] - 1)
    return (float32(plane[2 * y, 2 * x]) + plane[2 * y, right]) + (float32(plane[below, 2 * x]) + plane[below, right])


@device
def _sum_fours(plane: Array, y: int, first: int, last: int, out: Array) -> None:
    """An odd last column counts twice. It stands apart, so that the loop vectorises."""
    for x in range(first, min(last, plane.shape[1] // 2)):
        out[x] = _four(plane, y, x, 2 * x + 1)
    if 2 * last > plane.shape[1]:
        out[last - 1] = _four(plane, y, last - 1, 2 * last - 2)


@kernel(grain=2)
def _halve(y: int, part: int, lanes: int, planes: Array, valid: Array, out: Array, out_valid: Array) -> None:
    """The plane of COARSE, which comes later, holds the shares meanwhile."""
    (first, last) = columns(part, lanes, out.shape[2])
    shares = out[COARSE, y]
    _sum_fours(valid, y, first, last, shares)
    for x in abreast(first, last):
        out_valid[y, x] = shares[x] > 0.0
        shares[x] = 1.0 / max(shares[x], 1.0)
    for band in range(planes.shape[0]):
        if band == FINE or band >= LIGHT:
            _sum_fours(planes[band], y, first, last, out[band, y])
            for x in abreast(first, last):
                out[band, y, x] = out[band, y, x] * shares[x]


def _halved(scene: Scene) -> Scene:
    """The mean of the valid pixels in each square of four, for FINE and the colours."""
    backend = scene.backend
    shape = tuple((side + 1) // 2 for side in scene.shape)
    planes = backend.empty((len(scene.planes), *shape), np.float32)
    valid = backend.empty(shape, np.uint8)
    backend.launch_rows(_halve, shape, scene.planes, scene.valid, planes, valid)
    return replace(scene, planes=planes, valid=valid)


@kernel()
def _read_slope(y: int, x: int, slope: Array, gain: float, valid: Array, out: Array) -> None:
    out[y, x] = _log_slope(gain * slope[y, x]) * float32(valid[y, x])


@device
def _between(half: Array, valid: Array, y: int, x0: int, x1: int) -> float:
    """Linearly, from the valid ones of the four nearest. The nearest is in column x0."""
    y0 = y >> 1
    y1 = min(max(y0 - 1 + 2 * (y & 1), 0), half.shape[0] - 1)
    total = 9.0 * half[y0, x0] + 3.0 * (half[y0, x1] + half[y1, x0]) + half[y1, x1]
    return total / (9.0 + 3.0 * (float32(valid[y0, x1]) + float32(valid[y1, x0])) + float32(valid[y1, x1]))


@kernel(grain=2)
def _enlarge(y: int, part: int, lanes: int, half: Array, valid: Array, own: Array, out: Array) -> None:
    """A thread's columns are the half's. The two at the ends stand apart, so that the loop vectorises."""
    (first, last) = columns(part, lanes, half.shape[1])
    end = half.shape[1] - 1
    for x in range(max(first, 1), min(last, end)):
        left = _between(half, valid, y, x, x - 1)
        right = _between(half, valid, y, x, x + 1)
        out[y, 2 * x] = left * float32(own[y, 2 * x])
        out[y, 2 * x + 1] = right * float32(own[y, 2 * x + 1])
    for k in range(4):
        x = min(k if k < 2 else 2 * end + k - 2, out.shape[1] - 1)
        if first <= x >> 1 < last:
            beside = min(max((x >> 1) - 1 + 2 * (x & 1), 0), end)
            out[y, x] = _between(half, valid, y, x >> 1, beside) * float32(own[y, x])


@kernel()
def _to_bytes(cue: int, y: int, x: int, planes: Array, out: Array) -> None:
    out[cue, y, x] = int32(planes[cue, y, x] * CUE_UNIT + 0.5)


@kernel()
def _repeat(y: int, x: int, quarter: Array, out: Array) -> None:
    """The small plane has a margin of one."""
    out[y, x] = quarter[(y >> 2) + 1, (x >> 2) + 1]


def _slopes(scene: Scene, sigma: float, gain: float, out: Array) -> Array:
    """Puts the logarithms in `out`, and returns the slopes."""
    colours = colours_of(scene)
    is_sharp = sigma == 0 and len(colours.planes) <= MANY_BANDS  # more, which are layers, would be slow to compile
    slope = sharp_slope(colours) if is_sharp else magnitude(scene, structure_tensor(colours, sigma))
    scene.backend.launch(_read_slope, scene.shape, slope, gain, scene.valid, out)
    return slope


def _enlarged(small: Scene, plane: Array, large: Scene, out: Array) -> Array:
    large.backend.launch_rows(_enlarge, (large.shape[0], small.shape[1]), plane, small.valid, large.valid, out)
    return out


def add_cues(scene: Scene) -> Array:
    """Fill in the planes of texture and the scene's cues. Returns the slope between neighbouring pixels."""
    backend = scene.backend
    planes = scene.planes
    slope = _slopes(scene, 0.0, 1.0, planes[FINE])
    half = _halved(scene)
    quarter = _halved(half)
    _slopes(half, _COARSE_SIGMA, 1.25, half.planes[COARSE])
    _enlarged(half, half.planes[COARSE], scene, planes[COARSE])
    _slopes(quarter, _BROAD_SIGMA, 2.0, quarter.planes[BROAD])
    _enlarged(half, _enlarged(quarter, quarter.planes[BROAD], half, half.planes[BROAD]), scene, planes[BROAD])
    scene.cues = backend.empty((CUES, *scene.shape), np.uint8)
    backend.launch(_to_bytes, scene.cues.shape, planes, scene.cues)
    # Regions have no use for the broad slope, so its plane goes to the texture around each pixel.
    around = next(smoothed(quarter, quarter.planes[:1], _AROUND_SIGMA))[0]
    backend.launch(_repeat, scene.shape, around, planes[AROUND])
    return slope

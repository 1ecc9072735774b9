"""Cues of edges and texture: the logarithm of the slope of colour, at three widths and in the surroundings."""

from dataclasses import replace

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import column_range, device, float32, int32, kernel, simd_range
from gpuseg.backend.maths import logarithm
from gpuseg.fitted.colours import AROUND, COARSE, FINE, LIGHT, colours_of
from gpuseg.imaging.band_kinds import MANY_BANDS
from gpuseg.imaging.gradients import magnitude, smoothed, structure_tensor, unsmoothed_gradient
from gpuseg.imaging.scene import Scene

BROAD = 2
CUES = 3  # the scene's cues are FINE, COARSE and BROAD
CUE_UNIT = 24.0  # steps of a byte in one unit of a logarithm
_STEEPEST = 2e4  # slopes are clipped here, so that their logarithms fit in a byte
# The smoothing of each cue, and the gain that brings its slopes to about the size of the fine ones. The shipped
# network was fitted with these values.
_COARSE_SIGMA = 0.7  # at half the resolution
_COARSE_GAIN = 1.25
_BROAD_SIGMA = 0.75  # at a quarter
_BROAD_GAIN = 2.0
_AROUND_SIGMA = 1.4  # at a quarter


@device
def _log_slope(slope: float) -> float:
    """Return the logarithm of a slope. The offset keeps noise in flat areas from being magnified."""
    return logarithm(min(slope, _STEEPEST) + 2.0)


@device
def _block_sum(plane: DeviceArray, y: int, x: int, right: int) -> float:
    """Return the sum of the 2 x 2 pixels behind one of half the resolution.

    `right` is their second column.
    """
    below = min(2 * y + 1, plane.shape[0] - 1)
    upper: float = float32(plane[2 * y, 2 * x]) + plane[2 * y, right]
    lower: float = float32(plane[below, 2 * x]) + plane[below, right]
    return upper + lower


@device
def _sum_blocks(plane: DeviceArray, y: int, first: int, last: int, out: DeviceArray) -> None:
    """Write the sums of 2 x 2 pixels for some columns of a half-resolution row.

    An odd last column counts twice. It stands apart, so that the loop vectorises.
    """
    for x in range(first, min(last, plane.shape[1] // 2)):
        out[x] = _block_sum(plane, y, x, 2 * x + 1)
    if 2 * last > plane.shape[1]:
        out[last - 1] = _block_sum(plane, y, last - 1, 2 * last - 2)


@kernel(grain=2)
def _halve(
    y: int, part: int, lanes: int, planes: DeviceArray, valid: DeviceArray, out: DeviceArray, out_valid: DeviceArray
) -> None:
    """Write the means of the valid 2 x 2 pixels, for one part of a half-resolution row.

    The plane COARSE, which is filled in later, holds 1 / their number meanwhile.
    """
    first, last = column_range(part, lanes, out.shape[2])
    shares = out[COARSE, y]
    _sum_blocks(valid, y, first, last, shares)
    for x in simd_range(first, last):
        out_valid[y, x] = shares[x] > 0.0
        shares[x] = 1.0 / max(shares[x], 1.0)
    for band in range(planes.shape[0]):
        if band == FINE or band >= LIGHT:
            _sum_blocks(planes[band], y, first, last, out[band, y])
            for x in simd_range(first, last):
                out[band, y, x] = out[band, y, x] * shares[x]


def _halved(scene: Scene) -> Scene:
    """Return the scene at half the resolution, for FINE and the colours."""
    backend = scene.backend
    shape = tuple((side + 1) // 2 for side in scene.shape)
    planes = backend.empty((len(scene.planes), *shape), np.float32)
    valid = backend.empty(shape, np.uint8)
    backend.launch_rows(_halve, shape, scene.planes, scene.valid, planes, valid)
    return replace(scene, planes=planes, valid=valid)


@kernel()
def _write_log_slope(y: int, x: int, slope: DeviceArray, gain: float, valid: DeviceArray, out: DeviceArray) -> None:
    """Write the logarithm of one pixel's slope, or 0 for nodata."""
    out[y, x] = _log_slope(gain * slope[y, x]) * float32(valid[y, x])


@device
def _bilinear(half: DeviceArray, valid: DeviceArray, y: int, x0: int, x1: int) -> float:
    """Interpolate bilinearly among the valid ones of the four nearest half-resolution pixels.

    The nearest is in column x0, and the next in column x1.
    """
    y0 = y >> 1
    y1 = min(max(y0 - 1 + 2 * (y & 1), 0), half.shape[0] - 1)
    total: float = 9.0 * half[y0, x0] + 3.0 * (half[y0, x1] + half[y1, x0]) + half[y1, x1]
    return total / (9.0 + 3.0 * (float32(valid[y0, x1]) + float32(valid[y1, x0])) + float32(valid[y1, x1]))


@kernel(grain=2)
def _upsample_row(
    y: int, part: int, lanes: int, half: DeviceArray, valid: DeviceArray, own: DeviceArray, out: DeviceArray
) -> None:
    """Write one part of a row at twice the resolution of `half`, whose mask is `valid`. `own` is the output's mask.

    A thread's columns are those of `half`. The two at the ends stand apart, so that the loop vectorises.
    """
    first, last = column_range(part, lanes, half.shape[1])
    end = half.shape[1] - 1
    for x in range(max(first, 1), min(last, end)):
        left = _bilinear(half, valid, y, x, x - 1)
        right = _bilinear(half, valid, y, x, x + 1)
        out[y, 2 * x] = left * float32(own[y, 2 * x])
        out[y, 2 * x + 1] = right * float32(own[y, 2 * x + 1])
    for k in range(4):  # the first two columns and the last two
        x = min(k if k < 2 else 2 * end + k - 2, out.shape[1] - 1)
        if first <= x >> 1 < last:
            beside = min(max((x >> 1) - 1 + 2 * (x & 1), 0), end)
            out[y, x] = _bilinear(half, valid, y, x >> 1, beside) * float32(own[y, x])


@kernel()
def _to_bytes(cue: int, y: int, x: int, planes: DeviceArray, out: DeviceArray) -> None:
    """Round one value of a cue to a byte."""
    out[cue, y, x] = int32(planes[cue, y, x] * CUE_UNIT + 0.5)


@kernel()
def _repeat(y: int, x: int, quarter: DeviceArray, out: DeviceArray) -> None:
    """Copy to one pixel its value at a quarter of the resolution, from a plane with a margin of one."""
    out[y, x] = quarter[(y >> 2) + 1, (x >> 2) + 1]


def _slopes(scene: Scene, sigma: float, gain: float, out: DeviceArray) -> DeviceArray:
    """Return the slopes of colour after smoothing by `sigma`, and write their logarithms to `out`."""
    colours = colours_of(scene)
    is_sharp = sigma == 0 and len(colours.planes) <= MANY_BANDS  # more, which are layers, would be slow to compile
    slope = unsmoothed_gradient(colours) if is_sharp else magnitude(scene, structure_tensor(colours, sigma))
    scene.backend.launch(_write_log_slope, scene.shape, slope, gain, scene.valid, out)
    return slope


def _upsample(small: Scene, plane: DeviceArray, large: Scene, out: DeviceArray) -> None:
    """Interpolate a plane of the `small` scene to the `large` one, of twice the resolution, into `out`."""
    large.backend.launch_rows(_upsample_row, (large.shape[0], small.shape[1]), plane, small.valid, large.valid, out)


def add_cues(scene: Scene) -> DeviceArray:
    """Fill in the scene's planes of texture and its cues.

    Return the slope between neighbouring pixels.
    """
    backend = scene.backend
    planes = scene.planes
    slope = _slopes(scene, 0.0, 1.0, planes[FINE])
    half = _halved(scene)
    quarter = _halved(half)
    _slopes(half, _COARSE_SIGMA, _COARSE_GAIN, half.planes[COARSE])
    _upsample(half, half.planes[COARSE], scene, planes[COARSE])
    _slopes(quarter, _BROAD_SIGMA, _BROAD_GAIN, quarter.planes[BROAD])
    _upsample(quarter, quarter.planes[BROAD], half, half.planes[BROAD])
    _upsample(half, half.planes[BROAD], scene, planes[BROAD])
    scene.cues = backend.empty((CUES, *scene.shape), np.uint8)
    backend.launch(_to_bytes, scene.cues.shape, planes, scene.cues)
    # Regions have no use for the broad slope, so its plane goes to the texture around each pixel.
    around = next(smoothed(quarter, quarter.planes[:1], _AROUND_SIGMA))[0]
    backend.launch(_repeat, scene.shape, around, planes[AROUND])
    return slope

"""Gaussian smoothing and the multispectral gradient.

The kernels read padded planes, with no test for borders or nodata, so that they vectorise. Dividing the smoothed
values by the smoothed mask extends the image a pixel beyond its valid area, so nodata makes no gradient.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import column_range, device, for_bands, kernel, simd_range
from gpuseg.backend.maths import square
from gpuseg.imaging.scene import Scene

_VALUES_PER_LAUNCH = 1 << 22  # values that are smoothed in one launch, so that small planes share it
BANDS = (0,)  # see `for_bands`


class Tensor(NamedTuple):
    """The structure tensor J'J at each pixel, averaged over the bands, in squared units of value per pixel."""

    xx: DeviceArray
    xy: DeviceArray
    yy: DeviceArray


@kernel()
def pad(k: int, y: int, x: int, planes: DeviceArray, margin: int, out: DeviceArray) -> None:
    """Copy one value into an array that has a margin on every side."""
    out[k, y + margin, x + margin] = planes[k, y, x]


@kernel(is_stencil=True)
def _blur_rows(k: int, y: int, x: int, planes: DeviceArray, weights: tuple[float, ...], out: DeviceArray) -> None:
    """Convolve one value of a padded plane along its row."""
    total = 0.0
    for tap in range(len(weights)):
        total += weights[tap] * planes[k, y, x + tap]
    out[k, y, x] = total


@kernel(is_stencil=True)
def _blur_columns(
    k: int, y: int, x: int, planes: DeviceArray, weights: tuple[float, ...], divisor: DeviceArray, out: DeviceArray
) -> None:
    """Convolve one value along its column, and divide it by the blurred mask, `divisor`."""
    total = 0.0
    for tap in range(len(weights)):
        total += weights[tap] * planes[k, y + tap, x]
    out[k, y, x] = total / max(divisor[y, x], 1e-20)


@cache
def _weights(sigma: float) -> tuple[float, ...]:
    """Return a Gaussian kernel as a tuple, whose length the compiler knows.

    The floor keeps some weight on the next pixel at any sigma.
    """
    radius = max(2, math.ceil(3 * sigma - 0.5))
    weights = np.maximum(np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 0.01)) ** 2), 1e-6)
    return tuple((weights / weights.sum()).astype(np.float32))


def smoothed(scene: Scene, planes: DeviceArray, sigma: float) -> Iterator[DeviceArray]:
    """Yield the planes' Gaussian means over the valid pixels, a few planes at a time, in an array that is reused.

    They have a margin of one pixel.
    """
    backend = scene.backend
    weights = _weights(sigma)
    rows, cols = scene.shape
    margin = len(weights) // 2 + 1
    batch = min(max(_VALUES_PER_LAUNCH // (rows * cols), 1), len(planes))
    padded = backend.zeros((batch, rows + 2 * margin, cols + 2 * margin), np.float32)
    row_blurred = backend.empty((batch, rows + 2 * margin, cols + 2), np.float32)
    out, coverage = (backend.empty((count, rows + 2, cols + 2), np.float32) for count in (batch, 1))

    def blur(chosen_planes: DeviceArray, divisor: DeviceArray, result: DeviceArray) -> DeviceArray:
        backend.launch(pad, chosen_planes.shape, chosen_planes, margin, padded)
        backend.launch(_blur_rows, (len(chosen_planes), *row_blurred.shape[1:]), padded, weights, row_blurred)
        backend.launch(_blur_columns, (len(chosen_planes), *result.shape[1:]), row_blurred, weights, divisor, result)
        return result[: len(chosen_planes)]

    out[0] = 1
    blur(scene.valid[None], out[0], coverage)
    for first in range(0, len(planes), batch):
        yield blur(planes[first : first + batch], coverage[0], out)


@device
def _sobel(falling: float, rising: float, across: float, down: float) -> tuple[float, float]:
    """Return the derivatives along x and y, from the differences between a pixel's opposite neighbours."""
    return 0.25 * across + 0.125 * (falling + rising), 0.25 * down + 0.125 * (falling - rising)


@device
def derivatives(plane: DeviceArray, y: int, x: int) -> tuple[float, float]:
    """Return Sobel's derivatives along x and y at a pixel of a plane that has a margin of one."""
    falling = plane[y + 2, x + 2] - plane[y, x]
    rising = plane[y, x + 2] - plane[y + 2, x]
    return _sobel(falling, rising, plane[y + 1, x + 2] - plane[y + 1, x], plane[y + 2, x + 1] - plane[y, x + 1])


@kernel(grain=2)
def _add_bands(y: int, part: int, lanes: int, planes: DeviceArray, share: float, tensor: Tensor) -> None:
    """Add the products of some smoothed planes' derivatives to the tensor, for some columns of a row."""
    first, last = column_range(part, lanes, tensor.xx.shape[1])
    for band in range(planes.shape[0]):
        for x in simd_range(first, last):
            dx, dy = derivatives(planes[band], y, x)
            tensor.xx[y, x] += share * dx * dx
            tensor.xy[y, x] += share * dx * dy
            tensor.yy[y, x] += share * dy * dy


def structure_tensor(scene: Scene, sigma: float) -> Tensor:
    """Return the structure tensor of the scene after Gaussian smoothing."""
    tensor = Tensor(*(scene.backend.zeros(scene.shape, np.float32) for _ in range(3)))
    for planes in smoothed(scene, scene.planes, sigma):
        scene.backend.launch_rows(_add_bands, scene.shape, planes, 1 / len(scene.planes), tensor)
    return tensor


@device
def largest_eigenvalue(xx: float, xy: float, yy: float) -> float:
    """Return the larger eigenvalue of a 2 x 2 symmetric matrix.

    This is Eq. 13 of Chen et al. 2012, whose root should hold the difference of xx and yy, not their sum.
    """
    return 0.5 * (xx + yy + math.sqrt(square(xx - yy) + 4.0 * xy * xy))


@device
def step_to(plane: DeviceArray, valid: DeviceArray, y: int, x: int, dy: int, dx: int, otherwise: float) -> float:
    """Return a neighbour's value less the pixel's own, or `otherwise` for nodata and beyond the image."""
    if (0 <= y + dy < valid.shape[0]) & (0 <= x + dx < valid.shape[1]):
        step: float = plane[y + dy, x + dx] - plane[y, x]
        return step if valid[y + dy, x + dx] else otherwise
    return otherwise


@kernel(is_stencil=True)
def _unsmoothed_gradient(
    y: int, x: int, planes: DeviceArray, valid: DeviceArray, share: float, out: DeviceArray
) -> None:
    """Write one pixel's multispectral gradient magnitude.

    A missing neighbour is extrapolated from the others.
    """
    xx = 0.0
    xy = 0.0
    yy = 0.0
    for band in BANDS:
        plane = planes[band]
        up = step_to(plane, valid, y, x, -1, 0, 0.0)
        down = step_to(plane, valid, y, x, 1, 0, 0.0)
        left = step_to(plane, valid, y, x, 0, -1, 0.0)
        right = step_to(plane, valid, y, x, 0, 1, 0.0)
        falling = step_to(plane, valid, y, x, 1, 1, down + right) - step_to(plane, valid, y, x, -1, -1, up + left)
        rising = step_to(plane, valid, y, x, -1, 1, up + right) - step_to(plane, valid, y, x, 1, -1, down + left)
        dx, dy = _sobel(falling, rising, right - left, down - up)
        xx = xx + dx * dx
        xy = xy + dx * dy
        yy = yy + dy * dy
    out[y, x] = math.sqrt(largest_eigenvalue(share * xx, share * xy, share * yy)) if valid[y, x] else 0.0


def unsmoothed_gradient(scene: Scene) -> DeviceArray:
    """Return the `magnitude` of a few planes without smoothing, in one pass."""
    out = scene.backend.empty(scene.shape, np.float32)
    bands = len(scene.planes)
    scene.backend.launch(for_bands(_unsmoothed_gradient, bands), scene.shape, scene.planes, scene.valid, 1 / bands, out)
    return out


@kernel()
def _magnitude(y: int, x: int, tensor: Tensor, out: DeviceArray) -> None:
    """Write the root of one pixel's larger eigenvalue."""
    out[y, x] = math.sqrt(largest_eigenvalue(tensor.xx[y, x], tensor.xy[y, x], tensor.yy[y, x]))


def magnitude(scene: Scene, tensor: Tensor) -> DeviceArray:
    """Return each pixel's steepest change in any direction."""
    out = scene.backend.empty(scene.shape, np.float32)
    scene.backend.launch(_magnitude, scene.shape, tensor, out)
    return out

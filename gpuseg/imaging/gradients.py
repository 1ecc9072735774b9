"""Gaussian smoothing and the multispectral gradient.

The kernels read padded planes, with no test for borders or nodata, so that they vectorise. Dividing the smoothed
values by the smoothed mask extends the image a pixel beyond its valid area, so nodata makes no gradient.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuseg.backend.kernels import Array, device, kernel
from gpuseg.backend.maths import square
from gpuseg.imaging.scene import Scene


class Tensor(NamedTuple):
    """J'J, averaged over the bands, in squared units of value per pixel."""

    xx: Array
    xy: Array
    yy: Array


@kernel()
def pad(y: int, x: int, plane: Array, margin: int, out: Array) -> None:
    out[y + margin, x + margin] = plane[y, x]


@kernel()
def _blur_rows(y: int, x: int, plane: Array, weights: tuple[float, ...], out: Array) -> None:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * plane[y, x + k]
    out[y, x] = total


@kernel()
def _blur_columns(y: int, x: int, plane: Array, weights: tuple[float, ...], divisor: Array, out: Array) -> None:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * plane[y + k, x]
    out[y, x] = total / max(divisor[y, x], 1e-20)


def _weights(sigma: float) -> tuple[float, ...]:
    """A tuple, whose length the compiler knows. The floor keeps some weight on the next pixel at any sigma."""
    radius = max(2, math.ceil(3 * sigma - 0.5))
    weights = np.maximum(np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 0.01)) ** 2), 1e-6)
    return tuple((weights / weights.sum()).astype(np.float32))


def smoothed(scene: Scene, planes: Array, sigma: float) -> Iterator[Array]:
    """Each plane's Gaussian mean over the valid pixels, with a margin of one pixel. The array is reused."""
    backend, weights, (rows, cols) = scene.backend, _weights(sigma), scene.shape
    margin = len(weights) // 2 + 1
    padded = backend.zeros((rows + 2 * margin, cols + 2 * margin), np.float32)
    half = backend.empty((rows + 2 * margin, cols + 2), np.float32)
    out, coverage = backend.full((rows + 2, cols + 2), 1, np.float32), backend.empty((rows + 2, cols + 2), np.float32)
    for k in range(-1, len(planes)):
        backend.launch(pad, scene.shape, scene.valid if k < 0 else planes[k], margin, padded)
        backend.launch(_blur_rows, half.shape, padded, weights, half)
        backend.launch(_blur_columns, out.shape, half, weights, *((out, coverage) if k < 0 else (coverage, out)))
        if k >= 0:
            yield out


@device
def derivatives(plane: Array, y: int, x: int) -> tuple[float, float]:
    """Along x and y, by Sobel's stencil on a plane with a margin of one."""
    falling, rising = plane[y + 2, x + 2] - plane[y, x], plane[y, x + 2] - plane[y + 2, x]
    across, down = plane[y + 1, x + 2] - plane[y + 1, x], plane[y + 2, x + 1] - plane[y, x + 1]
    return 0.25 * across + 0.125 * (falling + rising), 0.25 * down + 0.125 * (falling - rising)


@kernel()
def _add_band(y: int, x: int, plane: Array, share: float, tensor: Tensor) -> None:
    dx, dy = derivatives(plane, y, x)
    tensor.xx[y, x] += share * dx * dx
    tensor.xy[y, x] += share * dx * dy
    tensor.yy[y, x] += share * dy * dy


def structure_tensor(scene: Scene, sigma: float) -> Tensor:
    tensor = Tensor(*(scene.backend.zeros(scene.shape, np.float32) for _ in range(3)))
    for plane in smoothed(scene, scene.planes, sigma):
        scene.backend.launch(_add_band, scene.shape, plane, 1 / len(scene.planes), tensor)
    return tensor


@device
def largest_eigenvalue(xx: float, xy: float, yy: float) -> float:
    """Chen et al. 2012, Eq. 13, whose root should hold the difference of xx and yy, not their sum."""
    return 0.5 * (xx + yy + math.sqrt(square(xx - yy) + 4.0 * xy * xy))


@kernel()
def _magnitude(y: int, x: int, tensor: Tensor, out: Array) -> None:
    out[y, x] = math.sqrt(largest_eigenvalue(tensor.xx[y, x], tensor.xy[y, x], tensor.yy[y, x]))


def magnitude(scene: Scene, tensor: Tensor) -> Array:
    """The steepest change in any direction."""
    out = scene.backend.empty(scene.shape, np.float32)
    scene.backend.launch(_magnitude, scene.shape, tensor, out)
    return out

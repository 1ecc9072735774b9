"""Canny's edge detector on any number of bands (Chen et al. 2012, Eq. 9-14)."""

import numpy as np

from gpuseg.backend.kernels import Array, device, int32, kernel
from gpuseg.imaging.gradients import Tensor, largest_eigenvalue, magnitude, structure_tensor
from gpuseg.imaging.labels import components
from gpuseg.imaging.scene import Scene, quantiles, sample_step

_ROUNDING = 4e-6  # slopes under this share of the values are float32 noise
_LEAST_HIGH = 2.55  # 1% of the stretch a pixel; in a plain scene the quantile would lie within the noise
_FAINTEST = 1e-6  # the strength of an edge point just at the low threshold


@device
def _between(slope: Array, y: int, x: int, dy: int, dx: int, along_x: bool, share: float) -> float:
    straight = slope[y, x + dx] if along_x else slope[y + dy, x]
    return straight + share * (slope[y + dy, x + dx] - straight)


@kernel()
def _keep_maxima(y: int, x: int, tensor: Tensor, slope: Array, valid: Array, floor: float, peaks: Array) -> None:
    """Launched on the image less its border. A pixel beside nodata is never an edge."""
    whole = 1
    for k in range(9):
        whole &= valid[y + k // 3, x + k % 3]
    xx = tensor.xx[y + 1, x + 1]
    xy = tensor.xy[y + 1, x + 1]
    yy = tensor.yy[y + 1, x + 1]
    # The eigenvector is (lambda - yy, xy) or (xy, lambda - xx). Taking the longer avoids Eq. 14's division by 0.
    share = abs(xy) / max(largest_eigenvalue(xx, xy, yy) - min(xx, yy), 1e-30)
    turn = 1 if xy >= 0.0 else -1
    here = slope[y + 1, x + 1]
    ahead = _between(slope, y + 1, x + 1, turn, 1, xx >= yy, share)
    behind = _between(slope, y + 1, x + 1, -turn, -1, xx >= yy, share)
    peaks[y + 1, x + 1] = (whole != 0) & (here > floor) & (here >= ahead) & (here > behind)


@kernel()
def _weak(y: int, x: int, slope: Array, peaks: Array, low: float, out: Array) -> None:
    out[y, x] = int32((peaks[y, x] != 0) & (slope[y, x] >= low))


@kernel()
def _mark_strong(y: int, x: int, slope: Array, chains: Array, high: float, strong: Array) -> None:
    if (chains[y, x] != 0) & (slope[y, x] >= high):
        strong[chains[y, x]] = 1


@kernel()
def _grade(y: int, x: int, slope: Array, chains: Array, strong: Array, low: float, high: float) -> None:
    grade = max((slope[y, x] - low) / (high - low), _FAINTEST) if slope[y, x] < high else 1.0
    slope[y, x] = grade if strong[chains[y, x]] else 0.0


def edge_strength(
    scene: Scene, sigma: float, high_quantile: float, low_ratio: float, thresholds: tuple[float, ...] | None = None
) -> Array:
    """e: 0 off the edges, rising from the low threshold to 1 at the high one."""
    backend = scene.backend
    (rows, cols) = scene.shape
    tensor = structure_tensor(scene, sigma)
    slope = magnitude(scene, tensor)
    peaks = backend.zeros(scene.shape, np.uint8)
    floor = _ROUNDING * (255.0 if scene.levels is None else float(np.abs(scene.levels).max()))
    backend.launch(_keep_maxima, (max(rows - 2, 0), max(cols - 2, 0)), tensor, slope, scene.valid, floor, peaks)
    del tensor

    def from_quantile() -> tuple[float, float]:
        step = sample_step(scene.n_valid // 4)  # about a quarter of the pixels are peaks
        high = quantiles(backend, slope.reshape(1, rows, cols), peaks & scene.ordinary, [high_quantile], step).item()
        high = max(high, _LEAST_HIGH * scene.stretched)
        return low_ratio * high, high

    low, high = thresholds or scene.statistic("edge thresholds", from_quantile)
    weak = backend.empty(scene.shape, np.int32)
    backend.launch(_weak, scene.shape, slope, peaks, low, weak)
    chains, count = components(backend, weak, diagonal=True)
    strong = backend.zeros(count + 1, np.uint8)
    backend.launch(_mark_strong, scene.shape, slope, chains, high, strong)
    backend.launch(_grade, scene.shape, slope, chains, strong, low, high)
    return slope

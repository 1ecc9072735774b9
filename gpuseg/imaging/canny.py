"""Canny's edge detector on any number of bands (Chen et al. 2012, Eq. 9-14)."""

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import device, float32, int32, kernel
from gpuseg.imaging.gradients import Tensor, largest_eigenvalue, magnitude, structure_tensor
from gpuseg.imaging.labels import components
from gpuseg.imaging.scene import Scene, quantiles, sample_step

_ROUNDING = 4e-6  # slopes under this share of the values are float32 noise
_MIN_HIGH_THRESHOLD = 2.55  # 1% of the stretch a pixel; in a plain scene the quantile would lie within the noise
_FAINTEST = 1e-6  # the strength of an edge point just at the low threshold


@device
def _interpolate(slope: DeviceArray, y: int, x: int, dy: int, dx: int, along_x: bool, share: float) -> float:
    """Interpolate the gradient magnitude between a pixel's straight and diagonal neighbours towards (dy, dx)."""
    straight = slope[y, x + dx] if along_x else slope[y + dy, x]
    return float32(straight + share * (slope[y + dy, x + dx] - straight))


@kernel()
def _keep_maxima(
    y: int, x: int, tensor: Tensor, slope: DeviceArray, valid: DeviceArray, floor: float, peaks: DeviceArray
) -> None:
    """Flag one pixel in `peaks` if its gradient magnitude, `slope`, is a maximum across the edge.

    This is non-maximum suppression, launched on the image less its border. A pixel beside nodata is never an edge.
    """
    all_valid = 1
    for k in range(9):
        all_valid &= valid[y + k // 3, x + k % 3]
    xx = tensor.xx[y + 1, x + 1]
    xy = tensor.xy[y + 1, x + 1]
    yy = tensor.yy[y + 1, x + 1]
    # The eigenvector is (lambda - yy, xy) or (xy, lambda - xx). Taking the longer avoids Eq. 14's division by 0.
    share = abs(xy) / max(largest_eigenvalue(xx, xy, yy) - min(xx, yy), 1e-30)
    dy = 1 if xy >= 0.0 else -1
    here = slope[y + 1, x + 1]
    ahead = _interpolate(slope, y + 1, x + 1, dy, 1, xx >= yy, share)
    behind = _interpolate(slope, y + 1, x + 1, -dy, -1, xx >= yy, share)
    peaks[y + 1, x + 1] = (all_valid != 0) & (here > floor) & (here >= ahead) & (here > behind)


@kernel()
def _flag_weak(y: int, x: int, slope: DeviceArray, peaks: DeviceArray, low: float, out: DeviceArray) -> None:
    """Flag one pixel if it is a maximum that reaches the low threshold."""
    out[y, x] = int32((peaks[y, x] != 0) & (slope[y, x] >= low))


@kernel()
def _mark_strong(y: int, x: int, slope: DeviceArray, chains: DeviceArray, high: float, strong: DeviceArray) -> None:
    """Flag one pixel's chain in `strong` if the pixel reaches the high threshold.

    `chains` labels the maxima.
    """
    if (chains[y, x] != 0) & (slope[y, x] >= high):
        strong[chains[y, x]] = 1


@kernel()
def _grade(
    y: int, x: int, slope: DeviceArray, chains: DeviceArray, strong: DeviceArray, low: float, high: float
) -> None:
    """Replace one pixel's gradient magnitude by its edge strength, which is 0 unless its chain is strong."""
    grade = max((slope[y, x] - low) / (high - low), _FAINTEST) if slope[y, x] < high else 1.0
    slope[y, x] = grade if strong[chains[y, x]] else 0.0


def edge_strength(
    scene: Scene, sigma: float, high_quantile: float, low_ratio: float, thresholds: tuple[float, ...] | None = None
) -> DeviceArray:
    """Return the paper's e for each pixel: 0 off the edges, and rising to 1 from the low threshold to the high one."""
    backend = scene.backend
    rows, cols = scene.shape
    tensor = structure_tensor(scene, sigma)
    slope = magnitude(scene, tensor)
    peaks = backend.zeros(scene.shape, np.uint8)
    floor = _ROUNDING * (255.0 if scene.levels is None else float(np.abs(scene.levels).max()))
    backend.launch(_keep_maxima, (max(rows - 2, 0), max(cols - 2, 0)), tensor, slope, scene.valid, floor, peaks)
    del tensor

    def from_quantile() -> tuple[float, float]:
        step = sample_step(scene.n_valid // 4)  # about a quarter of the pixels are peaks
        high = quantiles(backend, slope.reshape(1, rows, cols), peaks & scene.clear, [high_quantile], step).item()
        high = max(high, _MIN_HIGH_THRESHOLD * scene.stretched)
        return low_ratio * high, high

    low, high = thresholds or scene.statistic("edge thresholds", from_quantile)
    weak = backend.empty(scene.shape, np.int32)
    backend.launch(_flag_weak, scene.shape, slope, peaks, low, weak)
    chains, count = components(backend, weak, diagonal=True)
    strong = backend.zeros(count + 1, np.uint8)
    backend.launch(_mark_strong, scene.shape, slope, chains, high, strong)
    backend.launch(_grade, scene.shape, slope, chains, strong, low, high)
    return slope

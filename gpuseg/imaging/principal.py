"""Principal components of the bands."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.backend.kernels import Array, kernel
from gpuseg.imaging.filters import tamed
from gpuseg.imaging.scene import Scene, sample_step


@kernel()
def _project(k: int, y: int, x: int, planes: Array, axes: Array, out: Array) -> None:
    total = 0.0
    for band in range(planes.shape[0]):
        total += axes[k, band] * planes[band, y, x]
    out[k, y, x] = total


def principal_components(scene: Scene, count: int) -> Scene:
    """The scene on its first `count` axes, scaled so that a mean square over the bands keeps its size."""
    backend = scene.backend
    bands = len(scene.planes)
    if count >= bands:
        return scene

    def leading_axes() -> Any:
        step = sample_step(8 * scene.n_valid)  # a few thousand spectra fix the leading axes
        for lattice in slice(None, None, step), slice(None):
            valid = backend.to_host(scene.ordinary[lattice, lattice]) != 0
            if valid.sum() > 1:
                break
        sample = backend.to_host(tamed(scene, scene.planes)[:, lattice, lattice])[:, valid].astype(np.float64)
        sample -= sample.mean(axis=1, keepdims=True)
        axes = np.linalg.eigh(sample @ sample.T)[1][:, : -count - 1 : -1].T
        # Rounding hides the last bits, which can change with the number of BLAS threads.
        return np.ascontiguousarray((axes * np.sqrt(count / bands)).round(5), np.float32)

    out = backend.empty((count, *scene.shape), np.float32)
    backend.launch(_project, out.shape, scene.planes, backend.to_device(scene.statistic("axes", leading_axes)), out)
    return replace(scene, planes=out, bands=tuple(range(count)), rgb=())

"""Principal components of the bands."""

from dataclasses import replace

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.kernels import kernel
from gpuseg.imaging.filters import winsorize
from gpuseg.imaging.scene import Scene, sample_step


@kernel()
def _project(k: int, y: int, x: int, planes: DeviceArray, axes: DeviceArray, out: DeviceArray) -> None:
    """Write one pixel's coordinate on the k-th of the (components, bands) `axes`."""
    total = 0.0
    for band in range(planes.shape[0]):
        total += axes[k, band] * planes[band, y, x]
    out[k, y, x] = total


def principal_components(scene: Scene, count: int) -> Scene:
    """Return the scene on its first `count` axes, scaled so that a mean square over the bands is kept."""
    backend = scene.backend
    bands = len(scene.planes)
    if count >= bands:
        return scene

    def leading_axes() -> HostArray:
        step = sample_step(8 * scene.n_valid)  # a few thousand spectra fix the leading axes
        # Take every pixel if the lattice has too few.
        for lattice in slice(None, None, step), slice(None):
            valid = backend.to_host(scene.clear[lattice, lattice]) != 0
            if valid.sum() > 1:
                break
        sample = backend.to_host(winsorize(scene, scene.planes)[:, lattice, lattice])[:, valid].astype(np.float64)
        sample -= sample.mean(axis=1, keepdims=True)
        _, eigenvectors = np.linalg.eigh(sample @ sample.T)  # by rising eigenvalue
        axes = eigenvectors[:, ::-1][:, :count].T
        # Rounding hides the last bits, which can change with the number of BLAS threads.
        return np.ascontiguousarray((axes * np.sqrt(count / bands)).round(5), np.float32)

    out = backend.empty((count, *scene.shape), np.float32)
    backend.launch(_project, out.shape, scene.planes, backend.to_device(scene.statistic("axes", leading_axes)), out)
    return replace(scene, planes=out, bands=tuple(range(count)), rgb=())

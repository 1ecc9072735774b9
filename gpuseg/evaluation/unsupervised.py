"""How uniform objects are inside, and how unlike their neighbours. Lower is better for every measure."""

from collections.abc import Sequence

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.runs import find_runs
from gpuseg.merging.edges import between_labels
from gpuseg.merging.homogeneity import Homogeneity, of_statistics
from gpuseg.objects import moments


def homogeneity(backend: Backend, labels: Labels, values: Array) -> Homogeneity:
    found = moments.measure(backend, labels.image, find_runs(backend, *labels), values)
    pixels, means, spreads = map(backend.to_device, (found.pixels, found.mean, found.spread))
    return of_statistics(backend, pixels, means, spreads, between_labels(backend, *labels))


def measures(found: Homogeneity, scales: Sequence[float]) -> dict[str, float]:
    """Means over the bands that vary. `scales` turn stored values into the data's units."""
    varies, (relative, morans_i) = found.image_variance > 0, found.terms()
    return {
        "variance": float((found.variance * np.square(scales))[varies].mean()) if varies.any() else 0.0,
        "relative_variance": relative,
        "morans_i": morans_i,
        "f_vi": (relative + morans_i) / 2,
        "global_score": relative + (morans_i + 1) / 2,
    }

"""How uniform objects are inside, and how unlike their neighbours. Lower is better for every measure."""

from collections.abc import Sequence

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.merging import edges as edge_list
from gpuseg.merging.homogeneity import Homogeneity, of_statistics
from gpuseg.objects.zonal_statistics import ZonalStatistics


def homogeneity(backend: Backend, zonal: ZonalStatistics) -> Homogeneity:
    """Return the homogeneity of objects, from their zonal statistics."""
    moments = zonal.moments
    pairs = np.searchsorted(zonal.ids, zonal.contacts[zonal.contacts[:, 0] < zonal.contacts[:, 1]])
    first, second = np.ascontiguousarray(pairs.T, np.int32)
    edges = edge_list.allocate(backend, 0, weighted=False)._replace(
        first=backend.to_device(first), second=backend.to_device(second)
    )
    # Where a band has gaps, what was seen of an object stands for all of it, and the scene's mean for what was not.
    overall = (moments.mean * moments.counts).sum(axis=0) / np.maximum(moments.counts.sum(axis=0), 1)
    means = np.where(moments.counts > 0, moments.mean, overall)
    spreads = moments.spread * (moments.pixels[:, None] / np.maximum(moments.counts, 1))
    upload = backend.to_device
    return of_statistics(backend, upload(moments.pixels), upload(means), upload(spreads), edges)


def measures(terms: Homogeneity, scales: Sequence[float]) -> dict[str, float]:
    """Return the unsupervised measures, as means over the bands that vary.

    `scales` convert to the data's units.
    """
    varies = terms.image_variance > 0
    relative, morans_i = terms.terms()
    return {
        "variance": float((terms.variance * np.square(scales))[varies].mean()) if varies.any() else 0.0,
        "relative_variance": relative,
        "morans_i": morans_i,
        "f_vi": (relative + morans_i) / 2,
        "global_score": relative + (morans_i + 1) / 2,
    }

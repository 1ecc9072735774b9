"""How uniform objects are inside, and how unlike their neighbours. Lower is better for every measure."""

from collections.abc import Sequence

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.merging import edges as edge_list
from gpuseg.merging.homogeneity import Homogeneity, of_statistics
from gpuseg.objects.tallies import Tally


def homogeneity(backend: Backend, tally: Tally) -> Homogeneity:
    found = tally.moments
    pairs = np.searchsorted(tally.ids, tally.contacts[tally.contacts[:, 0] < tally.contacts[:, 1]])
    first, second = np.ascontiguousarray(pairs.T, np.int32)
    edges = edge_list.allocate(backend, 0, weighted=False)._replace(
        first=backend.to_device(first), second=backend.to_device(second)
    )
    # Where a band has gaps, what was seen of an object stands for all of it, and the scene's mean for what was not.
    overall = (found.mean * found.counts).sum(axis=0) / np.maximum(found.counts.sum(axis=0), 1)
    means = np.where(found.counts > 0, found.mean, overall)
    spreads = found.spread * (found.pixels[:, None] / np.maximum(found.counts, 1))
    sizes, means, spreads = map(backend.to_device, (found.pixels, means, spreads))
    return of_statistics(backend, sizes, means, spreads, edges)


def measures(found: Homogeneity, scales: Sequence[float]) -> dict[str, float]:
    """Means over the bands that vary. `scales` turn stored values into the data's units."""
    varies = found.image_variance > 0
    (relative, morans_i) = found.terms()
    return {
        "variance": float((found.variance * np.square(scales))[varies].mean()) if varies.any() else 0.0,
        "relative_variance": relative,
        "morans_i": morans_i,
        "f_vi": (relative + morans_i) / 2,
        "global_score": relative + (morans_i + 1) / 2,
    }

"""How uniform objects are inside, and how unlike their neighbours. Lower is better for every measure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.runs import find_runs
from gpuseg.objects import moments
from gpuseg.objects.collection import neighbour_pairs


class Homogeneity(NamedTuple):
    """One value a band."""

    variance: Any  # within objects, weighted by area
    image_variance: Any
    morans_i: Any  # of the objects' means, with weight 1 between neighbours


def homogeneity(backend: Backend, labels: Labels, values: Array) -> Homogeneity:
    found = moments.measure(backend, labels.image, find_runs(backend, *labels), values)
    pixels = found.pixels[:, None]
    within = found.spread.sum(axis=0) / pixels.sum()
    between = (pixels * (found.mean - (pixels * found.mean).sum(axis=0) / pixels.sum()) ** 2).sum(axis=0) / pixels.sum()
    first, second = neighbour_pairs(backend, labels)
    order = np.argsort(first.astype(np.int64) * labels.total + second)  # float sums need a fixed order
    centred = (found.mean - found.mean.mean(axis=0)).T
    products = np.array([(band[first[order]] * band[second[order]]).sum() for band in centred])
    scatter = len(first) * (centred**2).sum(axis=1)
    morans_i = np.divide(labels.total * products, scatter, np.zeros(len(products)), where=scatter > 0)
    return Homogeneity(within, within + between, morans_i)


def measures(found: Homogeneity, scales: Sequence[float]) -> dict[str, float]:
    """Means over the bands that vary. `scales` turn stored values into the data's units."""
    varies = found.image_variance > 0
    if not varies.any():
        return {"variance": 0.0, "relative_variance": 0.0, "morans_i": 0.0, "f_vi": 0.0, "global_score": 0.5}
    relative = float((found.variance[varies] / found.image_variance[varies]).mean())
    morans_i = float(found.morans_i[varies].mean())
    return {
        "variance": float((found.variance * np.square(scales))[varies].mean()),
        "relative_variance": relative,
        "morans_i": morans_i,
        "f_vi": (relative + morans_i) / 2,
        "global_score": relative + (morans_i + 1) / 2,
    }


def ranked_scores(candidates: Sequence[Homogeneity]) -> Any:
    """Johnson and Xie's Global Score: both terms scaled to 0-1 over these candidates, band by band."""
    terms = np.array([(found.variance, found.morans_i) for found in candidates])
    low, span = terms.min(axis=0), np.ptp(terms, axis=0)
    return np.divide(terms - low, span, np.zeros(terms.shape), where=span > 0).sum(axis=1).mean(axis=1)

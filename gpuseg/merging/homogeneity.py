"""How uniform regions are inside, and how like their neighbours: the two terms of the Global Score."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import SIZE


class Homogeneity(NamedTuple):
    """One value a band."""

    variance: Any  # within objects, weighted by area
    image_variance: Any
    morans_i: Any  # of the objects' means, with weight 1 between neighbours


def of_statistics(pixels: Any, means: Any, spreads: Any, first: Any, second: Any) -> Homogeneity:
    """From host arrays: a row for each object, and the two ends of each edge."""
    shares, means = pixels[:, None] / pixels.sum(dtype=float), means.astype(float)
    within = spreads.sum(axis=0, dtype=float) / pixels.sum(dtype=float)
    shifted = means - means[0]  # so that equal means give exactly 0
    between = (shares * (shifted - (shares * shifted).sum(axis=0)) ** 2).sum(axis=0)
    first, second = np.divmod(np.sort(first.astype(np.int64) * len(pixels) + second), len(pixels))  # a fixed order
    centred = np.ascontiguousarray((shifted - shifted.mean(axis=0)).T)
    products = np.array([(band[first] * band[second]).sum() for band in centred])
    scatter = len(first) * (centred**2).sum(axis=1)
    morans_i = np.divide(len(pixels) * products, scatter, np.zeros(len(products)), where=scatter > 0)
    return Homogeneity(within, within + between, morans_i)


def of_graph(graph: RegionGraph) -> Homogeneity:
    geometry, means, spreads = graph.regions
    return of_statistics(*map(graph.backend.to_host, (geometry[:, SIZE], means, spreads, *graph.edges[:2])))


def ranked_scores(candidates: Sequence[Homogeneity]) -> Any:
    """Johnson and Xie's Global Score: both terms scaled to 0-1 over these candidates, band by band. Low is good."""
    terms = np.array([(found.variance, found.morans_i) for found in candidates])
    low, span = terms.min(axis=0), np.ptp(terms, axis=0)
    return np.divide(terms - low, span, np.zeros(terms.shape), where=span > 0).sum(axis=1).mean(axis=1)

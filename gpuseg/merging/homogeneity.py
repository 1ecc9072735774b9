"""How uniform regions are inside, and how like their neighbours: the two terms of the Global Score."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, float64, int64, kernel
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import SIZE

_BLOCK = 2048
_UNIT = 1 << 26  # edges lie in any order, so their products are summed as integers


class Homogeneity(NamedTuple):
    """One value a band."""

    variance: Any  # within objects, weighted by area
    image_variance: Any
    morans_i: Any  # of the objects' means, with weight 1 between neighbours


@kernel(uses_float64=True, grain=8)
def _sum_regions(band: int, block: int, pixels: Array, means: Array, spreads: Array, sums: Array) -> None:
    area = within = weighted = weighted_squares = plain = squares = float64(0)
    for r in range(block * _BLOCK, min((block + 1) * _BLOCK, means.shape[0])):
        n, value = float64(pixels[r]), float64(means[r, band]) - means[0, band]  # equal means give exactly 0
        area, within, plain, squares = area + n, within + spreads[r, band], plain + value, squares + value * value
        weighted, weighted_squares = weighted + n * value, weighted_squares + n * value * value
    for k, total in enumerate((area, within, weighted, weighted_squares, plain, squares)):
        sums[k, band, block] = total


@kernel(uses_float64=True, grain=8)
def _sum_edges(band: int, block: int, edges: Edges, means: Array, centre: Array, scale: Array, sums: Array) -> None:
    total, middle = 0, means[0, band] + centre[band]
    for e in range(block * _BLOCK, min((block + 1) * _BLOCK, edges.first.shape[0])):
        total += int64((means[edges.first[e], band] - middle) * (means[edges.second[e], band] - middle) * scale[band])
    sums[band, block] = total


def of_statistics(backend: Backend, pixels: Array, means: Array, spreads: Array, edges: Edges) -> Homogeneity:
    count, bands = means.shape
    sums = backend.empty((6, bands, -(-count // _BLOCK)), np.float64)
    backend.launch(_sum_regions, sums.shape[1:], pixels, means, spreads, sums)
    area, within, weighted, weighted_squares, plain, squares = backend.to_host(sums).sum(axis=2)
    area, centre = np.maximum(area, 1), plain / max(count, 1)
    scatter = squares / max(count, 1) - centre**2
    scale = np.divide(_UNIT, scatter, np.zeros(bands), where=scatter > 1e-200)
    products = backend.empty((bands, -(-len(edges.first) // _BLOCK)), np.int64)
    backend.launch(
        _sum_edges, products.shape, edges, means, backend.to_device(centre), backend.to_device(scale), products
    )
    morans_i = backend.to_host(products).sum(axis=1) / _UNIT / max(len(edges.first), 1)
    return Homogeneity(within / area, (within + weighted_squares) / area - (weighted / area) ** 2, morans_i)


def of_graph(graph: RegionGraph) -> Homogeneity:
    geometry, means, spreads = graph.regions
    return of_statistics(graph.backend, geometry[:, SIZE].copy(), means, spreads, graph.edges)


def ranked_scores(candidates: Sequence[Homogeneity]) -> Any:
    """Johnson and Xie's Global Score: both terms scaled to 0-1 over these candidates, band by band. Low is good."""
    terms = np.array([(found.variance, found.morans_i) for found in candidates])
    low, span = terms.min(axis=0), np.ptp(terms, axis=0)
    return np.divide(terms - low, span, np.zeros(terms.shape), where=span > 0).sum(axis=1).mean(axis=1)

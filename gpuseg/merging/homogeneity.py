"""How uniform regions are inside, and how like their neighbours: the two terms of the Global Score."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_add, float32, float64, int64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.scene import Scene
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import SIZE

_BLOCK = 2048
_HOT = 4 * 255.0
_UNIT = 1 << 26  # edges lie in any order, so their products are summed as integers


class Homogeneity(NamedTuple):
    """One value a band."""

    variance: Any  # within objects, weighted by area
    image_variance: Any
    morans_i: Any  # of the objects' means, with weight 1 between neighbours


@kernel(uses_float64=True, grain=8)
def _sum_regions(band: int, block: int, pixels: Array, means: Array, spreads: Array, sums: Array) -> None:
    area = within = weighted = weighted_squares = plain = squares = count = float64(0)
    for r in range(block * _BLOCK, min((block + 1) * _BLOCK, means.shape[0])):
        n, value = float64(pixels[r]), float64(means[r, band]) - means[0, band]  # equal means give exactly 0
        if n > 0:
            area, within, plain, squares = area + n, within + spreads[r, band], plain + value, squares + value * value
            weighted, weighted_squares, count = weighted + n * value, weighted_squares + n * value * value, count + 1
    for k, total in enumerate((area, within, weighted, weighted_squares, plain, squares, count)):
        sums[k, band, block] = total


@kernel(uses_float64=True, grain=8)
def _sum_edges(
    band: int, block: int, edges: Edges, pixels: Array, means: Array, centre: Array, scale: Array, sums: Array
) -> None:
    total, count, middle = 0, 0, means[0, band] + centre[band]
    for e in range(block * _BLOCK, min((block + 1) * _BLOCK, edges.first.shape[0])):
        a, b = edges.first[e], edges.second[e]
        if min(pixels[a], pixels[b]) > 0:
            total, count = total + int64((means[a, band] - middle) * (means[b, band] - middle) * scale[band]), count + 1
    sums[0, band, block], sums[1, band, block] = total, count


def of_statistics(backend: Backend, pixels: Array, means: Array, spreads: Array, edges: Edges) -> Homogeneity:
    """Regions whose `pixels` are 0 do not count."""
    regions, bands = means.shape
    sums = backend.empty((7, bands, -(-regions // _BLOCK)), np.float64)
    backend.launch(_sum_regions, sums.shape[1:], pixels, means, spreads, sums)
    area, within, weighted, weighted_squares, plain, squares, count = backend.to_host(sums).sum(axis=2)
    area, centre = np.maximum(area, 1), plain / np.maximum(count, 1)
    scatter = squares / np.maximum(count, 1) - centre**2
    scale = np.divide(_UNIT, scatter, np.zeros(bands), where=scatter > 1e-200)
    sums = backend.empty((2, bands, -(-len(edges.first) // _BLOCK)), np.int64)
    backend.launch(_sum_edges, sums.shape[1:], edges, pixels, means, *map(backend.to_device, (centre, scale)), sums)
    products, pairs = backend.to_host(sums).sum(axis=2)
    morans_i = products / _UNIT / np.maximum(pairs, 1)
    return Homogeneity(within / area, (within + weighted_squares) / area - (weighted / area) ** 2, morans_i)


@kernel()
def _count_intruders(
    y: int, x: int, labels: Array, ordinary: Array, planes: Array, limit: float, counts: Array
) -> None:
    """One hot pixel holds more variance than its whole region, so it counts for all of that."""
    is_hot = False
    for band in range(planes.shape[0]):
        is_hot |= abs(planes[band, y, x]) > limit
    if labels[y, x] and (is_hot or not ordinary[y, x]):
        atomic_add(counts, labels[y, x] - 1, 1 << 30 if is_hot else 1)


@kernel()
def _ordinary_sizes(r: int, geometry: Array, others: Array, out: Array) -> None:
    out[r] = geometry[r, SIZE] if float32(others[r]) < 0.25 * geometry[r, SIZE] else 0.0


def of_graph(graph: RegionGraph, scene: Scene) -> Homogeneity:
    """Over the regions that lie mostly on ordinary ground, and hold no hot pixel."""
    backend, (geometry, means, spreads) = graph.backend, graph.regions
    others, pixels = backend.zeros(len(graph), np.int64), backend.empty(len(graph), np.float32)
    limit = _HOT if scene.stretched else INFINITY
    backend.launch(_count_intruders, scene.shape, graph.labels().image, scene.ordinary, scene.planes, limit, others)
    backend.launch(_ordinary_sizes, len(graph), geometry, others, pixels)
    return of_statistics(backend, pixels, means, spreads, graph.edges)


def ranked_scores(candidates: Sequence[Homogeneity]) -> Any:
    """Johnson and Xie's Global Score: both terms scaled to 0-1 over these candidates, band by band. Low is good."""
    terms = np.array([(found.variance, found.morans_i) for found in candidates])
    low, span = terms.min(axis=0), np.ptp(terms, axis=0)
    return np.divide(terms - low, span, np.zeros(terms.shape), where=span > 0).sum(axis=1).mean(axis=1)

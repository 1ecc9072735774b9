"""How uniform regions are inside, and how like their neighbours: the two terms of the Global Score."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, float32, float64, int64, kernel
from gpuseg.backend.maths import ceil_div
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.stretch import OUTERMOST
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import SIZE

if TYPE_CHECKING:
    from gpuseg.imaging.labels import Labels


_BLOCK = 2048  # regions or edges that one thread sums, in a fixed order
_MOST_OUTLIERS = 0.5  # of a region that counts; at less, a cloud nearby would change which bright roofs do
_UNIT = 1 << 26  # edges lie in any order, so their products are summed as integers


class Homogeneity(NamedTuple):
    """The terms of the Global Score, with one value for each band."""

    variance: HostArray  # within objects, weighted by area
    image_variance: HostArray
    morans_i: HostArray  # of the objects' means, with weight 1 between neighbours
    objects: int  # that count
    pixels: int  # of those

    def terms(self) -> tuple[float, float]:
        """Return the variance over the image's, and Moran's I, as means over the bands that vary."""
        varies = self.image_variance > 0
        if not varies.any():
            return 0.0, 0.0
        return float((self.variance[varies] / self.image_variance[varies]).mean()), float(self.morans_i[varies].mean())


@kernel(uses_float64=True, grain=8)
def _sum_regions(
    band: int, block: int, pixels: DeviceArray, means: DeviceArray, spreads: DeviceArray, sums: DeviceArray
) -> None:
    """Write seven sums over one block of regions in one band.

    Means are taken relative to the first region's.
    """
    area = within = weighted = weighted_squares = plain = squares = count = float64(0)
    for r in range(block * _BLOCK, min((block + 1) * _BLOCK, means.shape[0])):
        n = float64(pixels[r])
        value = float64(means[r, band]) - means[0, band]  # equal means give exactly 0
        if n > 0:
            area = area + n
            within = within + spreads[r, band]
            plain = plain + value
            squares = squares + value * value
            weighted = weighted + n * value
            weighted_squares = weighted_squares + n * value * value
            count = count + 1
    for k, total in enumerate((area, within, weighted, weighted_squares, plain, squares, count)):
        sums[k, band, block] = total


@kernel(uses_float64=True, grain=8)
def _sum_edges(
    band: int,
    block: int,
    edges: Edges,
    pixels: DeviceArray,
    means: DeviceArray,
    centre: DeviceArray,
    scale: DeviceArray,
    sums: DeviceArray,
) -> None:
    """Sum the products of neighbours' deviations from the mean, and count them, for one block of edges in one band."""
    total = 0
    count = 0
    middle = means[0, band] + centre[band]
    for e in range(block * _BLOCK, min((block + 1) * _BLOCK, edges.first.shape[0])):
        a = edges.first[e]
        b = edges.second[e]
        if min(pixels[a], pixels[b]) > 0:
            total = total + int64((means[a, band] - middle) * (means[b, band] - middle) * scale[band])
            count = count + 1
    sums[0, band, block] = total
    sums[1, band, block] = count


def of_statistics(
    backend: Backend, pixels: DeviceArray, means: DeviceArray, spreads: DeviceArray, edges: Edges
) -> Homogeneity:
    """Return the homogeneity of regions with these sizes and moments.

    Those whose `pixels` are 0 do not count.
    """
    regions, bands = means.shape
    sums = backend.empty((7, bands, ceil_div(regions, _BLOCK)), np.float64)
    backend.launch(_sum_regions, sums.shape[1:], pixels, means, spreads, sums)
    area, within, weighted, weighted_squares, plain, squares, count = backend.to_host(sums).sum(axis=2)
    area = np.maximum(area, 1)
    centre = plain / np.maximum(count, 1)
    scatter = squares / np.maximum(count, 1) - centre**2
    scale = np.divide(_UNIT, scatter, np.zeros(bands), where=scatter > 1e-200)
    sums = backend.empty((2, bands, ceil_div(len(edges.first), _BLOCK)), np.int64)
    backend.launch(_sum_edges, sums.shape[1:], edges, pixels, means, *map(backend.to_device, (centre, scale)), sums)
    products, pairs = backend.to_host(sums).sum(axis=2)
    morans_i = products / _UNIT / np.maximum(pairs, 1)
    image_variance = (within + weighted_squares) / area - (weighted / area) ** 2
    return Homogeneity(within / area, image_variance, morans_i, int(count.max(initial=0)), int(area.max(initial=0)))


@kernel()
def _count_outliers(y: int, x: int, labels: DeviceArray, clear: DeviceArray, counts: DeviceArray) -> None:
    """Count one pixel for its region if it is an outlier."""
    if labels[y, x] and not clear[y, x]:
        atomic_add(counts, labels[y, x] - 1, 1)


def count_outliers(scene: Scene, labels: Labels) -> DeviceArray:
    """Return each region's number of pixels that are not clear."""
    counts = scene.backend.zeros(labels.total, np.int64)
    scene.backend.launch(_count_outliers, scene.shape, labels.image, scene.clear, counts)
    return counts


@kernel()
def _counted_sizes(
    r: int,
    geometry: DeviceArray,
    spreads: DeviceArray,
    outlier_counts: DeviceArray,
    least_variance: float,
    out: DeviceArray,
) -> None:
    """Write one region's size, or 0 if it is tiny, mostly outliers, or varies less than `least_variance`."""
    size = geometry[r, SIZE]
    spread = 0.0
    for band in range(spreads.shape[1]):
        spread += spreads[r, band]
    is_clear = float32(outlier_counts[r]) < _MOST_OUTLIERS * size
    varies = spread >= least_variance * size * float32(spreads.shape[1])
    out[r] = size if size >= float32(OUTERMOST) and is_clear and varies else 0.0


def of_graph(graph: RegionGraph, outlier_counts: DeviceArray, least_variance: float) -> Homogeneity:
    """Return the homogeneity of a graph's regions that are mostly clear, and vary at least so much.

    Tiny ones do not count, since one of extreme colour could sway Moran's I.
    """
    backend = graph.backend
    geometry, means, spreads = graph.regions
    pixels = backend.empty(len(graph), np.float32)
    backend.launch(_counted_sizes, len(graph), geometry, spreads, outlier_counts, least_variance, pixels)
    return of_statistics(backend, pixels, means, spreads, graph.edges)

"""The parents of objects in a merge tree that is grown on the objects themselves, whichever tool made them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device
from gpuseg.imaging.labels import Labels
from gpuseg.merging.criterion import Criterion, NoParameters
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import GEOMETRY_COLUMNS, SIZE, Regions, size, size_factor, squared_distance
from gpuseg.merging.rounds import merge_mutual_picks


@device
def _contrast(regions: Regions, a: int, b: int, length: float, weight: float, parameters: NoParameters) -> float:
    """Return the mean step across a border plus the distance of the colours.

    It is raised a little where the border is short for the regions' size, by the eighth root of that ratio.
    """
    shortness = size_factor(size(regions, a), size(regions, b)) / (length * length)
    return (weight / length + math.sqrt(squared_distance(regions, a, b))) * math.sqrt(math.sqrt(math.sqrt(shortness)))


def parents_after(
    backend: Backend, rounds: Sequence[int], area: HostArray, colours: HostArray, borders: Edges
) -> Iterator[Labels]:
    """Merge the objects in rounds of mutual picks, and yield their parents, on the host, after each of these rounds."""
    geometry = np.zeros((len(area), GEOMETRY_COLUMNS), np.float32)
    geometry[:, SIZE] = area
    regions = Regions(geometry, colours.astype(np.float32), np.empty((len(area), 0), np.float32))
    edges = Edges(*(array.copy() for array in borders))
    leaves = backend.arange(len(area)) + 1
    graph = RegionGraph(backend, leaves, backend.upload(regions), backend.upload(edges), Criterion(_contrast))
    for number in range(1, rounds[-1] + 1):
        merge_mutual_picks(graph)
        if number in rounds:
            yield Labels(backend.to_host(graph.labels().image), len(graph))

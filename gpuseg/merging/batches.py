"""Join several graphs into one batch, so that they share their launches and waits. See `rules`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.imaging.labels import Labels, relabel
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import Regions


def are_alike(one: RegionGraph, other: RegionGraph) -> bool:
    """Return whether two graphs can be members of one batch."""

    def layout(graph: RegionGraph) -> tuple[object, ...]:
        is_weighted = len(graph.edges.weight) > 0
        return graph.backend.name, graph.regions.means.shape[1], graph.edges.sums.shape[1], is_weighted

    return layout(one) == layout(other) and one.criterion == other.criterion


def _union(graphs: Sequence[RegionGraph]) -> RegionGraph:
    """Return the disjoint union of the graphs, with their regions numbered one after the other."""
    backend = graphs[0].backend
    ends = list(accumulate(map(len, graphs)))
    regions = Regions(*map(backend.concatenate, zip(*(graph.regions for graph in graphs))))
    edges = Edges(*map(backend.concatenate, zip(*(graph.edges for graph in graphs))))
    first_edge = 0
    for graph, end in zip(graphs, ends):
        last_edge = first_edge + len(graph.edges.first)
        for side in edges.first[first_edge:last_edge], edges.second[first_edge:last_edge]:
            side += end - len(graph)
        first_edge = last_edge
    union = RegionGraph(backend, backend.arange(ends[-1]) + 1, regions, edges, graphs[0].criterion)
    union.ends = ends
    union.has_frozen = [graph.has_frozen[0] for graph in graphs]
    if any(union.has_frozen):
        flags = [graph.frozen if len(graph.frozen) else backend.zeros(len(graph), np.uint8) for graph in graphs]
        union.frozen = backend.concatenate(flags)
    return union


@dataclass(frozen=True)
class GraphBatch:
    """One `graph` to merge in place of several, and the way back to each member's leaves."""

    graph: RegionGraph
    leaves: list[range]  # each member's among the graph's
    images: Sequence[DeviceArray] = ()  # for each member, the labels of those leaves from 1, if they stand for pixels

    @classmethod
    def of(cls, graphs: Sequence[RegionGraph]) -> "GraphBatch":
        """Join graphs that `are_alike`. They are used up."""
        if len(graphs) == 1:
            return cls(graphs[0], graphs[0].members)
        union = _union(graphs)
        return cls(union, union.members, [graph.labels().image for graph in graphs])

    def labels(self, cut: Labels | None = None) -> list[Labels]:
        """Return each member's labels, from 1: those of the graph now, or of a cut of the graph's tree."""
        cut = self.graph.labels() if cut is None else cut
        if len(self.leaves) == 1:
            return [cut]
        backend = self.graph.backend
        table = backend.to_host(cut.image)
        results = []
        before = 0
        for k, leaves in enumerate(self.leaves):
            own = table[leaves.start : leaves.stop] - np.int32(before)
            count = int(own.max(initial=0))
            own = backend.to_device(own)
            results.append(Labels(relabel(backend, self.images[k], own) if self.images else own, count))
            before += count
        return results

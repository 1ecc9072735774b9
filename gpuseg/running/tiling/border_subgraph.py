"""The border subgraph: the part of a node's graph that is still open, as host arrays that can be stored and joined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.errors import TooLargeError
from gpuseg.merging.edges import Edges
from gpuseg.merging.regions import Regions
from gpuseg.merging.veto import WINDOW, VetoTotals
from gpuseg.objects.zonal_statistics import rows_of, stacked

_MAX_EDGES = 1 << 29  # in one join, so that the slots of their hash table have 32-bit indices


class SeamEdges(NamedTuple):
    """The pixel edges on a node's border that have a valid pixel beyond.

    The neighbouring node holds each one's twin.
    """

    region: HostArray
    pixel: HostArray  # flat index in the scene
    key: HostArray  # shared with the twin
    weight: HostArray
    sums: HostArray  # as in Edges
    inside: HostArray  # whether the method's first regions, made with a margin, had both pixels in one


class WaitingPoints(NamedTuple):
    """The veto's points that are still waiting. A window's cell is a region, or -1 - pixel beyond the border."""

    cells: HostArray
    weight: HostArray


NO_POINTS = WaitingPoints(np.empty((0, WINDOW), np.int64), np.empty(0, np.int64))


class BorderSubgraph(NamedTuple):
    """The regions that a later merge may still touch, with their edges, and what lies on the node's border."""

    regions: Regions  # boxes in the scene's coordinates
    totals: VetoTotals
    edges: Edges
    seam: SeamEdges
    points: WaitingPoints


def renumbered(cells: HostArray, table: HostArray) -> HostArray:
    """Return the cells of waiting points with their regions renumbered by a table."""
    return np.where(cells < 0, cells, table[cells.clip(0)]) if len(cells) else cells


def with_neighbours(flags: HostArray, edges: Edges) -> HostArray:
    """Return flags on the flagged regions and on their neighbours."""
    first = to_numpy(edges.first)
    second = to_numpy(edges.second)
    grown = flags.copy()
    grown[first[flags[second]]] = True
    grown[second[flags[first]]] = True
    return grown


def keeping(whole: BorderSubgraph, keep: HostArray) -> BorderSubgraph:
    """Return the subgraph of the flagged regions.

    A point beside a dropped one can never be inside an object, and goes.
    """
    number = np.cumsum(keep, dtype=np.int32) - 1
    edges = rows_of(whole.edges, keep[to_numpy(whole.edges.first)] & keep[to_numpy(whole.edges.second)])
    points = rows_of(whole.points, np.asarray(renumbered(whole.points.cells, keep).all(axis=1)))
    return BorderSubgraph(
        rows_of(whole.regions, keep),
        rows_of(whole.totals, keep),
        edges._replace(first=number[to_numpy(edges.first)], second=number[to_numpy(edges.second)]),
        whole.seam._replace(region=number[whole.seam.region]),
        points._replace(cells=renumbered(points.cells, number)),
    )


def shifted(edges: Edges, step: int) -> Edges:
    """Return the edges with this added to each region's number."""
    return edges._replace(first=edges.first + step, second=edges.second + step)


def end_to_end(parts: Sequence[BorderSubgraph]) -> BorderSubgraph:
    """Return one subgraph with the regions of all, numbered in turn. Its arrays are new ones."""
    moved = []
    start = 0
    for part in parts:
        cells = np.where(part.points.cells >= 0, part.points.cells + start, part.points.cells)
        seam = part.seam._replace(region=part.seam.region + start)
        moved.append(
            part._replace(edges=shifted(part.edges, start), seam=seam, points=part.points._replace(cells=cells))
        )
        start += len(part.regions.geometry)
    return stacked(moved)


def joined(parts: Sequence[BorderSubgraph], weighted: bool) -> tuple[BorderSubgraph, Edges]:
    """Join the subgraphs of neighbouring nodes, with an unpooled edge for each pixel edge that finds its twin.

    Also return those of the new edges whose two pixels lay in one first region.
    """
    if sum(len(part.edges.first) + len(part.seam.key) for part in parts) > _MAX_EDGES:
        raise TooLargeError("too many regions are open along the tile borders; raise the scale, or segment it in parts")
    regions, totals, edges, seam, points = end_to_end(parts)

    # A waiting point's cell beyond its own node's border may now be a region.
    if len(seam.pixel):
        by_pixel = rows_of(seam, np.argsort(seam.pixel))
        cells = points.cells
        found = np.searchsorted(by_pixel.pixel, -1 - cells).clip(max=len(seam.pixel) - 1)
        points = points._replace(cells=np.where(by_pixel.pixel[found] == -1 - cells, by_pixel.region[found], cells))

    seam = rows_of(seam, np.argsort(seam.key, kind="stable"))
    twins = np.flatnonzero(np.diff(seam.key) == 0)
    weights = seam.weight[twins] if weighted else edges.weight[:0]
    lengths = np.ones(len(twins), np.int32)
    new_edges = Edges(seam.region[twins], seam.region[twins + 1], lengths, weights, seam.sums[twins])
    still_open = np.ones(len(seam.key), bool)
    still_open[twins] = still_open[twins + 1] = False
    whole = BorderSubgraph(regions, totals, stacked([edges, new_edges]), rows_of(seam, still_open), points)
    return whole, rows_of(new_edges, seam.inside[twins] & seam.inside[twins + 1])

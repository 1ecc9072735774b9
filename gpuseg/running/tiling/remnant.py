"""The part of a node's graph that is still open, as host arrays that can be stored and joined."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import TooLargeError
from gpuseg.merging.edges import Edges
from gpuseg.merging.regions import Regions
from gpuseg.merging.veto import WINDOW, VetoTotals
from gpuseg.objects.zonal_statistics import rows_of, stacked

_MOST_EDGES = 1 << 29


class Sides(NamedTuple):
    """Pixel sides on the node's border with a valid pixel beyond. The neighbouring node holds each one's twin."""

    region: Any
    pixel: Any  # flat index in the scene
    key: Any  # shared with the twin
    weight: Any
    sums: Any  # as in Edges
    inside: Any  # whether the method's first regions, made with a margin, had both pixels in one


class EdgePoints(NamedTuple):
    """The veto's points that are still waiting. A window's cell is a region, or -1 - pixel beyond the border."""

    cells: Any
    weight: Any


NO_POINTS = EdgePoints(np.empty((0, WINDOW), np.int64), np.empty(0, np.int64))


class Remnant(NamedTuple):
    regions: Regions  # boxes in the scene's coordinates
    totals: VetoTotals
    edges: Edges
    sides: Sides
    points: EdgePoints


def renumbered(cells: HostArray, table: HostArray) -> HostArray:
    return np.where(cells < 0, cells, table[cells.clip(0)]) if len(cells) else cells


def with_neighbours(flags: HostArray, edges: Edges) -> HostArray:
    grown = flags.copy()
    grown[edges.first[flags[edges.second]]] = grown[edges.second[flags[edges.first]]] = True
    return grown


def keeping(whole: Remnant, keep: HostArray) -> Remnant:
    """Only these regions. A point beside a dropped one can never be inside an object, and goes too."""
    number = np.cumsum(keep, dtype=np.int32) - 1
    edges = rows_of(whole.edges, keep[whole.edges.first] & keep[whole.edges.second])
    points = rows_of(whole.points, renumbered(whole.points.cells, keep).all(axis=1))
    return Remnant(
        rows_of(whole.regions, keep),
        rows_of(whole.totals, keep),
        edges._replace(first=number[edges.first], second=number[edges.second]),
        whole.sides._replace(region=number[whole.sides.region]),
        points._replace(cells=renumbered(points.cells, number)),
    )


def shifted(edges: Edges, step: int) -> Edges:
    """Return the edges with this added to each region's number."""
    return edges._replace(first=edges.first + step, second=edges.second + step)


def end_to_end(parts: Sequence[Remnant]) -> Remnant:
    """Return one remnant with the regions of all, numbered in turn. Its arrays are new ones."""
    moved = []
    start = 0
    for part in parts:
        cells = np.where(part.points.cells >= 0, part.points.cells + start, part.points.cells)
        sides = part.sides._replace(region=part.sides.region + start)
        moved.append(
            part._replace(edges=shifted(part.edges, start), sides=sides, points=part.points._replace(cells=cells))
        )
        start += len(part.regions.geometry)
    return stacked(moved)


def joined(parts: Sequence[Remnant], weighted: bool) -> tuple[Remnant, Edges]:
    """One remnant with an unpooled edge for each side that found its twin, and the pairs that were one first region."""
    if sum(len(part.edges.first) + len(part.sides.key) for part in parts) > _MOST_EDGES:
        raise TooLargeError("too many regions are open along the tile borders; raise the scale, or segment it in parts")
    regions, totals, edges, sides, points = end_to_end(parts)

    if len(sides.pixel):
        by_pixel = rows_of(sides, np.argsort(sides.pixel))
        cells = points.cells
        found = np.searchsorted(by_pixel.pixel, -1 - cells).clip(max=len(sides.pixel) - 1)
        points = points._replace(cells=np.where(by_pixel.pixel[found] == -1 - cells, by_pixel.region[found], cells))

    sides = rows_of(sides, np.argsort(sides.key, kind="stable"))
    twins = np.flatnonzero(np.diff(sides.key) == 0)
    weights = sides.weight[twins] if weighted else edges.weight[:0]
    seam = Edges(
        sides.region[twins], sides.region[twins + 1], np.ones(len(twins), np.int32), weights, sides.sums[twins]
    )
    still_open = np.ones(len(sides.key), bool)
    still_open[twins] = still_open[twins + 1] = False
    whole = Remnant(regions, totals, stacked([edges, seam]), rows_of(sides, still_open), points)
    return whole, rows_of(seam, sides.inside[twins] & sides.inside[twins + 1])

"""The graph with which a tile or a join begins. Regions on its border are frozen."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple, cast

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.imaging.labels import Labels, pieces_within
from gpuseg.io.grid import Window
from gpuseg.io.rasters.raster import Raster
from gpuseg.merging import edges as edge_list
from gpuseg.merging import veto
from gpuseg.merging.batches import GraphBatch
from gpuseg.merging.edges import WEIGHT_UNIT, Edges
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.groups import join_pairs
from gpuseg.merging.regions import TOP
from gpuseg.merging.rounds import merge_pixels
from gpuseg.merging.veto import VetoGraph
from gpuseg.methods.merging import Start
from gpuseg.objects.zonal_statistics import rows_of, stacked
from gpuseg.running.tiling import border_subgraph
from gpuseg.running.tiling.border_subgraph import NO_POINTS, BorderSubgraph, SeamEdges, WaitingPoints
from gpuseg.running.tiling.layout import Node
from gpuseg.running.tiling.plan import Goal, Plan
from gpuseg.running.tiling.seams import seam_edges


class OpenBorder(NamedTuple):
    """What a node has open towards its neighbours. Both parts refer to the leaves of its graph."""

    seam: SeamEdges
    points: WaitingPoints


def _graph_within(start: Start, core: Window) -> Graph:
    """Return the graph of the first regions, cut off at the tile's border."""

    def cut(image: DeviceArray) -> DeviceArray:
        return cast(DeviceArray, image[(..., *core.slices)].copy())

    old = start.scene
    backend = old.backend
    if start.labels is None:
        boundaries = None if old.boundaries is None else cut(old.boundaries)
        scene = replace(old, planes=cut(old.planes), valid=cut(old.valid), clear=cut(old.clear), boundaries=boundaries)
        return PixelGraph(scene, start.criterion, None if start.edge_weights is None else cut(start.edge_weights))
    labels = pieces_within(backend, start.labels, *core.slices)
    within = backend.zeros(old.shape, np.int32)
    within[core.slices] = labels.image  # which spares a copy of the planes
    wide = start.graph_of(Labels(within, labels.total))
    corner = backend.to_device(np.array([core.row, core.col] * 2, np.float32))
    boxes = wide.regions.geometry[:, TOP : TOP + len(corner)]
    boxes -= corner
    return RegionGraph(backend, labels.image, wide.regions, wide.edges, start.criterion)


def _border_points(weights: HostArray, window: Window, scene_cols: int) -> WaitingPoints:
    """Return the veto's points whose windows reach beyond the tile. For now, a cell within it holds its pixel."""
    y, x = np.nonzero(weights)
    weight = (weights[y, x] * WEIGHT_UNIT).astype(np.int64) + 1
    y = y[:, None] + np.arange(veto.WINDOW) // 3 - 1
    x = x[:, None] + np.arange(veto.WINDOW) % 3 - 1
    is_within = (y >= 0) & (y < window.rows) & (x >= 0) & (x < window.cols)
    beyond = -1 - ((y + window.row) * scene_cols + x + window.col)
    return WaitingPoints(np.where(is_within, y * window.cols + x, beyond), weight)


def _with_veto(graph: RegionGraph, weights: DeviceArray, epsilon: float) -> tuple[VetoGraph, HostArray]:
    """Return a tile's graph with the points inside the tile, and on the host the weights of those on its rim."""
    inner = graph.backend.zeros(weights.shape, np.float32)
    inner[1:-1, 1:-1] = weights[1:-1, 1:-1]
    on_the_rim = graph.backend.to_host(weights - inner)
    return VetoGraph(graph, veto.edge_points(graph, inner), epsilon), on_the_rim


def of_tile(plan: Plan, goal: Goal, tile: Node, raster: Raster, backend: Backend) -> tuple[RegionGraph, OpenBorder]:
    """Make a tile's first graph from its pixels, which have the method's margin."""
    first_regions = goal.first_regions
    layout = plan.layout
    window = layout.window(tile)
    wide = layout.window(tile, first_regions.margin)
    core = window.within(wide)
    scene = plan.scene(backend, raster)
    if plan.boundaries is not None:
        scene = replace(scene, boundaries=backend.to_device(plan.boundaries.read(wide)))
    start = first_regions.start(scene, wide)
    del scene
    seam = seam_edges(start, core, wide, layout.grid.cols)
    weights = first_regions.veto_weights(start)
    graph = _graph_within(start, core)
    del start
    graph.freeze_owners(seam.region)
    if isinstance(graph, PixelGraph):
        graph = merge_pixels(graph, goal.thresholds[0])
    if goal.epsilon is None or weights is None:
        return graph, OpenBorder(seam, NO_POINTS)
    veto_graph, on_the_rim = _with_veto(graph, weights[core.slices], goal.epsilon)
    return veto_graph, OpenBorder(seam, _border_points(on_the_rim, window, layout.grid.cols))


def of_joins(
    goal: Goal, backend: Backend, joins: Sequence[tuple[BorderSubgraph, Edges]]
) -> tuple[GraphBatch, list[OpenBorder]]:
    """Make one batch of joins, each of which is what `border_subgraph.joined` returns."""
    parts, pairs = zip(*joins)
    counts = [len(part.regions.geometry) for part in parts]
    ends = list(accumulate(counts))
    whole = border_subgraph.end_to_end(parts)
    same_region = stacked([border_subgraph.shifted(own, end - count) for own, end, count in zip(pairs, ends, counts)])

    edges = edge_list.pool(backend, backend.upload(whole.edges), ends[-1])
    graph = RegionGraph(backend, backend.arange(ends[-1]) + 1, backend.upload(whole.regions), edges, goal.criterion)
    graph.ends = ends
    is_on_border = np.zeros(ends[-1], bool)
    is_on_border[whole.seam.region] = True
    graph.freeze(is_on_border)
    first_regions = graph.members
    if len(same_region.first):
        graph.contract(
            *join_pairs(backend, backend.to_device(same_region.first), backend.to_device(same_region.second), ends)
        )
    if goal.epsilon is None:
        return GraphBatch(graph, first_regions), [OpenBorder(part.seam, part.points) for part in parts]

    cells, weight = whole.points  # with the veto, a batch is one join
    is_ready = np.asarray((cells >= 0).all(axis=1))
    held = np.full(is_ready.sum(), veto.WINDOW, np.uint8)
    ready = veto.EdgePoints(cells[is_ready].astype(np.int32), held, weight[is_ready])
    veto_graph = VetoGraph(graph, backend.upload(ready), goal.epsilon, backend.upload(whole.totals))
    return GraphBatch(veto_graph, first_regions), [OpenBorder(whole.seam, rows_of(whole.points, ~is_ready))]

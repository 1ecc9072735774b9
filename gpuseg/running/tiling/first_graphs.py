"""The graph with which a tile or a join begins. Regions on its border are frozen."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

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
from gpuseg.methods.merging import MergingMethod, Start
from gpuseg.objects.zonal_statistics import rows_of, stacked
from gpuseg.running.tiling import remnant
from gpuseg.running.tiling.layout import Node
from gpuseg.running.tiling.plan import Goal, Plan
from gpuseg.running.tiling.remnant import NO_POINTS, EdgePoints, Remnant, Sides
from gpuseg.running.tiling.seams import border_sides


class Border(NamedTuple):
    """What a node has open towards its neighbours. Both parts refer to the leaves of its graph."""

    sides: Sides
    points: EdgePoints


def _graph_within(start: Start, core: Window) -> Graph:
    """Return the graph of the first regions, cut off at the tile's border."""

    def cut(image: HostArray | None) -> HostArray | None:
        return None if image is None else image[(..., *core.slices)].copy()

    old = start.scene
    backend = start.scene.backend
    if start.labels is None:
        images = {name: cut(getattr(old, name)) for name in ("planes", "valid", "ordinary", "walls")}
        return PixelGraph(replace(old, **images), start.criterion, cut(start.edge_weights))
    labels = pieces_within(backend, start.labels, *core.slices)
    within = backend.zeros(old.shape, np.int32)
    within[core.slices] = labels.image  # which spares a copy of the planes
    wide = start.graph_of(Labels(within, labels.total))
    corner = backend.to_device(np.array([core.row, core.col] * 2, np.float32))
    boxes = wide.regions.geometry[:, TOP : TOP + len(corner)]
    boxes -= corner
    return RegionGraph(backend, labels.image, wide.regions, wide.edges, start.criterion)


def _border_points(weights: HostArray, window: Window, scene_cols: int) -> EdgePoints:
    """Return the veto's points whose windows reach beyond the tile. For now, a cell within it holds its pixel."""
    y, x = np.nonzero(weights)
    weight = (weights[y, x] * WEIGHT_UNIT).astype(np.int64) + 1
    y = y[:, None] + np.arange(veto.WINDOW) // 3 - 1
    x = x[:, None] + np.arange(veto.WINDOW) % 3 - 1
    is_within = (y >= 0) & (y < window.rows) & (x >= 0) & (x < window.cols)
    beyond = -1 - ((y + window.row) * scene_cols + x + window.col)
    return EdgePoints(np.where(is_within, y * window.cols + x, beyond), weight)


def _with_veto(graph: RegionGraph, weights: DeviceArray, epsilon: float) -> tuple[VetoGraph, HostArray]:
    """Return a tile's graph with the points inside the tile, and on the host the weights of those on its rim."""
    inner = graph.backend.zeros(weights.shape, np.float32)
    inner[1:-1, 1:-1] = weights[1:-1, 1:-1]
    on_the_rim = graph.backend.to_host(weights - inner)
    return VetoGraph(graph, veto.edge_points(graph, inner), epsilon), on_the_rim


def of_tile(plan: Plan, goal: Goal, tile: Node, raster: Raster, backend: Backend) -> tuple[RegionGraph, Border]:
    """Make a tile's first graph from its pixels, which have the method's margin."""
    method = plan.method
    layout = plan.layout
    assert isinstance(method, MergingMethod)
    window = layout.window(tile)
    wide = layout.window(tile, method.margin)
    core = window.within(wide)
    scene = plan.scene(backend, raster)
    if plan.boundaries is not None:
        scene.boundaries = backend.to_device(plan.boundaries.read(wide))
    start = method.start(scene, plan.options)
    del scene
    sides = border_sides(start, core, wide, layout.grid.cols)
    weights = method.veto_weights(start, plan.options)
    graph = _graph_within(start, core)
    del start
    graph.freeze_owners(sides.region)
    if isinstance(graph, PixelGraph):
        graph = merge_pixels(graph, goal.thresholds[0])
    if goal.epsilon is None:
        return graph, Border(sides, NO_POINTS)
    guarded, on_the_rim = _with_veto(graph, weights[core.slices], goal.epsilon)
    return guarded, Border(sides, _border_points(on_the_rim, window, layout.grid.cols))


def of_joins(goal: Goal, backend: Backend, joins: Sequence[tuple[Remnant, Edges]]) -> tuple[GraphBatch, list[Border]]:
    """Make one batch of joins, each of which is what `remnant.joined` returns."""
    parts, pairs = zip(*joins)
    counts = [len(part.regions.geometry) for part in parts]
    ends = list(accumulate(counts))
    whole = remnant.end_to_end(parts)
    same = stacked([remnant.shifted(own, end - count) for own, end, count in zip(pairs, ends, counts)])

    edges = edge_list.pool(backend, backend.upload(whole.edges), ends[-1])
    graph = RegionGraph(backend, backend.arange(ends[-1]) + 1, backend.upload(whole.regions), edges, goal.criterion)
    graph.ends = ends
    is_on_border = np.zeros(ends[-1], bool)
    is_on_border[whole.sides.region] = True
    graph.freeze(is_on_border)
    first_regions = graph.members
    if len(same.first):
        graph.contract(*join_pairs(backend, backend.to_device(same.first), backend.to_device(same.second), ends))
    if goal.epsilon is None:
        return GraphBatch(graph, first_regions), [Border(part.sides, part.points) for part in parts]

    cells, weight = whole.points  # with the veto, a batch is one join
    is_ready = (cells >= 0).all(axis=1)
    ready = veto.EdgePoints(
        cells[is_ready].astype(np.int32), np.full(is_ready.sum(), veto.WINDOW, np.uint8), weight[is_ready]
    )
    guarded = VetoGraph(graph, backend.upload(ready), goal.epsilon, backend.upload(whole.totals))
    return GraphBatch(guarded, first_regions), [Border(whole.sides, rows_of(whole.points, ~is_ready))]

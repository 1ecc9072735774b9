"""Merging tile by tile, and then join by join up the quadtree.

Regions on a node's border are frozen, and whatever has picked a frozen region waits. A node finishes the regions that
are clear of those, and hands the rest up. It leaves two files: `graph`, its border subgraph, and then `map`, which says
for each of its regions where it went. A node whose `map` exists is done. A task takes a batch of nodes of one level.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import Warn
from gpuseg.io.rasters.raster import Raster
from gpuseg.merging.batches import GraphBatch
from gpuseg.merging.criterion import MIN_MERGE_FRACTION
from gpuseg.merging.edges import Edges
from gpuseg.merging.graph import RegionGraph
from gpuseg.merging.regions import RIGHT, SIZE, TOP, Regions
from gpuseg.merging.rounds import absorb_small, build_tree, has_pending_merge, merge
from gpuseg.merging.schedule import rising, run_schedule
from gpuseg.merging.veto import VetoGraph, VetoTotals
from gpuseg.objects.zonal_statistics import rows_of, stacked
from gpuseg.running.tiling import border_subgraph, first_graphs
from gpuseg.running.tiling.border_subgraph import NO_POINTS, BorderSubgraph, WaitingPoints
from gpuseg.running.tiling.first_graphs import OpenBorder
from gpuseg.running.tiling.layout import Node, in_batches
from gpuseg.running.tiling.plan import Goal, Plan, TaskReport
from gpuseg.running.tiling.resident import ResidentTile
from gpuseg.running.tiling.store import packed, unpacked
from gpuseg.running.tiling.stored import as_stored


class _NodeResult(NamedTuple):
    """One node's result."""

    device: str
    files: dict[str, dict[str, HostArray]]  # the arrays of each kind, in the order in which they are saved
    labels: DeviceArray  # on the device


def _unsettled(graph: RegionGraph, threshold: float) -> tuple[HostArray, NDArray[np.float32], Edges]:
    """Return on the host: flags on the regions that are frozen or waiting, their sizes, and the edges' two ends."""
    arrays = has_pending_merge(graph, threshold), graph.frozen, graph.regions.geometry[:, SIZE], *graph.edges[:2]
    flags, frozen, sizes, first, second = graph.backend.all_to_host(*arrays)
    if len(frozen):
        flags = flags | (frozen != 0)
    return flags, sizes, graph.edges._replace(first=first, second=second)


def _merge_interior(goal: Goal, graph: RegionGraph, min_merge_fraction: float) -> HostArray:
    """Merge a graph as far as its frozen regions allow. Return flags on those that a later merge may still touch."""
    threshold = goal.thresholds[-1]
    run_schedule(graph, rising(graph.criterion, goal.thresholds, min_merge_fraction))
    unsettled, _, edges = _unsettled(graph, threshold)
    is_open = border_subgraph.with_neighbours(unsettled, edges)
    if goal.min_size > 1:
        graph.freeze(is_open)
        merge(absorb_small(graph, goal.min_size), threshold)
        unsettled, sizes, edges = _unsettled(graph, threshold)
        is_open = unsettled | (sizes < goal.min_size)
    return border_subgraph.with_neighbours(is_open, edges)


def _levels(goal: Goal, graph: RegionGraph, min_merge_fraction: float) -> list[HostArray]:
    """Return, at the root, each region's label at every count that is asked for, or else at every further scale."""
    graph.restart()
    if goal.n_segments is not None:
        tree = build_tree(graph)
        return [graph.backend.to_host(tree.cut_count(count).image) for count in (goal.n_segments, *goal.coarser_counts)]
    if isinstance(graph, VetoGraph) and goal.coarser_schedules:
        graph.reset_veto()
    levels = []
    for thresholds in goal.coarser_schedules:
        run_schedule(graph, rising(graph.criterion, thresholds, min_merge_fraction))
        levels.append(graph.backend.to_host(graph.labels().image).copy())
    return levels


def _veto_on_host(graph: RegionGraph) -> tuple[VetoTotals, WaitingPoints]:
    """Return the veto's totals and its waiting points. Without a veto those are zeros, and none."""
    if not isinstance(graph, VetoGraph):
        return VetoTotals(np.zeros(len(graph), np.int64), np.zeros(len(graph), np.int32)), NO_POINTS
    graph.drop_settled_points()
    inside, formed, *points = graph.backend.all_to_host(*graph.totals, graph.points.regions, graph.points.weight)
    return VetoTotals(inside, formed), WaitingPoints(*points)


def _map_file(
    labels: HostArray, keep: HostArray, formed: HostArray, levels: Sequence[HostArray], to_a_count: bool
) -> dict[str, HostArray]:
    """Return the arrays of a `map`.

    Its table[label - 1] is a place in the border subgraph, or -k for the node's k-th finished object. `above` has each
    finished object's label at the coarser levels, and `kept` the size of the subgraph.
    """
    table = np.where(keep, np.cumsum(keep, dtype=np.int64) - 1, -np.cumsum(~keep, dtype=np.int64))
    formed = formed[~keep]
    if to_a_count:
        finest, *levels = levels
        table = -finest
        formed = np.zeros(finest.max(initial=0), np.int32)
    above = np.zeros((len(levels), len(formed)), np.int32)
    for level, row in zip(levels, above):
        row[-1 - table] = level
    own = {"table": table.astype(np.int32), "formed": formed, "above": above, "kept": np.asarray(keep.sum())}
    return as_stored(labels, len(table)) | own


def _on_host(graph: RegionGraph, images: Sequence[DeviceArray]) -> tuple[Regions, Edges, list[HostArray]]:
    """Download a graph's regions and edges, and some images, in one transfer."""
    arrays = iter(graph.backend.all_to_host(*graph.regions, *graph.edges, *images))
    regions = Regions._make(islice(arrays, len(Regions._fields)))
    edges = Edges._make(islice(arrays, len(Edges._fields)))
    return regions, edges, list(arrays)


def _border_by_regions(border: OpenBorder, labels: HostArray) -> OpenBorder:
    """Return a border that refers to a node's regions, from one that refers to the leaves with these labels."""
    seam, points = border
    flat = labels.reshape(-1)
    if len(points.cells):
        points = points._replace(cells=border_subgraph.renumbered(points.cells, flat.astype(np.int32) - 1))
    return OpenBorder(seam._replace(region=flat[seam.region].astype(np.int32) - 1), points)


def _merge_batch(
    plan: Plan, goal: Goal, nodes: Sequence[Node], batch: GraphBatch, borders: list[OpenBorder]
) -> list[_NodeResult]:
    """Merge the first graphs of some nodes, and return what each node stores."""
    graph = batch.graph
    backend = batch.graph.backend
    # Much of a join is settled, so every round removes little.
    min_merge_fraction = MIN_MERGE_FRACTION if nodes[0].level else graph.criterion.min_merge_fraction
    keep = _merge_interior(goal, graph, min_merge_fraction)
    if goal.needs_every_region:
        keep = np.ones_like(keep)
    on_device = [image.astype(np.min_scalar_type(count)) for image, count in batch.labels()]  # as they are stored
    totals, inner_points = _veto_on_host(graph)
    formed = to_numpy(totals.formed)
    if nodes[0] == plan.layout.root:
        labels = backend.to_host(on_device[0])
        levels = _levels(goal, graph, min_merge_fraction)
        map_file = _map_file(labels, np.zeros_like(keep), formed, levels, goal.n_segments is not None)
        return [_NodeResult(backend.name, {"map": map_file}, on_device[0])]

    regions, edges, on_host = _on_host(graph, on_device)
    edge_firsts = to_numpy(edges.first)
    results = []
    for k, (node, members) in enumerate(zip(nodes, graph.members)):
        own = slice(members.start, members.stop)
        if node.level == 0:
            window = plan.layout.window(node)
            regions.geometry[own, TOP : RIGHT + 1] += (window.row, window.col) * 2  # the boxes, into the scene
        is_own_edge = (own.start <= edge_firsts) & (edge_firsts < own.stop)
        own_edges = border_subgraph.shifted(rows_of(edges, is_own_edge), -own.start)
        seam, points = _border_by_regions(borders[k], on_host[k])
        whole = BorderSubgraph(
            rows_of(regions, own), rows_of(totals, own), own_edges, seam, stacked([points, inner_points])
        )
        files = {
            "graph": packed(border_subgraph.keeping(whole, keep[own])),
            "map": _map_file(on_host[k], keep[own], formed[own], (), to_a_count=False),
        }
        results.append(_NodeResult(backend.name, files, on_device[k]))
    return results


def _merge_tiles(plan: Plan, goal: Goal, tiles: Sequence[Node], warn: Warn) -> list[_NodeResult]:
    """Read a batch of tiles and merge them on their device. A GPU keeps their pixels and labels, if it has room."""
    windows = {tile: plan.layout.window(tile, goal.first_regions.margin) for tile in tiles}

    def work(backend: Backend, rasters: Sequence[Raster]) -> tuple[list[_NodeResult], dict[Node, ResidentTile]]:
        graphs = []
        borders = []
        kept = {}
        for tile, raster in zip(tiles, rasters):
            raster = replace(raster, values=backend.to_device(raster.values))
            graph, border = first_graphs.of_tile(plan, goal, tile, raster, backend)
            graphs.append(graph)
            borders.append(border)
            if backend.name != "cpu" and plan.resident.has_room() and raster.holes is None:
                kept[tile] = raster.part(plan.layout.window(tile).within(windows[tile])).values.copy()
        batch = GraphBatch.of(graphs)
        del graphs, graph, raster
        merged = _merge_batch(plan, goal, tiles, batch, borders)
        labels = {tile: own.labels for tile, own in zip(tiles, merged)}
        return merged, {tile: ResidentTile(backend.name, values, labels[tile]) for tile, values in kept.items()}

    merged, residents = plan.compute(windows, work, warn)
    for tile, resident in residents.items():
        plan.resident.keep(tile, resident)
    return merged


def _merge_joins(plan: Plan, goal: Goal, nodes: Sequence[Node], warn: Warn) -> list[_NodeResult]:
    """Join the stored border subgraphs of each node's children, and merge them on."""

    def read(node: Node) -> tuple[BorderSubgraph, Edges]:
        parts = [unpacked(BorderSubgraph, plan.store.load("graph", child)) for child in plan.layout.children(node)]
        return border_subgraph.joined(parts, goal.weighted)

    def work(backend: Backend) -> list[_NodeResult]:
        return _merge_batch(plan, goal, nodes, *first_graphs.of_joins(goal, backend, joins))

    joins = [read(node) for node in nodes]
    edges = sum(len(whole.edges.first) for whole, _ in joins)
    return plan.placement.for_join(nodes[0].level, edges).compute(work, warn)


def merge_nodes(shared: tuple[Plan, Goal], nodes: Sequence[Node]) -> list[TaskReport]:
    """Merge and store those of a batch of tiles, or of joins, that an earlier run has not done."""
    plan, goal = shared
    store = plan.store
    warnings: list[str] = []
    undone = [node for node in nodes if not store.has("map", node)]
    reports = {}
    merge_some: Callable[[Plan, Goal, Sequence[Node], Warn], list[_NodeResult]]
    if nodes[0].level:
        merge_some = _merge_joins
        batches = in_batches(undone, len(nodes))
    else:
        merge_some = _merge_tiles
        batches = plan.placement.at_once(undone, warnings.append)
    for batch in batches:
        for node, (device, files, _) in zip(batch, merge_some(plan, goal, batch, warnings.append)):
            for kind, arrays in files.items():
                store.save(kind, node, **arrays)
            reports[node] = TaskReport(len(files["map"]["formed"]), device, warnings)
    for node in nodes:
        if node not in reports:
            reports[node] = TaskReport(len(store.load("map", node, "formed")["formed"]), None, [])
        for child in plan.layout.children(node):
            store.drop("graph", child)
    return [reports[node] for node in nodes]

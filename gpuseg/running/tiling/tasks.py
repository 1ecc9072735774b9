"""The work on one node. Regions on its border are frozen, and whatever has picked a frozen region waits.

A node finishes the regions that are clear of those, and hands the rest up. It leaves two files: `graph`, its
remnant, and then `map`, which says for each of its regions where it went. A task whose `map` exists is done.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg import methods
from gpuseg.backend.base import Backend
from gpuseg.imaging.labels import Labels, components, relabel
from gpuseg.imaging.scene import make_scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.boundaries import Boundaries
from gpuseg.io.grid import Window
from gpuseg.io.raster import Raster
from gpuseg.io.source import Source
from gpuseg.merging import edges as edge_list
from gpuseg.merging import veto
from gpuseg.merging.criterion import ROUGH, Criterion
from gpuseg.merging.edges import WEIGHT_UNIT, Edges
from gpuseg.merging.graph import Graph, PixelGraph, RegionGraph
from gpuseg.merging.groups import join_pairs
from gpuseg.merging.regions import BOTTOM, SIZE, TOP, Regions
from gpuseg.merging.rounds import absorb_small, build_tree, climb, merge, merge_pixels, waiting
from gpuseg.merging.veto import GuardedGraph, Totals
from gpuseg.methods.base import MergingMethod, Start
from gpuseg.objects.tallies import rows_of, stacked
from gpuseg.running.tiling import remnant
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.remnant import NO_POINTS, EdgePoints, Remnant, Sides
from gpuseg.running.tiling.seams import border_sides
from gpuseg.running.tiling.store import Store, packed, unpacked
from gpuseg.running.tiling.stored import as_stored
from gpuseg.running.tiling.survey import require_unchanged


@dataclass(frozen=True)
class Plan:
    """All that a worker needs, the same for every node."""

    source: Source
    boundaries: Boundaries | None
    digests: dict[Node, bytes]
    layout: Layout
    store: Store
    method: str
    options: Any
    normalize: str
    stretch: Stretch
    known: dict[str, Any]
    criterion: Criterion
    weighted: bool
    epsilon: float | None  # of the veto, if the method has one
    thresholds: list[float]  # rising
    min_size: int
    n_segments: int | None  # if given, nothing is finished below the root, which merges on to this count
    placement: Placement
    coarser: tuple[Any, ...] = ()  # for each further level, its count or its rising thresholds; the root makes them


class Report(NamedTuple):
    finished: int  # objects
    device: str | None  # None if an earlier run did the work
    warnings: list[str]


Files = dict[str, dict[str, Any]]  # the arrays of each kind, in the order in which they are saved


def run_node(plan: Plan, name: list[int], *_: Any) -> Report:
    """Merge a tile or a join, and store it. Only the merging holds a stream, so others read and write meanwhile."""
    node, device, warnings = Node(*name), None, list[str]()
    steps: tuple[Callable[..., Any], Callable[..., Files]] = (_read_join, _join) if node.level else (_read_tile, _tile)
    if not plan.store.has("map", node):
        # The work takes it out of the list, and so can free it. A CuPy input is read with its card current.
        ahead = [steps[0](plan, node)] if node.level or plan.source.card is None else []

        def work(backend: Backend) -> tuple[str, Files]:
            return backend.name, steps[1](plan, node, backend, ahead or [steps[0](plan, node)])

        placement = plan.placement
        if node.level:
            placement = placement.for_join(node.level, edges=len(ahead[0][0].edges.first))
        device, files = placement.compute(work, warnings.append)
        for kind, arrays in files.items():
            plan.store.save(kind, node, **arrays)
    for child in plan.layout.children(node):
        plan.store.drop("graph", child)
    return Report(len(plan.store.load("map", node, "formed")["formed"]), device, warnings)


def _windows(plan: Plan, node: Node) -> tuple[MergingMethod, Window, Window]:
    """The method, the tile with its margin, and the tile within that."""
    method = methods.get(plan.method)
    assert isinstance(method, MergingMethod)
    wide = plan.layout.window(node, method.margin)
    return method, wide, plan.layout.window(node).within(wide)


def _read_tile(plan: Plan, node: Node) -> tuple[Raster, Any]:
    _, wide, core = _windows(plan, node)
    raster = plan.source.read(wide)
    require_unchanged(plan.source, raster.part(core), plan.digests[node])
    return raster, plan.boundaries and plan.boundaries.read(wide)


def _tile(plan: Plan, node: Node, backend: Backend, read: list[tuple[Raster, Any]]) -> Files:
    (method, wide, core), window, (raster, walls) = _windows(plan, node), plan.layout.window(node), read.pop()
    scene = make_scene(
        backend, raster.values, raster.valid, plan.normalize, raster.rgb, plan.stretch, (), method.needs_planes
    )
    scene.walls = None if walls is None else backend.to_device(walls)
    start = method.start(replace(scene, known=dict(plan.known)), plan.options)
    sides, weights = border_sides(start, core, wide, plan.layout.grid.cols), method.veto_weights(start, plan.options)
    del raster, walls, scene
    (rows, cols), points, graph = core.slices, NO_POINTS, _graph_within(start, core)
    owners = sides.region
    if isinstance(graph, RegionGraph):
        pixels = backend.to_device(sides.region.astype(np.int32) + 1)
        owners = backend.to_host(relabel(backend, pixels, graph.labels().image.reshape(-1))) - 1
    graph.frozen = _flags(backend, len(graph), owners)
    del start
    if isinstance(graph, PixelGraph):
        graph = merge_pixels(graph, plan.thresholds[0])
    if plan.epsilon is not None:
        weights, inner = weights[rows, cols], backend.zeros((core.rows, core.cols), np.float32)
        inner[1:-1, 1:-1] = weights[1:-1, 1:-1]
        points = _border_points(backend.to_host(weights - inner), window, plan.layout.grid.cols)
        graph = GuardedGraph(graph, veto.edge_points(graph, inner), plan.epsilon)
    return _advance(plan, node, graph, sides, points, window)


def _graph_within(start: Start, core: Window) -> Graph:
    def cut(image: Any) -> Any:
        return None if image is None else image[(..., *core.slices)].copy()

    old, backend = start.scene, start.scene.backend
    if start.labels is None:
        images = {name: cut(getattr(old, name)) for name in ("planes", "valid", "ordinary", "walls")}
        return PixelGraph(replace(old, **images), start.criterion, cut(start.sides))
    labels, within = components(backend, cut(start.labels.image)), backend.zeros(old.shape, np.int32)
    within[core.slices] = labels.image  # which spares a copy of the planes
    wide = start.graph_of(Labels(within, labels.total))
    for side, shift in enumerate((core.row, core.col) * 2, TOP):
        wide.regions.geometry[:, side] -= shift
    return RegionGraph(backend, labels.image, wide.regions, wide.edges, start.criterion)


def _border_points(weights: Any, window: Window, scene_cols: int) -> EdgePoints:
    """Points whose windows reach beyond the tile. For now, a cell within it holds its pixel."""
    y, x = np.nonzero(weights)
    weight = (weights[y, x] * WEIGHT_UNIT).astype(np.int64) + 1
    y, x = y[:, None] + np.arange(veto.WINDOW) // 3 - 1, x[:, None] + np.arange(veto.WINDOW) % 3 - 1
    within = (y >= 0) & (y < window.rows) & (x >= 0) & (x < window.cols)
    return EdgePoints(
        np.where(within, y * window.cols + x, -1 - ((y + window.row) * scene_cols + x + window.col)), weight
    )


def _flags(backend: Backend, count: int, chosen: Any) -> Any:
    """None at all if nothing is chosen, which tells the engine that nothing is frozen."""
    flags = np.zeros(count, np.uint8)
    flags[chosen] = 1
    return backend.to_device(flags if flags.any() else flags[:0])


def _read_join(plan: Plan, node: Node) -> tuple[Remnant, Edges]:
    parts = [unpacked(Remnant, plan.store.load("graph", child)) for child in plan.layout.children(node)]
    return remnant.joined(parts, plan.weighted)


def _join(plan: Plan, node: Node, backend: Backend, read: list[tuple[Remnant, Edges]]) -> Files:
    whole, same = read.pop()
    count, up = len(whole.regions.geometry), backend.to_device
    edges = edge_list.pool(backend, backend.take(whole.edges), count)
    graph = RegionGraph(backend, backend.arange(count) + 1, backend.take(whole.regions), edges, plan.criterion)
    graph.frozen, points = _flags(backend, count, whole.sides.region), whole.points
    if len(same.first):
        graph.contract(*join_pairs(backend, up(same.first), up(same.second), count))
    if plan.epsilon is not None:
        ready = (points.cells >= 0).all(axis=1)
        known = points.cells[ready].astype(np.int32), np.full(ready.sum(), veto.WINDOW, np.uint8), points.weight[ready]
        graph = GuardedGraph(graph, veto.Points(*map(up, known)), plan.epsilon, backend.take(whole.totals))
        points = rows_of(points, ~ready)
    sides = whole.sides
    del whole, edges
    return _advance(plan, node, graph, sides, points, Window(0, 0, 0, 0))


def _edges_on_host(graph: RegionGraph) -> Edges:
    return Edges(*map(graph.backend.to_host, graph.edges))


def _merge_what_is_clear(plan: Plan, graph: RegionGraph, rough: float) -> Any:
    """Returns flags on the regions that a later merge may still touch."""
    backend, threshold = graph.backend, plan.thresholds[-1]

    def unsettled() -> Any:
        flags = backend.to_host(waiting(graph, threshold))
        return flags | (backend.to_host(graph.frozen) != 0) if len(graph.frozen) else flags

    climb(graph, plan.thresholds, rough=rough)
    near = remnant.with_neighbours(unsettled(), _edges_on_host(graph))
    if plan.min_size > 1:
        graph.frozen = _flags(backend, len(graph), near)
        merge(absorb_small(graph, plan.min_size), threshold)
        small = backend.to_host(graph.regions.geometry[:, SIZE]) < plan.min_size
        near = unsettled() | small
    return remnant.with_neighbours(near, _edges_on_host(graph))


def _levels(plan: Plan, graph: RegionGraph, rough: float) -> list[Any]:
    """At the root, each region's label at every count that is asked for, or else at every further scale."""
    graph.restart()
    if plan.n_segments is not None:
        tree = build_tree(graph)
        return [graph.backend.to_host(tree.cut_count(count).image) for count in (plan.n_segments, *plan.coarser)]
    if isinstance(graph, GuardedGraph) and plan.coarser:
        graph.pardon()
    levels = []
    for thresholds in plan.coarser:
        climb(graph, thresholds, rough=rough)
        levels.append(graph.backend.to_host(graph.labels().image).copy())
    return levels


def _advance(plan: Plan, node: Node, graph: RegionGraph, sides: Sides, points: EdgePoints, window: Window) -> Files:
    """`sides` and `points` refer to the graph's leaves."""
    backend, is_root = graph.backend, node == plan.layout.root
    rough = ROUGH if node.level else graph.criterion.rough  # much of a join is settled, so every round removes little
    keep = (_merge_what_is_clear(plan, graph, rough) | (plan.n_segments is not None or bool(plan.coarser))) & (
        not is_root
    )
    labels = backend.to_host(graph.labels().image.astype(np.min_scalar_type(len(graph))))  # as they are stored
    totals = Totals(np.zeros(len(graph), np.int64), np.zeros(len(graph), np.int32))
    if len(points.cells):
        points = points._replace(cells=remnant.renumbered(points.cells, labels.reshape(-1).astype(np.int32) - 1))
    if isinstance(graph, GuardedGraph):
        graph.drop_settled_points()
        totals, own = Totals(*map(backend.to_host, graph.totals)), veto.Points(*map(backend.to_host, graph.points))
        points = stacked([points, EdgePoints(own.regions, own.weight)])

    table, formed = np.where(keep, np.cumsum(keep) - 1, -np.cumsum(~keep)), totals.formed[~keep]
    levels = _levels(plan, graph, rough) if is_root else []
    if is_root and plan.n_segments is not None:
        table, formed, levels = -levels[0], np.zeros(levels[0].max(initial=0), np.int32), levels[1:]
    above = np.zeros((len(levels), len(formed)), np.int32)
    for level, row in zip(levels, above):
        row[-1 - table] = level
    files = {}
    if not is_root:
        regions = Regions(*map(backend.to_host, graph.regions))
        regions.geometry[:, TOP : BOTTOM + 2] += (window.row, window.col) * 2
        sides = sides._replace(region=labels.reshape(-1)[sides.region].astype(np.int32) - 1)
        whole = Remnant(regions, totals, _edges_on_host(graph), sides, points)
        files["graph"] = packed(remnant.keeping(whole, keep))
    # table[label - 1] is a place in the remnant, or -k for the node's k-th finished object.
    own_map = {"table": table.astype(np.int32), "formed": formed, "above": above, "kept": keep.sum()}
    return files | {"map": as_stored(labels, len(table)) | own_map}

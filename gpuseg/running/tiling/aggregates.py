"""The lower levels of the SWA pyramid in tiles, and their stitching into one graph from which it is finished whole.

A low level depends only on nearby pixels, and its ties go by place, so a tile with a margin gets the aggregates that
the whole scene would. An aggregate is known by its seed's pixel in the scene. Each tile hands up those whose seeds it
holds, with their couplings, and the pieces of the hard objects within it. Where two tiles do differ, the seed's own
tile counts.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from gpuseg import progress
from gpuseg.aggregation.coarsen import Couplings
from gpuseg.aggregation.properties import Nodes
from gpuseg.aggregation.pyramid import BaseObjects, Pyramid, join_by_aggregate
from gpuseg.aggregation.soft_levels import SoftLevel
from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend import memory
from gpuseg.backend.base import Backend
from gpuseg.errors import TooLargeError
from gpuseg.imaging.labels import Labels, pieces_within
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.stretch import Overview, span_of
from gpuseg.io.grid import Window
from gpuseg.io.limits import gigabytes
from gpuseg.merging.edges import Edges
from gpuseg.methods.pyramids import PyramidOptions
from gpuseg.objects.canvas import RIMS
from gpuseg.objects.zonal_statistics import rows_of, stacked
from gpuseg.running.sampling import with_clear_pixels
from gpuseg.running.tiling import border_subgraph
from gpuseg.running.tiling.layout import Node
from gpuseg.running.tiling.plan import Plan, TaskReport
from gpuseg.running.tiling.store import packed, unpacked
from gpuseg.running.tiling.stored import as_stored, seam_pairs

_GROWTH = 2.65  # of the pixels of an aggregate from one level to the next, as measured on optical scenes
# The memory for finishing the pyramid whole, and what one node takes of it: a fixed part, and a part for each band.
_WHOLE_BYTES = 900 << 20
_NODE_BYTES = 600, 50
# A tile's margin is some pixels, and some widths of an aggregate.
_MARGIN_PIXELS = 16
_MARGIN_WIDTHS = 6


class HandedUp(NamedTuple):
    """What a tile hands up, as host arrays. It numbers the aggregates of its whole window, margin included."""

    seeds: HostArray  # the flat index in the scene of each aggregate's seed, rising
    # The aggregates that are handed up: those whose seeds lie in the tile, and any other that one of its pieces is of.
    kept: HostArray
    is_own: HostArray  # whether the seed of each of those lies in the tile
    nodes: Nodes
    saliency: HostArray
    graph: Couplings  # their rows, in order
    objects: BaseObjects  # the pieces


def _whole_bytes(n_valid: int, bands: int, level: int) -> int:
    """Estimate the memory for finishing a pyramid from a level."""
    fixed, per_band = _NODE_BYTES
    return int(n_valid / _GROWTH**level * (fixed + per_band * bands))


def level_to_hand_up(n_valid: int, bands: int, asked: int | None) -> int:
    """Return the lowest level whose graph is small enough, or the one asked for if that is lower.

    It does not depend on the free memory, since the labels depend on it.
    """
    level = 1
    while _whole_bytes(n_valid, bands, level) > _WHOLE_BYTES:
        level += 1
    if asked is None or asked >= level:
        return level
    need = _whole_bytes(n_valid, bands, asked)
    free = memory.free_host_bytes()
    if need > free:
        raise TooLargeError(
            f"level {asked} of this scene has so many objects that they need about {gigabytes(need)}, where "
            f"{gigabytes(free)} is free; choose level {level} or higher, or use a --window"
        )
    return asked


def margin_for(level: int) -> int:
    """Return how far around a tile the aggregates of a level may depend on the pixels."""
    return _MARGIN_PIXELS + math.ceil(_MARGIN_WIDTHS * math.sqrt(_GROWTH**level))


def _rows_in_order(graph: Couplings, rows: HostArray) -> Couplings:
    """Return some rows of a host graph, end to end."""
    degree = graph.degree[rows]
    start = (np.cumsum(degree) - degree).astype(np.int32)
    entries = np.repeat(graph.start[rows] - start, degree) + np.arange(degree.sum())
    return Couplings(start, degree, graph.neighbour[entries], graph.weight[entries], graph.internal[rows])


def _hand_up(
    scene: Scene, options: PyramidOptions, level: int, window: Window, wide: Window, scene_cols: int
) -> tuple[HandedUp, HostArray]:
    """Coarsen a tile's pixels, which have a margin, up to a level. Also return the label image of its pieces."""
    backend = scene.backend
    core = window.within(wide)
    soft = SoftLevel.of_pixels(scene, options.contrast, wide.row, wide.col)
    steps = [soft.coarsen(options.damping) for _ in range(level)]
    seeds = np.flatnonzero(backend.to_host(steps[0].is_seed))
    for step in steps[1:]:
        seeds = seeds[backend.to_host(step.is_seed) != 0]
    saliency = backend.to_host(steps[-1].saliency)
    pyramid = Pyramid.of_pixels(scene, steps)
    del steps

    labels = pyramid.labels(pyramid.table(level))
    pieces = pieces_within(backend, labels, *core.slices)
    piece_image, object_image = backend.all_to_host(pieces.image, labels.image[core.slices].copy())
    object_of_piece = np.zeros(pieces.total + 1, np.int32)
    object_of_piece[piece_image] = object_image
    aggregate = backend.to_host(pyramid.level(level).aggregate)[object_of_piece[1:] - 1]
    within = backend.zeros(scene.shape, np.int32)
    within[core.slices] = pieces.image
    objects = BaseObjects.of(scene, Labels(within, pieces.total), aggregate)

    rows, cols = np.divmod(seeds, wide.cols)
    is_own = (core.row <= rows) & (rows < core.row + core.rows) & (core.col <= cols) & (cols < core.col + core.cols)
    kept = np.union1d(np.flatnonzero(is_own), aggregate)
    host = backend.host
    handed_up = HandedUp(
        seeds=(rows + wide.row) * scene_cols + cols + wide.col,
        kept=kept,
        is_own=is_own[kept],
        nodes=rows_of(host.upload(soft.nodes), kept),
        saliency=saliency[kept],
        graph=_rows_in_order(host.upload(soft.graph), kept),
        objects=host.upload(objects),
    )
    return handed_up, piece_image


def aggregate_tile(shared: tuple[Plan, Overview], tile: Node, level: int) -> TaskReport:
    """Store what a tile hands up, and the labels of its pieces, unless an earlier run has.

    A tile with no valid pixel hands up nothing. The report counts its pieces.
    """
    plan, overview = shared
    store = plan.store
    if store.is_whole("map", tile):
        count = int(store.load("map", tile, "kept")["kept"])
        if count == 0 or store.is_whole("aggregates", tile):
            return TaskReport(count, None, [])
    window = plan.layout.window(tile)
    wide = plan.layout.window(tile, margin_for(level))
    options = cast(PyramidOptions, plan.options)

    def work(scene: Scene) -> tuple[HandedUp | None, HostArray]:
        if not scene.backend.to_host(scene.valid)[window.within(wide).slices].any():
            return None, np.zeros((window.rows, window.cols), np.uint8)
        return _hand_up(with_clear_pixels(scene, overview, wide), options, level, window, wide, plan.layout.grid.cols)

    (handed_up, pieces), report = plan.on_scene(tile, wide, work)
    count = 0
    if handed_up is not None:
        count = len(handed_up.objects.aggregate)
        store.save("aggregates", tile, **packed(handed_up))
    store.save("map", tile, **as_stored(pieces, count), kept=np.asarray(count))
    return replace(report, finished=count)


def _numbers_of(seeds: HostArray, known: HostArray) -> HostArray:
    """Return the place of each seed among the rising `known` ones, or -1."""
    places = np.searchsorted(known, seeds).clip(max=len(known) - 1)
    return np.where(known[places] == seeds, places, -1).astype(np.int32)


def _stitched_couplings(
    parts: Sequence[HandedUp], numbers: Sequence[HostArray], tile_of: HostArray, internal: HostArray
) -> Couplings:
    """Return the scene's graph, with each aggregate's row from the tile `tile_of` names.

    `numbers` has the scene's number for each aggregate of each tile, or -1 for one that no tile has handed up. A
    coupling that only one of two tiles knows is given to both rows, since coarsening needs it to be mutual.
    """
    entries = []
    crossing = []
    for tile, (part, number) in enumerate(zip(parts, numbers)):
        rows = np.repeat(number[part.kept], to_numpy(part.graph.degree))
        columns = number[to_numpy(part.graph.neighbour)]
        counts = (tile_of[rows] == tile) & (columns >= 0)
        own = rows[counts], columns[counts], part.graph.weight[counts]
        entries.append(own)
        crossing.append(tuple(array[tile_of[own[1]] != tile] for array in own))
    rows, columns, weights = map(np.concatenate, zip(*crossing))
    is_one_way = ~np.isin(columns.astype(np.int64) << 32 | rows, rows.astype(np.int64) << 32 | columns)
    entries.append((columns[is_one_way], rows[is_one_way], weights[is_one_way]))

    rows, columns, weights = map(np.concatenate, zip(*entries))
    del entries
    degree = np.bincount(rows, minlength=len(tile_of)).astype(np.int32)
    order = np.argsort(rows, kind="stable")
    return Couplings((np.cumsum(degree) - degree).astype(np.int32), degree, columns[order], weights[order], internal)


def _stitched_level(
    backend: Backend, parts: Sequence[HandedUp], level: int
) -> tuple[SoftLevel, DeviceArray, list[HostArray]]:
    """Return the scene's soft level, its saliencies, and for each tile the scene's numbers of its aggregates.

    They are numbered in the order of their seeds, as in one piece.
    """
    seeds = np.concatenate([part.seeds[part.kept] for part in parts])
    order = np.lexsort((~np.concatenate([part.is_own for part in parts]), seeds))
    chosen = order[np.diff(seeds[order], prepend=-1) != 0]
    numbers = [_numbers_of(part.seeds, seeds[chosen]) for part in parts]
    tile_of = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part.kept) for part in parts])[chosen]
    internal = np.concatenate([to_numpy(part.graph.internal) for part in parts])[chosen]
    graph = _stitched_couplings(parts, numbers, tile_of, internal)
    nodes = rows_of(stacked([part.nodes for part in parts]), chosen)
    saliency = np.concatenate([part.saliency for part in parts])[chosen]
    longest = int(to_numpy(graph.degree).max())
    soft = SoftLevel(backend, level, backend.upload(graph), backend.upload(nodes), longest)
    return soft, backend.to_device(saliency), numbers


def _stitched_objects(
    backend: Backend, pieces: Sequence[BaseObjects], facing: HostArray
) -> tuple[BaseObjects, HostArray]:
    """Join the pieces of one aggregate that touch. Return the base objects, and each piece's label among them.

    `facing` has the (2, pairs) of pieces that touch across a tile border. Objects are numbered by their aggregates.
    """
    starts = np.cumsum([0, *(len(own.aggregate) for own in pieces)]).tolist()
    whole = stacked(
        [own._replace(edges=border_subgraph.shifted(own.edges, start)) for own, start in zip(pieces, starts)]
    )
    order = np.argsort(to_numpy(whole.aggregate), kind="stable")
    place = np.argsort(order).astype(np.int32)
    ends = place[np.hstack([np.stack([to_numpy(whole.edges.first), to_numpy(whole.edges.second)]), facing])]
    # No criterion of these methods reads the length of a border.
    edges = Edges(
        ends.min(axis=0),
        ends.max(axis=0),
        np.ones(ends.shape[1], np.int32),
        whole.edges.weight,
        np.zeros((ends.shape[1] if len(whole.edges.sums) else 0, whole.edges.sums.shape[1]), np.int64),
    )
    ordered = backend.upload(
        BaseObjects(rows_of(whole.regions, order), edges, whole.outliers[order], whole.aggregate[order])
    )
    del whole
    table, objects = join_by_aggregate(ordered.graph(backend), ordered.aggregate.astype(np.int64), ordered.outliers)
    return objects, backend.to_host(table)[place]


def finish_pyramid(backend: Backend, plan: Plan, counts: dict[Node, int], level: int, n_valid: int) -> Pyramid:
    """Stitch what the tiles have handed up, and coarsen that to the top. `counts` has each tile's number of pieces.

    The base objects become the labels in the work folder. The pyramid's leaves are those objects, each once.
    """
    store = plan.store
    progress.stage("stitching")
    parts = [unpacked(HandedUp, store.load("aggregates", tile)) for tile, count in counts.items() if count]
    soft, saliency, numbers = _stitched_level(backend, parts, level)
    pieces = [
        part.objects._replace(aggregate=number[to_numpy(part.objects.aggregate)])
        for part, number in zip(parts, numbers)
    ]
    del parts

    rim_names = [f"edge{k}" for k in range(len(RIMS))]
    rims = {tile: [rim.astype(np.int64) for rim in store.load("map", tile, *rim_names).values()] for tile in counts}
    base, labels = _stitched_objects(backend, pieces, seam_pairs(rims, list(counts.values())))
    del pieces, rims
    for tile, table in zip(counts, np.split(labels, np.cumsum(list(counts.values())))):
        store.save("labels", tile, table=np.append(0, table).astype(np.uint32))

    steps = soft.coarsen_to_the_top(cast(PyramidOptions, plan.options).damping)
    del soft
    leaves = backend.arange(len(base.aggregate)) + 1
    return Pyramid(backend, leaves, base, saliency, steps, level, n_valid, span_of(plan.stretch.levels))

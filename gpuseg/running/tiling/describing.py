"""The tasks that measure and trace stored objects: first tile by tile, and then those that cross tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import warn_user
from gpuseg.io.grid import IDENTITY, Window
from gpuseg.io.writing.write_vector import FeatureBatch, PartsFolder, Wkb
from gpuseg.objects import outlines, polygons, zonal_statistics
from gpuseg.objects.canvas import Canvas, WindowObjects
from gpuseg.objects.collection import Detail
from gpuseg.objects.stitching import stitched
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.running.labelled_image import LabelledImage
from gpuseg.running.tiling.layout import Layout, Node, in_batches
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.store import Store, packed, unpacked
from gpuseg.running.tiling.stored import StoredLabels, pieces_of


class _OpenObjects(NamedTuple):
    """What a tile holds of the objects that reach beyond it, in the scene's pixel coordinates."""

    zonal: ZonalStatistics
    rings: polygons.Traced  # of each of them
    owners: HostArray  # if they are reshaped, then in place of those, the id and the polygon of each connected piece
    shapes: Wkb


ObjectTable = dict[str, HostArray]  # whole objects: their columns, and the arrays of their Wkb
Gathering = dict[Node, tuple[HostArray, list[Node]]]  # see `share_out`
_COLUMNS_IN_PART_NUMBER = 1 << 20  # no layout has more tiles in a row
_NO_SHAPES = Wkb(np.empty(0, np.uint8), np.zeros(1, np.int64))
_NO_RINGS = polygons.Traced(np.empty((0, 2), np.int32), np.zeros(1, np.int64), np.zeros(1, np.int64))


@dataclass(frozen=True)
class DescribingJob:
    """What every task needs in order to describe the objects for one output."""

    labelled: LabelledImage
    layer: StoredLabels
    resident: ResidentTiles
    detail: Detail
    wanted: ExtraStatistics
    geometry: bool
    store: Store
    name: str  # of this pass, in the names of its files
    gathering: Gathering
    placement: Placement | None  # of the GPUs that measure and trace, if any do

    def in_batches(self, layout: Layout) -> list[Sequence[Node]]:
        """Return the tiles in raster order, cut into those of each task."""
        has_texture = self.wanted.grey is not None
        return in_batches(layout.tiles(), self.placement.batch if self.placement and not has_texture else 1)

    def on_the_map(self, shapes: HostArray) -> Wkb:
        """Convert Shapely's polygons in pixel coordinates to WKB on the map."""
        return Wkb.of(polygons.on_map(shapes, self.labelled.ids.grid.transform))

    def reshaped(self, shapes: HostArray, window: Window) -> HostArray:
        """Return a tile's polygons in pixel coordinates with the outlines that are wanted. Its border stays."""
        if self.detail.outline == "pixels":
            return polygons.simplified(shapes, self.detail.simplify, IDENTITY)
        return outlines.reshaped(shapes, window, self.detail.outline, self.detail.simplify)

    def finished(self, zonal: ZonalStatistics, shapes: Wkb) -> ObjectTable:
        """Return the table of some whole objects."""
        table = zonal.describe(self.labelled.ids.grid, self.labelled.bands, self.labelled.dead, self.detail.ndvi)
        return table | packed(shapes)

    def batch(self, *tables: ObjectTable) -> FeatureBatch:
        """Join tables into one batch for a writer."""
        import pyarrow as pa

        names = [name for name in tables[0] if name not in Wkb._fields]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in names}
        if not self.geometry:
            return FeatureBatch(columns, None)
        shapes = [unpacked(Wkb, table).arrow() for table in tables]
        return FeatureBatch(columns, pa.concat_arrays(shapes) if len(shapes) > 1 else shapes[0])


class _Described(NamedTuple):
    """What a tile's device gives."""

    zonal: ZonalStatistics
    is_open: HostArray  # flags on its objects that go on beyond the tile
    rings: polygons.Traced
    owners: HostArray  # the id of each of those polygons


def _as_pieces(backend: Backend, tile_objects: WindowObjects) -> WindowObjects:
    """Return each connected piece of an object as one of its own, under the object's id."""
    pieces, labels, _ = pieces_of(backend, backend.to_host(tile_objects.labels))
    return tile_objects._replace(ids=tile_objects.ids[labels - 1], labels=backend.to_device(pieces))


def _measure_and_trace(job: DescribingJob, layout: Layout, tiles: Sequence[Node], backend: Backend) -> list[_Described]:
    """Do a batch of tiles' work on a device. Those that are not there yet are read."""
    pixels = job.labelled.pixels
    residents = [job.resident.get(tile, backend) for tile in tiles]
    windows_objects = [
        job.layer.objects_of(backend, tile, own.labels if own else None) for tile, own in zip(tiles, residents)
    ]
    canvas = Canvas(backend, windows_objects)
    if pixels is None:
        measured = zonal_statistics.measure(canvas, None)
    elif job.wanted.grey is None:
        values = [
            own.values if own else pixels.read(layout.window(tile)).observed for tile, own in zip(tiles, residents)
        ]
        measured = zonal_statistics.measure(canvas, values)
    else:  # texture takes one tile at a time, with a margin
        wide = layout.window(tiles[0], 1)
        measured = [zonal_statistics.of_window(canvas, pixels.read(wide), wide, job.wanted)]
    if job.geometry and job.detail.reshapes:  # which takes polygons, so each piece is traced by itself
        canvas = Canvas(backend, [_as_pieces(backend, tile_objects) for tile_objects in windows_objects])
    rings = canvas.outlines() if job.geometry else [_NO_RINGS] * len(tiles)
    owners = [tile_objects.ids for tile_objects in canvas.windows_objects]
    is_open = [tile_objects.is_open for tile_objects in windows_objects]
    return [_Described(*tile_result) for tile_result in zip(measured, is_open, rings, owners)]


def _close_tile(
    job: DescribingJob, cpu: Backend, layout: Layout, tile: Node, described: _Described
) -> tuple[ObjectTable, HostArray]:
    """Return the objects that lie within a tile, and the ids of the others, whose parts are stored."""
    zonal, is_open, traced, owners = described
    ids = zonal.ids
    closed = _NO_SHAPES
    waiting = _OpenObjects(zonal.only(is_open), _NO_RINGS, ids[:0], _NO_SHAPES)
    if job.geometry and job.detail.reshapes:
        shapes = job.reshaped(traced.shapes(IDENTITY), layout.window(tile))
        waits = np.isin(owners, ids[is_open])
        order = np.argsort(owners)
        closed = job.on_the_map(shapes[order[~waits[order]]])
        waiting = waiting._replace(owners=owners[waits], shapes=Wkb.of(shapes[waits]))
    elif job.geometry:
        closed = Wkb(*traced.wkb(cpu, job.layer.grid.transform, np.flatnonzero(~is_open)))
        waiting = waiting._replace(rings=traced.only(np.flatnonzero(is_open)))
    if is_open.any():
        job.store.save(f"{job.name}-open", tile, **packed(waiting))
    return job.finished(zonal.only(~is_open), closed), ids[is_open]


def describe_tiles(
    job: DescribingJob, cpu: Backend, layout: Layout, tiles: Sequence[Node]
) -> list[tuple[ObjectTable, HostArray]]:
    """Return what `_close_tile` does for each of a batch of tiles."""
    placement = job.placement
    described = []
    if placement is None:
        described = _measure_and_trace(job, layout, tiles, cpu)
    else:
        for batch in placement.at_once(tiles, warn_user):
            described += placement.compute(partial(_measure_and_trace, job, layout, batch), warn_user)
    return [_close_tile(job, cpu, layout, *own) for own in zip(tiles, described)]


def _united(owners: HostArray, shapes: HostArray) -> HostArray:
    """Return the union of each owner's shapes, in the order of the owners."""
    import shapely

    counts = np.unique(owners, return_counts=True)[1]
    grouped = shapes[np.argsort(owners, kind="stable")]
    starts = np.cumsum(counts) - counts
    out = np.empty(len(counts), object)
    for count in np.unique(counts):
        out[counts == count] = shapely.union_all(grouped[starts[counts == count, None] + np.arange(count)], axis=1)
    return out


def _whole_shapes(
    job: DescribingJob,
    backend: Backend,
    layout: Layout,
    parts: list[_OpenObjects],
    wanted: list[HostArray],
    ids: HostArray,
) -> Wkb:
    """Return the polygons of the objects with these ids.

    `wanted` flags their rows in each of the parts.
    """
    if not job.geometry:
        return _NO_SHAPES
    if job.detail.reshapes:
        owners = np.concatenate([part.owners[np.isin(part.owners, ids)] for part in parts])
        shapes = [FeatureBatch({}, part.shapes.arrow().filter(np.isin(part.owners, ids))).shapes() for part in parts]
        return job.on_the_map(_united(owners, np.concatenate(shapes)))
    chosen = list(map(np.flatnonzero, wanted))
    rings = polygons.Traced.end_to_end([part.rings.only(own) for part, own in zip(parts, chosen)])
    owners = np.concatenate([part.zonal.ids[own] for part, own in zip(parts, chosen)])
    order = np.argsort(owners, kind="stable")
    whole = stitched(backend, rings.only(order), owners[order], layout.size)
    return Wkb(*whole.wkb(backend, layout.grid.transform, np.arange(len(ids))))


def stitch_objects(job: DescribingJob, backend: Backend, layout: Layout, tile: Node) -> ObjectTable:
    """Return the objects that `share_out` gave to this tile, whole."""
    ids, holders = job.gathering[tile]
    parts = [unpacked(_OpenObjects, job.store.load(f"{job.name}-open", holder)) for holder in holders]
    wanted = [np.isin(part.zonal.ids, ids) for part in parts]
    zonal = zonal_statistics.pooled(
        backend, [part.zonal.only(own) for part, own in zip(parts, wanted)], job.labelled.bands
    )
    return job.finished(zonal, _whole_shapes(job, backend, layout, parts, wanted, ids))


def begin_parts(job: DescribingJob, backend: Backend, layout: Layout, tiles: Sequence[Node]) -> list[HostArray]:
    """Store the objects that lie within each tile, and return the ids of the others."""
    described = describe_tiles(job, backend, layout, tiles)
    for tile, (closed, _) in zip(tiles, described):
        job.store.save(f"{job.name}-closed", tile, **closed)
    return [open_ids for _, open_ids in described]


def write_part(given: tuple[DescribingJob, PartsFolder], backend: Backend, layout: Layout, tile: Node) -> None:
    """Write one file, with the objects within a tile and those that `share_out` gave it."""
    job, parts = given
    joined = [stitch_objects(job, backend, layout, tile)] if tile in job.gathering else []
    batch = job.batch(job.store.load(f"{job.name}-closed", tile), *joined)
    if len(batch.columns["label"]) or tile == (0, 0, 0):  # an empty result still has one part
        parts.write(tile.row * _COLUMNS_IN_PART_NUMBER + tile.col, batch)


def share_out(tiles: list[Node], open_ids: list[HostArray]) -> Gathering:
    """Share out the objects that cross tiles among blocks of 2 x 2 tiles, so that a tile's parts are read few times.

    An object goes to the last block that holds a part of it. Returns by the first tile of each block the ids of its
    objects, and the tiles that hold them.
    """
    number_of = {tile: k for k, tile in enumerate(tiles)}
    blocks = np.array([number_of[Node(0, tile.row & ~1, tile.col & ~1)] for tile in tiles])
    ids = np.concatenate(open_ids)
    holder = np.repeat(np.arange(len(tiles)), list(map(len, open_ids)))
    distinct, place = np.unique(ids, return_inverse=True)
    last = np.zeros(len(distinct), np.int64)
    np.maximum.at(last, place, blocks[holder])
    order = np.argsort(last[place], kind="stable")
    firsts, starts = np.unique(last[place][order], return_index=True)
    return {
        tiles[first]: (np.unique(ids[rows]), [tiles[k] for k in np.unique(holder[rows])])
        for first, rows in zip(firsts, np.split(order, starts[1:]))
    }

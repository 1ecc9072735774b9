"""Objects that stay on disk. Workers describe and trace them tile by tile, and the client only appends."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import attempt, warn_user
from gpuseg.io.grid import IDENTITY, Window
from gpuseg.io.label_images import RasterIds
from gpuseg.io.limits import require_room
from gpuseg.io.raster import Raster
from gpuseg.io.write_vector import Batch, Parts, Wkb
from gpuseg.objects import polygons, tallies
from gpuseg.objects.canvas import Canvas, Drawing
from gpuseg.objects.collection import Detail, Objects
from gpuseg.objects.stitching import stitched
from gpuseg.objects.tallies import Tally, Wanted
from gpuseg.running.ground import Ground, Pixels
from gpuseg.running.tiling.layout import Layout, Node, in_batches
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.store import Claim, Store, packed, unpacked
from gpuseg.running.tiling.stored import StoredLabels, pieces_of
from gpuseg.running.tiling.work import Work


class _Open(NamedTuple):
    """What a tile holds of the objects that reach beyond it, in the scene's pixel coordinates."""

    tally: Tally
    rings: polygons.Traced  # of each of them
    owners: Any  # if they are simplified, then in place of those, the id and the polygon of each connected piece
    shapes: Wkb


_Finished = dict[str, Any]  # whole objects: their columns, and the arrays of their Wkb
_NO_SHAPES = Wkb(np.empty(0, np.uint8), np.zeros(1, np.int64))
_NO_RINGS = polygons.Traced(np.empty((0, 2), np.int32), np.zeros(1, np.int64), np.zeros(1, np.int64))


@dataclass(frozen=True)
class _Output:
    ground: Ground
    layer: StoredLabels
    resident: ResidentTiles
    detail: Detail
    wanted: Wanted
    geometry: bool
    store: Store
    name: str  # of this pass, in the names of its files
    gathering: dict[Node, tuple[Any, list[Node]]]  # see `_gathering`
    placement: Placement | None  # of the GPUs that measure and trace, if any do

    def in_batches(self, layout: Layout) -> list[Sequence[Node]]:
        """Return the tiles in raster order, cut into those that share their launches."""
        return in_batches(layout.tiles(), self.placement.batch if self.placement and self.wanted.grey is None else 1)

    def on_the_map(self, shapes: Any) -> Wkb:
        """From Shapely's polygons in pixel coordinates."""
        import shapely

        transform = self.ground.ids.grid.transform
        return Wkb.of(shapely.orient_polygons(shapely.transform(shapes, lambda xy: polygons.to_world(xy, transform))))

    def finished(self, tally: Tally, shapes: Wkb) -> _Finished:
        table = tally.describe(self.ground.ids.grid, self.ground.bands, self.ground.dead, self.detail.ndvi)
        return table | packed(shapes)

    def batch(self, *tables: _Finished) -> Batch:
        import pyarrow as pa

        shapes = [Wkb(table.pop("data"), table.pop("ends")).arrow() for table in tables]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return Batch(columns, (pa.concat_arrays(shapes) if shapes[1:] else shapes[0]) if self.geometry else None)


class _Described(NamedTuple):
    """What a tile's device gives."""

    tally: Tally
    is_open: Any  # flags on its objects that go on beyond the tile
    rings: polygons.Traced
    owners: Any  # the id of each of those polygons


def _drawing_of_pieces(backend: Backend, drawing: Drawing) -> Drawing:
    """Return each connected piece of an object as one of its own, under the object's id."""
    pieces, labels, _ = pieces_of(backend, backend.to_host(drawing.labels))
    return drawing._replace(ids=drawing.ids[labels - 1], labels=backend.to_device(pieces))


def _measure_and_trace(output: _Output, layout: Layout, tiles: Sequence[Node], backend: Backend) -> list[_Described]:
    """Do a batch of tiles' work on a device. Those that are not there yet are read."""
    pixels, residents = output.ground.pixels, [output.resident.get(tile, backend) for tile in tiles]
    drawings = [output.layer.drawing(backend, tile, own and own.labels) for tile, own in zip(tiles, residents)]
    canvas = Canvas(backend, drawings)
    if pixels is None:
        measured = tallies.measure(canvas, None)
    elif output.wanted.grey is None:
        values = [
            own.values if own else pixels.read(layout.window(tile)).observed for tile, own in zip(tiles, residents)
        ]
        measured = tallies.measure(canvas, values)
    else:  # texture takes one tile at a time, with a margin
        wide = layout.window(tiles[0], 1)
        measured = [tallies.of_window(canvas, pixels.read(wide), wide, output.wanted)]
    if output.geometry and output.detail.simplify:  # which takes polygons, so each piece is traced by itself
        canvas = Canvas(backend, [_drawing_of_pieces(backend, drawing) for drawing in drawings])
    rings = canvas.outlines() if output.geometry else [_NO_RINGS] * len(tiles)
    owners = [drawing.ids for drawing in canvas.drawings]
    return list(map(_Described, measured, (drawing.is_open for drawing in drawings), rings, owners))


def _close_tile(output: _Output, cpu: Backend, tile: Node, described: _Described) -> tuple[_Finished, Any]:
    """Return the objects that lie within a tile, and the ids of the others, whose parts are stored."""
    tally, is_open, traced, owners = described
    ids = tally.ids
    closed, waiting = _NO_SHAPES, _Open(tally.only(is_open), _NO_RINGS, ids[:0], _NO_SHAPES)
    if output.geometry and output.detail.simplify:  # which holds the tile's border, so pieces still meet
        shapes = polygons.simplified(traced.shapes(IDENTITY), output.detail.simplify, IDENTITY)
        waits, order = np.isin(owners, ids[is_open]), np.argsort(owners)
        closed = output.on_the_map(shapes[order[~waits[order]]])
        waiting = waiting._replace(owners=owners[waits], shapes=Wkb.of(shapes[waits]))
    elif output.geometry:
        closed = Wkb(*traced.wkb(cpu, output.layer.grid.transform, np.flatnonzero(~is_open)))
        waiting = waiting._replace(rings=traced.only(np.flatnonzero(is_open)))
    if is_open.any():
        output.store.save(f"{output.name}-open", tile, **packed(waiting))
    return output.finished(tally.only(~is_open), closed), ids[is_open]


def _describe_tiles(
    output: _Output, cpu: Backend, layout: Layout, tiles: Sequence[Node]
) -> list[tuple[_Finished, Any]]:
    """Return what `_close_tile` does for each of a batch of tiles."""
    work = partial(_measure_and_trace, output, layout, tiles)
    described = output.placement.compute(work, warn_user) if output.placement else work(cpu)
    return [_close_tile(output, cpu, *own) for own in zip(tiles, described)]


def _united(owners: Any, shapes: Any) -> Any:
    """One polygon for each owner, in their order."""
    import shapely

    counts, grouped = np.unique(owners, return_counts=True)[1], shapes[np.argsort(owners, kind="stable")]
    starts, out = np.cumsum(counts) - counts, np.empty(len(counts), object)
    for count in np.unique(counts):
        out[counts == count] = shapely.union_all(grouped[starts[counts == count, None] + np.arange(count)], axis=1)
    return out


def _whole_shapes(
    output: _Output, backend: Backend, layout: Layout, parts: list[_Open], wanted: list[Any], ids: Any
) -> Wkb:
    """`wanted` flags the rows of each part's tally that belong to these ids."""
    if not output.geometry:
        return _NO_SHAPES
    if output.detail.simplify:
        owners = np.concatenate([part.owners[np.isin(part.owners, ids)] for part in parts])
        shapes = [Batch({}, part.shapes.arrow().filter(np.isin(part.owners, ids))).shapes() for part in parts]
        return output.on_the_map(_united(owners, np.concatenate(shapes)))
    chosen = list(map(np.flatnonzero, wanted))
    rings = polygons.Traced.end_to_end([part.rings.only(own) for part, own in zip(parts, chosen)])
    order = np.argsort(
        owners := np.concatenate([part.tally.ids[own] for part, own in zip(parts, chosen)]), kind="stable"
    )
    whole = stitched(backend, rings.only(order), owners[order], layout.size)
    return Wkb(*whole.wkb(backend, layout.grid.transform, np.arange(len(ids))))


def _join_tile(output: _Output, backend: Backend, layout: Layout, tile: Node) -> _Finished:
    """Return the objects that `_gathering` gave to this tile, whole."""
    ids, holders = output.gathering[tile]
    parts = [unpacked(_Open, output.store.load(f"{output.name}-open", holder)) for holder in holders]
    wanted = [np.isin(part.tally.ids, ids) for part in parts]
    tally = tallies.pooled(backend, [part.tally.only(own) for part, own in zip(parts, wanted)], output.ground.bands)
    return output.finished(tally, _whole_shapes(output, backend, layout, parts, wanted, ids))


def _begin_parts(output: _Output, backend: Backend, layout: Layout, tiles: Sequence[Node]) -> list[Any]:
    """Store the objects that lie within each tile, and return the ids of the others."""
    described = _describe_tiles(output, backend, layout, tiles)
    for tile, (closed, _) in zip(tiles, described):
        output.store.save(f"{output.name}-closed", tile, **closed)
    return [open_ids for _, open_ids in described]


def _write_part(given: tuple[_Output, Parts], backend: Backend, layout: Layout, tile: Node) -> None:
    output, parts = given
    joined = [_join_tile(output, backend, layout, tile)] if tile in output.gathering else []
    batch = output.batch(output.store.load(f"{output.name}-closed", tile), *joined)
    if len(batch.columns["label"]) or tile == (0, 0, 0):
        parts.write(tile.row * (1 << 20) + tile.col, batch)


def _gathering(tiles: list[Node], open_ids: list[Any]) -> dict[Node, tuple[Any, list[Node]]]:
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


class TiledObjects(Objects):
    """`claim` keeps the work folder for as long as these objects live."""

    def __init__(
        self,
        claim: Claim,
        work: Work,
        layer: StoredLabels,
        pixels: Pixels | None,
        count: int,
        resident: ResidentTiles | None = None,
    ) -> None:
        self._claim, self.work, self.layer, self.count = claim, work, layer, count
        self.threads = work.backend.threads
        self._resident = resident or ResidentTiles()
        self.ground = Ground(RasterIds(layer, layer.grid, "segmentation"), pixels)
        self.grid, self.bands = layer.grid, self.ground.bands
        self._loaded: Any = None

    def labels(self) -> Any:
        if self._loaded is None:
            require_room(self.grid, 4, indexed=False)
            self._loaded = self.layer.read([0], self.grid.whole)[0][0]
        return self._loaded

    def device_labels(self) -> Any:
        return attempt(self.work.backend, lambda backend: backend.to_device(self.labels()))

    def joined(self, table: Any) -> Objects:
        layer, count = self.layer.renumbered(table), int(table.max(initial=0))
        return TiledObjects(self._claim, self.work, layer, self.ground.pixels, count, self._resident)

    def blocks(self) -> Iterator[tuple[Window, Any]]:
        tiles = self.work.layout.tiles()
        for k, window in enumerate(map(self.work.layout.window, tiles)):
            progress.stage("writing", k / len(tiles))
            yield window, self.layer.read([0], window)[0][0]

    def pictures(self) -> Iterator[tuple[Window, Raster, Any]]:
        pixels = self.ground.pixels
        assert pixels is not None
        return ((window, pixels.read(window), block) for window, block in self.blocks())

    @contextmanager
    def _output(self, detail: Detail, geometry: bool) -> Iterator[_Output]:
        pixels, name = self.ground.pixels, uuid.uuid4().hex
        wanted = Wanted(pixels.overview().stretch if detail.texture and pixels else None)
        placement = None if self.work.has_lost_its_client else self.work.placement
        try:
            with self.work.opened():
                yield _Output(
                    ground=self.ground,
                    layer=self.layer,
                    resident=self._resident,
                    detail=detail,
                    wanted=wanted,
                    geometry=geometry,
                    store=self._claim.store,
                    name=name,
                    gathering={},
                    placement=placement,
                )
        finally:
            self._claim.store.drop_all(name)

    def _described(self, output: _Output) -> Iterator[tuple[_Finished, Any]]:
        for batch in self.work.stream(_describe_tiles, output, "describing", output.in_batches(self.work.layout)):
            yield from batch

    def batches(self, detail: Detail, geometry: bool) -> Iterator[Batch]:
        """First the objects that lie within each tile, and then those that cross tiles."""
        open_ids: list[Any] = []
        with self._output(detail, geometry) as output:
            for closed, ids in self._described(output):
                if len(closed["label"]) or not (self.count or open_ids):
                    yield output.batch(closed)
                open_ids.append(ids)
            if gathering := _gathering(self.work.layout.tiles(), open_ids):
                output = replace(output, gathering=gathering)
                yield from map(output.batch, self.work.stream(_join_tile, output, "joining", list(gathering)))

    def write_parts(self, detail: Detail, parts: Parts) -> None:
        with self._output(detail, True) as output:
            open_ids = self.work.each(_begin_parts, output, "describing", output.in_batches(self.work.layout))
            gathering = _gathering(self.work.layout.tiles(), list(chain.from_iterable(open_ids)))
            self.work.each(_write_part, (replace(output, gathering=gathering), parts), "joining")

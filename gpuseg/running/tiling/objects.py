"""Objects that stay on disk. Workers describe and trace them tile by tile, and the client only appends."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import attempt
from gpuseg.imaging.runs import Runs, find_runs
from gpuseg.io.grid import IDENTITY, Window
from gpuseg.io.label_images import RasterIds
from gpuseg.io.limits import require_room
from gpuseg.io.source import Raster
from gpuseg.io.write_vector import Batch, Parts
from gpuseg.objects import polygons, tallies
from gpuseg.objects.collection import Detail, Objects
from gpuseg.objects.stitching import stitched
from gpuseg.objects.tallies import Tally, Wanted
from gpuseg.running.ground import Ground, Pixels
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.store import Claim, Store, packed, unpacked
from gpuseg.running.tiling.stored import StoredLabels, pieces_of
from gpuseg.running.tiling.work import Work


class _Shapes(NamedTuple):
    """Polygons as WKB."""

    data: Any
    ends: Any

    @classmethod
    def of(cls, shapes: Any) -> "_Shapes":
        import shapely

        each = shapely.to_wkb(shapes).tolist()
        return cls(np.frombuffer(b"".join(each), np.uint8), np.cumsum([0, *map(len, each)]))

    def arrow(self) -> Any:
        import pyarrow as pa

        buffers = None, pa.py_buffer(self.ends), pa.py_buffer(self.data)
        return pa.Array.from_buffers(pa.large_binary(), len(self.ends) - 1, buffers).cast(pa.binary())


class _Open(NamedTuple):
    """What a tile holds of the objects that reach beyond it, in the scene's pixel coordinates."""

    tally: Tally
    rings: polygons.Traced  # of each of them
    owners: Any  # if they are simplified, then in place of those, the id and the polygon of each connected piece
    shapes: _Shapes


_NO_SHAPES = _Shapes(np.empty(0, np.uint8), np.zeros(1, np.int64))
_NO_RINGS = polygons.Traced(np.empty((0, 2), np.int32), np.zeros(1, np.int64), np.zeros(1, np.int64))


@dataclass(frozen=True)
class _Output:
    ground: Ground
    detail: Detail
    wanted: Wanted
    geometry: bool
    store: Store
    name: str  # of this pass, in the names of its files
    parts: Parts | None
    gathering: dict[Node, tuple[Any, list[Node]]]  # the objects whose last tile this is, and the tiles that hold them

    def on_the_map(self, shapes: Any) -> _Shapes:
        """From Shapely's polygons in pixel coordinates."""
        import shapely

        transform = self.ground.ids.grid.transform
        return _Shapes.of(
            shapely.orient_polygons(shapely.transform(shapes, lambda xy: polygons.to_world(xy, transform)))
        )

    def save(self, kind: str, tile: Node, tally: Tally, shapes: _Shapes) -> None:
        """Finished objects."""
        table = tally.describe(self.ground.ids.grid, self.ground.bands, self.ground.dead, self.detail.ndvi)
        self.store.save(f"{self.name}-{kind}", tile, **packed(shapes), **table)

    def batch(self, tile: Node) -> Batch:
        import pyarrow as pa

        kinds = ("closed", "joined")[: 1 + (tile in self.gathering)]
        tables = [self.store.load(f"{self.name}-{kind}", tile) for kind in kinds]
        shapes = pa.concat_arrays([_Shapes(table.pop("data"), table.pop("ends")).arrow() for table in tables])
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return Batch(columns, shapes if self.geometry else None)


def _traced(backend: Backend, frame: Any, labels: Any, runs: Runs, window: Window) -> polygons.Traced:
    framed = np.pad(labels, 1)
    for _, beyond, _ in tallies.SIDES:
        framed[beyond] = -1 - np.unique(frame[beyond], return_inverse=True)[1]  # so outlines get points at junctions
    traced = polygons.trace(backend, framed, runs._replace(spans=runs.spans + 1))
    traced.points[:] += window.col - 1, window.row - 1
    return traced


def _describe_tile(output: _Output, backend: Backend, layout: Layout, tile: Node) -> Any:
    """Finishes the objects that lie within the tile, and returns the ids of the others."""
    view = output.ground.view(layout, tile)
    frame, core, ids, _, runs = drawing = view.drawing(backend)
    tally, is_open = view.tally(backend, output.wanted, drawing), tallies.open_in(frame, ids)
    closed, waiting = _NO_SHAPES, _Open(tally.only(is_open), _NO_RINGS, ids[:0], _NO_SHAPES)
    if output.geometry and output.detail.simplify:  # which holds the tile's border, so pieces still meet
        pieces, owners, _ = pieces_of(backend, frame[1:-1, 1:-1])
        traced = _traced(backend, frame, pieces, find_runs(backend, pieces, len(owners)), view.window)
        shapes = polygons.simplified(traced.shapes(IDENTITY), output.detail.simplify, IDENTITY)
        waits, order = np.isin(owners, ids[is_open]), np.argsort(owners)
        closed = output.on_the_map(shapes[order[~waits[order]]])
        waiting = waiting._replace(owners=owners[waits], shapes=_Shapes.of(shapes[waits]))
    elif output.geometry:
        traced = _traced(backend, frame, core, runs, view.window)
        closed = _Shapes(*traced.wkb(backend, layout.grid.transform, np.flatnonzero(~is_open)))
        waiting = waiting._replace(rings=traced.only(np.flatnonzero(is_open)))
    output.save("closed", tile, tally.only(~is_open), closed)
    if is_open.any():
        output.store.save(f"{output.name}-open", tile, **packed(waiting))
    return ids[is_open]


def _united(owners: Any, shapes: Any) -> Any:
    """One polygon for each owner, in their order."""
    import shapely

    counts, grouped = np.unique(owners, return_counts=True)[1], shapes[np.argsort(owners, kind="stable")]
    starts, out = np.cumsum(counts) - counts, np.empty(len(counts), object)
    for count in np.unique(counts):
        out[counts == count] = shapely.union_all(grouped[starts[counts == count, None] + np.arange(count)], axis=1)
    return out


def _whole_shapes(output: _Output, backend: Backend, layout: Layout, parts: list[_Open], ids: Any) -> _Shapes:
    if not output.geometry:
        return _NO_SHAPES
    if output.detail.simplify:
        owners = np.concatenate([part.owners[np.isin(part.owners, ids)] for part in parts])
        shapes = [Batch({}, part.shapes.arrow().filter(np.isin(part.owners, ids))).shapes() for part in parts]
        return output.on_the_map(_united(owners, np.concatenate(shapes)))
    chosen = [np.flatnonzero(np.isin(part.tally.ids, ids)) for part in parts]
    rings = polygons.Traced.end_to_end([part.rings.only(own) for part, own in zip(parts, chosen)])
    order = np.argsort(
        owners := np.concatenate([part.tally.ids[own] for part, own in zip(parts, chosen)]), kind="stable"
    )
    whole = stitched(backend, rings.only(order), owners[order], layout.size)
    return _Shapes(*whole.wkb(backend, layout.grid.transform, np.arange(len(ids))))


def _join_tile(output: _Output, backend: Backend, layout: Layout, tile: Node) -> None:
    """Finishes the objects whose last tile this is."""
    if tile in output.gathering:
        ids, holders = output.gathering[tile]
        parts = [unpacked(_Open, output.store.load(f"{output.name}-open", holder)) for holder in holders]
        tally = tallies.pooled(backend, [p.tally.only(np.isin(p.tally.ids, ids)) for p in parts], output.ground.bands)
        output.save("joined", tile, tally, _whole_shapes(output, backend, layout, parts, ids))
    if output.parts is not None and (len((batch := output.batch(tile)).columns["label"]) or tile == (0, 0, 0)):
        output.parts.write(tile.row * (1 << 20) + tile.col, batch)


def _gathering(tiles: list[Node], open_ids: list[Any]) -> dict[Node, tuple[Any, list[Node]]]:
    ids, holder = np.concatenate(open_ids), np.repeat(np.arange(len(tiles)), list(map(len, open_ids)))
    distinct, place = np.unique(ids, return_inverse=True)
    np.maximum.at(last := np.zeros(len(distinct), np.int64), place, holder)
    order = np.argsort(last[place], kind="stable")
    ends, starts = np.unique(last[place][order], return_index=True)
    return {
        tiles[end]: (np.unique(ids[rows]), [tiles[k] for k in np.unique(holder[rows])])
        for end, rows in zip(ends, np.split(order, starts[1:]))
    }


class TiledObjects(Objects):
    """`claim` keeps the work folder for as long as these objects live."""

    def __init__(self, claim: Claim, work: Work, layer: StoredLabels, pixels: Pixels | None, count: int) -> None:
        self._claim, self.work, self.layer, self.count = claim, work, layer, count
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
        return TiledObjects(
            self._claim, self.work, self.layer.renumbered(table), self.ground.pixels, int(table.max(initial=0))
        )

    def blocks(self) -> Iterator[tuple[Window, Any]]:
        tiles = self.work.layout.tiles()
        for k, window in enumerate(map(self.work.layout.window, tiles)):
            progress.stage("writing", k / len(tiles))
            yield window, self.layer.read([0], window)[0][0]

    def pictures(self) -> Iterator[tuple[Window, Raster, Any]]:
        pixels = self.ground.pixels
        assert pixels is not None
        return ((window, pixels.read(window), block) for window, block in self.blocks())

    def _described(self, name: str, detail: Detail, geometry: bool, parts: Parts | None) -> _Output:
        pixels, tiles = self.ground.pixels, self.work.layout.tiles()
        wanted = Wanted(pixels.overview().stretch if detail.texture and pixels else None)
        output = _Output(self.ground, detail, wanted, geometry, self._claim.store, name, parts, {})
        with self.work.opened():
            output = replace(output, gathering=_gathering(tiles, self.work.each(_describe_tile, output, "describing")))
            if parts or output.gathering:
                self.work.each(_join_tile, output, "joining", tiles if parts else list(output.gathering))
        return output

    def batches(self, detail: Detail, geometry: bool) -> Iterator[Batch]:
        """An object is given out with the last tile that holds a piece of it."""
        tiles, name = self.work.layout.tiles(), uuid.uuid4().hex
        try:
            output = self._described(name, detail, geometry, None)
            for k, batch in enumerate(map(output.batch, tiles)):
                progress.stage("writing", k / len(tiles))
                if len(batch.columns["label"]) or (k == 0 and self.count == 0):
                    yield batch
        finally:
            self._claim.store.drop_all(name)

    def write_parts(self, detail: Detail, parts: Parts) -> None:
        try:
            self._described(name := uuid.uuid4().hex, detail, True, parts)
        finally:
            self._claim.store.drop_all(name)

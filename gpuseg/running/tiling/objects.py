"""The objects of a tiled run, which stay on disk and are read, described and traced tile by tile, on the CPU."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import components
from gpuseg.imaging.runs import find_runs
from gpuseg.io.grid import Window
from gpuseg.io.limits import require_room
from gpuseg.io.source import Raster, Source
from gpuseg.io.write_vector import Batch
from gpuseg.objects import columns, moments, polygons
from gpuseg.objects.collection import Detail, Objects, neighbour_pairs
from gpuseg.objects.moments import Moments
from gpuseg.running.tiling import NO_TILED_TEXTURE
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.remnant import rows_of, stacked
from gpuseg.running.tiling.store import Claim
from gpuseg.running.tiling.survey import require_unchanged

# The step to each neighbouring tile, its rim that faces this one, and where that lies in a frame around this tile.
_AROUND = (
    (-1, 0, "bottom", np.s_[0, 1:-1], np.s_[0]),
    (1, 0, "top", np.s_[-1, 1:-1], np.s_[-1]),
    (0, -1, "right", np.s_[1:-1, 0], np.s_[:, 0]),
    (0, 1, "left", np.s_[1:-1, -1], np.s_[:, -1]),
)


class _Pieces(NamedTuple):
    """The connected parts of objects within tiles."""

    label: Any
    polygon: Any  # in the scene's pixel coordinates
    moments: Moments
    contacts: Any  # uint64: a label, and below it the label of a neighbour


class TiledObjects(Objects):
    def __init__(
        self, claim: Claim, layout: Layout, source: Source, digests: dict[Node, bytes], backend: Backend, count: int
    ) -> None:
        self._digests = digests
        self._claim, self._layout, self._source, self._backend = claim, layout, source, backend.host
        self.grid, self.bands, self.count = source.grid, source.bands, count
        self._loaded: Any = None

    def _part(self, tile: Node, name: str) -> Any:
        store = self._claim.store
        return store.load("labels", tile)["table"][store.load("map", tile, name)[name]]

    def labels(self) -> Any:
        if self._loaded is None:
            require_room(self.grid, 4, indexed=False)
            loaded = np.empty(self.grid.shape, np.uint32)
            for window, block in self.blocks():
                loaded[window.slices] = block
            self._loaded = loaded
        return self._loaded

    def raster(self) -> Raster:
        require_room(self.grid, 60 + (4 + self._source.dtype.itemsize) * len(self.bands))
        raster = self._source.read(self.grid.whole)
        for tile, digest in self._digests.items():
            rows, cols = self._layout.window(tile).slices
            require_unchanged(self._source, raster.values[:, rows, cols], digest)
        return raster

    def _read(self, tile: Node) -> Raster:
        raster = self._source.read(self._layout.window(tile))
        require_unchanged(self._source, raster.values, self._digests[tile])
        return raster

    def blocks(self) -> Iterator[tuple[Window, Any]]:
        tiles = self._layout.tiles()
        for k, tile in enumerate(tiles):
            progress.stage("writing", k / len(tiles))
            yield self._layout.window(tile), self._part(tile, "labels")

    def pictures(self) -> Iterator[tuple[Window, Raster, Any]]:
        return ((window, self._read(tile), block) for tile, (window, block) in zip(self._digests, self.blocks()))

    def check(self, detail: Detail) -> None:
        super().check(detail)
        if detail.texture:
            raise OptionError(NO_TILED_TEXTURE)

    def batches(self, detail: Detail, geometry: bool) -> Iterator[Batch]:
        """An object is given out with the last tile that holds a piece of it."""
        tiles, pending = self._layout.tiles(), None
        rims = [np.unique(np.concatenate([self._part(tile, side[2]) for side in _AROUND])) for tile in tiles]
        on_rims, last = np.unique(np.concatenate(rims)[::-1], return_index=True)
        last_tile = np.repeat(np.arange(len(tiles)), list(map(len, rims)))[::-1][last]
        for k, (tile, (window, labels)) in enumerate(zip(tiles, self.blocks())):
            pieces = self._pieces(tile, window, labels, geometry)
            if pending is not None:
                pieces = stacked([pending, pieces])
            later = on_rims[last_tile > k]
            wait, wait_contacts = np.isin(pieces.label, later), np.isin(pieces.contacts >> 32, later)
            pending, ready = (
                _Pieces(
                    pieces.label[rows], pieces.polygon[rows], rows_of(pieces.moments, rows), pieces.contacts[contacts]
                )
                for rows, contacts in ((wait, wait_contacts), (~wait, ~wait_contacts))
            )
            if len(ready.label) or (k == 0 and self.count == 0):
                yield self._whole(ready, detail, geometry)

    def _pieces(self, tile: Node, window: Window, labels: Any, geometry: bool) -> _Pieces:
        backend = self._backend
        found = components(backend, backend.to_device(labels.view(np.int32)))
        runs, piece = find_runs(backend, *found), backend.to_host(found.image)
        owner = np.zeros(found.total + 1, np.uint64)
        owner[piece] = labels
        measured = moments.measure(backend, found.image, runs, self._read(tile).values)
        measured.centre[:] += window.col, window.row
        first, second = (owner[side + 1] for side in neighbour_pairs(backend, found))
        contacts, framed = [first << 32 | second, second << 32 | first], np.pad(piece, 1)
        for dy, dx, facing, frame, rim in _AROUND:
            if self._layout.holds(other := Node(0, tile.row + dy, tile.col + dx)):
                ours, theirs = labels[rim].astype(np.uint64), self._part(other, facing)
                measured.sides[:, abs(dx)] -= np.bincount(piece[rim], ours == theirs, found.total + 1)[1:]
                contacts.append((ours << 32 | theirs)[(ours != theirs) & (ours > 0) & (theirs > 0)])
                framed[frame] = -1 - np.unique(theirs, return_inverse=True)[1]  # so outlines get points at junctions
        shapes = np.empty(found.total, object)
        if geometry:
            runs = runs._replace(spans=runs.spans + 1)
            shapes = polygons.trace_polygons(
                backend, backend.to_device(framed), runs, Affine.translation(window.col - 1, window.row - 1)
            )
        return _Pieces(owner[1:], shapes, measured, np.concatenate(contacts))

    def _whole(self, pieces: _Pieces, detail: Detail, geometry: bool) -> Batch:
        import shapely

        ids, first, owner, parts = np.unique(pieces.label, return_index=True, return_inverse=True, return_counts=True)
        neighbours = np.bincount(np.searchsorted(ids, np.unique(pieces.contacts) >> 32), minlength=len(ids))
        pooled = moments.pooled(pieces.moments, owner, len(ids))
        table = columns.describe(ids, pooled, neighbours, self.grid, self.bands, self._source.dead, detail.ndvi)
        if not geometry:
            return Batch(table, None)
        shapes, grouped, starts = (
            pieces.polygon[first],
            pieces.polygon[np.argsort(owner, kind="stable")],
            np.cumsum(parts) - parts,
        )
        for count in np.unique(parts[parts > 1]):
            which = np.flatnonzero(parts == count)
            shapes[which] = shapely.union_all(grouped[starts[which, None] + np.arange(count)], axis=1)
        transform = self.grid.transform
        shapes = shapely.orient_polygons(shapely.transform(shapes, lambda points: polygons.to_world(points, transform)))
        return Batch(table, polygons.simplified(shapes, detail.simplify, transform))

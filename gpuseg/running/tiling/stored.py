"""Labels that lie in the work folder, tile by tile, and how any objects become such labels."""

import uuid
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.imaging.labels import components, host_components, relabel
from gpuseg.io.grid import Window
from gpuseg.io.inputs.label_images import Census, compacted
from gpuseg.io.rasters.layers import Band, Layer
from gpuseg.objects.canvas import RIMS, Frame, WindowObjects
from gpuseg.running.labelled_image import LabelledImage
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.passes import TilePasses, work_folder
from gpuseg.running.tiling.store import Claim, Store


def as_stored(labels: HostArray, count: int) -> dict[str, HostArray]:
    """Return the arrays of a `map` that hold its labels: all of them in the smallest type, and those on each rim."""
    small = labels.astype(np.min_scalar_type(count), copy=False)
    return {"labels": small} | {f"edge{k}": small[rim] for k, rim in enumerate(RIMS) if small.ndim == 2}


class StoredLabels(Layer):
    """The labels in a work folder, as a layer.

    A tile's `map` has its own small numbers, and its `labels` the scene's for each. `table` renumbers those.
    """

    name = "the objects"
    dtype = np.dtype(np.uint32)
    is_picture = False

    def __init__(self, store: Store, layout: Layout, table: HostArray | None = None) -> None:
        self.grid = layout.grid
        self.bands = [Band()]
        self._store = store
        self._layout = layout
        self._table = table

    def renumbered(self, table: HostArray) -> "StoredLabels":
        """Return the same labels with k + 1 as table[k]."""
        table = np.append(0, table).astype(np.uint32)
        return StoredLabels(self._store, self._layout, table if self._table is None else table[self._table])

    def _ids(self, tile: Node) -> HostArray:
        """Return the scene's label for each of a tile's own, from 0."""
        table = self._store.load("labels", tile)["table"]
        return table if self._table is None else self._table[table]

    def _part(self, tile: Node, own: Window, part: Window) -> HostArray:
        """Return a part of a tile's own labels. One that lies on a rim needs only that."""
        rows, cols = part.slices
        if part.rows == 1 and part.row in (0, own.rows - 1):
            name = "edge0" if part.row == 0 else "edge1"
            return self._store.load("map", tile, name)[name][None, cols]
        if part.cols == 1 and part.col in (0, own.cols - 1):
            name = "edge2" if part.col == 0 else "edge3"
            return self._store.load("map", tile, name)[name][rows, None]
        return self._store.load("map", tile, "labels")["labels"][part.slices]

    def read(
        self, indexes: Sequence[int], window: Window, nodata: Sequence[float] | None = None
    ) -> tuple[HostArray, None]:
        """Assemble a window from the tiles that it touches."""
        out = np.empty((1, window.rows, window.cols), np.uint32)
        for tile in self._layout.touching(window):
            own = self._layout.window(tile)
            shared = own.overlap(window)
            labels = self._part(tile, own, shared.within(own))
            out[0][shared.within(window).slices] = self._ids(tile).take(labels)
        return out, None

    def objects_of(self, backend: Backend, tile: Node, own_labels: DeviceArray | None = None) -> WindowObjects:
        """Return a tile's objects on a device. Its own labels are read, unless they are there already."""
        window = self._layout.window(tile)
        rims = [f"edge{k}" for k in range(len(RIMS))]
        arrays = self._store.load("map", tile, *rims, *(["labels"] if own_labels is None else []))
        own_labels = backend.to_device(arrays["labels"] if own_labels is None else own_labels)
        ids, table = np.unique(self._ids(tile), return_inverse=True)  # the first of both is 0
        table = table.astype(np.int32)
        frame = Frame.around(window, self.grid.whole, lambda part: self.read([0], part)[0][0])
        labels = relabel(backend, own_labels.astype(np.int32), backend.to_device(table[1:]))
        return WindowObjects(window, ids[1:].astype(np.int64), labels, [table[arrays[rim]] for rim in rims], frame)


class _Pieces(NamedTuple):
    """The connected parts of objects in a tile, in the order of their first pixels."""

    census: Census
    ids: HostArray
    first: HostArray  # flat index in the scene
    rims: list[HostArray]  # the pieces along each of the RIMS, from 1


def first_pixels(labels: HostArray) -> HostArray:
    """Return the flat index of each label's first pixel, in a host image that is numbered in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(labels.reshape(-1)), prepend=0))


def seam_pairs(rims: dict[Node, list[HostArray]], counts: Sequence[int]) -> HostArray:
    """Return the (2, pairs) of things that face each other across tile borders.

    They are numbered from 0 through all tiles, which have `counts` of them. `rims` has a tile's own numbers, from 1,
    along each of the RIMS.
    """
    before = dict(zip(rims, np.cumsum(counts) - counts))
    pairs = [np.empty((2, 0), np.int64)]
    for tile in rims:
        for side, other in (0, tile._replace(row=tile.row - 1)), (2, tile._replace(col=tile.col - 1)):
            if other in rims:
                ours = rims[tile][side]
                theirs = rims[other][side + 1]
                both = np.stack([ours + before[tile] - 1, theirs + before[other] - 1])[:, (ours > 0) & (theirs > 0)]
                pairs.append(np.unique(both, axis=1))
    return np.hstack(pairs)


def pieces_of(backend: Backend, image: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """Return on the host the connected parts of an image's objects, from 1, and each one's id and first pixel."""
    pieces = backend.to_host(components(backend, backend.to_device(compacted(image).image)).image)
    first = first_pixels(pieces)
    return pieces, image.reshape(-1)[first].astype(np.int64), first


def _find_pieces(shared: tuple[LabelledImage, Store], backend: Backend, layout: Layout, tile: Node) -> _Pieces:
    """Label and store the connected parts of one tile's objects."""
    labelled, store = shared
    view = labelled.view(layout, tile, 0)
    window = view.window
    pieces, ids, first = pieces_of(backend, view.image)
    store.save("map", tile, **as_stored(pieces, len(ids)))
    first = (first // window.cols + window.row) * layout.grid.cols + first % window.cols + window.col
    census = labelled.ids.census(window, view.drawn, view.valid)
    return _Pieces(census, ids, first, [pieces[rim].copy() for rim in RIMS])


def connected(passes: TilePasses, labelled: LabelledImage) -> tuple[Claim, StoredLabels, HostArray]:
    """Store each connected part of an object as one, numbered by first pixels as in one piece.

    Return the claim on the folder, the labels, and the id that each part had.
    """
    claim = Claim(work_folder(passes.tiling), uuid.uuid4().hex)
    tiles = passes.layout.tiles()
    by_tile = dict(zip(tiles, passes.each(_find_pieces, (labelled, claim.store), "labelling")))
    labelled.ids.account([part.census for part in by_tile.values()])
    counts = [len(part.ids) for part in by_tile.values()]
    ids = np.concatenate([part.ids for part in by_tile.values()])
    first = np.concatenate([part.first for part in by_tile.values()])
    a, b = seam_pairs({tile: part.rims for tile, part in by_tile.items()}, counts)
    is_one_object = ids[a] == ids[b]
    rank = np.argsort(np.argsort(first))  # of each piece, by its first pixel
    labels = host_components(len(ids), rank[a[is_one_object]], rank[b[is_one_object]])[rank]
    for tile, table in zip(tiles, np.split(labels + 1, np.cumsum(counts))):
        claim.store.save("labels", tile, table=np.append(0, table).astype(np.uint32))
    return claim, StoredLabels(claim.store, passes.layout), ids[np.unique(labels, return_index=True)[1]]

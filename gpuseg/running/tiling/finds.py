"""Finding objects in tiles.

Each tile is searched with a margin that holds a whole object. So one on a border is found by two tiles, or more. Where
the finds of different tiles overlap, the likelier stays.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import warn_user
from gpuseg.finder.candidates import without_overlap
from gpuseg.io.grid import Window
from gpuseg.io.inputs.label_images import IdReader
from gpuseg.objects.canvas import RIMS
from gpuseg.running.searching import Marks, Search
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.passes import TilePasses, work_folder
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.store import Claim, Store


@dataclass(frozen=True)
class _StoredFinds:
    """Each tile's label image of its finds, with its margin, in the work folder."""

    store: Store
    layout: Layout
    margin: int

    def near(self, window: Window) -> list[Node]:
        """Return the tiles whose finds may reach into a window."""
        return self.layout.touching(self.layout.grid.around(window, self.margin))

    def read(self, tile: Node, window: Window) -> tuple[Window, HostArray]:
        """Return the part of a window that a tile's image covers, and its labels there."""
        wide = self.layout.window(tile, self.margin)
        shared = wide.overlap(window)
        return shared, self.store.load("finds", tile)["labels"][shared.within(wide).slices]


def _search_tile(shared: tuple[Search, _StoredFinds, Placement], _: Backend, layout: Layout, tile: Node) -> HostArray:
    """Store the finds that reach into a tile and that its margin does not cut. Return their confidences."""
    search, stored, placement = shared
    wide = layout.window(tile, stored.margin)
    raster = search.pixels.read(wide)
    image, confidence = placement.compute(lambda backend: search.in_window(backend, raster, wide), warn_user)
    is_kept = np.zeros(len(confidence) + 1, bool)
    is_kept[image[layout.window(tile).within(wide).slices]] = True
    is_cut = (
        wide.row > 0,
        wide.row + wide.rows < layout.grid.rows,
        wide.col > 0,
        wide.col + wide.cols < layout.grid.cols,
    )
    for rim, cuts in zip(RIMS, is_cut):
        is_kept[image[rim]] &= not cuts
    is_kept[0] = False
    numbers = (np.cumsum(is_kept) * is_kept).astype(np.min_scalar_type(is_kept.sum()))
    stored.store.save("finds", tile, labels=numbers[image])
    return confidence[is_kept[1:]]


def _overlaps(shared: tuple[_StoredFinds, dict[Node, int]], _: Backend, layout: Layout, tile: Node) -> HostArray:
    """Return the (2, pairs) of a tile's finds and those of later tiles that overlap, by their numbers from 0."""
    stored, before = shared
    wide, own = stored.read(tile, layout.grid.whole)
    pairs = [np.empty((2, 0), np.int64)]
    for other in stored.near(wide):
        if other > tile:
            common, theirs = stored.read(other, wide)
            ours = own[common.within(wide).slices]
            both = (ours > 0) & (theirs > 0)
            keys = np.unique(ours[both].astype(np.int64) << 32 | theirs[both])
            pairs.append(np.stack([(keys >> 32) + before[tile] - 1, (keys & 0xFFFFFFFF) + before[other] - 1]))
    return np.hstack(pairs)


class _FoundIds(IdReader):
    """The examples, under their own numbers, and after those the finds that stay."""

    def __init__(self, stored: _StoredFinds, examples: Marks, ids: dict[Node, HostArray]) -> None:
        self.grid = stored.layout.grid
        self._stored = stored
        self._examples = examples
        self._ids = ids  # of each tile's finds by their labels, with 0 for one that gave way

    def _read(self, window: Window) -> HostArray:
        """Paint the examples and the finds."""
        image = self._examples.painted(window, self.grid.cols).astype(np.int64)
        for tile in self._stored.near(window):
            common, labels = self._stored.read(tile, window)
            image[common.within(window).slices] += self._ids[tile][labels]
        return image


@contextmanager
def found_in_tiles(passes: TilePasses, search: Search, margin: int) -> Iterator[tuple[IdReader, HostArray]]:
    """Search all tiles. Yield the ids of the examples and then of the finds, and the confidence of each find."""
    from scipy.sparse import csr_array

    assert passes.placement is not None
    claim = Claim(work_folder(passes.tiling), uuid.uuid4().hex)
    try:
        stored = _StoredFinds(claim.store, passes.layout, margin)
        tiles = passes.layout.tiles()
        by_tile = passes.each(_search_tile, (search, stored, passes.placement), "tiles")
        confidence = np.concatenate(by_tile)
        starts = np.cumsum([0, *map(len, by_tile)])
        pairs = np.hstack(passes.each(_overlaps, (stored, dict(zip(tiles, starts.tolist()))), "joining"))
        shape = len(confidence), pairs.shape[1]
        conflicts = csr_array((np.ones(pairs.size), (pairs.ravel(), np.tile(np.arange(shape[1]), 2))), shape)
        kept = without_overlap(conflicts, confidence)
        ids = np.zeros(len(confidence), np.int64)
        ids[kept] = kept + 1 + search.examples.number.max(initial=0)
        tables = {tile: np.append(0, own) for tile, own in zip(tiles, np.split(ids, starts[1:]))}
        yield _FoundIds(stored, search.examples, tables), confidence
    finally:
        claim.discard()

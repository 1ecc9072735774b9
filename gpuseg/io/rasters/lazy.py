"""Reading Dask arrays by windows, so that each chunk is computed once.

A run reads a pixel several times: for the stretch, in the margins of other tiles, and to measure the objects. A chunk
may cost a download, so computed chunks are kept, in memory at first and then on disk.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import math
import os
import shutil
import sys
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import to_numpy
from gpuseg.io.grid import Window

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

_MEMORY_BYTES = 1 << 28  # of the chunks that are kept in memory, and of those that are computed at once
_LARGEST_CHUNK = 1 << 30  # bytes. A larger one is usually a whole file, of which Dask can read a window alone.
_LEAST_SIDE = 512  # pixels. Smaller chunks are joined, since each piece costs Dask about a millisecond.


class Piece(NamedTuple):
    """A box of whole chunks."""

    array: DaskArray
    box: tuple[slice, ...]

    @property
    def key(self) -> str:
        """A name for the piece, which is the same in every process."""
        return hashlib.sha256(f"{self.array.name} {self.box}".encode()).hexdigest()[:32]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of the box along each axis."""
        return tuple(span.stop - span.start for span in self.box)

    @property
    def nbytes(self) -> int:
        """The bytes of its values."""
        return math.prod(self.shape) * int(self.array.dtype.itemsize)


def _batches(pieces: Sequence[Piece]) -> Iterator[list[Piece]]:
    """Split pieces into runs that fit in memory together."""
    batch: list[Piece] = []
    size = 0
    for piece in pieces:
        if batch and size + piece.nbytes > _MEMORY_BYTES:
            yield batch
            batch = []
            size = 0
        batch.append(piece)
        size += piece.nbytes
    if batch:
        yield batch


def _is_on_a_worker() -> bool:
    """Return whether this code runs in a task of a Dask cluster."""
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _is_persisted_elsewhere(arrays: Sequence[DaskArray]) -> bool:
    """Return whether this is a worker, and the arrays need data that its cluster holds."""
    if not _is_on_a_worker():
        return False
    from distributed import futures_of

    return bool(futures_of(list(arrays)))


def _computed(arrays: Sequence[DaskArray]) -> Sequence[NDArray[np.generic]]:
    """Compute arrays together.

    A tile's task must not wait for other tasks of its cluster, since tiles may hold every thread there. So a worker
    computes by itself, or, if the cluster holds the data, gives up its thread while it waits.
    """
    import dask

    if not _is_persisted_elsewhere(arrays):
        return cast(
            Sequence[NDArray[np.generic]], dask.compute(*arrays, scheduler="synchronous" if _is_on_a_worker() else None)
        )
    from distributed import worker_client

    with worker_client() as client:
        return cast(Sequence[NDArray[np.generic]], dask.compute(*arrays, scheduler=client))


def _remove(folder: Path, owner: int) -> None:
    """Delete the cache's folder, if this is the process that made it."""
    if os.getpid() == owner:  # a forked child must not take its parent's files with it
        shutil.rmtree(folder, ignore_errors=True)


class ChunkCache:
    """The pieces that have been computed. A copy in another process shares those on disk, if it can see them."""

    def __init__(self, folder: Path | None = None) -> None:
        self.parent: Path | None = None  # where to make the folder; by default among the temporary files
        self.is_full = False
        self._folder = folder
        self._room = 0 if folder is not None and folder.is_dir() else _MEMORY_BYTES
        self._held: dict[str, NDArray[np.generic]] = {}
        self._written = 0
        self._computing = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Path | None]]:
        with contextlib.suppress(OSError):
            self._make_folder()
        return ChunkCache, (self._folder,)

    def _make_folder(self) -> Path:
        """Return the folder, which is made on first use."""
        if self._folder is None:
            # It is named as a folder of tiles is, so that a later run removes one that a killed run left.
            folder = Path(self.parent or tempfile.gettempdir(), f"gpuseg-{uuid.uuid4().hex}-0")
            folder.mkdir(parents=True)
            weakref.finalize(self, _remove, folder, os.getpid())
            self._folder = folder
        return self._folder

    def _find(self, piece: Piece) -> NDArray[np.generic] | None:
        """Return a piece's values from memory or from disk, or None."""
        found = self._held.get(piece.key)
        if found is None and self._folder is not None:
            with contextlib.suppress(OSError, ValueError):
                return np.memmap(self._folder / piece.key, piece.array.dtype, "r", shape=piece.shape)
        return found

    def _keep(self, piece: Piece, values: NDArray[np.generic]) -> None:
        """Store a piece's values in memory if there is room, or else on disk."""
        if piece.nbytes <= self._room:
            self._room -= piece.nbytes
            self._held[piece.key] = values
            return
        try:
            folder = self._make_folder()
            self.is_full |= shutil.disk_usage(folder).free < self._written + 2 * piece.nbytes  # leave half of the disk
            if not self.is_full:
                draft = folder / f"draft-{uuid.uuid4().hex}"
                values.tofile(draft)
                draft.replace(folder / piece.key)
                self._written += piece.nbytes
        except OSError:
            self.is_full = True

    def _compute_missing(self, pieces: Sequence[Piece]) -> list[NDArray[np.generic]]:
        """Return the values of some pieces, and compute those that no other thread has stored meanwhile."""
        found = {piece.key: self._find(piece) for piece in pieces}
        missing = [piece for piece in pieces if found[piece.key] is None]
        for piece, values in zip(missing, _computed([piece.array[piece.box] for piece in missing])):
            values = np.asarray(np.ma.getdata(to_numpy(values)), piece.array.dtype)
            self._keep(piece, values)
            found[piece.key] = values
        return [own for piece in pieces if (own := found[piece.key]) is not None]

    def fetch(self, pieces: Sequence[Piece]) -> Iterator[tuple[Piece, NDArray[np.generic]]]:
        """Yield each piece with its values, in any order, and compute those that are not kept."""
        missing = []
        for piece in pieces:
            values = self._find(piece)
            if values is None:
                missing.append(piece)
            else:
                yield piece, values
        for batch in _batches(missing):
            # Another thread may be computing the same pieces. But no thread may block one that the cluster needs.
            is_remote = _is_persisted_elsewhere([batch[0].array])
            with contextlib.nullcontext() if is_remote else self._computing:
                computed = self._compute_missing(batch)
            yield from zip(batch, computed)


def _edges(chunks: Sequence[int], least: int) -> list[int]:
    """Return the places along an axis where pieces meet: the chunks' edges, at least `least` apart."""
    edges = [0]
    for edge in itertools.accumulate(chunks):
        if edge - edges[-1] >= least:
            edges.append(edge)
    return edges if edges[-1] == sum(chunks) else [*edges, sum(chunks)]


def _spans(edges: Sequence[int], start: int, stop: int) -> list[slice]:
    """Return the ranges between these edges that overlap the range from `start` to `stop`."""
    return [slice(low, high) for low, high in itertools.pairwise(edges) if low < stop and high > start]


class LazyBands:
    """A Dask array of (..., rows, cols), whose leading axes run along the bands."""

    def __init__(self, array: DaskArray) -> None:
        self.cache = ChunkCache()
        self._whole = array
        self.restrict(Window(0, 0, array.shape[-1], array.shape[-2]))

    def restrict(self, area: Window) -> None:
        """Keep only this part of each chunk, since no more of it will be read."""
        self._area = area
        self._array = self._whole[(..., *area.slices)]
        least = [1] * (self._array.ndim - 2) + [_LEAST_SIDE] * 2
        self._edges = [_edges(chunks, side) for chunks, side in zip(self._array.chunks, least)]

    def _is_cached(self, window: Window) -> bool:
        """Return whether a window is read through the cache."""
        chunk_bytes = math.prod(self._array.chunksize) * self._array.dtype.itemsize
        return self._area.overlap(window) == window and chunk_bytes <= _LARGEST_CHUNK

    def _coordinates(self, index: int) -> tuple[int, ...]:
        """Return where a band lies along the leading axes."""
        places = np.unravel_index(index, self._whole.shape[:-2] or 1)
        return tuple(int(place) for place in places[: self._whole.ndim - 2])

    def pieces(self, indexes: Sequence[int], window: Window) -> list[Piece]:
        """Return the pieces that hold these bands in a window."""
        if not self._is_cached(window):
            return []
        leading = {}
        for index in indexes:
            spans = [_spans(edges, place, place + 1)[0] for edges, place in zip(self._edges, self._coordinates(index))]
            leading[tuple(span.start for span in spans)] = spans
        rows, cols = window.within(self._area).slices
        boxes = itertools.product(
            _spans(self._edges[-2], rows.start, rows.stop), _spans(self._edges[-1], cols.start, cols.stop)
        )
        return [Piece(self._array, (*spans, *box)) for box in boxes for spans in leading.values()]

    def read(self, indexes: Sequence[int], window: Window) -> NDArray[np.generic]:
        """Return the (bands, rows, cols) values of a window."""
        places = [self._coordinates(index) for index in indexes]
        if not self._is_cached(window):
            planes = _computed([self._whole[(*place, *window.slices)] for place in places])
            return np.stack([to_numpy(plane) for plane in planes])
        wanted = window.within(self._area)
        out = np.empty((len(indexes), window.rows, window.cols), self._array.dtype)
        for piece, values in self.cache.fetch(self.pieces(indexes, window)):
            *leading, rows, cols = piece.box
            held = Window(cols.start, rows.start, cols.stop - cols.start, rows.stop - rows.start)
            shared = held.overlap(wanted)
            for plane, place in zip(out, places):
                if all(span.start <= at < span.stop for span, at in zip(leading, place)):
                    band = values[tuple(at - span.start for span, at in zip(leading, place))]
                    plane[shared.within(wanted).slices] = band[shared.within(held).slices]
        return out


class LazyRead(NamedTuple):
    """A read that is about to happen."""

    bands: LazyBands
    indexes: Sequence[int]
    window: Window


def compute_together(requests: Sequence[LazyRead]) -> None:
    """Fill the cache for reads of several arrays at once, since the variables of a Dataset often share their work."""
    if len(requests) < 2:
        return
    cache = requests[0].bands.cache
    sharing = [request for request in requests if request.bands.cache is cache]
    pieces = {piece.key: piece for bands, indexes, window in sharing for piece in bands.pieces(indexes, window)}
    by_place = sorted(pieces.values(), key=lambda piece: (piece.box[-2].start, piece.box[-1].start, piece.box[0].start))
    for _ in cache.fetch([] if cache.is_full else by_place):
        if cache.is_full:
            return

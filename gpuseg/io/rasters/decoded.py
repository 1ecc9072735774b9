"""The decoded pixels of compressed and remote files, kept so that a tiled run decodes each block once.

A run reads a pixel for the stretch, in the margins of up to four tiles, and to measure its object.
"""

import contextlib
import io
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import cast

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.maths import ceil_div
from gpuseg.io.grid import Grid, Window

_LEAST_PIXELS = 512 * 512  # of a chunk, which is whole blocks of the file
_LARGEST_CHUNK = 64 << 20  # bytes; a file whose blocks are larger is read as it is
_DISK_SHARE = 0.25  # of the free space, which leaves the rest to the tiles and the outputs


def _chunk_shape(block: tuple[int, int], grid: Grid) -> tuple[int, int]:
    """Return the fewest whole blocks that are about square, or else as wide as the file, and large enough."""
    rows, cols = block
    cols = min(cols * ceil_div(int(_LEAST_PIXELS**0.5), cols), grid.cols)
    return rows * ceil_div(_LEAST_PIXELS, rows * cols), cols


class DecodedChunks:
    """Chunks in one temporary file. It has no name, so it goes with this object, or with its process."""

    def __init__(self, folder: Path | None) -> None:
        """Keep chunks in a file in `folder`. With None, nothing is kept."""
        self._folder = folder
        self._owner = os.getpid()
        self._file: io.RawIOBase | None = None
        self._room = 0.0  # bytes; below 0, each read decodes its own window
        self._places: dict[Hashable, tuple[int, tuple[int, ...], np.dtype[np.generic]]] = {}  # offset, shape, type
        self._decoding: dict[Hashable, threading.Lock] = {}
        self._seeking = threading.Lock()

    def __reduce__(self) -> tuple[type["DecodedChunks"], tuple[None]]:
        """Give another process one that keeps nothing, since it cannot open the file."""
        return DecodedChunks, (None,)

    def _opened(self, folder: Path) -> io.RawIOBase:
        """Return the file, which is made on first use."""
        if self._file is None:
            folder.mkdir(parents=True, exist_ok=True)
            self._room = _DISK_SHARE * shutil.disk_usage(folder).free
            self._file = cast(io.RawIOBase, tempfile.TemporaryFile(dir=folder, buffering=0))
            weakref.finalize(self, self._file.close)
        return self._file

    def _keep(self, key: Hashable, values: HostArray, folder: Path) -> None:
        """Store a chunk if there is room. A full disk only means that pixels are decoded again."""
        with self._seeking:
            try:
                file = self._opened(folder)
                self._room -= values.nbytes
                offset = file.seek(0, os.SEEK_END)
                if self._room >= 0 and file.write(np.ascontiguousarray(values).data) == values.nbytes:
                    self._places[key] = offset, values.shape, values.dtype
            except OSError:
                self._room = -1.0

    def _kept(self, key: Hashable) -> HostArray | None:
        """Return a stored chunk, or None."""
        if self._file is None or key not in self._places:
            return None
        offset, shape, dtype = self._places[key]
        values = np.empty(shape, dtype)
        with self._seeking, contextlib.suppress(OSError):
            self._file.seek(offset)
            if self._file.readinto(values.data) == values.nbytes:
                return values
        return None

    def read(
        self,
        name: Hashable,
        grid: Grid,
        block: tuple[int, int],
        pixel_bytes: int,
        window: Window,
        decode: Callable[[Window], HostArray],
    ) -> HostArray:
        """Return what `decode(window)` does. `name` stands for a file and its bands, whose blocks have this shape."""
        rows, cols = _chunk_shape(block, grid)
        is_too_large = rows * cols * pixel_bytes > _LARGEST_CHUNK
        if self._folder is None or self._room < 0 or is_too_large or os.getpid() != self._owner:
            return decode(window)
        out = None
        for top in range(window.row - window.row % rows, window.row + window.rows, rows):
            for left in range(window.col - window.col % cols, window.col + window.cols, cols):
                chunk = grid.clip(left, top, left + cols, top + rows)
                key = (name, top, left)
                with self._decoding.setdefault(key, threading.Lock()):  # a neighbouring tile may want it too
                    values = self._kept(key)
                    if values is None:
                        values = decode(chunk)
                        self._keep(key, values, self._folder)
                if out is None:
                    out = np.empty((len(values), window.rows, window.cols), values.dtype)
                shared = chunk.overlap(window)
                out[(..., *shared.within(window).slices)] = values[(..., *shared.within(chunk).slices)]
        return decode(window) if out is None else out

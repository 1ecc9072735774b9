"""Decide whether a scene is done in tiles, from its header and the options alone, and run passes over its tiles."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from cpu_fallback import available_threads
from gpuseg.backend import memory
from gpuseg.backend.base import Backend
from gpuseg.backend.cache import cache_dir
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.maths import ceil_div
from gpuseg.backend.recovery import run_with_recovery
from gpuseg.errors import TooLargeError
from gpuseg.io.grid import Grid
from gpuseg.io.limits import gigabytes
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.placement import USABLE_SHARE, Placement
from gpuseg.running.tiling.runners import Runner, runner

ONE_PIECE = 1 << 30  # bytes; a scene that would need more is done in tiles
TILE_SIZE = 2048  # the largest default
_BLOCK = 256  # pixels, as in most tiled files
_MEASURING_BYTES = 1 << 28  # of a default tile, when objects are measured
# Pixels, of most methods; the estimates of the others leave room for their wider ones.
_WIDEST_MARGIN = 64
_MAX_TILES = 1 << 20  # Dask's graph takes about a kilobyte for each
_ROW_BYTES = 0.1  # a pixel, for the rows of its objects if even these are large
T = TypeVar("T")
S = TypeVar("S")
P = TypeVar("P", Node, Sequence[Node])


def measuring_bytes(bands: int, itemsize: int) -> int:
    """Return the peak bytes a pixel when objects are measured or traced."""
    return 80 + (5 + itemsize) * bands


def is_tiled(grid: Grid, bytes_per_pixel: int, tiling: Tiling) -> bool:
    """Return whether a scene is done in tiles."""
    return tiling.is_asked_for or grid.rows * grid.cols * bytes_per_pixel > ONE_PIECE


def layout_of(grid: Grid, bytes_per_pixel: int, tiling: Tiling, most_bytes: int) -> Layout:
    """Return the tiles of the size that was asked for, or else of even ones that each need at most `most_bytes`."""
    side = math.isqrt(most_bytes // bytes_per_pixel)
    unit = _BLOCK if side > 2 * _BLOCK else _BLOCK // 2
    most = min(TILE_SIZE, max(side // unit, 1) * unit)
    even = max(ceil_div(own, ceil_div(own, most)) for own in grid.shape)  # as many tiles, but no slivers
    default = min(ceil_div(even, _BLOCK) * _BLOCK, most)
    layout = Layout(grid, tiling.tile_size or default)
    if layout.count > _MAX_TILES:
        raise TooLargeError(
            f"the scene is too large: the limit is {_MAX_TILES:,} tiles; "
            "use a larger --tile-size, or do it in parts with --window"
        )
    return layout


def measuring_layout(grid: Grid, bytes_per_pixel: int, tiling: Tiling) -> Layout:
    """Return the tiles for measuring objects.

    That needs no disk, but the client holds a row for each object.
    """
    need = int(grid.rows * grid.cols * _ROW_BYTES)
    free = memory.free_host_bytes()
    if need > free and not tiling.is_asked_for:
        raise TooLargeError(
            f"the scene is too large: the table of its objects would need over {gigabytes(need)}, where "
            f"{gigabytes(free)} is free; do it in parts with --window, or pass --tile-size to try anyway"
        )
    return layout_of(grid, bytes_per_pixel, tiling, _MEASURING_BYTES)


def work_folder(tiling: Tiling) -> Path:
    """Return where tiles are kept: the user's folder, or the cache if it can be written, or the temporary one."""
    if tiling.work_dir is not None:
        return Path(tiling.work_dir).absolute()
    with suppress(OSError):
        folder = cache_dir() / "tiles"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    return Path(tempfile.gettempdir())


def tile_bytes(layout: Layout, bytes_per_pixel: float) -> int:
    """Return the memory that one tile needs, with the widest margin."""
    window = layout.window(Node(0, 0, 0), _WIDEST_MARGIN)
    return int(window.rows * window.cols * bytes_per_pixel)


def tiles_at_once(layout: Layout, bytes_per_pixel: float, free: int, device: str) -> int:
    """Return how many tiles fit in the free memory, or raise TooLargeError if not even one does."""
    need = tile_bytes(layout, bytes_per_pixel)
    if need > free:
        raise TooLargeError(
            f"one tile needs about {gigabytes(need)} on {device}, where {gigabytes(free)} is free; "
            "use a smaller --tile-size"
        )
    return max(1, min(layout.count, int(USABLE_SHARE * free // need)))


def _on_the_cpu(shared: object, function: Callable[..., T], threads: int, layout: Layout, part: object) -> T:
    """Run one task of a pass on the CPU."""
    return function(shared, CpuBackend(threads), layout, part)


class TilePasses:
    """Passes over a grid: in one piece on a backend, or in tiles on the CPUs of this machine or of a cluster."""

    def __init__(
        self,
        grid: Grid,
        bytes_per_pixel: int,
        tiling: Tiling,
        backend: Backend,
        threads: int | None = None,
        layout: Layout | None = None,
        placement: Placement | None = None,
    ) -> None:
        self.tiling = tiling
        self.backend = backend
        self.threads = threads
        self._bytes = bytes_per_pixel
        self.is_whole = layout is None and not is_tiled(grid, bytes_per_pixel, tiling)
        if self.is_whole:
            self.layout = Layout(grid, max(grid.shape))
        else:
            self.layout = layout or measuring_layout(grid, bytes_per_pixel, tiling)
        self.placement = placement  # of the GPUs that made the objects, which also describe them
        self._open: list[tuple[Runner, int]] = []

    def on(self, grid: Grid) -> "TilePasses":
        """Return the passes over another grid, which share any cluster that is open."""
        other = TilePasses(grid, self._bytes, self.tiling, self.backend, self.threads)
        other._open = self._open
        return other

    @property
    def has_lost_its_client(self) -> bool:
        """Whether the user's Dask client has been closed since the objects were made."""
        return self.tiling.client is not None and self.tiling.client.status != "running"

    @contextmanager
    def opened(self) -> Iterator[tuple[Runner, int]]:
        """Yield the runner, and the threads of each task. Passes within the block share one cluster."""
        if self._open:
            yield self._open[0]
            return
        tiling = self.tiling
        cores = self.threads or available_threads()
        if self.has_lost_its_client:
            tiling = replace(tiling, client=None)
        tasks = 1
        threads = self.threads or 1
        if not tiling.is_remote:
            fitting = tiles_at_once(self.layout, self._bytes, memory.free_host_bytes(), "cpu")
            tasks = 1 if tiling.workers else min(cores, fitting)
            threads = max(cores // (tiling.workers or tasks), 1)
        workers = tiling.workers
        if self.placement is not None and not tiling.is_remote:
            tasks = max(tasks, self.placement.tasks)
            workers = self.placement.workers
        with runner(tasks, workers, tiling.scheduler, tiling.client) as run:
            self._open.append((run, threads))
            try:
                yield run, threads
            finally:
                self._open.clear()

    def each(
        self, function: Callable[[S, Backend, Layout, P], T], shared: S, stage: str, parts: Sequence[P] = ()
    ) -> list[T]:
        """Return the function's result for each part: a tile or a batch of them, and by default every tile."""
        if self.is_whole:
            root: Any = self.layout.root  # the one part of a whole scene, whatever P is
            return [run_with_recovery(self.backend, lambda backend: function(shared, backend, self.layout, root))]
        with self.opened() as (run, threads):
            arguments = [(function, threads, self.layout, part) for part in self._parts(parts)]
            return run.each(_on_the_cpu, shared, arguments, stage)

    def stream(
        self, function: Callable[[S, Backend, Layout, P], T], shared: S, stage: str, parts: Sequence[P] = ()
    ) -> Iterator[T]:
        """Do the same for work in tiles, with only a few results held at a time."""
        with self.opened() as (run, threads):
            arguments = [(function, threads, self.layout, part) for part in self._parts(parts)]
            yield from run.stream(_on_the_cpu, shared, arguments, stage)

    def _parts(self, given: Sequence[P]) -> Sequence[object]:
        """Return the parts that were given, or else every tile."""
        return given or self.layout.tiles()

"""All that a worker needs to merge any tile of a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import Warn
from gpuseg.imaging.scene import Scene, make_scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Window
from gpuseg.io.inputs.boundaries import Boundaries
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.raster import Raster
from gpuseg.merging.criterion import Criterion
from gpuseg.methods.base import FirstRegionMaker, Method
from gpuseg.options import Options
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.store import Store
from gpuseg.running.tiling.survey import require_unchanged

T = TypeVar("T")


@dataclass(frozen=True)
class Goal:
    """How far the graphs of tiles and joins are merged."""

    first_regions: FirstRegionMaker
    criterion: Criterion
    weighted: bool  # whether edges have weights
    epsilon: float | None  # of the veto, if the method has one
    thresholds: list[float]  # rising
    min_size: int
    n_segments: int | None  # if given, nothing is finished below the root, which merges on to this count
    # The further levels, which the root makes: by their counts if `n_segments` is given, and else by their thresholds.
    coarser_counts: tuple[int, ...] = ()
    coarser_schedules: tuple[list[float], ...] = ()

    @property
    def needs_every_region(self) -> bool:
        """Whether the root merges on, so that no object is finished below it."""
        return self.n_segments is not None or bool(self.coarser_schedules)


@dataclass(frozen=True)
class TaskReport:
    """What a task says of one tile or join."""

    finished: int  # objects
    device: str | None  # None if an earlier run did the work
    warnings: list[str]


@dataclass(frozen=True)
class Plan:
    """What is the same for every task."""

    source: Source
    boundaries: Boundaries | None
    digests: dict[Node, bytes]  # of each tile's pixels, as the survey found them
    layout: Layout
    store: Store
    placement: Placement
    resident: ResidentTiles
    method: Method[Options]
    options: Options
    normalize: str
    stretch: Stretch
    statistics: dict[str, object]  # of the whole scene; see `Scene.statistic`

    def _read(self, tile: Node, wide: Window) -> Raster:
        """Read a window around a tile, or raise InputError if the tile has changed since the survey."""
        raster = self.source.read(wide)
        require_unchanged(self.source, raster.part(self.layout.window(tile).within(wide)), self.digests[tile])
        return raster

    def compute(self, windows: dict[Node, Window], work: Callable[[Backend, Sequence[Raster]], T], warn: Warn) -> T:
        """Read a window around each of some tiles, and run work on their device.

        The reading comes before the task waits for a stream, and so overlaps with other tasks' kernels. Only a CuPy
        input must be read with its GPU current.
        """

        def read() -> list[Raster]:
            return [self._read(tile, wide) for tile, wide in windows.items()]

        rasters = read() if self.source.gpu is None else []
        return self.placement.compute(lambda backend: work(backend, rasters or read()), warn)

    def on_scene(self, tile: Node, wide: Window, work: Callable[[Scene], T]) -> tuple[T, TaskReport]:
        """Run work on the scene of a window around a tile, and return its result with the task's report."""
        warnings: list[str] = []

        def on(backend: Backend, rasters: Sequence[Raster]) -> tuple[T, TaskReport]:
            return work(self.scene(backend, rasters[0])), TaskReport(0, backend.name, warnings)

        return self.compute({tile: wide}, on, warnings.append)

    def scene(self, backend: Backend, raster: Raster) -> Scene:
        """Stretch a window's pixels as those of the whole scene are."""
        scene = make_scene(
            backend,
            raster.values,
            raster.valid,
            self.normalize,
            raster.rgb,
            self.stretch,
            make_planes=self.method.needs_planes,
        )
        return replace(scene, statistics=dict(self.statistics))

"""All that a worker needs to merge any tile of a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import Warn
from gpuseg.imaging.scene import Scene, make_scene
from gpuseg.imaging.stretch import Stretch
from gpuseg.io.grid import Window
from gpuseg.io.inputs.boundaries import Boundaries
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.raster import Raster
from gpuseg.merging.criterion import Criterion
from gpuseg.methods.base import Method
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.resident import ResidentTiles
from gpuseg.running.tiling.store import Store
from gpuseg.running.tiling.survey import require_unchanged

T = TypeVar("T")


@dataclass(frozen=True)
class Goal:
    """How far the graphs of tiles and joins are merged."""

    criterion: Criterion
    weighted: bool  # whether edges have weights
    epsilon: float | None  # of the veto, if the method has one
    thresholds: list[float]  # rising
    min_size: int
    n_segments: int | None  # if given, nothing is finished below the root, which merges on to this count
    coarser: tuple[Any, ...] = ()  # for each further level, its count or its rising thresholds; the root makes them

    @property
    def needs_every_region(self) -> bool:
        """Whether the root merges on, so that no object is finished below it."""
        return self.n_segments is not None or bool(self.coarser)


@dataclass(frozen=True)
class Report:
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
    method: Method
    options: Any
    normalize: str
    stretch: Stretch
    statistics: dict[str, Any]  # of the whole scene; see `Scene.statistic`

    def _read(self, tile: Node, wide: Window) -> Raster:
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
        return replace(scene, known=dict(self.statistics))

"""Methods that make the same objects in tiles as in one piece. Each is written once, against `Tiles`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import Labels, relabel
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.stretch import span_of
from gpuseg.imaging.sums import MAX_BANDS
from gpuseg.io.grid import Window
from gpuseg.merging import patches
from gpuseg.merging.patches import HaloSums
from gpuseg.methods.base import Method, OptionsT, Outcome, T, TileDriver
from gpuseg.options import Json, Stop


class FirstRegions(NamedTuple):
    """The first regions of a window, numbered by their first pixels, and the colours by which they merge."""

    labels: Labels
    planes: DeviceArray
    gain: float  # that makes those whole numbers


@dataclass(frozen=True)
class Recipe:
    """How a method makes the first regions of any window, and how they then merge."""

    # For a window, a function that can be pickled. It gets the scene with the margin, and the window's slices in that.
    first_regions: Callable[[Window], Callable[[Scene, tuple[slice, slice]], FirstRegions]]
    margin: int
    reach: float  # neighbours join if their squared distance, with the gain, is under this
    min_size: int
    chosen: dict[str, Json]


class SceneSummary(NamedTuple):
    """What is known of the scene before any tile."""

    shape: tuple[int, int]
    n_valid: int
    bands: int
    levels: HostArray | None  # as in Scene

    @property
    def span(self) -> float | None:
        """The usual range of the values, or None if no band varies."""
        return None if self.levels is None else span_of(self.levels)


class Tiles(Protocol):
    """A scene as one or more tiles."""

    backend: Backend  # that holds what `each` gives

    def each(self, work: Callable[[Window], Callable[[Scene], DeviceArray]]) -> Iterable[tuple[Window, DeviceArray]]:
        """Return each tile's window, and what the function that `work` gives for it makes of the tile's scene.

        That function may be sent to another process, so it must be picklable.
        """


class OnePiece:
    """A scene in memory, as a single tile."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.backend = scene.backend
        self.window = Window(0, 0, *scene.shape[::-1])

    def each(self, work: Callable[[Window], Callable[[Scene], DeviceArray]]) -> Iterable[tuple[Window, DeviceArray]]:
        """Run the work on the whole scene."""
        return [(self.window, work(self.window)(self.scene))]


class StableMethod(Method[OptionsT]):
    """A method whose first regions depend only on nearby pixels, and whose merging uses exact sums."""

    def check(self, options: OptionsT, stop: Stop, bands: int) -> None:
        """Refuse more bands than the kernels can unroll."""
        if bands > MAX_BANDS:
            raise OptionError(f"there are {bands} bands, and this method takes {MAX_BANDS}; choose some with --bands")

    def merge_in_tiles(self, driver: TileDriver[T], options: OptionsT, stop: Stop) -> T:
        """Merge by passes."""
        return driver.merge_by_passes(self)

    def recipe(self, whole: SceneSummary, tiles: Tiles, options: OptionsT, stop: Stop) -> Recipe:
        """Do any work that needs the whole scene, and return the rest as a recipe."""
        raise NotImplementedError

    def segment(self, scene: Scene, options: OptionsT, stop: Stop) -> Outcome:
        """Follow the recipe on a scene in memory."""
        backend = scene.backend
        tiles = OnePiece(scene)
        whole = SceneSummary(scene.shape, scene.n_valid, len(scene.planes), scene.levels)
        recipe = self.recipe(whole, tiles, options, stop)
        first = recipe.first_regions(tiles.window)(scene, tiles.window.slices)
        graph = patches.first_patches(backend, *first, tiles.window, np.empty(0, np.int32))
        image = first.labels.image
        scene.release()
        del first
        no_halo = HaloSums(graph.sums[:0].copy(), backend.empty(0, np.int64))

        def everywhere(merge_round: Callable[..., patches.Patches], setting: float) -> bool:
            nonlocal graph
            count = len(graph.sums)
            graph = merge_round(backend, graph, no_halo, setting)
            return len(graph.sums) < count

        patches.run_rounds(everywhere, recipe.reach, recipe.min_size)
        return Outcome(Labels(relabel(backend, image, graph.table), len(graph.sums)), recipe.chosen)

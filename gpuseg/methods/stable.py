"""Methods that make the same objects in tiles as in one piece. Each is written once, against `Tiles`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import Labels, relabel
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.stretch import span_of
from gpuseg.imaging.sums import MOST_BANDS
from gpuseg.io.grid import Window
from gpuseg.merging import patches
from gpuseg.merging.patches import Told
from gpuseg.methods.base import Method, Outcome
from gpuseg.options import Stop


class First(NamedTuple):
    """The first regions of a window, numbered by their first pixels, and the colours by which they merge."""

    labels: Labels
    planes: Array
    gain: float  # that makes those whole numbers


@dataclass(frozen=True)
class Recipe:
    # For a window, a function that can be pickled. It gets the scene with the margin, and the window's slices in that.
    first_regions: Callable[[Window], Callable[[Scene, tuple[slice, slice]], First]]
    margin: int
    reach: float  # neighbours join if their squared distance, with the gain, is under this
    min_size: int
    chosen: dict[str, Any]


class Whole(NamedTuple):
    """What is known of the scene before any tile."""

    shape: tuple[int, int]
    n_valid: int
    bands: int
    levels: Any  # as in Scene

    @property
    def span(self) -> float | None:
        """None if no band varies."""
        return None if self.levels is None else span_of(self.levels)


class Tiles(Protocol):
    backend: Backend  # that holds what `each` gives

    def each(self, work: Callable[[Window], Callable[[Scene], Array]]) -> Iterable[tuple[Window, Array]]:
        """For every tile, what its function, which can be pickled, makes of its scene."""


class OnePiece:
    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.backend = scene.backend
        self.window = Window(0, 0, *scene.shape[::-1])

    def each(self, work: Callable[[Window], Callable[[Scene], Array]]) -> Iterable[tuple[Window, Array]]:
        return [(self.window, work(self.window)(self.scene))]


class StableMethod(Method):
    works_in_tiles = True

    def check(self, options: Any, stop: Stop, bands: int) -> None:
        if bands > MOST_BANDS:
            raise OptionError(f"there are {bands} bands, and this method takes {MOST_BANDS}; choose some with --bands")

    def recipe(self, whole: Whole, tiles: Tiles, options: Any, stop: Stop) -> Recipe:
        raise NotImplementedError

    def segment(self, scene: Scene, options: Any, stop: Stop) -> Outcome:
        backend = scene.backend
        tiles = OnePiece(scene)
        whole = Whole(scene.shape, scene.n_valid, len(scene.planes), scene.levels)
        recipe = self.recipe(whole, tiles, options, stop)
        first = recipe.first_regions(tiles.window)(scene, tiles.window.slices)
        graph = patches.first_patches(backend, *first, tiles.window, np.empty(0, np.int32))
        image = first.labels.image
        scene.release()
        del first
        nothing = Told(graph.sums[:0].copy(), backend.empty(0, np.int64))

        def everywhere(act: Callable[..., patches.Patches], setting: Any) -> bool:
            nonlocal graph
            count = len(graph.sums)
            graph = act(backend, graph, nothing, setting)
            return len(graph.sums) < count

        patches.settle(everywhere, recipe.reach, recipe.min_size)
        return Outcome(Labels(relabel(backend, image, graph.table), len(graph.sums)), recipe.chosen)

"""What every method provides: its options, its checks, and a way to segment a scene."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar

from gpuseg import methods
from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.io.grid import Grid, Window
from gpuseg.options import Json, Options, Stop, option

if TYPE_CHECKING:
    from gpuseg.merging.criterion import Criterion
    from gpuseg.methods.merging import MergingMethod, Start
    from gpuseg.methods.pyramids import PyramidMethod, PyramidOptionsT
    from gpuseg.methods.stable import StableMethod

OptionsT = TypeVar("OptionsT", bound=Options)
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True)
class Outcome:
    """What a method returns."""

    labels: Labels
    chosen: dict[str, Json] = field(default_factory=dict)  # what the method decided
    columns: dict[str, HostArray] = field(default_factory=dict)  # attributes, with one value for each object


class Problem(NamedTuple, Generic[OptionsT]):
    """The arguments of `Method.segment`."""

    scene: Scene
    options: OptionsT
    stop: Stop


@dataclass(frozen=True)
class WeightedOptions(Options):
    """Base of the options of methods that can weigh the bands."""

    band_weights: tuple[float, ...] | None = option(None, "One weight for each band in use.", float, many=True)

    def check_weights(self, bands: int) -> None:
        """Raise OptionError unless there is one weight for each band, and one is above 0."""
        if self.band_weights is not None and (len(self.band_weights) != bands or not any(self.band_weights)):
            raise OptionError(f"band_weights is {self.band_weights}; give {bands}, one for each band in use, not all 0")


class CutSeries(NamedTuple):
    """Many nested cuts at once, for the page with the slider.

    The arrays have a value for each of the finest objects.
    """

    finest: Labels
    into: HostArray  # the object (from 0) that it joins
    first_cut: HostArray  # the first cut in which it has joined that; past the last cut if it never does
    choices: Sequence[dict[str, Json]]  # for each cut, the arguments of `Hierarchy.cut` that give it
    opening: int  # the cut that is nearest to the one asked for


class Cuts:
    """The nested segmentations of one scene."""

    n_levels: int | None = None  # if they are a pyramid's
    first_level = 1  # the lowest of those that can be cut

    def cut(self, stop: Stop, level: int | None = None) -> Outcome:
        """Return the segmentation at a scale, a count or a level."""
        raise NotImplementedError

    def above(self, labels: Labels) -> Cuts:
        """Return the cuts that merge these objects further."""
        raise NotImplementedError

    def series(self, most: int, stop: Stop) -> CutSeries:
        """Return a series of cuts, from one of about `most` objects to the coarsest."""
        raise NotImplementedError


class FirstRegionMaker(Protocol):
    """Makes the first regions of any tile. It may be sent to another process, so it must be picklable."""

    @property
    def margin(self) -> int:
        """How far around a tile it must see."""

    def start(self, scene: Scene, wide: Window) -> Start:
        """Return where merging begins on a tile's pixels, which lie in this window of the scene."""

    def veto_weights(self, start: Start) -> DeviceArray | None:
        """Return each pixel's weight in the edge veto, or None if there is none."""


class TileDriver(Protocol[T_co]):
    """The ways to merge a scene in tiles. A method calls the one that suits it."""

    @property
    def shape(self) -> tuple[int, int]:
        """The scene's rows and columns."""

    @property
    def n_valid(self) -> int:
        """The scene's number of valid pixels."""

    def each_tile(self, work: Callable[[Scene, Window], T], stage: str) -> Iterator[T]:
        """Yield what a picklable function makes of each tile's scene and window. That must be on the host."""

    def absorb_by_joins(
        self, first_regions: FirstRegionMaker, criterion: Criterion, min_size: int, chosen: dict[str, Json]
    ) -> T_co:
        """Join the tiles' first regions across their borders, and merge only those under `min_size` pixels."""

    def merge_by_aggregation(self, method: PyramidMethod[PyramidOptionsT]) -> T_co:
        """Make a pyramid's lower levels in tiles and the others whole, and have the method choose from it."""

    def merge_by_joins(self, method: MergingMethod[OptionsT]) -> T_co:
        """Merge each tile's graph, and join the graphs up a quadtree."""

    def merge_by_passes(self, method: StableMethod[OptionsT]) -> T_co:
        """Merge all tiles one round at a time."""


class Method(Generic[OptionsT]):
    """A segmentation method, whose options are an `OptionsT`. It holds no state."""

    summary: str  # for --help
    options: type[OptionsT]
    bytes_per_pixel: tuple[int, int]  # working memory: a fixed part, and a part for each band
    tile_bytes = 1 << 30  # the default tile shrinks to fit this
    needs_planes = True  # see `make_scene`
    uses_scene_statistics = False  # whether it calls `Scene.statistic`, which tiles cannot answer by themselves
    # What help and error messages say of the method.
    stops_at_count = False
    inexact_count = ""  # why, if it takes a count that it does not meet

    has_hierarchy = False
    has_levels = False  # whether that hierarchy is a pyramid's, which is cut by level and can be kept from a tiled run
    cuts_exactly = False  # whether a cut of its hierarchy at a scale or a level is what `segment` gives there

    def peak_bytes_per_pixel(self, bands: int, itemsize: int) -> int:
        """Return the peak bytes a pixel, including the input."""
        fixed, per_band = self.bytes_per_pixel
        return fixed + (per_band + itemsize) * bands

    def check(self, options: OptionsT, stop: Stop, bands: int) -> None:
        """Raise OptionError for options that cannot work, before any pixel is read."""

    def check_size(self, options: OptionsT, shape: tuple[int, int], stop: Stop) -> None:
        """Raise OptionError for options that make no sense on an image of this size."""

    def check_guide(self, name: str, guide: str) -> None:
        """Raise OptionError unless the method, whose name is given, takes this guide: "examples" or "boundaries"."""
        raise OptionError(f"method '{name}' takes no {guide}; choose one of {methods.merging_names()}")

    def check_examples(self, name: str, options: OptionsT, stop: Stop) -> None:
        """Raise OptionError for options that examples would overrule."""

    def scene_statistics(self, sample: Scene, options: OptionsT) -> dict[str, object]:
        """Return every `Scene.statistic` that the method needs, as taken of a sample."""
        return {}

    def merge_in_tiles(self, driver: TileDriver[T], options: OptionsT, stop: Stop) -> T:
        """Have the driver merge a tiled scene in the way that suits this method."""
        raise NotImplementedError

    def with_files_read(self, options: OptionsT, grid: Grid) -> OptionsT:
        """Return the options, with any files that they name read onto the image's grid."""
        return options

    def implied(self, options: OptionsT, span: float) -> dict[str, float]:
        """Return the values of the options whose defaults follow the range of the scene's values."""
        return {}

    def segment(self, scene: Scene, options: OptionsT, stop: Stop) -> Outcome:
        """Segment a whole scene. Its planes may be freed."""
        raise NotImplementedError

    def segment_batch(self, problems: Sequence[Problem[OptionsT]]) -> list[Outcome]:
        """Return what `segment` gives for each of several small scenes. They share launches where that is possible."""
        return [self.segment(*problem) for problem in problems]

    def hierarchy(self, scene: Scene, options: OptionsT) -> Cuts:
        """Return all the nested segmentations of a whole scene."""
        raise NotImplementedError

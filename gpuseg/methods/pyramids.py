"""Methods that take their objects from the SWA pyramid. Each is written once, for one piece and for tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from gpuseg.aggregation import properties
from gpuseg.aggregation.properties import DampingWeights
from gpuseg.aggregation.pyramid import Pyramid
from gpuseg.aggregation.soft_levels import SoftLevel
from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.errors import OptionError
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene
from gpuseg.merging.criterion import Criterion
from gpuseg.methods.base import Cuts, Method, Outcome, T, TileDriver
from gpuseg.methods.csvd import svd
from gpuseg.objects import forest
from gpuseg.options import Options, Stop, option

# The best level comes from a line through the scores of the levels within about this many of it.
_FIT_WIDTH = 1.5
_FIT_PASSES = 3  # each centred on the last one's answer
_HALF_WEIGHT_OBJECTS = 100  # a level with this many counts half, since its scores are noisy
_FEWEST_TO_FIT = 30  # objects; with fewer, a level's score is no sample of a trend, but tells of those very objects


@dataclass(frozen=True)
class PyramidOptions(Options):
    """The options that shape the pyramid."""

    contrast: float = option(10.0, "Alpha: how fast the coupling of two pixels falls with their difference.", high=1000)
    spectrum_weight: float = option(10.0, "How much unlike mean spectra weaken a coupling.", high=1000)
    texture_weight: float = option(3.0, "The same for variance, filter responses and orientations.", high=1000)
    shape_weight: float = option(1.0, "The same for the shape moments of the aggregates' parts.", high=1000)

    @property
    def damping(self) -> DampingWeights:
        """The three weights."""
        return DampingWeights(self.spectrum_weight, self.texture_weight, self.shape_weight)

    @property
    def lowest_level(self) -> int | None:
        """The lowest level that the options name, if any."""
        return None

    def pyramid(self, scene: Scene) -> Pyramid:
        """Build the pyramid of a scene in memory."""
        steps = SoftLevel.of_pixels(scene, self.contrast).coarsen_to_the_top(self.damping)
        return Pyramid.of_pixels(scene, steps)


PyramidOptionsT = TypeVar("PyramidOptionsT", bound=PyramidOptions)


class BasePixels(Protocol):
    """The pixels under a pyramid's base objects, which may lie in tiles."""

    @property
    def span(self) -> float:
        """The usual range of their values."""

    def objects_at(self, pixels: HostArray) -> HostArray:
        """Return the label of the base object at each flat index, or 0 for nodata."""

    def features(self, tables: Sequence[Labels]) -> list[HostArray]:
        """Return, for each table over the base objects, the `forest.feature_table` of its objects."""


@dataclass(frozen=True)
class _PixelsInMemory:
    """The `BasePixels` of a scene in one piece."""

    scene: Scene
    pyramid: Pyramid

    @property
    def span(self) -> float:
        """The usual range of their values."""
        return self.scene.span

    def objects_at(self, pixels: HostArray) -> HostArray:
        """Look the pixels up in the label image."""
        return self.scene.backend.to_host(self.pyramid.leaves).take(pixels)

    def features(self, tables: Sequence[Labels]) -> list[HostArray]:
        """Measure each table's objects on the winsorized planes."""
        winsorized = properties.winsorized(self.scene)
        return [forest.features(winsorized, self.pyramid.labels(table)) for table in tables]


def zero_of_trend(levels: HostArray, gaps: HostArray, objects: HostArray, near: float) -> float:
    """Return the level at which a weighted straight line through the gaps near a level is 0, if it rises."""
    for _ in range(_FIT_PASSES):
        weights = np.exp(-0.5 * ((levels - near) / _FIT_WIDTH) ** 2) * objects / (objects + _HALF_WEIGHT_OBJECTS)
        level_offsets = levels - np.average(levels, weights=weights)
        rise = np.average(level_offsets * gaps, weights=weights)
        if rise <= 0:
            break
        slope = rise / np.average(level_offsets**2, weights=weights)
        zero = np.average(levels - gaps / slope, weights=weights)
        near = float(np.clip(zero, levels[0], levels[-1]))
    return near


def best_level(pyramid: Pyramid) -> int:
    """Return the level at which the Global Score's two terms meet. As objects grow, variance rises and Moran's I falls.

    The sum of the two has so shallow a minimum that one pixel can move it. Even their gap is noisy, and one level has
    under half the objects of the one below, so the trend of several levels decides. A tie goes to the coarser level.
    """
    gaps = {}
    objects = {}
    for number, level in enumerate(pyramid.levels, pyramid.lowest):
        if level.homogeneity is not None and level.homogeneity.image_variance.any():
            variance, morans_i = level.homogeneity.terms()
            gaps[number] = variance - morans_i
            objects[number] = level.homogeneity.objects
    nearest = min(reversed(gaps), key=lambda number: abs(gaps[number]), default=pyramid.top)
    if len(gaps) < 2 or objects[nearest] < _FEWEST_TO_FIT:
        return nearest
    columns = (np.array(list(values), float) for values in (gaps.keys(), gaps.values(), objects.values()))
    levels, level_gaps, level_objects = columns
    return math.floor(zero_of_trend(levels, level_gaps, level_objects, nearest) + 0.5)


def require_level(pyramid: Pyramid, level: int) -> int:
    """Return the level, or raise OptionError if the pyramid does not have it."""
    if level > pyramid.top:
        raise OptionError(f"there is no level {level}; this image yields levels 1 to {pyramid.top}")
    if level < pyramid.lowest:
        raise OptionError(
            f"a hierarchy of this many pixels in tiles holds levels {pyramid.lowest} to {pyramid.top}; "
            f"for level {level}, pass it to segment (--level), or use a smaller window"
        )
    return level


def objects_by_keys(pyramid: Pyramid, keys: DeviceArray, stop: Stop) -> Labels:
    """Return the base objects' labels, when neighbours with equal keys are joined, and then small objects by SVD."""
    return pyramid.objects(keys, Criterion(svd, needs_spreads=True), stop.min_size or 1)


class PyramidMethod(Method[PyramidOptionsT]):
    """A method whose objects are unions of the pyramid's base objects."""

    bytes_per_pixel = 330, 14
    tile_bytes = 640 << 20  # so that two tiles with their margins stay well under 2 GB
    uses_scene_statistics = True

    def scene_statistics(self, sample: Scene, options: PyramidOptionsT) -> dict[str, object]:
        """Return the bounds for winsorizing."""
        sample = replace(sample, statistics={})
        properties.winsorizing_bounds(sample)
        return sample.statistics

    def choose(self, pyramid: Pyramid, pixels: BasePixels, options: PyramidOptionsT, stop: Stop) -> Outcome:
        """Choose the objects. The outcome has the labels of the pyramid's leaves."""
        raise NotImplementedError

    def cuts_of(self, pyramid: Pyramid, options: PyramidOptionsT) -> Cuts:
        """Return the pyramid's levels as cuts, if the method has a hierarchy."""
        raise NotImplementedError

    def segment(self, scene: Scene, options: PyramidOptionsT, stop: Stop) -> Outcome:
        """Build the pyramid, and choose from it."""
        pyramid = options.pyramid(scene)
        return self.choose(pyramid, _PixelsInMemory(scene, pyramid), options, stop)

    def hierarchy(self, scene: Scene, options: PyramidOptionsT) -> Cuts:
        """Build the pyramid, and return its levels."""
        return self.cuts_of(options.pyramid(scene), options)

    def merge_in_tiles(self, driver: TileDriver[T], options: PyramidOptionsT, stop: Stop) -> T:
        """Make the lower levels in tiles, and the others whole."""
        return driver.merge_by_aggregation(self)

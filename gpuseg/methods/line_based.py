"""Region growing whose threshold and first seeds come from straight lines through the image (Lopez et al. 2019)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import int64, kernel
from gpuseg.errors import OptionError
from gpuseg.imaging import growth, lines
from gpuseg.imaging.lines import GAP
from gpuseg.imaging.scene import Scene
from gpuseg.imaging.stretch import Extremes
from gpuseg.merging.criterion import Criterion
from gpuseg.methods.base import Method, Outcome, T, TileDriver
from gpuseg.methods.csvd import absorb_small_by_svd, svd
from gpuseg.methods.merging import Start
from gpuseg.options import Json, Options, Stop, option

if TYPE_CHECKING:
    from gpuseg.io.grid import Window


HIGHEST_THRESHOLD = 128  # beyond half the grey range, only one or two regions are left
_LINES = 128  # on which the regions are counted; the knee of one line moves with any of its pixels
_MARGIN = 128  # pixels around a tile in which its regions grow too; few reach further from their seeds
_MIN_SIZE = 20  # the default; growth leaves many single pixels along edges


@dataclass(frozen=True)
class LineBasedOptions(Options):
    """The options of `line-based`."""

    threshold: int | None = option(
        None, "Grey levels from its seed that a region spans; found if not given.", int, high=255
    )
    seed: int = option(0, "Seed of the random order of growth.", high=2**32 - 1)
    rgb: tuple[int, ...] | None = option(
        None, "The red, green and blue bands, among those in use.", int, many=True, low=1
    )

    @property
    def colour_bands(self) -> list[int] | None:
        """`rgb`, counted from 0."""
        return None if self.rgb is None else [band - 1 for band in self.rgb]


@kernel(grain=16)
def _walk_line(
    line: int, step: int, profiles: DeviceArray, first: int, counts: DeviceArray, starts: DeviceArray
) -> None:
    """Count the regions along one line at the threshold `first + step`, and flag their `starts` if that is not empty.

    A region starts at each pixel that is further than the threshold from the last start.
    """
    seed = GAP
    count = 0
    for k in range(profiles.shape[1]):
        value = int64(profiles[line, k])
        is_far = abs(value - seed) > first + step
        seed = value if is_far else seed
        count = count + (is_far & (value >= 0))
        if starts.shape[0]:
            starts[k] = is_far & (value >= 0)
    counts[line, step] = count


def regions_on_lines(backend: Backend, profiles: DeviceArray) -> HostArray:
    """Return the number of regions on all the lines together, at each threshold from 1 to the highest."""
    counts = backend.empty((len(profiles), HIGHEST_THRESHOLD), np.int32)
    backend.launch(_walk_line, counts.shape, profiles, 1, counts, backend.empty(0, np.uint8))
    totals: HostArray = backend.to_host(counts).sum(axis=0)
    return totals


def starts_on_line(backend: Backend, profile: DeviceArray, threshold: int) -> HostArray:
    """Return the positions along one line at which its regions start."""
    starts = backend.empty(profile.shape[1], np.uint8)
    backend.launch(_walk_line, (1, 1), profile, threshold, backend.empty((1, 1), np.int32), starts)
    return np.flatnonzero(backend.to_host(starts))


def _line_errors(x: HostArray, y: HostArray) -> HostArray:
    """Return the RMS error of a straight line through the first k points, for every k."""
    n = np.arange(1, len(x) + 1)
    xx, xy, yy = (np.cumsum(a * b) - np.cumsum(a) * np.cumsum(b) / n for a, b in ((x, x), (x, y), (y, y)))
    residual: HostArray = np.maximum(yy - xy**2 / np.maximum(xx, 1e-12), 0)
    return cast(HostArray, np.sqrt(residual / n))


def _split(y: HostArray) -> int:
    """Return how many points lie before the split at which two straight lines fit best: one step of the L-method."""
    x = np.arange(len(y), dtype=float)
    k = np.arange(2, len(y) - 1)
    left = _line_errors(x, y)
    right = _line_errors(x, y[::-1])
    errors = k * left[k - 1] + (len(y) - k) * right[len(y) - k - 1]
    return int(k[errors.argmin()])


def knee(y: HostArray) -> int:
    """Return the index of a curve's knee by the L-method (Salvador and Chan 2004), refined once on twice the answer.

    A true knee has settled by then. A smooth curve has none, and each further step would halve the answer.
    """
    y = np.asarray(y, float)
    return _split(y[: 2 * _split(y)]) - 1


class LineChoice(NamedTuple):
    """What the lines decide for a whole scene."""

    threshold: int
    seeds: HostArray  # the flat indices of the pixels that grow first
    chosen: dict[str, Json]


def choose_by_lines(scene: lines.GreyScene, threshold: int | None) -> LineChoice:
    """Find the line of highest entropy, the threshold unless it is given, and the first seeds."""
    line, entropy = lines.highest_entropy_line(scene)
    ends = np.array([line], np.int32)
    if threshold is None:
        others = lines.all_lines(*scene.shape)
        ends = np.vstack([ends, others[np.linspace(0, len(others) - 1, min(_LINES, len(others))).astype(int)]])
    profiles = scene.profiles(ends)
    if threshold is None:
        threshold = 1 + knee(regions_on_lines(scene.backend, profiles))
    pixels = np.ravel_multi_index(line.pixels(), scene.shape)
    seeds = pixels[starts_on_line(scene.backend, profiles[:1], threshold)]
    scale = len(pixels) / len(seeds)
    return LineChoice(
        threshold, seeds, {"line": list(line), "entropy": entropy, "threshold": threshold, "scale": scale}
    )


@dataclass(frozen=True)
class _Greying:
    """Makes any tile's grey image as a part of the whole scene's."""

    rgb: list[int] | None
    ends: Extremes  # of the scene's brightness
    n_valid: int
    shape: tuple[int, int]

    def window(self, scene: Scene, window: Window) -> lines.GreyWindow:
        """Return the grey image of a tile's pixels."""
        grey = lines.as_grey(scene.backend, lines.brightness(scene, self.rgb), self.ends, self.n_valid)
        return lines.GreyWindow(scene.backend, grey, scene.clear, (window.row, window.col), self.shape)


def _extremes_in_tile(rgb: list[int] | None, scene: Scene, window: Window) -> HostArray:
    """Return the ranked extremes of a tile's brightness."""
    return lines.brightness_extremes(scene, rgb).ranked


def _lines_in_tile(
    greying: _Greying,
    measure: Callable[[lines.GreyWindow, HostArray], DeviceArray],
    ends: HostArray,
    scene: Scene,
    window: Window,
) -> tuple[HostArray, HostArray]:
    """Return the indices of the lines that cross a tile, and a row of their counts or their profile there."""
    grey = greying.window(scene, window)
    near = grey.near(ends)
    return near, scene.backend.to_host(measure(grey, ends[near]))


@dataclass(frozen=True)
class _GreyTiles:
    """The `GreyScene` of a scene in tiles. Each of its answers is a pass over them."""

    driver: TileDriver[object]
    greying: _Greying
    backend: Backend = field(default_factory=CpuBackend)

    @property
    def shape(self) -> tuple[int, int]:
        """The scene's rows and columns."""
        return self.driver.shape

    def counts(self, ends: HostArray) -> HostArray:
        """Sum the tiles' counts."""
        counts = np.zeros((len(ends), lines.GREY_LEVELS), np.int32)
        for near, own in self.driver.each_tile(
            partial(_lines_in_tile, self.greying, lines.GreyWindow.counts, ends), "lines"
        ):
            counts[near] += own
        return counts

    def profiles(self, ends: HostArray) -> HostArray:
        """Put the tiles' profiles together."""
        profiles = np.full((len(ends), max(self.shape)), GAP, np.int32)
        work = partial(_lines_in_tile, self.greying, lines.GreyWindow.profiles, ends)
        for near, own in self.driver.each_tile(work, "profiles"):
            profiles[near] = np.maximum(profiles[near], own)
        return profiles


@dataclass(frozen=True)
class _GrownRegions:
    """The `FirstRegionMaker` that grows a tile's regions, from seeds in the whole scene's order."""

    greying: _Greying
    choice: LineChoice
    seed: int
    margin: int = _MARGIN

    def start(self, scene: Scene, wide: Window) -> Start:
        """Grow the regions of a tile and its margin."""
        backend = scene.backend
        seeds = self.choice.seeds
        grey = self.greying.window(scene, wide).grey
        rows, cols = (range(span.start, span.stop) for span in wide.slices)
        order = growth.seed_order_within(backend, rows, cols, self.greying.shape, seeds, self.seed)
        first_batch = len(seeds) * wide.cols // self.greying.shape[1]  # which changes only the speed
        labels = growth.grow(backend, grey, scene.valid, order, self.choice.threshold, first_batch)
        return Start(scene, Criterion(svd), labels)

    def veto_weights(self, start: Start) -> None:
        """Return None, since there is no veto."""


def _min_size(stop: Stop) -> int:
    """Return the least size that was asked for, or else the default."""
    return _MIN_SIZE if stop.min_size is None else stop.min_size


class LineBased(Method[LineBasedOptions]):
    """Seeded region growing on the grey image."""

    summary = "Region growing on the grey image, with no scale to choose."
    options = LineBasedOptions
    bytes_per_pixel = 100, 10

    def check(self, options: LineBasedOptions, stop: Stop, bands: int) -> None:
        """Refuse a scale or a count, and check the colour bands."""
        stop.refuse("line-based", ("scale", "n_segments"), "it finds its own, or takes --threshold")
        if options.rgb is not None and (len(options.rgb) != 3 or max(options.rgb) > bands):
            raise OptionError(f"rgb is {options.rgb}; give three band numbers from 1 to {bands}")

    def segment(self, scene: Scene, options: LineBasedOptions, stop: Stop) -> Outcome:
        """Choose the line and the threshold, grow the regions, and absorb the small ones."""
        progress.stage("lines")
        backend = scene.backend
        grey = lines.grey_image(scene, options.colour_bands)
        threshold, seeds, chosen = choose_by_lines(lines.GreyWindow.of(scene, grey), options.threshold)
        progress.stage("growing")
        order = growth.seed_order(backend, scene.shape, seeds, options.seed)
        labels = growth.grow(backend, grey, scene.valid, order, threshold, len(seeds))
        del order
        return Outcome(absorb_small_by_svd(scene, labels, _min_size(stop)), chosen)

    def merge_in_tiles(self, driver: TileDriver[T], options: LineBasedOptions, stop: Stop) -> T:
        """Choose the line and the threshold in passes over the whole scene, and then grow each tile's regions."""
        rgb = options.colour_bands
        ends = Extremes.among(*driver.each_tile(partial(_extremes_in_tile, rgb), "brightness"))
        greying = _Greying(rgb, ends, driver.n_valid, driver.shape)
        choice = LineChoice(0, np.empty(0, np.int64), {})
        if driver.n_valid:
            choice = choose_by_lines(_GreyTiles(driver, greying), options.threshold)
        regions = _GrownRegions(greying, choice, options.seed)
        return driver.absorb_by_joins(regions, Criterion(svd), _min_size(stop), choice.chosen)


METHOD = LineBased()

"""Region growing whose threshold and first seeds come from straight lines through the image (Lopez et al. 2019)."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import int64, kernel
from gpuseg.errors import OptionError
from gpuseg.imaging import growth, lines
from gpuseg.imaging.lines import GAP
from gpuseg.imaging.scene import Scene
from gpuseg.methods.base import Method, Outcome
from gpuseg.methods.csvd import absorb_small_by_svd
from gpuseg.options import Options, Stop, option

HIGHEST_THRESHOLD = 128  # beyond half the grey range, only one or two regions are left
_LINES = 128  # on which the regions are counted; the knee of one line moves with any of its pixels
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
        rgb = None if options.rgb is None else [band - 1 for band in options.rgb]
        grey = lines.grey_image(scene, rgb)
        line, entropy = lines.highest_entropy_line(scene, grey)
        threshold = options.threshold
        pixels = np.ravel_multi_index(line.pixels(), scene.shape)
        if threshold is None:
            ends = lines.all_lines(*scene.shape)
            ends = ends[np.linspace(0, len(ends) - 1, min(_LINES, len(ends))).astype(int)]
            profiles = lines.profiles(scene, grey, np.vstack([np.array([line], np.int32), ends]))
            threshold = 1 + knee(regions_on_lines(backend, profiles))
        progress.stage("growing")
        profile = lines.profiles(scene, grey, np.array([line], np.int32))
        seeds = pixels[starts_on_line(backend, profile, threshold)]
        order = growth.seed_order(backend, scene.shape, seeds, options.seed)
        labels = growth.grow(backend, grey, scene.valid, order, threshold, len(seeds))
        del order
        labels = absorb_small_by_svd(scene, labels, _MIN_SIZE if stop.min_size is None else stop.min_size)
        scale = len(pixels) / len(seeds)
        return Outcome(labels, {"line": list(line), "entropy": entropy, "threshold": threshold, "scale": scale})


METHOD = LineBased()

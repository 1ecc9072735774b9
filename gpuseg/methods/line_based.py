"""Region growing whose threshold and first seeds come from straight lines through the image (Lopez et al. 2019)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, int64, kernel
from gpuseg.errors import OptionError
from gpuseg.imaging import growth, lines
from gpuseg.imaging.lines import GAP
from gpuseg.imaging.scene import Scene
from gpuseg.methods.base import Method, Outcome
from gpuseg.methods.csvd import absorbed
from gpuseg.options import Options, Stop, option

HIGHEST_THRESHOLD = 128  # beyond half the grey range, only one or two regions are left
_LINES = 128  # on which the regions are counted; the knee of one line moves with any of its pixels
_MIN_SIZE = 20


@dataclass(frozen=True)
class LineBasedOptions(Options):
    threshold: int | None = option(
        None, "Grey levels from its seed that a region spans; found if not given.", int, high=255
    )
    seed: int = option(0, "Seed of the random order of growth.", high=2**32 - 1)
    rgb: tuple[int, ...] | None = option(
        None, "The red, green and blue bands, among those in use.", int, many=True, low=1
    )


@kernel(grain=16)
def _walk_line(line: int, step: int, profiles: Array, first: int, counts: Array, starts: Array) -> None:
    """A region along a line starts at each pixel that is further than the threshold from the last start."""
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


def regions_on_lines(backend: Backend, profiles: Array) -> Any:
    """How many there are on all the lines together, at each threshold from 1 to the highest."""
    counts = backend.empty((len(profiles), HIGHEST_THRESHOLD), np.int32)
    backend.launch(_walk_line, counts.shape, profiles, 1, counts, backend.empty(0, np.uint8))
    return backend.to_host(counts).sum(axis=0)


def starts_on_line(backend: Backend, profile: Array, threshold: int) -> Any:
    """The places along one line at which its regions start."""
    starts = backend.empty(profile.shape[1], np.uint8)
    backend.launch(_walk_line, (1, 1), profile, threshold, backend.empty((1, 1), np.int32), starts)
    return np.flatnonzero(backend.to_host(starts))


def _line_errors(x: Any, y: Any) -> Any:
    """The RMS error of a straight line through the first k points, for every k."""
    n = np.arange(1, len(x) + 1)
    xx, xy, yy = (np.cumsum(a * b) - np.cumsum(a) * np.cumsum(b) / n for a, b in ((x, x), (x, y), (y, y)))
    return np.sqrt(np.maximum(yy - xy**2 / np.maximum(xx, 1e-12), 0) / n)


def _split(y: Any) -> int:
    """How many points lie before the split at which two straight lines fit best: one step of the L-method."""
    x = np.arange(len(y), dtype=float)
    k = np.arange(2, len(y) - 1)
    left = _line_errors(x, y)
    right = _line_errors(x, y[::-1])
    return int(k[(k * left[k - 1] + (len(y) - k) * right[len(y) - k - 1]).argmin()])


def knee(y: Any) -> int:
    """The index of a curve's knee by the L-method (Salvador and Chan 2004), refined once on twice the first answer.

    A true knee has settled by then. A smooth curve has none, and each further step would halve the answer.
    """
    y = np.asarray(y, float)
    return _split(y[: 2 * _split(y)]) - 1


class LineBased(Method):
    summary = "Region growing on the grey image, with no scale to choose."
    options = LineBasedOptions
    bytes_per_pixel = 100, 10

    def check(self, options: LineBasedOptions, stop: Stop, bands: int) -> None:
        stop.refuse("line-based", ("scale", "n_segments"), "it finds its own, or takes --threshold")
        if options.rgb is not None and (len(options.rgb) != 3 or max(options.rgb) > bands):
            raise OptionError(f"rgb is {options.rgb}; give three band numbers from 1 to {bands}")

    def segment(self, scene: Scene, options: LineBasedOptions, stop: Stop) -> Outcome:
        progress.stage("lines")
        backend = scene.backend
        grey = lines.grey_image(scene, options.rgb and [band - 1 for band in options.rgb])
        line, entropy = lines.richest(scene, grey)
        threshold = options.threshold
        pixels = np.ravel_multi_index(line.pixels(), scene.shape)
        if threshold is None:
            ends = lines.all_lines(*scene.shape)
            ends = ends[np.linspace(0, len(ends) - 1, min(_LINES, len(ends))).astype(int)]
            profiles = lines.profiles(scene, grey, np.vstack([np.array([line], np.int32), ends]))
            threshold = 1 + knee(regions_on_lines(backend, profiles))
        progress.stage("growing")
        seeds = pixels[starts_on_line(backend, lines.profiles(scene, grey, np.array([line], np.int32)), threshold)]
        order = growth.seed_order(backend, scene.shape, seeds, options.seed)
        labels = growth.grow(backend, grey, scene.valid, order, threshold, len(seeds))
        del order
        labels = absorbed(scene, labels, _MIN_SIZE if stop.min_size is None else stop.min_size)
        scale = len(pixels) / len(seeds)
        return Outcome(labels, {"line": list(line), "entropy": entropy, "threshold": threshold, "scale": scale})


METHOD = LineBased()

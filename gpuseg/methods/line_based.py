"""Region growing whose threshold and first seeds come from the line of highest entropy (Lopez et al. 2019)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, int64, kernel
from gpuseg.errors import OptionError
from gpuseg.imaging import growth, lines
from gpuseg.imaging.scene import Scene
from gpuseg.methods.base import Method, Outcome
from gpuseg.methods.csvd import absorbed
from gpuseg.options import Options, Stop, option

HIGHEST_THRESHOLD = 128  # beyond half the grey range, only one or two regions are left
_FEWEST_POINTS = 20  # in a step of the L-method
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
def _walk_line(threshold: int, grey: Array, valid: Array, ys: Array, xs: Array, starts: Array) -> None:
    """A region along the line starts at each pixel that is further than the threshold from the last start."""
    seed = -1000
    for k in range(ys.shape[0]):
        value, usable = int64(grey[ys[k], xs[k]]), valid[ys[k], xs[k]] != 0
        starts[threshold, k] = usable and abs(value - seed) > threshold
        seed = value if starts[threshold, k] else seed if usable else -1000


def starts_on_line(backend: Backend, grey: Array, valid: Array, line: lines.Line) -> Any:
    """(256, line pixels) host flags of where regions start, for every threshold."""
    ys, xs = line.pixels()
    starts = backend.empty((256, len(ys)), np.uint8)
    backend.launch(_walk_line, 256, grey, valid, backend.to_device(ys), backend.to_device(xs), starts)
    return backend.to_host(starts) != 0


def _line_errors(x: Any, y: Any) -> Any:
    """The RMS error of a straight line through the first k points, for every k."""
    n = np.arange(1, len(x) + 1)
    xx, xy, yy = (np.cumsum(a * b) - np.cumsum(a) * np.cumsum(b) / n for a, b in ((x, x), (x, y), (y, y)))
    return np.sqrt(np.maximum(yy - xy**2 / np.maximum(xx, 1e-12), 0) / n)


def knee(x: Any, y: Any) -> int:
    """The index of a curve's knee by the iterative L-method (Salvador and Chan 2004)."""
    x, y, points, last = np.asarray(x, float), np.asarray(y, float), len(x), len(x)
    while True:
        left, right = _line_errors(x[:points], y[:points]), _line_errors(x[:points][::-1], y[:points][::-1])
        k = np.arange(2, points - 1)  # points on the left
        found = int(k[(k * left[k - 1] + (points - k) * right[points - k - 1]).argmin()]) - 1
        if found >= last:
            return found
        last, points = found, min(max(2 * (found + 1), _FEWEST_POINTS), len(x))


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
        backend, grey = scene.backend, lines.grey_image(scene, options.rgb and [band - 1 for band in options.rgb])
        line, entropy = lines.richest(scene, grey)
        starts, threshold = starts_on_line(backend, grey, scene.ordinary, line), options.threshold
        if threshold is None:
            candidates = np.arange(1, HIGHEST_THRESHOLD + 1)
            threshold = int(candidates[knee(candidates, starts[candidates].sum(axis=1))])
        progress.stage("growing")
        seeds = np.ravel_multi_index(line.pixels(), scene.shape)[starts[threshold]]
        order = growth.seed_order(backend, scene.shape, seeds, options.seed)
        labels = growth.grow(backend, grey, scene.valid, order, threshold, len(seeds))
        del order
        labels = absorbed(scene, labels, _MIN_SIZE if stop.min_size is None else stop.min_size)
        scale = starts.shape[1] / len(seeds)
        return Outcome(labels, {"line": list(line), "entropy": entropy, "threshold": threshold, "scale": scale})


METHOD = LineBased()

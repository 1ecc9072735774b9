"""What is settled on parts of a scene before all of it is merged, in the same way whole and in tiles.

That is the statistics that steer a method on a large scene, and whatever the user's examples teach.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend, on_host
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.imaging.labels import components
from gpuseg.imaging.scene import Scene, make_scene
from gpuseg.imaging.stretch import INTRUDER, ORDINARY, Overview
from gpuseg.io.boundaries import Boundaries
from gpuseg.io.examples import Examples
from gpuseg.io.grid import Grid, Window
from gpuseg.io.label_images import compacted
from gpuseg.io.source import Raster
from gpuseg.methods.base import MergingMethod, TreeCuts
from gpuseg.options import Stop

SAMPLE_PIXELS = 2048**2  # a scene up to this size, and _SAMPLE_BYTES, is its own sample
_SAMPLE_BYTES = 1 << 30
_PATCHES = 64  # which together hold a quarter of that
SMALLEST_EXAMPLE = 9  # pixels
_STEP = 2 ** (1 / 4)  # between the scales that are tried on the examples
_BLUR = 1.7  # steps over which their scores are smoothed, since a few examples give a jagged curve
_LOYALTY = 0.002  # IoU given up for each squared factor of e away from the default scale, which settles ties


def sample_pixels(bytes_per_pixel: int) -> int:
    return min(SAMPLE_PIXELS, _SAMPLE_BYTES // bytes_per_pixel)


def side_by_side(parts: Sequence[Any]) -> Any:
    """Host arrays of (..., rows, cols) in rows on one canvas, with a line of zeros between them."""
    shapes = np.array([part.shape[-2:] for part in parts])
    width, places = max(shapes[:, 1].max(), math.isqrt((shapes + 1).prod(axis=1).sum())), {}
    top = left = bottom = 0
    for k in np.argsort(-shapes[:, 0], kind="stable"):
        if left + shapes[k, 1] > width:
            top, left = bottom + 1, 0
        places[k] = Window(left, top, shapes[k, 1], shapes[k, 0])
        left, bottom = left + shapes[k, 1] + 1, max(bottom, top + shapes[k, 0])
    canvas = np.zeros((*parts[0].shape[:-2], bottom, max(p.col + p.cols for p in places.values())), parts[0].dtype)
    for k, place in places.items():
        canvas[(..., *place.slices)] = parts[k]
    return canvas


@dataclass(frozen=True)
class Parts:
    """Makes scenes of windows, with the stretch of the whole."""

    backend: Backend
    grid: Grid
    read: Callable[[Window], Raster]
    overview: Overview
    normalize: str

    def scene(self, windows: Sequence[Window]) -> Scene:
        rasters = [self.read(window) for window in windows]
        values = side_by_side([on_host(raster.values) for raster in rasters])
        valid = side_by_side([on_host(raster.valid) for raster in rasters])
        return make_scene(self.backend, values, valid, self.normalize, rasters[0].rgb, self.overview.stretch)

    def sample(self, pixels: int) -> Scene:
        """The whole scene if it has at most this many pixels; else patches spread evenly over its ordinary ground."""
        marks, step, windows = on_host(self.overview.marks), self.overview.step, [self.grid.whole]
        if self.grid.rows * self.grid.cols > pixels:
            side, places = max(math.isqrt(pixels // (4 * _PATCHES)), 8), np.argwhere(marks == ORDINARY) * step
            shares = (np.arange(_PATCHES) + np.random.default_rng(0).random(_PATCHES)) / _PATCHES
            centres = places[(shares * len(places)).astype(int)] if len(places) else np.zeros((1, 2), int)
            corners = np.maximum(np.minimum(centres - side // 2, np.array(self.grid.shape) - side), 0).tolist()
            windows = [self.grid.clip(left, top, left + side, top + side) for top, left in corners]
        scene, spans = self.scene(windows), ([np.r_[span] // step for span in w.slices] for w in windows)
        is_clear = side_by_side([(marks[np.ix_(*span)] != INTRUDER).astype(np.uint8) for span in spans])
        return replace(scene, ordinary=scene.valid & self.backend.to_device(is_clear))


def statistics(method: MergingMethod, options: Any, sample: Scene) -> dict[str, Any]:
    """All that the method learns of a scene on its way to the merging."""
    start = method.start(sample, options)
    method.veto_weights(start, options)
    method.default_scale(start, start.graph(), options)
    return sample.known


def _usable(ids: Any, valid: Any) -> Any:
    """Each connected piece of an example that is large enough, numbered from 1."""
    pieces, backend = ids * valid, CpuBackend()
    pieces = components(backend, backend.to_device(pieces.astype(np.int32))).image
    pieces = compacted(pieces * (np.bincount(pieces.reshape(-1)) >= SMALLEST_EXAMPLE)[pieces]).image
    given, kept = (np.count_nonzero(np.unique(found)) for found in (ids, ids * (pieces > 0)))
    cause = f"on nodata or outside the mask, or under {SMALLEST_EXAMPLE} pixels"
    if kept == 0:
        raise InputError(f"every example is {cause}; draw whole objects on the valid part of the image")
    if kept == 1 and (pieces > 0).sum() > 0.95 * valid.sum():
        raise InputError("the only example covers the whole image; draw five to ten single objects in it")
    if kept < given:
        message = f"{given - kept:,} of the {given:,} examples are {cause}, and are left out; check them"
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return pieces


def mean_best_iou(labels: Any, drawn: Any) -> float:
    """Host images, with the drawn objects numbered from 1."""
    sizes, areas, inside = np.bincount(labels.reshape(-1)), np.bincount(drawn.reshape(-1)), drawn > 0
    pairs, shared = np.unique(labels[inside].astype(np.int64) * len(areas) + drawn[inside], return_counts=True)
    (label, example), best = np.divmod(pairs, len(areas)), np.zeros(len(areas))
    np.maximum.at(best, example, (label > 0) * shared / (sizes[label] + areas[example] - shared))
    return float(best[1:].mean())


def best_scale(cuts: TreeCuts, drawn: Any) -> float:
    """The scale whose objects match the drawn ones best."""
    method, tree, default = cuts.method, cuts.tree, cuts.default_scale
    counts = min(tree.finest, drawn.size // SMALLEST_EXAMPLE), tree.coarsest
    low, high = (method.scale_at(max(tree.cost_at(count), 0)) * cuts.start.unit for count in counts)
    if not high > 0:
        return default
    low, high = max(low, high * 1e-5) / _STEP, min(high * _STEP, method.largest_scale)
    steps = np.arange(math.floor(math.log(min(low, high), _STEP)), math.floor(math.log(high, _STEP)) + 1)
    scales = [float(f"{scale:.3g}") for scale in _STEP**steps]
    scores = [mean_best_iou(on_host(cuts.cut(Stop(scale)).labels.image), drawn) for scale in scales]
    nearness = np.exp(-0.5 * ((steps[:, None] - steps) / _BLUR) ** 2)
    smoothed = (nearness * scores).sum(axis=1) / nearness.sum(axis=1)
    straying = np.log(np.array(scales) / default) ** 2 if default > 0 else 0
    return scales[int((0.8 * smoothed + 0.2 * np.array(scores) - _LOYALTY * straying).argmax())]


def learn(
    method: MergingMethod, options: Any, parts: Parts, known: dict[str, Any], examples: Examples,
    boundaries: Boundaries | None,
) -> dict[str, Any]:  # fmt: skip
    """The scale, and any options of the method, that suit the examples."""
    progress.stage("learning")
    windows = list(examples.windows.values())
    scene = replace(parts.scene(windows), known=dict(known))
    if boundaries is not None:
        scene.walls = parts.backend.to_device(side_by_side([boundaries.read(window) for window in windows]))
    drawn = _usable(side_by_side([examples.read(*entry) for entry in examples.windows.items()]), on_host(scene.valid))
    with progress.listening(progress.Compiles()):
        learned = method.learn(scene, options, drawn)
        return {"scale": best_scale(method.hierarchy(scene, replace(options, **learned)), drawn), **learned}

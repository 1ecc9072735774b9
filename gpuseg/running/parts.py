"""Parts of a scene, on which things are settled before all of it is merged, in the same way whole and in tiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.imaging.scene import Scene, make_scene
from gpuseg.imaging.stretch import CLEAR, OUTLIER, Overview
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters.raster import Raster
from gpuseg.methods.merging import MergingMethod

if TYPE_CHECKING:
    from gpuseg.methods.edge_guided import EdgeGuidedOptions
    from gpuseg.methods.watershed_lambda import WatershedLambdaOptions


SAMPLE_PIXELS = 2048**2  # a scene up to this size, and _SAMPLE_BYTES, is its own sample
_SAMPLE_BYTES = 1 << 30


def sample_pixels(bytes_per_pixel: int) -> int:
    return min(SAMPLE_PIXELS, _SAMPLE_BYTES // bytes_per_pixel)


def side_by_side(parts: Sequence[HostArray]) -> HostArray:
    """Host arrays of (..., rows, cols) in rows on one canvas, with a line of zeros between them."""
    shapes = np.array([part.shape[-2:] for part in parts])
    width = max(shapes[:, 1].max(), math.isqrt((shapes + 1).prod(axis=1).sum()))
    places = {}
    top = left = bottom = 0
    for k in np.argsort(-shapes[:, 0], kind="stable"):
        if left + shapes[k, 1] > width:
            top = bottom + 1
            left = 0
        places[k] = Window(left, top, shapes[k, 1], shapes[k, 0])
        left = left + shapes[k, 1] + 1
        bottom = max(bottom, top + shapes[k, 0])
    canvas = np.zeros((*parts[0].shape[:-2], bottom, max(p.col + p.cols for p in places.values())), parts[0].dtype)
    for k, place in places.items():
        canvas[(..., *place.slices)] = parts[k]
    return canvas


def ordinary_flags(overview: Overview, window: Window) -> HostArray:
    """Host uint8 flags on the window's pixels that are no cloud, sea or the like."""
    marks = to_numpy(overview.marks)
    spans = (np.minimum(np.r_[span] // overview.step, size - 1) for span, size in zip(window.slices, marks.shape))
    return (marks != OUTLIER).astype(np.uint8)[np.ix_(*spans)]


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
        values = side_by_side([to_numpy(raster.values) for raster in rasters])
        valid = side_by_side([to_numpy(raster.valid) for raster in rasters])
        return make_scene(self.backend, values, valid, self.normalize, rasters[0].rgb, self.overview.stretch)

    def sample(self, pixels: int, patches: int = 64, share: float = 0.25) -> Scene:
        """The whole scene if it has at most this many pixels; else patches that hold a share of that many.

        They are spread evenly over its ordinary ground.
        """
        marks = to_numpy(self.overview.marks)
        step = self.overview.step
        windows = [self.grid.whole]
        if self.grid.rows * self.grid.cols > pixels:
            side = max(math.isqrt(int(share * pixels) // patches), 8)
            places = np.argwhere(marks == CLEAR) * step
            shares = (np.arange(patches) + np.random.default_rng(0).random(patches)) / patches
            centres = places[(shares * len(places)).astype(int)] if len(places) else np.zeros((1, 2), int)
            corners = np.maximum(np.minimum(centres - side // 2, np.array(self.grid.shape) - side), 0).tolist()
            windows = [self.grid.clip(left, top, left + side, top + side) for top, left in corners]
        scene = self.scene(windows)
        is_clear = side_by_side([ordinary_flags(self.overview, w) for w in windows])
        return replace(scene, clear=scene.valid & self.backend.to_device(is_clear))


def statistics(
    method: MergingMethod, options: EdgeGuidedOptions | WatershedLambdaOptions, sample: Scene
) -> dict[str, Any]:
    """All that the method learns of a scene on its way to the merging."""
    start = method.start(sample, options)
    method.veto_weights(start, options)
    method.default_scale(start, start.graph(), options)
    return sample.known

"""Windows and samples of a scene, on which scales and statistics are settled, in the same way whole and in tiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.imaging.scene import Scene, make_scene
from gpuseg.imaging.stretch import CLEAR, OUTLIER, Overview
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters.raster import Raster

SAMPLE_PIXELS = 2048**2  # a scene up to this size, and _SAMPLE_BYTES, is its own sample
_SAMPLE_BYTES = 1 << 30
_MIN_PATCH_SIDE = 8  # pixels


def sample_pixels(bytes_per_pixel: int) -> int:
    """Return the most pixels of a sample, for a method that needs this many bytes for each."""
    return min(SAMPLE_PIXELS, _SAMPLE_BYTES // bytes_per_pixel)


def side_by_side(parts: Sequence[HostArray]) -> HostArray:
    """Pack host arrays of (..., rows, cols) onto one image, in rows, with a line of zeros between them."""
    shapes = np.array([part.shape[-2:] for part in parts])
    width = max(shapes[:, 1].max(), math.isqrt((shapes + 1).prod(axis=1).sum()))
    places = {}
    top = 0
    left = 0
    bottom = 0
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


def clear_flags(overview: Overview, window: Window) -> HostArray:
    """Return uint8 flags on the pixels of a window that are not outliers, such as cloud or sea."""
    marks = to_numpy(overview.marks)
    rows = np.minimum(np.arange(window.row, window.row + window.rows) // overview.step, marks.shape[0] - 1)
    cols = np.minimum(np.arange(window.col, window.col + window.cols) // overview.step, marks.shape[1] - 1)
    is_clear: HostArray = (marks != OUTLIER).astype(np.uint8)
    return cast(HostArray, is_clear[np.ix_(rows, cols)])


def with_clear_pixels(scene: Scene, overview: Overview, window: Window) -> Scene:
    """Return the scene of a window, with the outliers that the whole scene's overview marks there."""
    return replace(scene, clear=scene.valid & scene.backend.to_device(clear_flags(overview, window)))


def patch_windows(grid: Grid, overview: Overview, patches: int, side: int) -> list[Window]:
    """Return square windows that are spread evenly over a scene's clear pixels."""
    places = np.argwhere(to_numpy(overview.marks) == CLEAR) * overview.step
    # One random clear point from each of as many equal runs of them as there are patches.
    shares = (np.arange(patches) + np.random.default_rng(0).random(patches)) / patches
    centres = places[(shares * len(places)).astype(int)] if len(places) else np.zeros((1, 2), int)
    corners = np.maximum(np.minimum(centres - side // 2, np.array(grid.shape) - side), 0).tolist()
    return [grid.clip(left, top, left + side, top + side) for top, left in corners]


@dataclass(frozen=True)
class SceneSampler:
    """Makes scenes of windows, with the stretch of the whole."""

    backend: Backend
    grid: Grid
    read: Callable[[Window], Raster]
    overview: Overview
    normalize: str

    def scene(self, windows: Sequence[Window]) -> Scene:
        """Return some windows, side by side, as one scene."""
        rasters = [self.read(window) for window in windows]
        values = side_by_side([to_numpy(raster.values) for raster in rasters])
        valid = side_by_side([to_numpy(raster.valid) for raster in rasters])
        return make_scene(self.backend, values, valid, self.normalize, rasters[0].rgb, self.overview.stretch)

    def sample(self, pixels: int, patches: int = 64, share: float = 0.25) -> Scene:
        """Return the whole scene if it has at most this many pixels, or else patches that hold a `share` of that many.

        The patches are spread evenly over the clear pixels.
        """
        windows = [self.grid.whole]
        if self.grid.rows * self.grid.cols > pixels:
            side = max(math.isqrt(int(share * pixels) // patches), _MIN_PATCH_SIDE)
            windows = patch_windows(self.grid, self.overview, patches, side)
        scene = self.scene(windows)
        is_clear = side_by_side([clear_flags(self.overview, w) for w in windows])
        return replace(scene, clear=scene.valid & self.backend.to_device(is_clear))

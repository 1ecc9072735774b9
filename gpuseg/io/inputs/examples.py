"""The few drawn objects that a result should resemble, and the windows of the image that show them."""

import warnings
from typing import cast

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io import limits
from gpuseg.io.grid import Grid, Window, apply_transform
from gpuseg.io.inputs.label_images import compacted, polygon_features, read_id_image
from gpuseg.io.rasters.id_rasters import is_raster
from gpuseg.io.vectors import rasterising, vector_input

MAX_PIXELS = 1 << 23  # of all the windows together
_READING_BYTES = 24  # for each pixel of a raster of ids, with its copies
_MARGINS = 40, 200  # pixels around an example: half its length, within these


class Examples:
    """Drawn objects on a grid.

    `area` is the part of the image's grid that is in use. `windows`, counted from its corner, holds the window around
    each example by its number from 1, or one window around all under the number 0. `longest` is the longest side of any
    example's box, in pixels.
    """

    def __init__(self, given: object, grid: Grid, area: Window) -> None:
        self._grid = grid.part(area)
        self._polygons: HostArray = np.empty(0, object)
        self._ids: HostArray | None = None
        boxes = self._read_polygons(given) if vector_input.is_vector(given) else self._read_ids(given, grid, area)
        if len(boxes) == 0:
            raise InputError("the examples hold no object on the image; give polygons, or ids from 1 with 0 for none")
        lengths = (boxes[:, 2:] - boxes[:, :2]).max(axis=1, keepdims=True)
        self.longest = int(lengths.max())
        margins = (lengths // 2).clip(*_MARGINS)
        boxes = boxes + margins * (-1, -1, 1, 1)
        windows = [self._grid.clip(*box) for box in boxes.tolist()]
        sizes = np.array([window.rows * window.cols for window in windows])
        common = self._grid.clip(*boxes[:, :2].min(axis=0).tolist(), *boxes[:, 2:].max(axis=0).tolist())
        if common.rows * common.cols <= min(sizes.sum(), MAX_PIXELS):
            self.windows = {0: common}
        else:
            self.windows = {k + 1: windows[k] for k in _that_fit(sizes)}

    def _read_polygons(self, given: object) -> HostArray:
        """Keep the polygons, and return their (left, top, right, bottom) boxes in pixels."""
        import shapely

        features, _, rows = polygon_features(given, self._grid, "examples")
        self._polygons = features.geometry.to_numpy()[rows]
        left, bottom, right, top = shapely.bounds(self._polygons).T
        x, y = apply_transform(~self._grid.transform, np.array([left, left, right, right]), np.array([bottom, top] * 2))
        return np.stack([x.min(axis=0), y.min(axis=0), x.max(axis=0) + 1, y.max(axis=0) + 1], axis=1).astype(np.int64)

    def _read_ids(self, given: object, grid: Grid, area: Window) -> HostArray:
        """Keep an image of ids, and return their boxes."""
        from scipy import ndimage

        limits.require_room(self._grid, _READING_BYTES, indexed=False, name="a raster of examples")
        if is_raster(given):
            self._ids = read_id_image(given, self._grid, "examples").image
        else:
            self._ids = compacted(read_id_image(given, grid, "image of examples").image[area.slices]).image
        return np.array([(x.start, y.start, x.stop, y.stop) for y, x in ndimage.find_objects(self._ids)])

    def read(self, number: int, window: Window) -> HostArray:
        """Return the ids in one of `windows`. Only that example is shown, unless the number is 0."""
        ids = (
            rasterising.burn(self._polygons, self._grid.part(window)) if self._ids is None else self._ids[window.slices]
        )
        return np.where(ids == number, ids, 0) if number else ids


def _that_fit(sizes: HostArray) -> list[int]:
    """Return a random choice of the windows of these sizes that fits in MAX_PIXELS.

    Warn if it is not all.
    """
    order = np.random.default_rng(0).permutation(np.flatnonzero(sizes <= MAX_PIXELS))
    kept = np.sort(order[np.cumsum(sizes[order]) <= MAX_PIXELS])
    limit = f"with their surroundings they may cover {MAX_PIXELS:,} pixels"
    if len(kept) == 0:
        raise InputError(f"the examples are too large: {limit}; draw single objects, or use a coarser image")
    if len(kept) < len(sizes):
        message = f"only {len(kept):,} of the {len(sizes):,} examples are used: {limit}; five to ten are enough"
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return cast(list[int], kept.tolist())

"""The few drawn objects that a result should resemble, and the windows of the image that show them."""

import warnings
from typing import Any

import numpy as np

from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io import limits, vectors
from gpuseg.io.grid import Grid, Window, apply
from gpuseg.io.id_rasters import is_raster
from gpuseg.io.label_images import compacted, polygon_features, read_id_image

MOST_PIXELS = 1 << 23  # of all the windows together
_MARGINS = 40, 200  # pixels around an example: half its length, within these


class Examples:
    def __init__(self, thing: Any, grid: Grid, area: Window) -> None:
        """`area` is the part of the image's grid that is in use. Windows are counted from its corner."""
        self._grid = grid.part(area)
        self._polygons = None
        self._ids = None
        boxes = self._read_polygons(thing) if vectors.is_vector(thing) else self._read_ids(thing, grid, area)
        if len(boxes) == 0:
            raise InputError("the examples hold no object on the image; give polygons, or ids from 1 with 0 for none")
        margins = ((boxes[:, 2:] - boxes[:, :2]).max(axis=1, keepdims=True) // 2).clip(*_MARGINS)
        boxes = boxes + margins * (-1, -1, 1, 1)
        windows = [self._grid.clip(*box) for box in boxes.tolist()]
        sizes = np.array([window.rows * window.cols for window in windows])
        common = self._grid.clip(*boxes[:, :2].min(axis=0).tolist(), *boxes[:, 2:].max(axis=0).tolist())
        # Each window with the example that it is for, or with 0 for all.
        self.windows = {0: common}
        if common.rows * common.cols > min(sizes.sum(), MOST_PIXELS):
            self.windows = {k + 1: windows[k] for k in _that_fit(sizes)}

    def _read_polygons(self, thing: Any) -> Any:
        import shapely

        features, _, rows = polygon_features(thing, self._grid, "examples")
        self._polygons = features.geometry.to_numpy()[rows]
        left, bottom, right, top = shapely.bounds(self._polygons).T
        x, y = apply(~self._grid.transform, np.array([left, left, right, right]), np.array([bottom, top] * 2))
        return np.stack([x.min(axis=0), y.min(axis=0), x.max(axis=0) + 1, y.max(axis=0) + 1], axis=1).astype(np.int64)

    def _read_ids(self, thing: Any, grid: Grid, area: Window) -> Any:
        from scipy import ndimage

        limits.require_room(self._grid, 24, indexed=False, name="a raster of examples")
        if is_raster(thing):
            self._ids = read_id_image(thing, self._grid, "examples").image
        else:
            self._ids = compacted(read_id_image(thing, grid, "image of examples").image[area.slices]).image
        return np.array([(x.start, y.start, x.stop, y.stop) for y, x in ndimage.find_objects(self._ids)])

    def read(self, number: int, window: Window) -> Any:
        """The ids in one of `windows`."""
        ids = vectors.burn(self._polygons, self._grid.part(window)) if self._ids is None else self._ids[window.slices]
        return ids * (ids == number) if number else ids


def _that_fit(sizes: Any) -> list[int]:
    """An even spread of those that are not too large by themselves."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(sizes <= MOST_PIXELS))
    kept = np.sort(order[np.cumsum(sizes[order]) <= MOST_PIXELS])
    limit = f"with their surroundings they may cover {MOST_PIXELS:,} pixels"
    if len(kept) == 0:
        raise InputError(f"the examples are too large: {limit}; draw single objects, or use a coarser image")
    if len(kept) < len(sizes):
        message = f"only {len(kept):,} of the {len(sizes):,} examples are used: {limit}; five to ten are enough"
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return kept.tolist()

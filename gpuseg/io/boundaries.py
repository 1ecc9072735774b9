"""Lines, polygons or a raster of zones, as flags on the sides of pixels that they part."""

import hashlib
from typing import Any

import numpy as np

from gpuseg.backend.cpu import on_host
from gpuseg.errors import InputError
from gpuseg.io import vectors
from gpuseg.io.grid import Grid, Window, apply
from gpuseg.io.id_rasters import is_raster, open_ids, read_ids

_NUDGE = 1.234e-5, 1.789e-5  # pixels, so that a line through pixels' centres passes on one side of them all


def _segments(thing: Any, grid: Grid) -> Any:
    """(segments, 2 ends, x and y), where pixels' centres lie on whole numbers."""
    import shapely

    features = vectors.on_grid(vectors.read_features(thing, grid, "boundaries", 1), grid, "boundaries")
    parts = vectors.single_parts(features.geometry.to_numpy())[0]
    lines = np.concatenate([parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts)])
    points, owner = shapely.get_coordinates(lines, return_index=True)
    points = np.stack(apply(~grid.transform, *points.T), axis=1) - 0.5 + _NUDGE
    return np.stack([points[:-1], points[1:]], axis=1)[owner[:-1] == owner[1:]]


def _mark_crossings(segments: Any, left: int, top: int, out: Any) -> None:
    """Flag the pixel on the left of each place where a segment crosses the centre line of a row."""
    (x0, y0), (x1, y1) = segments.transpose(1, 2, 0)
    first, last = (
        np.ceil(y.clip(top, top + len(out))).astype(np.int64) for y in (np.minimum(y0, y1), np.maximum(y0, y1))
    )
    k = np.repeat(np.arange(len(first)), last - first)
    y = np.arange(len(k)) + (last - np.cumsum(last - first))[k]
    x = np.floor(x0[k] + (y - y0[k]) / (y1 - y0)[k] * (x1 - x0)[k]) - left
    inside = (x >= 0) & (x < out.shape[1] - 1)
    out[y[inside] - top, x[inside].astype(np.int64)] = 1


class Boundaries:
    """A side is a wall where a line runs between the centres of its two pixels, or where their zones differ."""

    def __init__(self, thing: Any, grid: Grid, area: Window) -> None:
        """`area` is the part of the image's grid that is in use. Windows are counted from its corner."""
        self._grid = grid
        self._area = area
        self._segments = self._layer = self._zones = None
        if vectors.is_vector(thing):
            self._segments = _segments(thing, grid)
        elif is_raster(thing):
            self._layer = open_ids(thing, grid)
        else:
            self._zones = np.nan_to_num(np.ma.filled(np.asanyarray(on_host(thing)), 0))
            if self._zones.shape != grid.shape or self._zones.dtype.kind not in "buif":
                raise InputError(
                    f"the boundaries are {self._zones.dtype} of shape {self._zones.shape}; give a file or GeoDataFrame "
                    f"of lines or polygons, or zone numbers of shape {grid.shape}"
                )

    def read(self, window: Window) -> Any:
        """(2, rows, cols) uint8 host flags on each pixel's right and lower side."""
        window, walls = window.moved(self._area.col, self._area.row), np.zeros((2, window.rows, window.cols), np.uint8)
        if self._segments is None:
            zones = self._zones[window.slices] if self._layer is None else read_ids(self._layer, self._grid, window)  # type: ignore[index]
            walls[0, :, :-1] = zones[:, :-1] != zones[:, 1:]
            walls[1, :-1] = zones[:-1] != zones[1:]
            return walls
        corner = np.array([window.col, window.row])
        ends = (self._segments[:, 0], self._segments[:, 1])
        near = (np.maximum(*ends) >= corner) & (np.minimum(*ends) <= corner + window[2:])
        segments = self._segments[near.all(axis=1)]
        _mark_crossings(segments, window.col, window.row, walls[0])
        _mark_crossings(segments[..., ::-1], window.row, window.col, walls[1].T)
        return walls

    def digest(self, window: Window) -> bytes:
        return hashlib.sha256(self.read(window).data).digest()

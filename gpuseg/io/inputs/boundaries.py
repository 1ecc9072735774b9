"""Convert lines, polygons or a raster of zones to flags on the pixel edges that they separate."""

import hashlib
from typing import cast

import numpy as np

from gpuseg.arrays import HostArray, as_filled_array
from gpuseg.errors import InputError
from gpuseg.io.grid import Grid, Window, apply_transform
from gpuseg.io.rasters.id_rasters import is_raster, open_ids, read_ids
from gpuseg.io.rasters.layers import Layer
from gpuseg.io.vectors import vector_input

_NUDGE = 1.234e-5, 1.789e-5  # pixels, so that a line through pixels' centres passes on one side of them all


def _segments(given: object, grid: Grid) -> HostArray:
    """Return the (segments, 2 ends, x and y) of all lines and rings, with pixels' centres on whole numbers."""
    import shapely

    features = vector_input.on_grid(vector_input.read_features(given, grid, "boundaries", 1), grid, "boundaries")
    parts = vector_input.single_parts(features.geometry.to_numpy())[0]
    lines = np.concatenate([parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts)])
    points, owner = shapely.get_coordinates(lines, return_index=True)
    points = np.stack(apply_transform(~grid.transform, *points.T), axis=1) - 0.5 + _NUDGE
    return cast(HostArray, np.stack([points[:-1], points[1:]], axis=1)[owner[:-1] == owner[1:]])


def _mark_crossings(segments: HostArray, left: int, top: int, out: HostArray) -> None:
    """Flag the pixel on the left of each place where a segment crosses the centre line of a row."""
    (x0, y0), (x1, y1) = segments.transpose(1, 2, 0)
    first, last = (
        np.ceil(y.clip(top, top + len(out))).astype(np.int64) for y in (np.minimum(y0, y1), np.maximum(y0, y1))
    )
    k = np.repeat(np.arange(len(first)), last - first)  # the segment of each crossing
    y = np.arange(len(k)) + (last - np.cumsum(last - first))[k]
    x = np.floor(x0[k] + (y - y0[k]) / (y1 - y0)[k] * (x1 - x0)[k]) - left
    inside = (x >= 0) & (x < out.shape[1] - 1)
    out[y[inside] - top, x[inside].astype(np.int64)] = 1


class Boundaries:
    """The user's boundaries.

    A pixel edge is flagged where a line runs between the centres of its two pixels, or where their zones differ.
    `area` is the part of the image's grid that is in use. Windows are counted from its corner.
    """

    def __init__(self, given: object, grid: Grid, area: Window) -> None:
        self._grid = grid
        self._area = area
        self._segments: HostArray | None = None
        self._zones: Layer | HostArray
        if vector_input.is_vector(given):
            self._segments = _segments(given, grid)
        elif is_raster(given):
            self._zones = open_ids(given, grid)
        else:
            zones = np.nan_to_num(as_filled_array(given))
            if zones.shape != grid.shape or zones.dtype.kind not in "buif":
                raise InputError(
                    f"the boundaries are {zones.dtype} of shape {zones.shape}; give a file or GeoDataFrame "
                    f"of lines or polygons, or zone numbers of shape {grid.shape}"
                )
            self._zones = zones

    def _read_zones(self, window: Window) -> HostArray:
        """Return the zone numbers in a window of the image's whole grid."""
        if isinstance(self._zones, Layer):
            return read_ids(self._zones, self._grid, window)
        return self._zones[window.slices]

    def read(self, window: Window) -> HostArray:
        """Return (2, rows, cols) uint8 flags on each pixel's right and lower edge."""
        window = window.moved(self._area.col, self._area.row)
        flags = np.zeros((2, window.rows, window.cols), np.uint8)
        if self._segments is None:
            zones = self._read_zones(window)
            flags[0, :, :-1] = zones[:, :-1] != zones[:, 1:]
            flags[1, :-1] = zones[:-1] != zones[1:]
            return flags
        top_left = np.array([window.col, window.row])
        bottom_right = top_left + np.array([window.cols, window.rows])
        ends = self._segments[:, 0], self._segments[:, 1]
        is_near = (np.maximum(*ends) >= top_left) & (np.minimum(*ends) <= bottom_right)
        segments = self._segments[is_near.all(axis=1)]
        _mark_crossings(segments, window.col, window.row, flags[0])
        _mark_crossings(segments[..., ::-1], window.row, window.col, flags[1].T)
        return flags

    def digest(self, window: Window) -> bytes:
        """Return a hash of the flags in a window."""
        return hashlib.sha256(self.read(window).data).digest()

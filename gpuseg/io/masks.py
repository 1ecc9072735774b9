"""Masks of valid pixels (an array, a raster or polygons), and reading one grid's pixels onto another."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.backend.cpu import is_device_array
from gpuseg.errors import InputError
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import FileLayer, Layer
from gpuseg.io.vectors import burn, is_vector, read_features


def read_onto(
    layer: Layer, indexes: Sequence[int], grid: Grid, window: Window, nodata: float | None = None
) -> tuple[Any, Any]:
    """As `Layer.read`, for a window of any grid. Nearest neighbour, so that no value is invented."""
    if grid.aligns_with(layer.grid):
        return layer.read(indexes, window, nodata)
    part, index = grid.part(window).nearest_in(layer.grid)
    if part.rows == 0 or part.cols == 0:
        return np.zeros((len(indexes), *index.shape), layer.dtype), np.ones((1, *index.shape), bool)
    values, hidden = layer.read(indexes, part, nodata)
    outside = index[None] < 0
    hidden = outside if hidden is None else outside | hidden.reshape(len(hidden), -1)[:, index]
    return values.reshape(len(values), -1)[:, index], hidden


def read_ids(layer: FileLayer, grid: Grid, window: Window) -> Any:
    """The first band of a raster of ids or flags on a grid, with 0 for nodata."""
    values, hidden = read_onto(layer, [0], grid, window)
    blank = (values[0] != values[0]) | (values[0] == layer.bands[0].nodata)
    return np.where(blank if hidden is None else blank | hidden[0], 0, values[0])


def open_ids(file: Any, grid: Grid | None = None) -> FileLayer:
    layer = FileLayer(file, as_stored=True)
    if grid is not None:
        grid.require_overlap(layer.grid, layer.name)
    return layer


class Mask:
    """True where pixels are valid."""

    def __init__(self, mask: Any, grid: Grid) -> None:
        self._grid, self._polygons, self._layer, self.array = grid, None, None, None
        self.files: tuple[str, ...] = ()
        if is_vector(mask):
            self._polygons = read_features(mask, grid, "mask", polygons_only=True).geometry.to_numpy()
            self.files = (os.fspath(mask),) if isinstance(mask, str | os.PathLike) else ()
        elif isinstance(mask, str | os.PathLike) or hasattr(mask, "read_masks"):
            self._layer = open_ids(mask, grid)
            self.files = self._layer.files
        else:
            self.array = mask if is_device_array(mask) else np.asarray(mask)
            if self.array.shape != grid.shape or self.array.dtype.kind not in "buif":
                raise InputError(
                    f"the mask is {self.array.dtype} of shape {self.array.shape}; "
                    f"give bools of shape {grid.shape}, True where pixels are valid"
                )

    def read(self, window: Window) -> Any:
        if self.array is not None:
            return abs(self.array[window.slices]) > 0
        if self._layer is not None:
            return read_ids(self._layer, self._grid, window) != 0
        return burn(self._polygons, self._grid.part(window)) != 0


def open_mask(mask: Any, grid: Grid) -> Mask | None:
    return None if mask is None else Mask(mask, grid)

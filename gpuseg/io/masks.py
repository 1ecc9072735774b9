"""Masks of valid pixels (an array, a raster or polygons), and reading one grid's pixels onto another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.backend.cpu import is_device_array, on_host
from gpuseg.errors import InputError, OptionError
from gpuseg.io import cubes, limits
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import ArrayLayer, FileLayer, Layer, is_file
from gpuseg.io.vectors import burn, is_vector, on_grid, read_features


def nearest_in(grid: Grid, window: Window, source: Grid, bytes_per_pixel: int, name: str) -> tuple[Window, Any]:
    """As `Grid.nearest_in`, unless the part of a much finer grid that lies here is too large."""
    part, index = grid.nearest_in(source, window)
    limits.require_room(Grid(part.rows, part.cols), 1 + bytes_per_pixel, indexed=False, name=name)
    return part, index


def read_onto(
    layer: Layer, indexes: Sequence[int], grid: Grid, window: Window, nodata: Sequence[float] | None = None
) -> tuple[Any, Any]:
    """As `Layer.read`, for a window of any grid. Nearest neighbour, so that no value is invented."""
    if grid.aligns_with(layer.grid):
        return layer.read(indexes, window, nodata)
    part, index = nearest_in(grid, window, layer.grid, len(indexes) * layer.dtype.itemsize, layer.name)
    if part.rows == 0 or part.cols == 0:
        return np.zeros((len(indexes), *index.shape), layer.dtype), np.ones((1, *index.shape), bool)
    values, hidden = layer.read(indexes, part, nodata)
    outside = index[None] < 0
    hidden = outside if hidden is None else outside | hidden.reshape(len(hidden), -1)[:, index]
    values = on_host(values).reshape(len(values), -1)[:, index]
    values[:, outside[0]] = 0
    return values, hidden


def read_ids(layer: Layer, grid: Grid, window: Window) -> Any:
    """The first band of a raster of ids or flags on a grid, with 0 for nodata."""
    values, hidden = read_onto(layer, [0], grid, window)
    values, nodata = on_host(values)[0], layer.bands[0].nodata
    if values.dtype.kind != "f" and nodata in (None, 0) and hidden is None:
        return values
    blank = (values != values) | (nodata is not None and values == nodata)
    return np.where(blank if hidden is None else blank | hidden[0], 0, values)


def is_raster(thing: Any) -> bool:
    """Whether it can say where its pixels lie, as a bare array cannot."""
    return is_file(thing) or cubes.is_cube(thing) or isinstance(thing, Layer)


def open_ids(thing: Any, grid: Grid | None = None) -> Layer:
    if is_file(thing):
        thing = FileLayer(thing, as_stored=True)
    layer = cubes.layers_of(thing, None)[0] if cubes.is_cube(thing) else thing
    if grid is not None:
        grid.require_overlap(layer.grid, layer.name)
    return layer


def _cleaned(layer: Layer, index: int, grid: Grid, window: Window) -> Any:
    """One band's values, with NaN where it has none."""
    values, hidden = read_onto(layer, [index], grid, window)
    return on_host(values)[0] if hidden is None else np.where(hidden[0], np.nan, on_host(values)[0])


class Mask:
    """True where pixels are valid. With `values`, it is those that count as true, and it may have a band a date."""

    def __init__(self, mask: Any, grid: Grid, values: Sequence[float] | None = None) -> None:
        self._grid, self._values, self._polygons, self.array = grid, values, None, None
        self._bands: list[tuple[Layer, int]] = []
        parts = mask if isinstance(mask, list | tuple) and mask and all(map(is_raster, mask)) else [mask]
        if len(parts) > 1 and values is None:
            raise OptionError(
                "several masks are one for each date; say which of their values are valid, in mask_values"
            )
        if is_vector(parts[0]):
            if values is not None:
                raise OptionError("mask_values are those of a raster, and the mask is polygons; leave them out")
            self._polygons = on_grid(read_features(parts[0], grid, "mask"), grid, "mask").geometry.to_numpy()
        elif is_raster(parts[0]):
            layers = [open_ids(part, grid) for part in parts]
            self._bands = [(layer, k) for layer in layers for k in range(1 if values is None else len(layer.bands))]
        else:
            array = mask if is_device_array(mask) else np.ma.filled(np.asanyarray(mask), 0)
            shape = array.shape[-2:] if values is not None and array.ndim == 3 else array.shape
            if shape != grid.shape or array.dtype.kind not in "buif":
                raise InputError(
                    f"the mask is {array.dtype} of shape {array.shape}; "
                    f"give bools of shape {grid.shape}, True where pixels are valid"
                )
            if values is None:
                self.array = array
            else:
                layer = ArrayLayer(on_host(array), 0)
                self._bands = [(layer, k) for k in range(len(layer.bands))]
        self.dates = max(len(self._bands), 1)

    def read(self, window: Window, date: int = 0) -> Any:
        if self.array is not None:
            return abs(self.array[window.slices]) > 0
        if self._values is not None:
            return np.isin(_cleaned(*self._bands[date], self._grid, window), self._values)
        if self._bands:
            return read_ids(self._bands[0][0], self._grid, window) != 0
        return burn(self._polygons, self._grid.part(window)) != 0

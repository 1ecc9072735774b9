"""Rasters of ids, zones or flags, read as they are stored."""

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import to_numpy
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters import cubes
from gpuseg.io.rasters.files import FileLayer
from gpuseg.io.rasters.layers import Layer, is_file
from gpuseg.io.rasters.nodata import NodataRule
from gpuseg.io.rasters.resampling import read_onto


def is_raster(given: object) -> bool:
    """Return whether an input can say where its pixels lie, as a bare array cannot."""
    return is_file(given) or cubes.is_cube(given) or isinstance(given, Layer)


def open_ids(given: object, grid: Grid | None = None) -> Layer:
    """Open a file, a cube or a layer. If a grid is given, the raster must overlap it."""
    if isinstance(given, Layer):
        layer = given
    elif cubes.is_cube(given):
        layer = cubes.layers_of(given, None)[0]
    else:
        layer = FileLayer(given, as_stored=True)
    if grid is not None:
        grid.require_overlap(layer.grid, layer.name)
    return layer


def read_ids(layer: Layer, grid: Grid, window: Window) -> NDArray[np.generic]:
    """Return the first band in a window of any grid, with 0 for nodata."""
    is_zero_already = layer.bands[0].nodata == 0
    block = read_onto(layer, [0], grid, window, NodataRule(values=() if is_zero_already else None))
    values = to_numpy(block.values)[0]
    missing = block.missing[0]
    return values if missing is None else np.where(to_numpy(missing), 0, values)

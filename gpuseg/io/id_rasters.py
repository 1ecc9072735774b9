"""Rasters of ids, zones or flags, read as they are stored."""

import numpy as np
from numpy.typing import NDArray

from gpuseg.backend.cpu import on_host
from gpuseg.io import cubes
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import FileLayer, Layer, is_file
from gpuseg.io.nodata import NodataRule
from gpuseg.io.resampling import read_onto


def is_raster(thing: object) -> bool:
    """Whether it can say where its pixels lie, as a bare array cannot."""
    return is_file(thing) or cubes.is_cube(thing) or isinstance(thing, Layer)


def open_ids(thing: object, grid: Grid | None = None) -> Layer:
    """Open a file, a cube or a layer. If a grid is given, the raster must overlap it."""
    if isinstance(thing, Layer):
        layer = thing
    else:
        layer = FileLayer(thing, as_stored=True) if is_file(thing) else cubes.layers_of(thing, None)[0]
    if grid is not None:
        grid.require_overlap(layer.grid, layer.name)
    return layer


def read_ids(layer: Layer, grid: Grid, window: Window) -> NDArray[np.generic]:
    """Return the first band in a window of any grid, with 0 for nodata."""
    is_zero_already = layer.bands[0].nodata == 0
    block = read_onto(layer, [0], grid, window, NodataRule(values=() if is_zero_already else None))
    values = on_host(block.values)[0]
    missing = block.missing[0]
    return values if missing is None else np.where(on_host(missing), 0, values)

"""The `to_crs` option: files in any CRS as north-up layers on one lattice of pixels.

GDAL's warper chooses the size of the pixels. Each then takes its nearest value as in any other resampling, which gives
what GDAL's exact warp does. GDAL's usual warp is an approximation that depends on the window, so tiles would differ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine

from gpuseg.errors import InputError
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters import resampling
from gpuseg.io.rasters.decoded import DecodedChunks
from gpuseg.io.rasters.layers import Layer
from gpuseg.io.rasters.nodata import Block, NodataRule

if TYPE_CHECKING:
    from rasterio.crs import CRS

_SAME_SIZE = 0.02  # a pixel whose size changes by less, as from one UTM zone to the next, keeps its round size
_MOST_GROWTH = 25  # in the number of pixels, beyond which the CRS is not meant for the place


class WarpedLayer(Layer):
    """A file, read on a grid in another CRS."""

    def __init__(self, file: Layer, grid: Grid) -> None:
        self._file = file
        self.grid = grid
        self.name = file.name
        self.path = file.path
        self.files = file.files
        self.bands = file.bands
        self.dtype = file.dtype
        self.is_picture = file.is_picture
        self.is_held_open = file.is_held_open

    def keep_decoded_in(self, chunks: DecodedChunks) -> None:
        """Keep the file's decoded pixels in `chunks`."""
        self._file.keep_decoded_in(chunks)

    def stored_grid(self, index: int) -> Grid:
        """Return the file's own grid."""
        return self._file.grid

    def read_block(self, indexes: Sequence[int], window: Window, rule: NodataRule) -> Block:
        """Resample the file onto a window."""
        return resampling.read_onto(self._file, indexes, self.grid, window, rule)


def _is_north_up_in(grid: Grid, crs: CRS | None) -> bool:
    """Return whether a grid needs no warping."""
    return grid.crs == crs and grid.is_north_up


def _out_of_reach(file: Layer, crs: CRS | None) -> InputError:
    """Return the error for a CRS in which a file has no sensible place."""
    return InputError(f"{file.name} lies beyond the reach of {crs}; give to_crs a CRS that is meant for its place")


def _pixel_in(file: Layer, crs: CRS) -> Grid:
    """Return a grid of one square pixel in the CRS: of the file's size, near its middle, and at round coordinates."""
    from rasterio.warp import calculate_default_transform, transform

    own = file.grid
    if not own.crs:
        raise InputError(f"{file.name} has no CRS, so it cannot be warped; give it one with crs= or gdal_edit")
    size = abs(own.transform.determinant) ** 0.5
    x, y = own.transform * (own.cols / 2, own.rows / 2)
    if own.crs != crs:
        box = x - 8 * size, y - 8 * size, x + 8 * size, y + 8 * size
        try:
            warped_size = calculate_default_transform(own.crs, crs, 16, 16, *box)[0].a
            (x,), (y,) = transform(own.crs, crs, [x], [y])
        except Exception as error:  # rasterio's classes for GDAL's errors are private
            raise _out_of_reach(file, crs) from error
        if not np.isfinite([warped_size, x, y]).all():
            raise _out_of_reach(file, crs)
        size = size if abs(warped_size / size - 1) < _SAME_SIZE else float(f"{warped_size:.4g}")
    return Grid(1, 1, Affine(size, 0, size * math.floor(x / size), 0, -size, size * math.ceil(y / size)), crs)


def lattice_for(files: Sequence[Layer], crs: CRS) -> Grid:
    """Return a grid with the finest pixels of any file. A file that is in the CRS already keeps its own pixels."""
    native = [file.grid for file in files if _is_north_up_in(file.grid, crs)]
    foreign = [_pixel_in(file, crs) for file in files if not _is_north_up_in(file.grid, crs)]
    areas = [abs(grid.transform.determinant) for grid in native]
    areas += [abs(grid.transform.determinant) * (1 + _SAME_SIZE) ** 2 for grid in foreign]
    return [*native, *foreign][int(np.argmin(areas))]


def warped(file: Layer, lattice: Grid) -> Layer:
    """Return a file as a north-up layer in the lattice's CRS, and on its pixels unless it is one already."""
    if _is_north_up_in(file.grid, lattice.crs):
        return file
    assert lattice.crs is not None
    middle = _pixel_in(file, lattice.crs)
    col, row = np.floor(lattice.locate(middle, np.zeros(1), np.zeros(1))).astype(int).ravel().tolist()
    grid = replace(lattice, gcps=None, rpcs=None).part(Window(col, row, 1, 1)).widened_to([file.grid])
    expected = file.grid.rows * file.grid.cols * abs(middle.transform.determinant / lattice.transform.determinant)
    is_slender = max(file.grid.shape) > _MOST_GROWTH * min(file.grid.shape)  # whose box grows much when it is turned
    if grid.rows * grid.cols > _MOST_GROWTH * expected and not is_slender:
        raise _out_of_reach(file, lattice.crs)
    return WarpedLayer(file, grid)

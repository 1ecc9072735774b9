"""Reading one grid's pixels onto another. It is by nearest neighbour, so that no value is invented."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.io import limits
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters.layers import Layer
from gpuseg.io.rasters.nodata import Block, Flags, NodataRule, either


@dataclass(frozen=True)
class Lookup:
    """For each pixel of a window, the nearest pixel in a part of another grid."""

    part: Window  # of the other grid; it is empty if the window misses that grid
    outside: Flags | None  # the pixels that have no nearest one, if there are any
    # Either a flat index for each pixel, or, where the grids are parallel, an index for each row and each column.
    index: tuple[NDArray[np.int64], ...]

    def take(self, source: DeviceArray) -> HostArray:
        """Resample (..., part.rows, part.cols) values. The result is arbitrary on pixels that are `outside`."""
        planes = to_numpy(source)
        if len(self.index) == 1:
            return planes.reshape(*planes.shape[:-2], -1)[..., self.index[0]]
        for axis, index in zip((-2, -1), self.index):
            if not np.array_equal(index, np.arange(planes.shape[axis])):
                planes = planes.take(index, axis, mode="clip")
        return planes

    def take_flags(self, flags: DeviceArray) -> Flags:
        """Resample flags. They are false on pixels that are `outside`."""
        taken = self.take(flags).astype(bool, copy=False)
        return taken if self.outside is None else taken & ~self.outside


def _parallel_lookup(grid: Grid, window: Window, source: Grid) -> Lookup:
    """Do what `lookup` does for grids whose rows and columns are parallel, one axis at a time."""
    rows, cols = (np.arange(span.start, span.stop) + 0.5 for span in window.slices)
    x = source.locate(grid, cols, np.zeros_like(cols))[0]
    y = source.locate(grid, np.zeros_like(rows), rows)[1]
    x, y = (np.floor(place + Grid.TIE_BREAK).astype(np.int64) for place in (x, y))
    has_col = (x >= 0) & (x < source.cols)
    has_row = (y >= 0) & (y < source.rows)
    outside = None if has_col.all() and has_row.all() else ~np.outer(has_row, has_col)
    if not (has_col.any() and has_row.any()):
        return Lookup(Window(0, 0, 0, 0), outside, (y, x))
    left = int(x[has_col].min())
    top = int(y[has_row].min())
    part = Window(left, top, int(x[has_col].max()) + 1 - left, int(y[has_row].max()) + 1 - top)
    return Lookup(part, outside, (y - top, x - left))


def lookup(grid: Grid, window: Window, source: Grid) -> Lookup:
    """Find the pixels of `source` that lie under a window of `grid`."""
    if grid.is_parallel_to(source):
        return _parallel_lookup(grid, window, source)
    part, index = grid.nearest_in(source, window)
    return Lookup(part, index < 0, (index,))


def require_room(part: Window, bytes_per_pixel: int, name: str) -> None:
    """Refuse to read the part of a much finer grid that would not fit in memory."""
    limits.require_room(Grid(part.rows, part.cols), 1 + bytes_per_pixel, indexed=False, name=name)


def read_onto(layer: Layer, indexes: Sequence[int], grid: Grid, window: Window, rule: NodataRule) -> Block:
    """Read a layer's bands in a window of any grid. Ground that the layer does not cover is missing, and 0."""
    if grid.aligns_with(layer.grid):
        return layer.read_block(indexes, window, rule)
    nearest = lookup(grid, window, layer.grid)
    count = len(indexes)
    if nearest.part.rows == 0:
        shape = window.rows, window.cols
        return Block(np.zeros((count, *shape), layer.dtype), [np.ones(shape, bool)] * count, [None] * count)
    require_room(nearest.part, count * layer.dtype.itemsize, layer.name)
    block = layer.read_block(indexes, nearest.part, rule)
    values = nearest.take(block.values)
    if nearest.outside is not None:
        values = np.where(nearest.outside, 0, values)
    distinct = {id(flags): flags for flags in block.missing}  # bands often share their flags
    moved = {
        key: either(nearest.outside, None if flags is None else nearest.take(flags)) for key, flags in distinct.items()
    }
    return Block(values, [moved[id(flags)] for flags in block.missing], [None] * count)

"""Lines and polygons as straight segments, in a grid's pixel coordinates."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.io.grid import Grid, Window, apply_transform
from gpuseg.io.vectors.vector_input import single_parts


class Segments(NamedTuple):
    """Straight segments, in the order of the shapes that they belong to."""

    start: HostArray  # (2, segments): x and y
    end: HostArray
    owner: HostArray  # the index of each one's shape

    def only(self, chosen: HostArray) -> "Segments":
        """Return the segments with these indices."""
        return Segments(self.start.take(chosen, axis=1), self.end.take(chosen, axis=1), self.owner.take(chosen))

    def of_shapes(self, shapes: HostArray) -> "Segments":
        """Return the segments of the shapes with these rising indices."""
        first = np.searchsorted(self.owner, shapes)
        return self.only(expanded(first, np.searchsorted(self.owner, shapes, "right") - first)[1])

    def transposed(self) -> "Segments":
        """Return the segments with x and y exchanged."""
        return Segments(self.start[::-1], self.end[::-1], self.owner)


def expanded(first: HostArray, counts: HostArray) -> tuple[HostArray, HostArray]:
    """List the members of ranges of whole numbers. Return the index of each one's range, and the member."""
    ranges = np.repeat(np.arange(len(counts)), counts)
    return ranges, np.arange(len(ranges)) + (first + counts - np.cumsum(counts))[ranges]


def of_lines(lines: HostArray, grid: Grid) -> Segments:
    """Return the segments of line strings or rings."""
    import shapely

    points, line = shapely.get_coordinates(lines, return_index=True)
    placed = np.stack(apply_transform(~grid.transform, *points.T))
    first = np.flatnonzero(line[:-1] == line[1:])
    return Segments(placed.take(first, axis=1), placed.take(first + 1, axis=1), line[first])


def of_polygons(shapes: HostArray, grid: Grid) -> Segments:
    """Return the segments of the polygons in some shapes. Outer rings have a positive signed area, and holes not."""
    import shapely

    parts, shape_of_part = single_parts(shapes)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    start, end, ring = of_lines(rings, grid)
    origin = start.take(np.searchsorted(ring, ring), axis=1)  # a ring's first point keeps small areas exact
    (x0, y0), (x1, y1) = start - origin, end - origin
    is_positive = np.bincount(ring, x0 * y1 - x1 * y0, len(rings)) > 0
    is_reversed = (is_positive != (np.diff(part_of_ring, prepend=-1) != 0))[ring]
    owner = shape_of_part[part_of_ring[ring]]
    return Segments(np.where(is_reversed, end, start), np.where(is_reversed, start, end), owner)


def boxes(rings: Segments, count: int) -> tuple[HostArray, HostArray]:
    """Return the least and the greatest x and y of each polygon, as (2, count). One with no ring has an empty box."""
    low = np.full((2, count), np.inf)
    high = -low
    starts = np.flatnonzero(np.diff(rings.owner, prepend=-1))
    if len(starts):
        low[:, rings.owner[starts]] = np.minimum.reduceat(rings.start, starts, axis=1)
        high[:, rings.owner[starts]] = np.maximum.reduceat(rings.start, starts, axis=1)
    return low, high


def touching(low: HostArray, high: HostArray, window: Window) -> HostArray:
    """Return the indices of the boxes between these (2, boxes) corners that touch a window."""
    top_left, bottom_right = corners(window)
    return np.flatnonzero(((high >= top_left) & (low <= bottom_right)).all(axis=0))


def corners(window: Window) -> tuple[HostArray, HostArray]:
    """Return the (2, 1) x and y of a window's top left and bottom right corners."""
    top_left = np.array([[window.col], [window.row]])
    return top_left, top_left + np.array([[window.cols], [window.rows]])

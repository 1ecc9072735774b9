"""Rasterise polygons onto a grid, and find where they overlap."""

import threading
from collections.abc import Iterator
from itertools import pairwise
from typing import cast

import numpy as np
from affine import Affine

from gpuseg.arrays import HostArray
from gpuseg.io.grid import Grid, Window, apply_transform

TOUCH_IN_POINTS = "F***0****"  # the DE-9IM pattern of polygons whose boundaries meet in points alone
# `rasterize` swaps the warning filters for a moment, and two threads at once would leave its "ignore" there for good.
_rasterizing = threading.Lock()


def in_pixels(geometries: HostArray, grid: Grid) -> HostArray:
    """Convert geometries to a grid's pixel coordinates.

    They are rounded a little, so that an edge through pixels' centres falls on the same side of them in every window.
    """
    import shapely

    def place(points: HostArray) -> HostArray:
        return cast(HostArray, np.rint(np.stack(apply_transform(~grid.transform, *points.T), axis=1) * 2**24) / 2**24)

    return cast(HostArray, shapely.transform(geometries, place))


def area_off(shapes: HostArray, grid: Grid) -> HostArray:
    """Return, for shapes `in_pixels`, the area beyond the grid of those that reach a pixel's centre there."""
    import shapely

    left, top, right, bottom = shapely.bounds(shapes).T
    areas = np.zeros(len(shapes))
    cut = np.max([-left, -top, right - grid.cols, bottom - grid.rows], axis=0) > 0.5
    areas[cut] = shapely.area(shapely.difference(shapely.make_valid(shapes[cut]), shapely.box(0, 0, *grid.shape[::-1])))
    return areas


def near(shapes: HostArray, window: Window) -> HostArray:
    """Return the indices of the shapes, `in_pixels`, whose boxes touch a window."""
    import shapely

    left, top, right, bottom = shapely.bounds(shapes).T
    rows, cols = window.slices
    return np.flatnonzero((right >= cols.start) & (left <= cols.stop) & (bottom >= rows.start) & (top <= rows.stop))


def _as_mappings(shapes: HostArray) -> list[object]:
    """Convert shapes to GeoJSON mappings. rasterio's own conversion takes several times as long as the burning."""
    import shapely

    if not (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON).all() or shapely.is_empty(shapes).any():
        return list(shapes)
    _, points, (ring_ends, polygon_ends) = shapely.to_ragged_array(shapes, include_z=False)
    points = list(zip(*points.T.tolist()))
    rings = [points[start:stop] for start, stop in pairwise(ring_ends.tolist())]
    return [{"type": "Polygon", "coordinates": rings[start:stop]} for start, stop in pairwise(polygon_ends.tolist())]


def burn_window(shapes: HostArray, window: Window) -> HostArray:
    """Rasterise shapes `in_pixels`: k + 1 on the pixels whose centres lie in shape k.

    Later shapes win.
    """
    from rasterio.features import rasterize

    out = np.zeros((window.rows, window.cols), np.int32)
    close = near(shapes, window)
    if len(close):
        mapped = _as_mappings(shapes[close])
        with _rasterizing:
            rasterize(zip(mapped, (close + 1).tolist()), out=out, transform=Affine.translation(window.col, window.row))
    return out


def burn(geometries: HostArray, grid: Grid) -> HostArray:
    """Do what `burn_window` does, for geometries in the grid's CRS."""
    import shapely

    close = np.flatnonzero(shapely.intersects(shapely.envelope(geometries), shapely.box(*grid.bounds)))
    return cast(
        HostArray, np.append(0, close + 1).astype(np.int32)[burn_window(in_pixels(geometries[close], grid), grid.whole)]
    )


def overlap_in(shapes: HostArray, burnt: HostArray, window: Window) -> HostArray:
    """Return the first shape's k + 1 wherever `burnt` would differ if earlier shapes won, and elsewhere 0."""
    backwards = burn_window(shapes[::-1], window)
    first = np.where(backwards > 0, len(shapes) + 1 - backwards, 0)
    return np.where(first != burnt, first, 0)


def overlapping_pairs(polygons: HostArray) -> tuple[HostArray, HostArray]:
    """Return the indices of the polygons that share more than a point, each pair both ways."""
    import shapely

    polygons = shapely.make_valid(polygons)
    first, second = shapely.STRtree(polygons).query(polygons, "intersects")
    shared = first != second
    shared[shared] = ~shapely.relate_pattern(polygons[first[shared]], polygons[second[shared]], TOUCH_IN_POINTS)
    return first[shared], second[shared]


def apart(count: int, first: HostArray, second: HostArray) -> Iterator[HostArray]:
    """Split 0..count-1 into few sets, none of which holds one of these pairs (Luby's independent sets)."""
    left = np.ones(count, bool)
    rank = np.random.default_rng(0).permutation(count)
    while left.any():
        taken = np.zeros(count, bool)
        free = left.copy()
        while free.any():
            winners = free.copy()
            winners[first[free[second] & (rank[second] > rank[first])]] = False
            taken |= winners
            free &= ~winners
            free[first[winners[second]]] = False
        left &= ~taken
        yield np.flatnonzero(taken)

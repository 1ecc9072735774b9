"""Smooth and squared outlines, from polygons of pixel edges that share their edges and do not overlap.

All coordinates are those of pixels.
"""

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.io.grid import Window
from gpuseg.objects.groups import largest
from gpuseg.objects.squaring import squared

KINDS = "pixels", "smooth", "square"
_SMOOTH_TOLERANCE = 1.0  # pixels, by which an outline is simplified once its stairs are cut


def _is_on_frame(points: HostArray, frame: Window) -> HostArray:
    """Flag the (x, y) that lie on the edge of a window."""
    x, y = points.T
    is_on: HostArray = np.isin(x, (frame.col, frame.col + frame.cols)) | np.isin(y, (frame.row, frame.row + frame.rows))
    return is_on


def _without_stairs(shapes: HostArray, frame: Window) -> HostArray:
    """Cut each corner that has a side of one pixel, from the middle of one side to the middle of the other.

    Corners at which three outlines meet, and those on the frame, stay. So two neighbours make the same cuts. No cut
    goes deeper than half a pixel, so none crosses another.
    """
    import shapely

    _, closed, (ring_ends, polygon_ends) = shapely.to_ragged_array(shapes)
    points = np.delete(closed, ring_ends[1:] - 1, axis=0)
    ring = np.repeat(np.arange(len(ring_ends) - 1), np.diff(ring_ends) - 1)
    starts = (ring_ends - np.arange(len(ring_ends)))[:-1]
    sizes = np.diff(ring_ends) - 1
    place = np.arange(len(points)) - starts[ring]
    before, after = (starts[ring] + (place + step) % sizes[ring] for step in (-1, 1))

    vertex = np.unique(points[:, 0].astype(np.int64) << 32 | points[:, 1].astype(np.int64), return_inverse=True)[1]
    sides = np.unique(np.minimum(vertex, vertex[after]) * len(points) + np.maximum(vertex, vertex[after]))
    degree = np.bincount(np.concatenate(np.divmod(sides, len(points))))[vertex]
    length = abs(points[after] - points).sum(axis=1)
    is_cut = (degree == 2) & (np.minimum(length, length[before]) == 1) & ~_is_on_frame(points, frame)

    # Each vertex leaves itself unless it is cut, and then the middle of its next side if either end of that is cut.
    is_kept = np.column_stack([~is_cut, is_cut | is_cut[after]])
    kept = np.stack([points, (points + points[after]) / 2], axis=1)[is_kept]
    rings = shapely.linearrings(kept, indices=ring.repeat(is_kept.sum(axis=1)))
    return np.asarray(shapely.polygons(rings, indices=np.repeat(np.arange(len(shapes)), np.diff(polygon_ends))))


def _square_islands(smooth: HostArray, shapes: HostArray, frame: Window) -> HostArray:
    """Square the polygons that touch no other, or that fill a hole in one, which gets the same new ring.

    One whose new outline would touch any other ring stays smooth.
    """
    import shapely

    rings, owner = shapely.get_rings(smooth, return_index=True)
    is_outer = np.diff(owner, prepend=-1) != 0
    outer = np.flatnonzero(is_outer)
    tree = shapely.STRtree(rings)
    signatures = np.column_stack([shapely.bounds(rings), shapely.length(rings).round(6)])
    twins = np.unique(signatures, axis=0, return_inverse=True)[1].reshape(-1)  # a hole and the ring that fills it

    def are_clear(polygons: HostArray, own: HostArray) -> HostArray:
        """Flag those of these polygons, which stand for these outer rings, that touch no other ring."""
        which, ring = tree.query(polygons, "intersects")
        is_own = (ring == own[which]) | ((twins[ring] == twins[own[which]]) & ~is_outer[ring])
        is_clear = np.bincount(which, ~is_own, len(own)) == 0
        inside = shapely.box(frame.col, frame.row, frame.col + frame.cols, frame.row + frame.rows)
        return np.asarray(is_clear & shapely.contains_properly(inside, polygons))

    islands = np.flatnonzero(are_clear(smooth, outer))
    fitted = squared(shapes[islands])
    first, second = shapely.STRtree(fitted).query(fitted, "intersects")
    fits = are_clear(fitted, outer[islands]) & ~np.isin(np.arange(len(fitted)), first[first != second])
    new_rings = np.full(len(rings), None, object)
    new_rings[twins[outer[islands[fits]]]] = shapely.get_exterior_ring(fitted[fits])
    replaced = new_rings[twins]
    return np.asarray(shapely.polygons(np.where(shapely.is_missing(replaced), rings, replaced), indices=owner))


def _square_apart(smooth: HostArray, shapes: HostArray, frame: Window) -> HostArray:
    """Square every polygon that allows it, and cut each back from its smaller neighbours. Gaps may open."""
    import shapely

    fitted = squared(shapes)
    is_squared = ~shapely.is_missing(fitted)
    inside = shapely.box(frame.col, frame.row, frame.col + frame.cols, frame.row + frame.rows)
    wanted = np.where(is_squared, fitted, smooth)
    out = np.where(shapely.contains(inside, wanted), wanted, shapely.intersection(wanted, inside))
    rank = np.argsort(np.argsort(shapely.area(shapes), kind="stable"))
    larger, smaller = shapely.STRtree(wanted).query(wanted, "intersects")
    gives_way = (rank[larger] > rank[smaller]) & (is_squared[larger] | is_squared[smaller])
    larger = larger[gives_way]
    smaller = smaller[gives_way]
    turn = np.arange(len(larger)) - np.searchsorted(larger, larger)  # each one's first neighbour, then its second, ...
    for own in (turn == number for number in range(turn.max(initial=-1) + 1)):
        out[larger[own]] = shapely.difference(out[larger[own]], wanted[smaller[own]])
    parts, owner = shapely.get_parts(out, return_index=True)
    main = largest(owner, shapely.area(parts))
    out[owner[main]] = parts[main]
    return np.asarray(out)


def reshaped(shapes: HostArray, frame: Window, outline: str, simplify: float, may_part: bool = False) -> HostArray:
    """Return the polygons of a window with smooth or squared outlines, simplified by at least `simplify` pixels.

    Neighbours keep their shared edges, and the window's edge stays, so that tiles still meet. If they `may_part`, the
    polygons are separate objects on other ground, and shared edges give way to right angles.
    """
    import shapely

    if len(shapes) == 0:
        return shapes
    tolerance = max(simplify, _SMOOTH_TOLERANCE)
    smooth = shapely.coverage_simplify(_without_stairs(shapes, frame), tolerance, simplify_boundary=may_part)
    if outline == "smooth":
        return np.asarray(smooth)
    return (_square_apart if may_part else _square_islands)(smooth, shapes, frame)

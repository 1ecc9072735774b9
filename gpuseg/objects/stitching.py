"""Join the rings that were traced in each tile into whole polygons, by cancelling the segments that two tiles share."""

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import kernel
from gpuseg.objects.polygons import Traced

# The marks of a listed segment: more of its ring follow, or it is the last. An unused place has 0.
_MORE = 1
_LAST = 2


@kernel(grain=16, on_host=True)
def _follow_rings(
    r: int,
    starts: DeviceArray,
    topmost: DeviceArray,
    following: DeviceArray,
    seen: DeviceArray,
    order: DeviceArray,
    marks: DeviceArray,
) -> None:
    """List one object's remaining segments, ring by ring, in its own range of `order`.

    It begins with the topmost, which lies on the outer ring.
    """
    k = starts[r]
    for other in range(starts[r] - 1, starts[r + 1]):
        segment = topmost[r] if other < starts[r] else other
        while not seen[segment]:
            order[k] = segment
            seen[segment] = 1
            segment = following[segment]
            marks[k] = _LAST if seen[segment] else _MORE
            k += 1


def _equal_pairs(rows: HostArray, *keys: HostArray) -> HostArray:
    """Return the (2, pairs) rows, among these, that agree in all the keys. No three do."""
    rows = rows[np.lexsort([key[rows] for key in keys])]
    first = np.flatnonzero(np.all([np.diff(key[rows]) == 0 for key in keys], axis=0))
    return np.stack([rows[first], rows[first + 1]])


def _splice(following: HostArray, point_key: HostArray, owner: HostArray, on_seam: HostArray) -> HostArray:
    """Relink `following` past the segments that an object has in two tiles, and return flags on those."""
    ends = np.minimum(point_key, point_key[following]), np.maximum(point_key, point_key[following])
    twins = _equal_pairs(on_seam, *ends, owner)
    twin = np.full(len(point_key), -1)
    twin[twins] = twins[::-1]
    is_cancelled: HostArray = twin >= 0
    waiting = np.flatnonzero(is_cancelled[following] & ~is_cancelled)
    while len(waiting):  # twice at a corner of tiles
        following[waiting] = following[twin[following[waiting]]]
        waiting = waiting[is_cancelled[following[waiting]]]
    # Where an object touches itself across a seam, the rings must change over, as a walk over the whole would.
    arriving = np.flatnonzero(np.isin(following, on_seam) & ~is_cancelled)
    crossing = _equal_pairs(arriving, point_key[following], owner)
    following[crossing] = following[crossing[::-1]]
    return is_cancelled


def stitched(backend: Backend, parts: Traced, owners: HostArray, size: int) -> Traced:
    """Return one polygon for each distinct one of the parts' `owners`, which must rise.

    The tiles have this `size`.
    """
    # Turn the rings into linked segments.
    is_start = np.ones(len(parts.points), bool)
    is_start[parts.rings[1:] - 1] = False  # a ring's last point repeats its first
    points = parts.points[is_start]
    rings = parts.rings - np.arange(len(parts.rings))
    following = np.arange(1, len(points) + 1)  # a segment has the number of the point at which it begins
    following[rings[1:] - 1] = rings[:-1]
    starts = rings[parts.objects[np.flatnonzero(np.diff(owners, prepend=-1, append=-1))]]
    owner = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    x, y = points.T.astype(np.int64)
    point_key = y << 32 | x
    is_cancelled = _splice(following, point_key, owner, np.flatnonzero((x % size == 0) | (y % size == 0)))

    # Follow the remaining segments, and close each ring.
    topmost = np.flatnonzero(point_key == np.minimum.reduceat(point_key, starts[:-1])[owner])
    order = np.empty(len(points), np.int64)
    marks = np.zeros(len(points), np.uint8)
    backend.host.launch(
        _follow_rings, len(topmost), starts, topmost, following, is_cancelled.view(np.uint8), order, marks
    )
    order = order[marks > 0]
    ends = np.flatnonzero(marks[marks > 0] == _LAST) + 1
    firsts = order[np.append(0, ends[:-1])]
    rings = np.append(0, ends) + np.arange(len(ends) + 1)
    return Traced(points[np.insert(order, ends, firsts)], rings, np.searchsorted(owner[firsts], np.arange(len(starts))))

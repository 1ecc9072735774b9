"""Whole polygons from the rings that were traced in each tile, by cancelling the sides that two tiles share."""

from typing import Any

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, kernel
from gpuseg.objects.polygons import Traced

_MORE = 1
_LAST = 2  # whether a side is the last of its ring


@kernel(grain=16, on_host=True)
def _follow_rings(
    r: int, starts: Array, topmost: Array, following: Array, seen: Array, order: Array, marks: Array
) -> None:
    """Lists an object's unseen sides in its own stretch of `order`. Its topmost lies on its outer ring."""
    k = starts[r]
    for other in range(starts[r] - 1, starts[r + 1]):
        side = topmost[r] if other < starts[r] else other
        while not seen[side]:
            order[k] = side
            seen[side] = 1
            side = following[side]
            marks[k] = _LAST if seen[side] else _MORE
            k += 1


def _equal_pairs(rows: Any, *keys: Any) -> Any:
    """(2, pairs) of these rows that agree in all the keys. No three do."""
    rows = rows[np.lexsort([key[rows] for key in keys])]
    first = np.flatnonzero(np.all([np.diff(key[rows]) == 0 for key in keys], axis=0))
    return np.stack([rows[first], rows[first + 1]])


def _splice(following: Any, place: Any, owner: Any, on_seam: Any) -> Any:
    """Lead each ring past the sides that an object has in two tiles, and return flags on those."""
    ends = np.minimum(place, place[following]), np.maximum(place, place[following])
    twins = _equal_pairs(on_seam, *ends, owner)
    twin = np.full(len(place), -1)
    twin[twins] = twins[::-1]
    is_gone = twin >= 0
    waiting = np.flatnonzero(is_gone[following] & ~is_gone)
    while len(waiting):  # twice at a corner of tiles
        following[waiting] = following[twin[following[waiting]]]
        waiting = waiting[is_gone[following[waiting]]]
    # Where an object touches itself across a seam, the rings must change over, as a walk over the whole would.
    arriving = np.flatnonzero(np.isin(following, on_seam) & ~is_gone)
    crossing = _equal_pairs(arriving, place[following], owner)
    following[crossing] = following[crossing[::-1]]
    return is_gone


def stitched(backend: Backend, parts: Traced, owners: Any, size: int) -> Traced:
    """One polygon for each distinct one of the parts' `owners`, which must rise. The tiles have this size."""
    is_start = np.ones(len(parts.points), bool)
    is_start[parts.rings[1:] - 1] = False  # a ring's last point repeats its first
    points = parts.points[is_start]
    rings = parts.rings - np.arange(len(parts.rings))
    following = np.arange(1, len(points) + 1)  # a side has the number of the point at which it begins
    following[rings[1:] - 1] = rings[:-1]
    starts = rings[parts.objects[np.flatnonzero(np.diff(owners, prepend=-1, append=-1))]]
    owner = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    x, y = points.T.astype(np.int64)
    place = y << 32 | x
    is_gone = _splice(following, place, owner, np.flatnonzero((x % size == 0) | (y % size == 0)))

    topmost = np.flatnonzero(place == np.minimum.reduceat(place, starts[:-1])[owner])
    order = np.empty(len(points), np.int64)
    marks = np.zeros(len(points), np.uint8)
    backend.host.launch(_follow_rings, len(topmost), starts, topmost, following, is_gone.view(np.uint8), order, marks)
    order = order[marks > 0]
    ends = np.flatnonzero(marks[marks > 0] == _LAST) + 1
    firsts = order[np.append(0, ends[:-1])]
    rings = np.append(0, ends) + np.arange(len(ends) + 1)
    return Traced(points[np.insert(order, ends, firsts)], rings, np.searchsorted(owner[firsts], np.arange(len(starts))))

"""Which polygons are neighbours, by their own outlines."""

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.io.vectors.rasterising import TOUCH_IN_POINTS
from gpuseg.io.vectors.segments import Segments


def _sharing_a_segment(rings: Segments, count: int) -> HostArray:
    """Return first * count + second for the pairs of polygons whose rings have the very same segment."""
    start, end, owner = rings
    is_edge = (start != end).any(axis=0)
    # The rings of neighbours run along a segment in opposite directions, so it is known by its middle and its extent.
    middles, extents = (own[0, is_edge] + 1j * own[1, is_edge] for own in (start + end, abs(end - start)))
    order = np.argsort(middles, kind="stable")
    is_same = (np.diff(middles[order]) == 0) & (np.diff(extents[order]) == 0)
    owner = owner[is_edge][order]
    pairs: HostArray = owner[:-1][is_same] * count + owner[1:][is_same]
    return pairs


def count_neighbours(shapes: HostArray, rings: Segments) -> HostArray:
    """Return for each valid polygon the number of others with which it shares more than a point."""
    import shapely

    pairs = shapely.STRtree(shapes).query(shapes)
    first, second = pairs[:, pairs[0] < pairs[1]]
    are_neighbours = np.isin(first * len(shapes) + second, _sharing_a_segment(rings, len(shapes)))
    # Only the other pairs need the slower tests.
    doubtful = np.flatnonzero(~are_neighbours)
    doubtful = doubtful[shapely.intersects(shapes[first[doubtful]], shapes[second[doubtful]])]
    are_neighbours[doubtful] = ~shapely.relate_pattern(
        shapes[first[doubtful]], shapes[second[doubtful]], TOUCH_IN_POINTS
    )
    ends = np.concatenate([first[are_neighbours], second[are_neighbours]])
    return np.bincount(ends, minlength=len(shapes)).astype(np.int32)

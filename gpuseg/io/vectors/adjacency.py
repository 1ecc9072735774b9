"""Which polygons are neighbours, by their own outlines."""

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.io.grid import Grid
from gpuseg.io.vectors import segments
from gpuseg.io.vectors.rasterising import TOUCH_IN_POINTS


def _sharing_a_segment(shapes: HostArray) -> HostArray:
    """Return first * len(shapes) + second for the pairs of polygons whose rings have the very same segment."""
    start, end, owner = segments.of_polygons(shapes, Grid(1, 1))
    is_edge = (start != end).any(axis=0)
    # The rings of neighbours run along a segment in opposite directions, so it is known by its middle and its extent.
    middles, extents = (own[0, is_edge] + 1j * own[1, is_edge] for own in (start + end, abs(end - start)))
    order = np.argsort(middles, kind="stable")
    is_same = (np.diff(middles[order]) == 0) & (np.diff(extents[order]) == 0)
    owner = owner[is_edge][order]
    pairs: HostArray = owner[:-1][is_same] * len(shapes) + owner[1:][is_same]
    return pairs


def count_neighbours(shapes: HostArray) -> HostArray:
    """Return for each valid polygon the number of others with which it shares more than a point."""
    import shapely

    first, second = shapely.STRtree(shapes).query(shapes)
    first, second = first[first < second], second[first < second]
    are_neighbours = np.isin(first * len(shapes) + second, _sharing_a_segment(shapes))
    # Only the other pairs need the slower tests.
    doubtful = np.flatnonzero(~are_neighbours)
    doubtful = doubtful[shapely.intersects(shapes[first[doubtful]], shapes[second[doubtful]])]
    are_neighbours[doubtful] = ~shapely.relate_pattern(
        shapes[first[doubtful]], shapes[second[doubtful]], TOUCH_IN_POINTS
    )
    ends = np.concatenate([first[are_neighbours], second[are_neighbours]])
    return np.bincount(ends, minlength=len(shapes)).astype(np.int32)

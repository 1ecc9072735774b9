"""Comparing the ground that files of one CRS cover."""

from collections.abc import Sequence

import numpy as np

from gpuseg.io.grid import Grid


def footprint_ids(grids: Sequence[Grid]) -> list[int]:
    """Return a number for each grid, which those with the same bounds share.

    Bounds may differ by half of the coarsest pixel, as those of Landsat's panchromatic band do.
    """
    bounds = np.array([grid.bounds for grid in grids])
    tolerance = 0.51 * max(abs(grid.transform.determinant) for grid in grids) ** 0.5
    order = np.argsort(bounds, axis=0)
    steps = np.diff(np.take_along_axis(bounds, order, axis=0), axis=0, prepend=-np.inf)
    clusters = np.empty(bounds.shape, np.int64)
    np.put_along_axis(clusters, order, np.cumsum(steps > tolerance, axis=0), axis=0)
    return np.unique(clusters, axis=0, return_inverse=True)[1].ravel().tolist()


def shared_fractions(groups: Sequence[Sequence[Grid]]) -> list[float]:
    """Return for each group of grids the fraction of its ground that another group covers too."""
    import shapely

    areas = np.array([shapely.union_all([shapely.box(*grid.bounds) for grid in group]) for group in groups])
    neighbours = shapely.STRtree(areas)
    fractions = []
    for own, area in enumerate(areas):
        near = neighbours.query(area)
        fractions.append(area.intersection(shapely.union_all(areas[near[near != own]])).area / area.area)
    return fractions

"""Longitudes repeat every turn. A grid may run from 0 to 360, or past 180, while PROJ answers from -180 to 180."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from gpuseg.arrays import HostArray

if TYPE_CHECKING:
    from rasterio.crs import CRS


def turn(crs: CRS | None) -> float:
    """Return a whole turn in the units of a geographic CRS, and 0 for any other."""
    return round(2 * math.pi / crs.units_factor[1], 6) if crs and crs.is_geographic else 0.0


def nearest(x: HostArray, centre: float, period: float) -> HostArray:
    """Return the same longitudes within half a turn of the centre."""
    return cast(HostArray, x - np.round((x - centre) / period) * period)


def _shifted(geometries: HostArray, by: HostArray) -> HostArray:
    """Move each vertex of some geometries by its own step in x."""
    import shapely

    return cast(HostArray, shapely.transform(geometries, lambda points: points + np.outer(by, (1, 0))))


def unbroken(geometries: HostArray, centre: float, period: float, longest: float = 0.5) -> HostArray:
    """Return each geometry in one piece near the centre. An edge of over `longest` turns goes the short way round.

    An edge of exactly one turn is meant, as in a box around the world.
    """
    import shapely

    points, owner = shapely.get_coordinates(geometries, return_index=True)
    steps = np.diff(points[:, 0], prepend=points[:1, 0]) / period
    jumps = (abs(steps) > longest) & (abs(steps) < 1 - 1e-9)
    turns = -np.cumsum(np.where(jumps, np.sign(steps), 0))
    middles = np.bincount(owner, points[:, 0] / period + turns) / np.maximum(np.bincount(owner), 1)
    turns -= np.nan_to_num(np.round(middles - centre / period), posinf=0, neginf=0)[owner]
    return _shifted(geometries, turns * period) if turns.any() else geometries


def laid_over(geometries: HostArray, bounds: tuple[float, ...], period: float, were_projected: bool) -> HostArray:
    """Move geometries in a grid's geographic CRS by whole turns, to where the grid has them.

    One that reaches the grid in two turns, as a country split at 180 degrees does, gets both copies.
    """
    import shapely

    centre = (bounds[0] + bounds[2]) / 2
    area = shapely.box(*bounds)
    centre_to_antimeridian = abs(nearest(np.asarray(centre), period / 2, period) - period / 2)
    to_antimeridian = centre_to_antimeridian - (bounds[2] - bounds[0]) / 2
    # In degrees a long edge may be meant, so it is doubted only where the grid lies on the short way round.
    longest = 0.5 if were_projected else 0.9 if to_antimeridian < 0.05 * period else 1.0
    geometries = unbroken(geometries, centre, period, longest)
    first = geometries.copy()
    left, _, right, _ = shapely.bounds(geometries).T
    for step in -period, period:
        again = np.flatnonzero((left + step < bounds[2]) & (right + step > bounds[0]))
        copies = _shifted(first[again], np.full(shapely.get_num_coordinates(first[again]).sum(), step))
        geometries = geometries.copy()
        inside = (shapely.intersection(shapely.make_valid(part), area) for part in (geometries[again], copies))
        geometries[again] = shapely.union(*inside)
    return geometries

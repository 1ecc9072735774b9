"""Outlines with straight walls and right angles, fitted to rings of pixel edges.

Points are spread evenly along a ring, and turned so that its walls are level or upright. Dynamic programming then cuts
them into the walls that leave the least squared error, with a penalty for each wall.
"""

import numpy as np

from gpuseg.arrays import HostArray

_POINTS = 72  # on each ring
_CHORD = 3  # points over which a direction is taken, so that it does not follow the stairs
_TURNS = np.radians([0, -1.5, 1.5, -3, 3, -6, 6])  # that are tried, from the mean direction of the ring
# A wall must save this much squared error along the ring: a part for the stairs, and one for the area to the power 1.5.
_WALL_PENALTY = 1.0, 0.0012
_LEAST_AREA = 25  # pixels; a smaller object shows no walls
_LEAST_IOU = 0.8  # of a squared outline with the pixels
_LEAST_COHERENCE = 0.2  # of a ring's directions as right angles, from 0 for a circle to 1 for a rectangle
_RINGS_AT_ONCE = 2048
_MISSING = np.array(None)


def _walls(points: HostArray, penalty: HostArray) -> tuple[HostArray, HostArray]:
    """Cut (rings, points) of x + iy into walls that are level and upright in turn. Return the cost, and the cuts.

    A ring is anticlockwise from its upper right corner. cuts[ring, side, j] is the start of a wall that ends before j.
    """
    rings = np.arange(len(points))[:, None]
    across = np.stack([points.imag, points.real], axis=1)  # the coordinate that each side's walls keep
    sums, squares = (np.pad(np.cumsum(part, axis=2), ((0, 0), (0, 0), (1, 0))) for part in (across, across**2))
    costs = np.full(sums.shape, np.inf)
    costs[:, 1, 0] = 0  # as if an upright wall had just ended
    cuts = np.zeros(sums.shape, np.int64)
    for stop in range(1, _POINTS + 1):
        totals = sums[..., stop, None] - sums[..., :stop]
        errors = squares[..., stop, None] - squares[..., :stop] - totals**2 / np.arange(stop, 0, -1)
        options = costs[:, ::-1, :stop] + errors
        cuts[..., stop] = options.argmin(axis=2)
        costs[..., stop] = options[rings, [0, 1], cuts[..., stop]] + penalty[:, None]
    return costs[:, 1, _POINTS], cuts


def _turned(points: HostArray, angles: HostArray) -> HostArray:
    """Turn each ring back by its angle, and begin it at its upper right corner."""
    turned = points * np.exp(-1j * angles)[:, None]
    order = ((turned.real + turned.imag).argmax(axis=1)[:, None] + np.arange(_POINTS)) % _POINTS
    return np.take_along_axis(turned, order, axis=1)


def _corners(points: HostArray, cuts: HostArray) -> tuple[HostArray, HostArray]:
    """Return the (rings, most) corners of the walls that `_walls` found, and flags on those that are in use."""
    rings = np.arange(len(points))
    sums = np.pad(np.cumsum(points, axis=1), ((0, 0), (1, 0)))
    stop = np.full(len(points), _POINTS)
    middles: list[HostArray] = []
    while stop.any():  # from the last wall, which is upright, to the first
        start = cuts[:, 1 - len(middles) % 2][rings, stop]
        middles.append(np.where(stop > 0, sums[rings, stop] - sums[rings, start], np.nan) / (stop - start).clip(1))
        stop = start
    walls = np.column_stack(middles)
    is_used = ~np.isnan(walls)
    following = np.take_along_axis(walls, (np.arange(len(middles)) + 1) % is_used.sum(axis=1, keepdims=True), axis=1)
    is_upright = np.arange(len(middles)) % 2 == 0
    return np.where(is_upright, walls.real + 1j * following.imag, following.real + 1j * walls.imag), is_used


def _polygons(points: HostArray, is_used: HostArray) -> HostArray:
    """Return a polygon of the used x + iy in each row, or None where those are fewer than four."""
    import shapely

    is_used = is_used & (is_used.sum(axis=1, keepdims=True) >= 4)
    rings = np.full(len(points), None, object)
    if is_used.any():
        coordinates = np.column_stack([points.real[is_used], points.imag[is_used]])
        shapely.linearrings(coordinates, indices=np.nonzero(is_used)[0], out=rings)
    return np.asarray(shapely.polygons(rings))


def _ellipses(points: HostArray) -> HostArray:
    """Return the ellipse with each ring's area, centre, direction and elongation, from its moments as x + iy."""
    after = np.roll(points, -1, axis=1)
    triangles = (points.conj() * after).imag / 2  # the signed areas between the origin and each side
    area = triangles.sum(axis=1, keepdims=True).clip(1e-9)

    def mean(values: HostArray) -> HostArray:
        return np.asarray((triangles * values).sum(axis=1, keepdims=True) / area)

    centre = mean((points + after) / 3)
    spread = mean((abs(points) ** 2 + (points.conj() * after).real + abs(after) ** 2) / 6) - abs(centre) ** 2
    bias = mean((points**2 + points * after + after**2) / 6) - centre**2
    ratio = ((spread + abs(bias)).clip(1e-9) / (spread - abs(bias)).clip(1e-9)) ** 0.25
    turn = np.linspace(0, 2 * np.pi, _POINTS, endpoint=False)
    level = np.sqrt(area / np.pi) * (ratio * np.cos(turn) + 1j * np.sin(turn) / ratio)
    return _polygons(centre + level * np.exp(0.5j * np.angle(bias)), np.ones(points.shape, bool))


def _ious(fitted: HostArray, shapes: HostArray) -> HostArray:
    """Return the IoU of each pair, or 0 where the fitted polygon is missing or not valid."""
    import shapely

    fitted = np.where(shapely.is_valid(fitted), fitted, _MISSING)
    shared = shapely.area(shapely.intersection(fitted, shapes))
    return np.asarray(np.nan_to_num(shared / (shapely.area(fitted) + shapely.area(shapes) - shared)))


def _squared(shapes: HostArray) -> HostArray:
    """Do what `squared` does, for a few polygons."""
    import shapely

    rings = shapely.get_exterior_ring(shapely.orient_polygons(shapes))
    area = shapely.area(shapes)
    spread = shapely.line_interpolate_point(rings[:, None], (np.arange(_POINTS) + 0.5) / _POINTS, normalized=True)
    points = shapely.get_x(spread) + 1j * shapely.get_y(spread)
    origins = points.mean(axis=1, keepdims=True)
    points -= origins
    chords = np.roll(points, -_CHORD, axis=1) - points
    directions = (abs(chords) * np.exp(4j * np.angle(chords))).sum(axis=1) / abs(chords).sum(axis=1)

    penalty = (_WALL_PENALTY[0] + _WALL_PENALTY[1] * area**1.5) * _POINTS / shapely.length(rings)
    tried = np.angle(directions) / 4 + _TURNS[:, None]
    costs = [_walls(_turned(points, angles), penalty)[0] for angles in tried]
    angles = tried[np.argmin(costs, axis=0), np.arange(len(points))]
    turned = _turned(points, angles)
    corners, is_used = _corners(turned, _walls(turned, penalty)[1])
    fitted = _polygons(origins + corners * np.exp(1j * angles)[:, None], is_used)

    ious = _ious(fitted, shapes)
    is_square = (ious > _LEAST_IOU) & (ious > _ious(_ellipses(origins + points), shapes))
    return np.where(is_square & (abs(directions) > _LEAST_COHERENCE), fitted, _MISSING)


def squared(shapes: HostArray) -> HostArray:
    """Return the squared outline of each polygon in pixel coordinates, without holes.

    It is None for one that is tiny, round or irregular.
    """
    import shapely

    fitted = np.full(len(shapes), None, object)
    large = np.flatnonzero(shapely.area(shapes) >= _LEAST_AREA)
    for start in range(0, len(large), _RINGS_AT_ONCE):
        own = large[start : start + _RINGS_AT_ONCE]
        fitted[own] = _squared(shapes[own])
    return fitted

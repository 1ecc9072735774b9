"""Polygons traced along pixel edges.

A CPU's thread walks all the rings of an object. A GPU gets the same rings from `ring_ranking`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import Array, abreast, device, float64, int64, kernel
from gpuseg.imaging.runs import Runs, label_at, span
from gpuseg.objects.ring_ranking import flanks, ranked_rings

_WKB_POLYGON = 3


class Outlines(NamedTuple):
    """Shapely's ragged layout, in pixel coordinates."""

    points: Array  # (points, 2) int32 x and y
    ring_ends: Array
    points_so_far: Array  # for each object: its count in the first pass, the inclusive sum in the second
    rings_so_far: Array


@device
def _trace(labels: Array, label: int, start_y: int, start_x: int, seen: Array, turn: int, points: Array, n: int) -> int:
    """Walk one ring from the top left corner of a pixel, with the object on the right. Returns the next free point.

    Where the object touches itself at a corner the walk turns left. That keeps each hole a ring of its own, as a
    valid polygon needs. A point is also put where the neighbour changes, so both sides of a boundary share points.
    """
    y = int64(start_y)
    x = int64(start_x)
    dy = 0
    dx = 1
    writing = points.shape[0] > 0
    outside = label_at(labels, y - 1, x)
    first = n
    while True:
        if dx == 1:
            seen[y, x] = turn
        y, x = y + dy, x + dx
        left, right = flanks(labels, y, x, dy, dx)
        if left == outside and right == label:
            continue
        if left == label:
            dy, dx = -dx, dy
        elif right == label:
            outside = left
        else:
            dy, dx, outside = dx, -dy, right
        if writing:
            points[n, 0] = x
            points[n, 1] = y
        n += 1
        if y == start_y and x == start_x:
            if writing:
                points[n, 0], points[n, 1] = points[first, 0], points[first, 1]
            return n + 1


@kernel(grain=64, on_host=True)
def _trace_objects(r: int, runs: Runs, labels: Array, seen: Array, turn: int, out: Outlines) -> None:
    """Turn 1 counts and turn 2 writes. The first ring found is the outer one."""
    points = 0
    rings = 0
    if turn == 2 and r > 0:
        points = out.points_so_far[r - 1]
        rings = out.rings_so_far[r - 1]
    for k in range(runs.offsets[r], runs.offsets[r + 1]):
        y, start, stop = span(runs, k)
        for x in range(start, stop):
            if label_at(labels, y - 1, x) != r + 1 and seen[y, x] != turn:
                points = _trace(labels, r + 1, y, x, seen, turn, out.points, points)
                if turn == 2:
                    out.ring_ends[rings] = points
                rings += 1
    if turn == 1:
        out.points_so_far[r] = points
        out.rings_so_far[r] = rings


def _reverse_rings(points: Any, offsets: Any) -> Any:
    return points.take(np.repeat(offsets[:-1] + offsets[1:] - 1, np.diff(offsets)) - np.arange(len(points)), axis=0)


@kernel(uses_float64=True, on_host=True)
def _to_world(k: int, points: Array, affine: Array, out: Array) -> None:
    """Put one point on the map, by the six coefficients of an affine transform."""
    x = float64(points[k, 0])
    y = float64(points[k, 1])
    out[k, 0] = affine[0] * x + affine[1] * y + affine[2]
    out[k, 1] = affine[3] * x + affine[4] * y + affine[5]


def to_world(points: Any, transform: Affine) -> Any:
    """(n, 2) pixel coordinates on the map. Equal points must stay equal, which a matrix product does not promise."""
    out = np.empty(points.shape)
    coefficients = np.array(transform[:6], np.float64)
    CpuBackend(1).launch(_to_world, len(points), np.ascontiguousarray(points), coefficients, out)
    return out


@device
def _put_number(out: Array, at: int, number: int) -> None:
    for k in range(4):
        out[at + k] = number >> (8 * k)


@kernel(grain=64, on_host=True)
def _write_wkb(
    k: int, chosen: Array, rings: Array, objects: Array, points: Array, reverse: int, ends: Array, out: Array
) -> None:
    """Write one polygon. `points` has the 16 bytes of each one's little-endian coordinates."""
    r = chosen[k]
    at = ends[k] + 9
    out[at - 9] = 1
    _put_number(out, at - 8, _WKB_POLYGON)
    _put_number(out, at - 4, objects[r + 1] - objects[r])
    for ring in range(objects[r], objects[r + 1]):
        first = rings[ring]
        count = rings[ring + 1] - rings[ring]
        _put_number(out, at, count)
        at += 4
        for i in range(count):
            point = first + (count - 1 - i if reverse else i)
            for byte in abreast(0, 16):
                out[at + byte] = points[point, byte]
            at += 16


def _stretches(offsets: Any, chosen: Any) -> tuple[Any, Any]:
    """The indices within the chosen ones, and their new offsets."""
    lengths = np.diff(offsets)[chosen]
    ends = np.append(0, lengths.cumsum())
    return np.repeat(offsets[chosen] - ends[:-1], lengths) + np.arange(ends[-1]), ends


class Traced(NamedTuple):
    """Polygons in pixel coordinates, on the host."""

    points: Any
    rings: Any  # where each ring's points begin, and where the last end
    objects: Any  # the same for each object's rings

    def only(self, chosen: Any) -> "Traced":
        """These objects, in this order."""
        rings, objects = _stretches(self.objects, chosen)
        points, ends = _stretches(self.rings, rings)
        return Traced(self.points.take(points, axis=0), ends, objects)

    def between(self, first: int, stop: int) -> "Traced":
        """Return the objects from `first` to before `stop`. They share their points with these."""
        objects = self.objects[first : stop + 1]
        rings = self.rings[objects[0] : objects[-1] + 1]
        return Traced(self.points[rings[0] : rings[-1]], rings - rings[0], objects - objects[0])

    @classmethod
    def end_to_end(cls, parts: Sequence["Traced"]) -> "Traced":
        points, *offsets = zip(*parts)
        return cls(np.concatenate(points), *(np.cumsum(np.concatenate([[0], *map(np.diff, each)])) for each in offsets))

    def _placed(self, transform: Affine) -> Any:
        return to_world(
            _reverse_rings(self.points, self.rings) if transform.determinant < 0 else self.points, transform
        )

    def shapes(self, transform: Affine) -> Any:
        """Shapely's, with outer rings anticlockwise."""
        import shapely

        if len(self.points) == 0:
            return np.empty(0, object)
        return shapely.from_ragged_array(shapely.GeometryType.POLYGON, self._placed(transform), self[1:])

    def wkb(self, backend: Backend, transform: Affine, chosen: Any) -> tuple[Any, Any]:
        """Some of the same as WKB, and its offsets. Shapely would take far longer, and hold the GIL."""
        sizes = 9 + 4 * np.diff(self.objects) + 16 * np.diff(self.rings[self.objects])
        ends = np.append(0, sizes[chosen].cumsum())
        points = to_world(self.points, transform).astype("<f8", copy=False).view(np.uint8)
        out = np.empty(ends[-1], np.uint8)
        reverse = int(transform.determinant < 0)
        backend.host.launch(_write_wkb, len(chosen), chosen, self.rings, self.objects, points, reverse, ends, out)
        return out, ends


def trace(backend: Backend, labels: Array, runs: Runs) -> Traced:
    """Return the rings of each object, which are a polygon if it is 4-connected."""
    count = len(runs.offsets) - 1
    labels = backend.to_device(labels)
    if not backend.takes_long_walks:
        points, ends, offsets = backend.all_to_host(*ranked_rings(backend, labels, count))
        return Traced(points, np.append(0, ends), offsets.astype(np.int64))
    seen = backend.zeros(labels.shape, np.uint8)
    nothing = backend.empty((0, 2), np.int32)
    sizes = Outlines(nothing, *(backend.empty(n, np.int32) for n in (0, count, count)))
    backend.launch(_trace_objects, count, runs, labels, seen, 1, sizes)
    (points_so_far, points), (rings_so_far, rings) = map(backend.positions, sizes[2:])
    out = Outlines(backend.empty((points, 2), np.int32), backend.empty(rings, np.int32), points_so_far, rings_so_far)
    backend.launch(_trace_objects, count, runs, labels, seen, 2, out)
    return Traced(out.points, np.append(0, out.ring_ends), np.append(0, rings_so_far))


def simplified(polygons: Any, tolerance: float, transform: Affine) -> Any:
    """Smooth the staircase by about `tolerance` pixels. Shared edges stay shared, and the outer border stays put."""
    import shapely

    if tolerance == 0 or len(polygons) == 0:
        return polygons
    return shapely.coverage_simplify(polygons, tolerance * abs(transform.determinant) ** 0.5, simplify_boundary=False)

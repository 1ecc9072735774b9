"""Polygons traced along pixel edges.

A CPU's thread walks all the rings of an object. A GPU gets the same rings from `ring_ranking`.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from affine import Affine

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import device, float64, int64, kernel, simd_range
from gpuseg.imaging.runs import Runs, label_at, run_span
from gpuseg.objects.ring_ranking import flanks, ranked_rings

_WKB_POLYGON = 3  # the type's code
# The bytes of WKB: a polygon's byte order, type and number of rings; a ring's number of points; a point.
_WKB_HEADER = 9
_WKB_COUNT = 4
_WKB_POINT = 16
_COUNTING, _WRITING = 1, 2  # the two passes of tracing


class Outlines(NamedTuple):
    """Shapely's ragged layout, in pixel coordinates."""

    points: DeviceArray  # (points, 2) int32 x and y
    ring_ends: DeviceArray
    points_so_far: DeviceArray  # for each object: its count in the first pass, the inclusive sum in the second
    rings_so_far: DeviceArray


@device
def _trace(
    labels: DeviceArray,
    label: int,
    start_y: int,
    start_x: int,
    seen: DeviceArray,
    pass_number: int,
    points: DeviceArray,
    n: int,
) -> int:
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
            seen[y, x] = pass_number
        y, x = y + dy, x + dx
        left, right = flanks(labels, y, x, dy, dx)
        if left == outside and right == label:
            continue
        if left == label:
            dy, dx = -dx, dy
        elif right == label:
            outside = left
        else:
            dy, dx = dx, -dy
            outside = right
        if writing:
            points[n, 0] = x
            points[n, 1] = y
        n += 1
        if y == start_y and x == start_x:
            if writing:
                points[n, 0] = points[first, 0]
                points[n, 1] = points[first, 1]
            return n + 1


@kernel(grain=64, on_host=True)
def _trace_objects(r: int, runs: Runs, labels: DeviceArray, seen: DeviceArray, pass_number: int, out: Outlines) -> None:
    """Walk all rings of one object, to count their points or to write them. The first is the outer one.

    `seen` notes the pixels whose top edges have been walked in this pass.
    """
    points = 0
    rings = 0
    if pass_number == _WRITING and r > 0:
        points = out.points_so_far[r - 1]
        rings = out.rings_so_far[r - 1]
    for k in range(runs.offsets[r], runs.offsets[r + 1]):
        y, start, stop = run_span(runs, k)
        for x in range(start, stop):
            if label_at(labels, y - 1, x) != r + 1 and seen[y, x] != pass_number:
                points = _trace(labels, r + 1, y, x, seen, pass_number, out.points, points)
                if pass_number == _WRITING:
                    out.ring_ends[rings] = points
                rings += 1
    if pass_number == _COUNTING:
        out.points_so_far[r] = points
        out.rings_so_far[r] = rings


def _reverse_rings(points: HostArray, offsets: HostArray) -> HostArray:
    """Return the points with each ring in the opposite direction."""
    first_plus_last = np.repeat(offsets[:-1] + offsets[1:] - 1, np.diff(offsets))
    reversed_points: HostArray = points.take(first_plus_last - np.arange(len(points)), axis=0)
    return reversed_points


@kernel(uses_float64=True, on_host=True)
def _to_world(k: int, points: DeviceArray, affine: DeviceArray, out: DeviceArray) -> None:
    """Put one point on the map, by the six coefficients of an affine transform."""
    x = float64(points[k, 0])
    y = float64(points[k, 1])
    out[k, 0] = affine[0] * x + affine[1] * y + affine[2]
    out[k, 1] = affine[3] * x + affine[4] * y + affine[5]


def to_world(points: HostArray, transform: Affine) -> HostArray:
    """Return (n, 2) pixel coordinates on the map.

    Equal points stay equal, which a matrix product does not promise.
    """
    out = np.empty(points.shape)
    coefficients = np.array(transform[:6], np.float64)
    CpuBackend(1).launch(_to_world, len(points), np.ascontiguousarray(points), coefficients, out)
    return out


@device
def _put_number(out: DeviceArray, at: int, number: int) -> None:
    """Write a little-endian uint32."""
    for k in range(4):
        out[at + k] = number >> (8 * k)


@kernel(grain=64, on_host=True)
def _write_wkb(
    k: int,
    chosen: DeviceArray,
    rings: DeviceArray,
    objects: DeviceArray,
    points: DeviceArray,
    reverse: int,
    ends: DeviceArray,
    out: DeviceArray,
) -> None:
    """Write one chosen polygon at `ends[k]`.

    `points` has the 16 bytes of each point's little-endian coordinates.
    """
    r = chosen[k]
    out[ends[k]] = 1  # little-endian
    _put_number(out, ends[k] + 1, _WKB_POLYGON)
    _put_number(out, ends[k] + 1 + _WKB_COUNT, objects[r + 1] - objects[r])
    at = ends[k] + _WKB_HEADER
    for ring in range(objects[r], objects[r + 1]):
        first = rings[ring]
        count = rings[ring + 1] - rings[ring]
        _put_number(out, at, count)
        at += _WKB_COUNT
        for i in range(count):
            point = first + (count - 1 - i if reverse else i)
            for byte in simd_range(0, _WKB_POINT):
                out[at + byte] = points[point, byte]
            at += _WKB_POINT


def _select_ranges(offsets: HostArray, chosen: HostArray) -> tuple[HostArray, HostArray]:
    """Return the indices that lie in the chosen ranges of some offsets, and the offsets of those ranges among them."""
    lengths = np.diff(offsets)[chosen]
    ends = np.append(0, lengths.cumsum())
    return np.repeat(offsets[chosen] - ends[:-1], lengths) + np.arange(ends[-1]), ends


class Traced(NamedTuple):
    """Polygons in pixel coordinates, on the host."""

    points: HostArray
    rings: HostArray  # where each ring's points begin, and where the last end
    objects: HostArray  # the same for each object's rings

    def only(self, chosen: HostArray) -> "Traced":
        """Return these objects, in this order."""
        rings, objects = _select_ranges(self.objects, chosen)
        points, ends = _select_ranges(self.rings, rings)
        return Traced(self.points.take(points, axis=0), ends, objects)

    def between(self, first: int, stop: int) -> "Traced":
        """Return the objects from `first` to before `stop`. They share their points with these."""
        objects = self.objects[first : stop + 1]
        rings = self.rings[objects[0] : objects[-1] + 1]
        return Traced(self.points[rings[0] : rings[-1]], rings - rings[0], objects - objects[0])

    @classmethod
    def end_to_end(cls, parts: Sequence["Traced"]) -> "Traced":
        """Concatenate several sets of polygons."""
        points = np.concatenate([part.points for part in parts])
        rings = np.cumsum(np.concatenate([[0], *(np.diff(part.rings) for part in parts)]))
        objects = np.cumsum(np.concatenate([[0], *(np.diff(part.objects) for part in parts)]))
        return cls(points, rings, objects)

    def _placed(self, transform: Affine) -> HostArray:
        """Return the points on the map, with outer rings anticlockwise."""
        points = _reverse_rings(self.points, self.rings) if transform.determinant < 0 else self.points
        return to_world(points, transform)

    def shapes(self, transform: Affine) -> HostArray:
        """Return Shapely's polygons, with outer rings anticlockwise."""
        import shapely

        if len(self.points) == 0:
            return np.empty(0, object)
        return cast(
            HostArray, shapely.from_ragged_array(shapely.GeometryType.POLYGON, self._placed(transform), self[1:])
        )

    def wkb(self, backend: Backend, transform: Affine, chosen: HostArray) -> tuple[HostArray, HostArray]:
        """Return the chosen polygons as WKB, and its offsets.

        Shapely would take far longer, and hold the GIL.
        """
        sizes = _WKB_HEADER + _WKB_COUNT * np.diff(self.objects) + _WKB_POINT * np.diff(self.rings[self.objects])
        ends = np.append(0, sizes[chosen].cumsum())
        points = to_world(self.points, transform).astype("<f8", copy=False).view(np.uint8)
        out = np.empty(ends[-1], np.uint8)
        reverse = int(transform.determinant < 0)
        backend.host.launch(_write_wkb, len(chosen), chosen, self.rings, self.objects, points, reverse, ends, out)
        return out, ends


def trace(backend: Backend, labels: DeviceArray, runs: Runs) -> Traced:
    """Return the rings of each object, which are a polygon if it is 4-connected."""
    count = len(runs.offsets) - 1
    labels = backend.to_device(labels)
    if not backend.allows_long_threads:
        points, ends, offsets = backend.all_to_host(*ranked_rings(backend, labels, count))
        return Traced(points, np.append(0, ends), offsets.astype(np.int64))
    seen = backend.zeros(labels.shape, np.uint8)
    nothing = backend.empty((0, 2), np.int32)
    sizes = Outlines(nothing, *(backend.empty(n, np.int32) for n in (0, count, count)))
    backend.launch(_trace_objects, count, runs, labels, seen, _COUNTING, sizes)
    points_so_far, point_count = backend.prefix_sums(sizes.points_so_far)
    rings_so_far, ring_count = backend.prefix_sums(sizes.rings_so_far)
    all_points = backend.empty((point_count, 2), np.int32)
    out = Outlines(all_points, backend.empty(ring_count, np.int32), points_so_far, rings_so_far)
    backend.launch(_trace_objects, count, runs, labels, seen, _WRITING, out)
    points, ring_ends, object_ends = backend.all_to_host(out.points, out.ring_ends, rings_so_far)
    return Traced(points, np.append(0, ring_ends), np.append(0, object_ends))


def on_map(shapes: HostArray, transform: Affine) -> HostArray:
    """Return Shapely's polygons in pixel coordinates on the map, with outer rings anticlockwise."""
    import shapely

    return np.asarray(shapely.orient_polygons(shapely.transform(shapes, lambda xy: to_world(xy, transform))))


def simplified(polygons: HostArray, tolerance: float, transform: Affine) -> HostArray:
    """Smooth the staircase by about `tolerance` pixels. Shared edges stay shared, and the outer border stays put."""
    import shapely

    if tolerance == 0 or len(polygons) == 0:
        return polygons
    return cast(
        HostArray,
        shapely.coverage_simplify(polygons, tolerance * abs(transform.determinant) ** 0.5, simplify_boundary=False),
    )

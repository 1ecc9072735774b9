"""The edge list: one entry for each pair of regions that touch.

Its order depends on the threads, so nothing that decides a merge may depend on an edge's position.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, atomic_add, atomic_cas, device, float32, int64, kernel
from gpuseg.backend.maths import LOW_32, scramble

WEIGHT_UNIT = 65536.0  # weights are summed as integers, in this many parts of one
_HEAVIEST = 1e7
_NEAR_PROBES = 6


class Edges(NamedTuple):
    first: Array  # int32 region numbers from 0, with first < second
    second: Array
    length: Array  # int32: pixel sides on the shared boundary
    weight: Array  # int64: a value summed along the shared boundary; empty if the method has none


def allocate(backend: Backend, count: int, weighted: bool) -> Edges:
    first, second, length = (backend.empty(count, np.int32) for _ in range(3))
    return Edges(first, second, length, backend.empty(count * weighted, np.int64))


@device
def to_weight(value: float) -> int:
    return int64(min(value, _HEAVIEST) * WEIGHT_UNIT)


@device
def from_weight(weight: int) -> float:
    return float32(weight) * (1.0 / WEIGHT_UNIT)


@device
def weight_of(edges: Edges, e: int) -> float:
    return from_weight(edges.weight[e]) if edges.weight.shape[0] else 0.0


@device
def _parts(a: int, b: int) -> bool:
    return (a != b) & (a != 0) & (b != 0)


@kernel()
def _count_sides(y: int, x: int, labels: Array, counts: Array) -> None:
    right, below = labels[y, min(x + 1, labels.shape[1] - 1)], labels[min(y + 1, labels.shape[0] - 1), x]
    counts[y, x] = int64(_parts(labels[y, x], right)) + int64(_parts(labels[y, x], below))


@device
def _put_side(out: Edges, e: int, a: int, b: int, sides: Array, direction: int, y: int, x: int) -> None:
    out.first[e], out.second[e], out.length[e] = min(a, b) - 1, max(a, b) - 1, 1
    if out.weight.shape[0]:
        out.weight[e] = to_weight(sides[direction, y, x])


@kernel()
def _list_sides(y: int, x: int, labels: Array, sides: Array, ends: Array, out: Edges) -> None:
    here, e = labels[y, x], int64(ends[y, x])
    right, below = labels[y, min(x + 1, labels.shape[1] - 1)], labels[min(y + 1, labels.shape[0] - 1), x]
    if _parts(here, below):
        e -= 1
        _put_side(out, e, here, below, sides, 1, y, x)
    if _parts(here, right):
        _put_side(out, e - 1, here, right, sides, 0, y, x)


@kernel()
def _rename(e: int, edges: Edges, table: Array, inner: Array) -> None:
    a, b = table[edges.first[e]] - 1, table[edges.second[e]] - 1
    edges.first[e], edges.second[e] = min(a, b), max(a, b)
    if a == b:
        atomic_add(inner, a, edges.length[e])


@device
def probe(a: int, b: int, attempt: int, width: int, slots: int) -> int:
    """Where a pair is sought in a hash table. The first tries stay in region a's own cache line."""
    if attempt < _NEAR_PROBES:
        return a * width + ((((b * 0x61C88647) & LOW_32) * width) >> 32) + attempt
    return (scramble(scramble(a, 0) ^ b, 0) + attempt) % slots


@kernel()
def _pool_duplicates(e: int, edges: Edges, width: int, table: Array, kept: Array) -> None:
    a, b = edges.first[e], edges.second[e]
    kept[e] = 0
    attempt = 0
    while a != b:
        holder = atomic_cas(table, probe(a, b, attempt, width, table.shape[0]), -1, e)
        if holder < 0:
            kept[e] = 1
            return
        if (edges.second[holder] == b) & (edges.first[holder] == a):
            atomic_add(edges.length, holder, edges.length[e])
            if edges.weight.shape[0]:
                atomic_add(edges.weight, holder, edges.weight[e])
            return
        attempt += 1


@kernel()
def _compact(e: int, edges: Edges, kept: Array, position: Array, out: Edges) -> None:
    if kept[e]:
        k = position[e] - 1
        out.first[k], out.second[k], out.length[k] = edges.first[e], edges.second[e], edges.length[e]
        if edges.weight.shape[0]:
            out.weight[k] = edges.weight[e]


def pool(backend: Backend, edges: Edges, regions: int, visit: Callable[[int, Array], None] | None = None) -> Edges:
    """Drop loops and sum the entries of each pair. The argument is used up.

    `visit` is given the hash table's slots a region and the table, in which `probe` finds each pair's entry.
    """
    count = len(edges.first)
    width = max(4, count // max(regions, 1) + 3)  # always more slots in all than there are entries
    table, kept = backend.full(regions * width + _NEAR_PROBES, -1, np.int32), backend.empty(count, np.uint8)
    backend.launch(_pool_duplicates, count, edges, width, table, kept)
    if visit is not None:
        visit(width, table)
    del table
    position, total = backend.positions(kept)
    out = allocate(backend, total, len(edges.weight) > 0)
    backend.launch(_compact, count, edges, kept, position, out)
    return out


def between_labels(backend: Backend, labels: Array, count: int, sides: Array | None = None) -> Edges:
    """The edges of a label image. `sides` (2, rows, cols) weighs each pixel's right and lower side."""
    counts = backend.empty(labels.shape, np.uint8)
    backend.launch(_count_sides, labels.shape, labels, counts)
    ends, total = backend.positions(counts.reshape(-1))
    edges = allocate(backend, total, sides is not None)
    sides = backend.empty((0, 0, 0), np.float32) if sides is None else sides
    backend.launch(_list_sides, labels.shape, labels, sides, ends.reshape(labels.shape), edges)
    del counts, ends
    return pool(backend, edges, count)


def rename(backend: Backend, edges: Edges, table: Array, count: int) -> Array:
    """Region r becomes label table[r], in place. Returns the boundary length that each new region swallowed."""
    inner = backend.zeros(count, np.int32)
    backend.launch(_rename, len(edges.first), edges, table, inner)
    return inner

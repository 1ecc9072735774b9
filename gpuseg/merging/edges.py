"""The edge list: one entry for each pair of regions that touch.

Its order depends on the threads, so nothing that decides a merge may depend on an edge's position.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import (
    Array,
    abreast,
    atomic_add,
    atomic_cas,
    columns,
    device,
    float32,
    int64,
    kernel,
    narrow,
    places,
)
from gpuseg.backend.maths import LOW_32, scramble
from gpuseg.imaging.runs import Runs

WEIGHT_UNIT = 65536.0  # weights are summed as integers, in this many parts of one
_HEAVIEST = 1e7
_NEAR_PROBES = 6
_DIRECTIONS = 0, 1  # of a pixel's right and lower side
STALE = -1.0  # in place of a cost that is kept from round to round, once one of its regions has changed
# It is given a hash table's slots a region and the table, in which `probe` finds each pair's entry.
Visit = Callable[[int, Array], None]


@narrow
class Edges(NamedTuple):
    first: Array  # int32 region numbers from 0, with first < second
    second: Array
    length: Array  # int32: pixel sides on the shared boundary
    weight: Array  # int64: a value summed along the shared boundary; empty if the method has none
    sums: Array  # (edges, words) int64: two of the scene's cues to a word; then, if it has walls, the sides on one


class SideValues(NamedTuple):
    """What edges sum along their boundaries. Each has no entries on its first axis if it is not in use."""

    weights: Array  # (2, rows, cols) for each pixel's right and lower side
    cues: Array  # as in Scene; a side has the sum of its two pixels', so 32 bits hold 8 million sides
    walls: Array  # as in Scene

    @property
    def words(self) -> int:
        return (len(self.cues) + 1) // 2 + bool(len(self.walls))


def side_values(backend: Backend, weights: Array = None, cues: Array = None, walls: Array = None) -> SideValues:
    given = (weights, np.float32), (cues, np.uint8), (walls, np.uint8)
    return SideValues(*(backend.empty((0, 0, 0), kind) if part is None else part for part, kind in given))


def allocate(backend: Backend, count: int, weighted: bool, words: int = 0) -> Edges:
    first, second, length = (backend.empty(count, np.int32) for _ in range(3))
    weight = backend.empty(count * weighted, np.int64)
    sums = backend.empty((count, words), np.int64)
    return Edges(first, second, length, weight, sums)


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
def cue_sum(edges: Edges, e: int, cue: int) -> float:
    """Over the pixels on both sides of the boundary."""
    return float32((edges.sums[e, cue // 2] >> (32 * (cue & 1))) & LOW_32)


@device
def _parts(a: int, b: int) -> bool:
    return (a != b) & (a != 0) & (b != 0)


@kernel(grain=4)
def _count_sides(y: int, part: int, lanes: int, labels: Array, counts: Array) -> None:
    (first, last) = columns(part, lanes, labels.shape[1])
    below = min(y + 1, labels.shape[0] - 1)
    count = 0
    for x in abreast(first, last):
        right = labels[y, x + 1] if x + 1 < labels.shape[1] else 0
        count += int64(_parts(labels[y, x], right)) + int64(_parts(labels[y, x], labels[below, x]))
    counts[y, part] = count


@device
def _put_values(out: Edges, e: int, sides: SideValues, direction: int, y: int, x: int) -> None:
    if out.weight.shape[0]:
        out.weight[e] = to_weight(sides.weights[direction, y, x]) if sides.weights.shape[0] else 0
    cues = sides.cues
    y1 = y + direction
    x1 = x + 1 - direction
    for k in range(min((cues.shape[0] + 1) // 2, out.sums.shape[1])):
        low = 2 * k
        high = min(2 * k + 1, cues.shape[0] - 1)
        both = int64(cues[high, y, x]) + int64(cues[high, y1, x1])
        out.sums[e, k] = (both << 32) + int64(cues[low, y, x]) + int64(cues[low, y1, x1])
    if sides.walls.shape[0]:
        out.sums[e, out.sums.shape[1] - 1] = sides.walls[direction, y, x]


@kernel()
def _look_up_sides(e: int, places: Array, sides: SideValues, out: Edges) -> None:
    _put_values(out, e, sides, places[0, e], places[1, e], places[2, e])


def values_at(backend: Backend, sides: SideValues, places: Array) -> Edges:
    """The weights and sums of single sides, from their (3, sides) directions, rows and columns."""
    out = allocate(backend, places.shape[1], True, sides.words)
    backend.launch(_look_up_sides, places.shape[1], places, sides, out)
    return out


@kernel(grain=2)
def _list_sides(y: int, part: int, lanes: int, labels: Array, sides: SideValues, ends: Array, out: Edges) -> None:
    """At first an edge's length holds its column."""
    (rows, cols) = labels.shape
    (start, end) = places(ends, y, part, lanes, labels.shape[1])
    for down in _DIRECTIONS:
        (x, last) = columns(part, lanes, cols)
        e = start
        beyond = labels[min(y + down, rows - 1)]
        while e < end and x < min(last, cols - 1 + down):
            out.length[e] = x
            e = e + _parts(labels[y, x], beyond[x + 1 - down])
            x = x + 1
        for k in range(start, e):
            x = int64(out.length[k])
            a = labels[y, x]
            b = beyond[x + 1 - down]
            out.first[k] = min(a, b) - 1
            out.second[k] = max(a, b) - 1
            out.length[k] = 1
            _put_values(out, k, sides, down, y, x)
        start = e


@kernel()
def _rename(e: int, edges: Edges, table: Array, inner: Array) -> None:
    a = table[edges.first[e]] - 1
    b = table[edges.second[e]] - 1
    edges.first[e] = min(a, b)
    edges.second[e] = max(a, b)
    if a == b:
        atomic_add(inner, a, edges.length[e])


@device
def probe(a: int, b: int, attempt: int, width: int, slots: int) -> int:
    """Where a pair is sought in a hash table. The first tries stay in region a's own cache line."""
    if attempt < _NEAR_PROBES:
        return a * width + ((((b * 0x61C88647) & LOW_32) * width) >> 32) + attempt
    return (scramble(scramble(a, 0) ^ b, 0) + attempt) % slots


@device
def _is_first(e: int, edges: Edges, width: int, table: Array) -> bool:
    """Whether an entry is the one that stays for its pair. Otherwise it is added to that one."""
    a = edges.first[e]
    b = edges.second[e]
    attempt = 0
    while a != b:
        holder = atomic_cas(table, probe(a, b, attempt, width, table.shape[0]), -1, e)
        if holder < 0:
            return True
        if (edges.second[holder] == b) & (edges.first[holder] == a):
            atomic_add(edges.length, holder, edges.length[e])
            if edges.weight.shape[0]:
                atomic_add(edges.weight, holder, edges.weight[e])
            for k in range(edges.sums.shape[1]):
                atomic_add(edges.sums[holder], k, edges.sums[e, k])
            return False
        attempt += 1
    return False


@kernel(grain=1)
def _pool_duplicates(
    part: int,
    lanes: int,
    edges: Edges,
    grown: Array,
    costs: Array,
    width: int,
    table: Array,
    kept: Array,
    counts: Array,
) -> None:
    (first, last) = columns(part, lanes, kept.shape[0])
    count = 0
    for e in range(first, last):
        stays = grown.shape[0] > 0 and grown[edges.first[e]] | grown[edges.second[e]] == 0
        if not stays:
            stays = _is_first(e, edges, width, table)
            if costs.shape[0]:
                costs[e] = STALE
        kept[e] = stays
        count = count + stays
    counts[part] = count


@kernel(grain=1)
def _compact(
    part: int, lanes: int, edges: Edges, costs: Array, kept: Array, ends: Array, out: Edges, out_costs: Array
) -> None:
    e = part * lanes
    (k, end) = places(ends, 0, part, lanes, kept.shape[0])
    while k < end:
        out.first[k] = edges.first[e]
        out.second[k] = edges.second[e]
        out.length[k] = edges.length[e]
        if edges.weight.shape[0]:
            out.weight[k] = edges.weight[e]
        for word in range(edges.sums.shape[1]):
            out.sums[k, word] = edges.sums[e, word]
        if costs.shape[0]:
            out_costs[k] = costs[e]
        e, k = e + 1, k + kept[e]


def pool_changed(
    backend: Backend, edges: Edges, regions: int, grown: Array, costs: Array, visit: Visit | None = None
) -> tuple[Edges, Array]:
    """As `pool`, where only the pairs with a region that has `grown`, by `rename`, can repeat.

    The others keep their `costs`. Either array may be empty.
    """
    count = len(edges.first)
    width = max(4, count // max(regions, 1) + 3)  # always more slots in all than there are entries
    table = backend.full(regions * width + _NEAR_PROBES, -1, np.int32)
    kept = backend.empty(count, np.uint8)
    ends, total = backend.count_rows(_pool_duplicates, (count,), edges, grown, costs, width, table, kept)
    if visit is not None:
        visit(width, table)
    del table
    out = allocate(backend, total, len(edges.weight) > 0, edges.sums.shape[1])
    out_costs = backend.empty(total * bool(len(costs)), np.float32)
    backend.launch_rows(_compact, (count,), edges, costs, kept, ends, out, out_costs)
    return out, out_costs


def pool(backend: Backend, edges: Edges, regions: int, visit: Visit | None = None) -> Edges:
    """Drop loops and sum the entries of each pair. The argument is used up."""
    return pool_changed(backend, edges, regions, backend.empty(0, np.int32), backend.empty(0, np.float32), visit)[0]


def between_labels(backend: Backend, labels: Array, count: int, sides: SideValues | None = None) -> Edges:
    """The edges of a label image."""
    ends, total = backend.count_rows(_count_sides, labels.shape, labels)
    sides = sides or side_values(backend)
    edges = allocate(backend, total, len(sides.weights) > 0, sides.words)
    backend.launch_rows(_list_sides, labels.shape, labels, sides, ends, edges)
    del ends
    return pool(backend, edges, count)


@kernel()
def _list_contacts(run: int, spans: Array, labels: Array, out: Edges) -> None:
    y = spans[run, 0]
    x = spans[run, 1]
    k = 3 * run
    own = labels[y, x]
    for other in labels[y, max(x - 1, 0)], labels[max(y - 1, 0), x], labels[min(y + 1, labels.shape[0] - 1), x]:
        other = other if other else own
        out.first[k] = min(own, other) - 1
        out.second[k] = max(own, other) - 1
        out.length[k] = 0
        k += 1


def contacts(backend: Backend, labels: Array, runs: Runs) -> tuple[Array, Array]:
    """Only the pairs of `between_labels`. Two runs that touch do so at the start of one of them."""
    edges = allocate(backend, 3 * len(runs.spans), False)
    backend.launch(_list_contacts, len(runs.spans), runs.spans, labels, edges)
    return pool(backend, edges, len(runs.offsets) - 1)[:2]


def rename(backend: Backend, edges: Edges, table: Array, count: int) -> Array:
    """Region r becomes label table[r], in place. Returns the boundary length that each new region swallowed."""
    inner = backend.zeros(count, np.int32)
    backend.launch(_rename, len(edges.first), edges, table, inner)
    return inner

"""The edge list: one entry for each pair of regions that touch.

Its order depends on the threads, so nothing that decides a merge may depend on an edge's position.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import (
    atomic_add,
    atomic_cas,
    column_range,
    device,
    float32,
    int64,
    kernel,
    narrow,
    output_range,
    simd_range,
)
from gpuseg.backend.maths import LOW_32, ceil_div, scramble
from gpuseg.imaging.runs import Runs

WEIGHT_UNIT = 65536.0  # weights are summed as integers, in this many parts of one
_MAX_WEIGHT = 1e7  # of one pixel edge, so that a long border's sum fits in an int64
_NEAR_PROBES = 6  # tries at a pair's slot within its first region's part of the hash table
_DIRECTIONS = 0, 1  # a pixel's right and lower edge
STALE = -1.0  # in place of a cost that is kept from round to round, once one of its regions has changed
# A callback that gets the hash table of pairs, and its slots per region, so that it can look pairs up by `probe`.
TableVisitor = Callable[[int, DeviceArray], None]


@narrow
class Edges(NamedTuple):
    """The edges of a region graph, as columns."""

    first: DeviceArray  # int32 region numbers from 0, with first < second
    second: DeviceArray
    length: DeviceArray  # int32: pixel edges on the shared border
    weight: DeviceArray  # int64: a value summed along the shared border; empty if the method has none
    sums: DeviceArray  # (edges, words) int64: two cues in each word, and last the length on any user's boundary


class PixelEdgeValues(NamedTuple):
    """The values on pixel edges that a graph sums along shared borders.

    An unused one has an empty first axis.
    """

    weights: DeviceArray  # (2, rows, cols) for each pixel's right and lower edge
    cues: DeviceArray  # as in Scene; a pixel edge adds both its pixels', so 32 bits hold 8 million
    boundaries: DeviceArray  # as in Scene

    @property
    def words(self) -> int:
        """The number of int64 columns that the cues and boundaries take in `Edges.sums`."""
        cue_words = ceil_div(len(self.cues), 2)
        return cue_words + 1 if len(self.boundaries) else cue_words


def pixel_edge_values(
    backend: Backend,
    weights: DeviceArray | None = None,
    cues: DeviceArray | None = None,
    boundaries: DeviceArray | None = None,
) -> PixelEdgeValues:
    """Collect the arrays that are in use, and fill in empty ones for the others."""
    given = (weights, np.float32), (cues, np.uint8), (boundaries, np.uint8)
    return PixelEdgeValues(*(backend.empty((0, 0, 0), kind) if part is None else part for part, kind in given))


def allocate(backend: Backend, count: int, weighted: bool, words: int = 0) -> Edges:
    """Allocate `count` edges without setting them."""
    first, second, length = (backend.empty(count, np.int32) for _ in range(3))
    weight = backend.empty(count if weighted else 0, np.int64)
    sums = backend.empty((count, words), np.int64)
    return Edges(first, second, length, weight, sums)


@device
def to_weight(value: float) -> int:
    """Convert a value to fixed point."""
    return int64(min(value, _MAX_WEIGHT) * WEIGHT_UNIT)


@device
def from_weight(weight: int) -> float:
    """Convert a fixed-point weight back."""
    return float32(weight) * (1.0 / WEIGHT_UNIT)


@device
def weight_of(edges: Edges, e: int) -> float:
    """Return an edge's summed weight, or 0 if the graph has no weights."""
    return from_weight(edges.weight[e]) if edges.weight.shape[0] else 0.0


@device
def cue_sum(edges: Edges, e: int, cue: int) -> float:
    """Return the sum of a cue over the pixels on both sides of an edge's shared border."""
    return float32((edges.sums[e, cue // 2] >> (32 * (cue & 1))) & LOW_32)


@device
def _are_distinct(a: int, b: int) -> bool:
    """Return whether two labels are different regions, neither of them nodata."""
    return (a != b) & (a != 0) & (b != 0)


@kernel(grain=4)
def _count_pixel_edges(y: int, part: int, lanes: int, labels: DeviceArray, counts: DeviceArray) -> None:
    """Count the right and lower pixel edges between regions, in one part of a row."""
    first, last = column_range(part, lanes, labels.shape[1])
    below = min(y + 1, labels.shape[0] - 1)
    count = 0
    for x in simd_range(first, last):
        right = labels[y, x + 1] if x + 1 < labels.shape[1] else 0
        count += int64(_are_distinct(labels[y, x], right)) + int64(_are_distinct(labels[y, x], labels[below, x]))
    counts[y, part] = count


@device
def _put_values(out: Edges, e: int, edge_values: PixelEdgeValues, direction: int, y: int, x: int) -> None:
    """Set the weight and the sums of entry e to those of one pixel edge."""
    if out.weight.shape[0]:
        out.weight[e] = to_weight(edge_values.weights[direction, y, x]) if edge_values.weights.shape[0] else 0
    cues = edge_values.cues
    y1 = y + direction
    x1 = x + 1 - direction
    for k in range(min((cues.shape[0] + 1) // 2, out.sums.shape[1])):
        low = 2 * k
        high = min(2 * k + 1, cues.shape[0] - 1)
        both = int64(cues[high, y, x]) + int64(cues[high, y1, x1])
        out.sums[e, k] = (both << 32) + int64(cues[low, y, x]) + int64(cues[low, y1, x1])
    if edge_values.boundaries.shape[0]:
        out.sums[e, out.sums.shape[1] - 1] = edge_values.boundaries[direction, y, x]


@kernel()
def _look_up_pixel_edges(e: int, places: DeviceArray, edge_values: PixelEdgeValues, out: Edges) -> None:
    """Copy the values of the pixel edge at `places[:, e]` to entry e."""
    _put_values(out, e, edge_values, places[0, e], places[1, e], places[2, e])


def values_at(backend: Backend, edge_values: PixelEdgeValues, places: DeviceArray) -> Edges:
    """Return the weights and sums of single pixel edges, given their (3, n) directions, rows and columns."""
    out = allocate(backend, places.shape[1], True, edge_values.words)
    backend.launch(_look_up_pixel_edges, places.shape[1], places, edge_values, out)
    return out


@kernel(grain=2)
def _list_pixel_edges(
    y: int, part: int, lanes: int, labels: DeviceArray, edge_values: PixelEdgeValues, ends: DeviceArray, out: Edges
) -> None:
    """Write one entry for each pixel edge between regions, in one part of a row.

    The first loop notes their columns in `out.length`, with no branch to mispredict, and the second fills the entries.
    """
    rows, cols = labels.shape
    start, end = output_range(ends, y, part, lanes, labels.shape[1])
    for down in _DIRECTIONS:
        x, last = column_range(part, lanes, cols)
        e = start
        beyond = labels[min(y + down, rows - 1)]
        while e < end and x < min(last, cols - 1 + down):
            out.length[e] = x
            e = e + _are_distinct(labels[y, x], beyond[x + 1 - down])
            x = x + 1
        for k in range(start, e):
            x = int64(out.length[k])
            a = labels[y, x]
            b = beyond[x + 1 - down]
            out.first[k] = min(a, b) - 1
            out.second[k] = max(a, b) - 1
            out.length[k] = 1
            _put_values(out, k, edge_values, down, y, x)
        start = e


@kernel()
def _renumber(e: int, edges: Edges, table: DeviceArray, inner: DeviceArray) -> None:
    """Renumber one edge's regions by `table`.

    If they become one, add its length to that region's `inner`.
    """
    a = table[edges.first[e]] - 1
    b = table[edges.second[e]] - 1
    edges.first[e] = min(a, b)
    edges.second[e] = max(a, b)
    if a == b:
        atomic_add(inner, a, edges.length[e])


@device
def probe(a: int, b: int, attempt: int, width: int, slots: int) -> int:
    """Return the slot of a hash table to try for a pair.

    The first tries stay in region a's own cache line.
    """
    if attempt < _NEAR_PROBES:
        return a * width + ((((b * 0x61C88647) & LOW_32) * width) >> 32) + attempt
    return (scramble(scramble(a, 0) ^ b, 0) + attempt) % slots


@device
def _is_first(e: int, edges: Edges, width: int, table: DeviceArray) -> bool:
    """Insert an entry in the hash table, and return whether it is its pair's first.

    If not, add it to that one.
    """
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
    grown: DeviceArray,
    costs: DeviceArray,
    width: int,
    table: DeviceArray,
    kept: DeviceArray,
    counts: DeviceArray,
) -> None:
    """Flag in `kept` the entries of one part of the list that are their pairs' first, and count them.

    An entry with no region that has `grown` is unique already. The others' costs become STALE.
    """
    first, last = column_range(part, lanes, kept.shape[0])
    count = 0
    for e in range(first, last):
        stays = grown.shape[0] > 0 and (grown[edges.first[e]] | grown[edges.second[e]]) == 0
        if not stays:
            stays = _is_first(e, edges, width, table)
            if costs.shape[0]:
                costs[e] = STALE
        kept[e] = stays
        count = count + stays
    counts[part] = count


@kernel(grain=1)
def _compact(
    part: int,
    lanes: int,
    edges: Edges,
    costs: DeviceArray,
    kept: DeviceArray,
    ends: DeviceArray,
    out: Edges,
    out_costs: DeviceArray,
) -> None:
    """Copy the kept entries of one part of the list, and their costs, to their places in `out`."""
    e = part * lanes
    k, end = output_range(ends, 0, part, lanes, kept.shape[0])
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
        k = k + kept[e]
        e = e + 1


def pool_changed(
    backend: Backend,
    edges: Edges,
    regions: int,
    grown: DeviceArray,
    costs: DeviceArray,
    visit: TableVisitor | None = None,
) -> tuple[Edges, DeviceArray]:
    """Do as `pool` does, where only the pairs with a region that has `grown`, by `renumber`, can repeat.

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
    out_costs = backend.empty(total if len(costs) else 0, np.float32)
    backend.launch_rows(_compact, (count,), edges, costs, kept, ends, out, out_costs)
    return out, out_costs


def pool(backend: Backend, edges: Edges, regions: int, visit: TableVisitor | None = None) -> Edges:
    """Drop the loops, and sum the entries of each pair into one. The argument is overwritten."""
    return pool_changed(backend, edges, regions, backend.empty(0, np.int32), backend.empty(0, np.float32), visit)[0]


def between_labels(
    backend: Backend, labels: DeviceArray, count: int, edge_values: PixelEdgeValues | None = None
) -> Edges:
    """Return the edges between the regions of a label image."""
    ends, total = backend.count_rows(_count_pixel_edges, labels.shape, labels)
    edge_values = edge_values or pixel_edge_values(backend)
    edges = allocate(backend, total, len(edge_values.weights) > 0, edge_values.words)
    backend.launch_rows(_list_pixel_edges, labels.shape, labels, edge_values, ends, edges)
    del ends
    return pool(backend, edges, count)


@kernel()
def _list_contacts(run: int, spans: DeviceArray, labels: DeviceArray, out: Edges) -> None:
    """Write three entries for one run: its contacts to the left of, above and below its first pixel."""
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


def contacts(backend: Backend, labels: DeviceArray, runs: Runs) -> tuple[DeviceArray, DeviceArray]:
    """Return only the pairs of regions that touch.

    Two runs that touch do so at the start of one of them.
    """
    edges = allocate(backend, 3 * len(runs.spans), False)
    backend.launch(_list_contacts, len(runs.spans), runs.spans, labels, edges)
    return pool(backend, edges, len(runs.offsets) - 1)[:2]


def renumber(backend: Backend, edges: Edges, table: DeviceArray, count: int) -> DeviceArray:
    """Give region r the label table[r], in place.

    Return the length of border that now lies inside each new region.
    """
    inner = backend.zeros(count, np.int32)
    backend.launch(_renumber, len(edges.first), edges, table, inner)
    return inner

"""How well an edge separates the areas on its two sides (Chen et al. 2012, Eq. 15 and section IV-C).

In the horizontal pass, a run is a stretch of edge points in one row. Runs in successive rows belong to one piece when
each touches only the other, so a piece breaks wherever the edge turns back or forks, and its left stays its left. Each
run brings the nearer half of the gap on either side of it. The vertical pass swaps rows and columns.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import device, float64, int64, kernel
from gpuseg.imaging.scene import Scene

_NODATA, _NON_EDGE, _EDGE = 0, 1, 2
_UNJUDGED = 0.75  # p of a point whose pieces both lack a side


class Scan(NamedTuple):
    """The steps, in flat pixel indices, along a scan line and to the next one. Edge points are never on the border."""

    along: int
    across: int
    length: int  # of a scan line


class RunTable(NamedTuple):
    """The runs of one pass, as int32 columns."""

    first: DeviceArray  # its first pixel
    points: DeviceArray
    before: DeviceArray  # pixels that it brings from the gap before it
    after: DeviceArray
    successor: DeviceArray  # the piece's next run, or -1
    continues: DeviceArray  # whether it is the successor of one


@kernel()
def _classify(i: int, strength: DeviceArray, valid: DeviceArray, kinds: DeviceArray) -> None:
    """Set one pixel's kind: _NODATA, _GROUND or _EDGE."""
    kinds[i] = valid[i] + (strength[i] > 0.0)


@device
def _count_in_line(kinds: DeviceArray, i: int, step: int, kind: int, most: int) -> int:
    """Return how many pixels of a kind lie in a line from i, up to `most`."""
    n = 0
    while n < most and kinds[i + n * step] == kind:
        n += 1
    return n


@device
def _only_touching_run(kinds: DeviceArray, start: int, scan: Scan, across: int) -> int:
    """Return the first pixel of the one run in the next line that touches this run, or -1 for none or several."""
    touching = -1
    runs = 0
    for k in range(-1, _count_in_line(kinds, start, scan.along, _EDGE, scan.length) + 1):
        i = start + across + k * scan.along
        if kinds[i] == _EDGE and (k < 0 or kinds[i - scan.along] != _EDGE):
            touching = i
            runs = runs + 1
    if runs != 1:
        return -1
    return touching - (_count_in_line(kinds, touching, -scan.along, _EDGE, scan.length) - 1) * scan.along


@device
def _linked(kinds: DeviceArray, start: int, scan: Scan, across: int) -> int:
    """Return the first pixel of the run in the next line that belongs to the same piece, or -1."""
    other = _only_touching_run(kinds, start, scan, across)
    return other if other >= 0 and _only_touching_run(kinds, other, scan, -across) == start else -1


@device
def _starts_run(kinds: DeviceArray, i: int, scan: Scan) -> bool:
    """Return whether a pixel is the first edge point of a run."""
    return bool(kinds[i] == _EDGE and kinds[i - scan.along] != _EDGE)


@kernel()
def _mark_runs(i: int, kinds: DeviceArray, scan: Scan, marks: DeviceArray) -> None:
    """Flag one pixel if it starts a run."""
    marks[i] = _starts_run(kinds, i, scan)


@kernel()
def _describe_runs(i: int, kinds: DeviceArray, scan: Scan, number: DeviceArray, table: RunTable) -> None:
    """Fill the table's row for the run that starts at one pixel.

    `number` has the prefix sums of the starts.
    """
    if _starts_run(kinds, i, scan):
        place = (i // scan.along) % scan.length
        points = _count_in_line(kinds, i, scan.along, _EDGE, scan.length)
        run = number[i] - 1
        room = scan.length - place - points
        other = _linked(kinds, i, scan, scan.across)
        table.first[run] = i
        table.points[run] = points
        table.before[run] = (_count_in_line(kinds, i - scan.along, -scan.along, _NON_EDGE, place) + 1) >> 1
        table.after[run] = (_count_in_line(kinds, i + points * scan.along, scan.along, _NON_EDGE, room) + 1) >> 1
        table.successor[run] = number[other] - 1 if other >= 0 else -1
        if other >= 0:
            table.continues[number[other] - 1] = 1


@kernel(uses_float64=True)
def _sum_gaps(run: int, plane: DeviceArray, scan: Scan, table: RunTable, sums: DeviceArray) -> None:
    """Write the sum and the sum of squares of the pixels that one run brings, for each of its sides."""
    for side in range(2):
        first = table.first[run] - scan.along
        step = -scan.along
        pixels = table.before[run]
        if side:
            first = table.first[run] + table.points[run] * scan.along
            step = scan.along
            pixels = table.after[run]
        total = squares = float64(0)
        for k in range(pixels):
            value = float64(plane[first + k * step])
            total = total + value
            squares = squares + value * value
        sums[run, side, 0] = total
        sums[run, side, 1] = squares


@device
def _side_moments(head: int, table: RunTable, sums: DeviceArray, side: int) -> tuple[float, ...]:
    """Return the count, mean and variance of one half-partition of the piece that starts at the run `head`."""
    run = int64(head)
    count = 0
    total = float64(0)
    squares = float64(0)
    while run >= 0:
        total = total + sums[run, side, 0]
        squares = squares + sums[run, side, 1]
        count = count + (table.after[run] if side else table.before[run])
        run = table.successor[run]
    mean = total / max(count, 1)
    return count, mean, max(squares / max(count, 1) - mean * mean, float64(0))


@kernel(uses_float64=True)
def _add_band(head: int, table: RunTable, sums: DeviceArray, terms: DeviceArray) -> None:
    """Add one band to the `terms` of the piece that starts at a run.

    The terms are the squared distance between its sides, which is -1 if it lacks one, and their two variances.
    """
    if not table.continues[head]:
        count_a, mean_a, spread_a = _side_moments(head, table, sums, 0)
        count_b, mean_b, spread_b = _side_moments(head, table, sums, 1)
        terms[head, 0] = terms[head, 0] + (mean_a - mean_b) * (mean_a - mean_b) if min(count_a, count_b) else -1.0
        terms[head, 1] += spread_a
        terms[head, 2] += spread_b


@kernel(uses_float64=True)
def _assess_pieces(head: int, table: RunTable, terms: DeviceArray, lengths: DeviceArray, verdicts: DeviceArray) -> None:
    """Give each run of one piece the piece's number of runs, in `lengths`, and its p, in `verdicts`."""
    distance = terms[head, 0]
    low = min(terms[head, 1], terms[head, 2])
    high = max(terms[head, 1], terms[head, 2])
    if table.continues[head] or distance < 0.0:
        return
    run = int64(head)
    runs = 0
    while run >= 0:
        run = table.successor[run]
        runs = runs + 1
    run = head
    while run >= 0:
        lengths[run] = runs
        verdicts[run] = 1.0 if distance >= high else 0.5 if distance < low else 0.75
        run = table.successor[run]


@kernel()
def _paint(
    run: int,
    scan: Scan,
    table: RunTable,
    lengths: DeviceArray,
    verdicts: DeviceArray,
    support: DeviceArray,
    p: DeviceArray,
) -> None:
    """Write one run's p to its edge points.

    A point keeps that of the pass in which its piece has more runs.
    """
    for k in range(table.points[run]):
        i = table.first[run] + k * scan.along
        if lengths[run] > support[i]:
            support[i] = lengths[run]
            p[i] = verdicts[run]


def significance(scene: Scene, strength: DeviceArray) -> DeviceArray:
    """Return the paper's p at each edge point.

    It is 1, 0.75 or 0.5 as the distance between the two sides reaches both, one or neither of their deviations.
    """
    backend = scene.backend
    rows, cols = scene.shape
    size = strength.size
    kinds = backend.empty(size, np.uint8)
    marks = backend.empty(size, np.uint8)
    backend.launch(_classify, size, strength.reshape(-1), scene.valid.reshape(-1), kinds)
    support = backend.zeros(size, np.int32)
    p = backend.full(size, _UNJUDGED, np.float32)
    for scan in Scan(1, cols, cols), Scan(cols, 1, rows):
        backend.launch(_mark_runs, size, kinds, scan, marks)
        number, runs = backend.prefix_sums(marks)
        table = RunTable(*(backend.zeros(runs, np.int32) for _ in RunTable._fields))
        backend.launch(_describe_runs, size, kinds, scan, number, table)
        del number
        sums = backend.empty((runs, 2, 2), np.float64)
        terms = backend.zeros((runs, 3), np.float64)
        for plane in scene.planes.reshape(-1, size):
            backend.launch(_sum_gaps, runs, plane, scan, table, sums)
            backend.launch(_add_band, runs, table, sums, terms)
        lengths = backend.zeros(runs, np.int32)
        verdicts = backend.empty(runs, np.float32)
        backend.launch(_assess_pieces, runs, table, terms, lengths, verdicts)
        backend.launch(_paint, runs, scan, table, lengths, verdicts, support, p)
    return p.reshape(scene.shape)

"""How well an edge parts the ground on its two sides (Chen et al. 2012, Eq. 15 and section IV-C).

In the horizontal pass, a run is a stretch of edge points in one row. Runs in successive rows belong to one piece
when each touches only the other, so a piece breaks wherever the edge turns back or forks, and its left stays its
left. Each run brings the nearer half of the gap on either side of it. The vertical pass swaps rows and columns.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.backend.kernels import Array, device, float64, int64, kernel
from gpuseg.imaging.scene import Scene

_NODATA, _GROUND, _EDGE = 0, 1, 2
_UNJUDGED = 0.75  # p of a point whose pieces both lack a side


class Pass(NamedTuple):
    """The steps, in flat pixel indices, along a scan line and to the next one. Edge points are never on the border."""

    along: int
    across: int
    length: int  # of a scan line


class RunTable(NamedTuple):
    first: Array  # its first pixel
    points: Array
    before: Array  # pixels that it brings from the gap before it
    after: Array
    successor: Array  # the piece's next run, or -1
    continues: Array  # whether it is the successor of one


@kernel()
def _classify(i: int, strength: Array, valid: Array, kinds: Array) -> None:
    kinds[i] = valid[i] + (strength[i] > 0.0)


@device
def _stretch(kinds: Array, i: int, step: int, kind: int, most: int) -> int:
    """How many pixels of a kind lie in a row from i."""
    n = 0
    while n < most and kinds[i + n * step] == kind:
        n += 1
    return n


@device
def _only_touching_run(kinds: Array, start: int, scan: Pass, across: int) -> int:
    """The first pixel of the one run in the next line that touches this run; -1 if there is none, or several."""
    found = -1
    runs = 0
    for k in range(-1, _stretch(kinds, start, scan.along, _EDGE, scan.length) + 1):
        i = start + across + k * scan.along
        if kinds[i] == _EDGE and (k < 0 or kinds[i - scan.along] != _EDGE):
            found = i
            runs = runs + 1
    if runs != 1:
        return -1
    return found - (_stretch(kinds, found, -scan.along, _EDGE, scan.length) - 1) * scan.along


@device
def _linked(kinds: Array, start: int, scan: Pass, across: int) -> int:
    other = _only_touching_run(kinds, start, scan, across)
    return other if other >= 0 and _only_touching_run(kinds, other, scan, -across) == start else -1


@device
def _starts_run(kinds: Array, i: int, scan: Pass) -> bool:
    return kinds[i] == _EDGE and kinds[i - scan.along] != _EDGE


@kernel()
def _mark_runs(i: int, kinds: Array, scan: Pass, marks: Array) -> None:
    marks[i] = _starts_run(kinds, i, scan)


@kernel()
def _describe_runs(i: int, kinds: Array, scan: Pass, number: Array, table: RunTable) -> None:
    if _starts_run(kinds, i, scan):
        place = (i // scan.along) % scan.length
        points = _stretch(kinds, i, scan.along, _EDGE, scan.length)
        run = number[i] - 1
        room = scan.length - place - points
        other = _linked(kinds, i, scan, scan.across)
        table.first[run] = i
        table.points[run] = points
        table.before[run] = (_stretch(kinds, i - scan.along, -scan.along, _GROUND, place) + 1) >> 1
        table.after[run] = (_stretch(kinds, i + points * scan.along, scan.along, _GROUND, room) + 1) >> 1
        table.successor[run] = number[other] - 1 if other >= 0 else -1
        if other >= 0:
            table.continues[number[other] - 1] = 1


@kernel(uses_float64=True)
def _sum_gaps(run: int, plane: Array, scan: Pass, table: RunTable, sums: Array) -> None:
    """For each side, the sum and the sum of squares of the pixels that the run brings."""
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
def _side(head: int, table: RunTable, sums: Array, side: int) -> tuple[float, ...]:
    """The count, mean and variance of one half-partition."""
    run = int64(head)
    count = 0
    total = float64(0)
    squares = float64(0)
    while run >= 0:
        total = total + sums[run, side, 0]
        squares = squares + sums[run, side, 1]
        run, count = table.successor[run], count + (table.after[run] if side else table.before[run])
    mean = total / max(count, 1)
    return count, mean, max(squares / max(count, 1) - mean * mean, float64(0))


@kernel(uses_float64=True)
def _add_band(head: int, table: RunTable, sums: Array, terms: Array) -> None:
    """To a piece's squared distance between its sides, which is -1 if it lacks one, and their two variances."""
    if not table.continues[head]:
        count_a, mean_a, spread_a = _side(head, table, sums, 0)
        count_b, mean_b, spread_b = _side(head, table, sums, 1)
        terms[head, 0] = terms[head, 0] + (mean_a - mean_b) * (mean_a - mean_b) if min(count_a, count_b) else -1.0
        terms[head, 1] += spread_a
        terms[head, 2] += spread_b


@kernel(uses_float64=True)
def _assess_pieces(head: int, table: RunTable, terms: Array, lengths: Array, verdicts: Array) -> None:
    """Each run gets its piece's number of runs, and its verdict."""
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
def _paint(run: int, scan: Pass, table: RunTable, lengths: Array, verdicts: Array, support: Array, p: Array) -> None:
    """A point keeps the verdict of the pass in which its piece has more runs."""
    for k in range(table.points[run]):
        i = table.first[run] + k * scan.along
        if lengths[run] > support[i]:
            support[i] = lengths[run]
            p[i] = verdicts[run]


def significance(scene: Scene, strength: Array) -> Array:
    """p at each edge point: 1, 0.75 or 0.5 as the sides' distance reaches both, one or neither of their deviations."""
    backend = scene.backend
    (rows, cols) = scene.shape
    size = strength.size
    kinds = backend.empty(size, np.uint8)
    marks = backend.empty(size, np.uint8)
    backend.launch(_classify, size, strength.reshape(-1), scene.valid.reshape(-1), kinds)
    support = backend.zeros(size, np.int32)
    p = backend.full(size, _UNJUDGED, np.float32)
    for scan in Pass(1, cols, cols), Pass(cols, 1, rows):
        backend.launch(_mark_runs, size, kinds, scan, marks)
        number, runs = backend.positions(marks)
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

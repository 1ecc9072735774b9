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
    """Kept at each run's first pixel."""

    before: Array  # pixels that it brings from the gap before it
    after: Array
    successor: Array  # the first pixel of the piece's next run, or -1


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
    found, runs = -1, 0
    for k in range(-1, _stretch(kinds, start, scan.along, _EDGE, scan.length) + 1):
        i = start + across + k * scan.along
        if kinds[i] == _EDGE and (k < 0 or kinds[i - scan.along] != _EDGE):
            found, runs = i, runs + 1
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
def _describe_runs(i: int, kinds: Array, scan: Pass, table: RunTable, continues: Array) -> None:
    if _starts_run(kinds, i, scan):
        place, points = (i // scan.along) % scan.length, _stretch(kinds, i, scan.along, _EDGE, scan.length)
        table.before[i] = (_stretch(kinds, i - scan.along, -scan.along, _GROUND, place) + 1) >> 1
        room = scan.length - place - points
        table.after[i] = (_stretch(kinds, i + points * scan.along, scan.along, _GROUND, room) + 1) >> 1
        table.successor[i] = _linked(kinds, i, scan, scan.across)
        if table.successor[i] >= 0:
            continues[table.successor[i]] = 1


@device
def _side(
    planes: Array, band: int, kinds: Array, head: int, scan: Pass, table: RunTable, after: bool
) -> tuple[float, ...]:
    """The count, mean and variance of one half-partition in one band."""
    run, count, total, squares = int64(head), 0, float64(0), float64(0)
    while run >= 0:
        first, step, pixels = run - scan.along, -scan.along, table.before[run]
        if after:
            first, step = run + _stretch(kinds, run, scan.along, _EDGE, scan.length) * scan.along, scan.along
            pixels = table.after[run]
        for k in range(pixels):
            value = float64(planes[band, first + k * step])
            total, squares = total + value, squares + value * value
        run, count = table.successor[run], count + pixels
    mean = total / max(count, 1)
    return count, mean, max(squares / max(count, 1) - mean * mean, float64(0))


@kernel(uses_float64=True)
def _assess_pieces(
    i: int, planes: Array, kinds: Array, scan: Pass, table: RunTable, continues: Array, support: Array, p: Array
) -> None:
    """One thread a piece. A point keeps the verdict of the pass in which its piece has more runs."""
    if not _starts_run(kinds, i, scan) or continues[i]:
        return
    distance = variance_a = variance_b = float64(0)
    for band in range(planes.shape[0]):
        count_a, mean_a, spread_a = _side(planes, band, kinds, i, scan, table, False)
        count_b, mean_b, spread_b = _side(planes, band, kinds, i, scan, table, True)
        if count_a == 0 or count_b == 0:
            return
        distance += (mean_a - mean_b) * (mean_a - mean_b)
        variance_a, variance_b = variance_a + spread_a, variance_b + spread_b
    verdict = (
        1.0 if distance >= max(variance_a, variance_b) else 0.5 if distance < min(variance_a, variance_b) else 0.75
    )
    run, runs = int64(i), 0
    while run >= 0:
        run, runs = table.successor[run], runs + 1
    run = i
    while run >= 0:
        for k in range(_stretch(kinds, run, scan.along, _EDGE, scan.length)):
            if runs > support[run + k * scan.along]:
                support[run + k * scan.along], p[run + k * scan.along] = runs, verdict
        run = table.successor[run]


def significance(scene: Scene, strength: Array) -> Array:
    """p at each edge point: 1, 0.75 or 0.5 as the sides' distance reaches both, one or neither of their deviations."""
    backend, (rows, cols), size = scene.backend, scene.shape, strength.size
    kinds, table = backend.empty(size, np.uint8), RunTable(*(backend.empty(size, np.int32) for _ in range(3)))
    backend.launch(_classify, size, strength.reshape(-1), scene.valid.reshape(-1), kinds)
    support, p = backend.zeros(size, np.int32), backend.full(size, _UNJUDGED, np.float32)
    for scan in Pass(1, cols, cols), Pass(cols, 1, rows):
        continues = backend.zeros(size, np.uint8)
        backend.launch(_describe_runs, size, kinds, scan, table, continues)
        backend.launch(_assess_pieces, size, scene.planes.reshape(-1, size), kinds, scan, table, continues, support, p)
    return p.reshape(scene.shape)

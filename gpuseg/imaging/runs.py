"""Each object's pixels as horizontal runs in raster order.

A thread visits one piece of an object, which is a bounded number of runs of bounded length. Pieces are pooled by a tree
of fixed shape, so float sums come out the same on every device, and a lake takes no thread longer than a roof does.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, Kernel, abreast, columns, device, float64, int64, kernel, places

WIDTH = 128
PIECE = 32  # pixels in a run and runs in a piece, at most; powers of two
_FAN = 1024


class Runs(NamedTuple):
    spans: Array  # (runs, 3) int32: row, first column, column after the last
    order: Array  # run numbers, grouped by object
    offsets: Array  # object i (label i + 1) owns order[offsets[i]:offsets[i + 1]]
    owners: Array  # each run's object


class Pooling(NamedTuple):
    """For a kernel that `launch_by_pieces` runs."""

    later: Array  # (slots, columns) float64: what each piece found that is not its object's first
    is_first: int  # whether the index is an object, or else a slot


@device
def span(runs: Runs, k: int) -> tuple[int, int, int]:
    run = runs.order[k]
    return runs.spans[run, 0], runs.spans[run, 1], runs.spans[run, 2]


@device
def later_piece(runs: Runs, slot: int) -> tuple[int, int, int]:
    """The object and the range of runs in a slot, which may be empty. PIECE places start one later piece at most."""
    r = int64(runs.owners[runs.order[slot * PIECE]])
    first = slot * PIECE + (runs.offsets[r] & (PIECE - 1))
    return r, first, min(first + PIECE, runs.offsets[r + 1]) if first > runs.offsets[r] else first


@device
def piece(runs: Runs, i: int, pooling: Pooling) -> tuple[int, int, int, int]:
    """The object, the range of runs, and the slot to pass to `total` and `highest`."""
    if not pooling.is_first:
        r, first, last = later_piece(runs, i)
        return r, first, last, int64(i)
    first = int64(runs.offsets[i])
    last = int64(runs.offsets[i + 1])
    return int64(i), first, min(first + PIECE, last), first // PIECE + 1 if last - first > PIECE else -1


@device
def total(pooling: Pooling, slot: int, column: int, value: float) -> float:
    """Keeps a later piece's value. For a first piece, gives the sum over the object."""
    if not pooling.is_first:
        pooling.later[slot, column] = value
    return value + pooling.later[slot, column] if slot >= 0 else float64(value)


@device
def highest(pooling: Pooling, slot: int, column: int, value: float) -> float:
    """As `total`, for the maximum."""
    if not pooling.is_first:
        pooling.later[slot, column] = value
    return max(float64(value), pooling.later[slot, column]) if slot >= 0 else float64(value)


@kernel(uses_float64=True, grain=1024)
def _fold(slot: int, runs: Runs, stride: int, maxima: int, later: Array) -> None:
    r, first, last = later_piece(runs, slot)
    if first < last and ((first - runs.offsets[r]) // PIECE - 1) % (stride * _FAN) == 0:
        pieces = min((runs.offsets[r + 1] - first + PIECE - 1) // PIECE, stride * _FAN)
        for other in range(slot + stride, slot + pieces, stride):
            for column in range(later.shape[1]):
                mine = later[slot, column]
                theirs = later[other, column]
                later[slot, column] = max(mine, theirs) if column < maxima else mine + theirs


def count_slots(runs: Runs) -> int:
    return -(-len(runs.order) // PIECE)


def for_walks(original: Kernel, bands: int, most: int) -> Kernel:
    """Return a kernel whose tuple TOGETHER parts the bands evenly into walks of up to `most`."""
    walks = -(-bands // most)
    return original.using(("TOGETHER", tuple(range(-(-bands // walks)))))


def launch_by_pieces(backend: Backend, measuring: Kernel, runs: Runs, maxima: int, sums: int, *args: Any) -> None:
    """Run a kernel of (i, runs, pooling, *args) on the later pieces, pool those, and run it on each object's first.

    It has `maxima` columns for `highest`, and then `sums` for `total`.
    """
    slots = count_slots(runs)
    stride = 1
    later = backend.empty((slots, maxima + sums), np.float64)
    backend.launch(measuring, slots, runs, Pooling(later, 0), *args)
    while stride < slots:
        backend.launch(_fold, slots, runs, stride, maxima, later)
        stride *= _FAN
    backend.launch(measuring, len(runs.offsets) - 1, runs, Pooling(later, 1), *args)


@device
def label_at(labels: Array, y: int, x: int) -> int:
    """The label of a pixel, which is 0 outside the image."""
    return labels[y, x] if 0 <= y < labels.shape[0] and 0 <= x < labels.shape[1] else 0


@device
def _begins_run(labels: Array, y: int, x: int) -> bool:
    before = labels[y, x - 1] if x & (WIDTH - 1) else 0
    return (labels[y, x] != 0) & (labels[y, x] != before)


@kernel(grain=4)
def _count_runs(y: int, part: int, lanes: int, labels: Array, counts: Array) -> None:
    (first, last) = columns(part, lanes, labels.shape[1])
    count = 0
    for x in abreast(first, last):
        count += int64(_begins_run(labels, y, x))
    counts[y, part] = count


@kernel(grain=2)
def _write_spans(y: int, part: int, lanes: int, labels: Array, ends: Array, spans: Array, owners: Array) -> None:
    cols = labels.shape[1]
    x = part * lanes
    run, end = first, _ = places(ends, y, part, lanes, cols)
    while run < end:
        spans[run, 1] = x
        run = run + _begins_run(labels, y, x)
        x = x + 1
    for run in range(first, end):
        start = int64(spans[run, 1])
        label = labels[y, start]
        stop = min((start | (WIDTH - 1)) + 1, cols)
        x = min(int64(spans[run + 1, 1]), stop) if run + 1 < end else start + 1
        if labels[y, x - 1] != label:  # nodata lies before the next run
            x = start + 1
        while x < stop and labels[y, x] == label:
            x += 1
        spans[run, 0] = y
        spans[run, 2] = x
        owners[run] = label - 1


def find_runs(backend: Backend, labels: Array, count: int) -> Runs:
    """The runs of an int32 label image with labels in 1..count."""
    ends, found = backend.count_rows(_count_runs, labels.shape, labels)
    spans = backend.empty((found, 3), np.int32)
    owners = backend.empty(found, np.int32)
    backend.launch_rows(_write_spans, labels.shape, labels, ends, spans, owners)
    return Runs(spans, *backend.group(owners, count), owners)

"""Each object's pixels as horizontal runs in raster order.

A thread visits one piece of an object, which is a bounded number of runs of bounded length. Pieces are pooled by a tree
of fixed shape, so float sums come out the same on every device, and a lake takes no thread longer than a roof does.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, Kernel, device, float64, int64, kernel

WIDTH, PIECE = 128, 32  # pixels in a run and runs in a piece, at most; powers of two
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
    first, last = int64(runs.offsets[i]), int64(runs.offsets[i + 1])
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
                mine, theirs = later[slot, column], later[other, column]
                later[slot, column] = max(mine, theirs) if column < maxima else mine + theirs


def count_slots(runs: Runs) -> int:
    return -(-len(runs.order) // PIECE)


def launch_by_pieces(backend: Backend, measuring: Kernel, runs: Runs, maxima: int, sums: int, *args: Any) -> None:
    """Run a kernel of (i, runs, pooling, *args) on the later pieces, pool those, and run it on each object's first.

    It has `maxima` columns for `highest`, and then `sums` for `total`.
    """
    slots, stride = count_slots(runs), 1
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


@kernel()
def _mark_starts(y: int, x: int, labels: Array, starts: Array) -> None:
    starts[y, x] = (labels[y, x] != 0) & ((x & (WIDTH - 1) == 0) | (labels[y, x] != labels[y, max(x - 1, 0)]))


@kernel()
def _write_spans(y: int, x: int, labels: Array, starts: Array, number: Array, spans: Array, owners: Array) -> None:
    run, label = number[y, x] - 1, labels[y, x]
    if starts[y, x]:
        spans[run, 0], spans[run, 1], owners[run] = y, x, label - 1
    if label != 0 and (x + 1 == labels.shape[1] or starts[y, x + 1] or labels[y, x + 1] == 0):
        spans[run, 2] = x + 1


def find_runs(backend: Backend, labels: Array, count: int) -> Runs:
    """The runs of an int32 label image with labels in 1..count."""
    starts = backend.empty(labels.shape, np.uint8)
    backend.launch(_mark_starts, labels.shape, labels, starts)
    number, found = backend.positions(starts.reshape(-1))
    spans, owners = backend.empty((found, 3), np.int32), backend.empty(found, np.int32)
    backend.launch(_write_spans, labels.shape, labels, starts, number.reshape(labels.shape), spans, owners)
    return Runs(spans, *backend.group(owners, count), owners)

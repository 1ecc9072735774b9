"""Each object's pixels as horizontal runs in raster order.

A thread visits one piece of an object, which is a bounded number of runs of bounded length. Pieces are pooled by a tree
of fixed shape, so float sums come out the same on every device, and a lake takes no thread longer than a roof does.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Kernel, column_range, device, float64, int64, kernel, output_range, simd_range
from gpuseg.backend.maths import ceil_div

# The most pixels in a run, and runs in a piece. They are powers of two, and bound the steps of a GPU's thread.
MAX_RUN_LENGTH = 128
RUNS_PER_PIECE = 32
_FAN_IN = 1024  # pieces that one thread pools


class Runs(NamedTuple):
    """The run-length encoding of a label image, with an index by object."""

    spans: DeviceArray  # (runs, 3) int32: row, first column, column after the last
    order: DeviceArray  # run numbers, grouped by object
    offsets: DeviceArray  # object i (label i + 1) owns order[offsets[i]:offsets[i + 1]]
    owners: DeviceArray  # each run's object


class Pooling(NamedTuple):
    """Where the pieces of an object pool their results, for a kernel that `launch_by_pieces` runs."""

    later: DeviceArray  # (slots, columns) float64: what each piece found that is not its object's first
    is_first: int  # whether the index is an object, or else a slot


@device
def run_span(runs: Runs, k: int) -> tuple[int, int, int]:
    """Return the row, the first column and the end of the k-th run in the order by object."""
    run = runs.order[k]
    return runs.spans[run, 0], runs.spans[run, 1], runs.spans[run, 2]


@device
def later_piece(runs: Runs, slot: int) -> tuple[int, int, int]:
    """Return the object and the range of runs of a piece that is not its object's first.

    Slot s stands for positions s * PIECE to (s + 1) * PIECE in the order of runs. At most one such piece starts there.
    If none does, the range is empty.
    """
    r = int64(runs.owners[runs.order[slot * RUNS_PER_PIECE]])
    first = slot * RUNS_PER_PIECE + (runs.offsets[r] & (RUNS_PER_PIECE - 1))
    return r, first, min(first + RUNS_PER_PIECE, runs.offsets[r + 1]) if first > runs.offsets[r] else first


@device
def piece(runs: Runs, i: int, pooling: Pooling) -> tuple[int, int, int, int]:
    """Return a thread's object, its range of runs, and the slot to pass to `pooled_sum` and `pooled_max`."""
    if not pooling.is_first:
        r, first, last = later_piece(runs, i)
        return r, first, last, int64(i)
    first = int64(runs.offsets[i])
    last = int64(runs.offsets[i + 1])
    return (
        int64(i),
        first,
        min(first + RUNS_PER_PIECE, last),
        first // RUNS_PER_PIECE + 1 if last - first > RUNS_PER_PIECE else -1,
    )


@device
def pooled_sum(pooling: Pooling, slot: int, column: int, value: float) -> float:
    """Return the sum of a value over the object, if called for its first piece.

    For a later piece, store the value.
    """
    if not pooling.is_first:
        pooling.later[slot, column] = value
    pooled: float = value + pooling.later[slot, column] if slot >= 0 else float64(value)
    return pooled


@device
def pooled_max(pooling: Pooling, slot: int, column: int, value: float) -> float:
    """Do as `pooled_sum` does, for the maximum."""
    if not pooling.is_first:
        pooling.later[slot, column] = value
    pooled: float = max(float64(value), pooling.later[slot, column]) if slot >= 0 else float64(value)
    return pooled


@kernel(uses_float64=True, grain=1024)
def _fold(slot: int, runs: Runs, stride: int, maxima: int, later: DeviceArray) -> None:
    """Pool into one slot up to _FAN later pieces of its object, `stride` apart.

    The first `maxima` columns take the maximum, and the others the sum.
    """
    r, first, last = later_piece(runs, slot)
    if first < last and ((first - runs.offsets[r]) // RUNS_PER_PIECE - 1) % (stride * _FAN_IN) == 0:
        pieces = min((runs.offsets[r + 1] - first + RUNS_PER_PIECE - 1) // RUNS_PER_PIECE, stride * _FAN_IN)
        for other in range(slot + stride, slot + pieces, stride):
            for column in range(later.shape[1]):
                mine = later[slot, column]
                theirs = later[other, column]
                later[slot, column] = max(mine, theirs) if column < maxima else mine + theirs


def count_slots(runs: Runs) -> int:
    """Return the number of slots for later pieces."""
    return ceil_div(len(runs.order), RUNS_PER_PIECE)


def for_band_passes(original: Kernel, bands: int, most: int) -> Kernel:
    """Return a kernel whose tuple TOGETHER splits the bands evenly into passes of up to `most` bands."""
    passes = ceil_div(bands, most)
    bands_per_pass = ceil_div(bands, passes)
    return original.using(("TOGETHER", tuple(range(bands_per_pass))))


def launch_by_pieces(backend: Backend, measuring: Kernel, runs: Runs, maxima: int, sums: int, *args: object) -> None:
    """Run a kernel of (i, runs, pooling, *args) on the later pieces, pool those, and run it on each object's first.

    It has `maxima` columns for `pooled_max`, and then `sums` for `pooled_sum`.
    """
    slots = count_slots(runs)
    stride = 1
    later = backend.empty((slots, maxima + sums), np.float64)
    backend.launch(measuring, slots, runs, Pooling(later, 0), *args)
    while stride < slots:
        backend.launch(_fold, slots, runs, stride, maxima, later)
        stride *= _FAN_IN
    backend.launch(measuring, len(runs.offsets) - 1, runs, Pooling(later, 1), *args)


@device
def label_at(labels: DeviceArray, y: int, x: int) -> int:
    """Return the label of a pixel, which is 0 outside the image."""
    is_inside = 0 <= y < labels.shape[0] and 0 <= x < labels.shape[1]
    return int64(labels[y, x]) if is_inside else 0


@device
def _begins_run(labels: DeviceArray, y: int, x: int) -> bool:
    """Return whether a run starts at this pixel. Every WIDTH-th column starts a new one."""
    before = labels[y, x - 1] if x & (MAX_RUN_LENGTH - 1) else 0
    return bool((labels[y, x] != 0) & (labels[y, x] != before))


@kernel(grain=4)
def _count_runs(y: int, part: int, lanes: int, labels: DeviceArray, counts: DeviceArray) -> None:
    """Count the runs that start in one part of a row."""
    first, last = column_range(part, lanes, labels.shape[1])
    count = 0
    for x in simd_range(first, last):
        count += int64(_begins_run(labels, y, x))
    counts[y, part] = count


@kernel(grain=2)
def _write_spans(
    y: int, part: int, lanes: int, labels: DeviceArray, ends: DeviceArray, spans: DeviceArray, owners: DeviceArray
) -> None:
    """Write the span and the owner of each run that starts in one part of a row.

    The first loop finds the starts, with no branch to mispredict, and the second finds the ends.
    """
    cols = labels.shape[1]
    x = part * lanes
    first, end = output_range(ends, y, part, lanes, cols)
    run = first
    while run < end:
        spans[run, 1] = x
        run = run + _begins_run(labels, y, x)
        x = x + 1
    for run in range(first, end):
        start = int64(spans[run, 1])
        label = labels[y, start]
        stop = min((start | (MAX_RUN_LENGTH - 1)) + 1, cols)
        x = min(int64(spans[run + 1, 1]), stop) if run + 1 < end else start + 1
        if labels[y, x - 1] != label:  # nodata lies before the next run
            x = start + 1
        while x < stop and labels[y, x] == label:
            x += 1
        spans[run, 0] = y
        spans[run, 2] = x
        owners[run] = label - 1


def find_runs(backend: Backend, labels: DeviceArray, count: int) -> Runs:
    """Return the runs of an int32 label image with labels in 1..count."""
    ends, run_count = backend.count_rows(_count_runs, labels.shape, labels)
    spans = backend.empty((run_count, 3), np.int32)
    owners = backend.empty(run_count, np.int32)
    backend.launch_rows(_write_spans, labels.shape, labels, ends, spans, owners)
    return Runs(spans, *backend.group(owners, count), owners)

"""Each object's pixels as horizontal runs in raster order.

One thread can then visit a whole object in a fixed order, so float sums come out the same on every device.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, device, kernel


class Runs(NamedTuple):
    spans: Array  # (runs, 3) int32: row, first column, column after the last
    order: Array  # run numbers, grouped by object
    offsets: Array  # object i (label i + 1) owns order[offsets[i]:offsets[i + 1]]


@device
def span(runs: Runs, k: int) -> tuple[int, int, int]:
    run = runs.order[k]
    return runs.spans[run, 0], runs.spans[run, 1], runs.spans[run, 2]


@device
def label_at(labels: Array, y: int, x: int) -> int:
    """The label of a pixel, which is 0 outside the image."""
    return labels[y, x] if 0 <= y < labels.shape[0] and 0 <= x < labels.shape[1] else 0


@kernel()
def _mark_starts(y: int, x: int, labels: Array, starts: Array) -> None:
    starts[y, x] = (labels[y, x] != 0) & ((x == 0) | (labels[y, x] != labels[y, max(x - 1, 0)]))


@kernel()
def _write_spans(y: int, x: int, labels: Array, starts: Array, number: Array, spans: Array, owners: Array) -> None:
    run, label = number[y, x] - 1, labels[y, x]
    if starts[y, x]:
        spans[run, 0], spans[run, 1], owners[run] = y, x, label - 1
    if label != 0 and (x + 1 == labels.shape[1] or labels[y, x + 1] != label):
        spans[run, 2] = x + 1


def find_runs(backend: Backend, labels: Array, count: int) -> Runs:
    """The runs of an int32 label image with labels in 1..count."""
    starts = backend.empty(labels.shape, np.uint8)
    backend.launch(_mark_starts, labels.shape, labels, starts)
    number, total = backend.positions(starts.reshape(-1))
    spans, owners = backend.empty((total, 3), np.int32), backend.empty(total, np.int32)
    backend.launch(_write_spans, labels.shape, labels, starts, number.reshape(labels.shape), spans, owners)
    return Runs(spans, *backend.group(owners, count))

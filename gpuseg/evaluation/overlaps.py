"""The pixel work of comparing two label images: their overlaps, and how their boundaries match."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, kernel
from gpuseg.imaging.labels import Labels
from gpuseg.io.grid import Window
from gpuseg.merging import edges as edge_list
from gpuseg.merging.edges import Edges


class Overlaps(NamedTuple):
    """The sorted pairs of a reference object and a segment (both from 0) that share pixels, on the host."""

    reference: HostArray
    segment: HostArray
    pixels: HostArray


@kernel()
def _pair_up(i: int, labels: DeviceArray, reference: DeviceArray, segments: int, out: Edges) -> None:
    """Write one pixel as an edge from its segment to its reference object, or as a loop if it lacks either."""
    both = (labels[i] > 0) & (reference[i] > 0)
    out.first[i] = labels[i] - 1 if both else 0
    out.second[i] = segments + reference[i] - 1 if both else 0
    out.length[i] = 1


def overlaps(backend: Backend, labels: Labels, reference: Labels) -> Overlaps:
    """Count the pixels that each reference object shares with each segment."""
    pairs = edge_list.allocate(backend, labels.image.size, weighted=False)
    images = labels.image.reshape(-1), reference.image.reshape(-1)
    backend.launch(_pair_up, labels.image.size, *images, labels.total, pairs)
    pooled = edge_list.pool(backend, pairs, labels.total)
    segment, drawn, pixels = (backend.to_host(column).astype(np.int64) for column in pooled[:3])
    order = np.lexsort((segment, drawn))
    return Overlaps(drawn[order] - labels.total, segment[order], pixels[order])


class BoundaryCounts(NamedTuple):
    """The counts behind the measures of boundaries."""

    pixel_edges: int  # pixel edges with a reference object on at least one side
    disagreements: int  # of those, the ones that are a boundary in only one image
    drawn: int  # reference boundary pixels
    drawn_found: int  # ... with a segment boundary nearby
    found: int  # segment boundary pixels in or near a reference object
    found_drawn: int  # ... with a reference boundary nearby


@device
def _on_boundary(labels: DeviceArray, y: int, x: int) -> bool:
    """Return whether a pixel's label differs from that on its right or below it."""
    right = labels[y, min(x + 1, labels.shape[1] - 1)]
    below = labels[min(y + 1, labels.shape[0] - 1), x]
    return bool((labels[y, x] != right) | (labels[y, x] != below))


@device
def _boundary_near(labels: DeviceArray, y: int, x: int, reach: int) -> bool:
    """Return whether a boundary pixel lies within `reach` of this one."""
    for y1 in range(max(y - reach, 0), min(y + reach + 1, labels.shape[0])):
        for x1 in range(max(x - reach, 0), min(x + reach + 1, labels.shape[1])):
            if (y1 - y) * (y1 - y) + (x1 - x) * (x1 - x) <= reach * reach and _on_boundary(labels, y1, x1):
                return True
    return False


@kernel(grain=8)
def _count_boundaries(
    row: int, labels: DeviceArray, reference: DeviceArray, reach: int, part: Window, counts: DeviceArray
) -> None:
    """Count the fields of BoundaryCounts over one row of the window `part`."""
    rows, cols = labels.shape
    y = part.row + row
    for x in range(part.col, part.col + part.cols):
        for down in range(2):
            y1 = y + down
            x1 = x + 1 - down
            if y1 < rows and x1 < cols and (reference[y, x] != 0 or reference[y1, x1] != 0):
                counts[row, 0] += 1
                counts[row, 1] += (labels[y, x] != labels[y1, x1]) != (reference[y, x] != reference[y1, x1])
        if _on_boundary(reference, y, x):
            counts[row, 2] += 1
            counts[row, 3] += _boundary_near(labels, y, x, reach)
        if _on_boundary(labels, y, x):
            matched = _boundary_near(reference, y, x, reach)
            counts[row, 4] += matched | (reference[y, x] != 0)
            counts[row, 5] += matched


def boundary_counts(
    backend: Backend, labels: DeviceArray, reference: DeviceArray, tolerance: int, part: Window
) -> BoundaryCounts:
    """Count the boundary pixels and their matches, over a part of two label images."""
    counts = backend.zeros((part.rows, len(BoundaryCounts._fields)), np.int32)
    backend.launch(_count_boundaries, part.rows, labels, reference, tolerance, part, counts)
    return BoundaryCounts(*backend.to_host(counts).sum(axis=0, dtype=np.int64).tolist())

"""The pixel edges on a tile's border, with what its neighbour needs to join the two graphs there."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import kernel
from gpuseg.io.grid import Window
from gpuseg.merging import edges as edge_list
from gpuseg.merging.boundaries import touching_boundaries
from gpuseg.merging.graph import edge_values_of
from gpuseg.methods.merging import Start
from gpuseg.running.tiling.border_subgraph import SeamEdges

# The flags of a pixel edge.
_BOTH_VALID = 1
_ONE_REGION = 2


class _PixelEdges(NamedTuple):
    """Pixel edges, each known by the pixel above it or on its left."""

    is_lower: NDArray[np.int64]  # 1 for a pixel's lower edge, and 0 for its right one
    row: NDArray[np.int64]
    col: NDArray[np.int64]
    is_outside: NDArray[np.int64]  # 1 where that pixel lies beyond the tile


def _border(core: Window, wide: Window) -> _PixelEdges:
    """Return the edges around `core` that have a pixel of `wide` beyond them: top, bottom, left and right."""
    rows, cols = (np.arange(span.start, span.stop) for span in core.slices)
    # For each side: whether there is a neighbour, and the fields of _Border.
    sides = (
        (core.row > 0, (1, core.row - 1, cols, 1)),
        (core.row + core.rows < wide.rows, (1, core.row + core.rows - 1, cols, 0)),
        (core.col > 0, (0, rows, core.col - 1, 1)),
        (core.col + core.cols < wide.cols, (0, rows, core.col + core.cols - 1, 0)),
    )
    by_side = [np.array(np.broadcast_arrays(*side)) for has_neighbour, side in sides if has_neighbour]
    return _PixelEdges(*np.hstack([np.empty((4, 0), np.int64), *by_side]))


@kernel()
def _classify_edges(
    e: int,
    places: DeviceArray,
    valid: DeviceArray,
    labels: DeviceArray,
    touches_boundary: DeviceArray,
    flags: DeviceArray,
) -> None:
    """Flag one edge: whether both its pixels are valid, and whether they lie in one first region, if there are any."""
    y, x = places[1, e], places[2, e]
    y1 = y + places[0, e]
    x1 = x + 1 - places[0, e]
    flags[e] = _BOTH_VALID if valid[y, x] & valid[y1, x1] else 0
    if labels.shape[0] > 0 and labels[y, x] == labels[y1, x1] and not touches_boundary[labels[y, x]]:
        flags[e] |= _ONE_REGION


def seam_edges(start: Start, core: Window, wide: Window, scene_cols: int) -> SeamEdges:
    """Return the border edges that have a valid pixel on both sides. For now, `region` is each one's pixel in the tile.

    `wide` is the tile with its margin, in the scene, and `core` is the tile within that.
    """
    scene = start.scene
    backend = start.scene.backend
    border = _border(core, wide)
    places = backend.to_device(np.array(border[:3], np.int32))
    if start.labels is None:
        labels = backend.empty((0, 0), np.int32)
        touches_boundary = backend.empty(0, np.uint8)
    else:  # Tiles may differ on the first regions, and a chain of joins must not bring a boundary's two sides together.
        labels = start.labels.image
        touches_boundary = touching_boundaries(scene, start.labels)
    flags = backend.empty(len(border.row), np.uint8)
    backend.launch(_classify_edges, len(flags), places, scene.valid, labels, touches_boundary, flags)
    summed = edge_list.values_at(backend, edge_values_of(scene, start.edge_weights), places)

    host_flags, weights, sums = backend.all_to_host(flags, summed.weight, summed.sums)
    kept = (host_flags & _BOTH_VALID) != 0
    is_lower, row, col, is_outside = (part[kept] for part in border)
    # An edge is named by its upper or left pixel. Where that lies outside the tile, the tile's own is the other one.
    own_row = row + np.where(is_lower, is_outside, 0)
    own_col = col + np.where(is_lower, 0, is_outside)
    return SeamEdges(
        region=(own_row - core.row) * core.cols + own_col - core.col,
        pixel=(own_row + wide.row) * scene_cols + own_col + wide.col,
        key=2 * ((row + wide.row) * scene_cols + col + wide.col) + is_lower,
        weight=weights[kept],
        sums=sums[kept],
        inside=(host_flags[kept] & _ONE_REGION) != 0,
    )

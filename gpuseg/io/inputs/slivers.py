"""Closing the gaps and overlaps between neighbouring parcels, which never quite meet.

A strip that is thinner than a pixel's diagonal falls apart into single pixels, so those go to the ground beside it.
A pixel that lies in exactly one parcel never moves. Every step looks only a few pixels far, so windows agree.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.io.grid import Window
from gpuseg.io.vectors.segments import Segments, expanded

_THINNEST = 2**0.5  # pixels; the pixels of any wider strip are 4-connected
_FEWEST_PIXELS = 4  # of a gap or an overlap that stays; smaller ones are where slivers meet
_LONGEST_CHORD = 8.0  # pixels to either side; a longer one tells no more of a strip's width
_STEPS = 4  # pixels over which the ground beside a sliver spreads into it
MARGIN = _FEWEST_PIXELS + _STEPS + 2
_COUNT_BITS = 16  # the low bits of a zone, which count its parcels


class Crossings(NamedTuple):
    """The places where segments cross the centre lines of a window's rows. Centres lie on whole numbers."""

    row: HostArray
    x: HostArray
    segment: HostArray

    @classmethod
    def of(cls, segments: Segments, window: Window) -> "Crossings":
        """Find them. Rows count from the window's top, and x from the image's left."""
        (x0, y0), (x1, y1), _ = segments
        ends = np.minimum(y0, y1), np.maximum(y0, y1)
        first, stop = (np.ceil(y.clip(window.row, window.row + window.rows)).astype(np.int64) for y in ends)
        k, y = expanded(first, stop - first)
        return cls(y - window.row, x0[k] + (y - y0[k]) / (y1 - y0)[k] * (x1 - x0)[k], k)

    def pixel_after(self, window: Window) -> HostArray:
        """Return the window's column to the right of each, which is 0 or the width for those beyond it."""
        column: HostArray = (np.floor(self.x) + 1 - window.col).clip(0, window.cols).astype(np.int64)
        return column

    def chords(self, window: Window, rows: HostArray, cols: HostArray) -> HostArray:
        """Return for some pixels the distance between the crossings to their left and to their right."""
        places = np.sort(np.concatenate([[-np.inf], self.row + 1j * self.x, [np.inf]]))  # by row, and then by x
        x = cols + window.col
        after = np.searchsorted(places, rows + 1j * x)
        sides = places[[after - 1, after]]
        distances: HostArray = np.where(sides.real == rows, abs(sides.imag - x), np.inf).clip(max=_LONGEST_CHORD)
        return np.asarray(distances.sum(axis=0))


def zone_codes(parcels: HostArray) -> HostArray:
    """Return a code for each polygon. The sum over those that cover a pixel tells its zone from all others.

    The low bits count them. One that lies within another is not counted, since that is no stray overlap.
    """
    import shapely

    inner, outer = shapely.STRtree(parcels).query(shapely.point_on_surface(parcels), "within")
    areas = shapely.area(parcels)
    is_nested = np.isin(np.arange(len(parcels)), inner[(inner != outer) & (areas[inner] <= areas[outer])])
    codes: HostArray = (np.random.default_rng(0).integers(1, 1 << 46, len(parcels)) << _COUNT_BITS) + ~is_nested
    return codes


def _zones(crossings: Crossings, segments: Segments, codes: HostArray, window: Window) -> HostArray:
    """Return each pixel's zone, with 0 for a gap."""
    enters = np.where(segments.end[1] < segments.start[1], 1, -1) * codes[segments.owner]
    steps = np.zeros((window.rows, window.cols + 1), np.int64)
    np.add.at(steps, (crossings.row, crossings.pixel_after(window)), enters[crossings.segment])
    return np.cumsum(steps, axis=1, out=steps)[:, :-1]


def _in_blocks(flags: HostArray) -> HostArray:
    """Flag the pixels that lie in a block of 2 x 2 with no boundary in it."""
    is_open = (flags[0, :-1, :-1] | flags[0, 1:, :-1] | flags[1, :-1, :-1] | flags[1, :-1, 1:]) == 0
    corners = np.pad(is_open, 1)
    in_blocks: HostArray = corners[:-1, :-1] | corners[:-1, 1:] | corners[1:, :-1] | corners[1:, 1:]
    return in_blocks


def _sliver_pixels(
    is_stray: HostArray, flags: HostArray, across: Crossings, down: Crossings, window: Window
) -> HostArray:
    """Flag the pixels of gaps and overlaps that are too thin or too small to be objects."""
    from scipy import ndimage

    is_beside_a_line = (flags[0] | flags[1]) != 0
    is_beside_a_line[:, 1:] |= flags[0, :, :-1] != 0
    is_beside_a_line[1:] |= flags[1, :-1] != 0
    rows, cols = np.nonzero(is_stray & is_beside_a_line)
    # A straight strip with the chords h and v has the width 1 / sqrt(1 / h² + 1 / v²).
    h = across.chords(window, rows, cols)
    v = down.chords(window.transposed(), cols, rows)
    is_thin = h * v < _THINNEST * np.hypot(h, v)
    is_wide = is_stray.copy()
    is_wide[rows[is_thin], cols[is_thin]] = False
    pieces = ndimage.label(is_wide)[0]
    is_small = np.bincount(pieces.ravel()) < _FEWEST_PIXELS
    is_sliver: HostArray = is_stray & (~is_wide | is_small[pieces])
    return is_sliver


def _spread(zones: HostArray, is_sliver: HostArray, is_tip: HostArray) -> HostArray:
    """Give the slivers' pixels the zones beside them, in place. Return flags on those that got one.

    A pixel keeps its own zone if that is beside it, as at the end of a wide gap. Next come the narrow tips of parcels,
    which it may join to the rest of theirs, and then the commonest zone.
    """
    is_waiting = np.pad(is_sliver, 1, constant_values=True)
    rows, cols = np.nonzero(is_sliver)
    for _ in range(_STEPS):
        beside = rows + np.array([[0], [-1], [0], [1]]), cols + np.array([[-1], [0], [1], [0]])
        is_settled = ~is_waiting[beside[0] + 1, beside[1] + 1]
        beside = beside[0].clip(0, len(zones) - 1), beside[1].clip(0, zones.shape[1] - 1)
        theirs = zones[beside]
        votes = ((theirs[:, None] == theirs) & is_settled).sum(axis=1)
        votes += 4 * is_tip[beside] + 8 * (theirs == zones[rows, cols])
        best = (votes * is_settled).argmax(axis=0)
        moves = is_settled.any(axis=0)
        zones[rows[moves], cols[moves]] = theirs[best, np.arange(len(rows))][moves]
        is_waiting[rows[moves] + 1, cols[moves] + 1] = False
        rows = rows[~moves]
        cols = cols[~moves]
    has_moved: HostArray = is_sliver & ~is_waiting[1:-1, 1:-1]
    return has_moved


def close(
    flags: HostArray, segments: Segments, crossings: tuple[Crossings, Crossings], codes: HostArray, window: Window
) -> None:
    """Move the boundaries around slivers, in the flags that the parcels' segments gave by these crossings.

    The flags are right from MARGIN pixels within the window.
    """
    zones = _zones(crossings[0], segments, codes, window)
    is_stray = (zones == 0) | (zones & ((1 << _COUNT_BITS) - 1) > 1)
    is_tip = ~is_stray & ~_in_blocks(flags)
    has_moved = _spread(zones, _sliver_pixels(is_stray, flags, *crossings, window), is_tip)
    np.copyto(flags[0, :, :-1], zones[:, :-1] != zones[:, 1:], where=has_moved[:, :-1] | has_moved[:, 1:])
    np.copyto(flags[1, :-1], zones[:-1] != zones[1:], where=has_moved[:-1] | has_moved[1:])

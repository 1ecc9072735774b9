"""The plain cost of merging two regions, and the features from which a network revises it.

The features of a pair are, by row:

- 0-8: the plain cost, the smaller size, the shared border's length and its share of each perimeter, the differences in
  brightness, hue and both, and the contrast across the border
- 9-20: the size, raggedness and two variances of the smaller region, of the larger, and of their union
- 21-28: three cues and the brightness of the smaller region, and of the larger
- 29-35: the cues along the border, and the differences of the regions' cues

The offsets and limits in their formulas keep the logarithms within the range on which the network was fitted. To change
any of them, refit it.
"""

import math

from gpuseg.arrays import DeviceArray
from gpuseg.backend.kernels import device, float32, simd_range
from gpuseg.backend.maths import logarithm, square
from gpuseg.fitted.colours import AROUND, COARSE, FINE, LIGHT, Colours
from gpuseg.fitted.cues import BROAD, CUE_UNIT
from gpuseg.merging.edges import Edges, cue_sum, weight_of
from gpuseg.merging.regions import (
    Regions,
    band_count,
    mean,
    perimeter,
    size,
    size_factor,
    spread,
    squared_distance_from,
)

# Features are laid out as (blocks, FEATURES, LANES): one block stays in a CPU's cache, and its lanes vectorise.
LANES = 128
FEATURES = 36
LOGGED = 21  # a multiple of 4; the first LOGGED are logarithms
PLAIN_COST, SMALLER_SIZE, LENGTH = 0, 1, 2  # the rows of three features
SMALLEST = 5.0  # pixels; the gradient dips where edges cross, and leaves basins of up to 2 x 2 there
_SMALL_SIZE = 55.0  # pixels, above which a region no longer counts as small
# In pixels and pixel edges. The network has seen nothing beyond these, where the plain cost decides.
_LARGEST = 2e5
_LONGEST = 4e3


@device
def plain_cost(regions: Regions, a: int, b: int, length: float, weight: float, colours: Colours) -> float:
    """Return sqrt(n1 n2 / (n1 + n2) * colour distance * contrast across the border * smaller perimeter / border).

    For a region under SMALLEST it is brought below 1, in the same order.
    """
    distance = math.sqrt(squared_distance_from(regions, a, b, LIGHT) * colours.share)
    exposure = min(perimeter(regions, a), perimeter(regions, b)) / length
    cost = math.sqrt(size_factor(size(regions, a), size(regions, b)) * distance * (weight / length) * exposure)
    return cost if min(size(regions, a), size(regions, b)) >= SMALLEST else min(cost * 1e-4, 0.99)


@device
def _put_interior(
    out: DeviceArray, at: int, n: float, outline: float, light: float, hue: float, colours: Colours
) -> None:
    """Write four features from `at`: size, raggedness, and the variances of brightness and of the other planes.

    `light` and `hue` are the sums of squared deviations.
    """
    each = 1.0 / n
    out[at] = min(n, _LARGEST)
    out[at + LANES] = min(outline * outline * each * 0.0625, 200.0)  # 1 for a square
    out[at + 2 * LANES] = light * each * colours.share + 16.0
    out[at + 3 * LANES] = hue * each * colours.share + 16.0


@device
def _put_region(out: DeviceArray, at: int, cues_at: int, regions: Regions, r: int, colours: Colours) -> float:
    """Write one region's interior features from `at`, and its cues from `cues_at`.

    Return its sum of squared deviations in all planes after brightness.
    """
    hue = 0.0
    for band in range(LIGHT + 1, band_count(regions)):
        hue += spread(regions, r, band)
    _put_interior(out, at, size(regions, r), perimeter(regions, r), spread(regions, r, LIGHT), hue, colours)
    out[cues_at] = mean(regions, r, FINE)
    out[cues_at + LANES] = mean(regions, r, COARSE)
    out[cues_at + 2 * LANES] = mean(regions, r, AROUND)
    out[cues_at + 3 * LANES] = min(max((mean(regions, r, LIGHT) * colours.gain + colours.lift) * 0.005, -0.3), 2.6)
    return hue


@device
def _put_border(out: DeviceArray, at: int, regions: Regions, a: int, b: int, edges: Edges, e: int) -> None:
    """Write a shared border's features: its slope at three widths and against the regions', and how they differ."""
    length = float32(edges.length[e])
    each = 0.5 / (CUE_UNIT * length)
    fine = cue_sum(edges, e, FINE) * each
    coarse = cue_sum(edges, e, COARSE) * each
    out[at] = fine
    out[at + LANES] = coarse
    out[at + 2 * LANES] = fine - 0.5 * (mean(regions, a, AROUND) + mean(regions, b, AROUND))
    out[at + 3 * LANES] = coarse - max(mean(regions, a, COARSE), mean(regions, b, COARSE))
    out[at + 4 * LANES] = cue_sum(edges, e, BROAD) * each
    out[at + 5 * LANES] = abs(mean(regions, a, FINE) - mean(regions, b, FINE))
    out[at + 6 * LANES] = abs(mean(regions, a, COARSE) - mean(regions, b, COARSE))


@device
def _describe(e: int, at: int, regions: Regions, edges: Edges, colours: Colours, cost: float, out: DeviceArray) -> None:
    """Write all features of one edge, LANES apart from `at`, before any logarithm is taken."""
    a = edges.first[e]
    b = edges.second[e]
    length = float32(edges.length[e])
    a, b = (b, a) if size(regions, a) > size(regions, b) else (a, b)  # a is the smaller
    light = square(mean(regions, a, LIGHT) - mean(regions, b, LIGHT))
    hue = squared_distance_from(regions, a, b, LIGHT + 1)
    out[at + PLAIN_COST * LANES] = min(max(cost, 1.0), 1e12)
    out[at + SMALLER_SIZE * LANES] = min(size(regions, a), _SMALL_SIZE)
    out[at + LENGTH * LANES] = min(length, _LONGEST)
    out[at + 3 * LANES] = length / perimeter(regions, a)
    out[at + 4 * LANES] = max(length / perimeter(regions, b), 1e-4)
    out[at + 5 * LANES] = light * colours.share + 9.0
    out[at + 6 * LANES] = hue * colours.share + 9.0
    out[at + 7 * LANES] = (light + hue) * colours.share + 9.0
    out[at + 8 * LANES] = weight_of(edges, e) / length + 2.0

    factor = size_factor(size(regions, a), size(regions, b))
    hue = factor * hue + _put_region(out, at + 9 * LANES, at + LOGGED * LANES, regions, a, colours)
    hue += _put_region(out, at + 13 * LANES, at + (LOGGED + 4) * LANES, regions, b, colours)
    light = factor * light + spread(regions, a, LIGHT) + spread(regions, b, LIGHT)
    outline = max(perimeter(regions, a) + perimeter(regions, b) - 2.0 * length, 4.0)
    _put_interior(out, at + 17 * LANES, size(regions, a) + size(regions, b), outline, light, hue, colours)

    _put_border(out, at + (LOGGED + 8) * LANES, regions, a, b, edges, e)


@device
def describe(
    block: int,
    low: int,
    high: int,
    listed: DeviceArray,
    regions: Regions,
    edges: Edges,
    colours: Colours,
    costs: DeviceArray,
    out: DeviceArray,
) -> None:
    """Write the plain costs and the features of the lanes from `low` to `high` of one block.

    `listed` has the edge of each lane of each block.
    """
    first = block * LANES
    at = block * (FEATURES * LANES)
    for lane in range(low, high):
        e = listed[first + lane]
        costs[e] = plain_cost(
            regions, edges.first[e], edges.second[e], float32(edges.length[e]), weight_of(edges, e), colours
        )
    for lane in range(low, high):
        _describe(listed[first + lane], at + lane, regions, edges, colours, costs[listed[first + lane]], out)
    for row in range(LOGGED):
        for lane in simd_range(low, high):
            out[at + row * LANES + lane] = logarithm(min(out[at + row * LANES + lane], 1e12))

"""The plain cost of merging two regions, and the features from which a network revises it."""

import math

from gpuseg.backend.kernels import Array, abreast, device, float32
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
PLAIN_COST, SPECK, LENGTH = 0, 1, 2
SMALLEST = 5.0  # pixels; the gradient dips where boundaries cross, and leaves basins of up to 2 x 2 there
_SPECK_SIZE = 55.0
_LARGEST = 2e5
_LONGEST = 4e3  # pixels and sides; the network has seen nothing beyond, where the plain cost decides


@device
def plain_cost(regions: Regions, a: int, b: int, length: float, weight: float, colours: Colours) -> float:
    """sqrt(n1 n2 / (n1 + n2) * colour distance * contrast along the boundary * smaller perimeter / boundary).

    For a region under SMALLEST it is brought below 1, in the same order.
    """
    distance = math.sqrt(squared_distance_from(regions, a, b, LIGHT) * colours.share)
    exposure = min(perimeter(regions, a), perimeter(regions, b)) / length
    cost = math.sqrt(size_factor(size(regions, a), size(regions, b)) * distance * (weight / length) * exposure)
    return cost if min(size(regions, a), size(regions, b)) >= SMALLEST else min(cost * 1e-4, 0.99)


@device
def _put_interior(out: Array, at: int, n: float, outline: float, light: float, hue: float, colours: Colours) -> None:
    """Size, raggedness, and the variance of brightness and of the rest, from their sums of squares."""
    each = 1.0 / n
    out[at], out[at + LANES] = min(n, _LARGEST), min(outline * outline * each * 0.0625, 200.0)
    out[at + 2 * LANES] = light * each * colours.share + 16.0
    out[at + 3 * LANES] = hue * each * colours.share + 16.0


@device
def _put_region(out: Array, at: int, cues_at: int, regions: Regions, r: int, colours: Colours) -> float:
    """Returns the region's sum of squares in all planes after brightness."""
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
def _put_boundary(out: Array, at: int, regions: Regions, a: int, b: int, edges: Edges, e: int) -> None:
    """How steep it is, at three widths and against the regions, and how their textures differ."""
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
def _describe(e: int, at: int, regions: Regions, edges: Edges, colours: Colours, cost: float, out: Array) -> None:
    a = edges.first[e]
    b = edges.second[e]
    length = float32(edges.length[e])
    a, b = (b, a) if size(regions, a) > size(regions, b) else (a, b)
    light = square(mean(regions, a, LIGHT) - mean(regions, b, LIGHT))
    hue = squared_distance_from(regions, a, b, LIGHT + 1)
    out[at + PLAIN_COST * LANES] = min(max(cost, 1.0), 1e12)
    out[at + SPECK * LANES] = min(size(regions, a), _SPECK_SIZE)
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

    _put_boundary(out, at + (LOGGED + 8) * LANES, regions, a, b, edges, e)


@device
def describe(
    block: int,
    low: int,
    high: int,
    listed: Array,
    regions: Regions,
    edges: Edges,
    colours: Colours,
    costs: Array,
    out: Array,
) -> None:
    """The plain costs and the features of some lanes of a block. `listed` has the edge of each lane of each block."""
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
        for lane in abreast(low, high):
            out[at + row * LANES + lane] = logarithm(min(out[at + row * LANES + lane], 1e12))

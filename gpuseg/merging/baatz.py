"""The Baatz-Schaepe criterion (Chen et al. 2012, Eq. 4-8)."""

import math
from typing import NamedTuple

from gpuseg.backend.kernels import device, float32
from gpuseg.backend.maths import square
from gpuseg.merging.criterion import Criterion, own_cost
from gpuseg.merging.regions import Regions, band_count, box, mean, perimeter, size, size_factor, spread

_SHORT_CHAINS = 1 / 24  # of the threshold; the order of merges that cheap hardly changes the objects


class FusionWeights(NamedTuple):
    """The weights of the three terms of heterogeneity."""

    colour: float  # w, shared out over the bands
    compactness: float  # (1 - w) * w_compact
    smoothness: float  # (1 - w) * (1 - w_compact)


@device
def _heterogeneity(n: float, deviations: float, outline: float, box_outline: float, weights: FusionWeights) -> float:
    """Return n times the weighted sum of the deviation, l / sqrt(n) and l / b.

    `deviations` is the sum over the bands of n * sigma, l is the `outline`, and b that of the bounding box.
    """
    shape = weights.compactness * math.sqrt(n) + weights.smoothness * n / box_outline
    return weights.colour * deviations + shape * outline


@device
def region_heterogeneity(regions: Regions, r: int, weights: FusionWeights) -> float:
    """Return the heterogeneity of one region."""
    n = size(regions, r)
    deviations = 0.0
    for band in range(band_count(regions)):
        deviations += math.sqrt(n * spread(regions, r, band))
    top, left, bottom, right = box(regions, r)
    return _heterogeneity(n, deviations, perimeter(regions, r), 2.0 * (bottom - top + right - left), weights)


@device
def fusion(regions: Regions, a: int, b: int, length: float, weight: float, weights: FusionWeights) -> float:
    """Return the fusion value f: the heterogeneity of the merged object less that of its parts."""
    n = size(regions, a) + size(regions, b)
    factor = size_factor(size(regions, a), size(regions, b))
    deviations = 0.0
    for band in range(band_count(regions)):
        between = factor * square(mean(regions, a, band) - mean(regions, b, band))
        deviations += math.sqrt(n * (spread(regions, a, band) + spread(regions, b, band) + between))
    top_a, left_a, bottom_a, right_a = box(regions, a)
    top_b, left_b, bottom_b, right_b = box(regions, b)
    height = max(bottom_a, bottom_b) - min(top_a, top_b)
    width = max(right_a, right_b) - min(left_a, left_b)
    outline = perimeter(regions, a) + perimeter(regions, b) - 2.0 * length
    merged = _heterogeneity(n, deviations, outline, 2.0 * (height + width), weights)
    return merged - (own_cost(regions, a, weights) + own_cost(regions, b, weights))


def baatz_schaepe(bands: int, shape: float, compactness: float) -> Criterion:
    """Return the criterion for these weights of shape and compactness."""
    weights = FusionWeights((1 - shape) / bands, shape * compactness, shape * (1 - compactness))
    return Criterion(
        fusion,
        FusionWeights(*map(float32, weights)),
        region_heterogeneity,
        needs_spreads=True,
        short_chain_fraction=_SHORT_CHAINS,
    )

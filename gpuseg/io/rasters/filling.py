"""Filling the gaps of some bands from the ground around them, so that a gap's edge makes no boundary.

Values spread from a gap's rim as far as the bands that have data show no edge, so each field is filled from its own
clear part. What lies wholly within a gap is estimated from the bands that it has. Only segmenting sees these values.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import kernel
from gpuseg.backend.maths import exp_negative, square

MARGIN = 96  # pixels around a window from which it is filled
_REACH = 24.0  # pixels over which a value's weight falls by e, in each pass
# In usual steps between neighbours: the step that values cross freely, and the excess that weakens them by e.
_NOISE = 1.3
_EDGE = 0.35
_SPREADS = 2.5  # standard deviations between the 10th and the 90th percentile of a normal distribution
_FAINTEST = 1e-3  # the weight at which spread values count as much as the estimate from the other bands


class BandStatistics(NamedTuple):
    """The robust statistics of the bands, from a sample of the scene."""

    centre: HostArray  # (bands) float32
    spread: HostArray
    correlation: HostArray  # (bands, bands) correlations, with 0 on the diagonal
    step: float  # the median RMS difference of neighbours, in spreads


def band_statistics_of(patches: Sequence[HostArray]) -> BandStatistics:
    """Return the statistics of some (bands, rows, cols) patches of floats, with NaN in the gaps."""
    pixels = np.hstack([patch[:, ::2, ::2].reshape(len(patch), -1) for patch in patches]).astype(np.float64)
    ends = np.array(
        [np.percentile(band[band == band], (10, 50, 90)) if (band == band).any() else [0] * 3 for band in pixels]
    )
    centre = ends[:, 1:2]
    spread = np.where(ends[:, 2] > ends[:, 0], ends[:, 2] - ends[:, 0], 1)[:, None] / _SPREADS
    scores = np.nan_to_num(((pixels - centre) / spread).clip(-4, 4))
    seen = (pixels == pixels).astype(float)
    powers = scores**2 @ seen.T
    # Rounding hides the last bits, which can change with the number of BLAS threads.
    correlation = (scores @ scores.T / np.sqrt(np.maximum(powers * powers.T, 1e-9))).round(3) * (
        1 - np.eye(len(pixels))
    )
    steps = np.hstack([np.diff(patch[:, ::2].astype(np.float64)).reshape(len(patch), -1) for patch in patches]) / spread
    counts = (steps == steps).sum(axis=0)
    usual = np.sqrt(np.nansum(steps**2, axis=0)[counts > 0] / counts[counts > 0])
    step = max(float(np.median(usual)) if len(usual) else 0.0, 0.02)
    return BandStatistics(
        centre[:, 0].astype(np.float32), spread[:, 0].astype(np.float32), correlation.astype(np.float32), step
    )


@kernel(on_host=True)
def _link(down: int, y: int, x: int, scores: DeviceArray, step: float, links: DeviceArray) -> None:
    """Write how freely values pass to one pixel from the one on its left, or above it.

    `scores` are standardised.
    """
    y0 = max(y - down, 0)
    x0 = max(x - 1 + down, 0)
    total = 0.0
    count = 0.0
    for band in range(scores.shape[0]):
        change = square(scores[band, y, x] - scores[band, y0, x0])
        if change == change:
            total = total + change
            count = count + 1.0
    excess = max(math.sqrt(total / max(count, 1.0)) / step - _NOISE, 0.0)
    links[down, y, x] = exp_negative(1.0 / _REACH + excess / _EDGE)


@kernel(on_host=True, grain=8)
def _along_rows(y: int, links: DeviceArray, planes: DeviceArray) -> None:
    """Run a recursive filter along one row and back, on two planes: weighted values, and their weights."""
    for x in range(1, planes.shape[2]):
        for k in range(2):
            planes[k, y, x] += links[y, x] * (planes[k, y, x - 1] - planes[k, y, x])
    for x in range(planes.shape[2] - 1, 0, -1):
        for k in range(2):
            planes[k, y, x - 1] += links[y, x] * (planes[k, y, x] - planes[k, y, x - 1])


@kernel(on_host=True, grain=1)
def _along_columns(k: int, links: DeviceArray, planes: DeviceArray) -> None:
    """Run the same filter down all columns of one plane and back."""
    for y in range(1, planes.shape[1]):
        for x in range(planes.shape[2]):
            planes[k, y, x] += links[y, x] * (planes[k, y - 1, x] - planes[k, y, x])
    for y in range(planes.shape[1] - 1, 0, -1):
        for x in range(planes.shape[2]):
            planes[k, y - 1, x] += links[y, x] * (planes[k, y, x] - planes[k, y - 1, x])


@kernel(on_host=True, grain=1024)
def _estimate(
    band: int, y: int, x: int, scores: DeviceArray, trust: DeviceArray, correlation: DeviceArray, out: DeviceArray
) -> None:
    """Blend one spread value with an estimate from the other bands, by how far it can be trusted.

    The other bands count by their own trust, so that the edge of one gap does not show within another.
    """
    own = trust[band, y, x]
    total = 0.0
    weight = 1e-6
    for other in range(scores.shape[0] if own < 1.0 else 0):
        share = trust[other, y, x] * square(square(correlation[band, other]))
        total = total + share * correlation[band, other] * scores[other, y, x]
        weight = weight + share
    out[band, y, x] = own * scores[band, y, x] + (1.0 - own) * total / weight


def filled(observed: HostArray, statistics: BandStatistics) -> HostArray:
    """Return (bands, rows, cols) float32 values with an estimate wherever the observed ones are NaN."""
    backend = CpuBackend()
    shape = observed.shape[1:]
    centre = statistics.centre[:, None, None]
    spread = statistics.spread[:, None, None]
    scores = np.ascontiguousarray(((observed - centre) / spread).clip(-1e6, 1e6), np.float32)
    links = np.empty((2, *shape), np.float32)
    trust = np.ones(scores.shape, np.float32)
    backend.launch(_link, links.shape, scores, statistics.step, links)
    for band, gap in enumerate(np.isnan(scores)):
        if gap.any():
            # The floor keeps the weights from fading into denormal numbers, which are slow.
            planes = np.stack([np.where(gap, np.float32(1e-12), plane) for plane in (scores[band], np.float32(1))])
            for _ in range(2):
                backend.launch(_along_rows, shape[0], links[0], planes)
                backend.launch(_along_columns, 2, links[1], planes)
            values = planes[0][gap]
            weights = planes[1][gap]
            scores[band][gap] = values / weights
            trust[band][gap] = weights / (weights + np.float32(_FAINTEST))
    out = np.empty(scores.shape, np.float32)
    backend.launch(_estimate, scores.shape, scores, trust, statistics.correlation, out)
    out *= spread
    out += centre
    return out

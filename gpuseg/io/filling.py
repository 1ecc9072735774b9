"""Filling the gaps of some bands from the ground around them, so that a gap's edge makes no boundary.

Values spread from a gap's rim as far as the bands that have data show no edge, so each field is filled from its own
clear part. What lies wholly within a gap is estimated from the bands that it has. Only segmenting sees these values.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.kernels import Array, kernel
from gpuseg.backend.maths import decay, square

MARGIN = 96  # pixels around a window from which it is filled
_REACH = 24.0  # pixels over which a value's weight falls by e, in each pass
_NOISE = 1.3
_EDGE = 0.35  # in usual steps between neighbours: what costs nothing, and what more costs a factor of e
_FAINTEST = 1e-3  # the weight at which spread values count as much as the estimate from the other bands


class Habits(NamedTuple):
    """What a sample of the scene shows."""

    centre: Any  # (bands) float32
    spread: Any
    likeness: Any  # (bands, bands) correlations, with 0 on the diagonal
    step: float  # the median RMS difference of neighbours, in spreads


def habits_of(patches: Sequence[Any]) -> Habits:
    """From (bands, rows, cols) floats, with NaN in the gaps."""
    pixels = np.hstack([patch[:, ::2, ::2].reshape(len(patch), -1) for patch in patches]).astype(np.float64)
    ends = np.array(
        [np.percentile(band[band == band], (10, 50, 90)) if (band == band).any() else [0] * 3 for band in pixels]
    )
    centre = ends[:, 1:2]
    spread = np.where(ends[:, 2] > ends[:, 0], ends[:, 2] - ends[:, 0], 1)[:, None] / 2.5
    scores = np.nan_to_num(((pixels - centre) / spread).clip(-4, 4))
    seen = (pixels == pixels).astype(float)
    powers = scores**2 @ seen.T
    # Rounding hides the last bits, which can change with the number of BLAS threads.
    likeness = (scores @ scores.T / np.sqrt(np.maximum(powers * powers.T, 1e-9))).round(3) * (1 - np.eye(len(pixels)))
    steps = np.hstack([np.diff(patch[:, ::2].astype(np.float64)).reshape(len(patch), -1) for patch in patches]) / spread
    counts = (steps == steps).sum(axis=0)
    usual = np.sqrt(np.nansum(steps**2, axis=0)[counts > 0] / counts[counts > 0])
    step = max(float(np.median(usual)) if len(usual) else 0.0, 0.02)
    return Habits(centre[:, 0].astype(np.float32), spread[:, 0].astype(np.float32), likeness.astype(np.float32), step)


@kernel(on_host=True)
def _link(down: int, y: int, x: int, scores: Array, step: float, links: Array) -> None:
    """How freely values pass from the pixel on the left, or above."""
    y0 = max(y - down, 0)
    x0 = max(x - 1 + down, 0)
    total = 0.0
    count = 0.0
    for band in range(scores.shape[0]):
        change = square(scores[band, y, x] - scores[band, y0, x0])
        if change == change:
            total = total + change
            count = count + 1.0
    links[down, y, x] = decay(1.0 / _REACH + max(math.sqrt(total / max(count, 1.0)) / step - _NOISE, 0.0) / _EDGE)


@kernel(on_host=True, grain=8)
def _along_rows(y: int, links: Array, planes: Array) -> None:
    """A recursive filter, there and back, on two planes: weighted values, and their weights."""
    for x in range(1, planes.shape[2]):
        for k in range(2):
            planes[k, y, x] += links[y, x] * (planes[k, y, x - 1] - planes[k, y, x])
    for x in range(planes.shape[2] - 1, 0, -1):
        for k in range(2):
            planes[k, y, x - 1] += links[y, x] * (planes[k, y, x] - planes[k, y, x - 1])


@kernel(on_host=True, grain=1)
def _along_columns(k: int, links: Array, planes: Array) -> None:
    for y in range(1, planes.shape[1]):
        for x in range(planes.shape[2]):
            planes[k, y, x] += links[y, x] * (planes[k, y - 1, x] - planes[k, y, x])
    for y in range(planes.shape[1] - 1, 0, -1):
        for x in range(planes.shape[2]):
            planes[k, y - 1, x] += links[y, x] * (planes[k, y, x] - planes[k, y - 1, x])


@kernel(on_host=True, grain=1024)
def _estimate(band: int, y: int, x: int, scores: Array, trust: Array, likeness: Array, out: Array) -> None:
    """The other bands count by their own trust, so that the edge of one gap does not show within another."""
    own = trust[band, y, x]
    total = 0.0
    weight = 1e-6
    for other in range(scores.shape[0] if own < 1.0 else 0):
        share = trust[other, y, x] * square(square(likeness[band, other]))
        total = total + share * likeness[band, other] * scores[other, y, x]
        weight = weight + share
    out[band, y, x] = own * scores[band, y, x] + (1.0 - own) * total / weight


def filled(observed: Any, habits: Habits) -> Any:
    """(bands, rows, cols) float32 with an estimate wherever these floats are NaN."""
    backend = CpuBackend()
    shape = observed.shape[1:]
    centre = habits.centre[:, None, None]
    spread = habits.spread[:, None, None]
    scores = np.ascontiguousarray(((observed - centre) / spread).clip(-1e6, 1e6), np.float32)
    links = np.empty((2, *shape), np.float32)
    trust = np.ones(scores.shape, np.float32)
    backend.launch(_link, links.shape, scores, habits.step, links)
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
    backend.launch(_estimate, scores.shape, scores, trust, habits.likeness, out)
    out *= spread
    out += centre
    return out

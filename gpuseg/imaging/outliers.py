"""Find the outliers of a scene: cloud, snow, sea, fill and glare.

Its statistics are taken on the other, clear pixels.

docs/data.md ("The stretch") gives the rules and their limits. Each band is judged by itself first. Kernels index the
lattice by (j, i), and a lattice of every second point by (v, u). They exclude a point from a quantile by making it
infinite.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import device, float64, kernel
from gpuseg.backend.maths import INFINITY, ceil_div
from gpuseg.imaging.lattice import Lattice, finite_quantiles

MIN_POINTS = 1024  # in a smaller scene everything counts
_FLAT = 0.25  # a point is flat below this share of the scene's usual roughness
_WINDOW = 2  # lattice points from a window's centre to its edge, and between windows
_FENCE = 2.0  # usual spans beyond the usual span
_EDGE_RATIO = 3.0  # the 97th percentile of the roughness over its median; noise and waves give 2.6, land 3.3 to 10
_LAND_ROUGHNESS_RATIO = 32.0  # what is this much rougher than the rest is land beside a sea, not cloud over land
_CLOUD_GAP = 0.25  # of the land's range, by which cloud is brighter than all of it
_VISIBLE_BANDS = 3  # the first bands are those of visible light, as a rule
_DILATION = -2, -1, 0, 1, 2  # the lattice points around an outlier that go with it
# Quantiles that define the usual. They are low, because most of a scene may be cloud.
_USUAL_ROUGHNESS = 0.6
_USUAL_LOW = 0.3  # of the windows' darkest values
_FIRST_HIGH = 0.25  # of their brightest values, before the fences have dropped any window
_USUAL_HIGH = 0.6  # the same afterwards
_FENCE_ITERATIONS = 3
_FLAT_POINT = 1
_TEXTURED_POINT = 2  # and 0 for a point at or beside nodata


class Span(NamedTuple):
    """For each band, the darkest and the brightest value that a window of land usually holds."""

    low: DeviceArray
    high: DeviceArray


class Roughness(NamedTuple):
    """For each band, quantiles of the roughness within the fences, and a low one beyond them."""

    least: DeviceArray
    median: DeviceArray
    most: DeviceArray
    beyond: DeviceArray


@kernel(uses_float64=True, is_stencil=True)
def _local_roughness(band: int, j: int, i: int, roughness: DeviceArray, sums: DeviceArray) -> None:
    """Sum the roughness over the 3 x 3 points around one. The sum is infinite beside nodata."""
    total = float64(0)
    _, rows, cols = roughness.shape
    for j1 in (j - 1, j + 0, j + 1):
        for i1 in (i - 1, i + 0, i + 1):
            if (0 <= j1 < rows) & (0 <= i1 < cols):
                here = roughness[band, j1, i1]
                at_rim = (j1 == rows - 1) | (i1 == cols - 1)
                total += float64(0) if at_rim & (here == INFINITY) else here
    sums[band, j, i] = total


@kernel(uses_float64=True)
def _keep_rough(band: int, v: int, u: int, roughness: DeviceArray, sums: DeviceArray, keys: DeviceArray) -> None:
    """Copy the local roughness of every second point to `keys`, unless that point is perfectly flat."""
    keys[band, v, u] = sums[band, 2 * v, 2 * u] if roughness[band, 2 * v, 2 * u] > 0.0 else float64(INFINITY)


@kernel(uses_float64=True)
def _classify(
    band: int, j: int, i: int, lattice: Lattice, sums: DeviceArray, usual: DeviceArray, kinds: DeviceArray
) -> None:
    """Mark one point in `kinds` as flat or textured, against its band's `usual` local roughness."""
    kind = _FLAT_POINT if sums[band, j, i] <= _FLAT * usual[band] else _TEXTURED_POINT
    kinds[band, j, i] = kind if max(sums[band, j, i], lattice.values[band, j, i]) < INFINITY else 0


@kernel(uses_float64=True, grain=256)
def _window_ends(
    band: int, v: int, u: int, values: DeviceArray, kinds: DeviceArray, lows: DeviceArray, highs: DeviceArray
) -> None:
    """Write the darkest and the brightest value of one window, if its centre is textured."""
    low = float64(INFINITY)
    high = -float64(INFINITY)
    j = v * _WINDOW
    i = u * _WINDOW
    for j1 in range(max(j - _WINDOW, 0), min(j + _WINDOW + 1, values.shape[1])):
        for i1 in range(max(i - _WINDOW, 0), min(i + _WINDOW + 1, values.shape[2])):
            if kinds[band, j1, i1]:
                low = min(low, values[band, j1, i1])
                high = max(high, values[band, j1, i1])
    is_textured = kinds[band, j, i] == _TEXTURED_POINT
    lows[band, v, u] = low if is_textured else float64(INFINITY)
    highs[band, v, u] = high if is_textured else float64(INFINITY)


@device
def _is_beyond(value: float, span: Span, band: int) -> bool:
    """Return whether a value lies beyond the fences around its band's usual span."""
    reach = _FENCE * (span.high[band] - span.low[band])
    return bool((value > span.high[band] + reach) | (value < span.low[band] - reach))


@kernel(uses_float64=True)
def _keep_within(band: int, v: int, u: int, ends: Span, span: Span, out: Span) -> None:
    """Copy one window's `ends` to `out`, unless either lies beyond the fences."""
    low = ends.low[band, v, u]
    high = ends.high[band, v, u]
    if _is_beyond(high, span, band) or _is_beyond(low, span, band):
        low = high = float64(INFINITY)
    out.low[band, v, u] = low
    out.high[band, v, u] = high


@kernel(uses_float64=True)
def _split_roughness(
    band: int, v: int, u: int, lattice: Lattice, span: Span, within: DeviceArray, inner: DeviceArray, outer: DeviceArray
) -> None:
    """Write one point's roughness to `inner` if its window is within the fences, and to `outer` if it is beyond."""
    j = 2 * v
    i = 2 * u
    excluded = float64(INFINITY)
    roughness = lattice.roughness[band, j, i] if lattice.roughness[band, j, i] > 0.0 else excluded
    inner[band, v, u] = roughness if within[band, j // _WINDOW, i // _WINDOW] < INFINITY else excluded
    outer[band, v, u] = roughness if _is_beyond(lattice.values[band, j, i], span, band) else excluded


@device
def _is_white(values: DeviceArray, j: int, i: int, span: Span) -> bool:
    """Return whether a point lies beyond the upper fence in all visible bands.

    Cloud and snow do. Bare soil and roofs seldom do.
    """
    is_white = True
    for band in range(min(values.shape[0], _VISIBLE_BANDS)):
        value = values[band, j, i]
        is_white &= span.high[band] == INFINITY or (value > span.high[band] and _is_beyond(value, span, band))
    return is_white


@kernel(uses_float64=True)
def _split_white(
    band: int, v: int, u: int, values: DeviceArray, span: Span, others: DeviceArray, white: DeviceArray
) -> None:
    """Write one point's value to `white` or to `others`."""
    value = values[band, 2 * v, 2 * u]
    excluded = float64(INFINITY)
    is_white = _is_white(values, 2 * v, 2 * u, span)
    others[band, v, u] = excluded if is_white else value
    white[band, v, u] = value if is_white else excluded


@device
def _stands_apart(span: Span, brightest: Span) -> bool:
    """Return whether the white points outshine all others, as the white parts of land beside a wide sea do not."""
    is_apart = True
    for band in range(brightest.low.shape[0]):
        gap = brightest.high[band] - brightest.low[band]
        is_apart &= span.high[band] == INFINITY or gap > _CLOUD_GAP * (brightest.low[band] - span.low[band])
    return is_apart


@kernel(uses_float64=True)
def _flag(
    band: int,
    j: int,
    i: int,
    values: DeviceArray,
    kinds: DeviceArray,
    span: Span,
    rough: Roughness,
    brightest: Span,
    out: DeviceArray,
) -> None:
    """Flag one point of one band if it is cloud, or flat and outside the usual span.

    `brightest` spans from the top of what is not white to the median of what is.
    """
    value = values[band, j, i]
    median = rough.median[band]
    has_edges = rough.most[band] > _EDGE_RATIO * median + rough.least[band]  # the least allows for rounded values
    is_cloud = value > span.high[band] and _is_white(values, j, i, span) and _stands_apart(span, brightest)
    is_cloud = is_cloud and not _LAND_ROUGHNESS_RATIO * median < rough.beyond[band] < INFINITY
    is_blank = kinds[band, j, i] == _FLAT_POINT and not span.low[band] <= value <= span.high[band]
    out[band, j, i] = has_edges and value < INFINITY and (is_cloud or is_blank)


@kernel(is_stencil=True)
def _dilate(band: int, j: int, i: int, flags: DeviceArray, out: DeviceArray) -> None:
    """Dilate the flags at one point."""
    is_flagged = 0
    for down in _DILATION:
        for across in _DILATION:
            if (0 <= j + down < flags.shape[1]) & (0 <= i + across < flags.shape[2]):
                is_flagged |= flags[band, j + down, i + across]
    out[band, j, i] = is_flagged


@kernel()
def _agree(j: int, i: int, flags: DeviceArray, needed: int, out: DeviceArray) -> None:
    """Flag one point if at least `needed` bands flag it."""
    count = 0
    for band in range(flags.shape[0]):
        count += flags[band, j, i]
    out[j, i] = count >= needed


def find(backend: Backend, lattice: Lattice) -> tuple[DeviceArray, DeviceArray]:
    """Return the outlier masks on the lattice: (bands, rows, cols) by each band, and (rows, cols) by their vote."""
    shape = bands, rows, cols = lattice.values.shape

    def thinned(step: int) -> DeviceArray:
        return backend.empty((bands, ceil_div(rows, step), ceil_div(cols, step)), np.float64)

    sums = thinned(1)
    inner = thinned(2)
    outer = thinned(2)
    kinds = backend.empty(shape, np.uint8)

    # Tell flat points from textured ones.
    backend.launch(_local_roughness, shape, lattice.roughness, sums)
    backend.launch(_keep_rough, inner.shape, lattice.roughness, sums, inner)
    backend.launch(_classify, shape, lattice, sums, *finite_quantiles(backend, inner, _USUAL_ROUGHNESS), kinds)

    # Find the usual span of textured land.
    ends, within = (Span(thinned(_WINDOW), thinned(_WINDOW)) for _ in range(2))
    backend.launch(_window_ends, ends.low.shape, lattice.values, kinds, *ends)
    # Most windows may hold cloud, so begin from the darker ones, and then drop those that the fences give away.
    span = Span(*finite_quantiles(backend, ends.low, _USUAL_LOW), *finite_quantiles(backend, ends.high, _FIRST_HIGH))
    for _ in range(_FENCE_ITERATIONS):
        backend.launch(_keep_within, ends.low.shape, ends, span, within)
        span = Span(
            *finite_quantiles(backend, within.low, _USUAL_LOW), *finite_quantiles(backend, within.high, _USUAL_HIGH)
        )

    # Compare what lies within the fences with what lies beyond them.
    backend.launch(_split_roughness, inner.shape, lattice, span, within.high, inner, outer)
    rough = Roughness(*finite_quantiles(backend, inner, 0, 0.5, 0.97), *finite_quantiles(backend, outer, 0.1))
    flags, grown, agreed = (backend.empty(size, np.uint8) for size in (shape, shape, shape[1:]))
    others = inner[:_VISIBLE_BANDS]
    white = outer[:_VISIBLE_BANDS]
    backend.launch(_split_white, white.shape, lattice.values, span, others, white)
    brightest = Span(*finite_quantiles(backend, others, 0.995), *finite_quantiles(backend, white, 0.5))

    backend.launch(_flag, shape, lattice.values, kinds, span, rough, brightest, flags)
    backend.launch(_dilate, shape, flags, grown)
    bands_needed = min(bands, max(2, bands // 4))
    backend.launch(_agree, agreed.shape, grown, bands_needed, agreed)
    return grown, agreed

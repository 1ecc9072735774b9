"""Which points of a scene are cloud, snow, sea, fill or glare, so that its statistics can be those of the rest.

docs/data.md ("The stretch") gives the rules and their limits. Each band is judged by itself first.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, device, float64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.lattice import Lattice, ranks

FEWEST_POINTS = 1024  # in a smaller scene everything counts
_FLAT = 0.25  # of the scene's usual roughness
_WINDOW = 2  # lattice points from a window's centre to its edge, and between windows
_FENCE = 2.0  # usual spans beyond the usual span
_EDGES = 3.0  # the 97th percentile of the roughness over its median; noise and waves give 2.6, land 3.3 to 10
_ROUGHER = 32.0  # what is this much rougher than the rest is land beside a sea, not cloud over land
_GAP = 0.25  # of the land's range, by which cloud is brighter than all of it
_VISIBLE = 3  # the first bands are those of visible light, as a rule
_AROUND = -2, -1, 0, 1, 2  # the lattice points around an intruder that go with it
_FLAT_POINT = 1
_BUSY_POINT = 2  # and 0 for a point at or beside nodata


class Span(NamedTuple):
    """For each band, the darkest and the brightest value that a window of land usually holds."""

    low: Array
    high: Array


class Roughness(NamedTuple):
    """For each band, quantiles of the roughness within the fences, and a low one beyond them."""

    least: Array
    median: Array
    most: Array
    beyond: Array


@kernel(uses_float64=True, is_stencil=True)
def _local_roughness(band: int, j: int, i: int, roughness: Array, sums: Array) -> None:
    total = float64(0)
    (_, rows, cols) = roughness.shape
    for j1 in (j - 1, j + 0, j + 1):
        for i1 in (i - 1, i + 0, i + 1):
            if (0 <= j1 < rows) & (0 <= i1 < cols):
                here = roughness[band, j1, i1]
                at_rim = (j1 == rows - 1) | (i1 == cols - 1)
                total += float64(0) if at_rim & (here == INFINITY) else here
    sums[band, j, i] = total


@kernel(uses_float64=True)
def _keep_rough(band: int, v: int, u: int, roughness: Array, sums: Array, keys: Array) -> None:
    keys[band, v, u] = sums[band, 2 * v, 2 * u] if roughness[band, 2 * v, 2 * u] > 0.0 else float64(INFINITY)


@kernel(uses_float64=True)
def _classify(band: int, j: int, i: int, lattice: Lattice, sums: Array, usual: Array, kinds: Array) -> None:
    kind = _FLAT_POINT if sums[band, j, i] <= _FLAT * usual[band] else _BUSY_POINT
    kinds[band, j, i] = kind if max(sums[band, j, i], lattice.values[band, j, i]) < INFINITY else 0


@kernel(uses_float64=True, grain=256)
def _window_ends(band: int, v: int, u: int, values: Array, kinds: Array, lows: Array, highs: Array) -> None:
    low = float64(INFINITY)
    high = -float64(INFINITY)
    j = v * _WINDOW
    i = u * _WINDOW
    for j1 in range(max(j - _WINDOW, 0), min(j + _WINDOW + 1, values.shape[1])):
        for i1 in range(max(i - _WINDOW, 0), min(i + _WINDOW + 1, values.shape[2])):
            if kinds[band, j1, i1]:
                low = min(low, values[band, j1, i1])
                high = max(high, values[band, j1, i1])
    is_busy = kinds[band, j, i] == _BUSY_POINT
    lows[band, v, u], highs[band, v, u] = (low, high) if is_busy else (float64(INFINITY), float64(INFINITY))


@device
def _is_beyond(value: float, span: Span, band: int) -> bool:
    reach = _FENCE * (span.high[band] - span.low[band])
    return (value > span.high[band] + reach) | (value < span.low[band] - reach)


@kernel(uses_float64=True)
def _keep_within(band: int, v: int, u: int, ends: Span, span: Span, out: Span) -> None:
    low = ends.low[band, v, u]
    high = ends.high[band, v, u]
    if _is_beyond(high, span, band) or _is_beyond(low, span, band):
        low = high = float64(INFINITY)
    out.low[band, v, u] = low
    out.high[band, v, u] = high


@kernel(uses_float64=True)
def _sort_roughness(
    band: int, v: int, u: int, lattice: Lattice, span: Span, within: Array, inner: Array, outer: Array
) -> None:
    j = 2 * v
    i = 2 * u
    none = float64(INFINITY)
    roughness = lattice.roughness[band, j, i] if lattice.roughness[band, j, i] > 0.0 else none
    inner[band, v, u] = roughness if within[band, j // _WINDOW, i // _WINDOW] < INFINITY else none
    outer[band, v, u] = roughness if _is_beyond(lattice.values[band, j, i], span, band) else none


@device
def _is_white(values: Array, j: int, i: int, span: Span) -> bool:
    """Cloud and snow lie beyond the upper fence of all visible bands. Bare soil and roofs seldom do."""
    is_white = True
    for band in range(min(values.shape[0], _VISIBLE)):
        value = values[band, j, i]
        is_white &= span.high[band] == INFINITY or (value > span.high[band] and _is_beyond(value, span, band))
    return is_white


@kernel(uses_float64=True)
def _sort_white(band: int, v: int, u: int, values: Array, span: Span, others: Array, white: Array) -> None:
    value = values[band, 2 * v, 2 * u]
    none = float64(INFINITY)
    others[band, v, u], white[band, v, u] = (none, value) if _is_white(values, 2 * v, 2 * u, span) else (value, none)


@device
def _stands_apart(span: Span, brightest: Span) -> bool:
    """Whether the white points outshine all others, as the white parts of land beside a wide sea do not."""
    found = True
    for band in range(brightest.low.shape[0]):
        gap = brightest.high[band] - brightest.low[band]
        found &= span.high[band] == INFINITY or gap > _GAP * (brightest.low[band] - span.low[band])
    return found


@kernel(uses_float64=True)
def _flag(
    band: int, j: int, i: int, values: Array, kinds: Array, span: Span, rough: Roughness, brightest: Span, out: Array
) -> None:
    """`brightest` spans from the top of what is not white to the median of what is."""
    value = values[band, j, i]
    median = rough.median[band]
    has_edges = rough.most[band] > _EDGES * median + rough.least[band]  # the least allows for rounded values
    is_cloud = value > span.high[band] and _is_white(values, j, i, span) and _stands_apart(span, brightest)
    is_cloud = is_cloud and not _ROUGHER * median < rough.beyond[band] < INFINITY
    is_blank = kinds[band, j, i] == _FLAT_POINT and not span.low[band] <= value <= span.high[band]
    out[band, j, i] = has_edges and value < INFINITY and (is_cloud or is_blank)


@kernel(is_stencil=True)
def _grow(band: int, j: int, i: int, flags: Array, out: Array) -> None:
    found = 0
    for down in _AROUND:
        for across in _AROUND:
            if (0 <= j + down < flags.shape[1]) & (0 <= i + across < flags.shape[2]):
                found |= flags[band, j + down, i + across]
    out[band, j, i] = found


@kernel()
def _agree(j: int, i: int, flags: Array, needed: int, out: Array) -> None:
    count = 0
    for band in range(flags.shape[0]):
        count += flags[band, j, i]
    out[j, i] = count >= needed


def find(backend: Backend, lattice: Lattice) -> tuple[Array, Array]:
    """Flags on the lattice: (bands, rows, cols) by each band's own verdict, and (rows, cols) where several agree."""
    shape = bands, rows, cols = lattice.values.shape

    def thinned(step: int) -> Array:
        return backend.empty((bands, -(-rows // step), -(-cols // step)), np.float64)

    sums = thinned(1)
    inner = thinned(2)
    outer = thinned(2)
    kinds = backend.empty(shape, np.uint8)
    backend.launch(_local_roughness, shape, lattice.roughness, sums)
    backend.launch(_keep_rough, inner.shape, lattice.roughness, sums, inner)
    backend.launch(_classify, shape, lattice, sums, *ranks(backend, inner, 0.6), kinds)
    ends, within = (Span(thinned(_WINDOW), thinned(_WINDOW)) for _ in range(2))
    backend.launch(_window_ends, ends.low.shape, lattice.values, kinds, *ends)
    # Most windows may hold cloud, so begin from the darker ones, and then drop those that the fences give away.
    span = Span(*ranks(backend, ends.low, 0.3), *ranks(backend, ends.high, 0.25))
    for _ in range(3):
        backend.launch(_keep_within, ends.low.shape, ends, span, within)
        span = Span(*ranks(backend, within.low, 0.3), *ranks(backend, within.high, 0.6))
    backend.launch(_sort_roughness, inner.shape, lattice, span, within.high, inner, outer)
    rough = Roughness(*ranks(backend, inner, 0, 0.5, 0.97), *ranks(backend, outer, 0.1))
    flags, grown, agreed = (backend.empty(size, np.uint8) for size in (shape, shape, shape[1:]))
    others = inner[:_VISIBLE]
    white = outer[:_VISIBLE]
    backend.launch(_sort_white, white.shape, lattice.values, span, others, white)
    brightest = Span(*ranks(backend, others, 0.995), *ranks(backend, white, 0.5))
    backend.launch(_flag, shape, lattice.values, kinds, span, rough, brightest, flags)
    backend.launch(_grow, shape, flags, grown)
    backend.launch(_agree, agreed.shape, grown, min(bands, max(2, bands // 4)), agreed)
    return grown, agreed

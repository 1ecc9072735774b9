"""The stretch that puts every kind of data on one scale, and the scene that the methods work on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, float32, float64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.errors import OptionError

SAMPLE_SIZE = 1 << 15  # enough for a 1st percentile to a few hundredths of the range
TAIL = 0.01
# Stretched values are held within this, so that sums of their squares stay finite in float32.
LIMIT = 1e9
# Adding this in float32 and taking it off rounds to 1/64, so one scene in other units has the same planes and ties.
_ROUNDER = 1.5 * 2**17


@dataclass
class Scene:
    """Stretched pixels on a device."""

    backend: Backend
    planes: Array  # (bands, rows, cols) float32, 0 where not valid
    valid: Array  # (rows, cols) uint8
    n_valid: int
    bands: tuple[int, ...]  # the band of the input, from 0, behind each plane
    rgb: tuple[int, ...] = ()  # the input's red, green and blue bands, where it names them
    stretched: bool = True
    known: dict[str, Any] = field(default_factory=dict)  # see `statistic`

    @property
    def shape(self) -> tuple[int, int]:
        return self.valid.shape

    def release(self) -> None:
        """Free the planes, once a graph holds all that the rest of the run needs."""
        self.planes = None

    def statistic(self, name: str, compute: Callable[[], Any]) -> Any:
        """A host value that steers a method. A tile arrives knowing the whole scene's, and does not compute its own."""
        if name not in self.known:
            self.known[name] = compute()
        return self.known[name]

    def quantile(self, name: str, plane: Array, share: float) -> float:
        """As a statistic, a quantile of a (rows, cols) plane over the valid pixels."""
        planes, step = plane.reshape(1, *plane.shape), sample_step(self.n_valid)
        return self.statistic(name, lambda: quantiles(self.backend, planes, self.valid, [share], step).item())


class Stretch(NamedTuple):
    """plane = (values[band] - low) * gain, for each band that is kept. Host arrays."""

    bands: Any
    low: Any
    gain: Any


class BandSummary(NamedTuple):
    """What the stretch needs to know of the valid pixels. Host arrays, one value a band."""

    low: Any
    high: Any
    minimum: Any
    maximum: Any


@kernel(grain=64)
def _count_rows(y: int, valid: Array, counts: Array) -> None:
    count = 0
    for x in range(valid.shape[1]):
        count += valid[y, x]
    counts[y] = count


@kernel(uses_float64=True, grain=16)
def _row_extremes(band: int, y: int, values: Array, valid: Array, lows: Array, highs: Array) -> None:
    low, high = float64(INFINITY), -float64(INFINITY)
    for x in range(valid.shape[1]):
        if valid[y, x]:
            low, high = min(low, float64(values[band, y, x])), max(high, float64(values[band, y, x]))
    lows[band, y], highs[band, y] = low, high


@kernel(uses_float64=True)
def _sample(band: int, y: int, x: int, values: Array, valid: Array, step: int, out: Array) -> None:
    out[band, y, x] = float64(values[band, y * step, x * step]) if valid[y * step, x * step] else float64(INFINITY)


@kernel(uses_float64=True)
def _apply(
    plane: int, y: int, x: int, values: Array, valid: Array, stretch: Stretch, rounder: float, out: Array
) -> None:
    value = float32((float64(values[stretch.bands[plane], y, x]) - stretch.low[plane]) * stretch.gain[plane])
    value = min(max(value, -LIMIT), LIMIT)
    out[plane, y, x] = ((value + rounder) - rounder) if valid[y, x] else 0.0


def count_valid(backend: Backend, valid: Array) -> int:
    counts = backend.empty(len(valid), np.int32)
    backend.launch(_count_rows, len(valid), valid, counts)
    return backend.positions(counts)[1]


def sample_step(n_valid: int) -> int:
    """The spacing of the lattice on which quantiles are taken. It is odd, to miss no phase of a 2-pixel pattern."""
    return max(1, math.isqrt(n_valid // SAMPLE_SIZE) - 1) | 1


def extremes(backend: Backend, values: Array, valid: Array) -> tuple[Any, Any]:
    """Each band's minimum and maximum over the valid pixels."""
    lows, highs = (backend.empty(values.shape[:2], np.float64) for _ in range(2))
    backend.launch(_row_extremes, lows.shape, values, valid, lows, highs)
    return backend.to_host(lows).min(axis=1), backend.to_host(highs).max(axis=1)


def quantiles(backend: Backend, values: Array, valid: Array, shares: Sequence[float], step: int) -> Any:
    """(shares, bands) order statistics of the valid pixels on a lattice."""
    count = count_valid(backend, valid[::step, ::step].copy())
    if count == 0:
        return quantiles(backend, values, valid, shares, 1) if step > 1 else np.zeros((len(shares), len(values)))
    sample = backend.empty((len(values), *valid[::step, ::step].shape), np.float64)
    backend.launch(_sample, sample.shape, values, valid, step, sample)
    ordered = backend.sort(sample.reshape(len(values), -1))
    return np.array([backend.to_host(ordered[:, round(share * (count - 1))]) for share in shares])


def summarise(backend: Backend, values: Array, valid: Array, step: int, normalize: str) -> BandSummary:
    low, high = quantiles(backend, values, valid, (TAIL, 1 - TAIL), step)
    if normalize == "robust" and (high > low).all():
        return BandSummary(low, high, low, high)  # the extremes would change nothing, so spare the pass
    return BandSummary(low, high, *extremes(backend, values, valid))


def fit_stretch(summary: BandSummary, normalize: str) -> Stretch:
    """Map each band's 1st and 99th percentiles (its extremes, if those are equal) to 0 and 255.

    Constant bands are left out, so that they do not dilute a mean over bands.
    """
    bands = np.flatnonzero(summary.maximum > summary.minimum).astype(np.int32)
    if len(bands) == 0:
        return Stretch(np.zeros(1, np.int32), np.zeros(1), np.zeros(1))
    low, high, minimum, maximum = (column[bands] for column in summary)
    if normalize == "none":
        if max(-minimum.min(), maximum.max()) > LIMIT:
            raise OptionError(f"values beyond {LIMIT:g} are too large for normalize='none'; use normalize='robust'")
        return Stretch(bands, np.zeros(len(bands)), np.ones(len(bands)))
    low, high = np.where(high > low, low, minimum), np.where(high > low, high, maximum)
    return Stretch(bands, low, 127.5 / np.maximum(high / 2 - low / 2, 1e-300))


def make_scene(
    backend: Backend,
    values: Array,
    valid: Array,
    normalize: str = "robust",
    rgb: tuple[int, ...] = (),
    stretch: Stretch | None = None,
) -> Scene:
    """Upload (bands, rows, cols) values and a bool mask, and stretch them, by their own statistics if none is given."""
    values, valid = backend.to_device(values), backend.to_device(valid).view(np.uint8)
    n_valid = count_valid(backend, valid)
    if stretch is None:
        stretch = fit_stretch(summarise(backend, values, valid, sample_step(n_valid), normalize), normalize)
    rounder = _ROUNDER if normalize == "robust" else 0.0
    planes = backend.empty((len(stretch.bands), *valid.shape), np.float32)
    backend.launch(_apply, planes.shape, values, valid, Stretch(*map(backend.to_device, stretch)), rounder, planes)
    return Scene(backend, planes, valid, n_valid, tuple(stretch.bands.tolist()), rgb, normalize != "none")

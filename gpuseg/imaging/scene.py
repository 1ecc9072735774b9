"""The scene that the methods work on, and its statistics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar, cast

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import atomic_add, column_range, device, float32, float64, int64, kernel, simd_range
from gpuseg.backend.maths import INFINITY, ceil_div
from gpuseg.imaging import lattice
from gpuseg.imaging.band_kinds import BandGroups
from gpuseg.imaging.stretch import LIMIT, OUTERMOST, OUTLIER, Extremes, Overview, Stretch, fit_stretch, span_of

T = TypeVar("T")
SAMPLE_SIZE = 1 << 15  # pixels from which a method's quantiles are taken
NO_PLANES: DeviceArray = np.empty((0, 0, 0), np.float32)
_STRETCHES = 64  # that one thread counts: enough to make its one atomic addition cheap
_VALUES_PER_TEST = 128  # values that are tested at once for a new extreme
# Adding this in float32 and taking it off rounds to 1/64, so one scene in other units has the same planes and ties.
_ROUNDER = 1.5 * 2**17


class Unstretched(NamedTuple):
    """The input's values and their stretch, for a kernel that stretches as it reads."""

    values: DeviceArray  # (bands, rows, cols), in the input's type
    valid: DeviceArray
    bands: DeviceArray  # this and the next two are as in Stretch
    low: DeviceArray
    gain: DeviceArray
    rounder: float  # _ROUNDER, or 0 for no rounding


@dataclass
class Scene:
    """Stretched pixels on a device, with what is known of them."""

    backend: Backend
    planes: DeviceArray  # (bands, rows, cols) float32, 0 where not valid; NO_PLANES if they are not needed
    valid: DeviceArray  # (rows, cols) uint8
    clear: DeviceArray  # `valid` less the outliers, such as cloud and sea; statistics are taken here
    n_valid: int
    bands: tuple[int, ...]  # the band of the input, from 0, behind each plane
    rgb: tuple[int, ...] = ()  # the input's red, green and blue bands, where it names them
    stretched: bool = True
    statistics: dict[str, object] = field(default_factory=dict)  # see `statistic`
    levels: HostArray | None = None  # this and the next two are as in Stretch
    layers: tuple[int, ...] = ()
    groups: BandGroups = BandGroups()
    cues: DeviceArray | None = None  # (cues, rows, cols) uint8, which a graph sums along its edges
    # (2, rows, cols) flags on the right and lower pixel edges that no object crosses.
    boundaries: DeviceArray | None = None
    overview: Overview | None = None  # if this is a whole scene, not a tile
    raw: Unstretched | None = None  # in place of the planes

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns."""
        rows, cols = self.valid.shape
        return rows, cols

    @property
    def span(self) -> float:
        """The usual range of the planes' values."""
        return span_of(self.levels)

    def unstretched(self) -> Unstretched:
        """Return the pixels for a kernel that stretches as it reads. Planes that exist get the identity stretch."""
        if self.raw is not None:
            return self.raw
        count = len(self.planes)
        bands = self.backend.to_device(np.arange(count, dtype=np.int32))
        low = self.backend.to_device(np.zeros(count))
        gain = self.backend.to_device(np.ones(count))
        return Unstretched(self.planes, self.valid, bands, low, gain, 0.0)

    def release(self) -> None:
        """Free the planes, once a graph holds all that the rest of the run needs."""
        self.planes = NO_PLANES
        self.cues = None
        self.raw = None

    def statistic(self, name: str, compute: Callable[[], T]) -> T:
        """Return a host value of the whole scene, which is computed on first use and kept in `statistics`.

        A tile arrives with the whole scene's values there, and so does not compute its own.
        """
        if name not in self.statistics:
            self.statistics[name] = compute()
        return cast(T, self.statistics[name])

    def quantile(self, name: str, plane: DeviceArray, share: float) -> float:
        """Return, as a `statistic`, a quantile of a (rows, cols) plane over the clear pixels."""
        planes = plane.reshape(1, *plane.shape)
        step = sample_step(self.n_valid)
        return self.statistic(name, lambda: float(quantiles(self.backend, planes, self.clear, [share], step).item()))


@device
def _insert_extreme(least: DeviceArray, value: float) -> None:
    """Insert a value into the rising list `least` of the OUTERMOST lowest, if it belongs there."""
    if value < least[OUTERMOST - 1]:
        for k in range(OUTERMOST):
            least[k], value = min(least[k], value), max(least[k], value)


@kernel(grain=1)
def _count(part: int, lanes: int, parts: int, flags: DeviceArray, total: DeviceArray) -> None:
    """Add up every so many stretches of `lanes` flags, so that a GPU's neighbouring threads read neighbouring bytes."""
    count = 0
    for first in range(part * lanes, flags.shape[0], parts * lanes):
        for i in simd_range(first, min(first + lanes, flags.shape[0])):
            count += flags[i]
    atomic_add(total, 0, count)


@kernel(uses_float64=True, grain=1)
def _find_extremes(band: int, part: int, span: int, values: DeviceArray, valid: DeviceArray, out: DeviceArray) -> None:
    """Find the extremes among one `span` of one band's valid values.

    out[0] gets the lowest values in rising order, and out[1] the same for the negated values.
    """
    lows = out[0, band, part]
    highs = out[1, band, part]
    stop = min((part + 1) * span, valid.shape[0])
    for first in range(part * span, stop, _VALUES_PER_TEST):
        low = lows[OUTERMOST - 1]
        high = -highs[OUTERMOST - 1]
        beyond = 0
        for i in simd_range(first, min(first + _VALUES_PER_TEST, stop)):
            beyond += int64(((values[band, i] < low) | (values[band, i] > high)) & (valid[i] != 0))
        for i in range(first, min(first + _VALUES_PER_TEST, stop) if beyond else first):
            if valid[i]:
                _insert_extreme(lows, float64(values[band, i]))
                _insert_extreme(highs, -float64(values[band, i]))


@device
def stretched(value: float, low: float, gain: float, rounder: float, valid: int) -> float:
    """Return one value after the stretch, clipping and rounding, or 0 for nodata."""
    value = min(max(float32((float64(value) - low) * gain), -LIMIT), LIMIT)
    return ((value + rounder) - rounder) if valid else 0.0


@kernel(uses_float64=True, grain=2)
def _apply_stretch(plane: int, y: int, part: int, lanes: int, pixels: Unstretched, out: DeviceArray) -> None:
    """Stretch one part of a row of one plane."""
    values = pixels.values[pixels.bands[plane]]
    low = pixels.low[plane]
    gain = pixels.gain[plane]
    first, last = column_range(part, lanes, out.shape[2])
    for x in simd_range(first, last):
        out[plane, y, x] = stretched(values[y, x], low, gain, pixels.rounder, pixels.valid[y, x])


@kernel()
def _mask_outliers(j: int, i: int, marks: DeviceArray, step: int, clear: DeviceArray) -> None:
    """Unflag in `clear` the pixels of one lattice cell, if its point is an outlier."""
    if marks[j, i] == OUTLIER:
        for y in range(j * step, min((j + 1) * step, clear.shape[0])):
            for x in range(i * step, min((i + 1) * step, clear.shape[1])):
                clear[y, x] = 0


def count_valid(backend: Backend, valid: DeviceArray) -> int:
    """Count the flags of a mask on the device."""
    parts = ceil_div(valid.size, _STRETCHES * backend.lanes)
    total = backend.zeros(1, np.int64)
    backend.launch(_count, parts, backend.lanes, parts, valid.reshape(-1), total)
    return backend.item(total, 0)


def sample_step(n_valid: int) -> int:
    """Return the step of the lattice for quantiles. It is odd, to miss no phase of a 2-pixel pattern."""
    return max(1, math.isqrt(n_valid // SAMPLE_SIZE) - 1) | 1


def extremes(backend: Backend, values: DeviceArray, valid: DeviceArray) -> Extremes:
    """Return each band's lowest and highest valid values."""
    span = min(backend.max_thread_steps // 4, 1 << 18)  # values for each thread
    out = backend.full((2, len(values), ceil_div(valid.size, span), OUTERMOST), INFINITY, np.float64)
    flat = values.reshape(len(values), valid.size), valid.reshape(-1)
    backend.launch(_find_extremes, out.shape[1:3], span, *flat, out)
    return Extremes.among(backend.to_host(out).reshape(2, len(values), -1))


def quantiles(
    backend: Backend, values: DeviceArray, valid: DeviceArray, shares: Sequence[float], step: int
) -> HostArray:
    """Return (shares, bands) quantiles of the valid pixels on a lattice, or of all if the lattice misses them."""
    points = lattice.sample(backend, values, valid, *(range(0, side, step) for side in valid.shape)).values
    result = backend.to_host(lattice.finite_quantiles(backend, points, *shares))
    if np.isinf(result).any():
        return quantiles(backend, values, valid, shares, 1) if step > 1 else np.zeros(result.shape)
    return result


def _overview(
    backend: Backend, values: DeviceArray, valid: DeviceArray, n_valid: int, normalize: str, layers: Sequence[int]
) -> Overview:
    """Sample a lattice, and fit the stretch on it."""
    step = lattice.spacing(valid.size, n_valid, len(values))
    points = lattice.sample(backend, values, valid, *(range(0, side, step) for side in valid.shape))
    return fit_stretch(backend, points, step, lambda: extremes(backend, values, valid), normalize, layers)


def fit_overview(backend: Backend, values: DeviceArray, valid: DeviceArray, layers: Sequence[int] = ()) -> Overview:
    """Fit the stretch of (bands, rows, cols) values and a bool mask, without making the scene."""
    values = backend.to_device(values)
    valid = backend.to_device(valid).view(np.uint8)
    return _overview(backend, values, valid, count_valid(backend, valid), "robust", layers)


def make_scene(
    backend: Backend,
    values: DeviceArray,
    valid: DeviceArray,
    normalize: str = "robust",
    rgb: tuple[int, ...] = (),
    stretch: Stretch | None = None,
    layers: Sequence[int] = (),
    make_planes: bool = True,
) -> Scene:
    """Upload (bands, rows, cols) values and a bool mask, and stretch them, by their own statistics if none is given.

    A method that reads only `Scene.unstretched` can do without the planes.
    """
    host_valid = valid if isinstance(valid, np.ndarray) else None  # counting there spares a launch and a wait
    values = backend.to_device(values)
    valid = backend.to_device(valid).view(np.uint8)
    n_valid = count_valid(backend, valid) if host_valid is None else int(np.count_nonzero(host_valid))
    clear = valid
    overview = None
    is_stretched = normalize != "none"
    if stretch is None:
        overview = _overview(backend, values, valid, n_valid, normalize, layers)
        stretch = overview.stretch
        clear = valid.copy()
        backend.launch(_mask_outliers, overview.marks.shape, overview.marks, overview.step, clear)
    bands, low, gain = map(backend.to_device, (stretch.bands, stretch.low, stretch.gain))
    pixels = Unstretched(values, valid, bands, low, gain, _ROUNDER if is_stretched else 0.0)
    planes = NO_PLANES
    if make_planes:
        planes = backend.empty((len(stretch.bands), *valid.shape), np.float32)
        backend.launch_rows(_apply_stretch, planes.shape, pixels, planes)
    return Scene(
        backend,
        planes,
        valid,
        clear,
        n_valid,
        bands=tuple(stretch.bands.tolist()),
        rgb=rgb,
        stretched=is_stretched,
        levels=stretch.levels,
        layers=stretch.layers,
        groups=stretch.groups,
        overview=overview,
        raw=None if make_planes else pixels,
    )

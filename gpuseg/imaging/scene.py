"""The scene that the methods work on, and its statistics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, abreast, atomic_add, columns, device, float32, float64, int64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging import lattice
from gpuseg.imaging.band_kinds import Alike
from gpuseg.imaging.stretch import INTRUDER, LIMIT, OUTERMOST, Extremes, Overview, Stretch, fit, span_of

SAMPLE_SIZE = 1 << 15
_STRETCHES = 64  # that one thread counts: enough to make its one atomic addition cheap
_GLANCE = 128  # values that are tested at once for a new extreme
# Adding this in float32 and taking it off rounds to 1/64, so one scene in other units has the same planes and ties.
_ROUNDER = 1.5 * 2**17


class Unstretched(NamedTuple):
    """What planes are made of. The three in the middle are as in Stretch."""

    values: Array
    valid: Array
    bands: Array
    low: Array
    gain: Array
    rounder: float


@dataclass
class Scene:
    """Stretched pixels on a device."""

    backend: Backend
    planes: Array  # (bands, rows, cols) float32, 0 where not valid; None if they were not wanted
    valid: Array  # (rows, cols) uint8
    n_valid: int
    bands: tuple[int, ...]  # the band of the input, from 0, behind each plane
    rgb: tuple[int, ...] = ()  # the input's red, green and blue bands, where it names them
    stretched: bool = True
    known: dict[str, Any] = field(default_factory=dict)  # see `statistic`
    levels: Any = None  # as in Stretch
    layers: tuple[int, ...] = ()
    groups: Alike = Alike()
    ordinary: Array = None  # `valid` less cloud, sea and the like: where statistics that steer a method are taken
    cues: Array = None  # (cues, rows, cols) uint8, which a graph sums along its edges
    walls: Array = None  # (2, rows, cols) uint8 flags on each pixel's right and lower side, which no object crosses
    overview: Overview | None = None  # if the scene is the whole
    raw: Unstretched | None = None  # in place of planes that were not wanted

    def __post_init__(self) -> None:
        self.ordinary = self.valid if self.ordinary is None else self.ordinary

    @property
    def shape(self) -> tuple[int, int]:
        return self.valid.shape

    @property
    def span(self) -> float:
        return span_of(self.levels)

    def unstretched(self) -> Unstretched:
        """For a kernel that stretches as it reads. Planes that are made already stay as they are."""
        if self.raw is not None:
            return self.raw
        count = len(self.planes)
        mapping = np.arange(count, dtype=np.int32), np.zeros(count), np.ones(count)
        return Unstretched(self.planes, self.valid, *map(self.backend.to_device, mapping), 0.0)  # type: ignore[call-arg]

    def release(self) -> None:
        """Free the planes, once a graph holds all that the rest of the run needs."""
        self.planes = self.cues = self.raw = None

    def statistic(self, name: str, compute: Callable[[], Any]) -> Any:
        """A host value that steers a method. A tile arrives knowing the whole scene's, and does not compute its own."""
        if name not in self.known:
            self.known[name] = compute()
        return self.known[name]

    def quantile(self, name: str, plane: Array, share: float) -> float:
        """As a statistic, a quantile of a (rows, cols) plane over the ordinary ground."""
        planes = plane.reshape(1, *plane.shape)
        step = sample_step(self.n_valid)
        return self.statistic(name, lambda: quantiles(self.backend, planes, self.ordinary, [share], step).item())


@device
def _rank_among(least: Array, value: float) -> None:
    if value < least[OUTERMOST - 1]:
        for k in range(OUTERMOST):
            least[k], value = min(least[k], value), max(least[k], value)


@kernel(grain=1)
def _count(part: int, lanes: int, parts: int, flags: Array, total: Array) -> None:
    """Add up every so many stretches of `lanes` flags, so that a GPU's neighbouring threads read neighbouring bytes."""
    count = 0
    for first in range(part * lanes, flags.shape[0], parts * lanes):
        for i in abreast(first, min(first + lanes, flags.shape[0])):
            count += flags[i]
    atomic_add(total, 0, count)


@kernel(uses_float64=True, grain=1)
def _find_extremes(band: int, part: int, span: int, values: Array, valid: Array, out: Array) -> None:
    """out[0] holds the lowest values in rising order, and out[1] the same for the negated values."""
    lows = out[0, band, part]
    highs = out[1, band, part]
    stop = min((part + 1) * span, valid.shape[0])
    for first in range(part * span, stop, _GLANCE):
        low = lows[OUTERMOST - 1]
        high = -highs[OUTERMOST - 1]
        beyond = 0
        for i in abreast(first, min(first + _GLANCE, stop)):
            beyond += int64(((values[band, i] < low) | (values[band, i] > high)) & (valid[i] != 0))
        for i in range(first, min(first + _GLANCE, stop) if beyond else first):
            if valid[i]:
                _rank_among(lows, float64(values[band, i]))
                _rank_among(highs, -float64(values[band, i]))


@device
def stretched(value: float, low: float, gain: float, rounder: float, valid: int) -> float:
    value = min(max(float32((float64(value) - low) * gain), -LIMIT), LIMIT)
    return ((value + rounder) - rounder) if valid else 0.0


@kernel(uses_float64=True, grain=2)
def _apply(plane: int, y: int, part: int, lanes: int, pixels: Unstretched, out: Array) -> None:
    values = pixels.values[pixels.bands[plane]]
    low = pixels.low[plane]
    gain = pixels.gain[plane]
    first, last = columns(part, lanes, out.shape[2])
    for x in abreast(first, last):
        out[plane, y, x] = stretched(values[y, x], low, gain, pixels.rounder, pixels.valid[y, x])


@kernel()
def _clear_intruders(j: int, i: int, marks: Array, step: int, ordinary: Array) -> None:
    if marks[j, i] == INTRUDER:
        for y in range(j * step, min((j + 1) * step, ordinary.shape[0])):
            for x in range(i * step, min((i + 1) * step, ordinary.shape[1])):
                ordinary[y, x] = 0


def count_valid(backend: Backend, valid: Array) -> int:
    """Count the flags of a mask on the device."""
    parts = -(-valid.size // (_STRETCHES * backend.lanes))
    total = backend.zeros(1, np.int64)
    backend.launch(_count, parts, backend.lanes, parts, valid.reshape(-1), total)
    return backend.item(total, 0)


def sample_step(n_valid: int) -> int:
    """The spacing of the lattice on which quantiles are taken. It is odd, to miss no phase of a 2-pixel pattern."""
    return max(1, math.isqrt(n_valid // SAMPLE_SIZE) - 1) | 1


def extremes(backend: Backend, values: Array, valid: Array) -> Extremes:
    span = min(backend.longest_walk // 4, 1 << 18)
    out = backend.full((2, len(values), -(-valid.size // span), OUTERMOST), INFINITY, np.float64)
    flat = values.reshape(len(values), valid.size), valid.reshape(-1)
    backend.launch(_find_extremes, out.shape[1:3], span, *flat, out)
    return Extremes.among(backend.to_host(out).reshape(2, len(values), -1))


def quantiles(backend: Backend, values: Array, valid: Array, shares: Sequence[float], step: int) -> Any:
    """(shares, bands) order statistics of the valid pixels on a lattice."""
    points = lattice.take(backend, values, valid, *(range(0, side, step) for side in valid.shape)).values
    found = backend.to_host(lattice.ranks(backend, points, *shares))
    if np.isinf(found).any():
        return quantiles(backend, values, valid, shares, 1) if step > 1 else np.zeros(found.shape)
    return found


def _overview(
    backend: Backend, values: Array, valid: Array, n_valid: int, normalize: str, layers: Sequence[int]
) -> Overview:
    step = lattice.spacing(valid.size, n_valid, len(values))
    points = lattice.take(backend, values, valid, *(range(0, side, step) for side in valid.shape))
    return fit(backend, points, step, lambda: extremes(backend, values, valid), normalize, layers)


def fit_overview(backend: Backend, values: Array, valid: Array, layers: Sequence[int] = ()) -> Overview:
    """Of (bands, rows, cols) values and a bool mask, without making the scene."""
    values = backend.to_device(values)
    valid = backend.to_device(valid).view(np.uint8)
    return _overview(backend, values, valid, count_valid(backend, valid), "robust", layers)


def make_scene(
    backend: Backend,
    values: Array,
    valid: Array,
    normalize: str = "robust",
    rgb: tuple[int, ...] = (),
    stretch: Stretch | None = None,
    layers: Sequence[int] = (),
    make_planes: bool = True,
) -> Scene:
    """Upload (bands, rows, cols) values and a bool mask, and stretch them, by their own statistics if none is given.

    A method that reads only `Scene.unstretched` can do without the planes.
    """
    on_host = valid if isinstance(valid, np.ndarray) else None  # counting there spares a launch and a wait
    values = backend.to_device(values)
    valid = backend.to_device(valid).view(np.uint8)
    n_valid = count_valid(backend, valid) if on_host is None else int(np.count_nonzero(on_host))
    ordinary = valid
    overview = None
    is_stretched = normalize != "none"
    if stretch is None:
        overview = _overview(backend, values, valid, n_valid, normalize, layers)
        stretch = overview.stretch
        ordinary = valid.copy()
        backend.launch(_clear_intruders, overview.marks.shape, overview.marks, overview.step, ordinary)
    pixels = Unstretched(values, valid, *map(backend.to_device, stretch[:3]), _ROUNDER * is_stretched)  # type: ignore[call-arg]
    planes = None
    if make_planes:
        shape = (len(stretch.bands), *valid.shape)
        planes = backend.empty(shape, np.float32)
        backend.launch_rows(_apply, shape, pixels, planes)
    about = {
        "levels": stretch.levels,
        "layers": stretch.layers,
        "groups": stretch.groups,
        "ordinary": ordinary,
        "overview": overview,
        "raw": None if make_planes else pixels,
    }
    return Scene(backend, planes, valid, n_valid, tuple(stretch.bands.tolist()), rgb, is_stretched, **about)

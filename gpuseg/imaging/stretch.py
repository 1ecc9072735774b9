"""The stretch that puts every kind of data on one scale."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import float64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.errors import OptionError
from gpuseg.imaging import outliers
from gpuseg.imaging.band_kinds import MANY_BANDS, BandGroups, find_layers, group_bands
from gpuseg.imaging.lattice import Lattice, finite_quantiles

LEVELS = 0.01, 0.5, 0.99  # the quantiles that describe a band; the outer two map to 0 and 255
# Stretched values are held within this, so that sums of their squares stay finite in float32.
LIMIT = 1e9
# The marks of lattice points. Nodata has 0.
CLEAR = 1
OUTLIER = 2
OUTERMOST = 4  # a value that fewer pixels reach may be a fault of the sensor
_SIGNS: HostArray = np.array([[1], [-1]])  # undoes the negation of the highest values
_NEAR = 0.05  # an outermost value within this share of the others' range is trusted


class Stretch(NamedTuple):
    """The linear stretch plane = (values[band] - low) * gain, for each band that is kept."""

    bands: HostArray
    low: HostArray
    gain: HostArray
    levels: HostArray | None = None  # (LEVELS, planes): those quantiles of each plane, over the clear pixels
    layers: tuple[int, ...] = ()  # the planes that are heights, indices or the like
    groups: BandGroups = BandGroups()  # if there are many planes


def span_of(levels: HostArray | None) -> float:
    """Return the usual range of the planes' values, as an RMS over them.

    After a stretch it is the papers' 255.
    """
    return 255.0 if levels is None else float(np.float32(np.sqrt(np.mean(np.ptp(levels, axis=0) ** 2))))


class Extremes(NamedTuple):
    """Each band's lowest values, and the negatives of its highest, in rising order: (2, bands, OUTERMOST)."""

    ranked: HostArray

    @classmethod
    def among(cls, *candidates: HostArray) -> "Extremes":
        """Return the extremes among (2, bands, n) arrays of candidates."""
        return cls(np.sort(np.concatenate(candidates, axis=2))[..., :OUTERMOST])

    @property
    def exact(self) -> HostArray:
        """The (2, bands) minima and maxima."""
        ends: HostArray = self.ranked[..., 0] * _SIGNS
        return ends

    @property
    def robust(self) -> HostArray:
        """The minima and maxima less a few pixels far beyond all others, unless no band varies without those."""
        inner = self.ranked[..., -1:]
        spans = -inner.sum(axis=0)
        if not (spans > 0).any():
            return self.exact
        near_enough = np.where(self.ranked >= inner - _NEAR * spans, self.ranked, inner)
        ends: HostArray = near_enough.min(axis=2) * _SIGNS
        return ends


class Overview(NamedTuple):
    """What a lattice of the whole scene shows."""

    stretch: Stretch
    step: int
    marks: DeviceArray  # (rows, cols) uint8 on the lattice: CLEAR, OUTLIER, or 0 for nodata


@kernel(uses_float64=True)
def _mark(j: int, i: int, values: DeviceArray, flags: DeviceArray) -> None:
    """Replace one point's outlier flag by its mark."""
    flags[j, i] = OUTLIER if flags[j, i] else CLEAR if values[0, j, i] < INFINITY else 0


@kernel(uses_float64=True)
def _hide(
    band: int, j: int, i: int, values: DeviceArray, own: DeviceArray, agreed: DeviceArray, out: DeviceArray
) -> None:
    """Copy one lattice value, or make it infinite if its `own` band or the `agreed` bands flag it as an outlier."""
    out[band, j, i] = float64(INFINITY) if own[band, j, i] | agreed[j, i] else values[band, j, i]


def _levels(backend: Backend, keys: DeviceArray) -> HostArray:
    """Return the (LEVELS, bands) quantiles of the finite keys."""
    return backend.to_host(finite_quantiles(backend, keys, *LEVELS))


def _clear_levels(
    backend: Backend, lattice: Lattice, levels: HostArray, is_layer: HostArray
) -> tuple[HostArray, DeviceArray | None]:
    """Return the levels over the clear points, and the outlier mask, which is None if no band could use it."""
    by_band, agreed = outliers.find(backend, lattice)
    keys = backend.empty(lattice.values.shape, np.float64)
    backend.launch(_hide, keys.shape, lattice.values, by_band, agreed, keys)
    clear_levels = _levels(backend, keys)
    # Cloud does not reach a height, and an index is bounded, so a layer keeps the levels of all its points.
    is_usable = (clear_levels[2] > clear_levels[0]) & ~is_layer
    return np.where(is_usable, clear_levels, levels), agreed if is_usable.any() else None


def _groups_of(
    backend: Backend, lattice: Lattice, marks: DeviceArray, bands: HostArray, levels: HostArray
) -> BandGroups:
    """Group many bands by their values at the clear points of about 64 x 64."""
    thinned = slice(None, None, 1 + math.isqrt(marks.size) // 64)
    points = backend.to_host(lattice.values[:, thinned, thinned])
    is_clear = backend.to_host(marks[thinned, thinned]) == CLEAR
    return group_bands(points[bands][:, is_clear], levels[0], levels[2])


def fit_stretch(
    backend: Backend,
    lattice: Lattice,
    step: int,
    extremes: Callable[[], Extremes],
    normalize: str,
    known_layers: Sequence[int],
) -> Overview:
    """Fit the stretch that maps each band's 1st and 99th percentiles over the clear points to 0 and 255.

    Where those are equal, the band's robust extremes are used. Constant bands are left out, so that they do not dilute
    a mean over bands.
    """
    levels = _levels(backend, lattice.values)
    marks = backend.zeros(lattice.values.shape[1:], np.uint8)
    is_layer = find_layers(backend, lattice.values, levels[0], levels[2], known_layers)
    if marks.size >= outliers.MIN_POINTS:
        levels, outlier_mask = _clear_levels(backend, lattice, levels, is_layer)
        if outlier_mask is not None and normalize != "none":
            marks = outlier_mask
    backend.launch(_mark, marks.shape, lattice.values, marks)

    low, middle, high = levels
    if normalize == "none" or not (high > low).all():
        ends = extremes()
        least, most = ends.robust
        fallback = [least, np.where(middle < np.inf, middle, least), most]
        low, middle, high = np.where(high > low, levels, fallback)
    bands = np.flatnonzero(high > low).astype(np.int32)
    if len(bands) == 0:
        return Overview(Stretch(np.zeros(1, np.int32), np.zeros(1), np.zeros(1)), step, marks)
    levels = np.array([low, middle, high])[:, bands]
    groups = _groups_of(backend, lattice, marks, bands, levels) if len(bands) > MANY_BANDS else BandGroups()

    # Values are halved before they are subtracted, so that the widest range of float64 does not overflow.
    if normalize != "none":
        low = levels[0]
        gain = 127.5 / np.maximum(levels[2] / 2 - levels[0] / 2, 1e-300)
    elif np.abs(ends.exact[:, bands]).max() > LIMIT:
        raise OptionError(f"values beyond {LIMIT:g} are too large for normalize='none'; use normalize='robust'")
    else:
        low = np.zeros(len(bands))
        gain = np.ones(len(bands))
    stretched_levels = (levels / 2 - low / 2) * gain * 2
    layers = tuple(np.flatnonzero(is_layer[bands]).tolist())
    return Overview(Stretch(bands, low, gain, stretched_levels, layers, groups), step, marks)

"""The stretch that puts every kind of data on one scale."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, float64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.errors import OptionError
from gpuseg.imaging import intruders
from gpuseg.imaging.band_kinds import MANY_BANDS, Alike, alike_groups, find_layers
from gpuseg.imaging.lattice import Lattice, ranks

LEVELS = 0.01, 0.5, 0.99
# Stretched values are held within this, so that sums of their squares stay finite in float32.
LIMIT = 1e9
ORDINARY = 1
INTRUDER = 2
OUTERMOST = 4  # a value that fewer pixels reach may be a fault of the sensor
_NEAR = 0.05  # unless it lies within this share of the others' range


class Stretch(NamedTuple):
    """plane = (values[band] - low) * gain, for each band that is kept. Host arrays."""

    bands: Any
    low: Any
    gain: Any
    levels: Any = None  # (LEVELS, planes): those quantiles of each plane, on ordinary ground
    layers: tuple[int, ...] = ()  # the planes that are heights, indices or the like
    groups: Alike = Alike()  # if there are many planes


def span_of(levels: Any) -> float:
    """The usual range of the planes' values, as an RMS over them: the 255 of the papers' 8-bit data, if stretched."""
    return 255.0 if levels is None else float(np.float32(np.sqrt(np.mean(np.ptp(levels, axis=0) ** 2))))


class Extremes(NamedTuple):
    """(2, bands, OUTERMOST) on the host: each band's lowest values, and the negatives of its highest, rising."""

    ranked: Any

    @classmethod
    def among(cls, *candidates: Any) -> "Extremes":
        return cls(np.sort(np.concatenate(candidates, axis=2))[..., :OUTERMOST])

    @property
    def exact(self) -> Any:
        """(2, bands): the minima and the maxima."""
        return self.ranked[..., 0] * [[1], [-1]]

    @property
    def firm(self) -> Any:
        """The same less a few pixels that lie far beyond all others, unless no band varies without them."""
        inner = self.ranked[..., -1:]
        spans = -inner.sum(axis=0)
        if not (spans > 0).any():
            return self.exact
        return np.where(self.ranked >= inner - _NEAR * spans, self.ranked, inner).min(axis=2) * [[1], [-1]]


class Overview(NamedTuple):
    """What a lattice of the whole scene shows."""

    stretch: Stretch
    step: int
    marks: Array  # (rows, cols) uint8 on the lattice: ORDINARY, INTRUDER, or 0 for nodata


@kernel(uses_float64=True)
def _mark(j: int, i: int, values: Array, flags: Array) -> None:
    flags[j, i] = INTRUDER if flags[j, i] else ORDINARY if values[0, j, i] < INFINITY else 0


@kernel(uses_float64=True)
def _hide(band: int, j: int, i: int, values: Array, own: Array, agreed: Array, out: Array) -> None:
    out[band, j, i] = float64(INFINITY) if own[band, j, i] | agreed[j, i] else values[band, j, i]


def _levels(backend: Backend, keys: Array) -> Any:
    return backend.to_host(ranks(backend, keys, *LEVELS))


def fit(
    backend: Backend,
    lattice: Lattice,
    step: int,
    extremes: Callable[[], Extremes],
    normalize: str,
    named: Sequence[int],
) -> Overview:
    """Map each band's 1st and 99th percentiles on ordinary ground (its firm extremes, if those are equal) to 0 and 255.

    Constant bands are left out, so that they do not dilute a mean over bands. `named` are known to be layers.
    """
    levels = _levels(backend, lattice.values)
    agreed = backend.zeros(lattice.values.shape[1:], np.uint8)
    layers = find_layers(backend, lattice.values, levels[0], levels[2], named)
    if agreed.size >= intruders.FEWEST_POINTS:
        (own, found) = intruders.find(backend, lattice)
        keys = backend.empty(lattice.values.shape, np.float64)
        backend.launch(_hide, keys.shape, lattice.values, own, found, keys)
        ordinary = _levels(backend, keys)
        usable = (ordinary[2] > ordinary[0]) & ~layers  # cloud does not reach a height, and an index is bounded
        levels = np.where(usable, ordinary, levels)
        agreed = found if usable.any() and normalize != "none" else agreed
    backend.launch(_mark, agreed.shape, lattice.values, agreed)
    low, middle, high = levels
    if normalize == "none" or not (high > low).all():
        ends = extremes()
        least, most = ends.firm
        low, middle, high = np.where(high > low, levels, [least, np.where(middle < np.inf, middle, least), most])
    bands = np.flatnonzero(high > low).astype(np.int32)
    if len(bands) == 0:
        return Overview(Stretch(np.zeros(1, np.int32), np.zeros(1), np.zeros(1)), step, agreed)
    levels = np.array([low, middle, high])[:, bands]
    groups = Alike()
    if len(bands) > MANY_BANDS:
        every = slice(None, None, 1 + math.isqrt(agreed.size) // 64)
        points = backend.to_host(lattice.values[:, every, every])
        marks = backend.to_host(agreed[every, every])
        groups = alike_groups(points[bands][:, marks == ORDINARY], levels[0], levels[2])
    if normalize != "none":
        low = levels[0]
        gain = 127.5 / np.maximum(levels[2] / 2 - levels[0] / 2, 1e-300)
    elif np.abs(ends.exact[:, bands]).max() > LIMIT:
        raise OptionError(f"values beyond {LIMIT:g} are too large for normalize='none'; use normalize='robust'")
    else:
        low = np.zeros(len(bands))
        gain = np.ones(len(bands))
    levels = (levels / 2 - low / 2) * gain * 2
    return Overview(
        Stretch(bands, low, gain, levels, tuple(np.flatnonzero(layers[bands]).tolist()), groups), step, agreed
    )

"""A scene's pixels on a sparse lattice, from which its statistics are taken, and their order statistics."""

import math
from typing import NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, float64, int64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.band_kinds import MANY_BANDS

REACH = 2  # pixels to the neighbours that give the roughness; at 1, a band that was enlarged twice would seem flat
_POINTS = 1 << 14  # enough for a 1st percentile to a few hundredths of the range
_MOST_THINNING = 4
_MOST_SHARES = 3  # always this many are passed, so that one compiled kernel serves


class Lattice(NamedTuple):
    """(bands, rows, cols) float64, infinite where there is no value. Those of tiles can be set side by side."""

    values: Array
    roughness: Array  # how far the pixel differs from one on its right, plus the same for one below


def spacing(pixels: int, n_valid: int, bands: int) -> int:
    """It is odd, to miss no phase of a 2-pixel pattern, and closer only if nodata would leave few points."""
    points = _POINTS if bands <= MANY_BANDS else _POINTS // 4  # the errors of many bands average out
    wide, close = (max(1, math.isqrt(count // points)) | 1 for count in (pixels, n_valid))
    return wide if 2 * close > wide else max(close, wide // _MOST_THINNING | 1)


@kernel(uses_float64=True)
def _take(band: int, j: int, i: int, values: Array, valid: Array, step: int, top: int, left: int, out: Lattice) -> None:
    y, x = top + j * step, left + i * step
    value = roughness = float64(INFINITY)
    if valid[y, x]:
        value = float64(values[band, y, x])
        if y + REACH < valid.shape[0] and x + REACH < valid.shape[1] and valid[y + REACH, x] & valid[y, x + REACH]:
            right = float64(values[band, y, x + REACH])
            below = float64(values[band, y + REACH, x])
            roughness = abs(right - value) + abs(below - value)
    out.values[band, j, i] = value
    out.roughness[band, j, i] = roughness


def take(backend: Backend, values: Array, valid: Array, rows: range, cols: range) -> Lattice:
    """The points on these rows and columns, which have one step."""
    shape = len(values), len(rows), len(cols)
    out = Lattice(backend.empty(shape, np.float64), backend.empty(shape, np.float64))
    backend.launch(_take, shape, values, valid, rows.step, rows.start, cols.start, out)
    return out


@kernel(uses_float64=True)
def _rank(k: int, band: int, ordered: Array, shares: tuple[float, ...], out: Array) -> None:
    count = 0
    beyond = ordered.shape[1]
    while count < beyond:
        middle = (count + beyond) // 2
        count, beyond = (middle + 1, beyond) if ordered[band, middle] < INFINITY else (count, middle)
    out[k, band] = ordered[band, int64(shares[k] * float64(max(count - 1, 0)) + 0.5)]


def ranks(backend: Backend, keys: Array, *shares: float) -> Array:
    """(shares, bands) quantiles of the finite keys, or infinity where a band has none. On the device."""
    ordered = backend.sort(keys.reshape(len(keys), -1))
    out = backend.empty((len(shares), len(keys)), np.float64)
    backend.launch(_rank, out.shape, ordered, tuple(map(float, shares * _MOST_SHARES))[:_MOST_SHARES], out)
    return out

"""A scene's pixels on a sparse lattice, from which its statistics are taken, and their order statistics."""

import math
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import float64, int64, kernel
from gpuseg.backend.maths import INFINITY
from gpuseg.imaging.band_kinds import MANY_BANDS

REACH = 2  # pixels to the neighbours that give the roughness; at 1, a band that was enlarged twice would seem flat
_POINTS = 1 << 14  # enough for a 1st percentile to a few hundredths of the range
_MAX_REFINEMENT = 4  # nodata makes the lattice at most this many times finer, which bounds its memory
_MAX_QUANTILES = 3  # always this many are passed, so that one compiled kernel serves


class Lattice(NamedTuple):
    """A scene's sample points, as (bands, rows, cols) float64 that is infinite where there is no value.

    The lattices of tiles can be set side by side.
    """

    values: DeviceArray
    roughness: DeviceArray  # how far the pixel differs from one on its right, plus the same for one below


def spacing(pixels: int, n_valid: int, bands: int) -> int:
    """Return the lattice's step in pixels.

    It is odd, to miss no phase of a 2-pixel pattern. It is smaller only if nodata would leave few points.
    """
    points = _POINTS if bands <= MANY_BANDS else _POINTS // 4  # the errors of many bands average out
    whole_step = max(1, math.isqrt(pixels // points)) | 1
    valid_step = max(1, math.isqrt(n_valid // points)) | 1
    if 2 * valid_step > whole_step:
        return whole_step
    return max(valid_step, (whole_step // _MAX_REFINEMENT) | 1)


@kernel(uses_float64=True)
def _sample(
    band: int, j: int, i: int, values: DeviceArray, valid: DeviceArray, step: int, top: int, left: int, out: Lattice
) -> None:
    """Write the value and the roughness of one lattice point, whose first lies at (top, left)."""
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


def sample(backend: Backend, values: DeviceArray, valid: DeviceArray, rows: range, cols: range) -> Lattice:
    """Sample the points on these rows and columns, which must have the same step."""
    shape = len(values), len(rows), len(cols)
    out = Lattice(backend.empty(shape, np.float64), backend.empty(shape, np.float64))
    backend.launch(_sample, shape, values, valid, rows.step, rows.start, cols.start, out)
    return out


@kernel(uses_float64=True)
def _pick_quantile(k: int, band: int, ordered: DeviceArray, shares: tuple[float, ...], out: DeviceArray) -> None:
    """Write the k-th quantile of one band's sorted values, after counting the finite ones by bisection."""
    count = 0
    beyond = ordered.shape[1]
    while count < beyond:
        middle = (count + beyond) // 2
        if ordered[band, middle] < INFINITY:
            count = middle + 1
        else:
            beyond = middle
    out[k, band] = ordered[band, int64(shares[k] * float64(max(count - 1, 0)) + 0.5)]


def finite_quantiles(backend: Backend, keys: DeviceArray, *shares: float) -> DeviceArray:
    """Return (shares, bands) quantiles of each band's finite keys, or infinity where a band has none."""
    ordered = backend.sort(keys.reshape(len(keys), -1))
    out = backend.empty((len(shares), len(keys)), np.float64)
    padded_shares = tuple(map(float, shares * _MAX_QUANTILES))[:_MAX_QUANTILES]
    backend.launch(_pick_quantile, out.shape, ordered, padded_shares, out)
    return out

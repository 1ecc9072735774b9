"""The ringing that lossy compression leaves in a black or white collar, where pixels miss the nodata value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from gpuseg.arrays import HostArray

if TYPE_CHECKING:
    from rasterio.io import DatasetReader


_BLOCK = 16  # pixels; ringing stays within a JPEG's block
_SOLID = 8  # a square of this side that is wholly fill is collar, not shadow or glare
# The most grey levels by which ringing differs from the fill: in one pixel, and on average over 3 x 3.
_RIPPLE = 64
_MEAN_RIPPLE = 14
MARGIN = _BLOCK + _SOLID + 4  # how far around a window the answer looks
_LOSSY = "JPEG", "WEBP", "JP2", "ECW", "MRSID", "JXL"


def fill_that_rings(dataset: DatasetReader, nodata: Sequence[float] | None) -> int | None:
    """Return 0 or 255 if that means no data in an 8-bit file that was compressed with loss, and else None."""
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    codec = f"{dataset.driver} {structure.get('COMPRESSION', '')}".upper()
    is_reversible = "LOSSLESS" in structure.get("COMPRESSION_REVERSIBILITY", "")
    is_lossy = any(name in codec for name in _LOSSY) and not is_reversible
    fills = {0, 255} & set([dataset.nodata] if nodata is None else nodata)
    return int(min(fills)) if fills and is_lossy and set(dataset.dtypes) == {"uint8"} else None


def collar(values: HostArray, fill: int) -> HostArray:
    """Flag the solid fill of a picture, and the ripples that are connected to it."""
    from scipy import ndimage

    def total(plane: HostArray, side: int) -> HostArray:
        rows = ndimage.correlate1d(plane.astype(np.int16), np.ones(side), 0, mode="nearest")
        return cast(HostArray, ndimage.correlate1d(rows, np.ones(side), 1, mode="nearest"))

    ripple = values if fill == 0 else 255 - values
    highest = ripple.max(axis=0)
    if highest.all():  # no pixel is fill
        return np.zeros(highest.shape, bool)
    solid = ndimage.maximum_filter(highest, _SOLID, mode="nearest") == 0
    if not solid.any():
        return np.zeros(highest.shape, bool)
    faint = (highest <= _RIPPLE) & (total(ripple.min(axis=0), 3) <= 9 * _MEAN_RIPPLE)
    is_collar = ndimage.binary_dilation(solid, np.ones((3, 3)), _BLOCK + _SOLID // 2, faint)
    is_mostly_surrounded = total(is_collar, 5) > 5 * 5 // 2
    is_adjacent_ripple = (total(is_collar, 3) > 0) & (highest <= _RIPPLE)
    return cast(HostArray, is_collar | is_mostly_surrounded | is_adjacent_ripple)

"""The ringing that lossy compression leaves in a black or white collar, where pixels miss the nodata value."""

from typing import Any

import numpy as np

_BLOCK = 16  # pixels; ringing stays within a JPEG's block
_SOLID = 8  # a square of this side that is wholly fill is collar, not shadow or glare
_RIPPLE = 64
_MEAN_RIPPLE = 14  # grey levels from the fill, in one pixel and over 3 x 3
MARGIN = _BLOCK + _SOLID + 4  # how far around a window the answer looks
_LOSSY = "JPEG", "WEBP", "JP2", "ECW", "MRSID", "JXL"


def fill_that_rings(dataset: Any, nodata: Any) -> int | None:
    """0 or 255, if that means no data in an 8-bit file that was compressed with loss."""
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    codec = f"{dataset.driver} {structure.get('COMPRESSION', '')}".upper()
    is_lossy = any(name in codec for name in _LOSSY) and "LOSSLESS" not in structure.get(
        "COMPRESSION_REVERSIBILITY", ""
    )
    fills = {0, 255} & set([dataset.nodata] if nodata is None else nodata)
    return int(min(fills)) if fills and is_lossy and set(dataset.dtypes) == {"uint8"} else None


def collar(values: Any, fill: int) -> Any:
    """Flags on solid fill and on the ripples that hang together with it."""
    from scipy import ndimage

    def total(plane: Any, side: int) -> Any:
        rows = ndimage.correlate1d(plane.astype(np.int16), np.ones(side), 0, mode="nearest")
        return ndimage.correlate1d(rows, np.ones(side), 1, mode="nearest")

    ripple = values if fill == 0 else 255 - values
    highest = ripple.max(axis=0)
    if highest.all() or not (solid := ndimage.maximum_filter(highest, _SOLID, mode="nearest") == 0).any():
        return np.zeros(highest.shape, bool)
    faint = (highest <= _RIPPLE) & (total(ripple.min(axis=0), 3) <= 9 * _MEAN_RIPPLE)
    found = ndimage.binary_dilation(solid, np.ones((3, 3)), _BLOCK + _SOLID // 2, faint)
    return found | (total(found, 5) > 12) | ((total(found, 3) > 0) & (highest <= _RIPPLE))

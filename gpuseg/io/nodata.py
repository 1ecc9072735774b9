"""Finding the values that stand for no data."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import and_, or_
from typing import Any

import numpy as np

from gpuseg.backend.cpu import is_device_array
from gpuseg.backend.kernels import Array


def _missing(values: Array, nodata: float | None, ends: Any) -> Array | None:
    """Where one band has no data. This serves CuPy arrays too. `ends` are its least and greatest value, if known."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            value = values.dtype.type(np.nan if nodata is None else nodata)
        is_huge = np.isfinite(value) and abs(value) > 1e30  # such tags are often rounded in text
        if ends is not None and np.isfinite(ends).all() and not (is_huge or ends[0] <= value <= ends[1]):
            return None
        missing = ~(abs(values) < np.inf if is_device_array(values) else np.isfinite(values))
        if is_huge:
            return missing | (values >= value * 0.999 if value > 0 else values <= value * 0.999)
        return missing | (values == value) if np.isfinite(value) else missing
    limits = np.iinfo(values.dtype)
    if nodata is None or not limits.min <= nodata <= limits.max or nodata != int(nodata):
        return None
    return values == int(nodata)


def _shared(gaps: Iterable[Array | None]) -> list[Array | None]:
    """Most bands lack the same pixels as the one before, and then share its flags, which saves a byte a value."""
    found: list[Array | None] = []
    for gap in gaps:
        is_same = found and isinstance(gap, np.ndarray) and found[-1] is not None and np.array_equal(gap, found[-1])
        found.append(found[-1] if is_same else gap)
    return found


def missing_in(block: Array, nodata: Sequence[float | None], ends: Sequence[Any]) -> list[Array | None]:
    """For each band of one layer, with its nodata value and its `float_ends`, where it has no data, if anywhere."""
    gaps = _shared(map(_missing, block, nodata, ends))
    if len(gaps) > 1 and block.dtype == np.uint8 and set(nodata) in ({0}, {255}):
        # In 8-bit imagery a lone 0 or 255 is shadow or glare, so all bands must agree.
        return [reduce(and_, gaps)] * len(gaps)  # type: ignore[type-var]
    return gaps


def float_ends(block: Array) -> list[Any]:
    """Each band's least and greatest value, for floats on the host. They show any NaN sooner than flags would."""
    is_wanted = block.dtype.kind == "f" and block.size and not is_device_array(block)
    return [extremes(plane) if is_wanted else None for plane in block]


def either(*flags: Array | None) -> Array | None:
    given = list({id(flag): flag for flag in flags if flag is not None}.values())
    return reduce(or_, given) if given else None


def extremes(plane: Any, where: Any = True) -> tuple[float, float]:
    """Of the pixels where `where` holds. Looking only there is slow, so first see whether it matters."""
    if where is True:
        return plane.min(), plane.max()
    ends = plane.argmin(), plane.argmax()
    if where.flat[list(ends)].all():
        return plane.flat[ends[0]], plane.flat[ends[1]]
    kept = plane[where]
    return (kept.min(), kept.max()) if len(kept) else (0, 0)

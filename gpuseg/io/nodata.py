"""Finding the values that stand for no data."""

from collections.abc import Hashable, Iterable, Sequence
from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuseg.backend.cpu import is_device_array
from gpuseg.backend.kernels import Array

Flags = NDArray[np.bool_]  # (rows, cols)
Ends = tuple[float, float] | None  # a band's least and greatest value, if they are known
_MOST_PICTURE_BANDS = 4  # red, green, blue and near infrared


class NodataRule(NamedTuple):
    """What the user's options say of nodata. Each file or array applies it to its own pixels."""

    values: tuple[float, ...] | None = None  # in place of each band's own value
    is_series: bool = False  # whether bands may be dates, each with its own gaps
    is_one_file: bool = True  # whether one file or array holds all the bands

    def is_one_picture(self, bands: int) -> bool:
        """Whether a file's bands, which state no dates, are taken to be of one date."""
        return not self.is_series or (not self.is_one_file and bands <= _MOST_PICTURE_BANDS)


class Block(NamedTuple):
    """The pixels of some bands in a window, on the host or on the GPU that holds them."""

    values: Array  # (bands, rows, cols)
    missing: list[Flags | None]  # where each band has no data, if anywhere
    ends: list[Ends]  # see `float_ends`


def _missing(values: Array, nodata: float | None, ends: Ends) -> Array | None:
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
    if nodata == float(limits.max):  # as a float, the greatest 64-bit integer is rounded up
        return values == limits.max
    if nodata is None or not limits.min <= nodata <= limits.max or nodata != int(nodata):
        return None
    return values == int(nodata)


def shared(gaps: Iterable[Array | None]) -> list[Array | None]:
    """Most bands lack the same pixels as the one before, and then share its flags, which saves a byte a value."""
    found: list[Array | None] = []
    for gap in gaps:
        is_same = found and isinstance(gap, np.ndarray) and found[-1] is not None and np.array_equal(gap, found[-1])
        found.append(found[-1] if is_same else gap)
    return found


def missing_in(
    block: Array, nodata: Sequence[float | None], ends: Sequence[Ends], pictures: Sequence[Hashable]
) -> list[Flags | None]:
    """Return where each band of one layer has no data, if anywhere.

    Each band has its nodata value, its `float_ends`, and a key that it shares with the other bands of its picture.
    In an 8-bit picture a lone 0 or 255 is shadow or glare, so there all bands must have the value.
    """
    gaps = shared(map(_missing, block, nodata, ends))
    if block.dtype != np.uint8 or set(nodata) not in ({0}, {255}):
        return gaps
    members: dict[Hashable, list[Array]] = {}
    for picture, gap in zip(pictures, gaps):
        members.setdefault(picture, []).append(gap)
    agreed = {picture: reduce(and_, own) for picture, own in members.items()}
    return [agreed[picture] for picture in pictures]


def float_ends(block: Array) -> list[Ends]:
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

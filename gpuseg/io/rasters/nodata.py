"""Finding the values that stand for no data."""

from collections.abc import Hashable, Iterable, Sequence
from functools import reduce
from operator import and_, or_
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import DeviceArray, HostArray, is_on_gpu

Flags = NDArray[np.bool_]  # (rows, cols)
Ends = tuple[float, float] | None  # a band's least and greatest value, if they are known
_MAX_PICTURE_BANDS = 4  # red, green, blue and near infrared


class NodataRule(NamedTuple):
    """What the user's options say of nodata. Each file or array applies it to its own pixels."""

    values: tuple[float, ...] | None = None  # in place of each band's own value
    is_series: bool = False  # whether bands may be dates, each with its own gaps
    is_one_file: bool = True  # whether one file or array holds all the bands

    def is_one_picture(self, bands: int) -> bool:
        """Return whether a file's bands, which state no dates, are taken to be of one date."""
        return not self.is_series or (not self.is_one_file and bands <= _MAX_PICTURE_BANDS)


class Block(NamedTuple):
    """The pixels of some bands in a window, on the host or on the GPU that holds them."""

    values: DeviceArray  # (bands, rows, cols)
    missing: list[DeviceArray | None]  # where each band has no data, if anywhere
    ends: list[Ends]  # see `float_ends`


def _missing(values: HostArray, nodata: float | None, ends: Ends) -> DeviceArray | None:
    """Flag where one band has no data, or return None for nowhere. It serves CuPy's arrays too.

    `ends` are the band's least and greatest value, if they are known.
    """
    if values.dtype.kind == "f":
        return _missing_floats(values, nodata, ends)
    limits = np.iinfo(values.dtype)
    if nodata == float(limits.max):  # as a float, the greatest 64-bit integer is rounded up
        return cast(DeviceArray, values == limits.max)
    if nodata is None or not limits.min <= nodata <= limits.max or nodata != int(nodata):
        return None
    return cast(DeviceArray, values == int(nodata))


def _missing_floats(values: HostArray, nodata: float | None, ends: Ends) -> DeviceArray | None:
    """Do what `_missing` does for floats, in which NaN and infinity are always missing."""
    with np.errstate(over="ignore"):
        value = values.dtype.type(np.nan if nodata is None else nodata)
    is_huge = np.isfinite(value) and abs(value) > 1e30
    if ends is not None and np.isfinite(ends).all() and not (is_huge or ends[0] <= value <= ends[1]):
        return None
    missing: HostArray = ~(abs(values) < np.inf if is_on_gpu(values) else np.isfinite(values))
    if is_huge:  # such tags are often rounded in text
        missing |= values >= value * 0.999 if value > 0 else values <= value * 0.999
    elif np.isfinite(value):
        missing |= values == value
    return missing


def shared(gaps: Iterable[DeviceArray | None]) -> list[DeviceArray | None]:
    """Return the bands' flags, with one array for each run of equal ones. That saves a byte a value."""
    result: list[DeviceArray | None] = []
    for gap in gaps:
        previous = result[-1] if result else None
        is_same = isinstance(gap, np.ndarray) and isinstance(previous, np.ndarray) and np.array_equal(gap, previous)
        result.append(previous if is_same else gap)
    return result


def missing_in(
    block: DeviceArray, nodata: Sequence[float | None], ends: Sequence[Ends], pictures: Sequence[Hashable]
) -> list[DeviceArray | None]:
    """Return where each band of one layer has no data, if anywhere.

    Each band has its nodata value, its `float_ends`, and a key that it shares with the other bands of its picture.
    In an 8-bit picture a lone 0 or 255 is shadow or glare, so there all bands must have the value.
    """
    gaps = shared(map(_missing, block, nodata, ends))
    if block.dtype != np.uint8 or set(nodata) not in ({0}, {255}):
        return gaps
    members: dict[Hashable, list[DeviceArray]] = {}
    for picture, gap in zip(pictures, gaps):
        assert gap is not None
        members.setdefault(picture, []).append(gap)
    agreed = {picture: reduce(and_, own) for picture, own in members.items()}
    return [agreed[picture] for picture in pictures]


def float_ends(block: DeviceArray) -> list[Ends]:
    """Return each band's least and greatest value, for floats on the host.

    They show a NaN sooner than flags do.
    """
    is_wanted = block.dtype.kind == "f" and block.size and not is_on_gpu(block)
    return [extremes(plane) if is_wanted else None for plane in block]


def either(*flags: DeviceArray | None) -> DeviceArray | None:
    """Return the union of some flags, of which any may be None."""
    given = list({id(flag): flag for flag in flags if flag is not None}.values())
    return reduce(or_, given) if given else None


def extremes(plane: HostArray, where: HostArray | None = None) -> tuple[float, float]:
    """Return the least and greatest value of the pixels where `where` holds, or of all.

    Looking only there is slow, so this first sees whether it matters.
    """
    if where is None:
        return plane.min(), plane.max()
    ends = plane.argmin(), plane.argmax()
    if where.flat[list(ends)].all():
        return plane.flat[ends[0]], plane.flat[ends[1]]
    kept = plane[where]
    return (kept.min(), kept.max()) if len(kept) else (0, 0)

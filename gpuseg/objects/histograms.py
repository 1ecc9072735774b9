"""Statistics that need every value of an object: the median, percentiles and the majority."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import OptionError

ALWAYS = "mean", "std", "min", "max"


class Histogram(NamedTuple):
    """How often each object has each value, sorted by object and then by value."""

    owner: HostArray
    value: HostArray
    pixels: HostArray


def checked(stats: object) -> tuple[str, ...]:
    """Return the names in the `stats` option, less those that every table has. Raise OptionError for unknown ones."""
    if isinstance(stats, str):
        given: list[object] = list(stats.split(","))
    else:
        given = list(stats) if isinstance(stats, Iterable) else [stats]
    names = []
    for item in given:
        name = item.strip().lower() if isinstance(item, str) else item
        if not isinstance(name, str) or not (_is_percentile(name) or name in ("median", "majority", *ALWAYS)):
            raise OptionError(f"there is no statistic {name!r}; choose from median, majority, and p0 to p100")
        names.append(name)
    return tuple(dict.fromkeys(name for name in names if name not in ALWAYS))


def _is_percentile(name: str) -> bool:
    """Return whether a name is one of p0 to p100."""
    return re.fullmatch(r"p\d{1,3}(\.\d+)?", name) is not None and float(name[1:]) <= 100


def _runs(*keys: HostArray) -> HostArray:
    """Return the start of each run of rows that agree in all these sorted keys."""
    changes = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(np.append(len(keys[0]) > 0, changes))


def counted(owners: HostArray, values: HostArray) -> Histogram:
    """Return the histogram of the pixels' objects and values. A NaN is left out."""
    if values.dtype.kind == "f":
        owners = owners[values == values]
        values = values[values == values]
    # A 32-bit code that sorts as the value does lets one sort of int64 keys order by object and value.
    if values.dtype.kind in "iu" and values.itemsize <= 4:
        least = np.iinfo(values.dtype).min
        table = None
        codes = values.astype(np.int64) - least
    else:
        table, codes = np.unique(values, return_inverse=True)
    keys = np.sort(owners.astype(np.int64) << 32 | codes)
    starts = _runs(keys)
    codes = keys[starts] & 0xFFFFFFFF
    distinct_values = codes + least if table is None else table[codes]
    return Histogram(keys[starts] >> 32, distinct_values.astype(np.float64), np.diff(starts, append=len(keys)))


def pooled(parts: Histogram) -> Histogram:
    """Return the histogram of entries in any order, which may repeat."""
    owner, value, pixels = (part[np.lexsort((parts.value, parts.owner))] for part in parts)
    starts = _runs(owner, value)
    return Histogram(owner[starts], value[starts], np.add.reduceat(pixels, starts) if len(starts) else pixels)


def statistics(histogram: Histogram, count: int, stats: Sequence[str], is_reversed: bool) -> HostArray:
    """Return the (count, stats) values for owners from 0, with NaN where one has no value.

    Percentiles interpolate as numpy's do, and of equally common values the majority is the least. Both count from the
    top if `is_reversed`, as a negative scale needs.
    """
    out = np.full((count, len(stats)), np.nan)
    starts = _runs(histogram.owner)
    if len(starts) == 0:
        return out
    ends = np.cumsum(histogram.pixels)
    sizes = np.add.reduceat(histogram.pixels, starts)
    for k, name in enumerate(stats):
        if name == "majority":
            most = np.repeat(np.maximum.reduceat(histogram.pixels, starts), np.diff(starts, append=len(ends)))
            winners = np.where(histogram.pixels == most, histogram.value, np.nan)
            out[histogram.owner[starts], k] = (np.fmax if is_reversed else np.fmin).reduceat(winners, starts)
            continue
        share = 0.5 if name == "median" else float(name[1:]) / 100
        rank = (1 - share if is_reversed else share) * (sizes - 1)
        before = ends[starts] - histogram.pixels[starts]
        low, high = (
            histogram.value[np.searchsorted(ends, before + step(rank), "right")] for step in (np.floor, np.ceil)
        )
        out[histogram.owner[starts], k] = low + (high - low) * (rank % 1)
    return out

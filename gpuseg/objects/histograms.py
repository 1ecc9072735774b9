"""Statistics that need every value of an object: the median, percentiles and the majority."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.errors import OptionError

ALWAYS = "mean", "std", "min", "max"


class Histogram(NamedTuple):
    """How often each object has each value, sorted by object and then by value."""

    owner: Any
    value: Any
    pixels: Any


def checked(stats: Any) -> tuple[str, ...]:
    """The names that add to the statistics that every table has."""
    names = stats.split(",") if isinstance(stats, str) else list(stats) if hasattr(stats, "__iter__") else [stats]
    names = [name.strip().lower() if isinstance(name, str) else name for name in names]
    for name in names:
        is_percentile = isinstance(name, str) and re.fullmatch(r"p\d{1,3}(\.\d+)?", name) and float(name[1:]) <= 100
        if not is_percentile and name not in ("median", "majority", *ALWAYS):
            raise OptionError(f"there is no statistic {name!r}; choose from median, majority, and p0 to p100")
    return tuple(dict.fromkeys(name for name in names if name not in ALWAYS))


def _runs(*keys: Any) -> Any:
    """Where sorted keys change."""
    changes = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(np.append(len(keys[0]) > 0, changes))


def counted(owners: Any, values: Any) -> Histogram:
    """From each pixel's object and value. A NaN is left out."""
    if values.dtype.kind == "f":
        owners = owners[values == values]
        values = values[values == values]
    if values.dtype.kind in "iu" and values.itemsize <= 4:
        least = np.iinfo(values.dtype).min
        table = None
        codes = values.astype(np.int64) - least
    else:
        table, codes = np.unique(values, return_inverse=True)
    keys = np.sort(owners.astype(np.int64) << 32 | codes)
    starts = _runs(keys)
    codes = keys[starts] & 0xFFFFFFFF
    found = codes + least if table is None else table[codes]
    return Histogram(keys[starts] >> 32, found.astype(np.float64), np.diff(starts, append=len(keys)))


def pooled(parts: Histogram) -> Histogram:
    """From entries in any order, which may repeat."""
    owner, value, pixels = (part[np.lexsort((parts.value, parts.owner))] for part in parts)
    starts = _runs(owner, value)
    return Histogram(owner[starts], value[starts], np.add.reduceat(pixels, starts) if len(starts) else pixels)


def statistics(found: Histogram, count: int, stats: Sequence[str], is_reversed: bool) -> Any:
    """(count, stats) for owners from 0, with NaN where one has no value.

    Percentiles interpolate as numpy's do, and of equally common values the majority is the least. Both count from the
    top if `is_reversed`, as a negative scale needs.
    """
    out = np.full((count, len(stats)), np.nan)
    starts = _runs(found.owner)
    if len(starts) == 0:
        return out
    ends = np.cumsum(found.pixels)
    sizes = np.add.reduceat(found.pixels, starts)
    for k, name in enumerate(stats):
        if name == "majority":
            most = np.repeat(np.maximum.reduceat(found.pixels, starts), np.diff(starts, append=len(ends)))
            winners = np.where(found.pixels == most, found.value, np.nan)
            out[found.owner[starts], k] = (np.fmax if is_reversed else np.fmin).reduceat(winners, starts)
            continue
        share = 0.5 if name == "median" else float(name[1:]) / 100
        rank = (1 - share if is_reversed else share) * (sizes - 1)
        before = ends[starts] - found.pixels[starts]
        low, high = (found.value[np.searchsorted(ends, before + step(rank), "right")] for step in (np.floor, np.ceil))
        out[found.owner[starts], k] = low + (high - low) * (rank % 1)
    return out

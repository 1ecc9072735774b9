"""Statistics that need every value of an object: the median, percentiles, the majority and the variety."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import InputError, OptionError

ALWAYS = "mean", "std", "min", "max"
_NAMED = "median", "majority", "variety", "sum", "shares"
_MOST_CLASSES = 1000  # of all bands together, each of which gets a column; a GeoPackage holds 2,000
_TIE = 1e-12  # relative, within which sums of partial pixels are equal


class Histogram(NamedTuple):
    """How often each object has each value, sorted by object and then by value."""

    owner: HostArray
    value: HostArray
    pixels: HostArray  # whole numbers, or floats where parts of pixels count


def checked(stats: object) -> tuple[str, ...]:
    """Return the names in the `stats` option, less those that every table has. Raise OptionError for unknown ones."""
    if isinstance(stats, str):
        given: list[object] = list(stats.split(","))
    else:
        given = list(stats) if isinstance(stats, Iterable) else [stats]
    names = []
    for item in given:
        name = item.strip().lower() if isinstance(item, str) else item
        if not isinstance(name, str) or not (_is_percentile(name) or name in (*_NAMED, *ALWAYS)):
            raise OptionError(f"there is no statistic {name!r}; choose from {', '.join(_NAMED)}, and p0 to p100")
        names.append(name)
    return tuple(dict.fromkeys(name for name in names if name not in ALWAYS))


def from_histograms(names: Sequence[str]) -> tuple[str, ...]:
    """Return those of the checked names that `statistics` computes."""
    return tuple(name for name in names if name not in ("sum", "shares"))


def require_few_classes(count: int) -> None:
    """Raise InputError if an image has too many values for `shares`, or at least this many."""
    if count > _MOST_CLASSES:
        raise InputError(
            f"shares gives a column for each value of each band, and the image has {count:,} or more, where the limit "
            f"is {_MOST_CLASSES:,}; give a raster of classes, choose its band with --bands, or ask for percentiles"
        )


def _is_percentile(name: str) -> bool:
    """Return whether a name is one of p0 to p100."""
    return re.fullmatch(r"p\d{1,3}(\.\d+)?", name) is not None and float(name[1:]) <= 100


def _runs(*keys: HostArray) -> HostArray:
    """Return the start of each run of rows that agree in all these sorted keys."""
    changes = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(np.append(len(keys[0]) > 0, changes))


def counted(owners: HostArray, values: HostArray, weights: HostArray | None = None) -> Histogram:
    """Return the histogram of the pixels' objects and values, by any weights. A NaN is left out."""
    if values.dtype.kind == "f":
        is_number = values == values
        owners = owners[is_number]
        values = values[is_number]
        weights = None if weights is None else weights[is_number]
    # A 32-bit code that sorts as the value does lets one sort of int64 keys order by object and value.
    if values.dtype.kind in "iu" and values.itemsize <= 4:
        least = np.iinfo(values.dtype).min
        table = None
        codes = values.astype(np.int64) - least
    else:
        table, codes = np.unique(values, return_inverse=True)
    keys = owners.astype(np.int64) << 32 | codes
    if weights is None:
        keys.sort()
        starts = _runs(keys)
        pixels = np.diff(starts, append=len(keys))
    else:
        order = np.argsort(keys)
        keys = keys[order]
        starts = _runs(keys)
        pixels = np.add.reduceat(weights[order], starts)
    codes = keys[starts] & 0xFFFFFFFF
    distinct_values = codes + least if table is None else table[codes]
    return Histogram(keys[starts] >> 32, distinct_values.astype(np.float64), pixels)


def pooled(parts: Histogram) -> Histogram:
    """Return the histogram of entries in any order, which may repeat."""
    owner, value, pixels = (part[np.lexsort((parts.value, parts.owner))] for part in parts)
    starts = _runs(owner, value)
    return Histogram(owner[starts], value[starts], np.add.reduceat(pixels, starts) if len(starts) else pixels)


def _majority(histogram: Histogram, starts: HostArray, is_reversed: bool) -> HostArray:
    """Return each object's commonest value, and of equals the least, or the greatest if `is_reversed`."""
    most = np.repeat(np.maximum.reduceat(histogram.pixels, starts), np.diff(starts, append=len(histogram.pixels)))
    winners = np.where(histogram.pixels >= most * (1 - _TIE), histogram.value, np.nan)
    return np.asarray((np.fmax if is_reversed else np.fmin).reduceat(winners, starts))


def _percentile(histogram: Histogram, starts: HostArray, share: float) -> HostArray:
    """Return each object's quantile.

    That is the mean of its sorted values over one pixel, which for whole pixels is numpy's interpolation. Where a
    value covers less than a pixel, the least such cover stands in for one.
    """
    ends = np.cumsum(histogram.pixels)
    lasts = np.append(starts[1:], len(ends)) - 1
    before = ends[starts] - histogram.pixels[starts]
    unit = np.minimum.reduceat(histogram.pixels, starts).clip(max=1)
    rank = share * (np.add.reduceat(histogram.pixels, starts) - unit)
    low = np.searchsorted(ends, before + rank, "right").clip(starts, lasts)
    high = np.minimum(low + 1, lasts)
    beyond = ((rank - (ends[low] - before - unit)) / unit).clip(0, 1)  # the part of that pixel with the next value
    return np.asarray(histogram.value[low] + (histogram.value[high] - histogram.value[low]) * beyond)


def statistics(histogram: Histogram, count: int, stats: Sequence[str], is_reversed: bool) -> HostArray:
    """Return the (count, stats) values for owners from 0, with NaN where one has no value.

    The values' order is reversed if `is_reversed`, as a negative scale needs.
    """
    out = np.full((count, len(stats)), np.nan)
    starts = _runs(histogram.owner)
    for k, name in enumerate(stats if len(starts) else ()):
        if name == "majority":
            found = _majority(histogram, starts, is_reversed)
        elif name == "variety":
            found = np.diff(starts, append=len(histogram.owner))
        else:
            share = 0.5 if name == "median" else float(name[1:]) / 100
            found = _percentile(histogram, starts, 1 - share if is_reversed else share)
        out[histogram.owner[starts], k] = found
    return out

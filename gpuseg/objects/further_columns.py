"""The columns that the `stats` option adds to a table of attributes."""

from collections.abc import Sequence

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.io.rasters.layers import Band
from gpuseg.objects import columns, histograms
from gpuseg.objects.columns import Columns
from gpuseg.objects.zonal_statistics import ZonalStatistics, rows_of


def _class_names(values: HostArray) -> list[str]:
    """Return rising values as distinct parts of field names: 10, 2_5 for 2.5, and m1 for -1."""
    names: list[str] = []
    for digits in 7, 17:  # those of a float32, and else all
        names = [f"{value:.0f}" if value.is_integer() else f"{value:.{digits}g}" for value in (values + 0.0).tolist()]
        if len(set(names)) == len(names):
            break
    return [name.replace(".", "_").replace("-", "m") for name in names]


def _shares(zonal: ZonalStatistics, bands: Sequence[Band], dead: Sequence[int]) -> Columns:
    """Return for each band and each of its values the share of every object that has it."""
    by_band = [rows_of(zonal.bins, (zonal.bands == k) & (k not in dead)) for k in range(len(bands))]
    histograms.require_few_classes(sum(len(np.unique(bins.value)) for bins in by_band))
    table: Columns = {}
    for band, key, bins, counts in zip(bands, columns.band_keys(bands), by_band, zonal.moments.counts.T):
        classes, column = np.unique(bins.value * band.scale + band.offset, return_inverse=True)
        pixels = np.zeros((len(classes), len(counts)))
        np.add.at(pixels, (column, np.searchsorted(zonal.ids, bins.owner)), bins.pixels)
        shares = pixels / np.where(counts > 0, counts, np.nan)
        table |= {f"share_{name}_{key}": own for name, own in zip(_class_names(classes), shares)}
    return table


def describe(
    zonal: ZonalStatistics, names: Sequence[str], bands: Sequence[Band], dead: Sequence[int], stored: Sequence[float]
) -> Columns:
    """Return the statistics with these names, in the data's units.

    `stored` says for each band how many stored pixels make one that was measured, so that a sum counts each once.
    """
    scales, offsets = columns.units(bands, dead)
    counted = histograms.from_histograms(names)
    statistics = {}
    for name in names:
        if name == "sum":
            means = columns.band_statistics(zonal.moments, bands, dead)["mean"]
            statistics[name] = means * zonal.moments.counts * stored
        elif name == "variety":
            statistics[name] = np.where(np.isnan(scales), np.nan, zonal.stats[..., counted.index(name)])
        elif name != "shares":
            statistics[name.replace(".", "_")] = zonal.stats[..., counted.index(name)] * scales + offsets
    return columns.by_band(statistics, bands) | (_shares(zonal, bands, dead) if "shares" in names else {})

"""Find the bands that are layers, such as a height or an index, and group the similar ones among many bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import float64, int64, kernel

MANY_BANDS = 24  # a scene with more counts as hyperspectral, and its bands are also grouped
GROUPS = 12  # of those bands
_GROUPING_POINTS = 500  # pixels, which are enough to cluster bands
_OTHER_UNITS_RATIO = 12.0  # a band whose values are this many times larger or smaller than usual has other units
_NEGATIVE_SHARE = 0.25  # a band is signed if its low end is below minus this share of its high end
_FEW_BANDS = 8  # in a fuller spectrum, very dark bands are those that the air absorbs
_MIN_FRACTIONAL_POINTS = 16  # fewer may be faults or edits in a band of whole numbers
_SAME_LIGHT_CORRELATION = 0.5  # a correlation of detail above this shows the same light in other units
_LARGEST_FRACTIONAL = 1e15  # a float64 beyond this has hardly any fraction, and may not fit in an int64


@kernel(uses_float64=True, grain=16)
def _count_fractions(band: int, row: int, values: DeviceArray, counts: DeviceArray) -> None:
    """Count the values that are not whole numbers in one row of one band of the lattice."""
    count = 0
    for value in values[band, row]:
        count += abs(value) < _LARGEST_FRACTIONAL and float64(int64(value)) != value
    counts[band, row] = count


def _in_other_units(has_fractions: HostArray, low: HostArray, high: HostArray) -> HostArray:
    """Flag the bands whose magnitude is unusual, or that are in a minority in being fractional or signed."""
    magnitude = np.maximum(abs(low), abs(high))
    bands = len(magnitude)
    usual = np.sort(magnitude)[(bands - 1) // 2] if bands > 2 else magnitude[0]
    is_unusual: HostArray = magnitude / _OTHER_UNITS_RATIO > usual
    if bands <= _FEW_BANDS:
        is_unusual |= magnitude < usual / _OTHER_UNITS_RATIO
    is_signed = low < -_NEGATIVE_SHARE * abs(high)
    for trait in has_fractions, is_signed:
        if 2 * trait.sum() <= bands:
            is_unusual |= trait
    return is_unusual


def _shares_detail(values: HostArray, low: HostArray, high: HostArray, is_unusual: HostArray) -> HostArray:
    """Flag the bands that brighten and darken together with the mean of those that are not unusual."""
    with np.errstate(all="ignore"):
        scaled = ((values - low[:, None, None]) / (high - low)[:, None, None]).clip(0, 1)
        detail = np.diff(np.where(np.isfinite(values), scaled, np.nan)).reshape(len(values), -1)
        detail = detail[:, np.isfinite(detail).all(axis=0)]
        light = detail[~is_unusual].mean(axis=0)
        norms = np.sqrt((detail**2).sum(axis=1) * (light**2).sum())
        is_correlated: HostArray = (detail * light).sum(axis=1) > _SAME_LIGHT_CORRELATION * norms
    return is_correlated


class BandGroups(NamedTuple):
    """Many bands in groups whose members vary together."""

    numbers: tuple[int, ...] = ()  # each band's group
    gain: float = 1.0  # how much more the bands differ from each other than their groups' means do


def group_bands(values: HostArray, low: HostArray, high: HostArray) -> BandGroups:
    """Cluster the bands of (bands, points) values by Ward's method, after scaling each from `low` to `high`."""
    from scipy.cluster import hierarchy

    points = values[:, np.isfinite(values).all(axis=0)]
    step = 1 + points.shape[1] // _GROUPING_POINTS
    scaled = ((points - low[:, None]) / (high - low)[:, None]).clip(0, 1)[:, ::step]
    if scaled.size == 0:
        return BandGroups(tuple(band * GROUPS // len(values) for band in range(len(values))))
    numbers = hierarchy.fcluster(hierarchy.linkage(scaled, "ward"), GROUPS, "maxclust")
    chroma = scaled - scaled.mean(axis=0)
    chroma -= chroma.mean(axis=1, keepdims=True)
    members = [chroma[numbers == number] for number in np.unique(numbers)]
    energy_of_means = sum((group.sum(axis=0) ** 2).sum() / len(group) for group in members)
    energy_ratio = np.clip((chroma**2).sum() / max(energy_of_means, 1e-30), 1, 2)
    return BandGroups(tuple(numbers.tolist()), round(float(energy_ratio**0.5), 3))


def find_layers(
    backend: Backend, values: DeviceArray, low: HostArray, high: HostArray, known_layers: Sequence[int]
) -> HostArray:
    """Flag the bands that are layers: those known to be, and those in other units whose detail is their own.

    `values` are a lattice's, and `low` and `high` are each band's usual range.
    """
    is_layer = np.isin(np.arange(len(values)), known_layers)
    varied = np.flatnonzero(high > low)
    if len(varied) < 2:
        return is_layer
    counts = backend.empty(values.shape[:2], np.int32)
    backend.launch(_count_fractions, counts.shape, values, counts)
    has_fractions = backend.to_host(counts.sum(axis=1)) >= _MIN_FRACTIONAL_POINTS
    is_unusual = _in_other_units(has_fractions[varied], low[varied], high[varied])
    has_new_candidates = (is_unusual & ~is_layer[varied]).any()
    is_unusual |= is_layer[varied]
    if has_new_candidates and not is_unusual.all():
        is_light = _shares_detail(backend.to_host(values)[varied], low[varied], high[varied], is_unusual)
        is_layer[varied] |= is_unusual & ~is_light
    return is_layer

"""Which bands are not reflected light but a layer, such as a height or an index; and which of many are alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import Array, float64, int64, kernel

MANY_BANDS = 24
GROUPS = 12  # more than so many are also put in so many groups
_GROUPING_POINTS = 500
_OTHER_UNITS = 12.0  # times the size of the other bands' values
_FEW_BANDS = 8  # in a fuller spectrum, very dark bands are those that the air absorbs
_FEWEST_FRACTIONS = 16  # points; fewer may be faults or edits in a band of whole numbers
_ALIKE = 0.5  # a correlation of detail above this shows the same light in other units


@kernel(uses_float64=True, grain=16)
def _count_fractions(band: int, j: int, values: Array, counts: Array) -> None:
    count = 0
    for value in values[band, j]:
        count += abs(value) < 1e15 and float64(int64(value)) != value
    counts[band, j] = count


def _in_other_units(has_fractions: Any, low: Any, high: Any) -> Any:
    size = np.maximum(abs(low), abs(high))
    is_signed = low < -0.25 * abs(high)
    usual = np.sort(size)[(len(size) - 1) // 2] if len(size) > 2 else size[0]
    odd = (size / _OTHER_UNITS > usual) | ((size < usual / _OTHER_UNITS) & (len(size) <= _FEW_BANDS))
    for trait in has_fractions, is_signed:
        odd |= trait & (2 * trait.sum() <= len(trait))
    return odd


def _shares_detail(values: Any, low: Any, high: Any, odd: Any) -> Any:
    """Whether each band brightens and darkens with the mean of those that are not odd."""
    with np.errstate(all="ignore"):
        shares = ((values - low[:, None, None]) / (high - low)[:, None, None]).clip(0, 1)
        detail = np.diff(np.where(np.isfinite(values), shares, np.nan)).reshape(len(values), -1)
        detail = detail[:, np.isfinite(detail).all(axis=0)]
        light = detail[~odd].mean(axis=0)
        return (detail * light).sum(axis=1) > _ALIKE * np.sqrt((detail**2).sum(axis=1) * (light**2).sum())


class Alike(NamedTuple):
    """Many bands in groups whose members vary together."""

    numbers: tuple[int, ...] = ()  # each band's group
    gain: float = 1.0  # how much more the bands differ from each other than their groups' means do


def alike_groups(values: Any, low: Any, high: Any) -> Alike:
    """From (bands, points) host values."""
    from scipy.cluster import hierarchy

    points = values[:, np.isfinite(values).all(axis=0)]
    shares = ((points - low[:, None]) / (high - low)[:, None]).clip(0, 1)[:, :: 1 + points.shape[1] // _GROUPING_POINTS]
    if shares.size == 0:
        return Alike(tuple(k * GROUPS // len(values) for k in range(len(values))))
    numbers = hierarchy.fcluster(hierarchy.linkage(shares, "ward"), GROUPS, "maxclust")
    hues = shares - shares.mean(axis=0)
    hues -= hues.mean(axis=1, keepdims=True)
    kept = sum((hues[numbers == k].sum(axis=0) ** 2).sum() / (numbers == k).sum() for k in np.unique(numbers))
    return Alike(tuple(numbers.tolist()), round(float(np.clip((hues**2).sum() / max(kept, 1e-30), 1, 2) ** 0.5), 3))


def find_layers(backend: Backend, values: Array, low: Any, high: Any, named: Sequence[int]) -> Any:
    """Host flags, from a lattice's values, each band's usual ends, and the bands that their files give away."""
    layers = np.isin(np.arange(len(values)), named)
    varied = np.flatnonzero(high > low)
    if len(varied) > 1:
        counts = backend.empty(values.shape[:2], np.int32)
        backend.launch(_count_fractions, counts.shape, values, counts)
        fractions = backend.to_host(counts.sum(axis=1))
        odd = _in_other_units(fractions[varied] >= _FEWEST_FRACTIONS, low[varied], high[varied])
        if (odd & ~layers[varied]).any() and not (odd := odd | layers[varied]).all():
            layers[varied] |= odd & ~_shares_detail(backend.to_host(values)[varied], low[varied], high[varied], odd)
    return layers

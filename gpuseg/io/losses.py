"""Ground that a scene loses to gaps in some of its bands, and fill that it keeps because nobody declared it."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg.errors import GpusegWarning

NOTEWORTHY = 0.002  # of the scene
MOSAIC = "if the files lie side by side, pass --mosaic"
_FILL_VALUES = -9999, -99999, -999, -32767, -32768, 32767, 65535, 9999, -(2**31), 2**31 - 1, 2**32 - 1


class Gaps(NamedTuple):
    """Counts within the mask. Those of tiles add up."""

    wanted: int  # pixels with data in some band
    lost: int  # those of them that lack another
    by_band: Any

    def plus(self, other: "Gaps") -> "Gaps":
        return Gaps(self.wanted + other.wanted, self.lost + other.lost, self.by_band + other.by_band)


def count_gaps(missing: Sequence[Any], live: Sequence[int], inside: Any, valid: Any) -> Gaps:
    """From host arrays: where each band is missing (or None), the mask, and the valid pixels."""
    by_band = np.zeros(len(missing), np.int64)
    wanted = inside
    if all(missing[k] is not None for k in live):
        nowhere = np.ones(valid.shape, bool)
        for k in live:
            nowhere &= missing[k]
        wanted = inside & ~nowhere
    total = np.count_nonzero(wanted)
    kept = np.count_nonzero(valid)
    for k in live if kept < total else ():
        by_band[k] = 0 if missing[k] is None else np.count_nonzero(missing[k] & wanted)
    return Gaps(int(total), int(total - kept), by_band)


def warn_of_gaps(gaps: Gaps, numbers: Sequence[int], explained: float) -> None:
    """`explained` is the share that the files' extents account for, of which the user has heard."""
    if gaps.lost > (NOTEWORTHY + explained) * gaps.wanted:
        worst = [k for k in np.argsort(-gaps.by_band, kind="stable")[:3] if gaps.by_band[k]]
        named = ", ".join(f"band {numbers[k]} lacks {gaps.by_band[k] / gaps.wanted:.1%}" for k in worst)
        warnings.warn(
            f"{gaps.lost / gaps.wanted:.1%} of the ground is left out, because a pixel needs data in every band "
            f"({named}); leave such bands out with --bands, or keep the ground with --nodata-when all",
            GpusegWarning,
            stacklevel=2,
        )


def _far_fill(sample: Any, extremes: tuple[float, float]) -> Iterator[float]:
    """A customary fill value, far from the other values of one band."""
    for value in extremes:
        rest = sample[sample != value].astype(float) if abs(value) > 1e30 or value in _FILL_VALUES else sample[:0]
        rest = rest[(abs(rest) < 1e30) & ~np.isin(rest, _FILL_VALUES)]
        if len(rest) and np.abs(rest - value).min() > np.ptp(rest) / 2:
            yield float(value)


def _is_patch(values: Any, valid: Any, value: float) -> bool:
    """Whether black or white, in all these bands at once, is fill rather than shadow, glare or speckle.

    Fill is solid, and the picture beside it does not fade into it. A collar along much of the border may fade, as
    in a JPEG. White is also the colour of roofs and clouds, so it must hold a corner.
    """
    found = (values == value).all(axis=0) & valid
    valid = valid & (values == values).all(axis=0)  # the gaps of a series are NaN
    rest = values[:, valid & ~found].astype(np.float32)
    if found.sum() < 8 or len(np.unique(rest[0, :: 1 + rest.shape[1] // 4096])) < 8:
        return False
    framed = np.pad(found | ~valid, 1, constant_values=True)
    beside: Any = sum(
        part.astype(int) for part in (framed[:-2, 1:-1], framed[2:, 1:-1], framed[1:-1, :-2], framed[1:-1, 2:])
    )
    if (beside[found] >= 2).mean() < 0.8:
        return False
    if sum(side.sum() for side in (found[0], found[-1], found[:, 0], found[:, -1])) > 0.4 * sum(found.shape):
        return True
    if found.mean() < NOTEWORTHY or (value and not found[[0, 0, -1, -1], [0, -1, 0, -1]].any()):
        return False
    distance = abs(rest - value).max(axis=0)
    return bool((distance <= 0.1 * np.median(distance)).sum() < 0.1 * found.sum())


def likely_fills(values: Any, valid: Any, extremes: Any, groups: Sequence[Sequence[int]]) -> dict[float, int]:
    """Values that look like fill, each with a band that has it.

    `values` and `valid` are a lattice of the scene, `extremes` (2, bands) is exact, and each group holds the bands
    of one file, in which black and white are suspect too.
    """
    found: dict[float, int] = {}
    for k in range(len(values)):
        if any(abs(value) > 1e30 or value in _FILL_VALUES for value in extremes[:, k].tolist()):
            found = dict.fromkeys(_far_fill(values[k][valid], extremes[:, k].tolist()), k) | found
    for group in map(list, groups):
        for value, ends in (0.0, extremes[0]), (255.0, extremes[1]), (65535.0, extremes[1]):
            # With more than 8 bits real pixels are not 0, so one band is enough, but for the dark ends of a spectrum.
            alone = [[k] for k in group if ends[k] == 0 and extremes[1, k] > 255 and 1 < len(group) <= 16]
            for bands in [group] * bool((ends[group] == value).all()) + alone:
                if value not in found and _is_patch(values[bands], valid, value):
                    found[value] = bands[0]
    return found


def warn_of_fills(fills: dict[float, str], declared: Sequence[float]) -> None:
    """`fills` says where each was seen. The advice repeats the declared values, which `nodata` replaces."""
    if fills:
        named = " and ".join(f"{value:g} in {where}" for value, where in fills.items())
        advice = ",".join(dict.fromkeys(f"{value:.17g}" for value in (*fills, *declared)))
        warnings.warn(
            f"{named} looks like a fill value that is not declared, and is taken as data; "
            f"to leave it out, pass --nodata {advice}",
            GpusegWarning,
            stacklevel=2,
        )

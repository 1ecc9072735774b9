"""Ground that a scene loses to gaps in some of its bands, and fill that it keeps because nobody declared it."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning

NOTEWORTHY = 0.002  # a smaller share of the scene is not worth a warning
MOSAIC = "if the files lie side by side, pass --mosaic"
_FILL_VALUES = -9999, -99999, -999, -32767, -32768, 32767, 65535, 9999, -(2**31), 2**31 - 1, 2**32 - 1
_HUGE = 1e30  # any value beyond this is fill, as the ends of float32 are
# What tells a patch of fill from shadow or glare.
_MIN_FILL_POINTS = 8  # also the fewest distinct values of the rest, if that is a picture
_SOLID_SHARE = 0.8  # of its points, which must have at least two neighbours in it
_COLLAR_SHARE = 0.4  # of half the image's outline, which makes it a collar
_FADING = 0.1  # the picture fades into it if so many more points lie within this share of the usual distance
_MAX_PICTURE_BANDS = 16  # more are a spectrum


class Gaps(NamedTuple):
    """Counts of the pixels within the mask that lack data. Those of tiles add up."""

    wanted: int  # pixels with data in some band
    lost: int  # those of them that lack another
    by_band: HostArray  # how many of the wanted pixels each band lacks

    def plus(self, other: "Gaps") -> "Gaps":
        """Return the sum of two windows' counts."""
        return Gaps(self.wanted + other.wanted, self.lost + other.lost, self.by_band + other.by_band)


def count_gaps(missing: Sequence[HostArray | None], live: Sequence[int], inside: HostArray, valid: HostArray) -> Gaps:
    """Count the gaps of a window, from where each band is missing (or None), the mask, and the valid pixels."""
    by_band = np.zeros(len(missing), np.int64)
    wanted = inside
    gaps = {k: gap for k in live if (gap := missing[k]) is not None}
    if len(gaps) == len(live):
        nowhere = np.ones(valid.shape, bool)
        for gap in gaps.values():
            nowhere &= gap
        wanted = inside & ~nowhere
    total = np.count_nonzero(wanted)
    kept = np.count_nonzero(valid)
    if kept < total:
        for k, gap in gaps.items():
            by_band[k] = np.count_nonzero(gap & wanted)
    return Gaps(int(total), int(total - kept), by_band)


def warn_of_gaps(gaps: Gaps, numbers: Sequence[int], explained: float) -> None:
    """Warn if gaps in some bands lose a noteworthy part of the scene.

    `explained` is the share that the files' extents account for, of which the user has heard.
    """
    if gaps.lost > (NOTEWORTHY + explained) * gaps.wanted:
        worst = [k for k in np.argsort(-gaps.by_band, kind="stable")[:3] if gaps.by_band[k]]
        named = ", ".join(f"band {numbers[k]} lacks {gaps.by_band[k] / gaps.wanted:.1%}" for k in worst)
        warnings.warn(
            f"{gaps.lost / gaps.wanted:.1%} of the ground is left out, because a pixel needs data in every band "
            f"({named}); leave such bands out with --bands, or keep the ground with --nodata-when all",
            GpusegWarning,
            stacklevel=2,
        )


def _is_customary(value: float) -> bool:
    """Return whether a value is one that is often used for fill."""
    return abs(value) > _HUGE or value in _FILL_VALUES


def _far_fill(sample: HostArray, extremes: Sequence[float]) -> Iterator[float]:
    """Yield those of a band's extremes that are customary fill values, and lie far from its other values."""
    for value in filter(_is_customary, extremes):
        rest = sample[sample != value].astype(float)
        rest = rest[(abs(rest) < _HUGE) & ~np.isin(rest, _FILL_VALUES)]
        if len(rest) and np.abs(rest - value).min() > np.ptp(rest) / 2:
            yield float(value)


def _is_patch(values: HostArray, valid: HostArray, value: float) -> bool:
    """Return whether black or white, in all these bands at once, is fill rather than shadow, glare or speckle.

    Fill is solid, and the picture beside it does not fade into it. A collar along much of the border may fade, as
    in a JPEG. White is also the colour of roofs and clouds, so it must hold a corner.
    """
    patch = (values == value).all(axis=0) & valid
    valid = valid & (values == values).all(axis=0)  # the gaps of a series are NaN
    rest = values[:, valid & ~patch].astype(np.float32)
    rest_sample = rest[0, :: 1 + rest.shape[1] // 4096]
    if patch.sum() < _MIN_FILL_POINTS or len(np.unique(rest_sample)) < _MIN_FILL_POINTS:
        return False

    padded = np.pad(patch | ~valid, 1, constant_values=True).astype(int)
    neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    if (neighbours[patch] >= 2).mean() < _SOLID_SHARE:
        return False

    on_border = patch[0].sum() + patch[-1].sum() + patch[:, 0].sum() + patch[:, -1].sum()
    if on_border > _COLLAR_SHARE * sum(patch.shape):
        return True
    holds_corner = patch[[0, 0, -1, -1], [0, -1, 0, -1]].any()
    if patch.mean() < NOTEWORTHY or (value and not holds_corner):
        return False
    distance = abs(rest - value).max(axis=0)
    return bool((distance <= _FADING * np.median(distance)).sum() < _FADING * patch.sum())


def likely_fills(
    values: HostArray, valid: HostArray, extremes: HostArray, groups: Sequence[Sequence[int]]
) -> dict[float, int]:
    """Return the values that look like fill, each with a band that has it.

    `values` and `valid` are a lattice of the scene, `extremes` (2, bands) is exact, and each group holds the bands
    of one file, in which black and white are suspect too.
    """
    fills: dict[float, int] = {}
    for k in range(len(values)):
        band_extremes = extremes[:, k].tolist()
        if any(map(_is_customary, band_extremes)):
            fills = dict.fromkeys(_far_fill(values[k][valid], band_extremes), k) | fills
    lows, highs = extremes
    for group in map(list, groups):
        for value, ends in (0.0, lows), (255.0, highs), (65535.0, highs):
            candidates = [group] if (ends[group] == value).all() else []
            # With more than 8 bits real pixels are not 0, so one band is enough, but for the dark ends of a spectrum.
            if 1 < len(group) <= _MAX_PICTURE_BANDS:
                candidates += [[k] for k in group if ends[k] == 0 and highs[k] > 255]
            for bands in candidates:
                if value not in fills and _is_patch(values[bands], valid, value):
                    fills[value] = bands[0]
    return fills


def warn_of_fills(fills: dict[float, str], declared: Sequence[float]) -> None:
    """Warn of fill values that are not declared.

    `fills` says where each was seen. The advice repeats the declared values, which `nodata` replaces.
    """
    if fills:
        named = " and ".join(f"{value:g} in {where}" for value, where in fills.items())
        advice = ",".join(dict.fromkeys(f"{value:.17g}" for value in (*fills, *declared)))
        warnings.warn(
            f"{named} looks like a fill value that is not declared, and is taken as data; "
            f"to leave it out, pass --nodata {advice}",
            GpusegWarning,
            stacklevel=2,
        )

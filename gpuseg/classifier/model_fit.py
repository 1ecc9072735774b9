"""Whether a saved model suits a scene: the same bands in the same order, in the same units, at about the same size."""

import datetime
import warnings
from collections.abc import Hashable, Sequence

import numpy as np

from gpuseg.classifier.models import ModelHeader
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io.rasters import naming
from gpuseg.io.rasters.layers import Band

# These are in the model's spans, from a band's 1st to its 99th percentile. Between the halves of 33 public scenes, the
# median band's dark end moved by at most 0.22, and its span changed by a factor of at most 4.2, under cloud.
_LARGE_SHIFT = 0.25
_EVEN_SHIFT = 0.1  # is enough where it is the same amount in every band, and the bright end follows
_OTHER_UNITS = 5  # the factor between the spans
_EVEN_BANDS = 0.7  # the share of the bands that must have moved by about the same amount
_COLLAPSED = 0.01  # a band whose span has shrunk to this
_OTHER_PIXELS = 2  # the factor between the pixels' areas
_OTHER_SEASON = 45  # days


def _warn(message: str) -> None:
    """Issue a warning at the user's call."""
    warnings.warn(message, GpusegWarning, stacklevel=5)


def _date_ranks(names: Sequence[str]) -> list[int]:
    """Return the place of each name's date in time, so that one year's series compares with another's."""
    dates = [naming.date_in(name) for name in names]
    ranks = {date: rank for rank, date in enumerate(sorted(set(dates)))}
    return [ranks[date] for date in dates]


def _identities(names: Sequence[str]) -> list[list[Hashable]]:
    """Return ways to tell bands apart that hold from scene to scene, as B04 does in T30_2021_B04."""
    spectral = [naming.spectral_band_in(name) for name in names]
    words = naming.distinguishing_words([naming.without_dates(name) for name in names])
    return [list(zip(spectral, _date_ranks(names))), list(zip(spectral, words, _date_ranks(names)))]


def _is_reordered(ours: Sequence[Hashable], theirs: Sequence[Hashable]) -> bool:
    """Return whether two lists hold the same items in different orders."""
    return list(ours) != list(theirs) and sorted(map(repr, ours)) == sorted(map(repr, theirs))


def require_bands(about: ModelHeader, bands: Sequence[Band]) -> None:
    """Refuse a scene with other bands than the model's, or with the same in another order."""
    ours, theirs = ([name.lower() for name in names] for names in (about.bands, [band.name for band in bands]))
    trained = ", ".join(about.bands)
    found = ", ".join(band.name for band in bands)
    shown = f"the model was trained on the bands {trained}, and the image has {found}"
    pairs: list[tuple[Sequence[Hashable], Sequence[Hashable]]] = [(ours, theirs)]
    if naming.numbered_bands(len(ours)) not in (ours, theirs):  # those names say nothing
        pairs += zip(_identities(ours), _identities(theirs))
    if len(ours) != len(theirs) or any(_is_reordered(*pair) for pair in pairs):
        raise InputError(f"{shown}; give the same bands in the same order, choosing them with --bands")
    undated = [list(zip(map(naming.without_dates, names), _date_ranks(names))) for names in (ours, theirs)]
    if undated[0] != undated[1] and about.are_named and all(band.is_named for band in bands):
        raise InputError(f"{shown}; if they are the same bands, say so with --band-names {','.join(about.bands)}")


def _check_names(ours: Sequence[str], theirs: Sequence[str]) -> None:
    """Warn of file names that show another spectral band, and of a series from another time of the year."""
    if naming.numbered_bands(len(ours)) in (ours, theirs):
        return
    is_series = len({naming.date_in(name) for name in ours}) > 1
    for trained, found in zip(ours, theirs):
        spectral = [naming.spectral_band_in(name) for name in (trained, found)]
        is_numbered = all(band[1:2].isdigit() for band in spectral)
        if is_numbered and spectral[0] != spectral[1]:
            return _warn(f"{found} stands where the model has {trained}; check that they are the same band")
        dates = [naming.date_in(name) for name in (trained, found)]
        if is_series and all(dates):
            first, second = (datetime.date(2000, int(date[5:7]), min(int(date[8:]), 28)) for date in dates)
            days = abs((first - second).days)
            if min(days, 366 - days) > _OTHER_SEASON:
                return _warn(f"{found} stands where the model has {trained}; give dates from the same time of the year")


def _usual_ranges(about: ModelHeader) -> dict[int, tuple[float, float]]:
    """Return the 1st and 99th percentiles of each band that varies, from the stretch."""
    stretch = zip(about.grey_bands, about.grey_low, about.grey_gain)
    return {band: (low, low + 255 / gain) for band, low, gain in stretch if gain}


def _check_values(about: ModelHeader, here: ModelHeader) -> None:
    """Warn of values that are shifted or scaled against those on which the model was trained."""
    ranges = [_usual_ranges(about), _usual_ranges(here)]
    bands = sorted(ranges[0].keys() & ranges[1].keys())
    if not bands:
        return
    (low, high), (new_low, new_high) = (np.sort([own[band] for band in bands]).T for own in ranges)
    span = high - low
    shift = float(np.median(new_low - low))
    ratio = (new_high - new_low) / span
    dark, bright = (np.median(moved / span) * np.sign(shift) for moved in (new_low - low, new_high - high))
    is_even = len(bands) > 1 and (abs(new_low - low - shift) <= abs(shift) / 4).mean() > _EVEN_BANDS
    is_scaled = not 1 / _OTHER_UNITS < np.median(ratio) < _OTHER_UNITS
    is_apart = (new_low > high) | (new_high < low) | (ratio < _COLLAPSED)
    if not is_scaled and (dark > _LARGE_SHIFT or (dark > _EVEN_SHIFT and is_even and bright > dark / 2)):
        _warn(
            f"the values lie about {abs(shift):.4g} {'above' if shift > 0 else 'below'} those that the model was "
            "trained on, so the map may be wrong; check that both scenes are in the same units and have the same "
            "offset (Sentinel-2 has one of 1000 since 2022), which --value-offset gives, or train again"
        )
    elif is_scaled or is_apart.any():
        _warn(
            f"the values of {about.bands[bands[int(is_apart.argmax())]]} lie far from those that the model was "
            "trained on; check that both scenes are in the same units"
        )


def check_scene(about: ModelHeader, here: ModelHeader) -> None:
    """Compare what the pixels and the grid of a scene show with what the model was trained on."""
    if lost := sorted(set(here.dead) - set(about.dead)):
        raise InputError(f"the model needs {about.bands[lost[0]]}, which is all nodata here; give a scene that has it")
    _check_names(about.bands, here.bands)
    _check_values(about, here)
    if (
        about.pixel_area
        and here.pixel_area
        and not 1 / _OTHER_PIXELS < here.pixel_area / about.pixel_area < _OTHER_PIXELS
    ):
        _warn(
            f"the model was trained on pixels of {about.pixel_area**0.5:.3g} m and these are "
            f"{here.pixel_area**0.5:.3g} m, so sizes and textures differ; resample the scene, or train again"
        )

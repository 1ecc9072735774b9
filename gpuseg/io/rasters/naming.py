"""What the name of a file or a band says: its date, its spectral band, and the words that tell it from others."""

import re
from collections.abc import Sequence
from pathlib import PurePath

# 20230501, 2023-05-01 or 2023_05_01, with any time of day in the form of Sentinel-2's names.
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(0[1-9]|1[0-2])\2(0[1-9]|[12]\d|3[01])(?:[Tt]\d{6})?(?!\d)")
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
_NUMBERED_BAND = r"b(?:and[ _-]?)?0*(\d{1,3}a?)"
_COMMON_NAME = r"coastal|blue|green|yellow|red[ _-]?edge\d?|red|nir\d{0,2}|[sl]wir\d{0,2}|cirrus|pan|[hv][hv]"
_SPECTRAL_BAND = re.compile(rf"(?<![a-z0-9])(?:{_NUMBERED_BAND}|{_COMMON_NAME})(?![a-z0-9])", re.IGNORECASE)
_QUALITY_LAYER = re.compile(r"(?i)(?<![a-z0-9])(scl|qa(_[a-z]+|\d+)?|udm2?|f?mask|clouds?|cldprb)(?![a-z0-9])")
_TERRAIN = re.compile(r"(?i)(?<![a-z])(n?d[est]m|chm|height|elevation|slope)(?![a-z])")
_INDEX = re.compile(r"(?i)(?<![a-z])(m?nd[a-z]{1,2}i|evi2?|m?savi|nbr)(?![a-z])")
_MONTHS = "january february march april may june july august september october november december".split()
_WORD = re.compile(r"[^\W\d_]+|\d+")


def dates_in(name: str) -> list[str]:
    """Return the distinct dates in a name as YYYY-MM-DD, in the order in which they stand."""
    return list(dict.fromkeys(f"{year}-{month}-{day}" for year, _, month, day in _DATE.findall(name)))


def date_in(name: str) -> str:
    """Return the first date in a name, or "". Landsat and Sentinel-2 put the day of acquisition first."""
    return next(iter(dates_in(name)), "")


def month_in(word: str) -> int | None:
    """Return the month, from 1, of an ISO date or of an English month's name or its first three letters."""
    if date := date_in(word):
        return int(date[5:7])
    return next((number for number, name in enumerate(_MONTHS, 1) if word in (name, name[:3])), None)


def without_dates(name: str) -> str:
    """Return a name in lower case, less its dates and years."""
    return _YEAR.sub("", _DATE.sub("", name)).casefold()


def spectral_band_as_written(name: str) -> str:
    """Return the last word of a name that stands for a spectral band, such as B04 or nir, or ""."""
    found = [match[0] for match in _SPECTRAL_BAND.finditer(name)]
    return found[-1] if found else ""


def spectral_band_in(name: str) -> str:
    """Return the same in one spelling: B04, b4 and band_4 all give "b4"."""
    written = spectral_band_as_written(name).lower()
    numbered = re.fullmatch(_NUMBERED_BAND, written)
    return f"b{numbered[1]}" if numbered else re.sub("[ _-]", "", written)


def numbered_bands(count: int) -> list[str]:
    """Return the names of bands that have none of their own."""
    return [f"b{number}" for number in range(1, count + 1)]


def words_in(name: str) -> list[str]:
    """Split a name into its dates, words and numbers, in lower case. Spectral bands are left out."""
    rest = _SPECTRAL_BAND.sub(" ", _DATE.sub(" ", name)).casefold()
    return dates_in(name) + [str(int(word)) if word.isdecimal() else word for word in _WORD.findall(rest)]


def distinguishing_words(names: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the words of each name, less as many of each as all the names have."""
    words = [words_in(name) for name in names]
    for word in list(words[0]):
        if all(word in own for own in words):
            for own in words:
                own.remove(word)
    return [tuple(own) for own in words]


def is_quality_layer(name: str) -> bool:
    """Return whether a name is that of a cloud mask or the like, as Sentinel-2, Landsat and Planet deliver."""
    return _QUALITY_LAYER.search(name) is not None


def is_terrain(path: str) -> bool:
    """Return whether a file is named as a model of heights, which has no date and no clouds."""
    return _TERRAIN.search(PurePath(path).stem) is not None


def is_height_or_index(name: str) -> bool:
    """Return whether a band's name shows that it is a height or a spectral index."""
    return _TERRAIN.search(name) is not None or _INDEX.search(name) is not None

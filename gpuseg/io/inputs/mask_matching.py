"""Finding the mask of each band, where there is one for each date or each file.

Dates, names and extents say which belongs to which. Only where they say nothing does the order count.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence

from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io.rasters import naming
from gpuseg.io.rasters.footprints import footprint_ids
from gpuseg.io.rasters.layers import Band
from gpuseg.io.rasters.stack import LayerBand, grouped, places_by_layer

Matches = list[int | None]  # for each band of the image, the place of its mask among the masks


def _name(source: LayerBand) -> str:
    """Return a band's own name, or else the one that its layer gives it."""
    return source.band.name or source.layer.default_name(source.position)


def _same_date(band: Band, masks: Sequence[Band]) -> int | None:
    """Return the one mask of the same item, or else of the same time, or else of the same day."""
    keys: list[Callable[[Band], Hashable]] = [lambda b: (b.date, b.item), lambda b: b.date, lambda b: b.date[:10]]
    for key in keys:
        found = [place for place, mask in enumerate(masks) if key(mask) == key(band)]
        if len(found) == 1:
            return found[0]
    return None


def by_date(image: Sequence[LayerBand], masks: Sequence[LayerBand], used: Sequence[int]) -> Matches | None:
    """Match by date, if every mask has its own. A band with no date, such as a height, gets no mask."""
    mask_bands = [source.band for source in masks]
    is_dated = all(band.date for band in mask_bands) and any(source.band.date for source in image)
    if not is_dated or len({(band.date, band.item) for band in mask_bands}) < len(masks):
        return None
    dated = {(source.band.date, source.band.item): source.band for source in image if source.band.date}
    found = {key: _same_date(band, mask_bands) for key, band in dated.items()}
    matches = [found.get((source.band.date, source.band.item)) for source in image]
    for place in used:
        if image[place].band.date and matches[place] is None:
            dates = ", ".join(band.date[:10] for band in mask_bands[:6]) + (", ..." if len(masks) > 6 else "")
            raise InputError(
                f"no one mask has the date {image[place].band.date[:10]} of {image[place].layer.name} (the masks have "
                f"{dates}); give a mask for each date, or leave that date out"
            )
    return matches


def _telling_words(bands: Sequence[LayerBand]) -> list[set[str]]:
    """Return the words of each band's path and name that not all have, with its spectral band and its month."""
    words = naming.distinguishing_words([f"{source.layer.path} {source.band.name}" for source in bands])
    names = naming.distinguishing_words([_name(source) for source in bands])
    found = []
    for own, more, source in zip(words, names, bands):
        months = filter(None, map(naming.month_in, (*own, *more, source.band.date)))
        found.append({*own, *more, naming.spectral_band_in(_name(source)), *(f"month {k}" for k in months)} - {""})
    return found


def by_name(image: Sequence[LayerBand], masks: Sequence[LayerBand]) -> Matches | None:
    """Match by the words that names share, as those of may.tif and scl_may.tif do."""
    places_of_word: dict[str, list[int]] = {}
    for place, words in enumerate(_telling_words(masks)):
        for word in words:
            places_of_word.setdefault(word, []).append(place)
    matches: Matches = []
    for words in _telling_words(image):
        best = Counter(place for word in words for place in places_of_word.get(word, ())).most_common(2)
        is_clear = len(best) == 1 or (len(best) == 2 and best[0][1] > best[1][1])
        matches.append(best[0][0] if is_clear else None)
    matched = set(matches) - {None}
    return matches if len(matched) > 1 and (len(matched) == len(masks) or None not in matches) else None


def by_footprint(image: Sequence[LayerBand], masks: Sequence[LayerBand]) -> Matches | None:
    """Match by extent, if each mask has its own and each band has that of a mask."""
    ids = footprint_ids([source.layer.grid for source in (*masks, *image)])
    places = {footprint: place for place, footprint in enumerate(ids[: len(masks)])}
    matches = [places.get(footprint) for footprint in ids[len(masks) :]]
    return matches if len(set(matches)) == len(masks) and None not in matches else None


def _repeats(image: Sequence[LayerBand]) -> list[Hashable]:
    """Return how often each band's spectral band has come before: red, nir, red, nir gives 0, 0, 1, 1."""
    seen: Counter[str] = Counter()
    repeats: list[Hashable] = []
    for source in image:
        spectral = naming.spectral_band_in(_name(source))
        repeats.append(seen[spectral] if spectral else None)
        seen[spectral] += 1
    return repeats


def _ways_into_dates(image: Sequence[LayerBand], count: int, masks_are_dates: bool) -> Iterator[list[Hashable]]:
    """Yield ways to group the bands into dates, the surest first. A band whose key is None has no date."""
    yield [source.band.step for source in image]
    dates: list[Hashable] = [source.band.date or None for source in image]
    yield dates
    repeats = _repeats(image)
    if None not in repeats and len(set(Counter(repeats).values())) == 1:
        yield repeats
    is_numbered = [naming.spectral_band_in(_name(source)) for source in image] == naming.numbered_bands(len(image))
    if len(set(dates)) > 2 or (masks_are_dates and set(repeats) == {0} and not is_numbered):
        return  # the image is known to have another number of dates
    yield [source.layer for source in image]
    layers = places_by_layer(image)
    yield [source.layer if len(layers[source.layer]) > 1 else None for source in image]
    # Equal runs of bands, unless a run would straddle a part of a file.
    share, rest = divmod(len(image), count)
    if not rest and all(len(own) % share == own[0] % share == 0 or share % len(own) == 0 for own in layers.values()):
        yield [place // share for place in range(len(image))]


def by_order(image: Sequence[LayerBand], masks: Sequence[LayerBand]) -> Matches | None:
    """Give the first mask to the first date, and so on, if the bands fall into as many dates as there are masks."""
    masks_are_dates = any(source.band.step is not None for source in masks) or len({m.band.date for m in masks}) > 1
    for keys in _ways_into_dates(image, len(masks), masks_are_dates):
        order = {key: place for place, key in enumerate(key for key in grouped(keys) if key is not None)}
        if len(order) == len(masks):
            if len({source.band.date for source in masks}) > 1 and not any(source.band.date for source in image):
                message = (
                    "the masks have dates and the image's bands have none, so they are paired in the order given; "
                    "check that order, or put the dates in the image's names too"
                )
                warnings.warn(message, GpusegWarning, stacklevel=2)
            return [order.get(key) for key in keys]
    return None


def by_identity(image: Sequence[LayerBand], masks: Sequence[LayerBand], used: Sequence[int]) -> Matches | None:
    """Match by whichever of dates, names and extents first tells the masks apart. `used` are the bands in use."""
    return by_date(image, masks, used) or by_name(image, masks) or by_footprint(image, masks)


def no_match(image: Sequence[LayerBand], masks: Sequence[LayerBand]) -> InputError:
    """Return the error for masks that cannot be matched to the bands."""
    return InputError(
        f"the mask has {len(masks)} bands, which the image's {len(image)} do not fall into as dates; "
        "choose one band with --mask-band, or give one for each date, with the date in the names of both"
    )


def warn_of_unmasked(names: Sequence[str]) -> None:
    """Warn of the files to which no mask belongs, if there are any."""
    if names:
        shown = ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
        message = f"no mask belongs to {shown}, so all of that is used; if it has clouds, give its mask too"
        warnings.warn(message, GpusegWarning, stacklevel=2)

"""Sorting the files of a mosaic: which lie side by side, and which are other bands or dates of the same ground."""

import itertools
import os
import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple, TypeGuard

import numpy as np

from gpuseg.arrays import to_numpy
from gpuseg.backend.maths import ceil_div
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io import paths
from gpuseg.io.grid import Grid
from gpuseg.io.rasters import naming, resampling
from gpuseg.io.rasters.files import FileLayer
from gpuseg.io.rasters.footprints import footprint_ids, shared_fractions
from gpuseg.io.rasters.layers import Layer, is_file
from gpuseg.io.rasters.nodata import Flags, NodataRule
from gpuseg.io.rasters.stack import grouped

_RASTERS = ".tif", ".tiff", ".jp2", ".img", ".png", ".jpg", ".jpeg", ".ecw", ".sid"
# A file's valid area is sampled in up to 4 x 4 patches of this side, in a few tiles. A delivery is alike throughout.
_PATCHES = 4
_PATCH_SIDE = 256
_TILES_SAMPLED = 3
# How much of its extent a group of files shares with the others: in a series, at least one date shares half. Of bands,
# the median one shares most, though some tiles may lack a band.
_SERIES_OVERLAP = 0.5
_BANDS_OVERLAP = 0.7
# How much of their valid ground two files of one extent share: bands nearly all, dates some, and halves hardly any.
_SHARED_BY_BANDS = 0.9
_SHARED_BY_DATES = 0.25


class BandSet(NamedTuple):
    """Bands of one date that are mosaicked together."""

    date: str  # empty unless the files were sorted by date
    labels: list[str]  # what each of a tile's files holds, such as B04; empty unless the files were sorted by that
    tiles: list[list[Layer]]  # the files of each; where tiles overlap, the later one counts


def is_folder(thing: object) -> TypeGuard[str | os.PathLike[str]]:
    """Return whether an input is the path of a folder."""
    return isinstance(thing, str | os.PathLike) and os.path.isdir(thing)


def rasters_in(folder: str | os.PathLike[str], as_stored: bool) -> list[Layer]:
    """Open a folder's rasters in the order of their names. Those that gpuseg wrote are left out."""
    names = sorted(path for path in Path(folder).iterdir() if path.suffix.lower() in _RASTERS and path.name[0] != ".")
    layers = [FileLayer(name, as_stored) for name in names]
    return [layer for layer in layers if "GPUSEG_FORMAT" not in layer.tags]


def _without_masks(files: list[Layer], mask_files: Collection[str]) -> list[Layer]:
    """Leave out a folder's masks: those that were given as such, and quality layers that lie on other files."""
    files = [file for file in files if os.path.realpath(file.path) not in mask_files]
    is_mask = [naming.is_quality_layer(PurePath(file.path).stem) for file in files]
    if not any(is_mask):
        return files
    footprints = footprint_ids([file.grid for file in files])
    with_bands = {footprint for footprint, flag in zip(footprints, is_mask) if not flag}
    masks = [file for file, footprint, flag in zip(files, footprints, is_mask) if flag and footprint in with_bands]
    if masks:
        message = (
            f"{len(masks):,} of the folder's files, such as {masks[0].name}, are named as masks and are not used as "
            "bands; to apply them, give each with --mask, and --mask-values or --mask-bits"
        )
        warnings.warn(message, GpusegWarning, stacklevel=2)
    left_out = set(masks)
    return [file for file in files if file not in left_out]


def open_files(image: object, mask: object, as_stored: bool) -> list[Layer]:
    """Open the files of a mosaic, which may be given by their folders."""
    parts = image if isinstance(image, list | tuple) else [image]
    mask_files = set(paths.files_behind(mask)) if any(map(is_folder, parts)) else set()
    files: list[Layer] = []
    for part in parts:
        if not is_file(part):
            raise InputError("a mosaic is made of files; join arrays yourself, or write them as GeoTIFFs first")
        if is_folder(part):
            files += _without_masks(rasters_in(part, as_stored), mask_files)
        else:
            files.append(FileLayer(part, as_stored))
    if not files:
        raise InputError(f"{image} holds no raster ({', '.join(_RASTERS)}); give the folder of the files, or the files")
    return files


def valid_sample(file: Layer, grid: Grid, rule: NodataRule) -> Flags:
    """Return flags on the pixels that a file's first band has, in patches spread over a grid."""
    tops, lefts = (
        np.unique(np.linspace(0, max(size - _PATCH_SIDE, 0), min(_PATCHES, ceil_div(size, _PATCH_SIDE))).astype(int))
        for size in grid.shape
    )
    flags = []
    for top, left in itertools.product(tops.tolist(), lefts.tolist()):
        window = grid.clip(left, top, left + _PATCH_SIDE, top + _PATCH_SIDE)
        missing = resampling.read_onto(file, [0], grid, window, rule).missing[0]
        flags.append(np.ones(window.rows * window.cols, bool) if missing is None else ~to_numpy(missing).ravel())
    return np.concatenate(flags)


def _shared_fractions(files: Sequence[Layer], keys: Sequence[str]) -> list[float]:
    """Group files by their keys, and return the fraction of each group's extent that another covers too."""
    return shared_fractions([[files[place].grid for place in places] for places in grouped(keys).values()])


def _dates(files: Sequence[Layer]) -> list[str] | None:
    """Return each file's date, if some ground was seen on several. Neighbours of different dates are no series."""

    def date_of(file: Layer) -> str:
        own = {band.date for band in file.bands}
        return "" if len(own) > 1 else own.pop() or naming.date_in(PurePath(file.path).parent.name)

    dates = [date_of(file) for file in files]
    return dates if len(set(dates)) > 1 and max(_shared_fractions(files, dates)) > _SERIES_OVERLAP else None


def _other_words(files: Sequence[Layer], places_by_tile: Iterable[list[int]], with_years: bool) -> list[str]:
    """Return what tells each file from the others of its tile: its band's description, or else words of its path."""
    labels = [""] * len(files)
    for places in places_by_tile:
        names = [str(PurePath(files[place].path).with_suffix("")) for place in places]
        words = naming.distinguishing_words(names if with_years else [naming.without_dates(name) for name in names])
        described = [files[place].bands[0].name if len(files[place].bands) == 1 else "" for place in places]
        is_described = all(described) and len(set(described)) > 1
        for place, own, description in zip(places, words, described):
            labels[place] = description if is_described else "_".join(own)
    return labels


def _spectral_bands(files: Sequence[Layer], other_words: Sequence[str]) -> list[str] | None:
    """Return each file's band, if they are named as bands and lie on each other. Map sheets may be named B3 too."""
    spellings: dict[str, str] = {}
    labels = []
    for file, words in zip(files, other_words):
        path = PurePath(file.path)
        names = (file.bands[0].name, path.stem, path.parent.name) if len(file.bands) == 1 else ()
        written = next(filter(None, map(naming.spectral_band_as_written, names)), "")
        labels.append(spellings.setdefault(naming.spectral_band_in(written), written) if written else words)
    if len(spellings) < 2:
        return None
    return labels if np.median(_shared_fractions(files, labels)) > _BANDS_OVERLAP else None


def _are_bands(files: Sequence[Layer], labels: Sequence[str], tiles: Collection[list[int]], rule: NodataRule) -> bool:
    """Return whether the same labels recur in every tile, on files that have their data in the same places."""
    sets = {frozenset(labels[place] for place in places) for places in tiles}
    if len(sets) > 1 or len(sets.pop()) < 2:
        return False
    counts = {len(file.bands) for file in files}
    if len(counts) > 1:
        return True
    if counts != {1} and not rule.is_series:  # whole pictures, as of an old and a new survey
        return False
    shared = 0
    either = 0
    for places in itertools.islice(tiles, _TILES_SAMPLED):
        first, second = list({labels[place]: files[place] for place in places}.values())[:2]
        ours, theirs = (valid_sample(file, first.grid, rule) for file in (first, second))
        shared += int((ours & theirs).sum())
        either += int((ours | theirs).sum())
    return shared >= (_SHARED_BY_DATES if rule.is_series else _SHARED_BY_BANDS) * either


def sort_files(files: Sequence[Layer], rule: NodataRule) -> list[BandSet]:
    """Sort files into bands and tiles. Only in a series do dates become bands; otherwise the later file counts."""
    footprints = footprint_ids([file.grid for file in files])
    dates = (_dates(files) if rule.is_series else None) or [""] * len(files)
    tiles = grouped(zip(dates, footprints)).values()
    words = _other_words(files, tiles, with_years=rule.is_series)
    labels = _spectral_bands(files, words) or (words if _are_bands(files, words, tiles, rule) else [""] * len(files))

    # Each label's files in one order, in which the halves of a tile follow their names.
    columns = {
        key: sorted(places, key=lambda place: (footprints[place], files[place].path))
        for key, places in grouped(zip(dates, labels)).items()
    }

    def layout(key: tuple[str, str]) -> tuple[str, list[int]]:
        return key[0], [footprints[place] for place in columns[key]]

    # The bands keep the order that they have in the fullest tile, since another may lack some.
    in_order = dict.fromkeys(labels[place] for places in sorted(tiles, key=len, reverse=True) for place in places)
    ranks = {label: rank for rank, label in enumerate(in_order)}
    sets = []
    for (date, _), alike in itertools.groupby(sorted(columns, key=lambda key: (key[0], ranks[key[1]])), layout):
        keys = list(alike)
        rows = sorted(zip(*(columns[key] for key in keys)), key=max)
        sets.append(BandSet(date, [label for _, label in keys], [[files[place] for place in row] for row in rows]))
    return sets

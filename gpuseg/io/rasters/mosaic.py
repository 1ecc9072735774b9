"""Files that lie side by side, as one layer.

Each file decides which of its own pixels are valid. Where tiles overlap, a pixel is taken whole from the last tile
(or the first) that has all its bands there, or else from the one that has most of them.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io.grid import Grid, Window
from gpuseg.io.rasters import resampling
from gpuseg.io.rasters.decoded import DecodedChunks
from gpuseg.io.rasters.footprints import footprint_ids
from gpuseg.io.rasters.layers import Band, Layer
from gpuseg.io.rasters.mosaic_files import BandSet, sort_files, valid_sample
from gpuseg.io.rasters.nodata import Block, NodataRule, shared
from gpuseg.io.rasters.stack import LayerBand, Stack, data_bands, grouped

_SAME_UNITS = 4  # files of two data types are taken to be in one unit if their usual values are within this factor
_SAMPLE_REACH = 256  # pixels around a file's middle that show its usual values
_TILES_CHECKED = 3  # for files that others hide; a delivery is alike throughout


def _require_placed(file: Layer, first: Layer) -> None:
    """Raise InputError unless a file is north up, in the first file's CRS."""
    grid = file.grid
    if not grid.is_north_up:
        remedy = "give a CRS to warp it to, with --to-crs (to_crs=)" if grid.crs else "warp it first (gdalwarp)"
        raise InputError(f"{file.name} is not georeferenced with north up, as a mosaic needs; {remedy}")
    if grid.crs != first.grid.crs:
        raise InputError(
            f"{file.name} is in {grid.crs or 'no CRS'} and {first.name} in {first.grid.crs or 'no CRS'}; "
            f"give one CRS to warp them to, as in --to-crs {first.grid.crs or grid.crs} (to_crs=)"
        )


def _differ(file: Layer, first: Layer, trait: str, theirs: object, ours: object) -> InputError:
    """Return the error for two files that differ in some trait."""
    return InputError(
        f"{file.name} and {first.name} differ in their {trait} ({theirs} and {ours}); "
        "give a mosaic files with the same bands"
    )


def _names(bands: Sequence[LayerBand]) -> list[str]:
    """Return the bands' names in lower case."""
    return [source.band.name.lower() for source in bands]


def _bands_like(file: Layer, first: Layer) -> list[LayerBand]:
    """Return a file's bands in the order of the first file's, by their names if they have the same."""
    theirs = data_bands([file])
    ours = data_bands([first])
    if len(theirs) != len(ours):
        raise _differ(file, first, "number of bands", len(theirs), len(ours))
    if sorted(_names(theirs)) == sorted(set(_names(ours))):
        by_name = dict(zip(_names(theirs), theirs))
        theirs = [by_name[name] for name in _names(ours)]
    return theirs


def _units(source: LayerBand) -> tuple[float, float]:
    """Return a band's scale and offset."""
    return source.band.scale, source.band.offset


def _require_stated_units(tiles: Sequence[Stack]) -> None:
    """Refuse tiles of which only some have a scale, since the others' values may be in any unit."""
    for tile in tiles:
        for theirs, ours in zip(tile.bands, tiles[0].bands):
            if (theirs.band.scale == 1) != (ours.band.scale == 1):
                raise InputError(
                    f"{theirs.layer.name} and {ours.layer.name} differ in their scale and offset ({_units(theirs)} and "
                    f"{_units(ours)}); tag both with gdal_edit, or if they are alike, pass --value-scale and "
                    "--value-offset"
                )


def _in_units_of(values: HostArray, theirs: LayerBand, ours: Band) -> HostArray:
    """Convert a tile's stored values to those of the mosaic's band."""
    scale, offset = _units(theirs)
    if (scale, offset) == (ours.scale, ours.offset):
        return values
    with np.errstate(all="ignore"):  # of nodata
        return np.asarray(values * np.float64(scale / ours.scale) + (offset - ours.offset) / ours.scale)


def _usual_magnitude(file: Layer, rule: NodataRule) -> float:
    """Return the 90th percentile of the absolute values in the middle of a file's first band, or NaN."""
    middle = file.grid.around(Window(file.grid.cols // 2, file.grid.rows // 2, 1, 1), _SAMPLE_REACH)
    values, (missing,), _ = resampling.read_onto(file, [0], file.grid, middle, rule)
    kept = values[0] if missing is None else values[0][~missing]
    return float(np.percentile(abs(kept.astype(float)), 90)) if kept.size else np.nan


def _require_one_unit(files: Sequence[Layer], rule: NodataRule) -> None:
    """Refuse files of several data types whose values are far apart, as 8-bit and 16-bit pictures are."""
    first, *others = (files[places[0]] for places in grouped(file.dtype for file in files).values())
    for file in others:
        theirs = _usual_magnitude(file, rule)
        ours = _usual_magnitude(first, rule)
        if theirs > _SAME_UNITS * ours or ours > _SAME_UNITS * theirs:
            found = f"{file.dtype} with values near {theirs:.3g}", f"{first.dtype} near {ours:.3g}"
            raise _differ(file, first, "data type and units", *found)


def _warn_of_other_names(tiles: Sequence[Stack]) -> None:
    """Warn once if a tile names its bands differently from the first."""
    ours = _names(tiles[0].bands)
    for tile in tiles:
        for name, own, theirs, first in zip(_names(tile.bands), ours, tile.bands, tiles[0].bands):
            if name and own and name != own:
                files = f"{theirs.layer.name} and {first.layer.name}"
                message = f"{files} name their bands differently; check that they hold the same"
                warnings.warn(message, GpusegWarning, stacklevel=2)
                return


def _default_names(band_set: BandSet) -> list[str]:
    """Return a name for each band from the date and the label of its files, or "" if those say nothing."""
    date = band_set.date.replace("-", "")
    is_anonymous = not date and band_set.labels == [""]
    names = []
    for label, file in zip(band_set.labels, band_set.tiles[0]):
        count = len(data_bands([file]))
        for number in range(1, count + 1):
            words = date, label, f"b{number}" if count > 1 else ""
            names.append("" if is_anonymous else "_".join(filter(None, words)))
    return names


class MosaicLayer(Layer):
    """Tiles with the same bands, on the grid of the finest. Ground with no tile has no data.

    Tiles with another scale or offset than the first's are converted to those.
    """

    def __init__(self, band_set: BandSet, rule: NodataRule, overlap: str) -> None:
        self._priority = slice(None, None, 1 if overlap == "first" else -1)  # puts the tile that counts first
        first = band_set.tiles[0]
        files = [file for tile in band_set.tiles for file in tile]
        for column in zip(*band_set.tiles):
            _require_one_unit(column, rule)
        self.tiles: list[Stack] = []
        for tile in band_set.tiles:
            bands = [source for file, model in zip(tile, first) for source in _bands_like(file, model)]
            self.tiles.append(Stack(bands, [None] * len(bands)))
        _warn_of_other_names(self.tiles)
        _require_stated_units(self.tiles)

        self.name = f"the mosaic of {len(files):,} files" if len(files) > 1 else files[0].name
        self.files = tuple(name for file in files for name in file.files)
        self.dtype = np.result_type(*{file.dtype for file in files})
        if len({tuple(map(_units, tile.bands)) for tile in self.tiles}) > 1:
            self.dtype = np.result_type(self.dtype, np.float32)
        self.is_picture = all(file.is_picture for file in files)
        finest = min((file.grid for file in files), key=lambda grid: abs(grid.transform.determinant))
        self.grid = finest.widened_to([file.grid for file in files])
        self._windows = np.array([self._window_of(tile) for tile in band_set.tiles])
        self.bands = [self._band(k, band_set.date) for k in range(len(self.tiles[0].bands))]
        self._default_names = _default_names(band_set)

    def _window_of(self, files: Sequence[Layer]) -> Window:
        """Return the window of the mosaic that a tile's files cover."""
        bounds = np.array([file.grid.bounds for file in files])
        return self.grid.covering((*bounds[:, :2].min(axis=0), *bounds[:, 2:].max(axis=0)))

    def _band(self, index: int, date: str) -> Band:
        """Describe a band as the first tile does. It has a date only if all tiles have that one."""
        band = self.tiles[0].bands[index].band
        is_one_date = all(tile.bands[index].band.date == band.date for tile in self.tiles)
        name = f"{date.replace('-', '')}_{band.name}" if date and band.name and band.date != date else band.name
        return replace(band, name=name, nodata=None, date=date or (band.date if is_one_date else ""))

    def keep_decoded_in(self, chunks: DecodedChunks) -> None:
        """Keep the decoded pixels of every file in `chunks`."""
        for tile in self.tiles:
            for source in tile.bands:
                source.layer.keep_decoded_in(chunks)

    def declared_nodata(self, index: int) -> list[float]:
        """Return the nodata values that any tile states for a band."""
        sources = (tile.bands[index] for tile in self.tiles)
        return list(dict.fromkeys(value for layer, k in sources for value in layer.declared_nodata(k)))

    def stored_grid(self, index: int) -> Grid:
        """Return the grid of the first tile's band."""
        layer, position = self.tiles[0].bands[index]
        return layer.stored_grid(position)

    def default_name(self, index: int) -> str:
        """Return a band's name from its date and its files' names."""
        return self._default_names[index]

    def read_block(self, indexes: Sequence[int], window: Window, rule: NodataRule) -> Block:
        """Composite the tiles that touch a window."""
        shape = len(indexes), window.rows, window.cols
        values = np.zeros(shape, self.dtype)
        missing = np.ones(shape, bool)
        left, top, cols, rows = self._windows.T
        touches = (left < window.col + window.cols) & (left + cols > window.col)
        touches &= (top < window.row + window.rows) & (top + rows > window.row)
        # The dates of a stack are separate pictures, and each may come from another tile.
        for places in grouped(self.bands[index].date for index in indexes).values():
            held = np.zeros(shape[1:], np.int16)  # how many of these bands each pixel has so far
            for number in np.flatnonzero(touches)[self._priority]:
                part = Window(*self._windows[number].tolist()).overlap(window)
                own = part.within(window).slices
                if held[own].min() == len(places):
                    continue
                tile = self.tiles[number].only([indexes[place] for place in places])
                block = tile.read(self.grid, part, rule._replace(is_one_file=False), self.dtype)
                count = np.full(held[own].shape, len(places), np.int16)
                for flags in block.missing:
                    if flags is not None:
                        count -= to_numpy(flags)
                is_better = count > held[own]
                np.maximum(held[own], count, out=held[own])
                for place, source, plane, flags in zip(places, tile.bands, to_numpy(block.values), block.missing):
                    converted = _in_units_of(plane, source, self.bands[indexes[place]])
                    np.copyto(values[place][own], converted, where=is_better)
                    np.copyto(missing[place][own], False if flags is None else to_numpy(flags), where=is_better)
        return Block(values, shared(flags if flags.any() else None for flags in missing), [None] * len(indexes))


def _check_hidden_files(band_set: BandSet, rule: NodataRule, overlap: str, is_alone: bool) -> None:
    """Warn of files that others of the same extent hide. If that is all there is, they are no mosaic."""
    files = [tile[0] for tile in (band_set.tiles if overlap == "last" else band_set.tiles[::-1])]
    by_footprint = grouped(footprint_ids([file.grid for file in files]))
    for places in [places for places in by_footprint.values() if len(places) > 1][:_TILES_CHECKED]:
        samples = np.array([valid_sample(files[place], files[places[0]].grid, rule) for place in places])
        if is_alone and len(by_footprint) == 1 and (samples == samples[0]).all():
            raise same_ground()
        for k, place in enumerate(places[:-1]):
            if samples[k].any() and not (samples[k] & ~samples[k + 1 :].any(axis=0)).any():
                message = (
                    f"{files[place].name} is hidden by {files[places[-1]].name}, which comes {overlap} and covers the "
                    "same ground; if they are dates, pass --nodata-when all, and if bands, name them as in tile_B04.tif"
                )
                warnings.warn(message, GpusegWarning, stacklevel=2)
                return


def same_ground() -> InputError:
    """Return the error for files that are not a mosaic."""
    return InputError("the files all cover the same ground, so they look like bands or dates; leave --mosaic out")


def joined(files: Sequence[Layer], rule: NodataRule, overlap: str, are_masks: bool = False) -> list[Layer]:
    """Mosaic files. There is a layer for each date of a series, and for bands that are cut into other tiles."""
    for file in files:
        _require_placed(file, files[0])
        file.grid = replace(file.grid, crs=files[0].grid.crs)  # one object is quick to compare and to pickle
    if len(files) == 1:
        return list(files)
    band_sets = sort_files(files, rule)
    if not are_masks:
        _check_hidden_files(band_sets[0], rule, overlap, is_alone=len(band_sets) == 1)
    return [MosaicLayer(band_set, rule, overlap) for band_set in band_sets]

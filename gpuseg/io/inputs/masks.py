"""The `mask` option: arrays, rasters or polygons, for the whole scene, for each date or for each tile."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import cast

import numpy as np

from gpuseg.arrays import DeviceArray, HostArray, as_filled_array, is_on_gpu, to_numpy
from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.io.grid import Grid, Window
from gpuseg.io.inputs import mask_bands, mask_matching
from gpuseg.io.rasters import cubes, losses, mosaic, naming, warping
from gpuseg.io.rasters.footprints import footprint_ids, shared_fractions
from gpuseg.io.rasters.id_rasters import is_raster, open_ids
from gpuseg.io.rasters.layers import ArrayLayer, Layer
from gpuseg.io.rasters.mosaic import MosaicLayer
from gpuseg.io.rasters.mosaic_files import is_folder, rasters_in
from gpuseg.io.rasters.nodata import NodataRule
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.rasters.stack import LayerBand, MaskBand, MaskRule, bands_of, grouped, places_by_layer
from gpuseg.io.vectors.rasterising import burn
from gpuseg.io.vectors.vector_input import is_vector, on_grid, read_features


def _parts_of(mask: object) -> Sequence[object]:
    """Return the masks in the option. A list of rasters or vectors is several, but a list of rows is one array."""
    if mask is None:
        return []
    if isinstance(mask, list | tuple) and mask and all(is_raster(part) or is_vector(part) for part in mask):
        return mask
    return [mask]


def _opened(raster: object, has_band: bool) -> list[list[Layer]]:
    """Open the files of a folder, a raster or a cube, and return the layers of each mask.

    Only the first variable of a Dataset counts, unless all are boolean or one is to be picked.
    """
    if is_folder(raster) and (layers := rasters_in(raster, as_stored=True)):
        return [[layer] for layer in layers]
    variables = getattr(raster, "data_vars", {}).values()
    if cubes.is_cube(raster) and (has_band or all(part.dtype == bool for part in variables)):
        return [cubes.layers_of(raster, None)]
    return [[open_ids(raster)]]


def _are_tiles(layers: Sequence[Layer]) -> bool:
    """Return whether masks lie side by side, on the whole or on each of their dates."""
    if len(layers) < 2 or any(layer.grid.crs != layers[0].grid.crs for layer in layers):
        return False
    by_date = grouped(layer.bands[0].date for layer in layers)
    fullest = max(by_date.values(), key=len) if len(by_date) < len(layers) else range(len(layers))
    grids = [layers[place].grid for place in fullest]
    footprints = [grids[places[0]] for places in grouped(footprint_ids(grids)).values()]
    return len(footprints) > 1 and min(shared_fractions([[grid] for grid in footprints])) < 1 - losses.NOTEWORTHY


def _belong_to_files(image: Sequence[LayerBand], masks: Sequence[LayerBand]) -> bool:
    """Return whether masks of several extents are those of the image's dates, whose extents differ too."""
    image_dates = {source.band.date for source in image} - {""}
    if len(image_dates) > 1 and mask_matching.by_date(image, masks, ()):
        return True
    ids = footprint_ids([source.layer.grid for source in (*masks, *image)])
    return set(ids[: len(masks)]) <= set(ids[len(masks) :]) or mask_matching.by_name(image, masks) is not None


class Masks:
    """All the masks that were given for an image.

    Polygons, and a raster or array that serves every band, cut the scene. A mask of one date or one tile makes gaps
    in those bands or that tile alone. Call `assign` to sort them so.
    """

    def __init__(self, reading: Reading, grid: Grid) -> None:
        self._grid = grid
        self._reading = reading
        self._rule = MaskRule(reading.mask_values, reading.mask_bits)
        self._is_series = reading.nodata_when == "all"
        self._polygons: HostArray | None = None
        self._array: DeviceArray | None = None  # which may be on a GPU
        self._rasters: list[MaskBand] = []
        self._bands: list[LayerBand] = []  # those in use, of all rasters and cubes
        polygons = []
        for part in _parts_of(reading.mask):
            if is_vector(part):
                polygons.append(on_grid(read_features(part, grid, "mask"), grid, "mask").geometry.to_numpy())
            elif is_raster(part):
                for layers in _opened(part, reading.mask_band is not None):
                    self._bands += mask_bands.chosen(layers, reading.mask_band)
            else:
                self._take_array(part)
        if polygons:
            self._polygons = np.concatenate(polygons)
            if (self._rule.is_given or reading.mask_band is not None) and not self._bands:
                raise OptionError(
                    "mask_values, mask_bits and mask_band are for a raster, and the mask is polygons; leave them out"
                )
        if reading.to_crs is not None and len(places_by_layer(self._bands)) > 1:
            self._warp_files()
        self.layers = list(places_by_layer(self._bands))
        placed = [layer for layer in self.layers if layer.grid.is_placed and grid.is_placed]
        for layer in self.layers:
            self._require_bits(layer)
            if layer not in placed or not any(grid.overlaps(other.grid) for other in placed):
                grid.require_overlap(layer.grid, layer.name)

    def _warp_files(self) -> None:
        """Warp the masks' files as the image's were, so that each tile's mask has that tile's extent."""
        files = [layer for layer in places_by_layer(self._bands) if layer.path and layer.grid.crs]
        warped = {file: warping.warped(file, self._grid) for file in files}
        self._bands = [LayerBand(warped.get(layer, layer), position) for layer, position in self._bands]

    def _require_bits(self, layer: Layer) -> None:
        """Raise OptionError if a mask's type lacks a bit that is asked for."""
        count = 8 * layer.dtype.itemsize
        if max(self._rule.bits or (0,)) >= count:
            raise OptionError(
                f"mask_bits is {self._rule.bits}, but {layer.name} has {count} bits; give numbers from 0 to {count - 1}"
            )

    def _take_array(self, mask: object) -> None:
        """Check and keep a mask that is an array."""
        array = cast(DeviceArray, mask) if is_on_gpu(mask) else as_filled_array(mask)
        band = self._reading.mask_band
        has_bands = array.ndim == 3 and (self._rule.is_given or self._is_series or band is not None)
        image_shape = array.shape[1:] if has_bands else array.shape
        if image_shape != self._grid.shape or array.dtype.kind not in "buif":
            raise InputError(
                f"the mask is {array.dtype} of shape {array.shape}; "
                f"give bools of shape {self._grid.shape}, True where pixels are valid"
            )
        if not (self._rule.is_given or has_bands or band is not None):
            self._array = array
        else:
            self._bands += mask_bands.chosen([ArrayLayer(to_numpy(array), 0)], band)

    @property
    def cuts_the_scene(self) -> bool:
        """Whether any mask applies to all bands."""
        return self._polygons is not None or self._array is not None or bool(self._rasters)

    def read(self, window: Window) -> DeviceArray | None:
        """Return flags on the pixels of a window that the masks of the whole scene leave in, or None for all."""
        if self._array is not None:
            inside: DeviceArray = abs(self._array[window.slices]) > 0
            return inside
        flags = [raster.read(self._grid, window) for raster in self._rasters]
        if self._polygons is not None:
            flags.append(burn(self._polygons, self._grid.part(window)) != 0)
        return reduce(and_, flags) if flags else None

    def assign(self, layers: Sequence[Layer], used: Sequence[int]) -> list[MaskBand | None]:
        """Return the own mask of each band in use, of the image's `layers`. A mosaic's tiles are given theirs."""
        image = bands_of(layers)
        masks = self._bands
        none: list[MaskBand | None] = [None] * len(used)
        if not masks or self._assign_to_tiles([layer for layer in layers if isinstance(layer, MosaicLayer)]):
            return none
        if _are_tiles(self.layers) and not _belong_to_files(image, masks):
            joined = mosaic.joined(self.layers, NodataRule(is_series=True), self._reading.overlap, are_masks=True)
            masks = [source for layer in joined for source in mask_bands.chosen([layer], self._reading.mask_band)]
        matches = None
        if len(masks) > len(places_by_layer(masks)) or (len(masks) > 1 and self._is_series):
            matches = self._matched(image, masks, used)
        elif len(masks) > 1:  # outside a series, files that belong to no bands in particular all apply
            matches = mask_matching.by_identity(image, masks, used)
        if matches is None:
            self._rasters = [MaskBand(masks[own[0]], self._rule) for own in places_by_layer(masks).values()]
            self._warn_of_uncovered(masks[0].layer)
            return none
        unmasked = dict.fromkeys(image[place].layer for place in used if matches[place] is None)
        mask_matching.warn_of_unmasked(
            [file.name for file in unmasked if file.path and not naming.is_terrain(file.path)]
        )
        return self._as_masks([matches[place] for place in used], masks)

    def _as_masks(self, matches: mask_matching.Matches, masks: Sequence[LayerBand]) -> list[MaskBand | None]:
        """Return the mask that each match names."""
        return [None if match is None else MaskBand(masks[match], self._rule) for match in matches]

    def _matched(
        self, image: Sequence[LayerBand], masks: Sequence[LayerBand], used: Sequence[int]
    ) -> mask_matching.Matches | None:
        """Match several masks to the bands. None means that they are one picture, whose first band serves all."""
        if matches := mask_matching.by_identity(image, masks, used):
            return matches
        is_one_undated_file = len({(m.layer, m.band.date, m.band.step) for m in masks}) == 1
        may_be_picture = is_one_undated_file and not self._rule.is_given
        if (self._is_series or not may_be_picture) and (matches := mask_matching.by_order(image, masks)):
            return matches
        if not may_be_picture:
            raise mask_matching.no_match(image, masks)
        message = (
            f"{masks[0].layer.name} has {len(masks)} bands, and only the first is used as the mask; "
            "choose another with --mask-band, or if they are dates, pass --nodata-when all and give one for each date"
        )
        warnings.warn(message, GpusegWarning, stacklevel=2)
        return None

    def _assign_to_tiles(self, mosaics: Sequence[MosaicLayer]) -> bool:
        """Give each mask to the tile of its extent, if all have one, and return whether that was done.

        A mask then hides pixels of that tile alone, so that another can show.
        """
        tiles = [(layer, number) for layer in mosaics for number in range(len(layer.tiles))]
        if not tiles or len(self.layers) < 2:
            return False
        grids = [layer.tiles[number].bands[0].layer.grid for layer, number in tiles]
        ids = footprint_ids([*grids, *(layer.grid for layer in self.layers)])
        tiles_at = grouped(ids[: len(tiles)])
        masks_at = grouped(ids[len(tiles) :])
        if not masks_at.keys() <= tiles_at.keys():
            return False
        places_of_layer = list(places_by_layer(self._bands).values())
        unmasked = []
        for footprint, places in tiles_at.items():
            here = [tiles[place] for place in places]
            image = [source for layer, number in here for source in layer.tiles[number].bands]
            masks = [self._bands[k] for place in masks_at.get(footprint, ()) for k in places_of_layer[place]]
            found = self._masks_of_tile(image, masks)
            unmasked += [source.layer.name for source, mask in zip(image, found) if mask is None]
            for layer, number in here:
                count = len(layer.bands)
                layer.tiles[number] = replace(layer.tiles[number], masks=found[:count])
                found = found[count:]
        mask_matching.warn_of_unmasked(list(dict.fromkeys(unmasked)))
        return True

    def _masks_of_tile(self, image: Sequence[LayerBand], masks: Sequence[LayerBand]) -> list[MaskBand | None]:
        """Return the mask of each band of one tile."""
        everything = range(len(image))
        if len(masks) > 1:
            matches = self._matched(image, masks, everything)
        elif masks and len({source.band.date for source in image} - {""}) > 1:
            matches = mask_matching.by_date(image, masks, everything)
        else:
            matches = None
        return self._as_masks(matches or [0 if masks else None] * len(image), masks)

    def _warn_of_uncovered(self, layer: Layer) -> None:
        """Warn if a classification layer does not cover the scene.

        One that marks an area of interest need not.
        """
        covered = self._grid.share_covered_by(layer.grid) if self._rule.is_given else 1.0
        if covered < 1 - losses.NOTEWORTHY:
            message = (
                f"{layer.name} covers only {covered:.1%} of the image, and the rest is left out; "
                "if the masks come in tiles, give each with --mask, or their folder"
            )
            warnings.warn(message, GpusegWarning, stacklevel=2)

"""From the `image` argument to its layers, and the one grid on which they are read."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuseg.arrays import is_on_gpu
from gpuseg.errors import GpusegWarning, OptionError
from gpuseg.io.grid import Grid
from gpuseg.io.rasters import cubes, losses, mosaic, mosaic_files, warping
from gpuseg.io.rasters.files import FileLayer
from gpuseg.io.rasters.footprints import footprint_ids
from gpuseg.io.rasters.layers import ArrayLayer, Layer, is_file
from gpuseg.io.rasters.nodata import NodataRule
from gpuseg.io.rasters.reading import Reading

COARSER = 1.1  # pixel areas that differ by less are of one resolution, in two projections
_BACKDROP = 25  # a coarser layer with so many times the area of the finest is a backdrop, as a country's heights are


def _is_layer_of_its_own(part: object) -> bool:
    """Return whether a part of a list has a place or a mask of its own.

    A list of plain arrays is one array.
    """
    is_rich = is_file(part) or cubes.is_cube(part) or is_on_gpu(part) or isinstance(part, np.ma.MaskedArray)
    return is_rich and getattr(part, "ndim", 2) > 1


def _in_target_crs(layers: list[Layer], reading: Reading) -> list[Layer]:
    """Warp files to the CRS of `to_crs`, if that is given."""
    crs = reading.target_crs
    if crs is None:
        return layers
    if not all(isinstance(layer, FileLayer) for layer in layers):
        raise OptionError("to_crs warps files; load a cube in the CRS that you want, or use its .rio.reproject()")
    for layer in layers:
        layer.grid = reading.placed(layer.grid)
    lattice = warping.lattice_for(layers, crs)
    return [warping.warped(layer, lattice) for layer in layers]


def _drop_replaced_units(file: Layer, reading: Reading) -> None:
    """Forget a file's scales and offsets where the user has given others, so that no tile is converted by them."""
    if reading.value_scale is not None:
        file.bands = [replace(band, scale=1.0) for band in file.bands]
    if reading.value_offset is not None:
        file.bands = [replace(band, offset=0.0) for band in file.bands]


def _mosaics(image: object, reading: Reading, as_stored: bool) -> list[Layer]:
    """Open and join the files of a mosaic."""
    files = mosaic_files.open_files(image, reading.mask, as_stored)
    for file in files:
        _drop_replaced_units(file, reading)
    files = _in_target_crs(files, reading)
    layers = mosaic.joined(files, NodataRule(reading.nodata, reading.nodata_when == "all"), reading.overlap)
    has_folder = any(map(mosaic_files.is_folder, image if isinstance(image, list | tuple) else [image]))
    joins_nothing = all(isinstance(layer, mosaic.MosaicLayer) and len(layer.tiles) == 1 for layer in layers)
    if joins_nothing and not has_folder and len(set(footprint_ids([file.grid for file in files]))) == 1:
        raise mosaic.same_ground()
    return layers


def open_layers(image: object, reading: Reading, as_stored: bool) -> list[Layer]:
    """Open an image. With `as_stored`, a raster with a colour table gives its classes and not its colours."""
    layers: list[Layer] = []
    if reading.mosaic:
        layers = _mosaics(image, reading, as_stored)
    else:
        for part in image if isinstance(image, list | tuple) and any(map(_is_layer_of_its_own, image)) else [image]:
            if cubes.is_cube(part):
                layers += cubes.layers_of(part, reading.channel_axis)
            else:
                layers.append(FileLayer(part, as_stored) if is_file(part) else ArrayLayer(part, reading.channel_axis))
        layers = _in_target_crs(layers, reading)
    if reading.to_crs is None:
        for layer in layers:
            layer.grid = reading.placed(layer.grid)
    reading.require_used([layer.grid if reading.to_crs is None else layer.stored_grid(0) for layer in layers])
    return layers


def _first_placed(layers: Sequence[Layer]) -> Grid:
    """Return the first grid that is georeferenced, or else the first."""
    return next((layer.grid for layer in layers if layer.grid.is_placed), layers[0].grid)


def finest_grid(layers: Sequence[Layer]) -> Grid:
    """Return the grid with the smallest pixels, and of equals the first that has a CRS. All must overlap the first."""
    first = _first_placed(layers)
    for layer in layers:
        first.require_overlap(layer.grid, layer.name, f", or, {losses.MOSAIC}")
    return min((layer.grid for layer in layers), key=lambda grid: (grid.pixel_area_in(first), not grid.crs))


def union_grid(layers: Sequence[Layer], may_lie_apart: bool) -> Grid:
    """Return the finest pixels over the ground of all layers. Their order does not matter.

    A layer with no place of its own is given that of a layer of its shape.
    """
    placed = [layer for layer in layers if layer.grid.is_placed]
    if not placed or all(layer.grid.aligns_with(placed[0].grid) for layer in layers):
        return finest_grid(layers)
    for layer in layers:
        if not layer.grid.is_placed:
            twin = next((other for other in placed if other.grid.shape == layer.grid.shape), placed[0])
            twin.grid.require_overlap(layer.grid, layer.name)
            layer.grid = twin.grid
    if not may_lie_apart:
        for layer in layers:
            others = [other for other in layers if other is not layer]
            if not any(layer.grid.overlaps(other.grid) for other in others):
                layer.grid.require_overlap(others[0].grid, others[0].name, f", or, {losses.MOSAIC}")

    grids = sorted((layer.grid for layer in layers), key=lambda g: (-g.rows * g.cols, g.transform[:6], str(g.crs)))
    finest = min(grids, key=lambda grid: (grid.pixel_area_in(grids[0]), not grid.crs))
    fine = finest.widened_to([grid for grid in grids if grid.pixel_area_in(finest) < COARSER])
    reaching = []
    for layer in layers:
        if layer.grid.pixel_area_in(fine) * layer.grid.rows * layer.grid.cols <= _BACKDROP * fine.rows * fine.cols:
            reaching.append(layer.grid)
        else:
            message = (
                f"{layer.name} is coarser than the other inputs and reaches far beyond them, so it is used only on "
                "their ground; to use all of it, resample it to their pixels"
            )
            warnings.warn(message, GpusegWarning, stacklevel=2)
    return finest.widened_to(reaching)

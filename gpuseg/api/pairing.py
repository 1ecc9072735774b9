"""Objects, from gpuseg or any other tool, and the pixels of the same ground."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api.results import Segmentation
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import on_host
from gpuseg.errors import InputError
from gpuseg.imaging.labels import Labels
from gpuseg.io.grid import Grid
from gpuseg.io.label_images import IdImage, grid_of, read_id_image
from gpuseg.io.layers import ArrayLayer
from gpuseg.io.limits import require_room
from gpuseg.io.source import Raster, Source

NO_OBJECT = "the segmentation has no object on a valid pixel; label objects from 1, with 0 for nodata"
NO_GRID = "polygons alone have no pixel grid; give the image as well"


def bytes_per_pixel(source: Source | None) -> int:
    return 60 + (0 if source is None else (4 + source.dtype.itemsize) * len(source.bands))


def placed(labels: Any) -> Any:
    """A Segmentation as a label image that knows where it lies. Anything else as it is."""
    return ArrayLayer(labels.labels, None, labels._objects.grid) if isinstance(labels, Segmentation) else labels


def no_pixels(grid: Grid) -> Raster:
    require_room(grid, bytes_per_pixel(None))
    return Raster(np.empty((0, *grid.shape)), np.ones(grid.shape, bool), grid, ())


def pixels_on(grid: Grid, source: Source) -> Raster:
    require_room(grid, bytes_per_pixel(source))
    return source.read_onto(grid)


def gather(labels: Any, source: Source | None, fallback: Any = None) -> tuple[IdImage, Raster]:
    """Objects and pixels on one grid: a Segmentation's, or else the image's, the labels' or that of `fallback`.

    With no image, a Segmentation brings its own, and other labels get a raster of no bands.
    """
    raster = None
    if isinstance(labels, Segmentation):
        raster = labels._objects.raster() if source is None else pixels_on(labels._objects.grid, source)
    elif source is not None:
        raster = pixels_on(source.grid, source)
    labels = placed(labels)
    grids = [found for found in (raster and raster.grid, grid_of(labels), grid_of(placed(fallback))) if found]
    if not grids:
        raise InputError(NO_GRID)
    grid = next((found for found in grids if found.is_placed and found.shape == grids[0].shape), grids[0])
    raster = no_pixels(grid) if raster is None else replace(raster, grid=grid)
    objects = read_id_image(labels, grid, "segmentation", on_host(raster.valid))
    if len(objects.ids) == 0:
        raise InputError(NO_OBJECT)
    return objects, raster


def upload(backend: Backend, objects: IdImage) -> Labels:
    return Labels(backend.to_device(objects.image), len(objects.ids))

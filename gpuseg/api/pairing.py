"""Pair objects, from gpuseg or any other tool, with the pixels under them, in one piece or in tiles."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuseg.api.results import Segmentation
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.devices import is_device_name
from gpuseg.backend.recovery import run_with_recovery
from gpuseg.errors import InputError
from gpuseg.imaging.labels import Labels
from gpuseg.input_types import ImageLike, ObjectsLike
from gpuseg.io.grid import Grid
from gpuseg.io.inputs import label_images
from gpuseg.io.inputs.label_images import ArrayIds, IdReader
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.layers import ArrayLayer, Band, Layer
from gpuseg.io.rasters.raster import Raster
from gpuseg.objects.collection import Objects, ObjectsInMemory
from gpuseg.options import Keywords
from gpuseg.running.labelled_image import HeldPixels, ImagePixels, LabelledImage, pixels_on
from gpuseg.running.self_check import backend_for
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.objects import TiledObjects
from gpuseg.running.tiling.passes import TilePasses, measuring_bytes
from gpuseg.running.tiling.stored import connected, pieces_of

LabelsLike: TypeAlias = "Segmentation | ObjectsLike"

NO_OBJECT = "the segmentation has no object on a valid pixel; label objects from 1, with 0 for nodata"
NO_GRID = "polygons alone have no pixel grid; give the image as well"
_ASSUMED_ITEMSIZE = 4  # bytes a value, of an image that was not given


class MeasuringRequest(NamedTuple):
    """The arguments that `evaluate`, `attributes` and `classify` have in common."""

    labels: LabelsLike
    source: Source | None
    tiling: Tiling
    device: str
    threads: int | None

    @classmethod
    def of(
        cls,
        labels: LabelsLike,
        image: ImageLike | None,
        device: str,
        threads: int | None,
        options: Keywords,
        as_stored: bool = False,
    ) -> MeasuringRequest:
        """Check the options and open the image. With `as_stored`, one with a colour table gives its classes."""
        reading = dict(options)
        tiling = Tiling.pop_from(reading)
        source = None if image is None else Source(image, as_stored, **reading)
        return cls(labels, source, tiling, device, threads)

    @property
    def objects(self) -> Objects | None:
        """The objects, if they are a Segmentation's."""
        return self.labels._objects if isinstance(self.labels, Segmentation) else None

    @property
    def bands(self) -> tuple[Band, ...] | None:
        """The bands of the image, or else of the Segmentation's own. None if there is neither."""
        if self.source is not None:
            return self.source.bands
        return None if self.objects is None else self.objects.bands

    def passes_on(self, grid: Grid) -> TilePasses:
        """Plan the passes over a grid.

        Objects that were made in tiles keep those tiles, and their cluster unless another is named.
        """
        objects = self.objects
        tiling = self.tiling
        layout = None
        if isinstance(objects, TiledObjects):
            earlier = objects.passes
            if not tiling.has_cluster:
                tiling = replace(earlier.tiling, work_dir=tiling.work_dir or earlier.tiling.work_dir)
            if grid.aligns_with(objects.grid):
                layout = replace(earlier.layout, grid=grid)
        itemsize = _ASSUMED_ITEMSIZE if self.source is None else self.source.dtype.itemsize
        bytes_per_pixel = measuring_bytes(len(self.bands or ()), itemsize)
        device = "cpu" if tiling.has_cluster and is_device_name(self.device) else self.device
        backend = backend_for(device, self.threads, source=self.source, one_pass=True)
        return TilePasses(grid, bytes_per_pixel, tiling, backend, self.threads, layout)

    def pixels(self, passes: TilePasses) -> ImagePixels | None:
        """Return the image's pixels on the grid of the passes. With no image, a Segmentation brings its own."""
        if self.source is not None:
            return pixels_on(passes, self.source)
        objects = self.objects
        if isinstance(objects, TiledObjects):
            return objects.labelled.pixels
        return HeldPixels(objects.raster()) if isinstance(objects, ObjectsInMemory) else None

    def _common_grid(self, fallback: LabelsLike | None) -> Grid:
        """Return a Segmentation's grid, or else the image's, the labels' or that of `fallback`.

        If that one is not georeferenced, the next of the same shape that is takes its place.
        """
        image_grid = None if self.source is None else self.source.grid
        if self.objects is None:
            candidates = [image_grid, grid_of(self.labels), grid_of(fallback)]
        elif image_grid is not None and self.objects.grid.aligns_with(image_grid):
            candidates = [self.objects.grid, image_grid, grid_of(fallback)]
        else:
            candidates = [self.objects.grid, grid_of(fallback)]
        grids = [grid for grid in candidates if grid is not None]
        if not grids:
            raise InputError(NO_GRID)
        placed = [grid for grid in grids if grid.is_placed and grid.shape == grids[0].shape]
        return placed[0] if placed else grids[0]

    @contextmanager
    def paired(self, fallback: LabelsLike | None = None) -> Iterator[tuple[TilePasses, LabelledImage]]:
        """Open the objects and the image on one grid. `fallback` lends its grid if neither has one."""
        passes = self.passes_on(self._common_grid(fallback))
        ids = open_objects(self.labels, passes, "segmentation")
        with passes.opened():
            yield passes, LabelledImage(ids, self.pixels(passes))


def as_label_input(labels: LabelsLike | None) -> Layer | ObjectsLike | None:
    """Return a Segmentation as a georeferenced label image, and anything else as it is."""
    if not isinstance(labels, Segmentation):
        return labels
    objects = labels._objects
    return objects.layer if isinstance(objects, TiledObjects) else ArrayLayer(labels.labels, None, objects.grid)


def grid_of(labels: LabelsLike | None) -> Grid | None:
    """Return the grid that objects bring with them. Polygons bring none."""
    return labels._objects.grid if isinstance(labels, Segmentation) else label_images.grid_of(labels)


def open_objects(labels: LabelsLike, passes: TilePasses, role: str) -> IdReader:
    """Open objects on the grid of the passes. `role` names them in messages."""
    ids = label_images.open_objects(as_label_input(labels), passes.layout.grid, role)
    if passes.is_whole:
        ids.hold_in_memory()
    return ids


def _parts_in_memory(passes: TilePasses, labelled: LabelledImage) -> tuple[Objects, LabelledImage, HostArray]:
    """Return the connected parts of a scene that is one tile, and the id that each had."""
    grid = passes.layout.grid
    view = labelled.view(passes.layout, passes.layout.root)
    labelled.ids.account([labelled.ids.census(view.window, view.drawn, view.valid)])

    def split(backend: Backend) -> tuple[Backend, HostArray, HostArray]:
        return backend, *pieces_of(backend, view.image)[:2]

    backend, labels, ids = run_with_recovery(passes.backend, split)
    if view.raster is None:
        raster = Raster(np.empty((0, *grid.shape)), labels > 0, grid, ())
    else:
        raster = replace(view.raster, grid=grid)
    objects = ObjectsInMemory(backend, Labels(labels, len(ids)), raster)
    return objects, LabelledImage(ArrayIds(labels, grid), labelled.pixels), ids


def connected_parts(passes: TilePasses, labelled: LabelledImage) -> tuple[Objects, LabelledImage, HostArray]:
    """Make an object of each connected part, numbered in the order of their first pixels.

    Return the parts as objects and as a labelled image, and for each the user's id of the object that it came from.
    """
    if passes.is_whole:
        objects, parts, ids = _parts_in_memory(passes, labelled)
    else:
        claim, layer, ids = connected(passes, labelled)
        objects = TiledObjects(claim, passes, layer, labelled.pixels, len(ids))
        parts = objects.labelled
    if len(ids) == 0:
        raise InputError(NO_OBJECT)
    return objects, parts, labelled.ids.names(ids)

"""Objects, from gpuseg or any other tool, and the pixels of the same ground, in one piece or in tiles."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg.api.results import Segmentation
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.devices import is_device_name
from gpuseg.backend.recovery import run_with_recovery
from gpuseg.errors import InputError
from gpuseg.imaging.labels import Labels
from gpuseg.io.grid import Grid
from gpuseg.io.inputs import label_images
from gpuseg.io.inputs.label_images import ArrayIds, IdReader
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.layers import ArrayLayer
from gpuseg.io.rasters.raster import Raster
from gpuseg.objects.collection import Objects, ObjectsInMemory
from gpuseg.running.ground import Ground, HeldPixels, Pixels, pixels_on
from gpuseg.running.self_check import backend_for
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.objects import TiledObjects
from gpuseg.running.tiling.stored import connected, pieces_of
from gpuseg.running.tiling.work import Work, measuring_bytes

NO_OBJECT = "the segmentation has no object on a valid pixel; label objects from 1, with 0 for nodata"
NO_GRID = "polygons alone have no pixel grid; give the image as well"


class MeasuringRequest(NamedTuple):
    """What `evaluate`, `attributes` and `classify` have in common."""

    labels: Any
    source: Source | None
    tiling: Tiling
    device: str
    threads: int | None

    @classmethod
    def of(
        cls, labels: Any, image: Any, device: str, threads: int | None, options: dict[str, Any], as_stored: bool = False
    ) -> "MeasuringRequest":
        """With `as_stored`, an image with a colour table gives its classes."""
        tiling = Tiling.pop_from(options)
        return cls(labels, None if image is None else Source(image, as_stored, **options), tiling, device, threads)

    @property
    def objects(self) -> Objects | None:
        return self.labels._objects if isinstance(self.labels, Segmentation) else None

    def work_on(self, grid: Grid) -> Work:
        """Objects that were made in tiles keep those, and their cluster unless another is named."""
        own = self.objects
        source = self.source
        tiling = self.tiling
        layout = None
        if isinstance(own, TiledObjects):
            tiling = (
                tiling
                if tiling.has_cluster
                else replace(own.work.tiling, work_dir=tiling.work_dir or own.work.tiling.work_dir)
            )
            layout = replace(own.work.layout, grid=grid) if grid.aligns_with(own.grid) else None
        size = (len(source.bands), source.dtype.itemsize) if source else (len(own.bands) if own else 0, 4)
        device = "cpu" if tiling.has_cluster and is_device_name(self.device) else self.device
        backend = backend_for(device, self.threads, source=source, one_pass=True)
        return Work(grid, measuring_bytes(*size), tiling, backend, self.threads, layout)

    def pixels(self, work: Work) -> Pixels | None:
        """With no image, a Segmentation brings its own."""
        if self.source is not None:
            return pixels_on(work, self.source)
        if isinstance(own := self.objects, TiledObjects):
            return own.ground.pixels
        return HeldPixels(own.raster()) if isinstance(own, ObjectsInMemory) else None

    @contextmanager
    def paired(self, fallback: Any = None) -> Iterator[tuple[Work, Ground]]:
        """On one grid: a Segmentation's, or else the image's, the labels' or that of `fallback`."""
        first = None if self.objects or self.source is None else self.source.grid
        grids = [grid for grid in (first, grid_of(self.labels), grid_of(fallback)) if grid]
        if self.objects and self.source and self.objects.grid.aligns_with(self.source.grid):
            grids.insert(1, self.source.grid)
        if not grids:
            raise InputError(NO_GRID)
        work = self.work_on(next((grid for grid in grids if grid.is_placed and grid.shape == grids[0].shape), grids[0]))
        ids = open_objects(self.labels, work, "segmentation")
        with work.opened():
            yield work, Ground(ids, self.pixels(work))


def placed(labels: Any) -> Any:
    """A Segmentation as a label image that knows where it lies. Anything else as it is."""
    if not isinstance(labels, Segmentation):
        return labels
    own = labels._objects
    return own.layer if isinstance(own, TiledObjects) else ArrayLayer(labels.labels, None, own.grid)


def grid_of(labels: Any) -> Grid | None:
    return labels._objects.grid if isinstance(labels, Segmentation) else label_images.grid_of(labels)


def open_objects(labels: Any, work: Work, role: str) -> IdReader:
    ids = label_images.open_objects(placed(labels), work.layout.grid, role)
    if work.is_whole:
        ids.hold_in_memory()
    return ids


def separated(work: Work, ground: Ground) -> tuple[Objects, Ground, HostArray]:
    """Each connected part as an object, numbered by first pixels; and what the user called the object it came from."""
    grid = work.layout.grid
    pixels = ground.pixels
    if work.is_whole:
        window, _, drawn, image, raster = ground.view(work.layout, work.layout.root)
        ground.ids.account([ground.ids.census(window, drawn, raster and raster.valid)])

        def split(backend: Backend) -> tuple[Backend, HostArray, HostArray]:
            return backend, *pieces_of(backend, image)[:2]

        backend, labels, ids = run_with_recovery(work.backend, split)
        raster = replace(raster, grid=grid) if raster else Raster(np.empty((0, *grid.shape)), labels > 0, grid, ())
        objects: Objects = ObjectsInMemory(backend, Labels(labels, len(ids)), raster)
        parts = Ground(ArrayIds(labels, grid), pixels)
    else:
        claim, layer, ids = connected(work, ground)
        objects = tiled = TiledObjects(claim, work, layer, pixels, len(ids))
        parts = tiled.ground
    if len(ids) == 0:
        raise InputError(NO_OBJECT)
    return objects, parts, ground.ids.names(ids)

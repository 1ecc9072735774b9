"""A set of objects as the writers see it: label blocks, and batches of attributes with polygons."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import is_device_array, on_host
from gpuseg.backend.kernels import Array
from gpuseg.backend.recovery import attempt
from gpuseg.imaging.checksum import checksum
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import fit_overview
from gpuseg.io.grid import Grid, Window
from gpuseg.io.layers import Band, changed
from gpuseg.io.raster import Raster
from gpuseg.io.write_vector import Batch, Parts
from gpuseg.objects import columns, polygons, tallies, texture
from gpuseg.objects.canvas import Canvas, Drawing
from gpuseg.objects.tallies import Wanted
from gpuseg.options import Options, option


@dataclass(frozen=True)
class Detail(Options):
    """What vector and table outputs hold beyond the default."""

    simplify: float = option(0.0, "")
    texture: bool = option(False, "")
    ndvi: Any = option(None, "", object)

    def count_fields(self, bands: int) -> int:
        extras = len(texture.NAMES) * self.texture + (self.ndvi is not None and self.ndvi is not False)
        return columns.FIXED_FIELDS + columns.FIELDS_A_BAND * bands + extras


class Objects:
    grid: Grid
    bands: tuple[Band, ...]
    count: int
    threads: int  # of the CPU, that the user allows

    def labels(self) -> Any:
        """The whole label image on the host, as uint32."""
        raise NotImplementedError

    def device_labels(self) -> Any:
        return self.labels()

    def blocks(self) -> Iterator[tuple[Window, Any]]:
        raise NotImplementedError

    def pictures(self) -> Iterator[tuple[Window, Raster, Any]]:
        raise NotImplementedError

    def batches(self, detail: Detail, geometry: bool) -> Iterator[Batch]:
        raise NotImplementedError

    def write_parts(self, detail: Detail, parts: Parts) -> None:
        for number, batch in enumerate(self.batches(detail, geometry=True)):
            parts.write(number, batch)

    def joined(self, table: Any) -> "Objects":
        """With object k + 1 as a part of object table[k], counted from 1. Each new object must be connected."""
        raise NotImplementedError

    def check(self, detail: Detail) -> None:
        if detail.ndvi is not None and detail.ndvi is not False:
            columns.ndvi_bands(detail.ndvi, self.bands)


class ObjectsInMemory(Objects):
    """The objects of a scene in one piece. Make them while their device is current."""

    def __init__(self, backend: Backend, labels: Labels, raster: Raster) -> None:
        self.backend = backend
        self.on_device = labels
        self._raster = raster
        self.grid = raster.grid
        self.bands = raster.bands
        self.count = labels.total
        self.threads = backend.threads
        # Nothing can be copied from a GPU that has crashed, so the CPU needs labels of its own to take over from it.
        # Pixels that came on the GPU would be lost with it in any case, and their labels stay there.
        self._spare = labels.image if is_device_array(raster.values) else on_host(labels.image)
        self._for_the_user: Any = None

    def _image_on(self, backend: Backend) -> Array:
        return backend.to_device(self.on_device.image if backend is self.backend else self._spare)

    def labels(self) -> Any:
        if self._for_the_user is None:
            # A copy: kernels do not check bounds, so they must never see labels that a user has edited.
            if is_device_array(self._spare):
                image = attempt(self.backend, lambda _: on_host(self._spare))
            else:
                image = self._spare.copy()
            self._for_the_user = image.view(np.uint32)
        return self._for_the_user

    def device_labels(self) -> Any:
        return attempt(self.backend, lambda backend: self._image_on(backend).astype(np.uint32))

    def raster(self) -> Raster:
        raster = self._raster
        if raster.checksum is not None:
            if raster.checksum != attempt(self.backend, lambda backend: checksum(backend, raster.values, raster.valid)):
                raise changed("the array")
        return raster

    def joined(self, table: Any) -> Objects:
        image = np.append(0, table).astype(np.int32)[self.labels()]
        return ObjectsInMemory(self.backend, Labels(image, int(table.max())), self._raster)

    def blocks(self) -> Iterator[tuple[Window, Any]]:
        return ((window, self.labels()[window.slices]) for window in self.grid.tiles(2048))

    def pictures(self) -> Iterator[tuple[Window, Raster, Any]]:
        yield self.grid.whole, self.raster(), self.labels()

    def batches(self, detail: Detail, geometry: bool) -> Iterator[Batch]:
        raster = self.raster()
        grid = self.grid

        def describe(backend: Backend) -> Batch:
            progress.stage("attributes")
            canvas = Canvas(backend, [Drawing(grid.whole, np.arange(1, self.count + 1), self._image_on(backend))])
            wanted = Wanted()
            if detail.texture:
                layers = [k for k, band in enumerate(self.bands) if band.is_layer]
                wanted = Wanted(fit_overview(backend, raster.values, raster.valid, layers).stretch)
            tally = tallies.of_window(canvas, raster if raster.bands else None, grid.whole, wanted)
            table = tally.describe(grid, self.bands, raster.dead, detail.ndvi)
            if not geometry:
                return Batch(table, None)
            progress.stage("polygons")
            shapes = canvas.outlines()[0].shapes(grid.transform)
            return Batch(table, polygons.simplified(shapes, detail.simplify, grid.transform))

        yield attempt(self.backend, describe)

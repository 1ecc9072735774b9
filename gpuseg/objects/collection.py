"""A set of objects as the writers see it: label blocks, and batches of attributes with polygons."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpuseg import progress
from gpuseg.arrays import DeviceArray, HostArray, is_on_gpu, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import run_with_recovery
from gpuseg.imaging.checksum import checksum
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import fit_overview
from gpuseg.io.grid import BLOCK_SIDE, IDENTITY, Grid, Window
from gpuseg.io.rasters.layers import Band, changed
from gpuseg.io.rasters.raster import Raster
from gpuseg.io.writing.write_vector import FeatureBatch, PartsFolder
from gpuseg.objects import columns, outlines, polygons, texture, zonal_statistics
from gpuseg.objects.canvas import Canvas, WindowObjects
from gpuseg.objects.zonal_statistics import ExtraStatistics
from gpuseg.options import Options, option

if TYPE_CHECKING:
    from gpuseg.input_types import Ndvi


@dataclass(frozen=True)
class Detail(Options):
    """What vector and table outputs hold beyond the default."""

    simplify: float = option(0.0, "")
    texture: bool = option(False, "")
    ndvi: Ndvi = option(None, "", object)
    outline: str = option("pixels", "", choices=outlines.KINDS)

    @property
    def reshapes(self) -> bool:
        """Whether polygons differ from the pixels' edges."""
        return self.simplify > 0 or self.outline != "pixels"

    def count_fields(self, bands: int) -> int:
        """Return the number of attributes for an image of this many bands."""
        count = columns.FIXED_FIELDS + columns.FIELDS_PER_BAND * bands
        if self.texture:
            count += len(texture.NAMES)
        if columns.wants_ndvi(self.ndvi):
            count += 1
        return count


class Objects:
    """The objects of a result, wherever they are kept."""

    grid: Grid
    bands: tuple[Band, ...]
    count: int
    threads: int  # of the CPU, that the user allows

    def labels(self) -> HostArray:
        """Return the whole label image on the host, as uint32."""
        raise NotImplementedError

    def device_labels(self) -> DeviceArray:
        """Return the same on the device that made it."""
        return self.labels()

    def blocks(self) -> Iterator[tuple[Window, HostArray]]:
        """Yield the labels window by window."""
        raise NotImplementedError

    def pictures(self) -> Iterator[tuple[Window, Raster, HostArray]]:
        """Yield the pixels and the labels window by window."""
        raise NotImplementedError

    def batches(self, detail: Detail, geometry: bool) -> Iterator[FeatureBatch]:
        """Yield the attributes in batches, with the polygons if `geometry` is set."""
        raise NotImplementedError

    def write_parts(self, detail: Detail, parts: PartsFolder) -> None:
        """Write each batch as a part of a folder of GeoParquet files."""
        for number, batch in enumerate(self.batches(detail, geometry=True)):
            parts.write(number, batch)

    def joined(self, table: HostArray) -> Objects:
        """Return the objects in which object k + 1 is a part of object table[k], from 1.

        Each must be connected.
        """
        raise NotImplementedError

    def check(self, detail: Detail) -> None:
        """Raise OptionError if the attributes that are asked for need bands that the image lacks."""
        if columns.wants_ndvi(detail.ndvi):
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
        self._backup_labels = labels.image if is_on_gpu(raster.values) else to_numpy(labels.image)
        self._user_labels: HostArray | None = None

    def _image_on(self, backend: Backend) -> DeviceArray:
        """Return the labels on their own device, or on the CPU that takes over from it."""
        return backend.to_device(self.on_device.image if backend is self.backend else self._backup_labels)

    def labels(self) -> HostArray:
        """Return the user's copy of the labels."""
        if self._user_labels is None:
            # A copy: kernels do not check bounds, so they must never see labels that a user has edited.
            if is_on_gpu(self._backup_labels):
                image = run_with_recovery(self.backend, lambda _: to_numpy(self._backup_labels))
            else:
                image = to_numpy(self._backup_labels).copy()
            self._user_labels = image.view(np.uint32)
        return self._user_labels

    def device_labels(self) -> DeviceArray:
        """Return a copy of the labels on their device."""
        return run_with_recovery(self.backend, lambda backend: self._image_on(backend).astype(np.uint32))

    def raster(self) -> Raster:
        """Return the pixels, or raise InputError if they are the user's array and that has changed."""
        raster = self._raster
        if raster.checksum is not None:
            current = run_with_recovery(self.backend, lambda backend: checksum(backend, raster.values, raster.valid))
            if current != raster.checksum:
                raise changed("the array")
        return raster

    def joined(self, table: HostArray) -> Objects:
        """Relabel the image by the table."""
        image = np.append(0, table).astype(np.int32)[self.labels()]
        return ObjectsInMemory(self.backend, Labels(image, int(table.max())), self._raster)

    def blocks(self) -> Iterator[tuple[Window, HostArray]]:
        """Yield views of the labels."""
        return ((window, self.labels()[window.slices]) for window in self.grid.tiles(BLOCK_SIDE))

    def pictures(self) -> Iterator[tuple[Window, Raster, HostArray]]:
        """Yield the whole scene as one window."""
        yield self.grid.whole, self.raster(), self.labels()

    def batches(self, detail: Detail, geometry: bool) -> Iterator[FeatureBatch]:
        """Measure and trace all objects, as one batch."""
        raster = self.raster()
        grid = self.grid

        def describe(backend: Backend) -> FeatureBatch:
            progress.stage("attributes")
            canvas = Canvas(backend, [WindowObjects(grid.whole, np.arange(1, self.count + 1), self._image_on(backend))])
            wanted = ExtraStatistics()
            if detail.texture:
                layers = [k for k, band in enumerate(self.bands) if band.is_layer]
                wanted = ExtraStatistics(fit_overview(backend, raster.values, raster.valid, layers).stretch)
            zonal = zonal_statistics.of_window(canvas, raster if raster.bands else None, grid.whole, wanted)
            table = zonal.describe(grid, self.bands, raster.dead, detail.ndvi)
            if not geometry:
                return FeatureBatch(table, None)
            progress.stage("polygons")
            (traced,) = canvas.outlines()
            if detail.outline == "pixels":
                shapes = traced.shapes(grid.transform)
                return FeatureBatch(table, polygons.simplified(shapes, detail.simplify, grid.transform))
            shapes = outlines.reshaped(traced.shapes(IDENTITY), grid.whole, detail.outline, detail.simplify)
            return FeatureBatch(table, polygons.on_map(shapes, grid.transform))

        yield run_with_recovery(self.backend, describe)

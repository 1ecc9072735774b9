"""A labelled image: objects and the pixels under them, read by windows, and what a pass over them measures."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.maths import ceil_div
from gpuseg.classifier import slopes
from gpuseg.classifier.slopes import Slopes
from gpuseg.imaging.scene import fit_overview
from gpuseg.imaging.stretch import Overview, Stretch
from gpuseg.io.grid import Grid, Window
from gpuseg.io.inputs.label_images import IdReader
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.layers import Band
from gpuseg.io.rasters.raster import Raster
from gpuseg.objects import zonal_statistics
from gpuseg.objects.canvas import Canvas, WindowObjects
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.passes import TilePasses, work_folder
from gpuseg.running.tiling.survey import require_unchanged, survey


class ImagePixels:
    """An image on the objects' grid."""

    bands: tuple[Band, ...]
    dead: tuple[int, ...]

    def read(self, window: Window) -> Raster:
        """Return the pixels in a window."""
        raise NotImplementedError

    def overview(self) -> Overview:
        """Return the whole image's stretch and outlier mask."""
        raise NotImplementedError


class HeldPixels(ImagePixels):
    """An image that is in the host's memory."""

    def __init__(self, raster: Raster) -> None:
        self.raster = replace(raster, values=to_numpy(raster.values), valid=to_numpy(raster.valid))
        self.bands = raster.bands
        self.dead = raster.dead

    def read(self, window: Window) -> Raster:
        """Return a view of a window."""
        return self.raster.part(window)

    def overview(self) -> Overview:
        """Fit the stretch."""
        layers = [k for k, band in enumerate(self.bands) if band.is_layer]
        return fit_overview(CpuBackend(), self.raster.values, self.raster.valid, layers)


class SourcePixels(ImagePixels):
    """A source that has been surveyed. A tile that is read whole must be as it was then."""

    def __init__(
        self, source: Source, grid: Grid, layout: Layout, overview: Overview, digests: dict[Node, bytes]
    ) -> None:
        self.source = source
        self._grid = grid
        self._layout = layout
        self._overview = overview
        self._digests = digests
        self.bands = source.bands
        self.dead = source.dead

    def read(self, window: Window) -> Raster:
        """Read a window, or raise InputError if a tile in it has changed."""
        raster = self.source.read_onto(self._grid, window)
        if not self._grid.aligns_with(self.source.grid):
            return raster
        for tile in self._layout.touching(window):
            part = self._layout.window(tile).within(window)
            if raster.grid.around(part, 0) == part:  # the tile was read whole
                require_unchanged(self.source, raster.part(part), self._digests[tile])
        return raster

    def overview(self) -> Overview:
        """Return what the survey found."""
        return self._overview


def pixels_on(passes: TilePasses, source: Source) -> ImagePixels:
    """Return an image on the objects' grid.

    It is read whole, or surveyed for dead bands, mistakes and the stretch.
    """
    grid = passes.layout.grid
    if passes.is_whole:
        return HeldPixels(source.read_onto(grid))
    if not grid.aligns_with(source.grid):
        grid.require_overlap(source.grid, source.layers[0].name)
        source = source.within(source.grid.around(source.grid.footprint_of(grid), 2))
    layout = Layout(source.grid, passes.layout.size)
    source.keep_chunks_in(work_folder(passes.tiling))
    with passes.opened() as (runner, _):
        surveyed = survey(source, layout, "robust", runner)
    return SourcePixels(source, grid, layout, surveyed.overview, surveyed.digests)


class TileView(NamedTuple):
    """One tile of a labelled image, with a margin."""

    window: Window
    wide: Window
    drawn: HostArray  # the ids as they were given
    image: HostArray  # those on valid pixels
    raster: Raster | None

    @property
    def valid(self) -> HostArray | None:
        """The valid pixels, or None if there is no image under the objects."""
        return None if self.raster is None else to_numpy(self.raster.valid)

    def core(self, image: HostArray) -> HostArray:
        """Return the tile's own part of an image that has the margin."""
        return image[self.window.within(self.wide).slices]

    def zonal(self, backend: Backend, wanted: ExtraStatistics) -> ZonalStatistics:
        """Return the statistics of the tile's objects."""
        canvas = Canvas(backend, [WindowObjects.of(backend, self.image, self.wide, self.window)])
        return zonal_statistics.of_window(canvas, self.raster, self.wide, wanted)


@dataclass(frozen=True)
class LabelledImage:
    """Objects, and the image under them if there is one."""

    ids: IdReader
    pixels: ImagePixels | None

    @property
    def bands(self) -> tuple[Band, ...]:
        """The image's bands."""
        return self.pixels.bands if self.pixels else ()

    @property
    def dead(self) -> tuple[int, ...]:
        """The bands that have no data at all."""
        return self.pixels.dead if self.pixels else ()

    def view(self, layout: Layout, tile: Node, margin: int = 1) -> TileView:
        """Read a tile with a margin."""
        wide = layout.window(tile, margin)
        drawn = self.ids.read(wide)
        raster = self.pixels.read(wide) if self.pixels else None
        image = drawn if raster is None or raster.valid.all() else np.where(to_numpy(raster.valid), drawn, 0)
        return TileView(layout.window(tile), wide, drawn, image, raster)


def _measure_tile(
    shared: tuple[LabelledImage, ExtraStatistics], backend: Backend, layout: Layout, tile: Node
) -> ZonalStatistics:
    """Return the statistics of one tile's objects."""
    labelled, wanted = shared
    return labelled.view(layout, tile).zonal(backend, wanted)


def measured(passes: TilePasses, labelled: LabelledImage, wanted: ExtraStatistics) -> ZonalStatistics:
    """Return the statistics of all objects."""
    parts = passes.each(_measure_tile, (labelled, wanted), "measuring")
    return zonal_statistics.pooled(passes.backend.host, parts, labelled.bands, wanted.stats)


def _measure_tile_with_slopes(
    shared: tuple[LabelledImage, Stretch], backend: Backend, layout: Layout, tile: Node
) -> tuple[ZonalStatistics, Slopes]:
    """Return the statistics and the slopes of one tile's objects."""
    labelled, stretch = shared
    view = labelled.view(layout, tile, slopes.MARGIN)
    assert view.raster is not None
    own_slopes = slopes.measure(backend, view.image, view.raster.observed, view.wide, view.window, stretch)
    return view.zonal(backend, ExtraStatistics()), own_slopes


def measured_with_slopes(
    passes: TilePasses, labelled: LabelledImage, stretch: Stretch
) -> tuple[ZonalStatistics, Slopes]:
    """Return what the classifier needs of all objects, whose ids must be 1..N, from one pass."""
    zonal_parts, slope_parts = zip(*passes.each(_measure_tile_with_slopes, (labelled, stretch), "measuring"))
    host = passes.backend.host
    zonal = zonal_statistics.pooled(host, zonal_parts, labelled.bands)
    return zonal, slopes.pooled(host, slope_parts, len(zonal.ids))


def _look_up(
    shared: tuple[LabelledImage, dict[Node, tuple[HostArray, HostArray]]], _: Backend, layout: Layout, tile: Node
) -> HostArray:
    """Return the ids at those of the wanted pixels that lie in one tile."""
    labelled, pixels_by_tile = shared
    view = labelled.view(layout, tile, 0)
    y, x = pixels_by_tile[tile]
    return np.asarray(view.image[y - view.wide.row, x - view.wide.col], np.int64)


def ids_at(passes: TilePasses, labelled: LabelledImage, y: HostArray, x: HostArray) -> HostArray:
    """Return the ids on these pixels, with 0 for no object."""
    size = passes.layout.size
    ids = np.zeros(len(y), np.int64)
    across = ceil_div(passes.layout.grid.cols, size)
    number = y // size * across + x // size
    order = np.argsort(number, kind="stable")
    used, starts = np.unique(number[order], return_index=True)
    pixels_by_tile = {
        Node(0, *divmod(k, across)): (y[rows], x[rows]) for k, rows in zip(used.tolist(), np.split(order, starts[1:]))
    }
    if pixels_by_tile:
        ids[order] = np.concatenate(passes.each(_look_up, (labelled, pixels_by_tile), "sampling", list(pixels_by_tile)))
    return ids

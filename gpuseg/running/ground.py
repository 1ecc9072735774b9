"""Objects and the pixels under them, read by windows, and what a pass over them measures."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.maths import ceil_div
from gpuseg.imaging.scene import fit_overview
from gpuseg.imaging.stretch import Overview
from gpuseg.io.grid import Grid, Window
from gpuseg.io.inputs.label_images import IdReader
from gpuseg.io.inputs.source import Source
from gpuseg.io.rasters.layers import Band
from gpuseg.io.rasters.raster import Raster
from gpuseg.objects import zonal_statistics
from gpuseg.objects.canvas import Canvas, WindowObjects
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.survey import require_unchanged, survey
from gpuseg.running.tiling.work import Work, work_folder


class Pixels:
    """An image on the objects' grid."""

    bands: tuple[Band, ...]
    dead: tuple[int, ...]

    def read(self, window: Window) -> Raster:
        raise NotImplementedError

    def overview(self) -> Overview:
        raise NotImplementedError


class HeldPixels(Pixels):
    def __init__(self, raster: Raster) -> None:
        self.raster = replace(raster, values=to_numpy(raster.values), valid=to_numpy(raster.valid))
        self.bands = raster.bands
        self.dead = raster.dead

    def read(self, window: Window) -> Raster:
        return self.raster.part(window)

    def overview(self) -> Overview:
        layers = [k for k, band in enumerate(self.bands) if band.is_layer]
        return fit_overview(CpuBackend(), self.raster.values, self.raster.valid, layers)


class SourcePixels(Pixels):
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
        raster = self.source.read_onto(self._grid, window)
        for tile in self._layout.touching(window) if self._grid.aligns_with(self.source.grid) else ():
            part = self._layout.window(tile).within(window)
            if raster.grid.around(part, 0) == part:
                require_unchanged(self.source, raster.part(part), self._digests[tile])
        return raster

    def overview(self) -> Overview:
        return self._overview


def pixels_on(work: Work, source: Source) -> Pixels:
    """Read whole, or surveyed for dead bands, likely mistakes and the stretch."""
    grid = work.layout.grid
    if work.is_whole:
        return HeldPixels(source.read_onto(grid))
    if not grid.aligns_with(source.grid):
        grid.require_overlap(source.grid, source.layers[0].name)
        source = source.within(source.grid.around(source.grid.footprint_of(grid), 2))
    layout = Layout(source.grid, work.layout.size)
    source.keep_chunks_in(work_folder(work.tiling))
    with work.opened() as (run, _):
        found = survey(source, layout, "robust", run)
    return SourcePixels(source, grid, layout, found.overview, found.digests)


class View(NamedTuple):
    """A tile with a margin."""

    window: Window
    wide: Window
    drawn: Any  # the ids as they were given
    image: Any  # those on valid pixels
    raster: Raster | None

    def core(self, image: HostArray) -> HostArray:
        return image[self.window.within(self.wide).slices]

    def zonal(self, backend: Backend, wanted: ExtraStatistics) -> ZonalStatistics:
        canvas = Canvas(backend, [WindowObjects.of(backend, self.image, self.wide, self.window)])
        return zonal_statistics.of_window(canvas, self.raster, self.wide, wanted)


@dataclass(frozen=True)
class Ground:
    ids: IdReader
    pixels: Pixels | None

    @property
    def bands(self) -> tuple[Band, ...]:
        return self.pixels.bands if self.pixels else ()

    @property
    def dead(self) -> tuple[int, ...]:
        return self.pixels.dead if self.pixels else ()

    def view(self, layout: Layout, tile: Node, margin: int = 1) -> View:
        wide = layout.window(tile, margin)
        drawn = self.ids.read(wide)
        raster = self.pixels.read(wide) if self.pixels else None
        image = drawn if raster is None or raster.valid.all() else drawn * raster.valid
        return View(layout.window(tile), wide, drawn, image, raster)


def _tally(given: tuple[Ground, ExtraStatistics], backend: Backend, layout: Layout, tile: Node) -> ZonalStatistics:
    return given[0].view(layout, tile).zonal(backend, given[1])


def measured(work: Work, ground: Ground, wanted: ExtraStatistics) -> ZonalStatistics:
    parts = work.each(_tally, (ground, wanted), "measuring")
    return zonal_statistics.pooled(work.backend.host, parts, ground.bands, wanted.stats)


def _look_up(given: tuple[Ground, dict[Node, Any]], _: Backend, layout: Layout, tile: Node) -> HostArray:
    view = given[0].view(layout, tile, 0)
    y, x = given[1][tile]
    return view.image[y - view.wide.row, x - view.wide.col].astype(np.int64)


def ids_at(work: Work, ground: Ground, y: HostArray, x: HostArray) -> HostArray:
    """The objects on these pixels, or 0."""
    size = work.layout.size
    found = np.zeros(len(y), np.int64)
    across = ceil_div(work.layout.grid.cols, size)
    number = y // size * across + x // size
    order = np.argsort(number, kind="stable")
    used, starts = np.unique(number[order], return_index=True)
    places = {
        Node(0, *divmod(k, across)): (y[rows], x[rows]) for k, rows in zip(used.tolist(), np.split(order, starts[1:]))
    }
    if places:
        found[order] = np.concatenate(work.each(_look_up, (ground, places), "sampling", list(places)))
    return found

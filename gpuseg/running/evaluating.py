"""The pixel work of `evaluate`, tile by tile."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.evaluation import supervised
from gpuseg.evaluation.overlaps import BoundaryCounts, boundary_counts, overlaps
from gpuseg.imaging import lines
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import Scene, extremes, make_scene
from gpuseg.imaging.stretch import Extremes, Overview
from gpuseg.io.inputs.label_images import Census, IdReader, compacted
from gpuseg.objects import zonal_statistics
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.running.ground import Ground, Pixels, View, ids_at
from gpuseg.running.parts import ordinary_flags
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.work import Work


class _Side(NamedTuple):
    census: Census
    zonal: ZonalStatistics


class _Seen(NamedTuple):
    found: _Side
    drawn: _Side | None = None
    pairs: Any = None  # (3, pairs): a drawn id, a segment's id, and the pixels that they share
    counts: Any = None


class Compared(NamedTuple):
    drawn: ZonalStatistics
    pairs: Any
    counts: BoundaryCounts


def _side(backend: Backend, ids: IdReader, view: View, valid: HostArray | None) -> _Side:
    census = ids.census(view.window, view.core(view.drawn), None if valid is None else view.core(valid))
    return _Side(census, view.zonal(backend, ExtraStatistics()))


def _look(given: tuple[Ground, IdReader | None, int], backend: Backend, layout: Layout, tile: Node) -> _Seen:
    ground, reference, tolerance = given
    view = ground.view(layout, tile, tolerance + 1)
    found = _side(backend, ground.ids, view, view.raster and view.raster.valid)
    if reference is None:
        return _Seen(found)
    drawn = reference.read(view.wide)
    other = view._replace(drawn=drawn, image=drawn * (view.image > 0), raster=None)
    ours, theirs = (compacted(one.image) for one in (view, other))
    wide = (backend.to_device(part.image) for part in (ours, theirs))
    counts = boundary_counts(backend, *wide, tolerance, view.window.within(view.wide))  # type: ignore[call-arg]
    shared = overlaps(
        backend, *(Labels(backend.to_device(view.core(part.image)), len(part.ids)) for part in (ours, theirs))
    )
    pairs = np.array([theirs.ids[shared.reference], ours.ids[shared.segment], shared.pixels])
    return _Seen(found, _side(backend, reference, other, view.image > 0), pairs, counts)


def looked_over(
    work: Work, ground: Ground, reference: IdReader | None, tolerance: int
) -> tuple[ZonalStatistics, Compared | None]:
    def pooled(ids: IdReader, sides: list[Any]) -> ZonalStatistics:
        ids.account([side.census for side in sides])
        return zonal_statistics.pooled(work.backend.host, [side.zonal for side in sides], ground.bands)

    seen = work.each(_look, (ground, reference, tolerance), "measuring")
    found = pooled(ground.ids, [part.found for part in seen])
    if reference is None:
        return found, None
    counts = BoundaryCounts(*np.sum([part.counts for part in seen], axis=0).tolist())
    return found, Compared(
        pooled(reference, [part.drawn for part in seen]), np.hstack([part.pairs for part in seen]), counts
    )


def side_of(work: Work, own: ZonalStatistics, other: ZonalStatistics, others: Ground) -> supervised.ObjectShapes:
    x, y = own.moments.centre.round(6).astype(int).T
    under = ids_at(work, others, y, x)
    return supervised.ObjectShapes(
        own.moments.pixels,
        own.moments.centre,
        np.where(np.isin(under, other.ids), np.searchsorted(other.ids, under), -1),
    )


def _scene(given: tuple[Pixels, Overview, Any], backend: Backend, layout: Layout, tile: Node) -> Scene:
    pixels, overview, _ = given
    window = layout.window(tile)
    raster = pixels.read(window)
    scene = make_scene(backend, raster.values, raster.valid, rgb=raster.rgb, stretch=overview.stretch)
    return replace(scene, clear=scene.valid & backend.to_device(ordinary_flags(overview, window)))


def _ends(given: Any, backend: Backend, layout: Layout, tile: Node) -> tuple[HostArray, int]:
    scene = _scene(given, backend, layout, tile)
    return extremes(backend, lines.brightness(scene), scene.clear).ranked, scene.n_valid


def _grey(given: Any, backend: Backend, layout: Layout, tile: Node) -> HostArray:
    scene = _scene(given, backend, layout, tile)
    grey = lines.as_grey(backend, lines.brightness(scene), *given[2])
    return np.array([backend.to_host(grey), backend.to_host(scene.clear)])


def richest_line(work: Work, pixels: Pixels) -> lines.Line:
    """The grey image is held whole, at two bytes a pixel."""
    overview = pixels.overview()
    grid = work.layout.grid
    ranked, counts = zip(*work.each(_ends, (pixels, overview, None), "greying"))
    parts = work.each(_grey, (pixels, overview, (Extremes.among(*ranked), sum(counts))), "greying")
    whole = np.empty((2, *grid.shape), np.uint8)
    for tile in reversed(work.layout.tiles()):
        whole[(..., *work.layout.window(tile).slices)] = parts.pop()
    return lines.highest_entropy_line(Scene(work.backend.host, None, whole[1], sum(counts), ()), whole[0])[0]

"""The pixel work of `evaluate`, tile by tile."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.evaluation import supervised
from gpuseg.evaluation.overlaps import BoundaryCounts, boundary_counts, overlaps
from gpuseg.imaging import lines
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import NO_PLANES, Scene, make_scene
from gpuseg.imaging.stretch import Extremes, Overview
from gpuseg.io.inputs.label_images import Census, IdReader, compacted
from gpuseg.objects import zonal_statistics
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.running.labelled_image import ImagePixels, LabelledImage, TileView, ids_at
from gpuseg.running.sampling import clear_flags
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.passes import TilePasses


class _Measured(NamedTuple):
    """The objects of one of the two images, in one tile."""

    census: Census
    zonal: ZonalStatistics


class _TileComparison(NamedTuple):
    """One tile's part of a `Comparison`."""

    reference: _Measured
    pairs: HostArray
    counts: BoundaryCounts


class Comparison(NamedTuple):
    """How a segmentation compares with the reference objects."""

    drawn: ZonalStatistics  # of the reference objects
    pairs: HostArray  # (3, pairs): a reference id, a segment's id, and the pixels that they share
    counts: BoundaryCounts


def _measure(backend: Backend, ids: IdReader, view: TileView, valid: HostArray | None) -> _Measured:
    """Measure the objects in one tile."""
    census = ids.census(view.window, view.core(view.drawn), None if valid is None else view.core(valid))
    return _Measured(census, view.zonal(backend, ExtraStatistics()))


def _compare(backend: Backend, view: TileView, reference: IdReader, tolerance: int) -> _TileComparison:
    """Compare one tile's segments with the reference objects that lie on them."""
    drawn = reference.read(view.wide)
    is_segmented = view.image > 0
    reference_view = view._replace(drawn=drawn, image=np.where(is_segmented, drawn, 0), raster=None)
    segments = compacted(view.image)
    objects = compacted(reference_view.image)
    upload = backend.to_device
    core = view.window.within(view.wide)
    counts = boundary_counts(backend, upload(segments.image), upload(objects.image), tolerance, core)
    shared = overlaps(
        backend,
        Labels(upload(view.core(segments.image)), len(segments.ids)),
        Labels(upload(view.core(objects.image)), len(objects.ids)),
    )
    pairs = np.array([objects.ids[shared.reference], segments.ids[shared.segment], shared.pixels])
    return _TileComparison(_measure(backend, reference, reference_view, is_segmented), pairs, counts)


def _evaluate_tile(
    shared: tuple[LabelledImage, IdReader | None, int], backend: Backend, layout: Layout, tile: Node
) -> tuple[_Measured, _TileComparison | None]:
    """Measure one tile's segments, and compare them with the reference if there is one."""
    labelled, reference, tolerance = shared
    view = labelled.view(layout, tile, tolerance + 1)
    segments = _measure(backend, labelled.ids, view, view.valid)
    return segments, None if reference is None else _compare(backend, view, reference, tolerance)


def measure_and_compare(
    passes: TilePasses, labelled: LabelledImage, reference: IdReader | None, tolerance: int
) -> tuple[ZonalStatistics, Comparison | None]:
    """Return the statistics of the segments, and their comparison with the reference if there is one."""

    def pooled(ids: IdReader, tiles: list[_Measured]) -> ZonalStatistics:
        ids.account([tile.census for tile in tiles])
        return zonal_statistics.pooled(passes.backend.host, [tile.zonal for tile in tiles], labelled.bands)

    results = passes.each(_evaluate_tile, (labelled, reference, tolerance), "measuring")
    segments = pooled(labelled.ids, [measured for measured, _ in results])
    if reference is None:
        return segments, None
    compared = [comparison for _, comparison in results if comparison is not None]
    counts = BoundaryCounts(*np.sum([tile.counts for tile in compared], axis=0).tolist())
    drawn = pooled(reference, [tile.reference for tile in compared])
    return segments, Comparison(drawn, np.hstack([tile.pairs for tile in compared]), counts)


def shapes_of(
    passes: TilePasses, own: ZonalStatistics, other: ZonalStatistics, other_image: LabelledImage
) -> supervised.ObjectShapes:
    """Return the shapes of one image's objects, with the other image's object at each one's centroid."""
    x, y = own.moments.centre.round(6).astype(int).T
    ids = ids_at(passes, other_image, y, x)
    under_centre = np.where(np.isin(ids, other.ids), np.searchsorted(other.ids, ids), -1)
    return supervised.ObjectShapes(own.moments.pixels, own.moments.centre, under_centre)


def _tile_scene(pixels: ImagePixels, overview: Overview, backend: Backend, layout: Layout, tile: Node) -> Scene:
    """Return a tile with the whole scene's stretch and outlier mask."""
    window = layout.window(tile)
    raster = pixels.read(window)
    scene = make_scene(backend, raster.values, raster.valid, rgb=raster.rgb, stretch=overview.stretch)
    return replace(scene, clear=scene.valid & backend.to_device(clear_flags(overview, window)))


def _brightness_extremes(
    shared: tuple[ImagePixels, Overview], backend: Backend, layout: Layout, tile: Node
) -> tuple[HostArray, int]:
    """Return the extremes of one tile's brightness, and its number of valid pixels."""
    scene = _tile_scene(*shared, backend, layout, tile)
    return lines.brightness_extremes(scene).ranked, scene.n_valid


def _grey(
    shared: tuple[ImagePixels, Overview, Extremes, int], backend: Backend, layout: Layout, tile: Node
) -> HostArray:
    """Return one tile's grey image and its clear pixels, as two planes."""
    pixels, overview, ends, n_valid = shared
    scene = _tile_scene(pixels, overview, backend, layout, tile)
    grey = lines.as_grey(backend, lines.brightness(scene), ends, n_valid)
    return np.array([backend.to_host(grey), backend.to_host(scene.clear)])


def highest_entropy_line(passes: TilePasses, pixels: ImagePixels) -> lines.Line:
    """Return the scene's line of highest entropy. The grey image is held whole, at two bytes a pixel."""
    overview = pixels.overview()
    layout = passes.layout
    ranked, counts = zip(*passes.each(_brightness_extremes, (pixels, overview), "greying"))
    n_valid = sum(counts)
    tiles = passes.each(_grey, (pixels, overview, Extremes.among(*ranked), n_valid), "greying")
    whole = np.empty((2, *layout.grid.shape), np.uint8)
    for tile in reversed(layout.tiles()):  # each is freed as it is copied
        whole[(..., *layout.window(tile).slices)] = tiles.pop()
    grey, clear = whole
    scene = Scene(passes.backend.host, NO_PLANES, clear, clear, n_valid, bands=())
    return lines.highest_entropy_line(lines.GreyWindow.of(scene, grey))[0]

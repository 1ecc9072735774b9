"""Measuring polygons on every pixel that they touch, in one piece or in tiles."""

from typing import NamedTuple

import numpy as np

from gpuseg.arrays import HostArray, to_numpy
from gpuseg.backend.base import Backend
from gpuseg.io.inputs.source import Source
from gpuseg.io.vectors import segments
from gpuseg.io.vectors.segments import Segments
from gpuseg.objects import coverage, histograms, zonal_statistics
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.running.labelled_image import ImagePixels
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.passes import TilePasses

_PIXELS_AT_ONCE = 1 << 18  # in the boxes of the polygons that are measured together, so that they stay in the cache


class Covering(NamedTuple):
    """What each tile needs in order to be measured. Polygon k has the id k."""

    rings: Segments
    boxes: tuple[HostArray, HostArray]
    areas: HostArray  # in pixels
    pixels: ImagePixels
    source: Source  # whose mask, window or bounds cut the objects
    wanted: ExtraStatistics
    is_weighted: bool  # whether a pixel counts by its share, or else whole


class Covered(NamedTuple):
    """The polygons' statistics."""

    values: ZonalStatistics  # of those with a valid pixel
    area_inside: HostArray  # of each polygon, in pixels: what the mask, the window and the bounds leave in
    area_valid: HostArray


class _Batch(NamedTuple):
    """The statistics of some polygons in one tile."""

    ids: HostArray
    covered: Covered


def _measure_tile(given: Covering, _: Backend, layout: Layout, tile: Node) -> list[_Batch]:
    """Measure the polygons in one tile."""
    window = layout.window(tile)
    near = segments.touching(*given.boxes, window)
    if len(near) == 0:
        return []
    raster = given.pixels.read(window)
    values = to_numpy(raster.observed).reshape(len(raster.bands), -1)
    is_valid = to_numpy(raster.valid).ravel()
    is_inside = given.source.area_on(layout.grid, window).ravel()
    corners = segments.corners(window)
    low, high = (own[:, near] for own in given.boxes)
    is_open = np.zeros(len(given.areas), bool)
    is_open[near] = ((low < corners[0]) | (high > corners[1])).any(axis=0)
    sizes = (high.clip(*corners) - low.clip(*corners) + 2).prod(axis=0)
    batch_of = np.cumsum(sizes) // _PIXELS_AT_ONCE

    batches = []
    for ids in np.split(near, 1 + np.flatnonzero(np.diff(batch_of))):
        rings = given.rings.of_shapes(ids)
        found = coverage.cover(rings._replace(owner=np.searchsorted(ids, rings.owner)), given.areas[ids], window)
        inside = found.only(is_inside.take(found.pixel))
        owner, pixel, share = inside.only(is_valid.take(inside.pixel))
        weights = share if given.is_weighted else np.ones(len(share))
        own_values = values.take(pixel, axis=1)
        has_pixels = np.bincount(owner, minlength=len(ids)) > 0
        zonal = ZonalStatistics.of(ids[has_pixels], coverage.band_moments(owner, weights, own_values))
        if given.wanted.needs_histograms:
            row = (np.cumsum(has_pixels) - 1)[owner]
            by_band = (histograms.counted(row, band, share if given.is_weighted else None) for band in own_values)
            zonal = zonal.with_histograms(by_band, raster.bands, given.wanted, is_open[zonal.ids])
        areas = np.bincount(inside.owner, inside.share, len(ids)), np.bincount(owner, share, len(ids))
        batches.append(_Batch(ids, Covered(zonal, *areas)))
    return batches


def measure(passes: TilePasses, given: Covering) -> Covered:
    """Measure the polygons of the whole scene, of which one at least must touch it."""
    batches = [batch for tile in passes.each(_measure_tile, given, "measuring") for batch in tile]
    ids, parts, *areas = zip(*((ids, *covered) for ids, covered in batches))
    wanted = given.wanted
    values = zonal_statistics.pooled(
        passes.backend.host, parts, given.pixels.bands, wanted.stats, wanted.keeps_histograms
    )
    inside, valid = (np.bincount(np.concatenate(ids), np.concatenate(own), len(given.areas)) for own in areas)
    return Covered(values, inside, valid)

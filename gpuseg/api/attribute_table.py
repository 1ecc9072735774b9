"""The table behind `attributes`: a row for each object.

An object's shape is its own, whatever the image lacks. So each object is measured twice where that differs: whole for
its shape, and on its valid pixels for the band statistics.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.api.attribute_options import Wanted
from gpuseg.api.pairing import NO_OBJECT, LabelsLike, MeasuringRequest, connected_parts, grid_of, open_objects
from gpuseg.api.polygon_table import polygon_table
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.io import limits, quiet
from gpuseg.io.grid import Grid, Window
from gpuseg.io.inputs.label_images import Census, IdReader, PolygonIds, distinct, polygon_features, warn_of_objects
from gpuseg.io.inputs.source import Source
from gpuseg.io.vectors import rasterising, vector_input
from gpuseg.objects import columns, further_columns, zonal_statistics
from gpuseg.objects.collection import Detail
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.running.labelled_image import LabelledImage, TileView
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.passes import TilePasses

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd

# A label raster is cut to the image if it has more pixels than this, and the image covers less than this share of it.
# Reading all of it for the objects' shapes would take far longer than the measuring.
_HUGE_RASTER = 4 * limits.MAX_PIXELS
_SMALL_SHARE = 0.1
_FIRST_OF_VALUES = columns.FIXED_FIELDS  # the place of the first column that depends on the image's values
_SMALL_POLYGONS = "for polygons smaller than a pixel, pass coverage='exact' (--coverage exact)"
_ROUNDING = 1e-9  # relative, below which two areas are equal


class AttributeTable(NamedTuple):
    """The attributes of some objects."""

    table: pd.DataFrame
    features: gpd.GeoDataFrame | None  # of its rows, if the objects are polygons


class _MeasuringPass(NamedTuple):
    """What each tile needs in order to be measured."""

    labelled: LabelledImage
    wanted: ExtraStatistics
    area: Source | None  # whose mask, window or bounds cut the objects


class _TileStatistics(NamedTuple):
    """One tile's statistics, with an item for each image of objects that do not overlap."""

    shapes: list[ZonalStatistics]  # of the whole objects
    values: list[ZonalStatistics]  # of their valid pixels
    census: Census


class _SceneStatistics(NamedTuple):
    """The tiles' statistics, pooled."""

    shapes: ZonalStatistics
    values: ZonalStatistics
    has_overlaps: bool  # whether some polygons cover others


def _without_overlaps(ids: IdReader, wide: Window, image: HostArray, covered: HostArray) -> Iterator[HostArray]:
    """Yield images of ids in which each object has all its pixels. Polygons that overlap go to separate images."""
    if not isinstance(ids, PolygonIds) or len(covered) == 0:
        yield image
        return
    near = rasterising.near(ids.shapes, wide)
    for group in rasterising.apart(len(near), *rasterising.overlapping_pairs(ids.shapes[near])):
        members = near[group]
        id_of = np.append(0, members + 1)
        yield id_of[rasterising.burn_window(ids.shapes[members], wide)]


def _measure_tile(given: _MeasuringPass, backend: Backend, layout: Layout, tile: Node) -> _TileStatistics:
    """Measure the objects in one tile."""
    ids = given.labelled.ids
    view = given.labelled.view(layout, tile)
    census = ids.census(view.wide, view.drawn)
    inside = given.area.area_on(layout.grid, view.wide) if given.area and given.area.is_narrowed else None
    shapes = []
    values = []
    for image in _without_overlaps(ids, view.wide, view.drawn, census.covered):
        if inside is not None:
            image = np.where(inside, image, 0)
        valid = view.valid
        on_valid = image if valid is None or valid[image > 0].all() else np.where(valid, image, 0)
        measured = TileView(view.window, view.wide, image, on_valid, view.raster).zonal(backend, given.wanted)
        values.append(measured)
        if on_valid is not image:
            measured = TileView(view.window, view.wide, image, image, None).zonal(backend, ExtraStatistics())
        shapes.append(measured.without_values())
    return _TileStatistics(shapes, values, census)


def _ids_in_tile(ids: IdReader, _: Backend, layout: Layout, tile: Node) -> HostArray:
    """Return the ids of the objects that may lie in one tile."""
    window = layout.window(tile)
    return rasterising.near(ids.shapes, window) + 1 if isinstance(ids, PolygonIds) else distinct(ids.read(window))


def _measure(
    passes: TilePasses, labelled: LabelledImage, wanted: ExtraStatistics, area: Source | None
) -> _SceneStatistics:
    """Measure the objects of the whole scene."""
    in_several_tiles = np.empty(0, np.int64)
    if not passes.is_whole and (wanted.grey or wanted.stats):  # only these need histograms to be pooled
        found = np.concatenate(passes.each(_ids_in_tile, labelled.ids, "finding"))
        ids, tile_counts = np.unique(found, return_counts=True)
        in_several_tiles = ids[tile_counts > 1]
    given = _MeasuringPass(labelled, wanted._replace(spread=in_several_tiles), area)
    tiles = passes.each(_measure_tile, given, "measuring")
    backend = passes.backend.host
    shapes = [zonal for tile in tiles for zonal in tile.shapes]
    values = [zonal for tile in tiles for zonal in tile.values]
    return _SceneStatistics(
        shapes=zonal_statistics.pooled(backend, shapes, ()),
        values=zonal_statistics.pooled(backend, values, labelled.bands, wanted.stats, wanted.keeps_histograms),
        has_overlaps=any(len(tile.census.covered) for tile in tiles),
    )


def _shape_table(zonal: ZonalStatistics, grid: Grid) -> pd.DataFrame:
    """Return the objects' shapes, by id."""
    import pandas

    return pandas.DataFrame(zonal.describe(grid, (), (), None), zonal.ids)


def _value_table(
    zonal: ZonalStatistics, grid: Grid, labelled: LabelledImage, wanted: Wanted, source: Source | None
) -> pd.DataFrame:
    """Return the objects' shapes and band statistics, by id."""
    import pandas

    bands = labelled.bands
    stored = source.stored_pixels_in(grid) if source else [1.0] * len(bands)
    described = zonal.describe(grid, bands, labelled.dead, wanted.detail.ndvi)
    further = further_columns.describe(zonal, wanted.stats, bands, labelled.dead, stored)
    return pandas.DataFrame(described | further, zonal.ids)


def _shape_grid(labels: LabelsLike, source: Source) -> Grid:
    """Return the grid on which the objects' shapes are measured: their own, or else the image's."""
    grid = grid_of(labels)
    if grid is None or not grid.is_placed:
        grid = source.grid
    grid.require_overlap(source.grid, source.layers[0].name)
    if grid.rows * grid.cols > _HUGE_RASTER and grid.share_covered_by(source.grid) < _SMALL_SHARE:
        message = (
            "the objects' raster is far larger than the image, so objects are cut at the image's edge; use a part of it"
        )
        warnings.warn(message, GpusegWarning, stacklevel=5)
        grid = grid.part(grid.footprint_of(source.grid))
    return grid


def _as_polygon_rows(
    table: pd.DataFrame, features: gpd.GeoDataFrame, names: HostArray, rows: HostArray, keeps_all: bool
) -> AttributeTable:
    """Turn a table by id into one by the features' rows, with `label` and `is_off`.

    `rows` are those of the features that touch the grid, in the order of their ids. With `keeps_all`, a polygon that
    holds no pixel's centre has a row too.
    """
    table.index = rows[table.index - 1]
    if keeps_all and len(table) < len(features):
        is_partial = table["partial"]
        count_type = table["pixels"].dtype
        table = table.reindex(range(len(features))).fillna({"pixels": 0, "neighbours": 0, "valid_share": 0})
        table = table.astype({"pixels": count_type, "neighbours": np.int32})
        table["partial"] = is_partial.reindex(table.index, fill_value=False)
    table = table.assign(label=names[table.index], is_off=~table.index.isin(rows))
    return AttributeTable(table, features.iloc[table.index])


def _by_centres(request: MeasuringRequest, source: Source, wanted: Wanted) -> AttributeTable:
    """Measure objects on an image of any grid, by its pixels' centres. The table also has `partial`."""
    grid = _shape_grid(request.labels, source)
    # Values are measured on the finer of the two grids, so that no pixel of the image is skipped.
    image_is_finer = source.grid.pixel_area_in(grid) < 1
    value_grid = source.grid.part(source.grid.footprint_of(grid)) if image_is_finer else grid
    passes = request.passes_on(value_grid)
    features = None
    if vector_input.is_vector(request.labels):
        features, names, rows = polygon_features(request.labels, grid, "segmentation")
        ids: IdReader = PolygonIds(features, names, rows, grid, "segmentation")
    else:
        ids = open_objects(request.labels, passes, "segmentation")

    with passes.opened():
        labelled = LabelledImage(ids, request.pixels(passes))
        measured = _measure(passes, labelled, wanted.extra(labelled.pixels), source)
        shapes = measured.shapes
        if image_is_finer:
            coarse = passes.on(grid)
            bare = LabelledImage(open_objects(request.labels, coarse, "segmentation"), None)
            shapes = _measure(coarse, bare, ExtraStatistics(), source).shapes
    whole = _shape_table(shapes, grid)
    table = _value_table(measured.values, value_grid, labelled, wanted, source).reindex(whole.index)

    # On two grids an object's areas differ by up to a fine pixel along its outline, without any of it being lost.
    rim = whole["perimeter"] * (table["area"] / table["pixels"]) ** 0.5 if image_is_finer else 0
    table["partial"] = table["area"] < (whole["area"] - rim) * (1 - _ROUNDING)
    table[list(whole)] = whole.assign(pixels=table["pixels"].fillna(0).astype(np.int64))

    # The pixels that each object would have if the image had data under all of it.
    possible = _shape_table(measured.shapes, value_grid)["pixels"].reindex(table.index).to_numpy()
    if image_is_finer:
        possible = np.where(table["partial"], whole["pixels"] * grid.pixel_area_in(value_grid), possible)
    if isinstance(ids, PolygonIds) and not source.is_narrowed:
        possible = possible + rasterising.area_off(ids.shapes, grid)[table.index - 1]
    table["valid_share"] = (table["pixels"] / possible).fillna(0).clip(upper=1)

    if features is None:
        return AttributeTable(table.assign(label=ids.names(table.index.to_numpy())), None)
    if isinstance(ids, PolygonIds) and measured.has_overlaps:  # no one image of ids then shows all neighbours
        first, _ = rasterising.overlapping_pairs(ids.shapes)
        table["neighbours"] = np.bincount(first + 1, minlength=len(ids.shapes) + 1)[table.index].astype(np.int32)
    return _as_polygon_rows(table, features, names, rows, keeps_all=not source.is_narrowed)


def _by_coverage(request: MeasuringRequest, source: Source, wanted: Wanted) -> AttributeTable:
    """Do the same by every pixel that an object touches. A label raster is traced to polygons first."""
    import geopandas

    if vector_input.is_vector(request.labels):
        features, names, rows = polygon_features(request.labels, source.grid, "segmentation")
        table = polygon_table(request, source, features.geometry.to_numpy()[rows], wanted)
        table.index += 1
        found = _as_polygon_rows(table, features, names, rows, keeps_all=not source.is_narrowed)
    else:
        grid, names, shapes = outlines(request)
        traced = geopandas.GeoDataFrame(geometry=shapes, crs=grid.crs and grid.crs.to_wkt())
        placed = vector_input.in_crs_of(traced, source.grid, "segmentation")
        vector_input.on_grid(placed, source.grid, "segmentation")
        table = polygon_table(request, source, placed.geometry.to_numpy(), wanted)
        found = AttributeTable(table.assign(label=names[table.index]), None)
    if not wanted.detail.texture:
        return found
    with quiet.ignoring(GpusegWarning):  # which have been given
        by_centres = _by_centres(request, source, wanted._replace(stats=())).table.set_index("label")
    textures = by_centres.filter(like="glcm_")
    return found._replace(table=found.table.join(textures, on="label"))


def _on_own_image(request: MeasuringRequest, wanted: Wanted) -> AttributeTable:
    """Measure a Segmentation on its own image, or other objects on none."""
    with request.paired() as (passes, labelled):
        values = _measure(passes, labelled, wanted.extra(labelled.pixels), None).values
    table = _value_table(values, passes.layout.grid, labelled, wanted, None)
    return AttributeTable(table.assign(label=labelled.ids.names(values.ids), partial=False, valid_share=1.0), None)


def _measured(request: MeasuringRequest, wanted: Wanted) -> AttributeTable:
    """Measure the objects in the way that the image and the coverage call for."""
    source = request.source
    if source is None:
        return _on_own_image(request, wanted)
    fills = source.fills and wanted.detail.texture  # only texture needs the gaps of a series filled
    source.fills = False
    wanted.require_classes(source)
    source.fills = fills
    own_grid = None if wanted.coverage == "centre" else grid_of(request.labels)
    has_whole_pixels = own_grid is not None and (not own_grid.is_placed or own_grid.aligns_with(source.grid))
    if wanted.coverage == "centre" or has_whole_pixels:
        return _by_centres(request, source, wanted)
    return _by_coverage(request, source, wanted)


def _warn_of_losses(found: AttributeTable, wanted: Wanted) -> None:
    """Warn of the objects that lie on nodata or off the image, or raise InputError if all do."""
    table, features = found
    is_empty = table["pixels"] == 0
    if features is not None:
        is_empty &= ~table["is_off"]  # of which there has been a warning
    may_be_small = features is not None and wanted.coverage == "centre"
    if not table["pixels"].any():
        raise InputError(f"no polygon holds a valid pixel's centre; {_SMALL_POLYGONS}" if may_be_small else NO_OBJECT)
    causes = {
        "hold no valid pixel of the image, so their statistics are empty": is_empty.sum(),
        "lie partly on its nodata or off it, and are measured on the rest": table["partial"].sum(),
    }
    remedy = "`pixels` counts those measured, so filter on it"
    if may_be_small and table["area"][is_empty].isna().any():
        remedy += f", or {_SMALL_POLYGONS}"
    warn_of_objects(causes, len(table), "segmentation", remedy)


def attribute_table(request: MeasuringRequest, wanted: Wanted) -> AttributeTable:
    """Measure the objects, and warn of those that lie off the image or on its nodata."""
    detail = wanted.detail
    if request.bands is None and (detail.texture or wanted.stats):
        raise OptionError(f"{'texture' if detail.texture else wanted.stats[0]} needs pixels; give the image as well")
    if columns.wants_ndvi(detail.ndvi):
        columns.ndvi_bands(detail.ndvi, request.bands or ())
    found = _measured(request, wanted)
    _warn_of_losses(found, wanted)
    internal = ["partial", "is_off"] if wanted.has_valid_share else ["partial", "is_off", "valid_share"]
    table = found.table.drop(columns=internal, errors="ignore").reset_index(drop=True)
    prefixed = {name: wanted.prefix + name for name in table.columns[_FIRST_OF_VALUES:]}
    return found._replace(table=table.rename(columns=prefixed))


def outlines(request: MeasuringRequest) -> tuple[Grid, HostArray, HostArray]:
    """Return the grid of a label raster, its rising ids, and their polygons.

    If any object has several parts, all are multipolygons.
    """
    import shapely

    assert request.source is not None
    grid = _shape_grid(request.labels, request.source)
    passes = request.passes_on(grid)
    with passes.opened():
        labelled = LabelledImage(open_objects(request.labels, passes, "segmentation"), None)
        parts, _, owner_of_part = connected_parts(passes, labelled)
        batches = list(parts.batches(Detail(), geometry=True))
    owners = owner_of_part[np.concatenate([batch.columns["label"] for batch in batches]) - 1]
    order = np.argsort(owners, kind="stable")
    shapes = np.concatenate([batch.shapes() for batch in batches])[order]
    ids, rows = np.unique(owners[order], return_inverse=True)
    return grid, ids, shapes if len(shapes) == len(ids) else shapely.multipolygons(shapes, indices=rows)

"""`attributes`: a row for each object. Its shape is its own, whatever the image that it is measured on lacks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpuseg.api.pairing import NO_OBJECT, MeasuringRequest, grid_of, open_objects, separated
from gpuseg.api.signatures import taking
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.io import limits
from gpuseg.io.grid import Grid, Window
from gpuseg.io.inputs.label_images import Census, IdReader, PolygonIds, distinct, polygon_features, warn_of_objects
from gpuseg.io.inputs.source import Source
from gpuseg.io.paths import is_name
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.vectors import rasterising, vector_input
from gpuseg.objects import columns, histograms, zonal_statistics
from gpuseg.objects.collection import Detail
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.options import check_value
from gpuseg.running.ground import Ground, View
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout, Node
from gpuseg.running.tiling.work import Work

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    from pandas import DataFrame


class _Pass(NamedTuple):
    ground: Ground
    wanted: ExtraStatistics
    area: Source | None  # whose mask, window or bounds cut the objects


class _Found(NamedTuple):
    shapes: list[ZonalStatistics]  # of the whole objects
    values: list[ZonalStatistics]  # of their valid pixels
    census: Census


def _apart(ids: IdReader, wide: Window, image: HostArray, covered: HostArray) -> Iterator[Any]:
    """Polygons that overlap are measured in separate images, so that each has all its pixels."""
    if not isinstance(ids, PolygonIds) or len(covered) == 0:
        yield image
        return
    near = rasterising.near(ids.shapes, wide)
    for rows in rasterising.apart(len(near), *rasterising.overlapping_pairs(ids.shapes[near])):
        yield np.append(0, near[rows] + 1)[rasterising.burn_window(ids.shapes[near[rows]], wide)]


def _measure(given: _Pass, backend: Backend, layout: Layout, tile: Node) -> _Found:
    ids = given.ground.ids
    window, wide, drawn, _, raster = given.ground.view(layout, tile)
    found = _Found([], [], ids.census(wide, drawn))
    inside = given.area.area_on(layout.grid, wide) if given.area and given.area.is_narrowed else True
    for image in _apart(ids, wide, drawn, found.census.covered):
        image = image * inside
        seen = image if raster is None or raster.valid[image > 0].all() else image * raster.valid
        found.values.append(View(window, wide, image, seen, raster).zonal(backend, given.wanted))
        own = (
            found.values[-1]
            if seen is image
            else View(window, wide, image, image, None).zonal(backend, ExtraStatistics())
        )
        found.shapes.append(own.without_values())
    return found


def _ids_in(ids: IdReader, _: Backend, layout: Layout, tile: Node) -> HostArray:
    window = layout.window(tile)
    return rasterising.near(ids.shapes, window) + 1 if isinstance(ids, PolygonIds) else distinct(ids.read(window))


def _tallied(
    work: Work, ground: Ground, wanted: ExtraStatistics, area: Source | None
) -> tuple[ZonalStatistics, ZonalStatistics, list[Census]]:
    spread = np.empty(0, np.int64)
    if not work.is_whole and (wanted.grey or wanted.stats):
        ids, tiles = np.unique(np.concatenate(work.each(_ids_in, ground.ids, "finding")), return_counts=True)
        spread = ids[tiles > 1]
    found = work.each(_measure, _Pass(ground, wanted._replace(spread=spread), area), "measuring")
    shapes, values = ([zonal for part in found for zonal in part[k]] for k in (0, 1))
    backend = work.backend.host
    pooled = (
        zonal_statistics.pooled(backend, shapes, ()),
        zonal_statistics.pooled(backend, values, ground.bands, wanted.stats),
    )
    return *pooled, [part.census for part in found]


def _table(
    zonal: ZonalStatistics, grid: Grid, ground: Ground | None = None, ndvi: Any = None, stats: Sequence[str] = ()
) -> pd.DataFrame:
    import pandas

    bands, dead = (ground.bands, ground.dead) if ground else ((), ())
    scales, offsets = columns.units(bands, dead)
    extra = {name.replace(".", "_"): zonal.stats[..., k] * scales + offsets for k, name in enumerate(stats)}
    return pandas.DataFrame(zonal.describe(grid, bands, dead, ndvi) | columns.by_band(extra, bands), zonal.ids)


def _grids(labels: Any, source: Source) -> tuple[Grid, Grid]:
    """That of the objects' shapes, and the finer one on which they are measured."""
    grid = grid_of(labels)
    grid = grid if grid and grid.is_placed else source.grid
    grid.require_overlap(source.grid, source.layers[0].name)
    if grid.rows * grid.cols > 4 * limits.MAX_PIXELS and grid.share_covered_by(source.grid) < 0.1:
        message = (
            "the objects' raster is far larger than the image, so objects are cut at the image's edge; use a part of it"
        )
        warnings.warn(message, GpusegWarning, stacklevel=4)
        grid = grid.part(grid.footprint_of(source.grid))
    return grid, source.grid.part(source.grid.footprint_of(grid)) if source.grid.pixel_area_in(grid) < 1 else grid


def _on_image(
    request: MeasuringRequest, source: Source, detail: Detail, stats: tuple[str, ...]
) -> tuple[pd.DataFrame, gpd.GeoDataFrame | None]:
    """The table by id, with `partial` and `valid_share`; and the features of its rows, if they are polygons."""
    grid, finer = _grids(request.labels, source)
    features = None
    work = request.work_on(finer)
    source.fills = source.fills and detail.texture
    if vector_input.is_vector(request.labels):
        features, names, rows = polygon_features(request.labels, grid, "segmentation")
        ids: IdReader = PolygonIds(features, names, rows, grid, "segmentation")
    else:
        ids = open_objects(request.labels, work, "segmentation")
    with work.opened():
        pixels = request.pixels(work)
        ground = Ground(ids, pixels)
        wanted = ExtraStatistics(pixels.overview().stretch if pixels and detail.texture else None, stats)
        shapes, values, censuses = _tallied(work, ground, wanted, source)
        reach = _table(shapes, finer)["pixels"]
        if finer is not grid:
            coarse = work.on(grid)
            own = Ground(open_objects(request.labels, coarse, "segmentation"), None)
            shapes = _tallied(coarse, own, ExtraStatistics(), source)[0]
    outline = _table(shapes, grid)
    table = _table(values, finer, ground, detail.ndvi, stats).reindex(outline.index)
    rim = 0 if finer is grid else outline["perimeter"] * (table["area"] / table["pixels"]) ** 0.5
    table["partial"] = table["area"] < (outline["area"] - rim) * (1 - 1e-9)
    table[list(outline)] = outline.assign(pixels=table["pixels"].fillna(0).astype(np.int64))
    whole = np.where(
        table["partial"] & (finer is not grid),
        outline["pixels"] * grid.pixel_area_in(finer),
        reach.reindex(table.index),
    )
    if isinstance(ids, PolygonIds) and not source.is_narrowed:
        whole = whole + rasterising.area_off(ids.shapes, grid)[table.index - 1]
    table["valid_share"] = (table["pixels"] / whole).fillna(0).clip(upper=1)
    if features is None:
        return table.assign(label=ids.names(table.index.to_numpy())), None
    if isinstance(ids, PolygonIds) and any(len(census.covered) for census in censuses):
        counts = np.bincount(rasterising.overlapping_pairs(ids.shapes)[0] + 1, minlength=len(ids.shapes) + 1)
        table["neighbours"] = counts[table.index].astype(np.int32)
    table.index = rows[table.index - 1]
    if len(table) < len(features) and not source.is_narrowed:  # those that hold no pixel's centre keep their rows
        table = table.reindex(range(len(features))).fillna({"pixels": 0, "neighbours": 0, "valid_share": 0})
        table = table.astype({"pixels": np.int64, "neighbours": np.int32}).assign(partial=table["partial"].eq(True))
    return table.assign(label=names[table.index], is_off=~table.index.isin(rows)), features.iloc[table.index]


def described(request: MeasuringRequest, detail: Detail, stats: Any) -> tuple[pd.DataFrame, gpd.GeoDataFrame | None]:
    """The table, and the features of its rows if the objects are polygons."""
    names = histograms.checked(() if stats is None else stats)
    features = None
    holder = request.source or request.objects
    if holder is None and (detail.texture or names):
        raise OptionError(f"{'texture' if detail.texture else names[0]} needs pixels; give the image as well")
    if detail.ndvi is not None and detail.ndvi is not False:
        columns.ndvi_bands(detail.ndvi, holder.bands if holder else ())
    if request.source is None:
        with request.paired() as (work, ground):
            grey = ground.pixels.overview().stretch if ground.pixels and detail.texture else None
            values = _tallied(work, ground, ExtraStatistics(grey, names), None)[1]
        table = _table(values, work.layout.grid, ground, detail.ndvi, names)
        table = table.assign(label=ground.ids.names(values.ids), partial=False, valid_share=1.0)
    else:
        table, features = _on_image(request, request.source, detail, names)
    if not table["pixels"].any():
        raise InputError(NO_OBJECT)
    off = table.pop("is_off").sum() if features is not None else 0  # which have had their warning
    causes = {
        "hold no valid pixel of the image, so their statistics are empty": (table["pixels"] == 0).sum() - off,
        "lie partly on its nodata or off it, and are measured on the rest": table.pop("partial").sum(),
    }
    warn_of_objects(causes, len(table), "segmentation", "`pixels` counts those measured, so filter on it")
    return table.drop(columns=["valid_share"] * (stats is None)).reset_index(drop=True), features


def outlines(request: MeasuringRequest, labels: HostArray) -> tuple[Grid, HostArray]:
    """The grid of a label raster, and for these rising ids its polygons, with several parts where an object has."""
    import shapely

    assert request.source is not None
    grid = _grids(request.labels, request.source)[0]
    work = request.work_on(grid)
    with work.opened():
        objects, _, owners = separated(work, Ground(open_objects(request.labels, work, "segmentation"), None))
        batches = list(objects.batches(Detail(), geometry=True))
    owners = owners[np.concatenate([batch.columns["label"] for batch in batches]) - 1]
    order = np.argsort(owners, kind="stable")
    order = order[np.isin(owners[order], labels)]
    shapes = np.concatenate([batch.shapes() for batch in batches])[order]
    is_single = len(shapes) == len(labels)
    return grid, shapes if is_single else shapely.multipolygons(shapes, indices=np.searchsorted(labels, owners[order]))


@taking(Reading, Tiling)
def attributes(
    labels: Any,
    image: Any = None,
    *,
    stats: Sequence[str] | None = None,
    texture: bool = False,
    ndvi: Any = None,
    keep_index: bool | None = None,
    device: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> DataFrame:
    """A pandas DataFrame with one row for each object: its `label`, shape, neighbour count and band statistics.

    The two are matched by where they lie. An object keeps its row and its shape where the image has no data;
    `pixels` counts those that its statistics come from.

    Parameters
    ----------
    labels
        A Segmentation, an array or raster of ids (0 for none; objects need not be connected), or polygons, which
        may overlap.
    image : optional
        As for `segment`. A raster with a colour table is measured by its classes.
    stats : list of str, optional
        Further statistics of each band: "median", "majority", and percentiles such as "p90". With these, or with an
        empty list, the table also has `valid_share`: the share of the object on which the image has data.
    texture, ndvi
        As for `Segmentation.to_geodataframe`.
    keep_index : bool, optional
        For a GeoDataFrame or GeoSeries, whether the table has its index, so that ``polygons.join(table)`` is right
        however they were filtered or sorted. Otherwise rows are numbered from 0, and if this is not given, a warning
        says when the two differ.
    """
    index = labels.index if not is_name(labels) and vector_input.is_vector(labels) else None
    if keep_index is not None and check_value("keep_index", keep_index, bool):
        if index is None:
            raise OptionError("keep_index is for a GeoDataFrame or GeoSeries; leave it out, and join on `label`")
        if not index.is_unique:
            raise OptionError(
                "keep_index needs an index without repeats, or a join would mix rows; reset_index() first"
            )
    request = MeasuringRequest.of(labels, image, device, threads, options, as_stored=True)
    table, features = described(request, Detail(0.0, texture, ndvi), stats)
    if index is None:
        return table
    index = index[features.index]
    if keep_index is None and not index.equals(table.index):
        message = (
            "the table's rows are numbered from 0, and not as the polygons are, so a join would mix them up; "
            "pass keep_index=True to give it their index, or keep_index=False"
        )
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return table.set_axis(index) if keep_index else table

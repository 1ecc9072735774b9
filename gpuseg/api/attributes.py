"""`attributes`: a row for each object. Its shape is its own, whatever the image that it is measured on lacks."""

import warnings
from typing import Any

import numpy as np

from gpuseg.api import pairing
from gpuseg.api.results import Segmentation
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import on_host
from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.imaging.labels import Labels
from gpuseg.io import limits, vectors
from gpuseg.io.grid import Grid
from gpuseg.io.label_images import IdImage, compacted, grid_of, read_id_image, read_polygons, warn_of_objects, within
from gpuseg.io.source import Raster, Source
from gpuseg.objects.collection import Detail, ObjectsInMemory
from gpuseg.running.self_check import backend_for


def _describe(backend: Backend, objects: IdImage, raster: Raster, detail: Detail) -> Any:
    import pandas

    found = ObjectsInMemory(backend, Labels(objects.image, len(objects.ids)), raster)
    table = pandas.DataFrame(next(found.batches(detail, geometry=False)).columns)
    return table.assign(label=objects.ids).set_axis(objects.ids)


def _measure(backend: Backend, whole: IdImage, grid: Grid, seen: IdImage, raster: Raster, detail: Detail) -> Any:
    """The shapes of the `whole` objects, and the statistics of the same objects as `seen` on the raster's grid."""
    valid = on_host(raster.valid)
    if seen is whole and valid[seen.image > 0].all():
        return _describe(backend, whole, raster, detail).assign(partial=False)
    shapes = _describe(backend, whole, pairing.no_pixels(grid), Detail())
    table = _describe(backend, within(seen, valid), raster, detail).reindex(shapes.index)
    rim = 0 if seen is whole else shapes["perimeter"] * (table["area"] / table["pixels"]) ** 0.5
    partial = table["area"] < (shapes["area"] - rim) * (1 - 1e-9)
    table[list(shapes)] = shapes.assign(pixels=table["pixels"].fillna(0).astype(np.int64))
    return table.assign(partial=partial)


def _of_polygons(backend: Backend, polygons: Any, source: Source, detail: Detail) -> Any:
    """Polygons that overlap are measured in separate passes, so that each has all its pixels."""
    import pandas

    raster = pairing.pixels_on(source.grid, source)
    grid, (shapes, ids), inside = (
        raster.grid,
        read_polygons(polygons, raster.grid, "segmentation"),
        source.area_on(raster.grid),
    )
    overlap = vectors.overlap_on_grid(shapes, vectors.burn(shapes, grid), grid).any()
    pairs = vectors.overlapping_pairs(shapes) if overlap else (np.empty(0, int),) * 2
    parts = []
    for rows in vectors.apart(len(shapes), *pairs):
        image, present = compacted(vectors.burn(shapes[rows], grid) * inside)
        objects = IdImage(image, rows[present - 1])
        parts.append(_measure(backend, objects, grid, objects, raster, detail))
    table = pandas.concat(parts).sort_index()
    if overlap:
        table["neighbours"] = np.bincount(pairs[0], minlength=len(shapes))[table.index].astype(np.int32)
    if len(table) < len(shapes) and not source.is_narrowed:  # those that hold no pixel's centre
        table = table.reindex(range(len(shapes)), fill_value=np.nan).fillna({"pixels": 0, "neighbours": 0})
        table = table.astype({"pixels": np.int64, "neighbours": np.int32}).assign(partial=table["partial"].eq(True))
    return table.assign(label=ids[table.index])


def _of_image(backend: Backend, labels: Any, grid: Grid, source: Source, detail: Detail) -> Any:
    if not grid.is_placed:
        grid = source.grid
    grid.require_overlap(source.grid, source.layers[0].name)
    if not limits.has_room(grid, pairing.bytes_per_pixel(source)) and not grid.aligns_with(source.grid):
        message = "the objects' raster is too large to hold, so objects are cut at the image's edge; use a part of it"
        warnings.warn(message, GpusegWarning, stacklevel=3)
        grid = grid.part(grid.footprint_of(source.grid))
    finer = grid
    if source.grid.pixel_area_in(grid) < 1:
        finer = source.grid.part(source.grid.footprint_of(grid))
    raster = pairing.pixels_on(finer, source)
    whole = read_id_image(labels, grid, "segmentation")
    whole = seen = within(whole, source.area_on(grid)) if source.is_narrowed else whole
    if finer is not grid:
        window, index = finer.nearest_in(grid)
        seen = IdImage(np.where(index < 0, 0, whole.image[window.slices].reshape(-1)[index]), whole.ids)
    return _measure(backend, whole, grid, seen, raster, detail)


def attributes(
    labels: Any, image: Any = None, *, texture: bool = False, ndvi: Any = None, device: str = "auto", **reading: Any
) -> Any:
    """A pandas DataFrame with one row for each object: its `label`, shape, neighbour count and band statistics.

    The two are matched by where they lie. An object keeps its row and its shape where the image has no data;
    `pixels` counts those that its statistics come from.

    Parameters
    ----------
    labels
        A Segmentation, an array or raster of ids (0 for none; objects need not be connected), or polygons, which
        may overlap.
    image : optional
        As for `segment`, whose `bands`, `nodata`, `mask` and `channel_axis` are accepted too.
    texture, ndvi
        As for `Segmentation.to_geodataframe`.
    """
    detail, source = Detail(0.0, texture, ndvi), None if image is None else Source(image, **reading)
    if texture and source is None and not isinstance(labels, Segmentation):
        raise OptionError("texture needs pixels; give the image as well")
    backend = backend_for(device, source=source, one_pass=True)
    if source is None:
        return _describe(backend, *pairing.gather(labels, None), detail).reset_index(drop=True)
    labels = pairing.placed(labels)
    grid = grid_of(labels)
    table = (
        _of_polygons(backend, labels, source, detail)
        if grid is None
        else _of_image(backend, labels, grid, source, detail)
    )
    if not table["pixels"].any():
        raise InputError(pairing.NO_OBJECT)
    causes = {
        "hold no valid pixel of the image, so their statistics are empty": (table["pixels"] == 0).sum(),
        "lie partly on its nodata or off it, and are measured on the rest": table.pop("partial").sum(),
    }
    warn_of_objects(causes, len(table), "segmentation", "`pixels` counts those measured, so filter on it")
    return table.reset_index(drop=True)

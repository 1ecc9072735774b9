"""Any tool's objects, as a raster, an array or polygons, turned into an image of ids."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.cpu import on_host
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io import limits, vectors
from gpuseg.io.grid import Grid
from gpuseg.io.masks import is_raster, open_ids, read_ids

_ID_COLUMNS = "label", "id", "ID", "DN"


class IdImage(NamedTuple):
    image: Any  # host int32: 0 for none, and k + 1 where the original holds ids[k]
    ids: Any


def grid_of(thing: Any) -> Grid | None:
    """The grid that a label image brings with it. Polygons bring none."""
    if thing is None or vectors.is_vector(thing):
        return None
    if is_raster(thing):
        return open_ids(thing).grid
    if len(np.shape(thing)) != 2:
        raise InputError(f"labels of shape {np.shape(thing)} are not an image; give a (rows, cols) array")
    return Grid(*np.shape(thing))


def compacted(image: Any) -> IdImage:
    """Number the positive values 1..N in rising order."""
    image = np.where(image > 0, image, 0)
    if image.max() > 4 * image.size + 1024:
        ids = np.unique(image)
        return IdImage(
            np.searchsorted(ids[ids > 0], image, side="right").astype(np.int32), ids[ids > 0].astype(np.int64)
        )
    image, used = image.astype(np.intp), np.zeros(int(image.max()) + 1, bool)
    used[image] = True
    used[0] = False
    return IdImage(np.cumsum(used, dtype=np.int32)[image], np.flatnonzero(used))


def within(objects: IdImage, keep: Any) -> IdImage:
    """The objects that have a pixel there."""
    image, rows = compacted(objects.image * keep)
    return IdImage(image, objects.ids[rows - 1])


def warn_of_objects(causes: dict[str, Any], total: int, role: str, remedy: str) -> None:
    if any(causes.values()):
        counts = "; ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
        warnings.warn(f"of the {total:,} objects of the {role}, {counts}; {remedy}", GpusegWarning, stacklevel=4)


def read_polygons(thing: Any, grid: Grid, role: str) -> tuple[Any, Any]:
    """The polygons that touch the grid, and their ids: a column of whole numbers, or their count from 1."""
    import shapely

    features = vectors.read_features(thing, grid, role)
    touching = vectors.on_grid(features, grid, role)
    shapes, pixel = touching.geometry.to_numpy(), abs(grid.transform.determinant) ** 0.5
    cut = ~shapely.covers(shapely.box(*grid.bounds).buffer(pixel, join_style="mitre"), shapely.envelope(shapes))
    causes = {"lie off the image and are left out": len(features) - len(touching), "are cut at its edge": cut.sum()}
    warn_of_objects(causes, len(features), role, "give an image that covers them if they should count")
    named = [touching[name] for name in _ID_COLUMNS if name in touching]
    usable = [column.to_numpy() for column in named if column.dtype.kind in "iu" and column.is_unique]
    return shapes, usable[0] if usable else np.arange(1, len(shapes) + 1)


def _from_polygons(thing: Any, grid: Grid, role: str) -> IdImage:
    shapes, ids = read_polygons(thing, grid, role)
    burnt = vectors.burn(shapes, grid)
    (image, rows), covered = compacted(burnt), np.unique(vectors.overlap_on_grid(shapes, burnt, grid))
    causes = {
        "lose pixels to a later one that overlaps them": np.count_nonzero(covered),
        "hold no pixel's centre and are left out": len(shapes) - np.count_nonzero(np.union1d(rows, covered)),
    }
    warn_of_objects(causes, len(shapes), role, "give polygons that do not overlap, and are larger than a pixel")
    return IdImage(image, ids[rows - 1])


def _whole_numbers(image: Any, role: str) -> IdImage:
    if image.dtype.kind == "f":
        image = np.where(np.isfinite(image), image, 0)
    if image.dtype.kind not in "buif" or (image.dtype.kind == "f" and (image % 1).any()):
        raise InputError(f"the {role} holds values that are not whole numbers; give an image of object ids")
    return compacted(image)


def _from_raster(thing: Any, grid: Grid, role: str) -> IdImage:
    layer = open_ids(thing, grid)
    found = _whole_numbers(read_ids(layer, grid, grid.whole), role)
    if not grid.aligns_with(layer.grid) and limits.has_room(layer.grid, 40):
        total = len(_whole_numbers(read_ids(layer, layer.grid, layer.grid.whole), role).ids)
        cause = "lie off the image or between its pixels, and are left out"
        warn_of_objects({cause: total - len(found.ids)}, total, role, "give an image that covers them as finely")
    return found


def read_id_image(thing: Any, grid: Grid, role: str, valid: Any = None) -> IdImage:
    """The objects that have a valid pixel on a grid. Zero, negative and nodata values are no object."""
    if vectors.is_vector(thing):
        found = _from_polygons(thing, grid, role)
    elif is_raster(thing):
        found = _from_raster(thing, grid, role)
    else:
        image = np.ma.filled(np.asanyarray(on_host(thing)), 0)
        if image.shape != grid.shape:
            raise InputError(f"the {role} has shape {image.shape} and the image {grid.shape}; give both on one grid")
        found = _whole_numbers(image, role)
    if valid is None or valid.all():
        return found
    kept = within(found, valid)
    if len(kept.ids):
        cause = {"lie wholly on nodata or outside the mask, and are left out": len(found.ids) - len(kept.ids)}
        warn_of_objects(cause, len(found.ids), role, "check the nodata and the mask if they should count")
    return kept

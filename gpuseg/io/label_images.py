"""Any tool's objects, as a raster, an array or polygons, turned into an image of ids."""

import os
from typing import Any, NamedTuple

import numpy as np

from gpuseg.backend.cpu import on_host
from gpuseg.errors import InputError
from gpuseg.io.grid import Grid
from gpuseg.io.masks import open_ids, read_ids
from gpuseg.io.source import is_file
from gpuseg.io.vectors import burn, is_vector, read_features

_ID_COLUMNS = "label", "id", "ID", "DN"


class IdImage(NamedTuple):
    image: Any  # host int32: 0 for none, and k + 1 where the original holds ids[k]
    ids: Any


def grid_of(thing: Any) -> Grid | None:
    """The grid that a label image brings with it. Polygons bring none."""
    if thing is None or is_vector(thing):
        return None
    if is_file(thing):
        return open_ids(thing).grid
    if len(np.shape(thing)) != 2:
        raise InputError(f"labels of shape {np.shape(thing)} are not an image; give a (rows, cols) array")
    return Grid(*np.shape(thing))


def files_of(*things: Any) -> list[str]:
    return [os.fspath(thing) for thing in things if isinstance(thing, str | os.PathLike)]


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


def read_id_image(thing: Any, grid: Grid, role: str, valid: Any = True) -> IdImage:
    """The objects that have a valid pixel on a grid. Zero, negative and nodata values are no object."""
    if is_vector(thing):
        features = read_features(thing, grid, role, polygons_only=True)
        image, rows = compacted(burn(features.geometry.to_numpy(), grid) * valid)
        named = [features[name] for name in _ID_COLUMNS if name in features]
        usable = [column.to_numpy() for column in named if column.dtype.kind in "iu" and column.is_unique]
        return IdImage(image, usable[0][rows - 1] if usable else rows)
    if is_file(thing):
        image = read_ids(open_ids(thing, grid), grid, grid.whole)
    else:
        image = np.ma.filled(np.asanyarray(on_host(thing)), 0)
    if image.shape != grid.shape:
        raise InputError(f"the {role} has shape {image.shape} and the image {grid.shape}; give both on one grid")
    if image.dtype.kind == "f":
        image = np.where(np.isfinite(image), image, 0)
    if image.dtype.kind not in "buif" or (image.dtype.kind == "f" and (image % 1).any()):
        raise InputError(f"the {role} holds values that are not whole numbers; give an image of object ids")
    return compacted(image * valid)

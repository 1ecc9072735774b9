"""Any tool's objects, as a raster, an array or polygons, read as ids by windows."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuseg.backend.cpu import on_host
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io import limits, vectors
from gpuseg.io.grid import Grid, Window
from gpuseg.io.id_rasters import is_raster, open_ids, read_ids

_ID_COLUMNS = "label", "id", "ID", "DN"
_LARGEST_ID = 2**63 - 1  # ids are handled as int64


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


def _runs(image: Any) -> tuple[Any, Any]:
    """Where each run of equal values begins in the flat image, and its value."""
    flat = image.reshape(-1)
    is_new = np.ones(image.size, bool)
    np.not_equal(flat[1:], flat[:-1], out=is_new[1:])
    starts = np.flatnonzero(is_new)
    return starts, flat[starts]


def _positive(values: Any) -> Any:
    return np.unique(values[values > 0]).astype(np.int64)


def compacted(image: Any) -> IdImage:
    """Number the positive values 1..N in rising order."""
    starts, values = _runs(image)
    ids = _positive(values)
    if len(ids) == 0 or ids[-1] - ids[0] > 4 * image.size + 1024:
        numbers = np.searchsorted(ids, values, side="right").astype(np.int32)
    else:
        table = np.zeros(ids[-1] - ids[0] + 2, np.int32)
        table[ids - (ids[0] - 1)] = np.arange(1, len(ids) + 1)
        numbers = table.take(values.astype(np.int64, copy=False) - (ids[0] - 1), mode="clip")
    return IdImage(np.repeat(numbers, np.diff(starts, append=image.size)).reshape(image.shape), ids)


def warn_of_objects(causes: dict[str, Any], total: int, role: str, remedy: str) -> None:
    if any(causes.values()):
        counts = "; ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
        warnings.warn(f"of the {total:,} objects of the {role}, {counts}; {remedy}", GpusegWarning, stacklevel=4)


def polygon_features(thing: Any, grid: Grid, role: str) -> tuple[Any, Any, Any]:
    """The features; their ids, from a column of whole numbers or counted from 1; and the rows that touch the grid."""
    import shapely

    features = vectors.read_features(thing, grid, role)
    touching = vectors.on_grid(features, grid, role)
    shapes = touching.geometry.to_numpy()
    pixel = abs(grid.transform.determinant) ** 0.5
    cut = ~shapely.covers(shapely.box(*grid.bounds).buffer(pixel, join_style="mitre"), shapely.envelope(shapes))
    causes = {"lie off the image and are not measured": len(features) - len(touching), "are cut at its edge": cut.sum()}
    warn_of_objects(causes, len(features), role, "give an image that covers them if they should count")
    named = [features[name] for name in _ID_COLUMNS if name in features]
    usable = [column for column in named if column.dtype.kind in "iu" and column.is_unique and not column.hasnans]
    ids = usable[0].to_numpy() if usable else np.arange(1, len(features) + 1)
    ids = ids.astype(np.int64) if ids.dtype == np.uint64 and ids.max() <= _LARGEST_ID else ids
    return features, ids, features.index.get_indexer(touching.index)


def distinct(image: Any) -> Any:
    """The positive values of an image, rising."""
    return _positive(_runs(image)[1])


class Census(NamedTuple):
    """The ids in a window."""

    present: Any
    kept: Any  # those with a valid pixel
    covered: Any  # polygons that lose pixels to another


class Ids:
    """Objects on a grid."""

    grid: Grid
    role = "segmentation"

    def read(self, window: Window) -> Any:
        """Host integers, with 0 for none."""
        raise NotImplementedError

    def held(self) -> "Ids":
        """Read once, for work in one piece."""
        image = self.read(self.grid.whole)
        self.read = lambda window: image[window.slices]  # type: ignore[method-assign]
        return self

    def names(self, ids: Any) -> Any:
        """What the user calls them."""
        return ids

    def covered(self, window: Window, image: Any) -> Any:
        return np.empty(0, np.int64)

    def census(self, window: Window, image: Any, valid: Any = None) -> Census:
        present = distinct(image)
        return Census(
            present, present if valid is None or valid.all() else distinct(image * valid), self.covered(window, image)
        )

    def _warn_of_unseen(self, census: Census) -> None:
        """Of objects that no pixel of the grid shows."""

    def account(self, censuses: Sequence[Census]) -> Any:
        """The ids that have a valid pixel, from the census of every window. A warning counts the others."""
        census = Census(*(np.unique(np.concatenate(parts)) for parts in zip(*censuses)))
        self._warn_of_unseen(census)
        if len(census.kept):
            cause = {
                "lie wholly on nodata or outside the mask, and are left out": len(census.present) - len(census.kept)
            }
            warn_of_objects(cause, len(census.present), self.role, "check the nodata and the mask if they should count")
        return census.kept


class _StoredIds(Ids):
    """Ids that an image holds. If any is too large for int64, as a hash may be, their ranks stand in for all."""

    _originals: NDArray[np.uint64] | None = None  # by rank, from 0 for none

    def _rank_large_ids(self, parts: Iterable[NDArray[np.generic]]) -> None:
        """`parts` cover an image of uint64."""
        ids = np.unique(np.concatenate([np.zeros(1, np.uint64), *(np.unique(_runs(part)[1]) for part in parts)]))
        self._originals = ids if ids[-1] > _LARGEST_ID else None

    def _as_ids(self, image: Any) -> Any:
        if self._originals is not None:
            return np.searchsorted(self._originals, image)
        if image.dtype.kind == "f":
            image = np.where(np.isfinite(image), image, 0)
        if image.dtype.kind not in "buif" or (image.dtype.kind == "f" and (image % 1).any()):
            raise InputError(f"the {self.role} holds values that are not whole numbers; give an image of object ids")
        if image.dtype.kind == "f" and float(image.max(initial=0)) > _LARGEST_ID:
            raise InputError(f"the {self.role} holds the id {image.max():g}; declare it as nodata, or store integers")
        return np.maximum(image, 0).astype(np.int64) if image.dtype.kind != "u" or image.itemsize > 4 else image

    def names(self, ids: Any) -> Any:
        return ids if self._originals is None else self._originals[ids]


class ArrayIds(_StoredIds):
    def __init__(self, array: Any, grid: Grid, role: str = Ids.role) -> None:
        self.grid = grid
        self.role = role
        self._image = np.ma.filled(np.asanyarray(on_host(array)), 0)
        if self._image.shape != grid.shape:
            raise InputError(
                f"the {role} has shape {self._image.shape} and the image {grid.shape}; give both on one grid"
            )
        if self._image.dtype == np.uint64:
            self._rank_large_ids([self._image])

    def read(self, window: Window) -> Any:
        return self._as_ids(self._image[window.slices])


class RasterIds(_StoredIds):
    def __init__(self, thing: Any, grid: Grid, role: str) -> None:
        self.grid = grid
        self.role = role
        self._layer = open_ids(thing, grid)
        if self._layer.dtype == np.uint64:
            self._rank_large_ids(read_ids(self._layer, grid, window) for window in grid.tiles(2048))

    def read(self, window: Window) -> Any:
        return self._as_ids(read_ids(self._layer, self.grid, window))

    def _warn_of_unseen(self, census: Census) -> None:
        own = self._layer.grid
        if not self.grid.aligns_with(own) and own.rows * own.cols <= limits.MOST_PIXELS:
            everywhere = RasterIds(self._layer, own, self.role)
            total = len(np.unique(np.concatenate([distinct(everywhere.read(part)) for part in own.tiles(2048)])))
            cause = {"lie off the image or between its pixels, and are left out": total - len(census.present)}
            warn_of_objects(cause, total, self.role, "give an image that covers them as finely")


class PolygonIds(Ids):
    """Polygon k has the id k + 1 here, and a later one wins where they overlap."""

    def __init__(self, features: Any, names: Any, rows: Any, grid: Grid, role: str) -> None:
        self.grid = grid
        self.role = role
        self._names = names[rows]
        self.shapes = vectors.in_pixels(features.geometry.to_numpy()[rows], grid)

    def read(self, window: Window) -> Any:
        return vectors.burn_window(self.shapes, window)

    def names(self, ids: Any) -> Any:
        return self._names[ids - 1]

    def covered(self, window: Window, image: Any) -> Any:
        return distinct(vectors.overlap_in(self.shapes, image, window))

    def _warn_of_unseen(self, census: Census) -> None:
        causes = {
            "lose pixels to a later one that overlaps them": len(census.covered),
            "hold no pixel's centre and are left out": len(self.shapes)
            - len(np.union1d(census.present, census.covered)),
        }
        remedy = "give polygons that do not overlap, and are larger than a pixel"
        warn_of_objects(causes, len(self.shapes), self.role, remedy)


def open_objects(thing: Any, grid: Grid, role: str) -> Ids:
    """Zero, negative and nodata values are no object."""
    if vectors.is_vector(thing):
        return PolygonIds(*polygon_features(thing, grid, role), grid, role)
    return RasterIds(thing, grid, role) if is_raster(thing) else ArrayIds(thing, grid, role)


def read_id_image(thing: Any, grid: Grid, role: str) -> IdImage:
    objects = open_objects(thing, grid, role)
    image = objects.read(grid.whole)
    objects.account([objects.census(grid.whole, image)])
    image, ids = compacted(image)
    return IdImage(image, objects.names(ids))

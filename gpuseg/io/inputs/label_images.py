"""Any tool's objects, as a raster, an array or polygons, read as ids by windows."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import HostArray, as_filled_array
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io import limits
from gpuseg.io.grid import BLOCK_SIDE, Grid, Window
from gpuseg.io.rasters.id_rasters import is_raster, open_ids, read_ids
from gpuseg.io.vectors import rasterising, vector_input

if TYPE_CHECKING:
    import geopandas as gpd


_ID_COLUMNS = "label", "id", "ID", "DN"
_LARGEST_ID = 2**63 - 1  # ids are handled as int64


class IdImage(NamedTuple):
    """An image of objects, numbered without gaps, and their original ids."""

    image: HostArray  # host int32: 0 for none, and k + 1 where the original holds ids[k]
    ids: HostArray


def grid_of(given: object) -> Grid | None:
    """Return the grid that a label image brings with it. Polygons bring none."""
    if given is None or vector_input.is_vector(given):
        return None
    if is_raster(given):
        return open_ids(given).grid
    shape = np.shape(cast(HostArray, given))
    if len(shape) != 2:
        raise InputError(f"labels of shape {shape} are not an image; give a (rows, cols) array")
    return Grid(shape[0], shape[1])


def _runs(image: HostArray) -> tuple[HostArray, HostArray]:
    """Return where each run of equal values begins in the flat image, and its value."""
    flat = image.reshape(-1)
    is_new = np.ones(image.size, bool)
    np.not_equal(flat[1:], flat[:-1], out=is_new[1:])
    starts = np.flatnonzero(is_new)
    return starts, flat[starts]


def _positive(values: HostArray) -> HostArray:
    """Return the distinct positive values, rising."""
    return np.unique(values[values > 0]).astype(np.int64)


def compacted(image: HostArray) -> IdImage:
    """Renumber the positive values of an image 1..N in rising order."""
    starts, values = _runs(image)
    ids = _positive(values)
    is_sparse = len(ids) == 0 or ids[-1] - ids[0] > 4 * image.size + 1024  # so that a lookup table would be too large
    if is_sparse:
        numbers = np.searchsorted(ids, values, side="right").astype(np.int32)
    else:
        table = np.zeros(ids[-1] - ids[0] + 2, np.int32)
        table[ids - (ids[0] - 1)] = np.arange(1, len(ids) + 1)
        numbers = table.take(values.astype(np.int64, copy=False) - (ids[0] - 1), mode="clip")
    return IdImage(np.repeat(numbers, np.diff(starts, append=image.size)).reshape(image.shape), ids)


def warn_of_objects(causes: dict[str, int], total: int, role: str, remedy: str) -> None:
    """Warn of the objects that are lost or cut, by cause, if there are any.

    `role` says what they are for.
    """
    if any(causes.values()):
        counts = "; ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
        warnings.warn(f"of the {total:,} objects of the {role}, {counts}; {remedy}", GpusegWarning, stacklevel=4)


def polygon_features(given: object, grid: Grid, role: str) -> tuple[gpd.GeoDataFrame, HostArray, HostArray]:
    """Read polygons. Return the features, their ids, and the rows of those that touch the grid.

    The ids are from a column of unique whole numbers, or else are counted from 1.
    """
    import shapely

    features = vector_input.read_features(given, grid, role)
    touching = vector_input.on_grid(features, grid, role)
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


def distinct(image: HostArray) -> HostArray:
    """Return the distinct positive values of an image, rising."""
    return _positive(_runs(image)[1])


class Census(NamedTuple):
    """Which ids a window holds."""

    present: HostArray
    kept: HostArray  # those with a valid pixel
    covered: HostArray  # polygons that lose pixels to another


class IdReader:
    """Objects on a grid, whose ids can be read by windows."""

    grid: Grid
    role = "segmentation"

    _whole: HostArray | None = None  # see `hold_in_memory`

    def _read(self, window: Window) -> HostArray:
        """Read the ids in a window from wherever they are kept."""
        raise NotImplementedError

    def read(self, window: Window) -> HostArray:
        """Return the ids in a window as host integers, with 0 for none."""
        return self._read(window) if self._whole is None else self._whole[window.slices]

    def hold_in_memory(self) -> None:
        """Read the whole image once, for work in one piece."""
        self._whole = self.read(self.grid.whole)

    def names(self, ids: HostArray) -> HostArray:
        """Return the ids by which the user knows these objects."""
        return ids

    def covered(self, window: Window, image: HostArray) -> HostArray:
        """Return the ids of the objects that lose pixels to another in a window."""
        return np.empty(0, np.int64)

    def census(self, window: Window, image: HostArray, valid: HostArray | None = None) -> Census:
        """Return which ids the `image` of a window holds, in all and on valid pixels."""
        present = distinct(image)
        kept = present if valid is None or valid.all() else distinct(np.where(valid, image, 0))
        return Census(present, kept, self.covered(window, image))

    def _warn_of_unseen(self, census: Census) -> None:
        """Warn of objects that no pixel of the grid shows."""

    def account(self, censuses: Sequence[Census]) -> HostArray:
        """Return the ids that have a valid pixel, from the census of every window.

        A warning counts the others.
        """
        census = Census(*(np.unique(np.concatenate(parts)) for parts in zip(*censuses)))
        self._warn_of_unseen(census)
        if len(census.kept):
            lost = len(census.present) - len(census.kept)
            cause = {"lie wholly on nodata or outside the mask, and are left out": lost}
            warn_of_objects(cause, len(census.present), self.role, "check the nodata and the mask if they should count")
        return census.kept


class _StoredIds(IdReader):
    """Ids that an image holds. If any is too large for int64, as a hash may be, their ranks stand in for all."""

    _originals: NDArray[np.uint64] | None = None  # by rank, from 0 for none

    def _rank_large_ids(self, parts: Iterable[NDArray[np.generic]]) -> None:
        """Switch to ranks if any id is too large for int64. `parts` cover an image of uint64."""
        ids = np.unique(np.concatenate([np.zeros(1, np.uint64), *(np.unique(_runs(part)[1]) for part in parts)]))
        self._originals = ids if ids[-1] > _LARGEST_ID else None

    def _as_ids(self, image: HostArray) -> HostArray:
        """Convert stored values to ids, or raise InputError if they are not whole numbers."""
        if self._originals is not None:
            return np.searchsorted(self._originals, image)
        if image.dtype.kind == "f":
            image = np.where(np.isfinite(image), image, 0)
        if image.dtype.kind not in "buif" or (image.dtype.kind == "f" and (image % 1).any()):
            raise InputError(f"the {self.role} holds values that are not whole numbers; give an image of object ids")
        if image.dtype.kind == "f" and float(image.max(initial=0)) > _LARGEST_ID:
            raise InputError(f"the {self.role} holds the id {image.max():g}; declare it as nodata, or store integers")
        return np.maximum(image, 0).astype(np.int64) if image.dtype.kind != "u" or image.itemsize > 4 else image

    def names(self, ids: HostArray) -> HostArray:
        """Return the stored ids, where ranks stand in for them."""
        return ids if self._originals is None else self._originals[ids]


class ArrayIds(_StoredIds):
    """The ids in an array that has the grid's shape."""

    def __init__(self, array: object, grid: Grid, role: str = IdReader.role) -> None:
        self.grid = grid
        self.role = role
        self._image = as_filled_array(array)
        if self._image.shape != grid.shape:
            raise InputError(
                f"the {role} has shape {self._image.shape} and the image {grid.shape}; give both on one grid"
            )
        if self._image.dtype == np.uint64:
            self._rank_large_ids([self._image])

    def _read(self, window: Window) -> HostArray:
        """Slice the array."""
        return self._as_ids(self._image[window.slices])


class RasterIds(_StoredIds):
    """The ids in a raster or a cube on any grid."""

    def __init__(self, given: object, grid: Grid, role: str) -> None:
        self.grid = grid
        self.role = role
        self._layer = open_ids(given, grid)
        if self._layer.dtype == np.uint64:
            self._rank_large_ids(read_ids(self._layer, grid, window) for window in grid.tiles(BLOCK_SIDE))

    def _read(self, window: Window) -> HostArray:
        """Resample the raster onto the window."""
        return self._as_ids(read_ids(self._layer, self.grid, window))

    def _warn_of_unseen(self, census: Census) -> None:
        """Warn of objects that the raster has and that resampling loses."""
        own = self._layer.grid
        if not self.grid.aligns_with(own) and own.rows * own.cols <= limits.MAX_PIXELS:
            everywhere = RasterIds(self._layer, own, self.role)
            total = len(np.unique(np.concatenate([distinct(everywhere.read(part)) for part in own.tiles(BLOCK_SIDE)])))
            cause = {"lie off the image or between its pixels, and are left out": total - len(census.present)}
            warn_of_objects(cause, total, self.role, "give an image that covers them as finely")


class PolygonIds(IdReader):
    """The ids of polygons. Polygon k has the id k + 1, and a later one wins where they overlap."""

    def __init__(self, features: gpd.GeoDataFrame, names: HostArray, rows: HostArray, grid: Grid, role: str) -> None:
        self.grid = grid
        self.role = role
        self._names = names[rows]
        self.shapes = rasterising.in_pixels(features.geometry.to_numpy()[rows], grid)

    def _read(self, window: Window) -> HostArray:
        """Rasterise the polygons."""
        return rasterising.burn_window(self.shapes, window)

    def names(self, ids: HostArray) -> HostArray:
        """Return the ids from the polygons' file."""
        return cast(HostArray, self._names[ids - 1])

    def covered(self, window: Window, image: HostArray) -> HostArray:
        """Return the polygons that would show in the window if earlier ones won."""
        return distinct(rasterising.overlap_in(self.shapes, image, window))

    def _warn_of_unseen(self, census: Census) -> None:
        """Warn of polygons that overlap, or that are too small to show."""
        unseen = len(self.shapes) - len(np.union1d(census.present, census.covered))
        causes = {
            "lose pixels to a later one that overlaps them": len(census.covered),
            "hold no pixel's centre and are left out": unseen,
        }
        remedy = "give polygons that do not overlap, and are larger than a pixel"
        warn_of_objects(causes, len(self.shapes), self.role, remedy)


def open_objects(given: object, grid: Grid, role: str) -> IdReader:
    """Open polygons, a raster or an array as objects. Zero, negative and nodata values are no object."""
    if vector_input.is_vector(given):
        return PolygonIds(*polygon_features(given, grid, role), grid, role)
    return RasterIds(given, grid, role) if is_raster(given) else ArrayIds(given, grid, role)


def read_id_image(given: object, grid: Grid, role: str) -> IdImage:
    """Read all objects at once, and renumber them without gaps."""
    objects = open_objects(given, grid, role)
    image = objects.read(grid.whole)
    objects.account([objects.census(grid.whole, image)])
    image, ids = compacted(image)
    return IdImage(image, objects.names(ids))

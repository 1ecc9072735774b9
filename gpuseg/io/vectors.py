"""Reading features from any vector format in any CRS, and burning them onto a grid."""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from gpuseg.errors import GpusegWarning, InputError, first_line
from gpuseg.io import longitudes, paths, quiet, remote
from gpuseg.io.grid import Grid, Window, apply
from gpuseg.io.write_vector import FOLDER

_ONLY_VECTORS = {".shp", ".geojson", ".fgb", ".parquet", ".geoparquet", FOLDER, ".gml"}
_MOSTLY_VECTORS = {".gpkg", ".json", ".kml", ".kmz", ".zip", ".gdb", ".sqlite"}
_ONLY_RASTERS = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".img"}
_FOLDERS = ".kml", ".kmz"  # GDAL makes a layer of each folder of one drawing
LAYER_MARK = "|layername="  # as QGIS writes it
# `rasterize` swaps the warning filters for a moment, and two threads at once would leave its "ignore" there for good.
_rasterizing = threading.Lock()


def split_layer(thing: Any) -> tuple[str, str | None]:
    """Return the file's name, and that of the layer if one is named."""
    name = os.fspath(thing)
    file, mark, layer = name.partition(LAYER_MARK)
    return (file, layer) if mark and not os.path.exists(name) else (name, None)


@contextlib.contextmanager
def opened(name: str) -> Iterator[str]:
    """Yield a name that pyogrio can read, and turn its failures into an InputError."""
    is_remote = paths.is_remote(name)
    try:
        with (
            remote.for_pyogrio() if is_remote else contextlib.nullcontext(),
            paths.plainly(paths.located(name)) as plain,
        ):
            yield plain
    except InputError:
        raise
    except (RuntimeError, OSError, ValueError) as error:
        if is_remote:
            raise remote.failure(name, first_line(error)) from error
        if not paths.files_behind(name):
            raise InputError(f"{name} does not exist; check the path") from error
        raise InputError(f"cannot read {name} ({first_line(error)}); check that it is a whole vector file") from error


def _is_raster(name: str) -> bool:
    from gpuseg.io.layers import FileLayer

    try:
        with quiet.ignoring(GpusegWarning):
            return bool(FileLayer(name, as_stored=True))
    except InputError:
        return False


def is_vector(thing: Any) -> bool:
    """A GeoDataFrame, a GeoSeries, or a file in which GDAL finds features or a table."""
    if not paths.is_name(thing):
        return hasattr(thing, "geometry") and hasattr(thing, "crs") and not hasattr(thing, "dims")
    name, layer = split_layer(thing)
    suffix = Path(name).suffix.lower()
    if layer or suffix in _ONLY_VECTORS or suffix in _ONLY_RASTERS:
        return suffix not in _ONLY_RASTERS
    import pyogrio

    kinds = []
    with contextlib.suppress(InputError), opened(name) as plain:
        kinds = [kind for _, kind in pyogrio.list_layers(plain)]
    return any(kinds) or (bool(kinds or suffix in _MOSTLY_VECTORS) and not _is_raster(name))


def is_parquet(name: str) -> bool:
    return Path(name).suffix.lower() in (".parquet", ".geoparquet", FOLDER)


def layers_to_read(plain: str, name: str, wanted: str | None, first_only: bool) -> list[str]:
    """Return the layer that is wanted, or else those with geometry, or else the tables. `plain` is from `opened`."""
    import pyogrio

    found = dict(pyogrio.list_layers(plain).tolist())
    if wanted is not None and wanted not in found:
        raise InputError(f"{name} has no layer '{wanted}'; choose one of {', '.join(found)}")
    names = [wanted] if wanted else [layer for layer, kind in found.items() if kind] or list(found)
    if len(names) > 1 and first_only and not name.lower().endswith(_FOLDERS):
        message = (
            f"{name} has {len(names)} layers, and only '{names[0]}' is used, not {', '.join(names[1:])}; "
            f"to choose, pass '{name}{LAYER_MARK}NAME'"
        )
        warnings.warn(message, GpusegWarning, stacklevel=2)
        return names[:1]
    return names


def _read_layers(name: str, wanted: str | None, first_only: bool, encoding: str | None) -> dict[str, Any]:
    import geopandas
    import pyogrio

    with opened(name) as plain:
        if is_parquet(name):
            return {"": geopandas.read_parquet(plain)}
        names = layers_to_read(plain, name, wanted, first_only)
        own = {"encoding": encoding} if encoding and name.lower().endswith((".shp", ".zip", ".tab", ".mif")) else {}
        layers = {layer: pyogrio.read_dataframe(plain, layer, **own) for layer in names}
        for layer in names if len(names) > 1 else ():
            tags = pyogrio.read_info(plain, layer)["layer_metadata"] or {}
            layers[layer].attrs["made by gpuseg"] = "GPUSEG_FORMAT" in tags
        return layers


def load_layers(thing: Any, first_only: bool = False, encoding: str | None = None) -> dict[str, Any]:
    """GeoDataFrames by layer name, or DataFrames if the file holds tables alone."""
    import geopandas

    if not paths.is_name(thing):
        return {"": geopandas.GeoDataFrame(geometry=thing) if isinstance(thing, geopandas.GeoSeries) else thing}
    name, layer = split_layer(thing)
    read = partial(_read_layers, name, layer, first_only, encoding)
    return remote.retried(read) if paths.is_remote(name) else read()


def in_crs_of(features: Any, grid: Grid, role: str) -> Any:
    """Features with no CRS are taken to be in the grid's."""
    import pyproj
    import shapely

    period = longitudes.turn(grid.crs)
    were_projected = bool(features.crs) and not features.crs.is_geographic
    if features.crs and grid.crs and len(features):
        if period and were_projected:  # so that no edge spans half the world
            features = features.set_geometry(features.geometry.segmentize(1e6))
        try:
            features = features.to_crs(grid.crs.to_wkt())
        except pyproj.exceptions.ProjError as error:
            raise InputError(
                f"the CRS of the {role}, {features.crs.name}, cannot be turned into the image's; give both in one CRS"
            ) from error
    shapes = features.geometry.to_numpy().copy()
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    shapes[owner[~np.isfinite(points).all(axis=1)]] = None  # beyond the reach of the projection
    if period and features.crs:
        shapes = longitudes.laid_over(shapes, grid.bounds, period, were_projected)
    features = features.set_crs(None, allow_override=True)
    features[features.geometry.name] = shapes
    return features


def on_grid(features: Any, grid: Grid, role: str) -> Any:
    """Those that touch the grid, of features in its CRS."""
    import shapely

    touching = features[features.intersects(shapely.box(*grid.bounds))]
    if len(touching) == 0:
        found = tuple(round(float(v), 5) for v in features.total_bounds)
        raise InputError(
            f"no feature of the {role} overlaps the image: its {len(features)} lie in {found} and the image in "
            f"{tuple(round(v, 5) for v in grid.bounds)}; check that both show one place and have the right CRS"
        )
    return touching


def read_features(thing: Any, grid: Grid, role: str, least_dimensions: int = 2) -> Any:
    """Return the polygons (or lines too, with 1) of a file, in the grid's CRS. Others are left out aloud.

    The index holds each one's row in the file.
    """
    import pandas
    import shapely

    layers = [layer for layer in load_layers(thing, first_only=True).values() if hasattr(layer, "geometry")]
    if not layers:
        raise InputError(f"{thing} is a table with no geometry; give a file of features")
    features = pandas.concat([in_crs_of(layer, grid, role) for layer in layers], ignore_index=True)
    shapes = features.geometry.to_numpy()
    kind = "polygons" if least_dimensions == 2 else "lines or polygons"
    was_drawn = np.concatenate([shapely.get_dimensions(layer.geometry.to_numpy()) for layer in layers])
    usable = (was_drawn >= least_dimensions) & ~np.concatenate([layer.geometry.is_empty for layer in layers])
    if not usable.any():
        raise InputError(f"the {role} holds no {kind}; give a file that does")
    if not usable.all():
        warnings.warn(
            f"{(~usable).sum():,} of the {len(shapes):,} features of the {role} are not {kind}, and are left out; "
            "buffer them first if they should count",
            GpusegWarning,
            stacklevel=2,
        )
    return features[usable]


def single_parts(geometries: Any) -> tuple[Any, Any]:
    """The points, lines and polygons of which the geometries consist, and the index of each one's geometry."""
    import shapely

    parts, owner = shapely.get_parts(geometries, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owner = owner[inner]
    return parts[~shapely.is_empty(parts)], owner[~shapely.is_empty(parts)]


def in_pixels(geometries: Any, grid: Grid) -> Any:
    """Rounded a little, so that an edge through pixels' centres falls on the same side of them in every window."""
    import shapely

    def place(points: Any) -> Any:
        return np.rint(np.stack(apply(~grid.transform, *points.T), axis=1) * 2**24) / 2**24

    return shapely.transform(geometries, place)


def area_off(shapes: Any, grid: Grid) -> Any:
    """For shapes `in_pixels`, the area beyond the grid, of those that reach a pixel's centre there."""
    import shapely

    (left, top, right, bottom) = shapely.bounds(shapes).T
    areas = np.zeros(len(shapes))
    cut = np.max([-left, -top, right - grid.cols, bottom - grid.rows], axis=0) > 0.5
    areas[cut] = shapely.area(shapely.difference(shapely.make_valid(shapes[cut]), shapely.box(0, 0, *grid.shape[::-1])))
    return areas


def near(shapes: Any, window: Window) -> Any:
    import shapely

    (left, top, right, bottom) = shapely.bounds(shapes).T
    (rows, cols) = window.slices
    return np.flatnonzero((right >= cols.start) & (left <= cols.stop) & (bottom >= rows.start) & (top <= rows.stop))


def _as_mappings(shapes: Any) -> list[Any]:
    """rasterio would ask each geometry for this itself, which takes several times as long as the burning."""
    import shapely

    if not (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON).all() or shapely.is_empty(shapes).any():
        return list(shapes)
    _, points, (ring_ends, polygon_ends) = shapely.to_ragged_array(shapes, include_z=False)
    points = list(zip(*points.T.tolist()))
    rings = [points[start:stop] for start, stop in pairwise(ring_ends.tolist())]
    return [{"type": "Polygon", "coordinates": rings[start:stop]} for start, stop in pairwise(polygon_ends.tolist())]


def burn_window(shapes: Any, window: Window) -> Any:
    """An int32 image with k + 1 on the pixels whose centres lie in shape k, of those `in_pixels`. Later shapes win."""
    from rasterio.features import rasterize

    out = np.zeros((window.rows, window.cols), np.int32)
    close = near(shapes, window)
    if len(close):
        mapped = _as_mappings(shapes[close])
        with _rasterizing:
            rasterize(zip(mapped, (close + 1).tolist()), out=out, transform=Affine.translation(window.col, window.row))
    return out


def burn(geometries: Any, grid: Grid) -> Any:
    """The same for geometries in the grid's CRS."""
    import shapely

    close = np.flatnonzero(shapely.intersects(shapely.envelope(geometries), shapely.box(*grid.bounds)))
    return np.append(0, close + 1).astype(np.int32)[burn_window(in_pixels(geometries[close], grid), grid.whole)]


def overlap_in(shapes: Any, burnt: Any, window: Window) -> Any:
    """Where `burnt` would differ if earlier shapes won: there, the first shape's k + 1, and elsewhere 0."""
    backwards = burn_window(shapes[::-1], window)
    first = np.where(backwards > 0, len(shapes) + 1 - backwards, 0)
    return np.where(first != burnt, first, 0)


def overlapping_pairs(polygons: Any) -> tuple[Any, Any]:
    """The indices of polygons that share more than a point, each pair both ways."""
    import shapely

    polygons = shapely.make_valid(polygons)
    first, second = shapely.STRtree(polygons).query(polygons, "intersects")
    shared = first != second
    shared[shared] = ~shapely.relate_pattern(polygons[first[shared]], polygons[second[shared]], "F***0****")
    return first[shared], second[shared]


def apart(count: int, first: Any, second: Any) -> Iterator[Any]:
    """Deal 0..count-1 into few sets, none of which holds one of these pairs (Luby's independent sets)."""
    left = np.ones(count, bool)
    rank = np.random.default_rng(0).permutation(count)
    while left.any():
        taken = np.zeros(count, bool)
        free = left.copy()
        while free.any():
            winners = free.copy()
            winners[first[free[second] & (rank[second] > rank[first])]] = False
            taken |= winners
            free &= ~winners
            free[first[winners[second]]] = False
        left &= ~taken
        yield np.flatnonzero(taken)

"""Read features from any vector format, and bring them into a grid's CRS."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.errors import GpusegWarning, InputError, first_line
from gpuseg.io import longitudes, paths, quiet, remote
from gpuseg.io.grid import Grid
from gpuseg.io.paths import PARTS_SUFFIX

if TYPE_CHECKING:
    import geopandas as gpd

    from gpuseg.input_types import PathLike


_ONLY_VECTORS = {".shp", ".geojson", ".fgb", ".parquet", ".geoparquet", PARTS_SUFFIX, ".gml"}
_MOSTLY_VECTORS = {".gpkg", ".json", ".kml", ".kmz", ".zip", ".gdb", ".sqlite"}
_ONLY_RASTERS = {".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".img"}
_FOLDERS = ".kml", ".kmz"  # GDAL makes a layer of each folder of one drawing
LAYER_MARK = "|layername="  # as QGIS writes it


def split_layer(given: PathLike) -> tuple[str, str | None]:
    """Return the file's name, and that of the layer if one is named."""
    name = os.fspath(given)
    file, mark, layer = name.partition(LAYER_MARK)
    return (file, layer) if mark and not os.path.exists(name) else (name, None)


@contextlib.contextmanager
def opened(name: str) -> Iterator[str]:
    """Yield a name that pyogrio can read, and turn its failures into an InputError."""
    is_remote = paths.is_remote(name)
    try:
        with (
            remote.for_pyogrio() if is_remote else contextlib.nullcontext(),
            paths.pyogrio_name(paths.absolute_name(name)) as plain,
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
    """Return whether GDAL opens a file as a raster."""
    from gpuseg.io.rasters.files import FileLayer

    try:
        with quiet.ignoring(GpusegWarning):
            return bool(FileLayer(name, as_stored=True))
    except InputError:
        return False


def is_vector(given: object) -> bool:
    """Return whether an input is a GeoDataFrame, a GeoSeries, or a file in which GDAL finds features or a table."""
    if not paths.is_name(given):
        return hasattr(given, "geometry") and hasattr(given, "crs") and not hasattr(given, "dims")
    name, layer = split_layer(given)
    suffix = Path(name).suffix.lower()
    if layer or suffix in _ONLY_VECTORS or suffix in _ONLY_RASTERS:
        return suffix not in _ONLY_RASTERS
    import pyogrio

    kinds = []
    with contextlib.suppress(InputError), opened(name) as plain:
        kinds = [kind for _, kind in pyogrio.list_layers(plain)]
    return any(kinds) or (bool(kinds or suffix in _MOSTLY_VECTORS) and not _is_raster(name))


def is_parquet(name: str) -> bool:
    """Return whether a name is that of a GeoParquet file, or of a folder of them."""
    return Path(name).suffix.lower() in (".parquet", ".geoparquet", PARTS_SUFFIX)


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


def _read_layers(name: str, wanted: str | None, first_only: bool, encoding: str | None) -> dict[str, gpd.GeoDataFrame]:
    """Do one try of `load_layers` on a file."""
    import geopandas
    import pyogrio

    with opened(name) as plain:
        if is_parquet(name):
            return {"": geopandas.read_parquet(plain)}
        names = layers_to_read(plain, name, wanted, first_only)
        own = {"encoding": encoding} if encoding and name.lower().endswith((".shp", ".zip", ".tab", ".mif")) else {}
        layers = {layer: pyogrio.read_dataframe(plain, layer, **own) for layer in names}
        if len(names) > 1:
            for layer in names:
                tags = pyogrio.read_info(plain, layer)["layer_metadata"] or {}
                layers[layer].attrs["made by gpuseg"] = "GPUSEG_FORMAT" in tags
        return layers


def load_layers(given: object, first_only: bool = False, encoding: str | None = None) -> dict[str, gpd.GeoDataFrame]:
    """Return GeoDataFrames by layer name, or DataFrames if the file holds tables alone."""
    import geopandas

    if not paths.is_name(given):
        return {"": geopandas.GeoDataFrame(geometry=given) if isinstance(given, geopandas.GeoSeries) else given}
    name, layer = split_layer(given)
    read = partial(_read_layers, name, layer, first_only, encoding)
    return remote.retried(read) if paths.is_remote(name) else read()


def in_crs_of(features: gpd.GeoDataFrame, grid: Grid, role: str) -> gpd.GeoDataFrame:
    """Return features in the grid's CRS. Those with no CRS are taken to be in it already."""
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


def on_grid(features: gpd.GeoDataFrame, grid: Grid, role: str) -> gpd.GeoDataFrame:
    """Return those of some features, in the grid's CRS, that touch it. Raise InputError if none does."""
    import shapely

    touching = features[features.intersects(shapely.box(*grid.bounds))]
    if len(touching) == 0:
        found = tuple(round(float(v), 5) for v in features.total_bounds)
        raise InputError(
            f"no feature of the {role} overlaps the image: its {len(features)} lie in {found} and the image in "
            f"{tuple(round(v, 5) for v in grid.bounds)}; check that both show one place and have the right CRS"
        )
    return touching


def read_features(given: object, grid: Grid, role: str, least_dimensions: int = 2) -> gpd.GeoDataFrame:
    """Return the polygons (or lines too, with 1) of a file, in the grid's CRS. A warning counts the others.

    The index holds each one's row in the file.
    """
    import pandas
    import shapely

    layers = [layer for layer in load_layers(given, first_only=True).values() if hasattr(layer, "geometry")]
    if not layers:
        raise InputError(f"{given} is a table with no geometry; give a file of features")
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


def single_parts(geometries: HostArray) -> tuple[HostArray, HostArray]:
    """Return the points, lines and polygons of which geometries consist, and the index of each one's geometry."""
    import shapely

    owner = np.flatnonzero(~shapely.is_missing(geometries))
    parts = np.asarray(geometries)[owner]
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owner = owner[inner]
    return parts[~shapely.is_empty(parts)], owner[~shapely.is_empty(parts)]

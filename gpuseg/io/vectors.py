"""Reading features in any CRS, and burning them onto a grid."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.errors import InputError, first_line
from gpuseg.io.grid import Grid

_SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".parquet", ".geoparquet", ".kml", ".gml", ".zip", ".gdb"}


def is_vector(thing: Any) -> bool:
    if isinstance(thing, str | os.PathLike):
        return Path(thing).suffix.lower() in _SUFFIXES
    return hasattr(thing, "geometry") and hasattr(thing, "crs")


def load_features(thing: Any) -> Any:
    """A GeoDataFrame of the features that have a geometry. A file with several layers gives its first."""
    import geopandas

    if isinstance(thing, str | os.PathLike):
        path = os.fspath(thing)
        if "://" not in path and not path.startswith("/vsi") and not os.path.exists(path):
            raise InputError(f"{path} does not exist; check the path")
        try:
            is_parquet = path.lower().endswith("parquet")
            thing = geopandas.read_parquet(path) if is_parquet else geopandas.read_file(path, layer=0)
        except (RuntimeError, OSError, ValueError) as error:
            raise InputError(
                f"cannot read {path} ({first_line(error)}); check that it is a whole vector file"
            ) from error
        if not hasattr(thing, "geometry"):
            raise InputError(f"{path} is a table with no geometry; give a file of features")
    if isinstance(thing, geopandas.GeoSeries):
        thing = geopandas.GeoDataFrame(geometry=thing)
    return thing[~(thing.geometry.isna() | thing.geometry.is_empty)]


def read_features(thing: Any, grid: Grid, role: str, polygons_only: bool = False) -> Any:
    """The features that touch a grid, in its CRS. Features with no CRS are taken to be in it."""
    import shapely

    features = load_features(thing)
    if polygons_only:
        features = features[shapely.get_dimensions(features.geometry.to_numpy()) == 2]
    if len(features) == 0:
        raise InputError(f"the {role} holds no {'polygons' if polygons_only else 'features'}; give a file that does")
    if features.crs and grid.crs:
        features = features.to_crs(grid.crs.to_wkt())
    touching = features[features.intersects(shapely.box(*grid.bounds))]
    if len(touching) == 0:
        found = tuple(round(float(v), 5) for v in features.total_bounds)
        raise InputError(
            f"no feature of the {role} overlaps the image: its {len(features)} lie in {found} and the image in "
            f"{tuple(round(v, 5) for v in grid.bounds)}; check that both show one place and have the right CRS"
        )
    return touching


def burn(geometries: Any, grid: Grid) -> Any:
    """An int32 image with k + 1 on the pixels whose centres lie in geometry k. Later geometries win."""
    import shapely
    from rasterio.features import rasterize

    out = np.zeros(grid.shape, np.int32)
    near = np.flatnonzero(shapely.intersects(shapely.envelope(geometries), shapely.box(*grid.bounds)))
    if len(near):
        rasterize(zip(geometries[near], near + 1), out=out, transform=grid.transform)
    return out

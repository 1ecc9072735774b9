"""What each vector format can hold of a CRS and of a table, so that what it cannot is refused before the work."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpuseg.errors import GpusegWarning, OutputError
from gpuseg.io.grid import Grid

_MOST_FIELDS = {".gpkg": 1998, ".shp": 2046}  # the geometry included
_WITH_GEOMETRY = ".gpkg", ".fgb", ".geojson", ".shp", ".parquet", ".geoparquet", ".parts"


def epsg_code(crs: Any) -> int | None:
    """The code that means exactly this CRS. GeoJSON can name no other, and a near match may have another datum."""
    import pyproj

    own = pyproj.CRS(crs.to_wkt())
    code = own.to_epsg(min_confidence=25)
    return code if code and own.equals(pyproj.CRS.from_epsg(code), ignore_axis_order=True) else None


def to_degrees(crs: Any, path: Path) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(crs.to_wkt(), 4326, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise OutputError(
            f"{path.name} cannot hold the image's CRS, which has no EPSG code and no place in degrees on Earth; "
            "write .gpkg, .parquet or .fgb instead"
        ) from None


def _check_crs(path: Path, crs: Any) -> None:
    if path.suffix.lower() == ".geojson" and epsg_code(crs) is None:
        to_degrees(crs, path)
    elif path.suffix.lower() == ".shp":
        import pyproj

        try:
            described = pyproj.CRS(crs.to_wkt()).to_wkt("WKT1_ESRI")
        except pyproj.exceptions.CRSError:
            described = ""
        if not described:
            raise OutputError(f"the .prj of {path.name} cannot hold the image's CRS; write .gpkg or .parquet instead")


def check_formats(paths: Sequence[Path], grid: Grid, fields: int) -> None:
    for path in paths:
        if fields >= _MOST_FIELDS.get(suffix := path.suffix.lower(), fields + 1):
            raise OutputError(f"{suffix} cannot hold {fields:,} fields; write .parquet, or choose fewer --bands")
        if grid.crs:
            _check_crs(path, grid.crs)


def warn_of_place(paths: Sequence[Path], grid: Grid) -> None:
    suffixes = {path.suffix.lower() for path in paths}
    message = None
    if (grid.gcps or grid.rpcs) and not grid.is_placed and suffixes & {*_WITH_GEOMETRY, ".csv"}:
        message = (
            "the image is placed only by GCPs or RPCs, so polygons and areas are in pixel coordinates; "
            "warp it first (gdalwarp) to get them on the map"
        )
    elif not grid.crs and ".geojson" in suffixes:
        message = "the image has no CRS, but programs read any GeoJSON as degrees; write .gpkg, or give the image a CRS"
    if message:
        warnings.warn(message, GpusegWarning, stacklevel=4)

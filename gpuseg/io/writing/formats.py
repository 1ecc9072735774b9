"""What each vector format can hold of a CRS and of a table, so that what it cannot is refused before the work."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gpuseg.errors import GpusegWarning, OutputError
from gpuseg.io.grid import Grid

if TYPE_CHECKING:
    import pyproj
    from rasterio.crs import CRS


_MAX_FIELDS = {".gpkg": 1998, ".shp": 2046}  # the geometry included
_WITH_GEOMETRY = ".gpkg", ".fgb", ".geojson", ".shp", ".parquet", ".geoparquet", ".parts"


def epsg_code(crs: CRS) -> int | None:
    """Return the code that means exactly this CRS, or None.

    GeoJSON can name no other CRS, and a near match may have another datum.
    """
    import pyproj

    own = pyproj.CRS(crs.to_wkt())
    code = own.to_epsg(min_confidence=25)
    return code if code and own.equals(pyproj.CRS.from_epsg(code), ignore_axis_order=True) else None


def to_degrees(crs: CRS, path: Path) -> pyproj.Transformer:
    """Return the transformer to longitude and latitude, or raise OutputError."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(crs.to_wkt(), 4326, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise OutputError(
            f"{path.name} cannot hold the image's CRS, which has no EPSG code and no place in degrees on Earth; "
            "write .gpkg, .parquet or .fgb instead"
        ) from None


def _check_crs(path: Path, crs: CRS) -> None:
    """Raise OutputError if the path's format cannot hold the CRS."""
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
    """Raise OutputError if a format cannot hold the grid's CRS, or this many fields."""
    for path in paths:
        suffix = path.suffix.lower()
        if suffix in _MAX_FIELDS and fields >= _MAX_FIELDS[suffix]:
            raise OutputError(f"{suffix} cannot hold {fields:,} fields; write .parquet, or choose fewer --bands")
        if grid.crs:
            _check_crs(path, grid.crs)


def warn_of_place(paths: Sequence[Path], grid: Grid) -> None:
    """Warn if the outputs will not lie where the image does."""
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

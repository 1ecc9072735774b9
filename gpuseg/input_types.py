"""The types of what users pass. They are strings, since the libraries behind them are slow to import."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from collections.abc import Sequence

    import geopandas as gpd
    import pyproj
    import xarray as xr
    from rasterio.crs import CRS
    from rasterio.io import DatasetReader
    from rasterio.windows import Window

    from gpuseg.arrays import DeviceArray

PathLike: TypeAlias = str | os.PathLike[str]  # or a URL that GDAL can open
Cube: TypeAlias = "xr.DataArray | xr.Dataset"
RasterLike: TypeAlias = "PathLike | DatasetReader | Cube | DeviceArray"
ImageLike: TypeAlias = "RasterLike | Sequence[RasterLike]"  # several are stacked as bands, or mosaicked
VectorLike: TypeAlias = "PathLike | gpd.GeoDataFrame | gpd.GeoSeries"
ObjectsLike: TypeAlias = "RasterLike | VectorLike"  # an image of ids, or polygons
MaskLike: TypeAlias = "ObjectsLike | Sequence[ObjectsLike]"
WindowLike: TypeAlias = "Sequence[int] | Window"  # (col, row, width, height)
CrsLike: TypeAlias = "CRS | pyproj.CRS | str | int"
Ndvi: TypeAlias = "bool | Sequence[int] | None"  # True for the bands named red and nir, or their two numbers

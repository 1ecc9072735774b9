"""GeoTIFF output."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from gpuseg.arrays import HostArray
from gpuseg.io import quiet
from gpuseg.io.grid import IDENTITY, Grid, Window
from gpuseg.io.paths import pyogrio_name

_GDAL_CACHE_BYTES = 256 << 20  # GDAL's default is a share of all RAM, which would count towards the run's peak
SUFFIXES = ".tif", ".tiff"
Blocks = Iterable[tuple[Window, HostArray]]


def write_geotiff(
    path: Path,
    grid: Grid,
    bands: Sequence[tuple[str, Blocks]],
    dtype: str,
    nodata: float,
    tags: Mapping[str, str],
    palette: Mapping[int, tuple[int, ...]] | None = None,
    threads: int = 1,
) -> None:
    """Write named bands block by block, tiled and compressed on `threads`, with all of the grid's georeferencing."""
    import rasterio

    georeferencing: dict[str, object] = {
        "crs": grid.crs,
        "transform": None if grid.transform == IDENTITY else grid.transform,
    }
    if grid.gcps and not grid.is_placed:
        georeferencing = {"gcps": grid.gcps[0], "crs": grid.gcps[1] or rasterio.CRS()}
    written = []
    with (
        quiet.ignoring(rasterio.errors.NotGeoreferencedWarning),
        rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES),
        pyogrio_name(str(path.absolute())) as plain,
    ):
        with rasterio.open(
            plain,
            "w",
            driver="GTiff",
            width=grid.cols,
            height=grid.rows,
            count=len(bands),
            dtype=dtype,
            nodata=nodata,
            tiled=True,
            compress="deflate",
            zlevel=1,
            interleave="band",
            bigtiff="if_safer",
            rpcs=grid.rpcs,
            num_threads=threads,
            **georeferencing,
        ) as dataset:
            dataset.update_tags(**tags)
            if palette:
                dataset.write_colormap(1, palette)
            for number, (name, blocks) in enumerate(bands, 1):
                dataset.set_band_description(number, name)
                for window, block in blocks:
                    area = rasterio.windows.Window(*window)
                    block = np.ascontiguousarray(block, dtype)
                    dataset.write(block, number, window=area)
                    written.append((number, area, zlib.crc32(block.data)))
        # GDAL does not report a disk that fills up while it closes the file.
        with rasterio.open(plain, num_threads=threads) as dataset:
            if any(zlib.crc32(dataset.read(number, window=area)) != check for number, area, check in written):
                raise OSError("the file does not read back as written")

"""What users get back."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuseg import progress
from gpuseg._version import __version__
from gpuseg.arrays import HostArray
from gpuseg.errors import OutputError
from gpuseg.io.paths import PARTS_SUFFIX
from gpuseg.io.writing import geopackage, preview, staging, write_raster, write_vector
from gpuseg.io.writing.formats import check_formats, warn_of_place
from gpuseg.io.writing.write_gdal import GdalWriter, write_with_gdal
from gpuseg.io.writing.write_vector import FeatureBatch
from gpuseg.objects.collection import Detail, Objects

if TYPE_CHECKING:
    import geopandas as gpd
    from affine import Affine
    from rasterio.crs import CRS

    from gpuseg.input_types import PathLike


FORMATS = (*write_raster.SUFFIXES, *write_vector.SUFFIXES, PARTS_SUFFIX, ".png")
METADATA_FORMAT = 1


class Segmentation:
    """A scene cut into objects. Made by `gpuseg.segment` and `Hierarchy.cut`.

    Attributes
    ----------
    method : str
    options : dict
        The options of the run, defaults included.
    chosen : dict
        What the method decided for itself, such as the scale.
    device : str
        Where it ran: "cpu", or "cuda:N".
    """

    def __init__(
        self,
        objects: Objects,
        method: str,
        options: Mapping[str, Any],
        chosen: Mapping[str, Any],
        device: str,
        columns: Mapping[str, Any],
        inputs: Sequence[str],
        is_taught: bool = False,
    ) -> None:
        self.method = method
        self.options = dict(options)
        self.chosen = dict(chosen)
        self.device = device
        self._objects = objects
        self._columns = dict(columns)
        self._inputs = tuple(inputs)
        self._is_taught = is_taught

    @property
    def labels(self) -> HostArray:
        """numpy (rows, cols) uint32: 0 is nodata, and objects are 1..N, each 4-connected."""
        return self._objects.labels()

    @property
    def device_labels(self) -> Any:
        """The labels where they were computed: after a GPU run a CuPy array, uploaded only if that was in tiles."""
        return self._objects.device_labels()

    @property
    def n_segments(self) -> int:
        return self._objects.count

    @property
    def transform(self) -> Affine:
        """The affine transform from (col, row) to map coordinates."""
        return self._objects.grid.transform

    @property
    def crs(self) -> CRS | None:
        """rasterio's CRS, or None."""
        return self._objects.grid.crs

    def to_geodataframe(
        self, *, simplify: float = 0.0, texture: bool = False, ndvi: bool | None = None
    ) -> gpd.GeoDataFrame:
        """One polygon an object, with its attributes.

        Parameters
        ----------
        simplify : float
            Smooth the staircase by about this many pixels. Neighbours keep their shared edges.
        texture : bool
            Add GLCM texture.
        ndvi : (int, int) or True, optional
            Add NDVI from these red and near-infrared bands, counted from 1 among those in use, or from the
            bands named red and nir.
        """
        import geopandas

        batches = list(self._batches(Detail(simplify, texture, ndvi), geometry=True))
        order = np.argsort(np.concatenate([batch.columns["label"] for batch in batches]))
        table = {name: np.concatenate([batch.columns[name] for batch in batches])[order] for name in batches[0].columns}
        geometry = np.concatenate([batch.shapes() for batch in batches])[order]
        return geopandas.GeoDataFrame(table, geometry=geometry, crs=self.crs.to_wkt() if self.crs else None)

    def save(
        self,
        *paths: PathLike,
        overwrite: bool = False,
        simplify: float = 0.0,
        texture: bool = False,
        ndvi: bool | None = None,
    ) -> None:
        """Write one or more files, all or none. The format follows the extension.

        .tif holds the labels; .gpkg, .parquet, .fgb, .geojson and .shp polygons with attributes; .csv the attributes
        alone; .parts is a folder of GeoParquet files; .png a preview.
        In a .gpkg, `overwrite` replaces gpuseg's own layers and keeps every other table.
        The other arguments are those of `to_geodataframe`.
        """
        save_layers({"objects": self}, paths, overwrite, Detail(simplify, texture, ndvi))

    def __repr__(self) -> str:
        rows, cols = self._objects.grid.shape
        return f"<Segmentation: {self.n_segments:,} objects in {cols} x {rows} pixels, by {self.method}>"

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self._picture(1200).save(stream, "PNG")
        return stream.getvalue()

    def _batches(self, detail: Detail, geometry: bool) -> Generator[FeatureBatch, None, None]:
        self._objects.check(detail)
        return (batch.with_own(self._columns) for batch in self._objects.batches(detail, geometry))

    def _picture(self, longest: int = preview.LONGEST_SIDE) -> Any:
        return preview.draw(self._objects.grid, self._objects.pictures(), longest)

    def _write_other(self, path: Path) -> None:
        """A format that only a subclass has."""
        raise NotImplementedError

    def _write_raster(self, path: Path, bands: Any, tags: dict[str, str]) -> None:
        write_raster.write_geotiff(path, self._objects.grid, bands, "uint32", 0, tags, threads=self._objects.threads)

    def _tags(self) -> dict[str, str]:
        names = json.dumps([band.name for band in self._objects.bands])
        return describe_run(self.method, self.options) | {
            "GPUSEG_CHOSEN": json.dumps(self.chosen),
            "GPUSEG_BANDS": names,
        }


def describe_run(method: str, options: Mapping[str, Any]) -> dict[str, str]:
    """The metadata that every output carries."""
    return {
        "GPUSEG_FORMAT": str(METADATA_FORMAT),
        "GPUSEG_VERSION": __version__,
        "GPUSEG_METHOD": method,
        "GPUSEG_OPTIONS": json.dumps(options),
    }


def save_layers(
    layers: Mapping[str, Segmentation],
    names: Sequence[PathLike],
    overwrite: bool,
    detail: Detail,
    formats: Sequence[str] = FORMATS,
    gdal_writer: GdalWriter = write_with_gdal,
) -> None:
    """Write segmentations of one scene: as bands, as layers, or as the rows of one table."""
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise OutputError(f"{names!r} is not one or more paths; call save('objects.gpkg'), with options by keyword")
    paths = [Path(name) for name in names]
    first = next(iter(layers.values()))
    pattern = geopackage.ONE_LAYER if geopackage.ONE_LAYER in layers else geopackage.LEVELS
    staging.check_outputs(paths, formats, overwrite, first._inputs, pattern)
    first._objects.check(detail)
    check_formats(paths, first._objects.grid, detail.count_fields(len(first._objects.bands)) + len(first._columns))
    warn_of_place(paths, first._objects.grid)
    with staging.staged(paths, overwrite, pattern) as drafts:
        for draft in drafts:
            write_layers(draft, layers, detail, gdal_writer)


def write_layers(
    draft: Path, layers: Mapping[str, Segmentation], detail: Detail, gdal_writer: GdalWriter = write_with_gdal
) -> None:
    progress.stage("writing")
    first = next(iter(layers.values()))
    suffix = draft.suffix
    grid = first._objects.grid
    tags = first._tags()
    if len(layers) > 1:
        tags["GPUSEG_CHOSEN"] = json.dumps({name: layer.chosen for name, layer in layers.items()})
    if suffix in write_raster.SUFFIXES:
        first._write_raster(draft, [(name, layer._objects.blocks()) for name, layer in layers.items()], tags)
    elif suffix == ".png":
        preview.write_png(draft, first._picture(), tags)
    elif suffix == ".gpkg":
        for name, layer in layers.items():
            with closing(layer._batches(detail, True)) as batches:  # a failure must not leave their workers running
                write_vector.write_features(draft, name, batches, grid, layer._tags(), gdal_writer=gdal_writer)
    elif suffix == PARTS_SUFFIX:
        draft.mkdir()
        for name, layer in layers.items():
            prefix = f"{name}-" * (len(layers) > 1)
            layer._objects.write_parts(detail, write_vector.PartsFolder(draft, prefix, layer._columns, grid, tags))
    elif suffix not in write_vector.SUFFIXES:
        first._write_other(draft)
    else:
        batches = (batch for layer in layers.values() for batch in layer._batches(detail, suffix != ".csv"))
        with closing(batches):
            write_vector.write_features(draft, "objects", batches, grid, tags, gdal_writer=gdal_writer)

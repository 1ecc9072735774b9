"""`Segmentation`, the result of a run, and the writing of one or several to files."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpuseg import progress
from gpuseg._version import __version__
from gpuseg.arrays import DeviceArray
from gpuseg.errors import OutputError
from gpuseg.io.paths import PARTS_SUFFIX
from gpuseg.io.writing import geopackage, preview, staging, write_raster, write_vector
from gpuseg.io.writing.formats import check_formats, warn_of_place
from gpuseg.io.writing.write_gdal import GdalWriter, write_with_gdal
from gpuseg.io.writing.write_vector import FeatureBatch
from gpuseg.objects.collection import Detail
from gpuseg.options import Json

if TYPE_CHECKING:
    import geopandas as gpd
    from affine import Affine
    from PIL.Image import Image as Picture
    from rasterio.crs import CRS

    from gpuseg.input_types import Ndvi, PathLike
    from gpuseg.running.finished import Finished


FORMATS = (*write_raster.SUFFIXES, *write_vector.SUFFIXES, PARTS_SUFFIX, ".png")
METADATA_FORMAT = 1
_NOTEBOOK_SIDE = 1200  # pixels along the longer side of the picture that a notebook shows


class Segmentation:
    """A scene cut into objects.

    It is made by `gpuseg.segment`, `gpuseg.segment_many` and `Hierarchy.cut`. For attributes and previews it refers to
    its input array, or after a tiled run to its files. If those change first, that is an `InputError`.

    Attributes
    ----------
    method : str
        The method's name.
    options : dict
        The options of the run, defaults included.
    chosen : dict
        What the method decided for itself, such as the scale.
    device : str
        Where it ran: "cpu", or "cuda:N".

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> image = np.zeros((40, 60))
    >>> image[10:30, 10:30] = 1
    >>> result = gpuseg.segment(image)
    >>> result
    <Segmentation: 2 objects in 60 x 40 pixels, by auto>
    >>> result.labels.shape
    (40, 60)
    """

    def __init__(self, finished: Finished) -> None:
        self.method: str = finished.method
        self.options: dict[str, Json] = dict(finished.options)
        self.chosen: dict[str, Json] = dict(finished.chosen)
        self.device: str = finished.device
        self._objects = finished.objects
        self._columns = dict(finished.columns)
        self._inputs = finished.inputs
        self._has_examples = finished.has_examples

    @property
    def labels(self) -> NDArray[np.uint32]:
        """The label image, of shape (rows, cols). 0 is nodata, and objects are 1..N, each 4-connected."""
        return self._objects.labels()

    @property
    def device_labels(self) -> DeviceArray:
        """The labels where they were computed: after a GPU run a CuPy array, uploaded only if that was in tiles."""
        return self._objects.device_labels()

    @property
    def n_segments(self) -> int:
        """The number of objects."""
        return self._objects.count

    @property
    def transform(self) -> Affine:
        """The affine transform from (col, row) to map coordinates."""
        return self._objects.grid.transform

    @property
    def crs(self) -> CRS | None:
        """The image's CRS as rasterio has it, or None."""
        return self._objects.grid.crs

    def to_geodataframe(
        self, *, simplify: float = 0.0, texture: bool = False, ndvi: Ndvi = None, outline: str = "pixels"
    ) -> gpd.GeoDataFrame:
        """Return the objects as polygons with attributes.

        Parameters
        ----------
        simplify : float, default 0
            Smooth the staircase by about this many pixels. Neighbours keep their shared edges.
        texture : bool, default False
            Add GLCM texture.
        ndvi : (int, int) or True, optional
            Add NDVI from these red and near-infrared bands, counted from 1 among those in use, or from the bands named
            red and nir.
        outline : {"pixels", "smooth", "square"}, default "pixels"
            "smooth" takes the stairs out. "square" also gives straight walls and right angles to the objects whose
            pixels show them, as far as shared edges allow. Attributes stay those of the pixels.

        Returns
        -------
        geopandas.GeoDataFrame
            One row for each object, in the order of their labels. docs/data.md lists the columns.

        Raises
        ------
        OptionError
            If `simplify` is negative, or the bands for NDVI are not there.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> image = np.zeros((40, 40))
        >>> image[10:30, 10:30] = 1
        >>> objects = gpuseg.segment(image).to_geodataframe()
        >>> objects["pixels"].tolist()
        [1200, 400]
        """
        import geopandas

        batches = self._batches(Detail(simplify, texture, ndvi, outline), geometry=True)
        whole = write_vector.FeatureBatch.by_label(list(batches))
        crs = self.crs.to_wkt() if self.crs else None
        return geopandas.GeoDataFrame(whole.columns, geometry=whole.shapes(), crs=crs)

    def save(
        self,
        *paths: PathLike,
        overwrite: bool = False,
        simplify: float = 0.0,
        texture: bool = False,
        ndvi: Ndvi = None,
        outline: str = "pixels",
    ) -> None:
        """Write the objects to one or more files, all or none.

        Parameters
        ----------
        *paths : path
            The format follows the extension. .tif holds the labels; .gpkg, .parquet, .fgb, .geojson and .shp hold
            polygons with attributes; .csv the attributes alone. .parts is a folder of GeoParquet files, and .png a
            preview.
        overwrite : bool, default False
            Replace files that exist. In a .gpkg this replaces gpuseg's own layers, and keeps every other table.
        simplify, texture, ndvi, outline
            As for `to_geodataframe`.

        Raises
        ------
        OutputError
            If a file exists, is one of the inputs, has an unknown extension, or cannot be written.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuseg
        >>> import pandas as pd
        >>> image = np.zeros((40, 40))
        >>> image[10:30, 10:30] = 1
        >>> gpuseg.segment(image).save("objects.csv", "preview.png")
        >>> pd.read_csv("objects.csv")["pixels"].tolist()
        [1200, 400]
        """
        save_layers({geopackage.ONE_LAYER: self}, paths, overwrite, Detail(simplify, texture, ndvi, outline))

    def __repr__(self) -> str:
        rows, cols = self._objects.grid.shape
        return f"<Segmentation: {self.n_segments:,} objects in {cols} x {rows} pixels, by {self.method}>"

    def _repr_png_(self) -> bytes:
        """Return the preview that a notebook shows."""
        stream = io.BytesIO()
        self._picture(_NOTEBOOK_SIDE).save(stream, "PNG")
        return stream.getvalue()

    def _batches(self, detail: Detail, geometry: bool) -> Generator[FeatureBatch, None, None]:
        """Return the objects' features in batches, with the method's own columns."""
        self._objects.check(detail)
        return (batch.with_own(self._columns) for batch in self._objects.batches(detail, geometry))

    def _write_parts(self, detail: Detail, parts: write_vector.PartsFolder) -> None:
        """Write the objects to a folder of GeoParquet files."""
        self._objects.write_parts(detail, parts)

    def _picture(self, longest: int = preview.LONGEST_SIDE) -> Picture:
        """Draw the outlines over the image."""
        return preview.draw(self._objects.grid, self._objects.pictures(), longest)

    def _write_other(self, path: Path) -> None:
        """Write a format that only a subclass has."""
        raise NotImplementedError

    def _write_raster(self, path: Path, bands: Sequence[tuple[str, write_raster.Blocks]], tags: dict[str, str]) -> None:
        """Write label images as the bands of a GeoTIFF."""
        write_raster.write_geotiff(path, self._objects.grid, bands, "uint32", 0, tags, threads=self._objects.threads)

    def _tags(self) -> dict[str, str]:
        """Return the metadata of this result's files."""
        tags = describe_run(self.method, self.options)
        tags["GPUSEG_CHOSEN"] = json.dumps(self.chosen)
        tags["GPUSEG_BANDS"] = json.dumps([band.name for band in self._objects.bands])
        return tags


def describe_run(method: str, options: Mapping[str, Json]) -> dict[str, str]:
    """Return the metadata that every output carries."""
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
    """Check the outputs, and write segmentations of one scene to each of them, all or none."""
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise OutputError(f"{names!r} is not one or more paths; call save('objects.gpkg'), with options by keyword")
    paths = [Path(name) for name in names]
    first = next(iter(layers.values()))
    pattern = geopackage.ONE_LAYER if geopackage.ONE_LAYER in layers else geopackage.LEVELS
    staging.check_outputs(paths, formats, overwrite, first._inputs, pattern)
    first._objects.check(detail)
    fields = detail.count_fields(len(first._objects.bands)) + len(first._columns)
    check_formats(paths, first._objects.grid, fields)
    warn_of_place(paths, first._objects.grid)
    with staging.staged(paths, overwrite, pattern) as drafts:
        for draft in drafts:
            write_layers(draft, layers, detail, gdal_writer)


def write_layers(
    draft: Path, layers: Mapping[str, Segmentation], detail: Detail, gdal_writer: GdalWriter = write_with_gdal
) -> None:
    """Write segmentations of one scene to one file: as bands, as layers, or as the rows of one table."""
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
            # The batches are closed so that a failure does not leave their workers running.
            with closing(layer._batches(detail, geometry=True)) as batches:
                write_vector.write_features(draft, name, batches, grid, layer._tags(), gdal_writer=gdal_writer)
    elif suffix == PARTS_SUFFIX:
        draft.mkdir()
        for name, layer in layers.items():
            prefix = f"{name}-" if len(layers) > 1 else ""
            layer._write_parts(detail, write_vector.PartsFolder(draft, prefix, layer._columns, grid, tags))
    elif suffix not in write_vector.SUFFIXES:
        first._write_other(draft)
    else:
        batches = (batch for layer in layers.values() for batch in layer._batches(detail, geometry=suffix != ".csv"))
        with closing(batches):
            write_vector.write_features(draft, "objects", batches, grid, tags, gdal_writer=gdal_writer)

"""Files that lie side by side, as one virtual raster (a VRT). Where they overlap, the later one's data counts."""

import math
import os
import warnings
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from affine import Affine

from gpuseg.errors import GpusegWarning, InputError
from gpuseg.io import paths
from gpuseg.io.grid import Grid
from gpuseg.io.layers import FileLayer, is_file

_RASTERS = ".tif", ".tiff", ".jp2", ".img", ".png", ".jpg", ".jpeg", ".ecw", ".sid"


def _listed(image: Any) -> list[Any]:
    """The files, with a folder's rasters in the order of their names. Rasters that gpuseg wrote there are left out."""
    found = []
    for part in image if isinstance(image, list | tuple) else [image]:
        if not is_file(part):
            raise InputError("a mosaic is made of files; join arrays yourself, or write them as GeoTIFFs first")
        if not (paths.is_name(part) and os.path.isdir(part)):
            found.append(FileLayer(part, as_stored=True))
            continue
        names = sorted(path for path in Path(part).iterdir() if path.suffix.lower() in _RASTERS and path.name[0] != ".")
        layers = [FileLayer(name, as_stored=True) for name in names]
        found += [layer for layer in layers if "GPUSEG_FORMAT" not in layer.tags]
    if not found:
        raise InputError(f"{image} holds no raster ({', '.join(_RASTERS)}); give the folder of the files, or the files")
    return found


def _require_alike(layer: FileLayer, first: FileLayer) -> None:
    grid, t = layer.grid, layer.grid.transform
    if not grid.is_placed or t.b or t.d or t.a <= 0 or t.e >= 0:
        raise InputError(
            f"{layer.name} is not georeferenced with north up, as a mosaic needs; warp it first (gdalwarp)"
        )
    if layer.bands[0].colour == "palette":
        raise InputError(
            f"{layer.name} has a palette, which a mosaic cannot use; expand it (gdal_translate -expand rgb)"
        )
    if grid.crs != first.grid.crs:
        raise InputError(
            f"{layer.name} is in {grid.crs or 'no CRS'} and {first.name} in {first.grid.crs or 'no CRS'}; "
            "warp the files of a mosaic to one CRS first (gdalwarp -t_srs)"
        )
    theirs, ours = ([band for band in one.bands if band.colour != "alpha"] for one in (layer, first))
    names = [[band.name.lower() for band in bands] for bands in (theirs, ours)]
    traits = {
        "number of bands": (len(theirs), len(ours)),
        "data type": (str(layer.dtype), str(first.dtype)),
        "scale and offset": tuple([(band.scale, band.offset) for band in bands] for bands in (theirs, ours)),
        "order of bands": names if sorted(names[0]) == sorted(names[1]) else ((), ()),
    }
    for trait, (one, other) in traits.items():
        if one != other:
            raise InputError(
                f"{layer.name} and {first.name} differ in their {trait} ({one} and {other}); "
                "give a mosaic files with the same bands"
            )
    if names[0] != names[1] and all(names[0] + names[1]):
        message = f"{layer.name} and {first.name} name their bands differently; check that they hold the same"
        warnings.warn(message, GpusegWarning, stacklevel=2)


def _union(grids: list[Grid]) -> Grid:
    """On the pixels of the finest."""
    finest, bounds = min(grids, key=lambda grid: abs(grid.transform.determinant)), np.array([g.bounds for g in grids])
    t = finest.transform
    cols, rows = ((bounds[:, ::2] - t.c) / t.a).round(3), ((bounds[:, 1::2] - t.f) / t.e).round(3)
    left, top = math.floor(cols.min()), math.floor(rows.min())
    moved = Affine(t.a, 0, t.c + left * t.a, 0, t.e, t.f + top * t.e)
    return Grid(math.ceil(rows.max()) - top, math.ceil(cols.max()) - left, moved, finest.crs)


def _texts(parent: Element, **children: Any) -> None:
    for tag, text in children.items():
        if text is not None:
            SubElement(parent, tag).text = str(text)


def _add_source(band: Element, layer: FileLayer, number: int | str, kind: str, grid: Grid, **more: Any) -> None:
    """With its size and type, so that GDAL opens a file only when a read needs it."""
    source, own, t = SubElement(band, "ComplexSource"), layer.grid, grid.transform
    _texts(source, SourceFilename=paths.located(layer.name), SourceBand=number)
    SubElement(source, "SourceProperties", RasterXSize=str(own.cols), RasterYSize=str(own.rows), DataType=kind)
    size = own.cols * own.transform.a / t.a, own.rows * own.transform.e / t.e
    place = np.round([(own.transform.c - t.c) / t.a, (own.transform.f - t.f) / t.e, *size], 3).tolist()
    for tag, box in ("SrcRect", (0, 0, own.cols, own.rows)), ("DstRect", place):
        SubElement(source, tag, dict(zip(("xOff", "yOff", "xSize", "ySize"), map(str, box))))
    _texts(source, **more)


def _document(layers: list[FileLayer], grid: Grid, nodata: float | None) -> str:
    """The VRT. Its mask holds the ground that some file covers."""
    from rasterio.dtypes import dtype_rev, typename_fwd

    root = Element("VRTDataset", rasterXSize=str(grid.cols), rasterYSize=str(grid.rows))
    _texts(root, SRS=grid.crs and grid.crs.to_wkt(), GeoTransform=",".join(map(repr, grid.transform.to_gdal())))
    kind = typename_fwd[dtype_rev[layers[0].stored_type]]
    unstated = math.nan if layers[0].dtype.kind == "f" else None
    numbers = [[n for n, band in enumerate(layer.bands, 1) if band.colour != "alpha"] for layer in layers]
    for k, number in enumerate(numbers[0]):
        about = layers[0].bands[number - 1]
        declared = (layer.bands[own[k] - 1].nodata for layer, own in zip(layers, numbers))
        band = SubElement(root, "VRTRasterBand", dataType=kind, band=str(k + 1))
        blank = next((value for value in (nodata, *declared) if value is not None), unstated)
        _texts(band, Description=about.name or None, ColorInterp=about.colour, NoDataValue=blank)
        _texts(band, Scale=about.scale, Offset=about.offset)
        for layer, own in zip(layers, numbers):
            skipped = layer.bands[own[k] - 1].nodata if nodata is None else nodata
            skipped = unstated if skipped is None else skipped
            hiding = {"UseMaskBand": "true"} if layer.has_mask else {"NODATA": skipped}
            _add_source(band, layer, own[k], kind, grid, **hiding)
    mask = SubElement(SubElement(root, "MaskBand"), "VRTRasterBand", dataType="Byte")
    for layer in layers:
        if layer.has_mask:
            _add_source(mask, layer, "mask,1", "Byte", grid, NODATA=0)
        else:
            _add_source(mask, layer, 1, kind, grid, ScaleOffset=255, ScaleRatio=0)
    return tostring(root, "unicode")


def joined(image: Any, nodata: tuple[float, ...] | None) -> FileLayer:
    layers = _listed(image)
    for layer in layers:
        _require_alike(layer, layers[0])
    if len(layers) == 1:
        return FileLayer(layers[0].name)
    if len({layer.grid.bounds for layer in layers}) == 1:
        raise InputError("the files all cover the same ground, so they look like bands or dates; leave --mosaic out")
    document = _document(layers, _union([layer.grid for layer in layers]), nodata[0] if nodata else None)
    mosaic = FileLayer(document, title=f"the mosaic of {len(layers):,} files")
    mosaic.files = tuple(file for layer in layers for file in layer.files)
    return mosaic

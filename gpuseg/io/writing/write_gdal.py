"""Writing one layer of a GeoPackage, FlatGeobuf, GeoJSON or Shapefile through GDAL."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from gpuseg import interrupts
from gpuseg.io import quiet
from gpuseg.io.vectors import field_types
from gpuseg.io.writing import geopackage

if TYPE_CHECKING:
    import pyarrow as pa

DRIVERS = {".gpkg": "GPKG", ".fgb": "FlatGeobuf", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}


class VectorLayer(NamedTuple):
    """All about a layer but its features."""

    path: Path
    name: str
    crs: str | None
    tags: Mapping[str, str]
    geometry_type: str


GdalWriter = Callable[[VectorLayer, "pa.Schema", Iterator["pa.RecordBatch"]], None]


def _geopackage_columns(schema: pa.Schema) -> dict[str, str]:
    """Name a GeoPackage's key and geometry so that they take the place of no field, but for the user's own key."""
    keys = [field.name for field in schema if field_types.KEY in (field.metadata or {}) and field.name == "fid"]
    taken = {name.lower() for name in schema.names if name not in keys}
    key = next(name for name in itertools.chain(["fid"], map("fid_{}".format, itertools.count(1))) if name not in taken)
    return {"FID": key} | ({"GEOMETRY_NAME": "geometry"} if "geom" in taken else {})


def _driver_options(layer: VectorLayer, schema: pa.Schema) -> dict[str, object]:
    """Return pyogrio's options for a layer's format, which say where its tags go."""
    described = {"DESCRIPTION": json.dumps(dict(layer.tags))}
    by_format: dict[str, dict[str, object]] = {
        ".gpkg": {
            "layer": layer.name,
            "layer_metadata": dict(layer.tags),
            "dataset_options": {"VERSION": "1.2"},
            "layer_options": _geopackage_columns(schema),
        },
        ".fgb": {"layer": layer.name, "layer_options": described},
        ".geojson": {"layer": layer.name, "layer_options": described | {"AUTODETECT_JSON_STRINGS": "NO"}},
        ".shp": {"encoding": "UTF-8"},
    }
    return by_format[layer.path.suffix.lower()]


def _is_whole(layer: VectorLayer, count: int) -> bool:
    """Return whether a layer reads back with this many features.

    Some drivers do not report a full disk.
    """
    import pyogrio

    if layer.path.suffix.lower() == ".gpkg":
        return geopackage.holds_indexed(layer.path, layer.name, count)
    bounds = pyogrio.read_bounds(layer.path)[1]
    return (0 if bounds is None else np.isfinite(bounds[0]).sum()) == count


def write_with_gdal(layer: VectorLayer, schema: pa.Schema, records: Iterator[pa.RecordBatch]) -> None:
    """Write a layer whose polygons are WKB in the column `geometry`, and check it. A GeoPackage gains the layer."""
    import pyarrow as pa
    import pyogrio

    suffix = layer.path.suffix.lower()
    count = 0
    failures = []

    def counted(is_interrupted: Callable[[], bool]) -> Iterator[pa.RecordBatch]:
        nonlocal count
        try:
            for record in records:
                count += record.num_rows
                yield record
                if is_interrupted():
                    return
        except BaseException as error:  # GDAL would turn it into a write error
            failures.append(error)

    with quiet.ignoring(UserWarning, "'crs' was not provided"), interrupts.deferred() as is_interrupted:
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(schema, counted(is_interrupted)),
            layer.path,
            driver=DRIVERS[suffix],
            geometry_name="geometry",
            geometry_type=layer.geometry_type,
            crs=layer.crs,
            **_driver_options(layer, schema),
        )
    if failures:
        raise failures[0]
    if not _is_whole(layer, count):
        raise OSError("the file does not read back as written")
    if suffix == ".shp":
        abstract = escape(json.dumps(dict(layer.tags)))
        text = f"<metadata><idinfo><descript><abstract>{abstract}</abstract></descript></idinfo></metadata>\n"
        layer.path.with_name(layer.path.name + ".xml").write_text(text, encoding="utf-8")

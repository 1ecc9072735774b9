"""Vector and table output, streamed batch by batch."""

import itertools
import json
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from gpuseg.errors import OutputError

DRIVERS = {".gpkg": "GPKG", ".fgb": "FlatGeobuf", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}
SUFFIXES = (*DRIVERS, ".parquet", ".geoparquet", ".csv")
_MOST_FIELDS = {".gpkg": 1998, ".shp": 2046}
_ABBREVIATIONS = {"mean_": "m_", "std_": "s_", "min_": "lo_", "max_": "hi_", "glcm_": "g_"}


class Batch(NamedTuple):
    columns: dict[str, Any]
    polygons: Any  # Shapely geometries, or None for a table


def short_names(names: Iterable[str]) -> list[str]:
    """Unique ASCII names of at most 10 characters, as a Shapefile needs."""
    taken: dict[str, None] = {}
    for name in names:
        name = re.sub(r"[^a-z0-9_]", "_", name.lower())
        if len(name) > 10:
            name = re.sub("^(" + "|".join(_ABBREVIATIONS) + ")", lambda found: _ABBREVIATIONS[found[0]], name)
        tails = itertools.chain([""], (f"_{n}" for n in itertools.count(2)))
        taken[next(short for tail in tails if (short := name[: 10 - len(tail)] + tail) not in taken)] = None
    return list(taken)


def _record_batches(batches: Iterable[Batch], suffix: str) -> Iterator[Any]:
    import pyarrow as pa
    import shapely

    for columns, polygons in batches:
        arrays = [
            pa.array(values, pa.string() if values.dtype.kind in "OU" else None, from_pandas=True)
            for values in columns.values()
        ]
        names = short_names(columns) if suffix == ".shp" else list(columns)
        if polygons is not None:
            arrays, names = [*arrays, pa.array(shapely.to_wkb(polygons), pa.binary())], [*names, "geometry"]
        yield pa.record_batch(arrays, names)


def _in_degrees(batches: Iterable[Batch], crs: Any) -> Iterator[Batch]:
    import pyproj
    import shapely

    convert = pyproj.Transformer.from_crs(crs.to_wkt(), 4326, always_xy=True).transform
    return (Batch(columns, shapely.transform(polygons, convert, interleaved=False)) for columns, polygons in batches)


def _as_plain_text(batch: Batch) -> Batch:
    """Spreadsheets run a cell that starts with one of =+-@ as a formula, unless an apostrophe leads."""
    columns = dict(batch.columns)
    for name, values in columns.items():
        if values.dtype.kind in "OU":
            texts, which = np.unique(values.astype(str), return_inverse=True)
            columns[name] = np.array([re.sub(r"^(?=[=+\-@\t\r])", "'", text) for text in texts], object)[which]
    return Batch(columns, None)


def write_features(path: Path, layer: str, batches: Iterable[Batch], crs: Any, tags: Mapping[str, str]) -> None:
    """Write at least one batch, which may be empty. A GeoPackage that exists gains a layer."""
    suffix = path.suffix.lower()
    if suffix == ".geojson" and crs and crs.to_epsg() is None:  # GeoJSON can name no other CRS
        batches, crs = _in_degrees(batches, crs), type(crs).from_epsg(4326)
    records = _record_batches(map(_as_plain_text, batches) if suffix == ".csv" else batches, suffix)
    first = next(records)
    if first.num_columns > _MOST_FIELDS.get(suffix, np.inf):
        raise OutputError(f"{suffix} cannot hold {first.num_columns} fields; write .parquet, or choose fewer --bands")
    records = itertools.chain([first], records)
    if suffix in DRIVERS:
        _write_with_gdal(path, layer, first.schema, records, crs, tags)
        return
    with _table_writer(path, first.schema, crs, tags) as writer:
        for record in records:
            writer.write_batch(record)


def _table_writer(path: Path, schema: Any, crs: Any, tags: Mapping[str, str]) -> Any:
    if path.suffix.lower() == ".csv":
        from pyarrow import csv

        return csv.CSVWriter(path, schema)
    import pyproj
    from pyarrow import parquet

    described = pyproj.CRS(crs.to_wkt()).to_json_dict() if crs else None
    column: dict[str, Any] = {"encoding": "WKB", "geometry_types": [], "crs": described}
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    return parquet.ParquetWriter(path, schema.with_metadata({"geo": json.dumps(geo), **tags}))


def _write_with_gdal(
    path: Path, layer: str, schema: Any, records: Iterator[Any], crs: Any, tags: Mapping[str, str]
) -> None:
    import pyarrow as pa
    import pyogrio

    suffix, count, failures = path.suffix.lower(), 0, []

    def counted() -> Iterator[Any]:
        nonlocal count
        try:
            for record in records:
                count += record.num_rows
                yield record
        except BaseException as error:  # GDAL would turn it, Ctrl-C included, into a write error
            failures.append(error)

    by_format: dict[str, dict[str, Any]] = {
        ".gpkg": {"layer": layer, "layer_metadata": dict(tags), "dataset_options": {"VERSION": "1.2"}},
        ".fgb": {"layer": layer, "layer_options": {"DESCRIPTION": json.dumps(dict(tags))}},
        ".geojson": {"layer": layer, "layer_options": {"DESCRIPTION": json.dumps(dict(tags))}},
        ".shp": {"encoding": "UTF-8"},
    }
    extras = by_format[suffix]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(schema, counted()), path, driver=DRIVERS[suffix],
            geometry_name="geometry", geometry_type="Polygon", crs=crs.to_wkt() if crs else None, **extras,
        )  # fmt: skip
    if failures:
        raise failures[0]
    # Some drivers do not report a full disk.
    bounds = pyogrio.read_bounds(path.with_suffix(".shp") if suffix == ".shp" else path, extras.get("layer"))[1]
    if (0 if bounds is None else np.isfinite(bounds[0]).sum()) != count:
        raise OSError("the file does not read back as written")
    if suffix == ".gpkg" and count and not pyogrio.read_info(path, layer)["capabilities"]["fast_spatial_filter"]:
        raise OSError("the spatial index is missing")
    if suffix == ".shp":
        abstract = escape(json.dumps(dict(tags)))
        text = f"<metadata><idinfo><descript><abstract>{abstract}</abstract></descript></idinfo></metadata>\n"
        path.with_name(path.name + ".xml").write_text(text, encoding="utf-8")

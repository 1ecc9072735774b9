"""Vector and table output, streamed batch by batch."""

import itertools
import json
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from gpuseg import interrupts
from gpuseg.errors import OutputError
from gpuseg.io import field_types, formats, geopackage, longitudes, quiet
from gpuseg.io.grid import Grid, apply
from gpuseg.io.paths import plainly

if TYPE_CHECKING:
    import pyarrow as pa

DRIVERS = {".gpkg": "GPKG", ".fgb": "FlatGeobuf", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}
SUFFIXES = (*DRIVERS, ".parquet", ".geoparquet", ".csv")
FOLDER = ".parts"  # of GeoParquet files
PART_NAME = r"part-(level_\d+-)?\d{13}\.parquet"  # the pattern of their names
_ABBREVIATIONS = {"mean_": "m_", "std_": "s_", "min_": "lo_", "max_": "hi_", "glcm_": "g_"}
# Spreadsheets run a cell that starts so as a formula. A sign before a plain number or word can call nothing.
_FORMULA = re.compile(r"[=@\t\r]|(?![+-][\d.]+[eE][+-]?\d+$)[+-].*[-+*/^&(|!=]", re.DOTALL)


class Batch(NamedTuple):
    columns: dict[str, Any]
    polygons: Any  # Shapely geometries, an Arrow array of their WKB, or None for a table
    fields: "pa.Table | None" = None  # the user's own, which come first; their names must differ from the columns'

    def shapes(self) -> Any:
        import shapely

        is_packed = hasattr(self.polygons, "buffers")
        return shapely.from_wkb(self.polygons.to_numpy(zero_copy_only=False)) if is_packed else self.polygons

    def packed(self) -> Any:
        import pyarrow as pa
        import shapely

        is_packed = hasattr(self.polygons, "buffers")
        return self.polygons if is_packed else pa.array(shapely.to_wkb(self.polygons), pa.binary())

    def with_own(self, columns: Mapping[str, Any]) -> "Batch":
        """With further columns after the label, which have a value for each object of the scene."""
        labels = self.columns["label"]
        own = {name: values[labels - 1] for name, values in columns.items()}
        return self._replace(columns={"label": labels} | own | self.columns)


class Parts(NamedTuple):
    """A folder of GeoParquet files, which any process may add to."""

    folder: Path
    prefix: str
    columns: Mapping[str, Any]  # as for `Batch.with_own`
    grid: Grid
    tags: Mapping[str, str]

    def write(self, number: int, batch: Batch) -> None:
        """A part appears whole, even if two workers write it."""
        if not self.folder.is_dir():
            raise OutputError(
                f"a worker cannot see {self.folder.parent.parent}; write to a folder that all workers share"
            )
        draft = self.folder.with_name(f"draft-{uuid.uuid4().hex}.parquet")
        write_features(draft, "objects", [batch.with_own(self.columns)], self.grid, self.tags)
        draft.replace(self.folder / f"part-{self.prefix}{number:013}.parquet")


def _numbered_bands(names: list[str]) -> list[str]:
    """Bands are numbered instead if a name is mostly in another script, of which ASCII would leave nothing."""
    keys = [name.removeprefix("mean_") for name in names if name.startswith("mean_")]
    if not any(2 * len(key.encode("ascii", "ignore")) <= len(key) for key in keys):
        return names
    kinds = "mean", "std", "min", "max"
    numbered = {f"{kind}_{key}": f"{kind}_b{k}" for k, key in enumerate(keys, 1) for kind in kinds}
    return [numbered.get(name, name) for name in names]


def short_names(names: Iterable[str]) -> list[str]:
    """Unique ASCII names of at most 10 characters, as a Shapefile needs."""
    taken: dict[str, None] = {}
    for name in _numbered_bands(list(names)):
        name = re.sub(r"[^a-z0-9_]", "_", name.lower())
        if len(name) > 10:
            name = re.sub("^(" + "|".join(_ABBREVIATIONS) + ")", lambda found: _ABBREVIATIONS[found[0]], name)
        tails = itertools.chain([""], (f"_{n}" for n in itertools.count(2)))
        taken[next(short for tail in tails if (short := name[: 10 - len(tail)] + tail) not in taken)] = None
    return list(taken)


def _as_arrow(values: Any, suffix: str) -> "pa.Array":
    """Convert one of our columns. Only ids past 63 bits are uint64, which GDAL would round to real numbers."""
    import pyarrow as pa

    array = pa.array(values, pa.string() if values.dtype.kind in "OU" else None, from_pandas=True)
    return array.cast(pa.string()) if values.dtype == np.uint64 and suffix in DRIVERS else array


def _record_batches(batches: Iterable[Batch], suffix: str) -> Iterator[Any]:
    import pyarrow as pa

    for batch in batches:
        columns, polygons, fields = batch
        names = short_names(columns) if suffix == ".shp" else list(columns)
        own = [] if fields is None else field_types.fitted(fields, suffix, names)
        arrays = [_as_arrow(values, suffix) for values in columns.values()]
        if polygons is not None:
            arrays, names = [*arrays, batch.packed()], [*names, "geometry"]
        schema = [
            *(column.field for column in own),
            *(pa.field(name, array.type) for name, array in zip(names, arrays)),
        ]
        record = pa.record_batch([*(column.values for column in own), *arrays], schema=pa.schema(schema))
        yield _as_plain_text(record) if suffix == ".csv" else record


def _in_degrees(batches: Iterable[Batch], grid: Grid, path: Path) -> Iterator[Batch]:
    """A scene across 180 degrees stays in one piece."""
    import shapely

    convert = formats.to_degrees(grid.crs, path).transform
    centre = np.nan_to_num(convert(*apply(grid.transform, grid.cols / 2, grid.rows / 2))[0], posinf=0)

    def place(x: Any, y: Any) -> tuple[Any, Any]:
        x, y = convert(x, y)
        return longitudes.nearest(x, centre, 360), y

    return (batch._replace(polygons=shapely.transform(batch.shapes(), place, interleaved=False)) for batch in batches)


def _as_plain_text(record: "pa.RecordBatch") -> "pa.RecordBatch":
    """Put an apostrophe before each heading and cell that a spreadsheet would run as a formula."""
    import pyarrow as pa

    def plain(text: str) -> str:
        return f"'{text}" if _FORMULA.match(text) else text

    def cells(values: "pa.Array") -> "pa.Array":
        coded = values.dictionary_encode()
        return pa.array(map(plain, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)

    arrays = [cells(values) if values.type == pa.string() else values for values in record.columns]
    return pa.record_batch(arrays, [plain(name) for name in record.schema.names])


def write_features(
    path: Path, layer: str, batches: Iterable[Batch], grid: Grid, tags: Mapping[str, str], kind: str = "Polygon"
) -> None:
    """Write at least one batch, which may be empty. A GeoPackage that exists gains a layer."""
    suffix, crs = path.suffix.lower(), grid.crs.to_wkt() if grid.crs else None
    if suffix == ".geojson" and crs:
        code = formats.epsg_code(grid.crs)
        batches, crs = batches if code else _in_degrees(batches, grid, path), f"EPSG:{code or 4326}"
    records = _record_batches(batches, suffix)
    first = next(records)
    records = itertools.chain([first], records)
    if suffix in DRIVERS:
        with plainly(str(path.absolute())) as plain:
            _write_with_gdal(Path(plain), layer, first.schema, records, crs, tags, kind)
        return
    with path.open("wb") as stream, _table_writer(stream, suffix, first.schema, crs, tags) as writer:
        for record in records:
            writer.write_batch(record)


def _table_writer(stream: Any, suffix: str, schema: Any, crs: str | None, tags: Mapping[str, str]) -> Any:
    if suffix == ".csv":
        from pyarrow import csv

        return csv.CSVWriter(stream, schema)
    import pyproj
    from pyarrow import parquet

    described = pyproj.CRS(crs).to_json_dict() if crs else None
    column: dict[str, Any] = {"encoding": "WKB", "geometry_types": [], "crs": described}
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    return parquet.ParquetWriter(stream, schema.with_metadata({"geo": json.dumps(geo), **tags}))


def _geopackage_columns(schema: "pa.Schema") -> dict[str, str]:
    """Name a GeoPackage's key and geometry so that they take the place of no field, but for the user's own key."""
    keys = [field.name for field in schema if field_types.KEY in (field.metadata or {}) and field.name == "fid"]
    taken = {name.lower() for name in schema.names if name not in keys}
    key = next(name for name in itertools.chain(["fid"], map("fid_{}".format, itertools.count(1))) if name not in taken)
    return {"FID": key} | ({"GEOMETRY_NAME": "geometry"} if "geom" in taken else {})


def _write_with_gdal(
    path: Path, layer: str, schema: Any, records: Iterator[Any], crs: str | None, tags: Mapping[str, str], kind: str
) -> None:
    import pyarrow as pa
    import pyogrio

    suffix, count, failures = path.suffix.lower(), 0, []

    def counted(is_interrupted: Callable[[], bool]) -> Iterator[Any]:
        nonlocal count
        try:
            for record in records:
                count += record.num_rows
                yield record
                if is_interrupted():
                    return
        except BaseException as error:  # GDAL would turn it into a write error
            failures.append(error)

    described = {"DESCRIPTION": json.dumps(dict(tags))}
    by_format: dict[str, dict[str, Any]] = {
        ".gpkg": {
            "layer": layer,
            "layer_metadata": dict(tags),
            "dataset_options": {"VERSION": "1.2"},
            "layer_options": _geopackage_columns(schema),
        },
        ".fgb": {"layer": layer, "layer_options": described},
        ".geojson": {"layer": layer, "layer_options": described | {"AUTODETECT_JSON_STRINGS": "NO"}},
        ".shp": {"encoding": "UTF-8"},
    }
    extras = by_format[suffix]
    with quiet.ignoring(UserWarning, "'crs' was not provided"), interrupts.deferred() as is_interrupted:
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(schema, counted(is_interrupted)), path, driver=DRIVERS[suffix],
            geometry_name="geometry", geometry_type=kind, crs=crs, **extras,
        )  # fmt: skip
    if failures:
        raise failures[0]
    # Some drivers do not report a full disk.
    if suffix == ".gpkg":
        is_whole = geopackage.holds_indexed(path, layer, count)
    else:
        bounds = pyogrio.read_bounds(path, extras.get("layer"))[1]
        is_whole = (0 if bounds is None else np.isfinite(bounds[0]).sum()) == count
    if not is_whole:
        raise OSError("the file does not read back as written")
    if suffix == ".shp":
        abstract = escape(json.dumps(dict(tags)))
        text = f"<metadata><idinfo><descript><abstract>{abstract}</abstract></descript></idinfo></metadata>\n"
        path.with_name(path.name + ".xml").write_text(text, encoding="utf-8")

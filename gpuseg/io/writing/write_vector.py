"""Vector and table output, streamed batch by batch."""

from __future__ import annotations

import itertools
import json
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gpuseg.arrays import HostArray
from gpuseg.errors import OutputError, TooLargeError
from gpuseg.io import longitudes
from gpuseg.io.grid import Grid, apply_transform
from gpuseg.io.paths import pyogrio_name
from gpuseg.io.vectors import field_types
from gpuseg.io.writing import formats
from gpuseg.io.writing.write_gdal import DRIVERS, GdalWriter, VectorLayer, write_with_gdal

if TYPE_CHECKING:
    import pyarrow as pa

SUFFIXES = (*DRIVERS, ".parquet", ".geoparquet", ".csv")
_SHAPEFILE_NAME = 10  # characters
_ABBREVIATIONS = {"mean_": "m_", "std_": "s_", "min_": "lo_", "max_": "hi_", "glcm_": "g_"}
# Spreadsheets run a cell that starts so as a formula. A sign before a plain number or word can call nothing.
_FORMULA = re.compile(r"[=@\t\r]|(?![+-][\d.]+[eE][+-]?\d+$)[+-].*[-+*/^&(|!=]", re.DOTALL)


class Wkb(NamedTuple):
    """Polygons as WKB, end to end."""

    data: NDArray[np.uint8]
    ends: NDArray[np.int64]  # from 0

    @classmethod
    def of(cls, shapes: NDArray[np.object_]) -> Wkb:
        """Convert Shapely's polygons."""
        import shapely

        each = shapely.to_wkb(shapes).tolist()
        return cls(np.frombuffer(b"".join(each), np.uint8), np.cumsum([0, *map(len, each)]))

    def arrow(self) -> pa.Array:
        """Return the polygons as an Arrow array, without copying them."""
        import pyarrow as pa

        if len(self.data) >= 1 << 31:  # Arrow's offsets have 32 bits
            raise TooLargeError("the polygons of one tile take over 2 GB; use a smaller --tile-size")
        buffers = None, pa.py_buffer(self.ends.astype(np.int32)), pa.py_buffer(self.data)
        return pa.Array.from_buffers(pa.binary(), len(self.ends) - 1, buffers)


class FeatureBatch(NamedTuple):
    """Some objects' attributes and polygons."""

    columns: dict[str, HostArray]
    polygons: HostArray | pa.Array | None  # Shapely geometries, an Arrow array of their WKB, or None for a table
    fields: pa.Table | None = None  # the user's own, which come first; their names must differ from the columns'

    @classmethod
    def by_label(cls, batches: Sequence[FeatureBatch]) -> FeatureBatch:
        """Join batches that have polygons into one, in the order of the labels."""
        order = np.argsort(np.concatenate([batch.columns["label"] for batch in batches]))
        table = {name: np.concatenate([batch.columns[name] for batch in batches])[order] for name in batches[0].columns}
        return cls(table, np.concatenate([batch.shapes() for batch in batches])[order])

    def shapes(self) -> HostArray:
        """Return the polygons as Shapely's."""
        import shapely

        if isinstance(self.polygons, np.ndarray):
            return self.polygons
        return cast(HostArray, shapely.from_wkb(self.packed().to_numpy(zero_copy_only=False)))

    def packed(self) -> pa.Array:
        """Return the polygons as an Arrow array of WKB."""
        return Wkb.of(self.polygons).arrow() if isinstance(self.polygons, np.ndarray) else self.polygons

    def with_own(self, columns: Mapping[str, HostArray]) -> FeatureBatch:
        """Return the batch with further columns after the label.

        They have a value for each object of the scene.
        """
        labels = self.columns["label"]
        own = {name: values[labels - 1] for name, values in columns.items()}
        return self._replace(columns={"label": labels} | own | self.columns)


class PartsFolder(NamedTuple):
    """A folder of GeoParquet files, which any process may add to."""

    folder: Path
    prefix: str
    columns: Mapping[str, HostArray]  # as for `FeatureBatch.with_own`
    grid: Grid
    tags: Mapping[str, str]

    def write(self, number: int, batch: FeatureBatch) -> None:
        """Write one batch as a part. It appears whole, even if two workers write it."""
        if not self.folder.is_dir():
            raise OutputError(
                f"a worker cannot see {self.folder.parent.parent}; write to a folder that all workers share"
            )
        draft = self.folder.with_name(f"draft-{uuid.uuid4().hex}.parquet")
        write_features(draft, "objects", [batch.with_own(self.columns)], self.grid, self.tags)
        draft.replace(self.folder / f"part-{self.prefix}{number:013}.parquet")


def _numbered_bands(names: list[str]) -> list[str]:
    """Replace the bands' names by numbers if any is mostly in another script, of which ASCII leaves nothing."""
    keys = [name.removeprefix("mean_") for name in names if name.startswith("mean_")]
    if not any(2 * len(key.encode("ascii", "ignore")) <= len(key) for key in keys):
        return names
    kinds = "mean", "std", "min", "max"
    numbered = {f"{kind}_{key}": f"{kind}_b{k}" for k, key in enumerate(keys, 1) for kind in kinds}
    return [numbered.get(name, name) for name in names]


def short_names(names: Iterable[str]) -> list[str]:
    """Return unique ASCII names of at most 10 characters, as a Shapefile needs."""
    taken: dict[str, None] = {}
    for name in _numbered_bands(list(names)):
        name = re.sub(r"[^a-z0-9_]", "_", name.lower())
        if len(name) > _SHAPEFILE_NAME:
            name = re.sub("^(" + "|".join(_ABBREVIATIONS) + ")", lambda found: _ABBREVIATIONS[found[0]], name)
        tails = itertools.chain([""], (f"_{n}" for n in itertools.count(2)))
        candidates = (name[: _SHAPEFILE_NAME - len(tail)] + tail for tail in tails)
        taken[next(short for short in candidates if short not in taken)] = None
    return list(taken)


def _as_arrow(values: HostArray, suffix: str) -> pa.Array:
    """Convert one of our columns, with null for NaN."""
    import pyarrow as pa

    if values.dtype.kind not in "iuf":
        return pa.array(values, pa.string() if values.dtype.kind in "OU" else None, from_pandas=True)
    # From buffers, since `pa.array` imports pandas, which takes longer than segmenting a small scene does.
    is_number = values == values
    present = None if is_number.all() else pa.py_buffer(np.packbits(is_number, bitorder="little"))
    buffers = present, pa.py_buffer(np.ascontiguousarray(values))
    array = pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)
    # Only ids past 63 bits are uint64, and GDAL would round them to real numbers.
    return array.cast(pa.string()) if values.dtype == np.uint64 and suffix in DRIVERS else array


def _record_batches(batches: Iterable[FeatureBatch], suffix: str) -> Iterator[pa.RecordBatch]:
    """Convert batches to Arrow, with the names and types that a format can hold."""
    import pyarrow as pa

    for batch in batches:
        columns, polygons, fields = batch
        names = short_names(columns) if suffix == ".shp" else list(columns)
        own = [] if fields is None else field_types.fitted(fields, suffix, names)
        arrays = [_as_arrow(values, suffix) for values in columns.values()]
        if polygons is not None:
            arrays = [*arrays, batch.packed()]
            names = [*names, "geometry"]
        schema = [
            *(column.field for column in own),
            *(pa.field(name, array.type) for name, array in zip(names, arrays)),
        ]
        record = pa.record_batch([*(column.values for column in own), *arrays], schema=pa.schema(schema))
        yield _as_plain_text(record) if suffix == ".csv" else record


def _in_degrees(batches: Iterable[FeatureBatch], grid: Grid, path: Path) -> Iterator[FeatureBatch]:
    """Convert batches to longitude and latitude. A scene across 180 degrees stays in one piece."""
    import shapely

    convert = formats.to_degrees(grid.crs, path).transform
    centre = np.nan_to_num(convert(*apply_transform(grid.transform, grid.cols / 2, grid.rows / 2))[0], posinf=0)

    def place(x: HostArray, y: HostArray) -> tuple[HostArray, HostArray]:
        x, y = convert(x, y)
        return longitudes.nearest(x, centre, 360), y

    return (batch._replace(polygons=shapely.transform(batch.shapes(), place, interleaved=False)) for batch in batches)


def _as_plain_text(record: pa.RecordBatch) -> pa.RecordBatch:
    """Put an apostrophe before each heading and cell that a spreadsheet would run as a formula."""
    import pyarrow as pa

    def plain(text: str) -> str:
        return f"'{text}" if _FORMULA.match(text) else text

    def cells(values: pa.Array) -> pa.Array:
        coded = values.dictionary_encode()
        return pa.array(map(plain, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)

    arrays = [cells(values) if values.type == pa.string() else values for values in record.columns]
    return pa.record_batch(arrays, [plain(name) for name in record.schema.names])


def write_features(
    path: Path,
    layer: str,
    batches: Iterable[FeatureBatch],
    grid: Grid,
    tags: Mapping[str, str],
    geometry_type: str = "Polygon",
    gdal_writer: GdalWriter = write_with_gdal,
) -> None:
    """Write at least one batch, which may be empty. A GeoPackage that exists gains a layer."""
    suffix = path.suffix.lower()
    crs = grid.crs.to_wkt() if grid.crs else None
    if suffix == ".geojson" and crs:
        code = formats.epsg_code(grid.crs)
        batches = batches if code else _in_degrees(batches, grid, path)
        crs = f"EPSG:{code or 4326}"
    records = _record_batches(batches, suffix)
    first = next(records)
    records = itertools.chain([first], records)
    if suffix in DRIVERS:
        with pyogrio_name(str(path.absolute())) as plain:
            gdal_writer(VectorLayer(Path(plain), layer, crs, dict(tags), geometry_type), first.schema, records)
        return
    with path.open("wb") as stream, _table_writer(stream, suffix, first.schema, crs, tags) as writer:
        for record in records:
            writer.write_batch(record)


def _table_writer(
    stream: BinaryIO, suffix: str, schema: pa.Schema, crs: str | None, tags: Mapping[str, str]
) -> pa.csv.CSVWriter | pa.parquet.ParquetWriter:
    """Return Arrow's writer for a CSV or GeoParquet file."""
    if suffix == ".csv":
        from pyarrow import csv

        return csv.CSVWriter(stream, schema)
    import pyproj
    from pyarrow import parquet

    described = pyproj.CRS(crs).to_json_dict() if crs else None
    column: dict[str, object] = {"encoding": "WKB", "geometry_types": [], "crs": described}
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    return parquet.ParquetWriter(stream, schema.with_metadata({"geo": json.dumps(geo), **tags}))

"""Vector and table output, streamed batch by batch."""

import itertools
import json
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuseg.errors import OutputError, TooLargeError
from gpuseg.io import field_types, formats, longitudes
from gpuseg.io.grid import Grid, apply
from gpuseg.io.paths import plainly
from gpuseg.io.write_gdal import DRIVERS, GdalWriter, VectorLayer, write_with_gdal

if TYPE_CHECKING:
    import pyarrow as pa

SUFFIXES = (*DRIVERS, ".parquet", ".geoparquet", ".csv")
FOLDER = ".parts"  # of GeoParquet files
PART_NAME = r"part-(level_\d+-)?\d{13}\.parquet"  # the pattern of their names
_ABBREVIATIONS = {"mean_": "m_", "std_": "s_", "min_": "lo_", "max_": "hi_", "glcm_": "g_"}
# Spreadsheets run a cell that starts so as a formula. A sign before a plain number or word can call nothing.
_FORMULA = re.compile(r"[=@\t\r]|(?![+-][\d.]+[eE][+-]?\d+$)[+-].*[-+*/^&(|!=]", re.DOTALL)


class Wkb(NamedTuple):
    """Polygons as WKB, end to end."""

    data: NDArray[np.uint8]
    ends: NDArray[np.int64]  # from 0

    @classmethod
    def of(cls, shapes: NDArray[np.object_]) -> "Wkb":
        import shapely

        each = shapely.to_wkb(shapes).tolist()
        return cls(np.frombuffer(b"".join(each), np.uint8), np.cumsum([0, *map(len, each)]))

    def arrow(self) -> "pa.Array":
        import pyarrow as pa

        if len(self.data) >> 31:
            raise TooLargeError("the polygons of one tile take over 2 GB; use a smaller --tile-size")
        buffers = None, pa.py_buffer(self.ends.astype(np.int32)), pa.py_buffer(self.data)
        return pa.Array.from_buffers(pa.binary(), len(self.ends) - 1, buffers)


class Batch(NamedTuple):
    columns: dict[str, Any]
    polygons: Any  # Shapely geometries, an Arrow array of their WKB, or None for a table
    fields: "pa.Table | None" = None  # the user's own, which come first; their names must differ from the columns'

    def shapes(self) -> Any:
        import shapely

        is_packed = hasattr(self.polygons, "buffers")
        return shapely.from_wkb(self.polygons.to_numpy(zero_copy_only=False)) if is_packed else self.polygons

    def packed(self) -> "pa.Array":
        """Return the polygons as an Arrow array of WKB."""
        return self.polygons if hasattr(self.polygons, "buffers") else Wkb.of(self.polygons).arrow()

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


def _record_batches(batches: Iterable[Batch], suffix: str) -> Iterator[Any]:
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
    path: Path,
    layer: str,
    batches: Iterable[Batch],
    grid: Grid,
    tags: Mapping[str, str],
    kind: str = "Polygon",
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
        with plainly(str(path.absolute())) as plain:
            gdal_writer(VectorLayer(Path(plain), layer, crs, dict(tags), kind), first.schema, records)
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

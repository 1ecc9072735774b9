"""Fitting the user's fields to an output format. A field that the format cannot hold exactly becomes text."""

from __future__ import annotations

import datetime
import decimal
import itertools
import json
import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuseg.errors import GpusegWarning

if TYPE_CHECKING:
    import pyarrow as pa

KEY = b"gpuseg:key"  # marks the field that was the key of its layer
_DATE_TIME = {b"GDAL:OGR:type": b"DateTime"}  # marks ISO text that GDAL stores as a time
_DOMAIN = b"GDAL:OGR:domain_name"  # the domain itself is not copied
_PARQUET = ".parquet", ".geoparquet"
# What a Shapefile holds: the bytes of a name and of a text, whole numbers, and the size and decimals of real ones.
_SHP_NAME = 10
_SHP_TEXT = 254
_SHP_INTEGERS = (1 - 10**17, 10**18 - 1)
_SHP_LARGEST = 1e22
_SHP_DECIMALS = 15


class Column(NamedTuple):
    """One of the user's fields, and its values."""

    field: pa.Field
    values: pa.Array
    change: str = ""  # what the user should hear of it


def _text_of(value: object) -> str:
    """Return any value as text."""
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_text_of)
    if isinstance(value, datetime.timedelta):
        return f"PT{decimal.Decimal(value // datetime.timedelta(microseconds=1)).scaleb(-6).normalize():f}S"
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def _as_text(column: Column) -> Column:
    """Write times in ISO 8601, lists and records as JSON, and bytes in hexadecimal."""
    import pyarrow as pa

    texts = [None if value is None else _text_of(value) for value in column.values.to_pylist()]
    return Column(pa.field(column.field.name, pa.string()), pa.array(texts, pa.string()), "is written as text")


def _cast(column: Column, kind: pa.DataType) -> Column:
    """Convert a column to another type."""
    return Column(column.field.with_type(kind), column.values.cast(kind))


def _as_times(column: Column) -> Column:
    """Turn GDAL's ISO text into Arrow's times, unless only some have an offset from UTC."""
    import pyarrow as pa

    try:
        times = [text and datetime.datetime.fromisoformat(text) for text in column.values.to_pylist()]
    except ValueError:
        return column
    offsets = {time.strftime("%z") for time in times if time}
    if "" in offsets and len(offsets) > 1:
        return column._replace(change="is written as text")
    if len(offsets) > 1 or offsets == {"+0000"}:
        zone: str | None = "UTC"
    else:
        offset = offsets.pop() if offsets else ""
        zone = f"{offset[:3]}:{offset[3:]}" if offset else None
    kind = pa.timestamp("ms", zone)
    return Column(pa.field(column.field.name, kind), pa.array(times, kind))


def _timestamps(column: Column, suffix: str) -> Column:
    """Fit times to a format. GDAL holds them to the millisecond, and would drop a named time zone."""
    times = [time for time in column.values.to_pylist() if time is not None]
    is_finer = any(time.microsecond % 1000 or getattr(time, "nanosecond", 0) for time in times)
    text = _as_text(column)
    return text if is_finer or suffix == ".shp" else Column(text.field.with_metadata(_DATE_TIME), text.values)


def _integers(column: Column, suffix: str) -> Column:
    """Fit whole numbers to a format."""
    import pyarrow as pa

    least, most = _SHP_INTEGERS if suffix == ".shp" else (-(2**63), 2**63 - 1)
    numbers = column.values.drop_null().to_numpy()
    if int(numbers.min(initial=0)) < least or int(numbers.max(initial=0)) > most:
        return _as_text(column)
    return _cast(column, pa.int64()) if column.field.type == pa.uint64() else column


def _reals(column: Column, suffix: str) -> Column:
    """Fit real numbers to a format."""
    import pyarrow as pa

    column = _cast(column, pa.float32()) if column.field.type == pa.float16() else column
    sizes = abs(column.values.drop_null().to_numpy().astype(float))
    if (suffix == ".geojson" and np.isinf(sizes).any()) or (suffix == ".shp" and (sizes >= _SHP_LARGEST).any()):
        return _as_text(column)
    if suffix == ".shp" and not np.allclose(sizes.round(_SHP_DECIMALS), sizes, 1e-9, 0, equal_nan=True):
        return column._replace(change=f"is rounded to {_SHP_DECIMALS} decimals")
    return column


def _decimals(column: Column, suffix: str) -> Column:
    """Convert decimals to real numbers if that is exact, and else to text."""
    import pyarrow as pa

    numbers = column.values.to_pylist()
    if any(number is not None and decimal.Decimal(repr(float(number))) != number for number in numbers):
        return _as_text(column)
    reals = pa.array([None if number is None else float(number) for number in numbers], pa.float64())
    return _reals(Column(pa.field(column.field.name, reals.type), reals), suffix)


def _is_plain_list(column: Column) -> bool:
    """Return whether a column holds lists that GeoJSON can hold as they are."""
    import pyarrow as pa

    kind = column.field.type
    is_plain = pa.types.is_list(kind) and kind.value_type in (pa.int32(), pa.int64(), pa.float64(), pa.string())
    return is_plain and column.values.flatten().null_count == 0


def _decoded(column: Column, suffix: str) -> Column:
    """Return the values in a type that every writer knows, where they are merely stored in another way."""
    import pyarrow as pa

    kind = column.field.type
    if pa.types.is_dictionary(kind):
        return _decoded(_cast(column, kind.value_type), suffix)
    if isinstance(kind, pa.BaseExtensionType) and not (kind.extension_name == "arrow.json" and suffix != ".csv"):
        return _decoded(Column(pa.field(column.field.name, kind.storage_type), column.values.storage), suffix)
    if kind in (pa.null(), pa.large_string(), pa.string_view()):
        return _cast(column, pa.string())
    if kind in (pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return _cast(column, pa.binary())
    return column


def _fitted(column: Column, suffix: str) -> Column:
    """Convert a column to a type that the format can hold."""
    import pyarrow as pa

    if suffix in _PARQUET:
        return _as_times(column) if _DATE_TIME.items() <= (column.field.metadata or {}).items() else column
    column = _decoded(column, suffix)
    kind = column.field.type
    if kind in (pa.string(), pa.bool_()) or pa.types.is_date(kind) or isinstance(kind, pa.BaseExtensionType):
        return column
    if suffix == ".csv":
        return column if pa.types.is_integer(kind) or kind in (pa.float32(), pa.float64()) else _as_text(column)
    if pa.types.is_integer(kind):
        return _integers(column, suffix)
    if pa.types.is_floating(kind):
        return _reals(column, suffix)
    if pa.types.is_decimal(kind):
        return _decimals(column, suffix)
    if pa.types.is_timestamp(kind):
        return _timestamps(column, suffix)
    is_held = _is_plain_list(column) if suffix == ".geojson" else kind == pa.binary() and suffix != ".shp"
    return column if is_held else _as_text(column)


def _cut_to(text: str, size: int) -> str:
    """Cut text to this many bytes of UTF-8, at a whole character."""
    return text.encode()[:size].decode(errors="ignore")


def _in_a_shapefile(column: Column, taken: set[str]) -> Column:
    """Cut a name and a text to the room that they have. `taken` has the names in use, in lower case."""
    import pyarrow as pa

    field = column.field
    values = column.values
    changes = [column.change]
    if field.type == pa.string() or isinstance(field.type, pa.BaseExtensionType):
        texts = values.to_pylist()
        values = pa.array([text and _cut_to(text, _SHP_TEXT) for text in texts], pa.string())
        field = pa.field(field.name, pa.string())
        changes.append(f"is cut to {_SHP_TEXT} bytes" if values.to_pylist() != texts else "")
    plain = re.sub(r"\W", "_", field.name) or "field"
    tails = itertools.chain([""], (f"_{number}" for number in itertools.count(1)))
    name = next(name for tail in tails if (name := _cut_to(plain, _SHP_NAME - len(tail)) + tail).lower() not in taken)
    taken.add(name.lower())
    changes.append(f"is renamed {name}" if name != field.name else "")
    return Column(field.with_name(name), values, " and ".join(filter(None, changes)))


def fitted(table: pa.Table, suffix: str, ours: Iterable[str]) -> list[Column]:
    """Return a table's columns as a format can hold them, beside fields with our names. A warning lists any change."""
    taken = {name.lower() for name in ours}
    columns = []
    changes = []
    for field, values in zip(table.schema, table.columns):
        metadata = {key: value for key, value in (field.metadata or {}).items() if key != _DOMAIN}
        column = _fitted(Column(field.with_metadata(metadata).with_nullable(True), values.combine_chunks()), suffix)
        columns.append(_in_a_shapefile(column, taken) if suffix == ".shp" else column)
        if columns[-1].change:
            changes.append(f"{field.name} {columns[-1].change}")
    if changes and suffix != ".csv":  # where all is text
        remedy = (
            "give the times one kind of offset" if suffix in _PARQUET else "write .parquet to keep them as they are"
        )
        message = f"{suffix} cannot hold every field of the objects, so {'; '.join(changes)}; {remedy}"
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return columns

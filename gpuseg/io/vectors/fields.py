"""The fields of the user's own polygons, as an Arrow table, which keeps their types and nulls."""

from __future__ import annotations

import itertools
import json
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuseg.errors import GpusegWarning
from gpuseg.io import paths, quiet, remote
from gpuseg.io.vectors import vector_input
from gpuseg.io.vectors.field_types import KEY

if TYPE_CHECKING:
    import pyarrow as pa

_ROW_NUMBERS = "fid", "objectid", "gpuseg_row"  # what programs, and our QGIS plug-in, call a key that they made up
_GDALS_KEY = "OGC_FID"  # for a format with no key of its own
_RESERVED = "geometry", _GDALS_KEY


def _of_parquet(name: str) -> pa.Table:
    """Read the fields of a GeoParquet file, without its geometry and its boxes."""
    from pyarrow import parquet

    table = parquet.read_table(name)
    geo = json.loads(table.schema.metadata[b"geo"])
    covering = geo["columns"][geo["primary_column"]].get("covering", {})
    boxes = {path[0] for path in covering.get("bbox", {}).values()}  # they would not follow a change of CRS
    return table.drop_columns([geo["primary_column"], *boxes]).replace_schema_metadata()


def _with_codes(table: pa.Table) -> pa.Table:
    """Replace each field that has a coded domain by its stored codes, which GDAL gives as a dictionary's indices."""
    import pyarrow as pa

    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            codes = pa.chunked_array([chunk.indices for chunk in table[place].chunks], field.type.index_type)
            table = table.set_column(place, field.name, codes)
    return table


def _of_layer(name: str, layer: str) -> pa.Table:
    """Read a layer's fields, and its key, unless that only numbers the rows."""
    import pyogrio

    about = pyogrio.read_info(name, layer)
    # Through Arrow, the text of a Shapefile that states no encoding would not be decoded as it is elsewhere.
    encoding = about["encoding"] if about["driver"] == "ESRI Shapefile" and about["encoding"] != "UTF-8" else None
    # As text, each time keeps its own offset from UTC. GDAL marks the field, and writes it as a time again.
    options = {"read_geometry": False, "return_fids": True, "datetime_as_string": True}
    with quiet.ignoring(RuntimeWarning):  # which reading the polygons has given already
        table = pyogrio.read_arrow(name, layer, encoding, **options)[1]
    table.validate(full=True)
    key = table.select([0])
    table = _with_codes(table.remove_column(0))
    key_name = key.column_names[0]
    ids = key[0].to_numpy()
    numbers_rows = ids[0] in (0, 1) and (np.diff(ids) == 1).all() if len(ids) else True
    if key_name == _GDALS_KEY:
        key_name = "id"
        is_kept = not numbers_rows and Path(name).suffix.lower() in (".geojson", ".json")
    else:
        is_kept = not numbers_rows or key_name.lower() not in _ROW_NUMBERS
    if not is_kept or key_name in about["fields"]:
        return table
    return table.add_column(0, key.field(0).with_name(key_name).with_metadata({KEY: ""}), key[0])


def read_fields(thing: str) -> pa.Table:
    """Return the fields of a vector file, with the rows that `vectors.read_features` numbers."""
    import pyarrow as pa

    name, layer = vector_input.split_layer(thing)

    def read() -> pa.Table:
        with vector_input.opened(name) as plain:
            if vector_input.is_parquet(name):
                return _of_parquet(plain)
            with quiet.ignoring(GpusegWarning):
                layers = vector_input.layers_to_read(plain, name, layer, first_only=True)
            return pa.concat_tables([_of_layer(plain, own) for own in layers], promote_options="permissive")

    return remote.retried(read) if paths.is_remote(name) else read()


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return the name with the least suffix, from _1, that is not among some names in lower case."""
    return next(new for number in itertools.count(1) if (new := f"{name}_{number}").lower() not in taken)


def apart_from(table: pa.Table, ours: Iterable[str]) -> pa.Table:
    """Rename the fields whose names clash with ours or with each other. Most formats ignore letter case."""
    taken = {name.lower() for name in (*ours, *_RESERVED)}
    spoken_for = taken | {name.lower() for name in table.column_names}
    names = []
    moved = []
    for name in table.column_names:
        new = unused_name(name, spoken_for) if name.lower() in taken else name
        taken.add(new.lower())
        spoken_for.add(new.lower())
        names.append(new)
        if new != name:
            moved.append(f"{name} is now {new}")
    if moved:
        message = f"fields of the objects are renamed, since the output has others of their names: {', '.join(moved)}"
        warnings.warn(message, GpusegWarning, stacklevel=2)
    return table.rename_columns(names)

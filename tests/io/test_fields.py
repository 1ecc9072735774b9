"""The user's own table passes through `attributes`."""

import contextlib
import csv
import datetime
import decimal
import json
import sqlite3
import tempfile

import geopandas
import numpy as np
import pyarrow as pa
import pyogrio
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import gpuseg
from tests.helpers import UTM, command, write

IMAGE = np.arange(16 * 32, dtype=np.uint16).reshape(16, 32)
BOXES = [shapely.box(500_000 + 16 * k, 5_399_968, 500_016 + 16 * k, 5_400_000) for k in range(4)]
MEANS = [IMAGE[:, 8 * k : 8 * k + 8].mean() for k in range(4)]
FORMATS = "gpkg", "fgb", "geojson", "shp", "csv", "parquet"
TEXT = st.sampled_from(["None", "nan", "007", "[1, 2]", "a,b", 'say "x"', "Søby", "畑", "two\nlines", "=1+1", "1e5"])
TIMES = st.datetimes(datetime.datetime(1971, 1, 1), datetime.datetime(2100, 1, 1))
IN_MILLISECONDS = TIMES.map(lambda time: time.replace(microsecond=time.microsecond // 1000 * 1000))
TYPES = [
    (pa.bool_(), st.booleans()),
    (pa.int16(), st.integers(-(2**15), 2**15 - 1)),
    (pa.int32(), st.integers(-(2**31), 2**31 - 1)),
    (pa.int64(), st.sampled_from([0, -7, 617700169958293503, 2**63 - 2, -(2**62) - 1])),
    (pa.uint64(), st.sampled_from([3, 2**63 + 5])),
    (pa.float64(), st.sampled_from([0.1, -2.5, 1234567.875, 1e300, float("inf")])),
    (pa.decimal128(30, 2), st.sampled_from([decimal.Decimal("1.10"), decimal.Decimal("123456789012345678901.23")])),
    (pa.string(), TEXT),
    (pa.large_string(), TEXT),
    (pa.dictionary(pa.int32(), pa.string()), TEXT),
    (pa.binary(), st.binary(min_size=1, max_size=4)),
    (pa.date32(), TIMES.map(datetime.datetime.date)),
    (pa.time64("us"), st.times()),
    (pa.timestamp("ms"), IN_MILLISECONDS),
    (pa.timestamp("us"), TIMES),
    (pa.timestamp("ms", "Europe/Copenhagen"), IN_MILLISECONDS),
    (pa.duration("ms"), st.integers(0, 10**7).map(lambda count: datetime.timedelta(milliseconds=count))),
    (pa.list_(pa.int64()), st.lists(st.integers(0, 9), min_size=1, max_size=3)),
    (pa.struct({"a": pa.int64()}), st.fixed_dictionaries({"a": st.integers(0, 9)})),
    (pa.null(), st.none()),
]
NAMES = (
    "crop",
    "Owner",
    "Area",
    "PIXELS",
    "label",
    "mean_b1",
    "fid",
    "geom",
    "OGC_FID",
    "a very long name",
    "år",
    "CROP",
)


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=6, unique=True))
    kinds = [draw(st.sampled_from(TYPES)) for _ in names]
    rows = {"min_size": len(BOXES), "max_size": len(BOXES)}
    arrays = [pa.array(draw(st.lists(st.none() | values | values, **rows)), kind) for kind, values in kinds]
    return pa.table(arrays, names)


def save(table, path, shapes=BOXES):
    table = table.append_column("geometry", pa.array(shapely.to_wkb(shapes)))
    if path.endswith(".parquet"):
        column = {"encoding": "WKB", "geometry_types": [], "crs": None}
        geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
        parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path)
    else:
        pyogrio.write_arrow(table, path, geometry_name="geometry", geometry_type="Unknown", crs=UTM["crs"])
    return path


def measure(objects, *outputs):
    done = command("attributes", objects, write("a.tif", IMAGE), outputs[0], *(f"-o{name}" for name in outputs[1:]))
    assert done.exit_code == 0, done.stderr
    return done.stderr


def load(path):
    """The columns as Python values, by name, with the rows in the order of BOXES."""
    if path.endswith(".csv"):
        with open(path, encoding="utf-8", newline="") as stream:
            names, *rows = csv.reader(stream)
        columns = {name: [cell.removeprefix("'") or None for cell in cells] for name, cells in zip(names, zip(*rows))}
    elif path.endswith(".geojson"):
        with open(path, encoding="utf-8") as stream:
            rows = [feature["properties"] for feature in json.load(stream)["features"]]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
    elif path.endswith(".parquet"):
        columns = parquet.read_table(path).drop_columns("geometry").to_pydict()
    else:
        columns = pyogrio.read_arrow(path, read_geometry=False, datetime_as_string=True)[1].to_pydict()
    order = np.argsort(np.array(columns["mean_b1"], float))
    return {name: [values[k] for k in order] for name, values in columns.items()}


def read_as(found, like):
    """A value in the type of the one that was given, where a format holds it as text."""
    if isinstance(like, decimal.Decimal) and found is not None:
        return decimal.Decimal(str(found))
    if not isinstance(found, str) or isinstance(like, str | None):
        return found
    parsers = {
        bool: json.loads,
        bytes: bytes.fromhex,
        list: json.loads,
        dict: json.loads,
        datetime.date: lambda text: datetime.date.fromisoformat(text[:10]),
        datetime.timedelta: lambda text: datetime.timedelta(seconds=float(text[2:-1])),
    }
    return parsers.get(type(like), getattr(type(like), "fromisoformat", type(like)))(found)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Non-conformant content")  # GDAL reads a GeoPackage's times as written, but says so
@settings(max_examples=40)
@given(tables())
def test_any_table_reaches_every_format(table):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        said = measure(save(table, "own.parquet"), *(f"out.{end}" for end in FORMATS))
        kept = parquet.read_schema("out.parquet")
        if "label" in table.column_names and table["label"].to_pylist() == load("out.parquet")["label"]:
            table = table.drop_columns("label")
        assert (
            kept.types[: table.num_columns]
            == parquet.read_table("own.parquet", columns=table.column_names).schema.types
        )
        for old, new in zip(table.column_names, kept.names):
            assert old == new or f"{old} is now {new}" in said
        for end in FORMATS:
            found = load(f"out.{end}")
            assert np.array(found["mean_b1"], float).tolist() == MEANS and list(map(int, found["pixels"])) == [128] * 4
            for name, given_values, (new, values) in zip(kept.names, table.to_pydict().values(), found.items()):
                assert new == name or (end == "shp" and f"renamed {new}" in said)
                assert list(map(read_as, values, given_values)) == given_values, (end, name)


@pytest.mark.parametrize("end", ["gpkg", "fgb", "shp"])
def test_types_and_nulls_survive_within_a_format(here, end):
    table = pa.table(
        {
            "Parcel": [617700169958293503, None, 7, 8],
            "organic": [True, None, False, True],
            "crop": ["wheat", None, "None", "007"],
            "sown": [datetime.date(2023, 4, 1), None, None, datetime.date(1999, 1, 2)],
            "count": pa.array([1, None, 3, 4], pa.int32()),
        }
    )
    assert "Warning" not in measure(save(table, f"own.{end}"), f"out.{end}", "out.csv")
    ours, theirs = (pyogrio.read_arrow(f"{name}.{end}", read_geometry=False)[1] for name in ("out", "own"))
    assert ours.select(theirs.column_names).sort_by("count").equals(theirs.sort_by("count"))
    assert sorted(load("out.csv")["crop"], key=repr) == ["007", "None", "wheat", None]


@pytest.mark.parametrize(("encoding", "text", "is_stated"), [("latin1", "Søby", False), ("cp1251", "поле", True)])
def test_a_shapefiles_text_is_decoded(here, encoding, text, is_stated):
    geopandas.GeoDataFrame({text: [text] * 4}, geometry=BOXES, crs=UTM["crs"]).to_file("own.shp", encoding=encoding)
    if not is_stated:
        (here / "own.cpg").unlink()
    measure("own.shp", "out.gpkg")
    assert load("out.gpkg")[text] == [text] * 4


def test_times_keep_their_own_offsets(here):
    times = ["2023-01-05T10:00:00+01:00", "2023-07-05T10:00:00+02:00", None, "2023-07-05T10:00:00.250Z"]
    measure(save(pa.table({"seen": times}), "own.geojson"), "out.geojson", "out.fgb", "out.parquet")
    assert load("out.geojson")["seen"] == load("out.fgb")["seen"] == times
    assert pyogrio.read_info("out.fgb")["dtypes"][0].startswith("datetime")
    assert load("out.parquet")["seen"] == [time and datetime.datetime.fromisoformat(time) for time in times]


def test_a_clash_in_any_case_moves_the_users_field_aloud(here):
    table = pa.table({"label": list("abcd"), "Area": [0.25, 1.25, 2.25, 3.25], "area_1": [1, 2, 3, 4]})
    assert "label is now label_1, Area is now Area_2" in measure(save(table, "own.gpkg"), "out.gpkg")
    found = load("out.gpkg")
    assert [found[name] for name in ("label_1", "Area_2", "area_1")] == list(table.to_pydict().values())
    assert found["area"] == [512] * 4 and found["label"] == [1, 2, 3, 4]


def test_a_key_that_is_more_than_the_rows_number_is_kept(here):
    measure(save(pa.table({"fid": [5, 9, 11, 40], "crop": list("abcd")}), "own.gpkg"), "out.gpkg", "out.csv")
    with contextlib.closing(sqlite3.connect("out.gpkg")) as database:
        assert database.execute("SELECT fid, crop FROM objects").fetchall() == list(zip([5, 9, 11, 40], "abcd"))
    assert load("out.csv")["fid"] == ["5", "9", "11", "40"]


def test_fields_follow_their_polygons_past_features_that_are_left_out(here):
    shapes = [BOXES[2], shapely.Point(500_001, 5_399_999), None, BOXES[0]]
    measure(save(pa.table({"name": ["third", "point", "none", "first"]}), "own.gpkg", shapes), "out.gpkg")
    assert (load("out.gpkg")["name"], load("out.gpkg")["mean_b1"]) == (["first", "third"], MEANS[::2])


def test_a_heading_is_no_formula_and_a_shapefile_says_what_it_cuts(here):
    said = measure(save(pa.table({"=1+1": ["é" * 200] * 4}), "own.gpkg"), "out.csv", "out.shp")
    assert (here / "out.csv").read_text("utf-8").startswith('"\'=1+1",') and "is cut to 254 bytes" in said


class TestJoiningInPython:
    @pytest.fixture
    def filtered(self, here):
        write("a.tif", IMAGE)
        return geopandas.GeoDataFrame({"right": MEANS}, geometry=BOXES, crs=UTM["crs"]).iloc[[3, 1]]

    def test_the_index_is_kept_on_request(self, filtered):
        filtered.loc[7] = [0, shapely.Point(500_001, 5_399_999)]
        with pytest.warns(gpuseg.GpusegWarning, match="not polygons"):
            joined = filtered.iloc[::-1].join(gpuseg.attributes(filtered, "a.tif", keep_index=True))
        assert joined["mean_b1"].fillna(0).tolist() == joined["right"].tolist()

    def test_otherwise_rows_are_numbered_as_ever_with_a_warning(self, filtered):
        with pytest.warns(gpuseg.GpusegWarning, match="keep_index=True"):
            assert gpuseg.attributes(filtered, "a.tif")["mean_b1"].to_dict() == {0: MEANS[3], 1: MEANS[1]}

    @pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")
    def test_there_is_none_where_it_is_safe_or_meant(self, filtered):
        meant = gpuseg.attributes(filtered, "a.tif", keep_index=False)
        assert meant.equals(gpuseg.attributes(filtered.reset_index(drop=True), "a.tif"))

    def test_an_index_with_repeats_is_refused(self, filtered):
        with pytest.raises(gpuseg.OptionError, match="reset_index"):
            gpuseg.attributes(filtered.set_axis([1, 1]), "a.tif", keep_index=True)


@pytest.mark.parametrize("tiles", [{}, {"tile_size": 16}])
def test_a_raster_with_a_colour_table_is_measured_by_its_classes(here, tiles):
    codes = np.where(IMAGE % 32 < 19, 10, 40).astype(np.uint8)
    with rasterio.open(write("cover.tif", codes), "r+") as file:
        file.write_colormap(1, {10: (0, 100, 0), 40: (240, 150, 255)})
    table = gpuseg.attributes(geopandas.GeoSeries(BOXES), "cover.tif", stats=["majority"], **tiles)
    assert table["majority_b1"].tolist() == [10, 10, 40, 40]


@pytest.mark.parametrize("flags", [[], ["--tile-size", 16]])
def test_ids_past_63_bits_keep_their_values(here, flags):
    ids = np.array([1, 2**63 + 5, 2**63 + 6, 2**64 - 2], np.uint64)
    labels = ids[IMAGE % 32 // 8]
    assert gpuseg.attributes(labels)["label"].tolist() == ids.tolist()
    outputs = "out.gpkg", "-o", "out.parquet", "-o", "out.csv"
    assert command("attributes", write("ids.tif", labels), write("a.tif", IMAGE), *outputs, *flags).exit_code == 0
    for end in "gpkg", "parquet", "csv":
        assert list(map(int, load(f"out.{end}")["label"])) == ids.tolist()
    classified = gpuseg.classify("ids.tif", "a.tif", samples=labels, trees=3)
    assert classified.to_geodataframe()["source_id"].tolist() == list(map(int, classified.classes)) == ids.tolist()

"""Every sample is used, under the name that it was given, or a message says why not."""

import csv
import io
import warnings

import geopandas
import numpy as np
import pandas
import pyogrio
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from gpuseg.io.vectors import coordinates
from gpuseg.objects.samples import read_samples
from tests.helpers import UTM, command, synthetic, write

TRUTH = synthetic(128)
SPOTS = [(500_011 + 20 * k, 5_399_989 - 18 * k) for k in range(12)]
pytestmark = pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")


def warns(words):
    return pytest.warns(gpuseg.GpusegWarning, match=words)


def points(names=("a", "b")):
    return geopandas.GeoDataFrame(
        {"class": [names[k % len(names)] for k in range(12)]}, geometry=shapely.points(SPOTS), crs=UTM["crs"]
    )


def as_csv(path, names, encoding="utf-8", notes=None):
    rows = [f"{x},{y},{names[k % len(names)]},{(notes or {}).get(k, 'ok')}\n" for k, (x, y) in enumerate(SPOTS)]
    path.write_bytes("".join(["x,y,class,note\n", *rows]).encode(encoding))
    return path


def counts(samples, **options):
    found = read_samples(samples, TRUTH.grid, **options)
    return {str(name): len(np.unique(found.group[found.kind == k])) for k, name in enumerate(found.names)}


def test_each_part_of_a_feature_is_a_sample():
    squares = points().set_geometry(points().buffer(4))
    nested = points().dissolve("class").geometry.map(lambda parts: shapely.GeometryCollection([parts]))
    for samples in (
        points().dissolve("class").reset_index(),
        squares.dissolve("class").reset_index(),
        nested.reset_index(),
    ):
        assert counts(samples) == {"a": 6, "b": 6}


@pytest.mark.parametrize("end", ["sqlite", "tab", "gml", "geojsonl", "gdb", "shp.zip", "xlsx", "ods", "wkt.csv"])
def test_any_format_that_gdal_reads(here, end):
    table = pandas.DataFrame({"class": points()["class"], "X": points().geometry.x, "Y": points().geometry.y})
    if end == "wkt.csv":
        points().set_geometry(points().buffer(4)).to_csv(f"s.{end}", index=False)
    else:
        driver = {"gdb": "OpenFileGDB", "tab": "MapInfo File", "shp.zip": "ESRI Shapefile"}.get(end)
        pyogrio.write_dataframe(table if end in ("xlsx", "ods") else points(), f"s.{end}", driver=driver)
    assert counts(f"s.{end}") == {"a": 6, "b": 6}


def test_all_folders_and_layers(here):
    marks = [
        f"<Placemark><name>{name}</name><Point><coordinates>{p.x},{p.y}</coordinates></Point></Placemark>"
        for name, p in points().to_crs(4326).to_numpy()
    ]
    folders = "".join(f"<Folder><name>f{k}</name>{''.join(marks[k::3])}</Folder>" for k in range(3))
    (here / "s.kml").write_text(f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>')
    assert counts("s.kml", class_column="name") == {"a": 6, "b": 6}
    points()[:4].to_file("s.gpkg", layer="spring")
    points()[4:].to_crs(4326).rename(columns=str.upper).set_geometry("GEOMETRY").to_file("s.gpkg", layer="autumn")
    assert counts("s.gpkg") == {"a": 6, "b": 6} and counts("s.gpkg|layername=spring") == {"a": 2, "b": 2}
    points().geometry.to_file("s.gpkg", layer="roads")
    gpuseg.classify(TRUTH.objects, write("a.tif", TRUTH.values), samples=points(), trees=3).save(
        "s.gpkg", overwrite=True
    )
    with warns(r"left out: roads \(12 features\), objects"):
        assert counts("s.gpkg") == {"a": 6, "b": 6}


def test_samples_that_are_left_out_are_counted():
    samples = points(("a", "b", "a", None))
    samples.loc[0, "geometry"], samples.loc[1, ["class", "geometry"]] = None, ("c", shapely.Point(0, 0))
    with warns("5 of 12 samples.*2 off the image and 3 without a value.*the class c"):
        assert counts(samples) == {"a": 5, "b": 2}
    with warns("4 of 12 samples lie on nodata"):
        found = read_samples(points(), TRUTH.grid)
        found.on(found.pixel % 128 < 80)
    with warns("different classes overlap"):
        counts(points().set_geometry(points().buffer(20)))


@pytest.mark.parametrize(
    ("given", "expected"),
    [([21, 2, 10, 1], ["1", "2", "10", "21"]), ([21.0, 2.0, 10.0], ["2", "10", "21"]),
     (["10", "-5", "2.50", "007", "NA", "None"], ["-5", "2.50", "007", "10", "NA", "None"]),
     (["for\u00eat", "fore\u0302t", "eau"], ["eau", "for\u00eat"])],
)  # fmt: skip
def test_numbers_sort_as_numbers_and_text_stays_as_typed(here, given, expected):
    assert list(counts(points(given))) == expected
    if isinstance(given[0], str):
        assert list(counts(as_csv(here / "s.csv", given))) == expected


def test_names_reach_the_outputs(here):
    import rasterio

    with rasterio.open(write("a.tif", TRUTH.values[:2]), "r+") as dataset:
        dataset.descriptions = "красный", "近红外"
    names, cells = ["-5", "+1e-3", "-wet", "-1+A1"], 1 + np.arange(128 * 128).reshape(128, 128) // 512
    gpuseg.classify(cells, "a.tif", samples=points(names), trees=9).save("o.csv", "o.shp")
    assert set(pandas.read_csv("o.csv", dtype=str)["class"]) == {"-5", "+1e-3", "-wet", "'-1+A1"}
    assert {"mean_b1", "max_b2"} <= set(geopandas.read_file("o.shp")) and "mean_красный" in pandas.read_csv("o.csv")


def test_names_that_look_alike_are_pointed_out():
    with warns("'Forest' / 'forest' / 'forest.' / '\uff46orest'; spell"):
        assert len(counts(points(["Forest", "forest", "forest.", "\uff46orest", "forests"]))) == 5


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["лес", "вода"]), ("cp1251", ["Пашня", "Город", "застройка"]),
     ("gbk", ["森林", "水体"]), ("cp949", ["산림", "수역", "농경지"]), ("shift_jis", ["ゴルフ場", "草地"]),
     ("gbk", ["林地", "水体", "耕地", "建筑"]), ("shift_jis", ["森林", "水域"]),
     ("shift_jis", ["水田", "市街地", "畑"]),
     ("cp1252", ["forêt", "rivière", "bâti"]), ("cp1252", ["maíz", "caña"]), ("cp1250", ["łąka", "zboże"])],
)  # fmt: skip
def test_a_code_page_is_detected_or_stated(here, encoding, names):
    with warns(f"{names[0]}.*--samples-encoding"):
        assert set(counts(as_csv(here / "s.csv", names, encoding))) == set(names)
    assert set(counts("s.csv", encoding=encoding)) == set(names)


def test_the_command_takes_the_encoding(here):
    start = (
        "classify",
        write("a.tif", TRUTH.values),
        "o.csv",
        "--samples",
        as_csv(here / "s.csv", ["лес", "вода"], "koi8_r"),
    )
    assert "лес" in command(*start, "--samples-encoding", "koi8-r").stdout
    for encoding, words in ("klingon", "give an encoding"), ("utf-8", "not utf-8"):
        assert words in command(*start, "--overwrite", "--samples-encoding", encoding).stderr


def test_a_stray_quote(here):
    for notes in {3: '"big tree'}, {3: '"big tree', 8: '"old tree'}, {3: '"' + "long " * 40_000}:
        with pytest.raises(gpuseg.InputError, match=r"line 5 .* quote"):
            counts(as_csv(here / "s.csv", "ab", notes=notes))
    with warns("line 5 .* 5 lines that look like samples"):
        counts(as_csv(here / "s.csv", "ab", notes={3: '"big tree', 8: 'pipe of 5"'}))
    assert counts(as_csv(here / "s.csv", "ab", notes={3: '"two\nlines"', 5: '5" pipe', 7: '"a" b'})) == {"a": 6, "b": 6}


CELLS = st.text(
    st.sampled_from(",;\t| :\"'\\\n\r#=aé森1.") | st.characters(codec="utf-8", exclude_characters="\0\x1a\ufeff\u200b"),
    max_size=8,
)
NUMBERS = st.floats(-1e7, 1e7) | st.integers(-(10**7), 10**7)


@pytest.mark.long
@settings(max_examples=300)
@given(
    rows=st.lists(
        st.fixed_dictionaries({"x": NUMBERS, "y": NUMBERS, "class": CELLS, "note": CELLS}), min_size=1, max_size=5
    ),
    columns=st.permutations(["x", "y", "class", "note"]),
    dialect=st.sampled_from(csv.list_dialects()),
    changes=st.fixed_dictionaries(
        {},
        optional={
            "delimiter": st.sampled_from(",;\t|: "),
            "quoting": st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC]),
        },
    )
    | st.just({"quotechar": "'", "quoting": csv.QUOTE_ALL}),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_any_table_that_the_csv_module_writes_reads_back_whole(tmp_path, rows, columns, dialect, changes, encoding):
    writer = csv.DictWriter(text := io.StringIO(newline=""), columns, dialect=dialect, **changes)
    if writer.writer.dialect.lineterminator == "\n" and writer.writer.dialect.quoting == csv.QUOTE_MINIMAL:
        rows = [row | {key: row[key].replace("\r", "") for key in ("class", "note")} for row in rows]  # left unquoted
    writer.writeheader()
    writer.writerows(rows)
    (tmp_path / "s.csv").write_bytes(text.getvalue().encode(encoding))
    with warnings.catch_warnings(action="ignore"):  # a cell may happen to look like rows
        found = coordinates.points_of(coordinates.read_table(tmp_path / "s.csv"), "class", "s.csv")
    assert found.classes == [row["class"].strip() for row in rows]
    assert shapely.get_coordinates(found.readings[0]).tolist() == [[row["x"], row["y"]] for row in rows]


@pytest.mark.parametrize("changes", [{"quoting": csv.QUOTE_NONE, "escapechar": "\\"}, {"quotechar": "'"}])
def test_rarer_ways_to_protect_a_delimiter(tmp_path, changes):
    with (tmp_path / "s.csv").open("w", newline="") as stream:
        csv.writer(stream, **changes).writerows([["x", "y", "class"], [*SPOTS[0], "oak, old"], [*SPOTS[1], "ash"]])
    assert counts(tmp_path / "s.csv") == {"ash": 1, "oak, old": 1}


PIECES = [
    b"x,y,class\n",
    b"lon;lat;class\r",
    b"wkt,class\n",
    b"500011,5399989,a\n",
    b"500051,5399949,b\n",
    b"1e999",
    b"POINT (1 1e999)",
    b"\xff\xfe",
    *(bytes([k]) for k in b"\"',;\n\0\\#"),
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES) | st.binary(max_size=6), max_size=10).map(b"".join) | st.binary())
def test_any_bytes_give_samples_or_one_line(tmp_path, data):
    for start in b"", b"".join(PIECES[:1] + PIECES[3:5]):
        (tmp_path / "s.csv").write_bytes(start + data)
        try:
            with warnings.catch_warnings(action="ignore"):
                assert len(counts(tmp_path / "s.csv")) >= 2
        except gpuseg.InputError as error:
            assert len(str(error).splitlines()) == 1

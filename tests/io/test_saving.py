"""A save replaces what it was asked to, and nothing else."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
import warnings

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from rasterio.vrt import WarpedVRT

import gpuseg
from tests.helpers import UTM, assert_one_line_error, command, read, write
from tests.io.saves import VALUES, layers, posix, snapshot, users_layer


class TestGeoPackages:
    def test_only_our_own_layers_are_replaced(self, result):
        write("project.gpkg", (VALUES[:3] // 20).astype("u1"), driver="GPKG", raster_table="ortho")
        picture = read("project.gpkg")
        gpuseg.hierarchy("scene.tif").save("project.gpkg", n_segments=[9, 5, 2], overwrite=True)
        users_layer("project.gpkg", layer="parcels")
        edited = geopandas.read_file("project.gpkg", layer="level_1")
        edited.to_file("project.gpkg", layer="edited", layer_metadata={"GPUSEG_FORMAT": "1"})
        with contextlib.closing(sqlite3.connect("project.gpkg")) as database:
            database.executescript("CREATE TABLE notes (text); INSERT INTO notes VALUES ('mine')")
        for _ in range(2):
            result.save("project.gpkg", overwrite=True)
        assert layers("project.gpkg") == ["edited", "notes", "objects", "parcels"]
        assert [len(geopandas.read_file("project.gpkg", layer=n)) for n in ("objects", "parcels", "edited")] == [
            7,
            4,
            9,
        ]
        assert (read("project.gpkg") == picture).all()
        with contextlib.closing(sqlite3.connect("project.gpkg")) as database:
            assert database.execute("SELECT * FROM notes").fetchall() == [("mine",)]
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            assert not database.execute("PRAGMA foreign_key_check").fetchall()
            assert "level_" not in "".join(line for line in database.iterdump() if "tile_data" not in line).replace(
                "zoom_level", ""
            )

    def test_a_users_layer_of_our_name_or_a_damaged_file_is_refused(self, result, here):
        users_layer("named.gpkg", layer="Objects")
        users_layer("cut.gpkg")
        os.truncate("cut.gpkg", 6000)
        before = snapshot(here)
        assert_one_line_error(
            command("segment", "scene.tif", "named.gpkg", "--overwrite"), "'Objects'", "did not write"
        )
        assert_one_line_error(command("segment", "scene.tif", "cut.gpkg", "--overwrite"), "damaged")
        assert snapshot(here) == before

    @posix
    def test_one_that_is_open_is_refused_and_edits_in_its_journal_are_kept(self, result):
        users_layer("project.gpkg", layer="parcels")
        program = (
            "import sqlite3, sys; d = sqlite3.connect('project.gpkg'); "
            "d.executescript('PRAGMA journal_mode=WAL; CREATE TABLE notes (text)'); print(flush=True); sys.stdin.read()"
        )
        with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as editor:
            editor.stdout.readline()
            with pytest.raises(gpuseg.OutputError, match="in use by another program"):
                result.save("project.gpkg", overwrite=True)
            editor.kill()
        assert os.path.getsize("project.gpkg-wal")
        result.save("project.gpkg", overwrite=True)
        assert not os.path.exists("project.gpkg-wal") and layers("project.gpkg") == ["notes", "objects", "parcels"]

    @pytest.mark.parametrize("name", ["rtree_plots", "gpkg_plots", "rtree_objects_geom_node2"])
    def test_a_table_named_like_the_formats_own_is_kept(self, result, name):
        result.save("project.gpkg")
        with contextlib.closing(sqlite3.connect("project.gpkg")) as database:
            database.executescript(f"CREATE TABLE {name} (text); INSERT INTO {name} VALUES ('mine')")
        result.save("project.gpkg", overwrite=True)
        with contextlib.closing(sqlite3.connect("project.gpkg")) as database:
            assert database.execute(f"SELECT * FROM {name}").fetchall() == [("mine",)]

    @pytest.mark.parametrize("mode", ["WAL", "DELETE"])
    def test_one_that_this_process_has_open_is_refused(self, result, mode):
        users_layer("project.gpkg", layer="parcels")
        with contextlib.closing(sqlite3.connect("project.gpkg")) as mine:
            mine.executescript(f"PRAGMA journal_mode = {mode}; CREATE TABLE notes (text)")
            with pytest.raises(gpuseg.OutputError, match="in use by"):
                result.save("project.gpkg", overwrite=True)
            mine.executescript("INSERT INTO notes VALUES ('after')")
        result.save("project.gpkg", overwrite=True)
        assert pyogrio.read_dataframe("project.gpkg", "notes")["text"].tolist() == ["after"]

    def test_so_is_one_that_is_idle_in_another(self, result):
        users_layer("project.gpkg", layer="parcels")
        program = "import sqlite3, sys; d = sqlite3.connect('project.gpkg'); print(flush=True); sys.stdin.read()"
        with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as editor:
            editor.stdout.readline()
            with pytest.raises(gpuseg.OutputError, match="in use by another program"):
                result.save("project.gpkg", overwrite=True)


class TestInputs:
    @pytest.mark.parametrize(
        "reach",
        [
            lambda: "v2.vrt",
            lambda: "vrt://scene.tif?bands=1,2",
            lambda: "GTIFF_DIR:1:scene.tif",
            lambda: "/vsisubfile/0,scene.tif",
            lambda: WarpedVRT(rasterio.open("v2.vrt")),
            lambda: rioxarray.open_rasterio("scene.tif")[:2, 5:],
            lambda: rioxarray.open_rasterio("scene.tif", band_as_variable=True),
            lambda: list(rioxarray.open_rasterio("v1.vrt")),
            lambda: np.memmap("scene.tif", "u1", "r", shape=(20, 20)),
        ],
    )
    def test_an_input_is_not_replaced_however_it_was_reached(self, result, here, reach):
        rasterio.shutil.copy("scene.tif", "v1.vrt", driver="VRT")
        (here / "v2.vrt").write_text((here / "v1.vrt").read_text().replace("scene.tif", "v1.vrt"))
        found = gpuseg.segment(reach())
        os.chdir(here.parent)
        with pytest.raises(gpuseg.OutputError, match="is an input"):
            found.save(here / "scene.tif", overwrite=True)

    def test_nor_are_masks_objects_and_samples(self, result, here):
        result.save("ids.tif")
        rasterio.shutil.copy("ids.tif", "ids.vrt", driver="VRT")
        users_layer("samples.fgb")
        (here / "samples.vrt").write_text(
            '<OGRVRTDataSource><OGRVRTLayer name="samples"><SrcDataSource relativeToVRT="1">samples.fgb'
            "</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
        )
        classified = gpuseg.classify("ids.vrt", "scene.tif", samples="samples.vrt", trees=3)
        masked = gpuseg.segment(VALUES, mask=rioxarray.open_rasterio("ids.tif"))
        for found, name in (classified, "ids.tif"), (classified, "samples.fgb"), (masked, "ids.tif"):
            with pytest.raises(gpuseg.OutputError, match="is an input"):
                found.save(name, overwrite=True)

    @pytest.mark.parametrize("flags", [["-o", "o.gpkg", "--overwrite"], ["--overwrite"], []])
    def test_the_last_band_is_not_taken_for_the_output(self, here, flags):
        bands = [write(here / f"b{k}.tif", band) for k, band in enumerate(VALUES)]
        before = snapshot(here)
        assert_one_line_error(command("segment", *bands, *flags), "b3.tif", "looks like an input")
        assert snapshot(here) == before
        write("theirs.tif", np.ones((48, 48), "u4"))
        for more in [], ["-o", "o.gpkg"]:  # first another tool's labels, and then our own
            assert command("segment", *bands, "theirs.tif", "--overwrite", *more).exit_code == 0


@pytest.mark.long
@posix
@pytest.mark.parametrize("name", ["new!fields", "a!b/fields;1", "s3:fields?x=1#y", "~fields %20é", "a.zip!fields"])
def test_a_name_is_only_a_name(result, here, name):
    (here / "a!b").mkdir()
    for end in "shp", "geojson", "fgb", "gpkg":
        users_layer(f"fields.{end}")
    before, ends = snapshot(here), ("shp", "geojson", "fgb", "gpkg", "parquet", "tif")
    result.save(*(f"{name}.{end}" for end in (*ends, "csv", "png")))
    assert before.items() <= snapshot(here).items()
    for end in ends:
        assert gpuseg.evaluate(result, reference=f"{name}.{end}")["best_iou"] == 1
        assert gpuseg.segment("scene.tif", mask=f"{name}.{end}").labels.all()
    assert len(gpuseg.classify(result, samples=f"{name}.shp", class_column="label", trees=3).classes) == 7
    assert gpuseg.segment(shutil.copy("scene.tif", f"{name}2.tif"), n_segments=7).crs == UTM["crs"]


@posix
def test_links_and_permissions_survive(result, here):
    (here / "store").mkdir()
    result.save("store/real.gpkg", "store/real.shp", "own.tif")
    links = [f"link.{end}" for end in ("gpkg", "shp", "shx", "dbf", "prj")]
    for link in links:
        os.symlink(f"store/real.{link[5:]}", link)
    modes = {"store/real.gpkg": 0o600, "store/real.dbf": 0o640, "own.tif": 0o664}
    for name, mode in modes.items():
        os.chmod(name, mode)
    gpuseg.segment("scene.tif", n_segments=3).save("link.gpkg", "link.shp", "own.tif", overwrite=True)
    assert all(map(os.path.islink, links)) and {name: os.stat(name).st_mode & 0o777 for name in modes} == modes
    assert [len(geopandas.read_file(name)) for name in ("store/real.gpkg", "store/real.shp", "link.shp")] == [3] * 3


def test_stale_sidecars_go_and_other_files_stay(result, here):
    users_layer("k.shp")
    for path in here.glob("k.*"):
        path.rename(path.name.upper())
    result.save("o.tif")
    stale, kept = ["o.tif.vat.dbf", "o.tif.OVR", "o.tfw", "K.QIX", "K.qpj"], ["o.qml", "o.wld", "o.tif.bak", "K2.DBF"]
    for name in stale + kept:
        (here / name).write_text("old")
    result.save("o.tif", "K.SHP", overwrite=True)
    written = ["K.SHP", "K.SHX", "K.DBF", "K.PRJ", "K.CPG", "K.SHP.xml", "o.tif", "scene.tif"]
    assert sorted(os.listdir()) == sorted(kept + written) and len(geopandas.read_file("K.SHP")) == 7


@pytest.mark.parametrize("tiles", [{}, {"tile_size": 16}])
def test_the_callers_warning_filters_are_left_alone(here, tiles):
    def work():
        gpuseg.segment(write("a.tif", VALUES, crs=None, transform=None), **tiles).save(
            "o.tif", "o.gpkg", overwrite=True
        )
        gpuseg.attributes("o.gpkg", "a.tif", **tiles)

    work()  # libraries add filters of their own when they are imported
    with warnings.catch_warnings():
        warnings.resetwarnings()
        warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
        before = list(warnings.filters)
        work()
        assert warnings.filters == before


class TestWhatAFormatHolds:
    @pytest.mark.parametrize(
        "crs",
        ["EPSG:32633", "+proj=utm +zone=33 +datum=WGS84", "+proj=utm +zone=33 +ellps=GRS80", "ESRI:54009",
         "+proj=utm +zone=33 +ellps=intl +towgs84=-87,-98,-121", "+proj=tmerc +lon_0=180 +x_0=500040 +datum=WGS84"],
    )  # fmt: skip
    def test_geojson_lies_where_the_image_does(self, here, crs):
        result = gpuseg.segment(write(here / "a.tif", VALUES, crs=crs), n_segments=3)
        result.save("a.geojson")
        found = geopandas.read_file("a.geojson")
        assert np.ptp(found.total_bounds[::2]) < 100
        assert found.to_crs(result.crs).total_bounds == pytest.approx(result.to_geodataframe().total_bounds, abs=0.05)

    @pytest.mark.parametrize(
        ("name", "bands", "crs", "words"),
        [("o.geojson", 1, 'LOCAL_CS["site",UNIT["metre",1]]', "write .gpkg"),
         ("o.geojson", 1, "+proj=eqc +R=3396190", "write .gpkg"),
         ("o.shp", 1, "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229", "write .gpkg"),
         ("o.gpkg", 500, UTM["crs"], "2,009 fields")],
    )  # fmt: skip
    def test_what_it_cannot_is_refused_before_the_work(self, here, monkeypatch, name, bands, crs, words):
        monkeypatch.setattr("gpuseg.running.one_piece.load", None)
        assert_one_line_error(command("segment", write(here / "a.tif", np.ones((bands, 4, 4)), crs=crs), name), words)

    def test_geojson_of_an_image_with_no_crs_comes_with_a_warning(self, here):
        with pytest.warns(gpuseg.GpusegWarning, match="no CRS"):
            gpuseg.segment(VALUES).save("a.geojson")

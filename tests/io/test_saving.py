"""A save replaces what it was asked to, whole or not at all, and nothing else."""

import contextlib
import errno
import itertools
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import warnings
from pathlib import Path, PurePosixPath, PureWindowsPath

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import shapely
from rasterio.vrt import WarpedVRT

import gpuseg
from gpuseg.io import geopackage, replacing
from tests.helpers import UTM, assert_one_line_error, command, read, synthetic, write

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX files and signals")
VALUES = synthetic(128).values[:, :48, :48]
OUTPUTS = "out.tif", "out.gpkg", "out.shp", "sub/out.csv"


@pytest.fixture
def result(here):
    return gpuseg.segment(write(here / "scene.tif", VALUES), n_segments=7)


def users_layer(path, **more):
    boxes = [shapely.box(500_000 + 20 * k, 5_399_950, 500_015 + 20 * k, 5_399_990) for k in range(4)]
    geopandas.GeoDataFrame({"class": list("abab")}, geometry=boxes, crs=UTM["crs"]).to_file(path, **more)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def layers(path):
    return sorted(pyogrio.list_layers(path)[:, 0])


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


class TestFailures:
    STEPS = "replace", "rename", "link", "unlink", "fsync", "chmod", "chown", "mkdir"

    @pytest.fixture
    def before(self, result, here):
        (here / "sub").mkdir()
        users_layer("out.gpkg", layer="parcels")
        gpuseg.segment("scene.tif", n_segments=3).save(*OUTPUTS, overwrite=True)
        (here / "out.tif.aux.xml").write_text("<PAMDataset/>")
        os.chmod("out.tif", 0o600)
        return snapshot(here)

    def failing(self, monkeypatch, is_due, fail):
        calls = itertools.count()

        def instead(real):
            def call(*args, **kwargs):
                if is_due(next(calls)):
                    fail()
                return real(*args, **kwargs)

            return call

        for module, name in [
            *((os, name) for name in self.STEPS if hasattr(os, name)),
            (shutil, "copyfile"),
            (pyogrio, "write_arrow"),
        ]:
            monkeypatch.setattr(module, name, instead(getattr(module, name)))
        return calls

    def refuse(self):
        raise PermissionError(errno.EACCES, "Permission denied")

    @pytest.mark.parametrize("kind", ["once", "from then on", "ctrl-c"])
    def test_a_failure_at_any_step_leaves_the_old_files(self, result, before, here, monkeypatch, kind):
        previous, failures = signal.signal(signal.SIGINT, signal.default_int_handler), 0
        for step in itertools.count():
            with monkeypatch.context() as patch:
                fail = (lambda: signal.raise_signal(signal.SIGINT)) if kind == "ctrl-c" else self.refuse
                calls = self.failing(patch, step.__le__ if kind == "from then on" else step.__eq__, fail)
                try:
                    result.save(*OUTPUTS, "new.png", overwrite=True)
                except (gpuseg.OutputError, KeyboardInterrupt) as error:
                    assert kind == "ctrl-c" or "Permission denied" in str(error)
            if next(calls) <= step:
                break
            if kind == "from then on":  # nothing could be moved back, so the next save there does that first
                with pytest.raises(gpuseg.OutputError, match="exists"):
                    result.save("sub/out.csv")
                with pytest.raises(gpuseg.OutputError, match="exists"):
                    result.save("out.tif")
            for scratch in (
                list(here.rglob(".gpuseg-*")) if kind == "from then on" or (here / "new.png").exists() else ()
            ):
                shutil.rmtree(scratch)
            if (here / "new.png").exists():  # the step was not needed, or came after the last rename
                assert read("out.tif").max() == len(geopandas.read_file("out.shp")) == 7
                for path in set(snapshot(here)) - set(before):
                    path.unlink()
                for path, data in before.items():
                    data and path.write_bytes(data)
            else:
                failures += 1
                assert snapshot(here) == before, step
        signal.signal(signal.SIGINT, previous)
        assert failures > 40 and read("out.tif").max() == 7

    @posix
    def test_a_kill_among_the_renames_is_undone_by_the_next_run(self, result, before, here):
        program = """
import gpuseg, os
real = os.replace
os.replace = lambda old, new: os._exit(9) if str(new).endswith("out.shx") else real(old, new)
gpuseg.segment("scene.tif").save("out.tif", "out.shp", overwrite=True)
"""
        assert subprocess.run([sys.executable, "-c", program]).returncode == 9 and not os.path.exists("out.shp")
        with pytest.raises(gpuseg.OutputError, match="exists"):
            result.save("out.shp")
        assert snapshot(here) == before

    def test_the_file_in_use_is_named(self, result, before, monkeypatch):
        def replace(old, new, real=os.replace):
            if str(old).endswith("out.dbf"):
                raise PermissionError(errno.EACCES, "Access is denied", str(old), None, str(new))
            real(old, new)

        monkeypatch.setattr(os, "replace", replace)
        assert_one_line_error(
            command("segment", "scene.tif", "out.shp", "--overwrite"), "out.dbf (", "in use or protected"
        )


class TestANameIsNotEnoughToBeDeleted:
    @pytest.mark.parametrize("name", ["part-0.parquet", "part-0000000000007.parquet"])
    def test_another_tools_part(self, result, here, name):
        result.save("out.parts")
        geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)]).to_parquet(f"out.parts/{name}")
        before = snapshot(here)
        with pytest.raises(gpuseg.OutputError, match=f"move {name} away"):
            result.save("out.parts", overwrite=True)
        assert snapshot(here) == before

    def test_files_that_are_only_named_like_sidecars(self, result, here):
        names = "o.csv-journal", "o.csv.aux", "o.tif.msk", "o.gpkg.aux.xml", "o.ind", "o.tab", "o.tiff", "o.tfw"
        for name in names:
            (here / name).write_text("mine")
        (here / "o.tif.aux.xml").write_text("<PAMDataset/>")
        (here / f".gpuseg-{replacing.socket.gethostname()}-4999999-my-notes").mkdir()
        result.save("o.csv", "o.tif", "o.gpkg", "o.shp")
        assert all((here / name).read_text() == "mine" for name in names) and len(list(here.glob(".gpuseg-*"))) == 1
        assert not (here / "o.tif.aux.xml").exists()

    def test_one_in_the_place_of_a_maps_legend(self, result, here):
        classified = gpuseg.classify(result, samples=1 + result.labels % 2, trees=2)
        (here / "o.tif.aux.xml").write_text("mine")
        with pytest.raises(gpuseg.OutputError, match=r"aux\.xml exists"):
            classified.save("o.tif")
        (here / "o.tif.aux.xml").write_text("<PAMDataset/>")
        classified.save("o.tif")
        assert "Category" in (here / "o.tif.aux.xml").read_text()

    def test_the_prj_of_a_grid(self, result):
        write("dem.asc", VALUES[0], driver="AAIGrid")
        with pytest.raises(gpuseg.OutputError, match=r"belongs to dem\.asc"):
            result.save("dem.shp", overwrite=True)


@posix
class TestAfterAKill:
    """The save is of a/out.tif and b/out.shp, and dies when the first is new and the second half moved."""

    PROGRAM = """
import gpuseg, os
real = os.replace
os.replace = lambda old, new: os._exit(9) if str(new).endswith("out.shx") else real(old, new)
gpuseg.segment("scene.tif").save("project/a/out.tif", "project/b/out.shp", overwrite=True)
"""

    @pytest.fixture
    def before(self, result, here):
        for name in "ab":
            (here / "project" / name).mkdir(parents=True)
        result.save("project/a/out.tif", "project/b/out.shp")
        files = self.files(here / "project")
        assert subprocess.run([sys.executable, "-c", self.PROGRAM]).returncode == 9
        return files

    def files(self, folder):
        return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    @pytest.mark.parametrize(
        ("old", "new", "swept"),
        [("project", "moved", ["moved/a", "moved/b"]), ("project", "moved", ["moved/b", "moved/a"]),
         ("project/a", "project/c", ["project/b", "project/c"]), ("project/a", "project/c", ["project/c", "project/b"]),
         ("project/b", "project/c", ["project/a", "project/c", "project/a"])],
    )  # fmt: skip
    def test_the_old_files_come_back_wherever_their_folder_has_gone(self, before, here, old, new, swept):
        os.rename(old, new)
        for folder in swept:
            replacing.sweep(here / folder)
        assert self.files(here / new.partition("/")[0]) == before

    def test_also_on_another_machine_and_system_once_the_run_must_be_dead(self, before, here, monkeypatch):
        for journal in here.rglob("undo-1.json"):
            as_windows = journal.read_text().replace(str(here), "Z:").replace("/", "\\\\")
            assert PureWindowsPath(next(iter(json.loads(as_windows)))).drive == "Z:"
            journal.write_text(as_windows)
        monkeypatch.setattr(replacing.socket, "gethostname", lambda: "elsewhere")
        replacing.sweep(here / "project/b")
        assert not os.path.exists("project/b/out.shp")
        monkeypatch.setattr(replacing, "_LONGEST_SAVE", -1)
        replacing.sweep(here / "project/b")
        replacing.sweep(here / "project/a")
        assert self.files(here / "project") == before

    def test_an_old_file_whose_name_is_taken_is_kept_beside_it(self, before, here):
        (here / "project/a/out.tif").write_text("another tool's")
        with pytest.warns(gpuseg.GpusegWarning, match="the old one is kept as"):
            replacing.sweep(here / "project/a")
        assert (here / "project/a/out.tif").read_text() == "another tool's"
        assert [path.read_bytes() for path in here.glob("project/a/out.tif.recovered-*")] == [before["out.tif"]]


class TestTwoSavesAtOnce:
    @pytest.mark.parametrize("has_links", [True, False])
    @pytest.mark.parametrize("name", ["o.tif", "o.shp", "o.parts"])
    def test_a_name_that_is_taken_after_the_last_check_is_not_won_again(
        self, result, here, monkeypatch, name, has_links
    ):
        def rival_first(outputs, real=replacing.replace_all):
            (here / name).write_text("the rival's")
            real(outputs)

        def no_links(*_):
            raise OSError(errno.EPERM, "Operation not permitted")

        monkeypatch.setattr(replacing, "replace_all", rival_first)
        if not has_links:
            monkeypatch.setattr(os, "link", no_links)
        with pytest.raises(gpuseg.OutputError, match=f"{name} exists"):
            result.save("first.csv", name)
        assert sorted(os.listdir()) == [name, "scene.tif"] and (here / name).read_text() == "the rival's"

    @posix
    def test_one_waits_for_the_others_renames(self, result, here):
        saving = threading.Thread(target=result.save, args=["o.csv"])
        with replacing.locked([here]):
            saving.start()
            saving.join(2)
            assert saving.is_alive() and not os.path.exists("o.csv")
        saving.join()
        assert os.path.exists("o.csv")


class TestOnWindows:
    @pytest.mark.parametrize(
        ("path", "uri"),
        [(PureWindowsPath(r"\\server\share\my maps\a#1.gpkg"), "file:////server/share/my%20maps/a%231.gpkg"),
         (PureWindowsPath(r"\\?\UNC\server\share\a.gpkg"), "file:////server/share/a.gpkg"),
         (PureWindowsPath(r"C:\kort\å.gpkg"), "file:///C:/kort/%C3%A5.gpkg"),
         (PureWindowsPath(r"\\?\C:\a.gpkg"), "file:///C:/a.gpkg"),
         (PurePosixPath("/maps/a?.gpkg"), "file:///maps/a%3F.gpkg")],
    )  # fmt: skip
    def test_sqlite_gets_a_uri_with_no_host(self, path, uri):
        assert geopackage.sqlite_uri(path) == uri

    @posix
    def test_sqlite_opens_the_form_of_a_share(self, result, here):
        result.save("o.gpkg")
        uri = geopackage.sqlite_uri(PureWindowsPath(f"/{here}/o.gpkg"))
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as database:
            assert uri.startswith("file:////") and database.execute("SELECT count(*) FROM objects").fetchone() == (7,)

    @pytest.mark.parametrize("names", [["o.tif"], ["o.csv", "o.tif"]])
    def test_a_file_that_is_open_elsewhere_is_said_to_be_unchanged(self, result, here, monkeypatch, names):
        def replace(old, new, real=os.replace):
            if "o.tif" in (Path(old).name, Path(new).name):
                raise PermissionError(errno.EACCES, "Access is denied", str(old), None, str(new))
            real(old, new)

        gpuseg.segment("scene.tif", n_segments=3).save(*names)
        before = snapshot(here)
        monkeypatch.setattr(os, "replace", replace)
        with pytest.raises(gpuseg.OutputError, match=r"in use.*No file changed"):
            result.save(*names, overwrite=True)
        assert snapshot(here) == before

    def test_no_folder_is_made_with_the_mode_that_means_an_owner_only_access_list(self, result, monkeypatch):
        modes = []
        monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777, real=os.mkdir: modes.append(mode) or real(path, mode))
        result.save("o.tif", "o.parts")
        assert modes and 0o700 not in modes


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
        monkeypatch.setattr("gpuseg.running.job.Job.load", None)
        assert_one_line_error(command("segment", write(here / "a.tif", np.ones((bands, 4, 4)), crs=crs), name), words)

    def test_geojson_of_an_image_with_no_crs_comes_with_a_warning(self, here):
        with pytest.warns(gpuseg.GpusegWarning, match="no CRS"):
            gpuseg.segment(VALUES).save("a.geojson")

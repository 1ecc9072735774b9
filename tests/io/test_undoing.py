"""A save that fails, is killed or meets another leaves every file whole."""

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
from pathlib import Path, PurePosixPath, PureWindowsPath

import geopandas
import pyogrio
import pytest
import shapely

import gpuseg
from gpuseg.io.writing import geopackage, replacing
from tests.helpers import assert_one_line_error, command, read, write
from tests.io.saves import OUTPUTS, VALUES, posix, snapshot, users_layer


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

    @pytest.mark.long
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

    @pytest.mark.long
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

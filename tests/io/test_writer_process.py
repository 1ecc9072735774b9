"""The command's vector files are written by a process of its own."""

import geopandas
import psutil
import pytest

import gpuseg
from gpuseg.api.results import save_layers
from gpuseg.io.writing import writer_process
from gpuseg.objects.collection import Detail
from tests.helpers import synthetic, write


@pytest.fixture
def result(here):
    return gpuseg.segment(write("a.tif", synthetic(128).values), tile_size=48)


def writers():
    return [child for child in psutil.Process().children() if "writer_process" in " ".join(child.cmdline())]


def save(result, writer, *names):
    save_layers({"objects": result}, names, False, Detail(), gdal_writer=writer)


def test_it_writes_what_this_process_would_and_then_ends(result):
    ends = "gpkg", "fgb", "geojson", "shp"
    result.save(*(f"here.{end}" for end in ends))
    with writer_process.started() as writer:
        save(result, writer, *(f"there.{end}" for end in ends))
        assert len(writers()) == 1
    assert not writers()
    for end in ends:
        assert geopandas.read_file(f"there.{end}").equals(geopandas.read_file(f"here.{end}"))


def test_its_death_is_one_error_and_leaves_no_file(result, here):
    with writer_process.started() as writer, pytest.raises(gpuseg.OutputError, match=r"ended with.*No file changed"):
        writers()[0].kill()
        save(result, writer, "o.gpkg")
    assert [path.name for path in here.iterdir()] == ["a.tif"]


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs Linux's limits")
def test_so_is_a_full_disk(result, here):
    with writer_process.started() as writer, pytest.raises(gpuseg.OutputError, match=r"cannot write o\.gpkg"):
        writers()[0].rlimit(psutil.RLIMIT_FSIZE, (20_000, 20_000))
        save(result, writer, "o.gpkg")
    assert [path.name for path in here.iterdir()] == ["a.tif"]


def test_an_error_in_the_tiles_stops_it(result, here):
    changed = synthetic(128).values.copy()
    changed[:, -1, -1] += 1
    write("a.tif", changed)
    with writer_process.started() as writer:
        with pytest.raises(gpuseg.InputError, match="has changed"):
            save(result, writer, "o.gpkg")
        assert not writers() and [path.name for path in here.iterdir()] == ["a.tif"]

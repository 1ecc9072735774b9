import contextlib
import io
import json
import os
import shutil
import sqlite3
import subprocess
import sys

import geopandas
import numpy as np
import pandas
import pyogrio
import pytest
import rasterio
from PIL import Image

import gpuseg
from gpuseg.io.writing import geopackage
from gpuseg.io.writing.write_vector import short_names
from tests.helpers import UTM, assert_one_line_error, command, synthetic, write

VECTORS = "gpkg", "parquet", "fgb", "geojson", "shp"
EVERY = (*VECTORS, "tif", "csv", "png")


@pytest.fixture
def result(here):
    with rasterio.open(write(here / "scene.tif", synthetic(128).values), "r+") as dataset:
        dataset.descriptions = "=cmd|' /C calc'!A0", 'a","b\n', "rouge foncé", "x'); DROP TABLE t"
    return gpuseg.segment("scene.tif", "multiresolution", scale=15)


def load(path):
    return geopandas.read_parquet(path) if path.endswith("parquet") else geopandas.read_file(path)


@pytest.mark.parametrize("end", VECTORS)
def test_a_vector_file_holds_the_geodataframe(result, end):
    result.save(f"out.{end}")
    found, expected = load(f"out.{end}").sort_values("label", ignore_index=True), result.to_geodataframe()
    assert found.crs == UTM["crs"] and found.geom_equals(expected).all()
    assert list(found)[:-1] == (short_names if end == "shp" else list)(list(expected)[:-1])
    np.testing.assert_allclose(found.iloc[:, :-1].to_numpy(float), expected.iloc[:, :-1].to_numpy(float), atol=1e-9)


def test_band_names_become_plain_field_names(result):
    result.save("out.csv")
    means = [name for name in pandas.read_csv("out.csv") if name.startswith("mean")]
    assert means == ["mean_cmd_c_calc_a0", "mean_a_b", "mean_rouge_foncé", "mean_x_drop_table_t"]


def test_shapefile_names_are_short_and_unique():
    names = short_names(["label", "mean_blue", "mean_red_edge_1", "mean_red_edge_2", "mean_red_edge_3", "max_é"])
    assert names == ["label", "mean_blue", "m_red_edge", "m_red_ed_2", "m_red_ed_3", "max__"]


def test_outputs_say_how_they_were_made(result, here):
    import pyarrow.parquet

    result.save(*(f"out.{end}" for end in EVERY))
    with rasterio.open("out.tif") as dataset:
        assert (dataset.dtypes, dataset.nodata, dataset.profile["tiled"], dataset.profile["compress"]) == (
            ("uint32",),
            0,
            True,
            "deflate",
        )
        tags = dataset.tags()
    assert (tags["GPUSEG_METHOD"], tags["GPUSEG_VERSION"], tags["GPUSEG_FORMAT"]) == (
        "multiresolution",
        gpuseg.__version__,
        "1",
    )
    assert json.loads(tags["GPUSEG_OPTIONS"]) == {"scale": 15, "shape": 0.1, "compactness": 0.5, "normalize": "robust"}
    assert pyogrio.read_info("out.gpkg")["layer_metadata"].items() <= tags.items()
    assert pyarrow.parquet.read_schema("out.parquet").metadata[b"GPUSEG_METHOD"] == b"multiresolution"
    assert all(
        b"GPUSEG_OPTIONS" in (here / name).read_bytes() for name in ("out.fgb", "out.geojson", "out.shp.xml", "out.png")
    )


@pytest.mark.skipif(not shutil.which("ogrinfo"), reason="needs GDAL's command-line tools")
@pytest.mark.parametrize("end", ["tif", "gpkg", "fgb", "geojson", "shp"])
def test_gdals_own_tools_see_the_right_crs_and_extent(result, end):
    result.save(f"out.{end}")
    tool = ["gdalinfo"] if end == "tif" else ["ogrinfo", "-so", "-al"]
    done = subprocess.run([*tool, f"out.{end}"], capture_output=True, text=True, check=True)
    assert done.stderr == "" and all(
        word in done.stdout for word in ("32631", "500000.0", "500256.0", "5399744.0", "5400000.0")
    )


def test_geojson_falls_back_to_degrees_for_a_crs_with_no_code(here):
    gpuseg.segment(
        write(here / "a.tif", np.eye(4), crs="+proj=laea +lat_0=10 +lon_0=20 +x_0=500000 +y_0=5400000")
    ).save("a.geojson")
    assert load("a.geojson").crs == "EPSG:4326" and load("a.geojson").total_bounds == pytest.approx(
        [20, 10, 20, 10], abs=1e-3
    )


@pytest.mark.parametrize("bands", [1, 2, 3, 4, 200])
def test_a_result_shows_itself(bands):
    values = synthetic(128).values[np.arange(bands) * min(bands, 4) // bands]
    picture = np.asarray(Image.open(io.BytesIO(gpuseg.segment(values, channel_axis=0)._repr_png_())))
    assert picture.shape == (1152, 1152, 3) and picture.std() > 40
    assert (np.median(np.ptp(picture, axis=2)) == 0) == (bands < 3)


def test_an_output_is_replaced_only_on_request_and_never_the_input(result, here):
    result.save("out.tif", "out.shp")
    (here / "out.tif.aux.xml").write_text("stale statistics")
    with pytest.raises(gpuseg.OutputError, match="overwrite"):
        result.save("new.gpkg", "out.tif")
    result.save("out.tif", "out.shp", overwrite=True)
    assert not (here / "new.gpkg").exists() and not (here / "out.tif.aux.xml").exists()
    os.symlink("scene.tif", "link.tif")
    os.link("scene.tif", "twin.tif")
    for name in "scene.tif", "link.tif", "twin.tif":
        with pytest.raises(gpuseg.OutputError, match="is an input"):
            result.save(name, overwrite=True)
    assert_one_line_error(command("segment", "scene.tif", "out.shp", "--mask", "out.shp", "--overwrite"), "is an input")


@pytest.mark.skipif(not os.path.isdir("/proc"), reason="needs a folder that even root cannot write in")
def test_an_unwritable_folder_fails_before_the_work(result, monkeypatch):
    monkeypatch.setattr("gpuseg.running.one_piece.load", None)
    assert_one_line_error(command("segment", "scene.tif", "/proc/out.tif"), "cannot write in /proc")


def snapshot(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.mark.long
def test_a_full_disk_leaves_earlier_outputs_as_they_were(result, here):
    """A file size limit fails writes as a full disk does, at any point up to the last byte."""
    pytest.importorskip("resource")
    result.save(*(f"out.{end}" for end in EVERY))
    before = snapshot(here)
    program = f"""
import gpuseg, os, resource
result = gpuseg.segment("scene.tif", "multiresolution", scale=15)
result.to_geodataframe()
for name in {[f"out.{end}" for end in EVERY]}:
    for limit in 500, os.path.getsize(name) // 2, os.path.getsize(name) - 2:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
        try:
            result.save(name, overwrite=True)
            print(name, limit)
        except gpuseg.OutputError:
            pass
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert snapshot(here) == before


def test_a_run_killed_while_writing_leaves_earlier_outputs_and_the_next_run_tidies_up(result, here):
    result.save("out.tif", "out.gpkg")
    before = snapshot(here)
    program = """
import gpuseg, gpuseg.io.writing.geopackage, os
gpuseg.io.writing.geopackage.holds_indexed = lambda *args: os._exit(9)
gpuseg.segment("scene.tif", n_segments=3).save("out.tif", "out.gpkg", overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 9
    assert {name: data for name, data in snapshot(here).items() if not name.startswith(".")} == before
    result.save("out.tif", overwrite=True)
    assert snapshot(here).keys() == before.keys()


def test_a_geopackage_that_lacks_a_feature_or_its_index_entry_is_noticed(result, here):
    result.save("out.gpkg")
    assert geopackage.holds_indexed(here / "out.gpkg", "objects", result.n_segments)
    assert not geopackage.holds_indexed(here / "out.gpkg", "objects", result.n_segments + 1)
    with contextlib.closing(sqlite3.connect("out.gpkg")) as database, database:
        database.execute("DELETE FROM rtree_objects_geom WHERE id = 1")
    assert not geopackage.holds_indexed(here / "out.gpkg", "objects", result.n_segments)

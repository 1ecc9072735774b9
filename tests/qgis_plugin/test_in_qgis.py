import ast
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from rasterio.features import shapes

import gpuseg
from gpuseg.backend.cache import cache_dir
from gpuseg.cli import cli, definitions
from tests.helpers import UTM, command, read, synthetic, write

SCENE = "-a scène; $(x).tif"
PREFIX = os.environ.get("GPUSEG_TEST_QGIS")  # a conda environment with another QGIS, in place of Debian's
QGIS = f"{PREFIX}/bin/qgis_process" if PREFIX else shutil.which("qgis_process.bin")
PYTHON = f"{PREFIX or '/usr'}/bin/python3"  # which has QGIS's bindings
in_qgis = pytest.mark.skipif(not QGIS, reason="needs Debian's qgis and python3-qgis")
pytestmark = pytest.mark.xdist_group("qgis")


class Desk:
    """A user's folder, with a profile of its own that has the plug-in."""

    def __init__(self, folder):
        self.folder, self.plugins = folder, folder / "home/.local/share/QGIS/QGIS3/profiles/default/python/plugins"
        assert command("qgis-plugin", folder / "gpuseg.zip").exit_code == 0
        shutil.unpack_archive(folder / "gpuseg.zip", self.plugins)
        self.scene = write(folder / SCENE, synthetic(128).values)

    def run(self, *words):
        env = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "PYTHON"))}
        env |= {"HOME": str(self.folder / "home"), "QT_QPA_PLATFORM": "offscreen", "PATH": "/usr/bin:/bin"}
        env["GPUSEG_CACHE_DIR"] = str(cache_dir())
        if PREFIX:
            env |= {"QGIS_PREFIX_PATH": PREFIX, "PYTHONPATH": f"{PREFIX}/share/qgis/python"}
            env |= {"PROJ_DATA": f"{PREFIX}/share/proj", "GDAL_DATA": f"{PREFIX}/share/gdal"}
        return subprocess.run(words, cwd=self.folder, env=env, capture_output=True, text=True, timeout=600)


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    return Desk(tmp_path_factory.mktemp("qgis"))


@pytest.fixture(scope="module")
def seen(desk):
    folder, ids = desk.folder, synthetic(128).objects
    traced = [(shapely.geometry.shape(s), int(n)) for s, n in shapes(ids.astype(np.int32), transform=UTM["transform"])]
    truth = geopandas.GeoDataFrame(traced, columns=["geometry", "number"], crs=UTM["crs"])
    truth.assign(kind=np.where(truth["number"] % 2, "water", "<b>forêt")).to_file(folder / "truth.gpkg")
    line, area = shapely.LineString([(500_100, 5_400_009), (500_100, 5_399_700)]), shapely.box(5e5, 5_399_800, 6e5, 6e6)
    for name, shape in ("line", line), ("mask", area.intersection(truth.union_all())):
        geopandas.GeoSeries([shape], crs=UTM["crs"]).to_file(folder / f"{name}.gpkg")
    (folder / "poison").mkdir()
    (folder / "poison/numpy.py").write_text("raise ImportError('the numpy of QGIS')")
    (folder / "other").write_text(f"#!{sys.executable}\nimport sys; sys.exit('I am something else')")
    (folder / "other").chmod(0o755)
    done = desk.run(PYTHON, Path(__file__).with_name("steps.py"), desk.plugins, SCENE)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "seen.json").read_text())


@pytest.mark.long
@in_qgis
class TestInQgis:
    def test_qgis_process_enables_and_runs_it(self, desk):
        assert "gpuseg" in desk.run(QGIS, "plugins", "enable", "gpuseg_qgis").stdout
        values = f"INPUT={SCENE}", "METHOD=edge-guided", "DENOISE=true", "MIN_SIZE=9", "SCALE=20", "OUTPUT=plain.gpkg"
        done = desk.run(QGIS, "--json", "run", "gpuseg:segment", "--", *values, "OUTPUT_RASTER=plain.tif")
        expected = gpuseg.segment(desk.scene, "edge-guided", denoise=True, min_size=9, scale=20)
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["results"]["OBJECTS"] == expected.n_segments
        assert (read(desk.folder / "plain.tif")[0] == expected.labels).all()

    def test_guides_come_from_scratch_layers_and_selections(self, desk, seen):
        truth, guides = geopandas.read_file(desk.folder / "truth.gpkg"), ("line.gpkg", "mask.gpkg")
        boundaries, mask = (desk.folder / name for name in guides)
        expected = gpuseg.segment(
            desk.scene, examples=truth[truth["number"] % 3 == 0], boundaries=boundaries, mask=mask
        )
        assert (read(desk.folder / "guided.tif")[0] == expected.labels).all()
        assert (seen["guided"]["OBJECTS"], seen["guided"]["SCALE"]) == (expected.n_segments, expected.chosen["scale"])

    def test_it_shows_progress_and_warnings(self, seen):
        shares = seen["guided"]["shares"]
        assert len(shares) > 5 and shares == sorted(shares) and shares[-1] == 100
        assert "Merging" in seen["guided"]["stages"] and "examples" in seen["guided"]["warnings"][0]

    def test_results_load_styled(self, seen):
        outlines = {"renderer": "singleSymbol", "crs": "EPSG:32631", "opacity": 0}
        assert seen["levels"]["layers"] == [outlines | {"features": 40}, outlines | {"features": 9}]
        assert {layer["renderer"] for layer in seen["guided"]["layers"]} == {"singleSymbol", "paletted"}
        styles = {layer["renderer"]: layer["classes"] for layer in seen["classify"]["layers"]}
        assert styles["categorizedSymbol"]["water"] == "#3377cc" and styles["paletted"] == [
            [1, "<b>forêt"],
            [2, "water"],
        ]

    def test_an_extent_and_a_methods_option_arrive(self, desk, seen):
        tree = gpuseg.hierarchy(desk.scene, "multiresolution", shape=0.4, window=(10, 20, 100, 80))
        found = geopandas.read_file(desk.folder / "levels.gpkg", layer="level_2")
        assert found.geom_equals(tree.cut(n_segments=9).to_geodataframe()).all()

    def test_extract(self, desk, seen):
        expected = gpuseg.extract(desk.scene, examples=desk.folder / "truth.gpkg")
        found = geopandas.read_file(desk.folder / "finds.gpkg")
        assert found.geom_equals_exact(expected.to_geodataframe(outline="square"), 1e-6).all()
        assert seen["extract"]["FOUND_WHEN_LEFT_OUT"] == expected.report["found_when_left_out"]
        assert seen["extract"]["OBJECTS"] == len(found) and (desk.folder / "finder.npz").exists()

    def test_the_options_for_delivered_imagery_arrive(self, desk, seen):
        options = {"to_crs": 32632, "mask": desk.scene, "mask_band": 2, "mask_bits": 15, "value_scale": 0.5}
        expected = gpuseg.attributes(desk.folder / "truth.gpkg", desk.scene, coverage="exact", **options)
        found = geopandas.read_file(desk.folder / "warped.gpkg")
        assert found.crs == "EPSG:32632" and list(found["x_mean_b1"]) == pytest.approx(list(expected["mean_b1"]))

    def test_attributes_classify_and_evaluate(self, desk, seen):
        table, scene = geopandas.read_file(desk.folder / "a.gpkg"), synthetic(128)
        assert set(table["number"]) == {1, 2, 3, 4}
        whole = table.drop_duplicates("number", keep=False)
        assert list(whole["median_b1"]) == [np.median(scene.values[0][scene.objects == n]) for n in whole["number"]]
        assert 0 < seen["classify"]["OVERALL_ACCURACY"] <= 1 and (desk.folder / "model.npz").exists()
        assert "&lt;b&gt;forêt" in (desk.folder / "accuracy.html").read_text("utf-8")
        expected = gpuseg.evaluate(desk.folder / "guided.gpkg", desk.scene, desk.folder / "truth.gpkg")
        assert seen["evaluate"]["BEST_IOU"] == pytest.approx(expected["best_iou"])
        assert f"{expected['rand']:.4g}" in (desk.folder / "report.html").read_text()

    def test_errors_are_one_line_with_a_remedy(self, desk, seen):
        assert seen["mistake"]["error"] == "bands is [9], but the image has 4; give numbers from 1 to 4"
        assert "none is selected" in seen["no selection"]["error"]
        assert "not found at moved" in seen["absent"]["error"] and "Settings >" in seen["absent"]["error"]
        assert "I am something else" in seen["other"]["error"] and not list(desk.folder.glob("mistake*"))

    def test_cancelling_leaves_no_file_and_no_process(self, desk, seen):
        assert "Tiles" in seen["cancelled"]["stages"] and not seen["cancelled"]["layers"] and not seen["children"]
        assert not [*desk.folder.glob("*cancelled*"), *desk.folder.glob("tiles/*/*"), *desk.folder.glob(".gpuseg*")]

    def test_on_windows_cancelling_asks_for_the_whole_tree_of_processes(self, seen):
        assert seen["taskkill"] == ["/F", "/T", "/PID", str(seen["launcher"])]

    def test_it_tells_qgis_4_its_raster_format(self, seen):
        assert seen["raster formats"] == [["GTiff", "tif"]]

    def test_it_unloads_and_has_loaded_nothing_of_gpuseg(self, seen):
        assert seen["unloaded"] and not seen["modules"]


def test_the_zip_has_one_folder_and_imports_only_qgis_and_the_standard_library(desk):
    with zipfile.ZipFile(desk.folder / "gpuseg.zip") as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {"gpuseg_qgis"}
        metadata = archive.read("gpuseg_qgis/metadata.txt").decode().splitlines()
        assert {f"version={gpuseg.__version__}", "supportsQt6=True"} <= set(metadata)
        trees = [ast.parse(archive.read(name), feature_version=(3, 7)) for name in archive.namelist() if ".py" in name]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
    assert {name.split(".")[0] for name in names} - sys.stdlib_module_names == {"qgis", "processing"}


@pytest.mark.parametrize("algorithm", definitions.algorithms(), ids=lambda algorithm: algorithm["name"])
def test_a_dialog_has_each_option_of_its_command(algorithm):
    flags = {option["flag"] for option in algorithm["options"]}
    parameters = [p for p in cli.get_command(None, algorithm["name"]).params if p.param_type_name == "option"]
    missing = {p.name for p in parameters if not flags & {*p.opts, *p.secondary_opts}}
    assert missing <= definitions.SET_BY_QGIS | {"more"} and len(missing) < 9
    switches = {name for p in parameters if p.is_flag for name in (*p.opts, *p.secondary_opts)}
    assert {option["flag"] for option in algorithm["options"] if option["kind"] == "boolean"} == switches & flags

"""Every step after segmenting gives, in tiles and on a cluster, what it gives in one piece."""

import os
import subprocess
import sys
from itertools import pairwise

import geopandas
import numpy as np
import pandas
import psutil
import pytest
import shapely
from distributed import Client
from hypothesis import given, settings

import gpuseg
from gpuseg import progress
from gpuseg.running.tiling import passes
from gpuseg.running.tiling.runners import local_cluster
from tests.helpers import UTM, assert_partition, command, images, read, synthetic, write

TRUTH = synthetic()
SAMPLES = np.where(np.add(*np.indices((256, 256)) % 7) == 0, TRUTH.classes[TRUTH.objects - 1] + 1, 0).astype(np.uint8)


def assert_same_features(found, expected):
    found, expected = (table.sort_values("label", ignore_index=True) for table in (found, expected))
    pandas.testing.assert_frame_equal(*(t.drop(columns="geometry") for t in (found, expected)), rtol=1e-7, atol=1e-6)
    assert found.geom_equals(expected).all()


def flat(result):
    return pandas.json_normalize(result).drop(columns="line.ends", errors="ignore").astype(float)


class TestWhetherToTile:
    def test_follows_from_the_header(self, monkeypatch):
        monkeypatch.setattr(passes, "ONE_PIECE", 1 << 22)
        monkeypatch.setattr(passes, "TILE_SIZE", 128)
        assert gpuseg.segment(TRUTH.values).chosen["tile size"] == 128
        assert "tile size" not in gpuseg.segment(TRUTH.values[:, :64, :64]).chosen

    def test_and_never_from_free_memory(self, monkeypatch):
        monkeypatch.setattr("gpuseg.backend.memory.free_host_bytes", lambda: 50 << 20)
        with pytest.raises(gpuseg.TooLargeError, match="--tile-size"):
            gpuseg.segment(np.tile(TRUTH.values, (1, 5, 5)), device="cpu")


@settings(max_examples=10)
@given(images(most=50))
def test_texture_and_measures(image):
    values, valid = image
    result = gpuseg.segment(values, "multiresolution", mask=valid, tile_size=16, scale=20)
    expected = gpuseg.attributes(result.labels, values, mask=valid, texture=True)
    np.testing.assert_allclose(result.to_geodataframe(texture=True)[list(expected)], expected, rtol=1e-6, atol=1e-6)
    reference = np.add(*np.indices(valid.shape) // 7) + 1
    whole = gpuseg.evaluate(result.labels, values, reference, mask=valid)
    pandas.testing.assert_frame_equal(flat(gpuseg.evaluate(result, reference=reference)), flat(whole), atol=1e-6)


def test_evaluating_files_and_polygons(here):
    gpuseg.segment(write("a.tif", TRUTH.values)).save("o.tif", "o.gpkg")
    write("truth.tif", TRUTH.objects * (TRUTH.objects % 3 > 0))
    for objects, reference in ("o.tif", "truth.tif"), ("truth.tif", "o.gpkg"):
        whole, parts = (gpuseg.evaluate(objects, "a.tif", reference, tile_size=size) for size in (None, 70))
        assert whole["line"]["ends"] == parts["line"]["ends"]
        pandas.testing.assert_frame_equal(flat(parts), flat(whole), rtol=1e-7)


@pytest.mark.parametrize("labels", [TRUTH.objects, TRUTH.objects % 4], ids=["connected", "scattered"])
def test_classifying(labels):
    whole, parts = (
        gpuseg.classify(labels, TRUTH.values, samples=SAMPLES, trees=20, tile_size=size, **UTM) for size in (None, 70)
    )
    assert whole.report == parts.report
    assert_same_features(parts.to_geodataframe(), whole.to_geodataframe())


def test_simplified_polygons_still_fill_the_scene():
    result = gpuseg.segment(TRUTH.values, tile_size=70)
    plain, smooth = (np.asarray(result.to_geodataframe(simplify=amount).geometry) for amount in (0, 1.5))
    assert shapely.is_valid(smooth).all() and shapely.coverage_is_valid(smooth)
    assert shapely.area(smooth).sum() == pytest.approx(256**2) == shapely.union_all(smooth).area
    whole = gpuseg.segment(TRUTH.values).to_geodataframe(simplify=1.5).count_coordinates().sum()
    assert shapely.get_num_coordinates(smooth).sum() == pytest.approx(whole, rel=0.1)
    assert shapely.hausdorff_distance(plain, smooth).max() < 6


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "multiresolution", "edge-guided"])
@pytest.mark.parametrize("by", ["scales", "n_segments"])
def test_nested_levels(method, by):
    scales = {"auto": (150, 1000, 5000), "multiresolution": (20, 40, 90), "edge-guided": (10, 25, 60)}[method]
    which = {by: scales if by == "scales" else (90, 30, 7), "min_size": 5}
    whole, parts = (gpuseg.hierarchy(TRUTH.values, method, tile_size=size).cuts(**which) for size in (None, 64))
    counts = [[level.n_segments for level in levels] for levels in (parts, whole)]
    assert counts[0] == pytest.approx(counts[1], **{"rel": 0.25, "abs": 3} if by == "scales" else {})
    for level, above in pairwise(parts):
        assert_partition(above.labels)
        assert (level.to_geodataframe()["parent"].to_numpy()[level.labels - 1] == above.labels).all()


@pytest.mark.parametrize("tile_size", [None, 128])
def test_the_veto_holds_at_coarser_levels_and_absorbed_objects_do_not_halt_merging(tile_size):
    fine, coarse = gpuseg.hierarchy(TRUTH.values, "edge-guided", tile_size=tile_size).cuts(scales=(10, 60), min_size=30)
    alone = gpuseg.segment(TRUTH.values, "edge-guided", scale=60, min_size=30)
    assert coarse.n_segments == pytest.approx(alone.n_segments, rel=0.05) and fine.n_segments > 2 * coarse.n_segments


@pytest.mark.parametrize("flags", [[], ["--tile-size", 100]])
def test_a_folder_of_parts_holds_what_one_file_does(here, flags):
    write("a.tif", TRUTH.values)
    for more in ["--scale", 300], ["--overwrite", "--texture", "--simplify"]:
        assert command("segment", "a.tif", "o.parts", "-o", "o.parquet", *flags, *more).exit_code == 0
    assert len(os.listdir("o.parts")) == (9 if flags else 1)
    assert_same_features(geopandas.read_parquet("o.parts"), geopandas.read_parquet("o.parquet"))
    assert gpuseg.evaluate("o.parts", "a.tif") == pytest.approx(gpuseg.evaluate("o.parquet", "a.tif"))
    assert "input" in command("segment", "a.tif", "o.parts", "--mask", "o.parts", "--overwrite").stderr
    (here / "o.parts" / "notes.txt").write_text("mine")
    assert (
        command("segment", "a.tif", "o.parts", "--overwrite").exit_code != 0 and (here / "o.parts/notes.txt").exists()
    )


@pytest.mark.long
class TestInterruptions:
    ARGS = (
        "classify",
        "a.tif",
        "o.tif",
        "--samples",
        "s.tif",
        "--trees",
        "20",
        "--tile-size",
        "64",
        "--work-dir",
        "work",
    )

    @pytest.fixture
    def expected(self, here):
        write("a.tif", TRUTH.values), write("s.tif", SAMPLES)
        assert command(*self.ARGS, "-o", "o.parquet").exit_code == 0
        os.replace("o.tif", "expected.tif")
        return read("expected.tif")

    def test_a_worker_is_killed(self, expected, here):
        class Killer(progress.Listener):
            def stage(self, name, fraction):
                if name == "measuring" and fraction > 0.2 and victims:
                    psutil.Process(victims.pop()).kill()

        with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
            victims = list(client.run(os.getpid).values())[:1]
            with progress.listening(Killer()):
                objects = gpuseg.segment("a.tif", tile_size=64, client=client)
                gpuseg.classify(objects, samples="s.tif", trees=20).save("o.tif", "o.parts")
        assert not victims and (read("o.tif") == expected).all()
        assert_same_features(geopandas.read_parquet("o.parts"), geopandas.read_parquet("o.parquet"))

    def test_the_command_is_killed_and_run_again(self, expected):
        program = f"""
import os, gpuseg.cli
gpuseg.cli.console._Bar.stage = lambda _, name, done: name == "measuring" and done > 0.4 and os._exit(9)
gpuseg.cli.cli({list(self.ARGS)})
"""
        assert subprocess.run([sys.executable, "-c", program]).returncode == 9 and not os.path.exists("o.tif")
        assert command(*self.ARGS).exit_code == 0 and (read("o.tif") == expected).all()

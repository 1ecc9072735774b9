import gc
import os
import signal
import subprocess
import sys

import geopandas
import numpy as np
import psutil
import pytest
import shapely
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from gpuseg import progress
from gpuseg.io.grid import Grid
from gpuseg.running.tiling import Tiling, driver, first_graphs, seams
from gpuseg.running.tiling.passes import layout_of
from gpuseg.running.tiling.runners import local_cluster, runner
from tests.helpers import assert_one_line_error, assert_partition, command, images, read, real, synthetic, write
from tests.methods.test_edge_guided import edge_inside_each_object
from tests.reference.heap import squared_error

METHODS = ["auto", "multiresolution", "csvd", "watershed-lambda", "edge-guided"]
every_method = pytest.mark.parametrize("method", METHODS)
VALUES = synthetic(384).values


def tiled(image, method="auto", **options):
    return gpuseg.segment(image, method, **{"tile_size": 128, "device": "cpu"} | options)


@pytest.mark.long
@every_method
@settings(max_examples=15)
@given(image=images(most=65), size=st.sampled_from([16, 32]), min_size=st.sampled_from([1, 7]))
def test_tiled_labels_are_a_partition_at_any_thread_count(method, image, size, min_size):
    values, valid = image
    one, two = (tiled(values, method, mask=valid, tile_size=size, min_size=min_size, threads=n).labels for n in (1, 2))
    assert_partition(one, valid)
    assert (one == two).all()
    small = (np.bincount(one.ravel())[one] < min_size) & valid
    for a, b, flags in (one[1:], one[:-1], small[1:] | small[:-1]), (one.T[1:], one.T[:-1], small.T[1:] | small.T[:-1]):
        assert not (flags & (a != b) & (a > 0) & (b > 0)).any()


def on_borders(result):
    return sum((turned[127:-1:128] != turned[128::128]).sum() for turned in (result.labels, result.labels.T))


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=[pytest.mark.slow] * (m in ("csvd", "edge-guided"))) for m in METHODS]
)
def test_tile_borders_leave_no_trace_in_made_scenes(method):
    """In one such scene the count scatters by a fifth, since it has few objects."""
    images = [synthetic(512, seed).values for seed in range(5)]
    wholes, parts = [gpuseg.segment(image, method) for image in images], [tiled(image, method) for image in images]
    assert sum(map(on_borders, parts)) < 1.1 * sum(map(on_borders, wholes))
    assert [part.chosen["scale"] for part in parts] == [whole.chosen["scale"] for whole in wholes]


@pytest.mark.long
@pytest.mark.parametrize("method", [m if m == "auto" else pytest.param(m, marks=pytest.mark.slow) for m in METHODS])
def test_tile_borders_leave_no_trace_in_a_real_scene(method):
    values = read(real("reference/austin_buildings_inria/image.tif"))
    whole, parts = gpuseg.segment(values, method), tiled(values, method)
    assert 0.9 * on_borders(whole) < on_borders(parts) < 1.1 * on_borders(whole)
    assert parts.n_segments == pytest.approx(whole.n_segments, rel=0.03)
    error = squared_error(values, whole.labels)
    assert squared_error(values, parts.labels) == pytest.approx(error, rel=0.02)
    assert parts.chosen["scale"] == whole.chosen["scale"]


@pytest.mark.long
@every_method
@pytest.mark.parametrize("seed", range(3))
def test_a_disc_a_stripe_and_a_lake_across_tiles_are_one_object_each(method, seed):
    y, x = np.indices((320, 321))
    shapes = np.hypot(y - 64, x - 64) < 30, (y > 120) & (y < 136), np.hypot(y - 235, (x - 160) / 1.5) < 70
    image = np.select(shapes, [250, 170, 0], 90) + np.random.default_rng(seed).normal(0, 0.5, y.shape)
    options = {"scale": 30_000} if method == "watershed-lambda" else {}
    labels = tiled(image, method, tile_size=64, **options).labels
    # The watershed floods a filtered gradient, whose ridges are some pixels wide. So its outlines lie up to two pixels
    # off on average, in one piece as well, which is a fifth of the stripe. The other methods must be exact.
    reach = 2 if method == "watershed-lambda" else 0
    for shape in shapes:
        found = labels == np.bincount(labels[shape]).argmax()
        outline = np.count_nonzero(np.diff(shape, axis=0)) + np.count_nonzero(np.diff(shape, axis=1))
        assert found[shape].mean() > 0.97
        assert np.count_nonzero(found & ~shape) <= reach * outline


def test_the_veto_holds_across_tiles():
    image = np.random.default_rng(0).integers(0, 4, (6, 6)).repeat(16, 0).repeat(16, 1) * 50  # edges on the borders
    result = tiled(image, "edge-guided", tile_size=16, epsilon=2, high_quantile=0)
    assert edge_inside_each_object(image[None], image >= 0, result.labels, high_quantile=0).max() <= 2
    assert result.n_segments > 15 and result.to_geodataframe()["scale"].min() >= 5


@every_method
def test_a_count_is_exact(method):
    labels = tiled(VALUES, method, n_segments=123, min_size=15).labels
    assert_partition(labels)
    assert labels.max() == 123 and np.bincount(labels.ravel())[1:].min() >= 15


def test_empty_tiles_dead_bands_a_sliver_of_a_tile_and_a_tiny_image():
    values = np.concatenate([VALUES[:, :257, :129], np.full((1, 257, 129), np.nan)])
    values[0, :128, :128] = np.nan
    with pytest.warns(gpuseg.GpusegWarning, match="wholly nodata: 5"):
        assert_partition(tiled(values).labels, ~np.isnan(values[0]))
    assert tiled(np.ones((1, 1))).labels.tolist() == [[1]]
    with pytest.warns(gpuseg.GpusegWarning, match="every pixel"):
        assert len(tiled(np.full((200, 200), np.nan)).to_geodataframe()) == 0


def test_a_scene_too_large_for_a_sample_is_steered_by_patches_of_all_of_it(monkeypatch):
    values = synthetic(768).values.copy()
    values[:, :384] = values[:, :384] // 8  # any one tile would give very different statistics
    valid = np.add(*np.indices((768, 768))) > 200
    unsampled = gpuseg.segment(values, "watershed-lambda", mask=valid)
    monkeypatch.setattr("gpuseg.running.sampling.SAMPLE_PIXELS", 767**2)
    whole, parts = gpuseg.segment(values, "watershed-lambda", mask=valid), tiled(values, "watershed-lambda", mask=valid)
    assert parts.chosen["scale"] == whole.chosen["scale"] != unsampled.chosen["scale"]
    assert parts.n_segments == pytest.approx(unsampled.n_segments, rel=0.1)


@settings(max_examples=20)
@given(images(most=50))
def test_streamed_polygons_and_attributes_are_those_of_the_whole_objects(image):
    values, valid = image
    result = tiled(values, "multiresolution", mask=valid, tile_size=16, scale=20)
    table, expected = result.to_geodataframe(), gpuseg.attributes(result.labels, values)
    np.testing.assert_allclose(table[list(expected)].to_numpy(float), expected.to_numpy(float), rtol=1e-7, atol=1e-6)
    polygons = np.asarray(table.geometry)
    assert (table.geom_type == "Polygon").all() and table.is_valid.all() and shapely.coverage_is_valid(polygons)
    assert (table.geometry.area == table.pixels).all() and (table.geometry.length == table.perimeter).all()
    assert shapely.coverage_is_valid(np.asarray(result.to_geodataframe(simplify=2).geometry))


def test_the_command_writes_by_tiles_and_leaves_nothing_behind(here):
    write(here / "a.tif", VALUES)
    flags = "--tile-size", 100, "--work-dir", "work", "-o", "o.gpkg", "--preview", "o.png"
    assert command("segment", "a.tif", "o.tif", *flags).exit_code == 0
    result = tiled("a.tif", tile_size=100)
    assert result._objects._loaded is None and (read("o.tif")[0] == result.labels).all()
    assert (
        geopandas.read_file("o.gpkg")
        .sort_values("label", ignore_index=True)
        .geom_equals(result.to_geodataframe())
        .all()
    )
    gc.collect()
    assert not os.listdir("work")


def test_what_cannot_be_tiled_or_counted_is_refused(here, monkeypatch):
    write(here / "a.tif", VALUES)
    (here / "long.vrt").write_text(
        '<VRTDataset rasterXSize="20000000" rasterYSize="900"><VRTRasterBand band="1"/></VRTDataset>'
    )
    assert_one_line_error(command("segment", "long.vrt", "o.tif"), "pixels a side")
    monkeypatch.setattr(driver, "_MAX_LABELS", 10)
    assert_one_line_error(command("segment", "a.tif", "o.tif", "--tile-size", 128), "32-bit labels")


def test_pixel_indices_past_32_bits_do_not_wrap():
    from gpuseg.io.grid import Window
    from gpuseg.methods.merging import Start
    from tests.helpers import raw_scene

    sides = seams.seam_edges(
        Start(raw_scene(np.ones((3, 3))), None), Window(1, 1, 1, 1), Window(10**6, 10**6, 3, 3), 2 * 10**6
    )
    pixel = (10**6 + 1) * 2 * 10**6 + 10**6 + 1
    assert set(sides.pixel) == {pixel} and set(sides.key) == {
        2 * pixel,
        2 * pixel + 1,
        2 * pixel - 2,
        2 * pixel - 4 * 10**6 + 1,
    }


@pytest.mark.long
class TestResuming:
    PROGRAM = """
import os, sys, time, gpuseg
from gpuseg import progress
class Stop(progress.Listener):
    def stage(self, name, fraction):
        if name == "tiles" and fraction > 0.4:
            {stop}
with progress.listening(Stop()):
    gpuseg.segment("a.tif", tile_size=64, work_dir="work", device="cpu")
"""

    @pytest.fixture
    def tiles_done(self, here, monkeypatch):
        write(here / "a.tif", VALUES)
        assert subprocess.run([sys.executable, "-c", self.PROGRAM.format(stop="os._exit(9)")]).returncode == 9
        done, original = [], first_graphs.of_tile
        monkeypatch.setattr(first_graphs, "of_tile", lambda *args: done.append(args[2]) or original(*args))
        return done

    def test_a_killed_run_goes_on_from_its_finished_tiles(self, tiles_done):
        resumed = tiled("a.tif", tile_size=64, work_dir="work").labels
        assert 0 < len(tiles_done) < 30
        assert (resumed == tiled("a.tif", tile_size=64, work_dir="fresh").labels).all()

    def test_never_from_those_of_other_options_or_pixels(self, tiles_done, here):
        tiled("a.tif", tile_size=64, work_dir="work", min_size=9)
        changed, stamp = VALUES.copy(), os.stat("a.tif")
        changed[0, 200, 200] += 1
        os.utime(write(here / "a.tif", changed), ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
        tiled("a.tif", tile_size=64, work_dir="work")
        assert len(tiles_done) == 2 * 36

    def test_never_from_those_of_another_fit(self, tiles_done, here, monkeypatch):
        (here / "weights.npz").write_bytes(b"others")
        monkeypatch.setattr("gpuseg.running.tiling.driver.WEIGHTS", here / "weights.npz")
        tiled("a.tif", tile_size=64, work_dir="work")
        assert len(tiles_done) == 36

    @pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
    def test_ctrl_c_cleans_up(self, here):
        write(here / "a.tif", VALUES)
        stop = f"os.kill(os.getpid(), {int(signal.SIGINT)}); time.sleep(60)"
        start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
        done = subprocess.run(
            [sys.executable, "-c", start + self.PROGRAM.format(stop=stop)], capture_output=True, text=True
        )
        assert "KeyboardInterrupt" in done.stderr and not os.listdir("work")


@pytest.mark.long
class TestClusters:
    def test_workers_give_the_same_labels(self, here):
        write(here / "a.tif", VALUES)
        assert command("segment", "a.tif", "o.tif", "--tile-size", 128, "--workers", 2).exit_code == 0
        assert (read("o.tif")[0] == tiled("a.tif").labels).all()

    def test_our_cluster_is_on_loopback_and_survives_a_killed_worker(self):
        class Killer(progress.Listener):
            def stage(self, name, fraction):
                if name == "tiles" and fraction > 0.3 and victims:
                    psutil.Process(victims.pop()).kill()

        with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            listening = {c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"}
            assert listening == {"127.0.0.1"}
            victims = list(client.run(os.getpid).values())[:1]
            with progress.listening(Killer()):
                labels = tiled(VALUES, "edge-guided", tile_size=64, client=client).labels
            assert not victims and (labels == tiled(VALUES, "edge-guided", tile_size=64).labels).all()
            assert (tiled(VALUES, scheduler=cluster.scheduler_address).labels == tiled(VALUES).labels).all()

    def test_a_bad_address_is_one_line(self, here):
        assert_one_line_error(
            command("segment", write(here / "a.tif", VALUES), "o.tif", "--scheduler", "nonsense://"), "cannot reach"
        )


@pytest.mark.parametrize(
    ("shape", "bytes_a_pixel", "size"),
    [((4000, 4000), 146, 1024), ((10980, 10980), 146, 1280), ((2560, 4000), 146, 1280), ((9000, 9000), 1400, 384)],
)
def test_default_tiles_are_as_even_as_their_number_allows(shape, bytes_a_pixel, size):
    assert layout_of(Grid(*shape), bytes_a_pixel, Tiling(), 1 << 28).size == size


@pytest.mark.parametrize("threads", [1, 3])
def test_a_stream_keeps_its_order_runs_little_ahead_and_passes_on_errors(threads):
    def task(begun, k):
        begun.append(k)
        if k == 40:
            raise ZeroDivisionError
        return k

    begun = []
    with runner(threads, None, None, None) as run, pytest.raises(ZeroDivisionError):
        for k, found in enumerate(run.stream(task, begun, [(k,) for k in range(50)], "")):
            assert found == k and max(begun) <= k + 6 * (threads > 1)
    assert k == 39 and max(begun) < 49


@pytest.mark.parametrize("name", ["out.gpkg", "out.parquet"])
def test_a_writer_that_fails_midway_leaves_no_workers_and_no_pieces(here, name, monkeypatch):
    def failing(path, layer, batches, *_, **__):
        next(batches)
        assert list(here.glob("work/*/*-open-*"))
        raise OSError("full")

    result = tiled(VALUES, work_dir="work")
    monkeypatch.setattr("gpuseg.io.writing.write_vector.write_features", failing)
    with pytest.raises(gpuseg.OutputError) as caught:  # which holds every frame, as a notebook does
        result.save(name)
    assert caught.traceback and not result._objects.passes._open and not list(here.glob("work/*/*-open-*"))

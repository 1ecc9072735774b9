"""Choosing a device, and recovering from one that fails, on the emulated GPU."""

import functools
import gc
import re
import sys
import threading

import numpy as np
import pytest

import gpuseg
from gpuseg import methods, progress
from gpuseg.backend import devices, installed, speeds
from gpuseg.cli import doctor
from gpuseg.io.inputs.source import Source
from gpuseg.objects import polygons
from gpuseg.running.self_check import workload_of
from gpuseg.running.tiling import first_graphs, placement, placing, runners
from gpuseg.running.tiling.plan import Plan
from gpuseg.running.tiling.store import Store
from tests import emulator
from tests.backend.test_cuda import has_real_gpu
from tests.emulator import emulated_gpu
from tests.helpers import assert_one_line_error, command, synthetic, write

pytestmark = [
    pytest.mark.extras,
    pytest.mark.skipif(not emulator.INSTALLED or has_real_gpu(), reason="needs a cuda extra, and no real GPU"),
    pytest.mark.usefixtures("own_cache"),
    pytest.mark.xdist_group("cuda"),
]
IMAGE = synthetic(128).values


@pytest.fixture
def eager(monkeypatch):
    """Any scene is large enough for a card."""
    monkeypatch.setattr(speeds, "CPU_SECONDS", 1e9)


def chosen(megapixels, device="auto", threads=1, method="auto", need=0, **load):
    work = devices.Workload(method, lambda _: b"", speeds.Load(megapixels * 1e6, **load), need)
    return devices.choose(device, threads, work).name


class TestWhichIsFaster:
    @pytest.fixture
    def round_figures(self, monkeypatch):
        """A megapixel takes a core 1 s and a GPU none, and a tile takes the host 0.1 s."""
        for name, value in {"CPU_SECONDS": 1e-6, "GPU_SECONDS": 0, "TILE_SECONDS": 0.1, "MARGIN": 1}.items():
            monkeypatch.setattr(speeds, name, value)

    def test_the_estimate_asks_less_of_a_scene_once_kernels_are_on_disk_and_then_loaded(self, round_figures):
        with emulated_gpu():
            assert [chosen(size) for size in (1, 60, 61, 0.09, 0.11)] == ["cpu", "cpu", "cuda:0", "cpu", "cuda:0"]
            assert chosen(20, method="csvd") == "cpu" and chosen(0, "cuda", method="swa") == "cuda:0"
        with emulated_gpu():
            assert [chosen(size) for size in (2, 2.2)] == ["cpu", "cuda:0"]

    def test_it_counts_the_cores_and_the_tiles(self, round_figures):
        with emulated_gpu():
            assert (chosen(64, threads=2), chosen(64)) == ("cpu", "cuda:0")  # compiling is worth it on one core alone
            assert [chosen(64, threads=16, tiles=tiles) for tiles in (41, 39)] == ["cpu", "cuda:0"]

    def test_describing_counts_only_where_it_would_hold_up_the_writer(self, round_figures, monkeypatch):
        monkeypatch.setattr(speeds, "DESCRIBING_SECONDS", 1e-6)
        monkeypatch.setattr(speeds, "WRITING_SECONDS", 0.5e-6)
        with emulated_gpu():
            assert [chosen(119, threads=2, is_described=True), chosen(41)] == ["cpu", "cpu"]
            assert [chosen(size, is_described=True) for size in (40, 41)] == ["cpu", "cuda:0"]

    def test_a_run_tells_its_tiles_and_its_output(self, monkeypatch, here):
        seen = []
        monkeypatch.setattr(speeds, "should_win", lambda load, threads, start: seen.append((*load[1:], threads)))
        gpuseg.segment(IMAGE, tile_size=48, threads=3)
        for output in "o.tif", "o.csv":
            assert command("segment", write("a.tif", IMAGE), output, "--threads", 2).exit_code == 0
        assert seen == [(9, False, 3), (1, False, 2), (1, True, 2)]

    def test_measured_times_replace_the_rule(self):
        """The CPU takes 1 s a megapixel, card 1 takes 0.2 + 0.1 after a start of 3, and card 0 is slower than both."""
        gpus = {0: speeds.Timing(0, [2, 8]), 1: speeds.Timing(3, [0.3, 0.6])}
        speeds.save("auto", speeds.Measured([1e6, 4e6], 4, speeds.Timing(0, [1, 4]), gpus))
        with emulated_gpu(gpus=2):
            assert [chosen(size, threads=4) for size in (3.5, 3.6, 1)] == ["cpu", "cuda:1", "cuda:1"]
            assert (chosen(1000, threads=32), chosen(1000, threads=64)) == ("cuda:1", "cpu")
            assert [chosen(1000, threads=32, tiles=tiles) for tiles in (150, 180)] == ["cuda:1", "cpu"]  # 0.15 s each

    @pytest.mark.parametrize("text", ["", "[1, 2]", "[[1], 1, [0, [1]], {}]", "null"])
    def test_damaged_times_leave_the_rule(self, text, own_cache):
        speeds.save("auto", speeds.Measured([1, 2], 1, speeds.Timing(0, [1, 2]), {}))
        next(own_cache.glob("gpu-speeds/*")).write_text(text)
        with emulated_gpu():
            assert (chosen(1), chosen(999)) == ("cpu", "cuda:0")

    def test_a_small_scene_does_not_ask_for_a_card(self, monkeypatch):
        monkeypatch.setattr(devices, "count_gpus", None)
        assert gpuseg.segment(IMAGE).device == "cpu"

    def test_a_cupy_input_stays_on_its_card(self):
        with emulated_gpu(gpus=2):
            image = sys.modules["cupy"].asarray(IMAGE)
            image.device = type(image.device)(1)
            assert gpuseg.segment(image).device == gpuseg.hierarchy([image, IMAGE]).cut().device == "cuda:1"

    def test_a_card_can_be_named(self):
        with emulated_gpu(gpus=2):
            assert chosen(0, "cuda:1") == "cuda:1"
            with pytest.raises(gpuseg.DeviceError, match="choose from cuda:0, cuda:1"):
                chosen(0, "cuda:2")

    def test_a_card_without_room_gives_way_to_one_with(self, monkeypatch):
        from gpuseg.backend.cuda import CudaBackend

        monkeypatch.setattr(CudaBackend, "free_bytes", lambda self: (120, 160)[self.index])
        with emulated_gpu(gpus=2):
            assert [chosen(999, need=need) for need in (80, 100, 999)] == ["cuda:0", "cuda:1", "cuda:0"]

    def test_doctor_times_the_methods_and_auto_follows(self, monkeypatch):
        monkeypatch.setattr(doctor, "KEPT_FROM", 0)
        monkeypatch.setattr(methods, "MODULES", {name: methods.MODULES[name] for name in ("auto", "watershed-lambda")})
        with emulated_gpu():
            result = command("doctor", "--size", 136)
            assert result.exit_code == 0 and result.output.count("labels equal") == len(methods.MODULES)
            assert all(word in result.output for word in ("cold s", "warm s", "128", "136", "merging"))
            assert re.search(r"file to file, the CPU takes .* s\n  cuda:0: [\d.]+ s", result.output)
            assert all(speeds.faster_gpus(name, speeds.Load(1e4), 1) is not None for name in methods.MODULES)


class TestTheCheck:
    def test_a_pass_is_remembered_until_a_version_changes(self, monkeypatch):
        trials = []
        for attempt in range(3):
            if attempt == 2:
                monkeypatch.setattr(installed, "versions", lambda: {"numba": "next"})
            with emulated_gpu():
                devices.choose(
                    "cuda", None, devices.Workload("auto", lambda backend: trials.append(backend.name) or b"")
                )
            trials.append("|")
        assert "".join(trials) == "cuda:0cpu||cuda:0cpu|"

    @pytest.mark.parametrize("fault", ["differ", "crashed"])
    def test_a_faulty_gpu_falls_back_or_is_refused(self, eager, monkeypatch, fault):
        from gpuseg.backend.cuda import CudaBackend

        def all_to_host(self, *arrays):
            if fault == "crashed":
                raise RuntimeError("the driver crashed")
            return [part.get() * 2 if part.dtype == float else part.get() for part in arrays]  # the attributes

        monkeypatch.setattr(CudaBackend, "all_to_host", all_to_host)
        monkeypatch.setattr(methods, "MODULES", {"auto": methods.MODULES["auto"]})
        with emulated_gpu():
            with pytest.warns(gpuseg.GpusegWarning, match=f"{fault}.*the CPU is used"):
                assert gpuseg.segment(IMAGE).device == "cpu"
            with pytest.raises(gpuseg.DeviceError, match=fault):
                gpuseg.segment(IMAGE, device="cuda")
            assert_one_line_error(command("doctor", "--size", 128), "did not match")

    @pytest.mark.parametrize("method", ["auto", "slic"])
    def test_that_of_a_tiled_run_launches_its_kernels_too(self, monkeypatch, method):
        from gpuseg.backend.cuda import CudaBackend

        def noted(self, kernel, shape, args, launch=CudaBackend._launch):
            launched.add(kernel.function.__name__)
            launch(self, kernel, shape, args)

        launched = set()
        monkeypatch.setattr(CudaBackend, "_launch", noted)
        with emulated_gpu():
            devices.choose("cuda", None, workload_of(method, tiles=4))
            checked, launched = launched, set()
            gpuseg.segment(IMAGE, method, tile_size=64, device="cuda").to_geodataframe()
        assert len(launched) > 10 and not launched - checked

    @pytest.mark.parametrize("is_full", [True, False])
    def test_a_card_that_was_full_or_busy_is_tried_again(self, is_full):
        def trial(backend):
            raise MemoryError if is_full else gpuseg.DeviceError() from type("CUDADriverError", (RuntimeError,), {})()

        with emulated_gpu():
            assert devices.gpu_failure(0, devices.Workload("auto", trial)) and chosen(999) == "cuda:0"


@pytest.mark.usefixtures("eager")
class TestRunningOutOfMemory:
    @pytest.fixture
    def gpu(self):
        with emulated_gpu() as counters:
            chosen(1)  # so that it has passed
            yield counters

    @staticmethod
    def recovered(call):
        with pytest.warns(gpuseg.GpusegWarning, match="cuda:0 has too little memory.*the CPU is used") as said:
            found = call()
        assert len(said) == 1
        return found

    @pytest.mark.parametrize("stage", ["preparing", "watershed", "merging"])
    def test_midway(self, gpu, stage):
        class Neighbour(progress.Listener):
            def stage(self, name, fraction):
                gpu.memory = gpu.live_bytes if name == stage else gpu.memory

        with progress.listening(Neighbour()):
            found = self.recovered(lambda: gpuseg.segment(IMAGE))
        assert found.device == "cpu" and (found.labels == gpuseg.segment(IMAGE, device="cpu").labels).all()
        assert gpu.live_bytes == 0 and (gpu.launches > 20) == (stage != "preparing")

    def test_a_card_that_was_asked_for_gives_the_need_the_free_amount_and_a_remedy(self, gpu):
        gpu.memory = 1 << 20
        with pytest.raises(gpuseg.TooLargeError, match=r"needs about.*is free.*--tile-size"):
            gpuseg.segment(IMAGE, device="cuda")

    def test_at_the_attributes_and_at_a_cut(self, gpu):
        result, tree, expected = gpuseg.segment(IMAGE), gpuseg.hierarchy(IMAGE), gpuseg.segment(IMAGE, device="cpu")
        gpu.memory = gpu.live_bytes
        assert result.device == "cuda:0" and self.recovered(result.to_geodataframe).equals(expected.to_geodataframe())
        assert (self.recovered(tree.cut).labels == expected.labels).all() and tree.cut(scale=500).device == "cpu"

    def test_in_a_tile(self, gpu, monkeypatch):
        def tile(plan, goal, node, raster, backend):
            if node.col and backend.name != "cpu":
                backend.empty(2 * gpu.memory, np.uint8)
            return original(plan, goal, node, raster, backend)

        original, expected = first_graphs.of_tile, gpuseg.segment(IMAGE[:, :64], tile_size=64, device="cpu").labels
        gpuseg.segment(IMAGE[:, :16, :32], tile_size=16)  # so that the tiled path has passed too
        monkeypatch.setattr(first_graphs, "of_tile", tile)
        assert (self.recovered(lambda: gpuseg.segment(IMAGE[:, :64], tile_size=64)).labels == expected).all()

    def test_an_error_of_the_input_is_not_blamed_on_the_card(self, gpu):
        with pytest.raises(gpuseg.InputError, match="every pixel is nodata"):
            gpuseg.hierarchy(np.zeros((9, 9)), nodata=0)


@pytest.mark.usefixtures("eager")
class TestACrash:
    """After an error such as 719, every later copy and wait fails too."""

    IMAGE = IMAGE[:, :48, :64]

    @pytest.fixture
    def gpu(self):
        with emulated_gpu() as counters:
            chosen(1)  # so that it has passed
            yield counters

    def job(self, folder, **options):
        result = gpuseg.segment(self.IMAGE, **options)
        result.save(folder / "o.tif", folder / "o.csv", folder / "o.png", overwrite=True)
        cut = gpuseg.hierarchy(self.IMAGE, **options).cut(scale=500)
        return result.labels.tolist(), (folder / "o.csv").read_text(), cut.to_geodataframe().to_json()

    @pytest.mark.parametrize("tiles", [{}, {"tile_size": 48}])
    def test_at_any_launch_it_gives_the_cpus_result(self, gpu, tmp_path, tiles):
        expected = self.job(tmp_path, device="cpu", **tiles)
        gpuseg.segment(self.IMAGE, **tiles)  # for the check of the tiled path
        gpu.launches = 0
        assert self.job(tmp_path, **tiles) == expected
        for launch in np.linspace(1, gpu.launches, 6).astype(int):
            gpu.launches, gpu.crash_at = 0, launch
            with pytest.warns(gpuseg.GpusegWarning, match="cudaErrorLaunchFailure.*the CPU is used"):
                assert self.job(tmp_path, **tiles) == expected

    def test_a_result_outlives_its_gpu(self, gpu):
        result, expected = gpuseg.segment(self.IMAGE), gpuseg.segment(self.IMAGE, device="cpu")
        gpu.crash_at = 0
        assert result.device == "cuda:0" and (result.labels == expected.labels).all()
        with pytest.warns(gpuseg.GpusegWarning, match="the CPU is used"):
            assert result.to_geodataframe().equals(expected.to_geodataframe())
            assert (result.device_labels == expected.labels).all()

    @pytest.mark.filterwarnings("error::gpuseg.GpusegWarning")
    def test_pixels_that_are_lost_with_it_give_an_error_and_no_promise(self, gpu):
        result = gpuseg.segment(sys.modules["cupy"].asarray(self.IMAGE))
        gpu.crash_at = 0
        for call in lambda: result.labels, result.to_geodataframe:
            with pytest.raises(gpuseg.DeviceError, match="cannot be read back"):
                call()


class TestTiles:
    IMAGE = IMAGE[:, :32]

    @pytest.mark.parametrize("detail", [{}, {"simplify": 1.5, "texture": True}])
    def test_they_are_measured_and_traced_on_the_gpu(self, monkeypatch, detail):
        expected = gpuseg.segment(self.IMAGE, tile_size=48, device="cpu").to_geodataframe(**detail)
        with emulated_gpu() as counters:
            result = gpuseg.segment(self.IMAGE, tile_size=48, device="cuda")
            monkeypatch.setattr(polygons, "_trace_objects", None)  # the CPU's walk
            counters.launches = 0
            assert result.to_geodataframe(**detail).to_json() == expected.to_json() and counters.launches > 20

    def test_tiles_share_their_launches_and_waits(self, monkeypatch):
        def counts():
            counters.launches = counters.synchronisations = 0
            found = gpuseg.segment(IMAGE[:, :96], tile_size=32, device="cuda").to_geodataframe()
            assert found.to_json() == expected.to_json()
            return np.array([counters.launches, counters.synchronisations])

        expected = gpuseg.segment(IMAGE[:, :96], tile_size=32, device="cpu").to_geodataframe()
        monkeypatch.setattr(devices, "gpu_failure", lambda *_: None)
        with emulated_gpu(cucim=False) as counters:
            together = counts()
            monkeypatch.setattr(placing, "_LARGEST_BATCH", 1)
            assert (together < 0.7 * counts()).all()  # the kernels before the first graph are each tile's own

    @pytest.mark.parametrize(("budget", "read_again"), [(1 << 30, 0), (25_000, 2), (0, 4)])
    def test_a_tile_stays_on_the_gpu_until_it_is_traced_if_there_is_room(self, monkeypatch, budget, read_again):
        """A tile takes 32 x 32 x (4 x 2 + 1) bytes."""
        expected, reads = gpuseg.segment(self.IMAGE, tile_size=32, device="cpu").to_geodataframe(), []
        monkeypatch.setattr(devices, "gpu_failure", lambda *_: None)
        monkeypatch.setattr(placing, "_RESIDENT_SHARE", budget / (16 << 30))
        with emulated_gpu() as counters:
            result = gpuseg.segment(self.IMAGE, tile_size=32, device="cuda")
            monkeypatch.setattr(Source, "read", lambda *args, read=Source.read: reads.append(1) or read(*args))
            assert result.to_geodataframe().to_json() == expected.to_json() and len(reads) == read_again
            del result
            gc.collect()
            assert counters.live_bytes == 0

    @pytest.mark.parametrize(
        ("device", "room", "sizes"), [("cuda", 4, [3, 3, 3]), ("cuda", 0, [1] * 9), ("cpu", 4, [1] * 9)]
    )
    def test_a_clusters_worker_takes_as_many_as_fit_its_device(self, device, room, sizes):
        own = placement.Placement(device, devices.Workload("auto", lambda _: b""), 1, batch=9, tile_bytes=700 << 20)
        with emulated_gpu(memory=(1500 << 20) * room + 99):
            assert [len(batch) for batch in own.at_once(range(9), print)] == sizes

    def test_chips_share_their_launches(self):
        chips = [IMAGE[:, y : y + 32, x : x + 32] for y in (0, 32) for x in (0, 32, 64, 96)]
        with emulated_gpu() as counters:
            gpuseg.segment(chips[0], device="cuda")  # for the check
            counters.launches = 0
            together = list(gpuseg.segment_many(map(sys.modules["cupy"].asarray, chips)))
            launches, counters.launches = counters.launches, 0
            for result, chip in zip(together, chips, strict=True):
                assert result.device == "cuda:0" and (result.labels == gpuseg.segment(chip, device="cuda").labels).all()
            assert launches < 0.85 * counters.launches

    @pytest.mark.parametrize(("fewest", "device"), [(0, "cuda:0"), (placement._FEWEST_EDGES, "cpu")])
    def test_only_a_large_join_goes_to_the_gpu(self, monkeypatch, fewest, device):
        def noted(goal, backend, joins, original=first_graphs.of_joins):
            seen.add(backend.name)
            return original(goal, backend, joins)

        seen, expected = set(), gpuseg.segment(self.IMAGE, "edge-guided", tile_size=32, device="cpu").labels
        monkeypatch.setattr(placement, "_FEWEST_EDGES", fewest)
        monkeypatch.setattr(devices, "gpu_failure", lambda *_: None)  # whose own join would be seen
        monkeypatch.setattr(first_graphs, "of_joins", noted)
        with emulated_gpu():
            found = gpuseg.segment(self.IMAGE, "edge-guided", tile_size=32, device="cuda")
        assert seen == {device} and found.device == "cuda:0" and (found.labels == expected).all()

    def test_others_are_read_and_written_while_tiles_merge(self, monkeypatch):
        """The first tile holds the card until a third has been read, and another has been saved."""
        events, merging, most = {name: threading.Event() for name in ("read", "saved")}, [], []
        read, tile, save = Plan._read, first_graphs.of_tile, Store.save
        monkeypatch.setattr(placing, "_MAX_STREAMS", 2)
        monkeypatch.setattr(placing, "_LARGEST_BATCH", 1)
        reads = iter([False, False, True, True])

        def held(*args):
            merging.append(args[2])
            most.append(len(merging))
            assert events["read"].wait(60) and (args[2].col or events["saved"].wait(300))
            files = tile(*args)
            merging.remove(args[2])
            return files

        monkeypatch.setattr(Plan, "_read", lambda *a: (next(reads) and events["read"].set()) or read(*a))
        monkeypatch.setattr(Store, "save", lambda *args, **arrays: events["saved"].set() or save(*args, **arrays))
        monkeypatch.setattr(first_graphs, "of_tile", held)
        with emulated_gpu():
            monkeypatch.setattr(devices, "gpu_failure", lambda *_: None)  # whose own tiles would be counted
            assert gpuseg.segment(self.IMAGE, tile_size=32, device="cuda").device == "cuda:0" and max(most) == 2

    @pytest.mark.parametrize(("device", "third"), [("auto", ["cpu"]), ("cuda", [])])
    @pytest.mark.filterwarnings("ignore:each card takes one worker")
    def test_each_card_gets_one_worker(self, eager, monkeypatch, device, third):
        import distributed

        expected, seen, tile = (
            gpuseg.segment(self.IMAGE, tile_size=16, device="cpu").labels,
            set(),
            first_graphs.of_tile,
        )

        def noted(*args):
            seen.add((distributed.get_worker().name, args[-1].name))
            return tile(*args)

        monkeypatch.setattr(first_graphs, "of_tile", noted)
        monkeypatch.setattr(devices, "gpu_failure", lambda *_: None)  # whose own tiles would be seen
        cluster = functools.partial(distributed.LocalCluster, processes=False, protocol="tcp://")
        monkeypatch.setattr(distributed, "LocalCluster", cluster)
        monkeypatch.setattr(runners, "_kill_workers", lambda: None)
        with emulated_gpu(gpus=2):
            chosen(1, "cuda")
            found = gpuseg.segment(self.IMAGE, tile_size=16, workers=3, device=device)
        assert found._objects.passes.placement.batch == (1 if third else 2)
        assert seen == set(enumerate(["cuda:0", "cuda:1", *third])) and (found.labels == expected).all()
        assert found.device == "cuda:0"

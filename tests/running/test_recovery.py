"""Nothing leaves a user stuck: damaged tiles, changed inputs, bad servers, Ctrl-C, absurd headers and memory limits."""

import glob
import http.server
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import rasterio

import gpuseg
from cpu_fallback import cgroups
from gpuseg import progress
from gpuseg.backend import memory
from gpuseg.running.tiling import first_graphs
from gpuseg.running.tiling.layout import Node
from gpuseg.running.tiling.store import Store
from tests.helpers import UTM, assert_one_line_error, command, synthetic, write

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals and limits")
VALUES = synthetic().values


class TestWorkFolder:
    def run(self):
        return gpuseg.segment("a.tif", tile_size=64, work_dir="work", device="cpu", threads=1)

    @pytest.mark.long
    @pytest.mark.parametrize("seed", range(4))
    def test_whatever_is_missing_or_damaged_is_done_again(self, here, monkeypatch, seed):
        class Crash(progress.Listener):
            def stage(self, name, fraction):
                if name == "tiles" and fraction > (0.7, 0.99)[seed % 2]:
                    raise RuntimeError

        write("a.tif", VALUES)
        expected = self.run().labels
        with pytest.raises(RuntimeError), progress.listening(Crash()):
            self.run()
        files, random = sorted(here.glob("work/*/*.npz")), np.random.default_rng(seed)
        gone, cut, flipped = (files[k] for k in random.choice(len(files), 3, replace=False))
        gone.unlink()
        os.truncate(cut, 100)
        data = bytearray(flipped.read_bytes())
        data[200] ^= 1
        flipped.write_bytes(data)
        redone, original = [], first_graphs.of_tile
        monkeypatch.setattr(first_graphs, "of_tile", lambda *args: redone.append(1) or original(*args))
        assert (self.run().labels == expected).all() and redone
        assert seed % 2 or len(redone) < 16

    def test_arrays_come_back_as_they_were_with_no_use_of_ast(self, here, monkeypatch):
        arrays = {
            "f": VALUES[0].T / 3,
            "none": np.zeros((0, 3), bool),
            "one": np.int64(7),
            "words": np.array(["é", "bc"]),
        }
        (store := Store(here)).save("map", Node(0, 0, 0), **arrays)
        with monkeypatch.context() as patch:
            patch.delattr("ast.literal_eval")  # which is not safe on threads
            found = store.load("map", Node(0, 0, 0))
        for name, array in arrays.items():
            np.testing.assert_array_equal(found[name], array, strict=True)
            assert found[name].flags.writeable

    def test_one_that_is_deleted_under_a_result_is_named(self, here):
        write("a.tif", VALUES)
        result = self.run()
        shutil.rmtree("work")
        with pytest.raises(gpuseg.OutputError, match="damaged or has been deleted"):
            result.save("o.tif")


class TestChangedInput:
    @pytest.mark.parametrize("new", [VALUES[::-1], VALUES[:, :40, :40], VALUES[:2]], ids=["pixels", "size", "bands"])
    def test_a_file_under_a_tiled_result(self, here, new):
        result = gpuseg.segment(write("a.tif", VALUES), tile_size=128)
        write("a.tif", new)
        for use in result.to_geodataframe, lambda: result.save("o.png"), lambda: gpuseg.evaluate(result):
            with pytest.raises(gpuseg.InputError, match=r"a\.tif has changed"):
                use()
        assert os.listdir() == ["a.tif"]

    def test_a_file_that_was_moved_on_the_map(self, here):
        result = gpuseg.segment(write("a.tif", VALUES), tile_size=128)
        write("a.tif", VALUES, transform=UTM["transform"] * UTM["transform"].translation(1, 0))
        with pytest.raises(gpuseg.InputError, match=r"a\.tif has changed"):
            result.to_geodataframe()

    def test_a_file_during_a_tiled_run(self, here):
        class Editor(progress.Listener):
            def stage(self, name, fraction):
                if name == "tiles" and fraction == 0:
                    write("a.tif", VALUES[::-1])

        with pytest.raises(gpuseg.InputError, match="has changed"), progress.listening(Editor()):
            gpuseg.segment(write("a.tif", VALUES), tile_size=128, work_dir="work")
        assert not os.listdir("work")

    @pytest.mark.parametrize("tiles", [{}, {"tile_size": 128}])
    def test_an_array(self, tiles):
        values = VALUES.astype(float)
        result = gpuseg.segment(values, **tiles)
        values[2, 200, 100] += 1e-9
        with pytest.raises(gpuseg.InputError, match="the array has changed"):
            result.to_geodataframe()
        values[:] = VALUES
        assert len(result.to_geodataframe()) == result.n_segments

    def test_a_change_of_directory_is_no_change(self, here):
        result = gpuseg.segment(write("a.tif", VALUES), tile_size=128)
        os.chdir(here.parent)
        assert len(result.to_geodataframe()) == result.n_segments


@pytest.fixture
def server(here, monkeypatch):
    """Serves the working directory on loopback. `faults` says what goes wrong with the n-th request for a file."""
    released = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_GET(self):
            path = here / self.path.rpartition("/")[2]
            if not path.is_file():
                return self.send_error(404)
            served.count += 1
            if (fault := served.faults(served.count)) == "stall":
                return released.wait(60)
            if fault == "busy":
                return self.send_error(503)
            data, asked = path.read_bytes(), re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            first, last = (int(asked[1]), min(int(asked[2]), len(data) - 1)) if asked else (0, len(data) - 1)
            self.send_response(206 if asked else 200)
            self.send_header("Content-Length", last - first + 1)
            self.send_header("Accept-Ranges", "bytes")
            if asked:
                self.send_header("Content-Range", f"bytes {first}-{last}/{len(data)}")
            self.end_headers()
            if self.command == "GET" and fault != "drop":
                self.wfile.write(data[first : last + 1])

        do_HEAD = do_GET

    for name in "NO_PROXY", "no_proxy":
        monkeypatch.setenv(name, "127.0.0.1")
    served = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    served.count, served.url = 0, f"http://127.0.0.1:{served.server_port}/{here.name}/"
    threading.Thread(target=served.serve_forever, daemon=True).start()
    write(here / "a.tif", VALUES, tiled=True)
    yield served
    released.set()
    served.shutdown()
    served.server_close()


def start(*args):
    return subprocess.Popen(
        [sys.executable, "-m", "gpuseg", *map(str, args), "--quiet"], stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        text=True, start_new_session=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip


@pytest.mark.long
@posix
class TestServers:
    """In another process, since GDAL may hold the GIL while it waits for this one's server."""

    @pytest.mark.parametrize(("fault", "request_"), [("busy", 1), ("busy", 3), ("drop", 2), ("drop", 3), ("stall", 3)])
    def test_a_passing_fault_is_ridden_out(self, server, monkeypatch, fault, request_):
        monkeypatch.setenv("GDAL_HTTP_LOW_SPEED_TIME", "1")
        server.faults = lambda count: fault if count == request_ else None
        process = start("segment", server.url + "a.tif", "o.tif")
        assert (process.communicate()[1], process.returncode) == ("", 0) and server.count > request_

    def test_a_vector_file_too(self, server):
        gpuseg.segment("a.tif", window=(0, 0, 50, 50)).save("m.fgb")
        server.faults = lambda count: "busy" if count == 2 else None
        process = start("segment", "a.tif", "o.tif", "--mask", server.url + "m.fgb")
        assert process.wait() == 0, process.communicate()

    def test_a_dead_server_is_blamed_in_one_line(self, server, monkeypatch):
        monkeypatch.setenv("GDAL_HTTP_LOW_SPEED_TIME", "1")
        server.faults = lambda count: "stall"
        said = start("segment", server.url + "a.tif", "o.tif").communicate()[1]
        assert said.count("\n") == 1 and "cannot fetch" in said


@pytest.mark.long
@posix
@pytest.mark.parametrize(
    "stage",
    [
        "importing",
        "a stalled read",
        "writing",
        "tiles",
        "starting workers",
        pytest.param("workers", marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_is_one_line_and_leaves_nothing(server, here, stage):
    write("big.tif", np.tile(VALUES, (1, 5, 5)))
    server.faults = lambda count: "stall"
    tiles = "big.tif", "--tile-size", 64, "--work-dir", "work"
    args, is_there = {
        "importing": (["big.tif"], lambda: psutil.Process(process.pid).num_threads() > 1),
        "a stalled read": ([server.url + "a.tif"], lambda: server.count),
        "writing": (["big.tif", "--scale", 100], lambda: glob.glob(".gpuseg-*/o.gpkg")),
        "tiles": (tiles, lambda: len(glob.glob("work/*/map-*")) > 30),
        "starting workers": ([*tiles, "--workers", 2], lambda: len(psutil.Process(process.pid).children()) > 1),
        "workers": ([*tiles, "--workers", 2], lambda: glob.glob("work/*/map-*")),
    }[stage]
    process = start("segment", args[0], "o.gpkg", *args[1:])
    while process.poll() is None and not is_there():
        time.sleep(0.002)
    for _ in range(2):
        os.killpg(process.pid, signal.SIGINT)
    assert (process.communicate()[1], process.returncode) == ("Error: interrupted; no output was changed\n", 130)
    assert sorted(path.name for path in here.rglob("*") if path.name != "work") == ["a.tif", "big.tif"]


@pytest.mark.parametrize(
    "args",
    [["segment", "IN", "o.tif"], ["edges", "IN", "o.tif"], ["compare", "IN"], ["evaluate", "IN", "--image", "IN"],
     ["classify", "IN", "o.tif", "--samples", "s.csv"], ["evaluate", "IN", "--reference", "a.tif"],
     ["attributes", "IN", "IN", "o.csv"]],
    ids=lambda args: args[0],
)  # fmt: skip
def test_every_command_refuses_an_absurd_header(here, args):
    (here / "s.csv").write_text("x,y,class\n500010,5399990,a\n500050,5399950,b\n")
    write("a.tif", VALUES)
    for side in 2 * 10**9, 2 * 10**6:
        (here / f"{side}.vrt").write_text(
            f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><GeoTransform>500000,2,0,5400000,0,-2'
            '</GeoTransform><VRTRasterBand band="1"/></VRTDataset>'
        )
    rasterio.open("bands.tif", "w", "GTiff", 16, 16, 9000, dtype="uint8", sparse_ok=True, **UTM).close()
    for name in "2000000000.vrt", "bands.tif", *["2000000.vrt"] * (shutil.disk_usage(here).free < 4e12):
        assert_one_line_error(command(*(name if arg == "IN" else arg for arg in args)), "too large")


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step\n", {"job/step/memory.max": "max", "job/memory.max": "9000000", "job/memory.current": "5000000",
                            "job/memory.stat": "anon 1\ninactive_file 700000\nactive_file 300000"}),
        ("4:cpu,memory:/docker/x\n1:pids:/\n", {"memory/memory.limit_in_bytes": "7000000",
                                                "memory/memory.usage_in_bytes": "2000000"}),
    ],
)  # fmt: skip
def test_a_containers_limit_counts(tmp_path, monkeypatch, groups, files):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIPS", tmp_path / "own")
    assert memory.free_host_bytes() == 5_000_000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_on_the_process_counts(limit):
    program = f"""
import resource, numpy
from gpuseg.backend.memory import free_host_bytes
resource.setrlimit(resource.{limit}, (1 << 30, 1 << 30))
print(len(numpy.empty(free_host_bytes(), "u1")))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert 0 < int(done.stdout) < 1 << 30

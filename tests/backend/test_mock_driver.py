"""Real CuPy and numba-cuda over the mock driver. Each `on_card` function runs in a process of its own."""

import ctypes
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pytest

import gpuseg
from gpuseg import progress
from gpuseg.backend import devices, installed, speeds
from gpuseg.backend.kernels import kernel
from tests import mock_driver

pytestmark = [
    pytest.mark.extras,
    pytest.mark.skipif(not mock_driver.AVAILABLE, reason="needs Linux, a C compiler and a cuda extra"),
]
GAIN = 2.0


class Pair(NamedTuple):
    table: object
    share: float


@kernel()
def mixed(y, x, out, pair, taps, count, flag, flags):
    out[y, x] = GAIN * pair.table[0, 0, x] * pair.share + taps[count & 1] if flag and flags[x] else 0.0


def arguments(kind=np.float32):
    import cupy

    out, table, flags = cupy.empty((5, 70), np.float32), cupy.empty((2, 3, 70), kind), cupy.empty(99, bool)[7:]
    return out, Pair(table, np.float32(0.3)), (np.float32(1.5), np.float32(-2)), -(1 << 40), True, flags


def compiles_on_card(gpu, change=None):
    """How many kernels a launch compiles, and whether that took numba-cuda."""
    from cupy.cuda import runtime

    class Counter(progress.Listener):
        count = 0

        def compiling(self):
            self.count += 1

    if change == "constant":
        globals()["GAIN"] = 3.0
    elif change == "card":
        runtime.getDeviceProperties = lambda _: {"major": 8, "minor": 6}
    elif change == "future card":
        runtime.getDeviceProperties = lambda _: {"major": 99, "minor": 0}
    elif change == "version":
        installed.versions()["numba-cuda"] = "next"
    with progress.listening(counter := Counter()), (backend := devices.open_gpu(0)).active():
        backend.launch(mixed, (5, 70), *arguments(np.float32))
    assert gpu.variable("launches", ctypes.c_long).value == 1
    return counter.count, "numba.cuda" in sys.modules


def variants_on_card(gpu):
    """In one process, with what it remembers cleared in between."""
    from gpuseg.backend import cuda, translate

    counts = []
    for change in None, "constant", "card", "future card", "version":
        cuda.forget_kernels()
        translate.digest.cache_clear()
        gpu.variable("launches", ctypes.c_long).value = 0
        counts.append(compiles_on_card(gpu, change)[0])
    return counts


def test_the_cache_survives_races_and_damage_and_is_never_stale(tmp_path):
    for process in [mock_driver.start(compiles_on_card, cache=tmp_path) for _ in range(2)]:
        mock_driver.result(process)
    (entry,) = (tmp_path / "gpu-kernels").iterdir()
    assert mock_driver.run(compiles_on_card, cache=tmp_path) == [0, False]
    entry.write_bytes(entry.read_bytes()[:-9])
    assert mock_driver.run(variants_on_card, cache=tmp_path) == [1] * 5
    assert mock_driver.run(variants_on_card, cache=tmp_path) == [0] * 5


def bytes_on_card(gpu):
    import cupy
    from numba import cuda as numba_cuda

    from gpuseg.backend import cuda, cuda_compiler

    args, flat = arguments(), [5, 70]
    entry, signature = cuda_compiler.entry_point(mixed, 2, cuda.flatten(args, flat))
    sizes = [getattr(kind, "bitwidth", 64) // 8 for kind in signature]
    numbers = [value.data.ptr if isinstance(value, cupy.ndarray) else value for value in flat]
    with (backend := devices.open_gpu(0)).active():
        ours = gpu.received(sizes, lambda: backend.launch(mixed, (5, 70), *args))
        gpu.received(sizes, lambda: ctypes.memset(gpu.variable("parameters", ctypes.c_ubyte * 4096), 0, 4096))
        public = gpu.received(sizes, lambda: numba_cuda.jit(signature)(entry)[cuda.geometry((5, 70))](*numbers))
    return ours, public


def test_a_launch_gives_the_driver_the_bytes_that_numba_cudas_own_does(tmp_path):
    (tmp_path / "gpu-kernels").write_text("a cache that cannot be written")
    ours, public = mock_driver.run(bytes_on_card, cache=tmp_path)
    assert ours == public and ours[0] == [3, 1, 1, 32, 8, 1] and len(ours[1]) == 16
    assert ours[1][9] == np.float32(0.3).tobytes().hex() and ours[1][12] == np.int64(-(1 << 40)).tobytes().hex()


def streams_on_card(gpu):
    """The stream that the driver is given for a launch on the default one, and on ours numbered 0, 1 and 0."""
    backend, found = devices.open_gpu(0), []
    for own in backend, *map(backend.on_stream, (0, 1, 0)):
        with own.active():
            own.launch(mixed, (5, 70), *arguments())
            own.wait()
        found.append(gpu.variable("last_stream", ctypes.c_void_p).value)
    return found


def test_each_stream_of_tiles_is_its_own_to_the_driver():
    default, first, second, again = mock_driver.run(streams_on_card)
    assert len({default, first, second}) == 3 and again == first


def everything_on_card(gpu):
    from gpuseg import methods
    from gpuseg.backend import cuda
    from gpuseg.imaging.checksum import checksum
    from gpuseg.imaging.labels import in_raster_order
    from gpuseg.imaging.scene import count_valid
    from gpuseg.io.grid import Window
    from gpuseg.objects.canvas import Canvas, WindowObjects
    from gpuseg.running import self_check
    from tests.backend.test_cuda import workloads
    from tests.emulator.recording import recording
    from tests.helpers import gpu_kernels

    warnings.simplefilter("ignore")
    with recording(), mock_driver.mirrored() as launches:
        for method in methods.MODULES:
            self_check.workload_of(method).trial(devices.CpuBackend())
        list(workloads("cpu"))
        # These serve cuCIM's labels, CuPy's sort, batches of tiles and a CuPy input, which the CPU never meets.
        mirror, keys = devices.CpuBackend(), np.zeros(4, np.int32)
        in_raster_order(mirror, keys, 1)
        mirror.launch(cuda._key_offsets, 4, keys, keys, keys.copy())
        Canvas(mirror, [WindowObjects(Window(0, 0, 2, 2), keys[:1], keys.reshape(2, 2) + 1)] * 2)
        count_valid(mirror, np.ones(4, np.uint8))
        mirror.host = mirror
        checksum(mirror, np.ones((1, 2, 2), np.uint16), np.ones((2, 2), bool))
    missed = gpu_kernels() - {launched.function for launched, _ in launches}
    return sorted(function.__name__ for function in missed), len(launches), gpu.variable("launches").value


@pytest.mark.xdist_group("cuda")
def test_the_real_libraries_load_and_launch_every_kernel():
    missed, launches, received = mock_driver.run(everything_on_card)
    assert not missed and received == launches > 5000


def troubles_on_card(gpu):
    """For each trouble, after a remembered pass: the device, whether the labels are the CPU's, and what was said."""
    import cupy

    from gpuseg.backend.cache import key_of, write_whole
    from tests.helpers import synthetic

    gpu.variable("cards").value, image, found = 2, synthetic(768).values, {}
    expected, speeds.CPU_SECONDS = gpuseg.segment(image, device="cpu").labels, 1e9
    write_whole(devices._pass_records("auto") / key_of(devices.describe_gpu(0)), b"")

    def attempt(trouble):
        with warnings.catch_warnings(record=True, action="always") as said:
            result = gpuseg.segment(image)
        try:
            gpuseg.segment(image, device="cuda")
        except gpuseg.GpusegError as error:
            found[trouble] = result.device, bool((result.labels == expected).all()), str(said[0].message), repr(error)

    gpu.refusing = {0, 1}
    attempt("exclusive")
    gpu.refusing, gpu.free = set(), 5 << 20
    attempt("full")
    gpu.free, gpu.variable("largest_block", ctypes.c_size_t).value = 16 << 30, 1 << 20
    attempt("filled meanwhile")
    gpu.variable("largest_block", ctypes.c_size_t).value, gpu.variable("launch_status").value = 1 << 40, 719
    on_the_card = cupy.asarray(image)
    attempt("crashed")
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="cudaErrorLaunchFailure"):
        on_the_card.get()

    gpu.variable("has_crashed").value = 0
    gpu.variable("launch_status").value, gpu.refusing = 0, {0}
    with (backend := devices.choose("cuda", None, devices.Workload("auto", lambda _: b""))).active():
        backend.launch(mixed, (5, 70), *arguments())
    return found, backend.name, gpu.variable("last_card").value


def test_a_busy_or_full_card_gives_a_warning_and_the_cpus_answer(own_cache):
    found, name, gpu = mock_driver.run(in_own_cache, str(own_cache))
    expected = {
        "exclusive": ("cudaErrorDevicesUnavailable", "DeviceError"),
        "full": ("too little memory", "TooLargeError"),
        "filled meanwhile": ("too little memory", "TooLargeError"),
        "crashed": ("the launch was refused", "DeviceError"),
    }
    for trouble, (cause, error) in expected.items():
        device, is_equal, warning, raised = found[trouble]
        assert device == "cpu" and is_equal and cause in warning and "the CPU is used" in warning
        assert raised.startswith(error)
    assert (name, gpu) == ("cuda:1", 1)


def in_own_cache(gpu, folder):
    """The kernels are shared with the other tests, and the record of a pass is not."""
    from pathlib import Path

    from tests.emulator.recording import recording

    devices.cache_dir = speeds.cache_dir = lambda: Path(folder)
    with recording():
        return troubles_on_card(gpu)

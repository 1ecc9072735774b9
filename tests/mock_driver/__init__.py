"""Real CuPy and numba-cuda over a driver with no card. They compile, load, marshal and launch, and no kernel runs.

A driver cannot be unloaded, so the work is a function that `run` calls in a new process.
"""

import contextlib
import ctypes
import functools
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

from tests import emulator

HERE = Path(__file__).parent
AVAILABLE = emulator.INSTALLED and sys.platform == "linux" and shutil.which("cc") is not None
# Which of CuPy's wrappers of the CUDA runtime each of the mock's functions replaces.
STAND_INS = {
    "nothing": "streamWaitEvent eventRecord eventQuery eventDestroy streamDestroy",
    "stream": "streamCreate streamCreateWithFlags streamCreateWithPriority",
    "wait": "streamSynchronize deviceSynchronize eventSynchronize",
    "0": "streamIsCapturing",
    "1": "eventCreate eventCreateWithFlags",
    "2": "pointerGetMemoryType",
    "version": "driverGetVersion runtimeGetVersion",
    "count": "getDeviceCount",
    "attribute": "deviceGetAttribute",
    "card": "getDevice",
    "use": "setDevice",
    "ensure_context": "_ensure_context",
    "allocate": "malloc hostAlloc",
    "free": "free freeHost",
    "copy": "memcpy memcpyAsync",
    "set": "memset memsetAsync",
}


@functools.cache
def _built():
    folder = tempfile.TemporaryDirectory()
    library, headers = Path(folder.name, "libcuda.so.1"), sysconfig.get_path("include")
    flags = "-shared", "-fPIC", "-O1", "-w", f"-I{headers}", "-Wl,-soname,libcuda.so.1"
    subprocess.run(["cc", *flags, "-o", library, HERE / "driver.c", "-ldl"], check=True)
    library.with_suffix("").symlink_to(library)
    return folder


def environment(cache=None):
    """That of a process which is to find the driver."""
    settings = {"LD_LIBRARY_PATH": _built().name, "CUPY_CACHE_DIR": str(Path(cache or _built().name, "cupy"))}
    return os.environ | settings | ({"GPUSEG_CACHE_DIR": str(cache)} if cache else {})


def start(function, *args, cache=None):
    """A process that installs the driver and prints `function(gpu, *args)` as JSON."""
    call = f"from {function.__module__} import {function.__name__} as f; print(json.dumps(f(card, *{args!r})))"
    script = f"import json; from tests.mock_driver import MockGpu; card = MockGpu(); {call}"
    return subprocess.Popen(
        [sys.executable, "-c", script], cwd=HERE.parents[1], env=environment(cache), text=True,
        stdout=subprocess.PIPE, stderr=subprocess.PIPE,
    )  # fmt: skip


def result(process):
    out, errors = process.communicate()
    assert process.returncode == 0, errors[-4000:]
    return json.loads(out.splitlines()[-1])


def run(function, *args, cache=None):
    return result(start(function, *args, cache=cache))


class MockGpu:
    """Installs the driver, and is the handle on it."""

    def __init__(self):
        self.library = library = ctypes.CDLL("libcuda.so.1")
        self.free, self.refusing = 16 << 30, set()  # the cards that another process holds
        from cupy_backends.cuda.api import runtime

        redirect = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)
        redirect = redirect(("PyCapsule_SetPointer", ctypes.pythonapi))
        for ours, names in STAND_INS.items():
            for name in names.split():
                redirect(runtime.__pyx_capi__[name], ctypes.cast(library[f"runtime_{ours}"], ctypes.c_void_p))

        def memory():
            if library.runtime_card() in self.refusing:
                raise runtime.CUDARuntimeError(46)  # devices unavailable
            if self.variable("has_crashed").value:
                raise runtime.CUDARuntimeError(719)
            return self.free, 16 << 30

        # Python's own calls do not pass through the capsules.
        runtime.getDevice, runtime.getDeviceCount = library.runtime_card, library.runtime_count
        runtime.driverGetVersion = runtime.runtimeGetVersion = library.runtime_version
        runtime.setDevice, runtime.memGetInfo = lambda gpu: library.cuCtxSetCurrent(gpu + 1), memory
        runtime.getDeviceProperties = lambda gpu: {"name": b"Mock", "major": 7, "minor": 5, "totalGlobalMem": 16 << 30}
        self._out_of_memory = runtime.CUDARuntimeError(2)
        self.variable("memory_error", ctypes.c_void_p).value = id(self._out_of_memory)
        self._crash = runtime.CUDARuntimeError(719)
        self.variable("crash_error", ctypes.c_void_p).value = id(self._crash)

    def variable(self, name, kind=ctypes.c_int):
        return kind.in_dll(self.library, f"mock_{name}")

    def received(self, sizes, launch):
        """The geometry, and the bytes of parameters of these sizes, that a launch gives the driver."""
        watched = self.variable("sizes", ctypes.c_ubyte * 512)
        watched[: len(sizes)] = sizes
        launch()
        watched[:] = [0] * 512
        found = self.variable("parameters", ctypes.c_ubyte * 8 * 512)
        return list(self.variable("geometry", ctypes.c_uint * 6)), [
            bytes(row)[:n].hex() for row, n in zip(found, sizes)
        ]


def like_on_gpu(value):
    import cupy

    if isinstance(value, np.ndarray):
        return cupy.empty(value.shape, value.dtype)
    return value._make(map(like_on_gpu, value)) if hasattr(value, "_make") else value


@contextlib.contextmanager
def mirrored(launch=None):
    """Work runs on the CPU, and each launch is repeated on the card. Yields a list of their kernels and seconds."""
    from gpuseg.backend import devices
    from gpuseg.backend.cpu import CpuBackend
    from gpuseg.backend.cuda import CudaBackend

    gpu, launches = CudaBackend(0), []

    class Mirror(CpuBackend):
        lanes = gpu.lanes
        max_thread_steps = gpu.max_thread_steps
        allows_long_threads = gpu.allows_long_threads

        def _launch(self, kernel, shape, args):
            if 0 not in shape:
                there, began = tuple(map(like_on_gpu, args)), time.thread_time()
                (launch or gpu.launch)(kernel, shape, *there)
                launches.append((kernel, time.thread_time() - began))
            super()._launch(kernel, shape, args)

    with mock.patch.object(devices, "CpuBackend", Mirror), gpu.active():
        yield launches

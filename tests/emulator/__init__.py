"""A stand-in GPU for tests. gpuseg's real CUDA backend and numba-cuda's real compiler run on top of it.

It shows wrong code, types, host/device mixing and dependence on thread order. Races are for
`tests.interleaving`, and the real libraries' loading and launching for `tests.mock_driver`.
"""

import contextlib
import importlib.util
import sys
from types import SimpleNamespace
from unittest import mock

INSTALLED = all(importlib.util.find_spec(name) for name in ("cupy", "numba_cuda"))
loaded = {}  # in place of the backend's table of kernels


@contextlib.contextmanager
def emulated_gpu(order=0, gpus=1, memory=16 << 30, cucim=True):
    """Make device="cuda" work. `order` seeds the order of the threads. Yields the counters."""
    from gpuseg.backend import cuda, devices, speeds

    from . import recording, strict_cupy, threads

    counters = strict_cupy.reset(memory, order)
    stand_in = strict_cupy.module(gpus, threads.Module)
    measure = SimpleNamespace(label=strict_cupy.cucim_label()) if cucim else None
    with (
        recording.recording(),
        mock.patch.object(cuda, "_functions", loaded),
        mock.patch.object(cuda, "_streams", {}),
        mock.patch.object(speeds, "loaded", set()),
        _module("cupy", stand_in),
        _module("cucim.skimage.measure", measure),
        mock.patch.object(cuda, "cupy", stand_in),
        mock.patch.object(cuda.CudaBackend, "_xp", stand_in),
        mock.patch.object(devices, "_verdicts", {}),
    ):
        yield counters


@contextlib.contextmanager
def _module(name, stand_in):
    before = sys.modules.get(name)
    sys.modules[name] = stand_in
    try:
        yield
    finally:
        del sys.modules[name]
        if before is not None:
            sys.modules[name] = before

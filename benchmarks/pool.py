"""The GPU memory that a run needs: its allocations on the CPU, replayed through CuPy's pool over the mock driver."""

import itertools
import warnings
import weakref
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.common import load, mirrored, synthetic
from benchmarks.speed import labels_of
from gpuseg import methods
from gpuseg.backend import devices
from gpuseg.backend.cpu import CpuBackend

SIDE = 1000
SORTING = 16  # bytes a key that CuPy's argsort takes besides its result: a copy of the keys, and room for both


def _trace(values, method):
    """Return a run's events: (number, bytes) for each allocation, and (number, 0) where it is freed."""
    events = []
    numbers = itertools.count()

    def noted(array):
        number = next(numbers)
        events.append((number, array.nbytes + 1))
        weakref.finalize(array, events.append, (number, 0))
        return array

    class Noting(CpuBackend):
        def to_device(self, array):
            return array if array.dtype == np.int32 else noted(np.array(array))  # labels are there already

        def group(self, keys, count):
            order, offsets = map(noted, super().group(keys, count))
            noted(np.empty((8 + SORTING) * len(keys), np.uint8))
            return order, offsets

    for name in "empty", "zeros", "full", "arange", "sort", "scan":
        setattr(Noting, name, lambda self, *args, name=name: noted(getattr(CpuBackend, name)(self, *args)))
    with mock.patch.object(devices, "CpuBackend", Noting):
        labels_of(values, method)
    return list(events)


def _fits(events, limit):
    """Return whether CuPy's pool can serve these events within a limit."""
    import cupy

    pool = cupy.cuda.MemoryPool()
    held = {}
    pool.set_limit(size=int(limit))
    try:
        for number, size in events:
            held[number] = size and pool.malloc(size)
    except MemoryError:
        return False
    return True


def needs(gpu, paths):
    """Return, for each method, the least memory in which each scene runs, over the estimate before its margin."""
    warnings.simplefilter("ignore")
    scenes = [mirrored(load(Path(path)).values, SIDE) for path in paths] or [synthetic(SIDE).values]
    scenes.append(np.random.default_rng(0).exponential(size=(1, SIDE, SIDE)).astype(np.float32))
    rows = []
    for name in methods.MODULES:
        rows.append([name])
        for values in scenes:
            estimate = SIDE**2 * methods.get(name).peak_bytes_per_pixel(len(values), values.itemsize)
            fits = partial(_fits, _trace(values, name))
            rows[-1].append(next(share for share in itertools.count(0.5, 0.05) if fits(share * estimate)))
    return rows

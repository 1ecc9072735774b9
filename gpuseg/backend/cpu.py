"""The CPU backend: `cpu_fallback` behind the `Backend` interface."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, partial
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

import cpu_fallback
from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend import memory
from gpuseg.backend.base import Backend, Shape
from gpuseg.backend.cache import cache_dir, cached_code
from gpuseg.backend.kernels import Kernel
from gpuseg.backend.translate import digest, globals_used

# From this many bytes, the system gives an array as fresh pages, which are zero and cost nothing until touched.
_FRESH_PAGES_BYTES = 32 << 20
_MIN_SORT_PER_THREAD = 1 << 18  # the fewest values that are worth a thread of their own in a sort


@cache
def _code_cache(folder: Path) -> cpu_fallback.CodeCache:
    """Return the cache of machine code in this folder."""
    return lambda name, build: cached_code(folder / name, build)


@cache
def _loop(kernel: Kernel, code_cache: cpu_fallback.CodeCache) -> cpu_fallback.Loop:
    """Return the compiled loop of a kernel."""
    code_digest = digest(kernel.function, kernel.substitutions)
    globals_of = partial(globals_used, substitutions=kernel.substitutions)
    return cpu_fallback.Loop(kernel.function, code_digest, code_cache, kernel.grain, globals_of, kernel.is_stencil)


def forget_kernels() -> None:
    """Drop the loaded kernels, so that they are loaded again as by a new process."""
    _loop.cache_clear()


class CpuBackend(Backend):
    """Runs kernels on numpy arrays, on `threads` threads, or by default on all that are available."""

    name = "cpu"
    lanes = 1 << 10  # columns, which stay in a core's first cache between a kernel's loops
    max_thread_steps = 1 << 62
    allows_long_threads = True
    _xp = np

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or cpu_fallback.available_threads()
        self._cache = _code_cache(cache_dir() / "kernels")

    @cached_property
    def host(self) -> Backend:
        """A plain CPU backend with the same threads."""
        return CpuBackend(self.threads)

    def serial_below(self, threads: int) -> Backend:
        """Return a copy that is limited to one thread, unless this has at least so many."""
        limited = copy.copy(self)
        if self.threads < threads:
            limited.threads = 1
        return limited

    def full(self, shape: Shape, value: float, dtype: DTypeLike) -> DeviceArray:
        """Allocate an array, and fill it on all threads."""
        return cpu_fallback.fill(np.empty(shape, dtype), value, self.threads, self._cache)

    def zeros(self, shape: Shape, dtype: DTypeLike) -> DeviceArray:
        """Allocate an array of zeros. A large one is left to the system, whose fresh pages are zero."""
        array = np.empty(shape, dtype)
        if array.nbytes >= _FRESH_PAGES_BYTES:
            return np.zeros(shape, dtype)
        return cpu_fallback.fill(array, 0, self.threads, self._cache)

    def sort(self, values: DeviceArray) -> DeviceArray:
        """Return a sorted copy. numpy's sort releases the GIL, so the rows of a large table are shared out."""
        result = np.array(values, order="K")
        parts = min(self.threads, len(result), result.size // _MIN_SORT_PER_THREAD) if result.ndim == 2 else 1
        if parts < 2:
            result.sort()
        else:
            with ThreadPoolExecutor(parts) as pool:
                list(pool.map(np.ndarray.sort, np.array_split(result, parts)))
        return result

    def to_device(self, array: DeviceArray) -> DeviceArray:
        """Return a C-contiguous, aligned numpy array."""
        return np.require(np.asarray(to_numpy(array)), requirements=["C", "A"])

    def to_host(self, array: DeviceArray) -> HostArray:
        """Return the array itself."""
        return cast(HostArray, array)

    def group(self, keys: DeviceArray, count: int) -> tuple[DeviceArray, DeviceArray]:
        """Group by a counting sort."""
        return cpu_fallback.group(self.to_host(keys), count, self._cache)

    def free_bytes(self) -> int:
        """Return the RAM that this process can still take."""
        return memory.free_host_bytes()

    def scan(self, counts: DeviceArray) -> DeviceArray:
        """Sum by blocks, on all threads."""
        return cpu_fallback.scan(self.to_host(counts), self.threads, self._cache)

    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[object, ...]) -> None:
        """Run the kernel's loop to its end."""
        _loop(kernel, self._cache)(shape, args, self.threads)

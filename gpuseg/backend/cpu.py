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
from gpuseg.backend import cpu_compiler, memory, njit_loops
from gpuseg.backend.base import Backend, Shape
from gpuseg.backend.cache import cache_dir
from gpuseg.backend.kernels import Kernel
from gpuseg.backend.translate import digest, globals_used

# From this many bytes, the system gives an array as fresh pages, which are zero and cost nothing until touched.
_FRESH_PAGES_BYTES = 32 << 20
_MIN_SORT_PER_THREAD = 1 << 18  # the fewest values that are worth a thread of their own in a sort


@cache
def _loop(kernel: Kernel, code_cache: cpu_fallback.CodeCache) -> cpu_fallback.Loop:
    """Return the compiled loop of a kernel."""
    code_digest = digest(kernel.function, kernel.substitutions)
    globals_of = partial(globals_used, substitutions=kernel.substitutions)
    return cpu_fallback.Loop(kernel.function, code_digest, code_cache, kernel.grain, globals_of, kernel.is_stencil)


def _grouped(keys: HostArray, count: int) -> tuple[HostArray, HostArray]:
    """Do what `Backend.group` does, by numpy."""
    offsets = np.append(0, np.bincount(keys, minlength=count)).cumsum(dtype=np.int32)
    return np.argsort(keys, kind="stable").astype(np.int32), offsets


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

    def __init__(self, threads: int | None = None, code_folder: Path | None = None) -> None:
        self.threads = threads or cpu_fallback.available_threads()
        self.compiler = cpu_compiler.for_folder(code_folder or cache_dir() / "kernels")
        self._cache = self.compiler.code_cache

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

    def _filled(self, array: HostArray, value: float) -> HostArray:
        """Set every element of an array, and return it."""
        self.compiler.run(
            partial(cpu_fallback.fill, array, value, self.threads, self._cache), partial(array.fill, value)
        )
        return array

    def full(self, shape: Shape, value: float, dtype: DTypeLike) -> DeviceArray:
        """Allocate an array, and fill it on all threads."""
        return self._filled(np.empty(shape, dtype), value)

    def zeros(self, shape: Shape, dtype: DTypeLike) -> DeviceArray:
        """Allocate an array of zeros. A large one is left to the system, whose fresh pages are zero."""
        array = np.empty(shape, dtype)
        if array.nbytes >= _FRESH_PAGES_BYTES:
            return np.zeros(shape, dtype)
        return self._filled(array, 0)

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
        own = self.to_host(keys)
        return self.compiler.run(partial(cpu_fallback.group, own, count, self._cache), partial(_grouped, own, count))

    def free_bytes(self) -> int:
        """Return the RAM that this process can still take."""
        return memory.free_host_bytes()

    def scan(self, counts: DeviceArray) -> DeviceArray:
        """Sum by blocks, on all threads."""
        own = self.to_host(counts)
        return self.compiler.run(
            lambda: cpu_fallback.scan(own, self.threads, self._cache), lambda: own.cumsum(dtype=np.int32)
        )

    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[object, ...]) -> None:
        """Run the kernel's loop to its end."""
        self.compiler.run(
            lambda: _loop(kernel, self._cache)(shape, args, self.threads),
            lambda: njit_loops.launch(kernel, shape, args, self.compiler.folder / "numba"),
        )

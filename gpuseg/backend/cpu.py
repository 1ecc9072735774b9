"""The CPU backend: `cpu_fallback` behind the Backend protocol."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import cpu_fallback
from gpuseg.backend import memory
from gpuseg.backend.base import Backend, Shape
from gpuseg.backend.cache import cache_dir, compiled
from gpuseg.backend.kernels import Array, Kernel
from gpuseg.backend.translate import digest, reached

_FRESH = 32 << 20  # bytes
_SORTED_ALONE = 1 << 18  # values


def is_device_array(array: Any) -> bool:
    return hasattr(array, "__cuda_array_interface__")


def on_host(array: Array) -> Any:
    """A numpy array from either device's."""
    return array.get() if is_device_array(array) else array


@cache
def _store(folder: Path) -> cpu_fallback.Store:
    return lambda name, build: compiled(folder / name, build)


@cache
def _loop(kernel: Kernel, store: cpu_fallback.Store) -> cpu_fallback.Loop:
    body = kernel.function
    swaps = kernel.substitutions
    names = partial(reached, substitutions=swaps)
    return cpu_fallback.Loop(body, digest(body, swaps), store, kernel.grain, names, kernel.is_stencil)


def forget_kernels() -> None:
    """So that they are loaded again, as by a new process."""
    _loop.cache_clear()


class CpuBackend(Backend):
    name = "cpu"
    lanes = 1 << 10
    longest_walk = 1 << 62
    _xp = np

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or cpu_fallback.available_threads()
        self._cache = _store(cache_dir() / "kernels")

    def alone_below(self, threads: int) -> Backend:
        alone = copy.copy(self)
        alone.threads = self.threads if self.threads >= threads else 1
        return alone

    def full(self, shape: Shape, value: float, dtype: Any) -> Array:
        return cpu_fallback.fill(np.empty(shape, dtype), value, self.threads, self._cache)

    def zeros(self, shape: Shape, dtype: Any) -> Array:
        """The system gives a large array as fresh pages, which cost nothing until a kernel's threads touch them."""
        array = np.empty(shape, dtype)
        return (
            cpu_fallback.fill(array, 0, self.threads, self._cache) if array.nbytes < _FRESH else np.zeros(shape, dtype)
        )

    def sort(self, values: Array) -> Array:
        """numpy's sort releases the GIL, so the rows of a large table are shared out."""
        parts = min(self.threads, len(values), values.size // _SORTED_ALONE) if values.ndim == 2 else 1
        if parts < 2:
            return np.sort(values)
        with ThreadPoolExecutor(parts) as pool:
            out = values.copy()
            list(pool.map(np.ndarray.sort, np.array_split(out, parts)))
        return out

    def to_device(self, array: Array) -> Array:
        return np.require(np.asarray(on_host(array)), requirements=["C", "A"])

    def to_host(self, array: Array) -> Any:
        return array

    def group(self, keys: Array, count: int) -> tuple[Array, Array]:
        return cpu_fallback.group(keys, count, self._cache)

    def free_bytes(self) -> int:
        return memory.free_host_bytes()

    def scan(self, counts: Array) -> Array:
        return cpu_fallback.scan(counts, self.threads, self._cache)

    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[Any, ...]) -> None:
        _loop(kernel, self._cache)(shape, args, self.threads)

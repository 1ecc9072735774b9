"""The CPU backend: `cpu_fallback` behind the Backend protocol."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import cpu_fallback
from gpuseg.backend import memory
from gpuseg.backend.base import Backend
from gpuseg.backend.cache import cache_dir, compiled
from gpuseg.backend.kernels import Array, Kernel
from gpuseg.backend.translate import digest, reached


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
    body, swaps = kernel.function, kernel.substitutions
    return cpu_fallback.Loop(body, digest(body, swaps), store, kernel.grain, partial(reached, substitutions=swaps))


def forget_kernels() -> None:
    """So that they are loaded again, as by a new process."""
    _loop.cache_clear()


class CpuBackend(Backend):
    name = "cpu"
    lanes, longest_walk = 1 << 10, 1 << 62
    _xp = np

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or cpu_fallback.available_threads()
        self._cache = _store(cache_dir() / "kernels")

    def to_device(self, array: Array) -> Array:
        return np.require(np.asarray(on_host(array)), requirements=["C", "A"])

    def to_host(self, array: Array) -> Any:
        return array

    def group(self, keys: Array, count: int) -> tuple[Array, Array]:
        return cpu_fallback.group(keys, count, self._cache)

    def free_bytes(self) -> int:
        return memory.free_host_bytes()

    def _scan(self, counts: Array) -> Array:
        return cpu_fallback.scan(counts, self.threads, self._cache)

    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[Any, ...]) -> None:
        _loop(kernel, self._cache)(shape, args, self.threads)

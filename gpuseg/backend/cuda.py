"""The CUDA backend: CuPy holds the arrays and launches the kernels. Importing it needs CuPy, but no driver."""

import copy
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cupy
import numpy as np

from cpu_fallback import available_threads
from gpuseg.backend import cuda_cache
from gpuseg.backend.base import Backend
from gpuseg.backend.kernels import WALK, Array, Kernel, kernel

BLOCK = 256
MOST_BLOCKS = 65535  # the limit of a grid's y axis, and plenty for x: threads stride over what is left
_LIBRARIES = "cupy", "cupy_backends", "cucim", "cuda", "numba", "numba_cuda"
_functions: dict[Any, Any] = {}  # those that are loaded, by card, kernel, dimensions and kinds
_streams: dict[tuple[int, int], "cupy.cuda.Stream"] = {}  # by card and number
_loading = threading.Lock()


def geometry(shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The grid and the block of a launch, x first."""
    if len(shape) == 1:
        return (min(-(-shape[0] // BLOCK), MOST_BLOCKS),), (BLOCK,)
    block = (32, BLOCK // 32, 1)[: len(shape)]
    return tuple([min(-(-size // threads), MOST_BLOCKS) for size, threads in zip(shape[::-1], block)]), block


def flatten(args: tuple[Any, ...], flat: list[Any]) -> tuple[Any, ...]:
    """Append the entry point's parameters, where an array is followed by its sides, and return the arguments' kinds.

    A kind is a number's type, an array's (dtype, dimensions), or a tuple's (type, kinds).
    """
    kinds: list[Any] = []
    array_type = cupy.ndarray
    for value in args:
        if isinstance(value, array_type):
            if not value.flags.c_contiguous:
                raise TypeError("an array with gaps was passed to a kernel")
            flat.append(value)
            shape = value.shape
            flat += shape
            kinds.append((value.dtype, len(shape)))
        elif isinstance(value, tuple):
            kinds.append((type(value), flatten(value, flat)))
        elif isinstance(value, np.ndarray):
            raise TypeError("a host array was passed to a kernel")
        else:
            value = np.float32(value) if type(value) is float else value
            flat.append(value)
            kinds.append(type(value))
    return tuple(kinds)


def _load(index: int, source: Kernel, dimensions: int, kinds: tuple[Any, ...]) -> Any:
    if source.on_host:
        raise TypeError(f"{source.function.__name__} is for the host alone")
    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(index)
    versions = (runtime.driverGetVersion(), runtime.runtimeGetVersion())
    name, code = cuda_cache.fetch(source, dimensions, kinds, (card["major"], card["minor"]), versions)
    module = cupy.cuda.Module()
    module.load(code)
    return module.get_function(name)


def forget_kernels() -> None:
    """So that they are loaded again, as by a new process."""
    _functions.clear()


@kernel()
def _key_offsets(key: int, keys: Array, order: Array, offsets: Array) -> None:
    low = 0
    high = order.shape[0]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if keys[order[middle]] < key else (low, middle)
    offsets[key] = low


class CudaBackend(Backend):
    lanes = 1
    longest_walk = 4 * WALK
    memory_margin = 1.5  # for CuPy's pool, its sorts, and speckle; `python -m benchmarks gpu` measures the need
    _xp = cupy
    _stream_number: int | None = None  # None for the null stream

    def __init__(self, index: int = 0, threads: int | None = None) -> None:
        self.index = index
        self.name = f"cuda:{index}"
        self.threads = threads or available_threads()

    def on_stream(self, number: int) -> Backend:
        own = copy.copy(self)
        own._stream_number = number
        return own

    def _stream(self) -> "cupy.cuda.Stream":
        """Return the stream, which is kept, since CuPy's pool reuses a block of memory only on the same one."""
        if self._stream_number is None:
            return cupy.cuda.Stream.null
        key = self.index, self._stream_number
        if key not in _streams:
            with cupy.cuda.Device(self.index):
                _streams.setdefault(key, cupy.cuda.Stream())
        return _streams[key]

    @contextmanager
    def active(self) -> Iterator[None]:
        """All work goes on one stream, so it stays in order. Our streams wait for the null stream, and it for them."""
        callers = cupy.cuda.get_current_stream()
        if callers.ptr:
            callers.synchronize()  # the input may still be being written there
        with cupy.cuda.Device(self.index), self._stream():
            yield
            if callers.ptr:
                self.wait()

    def wait(self) -> None:
        self._stream().synchronize()

    def release(self) -> None:
        with suppress(Exception), cupy.cuda.Device(self.index):  # the card may be past answering
            cupy.get_default_memory_pool().free_all_blocks()

    def is_own_fault(self, error: Exception) -> bool:
        """Thrust, which sorts for CuPy, raises a plain RuntimeError."""
        is_foreign = type(error).__module__.partition(".")[0] in _LIBRARIES or type(error) is RuntimeError
        return isinstance(error, MemoryError) or is_foreign

    def to_device(self, array: Array) -> Array:
        return cupy.asarray(array, order="C")

    def to_host(self, array: Array) -> Any:
        return array.get()

    def all_to_host(self, *arrays: Array) -> list[Any]:
        """Pack the arrays' bytes on the device, with the widest types first so that each stays aligned."""
        found = [None if array.size else np.empty(array.shape, array.dtype) for array in arrays]
        order = sorted((k for k, array in enumerate(arrays) if array.size), key=lambda k: -arrays[k].itemsize)
        if order:
            parts = [self.to_device(arrays[k]).reshape(-1).view(np.uint8) for k in order]
            packed = self.to_host(self.concatenate(parts) if len(parts) > 1 else parts[0])
            for k, data in zip(order, np.split(packed, np.cumsum([part.size for part in parts]))):
                found[k] = data.view(arrays[k].dtype).reshape(arrays[k].shape)
        return found

    def group(self, keys: Array, count: int) -> tuple[Array, Array]:
        order = cupy.argsort(keys).astype(np.int32)
        offsets = self.empty(count + 1, np.int32)  # CuPy's sort is stable
        self.launch(_key_offsets, count + 1, keys, order, offsets)
        return order, offsets

    def label(self, values: Array, diagonal: bool) -> Array | None:
        """Use cuCIM only if the program has imported it. That takes over a second, and our own kernels do the same."""
        measure = sys.modules.get("cucim.skimage.measure")
        return None if measure is None else measure.label(values, connectivity=1 + diagonal)

    def free_bytes(self) -> int:
        with cupy.cuda.Device(self.index):
            return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def scan(self, counts: Array) -> Array:
        return cupy.cumsum(counts, dtype=np.int32)

    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[Any, ...]) -> None:
        if 0 in shape:  # an empty grid is an error in CUDA
            return
        flat = [*map(int, shape)]
        key = self.index, kernel, len(shape), flatten(args, flat)
        if (function := _functions.get(key)) is None:
            with _loading:
                function = _functions[key] = _functions.get(key) or _load(*key)
        function(*geometry(shape), flat)

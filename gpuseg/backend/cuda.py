"""The CUDA backend: CuPy holds the arrays and launches the kernels. Importing it needs CuPy, but no driver."""

import copy
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import cast

import cupy
import numpy as np

from cpu_fallback import available_threads
from gpuseg.arrays import DeviceArray, HostArray, to_numpy
from gpuseg.backend import cuda_cache
from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.cuda_cache import Kinds
from gpuseg.backend.kernels import MAX_THREAD_STEPS, Kernel, kernel
from gpuseg.backend.maths import ceil_div

BLOCK = 256  # threads, in eight warps
MAX_BLOCKS = 65535  # the limit of a grid's y axis, and plenty for x: threads stride over what is left
_WARP = 32  # threads
_CUDA_PACKAGES = "cupy", "cupy_backends", "cucim", "cuda", "numba", "numba_cuda"
# The kernels that are loaded, by GPU, kernel, dimensions and kinds.
_functions: dict[tuple[int, Kernel, int, Kinds], "cupy.cuda.Function"] = {}
_streams: dict[tuple[int, int], "cupy.cuda.Stream"] = {}  # by GPU and number
_loading = threading.Lock()


def geometry(shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the grid and the block of a launch, x first."""
    if len(shape) == 1:
        return (min(ceil_div(shape[0], BLOCK), MAX_BLOCKS),), (BLOCK,)
    block = (_WARP, BLOCK // _WARP, 1)[: len(shape)]
    return tuple([min(ceil_div(size, threads), MAX_BLOCKS) for size, threads in zip(shape[::-1], block)]), block


def flatten(args: tuple[object, ...], flat: list[object]) -> Kinds:
    """Append the entry point's parameters to `flat`, and return the arguments' kinds.

    An array is passed as its pointer and then its shape, and a tuple as its items.
    """
    kinds: list[cuda_cache.Kind] = []
    array_type = cupy.ndarray
    for value in args:
        if isinstance(value, array_type):
            if not value.flags.c_contiguous:
                raise TypeError("an array with gaps was passed to a kernel")
            shape = value.shape
            flat.append(value)
            flat += shape
            kinds.append((value.dtype, len(shape)))
        elif isinstance(value, tuple):
            kinds.append((type(value), flatten(value, flat)))
        elif isinstance(value, np.ndarray):
            raise TypeError("a host array was passed to a kernel")
        else:
            number = np.float32(value) if type(value) is float else value
            flat.append(number)
            kinds.append(type(number))
    return tuple(kinds)


def _load(index: int, source: Kernel, dimensions: int, kinds: Kinds) -> "cupy.cuda.Function":
    """Load a kernel onto a GPU, and compile it first if it is not in the cache."""
    if source.on_host:
        raise TypeError(f"{source.function.__name__} is for the host alone")
    runtime = cupy.cuda.runtime
    properties = runtime.getDeviceProperties(index)
    capability = properties["major"], properties["minor"]
    versions = runtime.driverGetVersion(), runtime.runtimeGetVersion()
    name, code = cuda_cache.fetch(source, dimensions, kinds, capability, versions)
    module = cupy.cuda.Module()
    module.load(code)
    return module.get_function(name)


def forget_kernels() -> None:
    """Drop the loaded kernels, so that they are loaded again as by a new process."""
    _functions.clear()


@kernel()
def _key_offsets(key: int, keys: DeviceArray, order: DeviceArray, offsets: DeviceArray) -> None:
    """Find by bisection where one key starts in `order`, the permutation that sorts `keys`."""
    low = 0
    high = order.shape[0]
    while low < high:
        middle = (low + high) >> 1
        if keys[order[middle]] < key:
            low = middle + 1
        else:
            high = middle
    offsets[key] = low


class CudaBackend(Backend):
    """Runs kernels on CuPy arrays, on the GPU of this index.

    `threads` is for the work that stays on the host.
    """

    lanes = 1
    max_thread_steps = 4 * MAX_THREAD_STEPS
    allows_long_threads = False
    memory_margin = 1.5  # for CuPy's pool, its sorts, and speckle; `python -m benchmarks gpu` measures the need
    _xp = cupy
    _stream_number: int | None = None  # None for the null stream

    def __init__(self, index: int = 0, threads: int | None = None) -> None:
        self.index = index
        self.name = f"cuda:{index}"
        self.threads = threads or available_threads()

    @cached_property
    def host(self) -> Backend:
        """The CPU's backend."""
        return CpuBackend(self.threads)

    def on_stream(self, number: int) -> Backend:
        """Return a copy whose work goes on the CUDA stream of this number."""
        backend = copy.copy(self)
        backend._stream_number = number
        return backend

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
        """Make this GPU and its stream current, so that all work stays in order.

        Our streams wait for the null stream, and it for them.
        """
        callers_stream = cupy.cuda.get_current_stream()
        if callers_stream.ptr:
            callers_stream.synchronize()  # the input may still be being written there
        with cupy.cuda.Device(self.index), self._stream():
            yield
            if callers_stream.ptr:
                self.wait()

    def wait(self) -> None:
        """Wait for this backend's stream."""
        self._stream().synchronize()

    def release(self) -> None:
        """Free the unused blocks of CuPy's pool."""
        with suppress(Exception), cupy.cuda.Device(self.index):  # the GPU may be past answering
            cupy.get_default_memory_pool().free_all_blocks()

    def is_device_error(self, error: Exception) -> bool:
        """Recognise the errors of CUDA's libraries.

        Thrust, which sorts for CuPy, raises a plain RuntimeError.
        """
        is_foreign = type(error).__module__.partition(".")[0] in _CUDA_PACKAGES or type(error) is RuntimeError
        return isinstance(error, MemoryError) or is_foreign

    def to_device(self, array: DeviceArray) -> DeviceArray:
        """Upload an array, unless it is on this GPU already."""
        return cast(DeviceArray, cupy.asarray(array, order="C"))

    def to_host(self, array: DeviceArray) -> HostArray:
        """Download an array."""
        return to_numpy(array)

    def all_to_host(self, *arrays: DeviceArray) -> list[HostArray]:
        """Download arrays in one transfer. Their bytes are joined widest type first, so that each stays aligned."""
        results = {k: np.empty(array.shape, array.dtype) for k, array in enumerate(arrays) if array.size == 0}
        order = sorted((k for k in range(len(arrays)) if k not in results), key=lambda k: -arrays[k].itemsize)
        if order:
            parts = [self.to_device(arrays[k]).reshape(-1).view(np.uint8) for k in order]
            joined = self.to_host(self.concatenate(parts) if len(parts) > 1 else parts[0])
            ends = np.cumsum([part.size for part in parts])
            for k, data in zip(order, np.split(joined, ends)):
                results[k] = data.view(arrays[k].dtype).reshape(arrays[k].shape)
        return [results[k] for k in range(len(arrays))]

    def group(self, keys: DeviceArray, count: int) -> tuple[DeviceArray, DeviceArray]:
        """Group by CuPy's stable sort."""
        order = cupy.argsort(keys).astype(np.int32)
        offsets = self.empty(count + 1, np.int32)  # CuPy's sort is stable
        self.launch(_key_offsets, count + 1, keys, order, offsets)
        return order, offsets

    def label(self, values: DeviceArray, diagonal: bool) -> DeviceArray | None:
        """Label by cuCIM, if the program has imported it. That takes over a second, and our kernels do the same."""
        measure = sys.modules.get("cucim.skimage.measure")
        if measure is None:
            return None
        return cast(DeviceArray, measure.label(values, connectivity=2 if diagonal else 1))

    def free_bytes(self) -> int:
        """Return the GPU's free memory, and the unused blocks of CuPy's pool."""
        with cupy.cuda.Device(self.index):
            return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())

    def scan(self, counts: DeviceArray) -> DeviceArray:
        """Sum by CuPy."""
        return cast(DeviceArray, cupy.cumsum(counts, dtype=np.int32))

    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[object, ...]) -> None:
        """Queue the kernel on the current stream."""
        if 0 in shape:  # an empty grid is an error in CUDA
            return
        parameters: list[object] = [int(length) for length in shape]
        kinds = flatten(args, parameters)
        key = self.index, kernel, len(shape), kinds
        if key not in _functions:
            with _loading:
                if key not in _functions:
                    _functions[key] = _load(*key)
        _functions[key](*geometry(shape), parameters)

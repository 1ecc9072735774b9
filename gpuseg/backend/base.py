"""The interface that all host code is written against, and that each device implements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from gpuseg.arrays import DeviceArray, HostArray
from gpuseg.backend.kernels import Kernel
from gpuseg.backend.maths import ceil_div

Shape = int | tuple[int, ...]
Arrays = TypeVar("Arrays", bound=tuple[object, ...])


class Backend(ABC):
    """Allocates arrays on one device and runs kernels there.

    Only a method that returns a host value waits for the device.
    """

    name: str  # "cpu" or "cuda:N"
    threads: int  # of the CPU
    falls_back_to_cpu = False  # whether the CPU takes over if this device fails
    memory_margin = 1.0  # the bytes that its allocator takes for each byte in use
    lanes: int  # the neighbouring indices that one thread should take, where a kernel lets the backend choose
    max_thread_steps: int  # for a kernel that can leave the rest of a thread's loop to a later launch
    allows_long_threads: bool  # whether one thread may do a large share of a launch's work, as on a CPU
    _xp: ModuleType  # numpy or cupy

    @property
    @abstractmethod
    def host(self) -> "Backend":
        """The CPU's backend, for work that cannot be split among many threads."""

    def on_stream(self, number: int) -> "Backend":
        """Return this device with its work in a queue of that number. Different queues may run at the same time."""
        return self

    def serial_below(self, threads: int) -> "Backend":
        """Return this device, limited to one thread unless it has at least this many."""
        return self

    def empty(self, shape: Shape, dtype: DTypeLike) -> DeviceArray:
        """Allocate an array without setting its elements."""
        array: DeviceArray = self._xp.empty(shape, dtype)
        return array

    def zeros(self, shape: Shape, dtype: DTypeLike) -> DeviceArray:
        """Allocate an array of zeros."""
        array: DeviceArray = self._xp.zeros(shape, dtype)
        return array

    def full(self, shape: Shape, value: float, dtype: DTypeLike) -> DeviceArray:
        """Allocate an array that is filled with one value."""
        array: DeviceArray = self._xp.full(shape, value, dtype)
        return array

    def arange(self, count: int) -> DeviceArray:
        """Return 0..count-1 as int32."""
        array: DeviceArray = self._xp.arange(count, dtype=np.int32)
        return array

    def concatenate(self, arrays: Sequence[DeviceArray]) -> DeviceArray:
        """Join arrays along their first axis."""
        array: DeviceArray = self._xp.concatenate(list(arrays))
        return array

    def sort(self, values: DeviceArray) -> DeviceArray:
        """Return a copy that is sorted along the last axis."""
        array: DeviceArray = self._xp.sort(values)
        return array

    def launch(self, kernel: Kernel, shape: Shape, *args: object) -> None:
        """Call `kernel(*index, *args)` for each index in `shape`, in any order.

        Python floats become float32.
        """
        self._launch(kernel, shape if isinstance(shape, tuple) else (int(shape),), args)

    def launch_rows(self, kernel: Kernel, shape: tuple[int, ...], *args: object) -> None:
        """Call `kernel(..., y, part, lanes, *args)` for each part of each row.

        `column_range` gives a part's columns.
        """
        parts = ceil_div(shape[-1], self.lanes)
        self._launch(kernel, (*shape[:-1], parts), (self.lanes, *args))

    def count_rows(self, kernel: Kernel, shape: tuple[int, ...], *args: object) -> tuple[DeviceArray, int]:
        """Run a counting kernel by `launch_rows`, and return the prefix sums of its counts, and their total.

        The kernel writes how many items its part has into its last argument, at [..., y, part]. A second kernel then
        finds by `output_range` where that part's items go in a list of them all.
        """
        parts = ceil_div(shape[-1], self.lanes)
        counts = self.empty((*shape[:-1], parts), np.uint16)
        self.launch_rows(kernel, shape, *args, counts)
        return self.prefix_sums(counts.reshape(-1))

    def all_to_host(self, *arrays: DeviceArray) -> list[HostArray]:
        """Do `to_host` for each array, and wait for the device only once."""
        return [self.to_host(array) for array in arrays]

    def item(self, array: DeviceArray, index: int) -> int:
        """Return one element of a 1-D array of integers."""
        element: int = self.to_host(array[index:][:1]).item()
        return element

    def prefix_sums(self, counts: DeviceArray) -> tuple[DeviceArray, int]:
        """Return the inclusive prefix sums (int32) of a 1-D array of flags or counts, and their total."""
        if len(counts) == 0:
            return self.empty(0, np.int32), 0
        sums = self.scan(counts)
        return sums, self.item(sums, -1)

    def prefix_sums_and_flag(self, marks: DeviceArray) -> tuple[DeviceArray, int, bool]:
        """Return the `prefix_sums` of all marks but the last, and whether the last is set.

        A kernel can so pass a flag to the host with no second wait.
        """
        sums = self.scan(marks)
        *before, with_flag = self.to_host(sums[-2:]).tolist()
        total = before[0] if before else 0
        return sums[:-1], total, with_flag > total

    def upload(self, arrays: Arrays) -> Arrays:
        """Do `to_device` for each array of a named tuple, which may hold other named tuples."""
        items = [
            self.upload(item) if isinstance(item, tuple) else self.to_device(cast(DeviceArray, item)) for item in arrays
        ]
        return type(arrays)(*items)

    def label(self, values: DeviceArray, diagonal: bool) -> DeviceArray | None:
        """Label the connected components of equal non-zero value, in any numbering, if a library can. Else None."""
        return None

    def active(self) -> AbstractContextManager[None]:
        """Return the context in which all work on this device must happen."""
        return nullcontext()

    def wait(self) -> None:  # noqa: B027
        """Wait until all launches so far have ended."""

    def release(self) -> None:  # noqa: B027
        """Give back the memory that is kept for reuse."""

    def is_device_error(self, error: Exception) -> bool:
        """Return whether the error comes from this device, so that the CPU might not meet it."""
        return False

    @abstractmethod
    def to_device(self, array: DeviceArray) -> DeviceArray:
        """Return an array of any device as a C-contiguous one on this one. Do not write to it: it may share memory."""

    @abstractmethod
    def to_host(self, array: DeviceArray) -> HostArray:
        """Return an array of this device as a numpy array, which may share its memory."""

    @abstractmethod
    def group(self, keys: DeviceArray, count: int) -> tuple[DeviceArray, DeviceArray]:
        """Return the stable order (int32) of keys in 0..count-1, and the count + 1 offsets of the keys in it."""

    @abstractmethod
    def free_bytes(self) -> int:
        """Return the memory that can still be allocated."""

    @abstractmethod
    def scan(self, counts: DeviceArray) -> DeviceArray:
        """Return the inclusive prefix sums (int32) of a 1-D array of flags or counts."""

    @abstractmethod
    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[object, ...]) -> None:
        """Compile or load the kernel for these arguments, and start it."""

"""The small protocol that all host code is written against."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from gpuseg.backend.kernels import Array, Kernel

Shape = int | tuple[int, ...]


class Backend(ABC):
    """Allocates arrays on one device and runs kernels there.

    Besides these methods, host code may use an array's shape, dtype, reshape, view, astype, copy, slices and
    operators. Only what returns a host value waits for the device.
    """

    name: str
    threads: int  # of the CPU
    is_optional = False  # whether the CPU takes over if it fails
    memory_margin = 1.0  # what its allocator takes for each byte in use
    lanes: int  # the neighbouring indices that one thread should take, where a kernel lets the backend choose
    longest_walk: int  # steps, for a kernel that can leave the rest of a walk to a later launch
    _xp: Any  # numpy or cupy

    @cached_property
    def host(self) -> "Backend":
        """The CPU, for work that is one long walk."""
        from gpuseg.backend.cpu import CpuBackend

        return CpuBackend(self.threads)

    @property
    def takes_long_walks(self) -> bool:
        """Whether one thread may do a large share of a launch's work, as on a CPU."""
        return self.lanes > 1

    def on_stream(self, number: int) -> "Backend":
        """Return this device with its work in a queue of that number. Different queues may run at the same time."""
        return self

    def alone_below(self, threads: int) -> "Backend":
        """This device, for work that is no faster on fewer threads than these than it is on one."""
        return self

    def empty(self, shape: Shape, dtype: Any) -> Array:
        return self._xp.empty(shape, dtype)

    def zeros(self, shape: Shape, dtype: Any) -> Array:
        return self._xp.zeros(shape, dtype)

    def full(self, shape: Shape, value: float, dtype: Any) -> Array:
        return self._xp.full(shape, value, dtype)

    def arange(self, count: int) -> Array:
        return self._xp.arange(count, dtype=np.int32)

    def concatenate(self, arrays: Sequence[Array]) -> Array:
        """Join arrays along their first axis."""
        return self._xp.concatenate(list(arrays))

    def sort(self, values: Array) -> Array:
        """A copy, sorted along the last axis."""
        return self._xp.sort(values)

    def launch(self, kernel: Kernel, shape: Shape, *args: Any) -> None:
        """Call the kernel once for each index in `shape`, in any order. Python floats are passed as float32."""
        self._launch(kernel, shape if isinstance(shape, tuple) else (int(shape),), args)

    def launch_rows(self, kernel: Kernel, shape: tuple[int, ...], *args: Any) -> None:
        """The same for a kernel of (..., y, part, lanes, *args), which works on its `columns` of row y."""
        self._launch(kernel, (*shape[:-1], -(-shape[-1] // self.lanes)), (self.lanes, *args))

    def count_rows(self, kernel: Kernel, shape: tuple[int, ...], *args: Any) -> tuple[Array, int]:
        """`launch_rows` for a kernel that counts things into its last argument, at [..., y, part].

        Returns the table in which `places` finds where each thread's things go in a list of all, and their number.
        """
        counts = self.empty((*shape[:-1], -(-shape[-1] // self.lanes)), np.uint16)
        self.launch_rows(kernel, shape, *args, counts)
        return self.positions(counts.reshape(-1))

    def all_to_host(self, *arrays: Array) -> list[Any]:
        """Do `to_host` for each array, and wait for the device only once."""
        return [self.to_host(array) for array in arrays]

    def item(self, array: Array, index: int) -> Any:
        """One element of a 1-D array, as a Python number."""
        return self.to_host(array[index:][:1]).item()

    def positions(self, counts: Array) -> tuple[Array, int]:
        """The inclusive prefix sums (int32) of a 1-D array of flags or counts, and their total."""
        if len(counts) == 0:
            return self.empty(0, np.int32), 0
        sums = self.scan(counts)
        return sums, self.item(sums, -1)

    def flagged_positions(self, marks: Array) -> tuple[Array, int, bool]:
        """`positions` of all marks but the last. That one is a flag from a kernel, which so costs no second wait."""
        sums = self.scan(marks)
        total, with_flag = [0, *self.to_host(sums[-2:]).tolist()][-2:]
        return sums[:-1], total, with_flag > total

    def take(self, value: Any) -> Any:
        """An array, or a named tuple of them, from any device."""
        return value._make(map(self.take, value)) if hasattr(value, "_make") else self.to_device(value)

    def label(self, values: Array, diagonal: bool) -> Array | None:
        """Connected patches of equal non-zero value, in any numbering, if the device has a library for it."""
        return None

    def active(self) -> AbstractContextManager[Any]:
        """The context in which all work on this device happens."""
        return nullcontext()

    def wait(self) -> None:  # noqa: B027
        """Wait until all launches so far have ended."""

    def release(self) -> None:  # noqa: B027
        """Give back the memory that is kept for reuse."""

    def is_own_fault(self, error: Exception) -> bool:
        """Whether the error comes from this device, so that the CPU might not meet it."""
        return False

    @abstractmethod
    def to_device(self, array: Array) -> Array:
        """A C-contiguous array on this device. It may share memory with the argument, so do not write to it."""

    @abstractmethod
    def to_host(self, array: Array) -> Any:
        """A numpy array, which may share memory with the argument."""

    @abstractmethod
    def group(self, keys: Array, count: int) -> tuple[Array, Array]:
        """The stable order (int32) of keys in 0..count-1, and the count + 1 offsets of each key in that order."""

    @abstractmethod
    def free_bytes(self) -> int:
        """The memory that can still be allocated."""

    @abstractmethod
    def scan(self, counts: Array) -> Array:
        """The inclusive prefix sums (int32) of a 1-D array of flags or counts."""

    @abstractmethod
    def _launch(self, kernel: Kernel, shape: tuple[int, ...], args: tuple[Any, ...]) -> None: ...

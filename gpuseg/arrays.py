"""The types of arrays on the host and on a device."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeAlias, cast, overload

import numpy as np
from numpy.typing import DTypeLike

if TYPE_CHECKING:

    class GpuArray:
        """The members of `cupy.ndarray` that host code may use. CuPy has no type annotations of its own.

        An item is `Any`, as in numpy's annotations, since it depends on the array's dtype and dimensions.
        """

        shape: tuple[int, ...]
        ndim: int
        size: int
        dtype: np.dtype
        itemsize: int
        nbytes: int
        device: AbstractContextManager[object]  # makes the array's GPU the current one

        def reshape(self, *shape: int | tuple[int, ...]) -> "GpuArray": ...  # noqa: D102
        def view(self, dtype: DTypeLike) -> "GpuArray": ...  # noqa: D102
        def astype(self, dtype: DTypeLike, *, copy: bool = True) -> "GpuArray": ...  # noqa: D102
        def copy(self) -> "GpuArray": ...  # noqa: D102
        def sum(self, axis: int) -> "GpuArray": ...  # noqa: D102
        def all(self) -> "GpuArray": ...  # noqa: D102
        def __abs__(self) -> "GpuArray": ...
        def __eq__(self, other: object) -> "GpuArray": ...  # type: ignore[override]
        def __ne__(self, other: object) -> "GpuArray": ...  # type: ignore[override]
        def __len__(self) -> int: ...
        def __iter__(self) -> Iterator[Any]: ...
        def __getitem__(self, index: object) -> Any: ...
        def __setitem__(self, index: object, value: object) -> None: ...
        def __add__(self, other: object) -> "GpuArray": ...
        def __sub__(self, other: object) -> "GpuArray": ...
        def __mul__(self, other: object) -> "GpuArray": ...
        def __and__(self, other: object) -> "GpuArray": ...
        def __or__(self, other: object) -> "GpuArray": ...
        def __gt__(self, other: object) -> "GpuArray": ...
        def __invert__(self) -> "GpuArray": ...

else:
    GpuArray = np.ndarray  # so that annotations can be evaluated without CuPy

HostArray: TypeAlias = np.ndarray
# An array in a backend's memory: numpy's on the CPU, CuPy's on a GPU, and numba's view of either inside a kernel.
# Using one as a HostArray needs `Backend.to_host`, and mypy checks that.
DeviceArray: TypeAlias = np.ndarray | GpuArray


def is_on_gpu(array: object) -> bool:
    """Return whether an array lies in a GPU's memory."""
    return hasattr(array, "__cuda_array_interface__")


@overload
def to_numpy(array: DeviceArray) -> HostArray: ...
@overload
def to_numpy(array: None) -> None: ...
def to_numpy(array: DeviceArray | None) -> HostArray | None:
    """Return an array of either device as a numpy array. One that is on the host is not copied."""
    on_host: HostArray | None = array.get() if is_on_gpu(array) else array  # type: ignore[union-attr,assignment]
    return on_host


def as_filled_array(values: object) -> HostArray:
    """Return anything that is like an array as a numpy array, with 0 for the masked values of a masked one."""
    filled: HostArray = np.ma.filled(np.asanyarray(to_numpy(cast(DeviceArray, values))), 0)
    return filled

"""Recover on the CPU when a GPU fails in the middle of the work."""

import warnings
from collections.abc import Callable
from typing import TypeVar

from gpuseg.backend.base import Backend
from gpuseg.errors import DeviceError, GpusegError, GpusegWarning, TooLargeError, first_line

T = TypeVar("T")
Warn = Callable[[str], None]


def warn_user(message: str) -> None:
    """Issue a GpusegWarning."""
    warnings.warn(message, GpusegWarning, stacklevel=4)


def run_with_recovery(backend: Backend, work: Callable[[Backend], T], warn: Warn = warn_user) -> T:
    """Run `work` on a device.

    If that is a GPU that gpuseg chose and it fails, run it again on the CPU.
    """
    try:
        with backend.active():
            result = work(backend)
            backend.wait()  # a kernel's crash shows only at the next wait
            return result
    except Exception as error:
        if not backend.is_device_error(error):
            raise
        if isinstance(error, GpusegError) and not backend.falls_back_to_cpu:
            raise
        is_full = isinstance(error, MemoryError)
        problem = "has too little memory" if is_full else "failed"
        detail = first_line(error).split(";")[0]
        cause = f"{backend.name} {problem} ({detail})"
        if not backend.falls_back_to_cpu and is_full:
            raise TooLargeError(f"{cause}; use a smaller --tile-size or --window, or --device cpu") from error
        if not backend.falls_back_to_cpu:
            raise DeviceError(f"{cause}; run `gpuseg doctor` for details, or use --device cpu") from error
    backend.release()  # only now, since the error held the arrays
    try:
        result = work(backend.host)
    except Exception as error:
        # After a crash, every copy from the GPU fails too.
        if not backend.is_device_error(error) or isinstance(error, GpusegError | MemoryError):
            raise
        raise DeviceError(
            f"{cause}, and the data that it holds cannot be read back; "
            "start Python again, and pass a numpy array so that the CPU can take over"
        ) from error
    warn(f"{cause}, so the CPU is used; the result is the same")
    return result

"""When a card fails in the middle of the work."""

import warnings
from collections.abc import Callable
from typing import TypeVar

from gpuseg.backend.base import Backend
from gpuseg.errors import DeviceError, GpusegError, GpusegWarning, TooLargeError, first_line

T = TypeVar("T")
Warn = Callable[[str], None]


def warn_user(message: str) -> None:
    warnings.warn(message, GpusegWarning, stacklevel=4)


def attempt(backend: Backend, work: Callable[[Backend], T], warn: Warn = warn_user) -> T:
    """The work's result, with the device current. If a card that gpuseg chose fails, the CPU does it all again."""
    try:
        with backend.active():
            return work(backend)
    except Exception as error:
        if not backend.is_own_fault(error) or (isinstance(error, GpusegError) and not backend.is_optional):
            raise
        is_full = isinstance(error, MemoryError)
        cause = f"{backend.name} {'has too little memory' if is_full else 'failed'} ({first_line(error).split(';')[0]})"
        if not backend.is_optional and is_full:
            raise TooLargeError(f"{cause}; use a smaller --tile-size or --window, or --device cpu") from error
        if not backend.is_optional:
            raise DeviceError(f"{cause}; run `gpuseg doctor` for details, or use --device cpu") from error
    backend.release()  # only now, since the error held the arrays
    warn(f"{cause}, so the CPU is used; the result is the same")
    return work(backend.host)

"""A setting of the C library's allocator for the command's own process."""

import contextlib
import ctypes
import os
import platform

from gpuseg.backend.memory import free_host_bytes

# glibc's numbers for the parameters of mallopt.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8
_LARGEST_REUSED = 64 << 20  # bytes, which is more than any array of a default tile
_MOST_IDLE = 512 << 20  # bytes that glibc may keep unused
_LEAST_FREE = 4 << 30  # with less, idle memory could make a later step think that it has too little


def reuse_freed_memory() -> None:
    """Have glibc keep the memory of one tile's arrays for the next.

    By default it returns each large array to the system, which must then clear and map those pages again. That is
    about 4% of a tiled run's time. The user's own settings of the allocator are left as they are.
    """
    is_set = "GLIBC_TUNABLES" in os.environ or any(name.startswith("MALLOC_") for name in os.environ)
    if is_set or platform.libc_ver()[0] != "glibc" or free_host_bytes() < _LEAST_FREE:
        return
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        if not mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED):  # before 2.35, half of that is the most
            mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED // 2)
        mallopt(_TRIM_THRESHOLD, _MOST_IDLE)
        mallopt(_ARENA_MAX, 1)  # a thread's own arena would still give back each 64 MB that falls free

"""How much RAM this process can still take."""

import contextlib
import os
import sys
from collections.abc import Iterator

from cpu_fallback import cgroups

# For cgroup versions 2 and 1: the limits, the use, and the entry of memory.stat for cached files, which give way.
_FILES = {
    2: (("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    1: (("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}
_RESERVE = 64 << 20
_COMPILER = 200 << 20


def _room_in_containers() -> Iterator[int]:
    """Others in a group use its limit up too."""
    for version, folder in cgroups.folders("memory"):
        (limits, use, caches) = _FILES[version]
        used = 0
        with contextlib.suppress(OSError, ValueError):
            used = int((folder / use).read_text())
            counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            used -= sum(int(counts.get(cache, 0)) for cache in caches)
        for limit in limits:
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                yield int((folder / limit).read_text()) - used


def _room_in_process() -> Iterator[int]:
    """`ulimit -v` and `ulimit -d`. They also count the compiler and the threads' stacks, which are still to come."""
    if os.name == "nt":
        return
    import resource

    import psutil

    for kind, field in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield (
                limit
                - getattr(psutil.Process().memory_info(), field, 0)
                - _RESERVE
                - _COMPILER * ("llvmlite.binding" not in sys.modules)
            )


def free_host_bytes() -> int:
    """Within the limits of the machine, the container and the process."""
    import psutil

    return max(0, min(psutil.virtual_memory().available, *_room_in_containers(), *_room_in_process(), 1 << 62))

"""How much RAM this process can still take."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For cgroup versions 2 and 1: the limits, the use, and the entry of memory.stat for cached files, which give way.
_FILES = {
    "": (("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    "memory": (("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}
_RESERVE, _COMPILER = 64 << 20, 200 << 20


def _room_in_containers() -> Iterator[int]:
    """Any group above the process can set a limit, as a batch job's or a pod's does, and others there use it up."""
    try:
        groups = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in groups:
        kind = "memory" if "memory" in controllers.split(",") else controllers
        if kind not in _FILES:
            continue
        (limits, use, caches), own = _FILES[kind], Path(name.lstrip("/"))
        for folder in (_CGROUPS / kind / group for group in (own, *own.parents)):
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

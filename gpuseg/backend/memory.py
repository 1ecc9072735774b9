"""How much RAM this process can still take."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cpu_fallback import cgroups


class _CgroupFiles(NamedTuple):
    """Where a version of cgroups states its limits and its use of memory."""

    limits: tuple[str, ...]
    usage: str
    cache_entries: tuple[str, ...]  # of memory.stat


_FILES = {
    2: _CgroupFiles(("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    1: _CgroupFiles(("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}
_STACK_BYTES = 64 << 20  # of address space, for threads that are yet to start
_COMPILER_BYTES = 200 << 20  # of address space, for loading LLVM


def _used_bytes(folder: Path, version: int) -> int:
    """Return the memory that a control group uses, less its cached files, which give way."""
    files = _FILES[version]
    used = 0
    with contextlib.suppress(OSError, ValueError):
        used = int((folder / files.usage).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(counts.get(entry, 0)) for entry in files.cache_entries)
    return used


def _room_in_containers() -> Iterator[int]:
    """Yield the free bytes under each control group's limit. Other processes in a group use it up too."""
    for version, folder in cgroups.folders("memory"):
        used = _used_bytes(folder, version)
        for limit in _FILES[version].limits:
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                yield int((folder / limit).read_text()) - used


def _room_in_process() -> Iterator[int]:
    """Yield the free bytes under `ulimit -v` and `ulimit -d`, less what the stacks and the compiler will take."""
    if sys.platform == "win32":
        return
    import resource

    import psutil

    reserved = _STACK_BYTES
    if "llvmlite.binding" not in sys.modules:
        reserved += _COMPILER_BYTES
    for kind, usage_field in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = getattr(psutil.Process().memory_info(), usage_field, 0)
            yield limit - used - reserved


def free_host_bytes() -> int:
    """Return the RAM that is free within the limits of the machine, the container and the process."""
    import psutil

    available: int = psutil.virtual_memory().available
    return max(0, min([available, *_room_in_containers(), *_room_in_process()]))

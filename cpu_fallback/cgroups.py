"""Read the limits of Linux's control groups.

Any group above the process can set a limit, as a batch job's or a pod's does.
"""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
MEMBERSHIPS = Path("/proc/self/cgroup")


def folders(controller: str) -> Iterator[tuple[int, Path]]:
    """Yield the cgroup version and the folder of this process's group for a controller, and of each group above it."""
    try:
        lines = MEMBERSHIPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:
            version = 2
            top = ROOT
        elif controller in controllers.split(","):
            version = 1
            top = ROOT / controller
        else:
            continue
        own_group = Path(name.lstrip("/"))
        for group in own_group, *own_group.parents:
            yield version, top / group


def cores_allowed() -> float:
    """Return the CPU quota in whole cores, or infinity if no group sets one."""
    least = math.inf
    for version, folder in folders("cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" means no limit
            text = " ".join((folder / name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:  # -1 means no limit
                least = min(least, math.ceil(quota / period))
    return least

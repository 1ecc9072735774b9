"""Linux's control groups. Any group above the process can set a limit, as a batch job's or a pod's does."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
OWN = Path("/proc/self/cgroup")


def folders(controller: str) -> Iterator[tuple[int, Path]]:
    """This process's groups for a controller and all above them, each with the version of its files."""
    try:
        groups = [line.split(":", 2) for line in OWN.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in groups:
        if not controllers or controller in controllers.split(","):
            (version, top) = (1, ROOT / controller) if controllers else (2, ROOT)
            own = Path(name.lstrip("/"))
            yield from ((version, top / group) for group in (own, *own.parents))


def cores_allowed() -> float:
    """The cores' worth of time that the groups allow."""
    least = math.inf
    for version, folder in folders("cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" is no limit, and nor is -1
            allowed, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            least = min(least, math.ceil(allowed / period)) if allowed > 0 else least
    return least

"""The command reuses the memory of freed arrays."""

import os
import platform
import subprocess
import sys

import pytest

PROGRAM = """
import numpy as np, psutil
from gpuseg.cli import allocator
allocator.free_host_bytes = lambda: {free}
allocator.reuse_freed_memory()
before = psutil.Process().memory_info().rss
arrays = [np.ones(20 << 20, np.uint8) for _ in range(3)]
del arrays
print((psutil.Process().memory_info().rss - before) >> 20)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has this setting")
@pytest.mark.parametrize(
    ("free", "own", "is_kept"), [(8 << 30, {}, True), (1 << 30, {}, False), (8 << 30, {"MALLOC_ARENA_MAX": "2"}, False)]
)
def test_unless_memory_is_short_or_the_user_has_settings(free, own, is_kept):
    others = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "GLIBC_"))}
    program = PROGRAM.format(free=free)
    megabytes = int(subprocess.check_output([sys.executable, "-c", program], env=others | own))
    assert megabytes > 55 if is_kept else megabytes < 10

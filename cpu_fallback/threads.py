"""The worker threads. Compiled loops release the GIL, so plain threads run them in parallel.

numba's own `parallel=True` pool is not used: its default layers are unsafe either across a fork or when
several Python threads call at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache


def available_threads() -> int:
    """The cores this process may use, or NUMBA_NUM_THREADS where that is set."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(available_threads(), 4), thread_name_prefix="cpu_fallback")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share(work: Callable[[], object], threads: int) -> None:
    """Call `work` here and on up to `threads - 1` helpers. Each call must take tasks until none is left."""
    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()

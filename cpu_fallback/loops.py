"""Compiles a function of an index into a threaded loop, and caches the machine code on disk.

numba's cache notices a change only in the file of the function it compiles, not in what that function calls.
So each loop is a small generated file named by a hash of everything that it reaches and of its argument
types: an entry can never be stale, and concurrent first runs write equal files.
"""

import contextlib
import hashlib
import math
import os
import tempfile
import threading
from collections.abc import Callable, Hashable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from cpu_fallback.threads import share

# The mask tells LLVM that indices are not negative, which keeps the innermost loop vectorised.
_LOOPS = {
    1: "for x in range(start, stop): body(x & 0xFFFFFFFFFFFF, {args})",
    2: "for y in range(start, stop):\n            for x in range(cols): body(y, x, {args})",
    3: "for row in range(start, stop):\n            z = row // rows; y = row - z * rows\n"
    "            for x in range(cols): body(z, y, x, {args})",
}
_TEMPLATE = """def loop(cursor, total, step, rows, cols, {args}):
    start = atomic_add(cursor, 0, step)
    while start < total:
        stop = min(start + step, total)
        {loop}
        start = atomic_add(cursor, 0, step)
"""
_TASKS_PER_THREAD = 16
# Kernels allocate nothing, so reference counting (_nrt) would be pure cost.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a kernel body, or a helper that one calls."""
    import numba

    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def intrinsics() -> dict[str, Any]:
    """Atomics and bit casts that compiled functions can call, by name."""
    from cpu_fallback.atomics import INTRINSICS

    return INTRINSICS


@cache
def _own_source() -> bytes:
    return b"".join((Path(__file__).parent / name).read_bytes() for name in ("loops.py", "atomics.py"))


def _kind(value: Any) -> Any:
    """What numba's type of an argument depends on."""
    if isinstance(value, np.ndarray):
        return value.dtype.char, value.ndim, value.flags.num & 0x503  # contiguous, aligned and writable bits
    if isinstance(value, tuple):
        return type(value), getattr(value, "_fields", ()), *map(_kind, value)
    return type(value)


class _LazyBody:
    """Stands for the body in a loop's globals. numba asks for its type only when the cache has missed."""

    def __init__(self, build: Callable[[], Any]) -> None:
        self._build = cache(build)

    @property
    def _numba_type_(self) -> Any:
        return self._build()._numba_type_


def _publish(path: Path, source: str) -> bool:
    """Create the file once, whole, and never touch it again. False when the folder cannot be written."""
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                draft = Path(scratch, path.name)
                draft.write_text(source)
                os.utime(draft, (1e9, 1e9))  # numba stamps its entries with this time; racing writers must agree
                draft.replace(path)
    except OSError:
        return False
    return True


def _load_quickly(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """A cached loop, or None. numba's own way first prepares its whole compiler, which is a third of a short run.

    This uses numba's internals, so any failure only sends the caller the usual way.
    """
    with contextlib.suppress(Exception):
        from numba.core.caching import FunctionCache
        from numba.core.registry import cpu_target

        found = FunctionCache(function)._load_overload(signature, cpu_target.target_context)
        return partial(lambda kept, *args: kept.entry_point(*args), found) if found else None
    return None


class Loop:
    """Runs `body(*index, *args)` over a 1-D, 2-D or 3-D range.

    `build` returns the body from `inline`, and is called only if code must be compiled. `digest` identifies the
    body and all that it calls. `grain` is the least number of indices that is worth a thread.
    """

    def __init__(self, name: str, digest: str, build: Callable[[], Any], cache_dir: Path, grain: int) -> None:
        self._name, self._digest, self._cache_dir, self._grain = name, digest, cache_dir, grain
        self._body = _LazyBody(build)
        self._compiled: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, shape: tuple[int, ...], args: tuple[Any, ...], threads: int) -> None:
        size = math.prod(shape)
        if size == 0:
            return
        total = size if len(shape) == 1 else size // shape[-1]
        threads = max(1, min(threads, size // self._grain))
        step = total if threads == 1 else max(1, total // (threads * _TASKS_PER_THREAD))
        call = (np.zeros(1, np.int64), total, step, shape[-2] if len(shape) > 1 else 1, shape[-1], *args)
        kind = len(shape), _kind(args)
        if kind not in self._compiled:
            with self._lock:
                if kind not in self._compiled:
                    self._compiled[kind] = self._compile(len(shape), repr(kind), call)
        loop = self._compiled[kind]
        share(lambda: loop(*call), threads)

    def _compile(self, dimensions: int, kind: str, call: tuple[Any, ...]) -> Any:
        import numba

        names = ", ".join(f"a{k}" for k in range(len(call) - 5))
        source = _TEMPLATE.format(args=names, loop=_LOOPS[dimensions].format(args=names))
        key = hashlib.sha256(f"{self._digest}{kind}{numba.__version__}".encode() + _own_source()).hexdigest()[:24]
        path = self._cache_dir / f"{self._name}_{key}.py"
        scope: dict[str, Any] = {"__name__": __name__, "body": self._body, "atomic_add": intrinsics()["atomic_add"]}
        exec(compile(source, str(path), "exec"), scope)
        function = scope["loop"]
        function.__qualname__ = path.stem  # symbols of different loops must differ within a process
        signature = tuple(map(numba.typeof, call))
        if _publish(path, source):
            if (loop := _load_quickly(function, signature)) is not None:
                return loop
            # A full disk or a damaged entry must cost time, not the run. A true compile error is raised below.
            with contextlib.suppress(Exception):
                return numba.njit([signature], nogil=True, cache=True, **_OPTIONS)(function)
            for entry in self._cache_dir.glob(f"__pycache__/{path.stem}*"):
                with contextlib.suppress(OSError):
                    entry.unlink()
        return numba.njit([signature], nogil=True, **_OPTIONS)(function)

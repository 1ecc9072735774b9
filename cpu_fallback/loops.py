"""Runs a function of an index as a threaded loop, which is compiled once for each mix of argument types."""

import ctypes
import hashlib
import math
import threading
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from cpu_fallback import blocks
from cpu_fallback.threads import share

# Gives the code that is kept under a name, and calls the function if there is none.
Store = Callable[[str, Callable[[], bytes]], bytes]
_TASKS_PER_THREAD = 16
_HEAD = blocks.named((int,) * 5)  # the next task's start, the total, a task's length, rows and columns


@cache
def _own_source() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


class Loop:
    """Runs `body(*index, *args)` over a 1-D, 2-D or 3-D range.

    `digest` identifies the body and all that it reaches, so that stored code can never be stale. `globals_of` gives
    the names that a function sees. `grain` is the least number of indices that is worth a thread. If it
    `is_abreast`, no index of a row touches a cell that another writes.
    """

    def __init__(
        self, body: Any, digest: str, store: Store, grain: int,
        globals_of: Callable[[Any], Mapping[str, Any]] = lambda function: function.__globals__,
        is_abreast: bool = False,
    ) -> None:  # fmt: skip
        self.body, self.globals_of, self._digest, self._store, self._grain = body, globals_of, digest, store, grain
        self._is_abreast = is_abreast
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, shape: tuple[int, ...], args: tuple[Any, ...], threads: int) -> None:
        size = math.prod(shape)
        if size == 0:
            return
        total = size if len(shape) == 1 else size // shape[-1]
        threads = max(1, min(threads, size // self._grain))
        step = total if threads == 1 else max(1, total // (threads * _TASKS_PER_THREAD))
        words = [0, total, step, shape[-2] if len(shape) > 1 else 1, shape[-1]]
        variant = len(shape), blocks.flatten(args, words)
        if (found := self._compiled.get(variant)) is None:
            with self._lock:
                found = self._compiled[variant] = self._compiled.get(variant) or self._load(*variant)
        loop, layout, block = found[0], found[1], found[2]()
        layout.pack_into(block, 0, *words)
        if threads == 1:
            loop(block)
        else:
            share(loop, block, threads)

    def code(self, name: str, dimensions: int, kinds: tuple[Any, ...]) -> str:
        from cpu_fallback.entry import code_of

        return code_of(name, self.body, self.globals_of, dimensions, kinds, self._is_abreast)

    def _load(self, dimensions: int, plain_kinds: tuple[Any, ...]) -> tuple[Any, Any, Any]:
        from cpu_fallback import machine

        kinds = blocks.named(plain_kinds)
        about = self._digest, self._is_abreast, dimensions, kinds, machine.identity()
        key = hashlib.sha256(repr(about).encode() + _own_source())
        name, layout = f"{self.body.__name__.strip('_')}_{key.hexdigest()[:24]}", blocks.layout(_HEAD + kinds)
        code = self._store(name, lambda: machine.compiled(self.code(name, dimensions, kinds)))
        loop = machine.loaded(code, **{name: (None, ctypes.c_void_p)})[name]
        return loop, layout, ctypes.c_int64 * (layout.size // 8)

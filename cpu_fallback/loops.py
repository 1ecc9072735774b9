"""Runs a function of an index as a threaded loop, which is compiled once for each mix of argument types."""

import hashlib
import math
import threading
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from cpu_fallback.kinds import kinds_of
from cpu_fallback.threads import LOOP, share

# Gives the code that is kept under a name, and calls the function if there is none.
Store = Callable[[str, Callable[[], bytes]], bytes]
_TASKS_PER_THREAD = 16


@cache
def _own_source() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class Loop:
    """Runs `body(*index, *args)` over a 1-D, 2-D or 3-D range.

    `digest` identifies the body and all that it reaches, so that stored code can never be stale. `globals_of` gives
    the names that a function sees. `grain` is the least number of indices that is worth a thread. If it
    `is_abreast`, no index of a row touches a cell that another writes.
    """

    def __init__(
        self,
        body: Any,
        digest: str,
        store: Store,
        grain: int,
        globals_of: Callable[[Any], Mapping[str, Any]] = lambda function: function.__globals__,
        is_abreast: bool = False,
    ) -> None:
        self.body = body
        self.globals_of = globals_of
        self._digest = digest
        self._store = store
        self._grain = grain
        self._is_abreast = is_abreast
        self._compiled: dict[Any, Any] = {}  # by the dimensions and kinds
        self._by_key: dict[bytes, Any] = {}
        self._lock = threading.Lock()
        from cpu_fallback.packing import packer

        self._pack = packer(store)

    def __call__(self, shape: tuple[int, ...], args: tuple[Any, ...], threads: int) -> None:
        size = math.prod(shape)
        if size == 0:
            return
        threads = min(threads, size // self._grain)
        block, key = self._pack((0, threads * _TASKS_PER_THREAD if threads > 1 else 1, *shape), args)
        if (loop := self._by_key.get(key)) is None:
            variant = len(shape), kinds_of(args)
            with self._lock:
                loop = self._by_key[key] = self._compiled[variant] = self._compiled.get(variant) or self._load(*variant)
        if threads > 1:
            share(loop, block, threads)
        else:
            loop(block)

    def code(self, name: str, dimensions: int, kinds: tuple[Any, ...]) -> str:
        from cpu_fallback.entry import code_of

        return code_of(name, self.body, self.globals_of, dimensions, kinds, self._is_abreast)

    def _load(self, dimensions: int, kinds: tuple[Any, ...]) -> Any:
        from cpu_fallback import machine

        about = self._digest, self._is_abreast, dimensions, kinds, _own_source()
        name = machine.name_for(self.body.__name__.strip("_"), *about)
        code = self._store(name, lambda: machine.compiled(self.code(name, dimensions, kinds)))
        return machine.loaded(code, **{name: LOOP})[name]

"""Run a function of an index as a threaded loop, which is compiled once for each mix of argument kinds."""

import hashlib
import math
import threading
from collections.abc import Callable, Mapping
from functools import cache
from importlib import resources
from typing import TypeAlias

from cpu_fallback.kinds import Kind, kinds_of
from cpu_fallback.threads import ENTRY_POINT, EntryPoint, run_on_threads

Body: TypeAlias = Callable[..., object]
GlobalsOf: TypeAlias = Callable[[Body], Mapping[str, object]]  # gives the global names that a function sees
# Returns the machine code that is cached under a name, and calls the function to build it if there is none.
CodeCache: TypeAlias = Callable[[str, Callable[[], bytes]], bytes]
_TASKS_PER_THREAD = 16  # enough that threads finish together when some rows cost more than others


@cache
def package_digest() -> str:
    """Return a hash of this package's source, so that a change of the compiler invalidates all cached code."""
    files = sorted((file for file in resources.files(__package__).iterdir() if file.name.endswith(".py")), key=str)
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _module_globals(function: Body) -> Mapping[str, object]:
    """Return the globals of the function's own module."""
    return function.__globals__


class Loop:
    """A loop that calls `body(*index, *args)` over a 1-D, 2-D or 3-D range.

    Parameters
    ----------
    body
        The kernel.
    digest
        A hash of the body and of all that it calls, so that cached code can never be stale.
    code_cache
        Where machine code is kept.
    grain
        The fewest indices that are worth a thread.
    globals_of
        Gives the global names that a function sees, so that a caller can substitute some.
    is_simd
        Whether the indices of a row may run as SIMD lanes, because none touches a cell that another writes.
    """

    def __init__(
        self,
        body: Body,
        digest: str,
        code_cache: CodeCache,
        grain: int,
        globals_of: GlobalsOf = _module_globals,
        is_simd: bool = False,
    ) -> None:
        from cpu_fallback.packing import packer

        self.body = body
        self.globals_of = globals_of
        self._digest = digest
        self._code_cache = code_cache
        self._grain = grain
        self._is_simd = is_simd
        self._pack = packer(code_cache)
        self._compiled: dict[tuple[int, tuple[Kind, ...]], EntryPoint] = {}  # by dimensions and kinds
        self._by_key: dict[bytes, EntryPoint] = {}  # the same, by the packer's key, which is quicker to get
        self._lock = threading.Lock()

    def __call__(self, shape: tuple[int, ...], args: tuple[object, ...], threads: int) -> None:
        """Run the body for every index in `shape`, on at most `threads` threads."""
        size = math.prod(shape)
        if size == 0:
            return
        threads = min(threads, size // self._grain)
        tasks = threads * _TASKS_PER_THREAD if threads > 1 else 1
        block, key = self._pack((0, tasks, *shape), args)
        entry_point = self._by_key.get(key)
        if entry_point is None:
            entry_point = self._entry_point(len(shape), kinds_of(args))
            self._by_key[key] = entry_point
        if threads > 1:
            run_on_threads(entry_point, block, threads)
        else:
            entry_point(block)

    def llvm_ir(self, name: str, dimensions: int, kinds: tuple[Kind, ...]) -> str:
        """Return the LLVM IR of the loop, as a function of this name. It imports numba, which is slow."""
        from cpu_fallback.entry import entry_point_ir

        return entry_point_ir(name, self.body, self.globals_of, dimensions, kinds, self._is_simd)

    def _entry_point(self, dimensions: int, kinds: tuple[Kind, ...]) -> EntryPoint:
        """Return the compiled loop for these arguments: from memory, from the cache, or newly compiled."""
        from cpu_fallback import machine

        with self._lock:
            if (dimensions, kinds) not in self._compiled:
                stem = self.body.__name__.strip("_")
                name = machine.code_name(stem, self._digest, self._is_simd, dimensions, kinds, package_digest())
                code = self._code_cache(name, lambda: machine.compile_ir(self.llvm_ir(name, dimensions, kinds)))
                self._compiled[dimensions, kinds] = ENTRY_POINT(machine.load(code, [name])[name])
            return self._compiled[dimensions, kinds]

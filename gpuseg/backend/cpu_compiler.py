"""Which compiler runs the CPU's kernels: our own while it works, and else numba's `njit`.

Some faults end the process without a word: a processor that LLVM does not know, or an LLVM that our code does not fit.
So the first trial of each installation is made in a child process.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np

import cpu_fallback
from gpuseg.backend.cache import cached_code
from gpuseg.backend.translate import source_of
from gpuseg.errors import DeviceError, GpusegError, GpusegWarning, OptionError, first_line

T = TypeVar("T")
VARIABLE = "GPUSEG_CPU_COMPILER"
_CHOICES = "auto", "numba", "own"  # the last has no safety net, and is for work on gpuseg itself
_PROCESSOR_VARIABLES = "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"
_CRASH_SIGNALS = "SIGSEGV", "SIGABRT", "SIGILL", "SIGBUS", "SIGFPE", "SIGTRAP"
_WINDOWS_CRASHES = range(0xC0000000, 0xC0001000)  # exit statuses
_CHILD = "import sys; sys.path[:] = sys.argv[2:]; from gpuseg.backend.cpu_compiler import _trial; _trial(sys.argv[1])"
_CHILD_SECONDS = 300


class _Crash(RuntimeError):
    """The trial ended its process."""


@cache
def code_cache(folder: Path) -> cpu_fallback.CodeCache:
    """Return the cache of machine code in this folder."""
    return lambda name, build: cached_code(folder / name, build)


def _trial(folder: str) -> None:
    """Make the trial on two threads. This is what the child process runs."""
    from cpu_fallback import trial

    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a crash here is an answer, and needs no dump
    trial.run(code_cache(Path(folder)), threads=2)


def _trial_in_child(folder: Path) -> bytes:
    """Raise _Crash if the trial ends a child process. Any other failure will show again in this one."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return b"not tried"  # Python is embedded in another program
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run(
            [sys.executable, "-c", _CHILD, folder, *map(str, sys.path)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_CHILD_SECONDS,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        signals = {-getattr(signal, name): name for name in _CRASH_SIGNALS if hasattr(signal, name)}
        if done.returncode in signals or done.returncode in _WINDOWS_CRASHES or b"LLVM ERROR" in done.stderr:
            raise _Crash(f"its trial run crashed with {signals.get(done.returncode, f'status {done.returncode}')}")
    return b"tried"


def _require_executable_memory() -> None:
    """Raise DeviceError if the system lets no program run code that it has compiled."""
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise DeviceError(f"llvmlite cannot be loaded ({first_line(error)}); reinstall numba and llvmlite") from error
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise DeviceError(
            "this system denies executable memory, which compiled kernels need; allow it for Python, by SELinux's "
            "execmem, systemd's MemoryDenyWriteExecute=no, or the allow-jit entitlement on macOS"
        ) from error


class Compiler:
    """The CPU's compiler for one cache folder. `choice` is one of _CHOICES."""

    def __init__(self, folder: Path, choice: str) -> None:
        self.folder = folder
        self.code_cache = code_cache(folder)
        self._choice = choice
        self._is_own: bool | None = None  # until the first use
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[object, ...]:
        """Have another process make its own trial."""
        return _compiler, (self.folder, self._choice)

    @property
    def is_own(self) -> bool:
        """Whether our own compiler is in use. The first call makes the trial, and may raise DeviceError."""
        if self._is_own is None:
            with self._lock:
                if self._is_own is None:
                    self._try_own()
        return bool(self._is_own)

    def _try_own(self) -> None:
        """Decide on the compiler."""
        source_of(__name__)  # which refuses an installation without sources
        _require_executable_memory()
        named = [f"{name}={os.environ[name]}" for name in _PROCESSOR_VARIABLES if os.environ.get(name)]
        try:
            from cpu_fallback import trial

            if named or self._choice != "numba":
                self.code_cache(trial.record_name(sys.version, np.__version__), lambda: _trial_in_child(self.folder))
            if self._choice != "numba":
                trial.run(self.code_cache)
        except Exception as error:
            if named and isinstance(error, _Crash):  # numba would crash on it too
                raise DeviceError(
                    f"{' with '.join(named)} is unknown to LLVM, or is more than this processor can run; unset it, "
                    "or name one such as x86-64-v3"
                ) from error
            if self._choice == "own":
                raise
            if self._choice == "auto":
                self._give_way(error)
        if self._is_own is None:
            self._is_own = self._choice != "numba"

    def _give_way(self, error: Exception) -> None:
        """Leave all further kernels to numba, with one warning."""
        with self._lock:
            is_news = self._is_own is not False
            self._is_own = False
        if is_news:
            message = (
                f"gpuseg's own compiler failed ({first_line(error)}), so numba's is used, which gives the same "
                f"results more slowly; please report this with the output of `gpuseg doctor`, and set {VARIABLE}=numba"
            )
            warnings.warn(message, GpusegWarning, stacklevel=2)

    def run(self, by_own: Callable[[], T], by_numba: Callable[[], T]) -> T:
        """Do some work by our own compiler, or else the other way. A compiler fails before the work has begun."""
        failure = None
        if self.is_own:
            try:
                return by_own()
            except Exception as error:
                if self._choice == "own" or isinstance(error, GpusegError | MemoryError):
                    raise
                failure = error
        try:
            result = by_numba()
        except (GpusegError, MemoryError):
            raise
        except Exception as error:
            raise DeviceError(
                f"numba cannot compile the kernels ({first_line(failure or error)}); reinstall gpuseg in a new "
                "environment, so that numba, llvmlite and numpy fit each other"
            ) from error
        if failure is not None:
            self._give_way(failure)
        return result


@cache
def _compiler(folder: Path, choice: str) -> Compiler:
    """Return the one compiler for these."""
    return Compiler(folder, choice)


def for_folder(folder: Path) -> Compiler:
    """Return the compiler that the environment asks for, which keeps its code in a folder."""
    choice = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    if choice not in _CHOICES:
        raise OptionError(f"{VARIABLE} is {choice!r}; unset it, or set it to numba")
    return _compiler(folder, choice)

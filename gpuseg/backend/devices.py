"""Choosing a device. A GPU is trusted once it has reproduced the CPU's labels on a small scene."""

import contextlib
import ctypes
import importlib.util
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from cpu_fallback import available_threads
from gpuseg.backend import installed, speeds
from gpuseg.backend.base import Backend
from gpuseg.backend.cache import cache_dir, key_of, write_whole
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.recovery import Warn, warn_user
from gpuseg.errors import DeviceError, OptionError, first_line

Trial = Callable[[Backend], bytes]  # gives what every device must reproduce
INSTALL = "install the extra that matches your driver, gpuseg[cuda12] or gpuseg[cuda13]"
_PASSING = "CUDARuntimeError", "CUDADriverError"  # as a busy card raises
_verdicts: dict[tuple[int, str, bool], str | None] = {}


@dataclass(frozen=True)
class Work:
    method: str
    trial: Trial
    load: speeds.Load = speeds.Load()
    need: int = 0  # bytes
    card: int | None = None  # that holds the input, or was given to this worker
    in_tiles: bool = False  # whether the trial also has the kernels of seams and joins


def count_gpus() -> int:
    """How many cards CUDA offers. Raises DeviceError, with the cause, if there is none."""
    if importlib.util.find_spec("cupy") is None:
        raise DeviceError(f"CuPy is not installed; {INSTALL}")
    try:
        if "cupy" not in sys.modules:  # without a driver, spare every run the slow import
            ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        import cupy

        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:  # each layer of CUDA has its own exception types
        raise DeviceError(
            f"CUDA found no GPU ({first_line(error)}); install an NVIDIA driver, and {INSTALL}"
        ) from error
    if count == 0:
        raise DeviceError(f"CUDA found no GPU; check CUDA_VISIBLE_DEVICES and the NVIDIA driver, and {INSTALL}")
    return count


def describe_gpu(index: int) -> dict[str, Any]:
    import cupy

    card = cupy.cuda.runtime.getDeviceProperties(index)
    return {
        "name": card["name"].decode(),
        "compute capability": f"{card['major']}.{card['minor']}",
        "memory": f"{card['totalGlobalMem'] / 1e9:.1f} GB",
        "driver": cupy.cuda.runtime.driverGetVersion(),
        "runtime": cupy.cuda.runtime.runtimeGetVersion(),
    }


def open_gpu(index: int, threads: int | None = None) -> Backend:
    if importlib.util.find_spec("numba_cuda") is None:
        raise DeviceError(f"numba-cuda is not installed; {INSTALL}")
    from gpuseg.backend.cuda import CudaBackend

    return CudaBackend(index, threads)


def _passes(method: str, in_tiles: bool = False) -> Path:
    """Return the folder with a file for each GPU and driver that has passed."""
    name = f"{method}-in-tiles" if in_tiles else method
    return cache_dir() / "gpu-checks" / f"{name}-{key_of(installed.versions())}"


def gpu_failure(index: int, work: Work, remember: bool = True) -> str | None:
    """Why a card cannot be used now, or None.

    A pass of the trial is kept on disk, and a failure while the process lives, unless the card was only busy or full.
    """
    key = (index, work.method, work.in_tiles)
    failure = None
    try:
        backend = open_gpu(index)
        backend.free_bytes()  # the first call that a busy or exclusive card refuses
        if remember and key in _verdicts:
            return _verdicts[key]
        record = _passes(work.method, work.in_tiles) / key_of(describe_gpu(index))
        if not (remember and record.exists()):
            with contextlib.suppress(OSError):
                record.unlink()
            with backend.active():
                found = work.trial(backend)
            if found == work.trial(backend.host):
                write_whole(record, b"")
            else:
                failure = "its results differ from the CPU's on a test scene"
    except Exception as error:
        failure = f"{type(error).__name__}: {first_line(error)}"
        if isinstance(error, MemoryError) or type(error.__cause__ or error).__name__ in _PASSING:
            return failure
    _verdicts[key] = failure
    return failure


def is_device_name(device: Any) -> bool:
    return isinstance(device, str) and re.fullmatch(r"auto|cpu|cuda(:\d+)?", device) is not None


def _pays_unmeasured(work: Work, threads: int) -> bool:
    """Whether a GPU that `doctor` has not timed should win, with whatever it has yet to load or compile."""

    def wins_after(start: float) -> bool:
        return speeds.should_win(work.load, threads, start)

    if speeds.is_loaded(work.method):
        return wins_after(speeds.LOADED)
    if not wins_after(speeds.ON_DISK):
        return False
    has_passed = any(any(_passes(work.method, in_tiles).glob("*")) for in_tiles in (False, True))
    return has_passed or wins_after(speeds.UNCOMPILED)


def cards_for(device: str, threads: int | None, work: Work) -> list[int]:
    """The cards to try for "auto", "cpu", "cuda" or "cuda:N", best first. None of them is opened."""
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise OptionError(f"threads is {threads!r}; give a whole number of at least 1")
    if not is_device_name(device):
        raise OptionError(f"device is {device!r}; choose auto, cpu, cuda, or cuda:N for card N")
    if device == "cpu":
        return []
    wanted = None if work.card is None else [work.card]
    if device == "auto" and wanted is None:  # decided before CuPy's slow import
        cores = threads or available_threads()
        wanted = speeds.winners(work.method, work.load, cores) if work.load.size else []
        if wanted == [] or (wanted is None and not _pays_unmeasured(work, cores)):
            return []
    try:
        cards = list(range(count_gpus()))
    except DeviceError as error:
        if device == "auto":
            return []
        raise DeviceError(f"device '{device}' cannot be used: {error}, or use --device cpu") from error
    if ":" in device:
        if int(device[5:]) not in cards:
            raise DeviceError(f"there is no {device}; choose from {', '.join(f'cuda:{card}' for card in cards)}")
        return [int(device[5:])]
    return cards if wanted is None else [card for card in wanted if card in cards]


def _has_room(backend: Backend, need: int) -> bool:
    with contextlib.suppress(Exception):
        return backend.free_bytes() >= need * backend.memory_margin
    return False


def choose(device: str, threads: int | None, work: Work, warn: Warn = warn_user) -> Backend:
    """The first usable card with room for the work, or else the first usable one, or else the CPU."""
    causes = []
    usable = []
    for card in cards_for(device, threads, work):
        if (failure := gpu_failure(card, work)) is not None:
            causes.append(f"cuda:{card} cannot be used ({failure})")
            continue
        speeds.loaded.add((card, work.method))
        backend = open_gpu(card, threads)
        usable.append(backend)
        backend.is_optional = device == "auto"
        if _has_room(backend, work.need):
            return backend
    if usable:
        return usable[0]
    if causes and device != "auto":
        raise DeviceError(f"{', '.join(causes)}; run `gpuseg doctor` for details, or use --device cpu")
    if causes:
        warn(f"{', '.join(causes)}, so the CPU is used; run `gpuseg doctor` for details")
    speeds.loaded.add((speeds.CPU, work.method))
    return CpuBackend(threads)

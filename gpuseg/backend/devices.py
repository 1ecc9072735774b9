"""Choose a device. A GPU is trusted once it has reproduced the CPU's labels on a small scene."""

import contextlib
import ctypes
import importlib.util
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

from cpu_fallback import available_threads
from gpuseg.backend import installed, speeds
from gpuseg.backend.base import Backend
from gpuseg.backend.cache import cache_dir, key_of, write_whole
from gpuseg.backend.cpu import CpuBackend
from gpuseg.backend.recovery import Warn, warn_user
from gpuseg.errors import DeviceError, OptionError, first_line

SelfCheck = Callable[[Backend], bytes]  # gives what every device must reproduce
INSTALL = "install the extra gpuseg[cuda12], or gpuseg[cuda13] if the driver has CUDA 13 and the GPU is Turing or newer"
_OLDEST_FOR_CUDA_13 = 7.5  # compute capability: Turing
_TRANSIENT_ERRORS = "CUDARuntimeError", "CUDADriverError"  # as a busy GPU raises
# By GPU, method and whether in tiles: why the self-check failed, or None if it passed.
_verdicts: dict[tuple[int, str, bool], str | None] = {}


@dataclass(frozen=True)
class Workload:
    """What a device is being chosen for."""

    method: str
    trial: SelfCheck
    load: speeds.Load = speeds.Load()
    need: int = 0  # bytes
    gpu: int | None = None  # that holds the input, or was given to this worker
    in_tiles: bool = False  # whether the trial also has the kernels of seams and joins


def count_gpus() -> int:
    """Return how many GPUs CUDA offers. Raise DeviceError, with the cause, if there is none."""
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
    return int(count)


def describe_gpu(index: int) -> dict[str, str | int]:
    """Return a GPU's name, memory and versions, for `doctor` and for naming its records."""
    import cupy

    properties = cupy.cuda.runtime.getDeviceProperties(index)
    return {
        "name": properties["name"].decode(),
        "compute capability": f"{properties['major']}.{properties['minor']}",
        "memory": f"{properties['totalGlobalMem'] / 1e9:.1f} GB",
        "driver": cupy.cuda.runtime.driverGetVersion(),
        "runtime": cupy.cuda.runtime.runtimeGetVersion(),
    }


def open_gpu(index: int, threads: int | None = None) -> Backend:
    """Return the backend of a GPU."""
    if importlib.util.find_spec("numba_cuda") is None:
        raise DeviceError(f"numba-cuda is not installed; {INSTALL}")
    from gpuseg.backend.cuda import CudaBackend

    return CudaBackend(index, threads)


def _pass_records(method: str, in_tiles: bool = False) -> Path:
    """Return the folder with a file for each GPU and driver that has passed."""
    name = f"{method}-in-tiles" if in_tiles else method
    return cache_dir() / "gpu-checks" / f"{name}-{key_of(installed.versions())}"


def _advice_for_old(index: int) -> str:
    """Return what to add to the failure of a Pascal or Volta GPU under CUDA 13, which cannot compile for those."""
    with contextlib.suppress(Exception):  # the GPU has just failed
        about = describe_gpu(index)
        if float(about["compute capability"]) < _OLDEST_FOR_CUDA_13 and int(about["runtime"]) >= 13_000:
            return " (CUDA 13 is too new for this GPU, so install the extra cuda12 in a new environment)"
    return ""


def gpu_failure(index: int, work: Workload, remember: bool = True) -> str | None:
    """Return why a GPU cannot be used now, or None if it passes the self-check.

    A pass is kept on disk. A failure is kept while the process lives, unless the GPU was only busy or full.
    """
    key = (index, work.method, work.in_tiles)
    failure = None
    try:
        backend = open_gpu(index)
        backend.free_bytes()  # the first call that a busy or exclusive GPU refuses
        if remember and key in _verdicts:
            return _verdicts[key]
        record = _pass_records(work.method, work.in_tiles) / key_of(describe_gpu(index))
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
        failure = f"{type(error).__name__}: {first_line(error)}{_advice_for_old(index)}"
        if isinstance(error, MemoryError) or type(error.__cause__ or error).__name__ in _TRANSIENT_ERRORS:
            return failure
    _verdicts[key] = failure
    return failure


def is_device_name(device: object) -> bool:
    """Return whether a value is "auto", "cpu", "cuda" or "cuda:N"."""
    return isinstance(device, str) and re.fullmatch(r"auto|cpu|cuda(:\d+)?", device) is not None


def _untimed_gpu_wins(work: Workload, threads: int) -> bool:
    """Estimate whether a GPU that `doctor` has not timed wins, with all that it has yet to load or compile."""

    def wins_after(start: float) -> bool:
        return speeds.should_win(work.load, threads, start)

    if speeds.is_loaded(work.method):
        return wins_after(speeds.START_LOADED)
    if not wins_after(speeds.START_ON_DISK):
        return False
    has_passed = any(any(_pass_records(work.method, in_tiles).glob("*")) for in_tiles in (False, True))
    return has_passed or wins_after(speeds.START_UNCOMPILED)


def gpus_for(device: str, threads: int | None, work: Workload) -> list[int]:
    """Return the GPUs to try for "auto", "cpu", "cuda" or "cuda:N", best first.

    None of them is opened.
    """
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise OptionError(f"threads is {threads!r}; give a whole number of at least 1")
    if not is_device_name(device):
        raise OptionError(f"device is {device!r}; choose auto, cpu, cuda, or cuda:N for GPU N")
    if device == "cpu":
        return []
    wanted = None if work.gpu is None else [work.gpu]  # None stands for any GPU
    if device == "auto" and wanted is None:  # decided before CuPy's slow import
        cores = threads or available_threads()
        wanted = speeds.faster_gpus(work.method, work.load, cores) if work.load.size else []
        if wanted == [] or (wanted is None and not _untimed_gpu_wins(work, cores)):
            return []
    try:
        gpus = list(range(count_gpus()))
    except DeviceError as error:
        if device == "auto":
            return []
        raise DeviceError(f"device '{device}' cannot be used: {error}, or use --device cpu") from error
    if device.startswith("cuda:"):
        index = int(device.removeprefix("cuda:"))
        if index not in gpus:
            raise DeviceError(f"there is no {device}; choose from {', '.join(f'cuda:{gpu}' for gpu in gpus)}")
        return [index]
    return gpus if wanted is None else [gpu for gpu in wanted if gpu in gpus]


def _has_room(backend: Backend, need: int) -> bool:
    """Return whether a device has this many bytes free, with its allocator's margin."""
    with contextlib.suppress(Exception):
        return backend.free_bytes() >= need * backend.memory_margin
    return False


def choose(device: str, threads: int | None, work: Workload, warn: Warn = warn_user) -> Backend:
    """Return the first usable GPU with room for the work, or else the first usable one, or else the CPU."""
    causes = []
    usable = []
    for gpu in gpus_for(device, threads, work):
        if (failure := gpu_failure(gpu, work)) is not None:
            causes.append(f"cuda:{gpu} cannot be used ({failure})")
            continue
        speeds.loaded.add((gpu, work.method))
        backend = open_gpu(gpu, threads)
        usable.append(backend)
        backend.falls_back_to_cpu = device == "auto"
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

"""Choosing a device. A GPU is trusted once it has reproduced the CPU's labels on a small scene."""

import contextlib
import ctypes
import hashlib
import importlib.util
import json
import re
import sys
import warnings
from collections.abc import Callable
from importlib import metadata
from numbers import Integral
from typing import Any

from gpuseg.backend.base import Backend, cache_dir
from gpuseg.backend.cpu import CpuBackend, is_device_array
from gpuseg.errors import DeviceError, GpusegWarning, OptionError, first_line

Trial = Callable[[Backend], Any]  # gives a host array that every device must reproduce
INSTALL = "install the extra that matches your driver, gpuseg[cuda12] or gpuseg[cuda13]"
PACKAGES = "gpuseg", "numpy", "numba", "llvmlite", "numba-cuda", "cuda-core", "cuda-bindings"
PACKAGES_BY_CUDA = "cupy-cuda12x", "cupy-cuda13x", "cupy", "cucim-cu12", "cucim-cu13", "cucim"
_failures: dict[tuple[int, str], str | None] = {}


def versions(names: tuple[str, ...] = PACKAGES + PACKAGES_BY_CUDA) -> dict[str, str]:
    found = {}
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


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


def open_gpu(index: int) -> Backend:
    if importlib.util.find_spec("numba_cuda") is None:
        raise DeviceError(f"numba-cuda is not installed; {INSTALL}")
    from gpuseg.backend.cuda import CudaBackend

    return CudaBackend(index)


def gpu_failure(index: int, subject: str, trial: Trial, remember: bool = True) -> str | None:
    """Why a card fails the trial, or None. A pass is kept on disk, for this card, driver and set of versions.

    A failure is kept only while the process lives, since its cause (a full card, say) may go away.
    """
    if remember and (index, subject) in _failures:
        return _failures[index, subject]
    failure = None
    try:
        identity = json.dumps([describe_gpu(index), versions(), subject])
        record = cache_dir() / "gpu-checks" / hashlib.sha256(identity.encode()).hexdigest()[:24]
        backend = open_gpu(index)
        if not (remember and record.exists()):
            with backend.active():
                found = trial(backend)
            if (found != trial(CpuBackend())).any():
                failure = "its labels differ from the CPU's on a test scene"
            with contextlib.suppress(OSError):
                record.parent.mkdir(parents=True, exist_ok=True)
                record.unlink(missing_ok=True) if failure else record.write_text(identity)
    except Exception as error:
        failure = f"{type(error).__name__}: {first_line(error)}"
    _failures[index, subject] = failure
    return failure


def is_device_name(device: Any) -> bool:
    return isinstance(device, str) and re.fullmatch(r"auto|cpu|cuda(:\d+)?", device) is not None


def choose(device: str, threads: int | None, subject: str, trial: Trial, image: Any = None) -> Backend:
    """The backend for "auto", "cpu", "cuda" or "cuda:N". A CuPy `image` makes its own card the first choice."""
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise OptionError(f"threads is {threads!r}; give a whole number of at least 1")
    if not is_device_name(device):
        raise OptionError(f"device is {device!r}; choose auto, cpu, cuda, or cuda:N for card N")
    if device == "cpu":
        return CpuBackend(threads)
    try:
        cards = list(range(count_gpus()))
    except DeviceError as error:
        if device == "auto":
            return CpuBackend(threads)
        raise DeviceError(f"device '{device}' cannot be used: {error}, or use --device cpu") from error
    if ":" in device:
        if int(device[5:]) not in cards:
            raise DeviceError(f"there is no {device}; choose from {', '.join(f'cuda:{card}' for card in cards)}")
        cards = [int(device[5:])]
    elif is_device_array(image):
        cards.sort(key=lambda card: card != image.device.id)
    causes = []
    for card in cards:
        if (failure := gpu_failure(card, subject, trial)) is None:
            return open_gpu(card)
        causes.append(f"cuda:{card} failed its check ({failure})")
    if device != "auto":
        raise DeviceError(f"{', '.join(causes)}; run `gpuseg doctor` for details, or use --device cpu")
    warnings.warn(
        f"{', '.join(causes)}, so the CPU is used; run `gpuseg doctor` for details", GpusegWarning, stacklevel=3
    )
    return CpuBackend(threads)

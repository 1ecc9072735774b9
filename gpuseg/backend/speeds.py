"""Predict whether a GPU beats the CPU: from what `gpuseg doctor` measured, or else by a cautious estimate."""

import json
import os
import platform
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuseg.backend import installed
from gpuseg.backend.cache import cache_dir, key_of, write_whole

FORMAT = 1  # part of the file's name
# The estimate for a GPU that has not been timed, in seconds on the 2 GHz Xeon of docs/gpu.md, which gives their origin.
CPU_SECONDS = 0.5e-6  # of one core, for the kernels of one pixel
GPU_SECONDS = 0.01e-6  # the same on a GPU, from the kernels' traffic at 100 GB/s
# What the host takes to drive a GPU through one tile of a batch while it holds Python's lock, so cores do not help.
TILE_SECONDS = 0.05
DESCRIBING_SECONDS = 0.09e-6  # of one core, to measure and trace one pixel, which a GPU would do instead
WRITING_SECONDS = 0.06e-6  # for one pixel's share of the polygons; describing overlaps with that
# The seconds before the first launch, by where the method's GPU kernels are.
START_LOADED = 0.0
START_ON_DISK = 2.0
START_UNCOMPILED = 60.0
MARGIN = 1.5  # by which the estimate must favour the GPU
_HOST_SHARE_PER_TILE = 0.5  # since tiles share their merge rounds, each costs the host this share of a small scene
CPU = -1  # in place of a GPU's index
loaded: set[tuple[int, str]] = set()  # the devices (a GPU's index, or CPU) and methods that this process has used


class Load(NamedTuple):
    """How much a run has to do."""

    size: float = 0  # as `size_of` gives it; 0 for a single pass, which cannot repay the upload
    tiles: int = 1
    is_described: bool = False  # whether it is known that attributes or polygons will be wanted


class Timing(NamedTuple):
    """Seconds of one method on one device."""

    start: float  # what a process pays once, with the kernels on disk
    warm: list[float]  # at each size


class Measured(NamedTuple):
    """The timings of one method on every device, as they are stored."""

    sizes: list[float]
    threads: int
    cpu: Timing
    gpus: dict[int, Timing]


def size_of(pixels: int, bands: int) -> float:
    """Return a scene's size in pixels of four bands.

    Half of the time for those goes with the number of bands.
    """
    return pixels * (bands + 4) / 8


def _path(method: str) -> Path:
    """Return the file of a method's timings.

    Its name holds the machine, which may share a home folder, and the environment, which numbers the GPUs.
    """
    place = [platform.node(), *map(os.environ.get, ("CUDA_VISIBLE_DEVICES", "CUDA_DEVICE_ORDER"))]
    key = key_of(FORMAT, place, installed.versions())
    return cache_dir() / "gpu-speeds" / f"{method}-{key}.json"


def save(method: str, measured: Measured) -> None:
    """Store a method's timings."""
    write_whole(_path(method), json.dumps(measured).encode())


def _seconds(size: float, sizes: list[float], warm: list[float]) -> float:
    """Interpolate the warm time at a size.

    Beyond the largest size it rises as it did up to there, but no less than half in proportion.
    """
    slope = max((warm[-1] - warm[-2]) / (sizes[-1] - sizes[-2]), warm[-1] / sizes[-1] / 2)
    return float(np.interp(size, sizes, warm)) + slope * max(size - sizes[-1], 0)


def _describing(load: Load, threads: int) -> float:
    """Return the seconds by which describing the objects on the CPU would hold up their writing."""
    return load.size * max(DESCRIBING_SECONDS / threads - WRITING_SECONDS, 0) if load.is_described else 0.0


def should_win(load: Load, threads: int, start: float) -> bool:
    """Estimate whether an untimed GPU beats so many cores, if it takes `start` seconds to get ready.

    Reading and writing cost the same on both, and so do not count.
    """
    on_gpu = start + load.tiles * TILE_SECONDS + load.size * GPU_SECONDS
    return MARGIN * on_gpu < load.size * CPU_SECONDS / threads + _describing(load, threads)


def faster_gpus(method: str, load: Load, threads: int) -> list[int] | None:
    """Return the GPUs that should beat the CPU, fastest first. None if nothing usable was measured."""
    if not (cache_dir() / "gpu-speeds").exists():
        return None
    try:
        sizes, measured_threads, cpu_timing, gpu_timings = json.loads(_path(method).read_text())
        cpu = Timing(*cpu_timing)
        cpu_seconds = _seconds(load.size, sizes, cpu.warm) * measured_threads / threads + _describing(load, threads)
        if (CPU, method) not in loaded:
            cpu_seconds += cpu.start
        gpu_seconds = {}
        for index, timing in gpu_timings.items():
            gpu = Timing(*timing)
            # The smallest scene's time is nearly all the host's, and each tile pays a part of that again.
            seconds = _seconds(load.size, sizes, gpu.warm) + (load.tiles - 1) * _HOST_SHARE_PER_TILE * gpu.warm[0]
            if (int(index), method) not in loaded:
                seconds += gpu.start
            gpu_seconds[int(index)] = seconds
    except (OSError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError):  # a damaged file
        return None
    faster = [index for index, seconds in gpu_seconds.items() if seconds < cpu_seconds]
    return sorted(faster, key=gpu_seconds.__getitem__)


def is_loaded(method: str) -> bool:
    """Return whether this process has already used the method on some GPU."""
    return any(gpu != CPU and name == method for gpu, name in tuple(loaded))

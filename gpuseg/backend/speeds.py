"""Whether a card should finish before the CPU: by what `gpuseg doctor` measured, or else by a cautious rule."""

import json
import os
import platform
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuseg.backend import installed
from gpuseg.backend.cache import cache_dir, key_of, write_whole

FORMAT = 1  # part of the file's name
# The least size that goes to an unmeasured card: with the method's kernels loaded, on disk, or not yet compiled.
LOADED, ON_DISK, UNCOMPILED = 2e6, 16e6, 64e6
CPU = -1
loaded: set[tuple[int, str]] = set()  # the devices (a card, or CPU) and methods that this process has used


class Timing(NamedTuple):
    """Seconds of one method on one device."""

    start: float  # what a process pays once, with the kernels on disk
    warm: list[float]  # at each size


class Measured(NamedTuple):
    sizes: list[float]
    threads: int
    cpu: Timing
    cards: dict[int, Timing]


def size_of(pixels: int, bands: int) -> float:
    """In pixels of four bands. Those take about half of a run's time."""
    return pixels * (bands + 4) / 8


def _path(method: str) -> Path:
    """Machines may share a home folder, and the cards' numbers follow the environment."""
    place = [platform.node(), *map(os.environ.get, ("CUDA_VISIBLE_DEVICES", "CUDA_DEVICE_ORDER"))]
    key = key_of(FORMAT, place, installed.versions())
    return cache_dir() / "gpu-speeds" / f"{method}-{key}.json"


def save(method: str, measured: Measured) -> None:
    write_whole(_path(method), json.dumps(measured).encode())


def _seconds(size: float, sizes: list[float], warm: list[float]) -> float:
    """Beyond the largest size it rises as it did up to there, but no less than half in proportion."""
    slope = max((warm[-1] - warm[-2]) / (sizes[-1] - sizes[-2]), warm[-1] / sizes[-1] / 2)
    return float(np.interp(size, sizes, warm)) + slope * max(size - sizes[-1], 0)


def winners(method: str, size: float, threads: int) -> list[int] | None:
    """The cards that should beat the CPU, fastest first. None if nothing usable was measured."""
    if not (cache_dir() / "gpu-speeds").exists():
        return None
    try:
        sizes, measured_threads, (start, warm), cards = json.loads(_path(method).read_text())
        on_cpu = start * ((CPU, method) not in loaded) + _seconds(size, sizes, warm) * measured_threads / threads
        on_cards = {
            int(card): start * ((int(card), method) not in loaded) + _seconds(size, sizes, warm)
            for card, (start, warm) in cards.items()
        }
    except (OSError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError):
        return None
    return sorted((card for card in on_cards if on_cards[card] < on_cpu), key=on_cards.__getitem__)


def is_loaded(method: str) -> bool:
    return any(card != CPU and name == method for card, name in tuple(loaded))

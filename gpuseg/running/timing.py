"""Timing a method on a device, for `gpuseg doctor` and the benchmarks."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.backend import cpu
from gpuseg.backend.base import Backend
from gpuseg.running.demo_scene import Landscape
from gpuseg.running.self_check import run_method


class Stages(progress.Listener):
    """Seconds by stage. A card is waited for at each change, so that its work counts where it was launched."""

    def __init__(self, wait: Callable[[], None] = lambda: None) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._wait = wait
        self._name = "preparing"
        self._since = time.perf_counter()

    def stage(self, name: str, fraction: float) -> None:
        if name != self._name:
            self._wait()
            self.seconds[self._name] += time.perf_counter() - self._since
            self._name = name
            self._since = time.perf_counter()


class Run(NamedTuple):
    labels: Any
    stages: dict[str, float]

    @property
    def seconds(self) -> float:
        return sum(self.stages.values())


def timed(name: str, backend: Backend, scene: Landscape) -> Run:
    """From host array to host labels."""
    arguments = scene.values, np.ones(scene.objects.shape, bool), scene.classes[scene.objects - 1] + 1
    with backend.active(), progress.listening(stages := Stages(backend.wait)):
        labels = backend.to_host(run_method(name, *arguments, backend).image)
        stages.stage("", 0)
    return Run(labels, stages.seconds)


class Series(NamedTuple):
    loading: float  # what a run takes longer when it finds its kernels on disk, and not in the process
    warm: list[Run]


def series(name: str, backend: Backend, scenes: Sequence[Landscape]) -> Series:
    """Each scene's second run. The smallest comes first."""
    warm = [[timed(name, backend, scene) for _ in range(2)][1] for scene in scenes]
    if backend.name == "cpu":
        cpu.forget_kernels()
    else:
        from gpuseg.backend import cuda

        cuda.forget_kernels()
    return Series(max(timed(name, backend, scenes[0]).seconds - warm[0].seconds, 0), warm)

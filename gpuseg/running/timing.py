"""Timing a method on a device, for `gpuseg doctor` and the benchmarks."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.arrays import HostArray
from gpuseg.backend import cpu
from gpuseg.backend.base import Backend
from gpuseg.running.demo_scene import Landscape
from gpuseg.running.self_check import run_method


class StageTimer(progress.Listener):
    """A listener that times each stage.

    It waits for the device at each change, so work counts where it was launched.
    """

    def __init__(self, wait: Callable[[], None] = lambda: None) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._wait = wait
        self._name = "preparing"
        self._since = time.perf_counter()

    def stage(self, name: str, fraction: float) -> None:
        """End the last stage's time if another begins."""
        if name != self._name:
            self._wait()
            self.seconds[self._name] += time.perf_counter() - self._since
            self._name = name
            self._since = time.perf_counter()


class TimedRun(NamedTuple):
    """The result of one timed run, and its seconds by stage."""

    labels: HostArray
    stages: dict[str, float]

    @property
    def seconds(self) -> float:
        """The time of all stages."""
        return sum(self.stages.values())


def timed(name: str, backend: Backend, scene: Landscape) -> TimedRun:
    """Time a method, from a host array to host labels."""
    arguments = scene.values, np.ones(scene.objects.shape, bool), scene.classes[scene.objects - 1] + 1
    stages = StageTimer(backend.wait)
    with backend.active(), progress.listening(stages):
        labels = backend.to_host(run_method(name, *arguments, backend).image)
        stages.stage("", 0)
    return TimedRun(labels, stages.seconds)


class TimedSeries(NamedTuple):
    """The times of one method on one device."""

    loading: float  # what a run takes longer when it finds its kernels on disk, and not in the process
    warm: list[TimedRun]


def series(name: str, backend: Backend, scenes: Sequence[Landscape]) -> TimedSeries:
    """Time each scene's second run, and the loading of the kernels.

    The smallest scene must come first.
    """
    warm = [[timed(name, backend, scene) for _ in range(2)][1] for scene in scenes]
    if backend.name == "cpu":
        cpu.forget_kernels()
    else:
        from gpuseg.backend import cuda

        cuda.forget_kernels()
    return TimedSeries(max(timed(name, backend, scenes[0]).seconds - warm[0].seconds, 0), warm)

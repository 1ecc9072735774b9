"""The small scene on which a GPU must match the CPU before it runs a method."""

from functools import partial
from typing import Any

import numpy as np

from gpuseg import methods
from gpuseg.backend.base import Backend
from gpuseg.backend.devices import Trial, choose
from gpuseg.imaging.scene import make_scene
from gpuseg.methods.options import Stop


def _labels(name: str, backend: Backend) -> Any:
    """Noisy blocks for the arithmetic, a flat strip with specks for ties and hubs, and a hole of nodata."""
    random = np.random.default_rng(0)
    values = random.integers(0, 200, (3, 8, 8)).repeat(12, 1).repeat(12, 2) + random.integers(0, 30, (3, 96, 96))
    values[:, :24], values[:, 2:22:4, ::4] = 100, 140
    valid = np.ones((96, 96), bool)
    valid[40:50, 30:70] = False
    method = methods.get(name)
    scene = make_scene(backend, values.astype(np.uint8), valid)
    return backend.to_host(method.segment(scene, method.options(), Stop(min_size=3)).labels.image)


def trial(name: str) -> Trial:
    return partial(_labels, name)


def backend_for(device: str, threads: int | None = None, method: str = methods.DEFAULT, image: Any = None) -> Backend:
    return choose(device, threads, method, trial(method), image)

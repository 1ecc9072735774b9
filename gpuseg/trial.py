"""The small scene on which a GPU must match the CPU before it runs a method."""

from functools import partial
from typing import Any

import numpy as np

from gpuseg import methods
from gpuseg.backend.base import Backend
from gpuseg.backend.devices import Trial, choose
from gpuseg.imaging.scene import make_scene
from gpuseg.options import Stop


def run_method(name: str, values: Any, valid: Any, classes: Any, backend: Backend) -> Any:
    """Host labels by a method's defaults. `classes` (from 1) serve as samples, if the method needs some."""
    method = methods.get(name)
    options = methods.configure(name, {"samples": classes} if "samples" in methods.option_fields(name) else {})
    return backend.to_host(method.segment(make_scene(backend, values, valid), options, Stop(min_size=3)).labels.image)


def _labels(name: str, backend: Backend) -> Any:
    """Noisy blocks for the arithmetic, a flat strip with specks for ties and hubs, and a hole of nodata."""
    random = np.random.default_rng(0)
    blocks = random.integers(0, 200, (3, 8, 8)).repeat(12, 1).repeat(12, 2)
    values = blocks + random.integers(0, 30, blocks.shape)
    values[:, :24], values[:, 2:22:4, ::4] = 100, 140
    valid = np.ones((96, 96), bool)
    valid[40:50, 30:70] = False
    return run_method(name, values.astype(np.uint8), valid, 1 + blocks[0] // 100, backend)


def trial(name: str) -> Trial:
    return partial(_labels, name)


def backend_for(device: str, threads: int | None = None, method: str = methods.DEFAULT, image: Any = None) -> Backend:
    return choose(device, threads, method, trial(method), image)

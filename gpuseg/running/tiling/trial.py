"""The small tiled run on which a GPU must match the CPU before it is given tiles."""

import tempfile
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpuseg import progress
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.io.inputs.source import Source
from gpuseg.objects.collection import Detail
from gpuseg.options import Stop
from gpuseg.running.request import Execution, Request
from gpuseg.running.self_check import trial_options, workload_of
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.run import run_placed

_TILE_SIZE = 56  # 2 x 2 tiles, whose seams cut through the trial scene's blocks
_BATCH = 2
_RESIDENT_BYTES = 40_000  # about half of the tiles


def _results(request: Request) -> bytes:
    """Run a request in tiles, and return its labels, attributes and outlines.

    A GPU takes the tiles in batches and keeps some of them, while the CPU takes each by itself.
    """
    backend = request.backend
    placement = Placement(backend.name, workload_of(request.name), threads=1, streams=1, pinned=backend)
    if backend.name != "cpu":
        placement = replace(placement, batch=_BATCH, resident_bytes=_RESIDENT_BYTES)
    objects = run_placed(request, Layout(request.source.grid, _TILE_SIZE), placement)[0].objects
    parts = [objects.labels().tobytes()]
    for batch in objects.batches(Detail(), geometry=True):
        parts += [column.tobytes() for column in batch.columns.values()]
        parts += batch.packed().to_pylist()
    return b"".join(parts)


def tiled_trial(
    name: str, values: NDArray[np.uint8], valid: NDArray[np.bool_], classes: HostArray, backend: Backend
) -> bytes:
    """Return the labels, attributes and outlines that a device gives in tiles.

    It has a folder of its own, so that it never resumes from the tiles of another device.
    """
    source = Source(values, mask=valid)
    options = trial_options(name, classes)
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        progress.listening(progress.CompilingOnly()),
    ):
        execution = Execution(backend.name, threads=1, tiling=Tiling(tile_size=_TILE_SIZE, work_dir=folder))
        return _results(Request(source, name, options, Stop(min_size=3), "robust", backend, execution=execution))

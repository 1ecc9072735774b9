"""The small tiled run on which a GPU must match the CPU before it is given tiles."""

import tempfile

import numpy as np
from numpy.typing import NDArray

from gpuseg import methods, progress
from gpuseg.backend.base import Backend
from gpuseg.io.source import Source
from gpuseg.objects.collection import Detail
from gpuseg.options import Stop
from gpuseg.running.job import Job
from gpuseg.running.self_check import work_of
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.run import run_placed

_TILE_SIZE = 56  # 2 x 2 tiles, whose seams cut through the trial scene's blocks


def _results(job: Job, folder: str) -> bytes:
    placement = Placement(job.backend.name, work_of(job.name), threads=1, streams=1, pinned=job.backend)
    tiling, layout = Tiling(tile_size=_TILE_SIZE, work_dir=folder), Layout(job.source.grid, _TILE_SIZE)
    objects = run_placed(job, tiling, layout, placement, threads=1)[0].objects
    parts = [objects.labels().tobytes()]
    for batch in objects.batches(Detail(), geometry=True):
        parts += [column.tobytes() for column in batch.columns.values()]
        parts += batch.packed().to_pylist()
    return b"".join(parts)


def tiled_trial(name: str, values: NDArray[np.uint8], valid: NDArray[np.bool_], backend: Backend) -> bytes:
    """Return the labels, attributes and outlines that a device gives in tiles.

    It has a folder of its own, so that it never resumes from the tiles of another device.
    """
    job = Job(Source(values, mask=valid), name, methods.configure(name, {}), Stop(min_size=3), "robust", backend)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, progress.listening(progress.Compiles()):
        return _results(job, folder)

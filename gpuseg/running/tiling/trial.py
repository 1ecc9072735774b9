"""The small tiled run on which a GPU must match the CPU before it is given tiles."""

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


def tiled_trial(name: str, values: NDArray[np.uint8], valid: NDArray[np.bool_], backend: Backend) -> bytes:
    """Return the labels, attributes and outlines that a device gives in tiles."""
    source = Source(values, mask=valid)
    job = Job(source, name, methods.configure(name, {}), Stop(min_size=3), "robust", backend)
    layout = Layout(source.grid, _TILE_SIZE)
    placement = Placement(backend.name, work_of(name), threads=1, streams=1, pinned=backend)
    with progress.listening(progress.Compiles()):
        objects = run_placed(job, Tiling(tile_size=_TILE_SIZE), layout, placement, threads=1)[0].objects
        parts = [objects.labels().tobytes()]
        for batch in objects.batches(Detail(), geometry=True):
            parts += [column.tobytes() for column in batch.columns.values()]
            parts += batch.packed().to_pylist()
    return b"".join(parts)

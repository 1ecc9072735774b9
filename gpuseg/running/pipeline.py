"""Run a request."""

from gpuseg.running.finished import Finished
from gpuseg.running.one_piece import run_batch
from gpuseg.running.request import Request


def run(request: Request) -> Finished:
    """Segment an image, in one piece or in tiles."""
    if request.execution.tiling is None:
        return run_batch([request])[0]
    from gpuseg.running.tiling.run import run_tiled

    return run_tiled(request)[0]

"""From the arguments of `segment` and `hierarchy` to a job."""

import math
from typing import Any, NamedTuple

from gpuseg import methods
from gpuseg.backend.devices import is_device_name
from gpuseg.errors import OptionError
from gpuseg.io.grid import Grid
from gpuseg.io.reading import Reading
from gpuseg.io.source import Source
from gpuseg.objects.columns import smallest_ground_area
from gpuseg.options import Spec, Stop, take
from gpuseg.running.job import Job
from gpuseg.running.self_check import backend_for
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.work import is_tiled, layout_of


class Asked(NamedTuple):
    job: Job
    tiling: Tiling | None  # None for one piece
    device: str
    threads: int | None


def least_pixels(min_size: int | None, min_area: float | None, grid: Grid) -> int | None:
    """Convert `min_area` to pixels, by the smallest pixel's area on the ground."""
    if min_area is None:
        return min_size
    if min_size is not None:
        raise OptionError("min_size and min_area both give the smallest object; give one of them")
    if not grid.is_placed:
        raise OptionError(
            "min_area needs an image that is georeferenced; give min_size in pixels, or transform and crs"
        )
    return math.ceil(round(Spec("").check("min_area", min_area) / smallest_ground_area(grid), 6))


def is_large(method: str, source: Source) -> bool:
    """Whether `segment` would use tiles unasked."""
    own = methods.get(method)
    return own.works_in_tiles and is_tiled(
        source.grid, own.bytes_a_pixel_of(len(source.bands), source.dtype.itemsize), Tiling()
    )


def default_side(method: str, source: Source) -> int:
    own = methods.get(method)
    return layout_of(
        source.grid, own.bytes_a_pixel_of(len(source.bands), source.dtype.itemsize), Tiling(), own.tile_bytes
    ).size


def asked(
    image: Any, method: str, options: dict[str, Any], stop: Stop, min_area: float | None, normalize: str, device: str,
    threads: int | None, guides: tuple[Any, Any], tiles_unasked: bool,
) -> Asked:  # fmt: skip
    tiling, reading = Tiling.taken_from(options), take(Reading, options)
    configured, source = methods.configure(method, options), Source(image, **reading)
    stop = Stop(stop.scale, stop.n_segments, least_pixels(stop.min_size, min_area, source.grid))
    in_tiles = tiling.is_asked_for or (tiles_unasked and is_large(method, source))
    # With a cluster, `device` is the workers' affair: this machine may have no GPU, and a card may take one process.
    own = "cpu" if tiling.has_cluster and is_device_name(device) else device
    job = Job(
        source,
        method,
        configured,
        stop,
        normalize,
        backend_for(own, threads, method, source, in_tiles=in_tiles),
        *guides,
    )
    return Asked(job, tiling if in_tiles else None, device, threads)

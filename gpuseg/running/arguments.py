"""From the arguments of `segment` and `hierarchy` to a `Request`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpuseg import methods
from gpuseg.backend.devices import choose, is_device_name
from gpuseg.errors import OptionError
from gpuseg.io.grid import Grid
from gpuseg.io.inputs.boundaries import Boundaries
from gpuseg.io.inputs.examples import Examples
from gpuseg.io.inputs.source import Source
from gpuseg.io.paths import files_behind
from gpuseg.io.rasters.reading import Reading
from gpuseg.methods.merging import MergingMethod
from gpuseg.objects.columns import smallest_ground_area
from gpuseg.options import AUTOMATIC, Spec, Stop, pop_fields
from gpuseg.running.request import Execution, Guides, Request
from gpuseg.running.self_check import work_of
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.work import is_tiled, layout_of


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
        source.grid, own.peak_bytes_per_pixel(len(source.bands), source.dtype.itemsize), Tiling()
    )


def _layout(method: str, source: Source, tiling: Tiling) -> Layout:
    own = methods.get(method)
    return layout_of(
        source.grid, own.peak_bytes_per_pixel(len(source.bands), source.dtype.itemsize), tiling, own.tile_bytes
    )


def default_side(method: str, source: Source) -> int:
    return _layout(method, source, Tiling()).size


def _opened_guides(request: Request, examples: object, boundaries: object) -> Guides:
    """Open the examples and the boundaries, so that a bad file is refused before the work."""
    method = request.method
    stop = request.stop
    for name, given in ("examples", examples), ("boundaries", boundaries):
        if given is not None and not isinstance(method, MergingMethod):
            raise OptionError(f"method '{request.name}' takes no {name}; choose one of {methods.merging_names()}")
    if examples is not None and getattr(request.options, "adaptation", None):
        raise OptionError("examples make an adaptation of their own; give one of the two")
    has_scale = stop.scale not in (None, AUTOMATIC) or stop.n_segments is not None
    if examples is not None and has_scale and isinstance(method, MergingMethod) and not method.has_fitted_cost:
        raise OptionError(f"examples choose the scale of '{request.name}'; leave out scale and n_segments (--segments)")
    placement = request.source.placement
    return Guides(
        None if examples is None else Examples(examples, *placement),
        None if boundaries is None else Boundaries(boundaries, *placement),
        tuple(files_behind(examples, boundaries)),
    )


def request_for(
    image: object, method: str, keywords: Mapping[str, Any], tiles_unasked: bool = True, is_described: bool = False
) -> Request:
    """Check the arguments of `segment`, open the image and choose the device.

    Without `tiles_unasked`, even a large scene is one piece unless the keywords ask for tiles. `is_described` says
    that attributes or polygons will be wanted, which counts in the choice of the device.
    """
    options = dict(keywords)
    device = options.pop("device", "auto")
    threads = options.pop("threads", None)
    normalize = options.pop("normalize", "robust")
    min_area = options.pop("min_area", None)
    examples = options.pop("examples", None)
    boundaries = options.pop("boundaries", None)
    stop = Stop.pop_from(options)
    tiling = Tiling.pop_from(options)
    reading = pop_fields(Reading, options)
    configured = methods.configure(method, options)
    source = Source(image, **reading)
    stop = replace(stop, min_size=least_pixels(stop.min_size, min_area, source.grid))
    in_tiles = tiling.is_asked_for or (tiles_unasked and is_large(method, source))
    tiles = _layout(method, source, tiling).count if in_tiles and methods.get(method).works_in_tiles else None
    # With a cluster, `device` is the workers' affair: this machine may have no GPU, and a GPU may take one process.
    own_device = "cpu" if tiling.has_cluster and is_device_name(device) else device
    backend = choose(own_device, threads, work_of(method, source, tiles=tiles, is_described=is_described))
    execution = Execution(device, threads, tiling if in_tiles else None, is_described)
    request = Request(source, method, configured, stop, normalize, backend, execution=execution)
    if examples is None and boundaries is None:
        return request
    return replace(request, guides=_opened_guides(request, examples, boundaries))

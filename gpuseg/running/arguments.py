"""Turn the arguments of `segment` and `hierarchy` into a `Request`."""

import math
from dataclasses import replace

from gpuseg import methods
from gpuseg.backend.devices import choose, is_device_name
from gpuseg.errors import OptionError
from gpuseg.io.grid import Grid
from gpuseg.io.inputs.boundaries import Boundaries
from gpuseg.io.inputs.examples import Examples
from gpuseg.io.inputs.source import Source
from gpuseg.io.paths import files_behind
from gpuseg.io.rasters.reading import Reading
from gpuseg.objects.columns import smallest_ground_area
from gpuseg.options import Keywords, Stop, check_value, pop_fields
from gpuseg.running.request import Execution, Guides, Request
from gpuseg.running.self_check import workload_of
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.passes import is_tiled, layout_of


def min_size_in_pixels(min_size: int | None, min_area: float | None, grid: Grid) -> int | None:
    """Convert `min_area` to pixels, by the smallest pixel's area on the ground."""
    if min_area is None:
        return min_size
    if min_size is not None:
        raise OptionError("min_size and min_area both give the smallest object; give one of them")
    if not grid.is_placed:
        raise OptionError(
            "min_area needs an image that is georeferenced; give min_size in pixels, or transform and crs"
        )
    return math.ceil(round(check_value("min_area", min_area, float) / smallest_ground_area(grid), 6))


def _bytes_per_pixel(method: str, source: Source) -> int:
    """Return the peak bytes a pixel of a method on this image."""
    return methods.get(method).peak_bytes_per_pixel(len(source.bands), source.dtype.itemsize)


def is_large(method: str, source: Source) -> bool:
    """Return whether `segment` would use tiles unasked."""
    return is_tiled(source.grid, _bytes_per_pixel(method, source), Tiling())


def _layout(method: str, source: Source, tiling: Tiling) -> Layout:
    """Return the tiles in which a method would do this image."""
    return layout_of(source.grid, _bytes_per_pixel(method, source), tiling, methods.get(method).tile_bytes)


def default_side(method: str, source: Source) -> int:
    """Return the side of the default tile."""
    return _layout(method, source, Tiling()).size


def _opened_guides(request: Request, examples: object, boundaries: object) -> Guides:
    """Open the examples and the boundaries, so that a bad file is refused before the work."""
    method = request.method
    if examples is not None:
        method.check_guide(request.name, "examples")
        method.check_examples(request.name, request.options, request.stop)
    if boundaries is not None:
        method.check_guide(request.name, "boundaries")
    grid, area = request.source.placement
    return Guides(
        examples=None if examples is None else Examples(examples, grid, area),
        boundaries=None if boundaries is None else Boundaries(boundaries, grid, area),
        files=files_behind(examples, boundaries),
    )


def request_for(
    image: object, method: str, keywords: Keywords, tiles_unasked: bool = True, is_described: bool = False
) -> Request:
    """Check the arguments of `segment`, open the image and choose the device.

    `image` may also be a `Source` that was opened with the options of reading in `keywords`. Without `tiles_unasked`,
    even a large scene is one piece unless the keywords ask for tiles. `is_described` says that attributes or polygons
    will be wanted, which counts in the choice of the device.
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
    method_options = methods.configure(method, options)  # all that is left

    source = image if isinstance(image, Source) else Source(image, **reading)
    stop = replace(stop, min_size=min_size_in_pixels(stop.min_size, min_area, source.grid))

    in_tiles = tiling.is_asked_for or (tiles_unasked and is_large(method, source))
    layout = _layout(method, source, tiling) if in_tiles else None
    workload = workload_of(method, source, tiles=layout.count if layout else None, is_described=is_described)
    # With a cluster, `device` is the workers' affair: this machine may have no GPU, and a GPU may take one process.
    own_device = "cpu" if tiling.has_cluster and is_device_name(device) else device
    backend = choose(own_device, threads, workload)

    execution = Execution(device, threads, tiling if in_tiles else None, is_described)
    open_options = frozenset(name for name in methods.option_fields(method) if options.get(name) is None)
    request = Request(
        source, method, method_options, stop, normalize, backend, execution=execution, open_options=open_options
    )
    if examples is None and boundaries is None:
        return request
    return replace(request, guides=_opened_guides(request, examples, boundaries))

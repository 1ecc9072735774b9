"""`evaluate` and `attributes`: questions about objects, from gpuseg or any other tool."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.backend.base import Backend
from gpuseg.backend.cpu import on_host
from gpuseg.errors import InputError, OptionError
from gpuseg.evaluation import supervised, unsupervised
from gpuseg.imaging import lines
from gpuseg.imaging.labels import Labels, components
from gpuseg.imaging.scene import make_scene
from gpuseg.io.grid import Grid
from gpuseg.io.label_images import IdImage, grid_of, read_id_image
from gpuseg.io.source import Raster, Source
from gpuseg.job import require_room
from gpuseg.objects.collection import Detail, ObjectsInMemory
from gpuseg.options import Spec
from gpuseg.results import Segmentation
from gpuseg.trial import backend_for

_BYTES_PER_PIXEL = 60


def gather(labels: Any, image: Any, fallback: Any = None, **reading: Any) -> tuple[IdImage, Raster]:
    """Objects and pixels on one grid: the image's, or else the labels', or else that of `fallback`.

    With no image, a Segmentation brings its own, and other labels get a raster of no bands.
    """
    source, grid = None if image is None else Source(image, **reading), None
    if source is not None:
        require_room(source.grid, _BYTES_PER_PIXEL + (4 + source.dtype.itemsize) * len(source.bands))
    raster = None if source is None else source.read()
    if isinstance(labels, Segmentation):
        own = labels._objects
        raster = raster or own.raster()
        if raster.grid.shape != own.grid.shape and own.grid.is_placed and raster.grid.is_placed:
            raster = Source(image, **reading | {"bounds": own.grid.bounds}).read()
        labels, grid = labels.labels, own.grid
    grids = [found for found in (raster and raster.grid, grid or grid_of(labels), grid_of(fallback)) if found]
    if not grids:
        raise InputError("polygons alone have no pixel grid; give the image as well")
    grid = next((found for found in grids if found.is_placed and found.shape == grids[0].shape), grids[0])
    if raster is None:
        require_room(grid, _BYTES_PER_PIXEL)
        raster = Raster(np.empty((0, *grid.shape)), np.ones(grid.shape, bool), grid, ())
    objects = read_id_image(labels, grid, "segmentation", on_host(raster.valid))
    if len(objects.ids) == 0:
        raise InputError("the segmentation has no object on a valid pixel; label objects from 1, with 0 for nodata")
    return objects, Raster(raster.values, raster.valid, grid, raster.bands, raster.dead)


def upload(backend: Backend, objects: IdImage) -> Labels:
    return Labels(backend.to_device(objects.image), len(objects.ids))


def attributes(
    labels: Any, image: Any = None, *, texture: bool = False, ndvi: Any = None, device: str = "auto", **reading: Any
) -> Any:
    """A pandas DataFrame with one row for each object: its `label`, shape, neighbour count and band statistics.

    Parameters
    ----------
    labels
        A Segmentation, an array or raster of ids (0 for none; objects need not be connected), or polygons.
    image : optional
        As for `segment`, whose `bands`, `nodata`, `mask` and `channel_axis` are accepted too.
    texture, ndvi
        As for `Segmentation.to_geodataframe`.
    """
    import pandas

    detail, (objects, raster) = Detail(0.0, texture, ndvi), gather(labels, image, **reading)
    if texture and not raster.bands:
        raise OptionError("texture needs pixels; give the image as well")
    backend = backend_for(device)
    with backend.active():
        found = ObjectsInMemory(backend, upload(backend, objects), raster)
    return pandas.DataFrame(next(found.batches(detail, geometry=False)).columns | {"label": objects.ids})


def evaluate(
    labels: Any,
    image: Any = None,
    reference: Any = None,
    *,
    line: Sequence[int] | None = None,
    size_classes: Sequence[int] = (1000, 5000),
    tolerance: int = 2,
    device: str = "auto",
    **reading: Any,
) -> dict[str, Any]:
    """Measure a segmentation. docs/evaluation.md defines each key of the result; undefined measures are None.

    Parameters
    ----------
    labels
        A Segmentation, an array or raster of ids (0 for none), or polygons.
    image : optional
        Gives the measures that need no reference. As for `segment`, whose `bands`, `nodata`, `mask` and
        `channel_axis` are accepted too. A Segmentation brings its own.
    reference : optional
        Drawn objects: polygons in any CRS, or an array or raster of ids with 0 for unlabelled.
    line : (col, row, col, row), optional
        The ends of the line for the measures along a line. By default, the image's line of highest entropy.
    size_classes : (int, int)
        The pixel counts at which reference objects become medium and large.
    tolerance : int
        How many pixels apart two boundaries may lie and still match.
    """
    size_classes = Spec("", int, many=True).check("size_classes", size_classes)
    if len(size_classes) != 2 or size_classes[0] > size_classes[1]:
        raise OptionError(f"size_classes is {size_classes}; give two rising pixel counts")
    tolerance = Spec("", int, high=50).check("tolerance", tolerance)
    if image is None and reference is None and not isinstance(labels, Segmentation):
        raise OptionError("there is nothing to measure against; give an image, a reference, or both")
    objects, raster = gather(labels, image, reference, **reading)
    chosen = None if line is None else _checked_line(line, raster.grid)
    drawn = None if reference is None else read_id_image(reference, raster.grid, "reference", objects.image > 0)
    if drawn is not None and len(drawn.ids) == 0:
        raise InputError("the reference covers no segmented pixel of the image; check that both show one place")
    backend = backend_for(device)
    with backend.active():
        found = upload(backend, objects)
        result: dict[str, Any] = {"n_segments": found.total}
        if raster.bands:
            scales = [band.scale for band in raster.bands]
            result |= unsupervised.measures(unsupervised.homogeneity(backend, found, raster.values), scales)
        if drawn is not None:
            result |= supervised.measures(backend, found, upload(backend, drawn), size_classes, tolerance)
            if chosen is None and raster.bands:
                scene = make_scene(backend, raster.values, raster.valid, rgb=raster.rgb)
                chosen = lines.richest(scene, lines.grey_image(scene))[0]
            if chosen is not None:
                result["line"] = _along(backend, chosen, objects.image, drawn.image)
    return result


def _checked_line(line: Sequence[int], grid: Grid) -> lines.Line:
    ends = Spec("", int, many=True).check("line", line)
    if len(ends) != 4 or max(ends[::2]) >= grid.cols or max(ends[1::2]) >= grid.rows:
        raise OptionError(f"line is {ends}; give col, row, col, row within the {grid.cols} x {grid.rows} pixels")
    return lines.Line(*ends)


def _along(backend: Backend, line: lines.Line, labels: Any, reference: Any) -> dict[str, Any]:
    """Each stretch of one object along the line counts as an object of a one-row image."""
    found, drawn = (components(backend, backend.to_device(image[line.pixels()][None])) for image in (labels, reference))
    measured = supervised.measures(backend, found, drawn, (0, 0), 0) if drawn.total else {}
    return {"ends": list(line), **{name: measured.get(name) for name in supervised.LINE_MEASURES}}

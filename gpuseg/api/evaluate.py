"""`evaluate`: measures of objects, from gpuseg or any other tool."""

from collections.abc import Sequence
from typing import Any

from gpuseg.api.pairing import gather, placed, upload
from gpuseg.api.results import Segmentation
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import attempt
from gpuseg.errors import InputError, OptionError
from gpuseg.evaluation import supervised, unsupervised
from gpuseg.imaging import lines
from gpuseg.imaging.labels import components
from gpuseg.imaging.scene import make_scene
from gpuseg.io.grid import Grid
from gpuseg.io.label_images import read_id_image
from gpuseg.io.source import Source
from gpuseg.options import Spec
from gpuseg.running.self_check import backend_for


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
    source = None if image is None else Source(image, **reading)
    objects, raster = gather(labels, source, reference)
    chosen = None if line is None else _checked_line(line, raster.grid)
    drawn = None if reference is None else read_id_image(placed(reference), raster.grid, "reference", objects.image > 0)
    if drawn is not None and len(drawn.ids) == 0:
        raise InputError("the reference covers no segmented pixel of the image; check that both show one place")

    def measure(backend: Backend) -> dict[str, Any]:
        found, ends = upload(backend, objects), chosen
        result: dict[str, Any] = {"n_segments": found.total}
        if raster.bands:
            scales = [band.scale for band in raster.bands]
            result |= unsupervised.measures(unsupervised.homogeneity(backend, found, raster.values), scales)
        if drawn is not None:
            result |= supervised.measures(backend, found, upload(backend, drawn), size_classes, tolerance)
            if ends is None and raster.bands:
                scene = make_scene(backend, raster.values, raster.valid, rgb=raster.rgb)
                ends = lines.richest(scene, lines.grey_image(scene))[0]
            if ends is not None:
                result["line"] = _along(backend, ends, objects.image, drawn.image)
        return result

    return attempt(backend_for(device, source=source, one_pass=True), measure)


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

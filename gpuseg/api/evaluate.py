"""`evaluate`: measures of objects, from gpuseg or any other tool."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.api.pairing import NO_OBJECT, MeasuringRequest, open_objects
from gpuseg.api.signatures import taking
from gpuseg.errors import InputError, OptionError
from gpuseg.evaluation import supervised, unsupervised
from gpuseg.evaluation.overlaps import Overlaps
from gpuseg.imaging import lines
from gpuseg.io.grid import Grid
from gpuseg.io.limits import MAX_PIXELS
from gpuseg.io.rasters.reading import Reading
from gpuseg.objects.zonal_statistics import ZonalStatistics
from gpuseg.options import check_list, check_value
from gpuseg.running import evaluating
from gpuseg.running.ground import Ground, ids_at
from gpuseg.running.tiling import Tiling


@taking(Reading, Tiling)
def evaluate(
    labels: Any,
    image: Any = None,
    reference: Any = None,
    *,
    line: Sequence[int] | None = None,
    size_classes: Sequence[int] = (1000, 5000),
    tolerance: int = 2,
    device: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Measure a segmentation. docs/evaluation.md defines each key of the result; undefined measures are None.

    Parameters
    ----------
    labels
        A Segmentation, an array or raster of ids (0 for none), or polygons.
    image : optional
        Gives the measures that need no reference. As for `segment`. A Segmentation brings its own.
    reference : optional
        Drawn objects: polygons in any CRS, or an array or raster of ids with 0 for unlabelled.
    line : (col, row, col, row), optional
        The ends of the line for the measures along a line. By default, the image's line of highest entropy.
    size_classes : (int, int)
        The pixel counts at which reference objects become medium and large.
    tolerance : int
        How many pixels apart two boundaries may lie and still match.
    """
    size_classes = check_list("size_classes", size_classes, int)
    if len(size_classes) != 2 or size_classes[0] > size_classes[1]:
        raise OptionError(f"size_classes is {size_classes}; give two rising pixel counts")
    tolerance = check_value("tolerance", tolerance, int, high=50)
    request = MeasuringRequest.of(labels, image, device, threads, options)
    if image is None and reference is None and request.objects is None:
        raise OptionError("there is nothing to measure against; give an image, a reference, or both")
    with request.paired(reference) as (work, ground):
        grid = work.layout.grid
        backend = work.backend.host
        ends = None if line is None else _checked_line(line, grid)
        drawn = None if reference is None else open_objects(reference, work, "reference")
        found, compared = evaluating.looked_over(work, ground, drawn, tolerance)
        if len(found.ids) == 0:
            raise InputError(NO_OBJECT)
        result: dict[str, Any] = {"n_segments": len(found.ids)}
        if ground.bands:
            result |= unsupervised.measures(unsupervised.homogeneity(backend, found), [b.scale for b in ground.bands])
        if drawn is None or compared is None:
            return result
        if len(compared.drawn.ids) == 0:
            raise InputError("the reference covers no segmented pixel of the image; check that both show one place")
        others = Ground(drawn, ground.pixels)
        sides = (
            evaluating.side_of(work, compared.drawn, found, ground),
            evaluating.side_of(work, found, compared.drawn, others),
        )
        result |= supervised.measures(_overlaps(compared, found), *sides, compared.counts, size_classes)
        if ends is None and ground.pixels and grid.rows * grid.cols <= MAX_PIXELS:
            ends = evaluating.richest_line(work, ground.pixels)
        if ends is not None:
            ours, theirs = (ids_at(work, one, *ends.pixels()) for one in (ground, others))
            result["line"] = {"ends": list(ends), **supervised.along_line(backend, ours, theirs * (ours > 0))}
    return result


def _overlaps(compared: evaluating.Compared, found: ZonalStatistics) -> Overlaps:
    drawn, segment, pixels = compared.pairs
    keys = np.searchsorted(compared.drawn.ids, drawn) * len(found.ids) + np.searchsorted(found.ids, segment)
    keys, place = np.unique(keys, return_inverse=True)
    return Overlaps(*np.divmod(keys, len(found.ids)), np.bincount(place, pixels).astype(np.int64))


def _checked_line(line: Sequence[int], grid: Grid) -> lines.Line:
    ends = check_list("line", line, int)
    if len(ends) != 4 or max(ends[::2]) >= grid.cols or max(ends[1::2]) >= grid.rows:
        raise OptionError(f"line is {ends}; give col, row, col, row within the {grid.cols} x {grid.rows} pixels")
    return lines.Line(*ends)

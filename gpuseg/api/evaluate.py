"""`evaluate`: measures of objects, from gpuseg or any other tool."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from gpuseg.api.pairing import NO_OBJECT, LabelsLike, MeasuringRequest, open_objects
from gpuseg.api.shared_options import shared_options
from gpuseg.errors import InputError, OptionError
from gpuseg.evaluation import supervised, unsupervised
from gpuseg.evaluation.overlaps import Overlaps
from gpuseg.imaging import lines
from gpuseg.io.grid import Grid
from gpuseg.io.limits import MAX_PIXELS
from gpuseg.objects.zonal_statistics import ZonalStatistics
from gpuseg.options import Json, check_list, check_value
from gpuseg.running import evaluating
from gpuseg.running.labelled_image import LabelledImage, ids_at

if TYPE_CHECKING:
    from affine import Affine
    from distributed import Client

    from gpuseg.input_types import CrsLike, ImageLike, MaskLike, PathLike, WindowLike
    from gpuseg.running.tiling.passes import TilePasses


_MAX_TOLERANCE = 50  # pixels; each tile is read with a margin of the tolerance


def evaluate(
    labels: LabelsLike,
    image: ImageLike | None = None,
    reference: LabelsLike | None = None,
    *,
    line: Sequence[int] | None = None,
    size_classes: Sequence[int] = (1000, 5000),
    tolerance: int = 2,
    device: str = "auto",
    threads: int | None = None,
    bands: Sequence[int] | None = None,
    band_names: Sequence[str] | None = None,
    nodata: float | Sequence[float] | None = None,
    nodata_when: Literal["any", "all"] = "any",
    value_scale: float | Sequence[float] | None = None,
    value_offset: float | Sequence[float] | None = None,
    mask: MaskLike | None = None,
    mask_values: float | Sequence[float] | None = None,
    mask_bits: int | Sequence[int] | None = None,
    mask_band: int | str | None = None,
    window: WindowLike | None = None,
    bounds: Sequence[float] | None = None,
    mosaic: bool = False,
    overlap: Literal["last", "first"] = "last",
    to_crs: CrsLike | None = None,
    channel_axis: int | None = None,
    transform: Affine | None = None,
    crs: CrsLike | None = None,
    tile_size: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    work_dir: PathLike | None = None,
    **options: object,
) -> dict[str, Json]:
    """Measure the quality of a segmentation, from gpuseg or any other tool.

    Parameters
    ----------
    labels : Segmentation, array, raster or polygons
        The objects. In an image of ids, 0 is no object.
    image : path, dataset, array, xarray object, or a list of these, optional
        As for `segment`. It gives the measures that need no reference. A Segmentation brings its own.
    reference : polygons, array or raster, optional
        Drawn objects: polygons in any CRS, or ids with 0 for unlabelled.
    line : (col, row, col, row), optional
        The ends of the line for the measures along a line. By default, the image's line of highest entropy.
    size_classes : (int, int), default (1000, 5000)
        The pixel counts at which reference objects become medium and large.
    tolerance : int, default 2
        How many pixels apart two boundaries may lie and still match.
    device, threads
        As for `segment`.

    Returns
    -------
    dict
        The measures, which docs/evaluation.md defines. One that is undefined is None.

    Other Parameters
    ----------------
    bands, band_names, nodata, nodata_when, value_scale, value_offset, mask, mask_values, mask_bits, mask_band
        How the image's values are read, as for `segment`.
    window, bounds, mosaic, overlap, to_crs, channel_axis, transform, crs
        Where the image lies, and which part of it is read, as for `segment`.
    tile_size, workers, scheduler, client, work_dir
        How a large scene is cut into tiles, as for `segment`.
    **options
        There are no others; one that is given with an image raises `OptionError`.

    Raises
    ------
    InputError
        If an input cannot be read, has no objects, or shows another place than the others.
    OptionError
        If an option is out of range, or there is neither an image nor a reference.

    Examples
    --------
    Each of two drawn objects is cut in half:

    >>> import numpy as np
    >>> import gpuseg
    >>> columns = np.indices((20, 40))[1]
    >>> measures = gpuseg.evaluate(1 + columns // 10, reference=1 + columns // 20)
    >>> measures["n_segments"], measures["best_iou"]
    (4, 0.5)
    """
    shared = shared_options(locals())
    size_classes = check_list("size_classes", size_classes, int)
    if len(size_classes) != 2 or size_classes[0] > size_classes[1]:
        raise OptionError(f"size_classes is {size_classes}; give two rising pixel counts")
    tolerance = check_value("tolerance", tolerance, int, high=_MAX_TOLERANCE)
    request = MeasuringRequest.of(labels, image, device, threads, options | shared)
    if image is None and reference is None and request.objects is None:
        raise OptionError("there is nothing to measure against; give an image, a reference, or both")

    with request.paired(reference) as (passes, labelled):
        ends = None if line is None else _checked_line(line, passes.layout.grid)
        reference_ids = None if reference is None else open_objects(reference, passes, "reference")
        segments, comparison = evaluating.measure_and_compare(passes, labelled, reference_ids, tolerance)
        if len(segments.ids) == 0:
            raise InputError(NO_OBJECT)
        result: dict[str, Json] = {"n_segments": len(segments.ids)}
        if labelled.bands:
            homogeneity = unsupervised.homogeneity(passes.backend.host, segments)
            result |= unsupervised.measures(homogeneity, [band.scale for band in labelled.bands])
        if reference_ids is None or comparison is None:
            return result

        if len(comparison.drawn.ids) == 0:
            raise InputError("the reference covers no segmented pixel of the image; check that both show one place")
        drawn = LabelledImage(reference_ids, labelled.pixels)
        drawn_shapes = evaluating.shapes_of(passes, comparison.drawn, segments, labelled)
        segment_shapes = evaluating.shapes_of(passes, segments, comparison.drawn, drawn)
        overlaps = _overlaps(comparison, segments)
        result |= supervised.measures(overlaps, drawn_shapes, segment_shapes, comparison.counts, size_classes)
        return result | _along_line(passes, labelled, drawn, ends)


def _along_line(
    passes: TilePasses, labelled: LabelledImage, drawn: LabelledImage, ends: lines.Line | None
) -> dict[str, Json]:
    """Return the measures along a line, or nothing if none was given and none can be found."""
    grid = passes.layout.grid
    if ends is None and labelled.pixels and grid.rows * grid.cols <= MAX_PIXELS:
        ends = evaluating.highest_entropy_line(passes, labelled.pixels)
    if ends is None:
        return {}
    segment_ids = ids_at(passes, labelled, *ends.pixels())
    reference_ids = np.where(segment_ids > 0, ids_at(passes, drawn, *ends.pixels()), 0)
    return {"line": {"ends": list(ends), **supervised.along_line(passes.backend.host, segment_ids, reference_ids)}}


def _overlaps(comparison: evaluating.Comparison, segments: ZonalStatistics) -> Overlaps:
    """Sum the tiles' shared pixels for each pair of a reference object and a segment."""
    reference_ids, segment_ids, pixels = comparison.pairs
    count = len(segments.ids)
    keys = np.searchsorted(comparison.drawn.ids, reference_ids) * count + np.searchsorted(segments.ids, segment_ids)
    pairs, pair_of = np.unique(keys, return_inverse=True)
    reference, segment = np.divmod(pairs, count)
    return Overlaps(reference, segment, np.bincount(pair_of, pixels).astype(np.int64))


def _checked_line(line: Sequence[int], grid: Grid) -> lines.Line:
    """Return the `line` option, or raise OptionError if it leaves the grid."""
    ends = check_list("line", line, int)
    if len(ends) != 4 or max(ends[::2]) >= grid.cols or max(ends[1::2]) >= grid.rows:
        raise OptionError(f"line is {ends}; give col, row, col, row within the {grid.cols} x {grid.rows} pixels")
    return lines.Line(*ends)

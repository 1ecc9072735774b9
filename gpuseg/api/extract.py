"""`extract`: from a few drawn objects, or a saved model, to all the objects like them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from gpuseg.api.extraction import Extraction
from gpuseg.api.pairing import LabelsLike, as_label_input
from gpuseg.api.shared_options import shared_options
from gpuseg.classifier import model_fit
from gpuseg.errors import OptionError
from gpuseg.finder import models
from gpuseg.finder.models import FinderModel
from gpuseg.io.inputs.examples import Examples
from gpuseg.io.paths import files_behind, is_name
from gpuseg.objects.samples import read_marks
from gpuseg.options import Keywords, check_value
from gpuseg.running import extracting
from gpuseg.running.arguments import request_for
from gpuseg.running.extracting import DEFAULT_THRESHOLD
from gpuseg.running.finished import Finished
from gpuseg.running.searching import NO_MARKS, Marks

if TYPE_CHECKING:
    from affine import Affine
    from distributed import Client

    from gpuseg.input_types import CrsLike, ImageLike, MaskLike, PathLike, WindowLike

FIELDS = "confidence", "example"


def load_model(model: object) -> FinderModel:
    """Return the finder that the `model` argument stands for."""
    if isinstance(model, FinderModel):
        return model
    if isinstance(model, Extraction):
        return model._model
    if not is_name(model):
        raise OptionError(f"model is {model!r}; give a file that save_model wrote, or an Extraction")
    return models.load(model)


def extraction_of(
    image: object,
    examples: LabelsLike | None,
    counter_examples: LabelsLike | None,
    threshold: float,
    model: object,
    keywords: Keywords,
) -> Extraction:
    """Do what `extract` does. `image` may also be a `Source` that was opened with the options in `keywords`."""
    threshold = check_value("threshold", threshold, float, high=1)
    if (examples is None) == (model is None):
        raise OptionError("extract needs to know what to look for; give either --examples or --model")
    saved = None if model is None else load_model(model)
    request = request_for(image, "auto", keywords)
    source = request.source
    if saved:
        model_fit.require_bands(saved.about, source.bands)
    grid, area = source.placement
    drawn = None if examples is None else Examples(as_label_input(examples), grid, area)
    counters = NO_MARKS
    if counter_examples is not None:
        counters = Marks.of(*read_marks(as_label_input(counter_examples), grid, area, "counter-examples"))

    objects, confidence, is_example, learned, passes = extracting.run(request, drawn, saved, counters, threshold)
    finished = Finished(
        objects=objects,
        method="extract",
        options={"threshold": threshold},
        chosen={} if passes.is_whole else {"tile size": passes.layout.size},
        device=request.backend.name,
        columns=dict(zip(FIELDS, (confidence, is_example.astype("int32")))),
        inputs=files_behind(source, examples, counter_examples, model if is_name(model) else None),
        has_examples=False,
    )
    return Extraction(finished, learned)


def extract(
    image: ImageLike,
    *,
    examples: LabelsLike | None = None,
    counter_examples: LabelsLike | None = None,
    threshold: float = DEFAULT_THRESHOLD,
    model: PathLike | Extraction | None = None,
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
) -> Extraction:
    """Find all the objects in an image that are like a few drawn ones.

    Parameters
    ----------
    image : path, dataset, array, xarray object, or a list of these
        As for `segment`.
    examples : polygons, raster or array, optional
        Three or more whole objects, and better ten: polygons in any CRS, or an image of ids with 0 for none. They are
        needed unless there is a `model`.
    counter_examples : points, polygons, raster or array, optional
        Wrong finds of an earlier run. They are left out, and others like them become less likely.
    threshold : float, default 0.3
        The least confidence of a find. Lower finds more objects, and more false ones.
    model : path or Extraction, optional
        A file from `Extraction.save_model`, or an earlier result, to use in place of examples.
    device, threads
        As for `segment`.

    Returns
    -------
    Extraction
        The examples and the finds, of which no two overlap.

    Other Parameters
    ----------------
    bands, band_names, nodata, nodata_when, value_scale, value_offset, mask, mask_values, mask_bits, mask_band
        How the image's values are read, as for `segment`.
    window, bounds, mosaic, overlap, to_crs, channel_axis, transform, crs
        Where the image lies, and which part of it is read, as for `segment`.
    tile_size, workers, scheduler, client, work_dir
        How a large scene is cut into tiles, as for `segment`.

    Raises
    ------
    InputError
        If the examples cannot be read, miss the image or are too few, or the model does not fit the bands.
    OptionError
        If an option is out of range, or there are both examples and a model, or neither.

    Examples
    --------
    Sixteen bright squares lie on dark ground, and four of them are drawn:

    >>> import numpy as np
    >>> import gpuseg
    >>> y, x = np.indices((120, 120))
    >>> ids = (1 + y // 30 * 4 + x // 30) * (abs(y % 30 - 15) < 7) * (abs(x % 30 - 15) < 7)
    >>> image = 100 * (ids > 0) + np.random.default_rng(0).normal(0, 3, ids.shape)
    >>> gpuseg.extract(image, examples=ids * (ids <= 4)).n_segments
    16
    """
    keywords = shared_options(locals()) | {"device": device, "threads": threads}
    return extraction_of(image, examples, counter_examples, threshold, model, keywords)

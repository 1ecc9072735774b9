"""`classify`: from objects and class samples, or a saved model, to a map and an estimate of its accuracy."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from gpuseg import progress
from gpuseg.api.classification import Classification, ClassifiedObjects, legend_of
from gpuseg.api.pairing import LabelsLike, MeasuringRequest, as_label_input, connected_parts
from gpuseg.api.results import Segmentation
from gpuseg.api.shared_options import shared_options
from gpuseg.arrays import HostArray
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import run_with_recovery
from gpuseg.classifier import model_fit, models, training
from gpuseg.classifier.confidence import Ranking
from gpuseg.classifier.learner import Learners
from gpuseg.classifier.models import Classifier, ModelHeader
from gpuseg.classifier.training import DescribedObjects, Learned, PlacedSamples, Trainer
from gpuseg.errors import GpusegWarning, InputError, OptionError
from gpuseg.evaluation import accuracy
from gpuseg.imaging.labels import host_components
from gpuseg.io.paths import files_behind, is_name
from gpuseg.objects import forest
from gpuseg.objects.collection import Objects
from gpuseg.objects.groups import largest
from gpuseg.objects.samples import Samples, read_samples
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.options import Json, check_value
from gpuseg.running.finished import Finished
from gpuseg.running.labelled_image import LabelledImage, ids_at, measured, measured_with_slopes

if TYPE_CHECKING:
    from affine import Affine
    from distributed import Client

    from gpuseg.input_types import CrsLike, ImageLike, MaskLike, PathLike, WindowLike
    from gpuseg.running.tiling.passes import TilePasses


FIELDS = "class", "class_id", "confidence", "source_id"
_LARGEST_SEED = 2**32 - 1  # that scikit-learn takes
_FEWEST_OBJECTS = 3  # of a class, for its accuracy to say anything of other objects


class _Map(NamedTuple):
    """Each object's class, from 0, and the confidence in it, with what was measured on the way."""

    classifier: Classifier
    predicted: HostArray
    confidence: HostArray
    zonal: ZonalStatistics


def load_model(model: object) -> Classifier:
    """Return the classifier that the `model` argument stands for."""
    if isinstance(model, Classifier):
        return model
    if isinstance(model, Classification):
        return model._objects.model
    if not is_name(model):
        raise OptionError(f"model is {model!r}; give a file that save_model wrote, or a Classification")
    return models.load(model)


def _segmentation_options(labels: LabelsLike) -> dict[str, Json]:
    """Return the method and the options with which another scene is segmented alike, if gpuseg made the objects."""
    if not isinstance(labels, Segmentation):
        return {}
    options = dict(labels.options)
    if labels._has_examples and "scale" not in options and "n_segments" not in options:
        options |= {key: labels.chosen[key] for key in ("scale", "adaptation") if key in labels.chosen}
    return {"method": labels.method, **options}


def _place_samples(passes: TilePasses, labelled: LabelledImage, samples: Samples) -> PlacedSamples:
    """Find the object under each sample pixel, and drop the pixels that lie on none."""
    rows, cols = np.divmod(samples.pixel, passes.layout.grid.cols)
    objects = ids_at(passes, labelled, rows, cols) - 1
    is_on_object = objects >= 0
    return PlacedSamples.of(samples.on(is_on_object), objects[is_on_object], passes.layout.grid.cols)


def _warn_of_classes(placed: PlacedSamples, learned: Learned) -> None:
    """Warn of the classes that could not be learned, and of those that could not be tested."""
    samples, _, overlaps = placed
    count = len(samples.names)
    is_learned = np.isin(np.arange(count), np.append(forest.classes_of(learned.trees), learned.ranking.best))
    if not is_learned.all():
        warnings.warn(
            f"no object is an example of {', '.join(samples.names[~is_learned])}, so the map lacks that: the samples "
            "share their objects with other classes; segment more finely, or add samples",
            GpusegWarning,
            stacklevel=4,
        )
    objects_by_class = np.bincount(np.unique(overlaps.objects * count + overlaps.kinds) % count)
    is_tested = np.bincount(overlaps.kinds, learned.held_out.is_fair) > 0
    is_doubtful = is_learned & ((objects_by_class < _FEWEST_OBJECTS) | ~is_tested)
    if is_doubtful.any():
        warnings.warn(
            f"the samples of {', '.join(samples.names[is_doubtful])} lie in too few objects or places to be tested, so "
            "the accuracy report says nothing of that elsewhere; add samples in other places, or segment more finely",
            GpusegWarning,
            stacklevel=4,
        )


def _cross_validated_report(placed: PlacedSamples, held_out: training.HeldOut) -> dict[str, Json]:
    """Return the accuracy on the held-out samples whose class was learned. If there are none, every accuracy is 0."""
    names = placed.samples.names.tolist()
    if held_out.is_fair.any():
        return accuracy.report(names, placed.overlaps, np.where(held_out.is_fair, held_out.predicted, -1))
    report = accuracy.report(names, placed.overlaps, held_out.predicted)
    for measures in report["classes"].values():
        measures["users"] = 0.0
    return report


def _learn(
    passes: TilePasses, labelled: LabelledImage, header: ModelHeader, placed: PlacedSamples, trees: int, seed: int
) -> _Map:
    """Learn from the samples, with the cross-validated accuracy in the model's header, and map the objects."""
    stretch = header.grey(labelled.bands)
    zonal, slopes = measured_with_slopes(passes, labelled, stretch)
    progress.stage("learning")

    def learn_on(backend: Backend) -> Learned:
        described = DescribedObjects.of(backend, zonal.moments, slopes, stretch, None)
        return Trainer(backend, described, trees, seed).learn(placed)

    learned = run_with_recovery(passes.backend, learn_on)
    _warn_of_classes(placed, learned)
    header = header._replace(report=_cross_validated_report(placed, learned.held_out))
    confidence = learned.context.calibration.confidence(learned.ranking)
    return _Map(Classifier(header, learned.trees, learned.context), learned.ranking.best, confidence, zonal)


def _apply(passes: TilePasses, labelled: LabelledImage, model: Classifier) -> _Map:
    """Map the objects with a saved model."""
    stretch = model.about.grey(labelled.bands)
    context = model.context
    if context is None:
        zonal = measured(passes, labelled, ExtraStatistics(stretch))
        progress.stage("learning")
        table = forest.feature_table(zonal.moments, labelled.bands, labelled.dead, zonal.texture)
        predicted, shares = run_with_recovery(passes.backend, lambda own: forest.predict(own, model.trees, table))
        return _Map(model, predicted, shares, zonal)
    zonal, slopes = measured_with_slopes(passes, labelled, stretch)
    progress.stage("learning")

    def rank_on(backend: Backend) -> Ranking:
        described = DescribedObjects.of(backend, zonal.moments, slopes, stretch, context.colour_model)
        return training.rank(backend, Learners(model.trees, context.scaling, context.machine), context.blend, described)

    ranking = run_with_recovery(passes.backend, rank_on)
    return _Map(model, ranking.best, context.calibration.confidence(ranking), zonal)


def _report_on_new_samples(model: Classifier, placed: PlacedSamples, predicted: HostArray) -> dict[str, Json]:
    """Return the accuracy of a saved model on new samples, whose classes it may not all know."""
    samples, _, overlaps = placed
    names = list(dict.fromkeys([*model.about.classes, *samples.names.tolist()]))
    true = np.array([names.index(name) for name in samples.names.tolist()])[overlaps.kinds]
    return accuracy.report(names, overlaps._replace(kinds=true), predicted[overlaps.objects])


def _dissolved(
    objects: Objects, zonal: ZonalStatistics, columns: Mapping[str, HostArray]
) -> tuple[Objects, dict[str, HostArray]]:
    """Join neighbours of one class. Each group has the columns of its largest member, and their mean confidence."""
    first, second = (zonal.contacts - 1).T
    area = zonal.moments.pixels
    alike = columns["class_id"][first] == columns["class_id"][second]
    group = host_components(len(area), first[alike], second[alike])
    joined = {name: values[largest(group, area)] for name, values in columns.items()}
    joined["confidence"] = np.bincount(group, area * columns["confidence"]) / np.bincount(group, area)
    return objects.joined(group + 1), joined


def classify(
    labels: LabelsLike,
    image: ImageLike | None = None,
    *,
    samples: LabelsLike | None = None,
    model: PathLike | Classification | None = None,
    class_column: str = "class",
    samples_crs: CrsLike | None = None,
    samples_encoding: str | None = None,
    keep_codes: bool = False,
    dissolve: bool = False,
    trees: int = 100,
    seed: int = 0,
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
) -> Classification:
    """Classify objects by their colour, texture, shape and surroundings.

    Parameters
    ----------
    labels : Segmentation, array, raster or polygons
        The objects. Each connected part is classified by itself.
    image : path, dataset, array, xarray object, or a list of these, optional
        As for `segment`. A Segmentation brings its own.
    samples : polygons, points, CSV, raster or array, optional
        Where the classes are known: features in any CRS, a CSV of coordinates, or an image of classes with 0 for
        none. They are needed unless there is a `model`.
    model : path or Classification, optional
        A file from `Classification.save_model`, or an earlier result, to use in place of learning. Any samples then
        only test it.
    class_column : str, default "class"
        The samples' column that holds the class.
    samples_crs : optional
        The CRS of samples that state none. By default the image's, or degrees for columns named lon and lat.
    samples_encoding : str, optional
        The encoding of a CSV or Shapefile, such as "cp1251". By default it is detected.
    keep_codes : bool, default False
        The classes are whole numbers, and are the map's values.
    dissolve : bool, default False
        Join neighbours of one class.
    trees : int, default 100
        The number of trees in the forest.
    seed : int, default 0
        The seed of the forest and of the folds of the accuracy report.
    device, threads
        As for `segment`.

    Returns
    -------
    Classification
        The map, its accuracy report and the model.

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
        If there is no image, the samples cannot be read or miss the objects, or the model does not fit the bands.
    OptionError
        If an option is out of range.

    Examples
    --------
    Eight stripes are dark and bright in turn, and the classes of the first six are known:

    >>> import numpy as np
    >>> import gpuseg
    >>> ids = 1 + np.indices((10, 80))[1] // 10
    >>> image = 100 * (ids % 2)
    >>> samples = np.where(ids <= 6, 1 + ids % 2, 0)
    >>> result = gpuseg.classify(ids, image, samples=samples)
    >>> result.to_geodataframe()["class"].tolist()[-2:]
    ['2', '1']
    """
    shared = shared_options(locals())
    trees = check_value("trees", trees, int, 1, models.MAX_TREES)
    seed = check_value("seed", seed, int, high=_LARGEST_SEED)
    keep_codes = check_value("keep_codes", keep_codes, bool)
    dissolve = check_value("dissolve", dissolve, bool)
    request = MeasuringRequest.of(labels, image, device, threads, options | shared)
    saved = None if model is None else load_model(model)
    if request.bands is None:
        raise InputError("classifying needs pixels; give the image as well")
    if saved:
        model_fit.require_bands(saved.about, request.bands)
        keep_codes = keep_codes or saved.about.keep_codes

    with request.paired() as (passes, labelled):
        assert labelled.pixels is not None
        grid = passes.layout.grid
        known = None
        if samples is not None or not saved:
            known = read_samples(as_label_input(samples), grid, class_column, samples_crs, samples_encoding)
        header = models.about_scene(labelled.bands, labelled.dead, labelled.pixels.overview().stretch, grid)
        if saved:
            model_fit.check_scene(saved.about, header)
            header = saved.about
        objects, labelled, source_id = connected_parts(passes, labelled)
        placed = None if known is None else _place_samples(passes, labelled, known)
        if placed and not saved:
            header = header._replace(classes=placed.samples.names.tolist())
        legend = legend_of(header.classes, keep_codes)
        if saved:
            mapped = _apply(passes, labelled, saved)
        else:
            assert placed is not None
            header = header._replace(keep_codes=keep_codes, segmentation=_segmentation_options(labels))
            mapped = _learn(passes, labelled, header, placed, trees, seed)

    classifier, predicted, confidence, zonal = mapped
    report = _report_on_new_samples(saved, placed, predicted) if saved and placed else classifier.about.report

    values = np.array(legend.names)[predicted], np.array(legend.codes)[predicted], confidence, source_id
    columns = dict(zip(FIELDS, values))
    if dissolve:
        objects, columns = _dissolved(objects, zonal, columns)
    made_by = labels.method if isinstance(labels, Segmentation) else "given"
    finished = Finished(
        objects=objects,
        method="classify",
        options={"trees": len(classifier.trees.roots), "seed": seed, "objects": made_by},
        chosen={"classes": legend.names},
        device=passes.backend.name,
        columns=columns,
        inputs=files_behind(labels, samples, request.source, model if is_name(model) else None),
        has_examples=False,
    )
    return Classification(ClassifiedObjects(finished, classifier, legend), report)

"""`classify`: from objects and class samples, or a saved model, to a map with an honest estimate of its accuracy."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuseg import progress
from gpuseg.api.pairing import MeasuringRequest, placed, separated
from gpuseg.api.results import FORMATS as OBJECT_FORMATS
from gpuseg.api.results import Segmentation, save_layers
from gpuseg.api.signatures import taking
from gpuseg.arrays import HostArray
from gpuseg.backend.recovery import run_with_recovery
from gpuseg.errors import GpusegWarning, InputError, OptionError, OutputError
from gpuseg.evaluation import accuracy
from gpuseg.imaging.labels import host_components
from gpuseg.input_types import PathLike
from gpuseg.io.grid import Window
from gpuseg.io.paths import files_behind, is_name
from gpuseg.io.rasters.reading import Reading
from gpuseg.io.writing import preview, write_raster
from gpuseg.io.writing.legend import Legend
from gpuseg.objects import forest, model_fit, models
from gpuseg.objects.collection import Detail, Objects
from gpuseg.objects.models import Classifier
from gpuseg.objects.samples import Samples, read_samples
from gpuseg.objects.zonal_statistics import ExtraStatistics, ZonalStatistics
from gpuseg.options import check_value
from gpuseg.running.ground import ids_at, measured
from gpuseg.running.tiling import Tiling

if TYPE_CHECKING:
    import geopandas as gpd


FORMATS = (*OBJECT_FORMATS, models.SUFFIX)
FIELDS = "class", "class_id", "confidence", "source_id"


class _Classified(Segmentation):
    """Objects whose raster and picture show their class."""

    model: Classifier
    legend: Legend

    def _painted(self, values: HostArray, blank: int) -> Iterator[tuple[Window, Any]]:
        table = np.append(blank, values).astype(np.uint16)
        return ((window, table[block]) for window, block in self._objects.blocks())

    def _write_raster(self, path: Path, bands: Any, tags: dict[str, str]) -> None:
        legend = self.legend
        percent = np.maximum(np.rint(100 * self._columns["confidence"]), 1)
        layers = {"class": self._columns["class_id"], "confidence": percent}
        bands = [(name, self._painted(values, legend.nodata)) for name, values in layers.items()]
        tags = tags | {"GPUSEG_CLASSES": json.dumps(dict(zip(legend.codes, legend.names)))}
        palette = dict(zip(legend.codes, legend.colours))
        write_raster.write_geotiff(
            path, self._objects.grid, bands, "uint16", legend.nodata, tags, palette, self._objects.threads
        )
        legend.write_beside(path)

    def _picture(self, longest: int = preview.LONGEST_SIDE) -> Any:
        kinds = np.zeros(max(self.legend.codes) + 1, np.int64)
        kinds[self.legend.codes] = np.arange(1, len(self.legend.codes) + 1)
        return preview.draw_classes(
            self._objects.grid, self._painted(kinds[self._columns["class_id"]], 0), self.legend, longest
        )

    def _write_other(self, path: Path) -> None:
        models.save(self.model, path)


class Classification:
    """Objects with a class each. Made by `gpuseg.classify`.

    Attributes
    ----------
    classes : list of str
        The class names. In a raster, class k + 1 is `classes[k]`, unless the codes were kept.
    report : dict
        Accuracy over the sample pixels. See docs/classification.md.
    """

    def __init__(self, objects: _Classified, report: dict[str, Any]) -> None:
        self._objects = objects
        self.report = report
        self.classes = objects.chosen["classes"]

    def to_geodataframe(self) -> gpd.GeoDataFrame:
        """One polygon an object, with `class`, `class_id`, `confidence` (0 to 1) and its attributes."""
        return self._objects.to_geodataframe()

    def save(self, *paths: PathLike, overwrite: bool = False, simplify: float = 0.0) -> None:
        """As `Segmentation.save`. A .tif has the class and the confidence in percent, and a .png shows the classes."""
        save_layers({"objects": self._objects}, paths, overwrite, Detail(simplify), FORMATS)

    def save_model(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the trained forest to an .npz file, with which `classify(model=)` maps other scenes."""
        require_model_name(path)
        self.save(path, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Classification: {self._objects.n_segments:,} objects in {len(self.classes)} classes>"

    def _repr_png_(self) -> bytes:
        return self._objects._repr_png_()


def require_model_name(path: PathLike) -> None:
    if not str(path).lower().endswith(models.SUFFIX):
        raise OutputError(f"the model {path} is not named as one; end its name in {models.SUFFIX}")


def legend_of(names: Sequence[str], keep_codes: bool) -> Legend:
    if not keep_codes:
        return Legend(list(names), list(range(1, len(names) + 1)))
    codes = [int(name) if re.fullmatch(r"[0-9]{1,5}", name) and int(name) < 65535 else None for name in names]
    if odd := [name for k, name in enumerate(names) if codes[k] is None or codes[k] in codes[:k]]:
        raise OptionError(
            f"keep_codes needs classes that are different whole numbers from 0 to 65,534, and {odd[0]!r} is not; "
            "leave it out, or pass the --class-column that holds the codes"
        )
    return Legend(list(names), [code or 0 for code in codes])


def load_model(model: Any) -> Classifier:
    if isinstance(model, Classification | Classifier):
        return model._objects.model if isinstance(model, Classification) else model
    if not is_name(model):
        raise OptionError(f"model is {model!r}; give a file that save_model wrote, or a Classification")
    return models.load(model)


def _recipe(labels: Any) -> dict[str, Any]:
    """How to segment another scene alike."""
    if not isinstance(labels, Segmentation):
        return {}
    options = dict(labels.options)
    if not {"scale", "n_segments"} & set(options) and labels._is_taught:
        options |= {key: labels.chosen[key] for key in ("scale", "adaptation") if key in labels.chosen}
    return {"method": labels.method, **options}


def _tested(model: Classifier, samples: Samples, said: HostArray) -> dict[str, Any]:
    """The accuracy of a saved model on new samples, whose classes it may not all know."""
    names = list(dict.fromkeys([*model.about.classes, *samples.names.tolist()]))
    true = np.array([names.index(name) for name in samples.names.tolist()])[samples.kind]
    return accuracy.report(names, true, said, samples.group)


def _dissolved(objects: Objects, zonal: ZonalStatistics, columns: Mapping[str, Any]) -> tuple[Objects, dict[str, Any]]:
    """Neighbours of one class as one object, with their confidence by area and the id of their largest."""
    a, b = (zonal.contacts - 1).T
    area = zonal.moments.pixels
    alike = columns["class_id"][a] == columns["class_id"][b]
    group = host_components(len(area), a[alike], b[alike])
    joined = {name: values[forest.largest(group, area)] for name, values in columns.items()}
    joined["confidence"] = np.bincount(group, area * columns["confidence"]) / np.bincount(group, area)
    return objects.joined(group + 1), joined


@taking(Reading, Tiling)
def classify(
    labels: Any,
    image: Any = None,
    *,
    samples: Any = None,
    model: Any = None,
    class_column: str = "class",
    samples_crs: Any = None,
    samples_encoding: str | None = None,
    keep_codes: bool = False,
    dissolve: bool = False,
    trees: int = 100,
    seed: int = 0,
    device: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> Classification:
    """Classify objects with a random forest on their spectra, shape and texture.

    Parameters
    ----------
    labels
        A Segmentation, an array or raster of ids, or polygons. Each connected part is one object.
    image : optional
        As for `segment`. A Segmentation brings its own.
    samples
        Polygons or points in any CRS, a CSV of coordinates, or a raster or array of classes with 0 for none.
    model : optional
        A file from `Classification.save_model`, or a Classification, to use in place of learning. Any samples then
        only test it.
    class_column : str
        The samples' column that holds the class.
    samples_crs : optional
        The CRS of samples that state none. By default the image's, or degrees for columns named lon and lat.
    samples_encoding : str, optional
        The encoding of a CSV or Shapefile, such as "cp1251". By default it is detected.
    keep_codes : bool
        The classes are whole numbers, and are the map's values.
    dissolve : bool
        Join neighbours of one class.
    """
    trees = check_value("trees", trees, int, 1, models.MAX_TREES)
    seed = check_value("seed", seed, int, high=2**32 - 1)
    keep_codes = check_value("keep_codes", keep_codes, bool)
    dissolve = check_value("dissolve", dissolve, bool)
    request = MeasuringRequest.of(labels, image, device, threads, options)
    saved = None if model is None else load_model(model)
    holder = request.source or request.objects
    if holder is None:
        raise InputError("classifying needs pixels; give the image as well")
    if saved:
        model_fit.require_bands(saved.about, holder.bands)
        keep_codes |= saved.about.keep_codes
    with request.paired() as (work, ground):
        assert ground.pixels is not None
        grid = work.layout.grid
        known = None
        if samples is not None or not saved:
            known = read_samples(placed(samples), grid, class_column, samples_crs, samples_encoding)
        about = models.about_scene(ground.bands, ground.dead, ground.pixels.overview().stretch, grid)
        if saved:
            model_fit.check_scene(saved.about, about)
            about = saved.about
        objects, ground, source_id = separated(work, ground)
        if known is not None:
            under = ids_at(work, ground, *np.divmod(known.pixel, grid.cols)) - 1
            known = known.on(under >= 0)
            under = under[under >= 0]
            about = about if saved else about._replace(classes=known.names.tolist())
        legend = legend_of(about.classes, keep_codes)
        zonal = measured(work, ground, ExtraStatistics(about.grey(ground.bands)))

    progress.stage("learning")
    table = forest.feature_table(zonal.moments, ground.bands, ground.dead, zonal.texture)
    area = zonal.moments.pixels
    if saved is None:
        assert known is not None
        report = accuracy.cross_validated(work.backend.host, table, area, known, under, trees, seed)
        about = about._replace(keep_codes=keep_codes, segmentation=_recipe(labels), report=report)
        learned = Classifier(about, forest.train(table, forest.training_set_of(known, under, area), trees, seed))
        if len(unseen := np.delete(known.names, forest.classes_of(learned.trees))):
            warnings.warn(
                f"no object is an example of {', '.join(unseen)}, so the map lacks that: the samples share their "
                "objects with other classes; segment more finely, or add samples",
                GpusegWarning,
                stacklevel=2,
            )
    used = saved or learned
    kinds, confidence = run_with_recovery(work.backend, lambda backend: forest.predict(backend, used.trees, table))
    report = _tested(saved, known, kinds[under]) if saved and known is not None else about.report
    columns = dict(zip(FIELDS, (np.array(legend.names)[kinds], np.array(legend.codes)[kinds], confidence, source_id)))
    if dissolve:
        objects, columns = _dissolved(objects, zonal, columns)
    settings = {"trees": len(used.trees.roots), "seed": seed, "objects": labels.method if request.objects else "given"}
    inputs = files_behind(labels, samples, request.source, model if is_name(model) else None)
    classified = _Classified(
        objects, "classify", settings, {"classes": legend.names}, work.backend.name, columns, inputs
    )
    classified.model = used
    classified.legend = legend
    return Classification(classified, report)

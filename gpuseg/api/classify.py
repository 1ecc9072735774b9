"""`classify`: from objects and class samples to a map, with an honest estimate of its accuracy."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg import progress
from gpuseg.api.pairing import gather, placed
from gpuseg.api.results import PathLike, Segmentation, save_layers
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import attempt
from gpuseg.errors import GpusegWarning, InputError
from gpuseg.imaging.labels import Labels, components
from gpuseg.imaging.scene import make_scene
from gpuseg.io import write_raster, write_vector
from gpuseg.io.grid import Window
from gpuseg.io.paths import files_behind
from gpuseg.io.source import Source
from gpuseg.objects import forest
from gpuseg.objects.collection import Detail, ObjectsInMemory
from gpuseg.objects.samples import Samples, read_samples
from gpuseg.options import Spec
from gpuseg.running.self_check import backend_for

FORMATS = (*write_raster.SUFFIXES, *write_vector.SUFFIXES)
FIELDS = "class", "class_id", "confidence", "source_id"
_FOLDS = 5


class _Classified(Segmentation):
    """Objects whose raster form is their class and confidence."""

    def _write_raster(self, path: Path, bands: Any, tags: dict[str, str]) -> None:
        def painted(values: Any) -> Iterator[tuple[Window, Any]]:
            return ((window, np.concatenate([[0], values])[block]) for window, block in self._objects.blocks())

        percent = np.maximum(np.rint(100 * self._columns["confidence"]), 1)
        bands = [("class", painted(self._columns["class_id"])), ("confidence", painted(percent))]
        legend = json.dumps(dict(enumerate(self.chosen["classes"], 1)))
        write_raster.write_geotiff(path, self._objects.grid, bands, "uint16", 0, tags | {"GPUSEG_CLASSES": legend})


class Classification:
    """Objects with a class each. Made by `gpuseg.classify`.

    Attributes
    ----------
    classes : list of str
        The class names. In a raster, class k + 1 is `classes[k]`.
    report : dict
        Accuracy over the sample pixels, cross-validated by sample polygon. See docs/classification.md.
    """

    def __init__(self, objects: _Classified, report: dict[str, Any]) -> None:
        self._objects, self.report, self.classes = objects, report, objects.chosen["classes"]

    def to_geodataframe(self) -> Any:
        """One polygon an object, with `class`, `class_id`, `confidence` (0 to 1) and its attributes."""
        return self._objects.to_geodataframe()

    def save(self, *paths: PathLike, overwrite: bool = False) -> None:
        """As `Segmentation.save`. A .tif has two bands: the class from 1, and the confidence in percent."""
        save_layers({"objects": self._objects}, paths, overwrite, Detail(), FORMATS)

    def __repr__(self) -> str:
        return f"<Classification: {self._objects.n_segments:,} objects in {len(self.classes)} classes>"


def cross_validate(table: Any, labels: Any, samples: Samples, trees: int, seed: int) -> dict[str, Any]:
    """Each sample polygon is predicted by a forest that has seen neither it nor any object that touches it."""
    _, first, group = np.unique(samples.group, return_index=True, return_inverse=True)
    order = np.lexsort((np.random.default_rng(seed).random(len(first)), samples.kind[first]))
    fold = (np.argsort(order) % _FOLDS)[group]  # dealt out class by class, so each fold has its share of each
    objects, count = labels.reshape(-1)[samples.pixel] - 1, len(samples.names)
    confusion = np.zeros((count, count), np.int64)
    for held in (fold == k for k in range(min(_FOLDS, len(first)))):
        rest = ~np.isin(objects, objects[held])
        if rest.any():
            known = forest.examples(samples.only(rest), labels)
            tested, which = np.unique(objects[held], return_inverse=True)
            np.add.at(
                confusion,
                (samples.kind[held], forest.train(table, known, trees, seed).predict(table[tested])[which]),
                1,
            )
    total, right, true, said = confusion.sum(), confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)

    def ratio(part: float, whole: float) -> float | None:
        return float(part / whole) if whole else None

    chance = (true * said.astype(float)).sum() / max(total, 1)
    names, polygons = samples.names.tolist(), np.bincount(samples.kind[first]).tolist()
    return {
        "overall_accuracy": ratio(right.sum(), total),
        "kappa": ratio(right.sum() - chance, total - chance),
        "classes": {
            name: {"samples": polygons[k], "producers": ratio(right[k], true[k]), "users": ratio(right[k], said[k])}
            for k, name in enumerate(names)
        },
        "confusion": {name: dict(zip(names, row)) for name, row in zip(names, confusion.tolist())},
    }


def classify(
    labels: Any,
    image: Any = None,
    *,
    samples: Any = None,
    class_column: str = "class",
    samples_crs: Any = None,
    samples_encoding: str | None = None,
    trees: int = 100,
    seed: int = 0,
    device: str = "auto",
    threads: int | None = None,
    **reading: Any,
) -> Classification:
    """Classify objects with a random forest on their spectra, shape and texture.

    Parameters
    ----------
    labels
        A Segmentation, an array or raster of ids, or polygons. Each connected part is one object.
    image : optional
        As for `segment`, whose `bands`, `nodata`, `mask` and `channel_axis` are accepted too. A Segmentation brings
        its own.
    samples
        Polygons or points in any CRS, a CSV of coordinates, or a raster or array of classes with 0 for none.
    class_column : str
        The samples' column that holds the class.
    samples_crs : optional
        The CRS of samples that state none. By default the image's, or degrees for columns named lon and lat.
    samples_encoding : str, optional
        The encoding of a CSV or Shapefile, such as "cp1251". By default it is detected.
    """
    trees, seed = Spec("", int, 1, 10_000).check("trees", trees), Spec("", int, high=2**32 - 1).check("seed", seed)
    source = None if image is None else Source(image, **reading)
    ids, raster = gather(labels, source)
    if not raster.bands:
        raise InputError("classifying needs pixels; give the image as well")
    known = read_samples(placed(samples), raster.grid, class_column, samples_crs, samples_encoding).on(ids.image)
    backend, ours = backend_for(device, threads, source=source, one_pass=True), isinstance(labels, Segmentation)
    progress.stage("learning")

    def describe(backend: Backend) -> tuple[Backend, Labels, Any, Any]:
        objects = components(backend, backend.to_device(ids.image))
        table = forest.features(make_scene(backend, raster.values, raster.valid), objects)
        return backend, objects, backend.to_host(objects.image), table

    backend, objects, on_host, table = attempt(backend, describe)
    model = forest.train(table, forest.examples(known, on_host), trees, seed)
    if len(unseen := np.delete(known.names, model.classes_)):
        warnings.warn(
            f"no object is an example of {', '.join(unseen)}, so the map lacks that: the samples share their objects "
            "with other classes; segment more finely, or add samples", GpusegWarning, stacklevel=2,
        )  # fmt: skip
    shares = model.predict_proba(table)
    kinds, source_id = model.classes_[shares.argmax(axis=1)], np.zeros(objects.total + 1, np.int64)
    source_id[on_host] = ids.ids[ids.image - 1]
    columns = dict(zip(FIELDS, (known.names[kinds], kinds + 1, shares.max(axis=1), source_id[1:])))
    inputs = files_behind(labels, samples, source)
    options = {"trees": trees, "seed": seed, "objects": labels.method if ours else "given"}
    classified = _Classified(
        ObjectsInMemory(backend, objects, raster),
        "classify",
        options,
        {"classes": known.names.tolist()},
        backend.name,
        columns,
        inputs,
    )
    return Classification(classified, cross_validate(table, on_host, known, trees, seed))

"""The scenes whose classes are known, samples drawn from them, and the scores of maps.

A scene is a folder with image.tif and reference_ids.tif, and classes.tif if it has land cover.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks import common
from gpuseg.backend.cpu import CpuBackend
from gpuseg.classifier import slopes
from gpuseg.classifier.training import DescribedObjects, PlacedSamples
from gpuseg.imaging.runs import find_runs
from gpuseg.io.grid import Grid
from gpuseg.objects import moments
from gpuseg.objects.samples import read_samples

CPU = CpuBackend(1)
# Words in the names of the scenes in which every object of one class is drawn, and is over a few pixels.
ONE_CLASS = "buildings_", "solar", "flood", "clouds", "deadwood"
TOO_SMALL = "sn7"
KINDS = "one class", "cover"


class MapScene(NamedTuple):
    """A scene's default objects, and the true class of its pixels, with 0 where that is unknown."""

    name: str
    kind: str
    sample: common.Sample
    labels: np.ndarray
    truth: np.ndarray
    described: DescribedObjects


def described(sample, labels, stretch=None, colour_model=None):
    """Return the classifier's view of the objects, by a training scene's stretch and colours or else by their own."""
    stretch = stretch or sample.scene.overview.stretch
    count = int(labels.max())
    measured = moments.measure(CPU, labels, find_runs(CPU, labels, count), sample.values)
    own_slopes = slopes.of_scene(CPU, labels, count, sample.values, stretch)
    return DescribedObjects.of(CPU, measured, own_slopes, stretch, colour_model)


def has_one_class(folder):
    """Return whether every object of one class is drawn in a scene."""
    return TOO_SMALL not in folder.name and any(word in folder.name for word in ONE_CLASS)


def load(folder):
    """Return a scene, or None if its classes are not known."""
    has_cover = (folder / "classes.tif").exists()
    if not has_cover and not has_one_class(folder):
        return None
    sample = common.load(folder / "image.tif")
    labels = sample.segment("auto").labels.astype(np.int32)
    truth = common.load(folder / "classes.tif").values[0] if has_cover else np.where(sample.reference > 0, 1, 2)
    return MapScene(folder.name, KINDS[has_cover], sample, labels, truth * (labels > 0), described(sample, labels))


def draw_samples(scene, seed, within=True):
    """Return an image of samples: 20 points a class for cover, or else ten drawn objects and 30 other points."""
    random = np.random.default_rng(seed)
    truth = scene.truth * within
    samples = np.zeros(truth.shape, np.uint8)
    if scene.kind == "cover":
        areas = np.bincount(truth.ravel())[1:]
        for kind in 1 + np.flatnonzero(areas >= 0.01 * areas.sum()):
            samples.flat[random.choice(np.flatnonzero(truth == kind), 20, replace=False)] = kind
        return samples
    drawn = common.counted(scene.sample.reference * (truth > 0))
    ids = np.unique(drawn)[1:]
    samples[np.isin(drawn, random.permutation(ids)[: min(10, (len(ids) + 1) // 2)])] = 1
    is_away = (truth == 2) & ~ndimage.binary_dilation(scene.truth == 1, iterations=3)
    samples.flat[random.choice(np.flatnonzero(is_away), 30, replace=False)] = 2
    return samples


def placed(scene, samples):
    """Place an image of samples on the scene's objects."""
    known = read_samples(samples, Grid(*samples.shape))
    return PlacedSamples.of(known, scene.labels.flat[known.pixel] - 1, samples.shape[1])


def true_pixels(scene, kinds, within=True):
    """Return the (classes, objects) numbers of pixels that truly have each of these classes."""
    size = scene.labels.max() + 1
    return np.array([np.bincount(scene.labels[within & (scene.truth == kind)], minlength=size)[1:] for kind in kinds])


def confusion(scene, samples, mapped, within=True):
    """Return the (true, mapped) pixels of the sampled classes, less the drawn objects that were samples."""
    kinds = np.unique(samples)[1:]
    counts = np.isin(scene.truth, kinds) & within & ((samples != 1) | (scene.kind == "cover"))
    cells = np.searchsorted(kinds, scene.truth[counts]) * len(kinds) + np.searchsorted(kinds, mapped[counts])
    return np.bincount(cells, minlength=len(kinds) ** 2).reshape(len(kinds), -1)


def iou(kind, matrix):
    """Return the IoU of the one class, or for cover the mean over the classes that are present."""
    ious = matrix.diagonal() / (matrix.sum(axis=0) + matrix.sum(axis=1) - matrix.diagonal()).clip(1)
    return ious[matrix.any(axis=1)].mean() if kind == "cover" else ious[0]


def painted(scene, samples, classes):
    """Return the map, given each object's class as an index into those of the samples."""
    return np.append(0, np.unique(samples)[1:][classes])[scene.labels]


def load_all(folder):
    """Return the scenes in a folder whose classes are known."""
    return [scene for scene in map(load, sorted(folder.iterdir())) if scene]

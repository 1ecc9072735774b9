"""Classified maps: how they hold away from their samples, and how true the report and the confidence are."""

import numpy as np

from benchmarks.common import table
from benchmarks.map_scenes import (
    CPU,
    KINDS,
    confusion,
    described,
    draw_samples,
    iou,
    load_all,
    painted,
    placed,
    true_pixels,
)
from gpuseg.classifier import training
from gpuseg.classifier.learner import Learners
from gpuseg.classifier.training import Trainer
from gpuseg.imaging.labels import Labels
from gpuseg.imaging.scene import make_scene
from gpuseg.io.grid import Grid
from gpuseg.objects import forest
from gpuseg.objects.samples import read_samples

SEEDS = range(3)
TREES = 100
BINS = 0.6, 0.7, 0.8, 0.9  # of the confidence, each with 0.05 on either side


def _learned(scene, samples):
    """Return what `classify` learns from an image of samples."""
    return Trainer(CPU, scene.described, TREES, 0).learn(placed(scene, samples))


def _by_plain_forest(scene, samples, target):
    """Return the classes of the target's objects, by a random forest on each object's own features."""
    stretch = scene.sample.scene.overview.stretch
    tables = [
        forest.features(
            make_scene(CPU, own.sample.values, own.labels > 0, stretch=stretch), Labels(own.labels, own.labels.max())
        )
        for own in (scene, target)
    ]
    known = read_samples(samples, Grid(*samples.shape))
    examples = forest.training_set_of(known, scene.labels.flat[known.pixel] - 1, scene.described.graph.area)
    return forest.predict(CPU, forest.train(tables[0], examples, TREES, 0), tables[1])[0]


def _across_halves(scene):
    """Yield both learners' IoU on each half of a scene, with samples from the other."""
    y, x = np.indices(scene.labels.shape)
    for seed, half in enumerate((2 * x < x.max(), 2 * x >= x.max(), 2 * y < y.max(), 2 * y >= y.max())):
        samples = draw_samples(scene, seed, half)
        if len(np.unique(samples)) > 2 and (scene.truth[~half] == 1).any() | (scene.kind == "cover"):
            classes = _learned(scene, samples).ranking.best, _by_plain_forest(scene, samples, scene)
            yield [iou(scene.kind, confusion(scene, samples, painted(scene, samples, own), ~half)) for own in classes]


def _carried(scene, target):
    """Yield both learners' IoU on the target, with samples from another scene."""
    stretch = scene.sample.scene.overview.stretch
    seen = described(target.sample, target.labels, stretch, scene.described.colour_model)
    for seed in SEEDS:
        samples = draw_samples(scene, seed)
        trees, context, *_ = _learned(scene, samples)
        ours = training.rank(CPU, Learners(trees, context.scaling, context.machine), context.blend, seen).best
        maps = (painted(target, samples, own) == 1 for own in (ours, _by_plain_forest(scene, samples, target)))
        yield [(mapped & (target.truth == 1)).sum() / (mapped | (target.truth == 1)).sum() for mapped in maps]


def away_from_the_samples(scenes):
    """Print the IoU on ground that has no samples."""
    rows = []
    for kind in KINDS:
        by_scene = [np.mean(list(_across_halves(scene)), axis=0) for scene in scenes if scene.kind == kind]
        rows.append([f"the other half of a scene, {kind}", *np.mean(by_scene, axis=0)])
    pair = [scene for scene in scenes if "brazil" in scene.name]
    rows.append(["the other Brazil scene", *np.mean([*_carried(*pair), *_carried(*pair[::-1])], axis=0)])
    table("IoU away from the samples", ["", "`classify`", "a forest on the objects alone"], rows)


def _claims(scene, seed):
    """Return the mean producer's accuracy as reported and as it is, and the share that is right in each of the BINS."""
    samples = draw_samples(scene, seed)
    kinds = np.unique(samples)[1:]
    _, context, held_out, ranking = _learned(scene, samples)
    _, _, sampled, pixels = placed(scene, samples).overlaps
    reported = np.bincount(sampled, pixels * (held_out.predicted == sampled)) / np.bincount(sampled, pixels)
    matrix = confusion(scene, samples, painted(scene, samples, ranking.best))
    by_class = true_pixels(scene, kinds)
    is_known = 2 * by_class.sum(axis=0) > scene.described.graph.area
    is_right = by_class.argmax(axis=0) == ranking.best
    in_bins = [is_known & (abs(context.calibration.confidence(ranking) - middle) < 0.05) for middle in BINS]
    shares = [is_right[own].mean() if own.sum() >= 10 else np.nan for own in in_bins]
    return reported.mean(), (matrix.diagonal() / matrix.sum(axis=1)).mean(), *shares


def claims(scenes):
    """Print the report and the confidence beside the truth."""
    rows = []
    for kind in KINDS:
        runs = np.array([_claims(scene, seed) for scene in scenes if scene.kind == kind for seed in SEEDS])
        cells = [f"{mean:.2f} ± {spread:.2f}" for mean, spread in zip(np.nanmean(runs, 0), np.nanstd(runs, 0))]
        rows.append([kind, *np.mean(runs[:, :2], axis=0), *cells[2:]])
    heads = ["", "producer's accuracy, reported", "true", *(f"right at {middle:.0%}" for middle in BINS)]
    table("The report and the confidence, over the scenes and seeds", heads, rows)


def run(settings):
    """Print both tables, which need the test scenes."""
    if settings.data:
        scenes = load_all(settings.data / "reference")
        away_from_the_samples(scenes)
        claims(scenes)
